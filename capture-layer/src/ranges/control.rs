//! What the program's threads do for a capture of ranges: they keep out of snapshots, and ask for them as frames end.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{Call, Native};
use vkreplay_snapshot::Tracker;

use super::presented::Presented;
use super::schedule::Schedule;
use super::snapshot_hooks::SharedHooks;
use crate::call::{Acquired, Intercepted};
use crate::capture::Capture;
use crate::context::Context;
use crate::gate::{Entered, GateSlots, Gates};
use crate::locks::lock;
use crate::log::say;
use crate::sharing;

/// How long a snapshot waits for the calls that other threads are in.
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Ranges {
    pub hooks: SharedHooks,
    /// Cleared when a surface does not allow copies from its images.
    pub reads_swapchains: AtomicBool,
    pub(super) capture: &'static Capture,
    pub(super) gates: &'static Gates,
    pub(super) schedule: Mutex<Schedule>,
    pub(super) presented: Mutex<Presented>,
    /// Held from the end of a frame until the range that follows it has begun.
    between_frames: Mutex<()>,
    requests: Sender<Request>,
}

/// Asks the writing thread to catch up, which closes a range that is over, and perhaps to begin another.
pub(super) struct Request {
    /// The snapshot holds what the journal has up to here.
    pub step: u64,
    pub last_frame: Option<u64>,
    /// False if the snapshot has to wait for a later frame.
    pub reply: Sender<bool>,
}

/// What the writing thread starts with.
pub struct WriterParts {
    pub(super) tracker: Tracker,
    pub(super) requests: Receiver<Request>,
}

/// Whether a command may disturb a snapshot. The others only make something new, change what a snapshot takes from the
/// records alone, or may wait for very long.
fn is_gated(command: Command) -> bool {
    use Command::*;
    match command {
        WaitForFences | WaitSemaphores | WaitForPresentKHR | WaitForPresent2KHR | DeferredOperationJoinKHR => false,
        AcquireNextImageKHR | AcquireNextImage2KHR | GetQueryPoolResults => false,
        UpdateDescriptorSets | UpdateDescriptorSetWithTemplate => false,
        QueueWaitIdle | DeviceWaitIdle => true,
        _ => !matches!(command.def().class, Class::Record | Class::Create | Class::Query),
    }
}

impl Ranges {
    pub fn new(capture: &'static Capture, gates: &'static Gates, schedule: Schedule) -> (Self, WriterParts) {
        let (tracker, (requests, requested)) = (Tracker::default(), mpsc::channel());
        let ranges = Self {
            hooks: SharedHooks::new(&tracker, &gates.queues),
            reads_swapchains: true.into(),
            capture,
            gates,
            schedule: Mutex::new(schedule),
            presented: Mutex::default(),
            between_frames: Mutex::new(()),
            requests,
        };
        (ranges, WriterParts { tracker, requests: requested })
    }

    /// Comes before all else that the layer does with a call. The result is held while the call is in the layer.
    #[inline]
    pub fn enter(
        &self,
        slots: GateSlots,
        context: &Context,
        call: Call<Native<'_>>,
    ) -> Option<(Entered, Option<Entered>)> {
        match call {
            Call::CmdBuildAccelerationStructuresKHR(_) => {
                let _entered = self.gates.snapshot.enter(slots.snapshot);
                self.hooks.copy_inputs(context, call);
            }
            Call::QueueWaitIdle(it) => self.hooks.await_release(context, Some(it.queue())),
            Call::DeviceWaitIdle(_) => self.hooks.await_release(context, None),
            _ => {}
        }
        let entered = is_gated(call.command()).then(|| self.gates.snapshot.enter(slots.snapshot))?;
        if let Call::DestroyDevice(it) = call {
            self.hooks.destroy_copies(context, it.device());
        }
        Some((entered, self.hooks.use_queue(slots.queues, call.command())))
    }

    /// Comes before `vkDestroySwapchainKHR`, after which the ids of its images go to other objects.
    pub fn forget_swapchain(&self, device: &Context, swapchain: vk::SwapchainKHR) {
        if !swapchain.is_null() {
            lock(&self.presented).forget(device, swapchain);
        }
    }

    /// Comes after a call that has acquired an image is published.
    pub fn image_acquired(&self, call: &Intercepted<'_>, acquired: Acquired) {
        // A snapshot that began before the call was published is over once the gate opens.
        let _entered = call.thread.gate_slots.map(|slots| self.gates.snapshot.enter(slots.snapshot));
        lock(&self.presented).read_if_unread(call.context, &self.hooks, acquired, TIMEOUT);
    }

    pub fn wants_this_frame(&self) -> bool {
        lock(&self.schedule).is_in_range()
    }

    /// Comes after a call that ended a frame, once it has left the gates.
    pub fn frame_ended(&self) {
        // The room of a copy is free only once the tracker has seen its build replaced.
        if self.hooks.has_copied.swap(false, Ordering::Relaxed) {
            self.capture.journal.wake_consumer();
        }
        let _only_one = lock(&self.between_frames);
        let (is_over, due) = {
            let mut schedule = lock(&self.schedule);
            schedule.frames += 1;
            (schedule.has_just_ended(), self.capture.is_recording().then(|| schedule.due()).flatten())
        };
        // Otherwise a crash soon after would leave later frames in the file too.
        if is_over {
            self.request(None);
        }
        if due.is_none() {
            return;
        }
        let closed = self.gates.snapshot.close(TIMEOUT);
        let has_begun = closed.is_some_and(|_closed| !sharing::is_any_waiting() && self.request(due));
        let mut schedule = lock(&self.schedule);
        if !has_begun {
            let (frame, next) =
                (schedule.frames + 1, if schedule.postpone() { "trying a frame later" } else { "giving up" });
            say(format_args!(
                "no snapshot can be taken before frame {frame}, as a queue or a thread is blocked; {next}"
            ));
        }
        self.hooks.is_past_last_snapshot.store(schedule.is_spent(), Ordering::Relaxed);
    }

    fn request(&self, last_frame: Option<u64>) -> bool {
        let (reply, replied) = mpsc::channel();
        let _ = self.requests.send(Request { step: self.capture.journal.step(), last_frame, reply });
        self.capture.journal.wake_consumer();
        replied.recv().unwrap_or(true)
    }
}

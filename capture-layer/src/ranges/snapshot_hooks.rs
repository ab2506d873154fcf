//! What is done to the program's calls so that a snapshot is possible: wider usage, held work, copied build inputs.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::codec::native::NativeCall;
use vkreplay_formats::dispatch::returned;
use vkreplay_formats::schema::{Field, Ty};
use vkreplay_formats::typed::{Call, Issuer, Native};
use vkreplay_formats::{Command, Id};
use vkreplay_snapshot::{InputCopies, OwnedCall, SnapshotHooks, Tracker, call_of, is_submission, usage};

use super::driver::NextLayer;
use crate::arguments::{Arguments, dispatchable};
use crate::context::Context;
use crate::gate::{Entered, Gate, GateSlot};
use crate::layer_data::LayerData;
use crate::locks::lock;
use crate::names::Names;
use crate::shield;

const POLL: Duration = Duration::from_micros(100);

pub struct SharedHooks {
    /// Submissions are made under this lock, so that released work keeps its place.
    hooks: Mutex<SnapshotHooks>,
    /// No submission needs this lock.
    inputs: Mutex<InputCopies>,
    /// Whether inputs were copied since the last frame ended.
    pub has_copied: AtomicBool,
    /// Entered by the program's other uses of a queue, and closed to release work from any thread.
    queues: &'static Gate,
    /// The submissions that are in the driver without the lock, as no snapshot can come any more. Each is shielded.
    unlocked_submissions: AtomicUsize,
    /// Set once no snapshot can come any more.
    pub is_past_last_snapshot: AtomicBool,
}

/// The words of a call: its inputs, or all that it would have after success if it has no outputs.
fn encoded(context: &Context, call: Call<Native<'_>>, is_whole: bool) -> Option<Vec<u32>> {
    let (mut names, mut words) = (Names::new(context, call), Vec::new());
    names.encode_inputs(&mut words).ok()?;
    (!is_whole || names.encode_outputs(0, &mut words).is_ok()).then_some(words)
}

impl SharedHooks {
    pub fn new(tracker: &Tracker, queues: &'static Gate) -> Self {
        Self {
            hooks: Mutex::default(),
            inputs: Mutex::new(InputCopies::new(tracker)),
            has_copied: false.into(),
            queues,
            unlocked_submissions: 0.into(),
            is_past_last_snapshot: false.into(),
        }
    }

    /// Sees a call as it is published. Signals are left to [`SharedHooks::call`], which outlasts the recording.
    #[inline]
    pub fn observe(&self, command: Command, words: &[u32]) {
        if SnapshotHooks::observes(command) && command != Command::SignalSemaphore {
            lock(&self.hooks).observe(&call_of(command, words));
        }
        if InputCopies::observes(command) {
            lock(&self.inputs).observe(&call_of(command, words));
        }
    }

    /// Waits until no work is held for a queue, or for any queue of the device.
    pub fn await_release(&self, device: &Context, awaited: Option<vk::Queue>) {
        let is_awaited = |queue: Id| {
            let handle = awaited.or_else(|| device.capture.objects.handle(queue).map(vk::Queue::from_raw));
            handle.is_some_and(|handle| device.id(handle) == queue)
        };
        // The signal may never come, and the thread must be free to be ended meanwhile.
        while lock(&self.hooks).held_queues().any(is_awaited) {
            shield::lower();
            std::thread::sleep(5 * POLL);
        }
    }

    /// Keeps released work off the queues, for a call that uses one and is no submission.
    #[inline]
    pub fn use_queue(&self, slot: &'static GateSlot, command: Command) -> Option<Entered> {
        let is_queue = |first: &Field| matches!(first.ty, Ty::Handle(ObjectType::QUEUE));
        let on_queue = command.def().inputs.first().is_some_and(is_queue) && !is_submission(command);
        (on_queue || command == Command::DeviceWaitIdle).then(|| self.queues.enter(slot))
    }

    /// Does `work` while no other thread uses a queue; `None` if one does so for longer than `timeout`.
    pub fn with_queues<T>(&self, timeout: Duration, work: impl FnOnce() -> T) -> Option<T> {
        let (since, _hold) = (Instant::now(), shield::Hold::new());
        // Polling holds up no call that the threads with the locks may be waiting for.
        while since.elapsed() < timeout {
            if let Ok(_hooks) = self.hooks.try_lock()
                && self.unlocked_submissions.load(Ordering::SeqCst) == 0
                && let Some(_closed) = self.queues.close(Duration::ZERO)
            {
                return Some(work());
            }
            std::thread::sleep(POLL);
        }
        None
    }

    /// Comes before a `vkCmdBuildAccelerationStructuresKHR`.
    pub fn copy_inputs(&self, device: &Context, build: Call<Native<'_>>) {
        if !self.is_past_last_snapshot.load(Ordering::Relaxed)
            && let Some(words) = encoded(device, build, true)
        {
            let (id, mut next) = (device.id(device.own_device()), NextLayer::new(&device.capture.objects));
            lock(&self.inputs).copy(&call_of(build.command(), &words), id, &mut next);
            self.has_copied.store(true, Ordering::Relaxed);
        }
    }

    /// Comes before the device is destroyed.
    pub fn destroy_copies(&self, context: &Context, device: vk::Device) {
        lock(&self.inputs).leave(context.id(device), &mut NextLayer::new(&context.capture.objects));
    }

    /// Carries out a call that needs more than to be passed on; `None` for any other.
    #[inline]
    pub fn call(&self, context: &Context, call: Call<Native<'_>>) -> Option<u64> {
        let command = call.command();
        if is_submission(command) || command == Command::SignalSemaphore {
            self.submit_or_signal(context, call)
        } else if usage::COMMANDS.contains(&command) && command != Command::CreateSwapchainKHR {
            self.call_widened(context, call)
        } else {
            None
        }
    }

    /// Only the info structure is replaced, so the allocator and the outputs are the program's.
    fn call_widened(&self, context: &Context, call: Call<Native<'_>>) -> Option<u64> {
        let words = encoded(context, call, false)?;
        let inputs = vkreplay_formats::Call { returned: false, ..call_of(call.command(), &words) };
        let (words, mut widened) = (lock(&self.hooks).widened(&inputs)?, NativeCall::default());
        let next = NextLayer::new(&context.capture.objects);
        widened.decode(&vkreplay_formats::Call { words: &words, ..inputs }, &next).ok()?;
        let mut changed = Arguments::new(call);
        changed.use_info_of(widened.view());
        Some(context.forward(changed.call()))
    }

    fn submit_or_signal(&self, context: &Context, call: Call<Native<'_>>) -> Option<u64> {
        let (command, mut hooks) = (call.command(), lock(&self.hooks));
        if self.is_past_last_snapshot.load(Ordering::Relaxed) && hooks.held_queues().next().is_none() {
            self.unlocked_submissions.fetch_add(1, Ordering::SeqCst);
            drop(hooks);
            let result = context.forward(call);
            self.unlocked_submissions.fetch_sub(1, Ordering::SeqCst);
            return Some(result);
        }
        let words = encoded(context, call, true)?;
        let recorded = call_of(command, &words);
        let mut result = if !is_submission(command) || hooks.admit(&recorded) { context.forward(call) } else { 0 };
        if command == Command::SignalSemaphore && result == 0 {
            hooks.observe(&recorded);
        }
        while let Some(released) = hooks.release() {
            let _closed = self.queues.close(Duration::MAX);
            // The call that handed it in has long returned, so its failure is told here.
            if submit(context, &released) != Some(0) {
                result = returned(vk::Result::ERROR_DEVICE_LOST);
            }
        }
        Some(result)
    }
}

/// Makes a submission that was held, which may be another device's. No thread may be using its queue.
fn submit(context: &Context, released: &OwnedCall) -> Option<u64> {
    let mut native = NativeCall::default();
    native.decode(&released.call(), &NextLayer::new(&context.capture.objects)).ok()?;
    // SAFETY: the program keeps the queue of a submission alive until that has run.
    Some(unsafe { LayerData::of(dispatchable(native.view())) }?.context.forward(native.view()))
}

//! What is done to the program's calls so that a snapshot is possible: wider usage, held work, copied build inputs.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::codec::encode;
use vkreplay_formats::codec::native::NativeCall;
use vkreplay_formats::dispatch::{Args, returned};
use vkreplay_formats::schema::{Field, Ty};
use vkreplay_formats::{Command, Id};
use vkreplay_snapshot::{Escort, InputCopies, OwnedCall, Tracker, call_of, is_submission, usage};

use super::driver::Next;
use super::gate::{Gate, Pass, Seat};
use crate::capture::lock;
use crate::intercept::call_next;
use crate::names::Names;
use crate::owner::Owner;
use crate::shield;

const POLL: Duration = Duration::from_micros(100);

pub struct SharedEscort {
    /// Submissions are made under this lock, so that released work keeps its place.
    escort: Mutex<Escort>,
    /// No submission needs this lock.
    inputs: Mutex<InputCopies>,
    /// Whether inputs were copied since the last frame ended.
    pub has_copied: AtomicBool,
    /// Entered by the program's other uses of a queue, and closed to release work from any thread.
    pub(super) queues: Gate,
    /// The submissions that are in the driver without the escort's lock, as it is off duty. Each is shielded.
    passing: AtomicUsize,
    /// Set once no snapshot can come any more.
    pub is_off_duty: AtomicBool,
}

/// The words of a call as they would be after success.
///
/// # Safety
/// `args` must be valid for the command.
unsafe fn encoded(owner: &Owner, command: Command, args: &Args, is_whole: bool) -> Option<Vec<u32>> {
    let (mut names, mut words) = (Names::new(owner, command), Vec::new());
    // SAFETY: the caller's promise. Only commands with no outputs are encoded whole.
    let encoded = unsafe {
        if is_whole {
            encode::call(command, args, 0, &mut names, &mut words)
        } else {
            encode::inputs(command, args, &mut names, &mut words)
        }
    };
    encoded.ok().map(|()| words)
}

impl SharedEscort {
    pub fn new(tracker: &Tracker) -> Self {
        Self {
            escort: Mutex::default(),
            inputs: Mutex::new(InputCopies::new(tracker)),
            has_copied: false.into(),
            queues: Gate::default(),
            passing: 0.into(),
            is_off_duty: false.into(),
        }
    }

    /// Sees a call as it is published. Signals are left to [`SharedEscort::call`], which outlasts the recording.
    #[inline]
    pub fn observe(&self, command: Command, words: &[u32]) {
        if Escort::observes(command) && command != Command::SignalSemaphore {
            lock(&self.escort).observe(&call_of(command, words));
        }
        if InputCopies::observes(command) {
            lock(&self.inputs).observe(&call_of(command, words));
        }
    }

    /// Waits until the work that a call would wait for is no longer held.
    pub fn await_release(&self, owner: &Owner, command: Command, args: &Args) {
        let is_awaited = |queue: Id| match command {
            Command::QueueWaitIdle => queue == owner.id(vk::Queue::from_raw(args[0])),
            _ => owner.capture.objects.handle(queue).is_some_and(|it| owner.id(vk::Queue::from_raw(it)) == queue),
        };
        // The signal may never come, and the thread must be free to be ended meanwhile.
        while lock(&self.escort).held_queues().any(is_awaited) {
            shield::lower();
            std::thread::sleep(5 * POLL);
        }
    }

    /// Keeps released work off the queues, for a call that uses one and is no submission.
    #[inline]
    pub fn use_queue(&self, seat: &'static Seat, command: Command) -> Option<Pass> {
        let is_queue = |first: &Field| matches!(first.ty, Ty::Handle(ObjectType::QUEUE));
        let on_queue = command.def().inputs.first().is_some_and(is_queue) && !is_submission(command);
        (on_queue || command == Command::DeviceWaitIdle).then(|| self.queues.enter(seat))
    }

    /// Does `work` while no other thread uses a queue; `None` if one does so for longer than `patience`.
    pub fn with_queues<T>(&self, patience: Duration, work: impl FnOnce() -> T) -> Option<T> {
        let (since, _hold) = (Instant::now(), shield::Hold::new());
        // Polling holds up no call that the threads with the locks may be waiting for.
        while since.elapsed() < patience {
            if let Ok(_escort) = self.escort.try_lock()
                && self.passing.load(Ordering::SeqCst) == 0
                && let Some(_closed) = self.queues.close(Duration::ZERO)
            {
                return Some(work());
            }
            std::thread::sleep(POLL);
        }
        None
    }

    /// # Safety
    /// `args` must be valid for the command, on a device of which `owner` is the owner.
    pub unsafe fn copy_inputs(&self, owner: &Owner, args: &Args) {
        let command = Command::CmdBuildAccelerationStructuresKHR;
        let Some(device) = owner.device().filter(|_| !self.is_off_duty.load(Ordering::Relaxed)) else { return };
        // SAFETY: the caller's promise.
        if let Some(words) = unsafe { encoded(owner, command, args, true) } {
            let (device, mut next) = (owner.id(device.next.handle()), Next::new(&owner.capture.objects));
            lock(&self.inputs).copy(&call_of(command, &words), device, &mut next);
            self.has_copied.store(true, Ordering::Relaxed);
        }
    }

    pub fn leave(&self, owner: &Owner, device: u64) {
        let device = owner.capture.objects.id(owner.scope, ObjectType::DEVICE, device);
        lock(&self.inputs).leave(device, &mut Next::new(&owner.capture.objects));
    }

    /// Carries out a call that needs more than to be passed on; `None` for any other.
    ///
    /// # Safety
    /// `args` must be valid for the command, and its first an object of `owner`.
    #[inline]
    pub unsafe fn call(&self, owner: &Owner, command: Command, args: &Args) -> Option<u64> {
        // SAFETY: the caller's promise.
        unsafe {
            if is_submission(command) || command == Command::SignalSemaphore {
                self.submit_or_signal(owner, command, args)
            } else if usage::COMMANDS.contains(&command) && command != Command::CreateSwapchainKHR {
                self.call_widened(owner, command, args)
            } else {
                None
            }
        }
    }

    unsafe fn call_widened(&self, owner: &Owner, command: Command, args: &Args) -> Option<u64> {
        // SAFETY: the caller's promise; the copy differs only in its usage, and the outputs are the program's.
        unsafe {
            let words = encoded(owner, command, args, false)?;
            let call = vkreplay_formats::Call { returned: false, ..call_of(command, &words) };
            let (words, mut copy) = (lock(&self.escort).widened(&call)?, NativeCall::default());
            copy.decode(&vkreplay_formats::Call { words: &words, ..call }, &Next::new(&owner.capture.objects)).ok()?;
            let mut args = *args;
            args[1] = copy.args[1];
            Some(call_next(owner, command, &args))
        }
    }

    unsafe fn submit_or_signal(&self, owner: &Owner, command: Command, args: &Args) -> Option<u64> {
        let mut escort = lock(&self.escort);
        if self.is_off_duty.load(Ordering::Relaxed) && escort.held_queues().next().is_none() {
            self.passing.fetch_add(1, Ordering::SeqCst);
            drop(escort);
            // SAFETY: these are the program's own arguments, and its call has not reached the driver yet.
            let result = unsafe { call_next(owner, command, args) };
            self.passing.fetch_sub(1, Ordering::SeqCst);
            return Some(result);
        }
        // SAFETY: the caller's promise.
        unsafe {
            let words = encoded(owner, command, args, true)?;
            let call = call_of(command, &words);
            let mut result =
                if !is_submission(command) || escort.admit(&call) { call_next(owner, command, args) } else { 0 };
            if command == Command::SignalSemaphore && result == 0 {
                escort.observe(&call);
            }
            while let Some(released) = escort.release() {
                let _closed = self.queues.close(Duration::MAX);
                // The call that handed it in has long returned, so its failure is told here.
                if submit(owner, &released) != Some(0) {
                    result = returned(vk::Result::ERROR_DEVICE_LOST);
                }
            }
            Some(result)
        }
    }
}

/// # Safety
/// The call must be a submission of the program's that has not been made yet, and no thread may be using its queue.
unsafe fn submit(owner: &Owner, released: &OwnedCall) -> Option<u64> {
    let mut native = NativeCall::default();
    native.decode(&released.call(), &Next::new(&owner.capture.objects)).ok()?;
    // SAFETY: the program keeps all that a submission names alive until it has run.
    unsafe { Some(call_next(Owner::of(native.args[0])?, released.command, &native.args)) }
}

//! Capturing only some frames.
//!
//! Until a range begins, the writing thread gives the records to a tracker instead of a file ([`cutter`]). The thread
//! that ends the frame before a range closes the [`gate`], has the writing thread take the snapshot, and goes on.

mod cutter;
mod driver;
mod escort;
mod gate;
mod key;
mod presented;
mod schedule;
pub mod written;

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use vkreplay_formats::Command;
use vkreplay_formats::dispatch::Args;
use vkreplay_snapshot::Tracker;

pub use self::cutter::Cutter;
use self::escort::SharedEscort;
use self::gate::{Gate, Pass, Seat, is_gated};
use self::presented::Presented;
pub use self::schedule::Schedule;
use crate::capture::{Capture, lock, say};
use crate::owner::Owner;

/// How long a snapshot waits for the calls that other threads are in.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Ranges {
    pub escort: SharedEscort,
    /// Cleared when a surface does not allow copies from its images.
    pub reads_swapchains: AtomicBool,
    /// Whether no range is being written. One begins only while the gate is closed.
    is_waiting: AtomicBool,
    gate: Gate,
    schedule: Mutex<Schedule>,
    presented: Mutex<Presented>,
    /// Held from the end of a frame until the range that follows it has begun.
    turn: Mutex<()>,
    requests: Sender<Request>,
}

/// Asks the writing thread to catch up, which closes a range that is over, and perhaps to begin another.
struct Request {
    /// The snapshot holds what the journal has up to here.
    step: u64,
    last_frame: Option<u64>,
    /// False if the snapshot has to wait for a later frame.
    reply: Sender<bool>,
}

/// What a call holds while it is in the layer.
pub type Admission = (Pass, Option<Pass>);

/// A thread's places at the snapshot's gate and at that of the queues.
#[derive(Clone, Copy)]
pub struct Seats {
    gate: &'static Seat,
    queues: &'static Seat,
}

impl Seats {
    /// For a thread that was ended inside a call.
    pub fn leave(&self) {
        [self.gate, self.queues].into_iter().for_each(Seat::leave);
    }

    pub fn give_up(&self) {
        [self.gate, self.queues].into_iter().for_each(Seat::give_up);
    }
}

impl Ranges {
    pub fn new(schedule: Schedule) -> (Self, Cutter) {
        let (tracker, (requests, requested)) = (Tracker::default(), mpsc::channel());
        let ranges = Self {
            escort: SharedEscort::new(&tracker),
            reads_swapchains: true.into(),
            is_waiting: true.into(),
            gate: Gate::default(),
            schedule: Mutex::new(schedule),
            presented: Mutex::default(),
            turn: Mutex::new(()),
            requests,
        };
        (ranges, Cutter::new(tracker, requested))
    }

    pub fn seats(&self) -> Seats {
        Seats { gate: self.gate.seat(), queues: self.escort.queues.seat() }
    }

    /// Comes before all else that the layer does with a call.
    ///
    /// # Safety
    /// `args` must be valid for the command, and its first an object of `owner`.
    #[inline]
    pub unsafe fn admit(&self, seats: Seats, owner: &Owner, command: Command, args: &Args) -> Option<Admission> {
        match command {
            // SAFETY: the caller's promise.
            Command::CmdBuildAccelerationStructuresKHR => unsafe {
                let _pass = self.gate.enter(seats.gate);
                self.escort.copy_inputs(owner, args);
            },
            Command::QueueWaitIdle | Command::DeviceWaitIdle => self.escort.await_release(owner, command, args),
            _ => {}
        }
        let pass = is_gated(command).then(|| self.gate.enter(seats.gate))?;
        if command == Command::DestroyDevice {
            self.escort.leave(owner, args[0]);
        }
        Some((pass, self.escort.use_queue(seats.queues, command)))
    }

    /// Whether nothing that this thread publishes for the rest of its call can go into a range.
    pub fn stays_waiting(&self, seats: Seats) -> bool {
        seats.gate.is_inside() && self.is_waiting.load(Ordering::SeqCst)
    }

    pub fn wants_this_frame(&self) -> bool {
        lock(&self.schedule).is_in_range()
    }

    /// Comes after a call that ended a frame, once it holds no [`Admission`].
    pub fn frame_ended(&self, capture: &Capture) {
        // The room of a copy is free only once the tracker has seen its build replaced.
        if self.escort.has_copied.swap(false, Ordering::Relaxed) {
            capture.journal.wake_consumer();
        }
        let _turn = lock(&self.turn);
        let (is_over, due) = {
            let mut schedule = lock(&self.schedule);
            schedule.frames += 1;
            (schedule.has_just_ended(), capture.is_recording().then(|| schedule.due()).flatten())
        };
        // Otherwise a crash soon after would leave later frames in the file too.
        if is_over {
            self.request(capture, None);
        }
        if due.is_none() {
            return;
        }
        let has_begun = self.gate.close(PATIENCE).is_some_and(|_closed| self.request(capture, due));
        let mut schedule = lock(&self.schedule);
        if !has_begun {
            let (frame, next) =
                (schedule.frames + 1, if schedule.postpone() { "trying a frame later" } else { "giving up" });
            say(format_args!(
                "no snapshot can be taken before frame {frame}, as a queue or a thread is blocked; {next}"
            ));
        }
        self.escort.is_off_duty.store(schedule.is_spent(), Ordering::Relaxed);
    }

    fn request(&self, capture: &Capture, last_frame: Option<u64>) -> bool {
        let (reply, replied) = mpsc::channel();
        let _ = self.requests.send(Request { step: capture.journal.step(), last_frame, reply });
        capture.journal.wake_consumer();
        replied.recv().unwrap_or(true)
    }
}

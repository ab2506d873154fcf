//! Which submitted batches can run.

use std::collections::{BTreeMap, VecDeque};

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Key, Source, Structure, view};

use super::submission::{Batch, Submission};

/// The commands that [`Scheduler::observe`] has a use for.
pub const SEMAPHORE_COMMANDS: [Command; 3] =
    [Command::CreateSemaphore, Command::DestroySemaphore, Command::SignalSemaphore];

/// The value that a new timeline semaphore starts with; `None` for a binary one.
pub fn initial_timeline_value<S: Source>(call: view::CreateSemaphore<S>) -> Option<u64> {
    let info = call.create_info().chained::<view::SemaphoreTypeCreateInfo>()?;
    (info.semaphore_type() == vk::SemaphoreType::TIMELINE).then(|| info.initial_value())
}

/// Holds the batches that cannot run yet, each with a `T` of the user's.
///
/// A batch can run once the earlier batches of its queue can, and all that it waits for is sure to be signalled:
///
/// - A timeline value is sure once the host, or a batch that can run, has signalled as much. The wait may come first.
/// - A binary semaphore is signalled before it is waited for. So a wait blocks only while the batch that signalled it
///   last is held. Any other signal has happened, or comes from the window system.
///
/// Queues and semaphores are known by their [`Key`], so they may be handles or ids.
pub struct Scheduler<T> {
    /// The value that each timeline semaphore reaches once all the work that can run has.
    timelines: FxHashMap<u64, u64>,
    /// By serial, which counts up.
    held: BTreeMap<u64, Held<T>>,
    next_serial: u64,
    /// The serials of the held batches, for each queue that has some.
    queues: FxHashMap<u64, VecDeque<u64>>,
    /// The held batch that signals a binary semaphore, until something waits for that signal.
    binary_signals: FxHashMap<u64, u64>,
    /// What [`Scheduler::admit`] has to put back if it refuses. It is kept for its capacity.
    undo: Vec<(u64, u64)>,
}

struct Held<T> {
    queue: u64,
    /// Those that were not met when it was last looked at.
    waits: Vec<Wait>,
    signals: Vec<(u64, u64)>,
    payload: T,
}

#[derive(Clone, Copy)]
enum Wait {
    Timeline { semaphore: u64, value: u64 },
    Batch { serial: u64 },
}

/// A wait for a timeline value that keeps a queue from running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockingWait {
    /// Its [`Key`].
    pub semaphore: u64,
    pub value: u64,
    /// What the semaphore reaches without any held batch.
    pub reached: u64,
}

impl<T> Default for Scheduler<T> {
    fn default() -> Self {
        let (timelines, held, next_serial, queues, binary_signals, undo) = Default::default();
        Self { timelines, held, next_serial, queues, binary_signals, undo }
    }
}

impl<T> Scheduler<T> {
    /// Takes in a call that succeeded. After one of [`SEMAPHORE_COMMANDS`], held batches may be ready.
    #[inline]
    pub fn observe<S: Source>(&mut self, call: Call<S>) {
        match call {
            Call::CreateSemaphore(call) => {
                self.forget(call.semaphore());
                self.timelines.extend(initial_timeline_value(call).map(|value| (call.semaphore().key(), value)));
            }
            Call::DestroySemaphore(call) => self.forget(call.semaphore()),
            Call::SignalSemaphore(call) => self.signal(call.signal_info().semaphore(), call.signal_info().value()),
            _ => {}
        }
    }

    /// A semaphore is gone. A wait for a value of it no longer blocks.
    pub fn forget(&mut self, semaphore: impl Key) {
        self.timelines.remove(&semaphore.key());
        self.binary_signals.remove(&semaphore.key());
    }

    /// A signal that waits for nothing, such as the host's.
    pub fn signal(&mut self, semaphore: impl Key, value: u64) {
        self.raise(semaphore.key(), value);
    }

    /// A wait for a binary semaphore that cannot be held, such as the presentation engine's. If a held batch is yet to
    /// signal it, gives that batch, for which later waits then do not wait.
    pub fn consume(&mut self, semaphore: impl Key) -> Option<&mut T> {
        let serial = self.binary_signals.remove(&semaphore.key())?;
        self.held.get_mut(&serial).map(|held| &mut held.payload)
    }

    /// If all of a submission can run, counts its signals and says so. If not, nothing changes: [`Scheduler::hold`]
    /// each of its batches. `queue` is the queue whose order counts, which need not be the call's.
    #[inline]
    pub fn admit<S: Source>(&mut self, queue: impl Key, submission: Submission<S>) -> bool {
        if self.is_blocked(queue) {
            return false;
        }
        if self.timelines.is_empty() && self.held.is_empty() {
            return true;
        }
        self.undo.clear();
        for batch in submission.batches() {
            if !batch.waits().all(|wait| self.reaches(wait.semaphore, wait.value) && !self.holds_signal(wait.semaphore))
            {
                self.timelines.extend(self.undo.drain(..).rev());
                return false;
            }
            // A later batch of the same call may wait for these.
            for signal in batch.signals() {
                let before = self.raise(signal.semaphore.key(), signal.value);
                self.undo.extend(before.map(|before| (signal.semaphore.key(), before)));
            }
        }
        true
    }

    /// Puts a batch at the end of a queue, until [`Scheduler::pop_ready`] gives its payload back.
    pub fn hold<S: Source>(&mut self, queue: impl Key, batch: Batch<S>, payload: T) {
        let (queue, serial) = (queue.key(), self.next_serial);
        self.next_serial += 1;
        let waits = batch.waits().filter_map(|wait| match wait.semaphore.key() {
            semaphore if self.timelines.contains_key(&semaphore) => {
                Some(Wait::Timeline { semaphore, value: wait.value })
            }
            semaphore => self.binary_signals.remove(&semaphore).map(|serial| Wait::Batch { serial }),
        });
        let waits = waits.collect();
        let signals: Vec<_> = batch.signals().map(|signal| (signal.semaphore.key(), signal.value)).collect();
        let binary = signals.iter().filter(|(semaphore, _)| !self.timelines.contains_key(semaphore));
        self.binary_signals.extend(binary.map(|(semaphore, _)| (*semaphore, serial)));
        self.queues.entry(queue).or_default().push_back(serial);
        self.held.insert(serial, Held { queue, waits, signals, payload });
    }

    /// Takes out the oldest held batch that can run. Its signals count from now on.
    #[inline]
    pub fn pop_ready(&mut self) -> Option<T> {
        self.pop_ready_if(|_| true)
    }

    /// As [`Scheduler::pop_ready`], for a user who knows of more that a batch waits for, such as events.
    #[inline]
    pub fn pop_ready_if(&mut self, can_run: impl Fn(&T) -> bool) -> Option<T> {
        if self.held.is_empty() {
            return None;
        }
        let mut oldest = None;
        for &serial in self.queues.values().filter_map(VecDeque::front) {
            // Waits that are met are dropped, so that a trace cannot have a great many checked at every call.
            while self.held[&serial].waits.last().is_some_and(|wait| self.is_met(*wait)) {
                self.held.get_mut(&serial)?.waits.pop();
            }
            let held = &self.held[&serial];
            if oldest.is_none_or(|oldest| serial < oldest) && held.waits.is_empty() && can_run(&held.payload) {
                oldest = Some(serial);
            }
        }
        self.pop(oldest?)
    }

    /// Takes out the oldest held batch, whatever it waits for. Its signals count from now on.
    pub fn pop_oldest(&mut self) -> Option<T> {
        self.pop(*self.held.keys().next()?)
    }

    /// The held batches, oldest first.
    pub fn held(&self) -> impl ExactSizeIterator<Item = &T> {
        self.held.values().map(|held| &held.payload)
    }

    pub fn held_mut(&mut self) -> impl ExactSizeIterator<Item = &mut T> {
        self.held.values_mut().map(|held| &mut held.payload)
    }

    /// Whether any batch is held.
    #[inline]
    pub fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Whether a queue has a held batch.
    #[inline]
    pub fn is_blocked(&self, queue: impl Key) -> bool {
        self.queues.contains_key(&queue.key())
    }

    /// Whether the next wait for a binary semaphore is for the signal of a held batch.
    #[inline]
    pub fn holds_signal(&self, semaphore: impl Key) -> bool {
        self.binary_signals.contains_key(&semaphore.key())
    }

    /// The value that a timeline semaphore is sure to reach; `None` for any other semaphore.
    #[inline]
    pub fn timeline_value(&self, semaphore: impl Key) -> Option<u64> {
        self.timelines.get(&semaphore.key()).copied()
    }

    /// False only for a timeline semaphore that is not sure to reach the value.
    #[inline]
    pub fn reaches(&self, semaphore: impl Key, value: u64) -> bool {
        self.timeline_value(semaphore).is_none_or(|reached| reached >= value)
    }

    /// The signal with which the host should go on to free the queues. A value that no held batch signals comes first,
    /// as the host may not overtake a pending signal.
    pub fn blocking_wait(&self) -> Option<BlockingWait> {
        let fronts = self.queues.values().filter_map(|serials| self.held.get(serials.front()?));
        let blocking = fronts.flat_map(|held| &held.waits).filter_map(|wait| {
            let Wait::Timeline { semaphore, value } = *wait else { return None };
            let reached = *self.timelines.get(&semaphore)?;
            (reached < value).then_some(BlockingWait { semaphore, value, reached })
        });
        let is_pending = |wait: &BlockingWait| {
            let mut signals = self.held.values().flat_map(|held| &held.signals);
            signals.any(|&(semaphore, value)| semaphore == wait.semaphore && value >= wait.value)
        };
        blocking.min_by_key(|wait| (is_pending(wait), wait.value, wait.semaphore))
    }

    fn is_met(&self, wait: Wait) -> bool {
        match wait {
            Wait::Timeline { semaphore, value } => self.timelines.get(&semaphore).is_none_or(|it| *it >= value),
            Wait::Batch { serial } => !self.held.contains_key(&serial),
        }
    }

    /// Raises a timeline, and gives the value that it had.
    #[inline]
    fn raise(&mut self, semaphore: u64, value: u64) -> Option<u64> {
        self.timelines.get_mut(&semaphore).map(|reached| std::mem::replace(reached, value.max(*reached)))
    }

    /// `serial` is at the front of its queue.
    fn pop(&mut self, serial: u64) -> Option<T> {
        let Held { queue, signals, payload, .. } = self.held.remove(&serial)?;
        let serials = self.queues.get_mut(&queue)?;
        serials.pop_front();
        if serials.is_empty() {
            self.queues.remove(&queue);
        }
        for (semaphore, value) in signals {
            self.raise(semaphore, value);
            if self.binary_signals.get(&semaphore) == Some(&serial) {
                self.binary_signals.remove(&semaphore);
            }
        }
        Some(payload)
    }
}

//! Holds back work that would block a queue which others share.
//!
//! Work may wait for a timeline value that only a later submission, or the host, signals. On a queue of its own that
//! is harmless. On a shared one it would stand in front of the work that frees it. So a batch goes to the driver only
//! once every signal that it waits for has, and each captured queue keeps its own order.

use std::collections::{HashMap, VecDeque};

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::pass::{self, Below, SUCCESS};
use crate::{Result, held};

type Operations = Vec<(vk::Semaphore, u64)>;

#[derive(Default)]
struct Semaphores {
    waits: Operations,
    signals: Operations,
}

struct Batch {
    command: Command,
    args: Args,
    semaphores: Semaphores,
    /// What `args` lead to.
    _arena: Arena,
}

#[derive(Default)]
pub struct Backlog {
    /// The highest value that each timeline will reach with what the driver has been given.
    promised: HashMap<vk::Semaphore, u64>,
    /// The binary semaphores whose signal the driver has been given, less the waits for them.
    signalled: HashMap<vk::Semaphore, i64>,
    /// By captured queue.
    queues: Vec<VecDeque<Batch>>,
}

/// The size of one batch of a command that takes a queue, a count, batches and a fence.
fn batch_size(command: Command) -> Option<usize> {
    match command {
        Command::QueueSubmit => Some(size_of::<vk::SubmitInfo>()),
        Command::QueueSubmit2 => Some(size_of::<vk::SubmitInfo2>()),
        Command::QueueBindSparse => Some(size_of::<vk::BindSparseInfo>()),
        _ => None,
    }
}

/// # Safety
/// `batch` must be one of the command's.
unsafe fn semaphores(command: Command, batch: u64) -> Semaphores {
    // SAFETY: the caller's promise, and each count is that of its array.
    unsafe {
        let (next, waits, signals) = match command {
            Command::QueueSubmit2 => {
                let info = &*(batch as *const vk::SubmitInfo2);
                let list =
                    |infos: &[vk::SemaphoreSubmitInfo]| infos.iter().map(|it| (it.semaphore, it.value)).collect();
                return Semaphores {
                    waits: list(raw::slice(info.p_wait_semaphore_infos, info.wait_semaphore_info_count)),
                    signals: list(raw::slice(info.p_signal_semaphore_infos, info.signal_semaphore_info_count)),
                };
            }
            Command::QueueSubmit => {
                let info = &*(batch as *const vk::SubmitInfo);
                let waits = raw::slice(info.p_wait_semaphores, info.wait_semaphore_count);
                (info.p_next, waits, raw::slice(info.p_signal_semaphores, info.signal_semaphore_count))
            }
            _ => {
                let info = &*(batch as *const vk::BindSparseInfo);
                let waits = raw::slice(info.p_wait_semaphores, info.wait_semaphore_count);
                (info.p_next, waits, raw::slice(info.p_signal_semaphores, info.signal_semaphore_count))
            }
        };
        let values = raw::find::<vk::TimelineSemaphoreSubmitInfo>(next).copied().unwrap_or_default();
        let pair = |semaphores: &[vk::Semaphore], values: &[u64]| {
            semaphores.iter().copied().zip(values.iter().copied().chain(std::iter::repeat(0))).collect()
        };
        Semaphores {
            waits: pair(waits, raw::slice(values.p_wait_semaphore_values, values.wait_semaphore_value_count)),
            signals: pair(signals, raw::slice(values.p_signal_semaphore_values, values.signal_semaphore_value_count)),
        }
    }
}

impl Backlog {
    pub fn add_timeline(&mut self, semaphore: vk::Semaphore, value: u64) {
        self.promised.insert(semaphore, value);
    }

    pub fn forget(&mut self, semaphore: vk::Semaphore) {
        self.promised.remove(&semaphore);
        self.signalled.remove(&semaphore);
    }

    pub fn signal(&mut self, semaphore: vk::Semaphore, value: u64) {
        match self.promised.get_mut(&semaphore) {
            Some(promised) => *promised = value.max(*promised),
            None => *self.signalled.entry(semaphore).or_default() += 1,
        }
    }

    /// A binary semaphore that no held batch signals was signalled some other way, such as by the window system.
    fn can_run(&self, semaphores: &Semaphores) -> bool {
        semaphores.waits.iter().all(|(semaphore, value)| match self.promised.get(semaphore) {
            Some(promised) => promised >= value,
            None => {
                let mut held = self.queues.iter().flatten().flat_map(|batch| &batch.semaphores.signals);
                self.signalled.get(semaphore).is_some_and(|count| *count > 0) || !held.any(|it| it.0 == *semaphore)
            }
        })
    }

    fn note_sent(&mut self, semaphores: &Semaphores) {
        semaphores.waits.iter().for_each(|(semaphore, _)| self.note_wait(*semaphore));
        semaphores.signals.iter().for_each(|(semaphore, value)| self.signal(*semaphore, *value));
    }

    pub fn note_wait(&mut self, semaphore: vk::Semaphore) {
        self.signalled.remove(&semaphore);
    }

    /// Sends a submission down, but for the batches that must be held.
    ///
    /// # Safety
    /// `args` must be the command's, with the real queue.
    pub unsafe fn submit(
        &mut self,
        queue: usize,
        command: Command,
        args: &mut Args,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        self.queues.resize_with(self.queues.len().max(queue + 1), VecDeque::new);
        let (count, size) = (if args[2] == 0 { 0 } else { args[1] as u32 }, batch_size(command).unwrap_or(0) as u64);
        let (mut ready, mut returned) = (0, SUCCESS);
        // SAFETY: each call gets a run of the caller's batches, and the fence goes with the last.
        unsafe {
            let batch = |index: u32| args[2] + u64::from(index) * size;
            while ready < count && self.queues[queue].is_empty() {
                let semaphores = semaphores(command, batch(ready));
                if !self.can_run(&semaphores) {
                    break;
                }
                self.note_sent(&semaphores);
                ready += 1;
            }
            if ready == count && self.queues[queue].is_empty() {
                returned = below.forward_raw(command, args)?;
            } else {
                if ready > 0 {
                    below.run(command, &[args[0], ready.into(), args[2], 0])?;
                }
                for index in ready..count.max(1) {
                    let fence = if index + 1 >= count { args[3] } else { 0 };
                    let single = vkreplay_formats::dispatch::args(&[args[0], count.min(1).into(), batch(index), fence]);
                    let semaphores = if count == 0 { Semaphores::default() } else { semaphores(command, batch(index)) };
                    let mut arena = Arena::default();
                    let args = held::deep_copy(command, &single, &mut arena);
                    self.queues[queue].push_back(Batch { command, args, semaphores, _arena: arena });
                }
            }
        }
        self.release(below).map(|()| returned)
    }

    /// Sends down every held batch that can now run.
    pub fn release(&mut self, below: &mut Below<'_>) -> Result<()> {
        loop {
            let is_ready = |queue: &VecDeque<Batch>| queue.front().is_some_and(|batch| self.can_run(&batch.semaphores));
            let ready = self.queues.iter().position(is_ready);
            let Some(batch) = ready.and_then(|queue| self.queues[queue].pop_front()) else { return Ok(()) };
            self.note_sent(&batch.semaphores);
            // SAFETY: the batch is a whole copy of a submission, whose objects live until it has run.
            pass::check(batch.command, unsafe { below.call(batch.command, &batch.args) }?)?;
        }
    }
}

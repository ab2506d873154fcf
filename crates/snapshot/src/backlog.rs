//! The batches of work that cannot run yet, because a signal that they wait for has not been submitted.

use std::collections::VecDeque;

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::{Call, Command, Id, StructId, Value};

use crate::words::{OwnedCall, some_elements};

/// A semaphore and its value, which means nothing for a binary one.
pub type Point = (Id, u64);

/// One element of a submission or of a sparse binding.
#[derive(Default)]
pub struct Batch {
    pub queue: Id,
    pub waits: Vec<Point>,
    pub signals: Vec<Point>,
}

pub fn is_submission(command: Command) -> bool {
    matches!(command, Command::QueueSubmit | Command::QueueSubmit2 | Command::QueueBindSparse)
}

/// The array of a submission that holds its batches.
pub fn batches_of<'a>(command: Command, call: Value<'a>) -> Value<'a> {
    call.get(if command == Command::QueueBindSparse { "pBindInfo" } else { "pSubmits" })
}

impl Batch {
    fn new(command: Command, queue: Id, info: Value<'_>) -> Self {
        if command == Command::QueueSubmit2 {
            let point = |info: Value<'_>| (info.get("semaphore").id(), info.get("value").u64());
            let points = |name| info.get(name).iter().map(point).collect();
            return Self { queue, waits: points("pWaitSemaphoreInfos"), signals: points("pSignalSemaphoreInfos") };
        }
        let timeline = info.chained(StructId::TimelineSemaphoreSubmitInfo);
        let points = |semaphores, values| {
            let values = timeline.get(values);
            info.get(semaphores).ids().enumerate().map(|(index, id)| (id, values.at(index).u64())).collect()
        };
        Self {
            queue,
            waits: points("pWaitSemaphores", "pWaitSemaphoreValues"),
            signals: points("pSignalSemaphores", "pSignalSemaphoreValues"),
        }
    }
}

/// Follows the timeline semaphores, and keeps each batch that is not ready as a submission of its own.
#[derive(Default)]
pub struct Backlog {
    /// The value that each timeline semaphore reaches once all the work that is ready has run.
    timelines: FxHashMap<Id, u64>,
    held: VecDeque<(Batch, OwnedCall)>,
}

impl Backlog {
    pub const COMMANDS: [Command; 3] = [Command::CreateSemaphore, Command::DestroySemaphore, Command::SignalSemaphore];

    /// Takes in the creation, destruction or host signal of a semaphore.
    pub fn observe(&mut self, command: Command, call: Value<'_>) {
        match command {
            Command::CreateSemaphore if !call.failed() => {
                let (id, kind) = (call.get("pSemaphore").id(), call.get("pCreateInfo"));
                let kind = kind.chained(StructId::SemaphoreTypeCreateInfo);
                if kind.get("semaphoreType").i32() == vk::SemaphoreType::TIMELINE.as_raw() {
                    self.timelines.insert(id, kind.get("initialValue").u64());
                } else {
                    self.timelines.remove(&id);
                }
            }
            Command::DestroySemaphore => _ = self.timelines.remove(&call.get("semaphore").id()),
            Command::SignalSemaphore => {
                let info = call.get("pSignalInfo");
                self.signal(&[(info.get("semaphore").id(), info.get("value").u64())]);
            }
            _ => {}
        }
    }

    pub fn timeline_value(&self, semaphore: Id) -> Option<u64> {
        self.timelines.get(&semaphore).copied()
    }

    /// Takes in a submission. If all of it is ready, gives its batches; otherwise each waits for [`Backlog::pop_ready`].
    pub fn submit(&mut self, call: &Call<'_>, value: Value<'_>) -> Option<Vec<Batch>> {
        let (queue, infos) = (value.get("queue").id(), batches_of(call.command, value));
        let mut batches: Vec<_> = infos.iter().map(|info| Batch::new(call.command, queue, info)).collect();
        if batches.is_empty() {
            // It still signals its fence, after the queue's earlier work.
            batches.push(Batch { queue, ..Batch::default() });
        }
        if batches.iter().all(|batch| self.is_ready(batch, self.held.len())) {
            batches.iter().for_each(|batch| self.signal(&batch.signals));
            return Some(batches);
        }
        let (last, fence) = (batches.len() - 1, value.get("fence").position());
        for (index, batch) in batches.into_iter().enumerate() {
            let mut single = OwnedCall::from(call);
            if let (Some(fence), true) = (fence, last > 0) {
                let fence_id = if index == last { call.words[fence] } else { Id::NULL.0 };
                single.words = some_elements(call.words, infos, &[index], fence);
                single.words.extend([fence_id, vk::Result::SUCCESS.as_raw() as u32]);
            }
            self.held.push_back((batch, single));
        }
        None
    }

    /// The oldest held batch that can run now.
    pub fn pop_ready(&mut self) -> Option<(Batch, OwnedCall)> {
        let index = (0..self.held.len()).find(|index| self.is_ready(&self.held[*index].0, *index))?;
        let ready = self.held.remove(index)?;
        self.signal(&ready.0.signals);
        Some(ready)
    }

    /// The held batches, oldest first.
    pub fn held(&self) -> impl ExactSizeIterator<Item = &(Batch, OwnedCall)> {
        self.held.iter()
    }

    pub fn held_mut(&mut self) -> impl Iterator<Item = &mut (Batch, OwnedCall)> {
        self.held.iter_mut()
    }

    /// Whether the first `earlier` held batches and the timelines let `batch` run.
    fn is_ready(&self, batch: &Batch, earlier: usize) -> bool {
        let earlier = || self.held.iter().take(earlier).map(|(held, _)| held);
        let is_signalled = |&(semaphore, value): &Point| match self.timelines.get(&semaphore) {
            Some(reached) => *reached >= value,
            None => !earlier().any(|held| held.signals.iter().any(|(signalled, _)| *signalled == semaphore)),
        };
        batch.waits.iter().all(is_signalled) && earlier().all(|held| held.queue != batch.queue)
    }

    fn signal(&mut self, points: &[Point]) {
        for (semaphore, value) in points {
            if let Some(reached) = self.timelines.get_mut(semaphore) {
                *reached = (*reached).max(*value);
            }
        }
    }
}

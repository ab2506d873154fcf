//! Which submitted work can finish without anything that is still to come in the trace.
//!
//! Only a timeline semaphore may be waited for before its signal is submitted, so only those can block a queue.

use std::collections::VecDeque;

use ash::vk;
use rustc_hash::{FxHashMap, FxHashSet};

pub type Point = (vk::Semaphore, u64);

/// One step of a queue.
#[derive(Clone, Copy)]
pub enum Step {
    Wait(Point),
    /// A batch is past its waits.
    Start,
    Signal(Point),
    Fence(vk::Fence),
}

#[derive(Default)]
pub struct Schedule {
    /// The value that each timeline semaphore is sure to reach.
    timelines: FxHashMap<vk::Semaphore, u64>,
    /// The fences that are signalled or sure to be.
    fences: FxHashSet<vk::Fence>,
    /// Each queue that was used, with its steps from the first wait that nothing yet satisfies.
    queues: Vec<(vk::Queue, VecDeque<Step>)>,
    started: Vec<vk::Queue>,
}

impl Schedule {
    pub fn add_timeline(&mut self, semaphore: vk::Semaphore, value: u64) {
        self.timelines.insert(semaphore, value);
    }

    pub fn is_timeline(&self, semaphore: vk::Semaphore) -> bool {
        self.timelines.contains_key(&semaphore)
    }

    pub fn remove_timeline(&mut self, semaphore: vk::Semaphore) {
        self.timelines.remove(&semaphore);
        self.settle();
    }

    pub fn set_fence(&mut self, fence: vk::Fence, signalled: bool) {
        if signalled {
            self.fences.insert(fence)
        } else {
            self.fences.remove(&fence)
        };
    }

    pub fn signal(&mut self, point: Point) {
        self.take(Step::Signal(point));
        self.settle();
    }

    pub fn submit(&mut self, queue: vk::Queue, steps: impl Iterator<Item = Step>) {
        let index = self.queues.iter().position(|(known, _)| *known == queue).unwrap_or_else(|| {
            self.queues.push((queue, VecDeque::new()));
            self.queues.len() - 1
        });
        self.queues[index].1.extend(steps);
        self.settle();
    }

    /// Takes the steps of work that goes ahead of what a queue holds, and waits for no timeline.
    pub fn overtake(&mut self, steps: &[Step]) {
        steps.iter().for_each(|step| _ = self.take(*step));
    }

    /// The queue of each batch that has got past its waits since this was last asked.
    pub fn started(&mut self) -> impl Iterator<Item = vk::Queue> {
        self.started.drain(..)
    }

    /// Whether a blocked queue, other than `except`, is to signal a binary semaphore.
    pub fn holds_signal(&self, semaphore: vk::Semaphore, except: Option<vk::Queue>) -> bool {
        let mut steps = self.queues.iter().filter(|(queue, _)| Some(*queue) != except).flat_map(|(_, steps)| steps);
        !self.is_timeline(semaphore) && steps.any(|step| matches!(step, Step::Signal((it, _)) if *it == semaphore))
    }

    pub fn reaches(&self, (semaphore, value): Point) -> bool {
        self.timelines.get(&semaphore).is_none_or(|sure| *sure >= value)
    }

    pub fn will_signal(&self, fence: vk::Fence) -> bool {
        self.fences.contains(&fence)
    }

    pub fn holds_back(&self, fence: vk::Fence) -> bool {
        self.held().any(|step| matches!(step, Step::Fence(held) if held == fence))
    }

    pub fn is_blocked(&self, queue: vk::Queue) -> bool {
        self.queues.iter().any(|(known, steps)| *known == queue && !steps.is_empty())
    }

    pub fn free_queues(&self) -> impl Iterator<Item = vk::Queue> {
        self.queues.iter().filter(|(_, steps)| steps.is_empty()).map(|(queue, _)| *queue)
    }

    /// A wait that blocks a queue, with the value that its semaphore will reach meanwhile. One that no held-back step
    /// signals comes first, as the host may not overtake a signal that is pending.
    pub fn blocker(&self) -> Option<(Point, u64)> {
        let fronts = self.queues.iter().filter_map(|(_, steps)| match steps.front() {
            Some(Step::Wait(point)) => Some(*point),
            _ => None,
        });
        let is_pending = |(semaphore, value): Point| {
            self.held().any(|step| matches!(step, Step::Signal((it, to)) if it == semaphore && to >= value))
        };
        let point = fronts.min_by_key(|point| (is_pending(*point), point.1))?;
        Some((point, *self.timelines.get(&point.0)?))
    }

    fn held(&self) -> impl Iterator<Item = Step> {
        self.queues.iter().flat_map(|(_, steps)| steps.iter().copied())
    }

    /// Takes a step, unless it must wait.
    fn take(&mut self, step: Step) -> bool {
        match step {
            Step::Wait(point) => return self.reaches(point),
            Step::Start => {}
            Step::Signal((semaphore, value)) => {
                self.timelines.entry(semaphore).and_modify(|sure| *sure = value.max(*sure));
            }
            Step::Fence(fence) => self.set_fence(fence, true),
        }
        true
    }

    fn settle(&mut self) {
        let mut moved = true;
        while std::mem::take(&mut moved) {
            for index in 0..self.queues.len() {
                while self.queues[index].1.front().copied().is_some_and(|step| self.take(step)) {
                    if let Some(Step::Start) = self.queues[index].1.pop_front() {
                        self.started.push(self.queues[index].0);
                    }
                    moved = true;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;

    use super::*;

    #[test]
    fn a_host_signal_frees_a_row_of_queues() {
        let [gate, relay] = [1, 2].map(vk::Semaphore::from_raw);
        let ([first, second], fence) = ([1, 2].map(vk::Queue::from_raw), vk::Fence::from_raw(1));
        let mut schedule = Schedule::default();
        schedule.add_timeline(gate, 3);
        schedule.add_timeline(relay, 0);
        schedule.submit(first, [Step::Wait((relay, 1)), Step::Fence(fence)].into_iter());
        schedule.submit(second, [Step::Wait((gate, 9)), Step::Signal((relay, 1))].into_iter());
        assert!(schedule.holds_back(fence) && !schedule.reaches((relay, 1)));
        assert_eq!(schedule.blocker(), Some(((gate, 9), 3)));
        schedule.signal((gate, 9));
        assert!(schedule.will_signal(fence) && schedule.blocker().is_none());
    }
}

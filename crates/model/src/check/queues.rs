//! Which submitted work the program knows to be done.
//!
//! Where a wait leaves that open, as one for any of several fences does, all of it counts as done. This is the reverse of
//! `vkreplay_state::order::Scheduler`, which says when work can start: it goes from a wait back to what that implies.

use std::collections::{BTreeMap, HashMap, VecDeque};

use ash::vk;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Id, Value};
use vkreplay_state::order::{Batch, SemaphoreOperation, Submission, initial_timeline_value};

use crate::budget::{Charge, Ledger};

/// Past this many batches that nothing has waited for, a queue's oldest counts as done. So do a timeline's signals.
const MOST_PENDING: usize = 1 << 14;
const ENTRY_BYTES: usize = 64;

/// A batch on a queue. Batches are numbered across all queues.
#[derive(Clone, Copy)]
pub(super) struct Point {
    queue: Id,
    number: u64,
}

/// What a batch waited for, and so what is done when it is.
enum Awaited {
    Batch(Point),
    Timeline(Id, u64),
}

#[derive(Default)]
struct Queue {
    done: u64,
    pending: VecDeque<(u64, Vec<Awaited>, Charge)>,
}

/// The signals of a timeline semaphore that are not known to have happened, and the highest value that has.
type Timeline = (BTreeMap<u64, (Point, Charge)>, u64);

pub(super) struct Queues {
    queues: HashMap<Id, Queue>,
    latest: u64,
    /// What each fence and binary semaphore was last given to signal.
    signals: HashMap<Id, Point>,
    timelines: HashMap<Id, Timeline>,
    /// For each swapchain, the latest present of each image.
    presents: HashMap<Id, BTreeMap<u8, Point>>,
    /// Grows with the keys of these tables, which a trace can make up.
    held: Charge,
    ledger: Ledger,
}

impl Queues {
    pub fn new(ledger: &Ledger) -> Self {
        let (queues, latest, signals, timelines, presents) = Default::default();
        Self { queues, latest, signals, timelines, presents, held: ledger.charge(0), ledger: ledger.clone() }
    }

    pub fn is_done(&self, point: Point) -> bool {
        self.queues.get(&point.queue).is_none_or(|queue| queue.done >= point.number)
    }

    pub fn submit(&mut self, queue: Id, batch: Batch<Value>) -> Point {
        self.latest += 1;
        let point = Point { queue, number: self.latest };
        let awaited = batch.waits().filter_map(|SemaphoreOperation { semaphore, value, .. }| {
            match self.timelines.contains_key(&semaphore) {
                true => Some(Awaited::Timeline(semaphore, value)),
                false => self.signals.get(&semaphore).copied().map(Awaited::Batch),
            }
        });
        let entry = (point.number, awaited.collect(), self.ledger.charge((1 + batch.waits().len()) * ENTRY_BYTES));
        let pending = &mut self.queues.entry(queue).or_default().pending;
        pending.push_back(entry);
        let mut overflow = Vec::from_iter(
            (pending.len() > MOST_PENDING).then(|| Awaited::Batch(Point { queue, number: pending[0].0 })),
        );
        for SemaphoreOperation { semaphore, value, .. } in batch.signals() {
            match self.timelines.get_mut(&semaphore) {
                Some((signals, _)) => {
                    signals.insert(value, (point, self.ledger.charge(ENTRY_BYTES)));
                    let oldest = signals.keys().next().filter(|_| signals.len() > MOST_PENDING);
                    overflow.extend(oldest.map(|value| Awaited::Timeline(semaphore, *value)));
                }
                None => _ = self.signals.insert(semaphore, point),
            }
        }
        self.finish(overflow);
        point
    }

    pub fn forget(&mut self, id: Id) {
        self.finish_fences([id].into_iter());
        self.timelines.remove(&id);
        self.presents.remove(&id);
    }

    /// Takes in any call; one that gives a queue work, after its batches.
    pub fn note(&mut self, call: Call<Value>) {
        let result = vk::Result::from_raw(call.value().result().i32());
        let end_of = |queue| Point { queue, number: self.latest };
        match (call, Submission::of(call)) {
            (Call::QueuePresentKHR(call), _) => self.present(call.present_info(), end_of(call.queue())),
            (_, Some(submission)) => _ = self.signals.insert(submission.fence(), end_of(submission.queue())),
            (Call::CreateSemaphore(call), _) => {
                let timeline = initial_timeline_value(call).map(|value| (BTreeMap::new(), value));
                self.timelines.extend(timeline.map(|timeline| (call.semaphore(), timeline)));
            }
            _ if !matches!(result, vk::Result::SUCCESS | vk::Result::SUBOPTIMAL_KHR) => {}
            (Call::AcquireNextImageKHR(call), _) => {
                self.acquire(call.swapchain(), call.image_index(), [call.semaphore(), call.fence()]);
            }
            (Call::AcquireNextImage2KHR(call), _) => {
                let info = call.acquire_info();
                self.acquire(info.swapchain(), call.image_index(), [info.semaphore(), info.fence()]);
            }
            _ => self.note_wait(call),
        }
        let keys = self.queues.len() * 4 + self.signals.len() + self.timelines.len() + self.presents.len() * 128;
        self.held.set(keys * ENTRY_BYTES);
    }

    fn note_wait(&mut self, call: Call<Value>) {
        let end_of = |queue| Awaited::Batch(Point { queue, number: self.latest });
        match call {
            Call::QueueWaitIdle(call) => self.finish(vec![end_of(call.queue())]),
            Call::DeviceWaitIdle(_) => self.finish(self.queues.keys().copied().map(end_of).collect()),
            Call::WaitForFences(call) => self.finish_fences(call.fences().iter()),
            Call::ResetFences(call) => self.finish_fences(call.fences().iter()),
            Call::GetFenceStatus(call) => self.finish_fences([call.fence()].into_iter()),
            Call::WaitSemaphores(call) => {
                let pairs = call.wait_info().semaphores().iter().zip(call.wait_info().values());
                self.finish(pairs.map(|(semaphore, value)| Awaited::Timeline(semaphore, value)).collect());
            }
            Call::GetSemaphoreCounterValue(call) => {
                self.finish(vec![Awaited::Timeline(call.semaphore(), call.value())])
            }
            Call::WaitForPresentKHR(call) => self.finish_presents(call.swapchain()),
            Call::WaitForPresent2KHR(call) => self.finish_presents(call.swapchain()),
            _ => {}
        }
    }

    fn present(&mut self, info: view::PresentInfoKHR<Value>, point: Point) {
        for (swapchain, index) in info.swapchains().iter().zip(info.image_indices()) {
            self.presents.entry(swapchain).or_default().insert(index as u8, point);
        }
        let fences = info.chained::<view::SwapchainPresentFenceInfoKHR>().into_iter().flat_map(|it| it.fences());
        self.signals.extend(fences.map(|fence| (fence, point)));
    }

    /// An image comes back only after its last present, and all that this waited for.
    fn acquire(&mut self, swapchain: Id, index: u32, signalled: [Id; 2]) {
        if let Some(&point) = self.presents.get(&swapchain).and_then(|presents| presents.get(&(index as u8))) {
            self.signals.extend(signalled.map(|id| (id, point)));
        }
    }

    fn finish_presents(&mut self, swapchain: Id) {
        let presents = self.presents.get(&swapchain).into_iter().flat_map(BTreeMap::values);
        self.finish(presents.copied().map(Awaited::Batch).collect());
    }

    fn finish_fences(&mut self, fences: impl Iterator<Item = Id>) {
        let points = fences.filter_map(|fence| self.signals.remove(&fence)).map(Awaited::Batch).collect();
        self.finish(points);
    }

    fn finish(&mut self, mut known: Vec<Awaited>) {
        while let Some(next) = known.pop() {
            match next {
                Awaited::Batch(Point { queue, number }) => {
                    let Some(queue) = self.queues.get_mut(&queue) else { continue };
                    queue.done = queue.done.max(number);
                    while queue.pending.front().is_some_and(|(front, ..)| *front <= number) {
                        known.extend(queue.pending.pop_front().into_iter().flat_map(|(_, awaited, _)| awaited));
                    }
                }
                Awaited::Timeline(semaphore, value) => {
                    let Some((signals, reached)) = self.timelines.get_mut(&semaphore) else { continue };
                    while *reached < value
                        && let Some((signalled, (point, _))) = signals.pop_first()
                    {
                        *reached = signalled.max(*reached);
                        known.push(Awaited::Batch(point));
                    }
                }
            }
        }
    }
}

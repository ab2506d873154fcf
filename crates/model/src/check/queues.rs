//! Which submitted work the program knows to be done.
//!
//! Where a wait leaves that open, as one for any of several fences does, all of it counts as done.

use std::collections::{BTreeMap, HashMap, VecDeque};

use ash::vk;
use vkreplay_formats::{Command, Id, StructId, Value};

use crate::budget::{Charge, Ledger};
use crate::submit::{Batch, timeline_start};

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

    pub fn submit(&mut self, queue: Id, batch: &Batch) -> Point {
        self.latest += 1;
        let point = Point { queue, number: self.latest };
        let awaited =
            batch.waits.iter().filter_map(|(semaphore, value)| match self.timelines.contains_key(semaphore) {
                true => Some(Awaited::Timeline(*semaphore, *value)),
                false => self.signals.get(semaphore).copied().map(Awaited::Batch),
            });
        let entry = (point.number, awaited.collect(), self.ledger.charge((1 + batch.waits.len()) * ENTRY_BYTES));
        let pending = &mut self.queues.entry(queue).or_default().pending;
        pending.push_back(entry);
        let mut overflow = Vec::from_iter(
            (pending.len() > MOST_PENDING).then(|| Awaited::Batch(Point { queue, number: pending[0].0 })),
        );
        for &(semaphore, value) in &batch.signals {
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
    pub fn note(&mut self, command: Command, call: Value) {
        use Command as C;
        let succeeded = call.result().i32() == vk::Result::SUCCESS.as_raw();
        let end_of = |queue: Value| Point { queue: queue.id(), number: self.latest };
        match command {
            C::QueueSubmit | C::QueueSubmit2 | C::QueueBindSparse => {
                _ = self.signals.insert(call.get("fence").id(), end_of(call.get("queue")))
            }
            C::QueuePresentKHR => self.present(call.get("pPresentInfo"), end_of(call.get("queue"))),
            C::AcquireNextImageKHR => self.acquire(call, call.get("pImageIndex")),
            C::AcquireNextImage2KHR => self.acquire(call.get("pAcquireInfo"), call.get("pImageIndex")),
            C::CreateSemaphore => {
                self.timelines
                    .extend(timeline_start(call).map(|value| (call.get("pSemaphore").id(), (BTreeMap::new(), value))));
            }
            _ if !succeeded => {}
            C::QueueWaitIdle => self.finish(vec![Awaited::Batch(end_of(call.get("queue")))]),
            C::DeviceWaitIdle => {
                let ends = self.queues.keys().map(|&queue| Awaited::Batch(Point { queue, number: self.latest }));
                self.finish(ends.collect());
            }
            C::WaitForFences | C::ResetFences => self.finish_fences(call.get("pFences").ids()),
            C::GetFenceStatus => self.finish_fences(call.get("fence").ids()),
            C::WaitSemaphores => {
                let pairs =
                    call.get("pWaitInfo").get("pSemaphores").ids().zip(call.get("pWaitInfo").get("pValues").iter());
                self.finish(pairs.map(|(semaphore, value)| Awaited::Timeline(semaphore, value.u64())).collect());
            }
            C::GetSemaphoreCounterValue => {
                self.finish(vec![Awaited::Timeline(call.get("semaphore").id(), call.get("pValue").u64())])
            }
            C::WaitForPresentKHR | C::WaitForPresent2KHR => {
                let presents = self.presents.get(&call.get("swapchain").id()).into_iter().flat_map(BTreeMap::values);
                self.finish(presents.copied().map(Awaited::Batch).collect());
            }
            _ => {}
        }
        let keys = self.queues.len() * 4 + self.signals.len() + self.timelines.len() + self.presents.len() * 128;
        self.held.set(keys * ENTRY_BYTES);
    }

    fn present(&mut self, info: Value, point: Point) {
        for (swapchain, index) in info.get("pSwapchains").ids().zip(info.get("pImageIndices").iter()) {
            self.presents.entry(swapchain).or_default().insert(index.u32() as u8, point);
        }
        self.signals.extend(
            info.chained(StructId::SwapchainPresentFenceInfoKHR).get("pFences").ids().map(|fence| (fence, point)),
        );
    }

    /// An image comes back only after its last present, and all that this waited for.
    fn acquire(&mut self, info: Value, index: Value) {
        let present =
            self.presents.get(&info.get("swapchain").id()).and_then(|presents| presents.get(&(index.u32() as u8)));
        if let Some(&point) = present.filter(|_| !index.is_null()) {
            self.signals.extend(["semaphore", "fence"].map(|name| (info.get(name).id(), point)));
        }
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

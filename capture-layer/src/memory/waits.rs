//! What comes back from the driver when the program learns how far the device has come.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ash::vk::{self, Handle};
use vkreplay_formats::typed::{Call, Native, Structure, view};

use super::device::Memory;
use super::in_flight::{Counter, InFlight, Present};
use super::queues::{Due, News, Point};
use crate::call::{Acquired, Intercepted};
use crate::locks::lock;

impl Memory {
    pub(super) fn note_semaphore(&self, made: view::CreateSemaphore<Native<'_>>) {
        let kind = made.create_info().chained::<view::SemaphoreTypeCreateInfo>();
        if kind.is_some_and(|kind| kind.semaphore_type() == vk::SemaphoreType::TIMELINE) {
            lock(&self.in_flight).counter(made.semaphore()).is_timeline = true;
        }
    }

    /// Vulkan lets a program destroy a fence or a semaphore only once all work that names it has ended.
    pub(super) fn destroy_counter(&self, handle: impl Handle) -> Result<(), String> {
        let Some(Counter { point, .. }) = lock(&self.in_flight).remove_counter(handle) else { return Ok(()) };
        let learnt = self.learn(|in_flight| in_flight.queues.reached(&[Point { value: u64::MAX, ..point }], true));
        lock(&self.in_flight).queues.forget(point.counter);
        learnt
    }

    /// Pulls what the program may expect to see after a call that has returned `result`.
    #[inline]
    pub(super) fn note_progress(&self, call: &Intercepted<'_>, result: vk::Result) -> Result<(), String> {
        use vk::Result as Code;
        if !self.has_writers.load(Ordering::Acquire) {
            return Ok(());
        }
        match (call.typed, result) {
            // Programs read what a lost device left, to find where it stopped.
            (_, Code::ERROR_DEVICE_LOST) => self.look_at_work(Duration::ZERO),
            (Call::GetEventStatus(it), Code::EVENT_SET) => {
                self.learn(|work| work.queues.marked(it.event().as_raw(), 0..1))
            }
            (Call::GetQueryPoolResults(it), Code::SUCCESS | Code::NOT_READY) => {
                let count = if result == Code::SUCCESS { Some(it.query_count()) } else { self.ready_queries(it) };
                let Some(queries) = count.map(|count| it.first_query()..it.first_query().saturating_add(count)) else {
                    return Ok(());
                };
                self.learn(|work| work.queues.marked(it.query_pool().as_raw(), queries))
            }
            (Call::AcquireNextImageKHR(_) | Call::AcquireNextImage2KHR(_), Code::SUCCESS | Code::SUBOPTIMAL_KHR) => {
                call.acquired().into_iter().for_each(|acquired| self.note_acquired(acquired));
                Ok(())
            }
            (Call::WaitForPresentKHR(it), Code::SUCCESS | Code::SUBOPTIMAL_KHR) => {
                let is_shown = |present: &Present| (1..=it.present_id()).contains(&present.id);
                self.learn(|work| work.queues.reached(&work.presented(it.swapchain(), is_shown), true))
            }
            // This form has its own way to give ids, so any present may be meant.
            (Call::WaitForPresent2KHR(it), Code::SUCCESS | Code::SUBOPTIMAL_KHR) => {
                self.learn(|work| work.queues.reached(&work.presented(it.swapchain(), |_| true), false))
            }
            (_, error) if error != Code::SUCCESS => Ok(()),
            (Call::GetFenceStatus(it), _) => self.reached([(it.fence(), 0)], true),
            (Call::WaitForFences(it), _) => self.reached(it.fences().iter().map(|fence| (fence, 0)), it.wait_all()),
            (Call::GetSemaphoreCounterValue(it), _) => self.reached([(it.semaphore(), it.value())], true),
            (Call::WaitSemaphores(it), _) => {
                let info = it.wait_info();
                self.reached(info.semaphores().iter().zip(info.values()), info.flags().is_empty())
            }
            (Call::QueueWaitIdle(it), _) => self.learn(|work| work.queues.idle(Some(it.queue().as_raw()))),
            (Call::DeviceWaitIdle(_), _) => self.learn(|work| work.queues.idle(None)),
            _ => Ok(()),
        }
    }

    /// Fences or semaphores have reached these values: all of them, or else at least one.
    fn reached<H: Handle>(&self, values: impl IntoIterator<Item = (H, u64)>, are_all: bool) -> Result<(), String> {
        self.learn(|work| {
            let points = Vec::from_iter(values.into_iter().map(|(handle, value)| work.awaited(handle, value)));
            work.queues.reached(&points, are_all || points.len() == 1)
        })
    }

    fn note_acquired(&self, Acquired { swapchain, index, semaphore, fence }: Acquired) {
        let mut in_flight = lock(&self.in_flight);
        let waits = in_flight.presented(swapchain, |present| present.image == index);
        in_flight.follow(semaphore, waits.clone());
        in_flight.follow(fence, waits);
    }

    /// How many of the queries, from the first on, include all that are known to be ready; `None` if none is.
    fn ready_queries(&self, call: view::GetQueryPoolResults<Native<'_>>) -> Option<u32> {
        use vk::QueryResultFlags as Flags;
        let size = self.result_size(call.query_pool(), call.flags());
        let size = size.filter(|_| call.flags().contains(Flags::WITH_AVAILABILITY))?;
        let width = if call.flags().contains(Flags::TYPE_64) { 8 } else { 4 };
        let is_ready = |index: &u32| {
            let end = (u64::from(*index) * call.stride() + size) as usize;
            // SAFETY: with this flag the driver has written the last value of each query.
            unsafe { std::slice::from_raw_parts(call.data_ptr().add(end - width), width) }.iter().any(|byte| *byte != 0)
        };
        (0..call.query_count()).rfind(is_ready).map(|last| last + 1)
    }

    /// Pulls what work that has been in flight for this long may have written so far.
    pub(super) fn look_at_work(&self, age: Duration) -> Result<(), String> {
        let due = {
            let in_flight = lock(&self.in_flight);
            in_flight.queues.due(&in_flight.queues.older_than(age))
        };
        due.iter().try_for_each(|due| self.pull(due))
    }

    /// The program may have learnt of its work's progress from another device or from a descriptor.
    pub fn catch_up(&self) -> Result<(), String> {
        if self.has_writers() { self.look_at_work(Duration::ZERO) } else { Ok(()) }
    }

    fn pull(&self, due: &Due) -> Result<(), String> {
        due.shadows.iter().try_for_each(|key| {
            let spans = self.tracker.lock().expect(*key, due.serial);
            self.tracker.pull(*key, &spans)
        })
    }

    /// The program has been told how far the device has come.
    fn learn(&self, ask: impl FnOnce(&mut InFlight) -> News) -> Result<(), String> {
        self.waits.fetch_add(1, Ordering::Relaxed);
        let mut in_flight = lock(&self.in_flight);
        let news = ask(&mut in_flight);
        if news.is_empty() {
            return Ok(());
        }
        let all_due = in_flight.queues.due(&news);
        if !all_due.is_empty() {
            drop(in_flight);
            for due in &all_due {
                self.pull(due)?;
                if let Some(mut payloads) = self.own_payloads().filter(|_| due.has_ended) {
                    due.shadows.iter().for_each(|key| payloads.end(key.0, due.serial));
                }
                let mut tracker = self.tracker.lock();
                for key in &due.shadows {
                    tracker.with_results(*key, |it| {
                        if due.has_ended { it.end(due.serial) } else { it.note_progress(due.serial) }
                    });
                }
            }
            in_flight = lock(&self.in_flight);
        }
        in_flight.queues.acknowledge(&news);
        self.has_writers.store(in_flight.queues.has_writers(), Ordering::Release);
        Ok(())
    }
}

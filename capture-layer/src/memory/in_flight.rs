//! A device's work in flight, with its fences, semaphores and presents as [counters](super::queues).

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};

use ash::vk::{self, Handle, ObjectType};

use super::queues::{Point, Queues, Signal, Submission};

/// A present is remembered for as many more.
const PRESENTS: usize = 16;

/// A fence or a semaphore. A binary one counts its signals.
#[derive(Clone, Copy)]
pub struct Counter {
    pub point: Point,
    pub is_timeline: bool,
}

pub struct Present {
    pub image: u32,
    pub id: u64,
    pub waits: Vec<Point>,
}

#[derive(Default)]
pub struct InFlight {
    pub queues: Queues,
    /// By their handles, which the driver may use again.
    counters: HashMap<(ObjectType, u64), Counter>,
    presents: HashMap<vk::SwapchainKHR, VecDeque<Present>>,
    /// Numbers the counters.
    numbers: u64,
}

/// Serials are of the whole process, as shadows can be of several devices.
pub fn next_serial() -> u64 {
    static LATEST: AtomicU64 = AtomicU64::new(0);
    LATEST.fetch_add(1, Ordering::Relaxed) + 1
}

impl InFlight {
    pub fn counter<H: Handle>(&mut self, handle: H) -> &mut Counter {
        self.counters.entry((H::TYPE, handle.as_raw())).or_insert_with(|| {
            self.numbers += 1;
            Counter { point: Point { counter: self.numbers, value: 0 }, is_timeline: false }
        })
    }

    /// What a wait is for: this value of a timeline, or the latest signal of anything else.
    pub fn awaited<H: Handle>(&mut self, handle: H, value: u64) -> Point {
        let Counter { point, is_timeline } = *self.counter(handle);
        if is_timeline { Point { value, ..point } } else { point }
    }

    pub fn signal<H: Handle + Copy>(&mut self, handle: H, value: u64, is_final: bool) -> Signal {
        self.counter(handle).point.value += 1;
        Signal { point: self.awaited(handle, value), is_final }
    }

    /// A fence or a semaphore that the window system signals is like work that waits for what that waited for.
    pub fn follow<H: Handle + Copy>(&mut self, handle: H, waits: Vec<Point>) {
        if !handle.is_null() && !waits.is_empty() {
            let signal = self.signal(handle, 0, true);
            self.queues.submit(signal.point.counter, Submission::new(next_serial(), waits, vec![signal]));
        }
    }

    pub fn remove_counter<H: Handle>(&mut self, handle: H) -> Option<Counter> {
        self.counters.remove(&(H::TYPE, handle.as_raw()))
    }

    pub fn add_present(&mut self, swapchain: vk::SwapchainKHR, present: Present) {
        let presents = self.presents.entry(swapchain).or_default();
        presents.truncate(PRESENTS);
        presents.push_front(present);
    }

    pub fn forget_swapchain(&mut self, swapchain: vk::SwapchainKHR) {
        self.presents.remove(&swapchain);
    }

    /// What some of a swapchain's presents waited for.
    pub fn presented(&self, swapchain: vk::SwapchainKHR, is_wanted: impl Fn(&Present) -> bool) -> Vec<Point> {
        let presents = self.presents.get(&swapchain).into_iter().flatten().filter(|present| is_wanted(present));
        presents.flat_map(|present| present.waits.iter().copied()).collect()
    }
}

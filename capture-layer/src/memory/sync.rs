//! Submissions and waits: what goes to the driver before the one, and comes back after the other.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::Ordering;
use std::time::Duration;

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw::{find, slice};

use super::commands::{recording_of, result_bytes};
use super::queues::{Due, News, Point, Queues, Signal, Submission};
use super::recording::{Marker, Recording};
use super::tracker::Tracker;
use super::{Memory, stores};
use crate::capture::lock;
use crate::intercept::Call;
use crate::thread::Thread;

/// A present is remembered for as many more.
const PRESENTS: usize = 16;

/// A fence or a semaphore. A binary one counts its signals.
#[derive(Clone, Copy)]
struct Counter {
    point: Point,
    is_timeline: bool,
}

struct Present {
    image: u32,
    id: u64,
    waits: Vec<Point>,
}

#[derive(Default)]
pub struct Schedule {
    queues: Queues,
    /// By their handles, which the driver may use again.
    counters: HashMap<(ObjectType, u64), Counter>,
    presents: HashMap<u64, VecDeque<Present>>,
    /// Numbers the counters.
    numbers: u64,
}

/// One batch of a submission. The value of a binary semaphore is ignored.
#[derive(Default)]
struct Batch {
    waits: Vec<(vk::Semaphore, u64)>,
    commands: Vec<vk::CommandBuffer>,
    /// With whether each comes after all stages.
    signals: Vec<(vk::Semaphore, u64, bool)>,
}

/// Serials are of the whole process, as shadows can be of several devices.
fn next_serial() -> u64 {
    static LATEST: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    LATEST.fetch_add(1, Ordering::Relaxed) + 1
}

impl Batch {
    /// # Safety
    /// The chain must be valid.
    unsafe fn new(next: *const std::ffi::c_void, waits: &[vk::Semaphore], signals: &[vk::Semaphore]) -> Self {
        // SAFETY: the chain is valid, and each array of values has the count beside it.
        let (waited, signalled) = unsafe {
            find::<vk::TimelineSemaphoreSubmitInfo>(next).map_or((&[][..], &[][..]), |it| {
                let waited = slice(it.p_wait_semaphore_values, it.wait_semaphore_value_count);
                (waited, slice(it.p_signal_semaphore_values, it.signal_semaphore_value_count))
            })
        };
        let value = |values: &[u64], index: usize| values.get(index).copied().unwrap_or(0);
        Self {
            waits: waits.iter().enumerate().map(|(index, it)| (*it, value(waited, index))).collect(),
            commands: Vec::new(),
            signals: signals.iter().enumerate().map(|(index, it)| (*it, value(signalled, index), true)).collect(),
        }
    }

    /// # Safety
    /// The call must be a valid submission of any of the three kinds.
    unsafe fn all_of(call: &Call<'_>) -> Vec<Self> {
        use vk::PipelineStageFlags2 as Stage;
        macro_rules! semaphores_of {
            ($info:expr) => {{
                let waits = slice($info.p_wait_semaphores, $info.wait_semaphore_count);
                Self::new($info.p_next, waits, slice($info.p_signal_semaphores, $info.signal_semaphore_count))
            }};
        }
        // SAFETY: each arm reads the arguments as its command's prototype has them.
        unsafe {
            let first = |info: &vk::SubmitInfo| Self {
                commands: slice(info.p_command_buffers, info.command_buffer_count).into(),
                ..semaphores_of!(info)
            };
            let second = |info: &vk::SubmitInfo2| {
                let waits = slice(info.p_wait_semaphore_infos, info.wait_semaphore_info_count).iter();
                let commands = slice(info.p_command_buffer_infos, info.command_buffer_info_count).iter();
                let signals = slice(info.p_signal_semaphore_infos, info.signal_semaphore_info_count).iter();
                let last = Stage::ALL_COMMANDS | Stage::BOTTOM_OF_PIPE;
                Self {
                    waits: waits.map(|it| (it.semaphore, it.value)).collect(),
                    commands: commands.map(|it| it.command_buffer).collect(),
                    signals: signals.map(|it| (it.semaphore, it.value, it.stage_mask.intersects(last))).collect(),
                }
            };
            match call.command {
                Command::QueueSubmit => call.array(1).iter().map(first).collect(),
                Command::QueueSubmit2 => call.array(1).iter().map(second).collect(),
                _ => call.array::<vk::BindSparseInfo>(1).iter().map(|info| semaphores_of!(info)).collect(),
            }
        }
    }
}

impl Schedule {
    fn counter<H: Handle>(&mut self, handle: H) -> &mut Counter {
        self.counters.entry((H::TYPE, handle.as_raw())).or_insert_with(|| {
            self.numbers += 1;
            Counter { point: Point { counter: self.numbers, value: 0 }, is_timeline: false }
        })
    }

    /// What a wait is for: this value of a timeline, or the latest signal of anything else.
    fn awaited<H: Handle>(&mut self, handle: H, value: u64) -> Point {
        let Counter { point, is_timeline } = *self.counter(handle);
        if is_timeline { Point { value, ..point } } else { point }
    }

    fn signal<H: Handle + Copy>(&mut self, handle: H, value: u64, is_final: bool) -> Signal {
        self.counter(handle).point.value += 1;
        Signal { point: self.awaited(handle, value), is_final }
    }

    /// A fence or a semaphore that the window system signals is like work that waits for what that waited for.
    fn follow<H: Handle + Copy>(&mut self, handle: H, waits: Vec<Point>) {
        if !handle.is_null() && !waits.is_empty() {
            let signal = self.signal(handle, 0, true);
            self.queues.submit(signal.point.counter, Submission::new(next_serial(), waits, vec![signal]));
        }
    }

    fn presented(&self, swapchain: u64, is_wanted: impl Fn(&Present) -> bool) -> Vec<Point> {
        let presents = self.presents.get(&swapchain).into_iter().flatten().filter(|present| is_wanted(present));
        presents.flat_map(|present| present.waits.iter().copied()).collect()
    }
}

impl Memory {
    /// Brings what the program has written to the driver and into the trace.
    pub fn push(&self, thread: &mut Thread) {
        lock(&self.capture.tracker).push_all(self.capture, &mut thread.writes());
    }

    /// # Safety
    /// The create info must be valid.
    pub unsafe fn note_semaphore(&self, info: &vk::SemaphoreCreateInfo, semaphore: vk::Semaphore) {
        // SAFETY: the chain is valid.
        let kind = unsafe { find::<vk::SemaphoreTypeCreateInfo>(info.p_next) };
        if kind.is_some_and(|kind| kind.semaphore_type == vk::SemaphoreType::TIMELINE) {
            lock(&self.schedule).counter(semaphore).is_timeline = true;
        }
    }

    /// Vulkan lets a program destroy a fence or a semaphore only once all work that names it has ended.
    pub fn destroy_counter(&self, ty: ObjectType, handle: u64) -> Result<(), String> {
        let Some(Counter { point, .. }) = lock(&self.schedule).counters.remove(&(ty, handle)) else { return Ok(()) };
        let learnt = self.learn(|schedule| schedule.queues.reached(&[Point { value: u64::MAX, ..point }], true));
        lock(&self.schedule).queues.forget(point.counter);
        learnt
    }

    pub fn forget_swapchain(&self, swapchain: u64) {
        lock(&self.schedule).presents.remove(&swapchain);
    }

    /// # Safety
    /// The call must be a valid submission of any of the three kinds.
    pub unsafe fn submit(&self, call: &mut Call<'_>) -> Result<(), String> {
        let (owner, fence) = (call.owner, call.handle::<vk::Fence>(3));
        // SAFETY: the arguments are the command's.
        let mut batches = unsafe {
            if call.command == Command::QueueBindSparse {
                call.array(1).iter().try_for_each(|info| self.bind_sparse(call, info))?;
            }
            Batch::all_of(call)
        };
        self.push(call.thread);
        if batches.is_empty() {
            batches.push(Batch::default());
        }
        let last = batches.len() - 1;
        for (index, batch) in batches.into_iter().enumerate() {
            // SAFETY: a command buffer that is submitted is not being recorded.
            let recordings = batch.commands.iter().filter_map(|commands| unsafe { recording_of(owner, *commands) });
            let mut submission = Submission::new(next_serial(), Vec::new(), Vec::new());
            if !batch.commands.is_empty() {
                self.plan(call.thread, &Vec::from_iter(recordings), &mut submission)?;
            }
            let mut schedule = lock(&self.schedule);
            // What waits for a timeline may yet come after work that writes.
            let may_matter = batch.waits.iter().any(|(semaphore, _)| schedule.counter(*semaphore).is_timeline);
            if !(submission.matters() || may_matter || self.has_writers.load(Ordering::Relaxed)) {
                continue;
            }
            submission.waits =
                batch.waits.iter().map(|(semaphore, value)| schedule.awaited(*semaphore, *value)).collect();
            submission.signals =
                batch.signals.iter().map(|(it, value, is_final)| schedule.signal(*it, *value, *is_final)).collect();
            submission.signals.extend((index == last && !fence.is_null()).then(|| schedule.signal(fence, 0, true)));
            self.has_writers.fetch_or(submission.matters(), Ordering::Release);
            if let Some((shadows, earlier, later)) = schedule.queues.submit(call.args[0], submission) {
                drop(schedule);
                let mut tracker = lock(&self.capture.tracker);
                shadows.into_iter().for_each(|key| tracker.with_results(key, |results| results.fold(earlier, later)));
            }
        }
        Ok(())
    }

    /// Works out what these command buffers can write, and readies the shadows for that.
    fn plan(&self, thread: &mut Thread, recordings: &[&Recording], submission: &mut Submission) -> Result<(), String> {
        let mut progress = 0u32;
        for recording in recordings {
            let later =
                |marker: &Marker| Marker { progress: progress.saturating_add(marker.progress), ..marker.clone() };
            submission.markers.extend(recording.markers.iter().map(later));
            submission.ways |= recording.ways;
            progress = progress.saturating_add(recording.progress);
        }
        if submission.ways & stores::BINDINGS != 0 && self.bindings_mix.load(Ordering::Relaxed) {
            submission.ways |= stores::BINDINGS;
        }
        let plan = {
            let mut resources = lock(&self.resources);
            submission.epoch = resources.epoch;
            resources.plan(recordings, submission.ways | stores::ALWAYS)
        };
        let mut tracker = lock(&self.capture.tracker);
        submission.shadows = tracker.begin(self.capture, self.number, submission.serial, plan, &mut thread.writes())?;
        Ok(())
    }

    /// The host lets waiting work go on. Its descriptors may have been written since it was submitted.
    pub fn release_work(&self, thread: &mut Thread) -> Result<(), String> {
        self.push(thread);
        let epoch = lock(&self.resources).epoch;
        let is_behind = |it: &&mut Submission| it.ways != 0 && it.epoch != epoch;
        let behind =
            Vec::from_iter(lock(&self.schedule).queues.all_mut().filter(is_behind).map(|it| (it.serial, it.ways)));
        for (serial, ways) in behind {
            let plan = lock(&self.resources).plan_stores(ways);
            let shadows =
                lock(&self.capture.tracker).begin(self.capture, self.number, serial, plan, &mut thread.writes())?;
            let is_pending = lock(&self.schedule).queues.widen(serial, epoch, &shadows);
            if !is_pending {
                let mut tracker = lock(&self.capture.tracker);
                shadows.into_iter().for_each(|key| tracker.with_results(key, |results| results.end(serial)));
            }
        }
        Ok(())
    }

    /// # Safety
    /// The info must be valid.
    pub unsafe fn present(&self, info: &vk::PresentInfoKHR) {
        if !self.has_writers.load(Ordering::Acquire) {
            return;
        }
        let (count, mut schedule) = (info.swapchain_count, lock(&self.schedule));
        // SAFETY: each array is null or has the count beside it.
        unsafe {
            let waits = slice(info.p_wait_semaphores, info.wait_semaphore_count).iter();
            let waits: Vec<Point> = waits.map(|semaphore| schedule.awaited(*semaphore, 0)).collect();
            let ids = find::<vk::PresentIdKHR>(info.p_next).map_or(&[][..], |it| slice(it.p_present_ids, count));
            let images = slice(info.p_swapchains, count).iter().zip(slice(info.p_image_indices, count));
            for (index, (swapchain, image)) in images.enumerate() {
                let presents = schedule.presents.entry(swapchain.as_raw()).or_default();
                presents.truncate(PRESENTS);
                presents.push_front(Present {
                    image: *image,
                    id: ids.get(index).copied().unwrap_or(0),
                    waits: waits.clone(),
                });
            }
            let fences = find::<vk::SwapchainPresentFenceInfoEXT>(info.p_next);
            for fence in fences.map_or(&[][..], |it| slice(it.p_fences, count)) {
                schedule.follow(*fence, waits.clone());
            }
        }
    }

    /// Pulls what the program may expect to see after a call.
    ///
    /// # Safety
    /// The call must have returned `result`.
    #[inline]
    pub unsafe fn note_progress(&self, call: &Call<'_>, result: vk::Result) -> Result<(), String> {
        use vk::Result as Code;
        if !self.has_writers.load(Ordering::Acquire) {
            return Ok(());
        }
        let args = call.args;
        let fences = |fences: &[vk::Fence], are_all: bool| {
            self.learn(|schedule| {
                let points = Vec::from_iter(fences.iter().map(|fence| schedule.awaited(*fence, 0)));
                schedule.queues.reached(&points, are_all || points.len() == 1)
            })
        };
        let semaphores = |semaphores: &[vk::Semaphore], values: &[u64], are_all: bool| {
            self.learn(|schedule| {
                let points =
                    Vec::from_iter(semaphores.iter().zip(values).map(|(it, value)| schedule.awaited(*it, *value)));
                schedule.queues.reached(&points, are_all || points.len() == 1)
            })
        };
        let acquired = |swapchain: u64, semaphore: vk::Semaphore, fence: vk::Fence, image: u32| {
            let mut schedule = lock(&self.schedule);
            let waits = schedule.presented(swapchain, |present| present.image == image);
            schedule.follow(semaphore, waits.clone());
            schedule.follow(fence, waits);
            Ok(())
        };
        // SAFETY: each arm reads the arguments as its command's prototype has them.
        unsafe {
            match (call.command, result) {
                // Programs read what a lost device left, to find where it stopped.
                (_, Code::ERROR_DEVICE_LOST) => self.look_at_work(Duration::ZERO),
                (Command::GetEventStatus, Code::EVENT_SET) => self.learn(|it| it.queues.marked(args[1], 0..1)),
                (Command::GetQueryPoolResults, Code::SUCCESS | Code::NOT_READY) => {
                    let Some(count) = ready_queries(call, result) else { return Ok(()) };
                    self.learn(|it| it.queues.marked(args[1], args[2] as u32..(args[2] as u32).saturating_add(count)))
                }
                (Command::AcquireNextImageKHR, Code::SUCCESS | Code::SUBOPTIMAL_KHR) => {
                    acquired(args[1], call.handle(3), call.handle(4), *call.pointee(5))
                }
                (Command::AcquireNextImage2KHR, Code::SUCCESS | Code::SUBOPTIMAL_KHR) => {
                    let info: &vk::AcquireNextImageInfoKHR = call.pointee(1);
                    acquired(info.swapchain.as_raw(), info.semaphore, info.fence, *call.pointee(2))
                }
                (Command::WaitForPresentKHR | Command::WaitForPresent2KHR, Code::SUCCESS | Code::SUBOPTIMAL_KHR) => {
                    // The second form has its own way to give ids, so any present may be meant.
                    let id = (call.command == Command::WaitForPresentKHR).then_some(args[2]);
                    let is_shown = |present: &Present| id.is_none_or(|id| (1..=id).contains(&present.id));
                    self.learn(|it| it.queues.reached(&it.presented(args[1], is_shown), id.is_some()))
                }
                (_, error) if error != Code::SUCCESS => Ok(()),
                (Command::GetFenceStatus, _) => fences(&[call.handle(1)], true),
                (Command::WaitForFences, _) => fences(call.array(1), args[3] as u32 != 0),
                (Command::GetSemaphoreCounterValue, _) => semaphores(&[call.handle(1)], &[*call.pointee(2)], true),
                (Command::WaitSemaphores, _) => {
                    let info: &vk::SemaphoreWaitInfo = call.pointee(1);
                    let count = info.semaphore_count;
                    semaphores(slice(info.p_semaphores, count), slice(info.p_values, count), info.flags.is_empty())
                }
                (Command::QueueWaitIdle, _) => self.learn(|schedule| schedule.queues.idle(Some(args[0]))),
                (Command::DeviceWaitIdle, _) => self.learn(|schedule| schedule.queues.idle(None)),
                _ => Ok(()),
            }
        }
    }

    /// Pulls what work that has been in flight for this long may have written so far.
    pub fn look_at_work(&self, age: Duration) -> Result<(), String> {
        let due = {
            let schedule = lock(&self.schedule);
            schedule.queues.due(&schedule.queues.older_than(age))
        };
        due.iter().try_for_each(|due| self.pull(due))
    }

    fn pull(&self, due: &Due) -> Result<(), String> {
        due.shadows.iter().try_for_each(|key| {
            let spans = lock(&self.capture.tracker).expect(self.capture, *key, due.serial);
            Tracker::pull(self.capture, *key, &spans)
        })
    }

    /// The program has been told how far the device has come.
    fn learn(&self, ask: impl FnOnce(&mut Schedule) -> News) -> Result<(), String> {
        self.waits.fetch_add(1, Ordering::Relaxed);
        let mut schedule = lock(&self.schedule);
        let news = ask(&mut schedule);
        if news.is_empty() {
            return Ok(());
        }
        let all_due = schedule.queues.due(&news);
        if !all_due.is_empty() {
            drop(schedule);
            for due in &all_due {
                self.pull(due)?;
                let mut tracker = lock(&self.capture.tracker);
                for key in &due.shadows {
                    tracker.with_results(*key, |it| {
                        if due.has_ended { it.end(due.serial) } else { it.note_progress(due.serial) }
                    });
                }
            }
            schedule = lock(&self.schedule);
        }
        schedule.queues.acknowledge(&news);
        self.has_writers.store(schedule.queues.has_writers(), Ordering::Release);
        Ok(())
    }
}

/// How many of the queries, from the first on, include all that are known to be ready; `None` if none is.
///
/// # Safety
/// The call must be a `vkGetQueryPoolResults` that has returned `result`.
unsafe fn ready_queries(call: &Call<'_>, result: vk::Result) -> Option<u32> {
    let (count, flags) = (call.args[3] as u32, vk::QueryResultFlags::from_raw(call.args[7] as u32));
    if result == vk::Result::SUCCESS {
        return Some(count);
    }
    let size = result_bytes(call.owner, call.handle(1), flags)
        .filter(|_| flags.contains(vk::QueryResultFlags::WITH_AVAILABILITY))?;
    let width = if flags.contains(vk::QueryResultFlags::TYPE_64) { 8 } else { 4 };
    // SAFETY: with this flag the driver has written the last value of each query.
    let is_ready = |index: &u32| unsafe {
        slice((call.args[5] + u64::from(*index) * call.args[6] + size - width) as *const u8, width as u32)
            .iter()
            .any(|it| *it != 0)
    };
    (0..count).rfind(is_ready).map(|last| last + 1)
}

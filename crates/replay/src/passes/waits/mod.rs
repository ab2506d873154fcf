//! Makes true what the program learnt by waiting or polling, before replay goes on.
//!
//! A wait takes its place in the trace when it returns, and what it waited for when that starts, so a wait that
//! succeeded can be made with no time limit. But between a wait's return and its record another thread may reset the
//! fence or the event, and a trace may end with a queue waiting for the host. So a wait has no limit only when the
//! [`Schedule`] shows that it will end, and anything else is polled for until the queues have run dry.

mod backlog;
mod pace;
mod retired;
mod schedule;
mod submissions;

use std::time::{Duration, Instant};

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use self::backlog::Backlog;
use self::pace::Pace;
use self::retired::Retired;
use self::schedule::Schedule;
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::{Error, Result, slots};

/// How long to poll before asking whether the queues have anything left to do.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long to poll when the queues may be waiting for the rest of the trace.
const LIMIT: Duration = Duration::from_secs(10);
/// Room for the results of one query of any type but a performance query.
const QUERY_BYTES: usize = 256;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let calls = plan.trace.index().map(|summary| &summary.calls_by_command);
    let host_sets_events = calls.is_none_or(|calls| calls.iter().any(|(name, _)| name == SetEvent.name()));
    let presents = plan.captured_extensions.iter().any(|name| name == "VK_KHR_swapchain");
    // Descriptors in a buffer may be written up to the signal, and a lower pass reads them when it gets the submission.
    let backlog = Backlog::new(presents || plan.fit.needs.mentions("VK_EXT_descriptor_buffer"));
    let pace = Pace::new(plan.captured.properties.device_type);
    let retired = (!plan.options.strict).then(Retired::default);
    Ok(Some(Box::new(Waits { host_sets_events, backlog, pace, retired, ..Waits::default() })))
}

#[derive(Default)]
pub struct Waits {
    schedule: Schedule,
    backlog: Backlog,
    pace: Pace,
    /// `None` where the calls are to be exact.
    retired: Option<Retired>,
    /// The queue of this frame's latest submission.
    latest_queue: Option<vk::Queue>,
    /// The events that the host may touch, and whether it last knew each to be set.
    events: FxHashMap<vk::Event, bool>,
    host_sets_events: bool,
    query_pools: FxHashMap<vk::QueryPool, (vk::QueryType, u32)>,
    /// Fences behind all the work that the queues had when a poll grew long.
    markers: Vec<vk::Fence>,
}

/// A call that gives a status. An error is an error.
unsafe fn status(command: Command, args: &[u64], below: &mut Below<'_>) -> Result<vk::Result> {
    // SAFETY: the caller's promise.
    let returned = unsafe { below.call(command, args) }?;
    pass::check(command, returned).map(|()| pass::result(returned))
}

fn is_signalled(fence: vk::Fence, below: &mut Below<'_>) -> Result<bool> {
    // SAFETY: the fence is live.
    Ok(unsafe { status(GetFenceStatus, &slots![below.device(), fence], below) }? == vk::Result::SUCCESS)
}

/// Moves the items to keep to the front, and counts them.
fn keep<T: Copy>(items: &mut [T], mut wanted: impl FnMut(usize, T) -> bool) -> u32 {
    let mut kept = 0;
    for index in 0..items.len() {
        if wanted(index, items[index]) {
            items[kept] = items[index];
            kept += 1;
        }
    }
    kept as u32
}

impl Waits {
    /// Ends the waits that the rest of the program would have ended, so that the device can go idle.
    pub fn release_queues(&mut self, below: &mut Below<'_>) -> Result<()> {
        let events: Vec<_> = self.events.keys().copied().collect();
        self.mark_queues(below)?;
        let start = Instant::now();
        while !events.is_empty() && !self.have_run_dry(below)? {
            // Each event may gate the next, or be reset on the way, so they are set again and again.
            for event in events.iter().filter(|_| start.elapsed() > PATIENCE * 10) {
                // SAFETY: the event is live, and the host may set it.
                unsafe { below.run(SetEvent, &slots![below.device(), *event]) }?;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        while let Some(((semaphore, value), mut reached)) = self.schedule.blocker() {
            let mut signal = vk::SemaphoreSignalInfo::default().semaphore(semaphore).value(value);
            let mut target = semaphore;
            let mut wait = vk::SemaphoreWaitInfo { semaphore_count: 1, ..Default::default() };
            (wait.p_semaphores, wait.p_values) = (&raw mut target, &raw mut reached);
            // SAFETY: the semaphore is a live timeline, and the signals before this one are waited for first.
            unsafe {
                below.run(WaitSemaphores, &slots![below.device(), &raw mut wait, LIMIT.as_nanos() as u64])?;
                below.run(SignalSemaphore, &slots![below.device(), &raw mut signal])?;
            }
            self.schedule.signal((semaphore, value));
            self.backlog.release(&mut self.schedule, below)?;
            if self.schedule.blocker().is_none() {
                return self.release_queues(below);
            }
        }
        Ok(())
    }

    /// Waits for the work that can finish.
    pub fn idle(&mut self, below: &mut Below<'_>) -> Result<()> {
        if self.schedule.blocker().is_some() || self.may_wait_for_events() {
            self.mark_queues(below)?;
            let start = Instant::now();
            while !self.have_run_dry(below)? && start.elapsed() < LIMIT {
                std::thread::sleep(Duration::from_micros(100));
            }
            return Ok(());
        }
        // SAFETY: the device is live.
        unsafe { below.run(DeviceWaitIdle, &slots![below.device()]) }
    }

    /// Whether a queue may be waiting for an event that a later call sets.
    fn may_wait_for_events(&self) -> bool {
        self.host_sets_events && !self.events.is_empty()
    }

    fn mark_queues(&mut self, below: &mut Below<'_>) -> Result<()> {
        for queue in self.schedule.free_queues() {
            // SAFETY: the create info is the command's, and the new fence goes to a queue that the program used.
            unsafe {
                let fence: vk::Fence = below.create(CreateFence, vk::FenceCreateInfo::default())?;
                self.markers.push(fence);
                below.run(QueueSubmit, &slots![queue, 0, 0, fence])?;
            }
        }
        Ok(())
    }

    fn have_run_dry(&mut self, below: &mut Below<'_>) -> Result<bool> {
        while let Some(&marker) = self.markers.last() {
            if !is_signalled(marker, below)? {
                return Ok(false);
            }
            self.markers.pop();
            // SAFETY: the fence is this pass's, and its submission is done.
            unsafe { below.destroy_raw(DestroyFence, marker) }?;
        }
        Ok(true)
    }

    /// Polls until `holds` does, or until no submitted work is left that could make it.
    fn poll(&mut self, below: &mut Below<'_>, mut holds: impl FnMut(&mut Below<'_>) -> Result<bool>) -> Result<()> {
        let (start, mut marked) = (Instant::now(), false);
        while !holds(below)? {
            let waited = start.elapsed();
            if waited > PATIENCE {
                if !std::mem::replace(&mut marked, true) {
                    self.mark_queues(below)?;
                }
                let is_blocked = self.schedule.blocker().is_some();
                if self.have_run_dry(below)? && !is_blocked {
                    break;
                }
                if waited > LIMIT && (is_blocked || self.may_wait_for_events()) {
                    below.report.warn(format_args!("gave up waiting in {}", below.position));
                    break;
                }
            }
            std::thread::sleep((waited / 8).clamp(Duration::from_micros(20), Duration::from_millis(2)));
        }
        Ok(())
    }

    fn await_fences(&mut self, fences: &mut [vk::Fence], all: bool, below: &mut Below<'_>) -> Result<()> {
        let count = keep(fences, |_, fence| !self.schedule.holds_back(fence));
        let fences = &mut fences[..count as usize];
        let mut sure = fences.iter().map(|fence| self.schedule.will_signal(*fence));
        let ends = if all { sure.all(|sure| sure) } else { sure.any(|sure| sure) };
        let args = slots![below.device(), count, fences.as_mut_ptr(), u32::from(all), if ends { u64::MAX } else { 0 }];
        // SAFETY: the fences are live, and there are `count` of them.
        let wait = |below: &mut Below<'_>| Ok(unsafe { status(WaitForFences, &args, below) }? == vk::Result::SUCCESS);
        if count == 0 { Ok(()) } else { self.poll(below, wait) }
    }

    /// # Safety
    /// The arrays of `info` must be writable and as long as their count.
    unsafe fn await_semaphores(&self, info: &mut vk::SemaphoreWaitInfo<'_>, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the caller's promise.
        unsafe {
            let semaphores = raw::slice_mut(info.p_semaphores, info.semaphore_count);
            let (values, mut kept) = (raw::slice_mut(info.p_values, info.semaphore_count), 0);
            info.semaphore_count = keep(semaphores, |index, semaphore| {
                let ends = self.schedule.reaches((semaphore, values[index]));
                values[kept] = values[index];
                kept += usize::from(ends);
                ends
            });
            if info.semaphore_count == 0 {
                return Ok(());
            }
            below.run(WaitSemaphores, &slots![below.device(), &raw mut *info, u64::MAX])
        }
    }

    /// An event that is not set tells the program something only if it knew the event to be set.
    fn await_event(&mut self, event: vk::Event, wanted: vk::Result, below: &mut Below<'_>) -> Result<()> {
        let is_set = wanted == vk::Result::EVENT_SET;
        let was_set = self.events.get_mut(&event).is_some_and(|known| std::mem::replace(known, is_set));
        if !is_set && !was_set {
            return Ok(());
        }
        // SAFETY: the event is live.
        self.poll(
            below,
            |below| Ok(unsafe { status(GetEventStatus, &slots![below.device(), event], below) }? == wanted),
        )
    }

    fn await_queries(&mut self, args: &Args, below: &mut Below<'_>) -> Result<()> {
        let (pool, mut first, count) = (vk::QueryPool::from_raw(args[1]), args[2] as u32, args[3] as u32);
        let (ty, size) = self.query_pools.get(&pool).copied().unwrap_or_default();
        let end = first.checked_add(count).filter(|end| *end <= size);
        let end = end.ok_or_else(|| Error::invalid("it reads queries past the end of their pool"))?;
        let flags = vk::QueryResultFlags::from_raw(args[7] as u32);
        if flags.contains(vk::QueryResultFlags::PARTIAL) && !flags.contains(vk::QueryResultFlags::WAIT) {
            return Ok(());
        }
        if ty == vk::QueryType::PERFORMANCE_QUERY_KHR {
            return self.poll(below, |_| Ok(false));
        }
        let mut results = [0u64; 32 * QUERY_BYTES / 8];
        let (room, wide) = (size_of_val(&results), vk::QueryResultFlags::TYPE_64.as_raw());
        self.poll(below, |below| {
            while first < end {
                let count = (end - first).min((room / QUERY_BYTES) as u32);
                let args = slots![below.device(), pool, first, count, room, results.as_mut_ptr(), QUERY_BYTES, wide];
                // SAFETY: the queries are in the pool, and there is room for their results.
                if unsafe { status(GetQueryPoolResults, &args, below) }? != vk::Result::SUCCESS {
                    return Ok(false);
                }
                first += count;
            }
            Ok(true)
        })
    }

    /// # Safety
    /// As [`Pass::call`].
    unsafe fn wait(&mut self, command: Command, args: &mut Args, got: vk::Result, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                _ if matches!(got, vk::Result::NOT_READY | vk::Result::TIMEOUT) => Ok(()),
                WaitForFences => self.await_fences(raw::slice_mut(args[2] as _, args[1] as u32), args[3] != 0, below),
                GetFenceStatus => self.await_fences(&mut [vk::Fence::from_raw(args[1])], true, below),
                WaitSemaphores => self.await_semaphores(pass::pointee(args[1])?, below),
                GetSemaphoreCounterValue => {
                    let mut info = vk::SemaphoreWaitInfo { semaphore_count: 1, ..Default::default() };
                    (info.p_semaphores, info.p_values) = ((&raw mut args[1]).cast(), pass::pointee::<u64>(args[2])?);
                    self.await_semaphores(&mut info, below)
                }
                GetEventStatus => self.await_event(vk::Event::from_raw(args[1]), got, below),
                GetQueryPoolResults => self.await_queries(args, below),
                QueueWaitIdle if self.schedule.is_blocked(vk::Queue::from_raw(args[0])) => Ok(()),
                DeviceWaitIdle if self.schedule.blocker().is_some() => Ok(()),
                _ => pass::check(command, below.forward_raw(command, args)?),
            }
        }
    }

    /// Learns from a call that has just succeeded.
    ///
    /// # Safety
    /// As [`Pass::call`].
    unsafe fn observe(&mut self, command: Command, args: &Args) -> Result<()> {
        let schedule = &mut self.schedule;
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                CreateFence => {
                    let flags = pass::pointee::<vk::FenceCreateInfo>(args[1])?.flags;
                    schedule.set_fence(*pass::pointee(args[3])?, flags.contains(vk::FenceCreateFlags::SIGNALED));
                }
                DestroyFence => schedule.set_fence(vk::Fence::from_raw(args[1]), false),
                ResetFences => {
                    raw::slice(args[2] as _, args[1] as u32).iter().for_each(|fence| schedule.set_fence(*fence, false));
                }
                CreateSemaphore => {
                    let next = pass::pointee::<vk::SemaphoreCreateInfo>(args[1])?.p_next;
                    let kind = raw::find::<vk::SemaphoreTypeCreateInfo>(next);
                    if let Some(kind) = kind.filter(|kind| kind.semaphore_type == vk::SemaphoreType::TIMELINE) {
                        schedule.add_timeline(*pass::pointee(args[3])?, kind.initial_value);
                    }
                }
                DestroySemaphore => schedule.remove_timeline(vk::Semaphore::from_raw(args[1])),
                SignalSemaphore => {
                    let info = pass::pointee::<vk::SemaphoreSignalInfo>(args[1])?;
                    schedule.signal((info.semaphore, info.value));
                }
                CreateEvent => {
                    let flags = pass::pointee::<vk::EventCreateInfo>(args[1])?.flags;
                    if !flags.contains(vk::EventCreateFlags::DEVICE_ONLY) {
                        self.events.insert(*pass::pointee(args[3])?, false);
                    }
                }
                DestroyEvent => drop(self.events.remove(&vk::Event::from_raw(args[1]))),
                SetEvent | ResetEvent => {
                    self.events.entry(vk::Event::from_raw(args[1])).and_modify(|set| *set = command == SetEvent);
                }
                CreateQueryPool => {
                    let info = pass::pointee::<vk::QueryPoolCreateInfo>(args[1])?;
                    self.query_pools.insert(*pass::pointee(args[3])?, (info.query_type, info.query_count));
                }
                DestroyQueryPool => drop(self.query_pools.remove(&vk::QueryPool::from_raw(args[1]))),
                _ => {}
            }
        }
        Ok(())
    }
}

fn is_wait(command: Command) -> bool {
    matches!(command, WaitForFences | WaitSemaphores | QueueWaitIdle | DeviceWaitIdle)
        || matches!(command, GetFenceStatus | GetSemaphoreCounterValue | GetEventStatus | GetQueryPoolResults)
}

fn is_submission(command: Command) -> bool {
    matches!(command, QueueSubmit | QueueSubmit2 | QueueBindSparse)
}

impl Pass for Waits {
    fn claims(&self, command: Command) -> bool {
        is_wait(command)
            || is_submission(command)
            || matches!(command, CreateFence | DestroyFence | ResetFences | CreateQueryPool | DestroyQueryPool)
            || matches!(command, CreateSemaphore | DestroySemaphore | SignalSemaphore)
            || matches!(command, CreateEvent | DestroyEvent | SetEvent | ResetEvent)
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            if let Some(captured) = below.captured.filter(|captured| captured.command == command && is_wait(command)) {
                return self.wait(command, args, captured.captured_result(), below).map(|()| SUCCESS);
            }
            if is_submission(command) {
                self.latest_queue = Some(vk::Queue::from_raw(args[0]));
                return self.backlog.submit(&mut self.schedule, command, args, below);
            }
            let given = *args;
            let semaphore = vk::Semaphore::from_raw(args[1]);
            let returned = match &mut self.retired {
                Some(retired) if command == DestroySemaphore && self.schedule.is_timeline(semaphore) => {
                    retired.add(semaphore, below).map(|()| SUCCESS)?
                }
                _ => below.forward_raw(command, args)?,
            };
            if pass::check(command, returned).is_ok() {
                self.observe(command, &given)?;
                self.backlog.release(&mut self.schedule, below)?;
            }
            Ok(returned)
        }
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        let queue = self.latest_queue.take().filter(|queue| self.backlog.lets_pass(&self.schedule, *queue));
        let Some(queue) = queue.filter(|_| below.position.command == Some(QueuePresentKHR)) else { return Ok(()) };
        self.pace.keep(
            queue,
            if self.may_wait_for_events() { PATIENCE.as_nanos() as u64 * 10 } else { u64::MAX },
            below,
        )
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.retired.iter_mut().try_for_each(|retired| retired.destroy_older_than(Duration::ZERO, below))?;
        // SAFETY: the fences are this pass's, and the device is idle.
        self.markers
            .drain(..)
            .chain(self.pace.fences())
            .try_for_each(|marker| unsafe { below.destroy_raw(DestroyFence, marker) })
    }
}

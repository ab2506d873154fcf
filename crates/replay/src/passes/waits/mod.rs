//! Makes true what the program learnt by waiting or polling, before replay goes on.
//!
//! A wait takes its place in the trace when it returns, and what it waited for when that starts, so a wait that
//! succeeded can be made with no time limit. But between a wait's return and its record another thread may reset the
//! fence or the event, and a trace may end with a queue waiting for the host. So a wait has no limit only when the
//! [`Backlog`] shows that it will end, and anything else is polled for until the queues have drained.

mod backlog;
mod deferred;
mod pacing;

use std::time::{Duration, Instant};

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::order::{BlockingWait, SEMAPHORE_COMMANDS, Submission};

use self::backlog::Backlog;
use self::deferred::DeferredSemaphores;
use self::pacing::FramePacing;
use crate::pass::{self, Below, Call, Issuer, Outgoing, Pass, SUCCESS, Structure, view};
use crate::setup::DevicePlan;
use crate::workarounds::Workaround;
use crate::{Error, Result};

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
    // What comes from outside is written between a submission and the signal that it waits for.
    let shares = plan.captured_extensions.iter().any(|name| name == vkreplay_state::sharing::SEMAPHORE_EXTENSION);
    let backlog = Backlog::new(presents || shares || super::moved::has_opaque_descriptors(plan));
    let pacing = FramePacing::new(plan.captured.properties.device_type);
    let deferred = plan.works_around(Workaround::DelaySemaphoreDestruction).then(DeferredSemaphores::default);
    Ok(Some(Box::new(Waits { host_sets_events, backlog, pacing, deferred, ..Waits::default() })))
}

#[derive(Default)]
struct Waits {
    backlog: Backlog,
    pacing: FramePacing,
    /// `None` where the calls are to be exact.
    deferred: Option<DeferredSemaphores>,
    /// The queue of this frame's latest submission.
    latest_queue: Option<vk::Queue>,
    /// The events that the host may touch, and whether it last knew each to be set.
    events: FxHashMap<vk::Event, bool>,
    host_sets_events: bool,
    query_pools: FxHashMap<vk::QueryPool, (vk::QueryType, u32)>,
    /// Fences behind all the work that the queues had when a poll grew long.
    markers: Vec<vk::Fence>,
    /// The arguments of the latest waits, kept so that a wait allocates nothing.
    awaited_fences: Vec<vk::Fence>,
    awaited_values: (Vec<vk::Semaphore>, Vec<u64>),
}

impl Waits {
    /// Whether a queue may be waiting for an event that a later call sets.
    fn may_wait_for_events(&self) -> bool {
        self.host_sets_events && !self.events.is_empty()
    }

    fn mark_queues(&mut self, below: &mut Below<'_>) -> Result<()> {
        for queue in self.backlog.free_queues() {
            let fence = below.create_fence(&Default::default())?;
            self.markers.push(fence);
            below.queue_submit(queue, &[], fence)?;
        }
        Ok(())
    }

    fn have_drained(&mut self, below: &mut Below<'_>) -> Result<bool> {
        while let Some(&marker) = self.markers.last() {
            if below.get_fence_status(marker)? != vk::Result::SUCCESS {
                return Ok(false);
            }
            self.markers.pop();
            below.destroy(marker)?;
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
                let is_blocked = self.backlog.scheduler.is_holding();
                if self.have_drained(below)? && !is_blocked {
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

    fn await_fences(
        &mut self,
        fences: impl IntoIterator<Item = vk::Fence>,
        all: bool,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let mut awaited = std::mem::take(&mut self.awaited_fences);
        awaited.clear();
        awaited.extend(fences.into_iter().filter(|fence| !self.backlog.blocks(*fence)));
        let mut sure = awaited.iter().map(|fence| self.backlog.will_signal(*fence));
        let ends = if all { sure.all(|sure| sure) } else { sure.any(|sure| sure) };
        let timeout = if ends { u64::MAX } else { 0 };
        if !awaited.is_empty() {
            self.poll(below, |below| Ok(below.wait_for_fences(&awaited, all, timeout)? == vk::Result::SUCCESS))?;
        }
        self.awaited_fences = awaited;
        Ok(())
    }

    /// Waits for those of the values that are sure to be reached.
    fn await_semaphores(
        &mut self,
        waits: impl IntoIterator<Item = (vk::Semaphore, u64)>,
        flags: vk::SemaphoreWaitFlags,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let awaited = &mut self.awaited_values;
        awaited.0.clear();
        awaited.1.clear();
        awaited
            .extend(waits.into_iter().filter(|&(semaphore, value)| self.backlog.scheduler.reaches(semaphore, value)));
        if awaited.0.is_empty() { Ok(()) } else { wait_for_values(&awaited.0, &awaited.1, flags, u64::MAX, below) }
    }

    /// An event that is not set tells the program something only if it knew the event to be set.
    fn await_event(&mut self, event: vk::Event, wanted: vk::Result, below: &mut Below<'_>) -> Result<()> {
        let is_set = wanted == vk::Result::EVENT_SET;
        let was_set = self.events.get_mut(&event).is_some_and(|known| std::mem::replace(known, is_set));
        if !is_set && !was_set {
            return Ok(());
        }
        self.poll(below, |below| Ok(below.get_event_status(event)? == wanted))
    }

    fn await_queries(&mut self, call: view::GetQueryPoolResults<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        let (pool, mut first, count, flags) = (call.query_pool(), call.first_query(), call.query_count(), call.flags());
        let (ty, size) = self.query_pools.get(&pool).copied().unwrap_or_default();
        let end = first.checked_add(count).filter(|end| *end <= size);
        let end = end.ok_or_else(|| Error::invalid("it reads queries past the end of their pool"))?;
        if flags.contains(vk::QueryResultFlags::PARTIAL) && !flags.contains(vk::QueryResultFlags::WAIT) {
            return Ok(());
        }
        if ty == vk::QueryType::PERFORMANCE_QUERY_KHR {
            return self.poll(below, |_| Ok(false));
        }
        let mut results = [0u64; 32 * QUERY_BYTES / 8];
        let (results, wide) = (bytemuck::cast_slice_mut::<_, u8>(&mut results), vk::QueryResultFlags::TYPE_64);
        self.poll(below, |below| {
            while first < end {
                let count = (end - first).min((results.len() / QUERY_BYTES) as u32);
                let status = below.get_query_pool_results(pool, first, count, results, QUERY_BYTES as u64, wide)?;
                if status != vk::Result::SUCCESS {
                    return Ok(false);
                }
                first += count;
            }
            Ok(true)
        })
    }

    /// Replays a wait or a poll that gave the program `got`.
    fn wait(&mut self, call: Call<'_>, got: vk::Result, below: &mut Below<'_>) -> Result<()> {
        match call {
            _ if matches!(got, vk::Result::NOT_READY | vk::Result::TIMEOUT) => Ok(()),
            Call::WaitForFences(call) => self.await_fences(call.fences(), call.wait_all(), below),
            Call::GetFenceStatus(call) => self.await_fences([call.fence()], true, below),
            Call::WaitSemaphores(call) => {
                let info = call.wait_info();
                self.await_semaphores(info.semaphores().iter().zip(info.values()), info.flags(), below)
            }
            Call::GetSemaphoreCounterValue(call) => {
                self.await_semaphores([(call.semaphore(), call.value())], Default::default(), below)
            }
            Call::GetEventStatus(call) => self.await_event(call.event(), got, below),
            Call::GetQueryPoolResults(call) => self.await_queries(call, below),
            Call::QueueWaitIdle(call) if self.backlog.scheduler.is_blocked(call.queue()) => Ok(()),
            Call::DeviceWaitIdle(_) if self.backlog.scheduler.is_holding() => Ok(()),
            _ => pass::check(call.command(), below.forward(call)?),
        }
    }

    /// Learns from a call that succeeds.
    fn observe(&mut self, call: Call<'_>) {
        match call {
            Call::CreateFence(call) => {
                let is_signalled = call.create_info().flags().contains(vk::FenceCreateFlags::SIGNALED);
                self.backlog.set_fence(call.fence(), is_signalled);
            }
            Call::DestroyFence(call) => self.backlog.set_fence(call.fence(), false),
            Call::ResetFences(call) => call.fences().iter().for_each(|fence| self.backlog.set_fence(fence, false)),
            Call::CreateEvent(call) if !call.create_info().flags().contains(vk::EventCreateFlags::DEVICE_ONLY) => {
                self.events.insert(call.event(), false);
            }
            Call::DestroyEvent(call) => _ = self.events.remove(&call.event()),
            Call::SetEvent(call) => _ = self.events.entry(call.event()).and_modify(|is_set| *is_set = true),
            Call::ResetEvent(call) => _ = self.events.entry(call.event()).and_modify(|is_set| *is_set = false),
            Call::CreateQueryPool(call) => {
                let info = call.create_info();
                self.query_pools.insert(call.query_pool(), (info.query_type(), info.query_count()));
            }
            Call::DestroyQueryPool(call) => _ = self.query_pools.remove(&call.query_pool()),
            _ => self.backlog.scheduler.observe(call),
        }
    }
}

fn wait_for_values(
    semaphores: &[vk::Semaphore],
    values: &[u64],
    flags: vk::SemaphoreWaitFlags,
    timeout: u64,
    below: &mut Below<'_>,
) -> Result<()> {
    let info = vk::SemaphoreWaitInfo::default().flags(flags).semaphores(semaphores).values(values);
    below.wait_semaphores(&info, timeout).map(drop)
}

fn is_wait(command: Command) -> bool {
    matches!(command, WaitForFences | WaitSemaphores | QueueWaitIdle | DeviceWaitIdle)
        || matches!(command, GetFenceStatus | GetSemaphoreCounterValue | GetEventStatus | GetQueryPoolResults)
}

impl Pass for Waits {
    fn claims(&self, command: Command) -> bool {
        is_wait(command)
            || Submission::COMMANDS.contains(&command)
            || matches!(command, CreateFence | DestroyFence | ResetFences | CreateQueryPool | DestroyQueryPool)
            || SEMAPHORE_COMMANDS.contains(&command)
            || matches!(command, CreateEvent | DestroyEvent | SetEvent | ResetEvent)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let command = call.command();
        if let Some(submission) = Submission::of(call) {
            self.latest_queue = Some(submission.queue());
            return self.backlog.submit(submission, below);
        }
        if let Some(captured) = below.captured.filter(|captured| captured.command == command && is_wait(command)) {
            return self.wait(call, captured.captured_result(), below).map(|()| SUCCESS);
        }
        if let (Call::DestroySemaphore(destroy), Some(deferred)) = (call, &mut self.deferred)
            && self.backlog.scheduler.timeline_value(destroy.semaphore()).is_some()
        {
            deferred.add(destroy.semaphore(), below)?;
            self.observe(call);
            return self.backlog.release(below).map(|()| SUCCESS);
        }
        // A lower pass may replace the handle that is destroyed.
        let destroys = command.def().class == Class::Destroy;
        if destroys {
            self.observe(call);
        }
        let returned = below.forward(call)?;
        if !destroys && pass::check(command, returned).is_ok() {
            self.observe(call);
        }
        self.backlog.release(below).map(|()| returned)
    }

    /// The layer's notes of what happened outside the program.
    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        match call {
            Call::DeviceWaitIdle(_) => self.wait_idle(below),
            Call::SignalSemaphore(signal) => {
                let info = signal.signal_info().raw();
                let reached = self.backlog.scheduler.timeline_value(info.semaphore);
                let Some(reached) = reached.filter(|reached| *reached < info.value) else { return Ok(()) };
                // The host may not overtake the signals that are pending.
                wait_for_values(&[info.semaphore], &[reached], Default::default(), LIMIT.as_nanos() as u64, below)?;
                below.signal_semaphore(&info)?;
                self.backlog.scheduler.signal(info.semaphore, info.value);
                self.backlog.release(below)
            }
            _ => below.implied(call),
        }
    }

    fn release_queues(&mut self, below: &mut Below<'_>) -> Result<()> {
        let events: Vec<_> = self.events.keys().copied().collect();
        self.mark_queues(below)?;
        let start = Instant::now();
        while !events.is_empty() && !self.have_drained(below)? {
            // Each event may gate the next, or be reset on the way, so they are set again and again.
            for event in events.iter().filter(|_| start.elapsed() > PATIENCE * 10) {
                below.set_event(*event)?;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        while let Some(BlockingWait { semaphore, value, reached }) = self.backlog.scheduler.blocking_wait() {
            // The host may not overtake the signals that are pending.
            let semaphore = vk::Semaphore::from_raw(semaphore);
            wait_for_values(&[semaphore], &[reached], Default::default(), LIMIT.as_nanos() as u64, below)?;
            below.signal_semaphore(&vk::SemaphoreSignalInfo::default().semaphore(semaphore).value(value))?;
            self.backlog.scheduler.signal(semaphore, value);
            self.backlog.release(below)?;
            if !self.backlog.scheduler.is_holding() {
                return self.release_queues(below);
            }
        }
        Ok(())
    }

    fn wait_idle(&mut self, below: &mut Below<'_>) -> Result<()> {
        if self.backlog.scheduler.is_holding() || self.may_wait_for_events() {
            self.mark_queues(below)?;
            let start = Instant::now();
            while !self.have_drained(below)? && start.elapsed() < LIMIT {
                std::thread::sleep(Duration::from_micros(100));
            }
            return Ok(());
        }
        below.device_wait_idle()
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        let queue = self.latest_queue.take().filter(|queue| self.backlog.lets_pass(*queue));
        let Some(queue) = queue.filter(|_| below.position.command == Some(QueuePresentKHR)) else { return Ok(()) };
        let timeout = if self.may_wait_for_events() { PATIENCE.as_nanos() as u64 * 10 } else { u64::MAX };
        self.pacing.after_present(queue, timeout, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.deferred.iter_mut().try_for_each(|deferred| deferred.destroy_older_than(Duration::ZERO, below))?;
        self.markers.drain(..).chain(self.pacing.fences()).try_for_each(|fence| below.destroy(fence))
    }
}

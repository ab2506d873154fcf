//! Submissions and waits on a device that shares memory, semaphores or fences.

use std::sync::atomic::Ordering;
use std::time::Duration;

use ash::vk;
use vkreplay_formats::typed::{Call, Native, Outgoing};
use vkreplay_state::order::{BatchInfo, Submission, initial_timeline_value};

use super::plan::{Occasion, Plan, follow_steps};
use super::shared::{Shared, note_idle, sharing_devices};
use crate::object_info::ObjectInfo;
use crate::shared_objects::State;
use crate::thread::Thread;

/// How long the program is held up for work that has been submitted and must end.
const PATIENCE: Duration = Duration::from_secs(2);

type Wait = (vk::Semaphore, u64);

/// Shows the program what its devices have written, which it may have heard of by way of a shared object.
fn catch_up() -> Result<(), String> {
    sharing_devices().try_for_each(|data| data.device.iter().try_for_each(|device| device.memory.catch_up()))
}

/// The waits of a call that can be made ahead of all its batches, and those that cannot: they may depend on a signal
/// of an earlier batch. Waits for the call's own signals are in neither.
fn waits_of(submission: Submission<Native<'_>>, state: &State) -> (Vec<Wait>, Vec<Wait>) {
    let (mut ahead, mut behind, mut signals) = (Vec::new(), Vec::new(), Vec::<Wait>::new());
    for batch in submission.batches() {
        for wait in batch.waits() {
            let is_binary = !state.timelines.contains_key(&wait.semaphore);
            if !signals
                .iter()
                .any(|(semaphore, value)| *semaphore == wait.semaphore && (is_binary || *value >= wait.value))
            {
                // All that a binary semaphore depends on has been submitted before its wait is.
                if signals.is_empty() || is_binary { &mut ahead } else { &mut behind }
                    .push((wait.semaphore, wait.value));
            }
        }
        signals.extend(batch.signals().map(|signal| (signal.semaphore, signal.value)));
    }
    (ahead, behind)
}

impl State {
    /// Whether a replay would never see this value without help.
    fn comes_from_outside(&self, (semaphore, value): Wait) -> bool {
        self.semaphores.contains_key(&semaphore) && self.timelines.get(&semaphore).is_some_and(|known| *known < value)
    }

    fn note_signal(&mut self, semaphore: vk::Semaphore, value: u64) {
        self.timelines.entry(semaphore).and_modify(|known| *known = value.max(*known));
    }
}

impl Shared<'_> {
    fn is_reached(&self, (semaphore, value): Wait) -> bool {
        let (semaphores, values) = ([semaphore], [value]);
        let info = vk::SemaphoreWaitInfo::default().semaphores(&semaphores).values(&values);
        self.context.wait_semaphores(&info, 0) == Ok(vk::Result::SUCCESS)
    }

    /// Between ranges nothing is read, so the first reading of the next range stores everything.
    fn is_reading(&self, state: &mut State, thread: &Thread) -> bool {
        let gates = self.context.capture.gates.as_ref().zip(thread.gate_slots);
        let is_between = gates.is_some_and(|(gates, slots)| gates.stays_outside_ranges(slots));
        if is_between {
            state.images.values_mut().for_each(|image| image.hash = None);
            let mut payloads = self.memory.payloads();
            state
                .plain
                .values()
                .for_each(|it| payloads.of(it.memory).into_iter().for_each(|all| all.doubt(it.span.clone())));
        }
        !is_between
    }

    pub fn before_submission(&self, thread: &mut Thread, submission: Submission<Native<'_>>) -> Result<(), String> {
        let (queue, mut state) = (submission.queue(), self.state());
        let Some(&ObjectInfo::Queue { family }) = self.context.info(queue).as_deref() else { return Ok(()) };
        if !self.context.capture.is_recording() {
            return Ok(());
        }
        // All that a present waits for has been submitted, and a replay cannot show a frame whose work it holds back.
        let is_present = matches!(submission, Submission::Present(_));
        self.settle(&mut state, thread, if is_present { PATIENCE } else { Duration::ZERO });
        self.check_sparse_binds(&mut state, thread, submission);

        let (ahead, behind) = waits_of(submission, &state);
        let values = Vec::from_iter(ahead.iter().chain(&behind).copied().filter(|it| state.comes_from_outside(*it)));
        let commands = Vec::from_iter(submission.batches().flat_map(|batch| batch.command_buffers()));
        let occasion = Occasion {
            family,
            steps: commands.iter().filter_map(|it| state.steps.get(it)).flatten().copied().collect(),
            has_commands: !commands.is_empty(),
            follows_outside: ahead.iter().chain(&behind).any(|(semaphore, _)| state.semaphores.contains_key(semaphore)),
            is_late: !values.iter().all(|value| self.is_reached(*value)),
        };
        let mut plan = Plan::new(queue);
        plan.reading.values = values;
        let can_copy = matches!(submission, Submission::Submit(_) | Submission::Submit2(_));
        if self.is_reading(&mut state, thread) && can_copy && (occasion.has_commands || occasion.is_late) {
            let mut payloads = self.memory.payloads();
            plan.add_bytes(&state, &mut payloads, Some(&occasion));
            plan.add_images(&mut state, &mut payloads, &occasion);
        }
        if occasion.follows_outside {
            note_idle(thread);
        }
        self.read(&mut state, thread, plan, &occasion, (ahead, behind));

        follow_steps(&mut state, &mut self.memory.payloads(), &occasion);
        for batch in submission.batches() {
            batch.signals().for_each(|signal| state.note_signal(signal.semaphore, signal.value));
            for wait in batch.waits() {
                if state.semaphores.get(&wait.semaphore) == Some(&true) {
                    state.semaphores.remove(&wait.semaphore);
                }
            }
        }
        drop(state);
        if occasion.follows_outside { catch_up() } else { Ok(()) }
    }

    fn read(
        &self,
        state: &mut State,
        thread: &mut Thread,
        plan: Plan,
        occasion: &Occasion,
        waits: (Vec<Wait>, Vec<Wait>),
    ) {
        let (Plan { mut reading, mut room, awaits_work, obstacle }, (ahead, behind)) = (plan, waits);
        obstacle.inspect(|cause| self.miss(state, thread, cause));
        let is_queued = state.late.iter().any(|late| late.queue == reading.queue);
        if is_queued && !occasion.is_late {
            // The reading that this queue waits in covers this submission too, but for images that it acquires.
            if reading.images.iter().any(|texels| texels.families.is_some()) {
                self.miss(state, thread, "an image is acquired behind an earlier wait for a signal from outside");
            }
            (reading.bytes, reading.images) = Default::default();
            return self.store(state, thread, reading);
        }
        let has_contents = !(reading.bytes.is_empty() && reading.images.is_empty());
        let is_blind = behind.iter().any(|wait| reading.values.contains(wait) && !self.is_reached(*wait));
        if is_blind && has_contents {
            self.miss(state, thread, "one submission signals and then waits for an answer from outside");
            (reading.bytes, reading.images, room) = Default::default();
        }
        // A later submission may count on this one's waits, and a mapping on another device's work.
        let orders_later = || !state.plain.is_empty() || sharing_devices().count() > 1;
        let must_wait = occasion.follows_outside && (has_contents || orders_later());
        if (room > 0 || awaits_work || must_wait)
            && self.submit(state, &mut reading, (occasion.family, room), &ahead).is_err()
        {
            self.miss(state, thread, "the device could not copy shared memory");
            reading.is_void = true;
        }
        if !occasion.is_late && self.has_ended(&reading, PATIENCE) {
            return self.store(state, thread, reading);
        }
        if !occasion.is_late {
            self.miss(state, thread, "shared memory could not be read within 2 s of a submission");
            reading.is_void = true;
        }
        state.late.push_back(reading);
        self.objects.is_waiting.store(true, Ordering::Release);
    }

    fn check_sparse_binds(&self, state: &mut State, thread: &mut Thread, submission: Submission<Native<'_>>) {
        for batch in submission.batches() {
            let BatchInfo::BindSparse(info) = batch.info else { continue };
            let buffers = info.buffer_binds().iter().flat_map(|it| it.binds());
            let ranges =
                buffers.chain(info.image_opaque_binds().iter().flat_map(|it| it.binds())).map(|it| it.memory());
            let mut all = ranges.chain(info.image_binds().iter().flat_map(|it| it.binds()).map(|it| it.memory()));
            if all.any(|memory| self.memory.payloads().of(self.context.id(memory)).is_some()) {
                self.miss(state, thread, "a sparse resource is bound to shared memory");
            }
        }
    }

    /// Work that waits for the host may read what the host has written since it was submitted.
    pub fn before_host_signal(&self, thread: &mut Thread, call: Call<Native<'_>>) {
        let (mut state, mut plan) = (self.state(), Plan::new(vk::Queue::null()));
        if self.context.capture.is_recording() && self.is_reading(&mut state, thread) {
            plan.add_bytes(&state, &mut self.memory.payloads(), None);
            self.store(&mut state, thread, plan.reading);
        }
        if let Call::SignalSemaphore(it) = call {
            state.note_signal(it.signal_info().semaphore(), it.signal_info().value());
        }
    }

    pub fn before_destruction(&self, thread: &mut Thread, call: Call<Native<'_>>) {
        let context = self.context;
        let id = match call {
            Call::DestroyBuffer(it) => context.id(it.buffer()),
            Call::DestroyImage(it) => context.id(it.image()),
            Call::FreeMemory(it) => context.id(it.memory()),
            Call::DestroySemaphore(it) => {
                let mut state = self.state();
                self.settle(&mut state, thread, Duration::ZERO);
                state.semaphores.remove(&it.semaphore());
                return;
            }
            Call::DestroyFence(it) => {
                self.state().fences.remove(&it.fence());
                return;
            }
            Call::DestroyDevice(_) => return self.destroy_readbacks(&mut self.state()),
            _ => return,
        };
        let mut state = self.state();
        let plain = state.plain.iter().map(|(id, it)| (*id, it.memory));
        let resources = plain.chain(state.images.iter().map(|(id, it)| (*id, it.memory)));
        let ended = Vec::from_iter(resources.filter(|it| id.is_object() && (it.0 == id || it.1 == id)));
        if !ended.is_empty() {
            // A late reading may name what the program's own work does not.
            self.settle(&mut state, thread, PATIENCE);
        }
        ended.into_iter().for_each(|(resource, _)| self.forget_resource(&mut state, resource));
    }

    fn share_signals(&self) {
        self.objects.is_in_use.store(true, Ordering::Release);
        self.memory.payloads().shares_signals = true;
    }

    /// The program can wait for a sync file with no Vulkan call, and must then find its work's results.
    fn note_sync_file(&self, thread: &mut Thread, descriptor: i32) -> Result<(), String> {
        self.share_signals();
        note_idle(thread);
        if self.memory.has_writers() && descriptor >= 0 {
            let mut file = libc::pollfd { fd: descriptor, events: libc::POLLIN, revents: 0 };
            // SAFETY: the pointer leads to one `pollfd`.
            unsafe { libc::poll(&raw mut file, 1, PATIENCE.as_millis() as i32) };
        }
        self.memory.catch_up()
    }

    /// For a call that has not failed. A wait `has_succeeded` unless it timed out.
    pub fn note_signals(&self, thread: &mut Thread, call: Call<Native<'_>>, has_succeeded: bool) -> Result<(), String> {
        use vk::{ExternalFenceHandleTypeFlags as FenceKind, ExternalSemaphoreHandleTypeFlags as SemaphoreKind};
        let share_semaphore = |semaphore, is_temporary: bool| {
            self.share_signals();
            *self.state().semaphores.entry(semaphore).or_insert(true) &= is_temporary;
        };
        let share_fence = |fence| {
            self.share_signals();
            self.state().fences.insert(fence);
        };
        match call {
            Call::CreateSemaphore(it) => match initial_timeline_value(it) {
                Some(value) => _ = self.state().timelines.insert(it.semaphore(), value),
                None => _ = self.state().timelines.remove(&it.semaphore()),
            },
            Call::GetSemaphoreFdKHR(it) if it.get_fd_info().handle_type() == SemaphoreKind::SYNC_FD => {
                return self.note_sync_file(thread, it.fd());
            }
            Call::GetFenceFdKHR(it) if it.get_fd_info().handle_type() == FenceKind::SYNC_FD => {
                return self.note_sync_file(thread, it.fd());
            }
            Call::GetSemaphoreFdKHR(it) => {
                share_semaphore(it.get_fd_info().semaphore(), false);
                note_idle(thread);
            }
            Call::GetFenceFdKHR(it) => {
                share_fence(it.get_fd_info().fence());
                note_idle(thread);
            }
            Call::ImportSemaphoreFdKHR(it) => {
                let info = it.import_semaphore_fd_info();
                share_semaphore(info.semaphore(), info.flags().contains(vk::SemaphoreImportFlags::TEMPORARY));
            }
            Call::ImportFenceFdKHR(it) => share_fence(it.import_fence_fd_info().fence()),
            _ if self.objects.is_in_use() => return self.note_progress(thread, call, has_succeeded),
            _ => {}
        }
        Ok(())
    }

    fn note_progress(&self, thread: &mut Thread, call: Call<Native<'_>>, has_succeeded: bool) -> Result<(), String> {
        let (mut values, mut fences, mut is_certain) = (Vec::new(), Vec::new(), true);
        match call {
            Call::WaitSemaphores(it) if has_succeeded => {
                values.extend(it.wait_info().semaphores().iter().zip(it.wait_info().values()));
                is_certain = it.wait_info().flags().is_empty();
            }
            Call::GetSemaphoreCounterValue(it) => values.push((it.semaphore(), it.value())),
            Call::WaitForFences(it) if has_succeeded => fences.extend(it.fences()),
            Call::GetFenceStatus(it) if has_succeeded => fences.push(it.fence()),
            Call::QueueWaitIdle(_)
            | Call::DeviceWaitIdle(_)
            | Call::GetEventStatus(_)
            | Call::GetQueryPoolResults(_) => {}
            _ => {
                // The outside may wait for these signals and then tell the program, which goes on to reuse what the
                // work has used.
                let Some(submission) = Submission::of(call) else { return Ok(()) };
                let (mut signals, state) = (submission.batches().flat_map(|batch| batch.signals()), self.state());
                if state.fences.contains(&submission.fence())
                    || signals.any(|it| state.semaphores.contains_key(&it.semaphore))
                {
                    note_idle(thread);
                }
                return Ok(());
            }
        }
        let mut state = self.state();
        let mut is_news = self.settle(&mut state, thread, Duration::ZERO);
        is_news |= fences.iter().any(|fence| state.fences.contains(fence));
        values.retain(|value| state.comes_from_outside(*value) && (is_certain || self.is_reached(*value)));
        if !is_news && values.is_empty() {
            return Ok(());
        }
        // The wait is in the trace already, where a replay has passed over it.
        note_idle(thread);
        for (semaphore, value) in &values {
            self.supply(&mut state, thread, *semaphore, *value);
        }
        if !values.is_empty() {
            note_idle(thread);
        }
        drop(state);
        catch_up()
    }
}

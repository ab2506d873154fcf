//! What goes to the driver before work does, and what that work can write.

use std::sync::atomic::Ordering;

use ash::vk::Handle;
use vkreplay_formats::typed::{Native, Structure, view};
use vkreplay_state::order::{self, BatchInfo};

use super::device::Memory;
use super::in_flight::{Present, next_serial};
use super::queues::{Point, Submission};
use crate::device_writes::recording::Recording;
use crate::device_writes::stores;
use crate::locks::lock;
use crate::thread::Thread;

impl Memory {
    /// For any submission but a present.
    pub(super) fn submit(&self, thread: &mut Thread, call: order::Submission<Native<'_>>) -> Result<(), String> {
        for batch in call.batches() {
            if let BatchInfo::BindSparse(info) = batch.info {
                self.bind_sparse(thread, info)?;
            }
        }
        self.push(thread);
        for batch in call.batches() {
            let mut submission = Submission::new(next_serial(), Vec::new(), Vec::new());
            if batch.command_buffers().len() != 0 {
                let recordings = batch.command_buffers().filter_map(|commands| self.finished_recording(commands));
                self.plan(thread, &Vec::from_iter(recordings), &mut submission)?;
            }
            let mut in_flight = lock(&self.in_flight);
            // What waits for a timeline may yet come after work that writes.
            let may_matter = batch.waits().any(|wait| in_flight.counter(wait.semaphore).is_timeline);
            if !(submission.can_write() || may_matter || self.has_writers.load(Ordering::Relaxed)) {
                continue;
            }
            submission.waits = batch.waits().map(|wait| in_flight.awaited(wait.semaphore, wait.value)).collect();
            submission.signals =
                batch.signals().map(|it| in_flight.signal(it.semaphore, it.value, it.follows_all_stages())).collect();
            submission.signals.extend((!batch.fence.is_null()).then(|| in_flight.signal(batch.fence, 0, true)));
            self.has_writers.fetch_or(submission.can_write(), Ordering::Release);
            if let Some((shadows, earlier, later)) = in_flight.queues.submit(call.queue().as_raw(), submission) {
                drop(in_flight);
                self.own_payloads()
                    .into_iter()
                    .for_each(|mut all| shadows.iter().for_each(|key| all.lose_sight(key.0, earlier)));
                let mut tracker = self.tracker.lock();
                shadows.into_iter().for_each(|key| tracker.with_results(key, |results| results.fold(earlier, later)));
            }
        }
        Ok(())
    }

    /// Works out what these command buffers can write, and readies the shadows for that.
    fn plan(&self, thread: &mut Thread, recordings: &[&Recording], submission: &mut Submission) -> Result<(), String> {
        let mut progress = 0u32;
        for recording in recordings {
            submission.markers.extend(recording.markers_after(progress));
            submission.ways |= recording.ways | self.ways_of_execution_sets(recording);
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
        self.begin_payloads(submission.serial, &plan);
        let mut tracker = self.tracker.lock();
        submission.shadows =
            tracker.begin(self.tracker, self.context.scope.device, submission.serial, plan, &mut thread.writes())?;
        Ok(())
    }

    /// The host lets waiting work go on. Its descriptors may have been written since it was submitted.
    pub(super) fn release_work(&self, thread: &mut Thread) -> Result<(), String> {
        self.push(thread);
        let epoch = lock(&self.resources).epoch;
        let is_behind = |it: &&mut Submission| it.ways != 0 && it.epoch != epoch;
        let behind =
            Vec::from_iter(lock(&self.in_flight).queues.all_mut().filter(is_behind).map(|it| (it.serial, it.ways)));
        for (serial, ways) in behind {
            let plan = lock(&self.resources).plan_stores(ways);
            self.begin_payloads(serial, &plan);
            let shadows = self.tracker.lock().begin(
                self.tracker,
                self.context.scope.device,
                serial,
                plan,
                &mut thread.writes(),
            )?;
            let is_pending = lock(&self.in_flight).queues.widen(serial, epoch, &shadows);
            if !is_pending {
                self.own_payloads()
                    .into_iter()
                    .for_each(|mut all| shadows.iter().for_each(|key| all.lose_sight(key.0, serial)));
                let mut tracker = self.tracker.lock();
                shadows.into_iter().for_each(|key| tracker.with_results(key, |results| results.end(serial)));
            }
        }
        Ok(())
    }

    pub(super) fn present(&self, info: view::PresentInfoKHR<Native<'_>>) {
        if !self.has_writers.load(Ordering::Acquire) {
            return;
        }
        let mut in_flight = lock(&self.in_flight);
        let waits: Vec<Point> =
            info.wait_semaphores().iter().map(|semaphore| in_flight.awaited(semaphore, 0)).collect();
        let ids = info.chained::<view::PresentIdKHR>().map(|it| it.present_ids());
        for (index, (swapchain, image)) in info.swapchains().iter().zip(info.image_indices()).enumerate() {
            in_flight.add_present(
                swapchain,
                Present { image, id: ids.map_or(0, |ids| ids.at(index)), waits: waits.clone() },
            );
        }
        for fence in info.chained::<view::SwapchainPresentFenceInfoKHR>().into_iter().flat_map(|it| it.fences()) {
            in_flight.follow(fence, waits.clone());
        }
    }
}

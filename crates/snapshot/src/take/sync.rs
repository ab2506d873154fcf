//! Waiting for the device, and restoring semaphores, events and acquired images.

use ash::vk::{self, Handle, PipelineStageFlags as Stage};
use vkreplay_formats::{Call, Id, Record};

use super::Restorer;
use crate::plan::Need;
use crate::tracker::objects::Saved;
use crate::tracker::state::{Event, State};
use crate::vulkan::{Lane, NONE, PATIENCE_NANOSECONDS, call};

impl Restorer<'_, '_> {
    fn is_signalled(&self, id: Id) -> bool {
        matches!(self.tracker.objects.state(id), Some(State::Flag { signalled: true }))
    }

    /// Waits until the device has done all that was submitted, and has the images that were acquired.
    pub(super) fn settle(&mut self) {
        let Some(&main) = self.live_lanes.first() else { return };
        for (_, queue, _) in self.queues() {
            let lane = Lane { queue: self.live.handle::<vk::Queue>(queue).as_raw(), ..main };
            self.live.submit(lane, &vk::SubmitInfo::default());
        }
        for (_, object) in self.objects() {
            let State::Image(image) = &object.state else { continue };
            let [semaphore, fence] = image.acquired_with;
            let is = |id, ty| self.is_signalled(id) && self.tracker.objects.live(id).is_some_and(|it| it.ty == ty);
            let (has_semaphore, has_fence) =
                (is(semaphore, vk::ObjectType::SEMAPHORE), is(fence, vk::ObjectType::FENCE));
            if has_semaphore && self.tracker.backlog.timeline_value(semaphore).is_none() {
                // The program's own wait is still to come, so the semaphore is signalled again.
                let semaphores = [self.live.handle(semaphore)];
                let stages = [Stage::ALL_COMMANDS];
                self.live
                    .submit(main, &vk::SubmitInfo::default().wait_semaphores(&semaphores).wait_dst_stage_mask(&stages));
                self.live.submit(main, &vk::SubmitInfo::default().signal_semaphores(&semaphores));
            } else if has_fence {
                let fence: vk::Fence = self.live.handle(fence);
                call!(self.live, WaitForFences, self.live.device, 1u32, &fence, vk::TRUE, PATIENCE_NANOSECONDS);
            }
        }
    }

    pub(super) fn acquire_images(&mut self) {
        let lane = self.lanes[0];
        for (key, swapchain) in self.objects() {
            let State::Pool(pool) = &swapchain.state else { continue };
            for (mut index, image) in (0u32..).zip(&pool.images) {
                let state = self.tracker.objects.get(*image).map(|image| &image.state);
                if matches!(state, Some(State::Image(image)) if image.is_acquired == Some(true)) {
                    // It may be presented with no further mention.
                    self.plan.link(Need::Contents(key), Need::Contents(*image));
                    self.section(Need::Exists(key));
                    call!(
                        self.out,
                        AcquireNextImageKHR,
                        self.out.device,
                        swapchain.id.0,
                        u64::MAX,
                        NONE,
                        lane.fence,
                        &mut index
                    );
                    self.out.wait(lane);
                }
            }
        }
    }

    pub(super) fn signal_semaphores(&mut self) {
        for (key, object) in self.objects().filter(|(_, object)| object.ty == vk::ObjectType::SEMAPHORE) {
            if self.is_signalled(object.id) && self.tracker.backlog.timeline_value(object.id).is_none() {
                self.section(Need::Exists(key));
                let semaphores = [self.out.handle(object.id)];
                self.out.submit(self.lanes[0], &vk::SubmitInfo::default().signal_semaphores(&semaphores));
            }
        }
    }

    pub(super) fn set_events(&mut self) {
        for (key, object) in self.objects() {
            match (&object.state, self.lanes.first().copied()) {
                (State::Event(Event::SetByHost), _) => {
                    self.section(Need::Exists(key));
                    call!(self.out, SetEvent, self.out.device, object.id.0);
                }
                (State::Event(Event::SetBy(command)), Some(lane)) => {
                    self.section(Need::Exists(key));
                    self.out.begin(lane);
                    if !self.repeat_command(Need::Exists(key), command, lane) {
                        call!(self.out, CmdSetEvent, lane.commands, object.id.0, Stage::ALL_COMMANDS.as_raw());
                    }
                    self.out.run(lane);
                }
                _ => {}
            }
        }
    }

    /// Records a saved command into the lane, unless it names something that is gone.
    fn repeat_command(&mut self, need: Need, saved: &Saved, lane: Lane) -> bool {
        let named = || saved.handles.iter().filter(|(position, _)| *position != 0).map(|(_, key)| *key);
        if !named().all(|key| self.cast.is_intact(key)) {
            return false;
        }
        named().for_each(|key| self.plan.link(need, Need::Exists(key)));
        let mut words = saved.call.words.clone();
        words[0] = lane.commands as u32;
        self.out.write(Record::Call(Call { words: &words, ..saved.call.call() }));
        true
    }
}

//! Waiting for the device, and restoring semaphores, events and acquired images.

use ash::vk::{self, PipelineStageFlags as Stage};
use vkreplay_formats::typed::Outgoing;
use vkreplay_formats::{Call, Id, Record};

use super::restorer::Restorer;
use crate::driver::Error;
use crate::need::Need;
use crate::objects::saved::Saved;
use crate::objects::state::{Event, State};
use crate::vulkan::device::{Answer, Destination, Queue, TIMEOUT_NANOSECONDS};
use crate::vulkan::trace::id_of;

impl Restorer<'_, '_> {
    fn is_signalled(&self, id: Id) -> bool {
        matches!(self.tracker.objects.state(id), Some(State::Flag { signalled: true }))
    }

    /// Waits for the device's queues, and writes nothing.
    pub(super) fn drain_queues(&mut self) -> Result<(), Error> {
        for (family, id, _) in self.program_queues() {
            let queue = self.live.queue(family, id);
            self.live.submit(queue, vk::SubmitInfo::default());
        }
        self.live.destroy_created();
        self.live.check()
    }

    /// Waits until the device has done all that was submitted, and has the images that were acquired.
    pub(super) fn wait_for_device(&mut self) {
        let Some(&main) = self.live_queues.first() else { return };
        for (_, id, _) in self.program_queues() {
            let queue = Queue { handle: self.live.handle(id), ..main };
            self.live.submit(queue, vk::SubmitInfo::default());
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
                    .submit(main, vk::SubmitInfo::default().wait_semaphores(&semaphores).wait_dst_stage_mask(&stages));
                self.live.submit(main, vk::SubmitInfo::default().signal_semaphores(&semaphores));
            } else if has_fence {
                _ = self.live.wait_for_fences(&[self.live.handle(fence)], true, TIMEOUT_NANOSECONDS);
            }
        }
    }

    pub(super) fn acquire_images(&mut self) {
        let queue = self.queues[0];
        for (key, swapchain) in self.objects() {
            let State::Pool(pool) = &swapchain.state else { continue };
            for (index, image) in (0u32..).zip(&pool.images) {
                if self.tracker.objects.image(*image).is_some_and(|image| image.is_acquired == Some(true)) {
                    // It may be presented with no further mention.
                    self.plan.link(Need::Contents(key), Need::Contents(*image));
                    self.section(Need::Exists(key));
                    self.out.destination.answer(Answer::ImageIndex(index));
                    _ = self.out.acquire_next_image_khr(
                        self.out.handle(swapchain.id),
                        u64::MAX,
                        vk::Semaphore::null(),
                        queue.fence,
                    );
                    self.out.wait(queue);
                }
            }
        }
    }

    pub(super) fn signal_semaphores(&mut self) {
        for (key, object) in self.objects().filter(|(_, object)| object.ty == vk::ObjectType::SEMAPHORE) {
            if self.is_signalled(object.id) && self.tracker.backlog.timeline_value(object.id).is_none() {
                self.section(Need::Exists(key));
                let semaphores = [self.out.handle(object.id)];
                self.out.submit(self.queues[0], vk::SubmitInfo::default().signal_semaphores(&semaphores));
            }
        }
    }

    pub(super) fn set_events(&mut self) {
        for (key, object) in self.objects() {
            match (&object.state, self.queues.first().copied()) {
                (State::Event(Event::SetByHost), _) => {
                    self.section(Need::Exists(key));
                    self.out.set_event(self.out.handle(object.id));
                }
                (State::Event(Event::SetBy(command)), Some(queue)) => {
                    self.section(Need::Exists(key));
                    self.out.begin(queue);
                    if !self.repeat_command(Need::Exists(key), command, queue) {
                        self.out.cmd_set_event(queue.commands, self.out.handle(object.id), Stage::ALL_COMMANDS);
                    }
                    self.out.run(queue);
                }
                _ => {}
            }
        }
    }

    /// Records a saved command into the queue, unless it names something that is gone.
    fn repeat_command(&mut self, need: Need, saved: &Saved, queue: Queue) -> bool {
        let named = || saved.handles.iter().filter(|(position, _)| *position != 0).map(|(_, key)| *key);
        if !named().all(|key| self.selection.is_intact(key)) {
            return false;
        }
        named().for_each(|key| self.plan.link(need, Need::Exists(key)));
        let mut words = saved.call.words.clone();
        words[0] = id_of(queue.commands).0;
        self.out.write(Record::Call(Call { words: &words, ..saved.call.call() }));
        true
    }
}

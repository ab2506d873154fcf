//! Submissions, presentation, and the objects that synchronise them.

use vkreplay_formats::{Call, Command, Decoder, Id, StructId, Value};

use super::Tracker;
use super::objects::Object;
use super::state::{Event, State};
use crate::backlog::{Batch, batches_of};

impl Tracker {
    pub(super) fn submit(&mut self, call: &Call<'_>, value: Value<'_>) {
        if let Some(batches) = self.backlog.submit(call, value) {
            self.run(call.command, value, &batches);
        }
        self.run_ready();
    }

    fn run_ready(&mut self) {
        while let Some((batch, call)) = self.backlog.pop_ready() {
            if let Ok(value) = Decoder::default().decode(&call.call()) {
                self.run(call.command, value, &[batch]);
            }
        }
    }

    fn run(&mut self, command: Command, submission: Value<'_>, batches: &[Batch]) {
        let Some(&State::Queue { family }) = self.objects.state(submission.get("queue").id()) else { return };
        for (batch, info) in batches.iter().zip(batches_of(command, submission).iter()) {
            batch.waits.iter().for_each(|(semaphore, _)| self.set_flag(*semaphore, false));
            match command {
                Command::QueueBindSparse => self.bind_sparse(info),
                _ => command_buffers(info).for_each(|handle| self.execute(handle.id(), family, 0)),
            }
            batch.signals.iter().for_each(|(semaphore, _)| self.set_flag(*semaphore, true));
        }
        self.set_flag(submission.get("fence").id(), true);
    }

    fn set_flag(&mut self, id: Id, to: bool) {
        if let Some(State::Flag { signalled }) = self.objects.state_mut(id) {
            *signalled = to;
        }
    }

    pub(super) fn set_event(&mut self, id: Id, to: Event) {
        if let Some(State::Event(event)) = self.objects.state_mut(id) {
            *event = to;
        }
    }

    fn set_acquired(&mut self, swapchain: Value<'_>, index: Value<'_>, with: Option<[Id; 2]>) {
        let Some(State::Pool(swapchain)) = self.objects.state(swapchain.id()) else { return };
        let image = swapchain.images.get(index.u32() as usize).copied().unwrap_or(0);
        if let Some(Object { state: State::Image(image), .. }) = self.objects.get_mut(image) {
            (image.is_acquired, image.acquired_with) = (Some(with.is_some()), with.unwrap_or_default());
        }
    }

    /// Takes in what a call on the host does to fences, semaphores, events and swapchain images.
    pub(super) fn synchronise(&mut self, command: Command, call: Value<'_>) {
        match command {
            Command::SignalSemaphore => self.run_ready(),
            Command::ResetFences => call.get("pFences").ids().for_each(|fence| self.set_flag(fence, false)),
            Command::ResetEvent => self.set_event(call.get("event").id(), Event::Unset),
            Command::SetEvent => {
                let event = call.get("event").id();
                self.awaited_events.retain(|awaited| *awaited != event);
                self.set_event(event, Event::SetByHost);
            }
            Command::AcquireNextImageKHR | Command::AcquireNextImage2KHR if !call.get("pImageIndex").is_null() => {
                let info = call.try_get("pAcquireInfo").unwrap_or(call);
                let signalled = ["semaphore", "fence"].map(|name| info.get(name).id());
                signalled.into_iter().for_each(|flag| self.set_flag(flag, true));
                self.set_acquired(info.get("swapchain"), call.get("pImageIndex"), Some(signalled));
            }
            Command::ReleaseSwapchainImagesKHR => {
                let info = call.get("pReleaseInfo");
                info.get("pImageIndices").iter().for_each(|at| self.set_acquired(info.get("swapchain"), at, None));
            }
            Command::QueuePresentKHR => {
                let info = call.get("pPresentInfo");
                let fences = info.chained(StructId::SwapchainPresentFenceInfoKHR).get("pFences");
                info.get("pWaitSemaphores").ids().for_each(|semaphore| self.consume(semaphore));
                fences.ids().for_each(|fence| self.set_flag(fence, true));
                for (swapchain, index) in info.get("pSwapchains").iter().zip(info.get("pImageIndices").iter()) {
                    self.set_acquired(swapchain, index, None);
                }
            }
            _ => {}
        }
    }

    /// A wait by the presentation engine, which may be for the signal of a batch that has not run yet.
    fn consume(&mut self, semaphore: Id) {
        self.set_flag(semaphore, false);
        self.backlog.held_mut().for_each(|(batch, _)| batch.signals.retain(|(signalled, _)| *signalled != semaphore));
    }
}

/// The command buffers of a `VkSubmitInfo` or a `VkSubmitInfo2`.
pub fn command_buffers(info: Value<'_>) -> impl Iterator<Item = Value<'_>> {
    let plain = info.try_get("pCommandBuffers").into_iter().flat_map(Value::iter);
    let described = info.try_get("pCommandBufferInfos").into_iter().flat_map(Value::iter);
    plain.chain(described.map(|info| info.get("commandBuffer")))
}

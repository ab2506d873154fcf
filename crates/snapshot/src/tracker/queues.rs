//! Submissions, presentation, and the objects that synchronise them.

use vkreplay_formats::typed::{Call, Structure, View, view};
use vkreplay_formats::{Decoder, Id, Value};
use vkreplay_state::order::{BatchInfo, Submission};

use super::tracked::Tracker;
use crate::backlog;
use crate::objects::state::State;

impl Tracker {
    pub(super) fn submit(&mut self, encoded: &vkreplay_formats::Call<'_>, call: Call<Value<'_>>) {
        let Some(submission) = Submission::of(call) else { return };
        if backlog::submit(&mut self.backlog, encoded, submission) {
            self.run(submission, &[]);
        }
        self.run_ready();
    }

    fn run_ready(&mut self) {
        while let Some(batch) = self.backlog.pop_ready() {
            if let Some(submission) = Decoder::default().typed(&batch.call.call()).ok().and_then(Submission::of) {
                self.run(submission, &batch.presented);
            }
        }
    }

    /// The signals of the `presented` semaphores have been waited for already.
    fn run(&mut self, submission: Submission<Value<'_>>, presented: &[Id]) {
        let Some(&State::Queue { family }) = self.objects.state(submission.queue()) else { return };
        for batch in submission.batches() {
            batch.waits().for_each(|wait| self.set_flag(wait.semaphore, false));
            if let BatchInfo::BindSparse(info) = batch.info {
                self.bind_sparse(info);
            }
            batch.command_buffers().for_each(|command_buffer| self.execute(command_buffer, family, 0));
            for signal in batch.signals().filter(|signal| !presented.contains(&signal.semaphore)) {
                self.set_flag(signal.semaphore, true);
            }
        }
        self.set_flag(submission.fence(), true);
    }

    fn set_flag(&mut self, id: Id, to: bool) {
        if let Some(State::Flag { signalled }) = self.objects.state_mut(id) {
            *signalled = to;
        }
    }

    fn set_acquired(&mut self, swapchain: Id, index: u32, with: Option<[Id; 2]>) {
        let Some(State::Pool(swapchain)) = self.objects.state(swapchain) else { return };
        let image = swapchain.images.get(index as usize).copied().unwrap_or(0);
        if let Some(image) = self.objects.image_mut(image) {
            (image.is_acquired, image.acquired_with) = (Some(with.is_some()), with.unwrap_or_default());
        }
    }

    /// `index` is null if no image was acquired.
    fn acquire(&mut self, swapchain: Id, index: Value<'_>, signalled: [Id; 2]) {
        if !index.is_null() {
            signalled.into_iter().for_each(|flag| self.set_flag(flag, true));
            self.set_acquired(swapchain, index.u32(), Some(signalled));
        }
    }

    /// Takes in what a call on the host does to fences, semaphores and swapchain images.
    pub(super) fn synchronise(&mut self, call: Call<Value<'_>>) {
        match call {
            Call::SignalSemaphore(_) => self.run_ready(),
            Call::ResetFences(call) => call.fences().iter().for_each(|fence| self.set_flag(fence, false)),
            Call::AcquireNextImageKHR(call) => {
                self.acquire(call.swapchain(), call.place_of(|it| it.image_index()), [call.semaphore(), call.fence()]);
            }
            Call::AcquireNextImage2KHR(call) => {
                let info = call.acquire_info();
                self.acquire(info.swapchain(), call.place_of(|it| it.image_index()), [info.semaphore(), info.fence()]);
            }
            Call::ReleaseSwapchainImagesKHR(call) => {
                let info = call.release_info();
                info.image_indices().iter().for_each(|index| self.set_acquired(info.swapchain(), index, None));
            }
            Call::QueuePresentKHR(call) => self.present(call.present_info()),
            _ => {}
        }
    }

    fn present(&mut self, info: view::PresentInfoKHR<Value<'_>>) {
        for semaphore in info.wait_semaphores() {
            self.set_flag(semaphore, false);
            // The batch that signals it may not have run yet.
            if let Some(batch) = self.backlog.consume(semaphore) {
                batch.presented.push(semaphore);
            }
        }
        let fences = info.chained::<view::SwapchainPresentFenceInfoKHR>().map(|it| it.fences());
        fences.into_iter().flatten().for_each(|fence| self.set_flag(fence, true));
        for (swapchain, index) in info.swapchains().iter().zip(info.image_indices()) {
            self.set_acquired(swapchain, index, None);
        }
    }
}

//! What has to happen in step with the driver, for a snapshot to be possible later.

use vkreplay_formats::{Call, Command, Decoder, Id, typed};
use vkreplay_state::order::{SEMAPHORE_COMMANDS, Submission};

use crate::backlog::{self, Backlog};
use crate::devices::Devices;
use crate::usage;
use crate::words::OwnedCall;

#[derive(Default)]
pub struct SnapshotHooks {
    backlog: Backlog,
    devices: Devices,
    decoder: Decoder,
}

impl SnapshotHooks {
    /// Whether [`SnapshotHooks::observe`] has any use for a command.
    #[inline]
    pub fn observes(command: Command) -> bool {
        SEMAPHORE_COMMANDS.contains(&command)
            || Devices::COMMANDS.contains(&command)
            || matches!(command, Command::ImportSemaphoreFdKHR | Command::GetSemaphoreFdKHR)
    }

    /// Takes in a call that has been made. After a signal, [`SnapshotHooks::release`] may have something to give.
    pub fn observe(&mut self, call: &Call<'_>) {
        if let Some(call) = self.decoder.typed(call).ok().filter(|call| !call.value().failed()) {
            self.devices.observe(call);
            // No call tells when the outside signals a timeline, so work that waits for one cannot be held.
            match call {
                typed::Call::ImportSemaphoreFdKHR(it) => self.backlog.forget(it.import_semaphore_fd_info().semaphore()),
                typed::Call::GetSemaphoreFdKHR(it) => self.backlog.forget(it.get_fd_info().semaphore()),
                _ => self.backlog.observe(call),
            }
        }
    }

    /// Whether transient attachments have to stay so on this device. See [`usage::image_usage`].
    pub fn has_lazy_memory(&self, device: Id) -> bool {
        self.devices.get(device).is_some_and(|facts| facts.has_lazy_memory())
    }

    /// The words to give the driver in place of one of [`usage::COMMANDS`], if they differ.
    pub fn widened(&self, call: &Call<'_>) -> Option<Vec<u32>> {
        usage::widened(call, &self.devices)
    }

    /// Whether a submission may go to the driver. If not, its batches come out of [`SnapshotHooks::release`], some at
    /// once.
    pub fn admit(&mut self, call: &Call<'_>) -> bool {
        let submission = self.decoder.typed(call).ok().and_then(Submission::of);
        submission.is_none_or(|submission| backlog::submit(&mut self.backlog, call, submission))
    }

    /// The next held submission that may go to the driver now.
    pub fn release(&mut self) -> Option<OwnedCall> {
        self.backlog.pop_ready().map(|batch| batch.call)
    }

    /// The queues that have work held back, one for each batch.
    pub fn held_queues(&self) -> impl Iterator<Item = Id> {
        self.backlog.held().map(|batch| batch.queue)
    }
}

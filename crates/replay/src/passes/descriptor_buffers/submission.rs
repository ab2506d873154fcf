//! Writes the real descriptors of what is about to run.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_state::order::Submission;

use super::instance::{Captured, Change, Home, Instance, SharedInstance};
use super::recording::{Recording, Step};
use super::state::{DescriptorBuffers, Store};
use crate::Result;
use crate::pass::{Below, Call, Outgoing};

/// Secondary command buffers are followed this deep.
const MOST_NESTING: usize = 32;

pub fn follows(command: Command) -> bool {
    matches!(command, Command::QueueSubmit | Command::QueueSubmit2 | Command::SignalSemaphore | Command::SetEvent)
}

impl DescriptorBuffers {
    pub(super) fn submit(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match Submission::of(call) {
            Some(submission) => {
                self.known.submissions += 1;
                let may_wait_for_host =
                    submission.batches().flat_map(|batch| batch.waits()).any(|wait| wait.value != 0);
                for commands in submission.batches().flat_map(|batch| batch.command_buffers()) {
                    self.prepare(commands, may_wait_for_host, 0, below)?;
                }
            }
            None => self.catch_up(below)?,
        }
        below.forward(call)
    }

    /// Makes a command buffer ready to run, and gives its version.
    fn prepare(
        &mut self,
        commands: vk::CommandBuffer,
        may_wait_for_host: bool,
        depth: usize,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let mut recording = std::mem::take(self.known.recordings.of(commands));
        recording.may_wait_for_host = may_wait_for_host;
        let prepared = self.run_steps(&mut recording, depth, below);
        let version = recording.version;
        *self.known.recordings.of(commands) = recording;
        prepared.map(|()| version)
    }

    fn run_steps(&mut self, recording: &mut Recording, depth: usize, below: &mut Below<'_>) -> Result<()> {
        let mut is_outdated = recording.version == 0;
        for step in &mut recording.steps {
            match step {
                Step::Transfer(transfer) => transfer.apply(&mut self.known.mirror, below)?,
                Step::Use(instance) => {
                    is_outdated |= self.refresh(&mut instance.borrow_mut(), recording.is_simultaneous, below)?
                }
                Step::Execute(secondary, seen) if depth < MOST_NESTING => {
                    let version = self.prepare(*secondary, recording.may_wait_for_host, depth + 1, below)?;
                    is_outdated |= std::mem::replace(seen, version) != version;
                }
                Step::Execute(..) => {}
            }
        }
        let Some(held) = recording.held.as_ref().filter(|_| is_outdated) else { return Ok(()) };
        if recording.is_simultaneous && recording.version != 0 {
            below.device_wait_idle()?;
        }
        recording.version = self.known.submissions;
        held.iter().try_for_each(|call| below.send(call).map(drop))
    }

    fn changes(&mut self, instance: &Instance, below: &mut Below<'_>) -> Result<Vec<Change>> {
        let mut captured =
            Captured { mirror: &self.known.mirror, dictionary: &mut self.known.dictionary, sizes: &self.sizes };
        instance.changes(&mut captured, below)
    }

    /// Says whether anything changed.
    ///
    /// What the host overwrote, pending work cannot be reading. What a transfer overwrote, it can. That work is of an
    /// earlier submission, since a higher pass cuts each before such a transfer.
    fn refresh(&mut self, instance: &mut Instance, is_simultaneous: bool, below: &mut Below<'_>) -> Result<bool> {
        let changes = self.changes(instance, below)?;
        let is_plain = matches!(instance.home, Home::Set(_));
        let must_wait =
            instance.submission != 0 && changes.iter().any(|change| change.is_ordered_by_device || is_plain);
        if must_wait && (instance.is_shared || is_simultaneous) {
            below.device_wait_idle()?;
        }
        instance.submission = self.known.submissions;
        self.write(instance, &changes, below)?;
        Ok(!changes.is_empty())
    }

    fn write(&mut self, instance: &mut Instance, changes: &[Change], below: &mut Below<'_>) -> Result<()> {
        if !changes.is_empty() {
            match (&mut self.store, instance.home) {
                (Store::Heap(heap), Home::Heap(span)) => heap.write(span, &instance.layout, changes),
                (Store::Sets(sets), Home::Set(set)) => {
                    sets.write(set, &instance.layout, changes, &self.known.buffers, below)?
                }
                _ => {}
            }
            below.report.count("descriptors made anew", changes.len() as u64);
        }
        instance.commit(changes, &self.known.mirror, &self.known.dictionary);
        Ok(())
    }

    /// The host is about to let waiting work go, and may have written its descriptors since it was submitted.
    fn catch_up(&mut self, below: &mut Below<'_>) -> Result<()> {
        let mirror = &self.known.mirror;
        if std::mem::replace(&mut self.known.caught_up, mirror.clock) == mirror.clock {
            return Ok(());
        }
        let mut late: Vec<(SharedInstance, bool)> = Vec::new();
        for recording in self.known.recordings.values_mut() {
            late.extend(recording.steps.iter().filter_map(|step| match step {
                Step::Use(instance) if instance.borrow().has_late_writes(mirror) => {
                    Some((instance.clone(), recording.may_wait_for_host))
                }
                _ => None,
            }));
        }
        for (instance, may_wait_for_host) in late {
            let instance = &mut instance.borrow_mut();
            let changes = self.changes(instance, below)?;
            if let Home::Heap(_) = instance.home {
                self.write(instance, &changes, below)?;
            } else if may_wait_for_host && !changes.is_empty() {
                below.report.warn(
                    "descriptors change after their work was submitted; if it is still waiting, it gets the old ones",
                );
            }
        }
        Ok(())
    }
}

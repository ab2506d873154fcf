//! Writes the real descriptors of what is about to run.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use super::binding::{Recording, SharedInstance, Step};
use super::instance::{Captured, Change, Home, Instance};
use super::{DescriptorBuffers, Store};
use crate::pass::Below;
use crate::{Result, held, slots};

/// Secondary command buffers are followed this deep.
const MOST_NESTING: usize = 32;

pub fn follows(command: Command) -> bool {
    matches!(command, Command::QueueSubmit | Command::QueueSubmit2 | Command::SignalSemaphore | Command::SetEvent)
}

/// The command buffers of a submission, and whether it waits for a timeline semaphore.
unsafe fn submitted(command: Command, args: &Args) -> (Vec<u64>, bool) {
    let (mut all, mut is_gated) = (Vec::new(), false);
    // SAFETY: the arguments are this command's.
    unsafe {
        if command == Command::QueueSubmit {
            for batch in raw::slice(args[2] as *const vk::SubmitInfo, args[1] as u32) {
                all.extend(
                    raw::slice(batch.p_command_buffers, batch.command_buffer_count).iter().map(|it| it.as_raw()),
                );
                let values = raw::find::<vk::TimelineSemaphoreSubmitInfo>(batch.p_next);
                let values =
                    values.map_or(&[][..], |it| raw::slice(it.p_wait_semaphore_values, it.wait_semaphore_value_count));
                is_gated |= values.iter().any(|value| *value != 0);
            }
        } else {
            for batch in raw::slice(args[2] as *const vk::SubmitInfo2, args[1] as u32) {
                let infos = raw::slice(batch.p_command_buffer_infos, batch.command_buffer_info_count);
                all.extend(infos.iter().map(|info| info.command_buffer.as_raw()));
                is_gated |= raw::slice(batch.p_wait_semaphore_infos, batch.wait_semaphore_info_count)
                    .iter()
                    .any(|it| it.value != 0);
            }
        }
    }
    (all, is_gated)
}

impl DescriptorBuffers {
    /// # Safety
    /// The arguments must be those of the command.
    pub(super) unsafe fn submit(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the caller's promise.
        unsafe {
            if matches!(command, Command::QueueSubmit | Command::QueueSubmit2) {
                self.known.submissions += 1;
                let (all, is_gated) = submitted(command, args);
                all.into_iter().try_for_each(|commands| self.prepare(commands, is_gated, 0, below).map(drop))?;
            } else {
                self.catch_up(below)?;
            }
            below.forward_raw(command, args)
        }
    }

    /// Makes a command buffer ready to run, and gives its edition.
    fn prepare(&mut self, commands: u64, is_gated: bool, depth: usize, below: &mut Below<'_>) -> Result<u64> {
        let mut recording = std::mem::take(self.known.recordings.of(commands));
        recording.is_gated = is_gated;
        let prepared = self.run_steps(&mut recording, depth, below);
        let edition = recording.edition;
        *self.known.recordings.of(commands) = recording;
        prepared.map(|()| edition)
    }

    fn run_steps(&mut self, recording: &mut Recording, depth: usize, below: &mut Below<'_>) -> Result<()> {
        let mut is_outdated = recording.edition == 0;
        for step in &mut recording.steps {
            match step {
                Step::Transfer(transfer) => transfer.apply(&mut self.known.mirror, below)?,
                Step::Use(instance) => {
                    is_outdated |= self.refresh(&mut instance.borrow_mut(), recording.is_simultaneous, below)?
                }
                Step::Execute(secondary, seen) if depth < MOST_NESTING => {
                    let edition = self.prepare(*secondary, recording.is_gated, depth + 1, below)?;
                    is_outdated |= std::mem::replace(seen, edition) != edition;
                }
                Step::Execute(..) => {}
            }
        }
        let Some(held) = recording.held.as_ref().filter(|_| is_outdated) else { return Ok(()) };
        if recording.is_simultaneous && recording.edition != 0 {
            wait_idle(below)?;
        }
        recording.edition = self.known.submissions;
        let mut arena = Arena::default();
        for (command, args) in held.calls() {
            arena.reset();
            // SAFETY: the objects of a command buffer that is submitted are alive, or kept by us.
            unsafe { below.run(*command, &held::deep_copy(*command, args, &mut arena)) }?;
        }
        Ok(())
    }

    fn changes(&mut self, instance: &Instance, below: &mut Below<'_>) -> Result<Vec<Change>> {
        let mut captured =
            Captured { mirror: &self.known.mirror, dictionary: &mut self.known.dictionary, sizes: &self.sizes };
        instance.changes(&mut captured, below)
    }

    /// Says whether anything changed.
    ///
    /// What the host overwrote, pending work cannot be reading. What a transfer overwrote, it can.
    fn refresh(&mut self, instance: &mut Instance, is_simultaneous: bool, below: &mut Below<'_>) -> Result<bool> {
        let changes = self.changes(instance, below)?;
        let is_plain = matches!(instance.home, Home::Set(_));
        let must_wait =
            instance.submission != 0 && changes.iter().any(|change| change.is_ordered_by_device || is_plain);
        if must_wait && instance.submission == self.known.submissions {
            below.report.warn(
                "a transfer replaces descriptors of a large or repeated set within one submission; draws before it get \
                 the new ones too",
            );
        } else if must_wait && (instance.is_shared || is_simultaneous) {
            wait_idle(below)?;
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
                    Some((instance.clone(), recording.is_gated))
                }
                _ => None,
            }));
        }
        for (instance, is_gated) in late {
            let instance = &mut instance.borrow_mut();
            let changes = self.changes(instance, below)?;
            if let Home::Heap(_) = instance.home {
                self.write(instance, &changes, below)?;
            } else if is_gated && !changes.is_empty() {
                below.report.warn(
                    "descriptors change after their work was submitted; if it is still waiting, it gets the old ones",
                );
            }
        }
        Ok(())
    }
}

fn wait_idle(below: &mut Below<'_>) -> Result<()> {
    // SAFETY: the device is live.
    unsafe { below.run(Command::DeviceWaitIdle, &slots![below.device()]) }
}

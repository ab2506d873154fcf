//! Binds the real heaps in command buffers, and brings them up to date before work runs.

use std::rc::Rc;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::heap::{self, Bind, Kind};
use vkreplay_state::order::Submission;

use super::heap::Heap;
use super::state::{DescriptorHeaps, Step};
use super::translation::Sources;
use crate::pass::{Below, Call, Outgoing, SUCCESS, view};
use crate::passes::moved::mirror::Place;
use crate::passes::moved::transfers;
use crate::{Error, Result, recordings};

/// Secondary command buffers are followed this deep.
const MOST_NESTING: usize = 32;
/// So many heaps that no command buffer binds are kept, in case that one does again.
const MOST_IDLE_HEAPS: usize = 16;

pub fn is_recorded(command: Command) -> bool {
    use Command::*;
    matches!(command, CmdBindResourceHeapEXT | CmdBindSamplerHeapEXT | CmdExecuteCommands)
        || recordings::follows(command)
        || transfers::follows(command)
}

/// The host may have written descriptors since it submitted the work that a signal lets go.
pub fn starts_work(command: Command) -> bool {
    matches!(command, Command::QueueSubmit | Command::QueueSubmit2 | Command::SignalSemaphore | Command::SetEvent)
}

impl DescriptorHeaps {
    pub(super) fn record(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let commands = call.command_buffer().unwrap_or_default();
        let bound: Vec<_> =
            heap::binds(call).map(|(kind, info)| self.bind(kind, info, below)).collect::<Result<_>>()?;
        let steps: Vec<Step> = match call {
            Call::CmdExecuteCommands(call) => call.command_buffers().iter().map(Step::Execute).collect(),
            _ if transfers::follows(call.command()) => {
                let transfers = transfers::of(call, &self.buffers).into_iter();
                transfers
                    .filter(|it| self.mirror.watched_part(it.target, it.size).is_some())
                    .map(Step::Transfer)
                    .collect()
            }
            _ => Vec::new(),
        };
        let returned = match recordings::follows(call.command()) {
            true => recordings::forward(&mut self.recordings, call, below).map(|_| SUCCESS)?,
            false => below.forward(call)?,
        };
        if !steps.is_empty() || !bound.is_empty() {
            let recording = self.recordings.of(commands);
            recording.steps.extend(steps);
            recording.heaps.retain(|users| !bound.iter().any(|new| Rc::ptr_eq(new, users)));
            recording.heaps.extend(bound);
        }
        Ok(returned)
    }

    /// Puts the real heap into `info`, and gives its [`Heap::users`].
    fn bind(&mut self, kind: Kind, info: view::BindHeapInfoEXT<Decoded<'_>>, below: &mut Below<'_>) -> Result<Rc<()>> {
        let captured = Bind::parse(info);
        let is_it = |heap: &Heap| heap.source.is_some() && heap.kind == kind && heap.captured == captured;
        let heap = match self.heaps.iter().rposition(is_it) {
            Some(index) => self.heaps.remove(index),
            None => self.new_heap(kind, captured, below)?,
        };
        info.heap_range().set_address(heap.real.address);
        info.heap_range().set_size(heap.real.size);
        info.set_reserved_range_offset(heap.real.reserved.start);
        info.set_reserved_range_size(heap.real.reserved.end - heap.real.reserved.start);
        let users = heap.users.clone();
        self.heaps.push(heap);
        Ok(users)
    }

    fn new_heap(&mut self, kind: Kind, captured: Bind, below: &mut Below<'_>) -> Result<Heap> {
        let mut holders = self.buffers.overlapping(captured.address..captured.address.saturating_add(1));
        let buffer = holders
            .find(|it| it.usage.contains(heap::BUFFER_USAGE) && it.addresses().end - captured.address >= captured.size)
            .ok_or_else(|| Error::invalid("a heap is bound that is in no buffer which was made for heaps"))?;
        let source = (buffer.handle, Place::of(buffer).plus(captured.address - buffer.address));
        drop(holders);
        self.drop_idle_heaps(below);
        Heap::new(kind, captured, source, &self.layouts[kind as usize], below.driver())
    }

    /// A command buffer that has been reset is not pending, so the device is done with these.
    pub(super) fn drop_idle_heaps(&mut self, below: &mut Below<'_>) {
        let mut surplus = self.heaps.iter().filter(|heap| !heap.is_bound()).count().saturating_sub(MOST_IDLE_HEAPS);
        let goes = |heap: &mut Heap| {
            let goes = !heap.is_bound() && (heap.source.is_none() || surplus > 0);
            surplus = surplus.saturating_sub(goes.into());
            goes
        };
        self.heaps.extract_if(.., goes).for_each(|heap| heap.destroy(below.driver()));
    }

    /// Carries out the transfers of a command buffer on the mirror. Says whether pending work may read what they replace.
    fn run_steps(&mut self, commands: vk::CommandBuffer, depth: usize, below: &mut Below<'_>) -> Result<bool> {
        let (steps, mut is_busy) = (std::mem::take(&mut self.recordings.of(commands).steps), false);
        for step in &steps {
            is_busy |= match step {
                Step::Transfer(transfer) => {
                    transfer.apply(&mut self.mirror, below)?;
                    self.note_write(transfer.target, transfer.size)
                }
                Step::Execute(secondary) => depth < MOST_NESTING && self.run_steps(*secondary, depth + 1, below)?,
            };
        }
        self.recordings.of(commands).steps = steps;
        Ok(is_busy)
    }

    pub(super) fn start_work(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let mut must_wait = false;
        for commands in Submission::of(call).iter().flat_map(|it| it.batches()).flat_map(|it| it.command_buffers()) {
            must_wait |= self.run_steps(commands, 0, below)?;
        }
        // What the host overwrote, pending work cannot be reading. What a transfer overwrites, it can.
        if must_wait {
            below.device_wait_idle()?;
        }
        let changed = self.meanings.each_mut().map(|meanings| std::mem::take(&mut meanings.changed));
        for heap in &mut self.heaps {
            let (kind, layout) = (heap.kind as usize, &self.layouts[heap.kind as usize]);
            changed[kind].iter().for_each(|prefix| heap.note_meaning(*prefix, layout));
            if heap.is_bound() {
                let (meanings, buffers, is_same_device) = (&self.meanings[kind], &self.buffers, self.is_same_device);
                heap.refresh(&Sources { layout, meanings, buffers, is_same_device }, &self.mirror, below)?;
            }
            heap.is_busy = heap.is_bound();
        }
        below.forward(call)
    }
}

//! Decides which calls go to the [lanes](super::lanes), and when those must catch up.

use std::num::NonZero;
use std::time::Instant;

use ash::vk::ObjectType;
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Call, Command, Id, Record};

use super::Replayer;
use super::lanes::Lanes;
use crate::{Recording, Result, crash};

/// Calls after which the choice between one thread and several is made anew.
const WINDOW: u64 = 1 << 16;
/// Windows after which the slower way is tried again.
const RETRIAL: u64 = 32;
const MOST_LANES: usize = 8;

/// Watches how the program spread its calls over its threads.
#[derive(Default)]
pub struct Threads {
    pub current: u32,
    /// Whether recording goes to the lanes.
    pub parallel: bool,
    run_start: u64,
    window_start: u64,
    calls: [u64; 16],
    windows: u64,
    window_began: Option<Instant>,
    /// Seconds for a call in the latest window on one thread, and on several. Zero until it has been tried.
    costs: [f64; 2],
}

impl Threads {
    /// At the end of a window, how many threads had a fair share of it.
    fn switch_to(&mut self, call: &Call<'_>) -> Option<usize> {
        let run = call.number.saturating_sub(std::mem::replace(&mut self.run_start, call.number));
        self.calls[std::mem::replace(&mut self.current, call.thread) as usize % self.calls.len()] += run;
        let window = Some(call.number.abs_diff(self.window_start)).filter(|window| *window >= WINDOW)?;
        self.window_start = call.number;
        self.windows += 1;
        let began = self.window_began.replace(Instant::now());
        self.costs[usize::from(self.parallel)] =
            began.map_or(f64::MAX, |began| began.elapsed().as_secs_f64() / window as f64);
        Some(std::mem::take(&mut self.calls).iter().filter(|calls| **calls > window / 20).count())
    }

    /// Handing calls over pays only if the driver is slow to record them and other cores are free, so it is measured.
    fn should_spread(&self) -> bool {
        let [serial, parallel] = self.costs;
        (parallel < serial * 0.9) != (self.windows % RETRIAL == 2)
    }
}

impl Replayer {
    #[cold]
    pub(super) fn switch_thread(&mut self, call: &Call<'_>) -> Result<()> {
        let Some(busy) = self.threads.switch_to(call) else { return Ok(()) };
        if self.options.recording == Recording::Automatic {
            let lanes = busy.min(std::thread::available_parallelism().map_or(1, NonZero::get)).min(MOST_LANES);
            self.threads.parallel = lanes > 1 && self.threads.should_spread() && self.lanes.start(lanes);
            if !self.threads.parallel {
                return self.catch_up();
            }
        }
        Ok(())
    }

    /// Gives a call to its lane, if no pass needs to see it.
    #[inline(always)]
    pub(super) fn hand_over(&mut self, call: &Call<'_>) -> Result<bool> {
        let (command, id) = (call.command, Id(call.words.first().copied().unwrap_or(0)));
        let Some(buffer) = self.objects.get(id).filter(|object| object.ty == ObjectType::COMMAND_BUFFER) else {
            return Ok(false);
        };
        let Some(Some(chain)) = self.chains.get(buffer.owner as usize) else { return Ok(false) };
        let functions = &chain.shared.driver.table;
        let records = command.def().class == Class::Record && command != Command::CmdExecuteCommands
            || command == Command::EndCommandBuffer;
        let is_plain = call.returned && !call.implied && call.words.len() <= Lanes::CALL_WORDS;
        if !records || !is_plain || chain.shared.routes[command as usize] != 0 || functions.get(command).is_none() {
            return Ok(false);
        }
        match (command, call.words) {
            (Command::CmdBindDescriptorSets, [_, _, _, _, count, _, sets @ ..]) => {
                sets.iter()
                    .take(*count as usize)
                    .for_each(|set| self.lanes.note_sets_of(self.objects.parent(Id(*set))));
            }
            (Command::CmdBindDescriptorSets2, _) => self.lanes.note_sets_of(Id::NULL),
            _ => {}
        }
        if !self.lanes.continue_with(id, call) {
            let (pool, table) = (self.objects.parent(id), &self.objects.table);
            self.lanes.turn_to(id, pool, (buffer.owner, functions), table, self.position)?;
            return Ok(self.lanes.continue_with(id, call));
        }
        Ok(true)
    }

    /// Has those lanes catch up whose calls must come before a record that the engine carries out itself.
    pub(super) fn make_way_for(&mut self, record: &Record<'_>) -> Result<()> {
        use Command::*;
        let call = match record {
            Record::MemoryWrite { .. } => return Ok(()),
            Record::Call(call) if call.command != CmdExecuteCommands => call,
            _ => return self.catch_up(),
        };
        let first = Id(call.words.first().copied().unwrap_or(0));
        if self.objects.get(first).is_some_and(|object| object.ty == ObjectType::COMMAND_BUFFER) {
            return self.catch_up_with(Some(self.objects.parent(first)));
        }
        let pool = Id(call.words.get(1).copied().unwrap_or(0));
        match (call.command, call.command.def().class) {
            // Each of the program's threads resets its own pools while the others record.
            (ResetCommandPool, _) => self.catch_up_with(Some(pool)),
            (ResetDescriptorPool, _) if !self.lanes.may_bind_sets_of(pool) => Ok(()),
            (AllocateCommandBuffers | CreateDevice, _) => self.catch_up(),
            // A set that is bound may be updated only where Vulkan lets that happen during recording too.
            (UpdateDescriptorSets | UpdateDescriptorSetWithTemplate, _) | (_, Class::Create | Class::Query) => Ok(()),
            _ => self.catch_up(),
        }
    }

    pub(super) fn catch_up(&mut self) -> Result<()> {
        if self.lanes.are_idle() { Ok(()) } else { self.catch_up_with(None) }
    }

    fn catch_up_with(&mut self, pool: Option<Id>) -> Result<()> {
        let outcome = self.lanes.catch_up(pool, &self.objects.table);
        crash::enter(self.position);
        outcome
    }
}

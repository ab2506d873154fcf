//! Query results from before the frames.
//!
//! No call puts a number into a query, so each copy of such a result is followed by an update that writes it.

use ash::vk::QueryResultFlags as Flags;
use rustc_hash::FxHashMap;
use vkreplay_formats::container::Writer;
use vkreplay_formats::{Command, Id, Value};

use crate::backlog::batches_of;
use crate::driver::Error;
use crate::plan::Plan;
use crate::script::Script;
use crate::tracker::{MOST_NESTING, command_buffers};
use crate::vulkan::{Vk, call};

#[derive(Clone, Copy)]
struct Queries {
    pool: Id,
    first: u32,
    count: u32,
}

impl Queries {
    fn of(call: Value<'_>) -> Self {
        Self {
            pool: call.get("queryPool").id(),
            first: call.get("firstQuery").u32(),
            count: call.get("queryCount").u32(),
        }
    }

    fn place_of(self, index: u32) -> Option<u64> {
        index.checked_sub(self.first).filter(|place| *place < self.count).map(u64::from)
    }
}

#[derive(Clone, Copy)]
struct ResultCopy {
    /// Of its record in the draft.
    position: usize,
    command_buffer: Id,
    queries: Queries,
    buffer: Id,
    offset: u64,
    stride: u64,
    flags: Flags,
}

#[derive(Clone, Copy)]
enum Step {
    Reset(Queries),
    Copy(ResultCopy),
    Execute(Id),
}

/// Offsets in a buffer, each with its bytes.
type Updates = Vec<(u64, Vec<u8>)>;

/// By the position of a copy.
#[derive(Default)]
pub struct Corrections(FxHashMap<usize, (ResultCopy, Updates)>);

impl Corrections {
    /// Writes what is to follow the record at `position`.
    pub fn write(&self, position: usize, writer: &mut Writer) -> Result<(), Error> {
        let Some((copy, updates)) = self.0.get(&position).filter(|(_, updates)| !updates.is_empty()) else {
            return Ok(());
        };
        let mut script = Script::new(writer, 0);
        let (mut out, commands) = (Vk::new(&mut script, Id::NULL, Default::default()), copy.command_buffer.0.into());
        out.barrier_between_transfers(commands);
        for (offset, bytes) in updates {
            call!(out, CmdUpdateBuffer, commands, copy.buffer.0, *offset, bytes.len() as u64, &bytes[..]);
        }
        out.check()
    }
}

/// Runs the resets and copies of queries in the order of submission.
pub struct QueryCopies<'a> {
    plan: &'a Plan,
    /// The results that have not been reset yet, by pool and index.
    results: FxHashMap<Id, FxHashMap<u32, Vec<u64>>>,
    recorded: FxHashMap<Id, Vec<Step>>,
    corrections: Corrections,
    is_exact: bool,
}

impl<'a> QueryCopies<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let results = plan.queries.iter().map(|(pool, results)| (*pool, results.available.clone())).collect();
        Self { plan, results, recorded: Default::default(), corrections: Default::default(), is_exact: true }
    }

    /// Whether a command matters inside the snapshot too.
    pub fn follows(command: Command) -> bool {
        use Command::*;
        matches!(command, CmdResetQueryPool | CmdCopyQueryPoolResults | CmdExecuteCommands | QueueSubmit | QueueSubmit2)
    }

    pub fn observe(&mut self, position: usize, command: Command, call: Value<'_>, is_in_frames: bool) {
        if self.results.is_empty() {
            return;
        }
        let command_buffer = call.try_get("commandBuffer").map_or(Id::NULL, Value::id);
        // The snapshot's own command buffers only make the queries available.
        let is_programs = is_in_frames || self.plan.live.contains_key(&command_buffer);
        let mut record = |step| self.recorded.entry(command_buffer).or_default().extend(is_programs.then_some(step));
        match command {
            Command::BeginCommandBuffer => _ = self.recorded.remove(&command_buffer),
            Command::CmdResetQueryPool => record(Step::Reset(Queries::of(call))),
            Command::CmdExecuteCommands => call.get("pCommandBuffers").ids().map(Step::Execute).for_each(record),
            Command::CmdCopyQueryPoolResults => record(Step::Copy(ResultCopy {
                position,
                command_buffer,
                queries: Queries::of(call),
                buffer: call.get("dstBuffer").id(),
                offset: call.get("dstOffset").u64(),
                stride: call.get("stride").u64(),
                flags: Flags::from_raw(call.get("flags").u32()),
            })),
            Command::ResetQueryPool => self.run(Step::Reset(Queries::of(call)), 0),
            Command::DestroyQueryPool => self.results.entry(call.get("queryPool").id()).or_default().clear(),
            Command::QueueSubmit | Command::QueueSubmit2 => {
                let submitted = batches_of(command, call).iter().flat_map(command_buffers);
                submitted.for_each(|handle| self.run(Step::Execute(handle.id()), 0));
            }
            _ => {}
        }
    }

    fn run(&mut self, step: Step, depth: usize) {
        match step {
            Step::Reset(queries) => {
                self.results.entry(queries.pool).or_default().retain(|index, _| queries.place_of(*index).is_none());
            }
            Step::Copy(copy) => self.copy(copy),
            Step::Execute(command_buffer) => {
                // Taking it out also stops one that executes itself.
                if let Some(steps) = (depth < MOST_NESTING).then(|| self.recorded.remove(&command_buffer)).flatten() {
                    steps.iter().for_each(|step| self.run(*step, depth + 1));
                    self.recorded.insert(command_buffer, steps);
                }
            }
        }
    }

    fn copy(&mut self, copy: ResultCopy) {
        let width = if copy.flags.contains(Flags::TYPE_64) { 8 } else { 4 };
        let update = |(index, numbers): (&u32, &Vec<u64>)| {
            let offset = copy.offset.wrapping_add(copy.queries.place_of(*index)?.wrapping_mul(copy.stride));
            Some((offset, numbers.iter().flat_map(|number| number.to_le_bytes().into_iter().take(width)).collect()))
        };
        let mut updates: Updates =
            self.results.get(&copy.queries.pool).into_iter().flatten().filter_map(update).collect();
        updates.sort_unstable();
        // A correction holds for every run of its command buffer, so it must be right for the latest.
        let earlier = self.corrections.0.insert(copy.position, (copy, updates.clone()));
        self.is_exact &= earlier.is_none_or(|(_, earlier)| earlier == updates);
    }

    /// Also whether every copy could be corrected.
    pub fn finish(self) -> (Corrections, bool) {
        (self.corrections, self.is_exact)
    }
}

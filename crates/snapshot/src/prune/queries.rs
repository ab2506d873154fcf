//! Query results from before the frames.
//!
//! No call puts a number into a query, so each copy of such a result is followed by an update that writes it. A command
//! buffer that copies an old result in one run and a newer one in the next is recorded once for each kind of run.

use ash::vk::{self, QueryResultFlags as Flags};
use rustc_hash::FxHashMap;
use vkreplay_formats::container::Writer;
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Call, Command, Id, Record, Value};
use vkreplay_state::order::Submission;

use crate::copier::Copier;
use crate::driver::Error;
use crate::plan::Plan;
use crate::script::Script;
use crate::tracker::MOST_NESTING;
use crate::vulkan::{Vk, call, typed};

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
    /// With the word of the call that names it.
    Execute(Id, usize),
}

/// Offsets in a buffer, each with its bytes.
type Updates = Vec<(u64, Vec<u8>)>;

#[derive(PartialEq)]
enum Edit {
    /// These follow the call.
    Update(Id, Updates),
    /// This word of the call names a duplicate, by its number.
    Rename(usize, u32),
}

/// Each with the position of its record in the draft, in order.
type Edits = Vec<(usize, Edit)>;

#[derive(Clone, Copy, Default)]
struct Allocation {
    device: Id,
    pool: Id,
    is_secondary: bool,
}

/// What a command buffer holds from one `vkBeginCommandBuffer` on.
#[derive(Default)]
struct Recording {
    allocation: Allocation,
    /// The word of the usage flags in that call.
    usage_word: Option<usize>,
    steps: Vec<(usize, Step)>,
    /// What its runs need. The first kind is the command buffer's own, and each other has the number of a duplicate.
    versions: Vec<(Option<u32>, Edits)>,
    /// Whether a duplicate executes it too, which Vulkan allows only with simultaneous use.
    is_shared: bool,
}

#[derive(Default)]
pub struct Corrections {
    /// By the position where each begins.
    recordings: FxHashMap<usize, Recording>,
    /// Where each command buffer last began.
    begun: FxHashMap<Id, usize>,
    submissions: Edits,
    /// That of duplicate 0: above all of the draft's.
    first_id: u32,
}

impl Corrections {
    /// Copies the call at `position`, with all that it needs.
    pub fn copy(&mut self, position: usize, call: Call<'_>, copier: &mut Copier, to: &mut Writer) -> Result<(), Error> {
        let (own, begins) = (Id(call.words.first().copied().unwrap_or(0)), call.command == Command::BeginCommandBuffer);
        if begins {
            self.begun.insert(own, position);
        }
        let is_recorded =
            begins || call.command == Command::EndCommandBuffer || call.command.def().class == Class::Record;
        let recording = self.begun.get(&own).filter(|_| is_recorded).and_then(|begun| self.recordings.get(begun));
        let Some(recording) = recording.filter(|recording| !recording.versions.is_empty()) else {
            return self.write(position, call, &self.submissions, copier, to);
        };
        for (duplicate, edits) in &recording.versions {
            let mut words = call.words.to_vec();
            if let Some(word) = recording.usage_word.filter(|_| begins && recording.is_shared) {
                words[word] |= vk::CommandBufferUsageFlags::SIMULTANEOUS_USE.as_raw();
            }
            words[0] = duplicate.map_or(own.0, |number| self.first_id + number);
            if begins && duplicate.is_some() {
                allocate(recording.allocation, Id(words[0]), to)?;
            }
            self.write(position, Call { words: &words, ..call }, edits, copier, to)?;
        }
        Ok(())
    }

    fn write(
        &self,
        at: usize,
        call: Call<'_>,
        edits: &Edits,
        copier: &mut Copier,
        to: &mut Writer,
    ) -> Result<(), Error> {
        let edits = edits[edits.partition_point(|(position, _)| *position < at)..].iter();
        let edits = edits.take_while(|(position, _)| *position == at).map(|(_, edit)| edit);
        let mut words = std::borrow::Cow::from(call.words);
        for edit in edits.clone() {
            if let Edit::Rename(word, number) = edit {
                words.to_mut()[*word] = self.first_id + number;
            }
        }
        copier.copy(Record::Call(Call { words: &words, ..call }), to)?;
        for edit in edits {
            let Edit::Update(buffer, updates) = edit else { continue };
            let mut script = Script::new(to, 0);
            let (mut out, commands) = (Vk::new(&mut script, Id::NULL, Default::default()), words[0].into());
            out.barrier_between_transfers(commands);
            for (offset, bytes) in updates {
                call!(out, CmdUpdateBuffer, commands, buffer.0, *offset, bytes.len() as u64, &bytes[..]);
            }
            out.check()?;
        }
        Ok(())
    }
}

fn allocate(Allocation { device, pool, is_secondary }: Allocation, id: Id, writer: &mut Writer) -> Result<(), Error> {
    let mut script = Script::new(writer, 0);
    let mut out = Vk::new(&mut script, device, Default::default());
    let info = vk::CommandBufferAllocateInfo::default()
        .command_pool(typed(pool.0.into()))
        .level(vk::CommandBufferLevel::from_raw(is_secondary.into()))
        .command_buffer_count(1);
    call!(out, AllocateCommandBuffers, device.0, &info, &mut u64::from(id.0));
    out.check()
}

/// Runs the resets and copies of queries in the order of submission.
pub struct QueryCopies<'a> {
    plan: &'a Plan,
    /// The results that have not been reset yet, by pool and index.
    results: FxHashMap<Id, FxHashMap<u32, Vec<u64>>>,
    allocations: FxHashMap<Id, Allocation>,
    corrections: Corrections,
    duplicates: u32,
}

impl<'a> QueryCopies<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let results = plan.queries.iter().map(|(pool, results)| (*pool, results.available.clone())).collect();
        let corrections = Corrections { first_id: plan.id_limit, ..Default::default() };
        Self { plan, results, allocations: Default::default(), corrections, duplicates: 0 }
    }

    /// Whether a command matters inside the snapshot too.
    pub fn follows(command: Command) -> bool {
        use Command::*;
        matches!(command, CmdResetQueryPool | CmdCopyQueryPoolResults | CmdExecuteCommands | QueueSubmit | QueueSubmit2)
            || matches!(command, AllocateCommandBuffers | BeginCommandBuffer)
    }

    pub fn observe(&mut self, position: usize, command: Command, call: Value<'_>, is_in_frames: bool) {
        if self.results.is_empty() {
            return;
        }
        let Corrections { recordings, begun, first_id, .. } = &mut self.corrections;
        call.each_handle(&mut |handle| {
            *first_id = handle.ids().filter(|id| id.is_object()).fold(*first_id, |limit, id| limit.max(id.0 + 1));
        });
        let command_buffer = call.try_get("commandBuffer").map_or(Id::NULL, Value::id);
        let mut record = |step| {
            let recording = begun.get(&command_buffer).and_then(|begun| recordings.get_mut(begun));
            recording.into_iter().for_each(|recording| recording.steps.push((position, step)));
        };
        let execute = |handle: Value<'_>| Some(Step::Execute(handle.id(), handle.position()?));
        match command {
            Command::AllocateCommandBuffers => {
                let (info, device) = (call.get("pAllocateInfo"), call.get("device").id());
                let allocation =
                    Allocation { device, pool: info.get("commandPool").id(), is_secondary: info.get("level").bool() };
                self.allocations.extend(call.get("pCommandBuffers").ids().map(|id| (id, allocation)));
            }
            // The snapshot's own command buffers only make the queries available.
            Command::BeginCommandBuffer if is_in_frames || self.plan.live.contains_key(&command_buffer) => {
                let allocation = self.allocations.get(&command_buffer).copied().unwrap_or_default();
                let usage_word = call.get("pBeginInfo").get("flags").position();
                recordings.insert(position, Recording { allocation, usage_word, ..Default::default() });
                begun.insert(command_buffer, position);
            }
            Command::CmdResetQueryPool => record(Step::Reset(Queries::of(call))),
            Command::CmdExecuteCommands => call.get("pCommandBuffers").iter().filter_map(execute).for_each(record),
            Command::CmdCopyQueryPoolResults => record(Step::Copy(ResultCopy {
                queries: Queries::of(call),
                buffer: call.get("dstBuffer").id(),
                offset: call.get("dstOffset").u64(),
                stride: call.get("stride").u64(),
                flags: Flags::from_raw(call.get("flags").u32()),
            })),
            Command::ResetQueryPool => _ = self.run(Step::Reset(Queries::of(call)), 0),
            Command::DestroyQueryPool => self.results.entry(call.get("queryPool").id()).or_default().clear(),
            Command::QueueSubmit | Command::QueueSubmit2 => {
                let batches = call.call().and_then(Submission::of).into_iter().flat_map(Submission::batches);
                for step in batches.flat_map(|batch| batch.command_buffer_places()).filter_map(execute) {
                    let edit = self.run(step, 0);
                    self.corrections.submissions.extend(edit.map(|edit| (position, edit)));
                }
            }
            _ => {}
        }
    }

    /// Gives what the step's call needs to be right this time.
    fn run(&mut self, step: Step, depth: usize) -> Option<Edit> {
        match step {
            Step::Reset(queries) => {
                self.results.entry(queries.pool).or_default().retain(|index, _| queries.place_of(*index).is_none());
                None
            }
            Step::Copy(copy) => self.copy(copy),
            Step::Execute(command_buffer, word) => Some(Edit::Rename(word, self.execute(command_buffer, depth)?)),
        }
    }

    /// Gives the duplicate that has to run in its stead, if any.
    fn execute(&mut self, command_buffer: Id, depth: usize) -> Option<u32> {
        let begun = *self.corrections.begun.get(&command_buffer).filter(|_| depth < MOST_NESTING)?;
        // Taking it out also stops one that executes itself.
        let mut recording = self.corrections.recordings.remove(&begun)?;
        let edits: Edits =
            recording.steps.iter().filter_map(|(at, step)| Some((*at, self.run(*step, depth + 1)?))).collect();
        let known = recording.versions.iter().find(|(_, known)| *known == edits).map(|(duplicate, _)| *duplicate);
        let duplicate = known.unwrap_or_else(|| {
            let duplicate = (!recording.versions.is_empty()).then_some(self.duplicates);
            self.duplicates += u32::from(duplicate.is_some());
            recording.versions.push((duplicate, edits));
            duplicate
        });
        for (_, step) in recording.steps.iter().filter(|_| duplicate.is_some()) {
            let Step::Execute(secondary, _) = step else { continue };
            let Corrections { recordings, begun, .. } = &mut self.corrections;
            begun.get(secondary).and_then(|at| recordings.get_mut(at)).into_iter().for_each(|it| it.is_shared = true);
        }
        self.corrections.recordings.insert(begun, recording);
        duplicate
    }

    fn copy(&self, copy: ResultCopy) -> Option<Edit> {
        let width = if copy.flags.contains(Flags::TYPE_64) { 8 } else { 4 };
        let update = |(index, numbers): (&u32, &Vec<u64>)| {
            let offset = copy.offset.wrapping_add(copy.queries.place_of(*index)?.wrapping_mul(copy.stride));
            Some((offset, numbers.iter().flat_map(|number| number.to_le_bytes().into_iter().take(width)).collect()))
        };
        let mut updates: Updates =
            self.results.get(&copy.queries.pool).into_iter().flatten().filter_map(update).collect();
        updates.sort_unstable();
        (!updates.is_empty()).then_some(Edit::Update(copy.buffer, updates))
    }

    pub fn finish(mut self) -> Corrections {
        let is_changed = |it: &Recording| it.is_shared || it.versions.iter().any(|(_, edits)| !edits.is_empty());
        self.corrections.recordings.retain(|_, recording| is_changed(recording));
        self.corrections.begun.clear();
        self.corrections
    }
}

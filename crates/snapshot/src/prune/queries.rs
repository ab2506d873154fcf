//! Query results from before the frames.
//!
//! No call puts a number into a query, so each copy of such a result is followed by an update that writes it. A command
//! buffer that copies an old result in one run and a newer one in the next is recorded once for each kind of run.

use std::ops::Range;

use ash::vk::{self, QueryResultFlags as Flags};
use rustc_hash::FxHashMap;
use vkreplay_formats::container::Writer;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{self, Outgoing, View};
use vkreplay_formats::{Call, Command, Id, Record, Value};
use vkreplay_state::addresses::AddressBook;
use vkreplay_state::effects::{self, BufferWrite, Contents, Effect, Kinds};
use vkreplay_state::objects::dispatched_on;
use vkreplay_state::order::Submission;

use crate::copier::Copier;
use crate::driver::Error;
use crate::plan::Plan;
use crate::tracker::recording::MOST_NESTING;
use crate::vulkan::device::{Answer, Destination, Device};
use crate::vulkan::trace::CallWriter;

struct ResultCopy {
    pool: Id,
    queries: Range<u32>,
    buffer: Id,
    offset: u64,
    stride: u64,
    flags: Flags,
}

enum Step {
    Reset(Id, Range<u32>),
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
///
/// These are not kept in `state`'s `Recordings`, because each has to outlast the next: the draft is read twice.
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
            let mut trace = CallWriter::new(to, 0);
            let mut out = Device::new(&mut trace, Id::NULL, Default::default());
            let commands = out.handle(Id(words[0]));
            out.barrier_between_transfers(commands);
            for (offset, bytes) in updates {
                out.cmd_update_buffer(commands, out.handle(*buffer), *offset, bytes);
            }
            out.check()?;
        }
        Ok(())
    }
}

fn allocate(Allocation { device, pool, is_secondary }: Allocation, id: Id, writer: &mut Writer) -> Result<(), Error> {
    let mut trace = CallWriter::new(writer, 0);
    let mut out = Device::new(&mut trace, device, Default::default());
    out.destination.answer(Answer::Object(id));
    out.command_buffer(out.handle(pool), is_secondary);
    out.check()
}

/// Runs the resets and copies of queries in the order of submission.
pub struct QueryCopies<'a> {
    plan: &'a Plan,
    /// The results that have not been reset yet, by pool and index.
    results: FxHashMap<Id, FxHashMap<u32, Vec<u64>>>,
    allocations: FxHashMap<Id, Allocation>,
    addresses: AddressBook,
    corrections: Corrections,
    duplicates: u32,
}

impl<'a> QueryCopies<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let results = plan.queries.iter().map(|(pool, results)| (*pool, results.available.clone())).collect();
        let corrections = Corrections { first_id: plan.id_limit, ..Default::default() };
        let (allocations, addresses) = Default::default();
        Self { plan, results, allocations, addresses, corrections, duplicates: 0 }
    }

    /// Whether a command matters inside the snapshot too.
    pub fn follows(command: Command) -> bool {
        let recorded = Kinds::RESETS_QUERIES | Kinds::EXECUTES | Kinds::WRITES_BUFFER | Kinds::WRITES_ADDRESS;
        effects::kinds(command).intersects(recorded)
            || AddressBook::follows(command)
            || Submission::COMMANDS.contains(&command)
            || matches!(command, Command::AllocateCommandBuffers | Command::BeginCommandBuffer)
    }

    pub fn observe(&mut self, position: usize, call: typed::Call<Value<'_>>, is_in_frames: bool) {
        if self.results.is_empty() {
            return;
        }
        self.addresses.observe(call);
        let Corrections { recordings, begun, first_id, .. } = &mut self.corrections;
        call.value().each_handle(&mut |handle| {
            *first_id = handle.ids().filter(|id| id.is_object()).fold(*first_id, |limit, id| limit.max(id.0 + 1));
        });
        let execute = |handle: Value<'_>| Some(Step::Execute(handle.id(), handle.position()?));
        let mut steps = Vec::new();
        match call {
            typed::Call::AllocateCommandBuffers(call) => {
                let (info, device) = (call.allocate_info(), call.device());
                let is_secondary = info.level() == vk::CommandBufferLevel::SECONDARY;
                let allocation = Allocation { device, pool: info.command_pool(), is_secondary };
                self.allocations.extend(call.command_buffers().iter().map(|id| (id, allocation)));
            }
            // The snapshot's own command buffers only make the queries available.
            typed::Call::BeginCommandBuffer(call)
                if is_in_frames || self.plan.live.contains_key(&call.command_buffer()) =>
            {
                let allocation = self.allocations.get(&call.command_buffer()).copied().unwrap_or_default();
                let usage_word = call.begin_info().place_of(|it| it.flags()).position();
                recordings.insert(position, Recording { allocation, usage_word, ..Default::default() });
                begun.insert(call.command_buffer(), position);
            }
            typed::Call::DestroyQueryPool(call) => steps.push(Step::Reset(call.query_pool(), 0..u32::MAX)),
            typed::Call::CmdExecuteCommands(call) => {
                steps.extend(call.command_buffers().value().iter().filter_map(execute))
            }
            _ => {}
        }
        let batches = Submission::of(call).into_iter().flat_map(Submission::batches);
        steps.extend(batches.flat_map(|batch| batch.command_buffer_places()).filter_map(execute));
        effects::each(call, |effect| match effect.by_buffer(|address, size| self.addresses.find(address, size)) {
            Effect::ResetQueries(queries) => steps.push(Step::Reset(queries.pool, queries.range)),
            Effect::WriteBuffer(BufferWrite { buffer, offset, contents: Contents::QueryResults(copy), .. }) => {
                let (pool, queries, stride, flags) = (copy.queries.pool, copy.queries.range, copy.stride, copy.flags);
                steps.push(Step::Copy(ResultCopy { pool, queries, buffer, offset, stride, flags }));
            }
            _ => {}
        });
        if call.command().def().class != Class::Record {
            for step in steps {
                let edit = self.run(&step, 0);
                self.corrections.submissions.extend(edit.map(|edit| (position, edit)));
            }
        } else if let Some(recording) = dispatched_on(call).and_then(|(_, id)| recordings.get_mut(begun.get(&id)?)) {
            recording.steps.extend(steps.into_iter().map(|step| (position, step)));
        }
    }

    /// Gives what the step's call needs to be right this time.
    fn run(&mut self, step: &Step, depth: usize) -> Option<Edit> {
        match step {
            Step::Reset(pool, queries) => {
                self.results.entry(*pool).or_default().retain(|index, _| !queries.contains(index));
                None
            }
            Step::Copy(copy) => self.copy(copy),
            Step::Execute(command_buffer, word) => Some(Edit::Rename(*word, self.execute(*command_buffer, depth)?)),
        }
    }

    /// Gives the duplicate that has to run in its place, if any.
    fn execute(&mut self, command_buffer: Id, depth: usize) -> Option<u32> {
        let begun = *self.corrections.begun.get(&command_buffer).filter(|_| depth < MOST_NESTING)?;
        // Taking it out also stops one that executes itself.
        let mut recording = self.corrections.recordings.remove(&begun)?;
        let edits: Edits =
            recording.steps.iter().filter_map(|(at, step)| Some((*at, self.run(step, depth + 1)?))).collect();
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

    fn copy(&self, copy: &ResultCopy) -> Option<Edit> {
        let width = if copy.flags.contains(Flags::TYPE_64) { 8 } else { 4 };
        let update = |(index, numbers): (&u32, &Vec<u64>)| {
            let nth = copy.queries.contains(index).then(|| index - copy.queries.start)?;
            let offset = copy.offset.wrapping_add(u64::from(nth).wrapping_mul(copy.stride));
            Some((offset, numbers.iter().flat_map(|number| number.to_le_bytes().into_iter().take(width)).collect()))
        };
        let mut updates: Updates = self.results.get(&copy.pool).into_iter().flatten().filter_map(update).collect();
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

//! Reads a trace beforehand for what is built, or copied, into each place of its memory.
//!
//! A structure's room is fixed when its handle is made, and what it is to hold is told only later.

use std::collections::BTreeMap;

use ash::vk::{self, Handle};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::typed::{Call, view};
use vkreplay_formats::{Command, Decoder, Id, Record, Trace, Value};
use vkreplay_state::order::{SEMAPHORE_COMMANDS, Scheduler, Submission};

use super::shape::Shape;
use crate::buffers::{Buffer, Buffers, Event, handle_of};

/// Secondary command buffers are followed this deep.
const MOST_NESTING: usize = 32;

/// What a place holds: an index into [`Demands::shapes`], and whether it was compacted.
pub type Contents = (usize, bool);

/// The bytes from one offset of an allocation or a sparse buffer on, whichever handles lie there.
#[derive(Default)]
pub struct Place {
    /// All that it ever holds.
    pub contents: FxHashSet<Contents>,
    /// The largest size that the program gives a handle there.
    pub room: u64,
    pub is_deserialized: bool,
    /// Whether its first handle is part of a snapshot.
    pub is_restored: bool,
}

#[derive(Default)]
pub struct Demands {
    pub shapes: Vec<Shape>,
    pub places: Vec<Place>,
    /// By the number of the call that makes a handle, its place.
    pub creations: FxHashMap<u64, usize>,
    /// By the number of a call, the places that are done with after it: their last buffer is gone.
    pub ends: BTreeMap<u64, Vec<usize>>,
}

#[derive(Clone, Copy)]
enum Step {
    Build { target: usize, shape: usize },
    Copy { target: usize, source: usize, compacts: bool },
    Execute(Id),
}

#[derive(Default)]
struct Progress {
    holds: Option<Contents>,
    buffers: usize,
    end: Option<u64>,
}

#[derive(Default)]
struct Reading {
    demands: Demands,
    in_snapshot: bool,
    buffers: Buffers,
    shapes: FxHashMap<Shape, usize>,
    /// By the id of an allocation or a sparse buffer, and then by offset.
    places: FxHashMap<u64, FxHashMap<u64, usize>>,
    /// For each place.
    progress: Vec<Progress>,
    places_of_buffers: FxHashMap<vk::Buffer, FxHashSet<usize>>,
    handles: FxHashMap<Id, usize>,
    recordings: FxHashMap<Id, Vec<Step>>,
    /// A copy gets what its source holds when it runs, which need not be when it is submitted.
    scheduler: Scheduler<Vec<Id>>,
}

fn is_wanted(command: Command) -> bool {
    use Command::*;
    Buffers::follows(command)
        || SEMAPHORE_COMMANDS.contains(&command)
        || Submission::COMMANDS.contains(&command)
        || matches!(command, GetBufferDeviceAddress | BeginCommandBuffer | CmdExecuteCommands)
        || matches!(command, CreateAccelerationStructureKHR | CreateAccelerationStructure2KHR)
        || matches!(command, CmdBuildAccelerationStructuresKHR | CmdBuildAccelerationStructuresIndirectKHR)
        || matches!(command, CmdCopyAccelerationStructureKHR | CmdCopyMemoryToAccelerationStructureKHR)
}

impl Demands {
    /// Damage is left for the replay to report.
    pub fn of(trace: &Trace) -> Self {
        let mut reading = Reading { in_snapshot: trace.header().has_snapshot, ..Reading::default() };
        let (mut records, mut decoder) = (trace.records(), Decoder::default());
        while let Ok(Some(record)) = records.next() {
            match record {
                Record::SnapshotEnd => reading.in_snapshot = false,
                Record::Call(encoded) if is_wanted(encoded.command) => {
                    if let Some(call) = decoder.typed(&encoded).ok().filter(|call| !call.value().failed()) {
                        reading.call(call, encoded.number);
                    }
                }
                _ => {}
            }
        }
        for (place, progress) in reading.progress.iter().enumerate() {
            progress.end.into_iter().for_each(|end| reading.demands.ends.entry(end).or_default().push(place));
        }
        reading.demands
    }
}

/// What a buffer's offsets count in, and where it starts there.
fn origin(buffer: &Buffer) -> (u64, u64) {
    if buffer.memory.is_null() { (buffer.handle.as_raw(), 0) } else { (buffer.memory.as_raw(), buffer.offset) }
}

impl Reading {
    fn call(&mut self, call: Call<Value<'_>>, number: u64) {
        let commands = call.command_buffer().unwrap_or_default();
        match call {
            Call::GetBufferDeviceAddress(it) => {
                self.buffers.set_address(handle_of(it.info().buffer()), call.value().result().u64());
            }
            Call::CreateAccelerationStructureKHR(call) => {
                let info = call.create_info();
                let buffer = self.buffers.get(handle_of(info.buffer())).map(|buffer| (*buffer, info.offset()));
                self.create(call.acceleration_structure(), buffer, info.size(), number);
            }
            Call::CreateAccelerationStructure2KHR(call) => {
                let range = call.create_info().address_range();
                let buffer = self.buffers.at(range.address()).map(|it| (*it, range.address() - it.address));
                self.create(call.acceleration_structure(), buffer, range.size(), number);
            }
            Call::BeginCommandBuffer(_) => _ = self.recordings.remove(&commands),
            Call::CmdExecuteCommands(call) => {
                let building = call.command_buffers().iter().filter(|it| self.recordings.contains_key(it));
                Vec::from_iter(building).into_iter().for_each(|it| self.record(commands, Step::Execute(it)));
            }
            Call::CmdBuildAccelerationStructuresKHR(call) => {
                for (index, build) in call.infos().iter().enumerate() {
                    self.build(commands, build, call.build_range_infos(index).iter().map(|it| it.primitive_count));
                }
            }
            Call::CmdBuildAccelerationStructuresIndirectKHR(call) => {
                for (index, build) in call.infos().iter().enumerate() {
                    self.build(commands, build, call.max_primitive_counts(index).iter());
                }
            }
            Call::CmdCopyAccelerationStructureKHR(call) => {
                let info = call.info();
                if let Some((&target, &source)) = self.handles.get(&info.dst()).zip(self.handles.get(&info.src())) {
                    let compacts = info.mode() == vk::CopyAccelerationStructureModeKHR::COMPACT;
                    self.record(commands, Step::Copy { target, source, compacts });
                }
            }
            Call::CmdCopyMemoryToAccelerationStructureKHR(call) => {
                if let Some(place) = self.handles.get(&call.info().dst()) {
                    self.demands.places[*place].is_deserialized = true;
                    self.progress[*place].holds = None;
                }
            }
            _ if Buffers::follows(call.command()) => self.buffer_call(call, number),
            _ => self.order(call),
        }
    }

    fn buffer_call(&mut self, call: Call<Value<'_>>, number: u64) {
        for event in self.buffers.observe(call) {
            let Event::Gone(buffer) = event else { continue };
            for place in self.places_of_buffers.remove(&buffer.handle).unwrap_or_default() {
                let progress = &mut self.progress[place];
                progress.buffers -= 1;
                progress.end = (progress.buffers == 0).then_some(number);
            }
            self.places.remove(&buffer.handle.as_raw());
        }
        if let Call::FreeMemory(call) = call {
            self.places.remove(&call.memory().0.into());
        }
    }

    fn create(&mut self, handle: Id, buffer: Option<(Buffer, u64)>, size: u64, number: u64) {
        let Some((buffer, offset)) = buffer else {
            self.handles.remove(&handle);
            return;
        };
        let (owner, start) = origin(&buffer);
        let place = *self.places.entry(owner).or_default().entry(start.saturating_add(offset)).or_insert_with(|| {
            self.demands.places.push(Place { is_restored: self.in_snapshot, ..Place::default() });
            self.progress.push(Progress::default());
            self.progress.len() - 1
        });
        let (progress, room) = (&mut self.progress[place], &mut self.demands.places[place].room);
        progress.buffers += usize::from(self.places_of_buffers.entry(buffer.handle).or_default().insert(place));
        (progress.end, *room) = (None, size.max(*room));
        self.handles.insert(handle, place);
        self.demands.creations.insert(number, place);
    }

    fn build(
        &mut self,
        commands: Id,
        build: view::AccelerationStructureBuildGeometryInfoKHR<Value<'_>>,
        counts: impl Iterator<Item = u32>,
    ) {
        let Some(&target) = self.handles.get(&build.dst_acceleration_structure()) else { return };
        let shape = *self.shapes.entry(Shape::of(build, counts)).or_insert_with_key(|shape| {
            self.demands.shapes.push(shape.clone());
            self.demands.shapes.len() - 1
        });
        // A build must fit even if it never runs.
        self.demands.places[target].contents.insert((shape, false));
        self.record(commands, Step::Build { target, shape });
    }

    fn record(&mut self, commands: Id, step: Step) {
        self.recordings.entry(commands).or_default().push(step);
    }

    fn order(&mut self, call: Call<Value<'_>>) {
        match Submission::of(call) {
            Some(submission) if self.scheduler.admit(submission.queue(), submission) => {
                self.run(submission.batches().flat_map(|batch| batch.command_buffers()).collect());
            }
            Some(submission) => {
                for batch in submission.batches() {
                    self.scheduler.hold(submission.queue(), batch, batch.command_buffers().collect());
                }
            }
            None => self.scheduler.observe(call),
        }
        while let Some(command_buffers) = self.scheduler.pop_ready() {
            self.run(command_buffers);
        }
    }

    fn run(&mut self, command_buffers: Vec<Id>) {
        command_buffers.into_iter().for_each(|commands| self.execute(commands, 0));
    }

    fn execute(&mut self, commands: Id, depth: usize) {
        // Taking it out also stops one that executes itself.
        let Some(steps) = self.recordings.remove(&commands) else { return };
        for step in &steps {
            match *step {
                Step::Build { target, shape } => self.progress[target].holds = Some((shape, false)),
                Step::Copy { target, source, compacts } => {
                    let holds = self.progress[source].holds.map(|(shape, was)| (shape, was || compacts));
                    self.progress[target].holds = holds;
                    self.demands.places[target].contents.extend(holds);
                    self.demands.places[target].is_deserialized |=
                        holds.is_none() && self.demands.places[source].is_deserialized;
                }
                Step::Execute(secondary) if depth < MOST_NESTING => self.execute(secondary, depth + 1),
                Step::Execute(_) => {}
            }
        }
        self.recordings.insert(commands, steps);
    }
}

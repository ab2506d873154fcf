//! Records a command buffer, with an instance in place of each set that it chooses.

use std::cell::RefCell;
use std::rc::Rc;

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::{self, Args};
use vkreplay_state::ranges::{common, sized};

use super::instance::{Home, Instance};
use super::layouts::Layout;
use super::mirror::Place;
use super::transfers::{self, Transfer};
use super::{DescriptorBuffers, Store};
use crate::held::HeldCalls;
use crate::pass::{self, Below, SUCCESS};
use crate::recordings;
use crate::{Error, Result, slots};

/// A set of more captured bytes is translated once for all command buffers, and then only where it changes.
const MOST_PRIVATE_BYTES: u64 = 64 << 10;

pub type SharedInstance = Rc<RefCell<Instance>>;

/// What happens to descriptors when a command buffer runs.
pub enum Step {
    Transfer(Transfer),
    Use(SharedInstance),
    /// A secondary command buffer, and its edition when this one was last recorded.
    Execute(u64, u64),
}

/// A set that is bound.
#[derive(Clone)]
struct Choice {
    point: vk::PipelineBindPoint,
    pipeline_layout: vk::PipelineLayout,
    set: u32,
    layout: Rc<Layout>,
    address: u64,
}

#[derive(Default)]
pub struct Recording {
    pub steps: Vec<Step>,
    /// It may be submitted while it is pending.
    pub is_simultaneous: bool,
    /// It was submitted behind something that the host may signal later.
    pub is_gated: bool,
    /// With plain sets: its calls, and how often they were sent down.
    pub held: Option<HeldCalls>,
    pub edition: u64,
    /// The addresses of the program's bound buffers, and the heap's block that is bound in their place.
    buffers: Vec<u64>,
    block: Option<usize>,
    /// In the order in which they were made.
    choices: Vec<Choice>,
    /// By address and layout, those made since the last transfer into a descriptor buffer.
    instances: FxHashMap<(u64, u64), SharedInstance>,
}

pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        CmdBindDescriptorBuffersEXT | CmdSetDescriptorBufferOffsetsEXT | CmdSetDescriptorBufferOffsets2EXT
    ) || matches!(command, CmdExecuteCommands | CmdBindDescriptorSets | CmdBindDescriptorSets2)
}

fn bind_points(stages: vk::ShaderStageFlags) -> impl Iterator<Item = vk::PipelineBindPoint> {
    use vk::{PipelineBindPoint as Point, ShaderStageFlags as Stage};
    let graphics = Stage::ALL_GRAPHICS | Stage::TASK_EXT | Stage::MESH_EXT;
    let rays = Stage::RAYGEN_KHR
        | Stage::ANY_HIT_KHR
        | Stage::CLOSEST_HIT_KHR
        | Stage::MISS_KHR
        | Stage::INTERSECTION_KHR
        | Stage::CALLABLE_KHR;
    let points = [(graphics, Point::GRAPHICS), (Stage::COMPUTE, Point::COMPUTE), (rays, Point::RAY_TRACING_KHR)];
    points.into_iter().filter(move |(own, _)| stages.intersects(*own)).map(|(_, point)| point)
}

impl Store {
    fn newest_block(&self) -> Option<usize> {
        let Self::Heap(heap) = self else { return None };
        heap.spans.blocks().len().checked_sub(1)
    }

    /// Takes back the room of an instance, unless something else still has it.
    pub(super) fn release(&mut self, instance: SharedInstance) {
        let Some(instance) = Rc::into_inner(instance).map(RefCell::into_inner) else { return };
        match (self, instance.home) {
            (Self::Heap(heap), Home::Heap(span)) => heap.spans.free(span),
            (Self::Sets(sets), Home::Set(set)) => sets.free(set, &instance.layout, instance.length),
            _ => {}
        }
    }
}

/// Every unsafe method needs the arguments of its command, or a command buffer that is recording.
impl DescriptorBuffers {
    pub(super) unsafe fn record(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        use Command::*;
        let commands = args[0];
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                BeginCommandBuffer => self.begin(args)?,
                _ if recordings::follows(command) => {
                    let ended = self.known.recordings.forward(command, args, below)?;
                    ended.into_iter().for_each(|recording| self.release(recording));
                    return Ok(SUCCESS);
                }
                _ if transfers::follows(command) => return self.transfer(command, args, below),
                CmdBindDescriptorBuffersEXT => {
                    let recording = self.known.recordings.of(commands);
                    let infos = raw::slice(args[2] as *const vk::DescriptorBufferBindingInfoEXT, args[1] as u32);
                    recording.buffers = infos.iter().map(|info| info.address).collect();
                    recording.choices.clear();
                    if let (Store::Heap(heap), None) = (&mut self.store, recording.block) {
                        recording.block = Some(heap.bind(commands, below)?);
                    }
                    return Ok(SUCCESS);
                }
                CmdSetDescriptorBufferOffsetsEXT => {
                    let (point, count) = (vk::PipelineBindPoint::from_raw(args[1] as i32), args[4] as u32);
                    let places =
                        raw::slice(args[5] as *const u32, count).iter().zip(raw::slice(args[6] as *const u64, count));
                    for (set, (index, offset)) in (args[3] as u32..=u32::MAX).zip(places) {
                        self.choose(commands, point, Handle::from_raw(args[2]), set, Some((*index, *offset)), below)?;
                    }
                    return Ok(SUCCESS);
                }
                CmdSetDescriptorBufferOffsets2EXT => {
                    let info = pass::pointee::<vk::SetDescriptorBufferOffsetsInfoEXT>(args[1])?;
                    let layout = self.pipeline_layout(info.layout, info.p_next, below)?;
                    let places = raw::slice(info.p_buffer_indices, info.set_count)
                        .iter()
                        .zip(raw::slice(info.p_offsets, info.set_count));
                    for (set, (index, offset)) in (info.first_set..=u32::MAX).zip(places) {
                        for point in self.points(info.stage_flags, below) {
                            self.choose(commands, point, layout, set, Some((*index, *offset)), below)?;
                        }
                    }
                    return Ok(SUCCESS);
                }
                // These two come only with plain sets.
                CmdBindDescriptorBufferEmbeddedSamplersEXT => {
                    let point = vk::PipelineBindPoint::from_raw(args[1] as i32);
                    return self
                        .choose(commands, point, Handle::from_raw(args[2]), args[3] as u32, None, below)
                        .map(|()| SUCCESS);
                }
                CmdBindDescriptorBufferEmbeddedSamplers2EXT => {
                    let info = pass::pointee::<vk::BindDescriptorBufferEmbeddedSamplersInfoEXT>(args[1])?;
                    let layout = self.pipeline_layout(info.layout, info.p_next, below)?;
                    for point in self.points(info.stage_flags, below) {
                        self.choose(commands, point, layout, info.set, None, below)?;
                    }
                    return Ok(SUCCESS);
                }
                CmdBindDescriptorSets | CmdBindDescriptorSets2 => self.known.recordings.of(commands).choices.clear(),
                CmdExecuteCommands => {
                    let recording = self.known.recordings.of(commands);
                    let secondaries = raw::slice(args[2] as *const u64, args[1] as u32);
                    recording.steps.extend(secondaries.iter().map(|secondary| Step::Execute(*secondary, 0)));
                    recording.block = None;
                    recording.choices.clear();
                    recording.instances.clear();
                }
                _ => {}
            }
            self.send(command, args, below)
        }
    }

    /// `VK_SHADER_STAGE_ALL` has the ray stages on any device.
    fn points(&self, stages: vk::ShaderStageFlags, below: &Below<'_>) -> Vec<vk::PipelineBindPoint> {
        let traces = below.driver().has("VK_KHR_ray_tracing_pipeline");
        bind_points(stages).filter(|point| traces || *point != vk::PipelineBindPoint::RAY_TRACING_KHR).collect()
    }

    /// The layout of a call that may describe it in its chain instead.
    unsafe fn pipeline_layout(
        &mut self,
        given: vk::PipelineLayout,
        next: *const std::ffi::c_void,
        below: &mut Below<'_>,
    ) -> Result<vk::PipelineLayout> {
        // SAFETY: the chain is the call's.
        unsafe {
            let Some(info) = raw::find::<vk::PipelineLayoutCreateInfo>(next).filter(|_| given.is_null()) else {
                return Ok(given);
            };
            let layouts = self.known.layouts_of(info);
            let ranges = raw::slice(info.p_push_constant_ranges, info.push_constant_range_count).iter();
            let ranges = ranges.flat_map(|range| [range.stage_flags.as_raw(), range.offset, range.size].map(u64::from));
            let sets = raw::slice(info.p_set_layouts, info.set_layout_count).iter().zip(&layouts);
            let sets = sets.flat_map(|(handle, layout)| [handle.as_raw(), layout.as_ref().map_or(0, |it| it.serial)]);
            let key: Vec<u64> = [info.flags.as_raw(), info.set_layout_count]
                .map(u64::from)
                .into_iter()
                .chain(sets)
                .chain(ranges)
                .collect();
            if let Some(made) = self.known.described_layouts.get(&key) {
                return Ok(*made);
            }
            let made = below.create(
                Command::CreatePipelineLayout,
                vk::PipelineLayoutCreateInfo { p_next: std::ptr::null(), ..*info },
            )?;
            self.known.described_layouts.insert(key, made);
            self.known.pipeline_layouts.insert(made, layouts);
            Ok(made)
        }
    }

    unsafe fn begin(&mut self, args: &Args) -> Result<()> {
        // SAFETY: the arguments are those of `vkBeginCommandBuffer`.
        let flags = unsafe { pass::pointee::<vk::CommandBufferBeginInfo>(args[1]) }?.flags;
        let fresh = Recording {
            is_simultaneous: flags.contains(vk::CommandBufferUsageFlags::SIMULTANEOUS_USE),
            held: matches!(self.store, Store::Sets(_)).then(HeldCalls::default),
            ..Recording::default()
        };
        let ended = std::mem::replace(self.known.recordings.of(args[0]), fresh);
        self.release(ended);
        Ok(())
    }

    fn release(&mut self, recording: Recording) {
        drop(recording.instances);
        for step in recording.steps {
            if let Step::Use(instance) = step {
                self.store.release(instance);
            }
        }
    }

    /// Sends a recorded call down, or holds it.
    unsafe fn send(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the caller's promise.
        unsafe {
            match &mut self.known.recordings.of(args[0]).held {
                Some(held) => held.push(command, args),
                None => return below.forward_raw(command, args),
            }
        }
        Ok(SUCCESS)
    }

    /// Draws before a transfer and after it see different descriptors, so sets that it touches are chosen again.
    unsafe fn transfer(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let commands = args[0];
        // SAFETY: the caller's promise.
        let transfers = unsafe { transfers::of(command, args, &self.known.buffers) }?;
        // SAFETY: the caller's promise.
        unsafe { self.send(command, args, below) }?;
        let (recording, buffers) = (self.known.recordings.of(commands), &self.known.buffers);
        if transfers.iter().any(|transfer| self.known.mirror.watched_part(transfer.target, transfer.size).is_some()) {
            recording.instances.clear();
        }
        let is_touched = |choice: &Choice| {
            let Some(buffer) = buffers.at(choice.address) else { return false };
            let set =
                sized(buffer.offset.saturating_add(choice.address - buffer.address), choice.layout.captured_size());
            let touches = |it: &Transfer| {
                it.target.memory == buffer.memory && common(&sized(it.target.offset, it.size), &set).is_some()
            };
            transfers.iter().any(touches)
        };
        // Binding one again may disturb those after it, as it did the first time.
        let again: Vec<Choice> = recording.choices.iter().skip_while(|choice| !is_touched(choice)).cloned().collect();
        recording.steps.extend(transfers.into_iter().map(Step::Transfer));
        // SAFETY: the command buffer is recording.
        again.iter().try_for_each(|choice| unsafe { self.bind(commands, choice, true, below) })?;
        Ok(SUCCESS)
    }

    /// `place` is the index of a bound buffer and an offset, or `None` for embedded samplers.
    unsafe fn choose(
        &mut self,
        commands: u64,
        point: vk::PipelineBindPoint,
        pipeline_layout: vk::PipelineLayout,
        set: u32,
        place: Option<(u32, u64)>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let layout = self.known.pipeline_layouts.get(&pipeline_layout).and_then(|sets| sets.get(set as usize)?.clone());
        // A pipeline library may leave a set out.
        let Some(layout) = layout else { return Ok(()) };
        let recording = self.known.recordings.of(commands);
        let address = match place {
            Some((index, offset)) => {
                let start = recording.buffers.get(index as usize);
                start
                    .ok_or_else(|| Error::invalid("a set is chosen from a descriptor buffer that is not bound"))?
                    .saturating_add(offset)
            }
            None => 0,
        };
        let choice = Choice { point, pipeline_layout, set, layout, address };
        recording.choices.retain(|earlier| (earlier.point, earlier.set) != (point, set));
        recording.choices.push(choice.clone());
        // SAFETY: the caller's promise.
        unsafe { self.bind(commands, &choice, true, below) }
    }

    fn instance(&mut self, commands: u64, choice: &Choice, below: &mut Below<'_>) -> Result<SharedInstance> {
        let (known, layout, key) = (&mut self.known, &choice.layout, (choice.address, choice.layout.serial));
        let newest = self.store.newest_block();
        let is_current = |instance: &&SharedInstance| !matches!(instance.borrow().home, Home::Heap(span) if Some(span.block) != newest);
        let recording = known.recordings.of(commands);
        if let Some(instance) = recording.instances.get(&key).filter(is_current) {
            return Ok(instance.clone());
        }
        let buffer = known.buffers.at(choice.address);
        if buffer.is_some_and(|buffer| buffer.memory.is_null()) {
            return Err(Error::lacking("a translation of sparse descriptor buffers"));
        }
        let (place, length) = buffer.map_or((Place { memory: Handle::from_raw(0), offset: 0 }, 0), |buffer| {
            let offset = choice.address - buffer.address;
            (
                Place { memory: buffer.memory, offset: buffer.offset }.plus(offset),
                layout.captured_size().min(buffer.size - offset),
            )
        });
        let is_shared = length > MOST_PRIVATE_BYTES && matches!(self.store, Store::Heap(_));
        let mut shared = buffer.filter(|_| is_shared).map(|buffer| known.shared.entry(buffer.handle).or_default());
        let instance = match shared.as_ref().and_then(|shared| shared.get(&key)).filter(is_current) {
            Some(instance) => instance.clone(),
            None => {
                let home = match &mut self.store {
                    Store::Heap(heap) => Home::Heap(heap.allocate(layout.real_size_within(length), below.driver())?),
                    Store::Sets(sets) => Home::Set(sets.allocate(layout, length, below)?),
                };
                let instance = Rc::new(RefCell::new(Instance::new(layout.clone(), place, length, home, is_shared)));
                shared.as_mut().and_then(|shared| shared.insert(key, instance.clone()));
                instance
            }
        };
        recording.instances.insert(key, instance.clone());
        recording.steps.push(Step::Use(instance.clone()));
        Ok(instance)
    }

    /// If the heap has grown into a new buffer and `may_move`, all bound sets move there.
    unsafe fn bind(&mut self, commands: u64, choice: &Choice, may_move: bool, below: &mut Below<'_>) -> Result<()> {
        let home = self.instance(commands, choice, below)?.borrow().home;
        let (recording, point) = (self.known.recordings.of(commands), choice.point.as_raw());
        // SAFETY: the command buffer is recording, and each array has one element.
        unsafe {
            match (&mut self.store, home) {
                (Store::Heap(heap), Home::Heap(span)) if recording.block == Some(span.block) => {
                    let (mut index, mut offset) = (0u32, heap.offset(span));
                    let args =
                        slots![commands, point, choice.pipeline_layout, choice.set, 1, &raw mut index, &raw mut offset];
                    below.run(Command::CmdSetDescriptorBufferOffsetsEXT, &args)
                }
                (Store::Heap(heap), _) if may_move => {
                    let may_move = !heap.spans.is_largest();
                    recording.block = Some(heap.bind(commands, below)?);
                    recording.choices.clone().iter().try_for_each(|choice| self.bind(commands, choice, may_move, below))
                }
                (_, Home::Set(mut set)) => {
                    let args = slots![commands, point, choice.pipeline_layout, choice.set, 1, &raw mut set];
                    self.send(Command::CmdBindDescriptorSets, &mut dispatch::args(&args), below).map(drop)
                }
                _ => Err(Error::lacking("room for all bound sets in one descriptor buffer")),
            }
        }
    }
}

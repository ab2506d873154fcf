//! Records a command buffer, with an instance in place of each set that it binds.

use std::cell::RefCell;
use std::rc::Rc;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Decoded, HeldCalls};
use vkreplay_state::ranges::{common, sized};
use vkreplay_state::set::{SetCommand, Supply};

use super::instance::{Home, Instance, SharedInstance};
use super::recording::{BoundSet, Recording, Step};
use super::state::{DescriptorBuffers, Store};
use crate::pass::{Below, Call, Outgoing, SUCCESS, Structure, view};
use crate::passes::moved::mirror::Place;
use crate::passes::moved::transfers::{self, Transfer};
use crate::{Error, Result, recordings};

/// A set of more captured bytes is translated once for all command buffers, and then only where it changes.
const MOST_PRIVATE_BYTES: u64 = 64 << 10;

pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(
        command,
        CmdBindDescriptorBuffersEXT | CmdSetDescriptorBufferOffsetsEXT | CmdSetDescriptorBufferOffsets2EXT
    ) || matches!(command, CmdExecuteCommands | CmdBindDescriptorSets | CmdBindDescriptorSets2)
}

impl DescriptorBuffers {
    pub(super) fn record(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let commands = call.command_buffer().unwrap_or_default();
        match call {
            Call::BeginCommandBuffer(call) => self.begin(commands, call.begin_info().flags()),
            _ if recordings::follows(call.command()) => {
                let ended = recordings::forward(&mut self.known.recordings, call, below)?;
                ended.into_iter().for_each(|recording| self.release(recording));
                return Ok(SUCCESS);
            }
            _ if transfers::follows(call.command()) => return self.transfer(commands, call, below),
            Call::CmdBindDescriptorBuffersEXT(call) => {
                let recording = self.known.recordings.of(commands);
                recording.buffers = call.binding_infos().iter().map(|info| info.address()).collect();
                recording.bound.clear();
                if let (Store::Heap(heap), None) = (&mut self.store, recording.block) {
                    recording.block = Some(heap.bind(commands, below)?);
                }
                return Ok(SUCCESS);
            }
            Call::CmdExecuteCommands(call) => {
                let recording = self.known.recordings.of(commands);
                recording.steps.extend(call.command_buffers().iter().map(|secondary| Step::Execute(secondary, 0)));
                recording.block = None;
                recording.bound.clear();
                recording.instances.clear();
            }
            _ => match SetCommand::without_template(call).map(|command| (command.supply, command)) {
                Some((Supply::Offsets { buffer_indices, offsets }, command)) => {
                    return self.bind_sets(&command, buffer_indices.iter().zip(offsets).map(Some), below);
                }
                // These come only with plain sets.
                Some((Supply::EmbeddedSamplers, command)) => return self.bind_sets(&command, [None], below),
                Some((Supply::Sets { .. }, _)) => {
                    // The validation layer takes the descriptor buffers to be unbound too.
                    let recording = self.known.recordings.of(commands);
                    recording.block = None;
                    recording.bound.clear();
                }
                _ => {}
            },
        }
        self.send(commands, call, below)
    }

    /// Each of `places` is the index of a bound buffer and an offset, or `None` for embedded samplers.
    fn bind_sets(
        &mut self,
        command: &SetCommand<Decoded<'_>>,
        places: impl IntoIterator<Item = Option<(u32, u64)>>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let pipeline_layout = match command.layout_info.filter(|_| command.layout.is_null()) {
            Some(info) => self.described_layout(info, below)?,
            None => command.layout,
        };
        for (set, place) in (command.first_set..=u32::MAX).zip(places) {
            for point in command.points.resolve(|_| None) {
                if has_bind_point(point, below) {
                    self.bind_set(command.command_buffer, point, pipeline_layout, set, place, below)?;
                }
            }
        }
        Ok(SUCCESS)
    }

    /// A pipeline layout for a call that describes one in its chain.
    fn described_layout(
        &mut self,
        info: view::PipelineLayoutCreateInfo<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<vk::PipelineLayout> {
        let layouts = self.known.layouts_of(info);
        let mut key = vec![info.flags().as_raw().into(), layouts.len() as u64];
        for (handle, layout) in info.set_layouts().iter().zip(&layouts) {
            key.extend([handle.as_raw(), layout.as_ref().map_or(0, |it| it.serial)]);
        }
        for range in info.push_constant_ranges() {
            key.extend([range.stage_flags.as_raw(), range.offset, range.size].map(u64::from));
        }
        if let Some(made) = self.known.described_layouts.get(&key) {
            return Ok(*made);
        }
        let made =
            below.create_pipeline_layout(&vk::PipelineLayoutCreateInfo { p_next: std::ptr::null(), ..info.raw() })?;
        self.known.described_layouts.insert(key, made);
        self.known.pipeline_layouts.insert(made, layouts);
        Ok(made)
    }

    fn begin(&mut self, commands: vk::CommandBuffer, flags: vk::CommandBufferUsageFlags) {
        let fresh = Recording {
            is_simultaneous: flags.contains(vk::CommandBufferUsageFlags::SIMULTANEOUS_USE),
            held: self.lowers_to_sets().then(HeldCalls::default),
            ..Recording::default()
        };
        let ended = std::mem::replace(self.known.recordings.of(commands), fresh);
        self.release(ended);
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
    fn send(&mut self, commands: vk::CommandBuffer, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match &mut self.known.recordings.of(commands).held {
            Some(held) => held.push(call),
            None => return below.forward(call),
        }
        Ok(SUCCESS)
    }

    /// Draws before a transfer and after it see different descriptors, so sets that it touches are bound again.
    fn transfer(&mut self, commands: vk::CommandBuffer, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let transfers = transfers::of(call, &self.known.buffers);
        self.send(commands, call, below)?;
        let (recording, buffers) = (self.known.recordings.of(commands), &self.known.buffers);
        if transfers.iter().any(|transfer| self.known.mirror.watched_part(transfer.target, transfer.size).is_some()) {
            recording.instances.clear();
        }
        let is_touched = |bound: &BoundSet| {
            let Some(buffer) = buffers.at(bound.address) else { return false };
            let Place { memory, offset } = Place::of(buffer).plus(bound.address - buffer.address);
            let set = sized(offset, bound.layout.captured_size());
            let touches =
                |it: &Transfer| it.target.memory == memory && common(&sized(it.target.offset, it.size), &set).is_some();
            transfers.iter().any(touches)
        };
        // Binding one again may disturb those after it, as it did the first time.
        let again: Vec<BoundSet> = recording.bound.iter().skip_while(|bound| !is_touched(bound)).cloned().collect();
        recording.steps.extend(transfers.into_iter().map(Step::Transfer));
        again.iter().try_for_each(|bound| self.bind(commands, bound, true, below))?;
        Ok(SUCCESS)
    }

    fn bind_set(
        &mut self,
        commands: vk::CommandBuffer,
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
        let bound = BoundSet { point, pipeline_layout, set, layout, address };
        recording.bound.retain(|earlier| (earlier.point, earlier.set) != (point, set));
        recording.bound.push(bound.clone());
        self.bind(commands, &bound, true, below)
    }

    fn instance(
        &mut self,
        commands: vk::CommandBuffer,
        bound: &BoundSet,
        below: &mut Below<'_>,
    ) -> Result<SharedInstance> {
        let (known, layout, key) = (&mut self.known, &bound.layout, (bound.address, bound.layout.serial));
        let newest = self.store.newest_block();
        let is_current = |instance: &&SharedInstance| !matches!(instance.borrow().home, Home::Heap(span) if Some(span.block) != newest);
        let recording = known.recordings.of(commands);
        if let Some(instance) = recording.instances.get(&key).filter(is_current) {
            return Ok(instance.clone());
        }
        let buffer = known.buffers.at(bound.address);
        let (place, length) = buffer.map_or((Place { memory: Handle::from_raw(0), offset: 0 }, 0), |buffer| {
            let offset = bound.address - buffer.address;
            (Place::of(buffer).plus(offset), layout.captured_size().min(buffer.size - offset))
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
    fn bind(
        &mut self,
        commands: vk::CommandBuffer,
        bound: &BoundSet,
        may_move: bool,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let home = self.instance(commands, bound, below)?.borrow().home;
        let (recording, &BoundSet { point, pipeline_layout, set, .. }) = (self.known.recordings.of(commands), bound);
        match (&mut self.store, home, &mut recording.held) {
            (Store::Heap(heap), Home::Heap(span), _) if recording.block == Some(span.block) => below
                .cmd_set_descriptor_buffer_offsets_ext(
                    commands,
                    point,
                    pipeline_layout,
                    set,
                    &[0],
                    &[heap.offset(span)],
                ),
            (Store::Heap(heap), ..) if may_move => {
                let may_move = !heap.spans.is_largest();
                recording.block = Some(heap.bind(commands, below)?);
                recording.bound.clone().iter().try_for_each(|bound| self.bind(commands, bound, may_move, below))
            }
            (_, Home::Set(plain), Some(held)) => {
                Ok(held.cmd_bind_descriptor_sets(commands, point, pipeline_layout, set, &[plain], &[])?)
            }
            (_, Home::Set(_), None) => Err(Error::invalid("a set is bound in a command buffer that has not begun")),
            _ => Err(Error::lacking("room for all bound sets in one descriptor buffer")),
        }
    }
}

/// `VK_SHADER_STAGE_ALL` names bind points that the device may lack.
fn has_bind_point(point: vk::PipelineBindPoint, below: &Below<'_>) -> bool {
    match point {
        vk::PipelineBindPoint::RAY_TRACING_KHR => {
            below.driver().has("VK_KHR_ray_tracing_pipeline") || below.driver().has("VK_NV_ray_tracing")
        }
        vk::PipelineBindPoint::SUBPASS_SHADING_HUAWEI => below.driver().has("VK_HUAWEI_subpass_shading"),
        _ => true,
    }
}

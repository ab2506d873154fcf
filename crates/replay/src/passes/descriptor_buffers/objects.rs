//! Follows memory, buffers, layouts and descriptors as they come and go.

use std::rc::Rc;

use ash::vk::{self, DescriptorSetLayoutCreateFlags as LayoutFlags, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::opaque::{Placement, Request};

use super::layouts::Layout;
use super::sets;
use super::state::{DescriptorBuffers, Store};
use crate::Result;
use crate::buffers::{Buffers, Event};
use crate::pass::{self, Below, Call, Outgoing, SUCCESS, Structure, view};
use crate::passes::moved::mirror::{DESCRIPTOR_USAGE, Place};

pub fn follows(command: Command) -> bool {
    use Command::*;
    Buffers::follows(command)
        || matches!(command, AllocateMemory | GetBufferDeviceAddress | DestroyImageView | DestroySampler)
        || matches!(
            command,
            CreateDescriptorSetLayout | DestroyDescriptorSetLayout | CreatePipelineLayout | DestroyPipelineLayout
        )
        || matches!(command, GetDescriptorEXT | GetDescriptorSetLayoutBindingOffsetEXT)
}

impl DescriptorBuffers {
    pub(super) fn object_call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let known = &mut self.known;
        match call {
            _ if Buffers::follows(call.command()) => self.buffer_call(call, below)?,
            Call::GetDescriptorEXT(call) => self.learn_descriptor(call, below)?,
            Call::CreateDescriptorSetLayout(call) => self.create_set_layout(call, below)?,
            Call::GetDescriptorSetLayoutBindingOffsetEXT(call) => {
                // Once a pipeline layout has it, the layer's own queries have told all.
                let layout = known.set_layouts.get_mut(&call.layout()).and_then(Rc::get_mut);
                let bindings = layout.map_or(&mut [][..], |layout| &mut layout.bindings);
                if let Ok(index) = bindings.binary_search_by_key(&call.binding(), |binding| binding.declared.number) {
                    bindings[index].captured = Placement::new(&bindings[index].declared, call.offset(), &self.sizes);
                }
            }
            Call::AllocateMemory(allocate) => {
                let info = allocate.allocate_info();
                let (size, is_mappable) =
                    (info.allocation_size(), self.mappable.get(info.memory_type_index() as usize) == Some(&true));
                pass::check(call.command(), below.forward(call)?)?;
                known.mirror.allocate(allocate.memory(), size, is_mappable);
            }
            Call::GetBufferDeviceAddress(call) => {
                let (buffer, address) = (call.info().buffer(), below.forward(call)?);
                known.buffers.set_address(buffer, address);
                return Ok(address);
            }
            Call::CreatePipelineLayout(create) => {
                let layouts = known.layouts_of(create.create_info());
                pass::check(call.command(), below.forward(call)?)?;
                known.pipeline_layouts.insert(create.pipeline_layout(), layouts);
            }
            _ => return self.other_call(call, below),
        }
        Ok(SUCCESS)
    }

    fn other_call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::DestroyImageView(call) => self.known.dictionary.forget(call.image_view()),
            Call::DestroySampler(call) => self.known.dictionary.forget(call.sampler()),
            Call::DestroyDescriptorSetLayout(call) => _ = self.known.set_layouts.remove(&call.descriptor_set_layout()),
            Call::DestroyPipelineLayout(call) => _ = self.known.pipeline_layouts.remove(&call.pipeline_layout()),
            _ => {}
        }
        match &mut self.store {
            Store::Heap(_) => below.forward(call),
            Store::Sets(sets) => sets.forward(call, below),
        }
    }

    fn buffer_call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let lowers = self.lowers_to_sets();
        let freed = if let Call::FreeMemory(call) = call { Some(call.memory()) } else { None };
        let events = self.known.buffers.forward_with(call, below, |info| {
            if lowers {
                sets::plain_buffer(info)
            }
        })?;
        for event in events {
            let (Event::Usable(buffer) | Event::Gone(buffer)) = event;
            let memory = Place::of(&buffer).memory;
            match event {
                _ if !buffer.memory.is_null() => {}
                Event::Usable(_) => self.known.mirror.allocate(memory, buffer.size, false),
                Event::Gone(_) => self.known.mirror.free(memory),
            }
            let watched = self.known.mirror.watched(memory).filter(|_| buffer.usage.intersects(DESCRIPTOR_USAGE));
            if let Event::Usable(_) = event {
                watched.into_iter().for_each(|watched| watched.insert(buffer.handle, buffer.extent()));
                continue;
            }
            watched.into_iter().for_each(|watched| watched.remove(buffer.handle));
            let shared = self.known.shared.remove(&buffer.handle).unwrap_or_default();
            shared.into_values().for_each(|instance| self.store.release(instance));
            if let Store::Sets(sets) = &mut self.store {
                sets.destroy_views(buffer.handle, below)?;
            }
        }
        freed.into_iter().for_each(|memory| self.known.mirror.free(memory));
        Ok(())
    }

    fn create_set_layout(
        &mut self,
        call: view::CreateDescriptorSetLayout<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (info, flags) = (call.create_info(), call.create_info().flags());
        if self.lowers_to_sets() {
            info.edit(|it| {
                it.flags &= !(LayoutFlags::DESCRIPTOR_BUFFER_EXT | LayoutFlags::EMBEDDED_IMMUTABLE_SAMPLERS_EXT)
            });
        }
        for binding in info.bindings().iter().filter(|_| flags.contains(LayoutFlags::DESCRIPTOR_BUFFER_EXT)) {
            if binding.stage_flags() == vk::ShaderStageFlags::ALL {
                binding.edit(|binding| binding.stage_flags = self.all_stages);
            }
        }
        self.known.set_layouts_made += 1;
        let is_in_buffers =
            flags.contains(LayoutFlags::DESCRIPTOR_BUFFER_EXT) && !flags.contains(LayoutFlags::PUSH_DESCRIPTOR_KHR);
        let layout = is_in_buffers.then(|| Layout::new(info, self.known.set_layouts_made));
        pass::check(Command::CreateDescriptorSetLayout, below.forward(call)?)?;
        let Some(mut layout) = layout else { return Ok(()) };
        layout.handle = call.set_layout();
        if let Store::Heap(heap) = &self.store
            && !flags.contains(LayoutFlags::EMBEDDED_IMMUTABLE_SAMPLERS_EXT)
        {
            layout.real_size = below.get_descriptor_set_layout_size_ext(layout.handle)?;
            for binding in &mut layout.bindings {
                let offset =
                    below.get_descriptor_set_layout_binding_offset_ext(layout.handle, binding.declared.number)?;
                binding.real = Placement::new(&binding.declared, offset, &heap.sizes);
            }
        }
        self.known.set_layouts.insert(layout.handle, Rc::new(layout));
        Ok(())
    }

    /// The call's output has the captured descriptor.
    fn learn_descriptor(&mut self, call: view::GetDescriptorEXT<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        let (request, captured, buffers) =
            (Request::parse(call.descriptor_info()), call.descriptor(), &self.known.buffers);
        let size = match &self.store {
            Store::Heap(heap) => heap.sizes.of(request.ty) as usize,
            Store::Sets(_) => 0,
        };
        if captured.len() as u64 != self.sizes.of(request.ty) {
            below.report.warn("a descriptor is not of its type's size, as those of several planes are, and is missing");
            return Ok(());
        }
        let buffer = buffers.at(request.address).map_or(0, |buffer| buffer.serial);
        self.known.dictionary.learn(captured, request, buffer, || {
            // Words, because drivers write through aligned pointers.
            let mut words = vec![0u64; size.div_ceil(8)];
            let bytes = &mut bytemuck::cast_slice_mut::<_, u8>(&mut words)[..size];
            if size != 0 {
                below.get_descriptor_ext(&call.descriptor_info().raw(), bytes)?;
            }
            Ok(Box::from(&*bytes))
        })
    }
}

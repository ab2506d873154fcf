//! Follows memory, buffers, layouts and descriptors as they come and go.

use std::rc::Rc;

use ash::vk::{self, DescriptorSetLayoutCreateFlags as LayoutFlags, DescriptorType as Type, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_state::ranges::sized;

use super::dictionary::Source;
use super::layouts::{Layout, Placement};
use super::{DESCRIPTOR_USAGE, DescriptorBuffers, Known, Store, sets};
use crate::buffers::{Buffers, Event};
use crate::pass::{self, Below, SUCCESS};
use crate::{Result, slots};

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

impl Known {
    /// The descriptor-buffer layouts among the sets of a pipeline layout.
    ///
    /// # Safety
    /// The create info must be valid.
    pub unsafe fn layouts_of(&self, info: &vk::PipelineLayoutCreateInfo<'_>) -> Vec<Option<Rc<Layout>>> {
        // SAFETY: the caller's promise.
        let handles = unsafe { raw::slice(info.p_set_layouts, info.set_layout_count) };
        handles.iter().map(|handle| self.set_layouts.get(handle).cloned()).collect()
    }
}

/// Every unsafe method needs the arguments of its command.
impl DescriptorBuffers {
    pub(super) unsafe fn object_call(
        &mut self,
        command: Command,
        args: &mut Args,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        use Command::*;
        let (known, [_, first, second, out, ..]) = (&mut self.known, *args);
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                _ if Buffers::follows(command) => return self.buffer_call(command, args, below),
                GetDescriptorEXT => return self.learn_descriptor(args, below),
                CreateDescriptorSetLayout => return self.create_set_layout(args, below),
                GetDescriptorSetLayoutBindingOffsetEXT => {
                    // Once a pipeline layout has it, the layer's own queries have told all.
                    let layout = known.set_layouts.get_mut(&Handle::from_raw(first)).and_then(Rc::get_mut);
                    let bindings = layout.map_or(&mut [][..], |layout| &mut layout.bindings);
                    if let Ok(index) = bindings.binary_search_by_key(&(second as u32), |binding| binding.number) {
                        bindings[index].captured =
                            Some(Placement::new(&bindings[index], *pass::pointee(out)?, &self.sizes));
                    }
                    return Ok(SUCCESS);
                }
                AllocateMemory => {
                    let info = *pass::pointee::<vk::MemoryAllocateInfo>(first)?;
                    pass::check(command, below.forward_raw(command, args)?)?;
                    let is_mappable = self.mappable.get(info.memory_type_index as usize) == Some(&true);
                    known.mirror.allocate(*pass::pointee(out)?, info.allocation_size, is_mappable);
                    return Ok(SUCCESS);
                }
                GetBufferDeviceAddress => {
                    let buffer = pass::pointee::<vk::BufferDeviceAddressInfo>(first)?.buffer;
                    let address = below.forward_raw(command, args)?;
                    known.buffers.set_address(buffer, address);
                    return Ok(address);
                }
                CreatePipelineLayout => {
                    let layouts = known.layouts_of(pass::pointee(first)?);
                    pass::check(command, below.forward_raw(command, args)?)?;
                    known.pipeline_layouts.insert(*pass::pointee(out)?, layouts);
                    return Ok(SUCCESS);
                }
                DestroyImageView => known.dictionary.forget(vk::ImageView::from_raw(first)),
                DestroySampler => known.dictionary.forget(vk::Sampler::from_raw(first)),
                DestroyDescriptorSetLayout => _ = known.set_layouts.remove(&Handle::from_raw(first)),
                DestroyPipelineLayout => _ = known.pipeline_layouts.remove(&Handle::from_raw(first)),
                _ => {}
            }
            let Store::Sets(sets) = &mut self.store else { return below.forward_raw(command, args) };
            match command {
                DestroyDescriptorSetLayout | DestroyPipelineLayout | DestroyDescriptorUpdateTemplate => {
                    sets.kept.push((command, first));
                    return Ok(SUCCESS);
                }
                GetAccelerationStructureDeviceAddressKHR => {
                    let structure =
                        pass::pointee::<vk::AccelerationStructureDeviceAddressInfoKHR>(first)?.acceleration_structure;
                    let address = below.forward_raw(command, args)?;
                    sets.structures.insert(address, structure);
                    return Ok(address);
                }
                DestroyAccelerationStructureKHR => sets.structures.retain(|_, structure| structure.as_raw() != first),
                _ => sets::plain_flags(command, args)?,
            }
            below.forward_raw(command, args)
        }
    }

    unsafe fn buffer_call(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let first = args[1];
        // SAFETY: the arguments are this command's, and the device is done with a buffer that is gone.
        unsafe {
            let lowers = matches!(self.store, Store::Sets(_));
            let events = self.known.buffers.forward_with(pass::Call::decoded(command, args), below, |info| {
                if lowers {
                    pass::Structure::edit(info, |info| sets::plain_buffer(info))
                }
            })?;
            for event in events {
                let (Event::Usable(buffer) | Event::Gone(buffer)) = event;
                let watched =
                    self.known.mirror.watched(buffer.memory).filter(|_| buffer.usage.intersects(DESCRIPTOR_USAGE));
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
        }
        if command == Command::FreeMemory {
            self.known.mirror.free(Handle::from_raw(first));
        }
        Ok(SUCCESS)
    }

    unsafe fn create_set_layout(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let (command, [device, info, _, out, ..]) = (Command::CreateDescriptorSetLayout, *args);
        // SAFETY: the arguments are this command's, and the queries are about the new layout's own bindings.
        unsafe {
            let info = pass::pointee::<vk::DescriptorSetLayoutCreateInfo>(info)?;
            let flags = info.flags;
            if let Store::Sets(_) = self.store {
                info.flags &= !(LayoutFlags::DESCRIPTOR_BUFFER_EXT | LayoutFlags::EMBEDDED_IMMUTABLE_SAMPLERS_EXT);
            }
            if !flags.contains(LayoutFlags::DESCRIPTOR_BUFFER_EXT) || flags.contains(LayoutFlags::PUSH_DESCRIPTOR_KHR) {
                return below.forward_raw(command, args);
            }
            self.known.set_layouts_made += 1;
            let mut layout = Layout::new(info, self.known.set_layouts_made);
            pass::check(command, below.forward_raw(command, args)?)?;
            layout.handle = *pass::pointee(out)?;
            if let (Store::Heap(heap), false) =
                (&self.store, flags.contains(LayoutFlags::EMBEDDED_IMMUTABLE_SAMPLERS_EXT))
            {
                below.run(
                    Command::GetDescriptorSetLayoutSizeEXT,
                    &slots![device, layout.handle, &raw mut layout.real_size],
                )?;
                for binding in &mut layout.bindings {
                    let mut offset = 0u64;
                    let query = slots![device, layout.handle, binding.number, &raw mut offset];
                    below.run(Command::GetDescriptorSetLayoutBindingOffsetEXT, &query)?;
                    binding.real = Placement::new(binding, offset, &heap.sizes);
                }
            }
            self.known.set_layouts.insert(layout.handle, Rc::new(layout));
        }
        Ok(SUCCESS)
    }

    unsafe fn learn_descriptor(&mut self, args: &Args, below: &mut Below<'_>) -> Result<u64> {
        let [device, info, size, captured, ..] = *args;
        // SAFETY: the arguments are those of `vkGetDescriptorEXT`, with the captured descriptor in its output.
        let (source, captured) =
            unsafe { (Source::new(pass::pointee(info)?), raw::slice(captured as *const u8, size as u32)) };
        let buffers = &self.known.buffers;
        if matches!(source.ty, Type::STORAGE_BUFFER | Type::STORAGE_TEXEL_BUFFER)
            && buffers.overlapping(sized(source.address, source.range)).any(|it| it.usage.intersects(DESCRIPTOR_USAGE))
        {
            below.report.warn("shaders can write to a descriptor buffer; descriptors that they put there are missing");
        }
        let size = match &self.store {
            Store::Heap(heap) => heap.sizes.of(source.ty),
            Store::Sets(_) => 0,
        };
        if captured.len() as u64 != self.sizes.of(source.ty) {
            below.report.warn("a descriptor is not of its type's size, as those of several planes are, and is missing");
            return Ok(SUCCESS);
        }
        let buffer = buffers.at(source.address).map_or(0, |buffer| buffer.serial);
        self.known.dictionary.learn(captured, source, buffer, || -> Result<_> {
            // Words, because drivers write through aligned pointers.
            let mut words = vec![0u64; size.div_ceil(8) as usize];
            if size != 0 {
                // SAFETY: the info is the caller's, and there is room for a descriptor of its type.
                unsafe { below.run(Command::GetDescriptorEXT, &slots![device, info, size, words.as_mut_ptr()]) }?;
            }
            Ok(words.into_iter().flat_map(u64::to_ne_bytes).take(size as usize).collect())
        })?;
        Ok(SUCCESS)
    }
}

//! Memory, and what is bound to it.

use ash::vk;
use vkreplay_formats::schema::PLANE_ASPECTS;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Call as EncodedCall, Decoder, Id, MemoryAlias, Value};
use vkreplay_state::ranges::sized;

use super::tracked::Tracker;
use crate::binds::{Bind, binds_of};
use crate::objects::Key;
use crate::objects::memory::{Alias, Binding};
use crate::objects::sparse::bytes_of_tiles;
use crate::objects::state::State;
use crate::words::some_elements;

/// The index of a plane, or zero for an image that is not disjoint.
fn plane_index(aspect: Option<vk::ImageAspectFlags>) -> usize {
    PLANE_ASPECTS.iter().position(|plane| Some(*plane) == aspect).unwrap_or(0)
}

impl Tracker {
    /// Keeps the bindings of each resource as a call of its own. The planes of an image have to stay in one.
    pub(super) fn bind(&mut self, encoded: &EncodedCall<'_>, call: Call<Value<'_>>) {
        let (binds, infos) = binds_of(call);
        let mut indices = Vec::from_iter(0..binds.len());
        indices.sort_by_key(|index| binds[*index].resource);
        for group in indices.chunk_by(|one, other| binds[*one].resource == binds[*other].resource) {
            let mut words = encoded.words.to_vec();
            if let Some((infos, end)) = infos.zip(call.value().result().position()) {
                words = some_elements(encoded.words, infos, group, end);
                words.push(vk::Result::SUCCESS.as_raw() as u32);
            }
            let single = EncodedCall { words: &words, ..*encoded };
            let saved =
                Decoder::default().decode(&single).map(|it| self.objects.save(self.clock, (&single).into(), it));
            if let Some(resource) = self.objects.get_mut(self.key(binds[group[0]].resource)) {
                resource.calls.extend(saved);
            }
        }
        for bind in binds {
            let (resource, memory, offset) = (self.key(bind.resource), self.key(bind.memory), bind.offset);
            let image_size = || Some(self.objects.image(resource)?.sizes[plane_index(bind.plane)]);
            let size = self.objects.buffer(resource).map(|buffer| buffer.size).or_else(image_size).unwrap_or(0);
            self.note_other_tenant(resource, memory, sized(offset, size));
            self.note_binding(bind);
        }
    }

    fn note_binding(&mut self, bind: Bind) {
        let binding = Binding { memory: self.key(bind.memory), offset: bind.offset };
        let (size, is_linear) = match self.objects.state_mut(bind.resource) {
            Some(State::Buffer(buffer)) => {
                buffer.binding = Some(binding);
                (buffer.size, true)
            }
            Some(State::Image(image)) => {
                let size = image.sizes[plane_index(bind.plane)];
                image.planes.push(binding.backing(size));
                // It may be touched only while the swapchain's image is acquired.
                if bind.is_to_swapchain {
                    image.is_acquired = Some(false);
                }
                if !image.info.is_linear && !image.may_alias() {
                    return;
                }
                (size, image.info.is_linear)
            }
            _ => return,
        };
        match self.objects.memory_mut(binding.memory) {
            Some(memory) if is_linear => memory.mark_used(binding.offset, size),
            Some(memory) => memory.mark_inheritable(binding.backing(size).bytes),
            None => {}
        }
    }

    pub(super) fn bind_sparse(&mut self, info: view::BindSparseInfo<Value<'_>>) {
        for (buffer, bind) in
            info.buffer_binds().iter().flat_map(|all| all.binds().iter().map(move |it| (all.buffer(), it)))
        {
            let memory = self.objects.key(bind.memory());
            let Some(buffer) = self.objects.buffer_mut(self.key(buffer)) else { continue };
            buffer.sparse.iter_mut().for_each(|binds| binds.bind_range(bind, memory));
            let has_untracked_writes = buffer.has_untracked_writes();
            if let Some(memory) = memory.and_then(|memory| self.objects.memory_mut(memory)) {
                memory.is_bound_sparsely |= has_untracked_writes;
                memory.mark_used(bind.memory_offset(), bind.size());
            }
        }
        for (image, bind) in
            info.image_opaque_binds().iter().flat_map(|all| all.binds().iter().map(move |it| (all.image(), it)))
        {
            let memory = self.objects.key(bind.memory());
            let Some(image) = self.objects.image_mut(self.key(image)) else { continue };
            image.sparse.iter_mut().for_each(|binds| binds.bind_range(bind, memory));
            self.note_sparse_texels(memory, bind.memory_offset(), bind.size());
        }
        for (image, bind) in
            info.image_binds().iter().flat_map(|all| all.binds().iter().map(move |it| (all.image(), it)))
        {
            let memory = self.objects.key(bind.memory());
            let Some(image) = self.objects.image_mut(self.key(image)) else { continue };
            image.sparse.iter_mut().for_each(|binds| binds.bind_region(bind, memory));
            let size = bytes_of_tiles(bind.extent(), image.tile());
            self.note_sparse_texels(memory, bind.memory_offset(), size);
        }
    }

    fn note_sparse_texels(&mut self, memory: Option<Key>, offset: u64, size: u64) {
        if let Some(memory) = memory.and_then(|memory| self.objects.memory_mut(memory)) {
            memory.is_bound_sparsely = true;
            // `size` is right only for tiles of a standard shape.
            memory.mark_inheritable(0..memory.size);
            memory.held_texels.insert(sized(offset, size));
        }
    }

    /// Takes in what a call on the host tells of a resource.
    pub(super) fn note_resource(&mut self, call: Call<Value<'_>>) {
        let returned = call.value().result().u64();
        match call {
            Call::MapMemory(call) => self.note_mapping(call.memory()),
            Call::MapMemory2(call) => self.note_mapping(call.memory_map_info().memory()),
            Call::GetImageMemoryRequirements(call) => self.note_size(call.image(), None, call.memory_requirements()),
            Call::GetImageMemoryRequirements2(call) => {
                let plane = call.info().chained::<view::ImagePlaneMemoryRequirementsInfo>().map(|it| it.plane_aspect());
                self.note_size(call.info().image(), plane, call.memory_requirements().memory_requirements());
            }
            Call::GetBufferDeviceAddress(call) => {
                let key = self.key(call.info().buffer());
                if let Some(buffer) = self.objects.buffer(key) {
                    self.descriptors.note_address(key, returned, buffer.size);
                }
            }
            Call::GetAccelerationStructureDeviceAddressKHR(call) => {
                let key = self.key(call.info().acceleration_structure());
                if let Some(structure) = self.objects.structure_mut(key) {
                    structure.address = returned;
                    self.descriptors.note_structure(key, returned);
                }
            }
            _ => {}
        }
    }

    fn note_mapping(&mut self, memory: Id) {
        self.objects.memory_mut(self.key(memory)).into_iter().for_each(|memory| memory.is_mapped = true);
    }

    fn note_size(&mut self, image: Id, plane: Option<vk::ImageAspectFlags>, needs: vk::MemoryRequirements) {
        if let Some(image) = self.objects.image_mut(self.key(image)) {
            let known = &mut image.sizes[plane_index(plane)];
            *known = needs.size.max(*known);
        }
    }

    /// Each of the two counts the shared bytes as used, and so stores them: either may outlive the other.
    pub(super) fn note_alias(&mut self, MemoryAlias { memory, offset, other, other_offset, size }: MemoryAlias) {
        let Some((memory, other)) = self.objects.key(memory).zip(self.objects.key(other)) else { return };
        let back = Alias { offset: other_offset, other: memory, other_offset: offset, size };
        for (key, alias) in [(memory, Alias { offset, other, other_offset, size }), (other, back)] {
            let mut aliases =
                self.objects.memory_mut(key).map(|it| std::mem::take(&mut it.aliases)).unwrap_or_default();
            aliases.retain(|earlier| self.objects.is_alive(earlier.other));
            aliases.push(alias);
            if let Some(allocation) = self.objects.memory_mut(key) {
                allocation.aliases = aliases;
                allocation.mark_used(alias.offset, size);
            }
        }
    }
}

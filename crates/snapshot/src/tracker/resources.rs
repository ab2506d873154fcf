//! Memory, and what is bound to it.

use ash::vk;
use vkreplay_formats::{Call, Command, Decoder, Id, StructId, Value};

use super::Tracker;
use super::objects::Key;
use super::sparse::SparseBinds;
use super::state::{Binding, State, layout, subresource_range};
use super::writers::Write;
use crate::devices::unwrapped;
use crate::words::some_elements;

/// The resource of a call or a structure that binds memory.
fn bound(info: Value<'_>) -> Id {
    info.fields().find(|(field, _)| field.name != "device").map_or(Id::NULL, |(_, first)| first.id())
}

/// The index of the plane that a chained structure names, or zero.
fn plane(info: Value<'_>, link: StructId) -> usize {
    let aspect = info.chained(link).get("planeAspect").u32();
    [vk::ImageAspectFlags::PLANE_1, vk::ImageAspectFlags::PLANE_2]
        .iter()
        .position(|plane| plane.as_raw() == aspect)
        .map_or(0, |index| index + 1)
}

impl Tracker {
    /// Keeps the bindings of each resource as a call of its own. The planes of an image have to stay in one.
    pub(super) fn bind(&mut self, call: &Call<'_>, value: Value<'_>) {
        let (Some(infos), Some(end)) = (value.try_get("pBindInfos"), value.result().position()) else {
            self.keep_binding(call, value, bound(value));
            return self.note_binding(value);
        };
        let (mut decoder, mut indices) = (Decoder::default(), Vec::from_iter(0..infos.len()));
        indices.sort_by_key(|index| bound(infos.at(*index)));
        for group in indices.chunk_by(|one, other| bound(infos.at(*one)) == bound(infos.at(*other))) {
            let mut words = some_elements(call.words, infos, group, end);
            words.push(vk::Result::SUCCESS.as_raw() as u32);
            let single = Call { words: &words, ..*call };
            if let Ok(value) = decoder.decode(&single) {
                self.keep_binding(&single, value, bound(infos.at(group[0])));
            }
        }
        infos.iter().for_each(|info| self.note_binding(info));
    }

    fn keep_binding(&mut self, call: &Call<'_>, value: Value<'_>, resource: Id) {
        let saved = self.objects.save(self.clock, call.into(), value);
        if let Some(resource) = self.objects.key(resource).and_then(|key| self.objects.get_mut(key)) {
            resource.calls.push(saved);
        }
    }

    fn note_binding(&mut self, info: Value<'_>) {
        let binding = Binding { memory: self.key(info.get("memory")), offset: info.get("memoryOffset").u64() };
        let (size, is_linear) = match self.objects.state_mut(bound(info)) {
            Some(State::Buffer(buffer)) => {
                buffer.binding = Some(binding);
                (buffer.size, true)
            }
            Some(State::Image(image)) => {
                let size = image.sizes[plane(info, StructId::BindImagePlaneMemoryInfo)];
                image.planes.push(binding.backing(size));
                // It shows a swapchain's memory, and may be touched only while that image is acquired.
                if info.chained(StructId::BindImageMemorySwapchainInfoKHR).get("swapchain").bool() {
                    image.is_acquired = Some(false);
                }
                if !image.is_linear && !image.flags.contains(vk::ImageCreateFlags::ALIAS) {
                    return;
                }
                (size, image.is_linear)
            }
            _ => return,
        };
        match self.memory_mut(binding.memory) {
            Some(memory) if is_linear => memory.mark_used(binding.offset, size),
            Some(memory) => memory.mark_inheritable(binding.backing(size).bytes),
            None => {}
        }
    }

    /// Takes in a `VkBindSparseInfo`.
    pub(super) fn bind_sparse(&mut self, info: Value<'_>) {
        type Apply = fn(&mut SparseBinds, Value<'_>, Option<u64>);
        let kinds: [(&str, &str, Apply); 3] = [
            ("pBufferBinds", "buffer", SparseBinds::bind_stretch),
            ("pImageOpaqueBinds", "image", SparseBinds::bind_stretch),
            ("pImageBinds", "image", SparseBinds::bind_region),
        ];
        for (array, resource, apply) in kinds {
            for group in info.get(array).iter() {
                for bind in group.get("pBinds").iter() {
                    let memory = self.objects.key(bind.get("memory").id());
                    let (binds, is_written_unseen) = match self.objects.state_mut(group.get(resource).id()) {
                        Some(State::Buffer(buffer)) => {
                            let is_written_unseen = buffer.is_written_unseen();
                            (buffer.sparse.as_mut(), is_written_unseen)
                        }
                        Some(State::Image(image)) => (image.sparse.as_mut(), true),
                        _ => continue,
                    };
                    binds.into_iter().for_each(|binds| apply(binds, bind, memory));
                    let Some(memory) = memory.and_then(|memory| self.memory_mut(memory)) else { continue };
                    memory.is_bound_sparsely |= is_written_unseen;
                    match resource {
                        "buffer" => memory.mark_used(bind.get("memoryOffset").u64(), bind.get("size").u64()),
                        _ => memory.mark_inheritable(0..memory.size),
                    }
                }
            }
        }
    }

    /// Takes in what a call on the host does to a resource, or tells of it.
    pub(super) fn note_resource(&mut self, command: Command, call: Value<'_>) {
        let argument = |info: &str, name: &str| call.try_get(info).unwrap_or(call).get(name);
        match command {
            Command::MapMemory | Command::MapMemory2 => {
                if let Some(State::Memory(memory)) = self.objects.state_mut(argument("pMemoryMapInfo", "memory").id()) {
                    memory.is_mapped = true;
                }
            }
            Command::GetImageMemoryRequirements | Command::GetImageMemoryRequirements2 => {
                if let Some(State::Image(image)) = self.objects.state_mut(argument("pInfo", "image").id()) {
                    let size = unwrapped(call.get("pMemoryRequirements"), "memoryRequirements").get("size").u64();
                    let link = StructId::ImagePlaneMemoryRequirementsInfo;
                    let known = &mut image.sizes[call.try_get("pInfo").map_or(0, |info| plane(info, link))];
                    *known = size.max(*known);
                }
            }
            Command::GetBufferDeviceAddress => {
                let id = call.get("pInfo").get("buffer").id();
                if let (Some(key), Some(State::Buffer(buffer))) = (self.objects.key(id), self.objects.state(id)) {
                    self.descriptors.note_address(key, call.result().u64(), buffer.size);
                }
            }
            Command::GetAccelerationStructureDeviceAddressKHR => {
                let handle = call.get("pInfo").get("accelerationStructure");
                if let Some(State::Structure(structure)) = self.objects.state_mut(handle.id()) {
                    structure.address = call.result().u64();
                    self.descriptors.note_structure(self.key(handle), call.result().u64());
                }
            }
            Command::TransitionImageLayout => {
                for transition in call.get("pTransitions").iter() {
                    if let Some(State::Image(image)) = self.objects.state_mut(transition.get("image").id()) {
                        let range = subresource_range(transition.get("subresourceRange"));
                        image.change(range, |place| place.layout = layout(transition.get("newLayout")));
                    }
                    let [old, new] = ["oldLayout", "newLayout"].map(|name| layout(transition.get(name)));
                    self.note_transition(self.key(transition.get("image")), old, new);
                }
            }
            Command::CopyMemoryToImage | Command::CopyImageToImage => {
                if let Some((_, info)) = call.fields().nth(1) {
                    self.note_image_write(self.key(info.get("dstImage")), Write::Sure);
                }
            }
            Command::ResetQueryPool => self.reset_queries(call),
            _ => {}
        }
    }

    /// A barrier is no write. A change of layout may be, and one that discards the texels takes the memory over.
    pub(super) fn note_transition(&mut self, image: Key, old: vk::ImageLayout, new: vk::ImageLayout) {
        if old != new {
            self.note_image_write(image, Write::sure_if(old == vk::ImageLayout::UNDEFINED));
        }
    }

    pub(super) fn reset_queries(&mut self, call: Value<'_>) {
        if let Some(State::QueryPool(pool)) = self.objects.state_mut(call.get("queryPool").id()) {
            pool.reset(call.get("firstQuery").u32(), call.get("queryCount").u32());
        }
    }
}

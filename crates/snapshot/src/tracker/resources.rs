//! Memory, and what is bound to it.

use ash::vk;
use vkreplay_formats::{Call, Command, Decoder, StructId, Value};

use super::Tracker;
use super::objects::Object;
use super::sparse::SparseBinds;
use super::state::{Binding, State, layout, subresource_range};
use crate::devices::unwrapped;
use crate::words::single_element;

impl Tracker {
    /// Keeps each binding of a call as a call of its own, with its resource.
    pub(super) fn bind(&mut self, call: &Call<'_>, value: Value<'_>) {
        let (Some(infos), Some(end)) = (value.try_get("pBindInfos"), value.result().position()) else {
            return self.bind_one(call, value, value);
        };
        let mut decoder = Decoder::default();
        for index in 0..infos.len() {
            let mut words = single_element(call.words, infos, index, end);
            words.push(vk::Result::SUCCESS.as_raw() as u32);
            let single = Call { words: &words, ..*call };
            if let Ok(value) = decoder.decode(&single) {
                self.bind_one(&single, value, value.get("pBindInfos").at(0));
            }
        }
    }

    fn bind_one(&mut self, call: &Call<'_>, value: Value<'_>, info: Value<'_>) {
        let saved = self.objects.save(self.clock, call.into(), value);
        let binding = Binding { memory: self.key(info.get("memory")), offset: info.get("memoryOffset").u64() };
        let key = info.fields().find(|(field, _)| field.name != "device").map_or(0, |(_, first)| self.key(first));
        let Some(resource) = self.objects.get_mut(key) else { return };
        resource.calls.push(saved);
        let (size, is_opaque) = match &mut resource.state {
            State::Buffer(buffer) => {
                buffer.binding = Some(binding);
                (buffer.size, false)
            }
            State::Image(image) => {
                image.bindings.push(binding);
                // It shows a swapchain's memory, and may be touched only while that image is acquired.
                if info.chained(StructId::BindImageMemorySwapchainInfoKHR).get("swapchain").bool() {
                    image.is_acquired = Some(false);
                }
                (image.size, !image.is_linear)
            }
            _ => (0, false),
        };
        let memory = info.get("memory").id();
        let Some(State::Memory(allocation)) = self.objects.state_mut(memory) else { return };
        if !is_opaque {
            return allocation.mark_used(binding.offset, size);
        }
        let mut images = std::mem::take(&mut allocation.images);
        if images.len() == images.capacity() {
            images.retain(|(_, image)| self.objects.is_alive(*image));
            images.reserve(images.len());
        }
        images.push((binding.offset..binding.offset.saturating_add(size), key));
        if let Some(State::Memory(allocation)) = self.objects.state_mut(memory) {
            allocation.images = images;
        }
        self.share_image(binding.memory);
    }

    /// The device wrote these bytes of a buffer, so an image over the same memory has lost its contents.
    pub(super) fn note_buffer_write(&mut self, buffer: Value<'_>, offset: u64, size: u64) {
        let Some(State::Buffer(buffer)) = self.objects.state(buffer.id()) else { return };
        let Some(Binding { memory, offset: base }) = buffer.binding else { return };
        let Some(Object { state: State::Memory(memory), .. }) = self.objects.get(memory) else { return };
        let [start, end] = [offset, offset.saturating_add(size)].map(|at| base.saturating_add(at.min(buffer.size)));
        let hit = memory.images.iter().filter(|(range, _)| range.start < end && start < range.end);
        for image in hit.map(|(_, image)| *image).collect::<Vec<_>>() {
            if let Some(Object { state: State::Image(image), .. }) = self.objects.get_mut(image) {
                image.overwritten = self.clock;
            }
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
                    let binds = match self.objects.state_mut(group.get(resource).id()) {
                        Some(State::Buffer(buffer)) => buffer.sparse.as_mut(),
                        Some(State::Image(image)) => image.sparse.as_mut(),
                        _ => None,
                    };
                    binds.into_iter().for_each(|binds| apply(binds, bind, memory));
                    if let (Some(State::Memory(memory)), "buffer") =
                        (self.objects.state_mut(bind.get("memory").id()), resource)
                    {
                        memory.mark_used(bind.get("memoryOffset").u64(), bind.get("size").u64());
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
                    image.size = image.size.max(size);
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
                        image.note_transition(layout(transition.get("oldLayout")), self.clock);
                    }
                }
            }
            Command::ResetQueryPool => self.reset_queries(call),
            _ => {}
        }
    }

    pub(super) fn reset_queries(&mut self, call: Value<'_>) {
        if let Some(State::QueryPool(pool)) = self.objects.state_mut(call.get("queryPool").id()) {
            pool.reset(call.get("firstQuery").u32(), call.get("queryCount").u32());
        }
    }
}

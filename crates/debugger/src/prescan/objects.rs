//! The trace's objects, as far as they say what a draw may write.

use std::collections::HashMap;
use std::rc::Rc;

use ash::vk::{self, BufferUsageFlags as BufferUsage, ObjectType};
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Id, Value};
use vkreplay_state::addresses::AddressBook;
use vkreplay_state::effects::{self, Effect, ImageBarrier};
use vkreplay_state::image::ImageInfo;
use vkreplay_state::render_pass::RenderPasses;
use vkreplay_state::set::{self, Update};

use super::resource::{Resource, Resources, Shape, View};
use crate::probe::{WRITABLE_BUFFERS, WRITABLE_IMAGES};

#[derive(Default)]
pub(super) struct Objects {
    /// Only those that the device can write.
    pub resources: HashMap<Id, Rc<Resource>>,
    pub views: HashMap<Id, View>,
    buffer_views: HashMap<Id, Rc<Resource>>,
    pub passes: RenderPasses<Id>,
    pub addresses: AddressBook,
    /// What has been written to each set as storage, whether or not it is still there. These are not the exact contents
    /// of [`set::Sets`], because a resource's hash in a stored baseline covers every submission that this rule picks.
    pub sets: HashMap<Id, Resources>,
    by_memory: HashMap<Id, Vec<Rc<Resource>>>,
    swapchains: HashMap<Id, ImageInfo>,
}

impl Objects {
    /// Takes in a call that has succeeded and records nothing.
    pub fn apply(&mut self, call: Call<Value>, number: u64) {
        self.addresses.observe(call);
        match call {
            Call::CreateBuffer(call) => self.create_buffer(call, number),
            Call::CreateImage(call) if call.create_info().usage().intersects(WRITABLE_IMAGES) => {
                self.add(call.device(), call.image(), number, Shape::image(ImageInfo::new(call.create_info())));
            }
            Call::CreateSwapchainKHR(call) => {
                self.swapchains.insert(call.swapchain(), ImageInfo::of_swapchain(call.create_info()));
            }
            Call::GetSwapchainImagesKHR(call) => self.take_swapchain_images(call, number),
            Call::CreateImageView(call) => {
                let view = self.view(call.create_info().image(), call.create_info().subresource_range());
                replace(&mut self.views, call.view(), view);
            }
            Call::CreateBufferView(call) => {
                let buffer = self.resource(call.create_info().buffer());
                replace(&mut self.buffer_views, call.view(), buffer);
            }
            Call::BindBufferMemory(call) => self.bind(call.buffer(), (call.memory(), call.memory_offset()), number),
            Call::BindImageMemory(call) => self.bind(call.image(), (call.memory(), call.memory_offset()), number),
            Call::BindBufferMemory2(call) => {
                call.bind_infos()
                    .iter()
                    .for_each(|info| self.bind(info.buffer(), (info.memory(), info.memory_offset()), number));
            }
            Call::BindImageMemory2(call) => {
                call.bind_infos()
                    .iter()
                    .for_each(|info| self.bind(info.image(), (info.memory(), info.memory_offset()), number));
            }
            Call::GetImageMemoryRequirements(call) => self.note_size(call.image(), call.memory_requirements()),
            Call::GetImageMemoryRequirements2(call) => {
                self.note_size(call.info().image(), call.memory_requirements().memory_requirements());
            }
            Call::DestroyBuffer(call) => end(self.resources.remove(&call.buffer()), number),
            Call::DestroyImage(call) => end(self.resources.remove(&call.image()), number),
            Call::FreeMemory(call) => end(self.by_memory.remove(&call.memory()).unwrap_or_default(), number),
            Call::DestroySwapchainKHR(call) => {
                let images = self.by_memory.remove(&call.swapchain()).unwrap_or_default();
                images.iter().for_each(|image| _ = self.resources.remove(&image.id));
                end(images, number);
            }
            Call::AllocateDescriptorSets(call) => {
                call.descriptor_sets().iter().for_each(|it| _ = self.sets.remove(&it))
            }
            _ => {
                self.passes.observe(call);
                set::updates(call).for_each(|update| self.update_set(update));
                // A stored baseline has no image that only the host has given a layout, so that one stays without.
                effects::each(call, |effect| {
                    if let Effect::ImageBarrier(barrier) = effect
                        && let Some(view) = self.transitioned(&barrier).filter(View::has_layout)
                    {
                        view.set_layout(barrier.new_layout);
                    }
                });
            }
        }
    }

    pub fn resource(&self, id: Id) -> Option<Rc<Resource>> {
        self.resources.get(&id).cloned()
    }

    fn view(&self, image: Id, range: vk::ImageSubresourceRange) -> Option<View> {
        Some(View { image: self.resource(image)?, range })
    }

    /// What a barrier changes the layout of.
    pub fn transitioned(&self, barrier: &ImageBarrier<Value>) -> Option<View> {
        self.view(barrier.image, barrier.range).filter(|_| barrier.old_layout != barrier.new_layout)
    }

    /// What a shader can write through a write of descriptors.
    pub fn storage_in(&self, write: view::WriteDescriptorSet<Value>) -> Resources {
        let resolve = |ty, key: u64| match (ty, Id(key as u32)) {
            (ObjectType::BUFFER, id) => self.resources.get(&id),
            (ObjectType::BUFFER_VIEW, id) => self.buffer_views.get(&id),
            (ObjectType::IMAGE_VIEW, id) => self.views.get(&id).map(|view| &view.image),
            _ => None,
        };
        let mut found = Resources::new();
        if set::is_writable(write.descriptor_type()) {
            for content in set::contents(write, resolve) {
                found.extend(content.objects().map(|&resource| (resource.created, resource.clone())));
            }
        }
        found
    }

    fn update_set(&mut self, update: Update<Value>) {
        let (set, found) = match update {
            Update::Write(set, write) => (set, self.storage_in(write)),
            Update::Copy(copy) => (copy.dst_set(), self.sets.get(&copy.src_set()).cloned().unwrap_or_default()),
        };
        self.sets.entry(set).or_default().extend(found);
    }

    fn create_buffer(&mut self, call: view::CreateBuffer<Value>, number: u64) {
        let info = call.create_info();
        let wide = info.chained::<view::BufferUsageFlags2CreateInfo>();
        let usage = wide.map_or(info.usage(), |wide| BufferUsage::from_raw(wide.usage().as_raw() as u32));
        // What these hold differs from driver to driver.
        let opaque = BufferUsage::ACCELERATION_STRUCTURE_STORAGE_KHR
            | BufferUsage::SHADER_BINDING_TABLE_KHR
            | BufferUsage::SAMPLER_DESCRIPTOR_BUFFER_EXT
            | BufferUsage::RESOURCE_DESCRIPTOR_BUFFER_EXT;
        let is_storage = usage.intersects(BufferUsage::STORAGE_BUFFER | BufferUsage::STORAGE_TEXEL_BUFFER);
        if usage.intersects(WRITABLE_BUFFERS) && (is_storage || !usage.intersects(opaque)) {
            let is_addressable = usage.contains(BufferUsage::SHADER_DEVICE_ADDRESS);
            self.add(call.device(), call.buffer(), number, Shape::Buffer { size: info.size(), is_addressable });
        }
    }

    /// A swapchain stands in for the memory of its images.
    fn take_swapchain_images(&mut self, call: view::GetSwapchainImagesKHR<Value>, number: u64) {
        let Some(&info) = self.swapchains.get(&call.swapchain()) else { return };
        for id in call.swapchain_images() {
            if id.is_object() && !self.resources.contains_key(&id) {
                self.add(call.device(), id, number, Shape::image(info));
                self.bind(id, (call.swapchain(), 0), number);
            }
        }
    }

    fn add(&mut self, device: Id, id: Id, created: u64, shape: Shape) {
        let (bound, ended, place) = (u64::MAX.into(), u64::MAX.into(), (Id::NULL, 0).into());
        let resource = Resource { id, device, created, bound, ended, place, shape };
        self.resources.insert(id, Rc::new(resource));
    }

    fn note_size(&self, image: Id, needs: vk::MemoryRequirements) {
        if let Some(Shape::Image { size, .. }) = self.resources.get(&image).map(|image| &image.shape) {
            size.set(needs.size);
        }
    }

    fn bind(&mut self, resource: Id, (memory, offset): (Id, u64), number: u64) {
        if let Some(resource) = self.resource(resource) {
            resource.place.set((memory, offset));
            resource.bound.set(number);
            self.by_memory.entry(memory).or_default().push(resource);
        }
    }
}

fn replace<T>(table: &mut HashMap<Id, T>, id: Id, object: Option<T>) {
    table.remove(&id);
    table.extend(object.map(|object| (id, object)));
}

fn end(resources: impl IntoIterator<Item = Rc<Resource>>, number: u64) {
    resources.into_iter().for_each(|resource| resource.ended.set(resource.ended.get().min(number)));
}

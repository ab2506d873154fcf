//! The objects that a frame's commands name. An id may stand for several of them in turn.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use ash::vk::{self, ImageAspectFlags as Aspect, ObjectType};
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Id, Value};
use vkreplay_model::Named;
use vkreplay_state::image::{ImageInfo, ImageLayouts};
use vkreplay_state::objects::destroyed;

pub struct Object {
    pub id: Id,
    ty: ObjectType,
    /// The numbers of the calls that made it, gave it memory, and took either away. `u64::MAX` is never.
    pub created: u64,
    pub bound: Cell<u64>,
    pub ended: Cell<u64>,
    /// The type of the memory that it is bound to.
    pub memory_type: Cell<u32>,
    name: RefCell<Option<String>>,
    pub kind: Kind,
}

pub enum Kind {
    Buffer {
        size: u64,
        is_storage: bool,
    },
    Image(ImageInfo, RefCell<Layouts>),
    View(View),
    /// With its images, or the program's own that are bound to their memory.
    Swapchain(ImageInfo, RefCell<Vec<Rc<Object>>>),
    /// With its type, and what is bound to it.
    Memory(u32, RefCell<Vec<std::rc::Weak<Object>>>),
    /// With its queue family.
    Pool(u32),
    CommandBuffer {
        device: Id,
        family: u32,
    },
    Template(vk::PipelineBindPoint),
    Program,
}

/// Some levels and layers of an image.
#[derive(Clone)]
pub struct View {
    pub image: Rc<Object>,
    pub info: ImageInfo,
    pub format: vk::Format,
    pub range: vk::ImageSubresourceRange,
}

pub struct Layouts {
    now: ImageLayouts,
    /// The layouts before each change in this frame, with its time.
    earlier: Vec<(usize, ImageLayouts)>,
}

impl Layouts {
    pub(super) fn last_change(&self) -> Option<usize> {
        self.earlier.last().map(|(time, _)| *time)
    }

    /// Just before the changes of this time.
    pub(super) fn at(&self, time: usize) -> &ImageLayouts {
        self.earlier
            .get(self.earlier.partition_point(|(then, _)| *then < time))
            .map_or(&self.now, |(_, layouts)| layouts)
    }
}

impl Object {
    pub fn named(&self) -> Named {
        Named { ty: self.ty, id: self.id, name: self.name.borrow().clone(), destroyed_by: None }
    }

    /// All of an image, or an image view's part of one.
    pub fn view(self: &Rc<Self>) -> Option<View> {
        match &self.kind {
            Kind::Image(info, _) => {
                Some(View { image: self.clone(), info: *info, format: info.format, range: info.whole() })
            }
            Kind::View(view) => Some(view.clone()),
            _ => None,
        }
    }

    /// Of a buffer.
    pub fn size(&self) -> u64 {
        if let Kind::Buffer { size, .. } = self.kind { size } else { 0 }
    }

    /// Whether a shader can write it.
    pub fn is_storage(&self) -> bool {
        match &self.kind {
            Kind::Buffer { is_storage, .. } => *is_storage,
            Kind::Image(info, _) => info.usage.contains(vk::ImageUsageFlags::STORAGE),
            _ => false,
        }
    }
}

impl View {
    pub fn is_volume(&self) -> bool {
        self.info.ty == vk::ImageType::TYPE_3D
    }

    /// The width, the height, and the layers or slices of a level of the image.
    pub fn size(&self, level: u32) -> [u32; 3] {
        let vk::Extent3D { width, height, depth } = self.info.extent;
        let [width, height, depth] = [width, height, depth].map(|side| side.checked_shr(level).unwrap_or(0).max(1));
        [width, height, if self.is_volume() { depth } else { self.info.layers }]
    }

    pub fn levels(&self) -> std::ops::Range<u32> {
        let first = self.range.base_mip_level;
        first..first.saturating_add(self.range.level_count).min(self.info.levels)
    }

    /// The layers or slices that it has of a level.
    pub fn layers(&self, level: u32) -> std::ops::Range<u32> {
        let first = self.range.base_array_layer;
        first..first.saturating_add(self.range.layer_count).min(self.size(level)[2])
    }

    /// The aspects that it has, one by one.
    pub fn aspects(&self) -> impl Iterator<Item = Aspect> + use<> {
        let mask = self.range.aspect_mask;
        self.info.aspects().iter().copied().filter(move |aspect| mask.contains(*aspect))
    }
}

/// What it takes to present a picture of one's own.
#[derive(Clone, Copy)]
pub struct Picturing {
    pub device: Id,
    pub surface: Id,
}

#[derive(Default)]
pub struct Objects {
    /// Those that live, and those that ended in this frame, oldest first.
    by_id: HashMap<Id, Vec<Rc<Object>>>,
    ended: Vec<Id>,
    /// The images whose layouts changed in this frame.
    changed: Vec<Rc<Object>>,
    pub(super) picturing: Option<Picturing>,
    pub(super) families: Vec<vk::QueueFlags>,
    /// As at the end of the frame.
    pub addresses: vkreplay_state::addresses::AddressBook,
}

impl Objects {
    /// The object that an id stands for at a call of this frame, or else the next one that it does.
    pub fn at(&self, id: Id, call: u64) -> Option<&Rc<Object>> {
        self.by_id.get(&id)?.iter().find(|object| object.ended.get() > call)
    }

    pub(super) fn live(&self, id: Id) -> Option<&Rc<Object>> {
        self.by_id.get(&id)?.last().filter(|object| object.ended.get() == u64::MAX)
    }

    /// Forgets what only the frame that has ended needed.
    pub(super) fn next_frame(&mut self) {
        for id in self.ended.drain(..) {
            self.by_id.entry(id).or_default().retain(|object| object.ended.get() == u64::MAX);
        }
        for image in self.changed.drain(..) {
            if let Kind::Image(_, layouts) = &image.kind {
                layouts.borrow_mut().earlier.clear();
            }
        }
    }

    /// Without a time, the earlier layouts are not kept.
    pub(super) fn change_layouts(&mut self, image: Id, time: Option<usize>, change: impl FnOnce(&mut ImageLayouts)) {
        let Some(object) = self.live(image).cloned() else { return };
        let Kind::Image(_, layouts) = &object.kind else { return };
        let layouts = &mut *layouts.borrow_mut();
        if let Some(time) = time.filter(|time| layouts.earlier.last().is_none_or(|(then, _)| then != time)) {
            self.changed.extend(layouts.earlier.is_empty().then(|| object.clone()));
            layouts.earlier.push((time, layouts.now.clone()));
        }
        change(&mut layouts.now);
    }

    /// Takes in a call that has succeeded and records nothing.
    pub(super) fn observe(&mut self, call: Call<Value>, number: u64) {
        self.addresses.observe(call);
        match call {
            Call::CreateBuffer(call) => {
                use vk::BufferUsageFlags as Usage;
                let info = call.create_info();
                let wide = info.chained::<view::BufferUsageFlags2CreateInfo>();
                let usage = wide.map_or(info.usage(), |wide| Usage::from_raw(wide.usage().as_raw() as u32));
                let is_storage = usage
                    .intersects(Usage::STORAGE_BUFFER | Usage::STORAGE_TEXEL_BUFFER | Usage::SHADER_DEVICE_ADDRESS);
                let buffer =
                    self.add(ObjectType::BUFFER, call.buffer(), number, Kind::Buffer { size: info.size(), is_storage });
                if info.flags().contains(vk::BufferCreateFlags::SPARSE_BINDING) {
                    buffer.bound.set(number);
                }
            }
            Call::CreateImage(call) => {
                let image = self.add_image(call.image(), ImageInfo::new(call.create_info()), number);
                if call.create_info().flags().contains(vk::ImageCreateFlags::SPARSE_BINDING) {
                    image.bound.set(number);
                }
            }
            Call::CreateImageView(call) => {
                let info = call.create_info();
                if let Some(whole) = self.live(info.image()).and_then(Object::view) {
                    let mut range = info.subresource_range();
                    if info.view_type() == vk::ImageViewType::TYPE_3D {
                        range.layer_count = vk::REMAINING_ARRAY_LAYERS;
                    }
                    let kind = Kind::View(View { format: info.format(), range, ..whole });
                    self.add(ObjectType::IMAGE_VIEW, call.view(), number, kind);
                }
            }
            Call::CreateSwapchainKHR(call) => {
                let kind = Kind::Swapchain(ImageInfo::of_swapchain(call.create_info()), RefCell::default());
                self.add(ObjectType::SWAPCHAIN_KHR, call.swapchain(), number, kind);
                self.picturing = Some(Picturing { device: call.device(), surface: call.create_info().surface() });
            }
            Call::DestroySurfaceKHR(call) => self.picturing = self.picturing.filter(|it| it.surface != call.surface()),
            Call::GetSwapchainImagesKHR(call) => self.add_swapchain_images(call, number),
            Call::AllocateMemory(call) => {
                let kind = Kind::Memory(call.allocate_info().memory_type_index(), RefCell::default());
                self.add(ObjectType::DEVICE_MEMORY, call.memory(), number, kind);
            }
            Call::BindBufferMemory(call) => self.bind(call.buffer(), call.memory(), number),
            Call::BindImageMemory(call) => self.bind(call.image(), call.memory(), number),
            Call::BindBufferMemory2(call) => {
                call.bind_infos().iter().for_each(|it| self.bind(it.buffer(), it.memory(), number))
            }
            Call::BindImageMemory2(call) => call.bind_infos().iter().for_each(|info| self.bind_image(info, number)),
            Call::CreateCommandPool(call) => {
                let kind = Kind::Pool(call.create_info().queue_family_index());
                self.add(ObjectType::COMMAND_POOL, call.command_pool(), number, kind);
            }
            Call::AllocateCommandBuffers(call) => {
                let Some(&Kind::Pool(family)) = self.live(call.allocate_info().command_pool()).map(|it| &it.kind)
                else {
                    return;
                };
                for id in call.command_buffers() {
                    self.add(
                        ObjectType::COMMAND_BUFFER,
                        id,
                        number,
                        Kind::CommandBuffer { device: call.device(), family },
                    );
                }
            }
            Call::CreateDescriptorUpdateTemplate(call) => {
                let kind = Kind::Template(call.create_info().pipeline_bind_point());
                self.add(ObjectType::DESCRIPTOR_UPDATE_TEMPLATE, call.descriptor_update_template(), number, kind);
            }
            Call::SetDebugUtilsObjectNameEXT(call) => {
                self.name(call.name_info().object_handle(), call.name_info().object_name())
            }
            Call::DebugMarkerSetObjectNameEXT(call) => {
                self.name(call.name_info().object(), call.name_info().object_name())
            }
            Call::GetPhysicalDeviceQueueFamilyProperties(call) if !call.queue_family_properties().is_empty() => {
                self.families = call.queue_family_properties().iter().map(|family| family.queue_flags).collect();
            }
            _ => destroyed(call).for_each(|(_, id)| self.end(id, number)),
        }
    }

    pub(super) fn add(&mut self, ty: ObjectType, id: Id, created: u64, kind: Kind) -> Rc<Object> {
        // What ends with its pool or its device has had no call of its own.
        self.end(id, created);
        let (bound, ended, (memory_type, name)) = (u64::MAX.into(), u64::MAX.into(), Default::default());
        let object = Rc::new(Object { id, ty, created, bound, ended, memory_type, name, kind });
        self.by_id.entry(id).or_default().push(object.clone());
        object
    }

    fn add_image(&mut self, id: Id, info: ImageInfo, number: u64) -> Rc<Object> {
        let layouts = Layouts { now: ImageLayouts::new(&info), earlier: Vec::new() };
        self.add(ObjectType::IMAGE, id, number, Kind::Image(info, layouts.into()))
    }

    fn add_swapchain_images(&mut self, call: view::GetSwapchainImagesKHR<Value>, number: u64) {
        let Some(swapchain) = self.live(call.swapchain()).cloned() else { return };
        let Kind::Swapchain(info, images) = &swapchain.kind else { return };
        let known = images.borrow().len();
        for id in call.swapchain_images().iter().skip(known) {
            let image = self.add_image(id, *info, number);
            image.bound.set(number);
            images.borrow_mut().push(image);
        }
    }

    fn end(&mut self, id: Id, number: u64) {
        let Some(object) = self.live(id).cloned() else { return };
        object.ended.set(number);
        self.ended.push(id);
        let behind = match &object.kind {
            Kind::Swapchain(_, images) => images.take(),
            Kind::Memory(_, bound) => bound.take().iter().filter_map(std::rc::Weak::upgrade).collect(),
            _ => return,
        };
        for resource in behind.into_iter().filter(|resource| resource.ended.get() == u64::MAX) {
            resource.ended.set(number);
            self.ended.push(resource.id);
        }
    }

    fn bind(&mut self, resource: Id, memory: Id, number: u64) {
        let Some(resource) = self.live(resource) else { return };
        resource.bound.set(number);
        if let Some(Kind::Memory(ty, bound)) = self.live(memory).map(|memory| &memory.kind) {
            resource.memory_type.set(*ty);
            let bound = &mut *bound.borrow_mut();
            if bound.len() == bound.capacity() {
                bound.retain(|earlier| earlier.strong_count() > 0);
            }
            bound.push(Rc::downgrade(resource));
        }
    }

    fn bind_image(&mut self, info: view::BindImageMemoryInfo<Value>, number: u64) {
        self.bind(info.image(), info.memory(), number);
        if let Some(link) = info.chained::<view::BindImageMemorySwapchainInfoKHR>()
            && let Some((image, swapchain)) = self.live(info.image()).zip(self.live(link.swapchain()))
            && let Kind::Swapchain(_, images) = &swapchain.kind
            && let Some(presented) = images.borrow_mut().get_mut(link.image_index() as usize)
        {
            *presented = image.clone();
        }
    }

    fn name(&mut self, id: Id, name: vkreplay_formats::typed::Text<Value>) {
        if let Some(object) = self.live(id) {
            object.name.replace(Some(name.to_string()).filter(|name| !name.is_empty()));
        }
    }
}

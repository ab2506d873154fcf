//! The trace's objects, as far as they say what a draw may write.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, BufferUsageFlags as BufferUsage, ImageAspectFlags as Aspect, ImageUsageFlags as ImageUsage};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::{Call, Command, Id, StructId, Value};

use crate::probe::{Image, Target};

/// Past this many levels and layers, an image's layouts are not followed.
const MOST_SUBRESOURCES: u64 = 1 << 16;

/// A buffer or an image. It outlives its id.
pub(super) struct Resource {
    pub id: Id,
    pub device: Id,
    /// The numbers of the calls that made it, gave it memory, and took either away. `u64::MAX` is never.
    pub created: u64,
    pub bound: Cell<u64>,
    pub ended: Cell<u64>,
    /// Whether a shader can write to it.
    pub is_storage: bool,
    pub shape: Shape,
}

pub(super) enum Shape {
    Buffer { size: u64, is_addressable: bool },
    Image(ImageShape),
}

pub(super) struct ImageShape {
    format: vk::Format,
    extent: [u32; 3],
    levels: u32,
    layers: u32,
    is_volume: bool,
    is_multisampled: bool,
    /// By level and then layer, after the work that has been submitted so far.
    layouts: RefCell<Vec<i32>>,
}

/// Some levels and layers of an image.
#[derive(Clone)]
pub(super) struct View {
    pub image: Rc<Resource>,
    pub levels: Range<u32>,
    pub layers: Range<u32>,
}

impl Resource {
    pub fn image(&self) -> Option<&ImageShape> {
        if let Shape::Image(image) = &self.shape { Some(image) } else { None }
    }

    /// All of a buffer, or each level of a colour image that is in one layout which `accepts` takes.
    pub fn targets(self: &Rc<Self>, accepts: impl Fn(vk::ImageLayout) -> bool) -> Vec<Target> {
        let image = match &self.shape {
            &Shape::Buffer { size, .. } => return vec![Target::Buffer { id: self.id.0, created: self.created, size }],
            Shape::Image(image) => image,
        };
        let layouts = image.layouts.borrow();
        let levels = (0..).zip(layouts.chunks(image.layers as usize)).filter_map(|(level, layouts)| {
            let is_usable =
                layouts.iter().all(|layout| *layout == layouts[0]) && accepts(vk::ImageLayout::from_raw(layouts[0]));
            let layers = 0..if image.is_volume { u32::MAX } else { image.layers };
            let view = View { image: self.clone(), levels: level..level + 1, layers };
            view.target(Aspect::COLOR, layouts[0], Aspect::COLOR).filter(|_| is_usable)
        });
        levels.collect()
    }
}

impl View {
    pub fn of(image: Rc<Resource>, range: Value) -> Self {
        let span = |first, count| range.get(first).u32()..range.get(first).u32().saturating_add(range.get(count).u32());
        Self { image, levels: span("baseMipLevel", "levelCount"), layers: span("baseArrayLayer", "layerCount") }
    }

    /// The aspects of the image's format.
    pub fn aspects(&self) -> Aspect {
        let format = self.image.image().and_then(|image| ImageFormat::of(image.format));
        format.iter().flat_map(|format| format.aspects()).fold(Aspect::empty(), |all, aspect| all | *aspect)
    }

    /// One aspect of the first level. `None` if it has no such aspect, or Vulkan has no way to copy it.
    pub fn target(&self, aspect: Aspect, layout: i32, layout_aspects: Aspect) -> Option<Target> {
        let (image, level) = (self.image.image()?, self.levels.start);
        let [width, height, depth] = image.extent.map(|side| side.checked_shr(level).unwrap_or_default().max(1));
        let layers =
            self.layers.end.min(if image.is_volume { depth } else { image.layers }).checked_sub(self.layers.start)?;
        let is_readable = self.aspects().contains(aspect)
            && ImageFormat::of(image.format)?.block_extent == [1; 3]
            && (aspect == Aspect::COLOR || !image.is_multisampled);
        (is_readable && layers > 0 && level < image.levels).then_some(Target::Image(Image {
            id: self.image.id.0,
            created: self.image.created,
            format: image.format.as_raw(),
            aspect: aspect.as_raw(),
            layout,
            layout_aspects: layout_aspects.as_raw(),
            level,
            width,
            height,
            first_layer: self.layers.start,
            layers,
            is_volume: image.is_volume,
            is_multisampled: image.is_multisampled,
        }))
    }

    pub fn set_layout(&self, layout: i32) {
        let Some(image) = self.image.image() else { return };
        let mut layouts = image.layouts.borrow_mut();
        for (_, layouts) in
            (0..).zip(layouts.chunks_mut(image.layers as usize)).filter(|(level, _)| self.levels.contains(level))
        {
            let chosen = (0..).zip(layouts).filter(|(layer, _)| image.is_volume || self.layers.contains(layer));
            chosen.for_each(|(_, old)| *old = layout);
        }
    }
}

/// The layout that a render pass leaves an attachment in, and its stencil's if that is given apart.
pub(super) type FinalLayouts = (i32, Option<i32>);

/// By the number of the call that made each.
pub(super) type Resources = BTreeMap<u64, Rc<Resource>>;

#[derive(Default)]
pub(super) struct Objects {
    /// The device of the call in hand.
    device: Id,
    /// Only those that the device can write.
    pub resources: HashMap<Id, Rc<Resource>>,
    pub views: HashMap<Id, View>,
    buffer_views: HashMap<Id, Rc<Resource>>,
    pub passes: HashMap<Id, Rc<[FinalLayouts]>>,
    pub framebuffers: HashMap<Id, Vec<Option<View>>>,
    /// What has been written to each set as storage, whether or not it is still there.
    pub sets: HashMap<Id, Resources>,
    by_memory: HashMap<Id, Vec<Rc<Resource>>>,
    swapchains: HashMap<Id, (vk::Format, [u32; 3], u32)>,
}

impl Objects {
    pub fn apply(&mut self, call: &Call, value: Value) {
        use Command::*;
        let (id, number) = (|name| value.get(name).id(), call.number);
        let info = || value.get("pCreateInfo");
        self.device = Id(call.words.first().copied().unwrap_or_default());
        match call.command {
            CreateBuffer => self.create_buffer(id("pBuffer"), number, info()),
            CreateImage => self.create_image(id("pImage"), number, info()),
            CreateSwapchainKHR => {
                let (info, side) = (info(), |name| info().get("imageExtent").get(name).u32());
                let format = vk::Format::from_raw(info.get("imageFormat").i32());
                let shape = (format, [side("width"), side("height"), 1], info.get("imageArrayLayers").u32());
                self.swapchains.insert(id("pSwapchain"), shape);
            }
            GetSwapchainImagesKHR => self.take_swapchain_images(id("swapchain"), value.get("pSwapchainImages"), number),
            CreateImageView => {
                let view =
                    self.resource(info().get("image")).map(|image| View::of(image, info().get("subresourceRange")));
                set(&mut self.views, id("pView"), view);
            }
            CreateBufferView => {
                let buffer = self.resource(info().get("buffer"));
                set(&mut self.buffer_views, id("pView"), buffer);
            }
            CreateRenderPass | CreateRenderPass2 => {
                let layouts = info().get("pAttachments").iter().map(|attachment| {
                    let stencil = attachment.chained(StructId::AttachmentDescriptionStencilLayout);
                    (
                        attachment.get("finalLayout").i32(),
                        (!stencil.is_null()).then(|| stencil.get("stencilFinalLayout").i32()),
                    )
                });
                self.passes.insert(id("pRenderPass"), layouts.collect());
            }
            CreateFramebuffer => {
                drop(self.framebuffers.insert(id("pFramebuffer"), self.views_of(info().get("pAttachments"))))
            }
            BindBufferMemory => self.bind(value, "buffer", number),
            BindImageMemory => self.bind(value, "image", number),
            BindBufferMemory2 => value.get("pBindInfos").iter().for_each(|info| self.bind(info, "buffer", number)),
            BindImageMemory2 => value.get("pBindInfos").iter().for_each(|info| self.bind(info, "image", number)),
            DestroyBuffer => end(self.resources.remove(&id("buffer")), number),
            DestroyImage => end(self.resources.remove(&id("image")), number),
            FreeMemory => end(self.by_memory.remove(&id("memory")).unwrap_or_default(), number),
            DestroySwapchainKHR => {
                let images = self.by_memory.remove(&id("swapchain")).unwrap_or_default();
                images.iter().for_each(|image| drop(self.resources.remove(&image.id)));
                end(images, number);
            }
            AllocateDescriptorSets => value.get("pDescriptorSets").ids().for_each(|set| drop(self.sets.remove(&set))),
            UpdateDescriptorSets => {
                value.get("pDescriptorWrites").iter().for_each(|write| self.write(write.get("dstSet").id(), write));
                for copy in value.get("pDescriptorCopies").iter() {
                    let copied = self.sets.get(&copy.get("srcSet").id()).cloned().unwrap_or_default();
                    self.sets.entry(copy.get("dstSet").id()).or_default().extend(copied);
                }
            }
            UpdateDescriptorSetWithTemplate => {
                value.get("pData").iter().for_each(|write| self.write(id("descriptorSet"), write))
            }
            _ => {}
        }
    }

    pub fn resource(&self, handle: Value) -> Option<Rc<Resource>> {
        self.resources.get(&handle.id()).cloned()
    }

    pub fn views_of(&self, handles: Value) -> Vec<Option<View>> {
        handles.ids().map(|view| self.views.get(&view).cloned()).collect()
    }

    /// What a shader can write through a write of descriptors.
    pub fn storage_in(&self, write: Value) -> Resources {
        use vk::DescriptorType as Type;
        let types =
            [Type::STORAGE_BUFFER, Type::STORAGE_BUFFER_DYNAMIC, Type::STORAGE_TEXEL_BUFFER, Type::STORAGE_IMAGE];
        let mut found = Resources::new();
        if types.contains(&Type::from_raw(write.get("descriptorType").i32())) {
            write.each_handle(&mut |handle| {
                let resource = match handle.object_type() {
                    Some(vk::ObjectType::BUFFER) => self.resources.get(&handle.id()),
                    Some(vk::ObjectType::BUFFER_VIEW) => self.buffer_views.get(&handle.id()),
                    Some(vk::ObjectType::IMAGE_VIEW) => self.views.get(&handle.id()).map(|view| &view.image),
                    _ => None,
                };
                found.extend(resource.map(|resource| (resource.created, resource.clone())));
            });
        }
        found
    }

    fn write(&mut self, set: Id, write: Value) {
        let found = self.storage_in(write);
        self.sets.entry(set).or_default().extend(found);
    }

    fn create_buffer(&mut self, id: Id, number: u64, info: Value) {
        let wide = info.chained(StructId::BufferUsageFlags2CreateInfo);
        let usage = BufferUsage::from_raw(if wide.is_null() { info } else { wide }.get("usage").u32());
        // What these hold is the driver's own business.
        let opaque = BufferUsage::ACCELERATION_STRUCTURE_STORAGE_KHR
            | BufferUsage::SHADER_BINDING_TABLE_KHR
            | BufferUsage::SAMPLER_DESCRIPTOR_BUFFER_EXT
            | BufferUsage::RESOURCE_DESCRIPTOR_BUFFER_EXT;
        let is_storage = usage.intersects(BufferUsage::STORAGE_BUFFER | BufferUsage::STORAGE_TEXEL_BUFFER);
        if usage.intersects(crate::probe::WRITABLE_BUFFERS) && (is_storage || !usage.intersects(opaque)) {
            let is_addressable = usage.contains(BufferUsage::SHADER_DEVICE_ADDRESS);
            self.add(id, number, is_storage, Shape::Buffer { size: info.get("size").u64(), is_addressable });
        }
    }

    fn create_image(&mut self, id: Id, number: u64, info: Value) {
        let usage = ImageUsage::from_raw(info.get("usage").u32());
        if usage.intersects(crate::probe::WRITABLE_IMAGES) {
            let extent = ["width", "height", "depth"].map(|side| info.get("extent").get(side).u32());
            let format = vk::Format::from_raw(info.get("format").i32());
            let shape = ImageShape {
                is_volume: info.get("imageType").i32() == vk::ImageType::TYPE_3D.as_raw(),
                is_multisampled: info.get("samples").u32() > 1,
                ..ImageShape::new(format, extent, info.get("mipLevels").u32(), info.get("arrayLayers").u32())
            };
            self.add(id, number, usage.contains(ImageUsage::STORAGE), Shape::Image(shape));
        }
    }

    /// A swapchain stands in for the memory of its images.
    fn take_swapchain_images(&mut self, swapchain: Id, images: Value, number: u64) {
        let Some(&(format, extent, layers)) = self.swapchains.get(&swapchain) else { return };
        for id in images.ids() {
            if id.is_object() && !self.resources.contains_key(&id) {
                let image = self.add(id, number, false, Shape::Image(ImageShape::new(format, extent, 1, layers)));
                image.bound.set(number);
                self.by_memory.entry(swapchain).or_default().push(image);
            }
        }
    }

    fn add(&mut self, id: Id, created: u64, is_storage: bool, shape: Shape) -> Rc<Resource> {
        let resource = Rc::new(Resource {
            id,
            device: self.device,
            created,
            bound: u64::MAX.into(),
            ended: u64::MAX.into(),
            is_storage,
            shape,
        });
        self.resources.insert(id, resource.clone());
        resource
    }

    fn bind(&mut self, info: Value, name: &str, number: u64) {
        if let Some(resource) = self.resource(info.get(name)) {
            resource.bound.set(number);
            self.by_memory.entry(info.get("memory").id()).or_default().push(resource);
        }
    }
}

impl ImageShape {
    fn new(format: vk::Format, extent: [u32; 3], levels: u32, layers: u32) -> Self {
        let count = Some(u64::from(levels) * u64::from(layers)).filter(|count| *count <= MOST_SUBRESOURCES);
        let layouts = RefCell::new(vec![0; count.unwrap_or_default() as usize]);
        Self { format, extent, levels, layers: layers.max(1), is_volume: false, is_multisampled: false, layouts }
    }
}

fn set<T>(table: &mut HashMap<Id, T>, id: Id, object: Option<T>) {
    table.remove(&id);
    table.extend(object.map(|object| (id, object)));
}

fn end(resources: impl IntoIterator<Item = Rc<Resource>>, number: u64) {
    resources.into_iter().for_each(|resource| resource.ended.set(resource.ended.get().min(number)));
}

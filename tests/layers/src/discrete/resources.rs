//! What buffers and images need of memory. A bind that does not meet those needs ends the process.

use std::collections::HashMap;
use std::sync::LazyLock;

use ash::vk::{self, Handle};

use super::linear::Rows;
use super::physical::{ALL_TYPES, GRANULARITY, UNMAPPABLE_TYPES};
use super::{Card, REGISTRY};
use crate::raw::{array, code, find, find_mut};
use crate::refuse;

const BUFFER_ALIGNMENT: u64 = 512;
const IMAGE_ALIGNMENT: u64 = 8192;

static DEDICATED_IMAGES: LazyLock<bool> = LazyLock::new(|| std::env::var_os("TEST_DISCRETE_DEDICATED").is_some());

type Allocator<'a> = Option<&'a vk::AllocationCallbacks<'a>>;

#[derive(Clone, Copy, Default)]
struct Resource {
    sparse: bool,
    optimal: bool,
    rows: Option<Rows>,
    /// Of a buffer. Its address, once it is bound, is in lavapipe the host's address of its bytes.
    size: u64,
    address: u64,
    /// The memory, and the first and last byte in it.
    bound: Option<(vk::DeviceMemory, u64, u64)>,
}

/// By handle, which in lavapipe is an address and so cannot be the same for a buffer and an image.
#[derive(Default)]
pub struct Resources(HashMap<u64, Resource>);

impl Resources {
    pub fn forget_memory(&mut self, memory: vk::DeviceMemory) {
        for resource in self.0.values_mut() {
            resource.bound.take_if(|bound| bound.0 == memory);
        }
    }

    /// The buffer that holds `address`, the offset in it, and its size.
    pub fn buffer_at(&self, address: u64) -> Option<(vk::Buffer, u64, u64)> {
        let holding =
            self.0.iter().filter(|(_, r)| r.bound.is_some() && (r.address..r.address + r.size).contains(&address));
        let (&handle, buffer) = holding.max_by_key(|(_, buffer)| buffer.address + buffer.size)?;
        Some((vk::Buffer::from_raw(handle), address - buffer.address, buffer.size))
    }

    pub fn rows(&self, image: vk::Image) -> Option<Rows> {
        self.0.get(&image.as_raw())?.rows
    }
}

impl Resource {
    fn is_dedicated(&self) -> bool {
        self.optimal && !self.sparse && *DEDICATED_IMAGES
    }

    fn enlarge(&self, needs: &mut vk::MemoryRequirements, alignment: u64) {
        needs.memory_type_bits = if self.optimal || self.sparse { UNMAPPABLE_TYPES } else { ALL_TYPES };
        if !self.sparse {
            needs.alignment = needs.alignment.max(alignment);
            let size = if self.optimal { needs.size + needs.size / 8 } else { needs.size };
            needs.size = self.rows.map_or(size, |rows| rows.end()).next_multiple_of(needs.alignment);
        }
    }

    unsafe fn enlarge2(&self, needs: &mut vk::MemoryRequirements2, alignment: u64) {
        self.enlarge(&mut needs.memory_requirements, alignment);
        if let Some(dedicated) = find_mut::<vk::MemoryDedicatedRequirements>(needs.p_next) {
            dedicated.requires_dedicated_allocation = self.is_dedicated().into();
            dedicated.prefers_dedicated_allocation = self.is_dedicated().into();
        }
    }
}

pub fn hook(name: &str) -> Option<*const ()> {
    hooks! { name;
        "CreateBuffer" => create_buffer,
        "CreateImage" => create_image,
        "DestroyBuffer" => destroy_buffer,
        "DestroyImage" => destroy_image,
        "GetBufferMemoryRequirements" => buffer_needs,
        "GetBufferMemoryRequirements2" => buffer_needs2,
        "GetDeviceBufferMemoryRequirements" => planned_buffer_needs,
        "GetImageMemoryRequirements" => image_needs,
        "GetImageMemoryRequirements2" => image_needs2,
        "GetDeviceImageMemoryRequirements" => planned_image_needs,
        "BindBufferMemory" => bind_buffer,
        "BindBufferMemory2" => bind_buffers,
        "BindImageMemory" => bind_image,
        "BindImageMemory2" => bind_images,
    }
}

impl Card {
    /// Swapchain images are not in the table.
    fn resource(&self, handle: impl Handle) -> Resource {
        self.resources.lock().unwrap().0.get(&handle.as_raw()).copied().unwrap_or_default()
    }

    fn check_bind(&self, handle: u64, needs: vk::MemoryRequirements, memory: vk::DeviceMemory, offset: u64) {
        let (size, type_index, dedicated_to) = self.with_allocation(memory, |a| (a.size, a.type_index, a.dedicated_to));
        let address = self.with_allocation(memory, |allocation| allocation.device_side) as u64 + offset;
        let resources = &mut self.resources.lock().unwrap().0;
        let resource = resources[&handle];
        let last = offset + needs.size - 1;
        let crowds = |other: &Resource| {
            other.bound.is_some_and(|(other_memory, other_first, other_last)| {
                let (below, above) = (last.min(other_last), offset.max(other_first));
                let adjacent = below < above && below / GRANULARITY == above / GRANULARITY;
                other_memory == memory && other.optimal != resource.optimal && adjacent
            })
        };
        let faults = [
            (needs.memory_type_bits >> type_index & 1 == 0, "of a type that it cannot use"),
            (!offset.is_multiple_of(needs.alignment), "at a misaligned offset"),
            (last >= size, "that is too small"),
            (resource.is_dedicated() && dedicated_to != handle, "that is not dedicated to it"),
            (resources.values().any(crowds), "within bufferImageGranularity of a neighbour"),
        ];
        if let Some((_, fault)) = faults.iter().find(|(found, _)| *found) {
            refuse(&format!(
                "a resource is bound to memory {fault}: {needs:?} at {offset} of {size}, type {type_index}"
            ));
        }
        resources.insert(handle, Resource { bound: Some((memory, offset, last)), address, ..resource });
    }
}

unsafe extern "system" fn create_buffer(
    device: vk::Device,
    info: &vk::BufferCreateInfo,
    allocator: Allocator,
    out: &mut vk::Buffer,
) -> vk::Result {
    let card = REGISTRY.device(device);
    *out = attempt!(card.below.create_buffer(info, allocator));
    let sparse = info.flags.contains(vk::BufferCreateFlags::SPARSE_BINDING);
    card.resources.lock().unwrap().0.insert(out.as_raw(), Resource { sparse, size: info.size, ..Resource::default() });
    vk::Result::SUCCESS
}

pub unsafe extern "system" fn create_image(
    device: vk::Device,
    info: &vk::ImageCreateInfo,
    allocator: Allocator,
    out: &mut vk::Image,
) -> vk::Result {
    let card = REGISTRY.device(device);
    *out = attempt!(card.below.create_image(info, allocator));
    let resource = Resource {
        sparse: info.flags.contains(vk::ImageCreateFlags::SPARSE_BINDING),
        optimal: info.tiling == vk::ImageTiling::OPTIMAL,
        rows: Rows::of(&card.below, *out, info),
        ..Resource::default()
    };
    card.resources.lock().unwrap().0.insert(out.as_raw(), resource);
    vk::Result::SUCCESS
}

unsafe extern "system" fn destroy_buffer(device: vk::Device, buffer: vk::Buffer, allocator: Allocator) {
    let card = REGISTRY.device(device);
    card.resources.lock().unwrap().0.remove(&buffer.as_raw());
    card.below.destroy_buffer(buffer, allocator);
}

pub unsafe extern "system" fn destroy_image(device: vk::Device, image: vk::Image, allocator: Allocator) {
    let card = REGISTRY.device(device);
    card.resources.lock().unwrap().0.remove(&image.as_raw());
    card.linear.forget_image(&card.below, image);
    card.below.destroy_image(image, allocator);
}

unsafe extern "system" fn buffer_needs(device: vk::Device, buffer: vk::Buffer, out: &mut vk::MemoryRequirements) {
    let card = REGISTRY.device(device);
    *out = card.below.get_buffer_memory_requirements(buffer);
    card.resource(buffer).enlarge(out, BUFFER_ALIGNMENT);
}

unsafe extern "system" fn buffer_needs2(
    device: vk::Device,
    info: &vk::BufferMemoryRequirementsInfo2,
    out: &mut vk::MemoryRequirements2,
) {
    let card = REGISTRY.device(device);
    card.below.get_buffer_memory_requirements2(info, out);
    card.resource(info.buffer).enlarge2(out, BUFFER_ALIGNMENT);
}

unsafe extern "system" fn planned_buffer_needs(
    device: vk::Device,
    info: &vk::DeviceBufferMemoryRequirements,
    out: &mut vk::MemoryRequirements2,
) {
    REGISTRY.device(device).below.get_device_buffer_memory_requirements(info, out);
    let sparse = (*info.p_create_info).flags.contains(vk::BufferCreateFlags::SPARSE_BINDING);
    Resource { sparse, ..Resource::default() }.enlarge2(out, BUFFER_ALIGNMENT);
}

unsafe extern "system" fn image_needs(device: vk::Device, image: vk::Image, out: &mut vk::MemoryRequirements) {
    let card = REGISTRY.device(device);
    *out = card.below.get_image_memory_requirements(image);
    card.resource(image).enlarge(out, IMAGE_ALIGNMENT);
}

unsafe extern "system" fn image_needs2(
    device: vk::Device,
    info: &vk::ImageMemoryRequirementsInfo2,
    out: &mut vk::MemoryRequirements2,
) {
    let card = REGISTRY.device(device);
    card.below.get_image_memory_requirements2(info, out);
    card.resource(info.image).enlarge2(out, IMAGE_ALIGNMENT);
}

unsafe extern "system" fn planned_image_needs(
    device: vk::Device,
    info: &vk::DeviceImageMemoryRequirements,
    out: &mut vk::MemoryRequirements2,
) {
    let mut image = vk::Image::null();
    if create_image(device, &*info.p_create_info, None, &mut image) == vk::Result::SUCCESS {
        let card = REGISTRY.device(device);
        card.below.get_device_image_memory_requirements(info, out);
        card.resource(image).enlarge2(out, IMAGE_ALIGNMENT);
        destroy_image(device, image, None);
    }
}

unsafe extern "system" fn bind_buffer(
    device: vk::Device,
    buffer: vk::Buffer,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    let (card, mut needs) = (REGISTRY.device(device), Default::default());
    buffer_needs(device, buffer, &mut needs);
    card.check_bind(buffer.as_raw(), needs, memory, offset);
    code(card.below.bind_buffer_memory(buffer, memory, offset))
}

unsafe extern "system" fn bind_image(
    device: vk::Device,
    image: vk::Image,
    memory: vk::DeviceMemory,
    offset: u64,
) -> vk::Result {
    let (card, mut needs) = (REGISTRY.device(device), Default::default());
    image_needs(device, image, &mut needs);
    card.check_bind(image.as_raw(), needs, memory, offset);
    code(match card.resource(image).rows {
        Some(rows) => {
            let shown = card.with_allocation(memory, |allocation| allocation.device_side) + offset as usize;
            card.linear.bind(&card.below, image, rows, memory, shown)
        }
        None => card.below.bind_image_memory(image, memory, offset),
    })
}

/// Reports one of several binds in its `VkBindMemoryStatus`, and keeps the first failure in `overall`.
unsafe fn report(next: *const std::ffi::c_void, result: vk::Result, overall: vk::Result) -> vk::Result {
    if let Some(status) = find::<vk::BindMemoryStatusKHR>(next) {
        *status.p_result = result;
    }
    if overall == vk::Result::SUCCESS { result } else { overall }
}

unsafe extern "system" fn bind_buffers(
    device: vk::Device,
    count: u32,
    infos: *const vk::BindBufferMemoryInfo,
) -> vk::Result {
    array(infos, count).iter().fold(vk::Result::SUCCESS, |overall, info| {
        report(info.p_next, bind_buffer(device, info.buffer, info.memory, info.memory_offset), overall)
    })
}

unsafe extern "system" fn bind_images(
    device: vk::Device,
    count: u32,
    infos: *const vk::BindImageMemoryInfo,
) -> vk::Result {
    array(infos, count).iter().fold(vk::Result::SUCCESS, |overall, info| {
        let result = if info.memory.is_null() || find::<vk::BindImagePlaneMemoryInfo>(info.p_next).is_some() {
            code(REGISTRY.device(device).below.bind_image_memory2(&[*info]))
        } else {
            bind_image(device, info.image, info.memory, info.memory_offset)
        };
        report(info.p_next, result, overall)
    })
}

//! Linear images at another offset and row pitch.
//!
//! The real image lies in memory of its own. The program's memory shows the same rows further apart, and whichever
//! side changed a byte gives it to the other before and after each submission.

use std::collections::HashMap;
use std::sync::Mutex;

use ash::vk;

use super::REGISTRY;
use super::resources::{create_image, destroy_image};
use crate::loader::Below;

const FIRST_ROW: u64 = 512;

#[derive(Clone, Copy)]
pub struct Rows {
    real_pitch: u64,
    count: u64,
}

impl Rows {
    /// `None` unless the image is linear and has a single colour subresource.
    pub unsafe fn of(below: &Below, image: vk::Image, info: &vk::ImageCreateInfo) -> Option<Self> {
        let depth = vk::Format::D16_UNORM..=vk::Format::D32_SFLOAT_S8_UINT;
        let colour = info.format <= vk::Format::ASTC_12X12_SRGB_BLOCK && !depth.contains(&info.format);
        let single = [info.mip_levels, info.array_layers, info.extent.depth] == [1; 3];
        (info.tiling == vk::ImageTiling::LINEAR && colour && single).then(|| {
            let subresource = vk::ImageSubresource::default().aspect_mask(vk::ImageAspectFlags::COLOR);
            let layout = below.get_image_subresource_layout(image, subresource);
            Self {
                real_pitch: layout.row_pitch,
                count: (layout.size / layout.row_pitch).min(info.extent.height.into()),
            }
        })
    }

    fn pitch(self) -> u64 {
        (self.real_pitch + 1).next_multiple_of(256)
    }

    pub fn end(self) -> u64 {
        FIRST_ROW + self.pitch() * self.count
    }

    fn layout(self) -> vk::SubresourceLayout {
        let size = self.pitch() * self.count;
        vk::SubresourceLayout { offset: FIRST_ROW, size, row_pitch: self.pitch(), array_pitch: size, depth_pitch: size }
    }
}

struct Mirror {
    rows: Rows,
    own_memory: vk::DeviceMemory,
    real: usize,
    /// The program's memory, and the image's address in it, until that memory is freed.
    shown: Option<(vk::DeviceMemory, usize)>,
    /// What both sides held when they last agreed.
    agreed: Vec<u8>,
}

#[derive(Default)]
pub struct LinearImages(Mutex<HashMap<vk::Image, Mirror>>);

impl LinearImages {
    pub unsafe fn bind(
        &self,
        below: &Below,
        image: vk::Image,
        rows: Rows,
        memory: vk::DeviceMemory,
        shown: usize,
    ) -> Result<(), vk::Result> {
        let size = below.get_image_memory_requirements(image).size;
        let own_memory = below.allocate_memory(&vk::MemoryAllocateInfo::default().allocation_size(size), None)?;
        let real = below.map_memory(own_memory, 0, vk::WHOLE_SIZE, Default::default())?;
        real.cast::<u8>().write_bytes(0, size as usize);
        let agreed = vec![0; (rows.real_pitch * rows.count) as usize];
        let mirror = Mirror { rows, own_memory, real: real as usize, shown: Some((memory, shown)), agreed };
        self.0.lock().unwrap().insert(image, mirror);
        below.bind_image_memory(image, own_memory, 0)
    }

    pub unsafe fn forget_image(&self, below: &Below, image: vk::Image) {
        if let Some(mirror) = self.0.lock().unwrap().remove(&image) {
            below.free_memory(mirror.own_memory, None);
        }
    }

    pub fn forget_memory(&self, memory: vk::DeviceMemory) {
        for mirror in self.0.lock().unwrap().values_mut() {
            mirror.shown.take_if(|shown| shown.0 == memory);
        }
    }

    /// Makes both sides of each image agree, and tells whether there is any.
    pub unsafe fn exchange(&self) -> bool {
        let mut mirrors = self.0.lock().unwrap();
        for mirror in mirrors.values_mut() {
            let Some((_, shown)) = mirror.shown else { continue };
            let length = mirror.rows.real_pitch as usize;
            for (row, agreed) in mirror.agreed.chunks_mut(length).enumerate() {
                let shown = shown + FIRST_ROW as usize + row * mirror.rows.pitch() as usize;
                let [shown, real] = [shown, mirror.real + row * length].map(|at| at as *mut u8);
                pass_changes(shown, real, agreed);
                pass_changes(real, shown, agreed);
            }
        }
        !mirrors.is_empty()
    }
}

unsafe fn pass_changes(from: *const u8, to: *mut u8, agreed: &mut [u8]) {
    if std::slice::from_raw_parts(from, agreed.len()) != agreed {
        for (at, agreed) in agreed.iter_mut().enumerate() {
            let now = from.add(at).read_volatile();
            if now != *agreed {
                (*agreed, *to.add(at)) = (now, now);
            }
        }
    }
}

pub fn hook(name: &str) -> Option<*const ()> {
    hooks! { name;
        "GetImageSubresourceLayout" => layout,
        "GetImageSubresourceLayout2" => layout2,
        "GetDeviceImageSubresourceLayout" => planned_layout,
    }
}

unsafe extern "system" fn layout(
    device: vk::Device,
    image: vk::Image,
    subresource: &vk::ImageSubresource,
    out: &mut vk::SubresourceLayout,
) {
    let card = REGISTRY.device(device);
    let rows = card.resources.lock().unwrap().rows(image);
    *out = rows.map_or_else(|| card.below.get_image_subresource_layout(image, *subresource), Rows::layout);
}

unsafe extern "system" fn layout2(
    device: vk::Device,
    image: vk::Image,
    subresource: &vk::ImageSubresource2KHR,
    out: &mut vk::SubresourceLayout2KHR,
) {
    let below = REGISTRY.device(device).below.extension(|load| ash::khr::maintenance5::DeviceFn::load(load));
    (below.get_image_subresource_layout2_khr)(device, image, subresource, out);
    layout(device, image, &subresource.image_subresource, &mut out.subresource_layout);
}

unsafe extern "system" fn planned_layout(
    device: vk::Device,
    info: &vk::DeviceImageSubresourceInfoKHR,
    out: &mut vk::SubresourceLayout2KHR,
) {
    let mut image = vk::Image::null();
    if create_image(device, &*info.p_create_info, None, &mut image) == vk::Result::SUCCESS {
        layout2(device, image, &*info.p_subresource, out);
        destroy_image(device, image, None);
    }
}

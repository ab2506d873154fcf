//! What this device needs of the memory of a buffer or an image.

use ash::vk;
use vkreplay_formats::Command;

use crate::driver::Driver;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Owner {
    Buffer(vk::Buffer),
    Image(vk::Image),
}

pub struct Needs {
    pub memory: vk::MemoryRequirements,
    pub dedicated: Option<vk::MemoryDedicatedAllocateInfo<'static>>,
}

impl Owner {
    /// # Safety
    /// The resource must be live, and `plane` given if and only if it is a disjoint image.
    pub unsafe fn needs(self, driver: &Driver, plane: Option<vk::ImageAspectFlags>) -> Needs {
        let api = &driver.api;
        let knows_dedication = driver.table.get(Command::GetImageMemoryRequirements2).is_some()
            && (driver.physical.api_version() >= vk::API_VERSION_1_1 || driver.has("VK_KHR_dedicated_allocation"));
        let mut dedication = vk::MemoryDedicatedRequirements::default();
        let mut needs = vk::MemoryRequirements2::default().push_next(&mut dedication);
        // SAFETY: the caller's promise; the newer queries are made only where the device has them.
        unsafe {
            match self {
                Self::Buffer(buffer) if knows_dedication => {
                    let info = vk::BufferMemoryRequirementsInfo2::default().buffer(buffer);
                    api.get_buffer_memory_requirements2(&info, &mut needs);
                }
                Self::Image(image) if knows_dedication => {
                    let mut plane =
                        plane.map(|plane| vk::ImagePlaneMemoryRequirementsInfo::default().plane_aspect(plane));
                    let info = vk::ImageMemoryRequirementsInfo2::default().image(image);
                    api.get_image_memory_requirements2(
                        &plane.as_mut().map_or(info, |it| info.push_next(it)),
                        &mut needs,
                    );
                }
                Self::Buffer(buffer) => needs.memory_requirements = api.get_buffer_memory_requirements(buffer),
                Self::Image(image) => needs.memory_requirements = api.get_image_memory_requirements(image),
            }
        }
        let memory = needs.memory_requirements;
        let dedicated = (dedication.requires_dedicated_allocation != vk::FALSE).then(|| match self {
            Self::Buffer(buffer) => vk::MemoryDedicatedAllocateInfo::default().buffer(buffer),
            Self::Image(image) => vk::MemoryDedicatedAllocateInfo::default().image(image),
        });
        Needs { memory, dedicated }
    }
}

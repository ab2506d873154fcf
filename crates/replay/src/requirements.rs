//! What this device needs of the memory of a buffer or an image.

use ash::vk;
use vkreplay_formats::Command;

use crate::Result;
use crate::driver::Driver;
use crate::pass::Outgoing;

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
    /// `plane` must be given if and only if it is a disjoint image.
    pub fn needs(self, driver: &Driver, plane: Option<vk::ImageAspectFlags>) -> Result<Needs> {
        let knows_dedication = driver.table.get(Command::GetImageMemoryRequirements2).is_some()
            && (driver.physical.api_version() >= vk::API_VERSION_1_1 || driver.has("VK_KHR_dedicated_allocation"));
        let mut dedication = vk::MemoryDedicatedRequirements::default();
        let mut needs = vk::MemoryRequirements2::default().push_next(&mut dedication);
        match self {
            Self::Buffer(buffer) if knows_dedication => {
                let info = vk::BufferMemoryRequirementsInfo2::default().buffer(buffer);
                driver.get_buffer_memory_requirements2(&info, &mut needs)?;
            }
            Self::Image(image) if knows_dedication => {
                let mut plane = plane.map(|plane| vk::ImagePlaneMemoryRequirementsInfo::default().plane_aspect(plane));
                let info = vk::ImageMemoryRequirementsInfo2::default().image(image);
                let info = plane.as_mut().map_or(info, |it| info.push_next(it));
                driver.get_image_memory_requirements2(&info, &mut needs)?;
            }
            Self::Buffer(buffer) => needs.memory_requirements = driver.get_buffer_memory_requirements(buffer)?,
            Self::Image(image) => needs.memory_requirements = driver.get_image_memory_requirements(image)?,
        }
        let memory = needs.memory_requirements;
        let dedicated = (dedication.requires_dedicated_allocation != vk::FALSE).then(|| match self {
            Self::Buffer(buffer) => vk::MemoryDedicatedAllocateInfo::default().buffer(buffer),
            Self::Image(image) => vk::MemoryDedicatedAllocateInfo::default().image(image),
        });
        Ok(Needs { memory, dedicated })
    }
}

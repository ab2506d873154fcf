//! The pipeline of `merge.comp`.

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::typed::view_of;

use super::scratch::{Location, Scratch};
use crate::Result;
use crate::driver::Driver;
use crate::pass::{Below, Issuer, Outgoing, view};
use crate::passes::lowering::catalog::{self, SetLayout};
use crate::passes::own_pipeline;

const CODE: &[u32] = &include!("generated/merge.rs");
const GROUP_BYTES: u64 = 64 * 4;
const ROW_GROUPS: u64 = 1024;

pub struct Merge {
    set_layout: SetLayout,
    layout: vk::PipelineLayout,
    pipeline: vk::Pipeline,
}

impl Merge {
    pub fn new(driver: &Driver) -> Result<Self> {
        let (ty, stages) = (Type::STORAGE_BUFFER, vk::ShaderStageFlags::COMPUTE);
        let template =
            vk::DescriptorSetLayoutBinding::default().descriptor_type(ty).descriptor_count(1).stage_flags(stages);
        let bindings = [0, 1, 2].map(|number| template.binding(number));
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        let definition = catalog::define(view_of::<view::DescriptorSetLayoutCreateInfo, _>(&info));
        let handle = driver.create_descriptor_set_layout(&info)?;
        let layout = driver.create_pipeline_layout(&vk::PipelineLayoutCreateInfo::default().set_layouts(&[handle]))?;
        let pipeline = own_pipeline::create(driver, CODE, &[], layout, Default::default())?;
        Ok(Self { set_layout: SetLayout { handle, definition }, layout, pipeline })
    }

    /// Records a merge of `size` bytes, outside a render pass. The locations are those of the shader's three bindings,
    /// and must be aligned and have space for whole words.
    pub fn record(
        &self,
        commands: vk::CommandBuffer,
        locations: [Location; 3],
        size: u64,
        scratch: &mut Scratch,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (set, range) = (scratch.allocate_set(below.driver(), &self.set_layout, 0)?, size.next_multiple_of(4));
        let buffers = locations.map(|Location { buffer, offset }| [vk::DescriptorBufferInfo { buffer, offset, range }]);
        let write = vk::WriteDescriptorSet::default().dst_set(set).descriptor_type(Type::STORAGE_BUFFER);
        let writes = [0, 1, 2].map(|binding| write.dst_binding(binding).buffer_info(&buffers[binding as usize]));
        below.driver().update_descriptor_sets(&writes, &[])?;
        let (point, groups) = (vk::PipelineBindPoint::COMPUTE, size.div_ceil(GROUP_BYTES));
        below.cmd_bind_pipeline(commands, point, self.pipeline)?;
        below.cmd_bind_descriptor_sets(commands, point, self.layout, 0, &[set], &[])?;
        below.cmd_dispatch(commands, groups.min(ROW_GROUPS) as u32, groups.div_ceil(ROW_GROUPS) as u32, 1)
    }

    /// The device must be idle.
    pub fn destroy(self, driver: &Driver) -> Result<()> {
        driver.destroy(self.pipeline)?;
        driver.destroy(self.layout)?;
        driver.destroy(self.set_layout.handle)
    }
}

//! The compute pipelines that passes run for themselves, made straight on the driver.

use ash::vk;

use crate::Result;
use crate::driver::Driver;
use crate::pass::{Issuer, Outgoing};

/// The id of each specialization constant is its index.
pub fn create(
    driver: &Driver,
    code: &[u32],
    constants: &[u32],
    layout: vk::PipelineLayout,
    flags: vk::PipelineCreateFlags,
) -> Result<vk::Pipeline> {
    let entry = |id| vk::SpecializationMapEntry { constant_id: id, offset: 4 * id, size: 4 };
    let entries = Vec::from_iter((0..constants.len() as u32).map(entry));
    let constants = vk::SpecializationInfo::default().map_entries(&entries).data(bytemuck::cast_slice(constants));
    let module = driver.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(code))?;
    let stage = vk::PipelineShaderStageCreateInfo::default().stage(vk::ShaderStageFlags::COMPUTE).module(module);
    let stage = stage.name(c"main").specialization_info(&constants);
    let info = vk::ComputePipelineCreateInfo::default().flags(flags).stage(stage).layout(layout);
    let created = driver.create_compute_pipelines(vk::PipelineCache::null(), &[info]);
    driver.destroy(module)?;
    Ok(created?[0])
}

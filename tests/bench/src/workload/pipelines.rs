//! A loading screen: many pipelines, each from a module of its own, and then a frame that binds them all.

use std::io::Cursor;

use ash::vk;

use super::Result;
use super::device::Gpu;

const PIPELINES: u32 = 500;

pub fn run(gpu: &Gpu) -> Result<u64> {
    let device = &gpu.device;
    let code = ash::util::read_spv(&mut Cursor::new(include_bytes!(concat!(env!("OUT_DIR"), "/material.spv"))))?;
    // SAFETY: each create info is complete and outlives its call, and each handle was made above its use.
    unsafe {
        let create = |variant: u32| {
            let module = device.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&code), None)?;
            let (entries, data) = ([vk::SpecializationMapEntry::default().size(4)], variant.to_ne_bytes());
            let constants = vk::SpecializationInfo::default().map_entries(&entries).data(&data);
            let stage = vk::PipelineShaderStageCreateInfo::default().stage(vk::ShaderStageFlags::COMPUTE);
            let stage = stage.module(module).name(c"main").specialization_info(&constants);
            let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(gpu.pipeline_layout);
            let made = device.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
            device.destroy_shader_module(module, None);
            made.map(|pipelines| pipelines[0]).map_err(|(_, error)| error)
        };
        let pipelines = (0..PIPELINES).map(create).collect::<std::result::Result<Vec<_>, _>>()?;
        let pool = device.create_command_pool(&vk::CommandPoolCreateInfo::default(), None)?;
        let info = vk::CommandBufferAllocateInfo::default().command_pool(pool).command_buffer_count(1);
        let commands = device.allocate_command_buffers(&info)?;
        device.begin_command_buffer(commands[0], &vk::CommandBufferBeginInfo::default())?;
        pipelines.iter().for_each(|it| device.cmd_bind_pipeline(commands[0], vk::PipelineBindPoint::COMPUTE, *it));
        device.end_command_buffer(commands[0])?;
        gpu.end_frame(1, &commands)?;
    }
    Ok(u64::from(PIPELINES))
}

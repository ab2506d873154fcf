//! The compute pipelines that convert depth values, and the buffers of one conversion.

use std::collections::HashMap;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::schema::ImageFormat;

use crate::driver::Driver;
use crate::host_buffer::HostBuffer;
use crate::{Error, Result};

const CODE: &[u32] = &include!("generated/convert.rs");

/// The bits of depth that go in, and that come out.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Direction([u32; 2]);

impl Direction {
    pub fn between(from: vk::Format, to: vk::Format) -> Self {
        Self([from, to].map(|format| ImageFormat::of(format).map_or(32, |format| format.depth_bits.into())))
    }

    /// The bytes of a texel before and after.
    pub fn texel_bytes(self) -> [u64; 2] {
        self.0.map(|bits| if bits == 16 { 2 } else { 4 })
    }
}

#[derive(Default)]
pub struct Converter {
    set_layout: vk::DescriptorSetLayout,
    pub layout: vk::PipelineLayout,
    pipelines: HashMap<Direction, vk::Pipeline>,
}

/// A buffer of values to convert, one for the results, and their descriptor set.
#[derive(Default)]
pub struct Job {
    pub buffers: Vec<HostBuffer>,
    pool: vk::DescriptorPool,
    pub set: vk::DescriptorSet,
}

const STORAGE: vk::DescriptorType = vk::DescriptorType::STORAGE_BUFFER;

impl Converter {
    pub fn pipeline(&mut self, direction: Direction, driver: &Driver) -> Result<vk::Pipeline> {
        if let Some(pipeline) = self.pipelines.get(&direction) {
            return Ok(*pipeline);
        }
        let (api, failed) = (&driver.api, Error::from_driver(Command::CreateComputePipelines));
        let binding = vk::DescriptorSetLayoutBinding::default().descriptor_type(STORAGE).descriptor_count(1);
        let bindings = [0, 1].map(|index| binding.binding(index).stage_flags(vk::ShaderStageFlags::COMPUTE));
        let entries = [0, 1].map(|index| vk::SpecializationMapEntry { constant_id: index, offset: 4 * index, size: 4 });
        let data = direction.0.map(u32::to_le_bytes);
        let constants = vk::SpecializationInfo::default().map_entries(&entries).data(data.as_flattened());
        // SAFETY: the device is live, and each object is made from live ones.
        unsafe {
            if self.layout == vk::PipelineLayout::null() {
                let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
                self.set_layout = api.create_descriptor_set_layout(&info, None).map_err(&failed)?;
                let info = vk::PipelineLayoutCreateInfo::default().set_layouts(std::slice::from_ref(&self.set_layout));
                self.layout = api.create_pipeline_layout(&info, None).map_err(&failed)?;
            }
            let info = vk::ShaderModuleCreateInfo::default().code(CODE);
            let module = api.create_shader_module(&info, None).map_err(&failed)?;
            let stage = vk::PipelineShaderStageCreateInfo::default().stage(vk::ShaderStageFlags::COMPUTE);
            let stage = stage.module(module).name(c"main").specialization_info(&constants);
            let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(self.layout);
            let made = api.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
            api.destroy_shader_module(module, None);
            Ok(*self.pipelines.entry(direction).or_insert(made.map_err(|(_, result)| failed(result))?[0]))
        }
    }

    /// Fills an empty job for this many texels. One that is left half filled can still be destroyed.
    pub fn prepare(&self, job: &mut Job, direction: Direction, texels: u64, driver: &Driver) -> Result<()> {
        use vk::BufferUsageFlags as Usage;
        for bytes in direction.texel_bytes() {
            let usage = Usage::STORAGE_BUFFER | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
            job.buffers.push(HostBuffer::new(driver, texels.next_multiple_of(2) * bytes, usage)?);
        }
        let (api, failed) = (&driver.api, Error::from_driver(Command::AllocateDescriptorSets));
        let sizes = [vk::DescriptorPoolSize { ty: STORAGE, descriptor_count: 2 }];
        let whole = |it: &HostBuffer| vk::DescriptorBufferInfo::default().buffer(it.buffer).range(vk::WHOLE_SIZE);
        let buffers: Vec<_> = job.buffers.iter().map(whole).collect();
        // SAFETY: the device is live, and so is the set layout, as a pipeline was made.
        unsafe {
            let info = vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes);
            job.pool = api.create_descriptor_pool(&info, None).map_err(&failed)?;
            let layouts = [self.set_layout];
            let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(job.pool).set_layouts(&layouts);
            job.set = api.allocate_descriptor_sets(&info).map_err(&failed)?[0];
            let write = vk::WriteDescriptorSet::default().dst_set(job.set).descriptor_type(STORAGE);
            api.update_descriptor_sets(&[write.buffer_info(&buffers)], &[]);
        }
        Ok(())
    }

    /// # Safety
    /// The device must be done with the pipelines.
    pub unsafe fn destroy(self, driver: &Driver) {
        // SAFETY: the caller's promise. Null handles are allowed.
        unsafe {
            self.pipelines.into_values().for_each(|pipeline| driver.api.destroy_pipeline(pipeline, None));
            driver.api.destroy_pipeline_layout(self.layout, None);
            driver.api.destroy_descriptor_set_layout(self.set_layout, None);
        }
    }
}

impl Job {
    /// # Safety
    /// The device must be done with the job.
    pub unsafe fn destroy(self, driver: &Driver) {
        // SAFETY: the caller's promise.
        unsafe {
            driver.api.destroy_descriptor_pool(self.pool, None);
            self.buffers.into_iter().for_each(|buffer| buffer.destroy(driver));
        }
    }
}

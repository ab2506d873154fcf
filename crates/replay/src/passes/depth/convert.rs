//! The compute pipelines that convert depth values, and the buffers of one conversion.

use std::collections::HashMap;

use ash::vk;
use vkreplay_formats::schema::ImageFormat;

use crate::Result;
use crate::driver::Driver;
use crate::host_buffer::HostBuffer;
use crate::pass::{Issuer, Outgoing};
use crate::passes::own_pipeline;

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
        let binding = vk::DescriptorSetLayoutBinding::default().descriptor_type(STORAGE).descriptor_count(1);
        let bindings = [0, 1].map(|index| binding.binding(index).stage_flags(vk::ShaderStageFlags::COMPUTE));
        if self.layout == vk::PipelineLayout::null() {
            let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
            self.set_layout = driver.create_descriptor_set_layout(&info)?;
            let info = vk::PipelineLayoutCreateInfo::default().set_layouts(std::slice::from_ref(&self.set_layout));
            self.layout = driver.create_pipeline_layout(&info)?;
        }
        let pipeline = own_pipeline::create(driver, CODE, &direction.0, self.layout, Default::default())?;
        Ok(*self.pipelines.entry(direction).or_insert(pipeline))
    }

    /// Fills an empty job for this many texels. One that is left half filled can still be destroyed.
    pub fn prepare(&self, job: &mut Job, direction: Direction, texels: u64, driver: &Driver) -> Result<()> {
        use vk::BufferUsageFlags as Usage;
        for bytes in direction.texel_bytes() {
            let usage = Usage::STORAGE_BUFFER | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
            job.buffers.push(HostBuffer::new(driver, texels.next_multiple_of(2) * bytes, usage)?);
        }
        let sizes = [vk::DescriptorPoolSize { ty: STORAGE, descriptor_count: 2 }];
        let whole = |it: &HostBuffer| vk::DescriptorBufferInfo::default().buffer(it.buffer).range(vk::WHOLE_SIZE);
        let buffers: Vec<_> = job.buffers.iter().map(whole).collect();
        let info = vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes);
        job.pool = driver.create_descriptor_pool(&info)?;
        let layouts = [self.set_layout];
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(job.pool).set_layouts(&layouts);
        job.set = driver.allocate_descriptor_sets(&info)?[0];
        let write = vk::WriteDescriptorSet::default().dst_set(job.set).descriptor_type(STORAGE);
        driver.update_descriptor_sets(&[write.buffer_info(&buffers)], &[])
    }

    /// The device must be done with the pipelines.
    pub fn destroy(self, driver: &Driver) -> Result<()> {
        self.pipelines.into_values().try_for_each(|pipeline| driver.destroy(pipeline))?;
        driver.destroy(self.layout)?;
        driver.destroy(self.set_layout)
    }
}

impl Job {
    /// The device must be done with the job.
    pub fn destroy(self, driver: &Driver) -> Result<()> {
        self.buffers.into_iter().for_each(|buffer| buffer.destroy(driver));
        driver.destroy(self.pool)
    }
}

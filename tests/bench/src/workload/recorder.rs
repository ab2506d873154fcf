//! One thread's pools and command buffer. Each method is one or two Vulkan calls, and counts them.

use ash::vk;

use super::Result;
use super::device::{BINDINGS, Gpu, SLOT, SLOTS};

pub struct Recorder<'a> {
    pub commands: vk::CommandBuffer,
    pub calls: u64,
    /// Bound beside the first, with a layout that has both.
    pub second_set: Option<(vk::PipelineLayout, vk::DescriptorSet)>,
    gpu: &'a Gpu,
    command_pool: vk::CommandPool,
    descriptor_pool: vk::DescriptorPool,
    uniforms: vk::Buffer,
    sum: vk::Buffer,
}

impl<'a> Recorder<'a> {
    pub fn new(gpu: &'a Gpu, sets: u32) -> Result<Self> {
        let sizes = BINDINGS.map(|ty| vk::DescriptorPoolSize { ty, descriptor_count: sets });
        let pool_info = vk::DescriptorPoolCreateInfo::default().max_sets(sets).pool_sizes(&sizes);
        // SAFETY: the create infos are complete and outlive their calls.
        unsafe {
            let command_pool = gpu.device.create_command_pool(&vk::CommandPoolCreateInfo::default(), None)?;
            let info = vk::CommandBufferAllocateInfo::default().command_pool(command_pool).command_buffer_count(1);
            Ok(Self {
                commands: gpu.device.allocate_command_buffers(&info)?[0],
                calls: 0,
                second_set: None,
                gpu,
                command_pool,
                descriptor_pool: gpu.device.create_descriptor_pool(&pool_info, None)?,
                uniforms: gpu.buffer(SLOT * u64::from(SLOTS))?.0,
                sum: gpu.buffer(SLOT * u64::from(SLOTS))?.0,
            })
        }
    }

    pub fn free_sets(&mut self) -> Result<()> {
        self.calls += 1;
        // SAFETY: the pool is this thread's, and the last frame has finished.
        Ok(unsafe { self.gpu.device.reset_descriptor_pool(self.descriptor_pool, Default::default()) }?)
    }

    pub fn allocate_set(&mut self) -> Result<vk::DescriptorSet> {
        self.calls += 1;
        let layouts = [self.gpu.set_layout];
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(self.descriptor_pool).set_layouts(&layouts);
        // SAFETY: the pool is this thread's.
        Ok(unsafe { self.gpu.device.allocate_descriptor_sets(&info) }?[0])
    }

    fn update(&mut self, writes: &[vk::WriteDescriptorSet], copies: &[vk::CopyDescriptorSet]) {
        self.calls += 1;
        // SAFETY: the sets are this thread's, and not yet bound.
        unsafe { self.gpu.device.update_descriptor_sets(writes, copies) };
    }

    /// Fills `set` in two calls: the uniforms, then what the shader reads and the slot that it adds to.
    pub fn write_set(&mut self, set: vk::DescriptorSet, source: vk::DescriptorBufferInfo, slot: u32) {
        let write = |binding: u32| {
            let kind = BINDINGS[binding as usize];
            vk::WriteDescriptorSet::default().dst_set(set).dst_binding(binding).descriptor_type(kind)
        };
        let uniforms = vk::DescriptorBufferInfo { buffer: self.uniforms, offset: 0, range: SLOT };
        let sum = vk::DescriptorBufferInfo { buffer: self.sum, offset: u64::from(slot % SLOTS) * SLOT, range: SLOT };
        self.update(&[write(0).buffer_info(&[uniforms])], &[]);
        self.update(&[write(1).buffer_info(&[source, sum])], &[]);
    }

    pub fn copy_source(&mut self, from: vk::DescriptorSet, to: vk::DescriptorSet) {
        let copy = vk::CopyDescriptorSet::default().src_set(from).src_binding(1).dst_set(to).dst_binding(1);
        self.update(&[], &[copy.descriptor_count(1)]);
    }

    /// Records `draws` rounds of bind, push constants and dispatch. The set, the offset, the group count and the
    /// constants all change with the draw and with the frame.
    pub fn record(&mut self, frame: u32, draws: u32, sets: &[vk::DescriptorSet]) -> Result<()> {
        self.calls += 4 + u64::from(self.second_set.is_some()) + 3 * u64::from(draws);
        let (device, layout, commands) = (&self.gpu.device, self.gpu.pipeline_layout, self.commands);
        let compute = vk::PipelineBindPoint::COMPUTE;
        let begin = vk::CommandBufferBeginInfo::default().flags(vk::CommandBufferUsageFlags::ONE_TIME_SUBMIT);
        // SAFETY: the pool is this thread's, the last frame has finished, and each offset lies inside the uniforms.
        unsafe {
            device.reset_command_pool(self.command_pool, Default::default())?;
            device.begin_command_buffer(commands, &begin)?;
            device.cmd_bind_pipeline(commands, compute, self.gpu.pipeline);
            if let Some((layout, set)) = self.second_set {
                device.cmd_bind_descriptor_sets(commands, compute, layout, 1, &[set], &[]);
            }
            for draw in 0..draws {
                let set = sets[(draw * 7 + frame) as usize % sets.len()];
                let offset = (draw * 13 + frame * 5) % SLOTS * SLOT as u32;
                let phase = draw as f32 * 0.01 + frame as f32 / 60.0;
                let constants = [frame, draw, draw * 31 + frame * 17, phase.to_bits()].map(u32::to_ne_bytes);
                device.cmd_bind_descriptor_sets(commands, compute, layout, 0, &[set], &[offset]);
                device.cmd_push_constants(commands, layout, vk::ShaderStageFlags::COMPUTE, 0, constants.as_flattened());
                device.cmd_dispatch(commands, 1 + (draw + frame) % 4, 1, 1);
            }
            Ok(device.end_command_buffer(commands)?)
        }
    }
}

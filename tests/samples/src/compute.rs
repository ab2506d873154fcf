//! Pipeline layouts, compute pipelines, and the two kernels that most samples use.

use crate::{Binding, Buffer, Commands, Gpu, Kind, Source};
use ash::vk;

/// SPIR-V words from the bytes of a file.
pub fn spirv(bytes: &[u8]) -> Vec<u32> {
    assert!(!bytes.is_empty(), "this shader needs the glslang of the lab: run scripts/setup, and build again");
    crate::words(bytes)
}

impl Gpu {
    /// The push constants of every layout made here.
    pub const PUSH_RANGE: [vk::PushConstantRange; 1] =
        [vk::PushConstantRange { stage_flags: vk::ShaderStageFlags::ALL, offset: 0, size: 64 }];

    pub fn module(&self, code: &[u32]) -> vk::ShaderModule {
        self.own(raw!(self.device.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(code), None)))
    }

    pub fn stage(&self, stage: vk::ShaderStageFlags, code: &[u32]) -> vk::PipelineShaderStageCreateInfo<'static> {
        vk::PipelineShaderStageCreateInfo::default().stage(stage).module(self.module(code)).name(c"main")
    }

    pub fn pipeline_layout(&self, sets: &[vk::DescriptorSetLayout]) -> vk::PipelineLayout {
        let info = vk::PipelineLayoutCreateInfo::default().set_layouts(sets).push_constant_ranges(&Self::PUSH_RANGE);
        self.own(raw!(self.device.create_pipeline_layout(&info, None)))
    }

    pub fn compute(&self, code: &[u32], layout: vk::PipelineLayout, flags: vk::PipelineCreateFlags) -> vk::Pipeline {
        let stage = self.stage(vk::ShaderStageFlags::COMPUTE, code);
        let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(layout).flags(flags);
        self.compute_from(info, vk::PipelineCache::null())
    }

    pub fn compute_from(&self, info: vk::ComputePipelineCreateInfo, cache: vk::PipelineCache) -> vk::Pipeline {
        let made = raw!(self.device.create_compute_pipelines(cache, &[info], None));
        self.own(made.map(|pipelines| pipelines[0]).map_err(|(_, error)| error))
    }
}

/// A compute shader with its one descriptor set.
#[derive(Clone, Copy)]
pub struct Kernel {
    pub pipeline: vk::Pipeline,
    pub layout: vk::PipelineLayout,
    pub set_layout: vk::DescriptorSetLayout,
    pub set: vk::DescriptorSet,
    /// How many words the kernel covers: the first push constant.
    pub count: u32,
}

impl Kernel {
    /// Binding `n` of set 0 is `sources[n]`.
    pub fn new(gpu: &Gpu, code: &[u32], sources: &[Source], count: usize) -> Self {
        let bindings: Vec<_> = sources.iter().zip(0..).map(|(source, n)| Binding::new(n, source.kind, 1)).collect();
        let set_layout = gpu.set_layout(&bindings);
        let layout = gpu.pipeline_layout(&[set_layout.raw]);
        let set = gpu.set(&set_layout);
        sources.iter().zip(0..).for_each(|(source, n)| gpu.write(set, n, 0, &[*source]));
        let pipeline = gpu.compute(code, layout, Default::default());
        Self { pipeline, layout, set_layout: set_layout.raw, set, count: count as u32 }
    }

    /// Fills `buffer` with [`noise`](crate::noise()); the argument of [`Kernel::run_with`] is the seed.
    pub fn noise(gpu: &Gpu, buffer: &Buffer) -> Self {
        Self::new(gpu, shader!("noise.comp"), &[buffer.into()], buffer.count())
    }

    /// Does [`stir`](crate::stir()) on the device.
    pub fn stir(gpu: &Gpu, state: &Buffer, words: &Buffer) -> Self {
        Self::new(gpu, shader!("stir.comp"), &[state.into(), words.into()], state.count().min(words.count()))
    }

    /// Points a binding at another storage buffer.
    pub fn rebind(&self, gpu: &Gpu, binding: u32, buffer: &Buffer) {
        gpu.write(self.set, binding, 0, &[Source::range(Kind::STORAGE_BUFFER, buffer, 0, vk::WHOLE_SIZE)]);
    }

    pub fn run(&self, commands: Commands) {
        self.run_with(commands, &[]);
    }

    /// `arguments` are the push constants after the count.
    pub fn run_with(&self, commands: Commands, arguments: &[u32]) {
        commands.bind_sets(self.layout, 0, &[self.set], &[]);
        commands.push(self.layout, &[&[self.count], arguments].concat());
        commands.dispatch(self.pipeline, self.count.div_ceil(64).min(4096));
    }
}

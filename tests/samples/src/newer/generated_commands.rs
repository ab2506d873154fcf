//! `VK_EXT_device_generated_commands`.

use crate::{Commands, Gpu, Memory, Outcome, require};
use ash::vk::{self, Handle, ShaderStageFlags as Stage};
use std::ffi::{CStr, c_void};
use std::ptr::{from_ref, null};

pub const NAME: &CStr = c"VK_EXT_device_generated_commands";
pub const PIPELINE_FLAG: vk::PipelineCreateFlags2KHR = vk::PipelineCreateFlags2KHR::from_raw(1 << 38);
pub const SHADER_FLAG: vk::ShaderCreateFlagsEXT = vk::ShaderCreateFlagsEXT::from_raw(1 << 7);
const PREPROCESS_USAGE: u64 = 1 << 31;

structure! {
    Properties = 1000572001;
    limits: [u32; 6], input_modes: u32, stages: Stage, pipeline_stages: Stage, shader_stages: Stage,
    transform_feedback: u32, draw_counts: u32,
}
structure! { Question = 1000572002; set: u64, layout: u64, most_sequences: u32, most_draws: u32 }
structure! { SetInfo = 1000572003; kind: u32, info: *const c_void }
structure! {
    Info = 1000572004;
    stages: Stage, set: u64, layout: u64, address: u64, size: u64, preprocess_address: u64, preprocess_size: u64,
    most_sequences: u32, count_address: u64, most_draws: u32,
}
structure! {
    LayoutInfo = 1000572006;
    flags: u32, stages: Stage, stride: u32, layout: vk::PipelineLayout, count: u32, tokens: *const TokenInfo,
}
structure! { TokenInfo = 1000572007; kind: u32, data: *const [u32; 3], offset: u32 }
structure! { PipelineWrite = 1000572008; index: u32, pipeline: u64 }
structure! { ShaderWrite = 1000572009; index: u32, shader: u64 }
structure! { PipelineSetInfo = 1000572010; initial: u64, most: u32 }
structure! {
    ShaderSetInfo = 1000572011;
    count: u32, initial: *const u64, layouts: *const ShaderLayouts, most: u32,
    range_count: u32, ranges: *const vk::PushConstantRange,
}
structure! { ShaderLayouts = 1000572012; count: u32, layouts: *const vk::DescriptorSetLayout }
structure! { PipelineInfo = 1000572013; pipeline: vk::Pipeline }

#[derive(Clone, Copy, PartialEq)]
pub enum Token {
    Pipeline,
    Shader,
    /// The first word of the push constants, and how many.
    Push(u32, u32),
    /// The word of the push constants that gets it.
    SequenceIndex(u32),
    PushData(u32, u32),
    SequenceIndexAsData(u32),
    Indices,
    Vertices,
    DrawIndexed,
    Draw,
    DrawIndexedCount,
    DrawCount,
    Dispatch,
    Mesh,
    MeshCount,
    Rays,
}

impl Token {
    /// Its type, its data and its words in the stream.
    fn parts(self, stages: Stage) -> (u32, [u32; 3], u32) {
        let range = |first: u32, count: u32| [Stage::ALL.as_raw(), 4 * first, 4 * count];
        match self {
            Self::Pipeline => (0, [0, stages.as_raw(), 0], 1),
            Self::Shader => (0, [1, stages.as_raw(), 0], 1),
            Self::Push(first, count) => (1, range(first, count), count),
            Self::SequenceIndex(word) => (2, range(word, 1), 1),
            Self::PushData(first, count) => (1000135000, range(first, count), count),
            Self::SequenceIndexAsData(word) => (1000135001, range(word, 1), 1),
            Self::Indices => (3, [1, 0, 0], 4),
            Self::Vertices => (4, [0; 3], 4),
            Self::DrawIndexed => (5, [0; 3], 5),
            Self::Draw => (6, [0; 3], 4),
            Self::DrawIndexedCount => (7, [0; 3], 4),
            Self::DrawCount => (8, [0; 3], 4),
            Self::Dispatch => (9, [0; 3], 3),
            Self::Mesh => (1000328000, [0; 3], 3),
            Self::MeshCount => (1000328001, [0; 3], 4),
            Self::Rays => (1000386004, [0; 3], 26),
        }
    }
}

type Create<T> = unsafe extern "system" fn(vk::Device, *const T, *const c_void, *mut u64) -> vk::Result;
type Destroy = unsafe extern "system" fn(vk::Device, u64, *const c_void);
type Update<T> = unsafe extern "system" fn(vk::Device, u64, u32, *const T);

/// A layout or an execution set, which is destroyed when it is dropped.
pub struct Object<'a> {
    gpu: &'a Gpu,
    raw: u64,
    destroy: &'static CStr,
}

impl<'a> Object<'a> {
    fn new<T>(gpu: &'a Gpu, create: &CStr, info: &T, destroy: &'static CStr) -> Self {
        let mut made = 0;
        let result = raw!(gpu.function::<Create<T>>(create)(gpu.device.handle(), info, null(), &mut made));
        result.result().expect("creating an object");
        Self { gpu, raw: made, destroy }
    }
}

impl Drop for Object<'_> {
    fn drop(&mut self) {
        if !self.gpu.is_abandoned() {
            raw!(self.gpu.function::<Destroy>(self.destroy)(self.gpu.device.handle(), self.raw, null()));
        }
    }
}

impl Gpu {
    fn generator_properties(&self) -> Properties {
        let mut wanted = Properties::default();
        let mut all = vk::PhysicalDeviceProperties2 { p_next: (&raw mut wanted).cast(), ..Default::default() };
        raw!(self.instance.get_physical_device_properties2(self.physical, &mut all));
        wanted
    }
}

pub struct ExecutionSet<'a> {
    object: Object<'a>,
    has_shaders: bool,
}

impl<'a> ExecutionSet<'a> {
    /// `initial` is a pipeline, or a shader object with no set layouts and the usual push constants.
    pub fn new<H: Handle>(gpu: &'a Gpu, stages: Stage, initial: H, most: u32) -> Outcome<Self> {
        let (has_shaders, initial) = (H::TYPE == vk::ObjectType::SHADER_EXT, initial.as_raw());
        let properties = gpu.generator_properties();
        let supported = if has_shaders { properties.shader_stages } else { properties.pipeline_stages };
        require(supported.contains(stages), &format!("execution sets for {stages:?}"))?;
        let (pipelines, layouts) = (PipelineSetInfo { initial, most, ..Default::default() }, ShaderLayouts::default());
        let shaders = ShaderSetInfo { count: 1, initial: &initial, layouts: &layouts, most, ..Default::default() };
        let shaders = ShaderSetInfo { range_count: 1, ranges: Gpu::PUSH_RANGE.as_ptr(), ..shaders };
        let info = if has_shaders { from_ref(&shaders).cast() } else { from_ref(&pipelines).cast() };
        let info = SetInfo { kind: has_shaders.into(), info, ..Default::default() };
        let object = Object::new(gpu, c"vkCreateIndirectExecutionSetEXT", &info, c"vkDestroyIndirectExecutionSetEXT");
        Ok(Self { object, has_shaders })
    }

    /// Each write is an index and the handle of a pipeline or a shader.
    pub fn update(&self, writes: &[(u32, u64)]) {
        fn update<T>(set: &Object, name: &CStr, writes: Vec<T>) {
            raw!(set.gpu.function::<Update<T>>(name)(
                set.gpu.device.handle(),
                set.raw,
                writes.len() as u32,
                &writes[0]
            ));
        }
        if self.has_shaders {
            let writes = writes.iter().map(|&(index, shader)| ShaderWrite { index, shader, ..Default::default() });
            update(&self.object, c"vkUpdateIndirectExecutionSetShaderEXT", writes.collect());
        } else {
            let writes =
                writes.iter().map(|&(index, pipeline)| PipelineWrite { index, pipeline, ..Default::default() });
            update(&self.object, c"vkUpdateIndirectExecutionSetPipelineEXT", writes.collect());
        }
    }
}

/// What the commands of a [`Generator`] run.
#[derive(Clone, Copy)]
pub enum Shaders<'a> {
    Bound(vk::Pipeline),
    From(&'a ExecutionSet<'a>),
}

pub struct Plan<'a> {
    /// They lie one after the other in each sequence.
    pub tokens: &'a [Token],
    pub stages: Stage,
    pub layout: vk::PipelineLayout,
    pub shaders: Shaders<'a>,
    pub most_sequences: u32,
    pub is_preprocessed: bool,
}

/// A layout, with memory for preprocessing.
pub struct Generator<'a> {
    _layout: Object<'a>,
    pipeline: Option<PipelineInfo>,
    is_preprocessed: bool,
    info: Info,
    /// The words of a sequence.
    pub stride: usize,
}

impl<'a> Generator<'a> {
    const MOST_DRAWS: u32 = 4;

    pub fn new(gpu: &'a Gpu, plan: &Plan) -> Outcome<Self> {
        let Plan { tokens, stages, most_sequences, is_preprocessed, .. } = *plan;
        require(gpu.generator_properties().stages.contains(stages), &format!("generated commands for {stages:?}"))?;
        let (parts, mut stride) = (Vec::from_iter(tokens.iter().map(|token| token.parts(stages))), 0);
        let infos = Vec::from_iter(parts.iter().map(|(kind, data, words)| {
            stride += 4 * words;
            TokenInfo { kind: *kind, data, offset: stride - 4 * words, ..Default::default() }
        }));
        let (flags, count) = (is_preprocessed.into(), infos.len() as u32);
        let info = LayoutInfo { flags, stages, stride, count, tokens: infos.as_ptr(), ..Default::default() };
        let info = LayoutInfo { layout: plan.layout, ..info };
        let layout =
            Object::new(gpu, c"vkCreateIndirectCommandsLayoutEXT", &info, c"vkDestroyIndirectCommandsLayoutEXT");
        let (pipeline, set) = match plan.shaders {
            Shaders::Bound(pipeline) => (Some(PipelineInfo { pipeline, ..Default::default() }), 0),
            Shaders::From(set) => (None, set.object.raw),
        };
        let (p_next, most_draws) = (pipeline.as_ref().map_or(null(), |it| from_ref(it).cast()), Self::MOST_DRAWS);
        let question = Question { p_next, set, layout: layout.raw, most_sequences, most_draws, ..Default::default() };
        let (preprocess_address, preprocess_size) = Self::preprocess_memory(gpu, &question);
        let size = u64::from(stride * most_sequences);
        let info = Info { stages, set, layout: layout.raw, size, most_sequences, most_draws, ..Default::default() };
        let info = Info { preprocess_address, preprocess_size, ..info };
        Ok(Self { _layout: layout, pipeline, is_preprocessed, info, stride: stride as usize / 4 })
    }

    fn preprocess_memory(gpu: &Gpu, question: &Question) -> (u64, u64) {
        let ask: unsafe extern "system" fn(vk::Device, *const Question, *mut vk::MemoryRequirements2) =
            gpu.function(c"vkGetGeneratedCommandsMemoryRequirementsEXT");
        let mut answer = vk::MemoryRequirements2::default();
        raw!(ask(gpu.device.handle(), question, &mut answer));
        let needs = answer.memory_requirements;
        let usage =
            vk::BufferUsageFlags2KHR::SHADER_DEVICE_ADDRESS | vk::BufferUsageFlags2KHR::from_raw(PREPROCESS_USAGE);
        let mut usage = vk::BufferUsageFlags2CreateInfoKHR::default().usage(usage);
        let info = vk::BufferCreateInfo::default().size(needs.size + needs.alignment).push_next(&mut usage);
        let (buffer, own) = gpu.buffer_from(&info);
        let mut addressable = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let index = gpu.memory_type(own.memory_type_bits & needs.memory_type_bits, Memory::Device);
        let info = vk::MemoryAllocateInfo::default().allocation_size(own.size).memory_type_index(index);
        let memory = gpu.own(raw!(gpu.device.allocate_memory(&info.push_next(&mut addressable), None)));
        (gpu.address(&gpu.bind(buffer, memory, 0)).next_multiple_of(needs.alignment), needs.size)
    }

    fn info(&self, address: u64, count_address: u64) -> Info {
        let p_next = self.pipeline.as_ref().map_or(null(), |it| from_ref(it).cast());
        Info { p_next, address, count_address, ..self.info }
    }

    /// `count` is the address of the number of sequences, or zero.
    pub fn preprocess(&self, commands: Commands, state: Commands, stream: u64, count: u64) {
        let preprocess: unsafe extern "system" fn(vk::CommandBuffer, *const Info, vk::CommandBuffer) =
            commands.gpu.function(c"vkCmdPreprocessGeneratedCommandsEXT");
        raw!(preprocess(commands.raw, &self.info(stream, count), state.raw));
        commands.barrier();
    }

    pub fn execute(&self, commands: Commands, stream: u64, count: u64) {
        let execute: unsafe extern "system" fn(vk::CommandBuffer, vk::Bool32, *const Info) =
            commands.gpu.function(c"vkCmdExecuteGeneratedCommandsEXT");
        raw!(execute(commands.raw, self.is_preprocessed.into(), &self.info(stream, count)));
    }
}

//! Which fields Vulkan ignores, where that depends on more than a sibling field.
//!
//! On entering a command or structure the encoder asks for the [`Scope`] of the fields inside it.

use std::sync::Arc;

use ash::vk::{self, DynamicState as Dynamic, GraphicsPipelineLibraryFlagsEXT as Part, Handle};

use super::raw::read;
use crate::dispatch::Args;
use crate::schema::{Command, Condition, ImageFormat, StructId};
use crate::typed::{Element, List, Native, Structure, view};

/// What the encoder has to know about earlier objects.
#[derive(Clone, Debug, Default)]
pub enum Fact {
    #[default]
    None,
    SecondaryCommandBuffer,
    /// A pipeline library that turns rasterisation off for good.
    DiscardingLibrary,
    /// A device with `advancedBlendCoherentOperations`.
    AdvancedBlending,
    Image {
        format: vk::Format,
        layers: u32,
    },
    RenderPass(Arc<RenderPassFacts>),
    Template(Arc<[vk::DescriptorUpdateTemplateEntry]>),
}

#[derive(Debug, Default)]
pub struct RenderPassFacts {
    /// For each subpass, whether it uses a colour attachment and a depth or stencil one.
    pub subpasses: Vec<(bool, bool)>,
    /// For each attachment, which words of its clear value are read, as bits.
    pub clear_words: Vec<u8>,
}

pub trait Facts {
    fn fact(&self, ty: vk::ObjectType, handle: u64) -> Fact;

    /// The bytes of one layer of a subresource in the driver's own layout, where there is a driver to ask.
    fn raw_layer_bytes(&self, _image: vk::Image, _subresource: vk::ImageSubresource) -> Option<u64> {
        None
    }
}

fn fact<H: Handle>(facts: &impl Facts, handle: H) -> Fact {
    facts.fact(H::TYPE, handle.as_raw())
}

/// The words of a clear value that colour, depth and stencil read.
pub const CLEAR_COLOR: u8 = 0b1111;
pub const CLEAR_DEPTH: u8 = 0b01;
pub const CLEAR_STENCIL: u8 = 0b10;

#[derive(Clone, Copy)]
enum Enclosing {
    Nothing,
    Device(vk::Device),
    ClearWords(u8),
    RenderPassBegin(vk::RenderPass),
    Rendering(*const vk::RenderingInfo<'static>),
    HostCopy(*const vk::CopyMemoryToImageInfoEXT<'static>),
}

#[derive(Clone, Copy)]
pub(super) struct Scope {
    /// A bit for each [`Condition`] that does not hold.
    ignored: u32,
    enclosing: Enclosing,
}

impl Scope {
    #[inline]
    pub fn holds(&self, condition: Condition) -> bool {
        self.ignored & (1 << condition as u32) == 0
    }

    fn require(&mut self, condition: Condition, holds: bool) {
        self.ignored |= u32::from(!holds) << condition as u32;
    }

    #[inline]
    pub fn of_command(command: Command, args: &Args, facts: &impl Facts) -> Self {
        let mut scope = Self { ignored: 0, enclosing: Enclosing::Nothing };
        match command {
            Command::BeginCommandBuffer => {
                let fact = facts.fact(vk::ObjectType::COMMAND_BUFFER, args[0]);
                scope.require(Condition::Secondary, matches!(fact, Fact::SecondaryCommandBuffer));
            }
            Command::CmdPushDescriptorSet | Command::CmdPushDescriptorSet2 => {
                scope.require(Condition::DestinationSet, false)
            }
            Command::CreateGraphicsPipelines => scope.enclosing = Enclosing::Device(vk::Device::from_raw(args[0])),
            _ => {}
        }
        scope
    }

    /// The scope inside the structure at `base`.
    ///
    /// # Safety
    /// `base` must be a valid structure of that type, inside those that this scope came from.
    #[inline]
    pub unsafe fn enter(mut self, id: StructId, base: *const u8, facts: &impl Facts) -> Self {
        // SAFETY: each arm reads `base` as the type that `id` names, and follows only pointers that Vulkan reads.
        unsafe {
            match id {
                StructId::WriteDescriptorSet => {
                    self.descriptor(read::<vk::WriteDescriptorSet>(base, 0).descriptor_type)
                }
                StructId::DescriptorGetInfoEXT => self.descriptor(read::<vk::DescriptorGetInfoEXT>(base, 0).ty),
                StructId::GraphicsPipelineCreateInfo => {
                    self.graphics_pipeline(<view::GraphicsPipelineCreateInfo>::read(Native::new(base)), facts)
                }
                StructId::ComputePipelineCreateInfo => {
                    let info = <view::ComputePipelineCreateInfo>::read(Native::new(base));
                    let flags = pipeline_flags(info, info.flags());
                    self.require(Condition::BasePipeline, flags.contains(vk::PipelineCreateFlags::DERIVATIVE));
                }
                StructId::CommandBufferBeginInfo => {
                    let flags = read::<vk::CommandBufferBeginInfo>(base, 0).flags;
                    let continues = flags.contains(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE);
                    self.require(Condition::InheritedPass, continues);
                    self.require(Condition::RenderingFormats, continues);
                }
                StructId::CommandBufferInheritanceInfo => {
                    self.require(
                        Condition::RenderingFormats,
                        read::<vk::CommandBufferInheritanceInfo>(base, 0).render_pass.is_null(),
                    );
                }
                StructId::FramebufferCreateInfo => {
                    let flags = read::<vk::FramebufferCreateInfo>(base, 0).flags;
                    self.require(Condition::FramebufferViews, !flags.contains(vk::FramebufferCreateFlags::IMAGELESS));
                }
                StructId::PipelineSampleLocationsStateCreateInfoEXT => {
                    let info: vk::PipelineSampleLocationsStateCreateInfoEXT = read(base, 0);
                    // The enable may be dynamic, so locations that are filled in count too.
                    let filled = info.sample_locations_info.s_type == vk::StructureType::SAMPLE_LOCATIONS_INFO_EXT;
                    self.require(Condition::SampleLocations, info.sample_locations_enable != 0 || filled);
                }
                StructId::PipelineCoverageModulationStateCreateInfoNV => {
                    let info: vk::PipelineCoverageModulationStateCreateInfoNV = read(base, 0);
                    self.require(Condition::CoverageTable, info.coverage_modulation_table_enable != 0);
                }
                StructId::RenderPassBeginInfo => {
                    self.enclosing = Enclosing::RenderPassBegin(read::<vk::RenderPassBeginInfo>(base, 0).render_pass)
                }
                StructId::RenderingInfo => self.enclosing = Enclosing::Rendering(base.cast()),
                StructId::CopyMemoryToImageInfo => self.enclosing = Enclosing::HostCopy(base.cast()),
                StructId::RenderingAttachmentInfo => self.rendering_attachment(base.cast()),
                StructId::ClearAttachment => {
                    let aspects = read::<vk::ClearAttachment>(base, 0).aspect_mask;
                    let words = |aspect, words| if aspects.contains(aspect) { words } else { 0 };
                    self.enclosing = Enclosing::ClearWords(
                        words(vk::ImageAspectFlags::COLOR, CLEAR_COLOR)
                            | words(vk::ImageAspectFlags::DEPTH, CLEAR_DEPTH)
                            | words(vk::ImageAspectFlags::STENCIL, CLEAR_STENCIL),
                    );
                }
                _ => {}
            }
        }
        self
    }

    /// Which words of the clear value at `index` of its field are read.
    pub fn clear_words(&self, index: usize, facts: &impl Facts) -> u8 {
        match self.enclosing {
            Enclosing::ClearWords(words) => words,
            Enclosing::RenderPassBegin(pass) => match fact(facts, pass) {
                Fact::RenderPass(pass) => pass.clear_words.get(index).copied().unwrap_or(0),
                _ => CLEAR_COLOR,
            },
            _ => CLEAR_COLOR,
        }
    }

    /// The bytes that the `VkMemoryToImageCopy` at `region` reads.
    ///
    /// # Safety
    /// `region` and the enclosing structures must be valid.
    pub unsafe fn texel_bytes(&self, region: *const u8, facts: &impl Facts) -> usize {
        let Enclosing::HostCopy(copy) = self.enclosing else { return 0 };
        // SAFETY: the region is one of the copy's, which is valid for as long as they are.
        let (copy, region) = unsafe { (copy.read_unaligned(), &read(region, 0)) };
        let Fact::Image { format, layers } = fact(facts, copy.dst_image) else { return 0 };
        let bytes = match copy.flags.contains(vk::HostImageCopyFlagsEXT::MEMCPY) {
            true => raw_copy_bytes(region, layers, |first| facts.raw_layer_bytes(copy.dst_image, first).unwrap_or(0)),
            false => host_copy_bytes(region, format, layers),
        };
        bytes as usize
    }

    fn descriptor(&mut self, ty: vk::DescriptorType) {
        use vk::DescriptorType as Type;
        self.require(Condition::Sampler, matches!(ty, Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER));
        self.require(Condition::ImageView, ty != Type::SAMPLER);
    }

    /// # Safety
    /// `attachment` and the rendering info that encloses it must be valid.
    unsafe fn rendering_attachment(&mut self, attachment: *const vk::RenderingAttachmentInfo) {
        let Enclosing::Rendering(rendering) = self.enclosing else { return };
        // SAFETY: both pointers lead to structures of their types.
        let (rendering, load_op) = unsafe { (rendering.read_unaligned(), attachment.read_unaligned().load_op) };
        let words = |place, words| if std::ptr::eq(place, attachment) { words } else { 0 };
        let words =
            words(rendering.p_depth_attachment, CLEAR_DEPTH) | words(rendering.p_stencil_attachment, CLEAR_STENCIL);
        self.enclosing = Enclosing::ClearWords(match words {
            _ if load_op != vk::AttachmentLoadOp::CLEAR => 0,
            0 => CLEAR_COLOR,
            words => words,
        });
    }

    fn graphics_pipeline(&mut self, info: view::GraphicsPipelineCreateInfo<Native<'_>>, facts: &impl Facts) {
        use Condition as C;
        let (pipeline, rendering) = (GraphicsPipeline::new(info), info.chained::<view::PipelineRenderingCreateInfo>());
        let info = info.raw();
        let stages = pipeline.stages().fold(vk::ShaderStageFlags::empty(), |all, stage| all | stage.stage());
        let has = |part| pipeline.parts.contains(part);
        let fixed = |state| !pipeline.is_dynamic(state);
        let (pre_raster, fragment, output) =
            (has(Part::PRE_RASTERIZATION_SHADERS), has(Part::FRAGMENT_SHADER), has(Part::FRAGMENT_OUTPUT_INTERFACE));
        let vertex_input = has(Part::VERTEX_INPUT_INTERFACE) && !stages.contains(vk::ShaderStageFlags::MESH_EXT);
        let rasterises = !pipeline.discards(facts);
        let (uses_color, uses_depth) = match (fact(facts, info.render_pass), rendering.map(Structure::raw)) {
            (Fact::RenderPass(pass), _) => pass.subpasses.get(info.subpass as usize).copied().unwrap_or_default(),
            // Without its output part a fragment shader cannot know, so it brings its depth state.
            _ if !output => (false, true),
            (_, Some(rendering)) => (
                rendering.color_attachment_count != 0,
                [rendering.depth_attachment_format, rendering.stencil_attachment_format] != [vk::Format::UNDEFINED; 2],
            ),
            (_, None) => (false, false),
        };
        let advanced_blending = matches!(self.enclosing, Enclosing::Device(device) if matches!(fact(facts, device), Fact::AdvancedBlending));
        let blend_states =
            [Dynamic::COLOR_BLEND_ENABLE_EXT, Dynamic::COLOR_BLEND_EQUATION_EXT, Dynamic::COLOR_WRITE_MASK_EXT];

        self.require(C::BasePipeline, pipeline.flags.contains(vk::PipelineCreateFlags::DERIVATIVE));
        self.require(C::Stages, pre_raster || fragment);
        self.require(C::PipelineLayout, pre_raster || fragment || pipeline.libraries().next().is_some());
        self.require(C::RenderPass, pre_raster || fragment || output || pipeline.libraries().next().is_some());
        self.require(C::VertexInput, vertex_input && fixed(Dynamic::VERTEX_INPUT_EXT));
        self.require(C::InputAssembly, vertex_input);
        self.require(C::Tessellation, pre_raster && stages.contains(vk::ShaderStageFlags::TESSELLATION_CONTROL));
        self.require(C::Rasterization, pre_raster);
        self.require(C::ViewportState, pre_raster && rasterises);
        self.require(C::Viewports, fixed(Dynamic::VIEWPORT) && fixed(Dynamic::VIEWPORT_WITH_COUNT));
        self.require(C::Scissors, fixed(Dynamic::SCISSOR) && fixed(Dynamic::SCISSOR_WITH_COUNT));
        self.require(C::ViewportScalings, fixed(Dynamic::VIEWPORT_W_SCALING_NV));
        self.require(C::ExclusiveScissors, fixed(Dynamic::EXCLUSIVE_SCISSOR_NV));
        self.require(C::ShadingRatePalettes, fixed(Dynamic::VIEWPORT_SHADING_RATE_PALETTE_NV));
        self.require(C::DepthClampRange, fixed(DYNAMIC_DEPTH_CLAMP_RANGE));
        self.require(C::DiscardRectangles, pre_raster && fixed(Dynamic::DISCARD_RECTANGLE_EXT));
        self.require(C::Multisample, (fragment || output) && rasterises);
        self.require(C::SampleMask, fixed(Dynamic::SAMPLE_MASK_EXT));
        self.require(C::SampleLocations, fixed(Dynamic::SAMPLE_LOCATIONS_EXT));
        self.require(C::CoverageTable, fixed(Dynamic::COVERAGE_MODULATION_TABLE_NV));
        self.require(C::DepthStencil, fragment && rasterises && uses_depth);
        self.require(C::ColorBlend, output && rasterises && uses_color);
        self.require(
            C::BlendAttachments,
            blend_states.into_iter().any(fixed) || (advanced_blending && fixed(Dynamic::COLOR_BLEND_ADVANCED_EXT)),
        );
        self.require(C::RenderingFormats, output && info.render_pass.is_null());
    }
}

const DYNAMIC_DEPTH_CLAMP_RANGE: Dynamic = Dynamic::from_raw(1_000_582_000);

/// The bytes that a host copy reads for an image of this format and this many layers.
pub fn host_copy_bytes(region: &vk::MemoryToImageCopyEXT, format: vk::Format, image_layers: u32) -> u64 {
    let subresource = region.image_subresource;
    let layers = subresource.layer_count.min(image_layers.saturating_sub(subresource.base_array_layer));
    let packing = [region.memory_row_length, region.memory_image_height];
    ImageFormat::of(format)
        .map_or(0, |format| format.copy_bytes(subresource.aspect_mask, region.image_extent, layers, packing))
}

/// The bytes that a host copy reads when they are in the driver's own layout, given those of a subresource.
pub fn raw_copy_bytes(
    region: &vk::MemoryToImageCopyEXT,
    image_layers: u32,
    layer_bytes: impl FnOnce(vk::ImageSubresource) -> u64,
) -> u64 {
    let vk::ImageSubresourceLayers { aspect_mask, mip_level, base_array_layer, layer_count } = region.image_subresource;
    let layers = layer_count.min(image_layers.saturating_sub(base_array_layer));
    layer_bytes(vk::ImageSubresource { aspect_mask, mip_level, array_layer: base_array_layer })
        .saturating_mul(layers.into())
}

/// A pipeline's flags, which a chained structure may replace.
fn pipeline_flags(info: impl Structure, flags: vk::PipelineCreateFlags) -> vk::PipelineCreateFlags {
    let wide = info.chained::<view::PipelineCreateFlags2CreateInfo>();
    wide.map_or(flags, |wide| vk::PipelineCreateFlags::from_raw(wide.flags().as_raw() as u32))
}

/// A graphics pipeline's create info as a program gave it, in which only some pointers may be followed.
pub struct GraphicsPipeline<'a> {
    info: view::GraphicsPipelineCreateInfo<Native<'a>>,
    flags: vk::PipelineCreateFlags,
    parts: Part,
    libraries: Option<List<Native<'a>, vk::Pipeline>>,
}

impl<'a> GraphicsPipeline<'a> {
    pub fn new(info: view::GraphicsPipelineCreateInfo<Native<'a>>) -> Self {
        let flags = pipeline_flags(info, info.flags());
        let libraries = info.chained::<view::PipelineLibraryCreateInfoKHR>().map(|it| it.libraries());
        let links = libraries.is_some_and(|libraries| !libraries.is_empty());
        let parts = match info.chained::<view::GraphicsPipelineLibraryCreateInfoEXT>() {
            Some(library) => library.flags(),
            None if flags.contains(vk::PipelineCreateFlags::LIBRARY_KHR) || links => Part::empty(),
            None => Part::from_raw(0b1111),
        };
        Self { info, flags, parts, libraries }
    }

    /// Its `pStages`, if Vulkan reads them.
    pub fn stages(&self) -> impl Iterator<Item = view::PipelineShaderStageCreateInfo<Native<'a>>> + use<'a> {
        let has_shaders = self.parts.intersects(Part::PRE_RASTERIZATION_SHADERS | Part::FRAGMENT_SHADER);
        // SAFETY: the stages of a pipeline with either part must be valid.
        has_shaders.then(|| unsafe { self.info.stages_unchecked() }).into_iter().flatten()
    }

    /// The libraries that it links.
    pub fn libraries(&self) -> impl Iterator<Item = vk::Pipeline> + use<'a> {
        self.libraries.into_iter().flatten()
    }

    fn is_dynamic(&self, state: Dynamic) -> bool {
        self.info.dynamic_state().is_some_and(|dynamic| dynamic.dynamic_states().iter().any(|each| each == state))
    }

    /// Whether it, or a library that it links, turns rasterisation off for good.
    pub fn discards(&self, facts: &impl Facts) -> bool {
        let has_state = self.parts.contains(Part::PRE_RASTERIZATION_SHADERS);
        // SAFETY: the rasterisation state of a pipeline with that part must be null or valid.
        let state = has_state.then(|| unsafe { self.info.rasterization_state_unchecked() }).flatten();
        (state.is_some_and(|it| it.rasterizer_discard_enable()) && !self.is_dynamic(Dynamic::RASTERIZER_DISCARD_ENABLE))
            || self.libraries().any(|library| matches!(fact(facts, library), Fact::DiscardingLibrary))
    }
}

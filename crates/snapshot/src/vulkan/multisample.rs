//! Multisampled images, which no command copies to or from a buffer.
//!
//! Each band of rows passes through a scratch image that shaders can read and draw into, so the program's own image
//! needs only transfer usage. For colour, the scratch image has a format of the same size that keeps every bit.

use ash::vk::{self, Format, ImageAspectFlags as Aspect, ImageLayout as Layout, ImageUsageFlags as Usage};
use ash::vk::{DescriptorType as Descriptor, ShaderStageFlags as Stage};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::Outgoing;
use vkreplay_state::image::ImageInfo;

use super::device::{Destination, Device, PIECE_BYTES, STAGING_BYTES};
use super::transitions::Resource;
use crate::generated::shaders;

/// A sample mask is one word in the shader.
const MOST_SAMPLES: u32 = 32;

/// Some rows of one layer.
#[derive(Clone, Copy)]
pub struct Band {
    pub image: vk::Image,
    pub layout: Layout,
    pub layer: u32,
    pub top: u32,
    pub rows: u32,
}

/// What a scratch image is like.
#[derive(Clone, Copy)]
pub struct ScratchInfo {
    pub format: Format,
    aspects: Aspect,
    width: u32,
    pub rows: u32,
    samples: u32,
    /// For each sample, in the buffer.
    words: u32,
}

impl ScratchInfo {
    pub fn of(image: &ImageInfo) -> Option<Self> {
        let (facts, aspects) = (ImageFormat::of(image.format)?, image.whole().aspect_mask);
        let (format, words) = match facts.block_bytes {
            _ if aspects != Aspect::COLOR => (image.format, image.aspects().len() as u32),
            1 => (Format::R8_UNORM, 1),
            2 => (Format::R8G8_UNORM, 1),
            4 => (Format::R8G8B8A8_UNORM, 1),
            8 => (Format::R16G16B16A16_UNORM, 2),
            16 if facts.numeric == "SFLOAT" => (Format::R32G32B32A32_SFLOAT, 4),
            16 => (Format::R32G32B32A32_UINT, 4),
            _ => return None,
        };
        let scratch_info = Self { format, aspects, width: image.extent.width, rows: 1, samples: image.samples, words };
        let rows = (PIECE_BYTES / scratch_info.bytes(1).max(1)).clamp(1, image.extent.height.max(1).into()) as u32;
        (image.samples <= MOST_SAMPLES && scratch_info.bytes(1) <= STAGING_BYTES)
            .then_some(Self { rows, ..scratch_info })
    }

    pub fn bytes(&self, rows: u32) -> u64 {
        u64::from(self.width) * u64::from(rows) * u64::from(self.samples.min(MOST_SAMPLES) * self.words * 4)
    }

    pub fn usage(&self) -> Usage {
        let attachment =
            if self.aspects == Aspect::COLOR { Usage::COLOR_ATTACHMENT } else { Usage::DEPTH_STENCIL_ATTACHMENT };
        attachment | Usage::SAMPLED | Usage::TRANSFER_SRC | Usage::TRANSFER_DST
    }

    /// Each aspect, with the shaders that read it and paint it.
    fn shaders(&self) -> impl Iterator<Item = (Aspect, &'static [u32], &'static [u32])> + use<> {
        let colour = match self.format {
            Format::R32G32B32A32_UINT => (Aspect::COLOR, shaders::READ_UINT, shaders::PAINT_UINT),
            _ => (Aspect::COLOR, shaders::READ_FLOAT, shaders::PAINT_FLOAT),
        };
        let depth = (Aspect::DEPTH, shaders::READ_DEPTH, shaders::PAINT_DEPTH);
        let aspects = self.aspects;
        [colour, depth, (Aspect::STENCIL, shaders::READ_STENCIL, shaders::PAINT_STENCIL)]
            .into_iter()
            .filter(move |(aspect, ..)| aspects.contains(*aspect))
    }

    fn range(aspects: Aspect) -> vk::ImageSubresourceRange {
        vk::ImageSubresourceRange::default().aspect_mask(aspects).level_count(1).layer_count(1)
    }
}

/// A scratch image, and what reading and painting it have in common.
#[derive(Clone, Copy)]
struct Scratch {
    info: ScratchInfo,
    image: vk::Image,
    stage: Stage,
    set_layout: vk::DescriptorSetLayout,
    layout: vk::PipelineLayout,
}

impl Scratch {
    fn new(
        device: &mut Device<impl Destination>,
        scratch_info: ScratchInfo,
        stage: Stage,
        needs: &mut vk::MemoryRequirements,
    ) -> Self {
        let info = vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(scratch_info.format)
            .extent(vk::Extent3D { width: scratch_info.width, height: scratch_info.rows, depth: 1 })
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlags::from_raw(scratch_info.samples))
            .usage(scratch_info.usage());
        let image = device.image(&info, needs);
        let bindings = [(0, Descriptor::STORAGE_BUFFER), (1, Descriptor::SAMPLED_IMAGE)].map(|(number, ty)| {
            vk::DescriptorSetLayoutBinding::default()
                .binding(number)
                .descriptor_type(ty)
                .descriptor_count(1)
                .stage_flags(stage)
        });
        let set_layout = device.create(|it| {
            it.create_descriptor_set_layout(&vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings))
        });
        let (sets, constants) = ([set_layout], [vk::PushConstantRange { stage_flags: stage, offset: 0, size: 24 }]);
        let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&sets).push_constant_ranges(&constants);
        Self {
            info: scratch_info,
            image,
            stage,
            set_layout,
            layout: device.create(|it| it.create_pipeline_layout(&info)),
        }
    }

    fn view(&self, device: &mut Device<impl Destination>, aspects: Aspect) -> vk::ImageView {
        let info = vk::ImageViewCreateInfo::default().image(self.image).view_type(vk::ImageViewType::TYPE_2D);
        device.create(|it| {
            it.create_image_view(&info.format(self.info.format).subresource_range(ScratchInfo::range(aspects)))
        })
    }

    fn set(
        &self,
        device: &mut Device<impl Destination>,
        buffer: vk::Buffer,
        view: Option<vk::ImageView>,
    ) -> vk::DescriptorSet {
        let types = [Descriptor::STORAGE_BUFFER, Descriptor::SAMPLED_IMAGE];
        let sizes = types.map(|ty| vk::DescriptorPoolSize { ty, descriptor_count: 1 });
        let pool = device.create(|it| {
            it.create_descriptor_pool(&vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes))
        });
        let layouts = [self.set_layout];
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(pool).set_layouts(&layouts);
        let Ok(set) = device.allocate_descriptor_sets(&info).map(|sets| sets[0]);
        let buffers = [vk::DescriptorBufferInfo { buffer, offset: 0, range: vk::WHOLE_SIZE }];
        let images =
            [vk::DescriptorImageInfo::default().image_view(view.unwrap_or_default()).image_layout(Layout::GENERAL)];
        let write = |binding: u32| {
            vk::WriteDescriptorSet::default().dst_set(set).dst_binding(binding).descriptor_type(types[binding as usize])
        };
        let writes = [write(0).buffer_info(&buffers), write(1).image_info(&images)];
        device.update_descriptor_sets(&writes[..1 + usize::from(view.is_some())], &[]);
        set
    }

    fn discard(&self, device: &mut Device<impl Destination>, commands: vk::CommandBuffer) {
        let whole = Resource::Image(self.image, ScratchInfo::range(self.info.aspects));
        device.transition(commands, whole, Layout::UNDEFINED, Layout::GENERAL);
    }

    /// Copies a band into the scratch image for reading, or out of it for painting, with barriers on both sides.
    fn copy(&self, device: &mut Device<impl Destination>, commands: vk::CommandBuffer, band: Band) {
        let layers = |layer| {
            vk::ImageSubresourceLayers::default().aspect_mask(self.info.aspects).base_array_layer(layer).layer_count(1)
        };
        let own = (self.image, Layout::GENERAL, layers(0), vk::Offset3D::default());
        let theirs = (band.image, band.layout, layers(band.layer), vk::Offset3D { x: 0, y: band.top as i32, z: 0 });
        let (from, to) = if self.stage == Stage::COMPUTE { (theirs, own) } else { (own, theirs) };
        let extent = vk::Extent3D { width: self.info.width, height: band.rows, depth: 1 };
        let region = vk::ImageCopy {
            src_subresource: from.2,
            src_offset: from.3,
            dst_subresource: to.2,
            dst_offset: to.3,
            extent,
        };
        device.barrier(commands);
        device.cmd_copy_image(commands, from.0, from.1, to.0, to.1, &[region]);
        device.barrier(commands);
    }

    fn bind(
        &self,
        device: &mut Device<impl Destination>,
        commands: vk::CommandBuffer,
        (pipeline, set): (vk::Pipeline, vk::DescriptorSet),
    ) {
        let point =
            if self.stage == Stage::COMPUTE { vk::PipelineBindPoint::COMPUTE } else { vk::PipelineBindPoint::GRAPHICS };
        device.cmd_bind_pipeline(commands, point, pipeline);
        device.cmd_bind_descriptor_sets(commands, point, self.layout, 0, &[set], &[]);
    }

    /// `at` is the band's offset in the buffer.
    fn push(&self, device: &mut Device<impl Destination>, commands: vk::CommandBuffer, band: Band, at: u64, bit: u32) {
        let ScratchInfo { width, samples, words, .. } = self.info;
        let constants = [at as u32 / 4, width, band.rows, samples, words, bit];
        device.cmd_push_constants(commands, self.layout, self.stage, 0, bytemuck::cast_slice(&constants));
    }
}

fn shader(
    device: &mut Device<impl Destination>,
    stage: Stage,
    code: &[u32],
) -> vk::PipelineShaderStageCreateInfo<'static> {
    let module = device.create(|it| it.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(code)));
    vk::PipelineShaderStageCreateInfo::default().stage(stage).module(module).name(c"main")
}

/// Takes bands off the device.
#[derive(Clone, Copy)]
pub struct Reader {
    scratch: Scratch,
    /// The pipeline and the set of each aspect.
    passes: [Option<(vk::Pipeline, vk::DescriptorSet)>; 2],
}

impl Reader {
    pub fn new(
        device: &mut Device<impl Destination>,
        scratch_info: ScratchInfo,
        buffer: vk::Buffer,
        needs: &mut vk::MemoryRequirements,
    ) -> Self {
        let (scratch, mut passes) = (Scratch::new(device, scratch_info, Stage::COMPUTE, needs), [None; 2]);
        for (pass, (aspect, code, _)) in passes.iter_mut().zip(scratch_info.shaders()) {
            let (stage, view) = (shader(device, Stage::COMPUTE, code), scratch.view(device, aspect));
            let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(scratch.layout);
            *pass = Some((
                device.create(|it| Ok(it.create_compute_pipelines(vk::PipelineCache::null(), &[info])?[0])),
                scratch.set(device, buffer, Some(view)),
            ));
        }
        Self { scratch, passes }
    }

    pub fn read(&self, device: &mut Device<impl Destination>, commands: vk::CommandBuffer, band: Band, at: u64) {
        self.scratch.discard(device, commands);
        self.scratch.copy(device, commands, band);
        for pass in self.passes.into_iter().flatten() {
            self.scratch.bind(device, commands, pass);
            self.scratch.push(device, commands, band, at, 0);
            device.cmd_dispatch(commands, self.scratch.info.width.div_ceil(8), band.rows.div_ceil(8), 1);
        }
    }
}

/// Puts bands back.
#[derive(Clone, Copy)]
pub struct Painter {
    scratch: Scratch,
    pass: vk::RenderPass,
    framebuffer: vk::Framebuffer,
    set: vk::DescriptorSet,
    pipelines: [Option<(Aspect, vk::Pipeline)>; 2],
}

impl Painter {
    pub fn new(
        device: &mut Device<impl Destination>,
        scratch_info: ScratchInfo,
        buffer: vk::Buffer,
        needs: &mut vk::MemoryRequirements,
    ) -> Self {
        let scratch = Scratch::new(device, scratch_info, Stage::FRAGMENT, needs);
        let attachments = [vk::AttachmentDescription::default()
            .format(scratch_info.format)
            .samples(vk::SampleCountFlags::from_raw(scratch_info.samples))
            .load_op(vk::AttachmentLoadOp::DONT_CARE)
            .stencil_load_op(vk::AttachmentLoadOp::CLEAR)
            .initial_layout(Layout::GENERAL)
            .final_layout(Layout::GENERAL)];
        let references = [vk::AttachmentReference { attachment: 0, layout: Layout::GENERAL }];
        let subpasses = [match vk::SubpassDescription::default() {
            subpass if scratch_info.aspects == Aspect::COLOR => subpass.color_attachments(&references),
            subpass => subpass.depth_stencil_attachment(&references[0]),
        }];
        let pass = device.create(|it| {
            it.create_render_pass(&vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses))
        });
        let views = [scratch.view(device, scratch_info.aspects)];
        let info = vk::FramebufferCreateInfo::default().render_pass(pass).attachments(&views);
        let framebuffer = device
            .create(|it| it.create_framebuffer(&info.width(scratch_info.width).height(scratch_info.rows).layers(1)));
        let mut painter =
            Self { scratch, pass, framebuffer, set: scratch.set(device, buffer, None), pipelines: [None; 2] };
        for (index, (aspect, _, code)) in scratch_info.shaders().enumerate() {
            painter.pipelines[index] = Some((aspect, painter.pipeline(device, aspect, code)));
        }
        painter
    }

    fn area(&self, rows: u32) -> vk::Rect2D {
        vk::Rect2D::default().extent(vk::Extent2D { width: self.scratch.info.width, height: rows })
    }

    fn pipeline(&self, device: &mut Device<impl Destination>, aspect: Aspect, code: &[u32]) -> vk::Pipeline {
        let scratch_info = self.scratch.info;
        let stages = [shader(device, Stage::VERTEX, shaders::PAINT_VERTEX), shader(device, Stage::FRAGMENT, code)];
        let viewports =
            [vk::Viewport::default().width(scratch_info.width as f32).height(scratch_info.rows as f32).max_depth(1.0)];
        let viewport = vk::PipelineViewportStateCreateInfo::default().viewports(&viewports).scissor_count(1);
        let input = vk::PipelineVertexInputStateCreateInfo::default();
        let assembly =
            vk::PipelineInputAssemblyStateCreateInfo::default().topology(vk::PrimitiveTopology::TRIANGLE_LIST);
        let rasterization = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
        let samples = vk::SampleCountFlags::from_raw(scratch_info.samples);
        let multisample = vk::PipelineMultisampleStateCreateInfo::default().rasterization_samples(samples);
        let stencil = vk::StencilOpState::default()
            .pass_op(vk::StencilOp::REPLACE)
            .compare_op(vk::CompareOp::ALWAYS)
            .reference(0xFF);
        let depth = vk::PipelineDepthStencilStateCreateInfo::default()
            .depth_test_enable(aspect == Aspect::DEPTH)
            .depth_write_enable(aspect == Aspect::DEPTH)
            .depth_compare_op(vk::CompareOp::ALWAYS)
            .stencil_test_enable(aspect == Aspect::STENCIL)
            .front(stencil)
            .back(stencil);
        let written =
            [vk::PipelineColorBlendAttachmentState::default().color_write_mask(vk::ColorComponentFlags::RGBA)];
        let blend = vk::PipelineColorBlendStateCreateInfo::default()
            .attachments(&written[..usize::from(aspect == Aspect::COLOR)]);
        let states = [vk::DynamicState::SCISSOR, vk::DynamicState::STENCIL_WRITE_MASK];
        let dynamic = vk::PipelineDynamicStateCreateInfo::default().dynamic_states(&states);
        let info = vk::GraphicsPipelineCreateInfo::default()
            .stages(&stages)
            .vertex_input_state(&input)
            .input_assembly_state(&assembly)
            .viewport_state(&viewport)
            .rasterization_state(&rasterization)
            .multisample_state(&multisample)
            .depth_stencil_state(&depth)
            .color_blend_state(&blend)
            .dynamic_state(&dynamic)
            .layout(self.scratch.layout)
            .render_pass(self.pass);
        device.create(|it| Ok(it.create_graphics_pipelines(vk::PipelineCache::null(), &[info])?[0]))
    }

    pub fn paint(&self, device: &mut Device<impl Destination>, commands: vk::CommandBuffer, band: Band, at: u64) {
        let (scratch, area, zero) = (self.scratch, self.area(band.rows), [vk::ClearValue::default()]);
        let begin = vk::RenderPassBeginInfo::default().render_pass(self.pass).framebuffer(self.framebuffer);
        scratch.discard(device, commands);
        device.cmd_begin_render_pass(
            commands,
            &begin.render_area(area).clear_values(&zero),
            vk::SubpassContents::INLINE,
        );
        for (aspect, pipeline) in self.pipelines.into_iter().flatten() {
            scratch.bind(device, commands, (pipeline, self.set));
            device.cmd_set_scissor(commands, 0, &[area]);
            for bit in (0..if aspect == Aspect::STENCIL { 8 } else { 1 }).map(|index| 1u32 << index) {
                device.cmd_set_stencil_write_mask(commands, vk::StencilFaceFlags::FRONT_AND_BACK, bit);
                scratch.push(device, commands, band, at, bit);
                device.cmd_draw(commands, 3, scratch.info.samples, 0, 0);
            }
        }
        device.cmd_end_render_pass(commands);
        scratch.copy(device, commands, band);
    }
}

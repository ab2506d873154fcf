//! Multisampled images, which no command copies to or from a buffer.
//!
//! Each band of rows passes through a scratch image that shaders can read and draw into, so the program's own image
//! needs only transfer usage. For colour, the scratch image has a format of the same size that keeps every bit.

use ash::vk::{self, Format, Handle, ImageAspectFlags as Aspect, ImageLayout as Layout, ImageUsageFlags as Usage};
use ash::vk::{DescriptorType as Descriptor, ShaderStageFlags as Stage};
use vkreplay_formats::Id;
use vkreplay_formats::schema::ImageFormat;

use super::Restorer;
use super::images::reading_layout;
use super::moves::Resource;
use super::upload::{PIECE_BYTES, Piece, STAGING_BYTES, Source, Target};
use crate::generated::shaders;
use crate::plan::Need;
use crate::tracker::image::Image;
use crate::tracker::objects::Key;
use crate::vulkan::{NONE, Port, Vk, call, create, typed};

/// A sample mask is one word in the shader.
const MOST_SAMPLES: u32 = 32;

/// Some rows of one layer.
#[derive(Clone, Copy)]
pub struct Band {
    image: u64,
    layout: Layout,
    layer: u32,
    top: u32,
    rows: u32,
}

/// The form of a scratch image.
#[derive(Clone, Copy)]
struct Form {
    format: Format,
    aspects: Aspect,
    width: u32,
    rows: u32,
    samples: u32,
    /// For each sample, in the buffer.
    words: u32,
}

impl Form {
    fn of(image: &Image) -> Option<Self> {
        let (facts, aspects) = (ImageFormat::of(image.format)?, image.all_aspects());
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
        let form = Self { format, aspects, width: image.extent.width, rows: 1, samples: image.samples, words };
        let rows = (PIECE_BYTES / form.bytes(1).max(1)).clamp(1, image.extent.height.max(1).into()) as u32;
        (image.samples <= MOST_SAMPLES && form.bytes(1) <= STAGING_BYTES).then_some(Self { rows, ..form })
    }

    fn bytes(&self, rows: u32) -> u64 {
        u64::from(self.width) * u64::from(rows) * u64::from(self.samples.min(MOST_SAMPLES) * self.words * 4)
    }

    fn usage(&self) -> Usage {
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
    form: Form,
    image: u64,
    stage: Stage,
    set_layout: u64,
    layout: u64,
}

impl Scratch {
    fn new(vk: &mut Vk<impl Port>, form: Form, stage: Stage, needs: &mut vk::MemoryRequirements) -> Self {
        let info = vk::ImageCreateInfo::default()
            .image_type(vk::ImageType::TYPE_2D)
            .format(form.format)
            .extent(vk::Extent3D { width: form.width, height: form.rows, depth: 1 })
            .mip_levels(1)
            .array_layers(1)
            .samples(vk::SampleCountFlags::from_raw(form.samples))
            .usage(form.usage());
        let image = vk.image(&info, needs);
        let bindings = [(0, Descriptor::STORAGE_BUFFER), (1, Descriptor::SAMPLED_IMAGE)].map(|(number, ty)| {
            vk::DescriptorSetLayoutBinding::default()
                .binding(number)
                .descriptor_type(ty)
                .descriptor_count(1)
                .stage_flags(stage)
        });
        let set_layout =
            create!(vk, CreateDescriptorSetLayout, &vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings));
        let (sets, constants) =
            ([typed(set_layout)], [vk::PushConstantRange { stage_flags: stage, offset: 0, size: 24 }]);
        let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&sets).push_constant_ranges(&constants);
        Self { form, image, stage, set_layout, layout: create!(vk, CreatePipelineLayout, &info) }
    }

    fn view(&self, vk: &mut Vk<impl Port>, aspects: Aspect) -> u64 {
        let info = vk::ImageViewCreateInfo::default().image(typed(self.image)).view_type(vk::ImageViewType::TYPE_2D);
        create!(vk, CreateImageView, &info.format(self.form.format).subresource_range(Form::range(aspects)))
    }

    fn set(&self, vk: &mut Vk<impl Port>, buffer: u64, view: Option<u64>) -> u64 {
        let types = [Descriptor::STORAGE_BUFFER, Descriptor::SAMPLED_IMAGE];
        let sizes = types.map(|ty| vk::DescriptorPoolSize { ty, descriptor_count: 1 });
        let pool =
            create!(vk, CreateDescriptorPool, &vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes));
        let (layouts, mut set) = ([typed(self.set_layout)], 0u64);
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(typed(pool)).set_layouts(&layouts);
        call!(vk, AllocateDescriptorSets, vk.device, &info, &mut set);
        let buffers = [vk::DescriptorBufferInfo { buffer: typed(buffer), offset: 0, range: vk::WHOLE_SIZE }];
        let images =
            [vk::DescriptorImageInfo::default().image_view(typed(view.unwrap_or(0))).image_layout(Layout::GENERAL)];
        let write = |binding: u32| {
            vk::WriteDescriptorSet::default()
                .dst_set(typed(set))
                .dst_binding(binding)
                .descriptor_type(types[binding as usize])
        };
        let writes = [write(0).buffer_info(&buffers), write(1).image_info(&images)];
        call!(vk, UpdateDescriptorSets, vk.device, 1 + u32::from(view.is_some()), &writes, NONE, NONE);
        set
    }

    fn discard(&self, vk: &mut Vk<impl Port>, commands: u64) {
        let whole = Resource::Image(typed(self.image), Form::range(self.form.aspects));
        vk.transition(commands, whole, Layout::UNDEFINED, Layout::GENERAL);
    }

    /// Copies a band into the scratch image for reading, or out of it for painting, with barriers on both sides.
    fn copy(&self, vk: &mut Vk<impl Port>, commands: u64, band: Band) {
        let layers = |layer| {
            vk::ImageSubresourceLayers::default().aspect_mask(self.form.aspects).base_array_layer(layer).layer_count(1)
        };
        let own = (self.image, Layout::GENERAL, layers(0), vk::Offset3D::default());
        let theirs = (band.image, band.layout, layers(band.layer), vk::Offset3D { x: 0, y: band.top as i32, z: 0 });
        let (from, to) = if self.stage == Stage::COMPUTE { (theirs, own) } else { (own, theirs) };
        let extent = vk::Extent3D { width: self.form.width, height: band.rows, depth: 1 };
        let region = vk::ImageCopy {
            src_subresource: from.2,
            src_offset: from.3,
            dst_subresource: to.2,
            dst_offset: to.3,
            extent,
        };
        vk.barrier(commands);
        call!(vk, CmdCopyImage, commands, from.0, from.1.as_raw() as u32, to.0, to.1.as_raw() as u32, 1u32, &region);
        vk.barrier(commands);
    }

    fn bind(&self, vk: &mut Vk<impl Port>, commands: u64, (pipeline, set): (u64, u64)) {
        let point =
            if self.stage == Stage::COMPUTE { vk::PipelineBindPoint::COMPUTE } else { vk::PipelineBindPoint::GRAPHICS };
        call!(vk, CmdBindPipeline, commands, point.as_raw() as u32, pipeline);
        call!(vk, CmdBindDescriptorSets, commands, point.as_raw() as u32, self.layout, 0u32, 1u32, &set, NONE, NONE);
    }

    /// `at` is the band's offset in the buffer.
    fn push(&self, vk: &mut Vk<impl Port>, commands: u64, band: Band, at: u64, bit: u32) {
        let Form { width, samples, words, .. } = self.form;
        let constants = [at as u32 / 4, width, band.rows, samples, words, bit];
        call!(
            vk,
            CmdPushConstants,
            commands,
            self.layout,
            self.stage.as_raw(),
            0u32,
            size_of_val(&constants) as u32,
            &constants
        );
    }
}

fn shader(vk: &mut Vk<impl Port>, stage: Stage, code: &[u32]) -> vk::PipelineShaderStageCreateInfo<'static> {
    let module = create!(vk, CreateShaderModule, &vk::ShaderModuleCreateInfo::default().code(code));
    vk::PipelineShaderStageCreateInfo::default().stage(stage).module(typed(module)).name(c"main")
}

/// Takes bands off the device.
#[derive(Clone, Copy)]
pub struct Reader {
    scratch: Scratch,
    /// The pipeline and the set of each aspect.
    passes: [Option<(u64, u64)>; 2],
}

impl Reader {
    fn new(vk: &mut Vk<impl Port>, form: Form, buffer: u64, needs: &mut vk::MemoryRequirements) -> Self {
        let (scratch, mut passes) = (Scratch::new(vk, form, Stage::COMPUTE, needs), [None; 2]);
        for (pass, (aspect, code, _)) in passes.iter_mut().zip(form.shaders()) {
            let (stage, view) = (shader(vk, Stage::COMPUTE, code), scratch.view(vk, aspect));
            let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(typed(scratch.layout));
            *pass = Some((create!(vk, CreateComputePipelines, NONE, 1u32, &info), scratch.set(vk, buffer, Some(view))));
        }
        Self { scratch, passes }
    }

    pub fn read(&self, vk: &mut Vk<impl Port>, commands: u64, band: Band, at: u64) {
        self.scratch.discard(vk, commands);
        self.scratch.copy(vk, commands, band);
        for pass in self.passes.into_iter().flatten() {
            self.scratch.bind(vk, commands, pass);
            self.scratch.push(vk, commands, band, at, 0);
            call!(vk, CmdDispatch, commands, self.scratch.form.width.div_ceil(8), band.rows.div_ceil(8), 1u32);
        }
    }
}

/// Puts bands back.
#[derive(Clone, Copy)]
pub struct Painter {
    scratch: Scratch,
    pass: u64,
    framebuffer: u64,
    set: u64,
    pipelines: [Option<(Aspect, u64)>; 2],
}

impl Painter {
    fn new(vk: &mut Vk<impl Port>, form: Form, buffer: u64, needs: &mut vk::MemoryRequirements) -> Self {
        let scratch = Scratch::new(vk, form, Stage::FRAGMENT, needs);
        let attachments = [vk::AttachmentDescription::default()
            .format(form.format)
            .samples(vk::SampleCountFlags::from_raw(form.samples))
            .load_op(vk::AttachmentLoadOp::DONT_CARE)
            .stencil_load_op(vk::AttachmentLoadOp::CLEAR)
            .initial_layout(Layout::GENERAL)
            .final_layout(Layout::GENERAL)];
        let references = [vk::AttachmentReference { attachment: 0, layout: Layout::GENERAL }];
        let subpasses = [match vk::SubpassDescription::default() {
            subpass if form.aspects == Aspect::COLOR => subpass.color_attachments(&references),
            subpass => subpass.depth_stencil_attachment(&references[0]),
        }];
        let pass = create!(
            vk,
            CreateRenderPass,
            &vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses)
        );
        let views = [typed(scratch.view(vk, form.aspects))];
        let info = vk::FramebufferCreateInfo::default().render_pass(typed(pass)).attachments(&views);
        let framebuffer = create!(vk, CreateFramebuffer, &info.width(form.width).height(form.rows).layers(1));
        let mut painter = Self { scratch, pass, framebuffer, set: scratch.set(vk, buffer, None), pipelines: [None; 2] };
        for (index, (aspect, _, code)) in form.shaders().enumerate() {
            painter.pipelines[index] = Some((aspect, painter.pipeline(vk, aspect, code)));
        }
        painter
    }

    fn area(&self, rows: u32) -> vk::Rect2D {
        vk::Rect2D::default().extent(vk::Extent2D { width: self.scratch.form.width, height: rows })
    }

    fn pipeline(&self, vk: &mut Vk<impl Port>, aspect: Aspect, code: &[u32]) -> u64 {
        let form = self.scratch.form;
        let stages = [shader(vk, Stage::VERTEX, shaders::PAINT_VERTEX), shader(vk, Stage::FRAGMENT, code)];
        let viewports = [vk::Viewport::default().width(form.width as f32).height(form.rows as f32).max_depth(1.0)];
        let viewport = vk::PipelineViewportStateCreateInfo::default().viewports(&viewports).scissor_count(1);
        let input = vk::PipelineVertexInputStateCreateInfo::default();
        let assembly =
            vk::PipelineInputAssemblyStateCreateInfo::default().topology(vk::PrimitiveTopology::TRIANGLE_LIST);
        let rasterization = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
        let samples = vk::SampleCountFlags::from_raw(form.samples);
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
            .layout(typed(self.scratch.layout))
            .render_pass(typed(self.pass));
        create!(vk, CreateGraphicsPipelines, NONE, 1u32, &info)
    }

    pub fn paint(&self, vk: &mut Vk<impl Port>, commands: u64, band: Band, at: u64) {
        let (scratch, area, zero) = (self.scratch, self.area(band.rows), [vk::ClearValue::default()]);
        let begin =
            vk::RenderPassBeginInfo::default().render_pass(typed(self.pass)).framebuffer(typed(self.framebuffer));
        scratch.discard(vk, commands);
        call!(vk, CmdBeginRenderPass, commands, &begin.render_area(area).clear_values(&zero), NONE);
        for (aspect, pipeline) in self.pipelines.into_iter().flatten() {
            scratch.bind(vk, commands, (pipeline, self.set));
            call!(vk, CmdSetScissor, commands, 0u32, 1u32, &area);
            for bit in (0..if aspect == Aspect::STENCIL { 8 } else { 1 }).map(|index| 1u32 << index) {
                call!(vk, CmdSetStencilWriteMask, commands, vk::StencilFaceFlags::FRONT_AND_BACK.as_raw(), bit);
                scratch.push(vk, commands, band, at, bit);
                call!(vk, CmdDraw, commands, 3u32, scratch.form.samples, 0u32, 0u32);
            }
        }
        call!(vk, CmdEndRenderPass, commands);
        scratch.copy(vk, commands, band);
    }
}

impl Restorer<'_, '_> {
    pub(super) fn can_copy_samples(&mut self, image: &Image) -> bool {
        let can_draw =
            self.family_flags(self.lanes[0].family).contains(vk::QueueFlags::GRAPHICS | vk::QueueFlags::COMPUTE);
        let Some(form) = Form::of(image).filter(|_| can_draw) else { return false };
        let physical = self.live.port.handle(vk::ObjectType::PHYSICAL_DEVICE, self.live.facts.physical);
        let [format, ty, tiling] =
            [form.format.as_raw(), vk::ImageType::TYPE_2D.as_raw(), vk::ImageTiling::OPTIMAL.as_raw()]
                .map(|raw| raw as u32);
        let mut found = vk::ImageFormatProperties::default();
        call!(
            self.live,
            GetPhysicalDeviceImageFormatProperties,
            physical,
            format,
            ty,
            tiling,
            form.usage().as_raw(),
            NONE,
            &mut found
        );
        found.sample_counts.as_raw() & form.samples != 0
    }

    pub(super) fn sample_pieces(&mut self, key: Key, id: Id, image: &Image) -> Vec<(Source, Piece)> {
        let (Some(form), mut needs, mut pieces) = (Form::of(image), Default::default(), Vec::new()) else {
            return Vec::new();
        };
        self.section(Need::Contents(key));
        let reader = Reader::new(&mut self.live, form, self.readback.buffer.handle, &mut needs);
        let painter = Painter::new(&mut self.out, form, self.staging.buffer.handle, &mut needs);
        for layer in 0..image.layers {
            let places = || (0..image.aspects().len()).map(|aspect| image.place(aspect, 0, layer));
            let layout = reading_layout(image.place(0, 0, layer));
            if !places().all(|place| place.is_defined() && reading_layout(place) == layout) {
                continue;
            }
            for top in (0..image.extent.height).step_by(form.rows as usize) {
                let rows = form.rows.min(image.extent.height - top);
                let from = Band { image: self.live.handle::<vk::Image>(id).as_raw(), layout, layer, top, rows };
                let to = Band { image: id.0.into(), layout: Layout::TRANSFER_DST_OPTIMAL, ..from };
                let piece = Piece::new(Need::Contents(key), Target::Samples(painter, to), form.bytes(rows));
                pieces.push((Source::Samples(reader, from), piece));
            }
        }
        pieces
    }
}

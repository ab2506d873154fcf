//! Drawing. Targets hold integers and shapes follow pixel edges, so every driver gives the same bits.

use crate::{Buffer, Commands, Gpu, Image, ImageUsage, Layout, Memory};
use ash::vk::{self, ShaderStageFlags as Stage};

/// A square image of words to draw into, which keeps its contents between passes and stays in the general layout.
pub struct Target {
    pub image: Image,
    pub view: vk::ImageView,
    pub pass: vk::RenderPass,
    pub framebuffer: vk::Framebuffer,
    /// The pixels after the last [`Target::draw`].
    pub pixels: Buffer,
}

impl Target {
    pub const SIDE: u32 = 32;
    pub const PIXELS: usize = (Self::SIDE * Self::SIDE) as usize;
    pub const AREA: vk::Rect2D = Self::rectangle(0, 0, Self::SIDE, Self::SIDE);
    pub const VIEWPORT: vk::Viewport = vk::Viewport {
        x: 0.0,
        y: 0.0,
        width: Self::SIDE as f32,
        height: Self::SIDE as f32,
        min_depth: 0.0,
        max_depth: 1.0,
    };

    pub const fn rectangle(x: u32, y: u32, width: u32, height: u32) -> vk::Rect2D {
        vk::Rect2D { offset: vk::Offset2D { x: x as i32, y: y as i32 }, extent: vk::Extent2D { width, height } }
    }

    /// What `shaders/plain.frag` draws over the whole target for `value`.
    pub fn plain(value: u32) -> Vec<u32> {
        (0..Self::PIXELS as u32).map(|pixel| value.wrapping_add(pixel)).collect()
    }

    /// Starts as zeroes.
    pub fn new(gpu: &Gpu) -> Self {
        Self::with(gpu, None)
    }

    /// With one more attachment in the general layout: for depth and stencil or for input, as its format says.
    pub fn with(gpu: &Gpu, extra: Option<&Image>) -> Self {
        let image = gpu.image(Image::info(Self::SIDE, Self::SIDE, Image::COPIED | ImageUsage::COLOR_ATTACHMENT));
        gpu.store_image(&image, &[0; Self::PIXELS], Layout::GENERAL);
        Self::over(gpu, image, vk::SampleCountFlags::TYPE_1, extra)
    }

    /// Draws into the caller's image.
    pub fn over(gpu: &Gpu, image: Image, samples: vk::SampleCountFlags, extra: Option<&Image>) -> Self {
        let images = || [&image].into_iter().chain(extra);
        // The default operations are load and store.
        let kept = vk::AttachmentDescription::default()
            .samples(samples)
            .initial_layout(Layout::GENERAL)
            .final_layout(Layout::GENERAL);
        let attachments: Vec<_> = images().map(|image| kept.format(image.format)).collect();
        let references = [0, 1].map(|attachment| vk::AttachmentReference { attachment, layout: Layout::GENERAL });
        let subpass = vk::SubpassDescription::default().color_attachments(&references[..1]);
        let subpass = [match extra.map(|image| image.range().aspect_mask) {
            None => subpass,
            Some(vk::ImageAspectFlags::COLOR) => subpass.input_attachments(&references[1..]),
            Some(_) => subpass.depth_stencil_attachment(&references[1]),
        }];
        let info = vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpass);
        let pass = gpu.own(raw!(gpu.device.create_render_pass(&info, None)));
        let views: Vec<_> = images().map(|image| gpu.view(image)).collect();
        let info = vk::FramebufferCreateInfo::default()
            .render_pass(pass)
            .attachments(&views)
            .width(Self::SIDE)
            .height(Self::SIDE)
            .layers(1);
        let framebuffer = gpu.own(raw!(gpu.device.create_framebuffer(&info, None)));
        Self { image, view: views[0], pass, framebuffer, pixels: gpu.buffer(Self::PIXELS, Memory::Device) }
    }

    pub fn begin(&self, commands: Commands, contents: vk::SubpassContents) {
        let info = vk::RenderPassBeginInfo::default()
            .render_pass(self.pass)
            .framebuffer(self.framebuffer)
            .render_area(Self::AREA);
        raw!(commands.gpu.device.cmd_begin_render_pass(commands.raw, &info, contents));
    }

    pub fn end(&self, commands: Commands) {
        raw!(commands.gpu.device.cmd_end_render_pass(commands.raw));
        commands.barrier();
    }

    /// Copies the image to [`Target::pixels`].
    pub fn fetch(&self, commands: Commands) {
        commands.to_buffer(&self.image, Layout::GENERAL, &self.pixels, &[self.image.region(0, 0, 0)]);
    }

    /// One render pass around `draws`, and then a [`Target::fetch`].
    pub fn draw(&self, commands: Commands, draws: impl FnOnce()) {
        self.begin(commands, vk::SubpassContents::INLINE);
        draws();
        self.end(commands);
        self.fetch(commands);
    }
}

/// A graphics pipeline in the making. By default its one triangle covers a [`Target`].
#[derive(Clone)]
pub struct Raster<'a> {
    pub stages: Vec<vk::PipelineShaderStageCreateInfo<'a>>,
    pub layout: vk::PipelineLayout,
    pub pass: vk::RenderPass,
    pub input: vk::PipelineVertexInputStateCreateInfo<'a>,
    pub multisample: vk::PipelineMultisampleStateCreateInfo<'a>,
    pub depth: vk::PipelineDepthStencilStateCreateInfo<'a>,
    pub dynamic: &'a [vk::DynamicState],
}

impl Raster<'_> {
    /// Draws [`Target::plain`] of the first push constant.
    pub fn plain(gpu: &Gpu, layout: vk::PipelineLayout, pass: vk::RenderPass) -> Self {
        Self::new(gpu, layout, pass, shader!("cover.vert"), shader!("plain.frag"))
    }

    pub fn new(gpu: &Gpu, layout: vk::PipelineLayout, pass: vk::RenderPass, vertex: &[u32], fragment: &[u32]) -> Self {
        let stages = vec![gpu.stage(Stage::VERTEX, vertex), gpu.stage(Stage::FRAGMENT, fragment)];
        let multisample =
            vk::PipelineMultisampleStateCreateInfo::default().rasterization_samples(vk::SampleCountFlags::TYPE_1);
        Self { stages, layout, pass, input: Default::default(), multisample, depth: Default::default(), dynamic: &[] }
    }

    pub fn build(&self, gpu: &Gpu) -> vk::Pipeline {
        self.build_with(gpu, |_| {})
    }

    /// `change` has the last word on the create info.
    pub fn build_with(&self, gpu: &Gpu, change: impl FnOnce(&mut vk::GraphicsPipelineCreateInfo)) -> vk::Pipeline {
        let assembly =
            vk::PipelineInputAssemblyStateCreateInfo::default().topology(vk::PrimitiveTopology::TRIANGLE_LIST);
        let viewport =
            vk::PipelineViewportStateCreateInfo::default().viewports(&[Target::VIEWPORT]).scissors(&[Target::AREA]);
        let rasterization = vk::PipelineRasterizationStateCreateInfo::default().line_width(1.0);
        let written =
            [vk::PipelineColorBlendAttachmentState::default().color_write_mask(vk::ColorComponentFlags::RGBA)];
        let blend = vk::PipelineColorBlendStateCreateInfo::default().attachments(&written);
        let dynamic = vk::PipelineDynamicStateCreateInfo::default().dynamic_states(self.dynamic);
        let mut info = vk::GraphicsPipelineCreateInfo::default()
            .stages(&self.stages)
            .vertex_input_state(&self.input)
            .input_assembly_state(&assembly)
            .viewport_state(&viewport)
            .rasterization_state(&rasterization)
            .multisample_state(&self.multisample)
            .depth_stencil_state(&self.depth)
            .color_blend_state(&blend)
            .dynamic_state(&dynamic)
            .layout(self.layout)
            .render_pass(self.pass);
        change(&mut info);
        let made = raw!(gpu.device.create_graphics_pipelines(vk::PipelineCache::null(), &[info], None));
        gpu.own(made.map(|pipelines| pipelines[0]).map_err(|(_, error)| error))
    }

    /// The four pipeline libraries, in the order of the stages. `change` sees each create info with its part.
    pub fn libraries(
        &self,
        gpu: &Gpu,
        change: impl Fn(vk::GraphicsPipelineLibraryFlagsEXT, &mut vk::GraphicsPipelineCreateInfo),
    ) -> [vk::Pipeline; 4] {
        use vk::GraphicsPipelineLibraryFlagsEXT as Part;
        let parts = [
            (Part::VERTEX_INPUT_INTERFACE, 0..0),
            (Part::PRE_RASTERIZATION_SHADERS, 0..1),
            (Part::FRAGMENT_SHADER, 1..2),
            (Part::FRAGMENT_OUTPUT_INTERFACE, 0..0),
        ];
        parts.map(|(part, stages)| {
            let library = vk::GraphicsPipelineLibraryCreateInfoEXT::default().flags(part);
            Self { stages: self.stages[stages].to_vec(), ..self.clone() }.build_with(gpu, |info| {
                info.flags = vk::PipelineCreateFlags::LIBRARY_KHR;
                info.p_next = (&raw const library).cast();
                change(part, info);
            })
        })
    }

    /// Links libraries. `change` sees a create info that holds nothing else.
    pub fn link(
        &self,
        gpu: &Gpu,
        libraries: &[vk::Pipeline],
        change: impl FnOnce(&mut vk::GraphicsPipelineCreateInfo),
    ) -> vk::Pipeline {
        let linked = vk::PipelineLibraryCreateInfoKHR::default().libraries(libraries);
        self.build_with(gpu, |info| {
            *info = vk::GraphicsPipelineCreateInfo::default().layout(self.layout);
            info.p_next = (&raw const linked).cast();
            change(info);
        })
    }
}

impl Commands<'_> {
    pub fn bind_graphics(self, pipeline: vk::Pipeline) {
        raw!(self.gpu.device.cmd_bind_pipeline(self.raw, vk::PipelineBindPoint::GRAPHICS, pipeline));
    }

    pub fn bind_graphics_sets(
        self,
        layout: vk::PipelineLayout,
        first: u32,
        sets: &[vk::DescriptorSet],
        offsets: &[u32],
    ) {
        raw!(self.gpu.device.cmd_bind_descriptor_sets(
            self.raw,
            vk::PipelineBindPoint::GRAPHICS,
            layout,
            first,
            sets,
            offsets
        ));
    }

    /// Draws one triangle with `pipeline`, which gets `value` and a `depth` as push constants.
    pub fn cover(self, pipeline: vk::Pipeline, layout: vk::PipelineLayout, value: u32, depth: f32) {
        self.bind_graphics(pipeline);
        self.push(layout, &[value, depth.to_bits()]);
        raw!(self.gpu.device.cmd_draw(self.raw, 3, 1, 0, 0));
    }

    pub fn scissor(self, area: vk::Rect2D) {
        raw!(self.gpu.device.cmd_set_scissor(self.raw, 0, &[area]));
    }
}

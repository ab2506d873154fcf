//! Notes what later calls need to know of the objects that a call has made.

use ash::vk::{self, Handle};
use vkreplay_formats::codec::liveness::{
    CLEAR_COLOR, CLEAR_DEPTH, CLEAR_STENCIL, Fact, GraphicsPipeline, RenderPassFacts,
};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::{Call, Native, Structure, view};

use crate::call::Intercepted;
use crate::context::Context;
use crate::layer_data::LayerData;
use crate::names::Names;
use crate::object_info::{Image, ObjectInfo, Swapchain, buffer_usage};

fn note<H: Handle + Copy>(context: &Context, handle: H, info: ObjectInfo) {
    if !handle.is_null() {
        context.capture.objects.set_info(context.id(handle), Some(info));
    }
}

fn clear_words(format: vk::Format, load: vk::AttachmentLoadOp, stencil_load: vk::AttachmentLoadOp) -> u8 {
    let (depth, stencil) = ImageFormat::of(format).map_or((0, 0), |format| (format.depth_bits, format.stencil_bits));
    let words = |has: bool, load, words| if has && load == vk::AttachmentLoadOp::CLEAR { words } else { 0 };
    words(depth == 0 && stencil == 0, load, CLEAR_COLOR)
        | words(depth != 0, load, CLEAR_DEPTH)
        | words(stencil != 0, stencil_load, CLEAR_STENCIL)
}

fn is_used(attachment: u32) -> bool {
    attachment != vk::ATTACHMENT_UNUSED
}

fn render_pass(info: view::RenderPassCreateInfo<Native<'_>>) -> ObjectInfo {
    let subpasses = info.subpasses().iter().map(|subpass| {
        let has_color = subpass.color_attachments().iter().any(|color| is_used(color.attachment));
        (has_color, subpass.depth_stencil_attachment().is_some_and(|depth| is_used(depth.attachment)))
    });
    let clears = info.attachments().iter().map(|it| clear_words(it.format, it.load_op, it.stencil_load_op));
    let facts = RenderPassFacts { subpasses: subpasses.collect(), clear_words: clears.collect() };
    ObjectInfo::Fact(Fact::RenderPass(facts.into()))
}

fn render_pass2(info: view::RenderPassCreateInfo2<Native<'_>>) -> ObjectInfo {
    let subpasses = info.subpasses().iter().map(|subpass| {
        let has_color = subpass.color_attachments().iter().any(|color| is_used(color.attachment()));
        (has_color, subpass.depth_stencil_attachment().is_some_and(|depth| is_used(depth.attachment())))
    });
    let clears = info.attachments().iter().map(|it| clear_words(it.format(), it.load_op(), it.stencil_load_op()));
    let facts = RenderPassFacts { subpasses: subpasses.collect(), clear_words: clears.collect() };
    ObjectInfo::Fact(Fact::RenderPass(facts.into()))
}

/// For a call whose outputs are defined.
#[inline]
pub fn after(call: &Intercepted<'_>) {
    let context = call.context;
    match call.sent() {
        Call::CreateDevice(it) => {
            let blending = it.create_info().chained::<view::PhysicalDeviceBlendOperationAdvancedFeaturesEXT>();
            if blending.is_some_and(|blending| blending.advanced_blend_coherent_operations())
                && let Some(device) = LayerData::of_created(it)
            {
                note(&device.context, it.device(), ObjectInfo::Fact(Fact::AdvancedBlending));
            }
        }
        Call::GetDeviceQueue(it) => note(context, it.queue(), ObjectInfo::Queue { family: it.queue_family_index() }),
        Call::GetDeviceQueue2(it) => {
            note(context, it.queue(), ObjectInfo::Queue { family: it.queue_info().queue_family_index() })
        }
        Call::AllocateCommandBuffers(it) => {
            let is_secondary = it.allocate_info().level() == vk::CommandBufferLevel::SECONDARY;
            for buffer in it.command_buffers() {
                let info = is_secondary.then_some(ObjectInfo::Fact(Fact::SecondaryCommandBuffer));
                context.capture.objects.set_info(context.id(buffer), info);
            }
        }
        Call::CreateGraphicsPipelines(it) => {
            for (info, pipeline) in it.create_infos().iter().zip(it.pipelines()) {
                if GraphicsPipeline::new(info).discards(&Names::new(context, call.typed)) {
                    note(context, pipeline, ObjectInfo::Fact(Fact::DiscardingLibrary));
                }
            }
        }
        Call::CreateRenderPass(it) => note(context, it.render_pass(), render_pass(it.create_info())),
        Call::CreateRenderPass2(it) => note(context, it.render_pass(), render_pass2(it.create_info())),
        Call::CreateDescriptorUpdateTemplate(it) => {
            let entries = it.create_info().descriptor_update_entries().iter().collect();
            note(context, it.descriptor_update_template(), ObjectInfo::Fact(Fact::Template(entries)));
        }
        Call::CreateBuffer(it) => {
            let info = it.create_info();
            note(context, it.buffer(), ObjectInfo::Buffer { size: info.size(), usage: buffer_usage(info) });
        }
        Call::CreateImage(it) => {
            let info = it.create_info();
            let image = Image {
                format: info.format(),
                layers: info.array_layers(),
                is_linear: info.tiling() == vk::ImageTiling::LINEAR,
                usage: info.usage(),
                flags: info.flags(),
            };
            note(context, it.image(), ObjectInfo::Image(image));
        }
        Call::CreateSwapchainKHR(it) => {
            let info = it.create_info();
            let swapchain = Swapchain {
                format: info.image_format(),
                extent: info.image_extent(),
                present_mode: info.present_mode(),
                is_readable: info.image_usage().contains(vk::ImageUsageFlags::TRANSFER_SRC),
            };
            note(context, it.swapchain(), ObjectInfo::Swapchain(swapchain));
        }
        _ => {}
    }
}

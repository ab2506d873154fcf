//! What the layer remembers of an object beside its id.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::liveness::{
    CLEAR_COLOR, CLEAR_DEPTH, CLEAR_STENCIL, Fact, GraphicsPipeline, RenderPassFacts,
};
use vkreplay_formats::codec::raw::{find, slice};
use vkreplay_formats::schema::ImageFormat;

use crate::intercept::Call;
use crate::names::Names;
use crate::owner::Owner;

pub enum Detail {
    /// Only the encoder asks.
    Fact(Fact),
    Buffer {
        size: u64,
        usage: vk::BufferUsageFlags,
    },
    Image(Image),
    Swapchain(Swapchain),
    Queue {
        family: u32,
    },
}

#[derive(Clone, Copy)]
pub struct Image {
    pub format: vk::Format,
    pub layers: u32,
    pub is_linear: bool,
    pub usage: vk::ImageUsageFlags,
    pub flags: vk::ImageCreateFlags,
}

pub struct Swapchain {
    pub format: vk::Format,
    pub extent: vk::Extent2D,
    pub present_mode: vk::PresentModeKHR,
    /// Whether its images can be copied from.
    pub is_readable: bool,
}

impl Detail {
    pub fn fact(&self) -> Fact {
        match self {
            Self::Fact(fact) => fact.clone(),
            Self::Image(image) => Fact::Image { format: image.format, layers: image.layers },
            _ => Fact::None,
        }
    }
}

/// A buffer's usage, which a chained structure may replace.
///
/// # Safety
/// The chain must be valid.
pub unsafe fn buffer_usage(info: &vk::BufferCreateInfo) -> vk::BufferUsageFlags {
    // SAFETY: the caller's promise.
    let wide = unsafe { find::<vk::BufferUsageFlags2CreateInfoKHR>(info.p_next) };
    wide.map_or(info.usage, |wide| vk::BufferUsageFlags::from_raw(wide.usage.as_raw() as u32))
}

fn note<H: Handle + Copy>(owner: &Owner, handle: H, detail: Detail) {
    if !handle.is_null() {
        owner.capture.objects.set_detail(owner.id(handle), Some(detail));
    }
}

/// Both versions of a render pass's create info have these members.
macro_rules! render_pass_facts {
    ($info:expr) => {{
        let is_used = |attachment: u32| attachment != vk::ATTACHMENT_UNUSED;
        let subpasses = slice($info.p_subpasses, $info.subpass_count).iter().map(|subpass| {
            let colors = slice(subpass.p_color_attachments, subpass.color_attachment_count);
            let depth = subpass.p_depth_stencil_attachment.as_ref();
            (colors.iter().any(|color| is_used(color.attachment)), depth.is_some_and(|depth| is_used(depth.attachment)))
        });
        let attachments = slice($info.p_attachments, $info.attachment_count).iter();
        let clear_words = attachments.map(|each| clear_words(each.format, each.load_op, each.stencil_load_op));
        let facts = RenderPassFacts { subpasses: subpasses.collect(), clear_words: clear_words.collect() };
        Detail::Fact(Fact::RenderPass(facts.into()))
    }};
}

fn clear_words(format: vk::Format, load: vk::AttachmentLoadOp, stencil_load: vk::AttachmentLoadOp) -> u8 {
    let (depth, stencil) = ImageFormat::of(format).map_or((0, 0), |format| (format.depth_bits, format.stencil_bits));
    let words = |has: bool, load, words| if has && load == vk::AttachmentLoadOp::CLEAR { words } else { 0 };
    words(depth == 0 && stencil == 0, load, CLEAR_COLOR)
        | words(depth != 0, load, CLEAR_DEPTH)
        | words(stencil != 0, stencil_load, CLEAR_STENCIL)
}

/// Notes what later calls need to know of the objects that this one made.
///
/// # Safety
/// The call's outputs must be defined.
#[inline]
pub unsafe fn learn(call: &Call<'_>) {
    let owner = call.owner;
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        match call.command {
            Command::CreateDevice => {
                let info: &vk::DeviceCreateInfo = call.pointee(1);
                let blending = find::<vk::PhysicalDeviceBlendOperationAdvancedFeaturesEXT>(info.p_next);
                if blending.is_some_and(|blending| blending.advanced_blend_coherent_operations != 0)
                    && let Some(device) = Owner::of(*call.pointee(3))
                {
                    note(device, *call.pointee::<vk::Device>(3), Detail::Fact(Fact::AdvancedBlending));
                }
            }
            Command::GetDeviceQueue => {
                note(owner, *call.pointee::<vk::Queue>(3), Detail::Queue { family: call.args[1] as u32 });
            }
            Command::GetDeviceQueue2 => {
                let family = call.pointee::<vk::DeviceQueueInfo2>(1).queue_family_index;
                note(owner, *call.pointee::<vk::Queue>(2), Detail::Queue { family });
            }
            Command::AllocateCommandBuffers => {
                let info: &vk::CommandBufferAllocateInfo = call.pointee(1);
                let is_secondary = info.level == vk::CommandBufferLevel::SECONDARY;
                for buffer in slice(call.args[2] as *const vk::CommandBuffer, info.command_buffer_count) {
                    let detail = is_secondary.then_some(Detail::Fact(Fact::SecondaryCommandBuffer));
                    owner.capture.objects.set_detail(owner.id(*buffer), detail);
                }
            }
            Command::CreateGraphicsPipelines => {
                let pipelines = slice(call.args[5] as *const vk::Pipeline, call.args[2] as u32);
                for (info, pipeline) in call.array(2).iter().zip(pipelines) {
                    if GraphicsPipeline::new(vkreplay_formats::typed::view_of::<
                        vkreplay_formats::typed::view::GraphicsPipelineCreateInfo,
                        vk::GraphicsPipelineCreateInfo,
                    >(info))
                    .discards(&Names::new(owner, call.command))
                    {
                        note(owner, *pipeline, Detail::Fact(Fact::DiscardingLibrary));
                    }
                }
            }
            Command::CreateRenderPass => {
                let info: &vk::RenderPassCreateInfo = call.pointee(1);
                note(owner, *call.pointee::<vk::RenderPass>(3), render_pass_facts!(info));
            }
            Command::CreateRenderPass2 => {
                let info: &vk::RenderPassCreateInfo2 = call.pointee(1);
                note(owner, *call.pointee::<vk::RenderPass>(3), render_pass_facts!(info));
            }
            Command::CreateDescriptorUpdateTemplate => {
                let info: &vk::DescriptorUpdateTemplateCreateInfo = call.pointee(1);
                let entries = slice(info.p_descriptor_update_entries, info.descriptor_update_entry_count);
                let template: vk::DescriptorUpdateTemplate = *call.pointee(3);
                note(owner, template, Detail::Fact(Fact::Template(entries.into())));
            }
            Command::CreateBuffer => {
                let info: &vk::BufferCreateInfo = call.pointee(1);
                let detail = Detail::Buffer { size: info.size, usage: buffer_usage(info) };
                note(owner, *call.pointee::<vk::Buffer>(3), detail);
            }
            Command::CreateImage => {
                let info: &vk::ImageCreateInfo = call.pointee(1);
                let image = Image {
                    format: info.format,
                    layers: info.array_layers,
                    is_linear: info.tiling == vk::ImageTiling::LINEAR,
                    usage: info.usage,
                    flags: info.flags,
                };
                note(owner, *call.pointee::<vk::Image>(3), Detail::Image(image));
            }
            Command::CreateSwapchainKHR => {
                let sent = call.changed.as_ref().map_or(call.args, |changed| &changed.0);
                let info = &*(sent[1] as *const vk::SwapchainCreateInfoKHR);
                let swapchain = Swapchain {
                    format: info.image_format,
                    extent: info.image_extent,
                    present_mode: info.present_mode,
                    is_readable: info.image_usage.contains(vk::ImageUsageFlags::TRANSFER_SRC),
                };
                note(owner, *call.pointee::<vk::SwapchainKHR>(3), Detail::Swapchain(swapchain));
            }
            _ => {}
        }
    }
}

//! The pictures of a program that ends its frames with `VK_EXT_frame_boundary`.
//!
//! A boundary names images but not their layouts, so this follows the layout of the first level and layer of every
//! plain colour image through barriers and render passes. It runs only when pictures are wanted.

use ash::vk::{self, ImageLayout as Layout, ImageUsageFlags as Usage};
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::{AnyStructure, Decoded};
use vkreplay_formats::{Command, Id, StructId};

use super::copies::Source;
use super::picture;
use crate::Result;
use crate::driver::Driver;
use crate::pass::{Below, Call, Issuer, Outgoing, SUCCESS, Structure, view};

struct Image {
    source: Source,
    /// What the program asked for, if replay added to it.
    narrower_usage: Option<Usage>,
}

#[derive(Default)]
pub struct Boundaries {
    images: FxHashMap<vk::Image, Image>,
    /// Only those that start at the first level and layer.
    views: FxHashMap<vk::ImageView, vk::Image>,
    final_layouts: FxHashMap<vk::RenderPass, Vec<Layout>>,
    framebuffers: FxHashMap<vk::Framebuffer, Vec<vk::ImageView>>,
    /// The layouts that each command buffer leaves.
    recorded: FxHashMap<vk::CommandBuffer, FxHashMap<vk::Image, Layout>>,
}

fn has_first(range: &vk::ImageSubresourceRange) -> bool {
    range.base_mip_level == 0 && range.base_array_layer == 0
}

/// Whether the image could be copied from and still fit the memory that the program gave it.
fn can_be_made_readable(info: &vk::ImageCreateInfo<'_>, driver: &Driver) -> bool {
    let drawn = Usage::COLOR_ATTACHMENT | Usage::STORAGE | Usage::TRANSFER_DST;
    let is_plain = info.p_next.is_null() && info.flags.is_empty() && info.tiling == vk::ImageTiling::OPTIMAL;
    if !is_plain || !info.usage.intersects(drawn) || info.usage.contains(Usage::TRANSIENT_ATTACHMENT) {
        return false;
    }
    let (physical, wider) = (driver.physical.handle, info.usage | Usage::TRANSFER_SRC);
    let needs = |usage| {
        let (format, ty) = (info.format, info.image_type);
        _ = driver
            .get_physical_device_image_format_properties(physical, format, ty, info.tiling, usage, info.flags)
            .ok()?;
        let image = driver.create_image(&info.usage(usage).sharing_mode(vk::SharingMode::EXCLUSIVE)).ok()?;
        let needs = driver.get_image_memory_requirements(image);
        let needs = driver.destroy(image).and(needs).ok()?;
        Some((needs.size, needs.alignment, needs.memory_type_bits))
    };
    needs(wider).is_some_and(|wider| Some(wider) == needs(info.usage))
}

impl Boundaries {
    /// The commands for [`Boundaries::observe`].
    pub fn follows(command: Command) -> bool {
        use Command::*;
        matches!(command, CreateImage | DestroyImage | CreateImageView | DestroyImageView | TransitionImageLayout)
            || matches!(command, CreateRenderPass | CreateRenderPass2 | DestroyRenderPass | CreateFramebuffer)
            || matches!(command, DestroyFramebuffer | CmdBeginRenderPass | CmdBeginRenderPass2)
            || matches!(command, BeginCommandBuffer | FreeCommandBuffers | CmdExecuteCommands)
            || matches!(command, CmdPipelineBarrier | CmdPipelineBarrier2 | CmdWaitEvents | CmdWaitEvents2)
    }

    /// The image as it is after the submissions so far, if it can be copied.
    pub fn source(&self, image: vk::Image) -> Option<Source> {
        let source = self.images.get(&image)?.source;
        (!matches!(source.layout, Layout::UNDEFINED | Layout::PREINITIALIZED)).then_some(source)
    }

    pub fn narrower_usage(&self, image: vk::Image) -> Option<Usage> {
        self.images.get(&image)?.narrower_usage
    }

    /// Takes in the layouts that a submitted command buffer leaves.
    pub fn submit(&mut self, commands: vk::CommandBuffer) {
        for (image, layout) in self.recorded.get(&commands).into_iter().flatten() {
            self.images.entry(*image).and_modify(|image| image.source.layout = *layout);
        }
    }

    /// Sends the call down, with the usage that a copy from the image needs where that is harmless.
    pub fn create_image(&mut self, call: view::CreateImage<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let info = call.create_info().raw();
        let is_flat = info.image_type == vk::ImageType::TYPE_2D && info.samples == vk::SampleCountFlags::TYPE_1;
        let (can_show, has_usage) =
            (is_flat && picture::can_show(info.format), info.usage.contains(Usage::TRANSFER_SRC));
        let widens = can_show && !has_usage && can_be_made_readable(&info, below.driver());
        if widens {
            call.create_info().edit(|info| info.usage |= Usage::TRANSFER_SRC);
        }
        let returned = below.forward(call)?;
        if can_show && (has_usage || widens) && returned == SUCCESS {
            let id = below.captured.map_or(Id::NULL, |captured| captured.id_at(call.image_ptr()));
            let extent = vk::Extent2D { width: info.extent.width, height: info.extent.height };
            let source = Source { id, image: call.image(), format: info.format, extent, layout: Layout::UNDEFINED };
            self.images.insert(call.image(), Image { source, narrower_usage: widens.then_some(info.usage) });
        }
        Ok(returned)
    }

    /// Sends a call down, and notes what it does to layouts.
    pub fn observe(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateImageView(call) => {
                let info = call.create_info().raw();
                let is_followed = self.images.contains_key(&info.image) && has_first(&info.subresource_range);
                let returned = below.forward(call)?;
                self.views.extend(is_followed.then_some((call.view(), info.image)));
                return Ok(returned);
            }
            Call::CreateRenderPass(call) => {
                let layouts = call.create_info().attachments().iter().map(|it| it.final_layout).collect();
                return below.forward(call).inspect(|_| _ = self.final_layouts.insert(call.render_pass(), layouts));
            }
            Call::CreateRenderPass2(call) => {
                let layouts = call.create_info().attachments().iter().map(|it| it.final_layout()).collect();
                return below.forward(call).inspect(|_| _ = self.final_layouts.insert(call.render_pass(), layouts));
            }
            Call::CreateFramebuffer(call) => {
                let views = call.create_info().attachments().to_vec();
                return below.forward(call).inspect(|_| _ = self.framebuffers.insert(call.framebuffer(), views));
            }
            Call::DestroyImage(call) => _ = self.images.remove(&call.image()),
            Call::DestroyImageView(call) => _ = self.views.remove(&call.image_view()),
            Call::DestroyRenderPass(call) => _ = self.final_layouts.remove(&call.render_pass()),
            Call::DestroyFramebuffer(call) => _ = self.framebuffers.remove(&call.framebuffer()),
            Call::BeginCommandBuffer(call) => _ = self.recorded.remove(&call.command_buffer()),
            Call::FreeCommandBuffers(call) => {
                call.command_buffers().iter().for_each(|it| _ = self.recorded.remove(&it))
            }
            Call::TransitionImageLayout(call) => {
                for change in call.transitions().iter().filter(|change| has_first(&change.subresource_range())) {
                    self.images.entry(change.image()).and_modify(|image| image.source.layout = change.new_layout());
                }
            }
            _ => {
                if let Some((commands, mut changes)) = self.changes(call) {
                    changes.retain(|(image, _)| self.images.contains_key(image));
                    self.recorded.entry(commands).or_default().extend(changes);
                }
            }
        }
        below.forward(call)
    }

    /// The layouts that a recorded command leaves, in order.
    fn changes(&self, call: Call<'_>) -> Option<(vk::CommandBuffer, Vec<(vk::Image, Layout)>)> {
        let change = |image, range, old, new| (has_first(&range) && old != new).then_some((image, new));
        let of_barrier = |it: view::ImageMemoryBarrier<_>| {
            change(it.image(), it.subresource_range(), it.old_layout(), it.new_layout())
        };
        let of_barrier2 = |it: view::ImageMemoryBarrier2<_>| {
            change(it.image(), it.subresource_range(), it.old_layout(), it.new_layout())
        };
        let of_dependency = |info: view::DependencyInfo<_>| info.image_memory_barriers().iter().filter_map(of_barrier2);
        let of_pass = |begin: view::RenderPassBeginInfo<Decoded<'_>>| {
            let views = match begin.chained::<view::RenderPassAttachmentBeginInfo>() {
                Some(given) if given.attachment_count() > 0 => given.attachments().to_vec(),
                _ => self.framebuffers.get(&begin.framebuffer()).cloned().unwrap_or_default(),
            };
            let layouts = views.iter().zip(self.final_layouts.get(&begin.render_pass()).into_iter().flatten());
            layouts.filter_map(|(view, layout)| Some((*self.views.get(view)?, *layout))).collect()
        };
        Some(match call {
            Call::CmdPipelineBarrier(call) => {
                (call.command_buffer(), call.image_memory_barriers().iter().filter_map(of_barrier).collect())
            }
            Call::CmdWaitEvents(call) => {
                (call.command_buffer(), call.image_memory_barriers().iter().filter_map(of_barrier).collect())
            }
            Call::CmdPipelineBarrier2(call) => (call.command_buffer(), of_dependency(call.dependency_info()).collect()),
            Call::CmdWaitEvents2(call) => {
                (call.command_buffer(), call.dependency_infos().iter().flat_map(of_dependency).collect())
            }
            Call::CmdExecuteCommands(call) => {
                let inner = call.command_buffers().iter().filter_map(|it| self.recorded.get(&it));
                (call.command_buffer(), inner.flatten().map(|(image, layout)| (*image, *layout)).collect())
            }
            Call::CmdBeginRenderPass(call) => (call.command_buffer(), of_pass(call.render_pass_begin())),
            Call::CmdBeginRenderPass2(call) => (call.command_buffer(), of_pass(call.render_pass_begin())),
            _ => return None,
        })
    }
}

/// Takes the boundaries out of a submission's batches, and gives the images of those that end a frame.
pub fn take_from_batches(call: Call<'_>, mut layouts: Option<&mut Boundaries>) -> Vec<vk::Image> {
    let mut shown = Vec::new();
    let mut submit = |commands| layouts.iter_mut().for_each(|layouts| layouts.submit(commands));
    let mut take = |batch: AnyStructure<Decoded<'_>>| {
        let boundary = batch.chain().find_map(AnyStructure::downcast::<view::FrameBoundaryEXT>);
        if let Some(end) = boundary.filter(|it| it.flags().contains(vk::FrameBoundaryFlagsEXT::FRAME_END)) {
            shown.extend(end.images());
        }
        batch.unlink(|id| id == StructId::FrameBoundaryEXT);
    };
    match call {
        Call::QueueSubmit(call) => call.submits().iter().for_each(|batch| {
            batch.command_buffers().iter().for_each(&mut submit);
            take(batch.any());
        }),
        Call::QueueSubmit2(call) => call.submits().iter().for_each(|batch| {
            batch.command_buffer_infos().iter().for_each(|info| submit(info.command_buffer()));
            take(batch.any());
        }),
        Call::QueueBindSparse(call) => call.bind_info().iter().for_each(|batch| take(batch.any())),
        _ => {}
    }
    shown
}

//! The pictures of a program that ends its frames with `VK_EXT_frame_boundary`.
//!
//! A boundary names images but not their layouts, so this follows the layout of the first level and layer of every
//! plain colour image through barriers and render passes. It runs only when pictures are wanted.

use ash::vk::{self, Handle, ImageLayout as Layout, ImageUsageFlags as Usage};
use rustc_hash::FxHashMap;
use vkreplay_formats::codec::raw::{self, slice};
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::{Command, Id};

use super::copies::Source;
use super::picture;
use crate::Result;
use crate::driver::Driver;
use crate::pass::{self, Below, pointee};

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
    let (physical, wider) = (&driver.physical, info.usage | Usage::TRANSFER_SRC);
    // SAFETY: an image is made only if the device supports it, and is destroyed at once.
    let needs = |usage| unsafe {
        let api = &physical.instance.api;
        _ = api
            .get_physical_device_image_format_properties(
                physical.handle,
                info.format,
                info.image_type,
                info.tiling,
                usage,
                info.flags,
            )
            .ok()?;
        let image = driver.api.create_image(&info.usage(usage).sharing_mode(vk::SharingMode::EXCLUSIVE), None).ok()?;
        let needs = driver.api.get_image_memory_requirements(image);
        driver.api.destroy_image(image, None);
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

    /// # Safety
    /// `args` must be those of `vkCreateImage`, as in [`Pass::call`](pass::Pass::call).
    pub unsafe fn create_image(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the caller's promise.
        unsafe {
            let info = pointee::<vk::ImageCreateInfo>(args[1])?;
            let is_flat = info.image_type == vk::ImageType::TYPE_2D && info.samples == vk::SampleCountFlags::TYPE_1;
            let can_show = is_flat && picture::can_show(info.format);
            let widens =
                can_show && !info.usage.contains(Usage::TRANSFER_SRC) && can_be_made_readable(info, below.driver());
            let narrower_usage = widens.then_some(info.usage);
            info.usage |= if widens { Usage::TRANSFER_SRC } else { Usage::empty() };
            let is_readable = can_show && info.usage.contains(Usage::TRANSFER_SRC);
            let (format, extent) = (info.format, vk::Extent2D { width: info.extent.width, height: info.extent.height });
            let returned = below.forward_raw(Command::CreateImage, args)?;
            if is_readable && returned == pass::SUCCESS {
                let image = *pointee(args[3])?;
                let id = below.captured.map_or(Id::NULL, |call| call.id_at(args[3] as *const u64));
                let source = Source { id, image, format, extent, layout: Layout::UNDEFINED };
                self.images.insert(image, Image { source, narrower_usage });
            }
            Ok(returned)
        }
    }

    /// Sends a call down, and notes what it does to layouts.
    ///
    /// # Safety
    /// As [`Pass::call`](pass::Pass::call).
    pub unsafe fn observe(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        use Command::*;
        // SAFETY: each arm reads the arguments as its command has them, before a lower pass can change them.
        unsafe {
            match command {
                CreateImageView => {
                    let info = *pointee::<vk::ImageViewCreateInfo>(args[1])?;
                    let image = Some(info.image)
                        .filter(|it| self.images.contains_key(it) && has_first(&info.subresource_range));
                    return create(&mut self.views, image, command, args, below);
                }
                CreateRenderPass => {
                    let info = pointee::<vk::RenderPassCreateInfo>(args[1])?;
                    let layouts = slice(info.p_attachments, info.attachment_count).iter().map(|it| it.final_layout);
                    return create(&mut self.final_layouts, Some(layouts.collect()), command, args, below);
                }
                CreateRenderPass2 => {
                    let info = pointee::<vk::RenderPassCreateInfo2>(args[1])?;
                    let layouts = slice(info.p_attachments, info.attachment_count).iter().map(|it| it.final_layout);
                    return create(&mut self.final_layouts, Some(layouts.collect()), command, args, below);
                }
                CreateFramebuffer => {
                    let info = pointee::<vk::FramebufferCreateInfo>(args[1])?;
                    let views = slice(info.p_attachments, info.attachment_count).to_vec();
                    return create(&mut self.framebuffers, Some(views), command, args, below);
                }
                DestroyImage => _ = self.images.remove(&Handle::from_raw(args[1])),
                DestroyImageView => _ = self.views.remove(&Handle::from_raw(args[1])),
                DestroyRenderPass => _ = self.final_layouts.remove(&Handle::from_raw(args[1])),
                DestroyFramebuffer => _ = self.framebuffers.remove(&Handle::from_raw(args[1])),
                BeginCommandBuffer => _ = self.recorded.remove(&Handle::from_raw(args[0])),
                FreeCommandBuffers => slice(args[3] as *const vk::CommandBuffer, args[2] as u32)
                    .iter()
                    .for_each(|it| _ = self.recorded.remove(it)),
                TransitionImageLayout => {
                    let changes = slice(args[2] as *const vk::HostImageLayoutTransitionInfoEXT, args[1] as u32);
                    for change in changes.iter().filter(|change| has_first(&change.subresource_range)) {
                        self.images.entry(change.image).and_modify(|image| image.source.layout = change.new_layout);
                    }
                }
                _ => {
                    let mut changes = self.changes(command, args)?;
                    changes.retain(|(image, _)| self.images.contains_key(image));
                    if !changes.is_empty() {
                        self.recorded.entry(Handle::from_raw(args[0])).or_default().extend(changes);
                    }
                }
            }
            below.forward_raw(command, args)
        }
    }

    /// The layouts that a recorded command leaves, in order.
    unsafe fn changes(&self, command: Command, args: &Args) -> Result<Vec<(vk::Image, Layout)>> {
        // SAFETY: each arm reads the arguments as its command has them.
        unsafe {
            let of_barriers = |at: usize| {
                let barriers = slice(args[at + 1] as *const vk::ImageMemoryBarrier, args[at] as u32).iter();
                barriers
                    .filter(|it| has_first(&it.subresource_range) && it.old_layout != it.new_layout)
                    .map(|it| (it.image, it.new_layout))
                    .collect()
            };
            let of_dependencies = |first: u64, count: u32| {
                let dependencies = slice(first as *const vk::DependencyInfo, count).iter();
                let barriers =
                    dependencies.flat_map(|it| slice(it.p_image_memory_barriers, it.image_memory_barrier_count));
                barriers
                    .filter(|it| has_first(&it.subresource_range) && it.old_layout != it.new_layout)
                    .map(|it| (it.image, it.new_layout))
                    .collect()
            };
            Ok(match command {
                Command::CmdPipelineBarrier => of_barriers(8),
                Command::CmdWaitEvents => of_barriers(9),
                Command::CmdPipelineBarrier2 => of_dependencies(args[1], 1),
                Command::CmdWaitEvents2 => of_dependencies(args[3], args[1] as u32),
                Command::CmdExecuteCommands => {
                    let inner = slice(args[2] as *const vk::CommandBuffer, args[1] as u32).iter();
                    inner
                        .filter_map(|it| self.recorded.get(it))
                        .flatten()
                        .map(|(image, layout)| (*image, *layout))
                        .collect()
                }
                Command::CmdBeginRenderPass | Command::CmdBeginRenderPass2 => {
                    let begin = pointee::<vk::RenderPassBeginInfo>(args[1])?;
                    let views = match raw::find::<vk::RenderPassAttachmentBeginInfo>(begin.p_next) {
                        Some(given) if given.attachment_count > 0 => slice(given.p_attachments, given.attachment_count),
                        _ => self.framebuffers.get(&begin.framebuffer).map_or(&[][..], Vec::as_slice),
                    };
                    let layouts = views.iter().zip(self.final_layouts.get(&begin.render_pass).into_iter().flatten());
                    layouts.filter_map(|(view, layout)| Some((*self.views.get(view)?, *layout))).collect()
                }
                _ => Vec::new(),
            })
        }
    }
}

/// Sends down a call of the form `vkCreateX(device, pCreateInfo, pAllocator, pX)`, and keeps a fact about the object.
unsafe fn create<H: Handle + Copy + Eq + std::hash::Hash, T>(
    facts: &mut FxHashMap<H, T>,
    fact: Option<T>,
    command: Command,
    args: &mut Args,
    below: &mut Below<'_>,
) -> Result<u64> {
    // SAFETY: the arguments are the command's, whose handle is an `H`.
    unsafe {
        let returned = below.forward_raw(command, args)?;
        let handle = *pointee::<H>(args[3])?;
        facts.extend(fact.filter(|_| returned == pass::SUCCESS).map(|fact| (handle, fact)));
        Ok(returned)
    }
}

/// Takes the boundaries out of a submission's batches, and gives the images of those that end a frame.
///
/// # Safety
/// `args` must be those of `vkQueueSubmit`, `vkQueueSubmit2` or `vkQueueBindSparse`, with writable chains.
pub unsafe fn take_from_batches(
    command: Command,
    args: &Args,
    mut layouts: Option<&mut Boundaries>,
) -> Result<Vec<vk::Image>> {
    let mut shown = Vec::new();
    let mut submit = |commands| layouts.iter_mut().for_each(|layouts| layouts.submit(commands));
    for at in 0..u64::from(args[1] as u32) {
        // SAFETY: the caller's promise; each array is as long as its count says.
        unsafe {
            let next = match command {
                Command::QueueSubmit => {
                    let batch = pointee::<vk::SubmitInfo>(args[2] + at * size_of::<vk::SubmitInfo>() as u64)?;
                    slice(batch.p_command_buffers, batch.command_buffer_count).iter().for_each(|it| submit(*it));
                    &mut batch.p_next
                }
                Command::QueueSubmit2 => {
                    let batch = pointee::<vk::SubmitInfo2>(args[2] + at * size_of::<vk::SubmitInfo2>() as u64)?;
                    let infos = slice(batch.p_command_buffer_infos, batch.command_buffer_info_count);
                    infos.iter().for_each(|info| submit(info.command_buffer));
                    &mut batch.p_next
                }
                _ => &mut pointee::<vk::BindSparseInfo>(args[2] + at * size_of::<vk::BindSparseInfo>() as u64)?.p_next,
            };
            let boundary = raw::find::<vk::FrameBoundaryEXT>(*next);
            if let Some(end) = boundary.filter(|it| it.flags.contains(vk::FrameBoundaryFlagsEXT::FRAME_END)) {
                shown.extend_from_slice(slice(end.p_images, end.image_count));
            }
            raw::unlink(next, |link| link == vk::StructureType::FRAME_BOUNDARY_EXT);
        }
    }
    Ok(shown)
}

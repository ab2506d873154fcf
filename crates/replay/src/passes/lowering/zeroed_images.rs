//! Clears the images that start in `VK_IMAGE_LAYOUT_ZERO_INITIALIZED_EXT`, as vkd3d-proton's do.
//!
//! On another device an image gets memory that may have been used before, whatever extensions the device has. So it is
//! cleared when it is bound, and the general layout stands for the zero-initialised one.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout, ImageUsageFlags as Usage};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::schema::{EnumId, Field, ImageFormat, Ty};
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_state::effects::{Kinds, kinds};
use vkreplay_state::image::{ImageInfo, ZERO_INITIALIZED};

use super::errands::{Errands, transition};
use crate::Result;
use crate::host_buffer::HostBuffer;
use crate::pass::{Below, Call, Outgoing, Pass, Structure};
use crate::setup::DevicePlan;

const EXTENSION: &str = "VK_EXT_zero_initialize_device_memory";

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let errands = Errands::plan(plan).filter(|_| plan.enables(EXTENSION) && !plan.is_same_device())?;
    // The memory pass sees to the bytes of buffers.
    plan.disable(EXTENSION);
    plan.fit.needs.used.contains("VK_IMAGE_LAYOUT_ZERO_INITIALIZED_EXT").then_some(())?;
    plan.report.adapt("images that start as zeros are cleared by commands");
    Some(Box::new(ZeroedImages { errands, unbound: Default::default() }))
}

struct ZeroedImages {
    errands: Errands,
    unbound: FxHashMap<vk::Image, ImageInfo>,
}

struct ToGeneral;

impl Visitor for ToGeneral {
    fn words(&mut self, field: &'static Field, words: &mut [u32]) {
        if matches!(field.ty, Ty::Enum(EnumId::ImageLayout)) {
            let zeroed = words.iter_mut().filter(|layout| **layout as i32 == ZERO_INITIALIZED.as_raw());
            zeroed.for_each(|layout| *layout = Layout::GENERAL.as_raw() as u32);
        }
    }
}

/// For the formats that no command clears.
fn copy_zeros(
    commands: vk::CommandBuffer,
    (image, info): (vk::Image, &ImageInfo),
    format: &ImageFormat,
    below: &mut Below<'_>,
) -> Result<HostBuffer> {
    let sizes = format.aspects().iter().map(|aspect| format.copy_bytes(*aspect, info.extent, 1, [0; 2]));
    let mut zeros = HostBuffer::new(below.driver(), sizes.max().unwrap_or(0), vk::BufferUsageFlags::TRANSFER_SRC)?;
    zeros.bytes().fill(0);
    for (&aspect_mask, mip_level) in format.aspects().iter().flat_map(|it| std::iter::repeat(it).zip(0..info.levels)) {
        let side = |texels: u32, divisor: u32| (texels.checked_shr(mip_level).unwrap_or(0) / divisor).max(1);
        let ([across, down], whole) = (format.plane(aspect_mask).map_or([1; 2], |it| it.divisor), info.extent);
        let extent = vk::Extent3D {
            width: side(whole.width, across),
            height: side(whole.height, down),
            depth: side(whole.depth, 1),
        };
        for base_array_layer in 0..info.layers {
            let part = vk::ImageSubresourceLayers { aspect_mask, mip_level, base_array_layer, layer_count: 1 };
            let copy = vk::BufferImageCopy::default().image_subresource(part).image_extent(extent);
            below.cmd_copy_buffer_to_image(commands, zeros.buffer, image, Layout::GENERAL, &[copy])?;
        }
    }
    Ok(zeros)
}

impl ZeroedImages {
    fn clear(&mut self, image: vk::Image, below: &mut Below<'_>) -> Result<()> {
        let Some(info) = self.unbound.remove(&image) else { return Ok(()) };
        let Some(format) = ImageFormat::of(info.format) else { return Ok(()) };
        let has_depth = format.depth_bits != 0 || format.stencil_bits != 0;
        let aspects = format.aspects().iter().fold(Aspect::empty(), |all, aspect| all | *aspect);
        let range = [info.whole().aspect_mask(if has_depth { aspects } else { Aspect::COLOR })];
        self.errands.run(below, |commands, below| {
            let (general, mut zeros) = (Layout::GENERAL, None);
            transition(commands, image, range[0], [Layout::UNDEFINED, general], below)?;
            if has_depth {
                below.cmd_clear_depth_stencil_image(commands, image, general, &Default::default(), &range)?;
            } else if format.block_extent == [1; 3] && format.planes.is_empty() {
                below.cmd_clear_color_image(commands, image, general, &Default::default(), &range)?;
            } else {
                zeros = Some(copy_zeros(commands, (image, &info), format, below)?);
            }
            transition(commands, image, range[0], [general; 2], below).map(|()| zeros)
        })
    }
}

impl Pass for ZeroedImages {
    fn claims(&self, command: Command) -> bool {
        kinds(command).contains(Kinds::BARRIER)
            || matches!(command, CreateImage | DestroyImage | FreeMemory | BindImageMemory | BindImageMemory2)
            || matches!(command, TransitionImageLayout | CreateRenderPass | CreateRenderPass2)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let mut bound = Vec::new();
        match call {
            Call::CreateImage(create) if create.create_info().initial_layout() == ZERO_INITIALIZED => {
                let info = create.create_info();
                if info.flags().contains(vk::ImageCreateFlags::SPARSE_BINDING)
                    || info.usage().contains(Usage::TRANSIENT_ATTACHMENT)
                {
                    return Err(crate::Error::lacking(
                        "a way to clear a sparse or transient image that starts as zeros",
                    ));
                }
                info.edit(|it| (it.initial_layout, it.usage) = (Layout::UNDEFINED, it.usage | Usage::TRANSFER_DST));
                let (info, returned) = (ImageInfo::new(info), below.forward(call)?);
                self.unbound.insert(create.image(), info);
                return Ok(returned);
            }
            Call::BindImageMemory(it) => bound.push(it.image()),
            Call::BindImageMemory2(it) => bound.extend(it.bind_infos().iter().map(|bind| bind.image())),
            Call::DestroyImage(it) if self.unbound.remove(&it.image()).is_some() => {}
            Call::DestroyImage(_) | Call::FreeMemory(_) => self.errands.retire(true, below)?,
            _ => walk::inputs(call, &mut ToGeneral),
        }
        let returned = below.forward(call)?;
        bound.into_iter().try_for_each(|image| self.clear(image, below))?;
        Ok(returned)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.errands.retire(true, below)
    }
}

//! Turns the structures, commands and special values of maintenance5 into the older ones.

use ash::vk::{self, Handle, StructureType as Link};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use super::pipelines;
use crate::device::{DevicePlan, Lowered};
use crate::pass::{self, Below, Pass};
use crate::{Result, slots};

const EXTENSION: &str = "VK_KHR_maintenance5";
const LINE: &str = "maintenance5: its commands, structures and special values are replaced by the older ones";
const POINTS: &str = "maintenance5: points whose shader sets no size may not be one pixel wide here";

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let is_named = plan.captured_extensions.iter().any(|name| name == EXTENSION) || plan.fit.needs.mentions(EXTENSION);
    if !super::lacks(plan, "maintenance5") && (!is_named || plan.fit.offer.has_feature("maintenance5")) {
        return Ok(None);
    }
    plan.disable(EXTENSION);
    plan.lower(Lowered::Structure(vkreplay_formats::StructId::ShaderModuleCreateInfo));
    Ok(Some(Box::<Maintenance5>::default()))
}

#[derive(Default)]
struct Maintenance5 {
    /// The size of each buffer and the layers of each image.
    buffers: FxHashMap<u64, u64>,
    images: FxHashMap<u64, u32>,
    adapted: bool,
}

unsafe fn draws_points(info: &vk::GraphicsPipelineCreateInfo<'_>) -> bool {
    // SAFETY: the caller promises a decoded create info, in which what is ignored is null.
    unsafe { info.p_input_assembly_state.as_ref() }.is_some_and(|it| it.topology == vk::PrimitiveTopology::POINT_LIST)
}

impl Maintenance5 {
    /// Takes a structure of 64-bit flags out of a chain, and gives those of them that the older member can hold.
    unsafe fn narrow(&mut self, next: &mut *const std::ffi::c_void, ty: Link) -> Option<u32> {
        // SAFETY: the chain is writable, and the two structures of wide flags have one shape.
        unsafe {
            let wide = raw::chain(*next).find(|link| (**link).s_type == ty)?;
            let flags = (*wide.cast::<vk::PipelineCreateFlags2CreateInfoKHR>()).flags.as_raw() as u32;
            raw::unlink(next, |link| link == ty);
            self.adapted = true;
            Some(flags)
        }
    }

    unsafe fn pipelines(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let mut modules: Vec<vk::ShaderModule> = Vec::new();
        // SAFETY: the arguments are this command's, and a module is not needed once its pipeline is made.
        unsafe {
            if command == CreateGraphicsPipelines
                && raw::slice(args[3] as _, args[2] as u32).iter().any(|info| draws_points(info))
            {
                below.report.adapt(POINTS);
            }
            let mut create = || {
                for info in pipelines::infos(command, args) {
                    if let Some(flags) = self.narrow(info.next, Link::PIPELINE_CREATE_FLAGS_2_CREATE_INFO_KHR) {
                        *info.flags = vk::PipelineCreateFlags::from_raw(flags);
                    }
                    for stage in info.stages.iter_mut().filter(|stage| stage.module.is_null()) {
                        let Some(inline) = raw::find(stage.p_next) else { continue };
                        let module = vk::ShaderModuleCreateInfo::default().code(pipelines::code(inline));
                        stage.module = below.create(CreateShaderModule, module)?;
                        modules.push(stage.module);
                        raw::unlink(&mut stage.p_next, |link| link == Link::SHADER_MODULE_CREATE_INFO);
                        self.adapted = true;
                    }
                }
                below.forward_raw(command, args)
            };
            let returned = create();
            modules.into_iter().try_for_each(|module| below.destroy_raw(DestroyShaderModule, module))?;
            returned
        }
    }

    /// Spells out `VK_REMAINING_ARRAY_LAYERS`.
    fn layers(&mut self, image: u64, layers: &mut vk::ImageSubresourceLayers) {
        if layers.layer_count == vk::REMAINING_ARRAY_LAYERS {
            layers.layer_count = self.images.get(&image).map_or(1, |all| all.saturating_sub(layers.base_array_layer));
            self.adapted = true;
        }
    }

    unsafe fn regions(&mut self, command: Command, args: &Args) -> Result<()> {
        macro_rules! each {
            ($regions:expr, $count:expr, $($image:expr => $member:ident),*) => {
                for region in raw::slice_mut($regions, $count) {
                    $(self.layers($image, &mut region.$member);)*
                }
            };
            (old $ty:ty) => {
                each!(args[6] as *const $ty, args[5] as u32, args[1] => src_subresource, args[3] => dst_subresource)
            };
            ($ty:ty: $($image:ident => $member:ident),*) => {{
                let info = pass::pointee::<$ty>(args[1])?;
                each!(info.p_regions, info.region_count, $(info.$image.as_raw() => $member),*)
            }};
        }
        // SAFETY: the arguments are this command's.
        unsafe {
            let buffer_regions = args[5] as *const vk::BufferImageCopy;
            match command {
                CmdCopyImage => each!(old vk::ImageCopy),
                CmdBlitImage => each!(old vk::ImageBlit),
                CmdResolveImage => each!(old vk::ImageResolve),
                CmdCopyBufferToImage => each!(buffer_regions, args[4] as u32, args[2] => image_subresource),
                CmdCopyImageToBuffer => each!(buffer_regions, args[4] as u32, args[1] => image_subresource),
                CmdCopyImage2 => each!(vk::CopyImageInfo2: src_image => src_subresource, dst_image => dst_subresource),
                CmdBlitImage2 => each!(vk::BlitImageInfo2: src_image => src_subresource, dst_image => dst_subresource),
                CmdResolveImage2 => {
                    each!(vk::ResolveImageInfo2: src_image => src_subresource, dst_image => dst_subresource)
                }
                CmdCopyBufferToImage2 => each!(vk::CopyBufferToImageInfo2: dst_image => image_subresource),
                _ => each!(vk::CopyImageToBufferInfo2: src_image => image_subresource),
            }
        }
        Ok(())
    }

    unsafe fn lower(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let usage = Link::BUFFER_USAGE_FLAGS_2_CREATE_INFO_KHR;
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                CreateBuffer => {
                    let info = pass::pointee::<vk::BufferCreateInfo>(args[1])?;
                    info.usage =
                        self.narrow(&mut info.p_next, usage).map_or(info.usage, vk::BufferUsageFlags::from_raw);
                    let (size, returned) = (info.size, below.forward_raw(command, args)?);
                    self.buffers.insert(*pass::pointee(args[3])?, size);
                    return Ok(returned);
                }
                CreateImage => {
                    let layers = pass::pointee::<vk::ImageCreateInfo>(args[1])?.array_layers;
                    let returned = below.forward_raw(command, args)?;
                    self.images.insert(*pass::pointee(args[3])?, layers);
                    return Ok(returned);
                }
                DestroyBuffer => drop(self.buffers.remove(&args[1])),
                DestroyImage => drop(self.images.remove(&args[1])),
                CreateBufferView => {
                    self.narrow(&mut pass::pointee::<vk::BufferViewCreateInfo>(args[1])?.p_next, usage);
                }
                CmdBindDescriptorBuffersEXT => {
                    for info in raw::slice_mut(args[2] as *const vk::DescriptorBufferBindingInfoEXT, args[1] as u32) {
                        let mut next = info.p_next.cast_const();
                        info.usage = self.narrow(&mut next, usage).map_or(info.usage, vk::BufferUsageFlags::from_raw);
                        info.p_next = next.cast_mut();
                    }
                }
                CmdBindIndexBuffer2 => {
                    self.adapted = true;
                    return below.call(CmdBindIndexBuffer, &slots![args[0], args[1], args[2], args[4]]);
                }
                CmdBindVertexBuffers2 => {
                    let array = |slot: usize| raw::slice_mut(args[slot] as *const u64, args[2] as u32);
                    for ((buffer, offset), size) in array(3).iter().zip(array(4)).zip(array(5)) {
                        if let Some(whole) = self.buffers.get(buffer).filter(|_| *size == vk::WHOLE_SIZE) {
                            (*size, self.adapted) = (whole.saturating_sub(*offset), true);
                        }
                    }
                }
                _ if pipelines::is_creation(command) => return self.pipelines(command, args, below),
                _ => self.regions(command, args)?,
            }
            below.forward_raw(command, args)
        }
    }
}

impl Pass for Maintenance5 {
    fn claims(&self, command: Command) -> bool {
        match command {
            CreateBuffer | CreateImage | DestroyBuffer | DestroyImage | CreateBufferView => true,
            CmdBindIndexBuffer2 | CmdBindVertexBuffers2 | CmdBindDescriptorBuffersEXT => true,
            CmdCopyImage | CmdBlitImage | CmdResolveImage | CmdCopyBufferToImage | CmdCopyImageToBuffer => true,
            CmdCopyImage2 | CmdBlitImage2 | CmdResolveImage2 | CmdCopyBufferToImage2 | CmdCopyImageToBuffer2 => true,
            _ => pipelines::is_creation(command),
        }
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let had_adapted = self.adapted;
        // SAFETY: the caller's promise.
        let returned = unsafe { self.lower(command, args, below) };
        if self.adapted && !had_adapted {
            below.report.adapt(LINE);
        }
        returned
    }
}

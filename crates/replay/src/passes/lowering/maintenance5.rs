//! Turns the structures, commands and special values of maintenance5 into the older ones.

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::StructId;
use vkreplay_formats::typed::Decoded;

use super::support::lacks;
use crate::Result;
use crate::pass::{Below, Call, Outgoing, Pass, SUCCESS, Structure, view};
use crate::passes::pipelines;
use crate::setup::{DevicePlan, Lowered};

const EXTENSION: &str = "VK_KHR_maintenance5";
const ADAPTED: &str = "maintenance5: its commands, structures and special values are replaced by the older ones";
const POINTS: &str =
    "maintenance5: points whose shader sets no size (PointSize) may not be one pixel wide on this device";

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let is_named = plan.captured_extensions.iter().any(|name| name == EXTENSION) || plan.fit.needs.mentions(EXTENSION);
    if !lacks(plan, "maintenance5") && (!is_named || plan.fit.offer.has_feature("maintenance5")) {
        return Ok(None);
    }
    plan.disable(EXTENSION);
    plan.lower(Lowered::Structure(StructId::ShaderModuleCreateInfo));
    Ok(Some(Box::<Maintenance5>::default()))
}

#[derive(Default)]
struct Maintenance5 {
    buffer_sizes: FxHashMap<vk::Buffer, u64>,
    image_layers: FxHashMap<vk::Image, u32>,
    adapted: bool,
}

impl Maintenance5 {
    /// Takes 64-bit usage flags out of a chain, and gives those of them that the older member can hold.
    fn take_usage<'a>(&mut self, info: impl Structure<Source = Decoded<'a>>) -> Option<vk::BufferUsageFlags> {
        let wide = info.take::<view::BufferUsageFlags2CreateInfo>()?;
        self.adapted = true;
        Some(vk::BufferUsageFlags::from_raw(wide.usage().as_raw() as u32))
    }

    fn create_pipelines(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        macro_rules! narrow_flags {
            ($call:expr) => {
                for info in $call.create_infos() {
                    if let Some(wide) = info.take::<view::PipelineCreateFlags2CreateInfo>() {
                        info.edit(|info| info.flags = vk::PipelineCreateFlags::from_raw(wide.flags().as_raw() as u32));
                        self.adapted = true;
                    }
                }
            };
        }
        match call {
            Call::CreateGraphicsPipelines(call) => {
                let mut assemblies = call.create_infos().iter().filter_map(|info| info.input_assembly_state());
                if assemblies.any(|it| it.topology() == vk::PrimitiveTopology::POINT_LIST) {
                    below.report.approximate(POINTS);
                }
                narrow_flags!(call)
            }
            Call::CreateComputePipelines(call) => narrow_flags!(call),
            Call::CreateRayTracingPipelinesKHR(call) => narrow_flags!(call),
            _ => {}
        }
        pipelines::forward_with_modules(call, below, |_, stage| {
            pipelines::inline_code(stage).inspect(|_| self.adapted = true)
        })
    }

    /// Replaces `VK_REMAINING_ARRAY_LAYERS` by a number.
    fn count_layers(&mut self, image: vk::Image, layers: &mut vk::ImageSubresourceLayers) {
        if layers.layer_count == vk::REMAINING_ARRAY_LAYERS {
            let all = self.image_layers.get(&image);
            layers.layer_count = all.map_or(1, |all| all.saturating_sub(layers.base_array_layer));
            self.adapted = true;
        }
    }

    fn count_layers_of_regions(&mut self, call: Call<'_>) {
        /// The regions of the older commands are plain values.
        macro_rules! older {
            ($call:expr, $($image:ident => $member:ident),*) => {
                for (index, mut region) in $call.regions().iter().enumerate() {
                    $(self.count_layers($call.$image(), &mut region.$member);)*
                    $call.regions().set(index, region);
                }
            };
        }
        macro_rules! newer {
            ($info:expr, $($image:ident => $member:ident),*) => {
                for region in $info.regions() {
                    $(region.edit(|region| self.count_layers($info.$image(), &mut region.$member));)*
                }
            };
        }
        match call {
            Call::CmdCopyImage(it) => older!(it, src_image => src_subresource, dst_image => dst_subresource),
            Call::CmdBlitImage(it) => older!(it, src_image => src_subresource, dst_image => dst_subresource),
            Call::CmdResolveImage(it) => older!(it, src_image => src_subresource, dst_image => dst_subresource),
            Call::CmdCopyBufferToImage(it) => older!(it, dst_image => image_subresource),
            Call::CmdCopyImageToBuffer(it) => older!(it, src_image => image_subresource),
            Call::CmdCopyImage2(it) => {
                newer!(it.copy_image_info(), src_image => src_subresource, dst_image => dst_subresource)
            }
            Call::CmdBlitImage2(it) => {
                newer!(it.blit_image_info(), src_image => src_subresource, dst_image => dst_subresource)
            }
            Call::CmdResolveImage2(it) => {
                newer!(it.resolve_image_info(), src_image => src_subresource, dst_image => dst_subresource)
            }
            Call::CmdCopyBufferToImage2(it) => newer!(it.copy_buffer_to_image_info(), dst_image => image_subresource),
            Call::CmdCopyImageToBuffer2(it) => newer!(it.copy_image_to_buffer_info(), src_image => image_subresource),
            _ => {}
        }
    }

    fn lower(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateBuffer(call) => {
                let info = call.create_info();
                if let Some(usage) = self.take_usage(info) {
                    info.edit(|info| info.usage = usage);
                }
                let (size, returned) = (info.size(), below.forward(call)?);
                self.buffer_sizes.insert(call.buffer(), size);
                return Ok(returned);
            }
            Call::CreateImage(call) => {
                let (layers, returned) = (call.create_info().array_layers(), below.forward(call)?);
                self.image_layers.insert(call.image(), layers);
                return Ok(returned);
            }
            Call::DestroyBuffer(call) => drop(self.buffer_sizes.remove(&call.buffer())),
            Call::DestroyImage(call) => drop(self.image_layers.remove(&call.image())),
            Call::CreateBufferView(call) => drop(self.take_usage(call.create_info())),
            Call::CmdBindDescriptorBuffersEXT(call) => {
                for info in call.binding_infos() {
                    if let Some(usage) = self.take_usage(info) {
                        info.edit(|info| info.usage = usage);
                    }
                }
            }
            Call::CmdBindIndexBuffer2(call) => {
                self.adapted = true;
                below.cmd_bind_index_buffer(call.command_buffer(), call.buffer(), call.offset(), call.index_type())?;
                return Ok(SUCCESS);
            }
            Call::CmdBindVertexBuffers2(call) => {
                for (index, _) in call.sizes().iter().enumerate().filter(|(_, size)| *size == vk::WHOLE_SIZE) {
                    if let Some(whole) = self.buffer_sizes.get(&call.buffers().at(index)) {
                        call.sizes().set(index, whole.saturating_sub(call.offsets().at(index)));
                        self.adapted = true;
                    }
                }
            }
            _ if pipelines::is_creation(call.command()) => return self.create_pipelines(call, below),
            _ => self.count_layers_of_regions(call),
        }
        below.forward(call)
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

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let had_adapted = self.adapted;
        let returned = self.lower(call, below);
        if self.adapted && !had_adapted {
            below.report.adapt(ADAPTED);
        }
        returned
    }
}

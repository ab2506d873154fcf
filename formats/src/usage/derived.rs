//! The observations that take several members, or an earlier call, to make.

use std::collections::HashMap;

use ash::vk;

use super::layouts::SetLayouts;
use super::shaders::{self, WorkgroupSize};
use super::{ImageKind, MOST_ENTRIES, Usage, name, note};
use crate::schema::{ImageFormat, StructId};
use crate::typed::{Call, List, Structure, Text, View, view};
use crate::{Id, Value};

/// What is known of an object goes, at the latest, when its id is given to another of its type.
#[derive(Default)]
pub(super) struct Derived {
    pub usage: Usage,
    /// The format of each optimally tiled image.
    images: HashMap<Id, vk::Format>,
    /// The size and the usage of each buffer that can have views.
    texel_buffers: HashMap<Id, (u64, u64)>,
    workgroups: HashMap<Id, WorkgroupSize>,
    /// That of the module which was read last.
    latest_workgroup: Option<WorkgroupSize>,
    set_layouts: SetLayouts,
    /// The types of the heap descriptors so far that are only a range of addresses.
    ranged_types: Vec<vk::DescriptorType>,
}

fn remember<T>(objects: &mut HashMap<Id, T>, id: Id, known: Option<T>) {
    match known {
        Some(known) => objects.insert(id, known),
        None => objects.remove(&id),
    };
}

impl Derived {
    /// Games write heap descriptors of buffers for every draw.
    pub fn tells_nothing_new(&self, call: Call<Value<'_>>) -> bool {
        let Call::WriteResourceDescriptorsEXT(call) = call else { return false };
        call.resources().iter().all(|resource| self.ranged_types.contains(&resource.ty()))
    }

    /// Takes in a call, after the structures inside it.
    pub fn call(&mut self, call: Call<Value<'_>>) {
        match call {
            Call::CreateInstance(call) => self.extensions(call.create_info().enabled_extension_names()),
            Call::CreateDevice(call) => self.extensions(call.create_info().enabled_extension_names()),
            Call::CreateImage(call) => self.image(call.create_info(), call.image()),
            Call::DestroyImage(call) => drop(self.images.remove(&call.image())),
            Call::CreateBuffer(call) => {
                let info = call.create_info();
                let usage = wide_usage(info).unwrap_or(info.usage().as_raw().into());
                let texel = vk::BufferUsageFlags::UNIFORM_TEXEL_BUFFER | vk::BufferUsageFlags::STORAGE_TEXEL_BUFFER;
                let known = (usage & u64::from(texel.as_raw()) != 0).then(|| (info.size(), usage));
                remember(&mut self.texel_buffers, call.buffer(), known);
            }
            Call::CreateBufferView(call) => self.buffer_view(call.create_info()),
            Call::CmdBindResourceHeapEXT(call) => {
                self.usage.raise("maxResourceHeapSize", call.bind_info().heap_range().size())
            }
            Call::CmdBindSamplerHeapEXT(call) => {
                self.usage.raise("maxSamplerHeapSize", call.bind_info().heap_range().size())
            }
            Call::WriteResourceDescriptorsEXT(call) => call.resources().iter().for_each(|it| self.heap_descriptor(it)),
            Call::CmdBlitImage(blit) => self.blit(blit.src_image(), blit.dst_image(), blit.filter()),
            Call::CmdBlitImage2(call) => {
                let blit = call.blit_image_info();
                self.blit(blit.src_image(), blit.dst_image(), blit.filter());
            }
            Call::CreateShaderModule(call) => {
                remember(&mut self.workgroups, call.shader_module(), self.latest_workgroup.take());
            }
            Call::CreateComputePipelines(call) => {
                for stage in call.create_infos().iter().map(|info| info.stage()) {
                    let inline = stage.chained::<view::ShaderModuleCreateInfo>();
                    let known = self.workgroups.get(&stage.module()).copied();
                    let size = known.or_else(|| shaders::read(inline?.code(), &mut self.usage));
                    size.inspect(|size| size.note(stage.specialization_info(), &mut self.usage));
                }
            }
            Call::CreateDescriptorSetLayout(call) => {
                self.set_layouts.add(call.create_info(), call.set_layout(), &mut self.usage);
            }
            _ => {}
        }
    }

    /// Takes in a structure wherever it stands in a call.
    pub fn structure(&mut self, id: StructId, value: Value<'_>) -> Option<()> {
        let usage = &mut self.usage;
        match id {
            StructId::ShaderModuleCreateInfo => {
                self.latest_workgroup = shaders::read(value.downcast::<view::ShaderModuleCreateInfo>()?.code(), usage);
            }
            StructId::ShaderCreateInfoEXT => {
                let info = value.downcast::<view::ShaderCreateInfoEXT>()?;
                let is_spirv = info.code_type() == vk::ShaderCodeTypeEXT::SPIRV;
                usage.raise("shaderBinaries", (!is_spirv).into());
                let code = if is_spirv { info.place_of(|it| _ = it.code()).words() } else { &[] };
                let size = shaders::read(code, usage);
                size.inspect(|size| size.note(info.specialization_info(), usage));
                self.set_layouts.combine(info.set_layouts(), usage);
                push_constants(info.push_constant_ranges(), usage);
            }
            StructId::PipelineLayoutCreateInfo => {
                let info = value.downcast::<view::PipelineLayoutCreateInfo>()?;
                self.set_layouts.combine(info.set_layouts(), usage);
                push_constants(info.push_constant_ranges(), usage);
            }
            StructId::PipelineColorBlendStateCreateInfo => {
                // `ash` cannot compare these structures.
                let attachments = value.downcast::<view::PipelineColorBlendStateCreateInfo>()?.attachments().value();
                let members = |attachment| Value::fields(attachment).map(|(_, member)| member.u32());
                let differ = attachments.iter().any(|other| members(other).ne(members(attachments.at(0))));
                usage.raise("independentBlend", differ.into());
            }
            StructId::PipelineVertexInputDivisorStateCreateInfo => {
                let info = value.downcast::<view::PipelineVertexInputDivisorStateCreateInfo>()?;
                info.vertex_binding_divisors().iter().for_each(|binding| divisor(binding.divisor, usage));
            }
            StructId::VertexInputBindingDescription2EXT => {
                let binding = value.downcast::<view::VertexInputBindingDescription2EXT>()?;
                if binding.input_rate() != vk::VertexInputRate::VERTEX {
                    divisor(binding.divisor(), usage);
                }
            }
            _ => {}
        }
        Some(())
    }

    fn extensions(&mut self, names: List<Value<'_>, Text>) {
        names.iter().for_each(|extension| note(&mut self.usage.extensions, name(extension.bytes())));
    }

    fn image(&mut self, info: view::ImageCreateInfo<Value<'_>>, image: Id) {
        // Replay gives an image that has a format modifier optimal tiling, and one allocation.
        let (tiling, flags) = match info.tiling() {
            vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT => {
                (vk::ImageTiling::OPTIMAL, info.flags() & !vk::ImageCreateFlags::DISJOINT)
            }
            tiling => (tiling, info.flags()),
        };
        let kind = ImageKind {
            format: info.format().as_raw(),
            image_type: info.image_type().as_raw(),
            tiling: tiling.as_raw(),
            usage: info.usage().as_raw(),
            flags: flags.as_raw(),
            samples: info.samples().as_raw(),
        };
        remember(&mut self.images, image, (tiling == vk::ImageTiling::OPTIMAL).then(|| info.format()));
        if self.usage.images.len() < MOST_ENTRIES || self.usage.images.contains_key(&kind) {
            let (size, vk::Extent3D { width, height, depth }) =
                (self.usage.images.entry(kind).or_default(), info.extent());
            for (most, length) in size.extent.iter_mut().zip([width, height, depth]) {
                *most = length.max(*most);
            }
            size.mip_levels = size.mip_levels.max(info.mip_levels());
            size.array_layers = size.array_layers.max(info.array_layers());
        }
    }

    fn buffer_view(&mut self, info: view::BufferViewCreateInfo<Value<'_>>) {
        let Some(&(size, usage)) = self.texel_buffers.get(&info.buffer()) else { return };
        let Some(texel) = ImageFormat::of(info.format()) else { return };
        let bytes = info.range().min(size.saturating_sub(info.offset()));
        self.usage.raise("maxTexelBufferElements", bytes / u64::from(texel.block_bytes.max(1)));
        let usage = wide_usage(info).unwrap_or(usage);
        // The two format features are the two usages, one bit higher.
        self.call_for(info.format(), vk::FormatFeatureFlags::from_raw((usage as u32 & 0b1100) << 1));
    }

    fn heap_descriptor(&mut self, info: view::ResourceDescriptorInfoEXT<Value<'_>>) {
        use vk::{DescriptorType as Type, FormatFeatureFlags as Feature};
        let ty = info.ty();
        if matches!(ty, Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER) && !self.ranged_types.contains(&ty) {
            self.ranged_types.push(ty);
        }
        let Some(texels) = info.texel_buffer() else { return };
        let Some(texel) = ImageFormat::of(texels.format()) else { return };
        self.usage.raise("maxTexelBufferElements", texels.address_range().size() / u64::from(texel.block_bytes.max(1)));
        let is_storage = ty == Type::STORAGE_TEXEL_BUFFER;
        self.call_for(
            texels.format(),
            if is_storage { Feature::STORAGE_TEXEL_BUFFER } else { Feature::UNIFORM_TEXEL_BUFFER },
        );
    }

    fn blit(&mut self, source: Id, destination: Id, filter: vk::Filter) {
        use vk::FormatFeatureFlags as Feature;
        let filter =
            if filter == vk::Filter::NEAREST { Feature::empty() } else { Feature::SAMPLED_IMAGE_FILTER_LINEAR };
        for (image, features) in [(source, Feature::BLIT_SRC | filter), (destination, Feature::BLIT_DST)] {
            if let Some(&format) = self.images.get(&image) {
                self.call_for(format, features);
            }
        }
    }

    fn call_for(&mut self, format: vk::Format, features: vk::FormatFeatureFlags) {
        if ImageFormat::of(format).is_some() {
            *self.usage.format_features.entry(format.as_raw()).or_default() |= features.as_raw();
        }
    }
}

/// The usage in a buffer's or a buffer view's chain, which replaces any other.
fn wide_usage(info: impl Structure) -> Option<u64> {
    info.chained::<view::BufferUsageFlags2CreateInfo>().map(|wide| wide.usage().as_raw())
}

fn push_constants(ranges: List<Value<'_>, vk::PushConstantRange>, usage: &mut Usage) {
    ranges
        .iter()
        .for_each(|range| usage.raise("maxPushConstantsSize", u64::from(range.offset) + u64::from(range.size)));
}

fn divisor(divisor: u32, usage: &mut Usage) {
    usage.raise("vertexAttributeInstanceRateDivisor", (divisor != 1).into());
    usage.raise("vertexAttributeInstanceRateZeroDivisor", (divisor == 0).into());
}

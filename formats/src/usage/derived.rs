//! The observations that take several members, or an earlier call, to make.

use std::collections::HashMap;

use ash::vk;

use super::layouts::SetLayouts;
use super::shaders::{self, WorkgroupSize};
use super::{ImageKind, MOST_ENTRIES, Usage, name, note};
use crate::schema::{Command, ImageFormat, StructId};
use crate::{Id, Value};

/// What is known of an object goes, at the latest, when its id is given to another of its type.
#[derive(Default)]
pub(super) struct Derived {
    pub usage: Usage,
    /// The format of each optimally tiled image.
    images: HashMap<Id, i32>,
    /// The size and the usage of each buffer that can have views.
    texel_buffers: HashMap<Id, (u64, u64)>,
    workgroups: HashMap<Id, WorkgroupSize>,
    /// That of the module which was read last.
    latest_workgroup: Option<WorkgroupSize>,
    set_layouts: SetLayouts,
}

fn remember<T>(objects: &mut HashMap<Id, T>, id: Value<'_>, known: Option<T>) {
    match known {
        Some(known) => objects.insert(id.id(), known),
        None => objects.remove(&id.id()),
    };
}

impl Derived {
    /// Takes in a call, after the structures inside it.
    pub fn call(&mut self, command: Command, call: Value<'_>) {
        let info = || call.get("pCreateInfo");
        match command {
            Command::CreateInstance | Command::CreateDevice => {
                let names = info().get("ppEnabledExtensionNames").iter();
                names.for_each(|extension| note(&mut self.usage.extensions, name(extension.bytes())));
            }
            Command::CreateImage => self.image(info(), call.get("pImage")),
            Command::DestroyImage => drop(self.images.remove(&call.get("image").id())),
            Command::CreateBuffer => {
                let wide = info().chained(StructId::BufferUsageFlags2CreateInfo);
                let usage = if wide.is_null() { info() } else { wide }.get("usage").u64();
                let texel = vk::BufferUsageFlags::UNIFORM_TEXEL_BUFFER | vk::BufferUsageFlags::STORAGE_TEXEL_BUFFER;
                let known = (usage & u64::from(texel.as_raw()) != 0).then(|| (info().get("size").u64(), usage));
                remember(&mut self.texel_buffers, call.get("pBuffer"), known);
            }
            Command::CreateBufferView => self.buffer_view(info()),
            Command::CmdBlitImage => self.blit(call),
            Command::CmdBlitImage2 => self.blit(call.get("pBlitImageInfo")),
            Command::CreateShaderModule => {
                remember(&mut self.workgroups, call.get("pShaderModule"), self.latest_workgroup.take());
            }
            Command::CreateComputePipelines => {
                for stage in call.get("pCreateInfos").iter().map(|info| info.get("stage")) {
                    let inline = stage.chained(StructId::ShaderModuleCreateInfo).get("pCode").words();
                    let known = self.workgroups.get(&stage.get("module").id()).copied();
                    let size = known.or_else(|| shaders::read(inline, &mut self.usage));
                    size.inspect(|size| size.note(stage.get("pSpecializationInfo"), &mut self.usage));
                }
            }
            Command::CreateDescriptorSetLayout => self.set_layouts.add(info(), call.get("pSetLayout"), &mut self.usage),
            _ => {}
        }
    }

    pub fn structure(&mut self, id: StructId, value: Value<'_>) {
        let usage = &mut self.usage;
        match id {
            StructId::ShaderModuleCreateInfo => {
                self.latest_workgroup = shaders::read(value.get("pCode").words(), usage);
            }
            StructId::ShaderCreateInfoEXT => {
                let is_spirv = value.get("codeType").i32() == vk::ShaderCodeTypeEXT::SPIRV.as_raw();
                usage.raise("shaderBinaries", (!is_spirv).into());
                let size = shaders::read(if is_spirv { value.get("pCode").words() } else { &[] }, usage);
                size.inspect(|size| size.note(value.get("pSpecializationInfo"), usage));
                self.set_layouts.combine(value.get("pSetLayouts"), usage);
            }
            StructId::PipelineLayoutCreateInfo => self.set_layouts.combine(value.get("pSetLayouts"), usage),
            StructId::PushConstantRange => {
                usage.raise("maxPushConstantsSize", value.get("offset").u64() + value.get("size").u64());
            }
            StructId::PipelineColorBlendStateCreateInfo => {
                let attachments = value.get("pAttachments");
                let members = |attachment| Value::fields(attachment).map(|(_, member)| member.u32());
                let differ = attachments.iter().any(|other| members(other).ne(members(attachments.at(0))));
                usage.raise("independentBlend", differ.into());
            }
            StructId::VertexInputBindingDivisorDescription => divisor(value, usage),
            StructId::VertexInputBindingDescription2EXT if value.get("inputRate").bool() => divisor(value, usage),
            _ => {}
        }
    }

    fn image(&mut self, info: Value<'_>, image: Value<'_>) {
        let kind = ImageKind {
            format: info.get("format").i32(),
            image_type: info.get("imageType").i32(),
            tiling: info.get("tiling").i32(),
            usage: info.get("usage").u32(),
            flags: info.get("flags").u32(),
            samples: info.get("samples").u32(),
        };
        let is_optimal = kind.tiling == vk::ImageTiling::OPTIMAL.as_raw();
        remember(&mut self.images, image, is_optimal.then_some(kind.format));
        if self.usage.images.len() < MOST_ENTRIES || self.usage.images.contains_key(&kind) {
            let size = self.usage.images.entry(kind).or_default();
            for (most, (_, length)) in size.extent.iter_mut().zip(info.get("extent").fields()) {
                *most = length.u32().max(*most);
            }
            size.mip_levels = size.mip_levels.max(info.get("mipLevels").u32());
            size.array_layers = size.array_layers.max(info.get("arrayLayers").u32());
        }
    }

    fn buffer_view(&mut self, info: Value<'_>) {
        let Some(&(size, usage)) = self.texel_buffers.get(&info.get("buffer").id()) else { return };
        let format = info.get("format").i32();
        let Some(texel) = ImageFormat::of(vk::Format::from_raw(format)) else { return };
        let bytes = info.get("range").u64().min(size.saturating_sub(info.get("offset").u64()));
        self.usage.raise("maxTexelBufferElements", bytes / u64::from(texel.block_bytes.max(1)));
        let own = info.chained(StructId::BufferUsageFlags2CreateInfo);
        let usage = if own.is_null() { usage } else { own.get("usage").u64() };
        // The two format features are the two usages, one bit higher.
        self.call_for(format, vk::FormatFeatureFlags::from_raw((usage as u32 & 0b1100) << 1));
    }

    fn blit(&mut self, blit: Value<'_>) {
        use vk::FormatFeatureFlags as Feature;
        let filter = if blit.get("filter").bool() { Feature::SAMPLED_IMAGE_FILTER_LINEAR } else { Feature::empty() };
        for (image, features) in [("srcImage", Feature::BLIT_SRC | filter), ("dstImage", Feature::BLIT_DST)] {
            if let Some(&format) = self.images.get(&blit.get(image).id()) {
                self.call_for(format, features);
            }
        }
    }

    fn call_for(&mut self, format: i32, features: vk::FormatFeatureFlags) {
        if ImageFormat::of(vk::Format::from_raw(format)).is_some() {
            *self.usage.format_features.entry(format).or_default() |= features.as_raw();
        }
    }
}

fn divisor(binding: Value<'_>, usage: &mut Usage) {
    let divisor = binding.get("divisor").u32();
    usage.raise("vertexAttributeInstanceRateDivisor", (divisor != 1).into());
    usage.raise("vertexAttributeInstanceRateZeroDivisor", (divisor == 0).into());
}

//! What the used images, views, samplers and shaders of a trace are used for.

use std::collections::{BTreeMap, BTreeSet};

use ash::vk::{self, DescriptorType, FormatFeatureFlags2 as Feature, ImageLayout, ImageUsageFlags as Usage};
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::schema::{EnumId, Ty};
use vkreplay_formats::typed::{Call, Structure, View, view};
use vkreplay_formats::{StructId, Value};

use crate::formats::{self, ImageClass, Tiled};
use crate::subgroups;

const ATTACHMENT: Usage = Usage::from_raw(
    Usage::COLOR_ATTACHMENT.as_raw() | Usage::DEPTH_STENCIL_ATTACHMENT.as_raw() | Usage::INPUT_ATTACHMENT.as_raw(),
);

/// A stage whose shader can tell the size of its subgroups, and the size that it requires.
pub type SubgroupUse = (vk::ShaderStageFlags, Option<u32>);

/// What is kept of a create info.
pub(super) enum Fact {
    None,
    Image(ImageClass),
    View(Viewed),
    Sampler {
        filters_linearly: bool,
    },
    Module {
        observes_subgroups: bool,
    },
    /// The formats of each subpass's colour attachments.
    RenderPass(Vec<Vec<vk::Format>>),
    Framebuffer(Vec<Viewed>),
    Program {
        subgroups: Vec<SubgroupUse>,
        blended: Vec<vk::Format>,
    },
    Conversion(vk::Format, Feature),
}

#[derive(Clone, Copy)]
pub(super) struct Viewed {
    format: vk::Format,
    /// `None` for an image of a swapchain.
    image: Option<ImageClass>,
}

impl Viewed {
    fn tiled(self) -> Tiled {
        (self.format, self.image.map_or(vk::ImageTiling::OPTIMAL, |image| image.tiling))
    }
}

pub(super) trait Facts {
    fn of(&self, handle: Value<'_>) -> &Fact;

    fn view(&self, handle: Value<'_>) -> Option<Viewed> {
        if let Fact::View(view) = self.of(handle) { Some(*view) } else { None }
    }

    fn image(&self, handle: Value<'_>) -> Option<ImageClass> {
        if let Fact::Image(image) = self.of(handle) { Some(*image) } else { None }
    }
}

fn format_of(value: Value<'_>) -> vk::Format {
    vk::Format::from_raw(value.i32())
}

impl Fact {
    pub fn of(info: Value<'_>, facts: &impl Facts) -> Self {
        Self::read(info, facts).unwrap_or(Self::None)
    }

    fn read(info: Value<'_>, facts: &impl Facts) -> Option<Self> {
        let Kind::Struct(id) = info.kind() else { return None };
        Some(match id {
            StructId::ImageCreateInfo => {
                let info = info.downcast::<view::ImageCreateInfo>()?;
                Self::Image(ImageClass { format: info.format(), tiling: info.tiling(), samples: info.samples() })
            }
            StructId::ImageViewCreateInfo => {
                Self::View(Viewed { format: format_of(info.get("format")), image: facts.image(info.get("image")) })
            }
            StructId::SamplerCreateInfo => {
                let info = info.downcast::<view::SamplerCreateInfo>()?;
                let filters = [info.mag_filter(), info.min_filter()].contains(&vk::Filter::LINEAR)
                    || info.mipmap_mode() == vk::SamplerMipmapMode::LINEAR;
                // A comparison may be filtered whatever the format.
                Self::Sampler { filters_linearly: filters && !info.compare_enable() }
            }
            StructId::SamplerYcbcrConversionCreateInfo => {
                let info = info.downcast::<view::SamplerYcbcrConversionCreateInfo>()?;
                Self::Conversion(info.format(), formats::of_conversion(info))
            }
            StructId::ShaderModuleCreateInfo => {
                Self::Module { observes_subgroups: subgroups::are_observed(info.get("pCode").words()) }
            }
            StructId::RenderPassCreateInfo | StructId::RenderPassCreateInfo2 => {
                let described = |used: Value<'_>| info.get("pAttachments").at(used.get("attachment").u32() as usize);
                let colors = |subpass: Value<'_>| {
                    subpass.get("pColorAttachments").iter().map(|it| format_of(described(it).get("format"))).collect()
                };
                Self::RenderPass(info.get("pSubpasses").iter().map(colors).collect())
            }
            StructId::FramebufferCreateInfo => {
                Self::Framebuffer(info.get("pAttachments").iter().filter_map(|view| facts.view(view)).collect())
            }
            StructId::ShaderCreateInfoEXT => Self::program(info, Vec::new(), facts),
            StructId::ComputePipelineCreateInfo => Self::program(info.get("stage"), Vec::new(), facts),
            StructId::RayTracingPipelineCreateInfoKHR => Self::program(info.get("pStages"), Vec::new(), facts),
            StructId::GraphicsPipelineCreateInfo => {
                let blended = blended(info.downcast::<view::GraphicsPipelineCreateInfo>()?, facts);
                Self::program(info.get("pStages"), blended.unwrap_or_default(), facts)
            }
            _ => return None,
        })
    }

    fn program(stages: Value<'_>, blended: Vec<vk::Format>, facts: &impl Facts) -> Self {
        let subgroups = stages.iter().filter_map(|stage| {
            let code = stage.try_get("pCode").unwrap_or(stage.chained(StructId::ShaderModuleCreateInfo).get("pCode"));
            let module = stage.try_get("module").map(|module| facts.of(module));
            let observes = matches!(module, Some(Self::Module { observes_subgroups: true }))
                || subgroups::are_observed(code.words());
            let required = stage.chained(StructId::PipelineShaderStageRequiredSubgroupSizeCreateInfo);
            let size = (!required.is_null()).then(|| required.get("requiredSubgroupSize").u32());
            observes.then(|| (vk::ShaderStageFlags::from_raw(stage.get("stage").u32()), size))
        });
        Self::Program { subgroups: subgroups.collect(), blended }
    }
}

fn blended(info: view::GraphicsPipelineCreateInfo<Value<'_>>, facts: &impl Facts) -> Option<Vec<vk::Format>> {
    let formats = match facts.of(info.value().get("renderPass")) {
        Fact::RenderPass(subpasses) => subpasses.get(info.subpass() as usize)?.clone(),
        _ => info.chained::<view::PipelineRenderingCreateInfo>()?.color_attachment_formats().to_vec(),
    };
    let attachments = info.color_blend_state()?.attachments().iter().zip(formats);
    Some(attachments.filter(|(it, _)| it.blend_enable != vk::FALSE).map(|(_, format)| format).collect())
}

#[derive(Default)]
pub struct Uses {
    /// Of the usages that need a descriptor, an attachment or a layout, those that the images of a class are put to.
    pub(crate) usage: BTreeMap<ImageClass, Usage>,
    /// What the calls certainly do with each format.
    pub(crate) features: BTreeMap<Tiled, Feature>,
    /// What the capturing device said of a format, where the program asked.
    pub(crate) captured: BTreeMap<Tiled, vk::FormatFeatureFlags>,
    pub subgroups: BTreeSet<SubgroupUse>,
}

impl Uses {
    /// Takes in a call that uses what it names.
    pub(super) fn observe(&mut self, call: Call<Value<'_>>, facts: &impl Facts) {
        match call {
            Call::GetPhysicalDeviceFormatProperties(it) => self.answer(it.format(), it.format_properties()),
            Call::GetPhysicalDeviceFormatProperties2(it) => {
                self.answer(it.format(), it.format_properties().format_properties());
            }
            Call::CmdBlitImage(it) => self.blit(it.value(), facts),
            Call::CmdBlitImage2(it) => self.blit(it.blit_image_info().value(), facts),
            _ => call.value().walk(&mut |owner, field, value| match (field.ty, field.name) {
                (Ty::Enum(EnumId::DescriptorType), _) => {
                    self.descriptor(DescriptorType::from_raw(value.i32()), owner, facts);
                }
                (Ty::Enum(EnumId::ImageLayout), "oldLayout" | "newLayout") => {
                    let image = owner.try_get("image").and_then(|image| facts.image(image));
                    self.put_to(image, usage_of_layout(ImageLayout::from_raw(value.i32())));
                }
                (Ty::Handle(vk::ObjectType::IMAGE_VIEW), _) if is_attached(owner) => {
                    value.iter().filter_map(|view| facts.view(view)).for_each(|view| self.attach(view));
                }
                _ => {}
            }),
        }
    }

    /// Takes in an object that is used.
    pub(super) fn take_in(&mut self, fact: &Fact) {
        match fact {
            Fact::Framebuffer(views) => {
                // It may be only an input attachment, so nothing is known of its format.
                views.iter().for_each(|view| self.put_to(view.image, ATTACHMENT));
            }
            Fact::RenderPass(subpasses) => {
                let formats = subpasses.iter().flatten();
                formats.for_each(|it| self.call_for((*it, vk::ImageTiling::OPTIMAL), Feature::COLOR_ATTACHMENT));
            }
            Fact::Program { subgroups, blended } => {
                self.subgroups.extend(subgroups);
                for format in blended.iter().filter(|format| !formats::is_integer(**format)) {
                    self.call_for((*format, vk::ImageTiling::OPTIMAL), Feature::COLOR_ATTACHMENT_BLEND);
                }
            }
            Fact::Conversion(format, features) => self.call_for((*format, vk::ImageTiling::OPTIMAL), *features),
            _ => {}
        }
    }

    fn answer(&mut self, format: vk::Format, answer: vk::FormatProperties) {
        *self.captured.entry((format, vk::ImageTiling::LINEAR)).or_default() |= answer.linear_tiling_features;
        *self.captured.entry((format, vk::ImageTiling::OPTIMAL)).or_default() |= answer.optimal_tiling_features;
    }

    fn call_for(&mut self, tiled: Tiled, features: Feature) {
        if vkreplay_formats::schema::ImageFormat::of(tiled.0).is_some() {
            *self.features.entry(tiled).or_default() |= features;
        }
    }

    fn put_to(&mut self, image: Option<ImageClass>, usage: Usage) {
        image.into_iter().for_each(|image| *self.usage.entry(image).or_default() |= usage);
    }

    fn attach(&mut self, view: Viewed) {
        self.put_to(view.image, ATTACHMENT);
        if !formats::has_depth_or_stencil(view.format) {
            self.call_for(view.tiled(), Feature::COLOR_ATTACHMENT);
        }
    }

    /// The index has those of optimally tiled images.
    fn blit(&mut self, blit: Value<'_>, facts: &impl Facts) {
        let filter = if blit.get("filter").bool() { Feature::SAMPLED_IMAGE_FILTER_LINEAR } else { Feature::empty() };
        for (image, features) in [("srcImage", Feature::BLIT_SRC | filter), ("dstImage", Feature::BLIT_DST)] {
            if let Some(image) = facts.image(blit.get(image)).filter(|it| it.tiling == vk::ImageTiling::LINEAR) {
                self.call_for((image.format, image.tiling), features);
            }
        }
    }

    /// `write` is any structure that gives a type of descriptor: of a set, a descriptor buffer or a heap.
    fn descriptor(&mut self, ty: DescriptorType, write: Value<'_>, facts: &impl Facts) {
        let (usage, feature) = match ty {
            DescriptorType::SAMPLED_IMAGE | DescriptorType::COMBINED_IMAGE_SAMPLER => {
                (Usage::SAMPLED, Feature::SAMPLED_IMAGE)
            }
            DescriptorType::STORAGE_IMAGE => (Usage::STORAGE, Feature::STORAGE_IMAGE),
            DescriptorType::INPUT_ATTACHMENT => (Usage::INPUT_ATTACHMENT, Feature::empty()),
            _ => return,
        };
        write.walk(&mut |owner, field, handle| {
            let viewed = match field.ty {
                Ty::Handle(vk::ObjectType::IMAGE_VIEW) => facts.view(handle),
                Ty::Handle(vk::ObjectType::IMAGE) => {
                    owner.try_get("format").map(|it| Viewed { format: format_of(it), image: facts.image(handle) })
                }
                _ => None,
            };
            let Some(view) = viewed else { return };
            self.put_to(view.image, usage);
            self.call_for(view.tiled(), feature);
            let sampler = owner.try_get("sampler").filter(|_| ty == DescriptorType::COMBINED_IMAGE_SAMPLER);
            if matches!(sampler.map(|it| facts.of(it)), Some(Fact::Sampler { filters_linearly: true }))
                && !formats::is_integer(view.format)
            {
                self.call_for(view.tiled(), Feature::SAMPLED_IMAGE_FILTER_LINEAR);
            }
        });
    }
}

fn is_attached(owner: Value<'_>) -> bool {
    matches!(owner.kind(), Kind::Struct(StructId::RenderingAttachmentInfo | StructId::RenderPassAttachmentBeginInfo))
}

/// The usages of which an image needs one to be put into a layout.
fn usage_of_layout(layout: ImageLayout) -> Usage {
    match layout {
        ImageLayout::UNDEFINED
        | ImageLayout::GENERAL
        | ImageLayout::PREINITIALIZED
        | ImageLayout::TRANSFER_SRC_OPTIMAL
        | ImageLayout::TRANSFER_DST_OPTIMAL => Usage::empty(),
        ImageLayout::SHADER_READ_ONLY_OPTIMAL => Usage::SAMPLED,
        ImageLayout::COLOR_ATTACHMENT_OPTIMAL | ImageLayout::ATTACHMENT_OPTIMAL => ATTACHMENT,
        _ => ATTACHMENT | Usage::SAMPLED,
    }
}

//! The images and the uses of formats that a trace needs.

use std::collections::BTreeMap;
use std::fmt;

use ash::vk::{self, DescriptorType, FormatFeatureFlags2 as Feature, ImageUsageFlags as Usage};
use vkreplay_formats::Value;
use vkreplay_formats::schema::{EnumId, ImageFormat};
use vkreplay_formats::typed::view;
use vkreplay_formats::usage::{ImageKind, ImageSize};

use crate::evidence::Evidence;

const VERTEX_FORMATS: [&str; 2] =
    ["VkVertexInputAttributeDescription.format", "VkVertexInputAttributeDescription2EXT.format"];
const ATTACHMENT_FORMATS: [&str; 2] = ["VkAttachmentDescription.format", "VkAttachmentDescription2.format"];

pub fn format_name(format: vk::Format) -> String {
    let known = EnumId::Format.enumerant(format.as_raw().into());
    known.map_or_else(|| format!("format {}", format.as_raw()), |known| known.name.to_owned())
}

/// A format with a tiling, which is what has format features.
pub(crate) type Tiled = (vk::Format, vk::ImageTiling);

/// The images whose usage is judged together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ImageClass {
    pub format: vk::Format,
    pub tiling: vk::ImageTiling,
    pub samples: vk::SampleCountFlags,
}

/// The images of one kind.
#[derive(Clone, Copy, Debug)]
pub struct Image {
    pub kind: ImageKind,
    pub size: ImageSize,
    /// The bits of their usage that the trace certainly never calls on.
    pub spare_usage: Usage,
}

impl Image {
    pub fn format(&self) -> vk::Format {
        vk::Format::from_raw(self.kind.format)
    }

    pub fn class(&self) -> ImageClass {
        let (tiling, samples) = (self.question().tiling, vk::SampleCountFlags::from_raw(self.kind.samples));
        ImageClass { format: self.format(), tiling, samples }
    }

    pub fn with_format(&self, format: vk::Format) -> Self {
        Self { kind: ImageKind { format: format.as_raw(), ..self.kind }, ..*self }
    }

    pub fn usage(&self) -> Usage {
        Usage::from_raw(self.kind.usage)
    }

    /// The question to ask a device about these images.
    pub fn question(&self) -> vk::PhysicalDeviceImageFormatInfo2<'static> {
        vk::PhysicalDeviceImageFormatInfo2::default()
            .format(self.format())
            .ty(vk::ImageType::from_raw(self.kind.image_type))
            .tiling(vk::ImageTiling::from_raw(self.kind.tiling))
            .usage(self.usage())
            .flags(vk::ImageCreateFlags::from_raw(self.kind.flags))
    }

    /// Only a format's features tell: a driver may accept the flag in [`Image::question`], and then ignore it.
    pub(crate) fn lacks_disjoint_planes(&self, [linear, optimal, _]: vkreplay_profile::FormatFeatures) -> bool {
        let question = self.question();
        let features = if question.tiling == vk::ImageTiling::LINEAR { linear } else { optimal };
        let aspects = ImageFormat::of(self.format()).map_or(&[][..], ImageFormat::aspects);
        question.flags.contains(vk::ImageCreateFlags::DISJOINT)
            && aspects.contains(&vk::ImageAspectFlags::PLANE_0)
            && !features.contains(Feature::DISJOINT)
    }

    /// What a device lacks for these images, given its answer to [`Image::question`].
    pub fn shortfall(&self, answer: Option<vk::ImageFormatProperties>) -> Option<String> {
        let Some(most) = answer else { return Some(self.to_string()) };
        let ImageSize { extent: [width, height, depth], mip_levels, array_layers } = self.size;
        let what = if most.sample_counts.as_raw() & self.kind.samples == 0 {
            format!("with {} samples", self.kind.samples)
        } else if width > most.max_extent.width || height > most.max_extent.height || depth > most.max_extent.depth {
            format!("of {width}x{height}x{depth} texels")
        } else if mip_levels > most.max_mip_levels {
            format!("with {mip_levels} mip levels")
        } else if array_layers > most.max_array_layers {
            format!("with {array_layers} layers")
        } else {
            return None;
        };
        Some(format!("{self}, {what}"))
    }
}

impl fmt::Display for Image {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let question = self.question();
        let tiling = if question.tiling == vk::ImageTiling::LINEAR { "linear " } else { "" };
        let dimensions = self.kind.image_type.saturating_add(1);
        write!(out, "{tiling}{dimensions}D images of {} for {:?}", format_name(self.format()), self.usage())?;
        if question.flags.is_empty() { Ok(()) } else { write!(out, " ({:?})", question.flags) }
    }
}

pub(crate) fn images(evidence: &Evidence<'_>) -> Vec<Image> {
    let types: Vec<_> = evidence.values("VkDescriptorSetLayoutBinding.descriptorType").collect();
    let is_bound = |any_of: &[DescriptorType]| {
        any_of.iter().chain([&DescriptorType::MUTABLE_EXT]).any(|ty| types.contains(&(ty.as_raw() as u32)))
    };
    let is_used = |signs: &[&str]| signs.iter().any(|sign| evidence.find(sign).is_some());
    let uses = [
        (Usage::SAMPLED, is_bound(&[DescriptorType::SAMPLED_IMAGE, DescriptorType::COMBINED_IMAGE_SAMPLER])),
        (Usage::STORAGE, is_bound(&[DescriptorType::STORAGE_IMAGE])),
        (Usage::INPUT_ATTACHMENT, is_bound(&[DescriptorType::INPUT_ATTACHMENT]) || is_used(&[".inputAttachmentCount"])),
        (Usage::HOST_TRANSFER_EXT, is_used(&["vkCopyMemoryToImage", "vkCopyImageToImage", "vkTransitionImageLayout"])),
    ];
    let spare = uses.into_iter().filter(|(_, is_used)| !is_used).fold(Usage::empty(), |all, (bit, _)| all | bit);
    let image = |(kind, size): (&ImageKind, &ImageSize)| {
        let may_be_attached = is_used(&["vkCmdBeginRendering"])
            || kind.flags & vk::ImageCreateFlags::MUTABLE_FORMAT.as_raw() != 0
            || ATTACHMENT_FORMATS.iter().flat_map(|path| evidence.values(path)).any(|f| f as i32 == kind.format);
        let attachment = if may_be_attached { Usage::empty() } else { Usage::COLOR_ATTACHMENT };
        Image { kind: *kind, size: *size, spare_usage: (spare | attachment) & Usage::from_raw(kind.usage) }
    };
    evidence.usage.images.iter().map(image).collect()
}

pub(crate) fn features(evidence: &Evidence<'_>) -> BTreeMap<vk::Format, Feature> {
    let noted =
        evidence.usage.format_features.iter().map(|(format, bits)| (*format, Feature::from_raw((*bits).into())));
    let vertex =
        VERTEX_FORMATS.iter().flat_map(|path| evidence.values(path)).map(|f| (f as i32, Feature::VERTEX_BUFFER));
    let mut all = BTreeMap::<_, Feature>::new();
    noted
        .chain(vertex)
        .for_each(|(format, features)| *all.entry(vk::Format::from_raw(format)).or_default() |= features);
    all
}

pub(crate) fn is_integer(format: vk::Format) -> bool {
    ImageFormat::of(format).is_some_and(|format| matches!(format.numeric, "UINT" | "SINT"))
}

pub(crate) fn has_depth_or_stencil(format: vk::Format) -> bool {
    ImageFormat::of(format).is_some_and(|format| format.depth_bits != 0 || format.stencil_bits != 0)
}

pub(crate) fn of_conversion(info: view::SamplerYcbcrConversionCreateInfo<Value<'_>>) -> Feature {
    let divisor =
        ImageFormat::of(info.format()).and_then(|format| format.planes.get(1)).map_or([1; 2], |it| it.divisor);
    let sited = [info.x_chroma_offset(), info.y_chroma_offset()].into_iter().zip(divisor).map(|it| match it {
        (_, 1) => Feature::empty(),
        (vk::ChromaLocation::MIDPOINT, _) => Feature::MIDPOINT_CHROMA_SAMPLES,
        _ => Feature::COSITED_CHROMA_SAMPLES,
    });
    let filtered =
        (info.chroma_filter() == vk::Filter::LINEAR).then_some(Feature::SAMPLED_IMAGE_YCBCR_CONVERSION_LINEAR_FILTER);
    sited.chain(filtered).fold(Feature::empty(), |all, more| all | more)
}

/// What shaders do to storage images and texel buffers whose format they do not declare.
pub(crate) fn formatless_storage(evidence: &Evidence<'_>) -> Feature {
    let signs = [
        ("StorageImageReadWithoutFormat", Feature::STORAGE_READ_WITHOUT_FORMAT),
        ("StorageImageWriteWithoutFormat", Feature::STORAGE_WRITE_WITHOUT_FORMAT),
    ];
    signs.into_iter().filter(|(name, _)| evidence.has_capability(name)).fold(Feature::empty(), |all, it| all | it.1)
}

/// The most that the trace can do with each format of an image or a view, as far as the index tells.
pub(crate) fn conceivable_features(evidence: &Evidence<'_>) -> BTreeMap<Tiled, Feature> {
    let by_sign = |signs: &str, features| {
        if signs.split(' ').any(|sign| evidence.find(sign).is_some()) { features } else { Feature::empty() }
    };
    let filters = by_sign(".magFilter .minFilter .mipmapMode", Feature::SAMPLED_IMAGE_FILTER_LINEAR)
        | by_sign(".reductionMode", Feature::SAMPLED_IMAGE_FILTER_MINMAX);
    let blending = by_sign(".blendEnable .pColorBlendEnables", Feature::COLOR_ATTACHMENT_BLEND);
    let storage = formatless_storage(evidence);
    // `OpImageTexelPointer`, which only formats of one number take.
    let atomics = by_sign("Op:60", Feature::STORAGE_IMAGE_ATOMIC);
    let takes_atomics = [vk::Format::R32_SFLOAT, vk::Format::R64_UINT, vk::Format::R64_SINT];
    let blits = by_sign("vkCmdBlitImage vkCmdBlitImage2", Feature::BLIT_SRC | Feature::BLIT_DST);
    let chroma = Feature::MIDPOINT_CHROMA_SAMPLES
        | Feature::COSITED_CHROMA_SAMPLES
        | Feature::SAMPLED_IMAGE_YCBCR_CONVERSION_LINEAR_FILTER;
    let formats = |path| evidence.values(path).map(|format| vk::Format::from_raw(format as i32));
    let mut all = BTreeMap::<_, Feature>::new();
    for kind in evidence.usage.images.keys() {
        let (own, tiling) = (vk::Format::from_raw(kind.format), vk::ImageTiling::from_raw(kind.tiling));
        let is_mutable = kind.flags & vk::ImageCreateFlags::MUTABLE_FORMAT.as_raw() != 0;
        for format in formats("VkImageViewCreateInfo.format").filter(|_| is_mutable).chain([own]) {
            let if_not_integer = |features| if is_integer(format) { Feature::empty() } else { features };
            let atomics = if takes_atomics.contains(&format) { atomics } else { Feature::empty() };
            let by_usage = [
                (Usage::SAMPLED, Feature::SAMPLED_IMAGE | if_not_integer(filters)),
                (Usage::STORAGE, Feature::STORAGE_IMAGE | storage | atomics),
                (Usage::COLOR_ATTACHMENT, Feature::COLOR_ATTACHMENT | if_not_integer(blending)),
            ];
            let used = by_usage.into_iter().filter(|(usage, _)| kind.usage & usage.as_raw() != 0);
            let blits = if tiling == vk::ImageTiling::LINEAR { blits } else { Feature::empty() };
            *all.entry((format, tiling)).or_default() |= used.fold(blits, |all, (_, more)| all | more);
        }
    }
    for format in formats("VkSamplerYcbcrConversionCreateInfo.format") {
        *all.entry((format, vk::ImageTiling::OPTIMAL)).or_default() |= chroma;
    }
    all
}

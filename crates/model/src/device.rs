//! What the capturing device answered, and what the program enabled on it.

use std::collections::BTreeMap;

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::Value;
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::schema::Ty;

use crate::set::TENSOR;

/// A physical device's answers, until a device is created on it.
#[derive(Clone, Default)]
pub(crate) struct Answers {
    /// Every number in its properties, by the member's name.
    numbers: BTreeMap<&'static str, u64>,
    families: Vec<vk::QueueFlags>,
}

impl Answers {
    pub fn note_properties(&mut self, properties: Value) {
        properties.walk(&mut |_, field, value| {
            if matches!(value.kind(), Kind::Scalar(_)) {
                self.numbers.insert(field.name, value.u64());
            }
        });
    }

    pub fn note_families(&mut self, families: Value) {
        const MOST_FAMILIES: usize = 64;
        // A program may ask for fewer than there are.
        if families.len() > self.families.len() {
            let flags =
                |family: Value| family.try_get("queueFamilyProperties").unwrap_or(family).get("queueFlags").u32();
            self.families = families.iter().take(MOST_FAMILIES).map(flags).map(vk::QueueFlags::from_raw).collect();
        }
    }
}

/// Objects that belong to no device have the default one, of which nothing is known.
#[derive(Default)]
pub(crate) struct Device {
    answers: Answers,
    /// The members that are true in the feature structures.
    features: Vec<&'static str>,
    /// Whether allocating from a full descriptor pool is a misuse, and not an error that the program may handle.
    pub pools_must_suffice: bool,
}

impl Device {
    /// About what one costs in memory.
    pub const BYTES: usize = 32 << 10;

    pub fn new(answers: Answers, info: Value, instance_version: u32) -> Self {
        let mut features = Vec::new();
        info.walk(&mut |_, field, value| features.extend((field.ty == Ty::Bool && value.bool()).then_some(field.name)));
        features.sort_unstable();
        features.dedup();
        let version = answers.numbers.get("apiVersion").map_or(u32::MAX, |version| *version as u32);
        let pools_may_run_out = version.min(instance_version) >= vk::API_VERSION_1_1
            || info.get("ppEnabledExtensionNames").iter().any(|name| name.bytes() == b"VK_KHR_maintenance1");
        Self { answers, features, pools_must_suffice: !pools_may_run_out }
    }

    pub fn has(&self, feature: &str) -> bool {
        self.features.binary_search(&feature).is_ok()
    }

    /// A limit or other property, if the trace has it.
    pub fn limit(&self, name: &str) -> Option<u64> {
        self.answers.numbers.get(name).copied()
    }

    /// The value of an alignment limit, if `offset` is no multiple of it.
    pub fn misaligned(&self, offset: u64, limit: &str) -> Option<u64> {
        self.limit(limit).filter(|alignment| *alignment != 0 && !offset.is_multiple_of(*alignment))
    }

    pub fn family(&self, index: u32) -> Option<vk::QueueFlags> {
        self.answers.families.get(index as usize).copied()
    }

    /// The bytes of a descriptor in a descriptor buffer.
    pub fn descriptor_size(&self, ty: Type) -> Option<u64> {
        let robust = |robust, plain| if self.has("robustBufferAccess") { robust } else { plain };
        self.limit(match ty {
            Type::SAMPLER => "samplerDescriptorSize",
            Type::COMBINED_IMAGE_SAMPLER => "combinedImageSamplerDescriptorSize",
            Type::SAMPLED_IMAGE => "sampledImageDescriptorSize",
            Type::STORAGE_IMAGE => "storageImageDescriptorSize",
            Type::INPUT_ATTACHMENT => "inputAttachmentDescriptorSize",
            Type::UNIFORM_TEXEL_BUFFER => {
                robust("robustUniformTexelBufferDescriptorSize", "uniformTexelBufferDescriptorSize")
            }
            Type::STORAGE_TEXEL_BUFFER => {
                robust("robustStorageTexelBufferDescriptorSize", "storageTexelBufferDescriptorSize")
            }
            Type::UNIFORM_BUFFER => robust("robustUniformBufferDescriptorSize", "uniformBufferDescriptorSize"),
            Type::STORAGE_BUFFER => robust("robustStorageBufferDescriptorSize", "storageBufferDescriptorSize"),
            Type::ACCELERATION_STRUCTURE_KHR | Type::ACCELERATION_STRUCTURE_NV => "accelerationStructureDescriptorSize",
            Type::INLINE_UNIFORM_BLOCK => return Some(1),
            TENSOR => "tensorDescriptorSize",
            _ => return None,
        })
        .filter(|size| (1..=4096).contains(size))
    }
}

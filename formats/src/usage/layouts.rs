//! Counts the descriptors of pipeline layouts the way that the limits do.
//!
//! The sums go into the file's summary, so they are made here, below `vkreplay_state::layout`. They need only each
//! binding's type, count and stages, and none of that module's rules.

use std::collections::HashMap;

use ash::vk::{self, DescriptorType as Type};

use super::Usage;
use crate::typed::{List, Structure, view};
use crate::{Id, Value};

/// How the names of the limits end, and the types that count against them. The dynamic two have no limit by stage.
const CLASSES: [(&str, &[Type]); 8] = [
    ("Samplers", &[Type::SAMPLER, Type::COMBINED_IMAGE_SAMPLER]),
    ("UniformBuffers", &[Type::UNIFORM_BUFFER, Type::UNIFORM_BUFFER_DYNAMIC]),
    ("StorageBuffers", &[Type::STORAGE_BUFFER, Type::STORAGE_BUFFER_DYNAMIC]),
    ("SampledImages", &[Type::COMBINED_IMAGE_SAMPLER, Type::SAMPLED_IMAGE, Type::UNIFORM_TEXEL_BUFFER]),
    ("StorageImages", &[Type::STORAGE_IMAGE, Type::STORAGE_TEXEL_BUFFER]),
    ("InputAttachments", &[Type::INPUT_ATTACHMENT]),
    ("UniformBuffersDynamic", &[Type::UNIFORM_BUFFER_DYNAMIC]),
    ("StorageBuffersDynamic", &[Type::STORAGE_BUFFER_DYNAMIC]),
];
const CLASSES_BY_STAGE: usize = 6;
/// Vertex to compute. One more count follows theirs: that of all stages together.
const STAGES: usize = 6;

type Counts = [[u32; STAGES + 1]; CLASSES.len()];

#[derive(Default)]
pub(super) struct SetLayouts(HashMap<Id, (Counts, bool)>);

impl SetLayouts {
    pub fn add(&mut self, info: view::DescriptorSetLayoutCreateInfo<Value<'_>>, layout: Id, usage: &mut Usage) {
        let flags = info.flags();
        let binding_flags =
            info.chained::<view::DescriptorSetLayoutBindingFlagsCreateInfo>().map(|it| it.binding_flags());
        let (mut counts, mut total) = (Counts::default(), 0);
        for (index, binding) in info.bindings().iter().enumerate() {
            let (ty, count) = (binding.descriptor_type(), binding.descriptor_count());
            let stages = binding.stage_flags().as_raw() | 1 << STAGES;
            for (_, counts) in CLASSES.iter().zip(&mut counts).filter(|((_, types), _)| types.contains(&ty)) {
                for (_, sum) in counts.iter_mut().enumerate().filter(|(stage, _)| stages >> stage & 1 == 1) {
                    *sum = sum.saturating_add(count);
                }
            }
            match ty {
                Type::INLINE_UNIFORM_BLOCK => usage.raise("maxInlineUniformBlockSize", count.into()),
                _ => total += u64::from(count),
            }
            if binding_flags.is_some_and(|all| all.at(index).contains(vk::DescriptorBindingFlags::UPDATE_AFTER_BIND)) {
                update_after_bind_feature(ty).inspect(|feature| usage.raise(feature, 1));
            }
        }
        if flags.contains(vk::DescriptorSetLayoutCreateFlags::PUSH_DESCRIPTOR_KHR) {
            usage.raise("maxPushDescriptors", total);
        }
        let after_bind = flags.contains(vk::DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND_POOL);
        self.0.insert(layout, (counts, after_bind));
    }

    /// Notes what a pipeline layout with these sets adds up to.
    pub fn combine(&self, layouts: List<Value<'_>, vk::DescriptorSetLayout>, usage: &mut Usage) {
        usage.raise("maxBoundDescriptorSets", layouts.len() as u64);
        let sets: Vec<_> = layouts.iter().filter_map(|id| self.0.get(&id)).collect();
        // The update-after-bind limits count every set, the others only the sets that are not of that kind.
        for (infix, counts_all) in [("", false), ("UpdateAfterBind", true)] {
            if counts_all && !sets.iter().any(|(_, after_bind)| *after_bind) {
                continue;
            }
            for (class, (suffix, _)) in CLASSES.iter().enumerate() {
                let counted = sets.iter().filter(|(_, after_bind)| counts_all || !after_bind);
                let sum = |stage: usize| counted.clone().map(|(counts, _)| u64::from(counts[class][stage])).sum();
                if sum(STAGES) == 0 {
                    continue;
                }
                usage.raise(&format!("maxDescriptorSet{infix}{suffix}"), sum(STAGES));
                if class < CLASSES_BY_STAGE {
                    let most = (0..STAGES).map(sum).max().unwrap_or(0);
                    usage.raise(&format!("maxPerStageDescriptor{infix}{suffix}"), most);
                }
            }
        }
    }
}

fn update_after_bind_feature(ty: Type) -> Option<&'static str> {
    Some(match ty {
        Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE => {
            "descriptorBindingSampledImageUpdateAfterBind"
        }
        Type::STORAGE_IMAGE => "descriptorBindingStorageImageUpdateAfterBind",
        Type::UNIFORM_BUFFER => "descriptorBindingUniformBufferUpdateAfterBind",
        Type::STORAGE_BUFFER => "descriptorBindingStorageBufferUpdateAfterBind",
        Type::UNIFORM_TEXEL_BUFFER => "descriptorBindingUniformTexelBufferUpdateAfterBind",
        Type::STORAGE_TEXEL_BUFFER => "descriptorBindingStorageTexelBufferUpdateAfterBind",
        Type::INLINE_UNIFORM_BLOCK => "descriptorBindingInlineUniformBlockUpdateAfterBind",
        Type::ACCELERATION_STRUCTURE_KHR => "descriptorBindingAccelerationStructureUpdateAfterBind",
        _ => return None,
    })
}

//! The flags of bindings that a device lacks. A set with any of them is rebuilt for each draw, and never bound itself.

use ash::vk::{self, DescriptorBindingFlags as Flags};
use vkreplay_formats::codec::raw;

use crate::device::{DevicePlan, Lowered};

pub const PARTIALLY_BOUND: &str = "descriptorBindingPartiallyBound";

const FEATURES: [(&str, Flags); 10] = [
    (PARTIALLY_BOUND, Flags::PARTIALLY_BOUND),
    ("descriptorBindingVariableDescriptorCount", Flags::VARIABLE_DESCRIPTOR_COUNT),
    ("descriptorBindingUpdateUnusedWhilePending", Flags::UPDATE_UNUSED_WHILE_PENDING),
    ("descriptorBindingUniformBufferUpdateAfterBind", Flags::UPDATE_AFTER_BIND),
    ("descriptorBindingSampledImageUpdateAfterBind", Flags::UPDATE_AFTER_BIND),
    ("descriptorBindingStorageImageUpdateAfterBind", Flags::UPDATE_AFTER_BIND),
    ("descriptorBindingStorageBufferUpdateAfterBind", Flags::UPDATE_AFTER_BIND),
    ("descriptorBindingUniformTexelBufferUpdateAfterBind", Flags::UPDATE_AFTER_BIND),
    ("descriptorBindingStorageTexelBufferUpdateAfterBind", Flags::UPDATE_AFTER_BIND),
    ("descriptorBindingInlineUniformBlockUpdateAfterBind", Flags::UPDATE_AFTER_BIND),
];

#[derive(Clone, Copy)]
pub struct Indexing {
    lacking: Flags,
    /// Every set is rebuilt, since some hold objects that are gone.
    pub rebuilds_all: bool,
}

impl Indexing {
    /// Notes in the plan the features that are lowered. Lowered mutable descriptors leave sets partially bound.
    pub fn decide(plan: &mut DevicePlan<'_>, lowers_mutable: bool, rebuilds_all: bool) -> Self {
        let mut lacking = Flags::empty();
        for (feature, flag) in FEATURES {
            let is_used = plan.fit.needs.mentions(feature) || feature == PARTIALLY_BOUND && lowers_mutable;
            if is_used && !plan.fit.offer.has_feature(feature) {
                plan.lower(Lowered::Feature(feature));
                lacking |= flag;
            }
        }
        Self { lacking, rebuilds_all }
    }

    pub fn is_lowered(self) -> bool {
        !self.lacking.is_empty()
    }

    /// Says what is adapted, and what the device lacks for it.
    pub fn report(self, plan: &mut DevicePlan<'_>) {
        if self.rebuilds_all {
            plan.report.adapt("descriptors of objects that are gone: draws get sets without them");
        }
        if self.is_lowered() {
            plan.report.adapt(format_args!(
                "bindings with {:?}: draws get sets with what they hold at submission",
                self.lacking
            ));
        }
        if !self.lacking.contains(Flags::UPDATE_AFTER_BIND) {
            return;
        }
        // Such sets are ordinary ones now, with the lower limits of those.
        for (name, least) in plan.fit.needs.limits.iter().filter(|(name, _)| name.contains("UpdateAfterBind")) {
            let ordinary = name.replace("UpdateAfterBind", "");
            if let Some(found) = plan.fit.offer.property(&ordinary).filter(|found| *found < *least as f64) {
                plan.report
                    .lack(format_args!("{ordinary} of {least} (it has {found}), as it cannot update after bind"));
            }
        }
    }

    pub fn rebuilds(self, layout: &vkreplay_model::layout::SetLayout) -> bool {
        self.rebuilds_all || self.is_lowered() && layout.bindings().iter().any(|it| it.flags.intersects(self.lacking))
    }

    /// The variable count that the driver's sets of a layout have in effect.
    pub fn variable_count(self, given: u32) -> u32 {
        if self.lacking.contains(Flags::VARIABLE_DESCRIPTOR_COUNT) { u32::MAX } else { given }
    }

    /// # Safety
    /// The create info must be valid and writable.
    pub unsafe fn strip(self, info: &mut vk::DescriptorSetLayoutCreateInfo<'_>) {
        // SAFETY: the caller's promise.
        unsafe {
            if let Some(link) = raw::find::<vk::DescriptorSetLayoutBindingFlagsCreateInfo>(info.p_next) {
                raw::slice_mut(link.p_binding_flags, link.binding_count)
                    .iter_mut()
                    .for_each(|flags| *flags &= !self.lacking);
            }
        }
    }
}

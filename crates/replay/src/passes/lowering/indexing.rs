//! The flags of bindings that a device lacks. A set with any of them is rebuilt for each draw, and never bound itself.

use ash::vk::DescriptorBindingFlags as Flags;
use vkreplay_formats::typed::Decoded;

use super::catalog::Definition;
use crate::pass::{Structure, view};
use crate::setup::{DevicePlan, Lowered};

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
    /// Every set is rebuilt, since some hold destroyed objects.
    rebuilds_all: bool,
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

    fn is_lowered(self) -> bool {
        !self.lacking.is_empty()
    }

    /// Says what is adapted, and what the device lacks for it.
    pub fn report(self, plan: &mut DevicePlan<'_>) {
        if self.rebuilds_all {
            plan.report.adapt("descriptors of objects that are gone: they are left out of the sets that draws use");
        }
        if self.is_lowered() {
            plan.report.adapt(format_args!(
                "bindings with {:?}: their sets are rebuilt for each draw when it is submitted",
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
                    .lack_offer(format_args!("{ordinary} of {least} (it has {found}), as it cannot update after bind"));
            }
        }
    }

    /// Whether any set may be rebuilt.
    pub fn rebuilds_any(self) -> bool {
        self.rebuilds_all || self.is_lowered()
    }

    pub fn rebuilds(self, layout: &Definition) -> bool {
        self.rebuilds_all || self.is_lowered() && layout.bindings().iter().any(|it| it.flags.intersects(self.lacking))
    }

    /// The variable count that the driver's sets of a layout have in effect.
    pub fn variable_count(self, given: u32) -> u32 {
        if self.lacking.contains(Flags::VARIABLE_DESCRIPTOR_COUNT) { u32::MAX } else { given }
    }

    /// Takes the flags that the device lacks out of a layout.
    pub fn strip(self, info: view::DescriptorSetLayoutCreateInfo<Decoded<'_>>) {
        if let Some(list) =
            info.chained::<view::DescriptorSetLayoutBindingFlagsCreateInfo>().map(|it| it.binding_flags())
        {
            (0..list.len()).for_each(|index| list.set(index, list.at(index) & !self.lacking));
        }
    }
}

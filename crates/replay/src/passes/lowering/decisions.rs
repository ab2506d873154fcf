//! Decides once, for all the lowering passes, what they have to do on this device.

use vkreplay_formats::{Command, StructId};

use super::findings::{self, Findings};
use super::indexing::{self, Indexing};
use super::stale;
use super::support::{MAINTENANCE_6, is_unmet, lacks};
use crate::passes::memory;
use crate::setup::{DevicePlan, Lowered};
use crate::workarounds::Workaround;

const MUTABLE: &str = "VK_EXT_mutable_descriptor_type";
const PUSH: &str = "VK_KHR_push_descriptor";

/// What the higher passes send down that the trace itself does not show.
#[derive(Clone, Copy)]
pub struct Higher {
    /// Sets with whatever the program's descriptor buffers hold.
    pub lowers_descriptor_buffers: bool,
    /// One allocation in place of several, so that their buffers may overlap.
    pub merges_allocations: bool,
}

/// What is lowered.
pub struct Lowering {
    pub maintenance6: bool,
    pub push_descriptors: bool,
    pub mutable_descriptors: bool,
    /// Updates are split where they roll over into another binding.
    pub splits_updates: bool,
    pub indexing: Indexing,
    /// What the trace has that the device cannot take.
    pub found: Findings,
}

impl Lowering {
    pub fn decide(plan: &mut DevicePlan<'_>, higher: Higher, memory: memory::Strategy) -> Self {
        let lacks_dynamic_layouts = lacks(plan, "dynamicPipelineLayout");
        let maintenance6 = lacks(plan, "maintenance6") || is_unmet(plan, MAINTENANCE_6) || lacks_dynamic_layouts;
        if maintenance6 {
            plan.disable(MAINTENANCE_6);
        }
        if lacks_dynamic_layouts {
            plan.lower(Lowered::Feature("dynamicPipelineLayout"));
            plan.lower(Lowered::Structure(StructId::PipelineLayoutCreateInfo));
        }

        let lacks_mutable = lacks(plan, "mutableDescriptorType");
        if lacks_mutable {
            plan.disable(MUTABLE);
            plan.disable("VK_VALVE_mutable_descriptor_type");
        }
        let mutable_descriptors = lacks_mutable && plan.fit.needs.mentions(MUTABLE);

        let pushes = plan.fit.needs.limits.get("maxPushDescriptors").copied().unwrap_or(0);
        let pushes_too_many = plan.fit.offer.property("maxPushDescriptors").is_some_and(|most| pushes as f64 > most);
        let push_descriptors = is_unmet(plan, PUSH) || pushes_too_many && !plan.enables("VK_EXT_descriptor_buffer");
        if push_descriptors {
            plan.disable(PUSH);
            plan.lower(Lowered::Limit("maxPushDescriptors"));
        }

        let splits_updates = plan.works_around(Workaround::SplitDescriptorUpdates)
            && plan.fit.needs.used.contains("VK_DESCRIPTOR_TYPE_INLINE_UNIFORM_BLOCK");
        let has_stale_descriptors = plan.works_around(Workaround::DropStaleDescriptors)
            && plan.fit.needs.uses(Command::AllocateDescriptorSets)
            && !plan.fit.offer.has_feature(indexing::PARTIALLY_BOUND)
            && stale::occurs(plan.trace);
        let indexing = Indexing::decide(plan, mutable_descriptors, has_stale_descriptors);

        let lacks_nulls = lacks(plan, "nullDescriptor");
        if lacks_nulls {
            plan.lower(Lowered::Feature("nullDescriptor"));
        }
        let any_descriptors =
            higher.lowers_descriptor_buffers && plan.fit.needs.uses(Command::CmdBindDescriptorBuffersEXT);
        let assumed = Findings {
            null_descriptors: any_descriptors,
            misaligned_offsets: any_descriptors,
            aliased_buffers: higher.merges_allocations,
        };
        let found = findings::search(plan, lacks_nulls, !memory.keeps_allocations, assumed);
        Self { maintenance6, push_descriptors, mutable_descriptors, splits_updates, indexing, found }
    }

    /// Whether draws may need sets of replay's own. The pass that makes those also copies between aliased buffers.
    pub fn rebuilds_sets(&self) -> bool {
        let Findings { null_descriptors, misaligned_offsets, aliased_buffers } = self.found;
        self.push_descriptors
            || null_descriptors
            || misaligned_offsets
            || aliased_buffers
            || self.indexing.rebuilds_any()
    }
}

//! What the device lacks of what the trace uses.

use crate::setup::DevicePlan;

pub const MAINTENANCE_6: &str = "VK_KHR_maintenance6";

/// Whether the program could use a feature that the device does not have.
pub fn lacks(plan: &DevicePlan<'_>, feature: &str) -> bool {
    plan.fit.needs.enabled_features.contains(feature) && !plan.fit.offer.has_feature(feature)
}

/// Whether the trace needs this extension for something that the device has in no form.
pub fn is_unmet(plan: &DevicePlan<'_>, extension: &str) -> bool {
    let mut unmet = plan.fit.needs.abilities.iter().filter(|need| !need.is_met(&plan.fit.offer));
    unmet.any(|need| need.any_of.iter().any(|ability| ability.name() == extension))
}

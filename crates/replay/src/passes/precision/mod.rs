//! Leaves out what changes only how precisely or how fast a picture is computed, where the device lacks it.
//!
//! | pass | takes | gives |
//! | --- | --- | --- |
//! | [`float_controls`] | Modes for denormals, rounding and fast math, and other hints in shaders. | The device's own. |
//! | [`subgroups`] | A required size of subgroups, where no shader that runs can tell it. | The device's own. |
//! | [`depth_bias`] | A bias in other units than the depth format's. | The same bias, rescaled. |
//! | [`shading_rate`] | Coarse shading. | Every pixel is shaded. |
//! | [`single_sample`] | Multisampled rendering to single-sampled images. | One sample. |
//!
//! Each says that results may differ once it has taken out something that had an effect.

mod depth_bias;
mod float_controls;
mod shading_rate;
mod single_sample;
mod subgroups;

use crate::pass::Pass;
use crate::setup::DevicePlan;

pub fn plan(plan: &mut DevicePlan<'_>) -> Vec<Box<dyn Pass>> {
    if plan.is_same_device() {
        return Vec::new();
    }
    let plans = [float_controls::plan, subgroups::plan, depth_bias::plan, shading_rate::plan, single_sample::plan];
    plans.into_iter().filter_map(|plan_pass| plan_pass(plan)).collect()
}

//! Commands of replay's own around each of the program's draws: to time it, or to learn where the device has stopped.

mod breadcrumbs;
mod marker;
mod numbering;
mod timestamps;

use self::breadcrumbs::Breadcrumbs;
use self::marker::Marking;
use self::timestamps::Timestamps;
use crate::pass::Pass;
use crate::setup::DevicePlan;

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let has_snapshot = plan.trace.header().has_snapshot && !plan.is_past_snapshot;
    match (plan.options.timings.clone(), plan.options.sync) {
        (Some(take), _) => Some(Box::new(Marking::new(Timestamps::plan(plan, take), has_snapshot))),
        (_, Some(report_hang)) => Some(Box::new(Marking::new(Breadcrumbs::plan(plan, report_hang), has_snapshot))),
        _ => None,
    }
}

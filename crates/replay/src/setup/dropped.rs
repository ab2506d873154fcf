//! What is left out of a device.

use std::collections::BTreeSet;

use super::plan::DevicePlan;
use crate::Report;

/// The extensions and features that the program enabled and the device does not get.
#[derive(Default)]
pub struct Dropped {
    unused: BTreeSet<String>,
    /// Those whose use a trace cannot show.
    unseen: BTreeSet<String>,
    pub has_needed: bool,
}

impl Dropped {
    pub fn note(&mut self, plan: &DevicePlan<'_>, name: &str) {
        match &plan.fit.needs {
            _ if plan.fit.is_lowered(name) => {}
            needs if needs.mentions(name) => self.has_needed = true,
            needs if needs.unseen.contains(name) => drop(self.unseen.insert(name.to_owned())),
            _ => drop(self.unused.insert(name.to_owned())),
        }
    }

    pub fn report(self, report: &mut Report) {
        const NAMES_IN_A_LINE: usize = 6;
        for names in Vec::from_iter(self.unused).chunks(NAMES_IN_A_LINE) {
            report.detail(format_args!("left out, as enabled but never used: {}", names.join(", ")));
        }
        for names in Vec::from_iter(self.unseen).chunks(NAMES_IN_A_LINE) {
            let names = names.join(", ");
            report.approximate(format_args!("left out, and results may differ if the program relies on it: {names}"));
        }
    }
}

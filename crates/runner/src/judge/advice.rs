//! What to do about a failure: the tolerance that would pass it, and the commands that find its draw.

use std::collections::BTreeMap;

use super::Judge;
use crate::baseline::Baseline;
use crate::results::{Commands, Mismatch, Suggestion};
use crate::text::shell_word;
use crate::{Case, Status};

/// Two drivers that are both right differ along edges, in up to about this percentage of pixels.
const MOST_OUTLIERS: f64 = 0.1;

/// The least tolerance under which every mismatch passes, unless that would hide a fault that can be seen.
pub(super) fn suggest(mismatches: &[Mismatch]) -> Option<Suggestion> {
    let differences: Vec<_> = mismatches.iter().map(|mismatch| mismatch.difference).collect::<Option<_>>()?;
    let each = differences.iter().map(|difference| difference.least_tolerance());
    let all = each.map(|it| Suggestion { tolerance: it.distance, outliers: it.outliers }).reduce(|one, other| {
        Suggestion { tolerance: one.tolerance.max(other.tolerance), outliers: one.outliers.max(other.outliers) }
    });
    all.filter(|all| all.outliers <= MOST_OUTLIERS)
}

fn assignments(variables: &BTreeMap<String, String>) -> impl Iterator<Item = String> {
    variables.iter().map(|(name, value)| format!("{name}={}", shell_word(value)))
}

impl Judge<'_> {
    /// The good side is the environment that the baseline was made in, if that is another than this.
    pub(super) fn commands(&self, case: &Case, baseline: Option<&Baseline>) -> Option<Commands> {
        matches!(case.status, Status::Mismatch | Status::Crash | Status::Hang | Status::Failed).then_some(())?;
        let (options, settings) = (self.run.options, &self.entry.settings);
        let unknown = BTreeMap::from([("VK_DRIVER_FILES".to_owned(), "GOOD_DRIVER.json".to_owned())]);
        let known = baseline.and_then(|it| it.made_by.as_ref()).map(|it| &it.variables);
        let good = known.filter(|good| **good != options.variables).unwrap_or(&unknown);

        let path = self.entry.path.to_string_lossy();
        let mut words = vec![shell_word(&if path.starts_with('-') { format!("./{path}") } else { path.into_owned() })];
        for (side, variables) in [("--good", good), ("--bad", &options.variables)] {
            // The suite's own variables hold on both sides.
            let mut variables = variables.clone();
            variables.extend(settings.env.clone());
            words.extend(assignments(&variables).map(|assignment| format!("{side} {assignment}")));
        }
        let frame = case.place.as_ref().map(|place| place.frame).or(case.worst().and_then(|it| it.frame));
        let first = self.frames.first().map_or(1, |(first, _)| *first);
        words.extend(frame.map(|frame| format!("--frames {}-{frame}", first.min(frame))));
        words.extend(options.gpu.iter().map(|gpu| format!("--gpu={}", shell_word(gpu))));
        words.extend(settings.tolerance.map(|distance| format!("--tolerance {distance}")));
        words.extend(settings.outliers.map(|percent| format!("--outliers {percent}")));
        let words = words.join(" ");
        Some(Commands {
            bisect: format!("vkreplay bisect {words}"),
            reduce: format!("vkreplay reduce {words} -o reduced.bin"),
        })
    }
}

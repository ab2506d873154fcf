//! The least that each limit must be.

use std::collections::BTreeMap;

use crate::evidence::Evidence;
use crate::rules;

pub(crate) fn of(evidence: &Evidence<'_>) -> BTreeMap<String, u64> {
    let by_member = rules::LIMITS.iter().filter_map(|(limit, added, members)| {
        let peak = members.split_whitespace().map(|path| evidence.peak(path)).max().filter(|peak| *peak > 0)?;
        Some((limit.to_string(), peak.saturating_add(*added)))
    });
    let views = u64::from(u64::BITS - evidence.peak(".viewMask").max(evidence.peak(".pViewMasks")).leading_zeros());
    let noted =
        evidence.usage.peaks.iter().filter(|(name, _)| is_limit(name)).map(|(name, peak)| (name.clone(), *peak));
    let mut limits: BTreeMap<_, _> = by_member.chain(noted).chain([("maxMultiviewViewCount".into(), views)]).collect();
    // Past the capturing device's own limit, the member was ignored or the program got away with it.
    limits
        .retain(|name, least| *least > 0 && evidence.properties.get(name.as_str()).is_none_or(|most| *least <= *most));
    limits
}

/// The names come from the trace, and are shown.
fn is_limit(name: &str) -> bool {
    name.starts_with("max") && name.len() < 80 && name.chars().all(|c| c.is_ascii_alphanumeric() || "[]".contains(c))
}

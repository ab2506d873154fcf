//! Splitting a suite between machines that do not talk to each other.

use std::cmp::Reverse;
use std::fmt::{self, Display};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// One part of a suite. `number` counts from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Shard {
    pub number: usize,
    pub of: usize,
}

impl FromStr for Shard {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers =
            text.split_once('/').and_then(|(number, of)| number.trim().parse().ok().zip(of.trim().parse().ok()));
        match numbers {
            Some((number, of)) if (1..=of).contains(&number) => Ok(Self { number, of }),
            _ => Err("write a shard as K/N, with K from 1 to N, such as 2/4".to_owned()),
        }
    }
}

impl Display for Shard {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}/{}", self.number, self.of)
    }
}

impl Shard {
    pub const WHOLE: Self = Self { number: 1, of: 1 };

    /// The shard that GitLab's `parallel` gives this job. A job that is not parallel has a total and no index.
    pub fn from_gitlab() -> Result<Option<Self>, String> {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let Some((index, total)) = variable("CI_NODE_INDEX").zip(variable("CI_NODE_TOTAL")) else { return Ok(None) };
        format!("{index}/{total}").parse().map(Some).map_err(|_| {
            format!(
                "CI_NODE_INDEX={index:?} and CI_NODE_TOTAL={total:?} name no shard; give `--shard K/N`, with K from 1"
            )
        })
    }

    /// This shard's places in `traces`, longest first. Each trace is a name and, if known, a time in milliseconds.
    ///
    /// Each trace in turn goes to the shard with the least work so far. Nothing but the arguments decides.
    pub(crate) fn pick(self, traces: &[(&str, Option<u64>)]) -> Vec<usize> {
        let mut known: Vec<u64> = traces.iter().filter_map(|(_, time)| *time).collect();
        known.sort_unstable();
        let typical = known.get(known.len() / 2).copied().unwrap_or(1);
        let time = |place: usize| traces[place].1.unwrap_or(typical).max(1);
        let mut places: Vec<usize> = (0..traces.len()).collect();
        places.sort_by_key(|&place| (Reverse(time(place)), traces[place].0));
        let mut loads = vec![0u64; self.of.min(traces.len())];
        places.retain(|&place| {
            let lightest = (0..loads.len()).min_by_key(|&shard| loads[shard]).unwrap_or_default();
            loads[lightest] = loads[lightest].saturating_add(time(place));
            lightest + 1 == self.number
        });
        places
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_cover_each_trace_once_and_are_balanced_by_time() {
        let traces = [("a", Some(10)), ("b", Some(40)), ("c", None), ("d", Some(10)), ("e", Some(10))];
        let picked = |of| (1..=of).map(|number| Shard { number, of }.pick(&traces)).collect::<Vec<_>>();
        assert_eq!(picked(2), [vec![1], vec![0, 2, 3, 4]]);
        for of in 1..8 {
            let mut all = picked(of).concat();
            all.sort_unstable();
            assert_eq!(all, [0, 1, 2, 3, 4]);
        }
    }

    #[test]
    fn shards_count_from_one() {
        assert!(["0/2", "3/2", "1/0", "2", "a/b"].iter().all(|text| text.parse::<Shard>().is_err()));
    }
}

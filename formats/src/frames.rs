//! Lists of frames as users write them: `300`, `300-310`, `5,300-310`.

use std::ops::RangeInclusive;
use std::str::FromStr;

/// Ranges of frame numbers, in order and not overlapping. Frames count from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FrameRanges(Vec<RangeInclusive<u64>>);

impl FrameRanges {
    pub fn ranges(&self) -> &[RangeInclusive<u64>] {
        &self.0
    }

    pub fn contains(&self, frame: u64) -> bool {
        self.0.iter().any(|range| range.contains(&frame))
    }

    pub fn first(&self) -> u64 {
        *self.0[0].start()
    }

    pub fn last(&self) -> u64 {
        *self.0[self.0.len() - 1].end()
    }
}

impl FromStr for FrameRanges {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut ranges = text.split(',').map(range).collect::<Result<Vec<_>, _>>()?;
        ranges.sort_by_key(|range| *range.start());
        ranges.dedup_by(|later, earlier| {
            let overlaps = later.start() <= earlier.end();
            if overlaps {
                *earlier = *earlier.start()..=*earlier.end().max(later.end());
            }
            overlaps
        });
        Ok(Self(ranges))
    }
}

fn range(text: &str) -> Result<RangeInclusive<u64>, String> {
    let number = |digits: &str| match digits.trim().parse() {
        Ok(0) => Err("there is no frame 0; frames count from 1".to_owned()),
        Ok(frame) => Ok(frame),
        Err(_) => Err(format!("{text:?} is not a frame range; write it like 300, 300-310 or 5,300-310")),
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (number(first)?, number(last)?) {
        (first, last) if first > last => Err(format!("the range {first}-{last} is reversed; write {last}-{first}")),
        (first, last) => Ok(first..=last),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_sorted_and_overlaps_joined() {
        let frames: FrameRanges = "300-310, 5,305-320,6".parse().unwrap();
        assert_eq!(frames.ranges(), [5..=5, 6..=6, 300..=320]);
    }

    #[test]
    fn mistakes_are_named() {
        for (text, expected) in [("9-3", "write 3-9"), ("0", "from 1"), ("", "not a frame range"), ("1-x", "\"1-x\"")] {
            assert!(text.parse::<FrameRanges>().unwrap_err().contains(expected), "{text}");
        }
    }
}

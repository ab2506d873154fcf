//! Sets of byte ranges.

use std::ops::Range;

pub type Span = Range<usize>;

pub fn overlap(one: &Span, other: &Span) -> Span {
    let start = one.start.max(other.start);
    start..one.end.min(other.end).max(start)
}

/// Sorted ranges that neither touch nor are empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spans(Vec<Span>);

impl Spans {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Span> {
        self.0.iter().cloned()
    }

    /// The indices of the ranges that share a byte with `span`.
    fn meeting(&self, span: &Span) -> Range<usize> {
        let first = self.0.partition_point(|each| each.end <= span.start);
        first..if span.is_empty() { first } else { self.0.partition_point(|each| each.start < span.end) }
    }

    /// The parts of the set inside `span`.
    pub fn within(&self, span: Span) -> impl Iterator<Item = Span> {
        self.0[self.meeting(&span)].iter().map(move |each| overlap(each, &span))
    }

    pub fn meets(&self, span: &Span) -> bool {
        !self.meeting(span).is_empty()
    }

    pub fn add(&mut self, span: Span) {
        if !span.is_empty() {
            let touching = self.meeting(&(span.start.saturating_sub(1)..span.end + 1));
            let join = |all: Span, each: &Span| all.start.min(each.start)..all.end.max(each.end);
            let joined = self.0[touching.clone()].iter().fold(span, join);
            self.0.splice(touching, [joined]);
        }
    }

    pub fn remove(&mut self, span: &Span) {
        let meeting = self.meeting(span);
        if !meeting.is_empty() {
            let rests = [self.0[meeting.start].start..span.start, span.end..self.0[meeting.end - 1].end];
            self.0.splice(meeting, rests.into_iter().filter(|rest| !rest.is_empty()));
        }
    }
}

impl FromIterator<Span> for Spans {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let (mut sorted, mut set) = (Vec::from_iter(spans), Self::default());
        sorted.sort_unstable_by_key(|span| span.start);
        sorted.into_iter().for_each(|span| set.add(span));
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_row_of_flags() {
        let (mut set, mut flags, mut seed) = (Spans::default(), [false; 64], 1u32);
        for _ in 0..2000 {
            seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            let start = (seed >> 8) as usize % 56;
            let (span, adds) = (start..start + (seed >> 16) as usize % 8, seed >> 31 == 1);
            assert_eq!(set.meets(&span), flags[span.clone()].contains(&true));
            if adds {
                set.add(span.clone())
            } else {
                set.remove(&span)
            }
            flags[span].fill(adds);
            assert_eq!(set, (0..64).filter(|at| flags[*at]).map(|at| at..at + 1).collect());
        }
    }
}

//! Sets of byte ranges in the host's address space.
//!
//! These are sorted vectors, not the trees of [`vkreplay_state::ranges`]. Each submission builds, clones and searches many
//! sets of a few ranges, for which a vector is one small block that is searched in place.

use std::collections::BTreeMap;
use std::ops::Range;

use vkreplay_formats::pages;

pub type Span = Range<usize>;

/// The whole pages that a span of addresses or offsets touches.
pub fn pages_around(span: &Span) -> Span {
    let page = pages::size();
    if span.is_empty() { 0..0 } else { span.start / page * page..span.end.next_multiple_of(page) }
}

pub fn overlap(one: &Span, other: &Span) -> Span {
    let start = one.start.max(other.start);
    start..one.end.min(other.end).max(start)
}

/// `span`, moved as far as it is from `from` to `to`. Either may lie below zero, as the start of a placed mapping can.
pub fn moved(span: &Span, from: usize, to: usize) -> Span {
    let distance = to.wrapping_sub(from);
    span.start.wrapping_add(distance)..span.end.wrapping_add(distance)
}

/// The parts of `span` between the multiples of `step`.
pub fn cut(span: Span, step: usize) -> impl Iterator<Item = Span> {
    let starts = (span.start / step * step..if span.is_empty() { 0 } else { span.end }).step_by(step);
    starts.map(move |start| overlap(&(start..start.saturating_add(step)), &span))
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

    pub fn covers(&self, span: &Span) -> bool {
        span.is_empty() || self.within(span.clone()).next().as_ref() == Some(span)
    }

    /// The parts of `span` outside the set.
    pub fn gaps(&self, span: Span) -> impl Iterator<Item = Span> {
        let (mut at, end) = (span.start, span.end);
        let stops = self.within(span).chain(std::iter::once(end..end));
        stops.map(move |next| std::mem::replace(&mut at, next.end)..next.start).filter(|gap| !gap.is_empty())
    }

    /// Whether the set holds this byte, and where that stops being so.
    pub fn at(&self, offset: usize) -> (bool, usize) {
        match self.0.get(self.0.partition_point(|each| each.end <= offset)) {
            Some(next) if next.start <= offset => (true, next.end),
            next => (false, next.map_or(usize::MAX, |next| next.start)),
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(Span::len).sum()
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

impl From<Span> for Spans {
    fn from(span: Span) -> Self {
        Self(if span.is_empty() { Vec::new() } else { vec![span] })
    }
}

impl Extend<Span> for Spans {
    fn extend<I: IntoIterator<Item = Span>>(&mut self, spans: I) {
        spans.into_iter().for_each(|span| self.add(span));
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

/// Ranges that may overlap, and are taken away one by one.
#[derive(Default)]
pub struct Cover {
    /// How many ranges cover each byte, from each key up to the next.
    depths: BTreeMap<usize, i32>,
    /// The bytes that any covers.
    pub spans: Spans,
}

impl Cover {
    fn depth_before(&self, offset: usize) -> i32 {
        self.depths.range(..offset).next_back().map_or(0, |(_, depth)| *depth)
    }

    /// Adds a range with a `change` of 1, and takes it away with -1.
    pub fn change(&mut self, span: Span, change: i32) {
        for edge in [span.start, span.end] {
            self.depths.insert(edge, self.depth_before(edge + 1));
        }
        let mut end = span.end;
        for (start, depth) in self.depths.range_mut(span.clone()).rev() {
            *depth += change;
            let part = *start..std::mem::replace(&mut end, *start);
            if *depth > 0 { self.spans.add(part) } else { self.spans.remove(&part) }
        }
        for edge in [span.start, span.end] {
            if self.depths.get(&edge) == Some(&self.depth_before(edge)) {
                self.depths.remove(&edge);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_byte_is_covered_until_its_last_range_goes() {
        let mut cover = Cover::default();
        [0..10, 5..20, 5..20, 30..40].into_iter().for_each(|span| cover.change(span, 1));
        cover.change(5..20, -1);
        cover.change(0..10, -1);
        assert_eq!(cover.spans, Spans::from_iter([5..20, 30..40]));
        cover.change(5..20, -1);
        cover.change(30..40, -1);
        assert!(cover.spans.is_empty() && cover.depths.is_empty());
    }

    #[test]
    fn agrees_with_a_row_of_flags() {
        let (mut set, mut flags, mut seed) = (Spans::default(), [false; 64], 1u32);
        for _ in 0..2000 {
            seed = seed.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            let start = (seed >> 8) as usize % 56;
            let (span, adds) = (start..start + (seed >> 16) as usize % 8, seed >> 31 == 1);
            assert_eq!(set.meets(&span), flags[span.clone()].contains(&true));
            assert_eq!(set.covers(&span), !flags[span.clone()].contains(&false));
            assert!(set.gaps(span.clone()).flatten().eq(span.clone().filter(|at| !flags[*at])));
            let (holds, until) = set.at(start);
            assert_eq!(
                (holds, until.min(64)),
                (flags[start], (start..64).find(|at| flags[*at] != holds).unwrap_or(64))
            );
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

//! Which bytes of an allocation the device has written or may be writing, and what follows for the program's writes.
//!
//! A write is found as a difference. That misses a byte that is given the value which it has, and it matters where
//! that value was the device's: another device leaves another. So when the program writes to a page, the finished
//! results in it are recorded with the changes. Bytes that the device may still be writing are never recorded on a
//! guess, as replay would then overwrite its own results.

use std::sync::Arc;

use super::compare::Grain;
use super::spans::{Cover, Span, Spans, overlap};

/// What one submission does to one allocation.
#[derive(Clone, Default)]
pub struct Writes {
    /// The destinations of its commands. One with gaps between its rows is `possible` too.
    pub certain: Spans,
    /// What its shaders can reach.
    pub possible: Spans,
    /// Bytes of buffers that are also bytes of an image in the driver's own layout.
    pub aliased: Spans,
    /// Whether `possible` may be written in less than whole words.
    pub is_narrow: bool,
}

impl Writes {
    pub fn all(&self) -> impl Iterator<Item = Span> {
        self.certain.iter().chain(self.possible.iter()).chain(self.aliased.iter())
    }

    fn join(&mut self, other: &Self) {
        self.certain.extend(other.certain.iter());
        self.possible.extend(other.possible.iter());
        self.aliased.extend(other.aliased.iter());
        self.is_narrow |= other.is_narrow;
    }
}

/// A submission that the program does not know to be finished.
struct InFlight {
    serial: u64,
    writes: Arc<Writes>,
    /// The program knows that part of it is.
    is_under_way: bool,
    /// Was recorded although this work might write it.
    guessed: Spans,
}

#[derive(Default)]
pub struct Results {
    in_flight: Vec<InFlight>,
    /// May have been written, and has not been read back.
    pub stale: Spans,
    /// What is being read back now.
    pub reading: Spans,
    /// Last written by a command.
    copied: Spans,
    /// Seen to change.
    changed: Spans,
    /// Images in the driver's own layout.
    pub images: Cover,
    /// Acceleration structures, whose bytes mean nothing to another driver either.
    pub structures: Spans,
}

/// What the device may be doing to a stretch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    None,
    /// It may be written, but the program may also know that it is not.
    Possible(Grain),
    /// It is being written, or the shadow is behind.
    Certain,
}

/// A stretch of which the same is known throughout.
pub struct Stretch {
    pub span: Span,
    activity: Activity,
    is_copied: bool,
    has_changed: bool,
    is_opaque: bool,
}

impl Stretch {
    /// How closely a write to the driver must follow the program's changes.
    pub fn grain(&self) -> Grain {
        match self.activity {
            // Finished results are recorded whole if any of them has changed.
            Activity::None if self.is_copied || self.has_changed => Grain::Whole,
            Activity::None => Grain::Loose,
            Activity::Possible(grain) => grain,
            Activity::Certain => Grain::Bytes,
        }
    }
}

/// What is known of the program's writes to a page.
#[derive(Clone, Copy)]
pub struct Page {
    pub size: usize,
    pub has_changes: bool,
    /// The kernel saw a write.
    pub is_written: bool,
}

impl Results {
    pub fn begin(&mut self, serial: u64, writes: Arc<Writes>) {
        for other in &mut self.in_flight {
            writes.certain.iter().for_each(|span| other.guessed.remove(&span));
        }
        match self.in_flight.iter_mut().find(|each| each.serial == serial) {
            Some(known) => Arc::make_mut(&mut known.writes).join(&writes),
            None => self.in_flight.push(InFlight { serial, writes, is_under_way: false, guessed: Spans::default() }),
        }
    }

    pub fn of(&self, serial: u64) -> Option<Arc<Writes>> {
        self.in_flight.iter().find(|each| each.serial == serial).map(|each| each.writes.clone())
    }

    pub fn pending(&self) -> impl Iterator<Item = Span> {
        self.in_flight.iter().flat_map(|each| each.writes.all())
    }

    /// These writes may be there now.
    pub fn expect(&mut self, writes: &Writes) {
        self.stale.extend(writes.all());
        self.copied.extend(writes.certain.iter().chain(writes.aliased.iter()));
    }

    pub fn note_progress(&mut self, serial: u64) {
        self.in_flight.iter_mut().filter(|each| each.serial == serial).for_each(|each| each.is_under_way = true);
    }

    pub fn end(&mut self, serial: u64) {
        self.in_flight.retain(|each| each.serial != serial);
    }

    /// Makes one submission's writes part of a later one's.
    pub fn fold(&mut self, earlier: u64, later: u64) {
        if let Some(writes) = self.of(earlier) {
            self.end(earlier);
            self.begin(later, writes);
        }
    }

    /// The device has changed something in `span`.
    pub fn note_change(&mut self, span: Span) {
        self.changed.add(span.clone());
        if !self.in_flight.iter().any(|each| each.writes.certain.meets(&span) || each.writes.aliased.meets(&span)) {
            self.copied.remove(&span);
        }
    }

    /// Whether a command writes every byte of `span`.
    pub fn is_replaced(&self, span: &Span) -> bool {
        self.in_flight.iter().any(|each| each.writes.certain.covers(span) && !each.writes.possible.meets(span))
    }

    pub fn guessed(&self, span: Span) -> impl Iterator<Item = Span> {
        self.in_flight.iter().flat_map(move |each| each.guessed.within(span.clone()))
    }

    /// The device's results, which another device may not share.
    pub fn within(&self, span: Span) -> impl Iterator<Item = Span> {
        self.copied.within(span.clone()).chain(self.changed.within(span))
    }

    /// The trace has these bytes, so they are the same on every device.
    pub fn note_recorded(&mut self, span: &Span) {
        self.copied.remove(span);
        self.changed.remove(span);
    }

    /// The stretch at the start of `span`.
    pub fn stretch(&self, span: Span) -> Stretch {
        let mut end = span.end;
        let mut holds = |set: &Spans| {
            let (holds, until) = set.at(span.start);
            end = end.min(until);
            holds
        };
        let (mut is_certain, mut grain) = (holds(&self.stale) | holds(&self.reading), None);
        for InFlight { writes, is_under_way, .. } in &self.in_flight {
            let (certain, possible) = (holds(&writes.certain), holds(&writes.possible));
            is_certain |= certain && !is_under_way;
            if certain || possible && writes.is_narrow {
                grain = Some(Grain::Bytes);
            } else if possible {
                grain.get_or_insert(Grain::Words);
            }
        }
        let (is_copied, has_changed) = (holds(&self.copied), holds(&self.changed));
        let is_opaque = holds(&self.images.spans) | holds(&self.structures);
        let activity = if is_certain { Activity::Certain } else { grain.map_or(Activity::None, Activity::Possible) };
        Stretch { span: span.start..end, activity, is_copied, has_changed, is_opaque }
    }

    /// What to record of a stretch in place of the `changes` in it, if that is more.
    pub fn overwritten(&mut self, stretch: &Stretch, changes: &[Span], page: Page) -> Option<Span> {
        let Stretch { span, activity, is_copied, has_changed, is_opaque } = stretch;
        let around_changes = changes.first().zip(changes.last()).map(|(first, last)| first.start..last.end);
        match activity {
            Activity::None if *is_copied || *has_changed => {
                let is_overwritten = match (around_changes, is_opaque) {
                    (Some(_), _) => true,
                    // A neighbour's page must not put these into a replay that lays them out in its own way.
                    (None, true) => page.is_written && span.len() == page.size,
                    // A result that was never seen to arrive is recorded only if nothing else explains the write.
                    (None, false) if page.has_changes => *has_changed,
                    (None, false) => page.is_written,
                };
                is_overwritten.then(|| self.note_recorded(span))?;
                Some(span.clone())
            }
            // A command's finished results, which the program is evidently overwriting.
            Activity::Possible(_) if *is_copied => {
                let guess = around_changes.map(|all| all.start / 8 * 8..all.end.next_multiple_of(8))?;
                let guess = overlap(&guess, span);
                let changes = Spans::from_iter(changes.iter().cloned());
                for each in self.in_flight.iter_mut().filter(|each| each.writes.possible.meets(&guess)) {
                    each.guessed.extend(changes.gaps(guess.clone()));
                }
                Some(guess)
            }
            _ => None,
        }
    }
}

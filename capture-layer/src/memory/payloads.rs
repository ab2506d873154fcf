//! Memory that is shared by file descriptor. The bytes behind a descriptor are its *payload*.
//!
//! Others see these bytes at any time, so they have no shadow and the program gets the driver's mapping. In place of
//! that a payload keeps a copy of what the trace has, and what differs from it before a submission is recorded. A byte
//! that the program's own work wrote is left out only where nothing else can have written it too. Otherwise it is
//! recorded whether it differs or not, as its old value may have been put back.

use std::sync::Arc;

use ash::vk;
use vkreplay_formats::Id;

use super::compare::{Grain, differences};
use super::mapping::Mapping;
use super::results::Writes;
use super::spans::{Span, Spans, moved, overlap};
use crate::open_file::File;

/// An allocation that has the payload.
pub struct Holder {
    pub id: Id,
    pub size: usize,
    /// Stands for it in what a submission can write.
    pub(super) key: u64,
    /// The layer's, if the host can see the memory.
    pub(super) mapping: Option<Mapping>,
}

/// A buffer or an image in the payload.
pub struct Bound {
    pub resource: Id,
    pub span: Span,
    /// That of an image in the driver's own layout.
    pub shape: Option<(vk::Format, vk::Extent3D, vk::ImageTiling)>,
}

#[derive(Default)]
pub struct Payload {
    pub holders: Vec<Holder>,
    pub bound: Vec<Bound>,
    pub files: Vec<File>,
    /// The descriptors that were exported and that no import in this process has taken.
    pub unclaimed: u32,
    /// It came from outside, or has been seen to be used there.
    pub is_foreign: bool,
    /// Others can wait for a device's work on a dma-buf with no semaphore.
    pub is_dma_buf: bool,
    pub was_mapped: bool,
    /// One of its images was released to the outside, and none has been acquired since.
    pub is_released: bool,
    /// What the trace has, as far as it was ever looked at.
    known: Vec<u8>,
    /// Where a replay may have other bytes than those.
    in_doubt: Spans,
    in_flight: Vec<(u64, Arc<Writes>)>,
}

impl Payload {
    /// Whether anything outside the process's own devices is known to have it.
    pub fn is_open(&self) -> bool {
        self.is_foreign || self.unclaimed > 0
    }

    /// Whether replay cannot give its resources each other's contents by sharing memory: it lays images out anew.
    pub fn is_mixed(&self) -> bool {
        let has_modifier = |it: &Bound| it.shape.is_some_and(|it| it.2 == vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT);
        let clash = |one: &Bound, other: &Bound| {
            !overlap(&one.span, &other.span).is_empty()
                && (one.shape != other.shape || one.shape.is_some() && one.span.start != other.span.start)
        };
        self.bound.iter().any(|one| {
            has_modifier(one) && self.was_mapped
                || self.holders.len() > 1 && self.bound.iter().any(|other| clash(one, other))
        })
    }

    fn mapping(&self, span: &Span) -> Option<&Mapping> {
        // To read any other, the layer would invalidate what the program has yet to flush.
        let mut mappings = self.holders.iter().filter_map(|holder| holder.mapping.as_ref());
        mappings.find(|mapping| mapping.is_coherent() && span.end <= mapping.size)
    }

    /// `None` if the host cannot read these bytes; else whether it can do so quickly.
    pub fn is_cached(&self, span: &Span) -> Option<bool> {
        self.mapping(span).map(|mapping| mapping.is_cached)
    }

    pub fn read(&self, span: &Span) -> Option<Vec<u8>> {
        let (mapping, mut bytes) = (self.mapping(span)?, vec![0; span.len()]);
        mapping.read(span.start, &mut bytes);
        Some(bytes)
    }

    /// Whether its bytes are compared. Where that is cheap it is done for any that were exported, as a duplicate of a
    /// descriptor that came back may be anywhere.
    pub fn is_watched(&self) -> bool {
        let is_cheap = !self.files.is_empty() && self.is_cached(&(0..0)) == Some(true);
        self.is_open() || self.was_mapped || is_cheap || self.is_mixed()
    }

    /// The bytes that a submission can write, as those that only it writes and the rest. With `shares_signals`, a
    /// device can let the outside go on before the program learns of it.
    fn split(&self, writes: &Writes, shares_signals: bool) -> (Spans, Spans) {
        let all = Spans::from_iter(writes.all());
        if !(self.is_open() || self.was_mapped || self.is_mixed()) {
            (all, Spans::default())
        } else if shares_signals || self.is_dma_buf {
            (Spans::default(), all)
        } else {
            let own = Spans::from_iter(writes.certain.iter().flat_map(|span| writes.possible.gaps(span)));
            let rest = all.iter().flat_map(|span| own.gaps(span)).collect();
            (own, rest)
        }
    }

    /// Whether the bytes can be read only after the work in flight.
    pub fn awaits_work(&self, shares_signals: bool) -> bool {
        self.in_flight.iter().any(|(_, writes)| !self.split(writes, shares_signals).1.is_empty())
    }

    /// A replay may have anything here.
    pub fn doubt(&mut self, span: Span) {
        self.in_doubt.add(span);
    }

    fn known(&mut self, span: &Span) -> &mut [u8] {
        if self.known.len() < span.end {
            self.known.resize(span.end, 0);
        }
        &mut self.known[span.clone()]
    }

    /// Takes in the bytes that were read from `start` on, and gives the runs of them that the trace needs. Unless
    /// the reading `follows_work` on a queue, it tells nothing of what work in flight can write.
    pub fn changes(&mut self, start: usize, bytes: &[u8], shares_signals: bool, follows_work: bool) -> Vec<Span> {
        let span = start..start + bytes.len();
        let (mut needed, mut own) = (Spans::from_iter(self.in_doubt.within(span.clone())), Spans::default());
        for (_, writes) in &self.in_flight {
            let (only_own, rest) = self.split(writes, shares_signals);
            own.extend(only_own.iter());
            if follows_work { &mut needed } else { &mut own }.extend(rest.within(span.clone()));
        }
        let known = self.known(&span);
        for part in own.gaps(span.clone()).map(|part| moved(&part, start, 0)) {
            // SAFETY: the part lies inside both slices, which are equally long.
            unsafe {
                differences(bytes.as_ptr(), known.as_ptr(), part, Grain::Loose, |run| needed.add(moved(&run, 0, start)))
            };
        }
        let runs = Vec::from_iter(needed.iter().flat_map(|run| own.gaps(run)));
        for run in &runs {
            self.known(run).copy_from_slice(&bytes[moved(run, start, 0)]);
            self.in_doubt.remove(run);
        }
        runs
    }

    fn end(&mut self, serial: u64, shares_signals: bool) {
        for (_, writes) in Vec::from_iter(self.in_flight.extract_if(.., |(each, _)| *each == serial)) {
            let (own, rest) = self.split(&writes, shares_signals);
            self.in_doubt.extend(rest.iter());
            for span in own.iter() {
                let is_worth_reading = self.is_watched() && self.is_cached(&span) == Some(true);
                match is_worth_reading.then(|| self.read(&span)).flatten() {
                    Some(bytes) => self.known(&span).copy_from_slice(&bytes),
                    None => self.in_doubt.add(span),
                }
            }
        }
    }
}

/// The payloads of the whole process.
#[derive(Default)]
pub struct Payloads {
    pub all: Vec<Payload>,
    /// Whether any semaphore or fence has been shared.
    pub shares_signals: bool,
}

impl Payloads {
    pub fn of(&mut self, memory: Id) -> Option<&mut Payload> {
        self.all.iter_mut().find(|payload| payload.holders.iter().any(|holder| holder.id == memory))
    }

    fn with_key(&mut self, key: u64) -> Option<&mut Payload> {
        self.all.iter_mut().find(|payload| payload.holders.iter().any(|holder| holder.key == key))
    }

    pub(super) fn begin(&mut self, key: u64, serial: u64, writes: &Writes) {
        self.with_key(key).into_iter().for_each(|it| it.in_flight.push((serial, Arc::new(writes.clone()))));
    }

    /// The program is about to learn that a submission has ended, and until then has told nobody.
    pub(super) fn end(&mut self, key: u64, serial: u64) {
        let shares_signals = self.shares_signals;
        self.with_key(key).into_iter().for_each(|payload| payload.end(serial, shares_signals));
    }

    /// The end of a submission will not be told.
    pub(super) fn lose_sight(&mut self, key: u64, serial: u64) {
        let Some(payload) = self.with_key(key) else { return };
        for (_, writes) in Vec::from_iter(payload.in_flight.extract_if(.., |(each, _)| *each == serial)) {
            payload.in_doubt.extend(writes.all());
        }
    }

    /// Comes before the driver frees the allocation, so all work on it has ended.
    pub(super) fn remove(&mut self, memory: Id) {
        if let Some(payload) = self.of(memory) {
            payload.holders.retain(|holder| holder.id != memory);
            payload.in_doubt.extend(payload.in_flight.iter().flat_map(|(_, writes)| writes.all()));
            payload.in_flight.clear();
        }
        self.all.retain(|payload| !payload.holders.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_is_put_back_after_a_shader_is_recorded_and_a_copys_result_is_not() {
        let mut payload = Payload { is_foreign: true, ..Payload::default() };
        assert_eq!(payload.changes(0, &[7; 256], false, true).first(), Some(&(0..256)));
        let writes = Writes { certain: (0..64).into(), possible: (128..192).into(), ..Writes::default() };
        payload.in_flight.push((1, Arc::new(writes)));
        let mut bytes = [7; 256];
        bytes[..64].fill(9);
        let runs = payload.changes(0, &bytes, false, true);
        assert_eq!((runs.len(), runs.first()), (1, Some(&(128..192))));
    }
}

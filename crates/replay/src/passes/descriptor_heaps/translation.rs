//! Finds the descriptors in a stretch of a captured heap, and makes the bytes that the real heap has for it.

use std::ops::Range;

use super::layout::{Layout, Spread};
use super::meanings::{Known, Meanings, Prefix, is_zero};
use crate::buffers::Buffers;
use crate::{Error, Report, Result};

pub struct Sources<'a> {
    pub layout: &'a Layout,
    pub meanings: &'a Meanings,
    pub buffers: &'a Buffers,
    /// On another device, bytes that were the same for two types need not be.
    pub is_same_device: bool,
}

#[derive(Default)]
pub struct Stretch {
    /// Empty where no shader can read a descriptor.
    pub real: Vec<u8>,
    /// What is, or could come to be, the start of a descriptor, with its offset.
    pub prefixes: Vec<(usize, Prefix)>,
}

fn put(target: &mut [u8], offset: usize, bytes: &[u8]) {
    let room = target.get_mut(offset..).unwrap_or_default();
    let length = room.len().min(bytes.len());
    room[..length].copy_from_slice(&bytes[..length]);
}

impl Stretch {
    /// Translates `bytes[wanted]`. The bytes around it are there for the descriptors that it shares with its neighbours.
    pub fn translate(
        &mut self,
        bytes: &[u8],
        wanted: Range<usize>,
        sources: &Sources<'_>,
        report: &mut Report,
    ) -> Result<()> {
        self.real.clear();
        self.prefixes.clear();
        let found = if is_zero(bytes) { Vec::new() } else { self.find(bytes, &wanted, sources) };
        let zeros = vec![0; sources.layout.longest as usize];
        let nulls = sources.meanings.at(&zeros, 0, sources.buffers).map(|(known, _)| known).collect();
        report.count("heap descriptors made anew", found.iter().filter(|(at, _)| wanted.contains(at)).count() as u64);
        match &sources.layout.spread {
            Some(spread) => self.spread(spread, wanted, nulls, &found),
            None => self.in_place(bytes, wanted, nulls, &found, sources.is_same_device),
        }
    }

    /// Every descriptor that is not all zeros, with its offset.
    fn find<'a>(
        &mut self,
        bytes: &'a [u8],
        wanted: &Range<usize>,
        sources: &'a Sources<'_>,
    ) -> Vec<(usize, &'a Known)> {
        let (mut found, mut covered, step) = (Vec::new(), 0, sources.layout.step as usize);
        let mut at = 0;
        while at < wanted.end {
            let rest = &bytes[at..];
            let zeros = rest.chunks(256).take_while(|chunk| is_zero(chunk)).count() * 256;
            if zeros > sources.layout.longest as usize + step {
                at += (zeros - sources.layout.longest as usize) / step * step;
                continue;
            }
            let (prefix, known_before, is_inside) = (sources.meanings.prefix(rest), found.len(), at < covered);
            for (known, size) in sources.meanings.at(rest, prefix, sources.buffers) {
                if prefix != 0 || !is_zero(&rest[..size]) {
                    found.push((at, known));
                    covered = covered.max(at + size);
                }
            }
            if prefix != 0 && at >= wanted.start && (!is_inside || found.len() > known_before) {
                self.prefixes.push((at - wanted.start, prefix));
            }
            at += step;
        }
        found
    }

    fn spread(
        &mut self,
        spread: &Spread,
        wanted: Range<usize>,
        nulls: Vec<&Known>,
        found: &[(usize, &Known)],
    ) -> Result<()> {
        if nulls.is_empty() && found.is_empty() {
            return Ok(());
        }
        let (granule, stride) = (spread.granule as usize, spread.stride as usize);
        let first = |known: &Known| spread.first(known.request.ty).map_or(usize::MAX / 2, |first| first as usize);
        let mut blank = vec![0; stride];
        nulls.iter().for_each(|null| put(&mut blank, first(null), &null.data.bytes));
        self.real = blank.repeat(wanted.len().div_ceil(granule));
        for (at, known) in found.iter().filter(|(at, _)| *at >= wanted.start) {
            if !(at - wanted.start).is_multiple_of(granule) {
                return Err(Error::lacking(format_args!(
                    "room for a heap of this size with descriptors at offsets that are no multiples of {granule}"
                )));
            }
            put(&mut self.real, (at - wanted.start) / granule * stride + first(known), &known.data.bytes);
        }
        Ok(())
    }

    fn in_place(
        &mut self,
        bytes: &[u8],
        wanted: Range<usize>,
        nulls: Vec<&Known>,
        found: &[(usize, &Known)],
        is_same_device: bool,
    ) -> Result<()> {
        let differ = |pair: &[(usize, &Known)]| {
            pair[0].0 == pair[1].0
                && pair[0].1.data.bytes.iter().zip(&pair[1].1.data.bytes).any(|(one, other)| one != other)
        };
        if !is_same_device && (found.windows(2).any(differ) || nulls.iter().any(|null| !is_zero(&null.data.bytes))) {
            return Err(Error::lacking(
                "room in its heaps to tell apart descriptors of several types that had the same bytes in capture",
            ));
        }
        self.real.extend_from_slice(bytes);
        for same_start in found.chunk_by(|one, other| one.0 == other.0) {
            let mut oldest_first = same_start.to_vec();
            oldest_first.sort_unstable_by_key(|(_, known)| known.serial);
            let changed = oldest_first.iter().filter(|(_, known)| !known.data.is_unchanged);
            changed.for_each(|(at, known)| put(&mut self.real, *at, &known.data.bytes));
        }
        self.real.truncate(wanted.end);
        self.real.drain(..wanted.start);
        Ok(())
    }
}

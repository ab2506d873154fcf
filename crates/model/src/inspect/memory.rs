//! The bytes that the host wrote, followed through transfers, and where the device may have written over them.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::rc::Rc;

use vkreplay_formats::Id;
use vkreplay_state::ranges::{RangeMap, common, sized, within};

use crate::budget::{Charge, Ledger};
use crate::object::{Obj, Place};
use crate::recording::{Source, Transfer};
use crate::state::resolve_range;

/// Up to this much, all allocations are followed, which saves finding out first which of them matter.
const EVERYTHING_BYTES: usize = 256 << 20;
const PIECE_BYTES: usize = 3 * size_of::<Piece>();

/// A stretch of an allocation.
#[derive(Clone, PartialEq)]
pub(super) struct Region {
    pub memory: Obj,
    pub range: Range<u64>,
}

impl Region {
    /// The part of a range that is inside its buffer. `None` for a sparse buffer.
    pub fn of(buffer: &Obj, offset: u64, range: u64) -> Option<Self> {
        let buffer = buffer.buffer()?;
        let (memory, base) = buffer.bound.get()?;
        let end = offset.saturating_add(resolve_range(offset, range, buffer.size)).min(buffer.size);
        Some(Self { memory: memory.clone(), range: base.saturating_add(offset.min(end))..base.saturating_add(end) })
    }

    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The part of it that starts at `offset` and has at most `size` bytes.
    pub fn part(&self, offset: u64, size: u64) -> Self {
        let start = self.range.start.saturating_add(offset).min(self.range.end);
        Self { memory: self.memory.clone(), range: start..start.saturating_add(size).min(self.range.end) }
    }
}

/// How bytes came to be where they are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Origin {
    /// Orders all writes and draws as they take effect.
    pub tick: u64,
    /// The call before the host's write, or the command that carried the bytes.
    pub place: Place,
    pub is_mapped_write: bool,
    /// The transfer that last moved them.
    pub copied_by: Option<Place>,
}

impl Origin {
    /// One copy moves bytes of many writes.
    pub fn recency(&self) -> (u64, u64) {
        (self.tick, self.place.call)
    }
}

struct Chunk {
    /// Repeated as often as needed.
    bytes: Rc<[u8]>,
    _charge: Charge,
}

#[derive(Clone)]
struct Piece {
    chunk: Rc<Chunk>,
    /// The offset in the allocation that the chunk's first byte has, or would have.
    start: u64,
    origin: Origin,
}

/// Neighbours that are equal are joined, which is right only for parts of one write.
impl PartialEq for Piece {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.chunk, &other.chunk) && (self.start, self.origin) == (other.start, other.origin)
    }
}

struct Allocation {
    pieces: RangeMap<u64, Piece>,
    /// The latest command that may have written there since.
    device_writes: RangeMap<u64, Place>,
    charge: Charge,
}

/// Which allocations to follow.
#[derive(Clone)]
pub(super) enum Scope {
    Everything,
    Only(BTreeSet<Id>),
}

pub(super) struct Memory {
    scope: Scope,
    allocations: HashMap<Id, Allocation>,
    /// For each allocation, those that were copied into it.
    sources: HashMap<Id, BTreeSet<Id>>,
    /// For each allocation, its stretches that another has too, and where that one has them.
    aliases: HashMap<Id, Vec<(Range<u64>, Region)>>,
    /// For the sources and the aliases.
    held: Charge,
    contents: Ledger,
    tick: u64,
    /// The latest draw that could write to exposed buffers, and the latest that could write through addresses.
    latest_indirect: [Option<(u64, Place)>; 2],
}

/// The ways in which a draw can write that no bound descriptor shows.
#[derive(Clone, Copy)]
pub(super) enum Indirect {
    ExposedBuffers,
    Addresses,
}

impl Memory {
    pub fn new(scope: Scope, ledger: &Ledger) -> Self {
        let (allocations, sources, aliases, contents, latest_indirect) = Default::default();
        let held = ledger.charge(0);
        Self { scope, allocations, sources, aliases, held, contents, tick: 0, latest_indirect }
    }

    pub fn follows(&self, memory: Id) -> bool {
        match &self.scope {
            Scope::Everything => true,
            Scope::Only(followed) => followed.contains(&memory),
        }
    }

    pub fn follows_any(&self) -> bool {
        !matches!(&self.scope, Scope::Only(followed) if followed.is_empty())
    }

    /// The scope that has these allocations too, and all that was copied into them.
    pub fn widened(&self, wanted: BTreeSet<Id>) -> Scope {
        let (mut followed, mut next) = (BTreeSet::new(), Vec::from_iter(wanted));
        if let Scope::Only(earlier) = &self.scope {
            next.extend(earlier);
        }
        while let Some(memory) = next.pop() {
            if followed.insert(memory) {
                next.extend(self.sources.get(&memory).into_iter().flatten());
            }
        }
        Scope::Only(followed)
    }

    pub fn forget(&mut self, memory: Id) {
        self.allocations.remove(&memory);
        for (_, other) in self.aliases.remove(&memory).into_iter().flatten() {
            self.aliases.entry(other.memory.id).and_modify(|all| all.retain(|(_, back)| back.memory.id != memory));
        }
    }

    /// From now on the two regions are the same bytes, which the older has so far.
    pub fn alias(&mut self, new: Region, old: Region) {
        self.mirror(&old, &new);
        for (this, other) in [(&new, &old), (&old, &new)] {
            self.sources.entry(this.memory.id).or_default().insert(other.memory.id);
            self.aliases.entry(this.memory.id).or_default().push((this.range.clone(), other.clone()));
            self.held.add(2 * PIECE_BYTES);
        }
    }

    pub fn host_write(&mut self, memory: &Obj, offset: u64, bytes: &[u8], after: Place) {
        let region = Region { memory: memory.clone(), range: sized(offset, bytes.len() as u64) };
        if self.follows(memory.id) {
            self.store(&region, bytes.into(), after, true);
        }
    }

    pub fn transfer(&mut self, transfer: &Transfer, place: Place, has_address: impl Fn(Id) -> bool) {
        let Some(to) = Region::of(&transfer.buffer, transfer.offset, transfer.size) else { return };
        match &transfer.source {
            Source::Bytes(bytes) => self.store(&to, bytes.clone(), place, false),
            Source::Word(word) => self.store(&to.part(0, to.len() / 4 * 4), word[..].into(), place, false),
            Source::Device => self.note_device_write(&to, place),
            Source::Buffer(buffer, offset) => match Region::of(buffer, *offset, to.len()) {
                None => self.note_device_write(&to, place),
                Some(from) => {
                    let writer = self.indirect_writer(buffer, &from, has_address(buffer.id));
                    self.copy(&from, &to.part(0, from.len()), place);
                    writer.into_iter().for_each(|place| self.note_device_write(&to, place));
                }
            },
        }
    }

    /// Notes that a command may have written to a region.
    pub fn note_device_write(&mut self, region: &Region, place: Place) {
        self.change(region, |allocation| allocation.device_writes.insert(region.range.clone(), place));
    }

    pub fn draw_may_write(&mut self, way: Indirect, place: Place) {
        self.tick += 1;
        self.latest_indirect[way as usize] = Some((self.tick, place));
    }

    fn store(&mut self, region: &Region, bytes: Rc<[u8]>, place: Place, is_mapped_write: bool) {
        self.tick += 1;
        let origin = Origin { tick: self.tick, place, is_mapped_write, copied_by: None };
        let chunk = Rc::new(Chunk { _charge: self.contents.charge(bytes.len()), bytes });
        self.change(region, |allocation| {
            allocation.pieces.insert(region.range.clone(), Piece { chunk, start: region.range.start, origin });
            allocation.device_writes.remove(region.range.clone());
        });
    }

    fn copy(&mut self, from: &Region, to: &Region, place: Place) {
        if self.sources.entry(to.memory.id).or_default().insert(from.memory.id) {
            self.held.add(PIECE_BYTES);
        }
        if !self.follows(to.memory.id) {
            return;
        }
        self.tick += 1;
        let tick = self.tick;
        let carried = self.carry(from, to, |origin| Origin { tick, copied_by: Some(place), ..origin });
        self.change(to, carried);
    }

    fn mirror(&mut self, from: &Region, to: &Region) {
        let carried = self.carry(from, to, |origin| origin);
        self.change_alone(to, carried);
    }

    /// The change that gives `to` what `from` holds now.
    fn carry(&self, from: &Region, to: &Region, origin: impl Fn(Origin) -> Origin) -> Box<dyn FnOnce(&mut Allocation)> {
        let shift = to.range.start.wrapping_sub(from.range.start);
        let moved = |range: Range<u64>| range.start.wrapping_add(shift)..range.end.wrapping_add(shift);
        let (mut pieces, mut device_writes) = (Vec::new(), Vec::new());
        if let Some(source) = self.allocation(from) {
            let range = from.part(0, to.len()).range;
            pieces.extend(within(&source.pieces, range.clone()).map(|(range, piece)| {
                let origin = origin(piece.origin);
                (moved(range), Piece { chunk: piece.chunk.clone(), start: piece.start.wrapping_add(shift), origin })
            }));
            device_writes.extend(within(&source.device_writes, range).map(|(range, place)| (moved(range), *place)));
        }
        let target = to.range.clone();
        Box::new(move |allocation| {
            allocation.pieces.remove(target.clone());
            allocation.device_writes.remove(target);
            pieces.into_iter().for_each(|(range, piece)| allocation.pieces.insert(range, piece));
            device_writes.into_iter().for_each(|(range, place)| allocation.device_writes.insert(range, place));
        })
    }

    /// Changes a region in every allocation that has it.
    fn change(&mut self, region: &Region, change: impl FnOnce(&mut Allocation)) {
        self.change_alone(region, change);
        for (shared, other) in self.aliases.get(&region.memory.id).cloned().into_iter().flatten() {
            if let Some(range) = common(&region.range, &shared) {
                let to = other.part(range.start - shared.start, range.end - range.start);
                self.mirror(&Region { memory: region.memory.clone(), range }, &to);
            }
        }
    }

    fn change_alone(&mut self, region: &Region, change: impl FnOnce(&mut Allocation)) {
        if !self.follows(region.memory.id) || !region.memory.is_alive() {
            return;
        }
        let allocation = self.allocations.entry(region.memory.id).or_insert_with(|| Allocation {
            pieces: RangeMap::new(),
            device_writes: RangeMap::new(),
            charge: self.contents.charge(0),
        });
        change(allocation);
        allocation.charge.set((allocation.pieces.len() + allocation.device_writes.len() + 8) * PIECE_BYTES);
        if matches!(self.scope, Scope::Everything) && self.contents.total() > EVERYTHING_BYTES {
            self.scope = Scope::Only(BTreeSet::new());
            self.allocations.clear();
        }
    }

    /// The bytes held here, beside those on the model's ledger.
    pub fn bytes_held(&self) -> usize {
        self.contents.total()
    }

    fn allocation(&self, region: &Region) -> Option<&Allocation> {
        self.allocations.get(&region.memory.id).filter(|_| region.memory.is_alive())
    }

    /// The stretches of a region that were written, as offsets from its start.
    pub fn written(&self, region: &Region) -> impl Iterator<Item = (Range<u64>, Origin)> {
        let (range, base) = (region.range.clone(), region.range.start);
        let pieces = self.allocation(region).into_iter().flat_map(move |known| within(&known.pieces, range.clone()));
        pieces.map(move |(range, piece)| (range.start - base..range.end - base, piece.origin))
    }

    /// The latest write to a region.
    pub fn origin(&self, region: &Region) -> Option<Origin> {
        self.written(region).map(|(_, origin)| origin).max_by_key(Origin::recency)
    }

    /// The bytes of a region, which the caller has made short enough. What was never written reads as zero.
    pub fn read(&self, region: &Region) -> Vec<u8> {
        let mut bytes = vec![0; region.len() as usize];
        for (range, piece) in
            self.allocation(region).into_iter().flat_map(|known| within(&known.pieces, region.range.clone()))
        {
            let source = &piece.chunk.bytes;
            let skipped = range.start.wrapping_sub(piece.start).checked_rem(source.len() as u64).unwrap_or(0);
            let target =
                &mut bytes[(range.start - region.range.start) as usize..(range.end - region.range.start) as usize];
            target
                .iter_mut()
                .zip(source[skipped as usize..].iter().chain(source.iter().cycle()))
                .for_each(|(to, from)| *to = *from);
        }
        bytes
    }

    /// A command that may have changed a buffer's region since its bytes were written.
    pub fn device_writer(&self, buffer: &Obj, region: &Region, has_address: bool) -> Option<Place> {
        let device_writes =
            self.allocation(region).into_iter().flat_map(|known| within(&known.device_writes, region.range.clone()));
        let writers = device_writes.map(|(_, place)| *place).chain(self.indirect_writer(buffer, region, has_address));
        writers.max_by_key(|place| place.call)
    }

    fn indirect_writer(&self, buffer: &Obj, region: &Region, has_address: bool) -> Option<Place> {
        let open = [buffer.buffer()?.exposed.get(), has_address];
        let draws = self.latest_indirect.iter().zip(open).filter_map(|(draw, open)| draw.filter(|_| open));
        let (tick, place) = draws.max_by_key(|(tick, _)| *tick)?;
        let since = self.written(region).filter(|(_, origin)| origin.tick > tick);
        (since.map(|(range, _)| range.end - range.start).sum::<u64>() < region.len()).then_some(place)
    }
}

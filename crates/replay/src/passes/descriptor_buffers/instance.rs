//! The real descriptors that stand for one set's captured bytes.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, DescriptorBindingFlags as BindingFlags, DescriptorType as Type};
use vkreplay_state::opaque::{Request, Sizes};
use xxhash_rust::xxh3::xxh3_64;

use super::dictionary::{Dictionary, Found};
use super::layouts::{Binding, Layout};
use crate::Result;
use crate::pass::Below;
use crate::passes::moved::mirror::{Mirror, Place};
use crate::spans::Span;

/// So many descriptors are skipped at once when none of them has been written.
const RUN: u32 = 64;

/// Where the real descriptors are.
#[derive(Clone, Copy)]
pub enum Home {
    Heap(Span),
    Set(vk::DescriptorSet),
}

pub enum Value {
    Descriptor(Request, Box<[u8]>),
    InlineBlock(Vec<u8>),
}

pub struct Change {
    /// An index into the layout's bindings.
    pub binding: usize,
    pub element: u32,
    pub value: Value,
    /// A transfer overwrote a descriptor that earlier work may still have to read.
    pub is_ordered_by_device: bool,
    /// For [`Instance::commit`].
    pub slot: usize,
    pub serial: u64,
}

pub type SharedInstance = Rc<RefCell<Instance>>;

pub struct Instance {
    pub layout: Rc<Layout>,
    pub place: Place,
    /// Captured bytes, up to the end of the buffer.
    pub length: u64,
    pub home: Home,
    /// Other command buffers use it too.
    pub is_shared: bool,
    /// The latest submission that uses it.
    pub submission: u64,
    /// For each descriptor the serial of its meaning, and for each inline block a hash. Zero if nothing was written.
    written: Vec<u64>,
    /// The mirror's clock and the dictionary's revision when it was last brought up to date.
    seen: Option<(u64, u64)>,
}

/// What changes are worked out from.
pub struct Captured<'a> {
    pub mirror: &'a Mirror,
    pub dictionary: &'a mut Dictionary,
    pub sizes: &'a Sizes,
}

fn slots(binding: &Binding, length: u64) -> u32 {
    let count = binding.count_within(length);
    if binding.declared.ty == Type::INLINE_UNIFORM_BLOCK { count.min(1) } else { count }
}

impl Instance {
    pub fn new(layout: Rc<Layout>, place: Place, length: u64, home: Home, is_shared: bool) -> Self {
        let written = vec![0; layout.bindings.iter().map(|binding| slots(binding, length) as usize).sum()];
        Self { layout, place, length, home, is_shared, submission: 0, written, seen: None }
    }

    /// Whether the host, and only the host, has written to the set since it was last brought up to date.
    pub fn has_late_writes(&self, mirror: &Mirror) -> bool {
        let stamps = mirror.stamps(self.place, self.length);
        self.seen.is_some_and(|(clock, _)| stamps.any > clock && stamps.device <= clock)
    }

    /// What must be written to bring it up to date. Descriptors that mean nothing are left as they are.
    pub fn changes(&self, captured: &mut Captured<'_>, below: &mut Below<'_>) -> Result<Vec<Change>> {
        let Captured { mirror, dictionary, sizes } = captured;
        let unchanged_until =
            self.seen.filter(|(_, revision)| *revision == dictionary.revision()).map(|(clock, _)| clock);
        let (mut changes, mut first_slot, mut bytes) = (Vec::new(), 0, Vec::new());
        if unchanged_until >= Some(mirror.stamps(self.place, self.length).any) {
            return Ok(changes);
        }
        for (index, binding) in self.layout.bindings.iter().enumerate() {
            let (count, placement) = (binding.count_within(self.length), binding.captured);
            let is_block = binding.declared.ty == Type::INLINE_UNIFORM_BLOCK;
            let run = if is_block { count.max(1) } else { RUN };
            for first in (0..count).step_by(run as usize) {
                let elements = first..count.min(first.saturating_add(run));
                let stamps =
                    placement.pieces(&elements).map(|it| mirror.stamps(self.place.plus(it.start), it.end - it.start));
                if unchanged_until >= Some(stamps[0].any.max(stamps[1].any)) {
                    continue;
                }
                let by_device = self.seen.is_some_and(|(clock, _)| stamps.iter().any(|it| it.device > clock));
                for element in if is_block { 0..1 } else { elements.clone() } {
                    let wanted = if is_block { elements.clone() } else { element..element + 1 };
                    self.gather(placement.pieces(&wanted), &mut bytes, mirror, below)?;
                    let slot = first_slot + element as usize;
                    let types = binding.declared.types().iter().map(|ty| (*ty, sizes.of(*ty)));
                    let (serial, value) = match (!is_block).then(|| dictionary.find(&bytes, types)) {
                        None => (xxh3_64(&bytes) | 1, Value::InlineBlock(bytes.clone())),
                        Some(Found::Alive(meaning)) if meaning.serial != self.written[slot] => {
                            (meaning.serial, Value::Descriptor(meaning.request, meaning.data.clone()))
                        }
                        Some(Found::Unknown) if is_suspicious(binding, &bytes) => {
                            below.report.count("descriptors not recognised", 1);
                            below.report.warn(
                                "a bound set has bytes that no vkGetDescriptorEXT gave; that is harmless unless a shader \
                                 reads that descriptor",
                            );
                            continue;
                        }
                        Some(_) => continue,
                    };
                    if serial != self.written[slot] {
                        let is_ordered_by_device = by_device && self.written[slot] != 0;
                        changes.push(Change { binding: index, element, value, is_ordered_by_device, slot, serial });
                    }
                }
            }
            first_slot += slots(binding, self.length) as usize;
        }
        Ok(changes)
    }

    fn gather(
        &self,
        pieces: [Range<u64>; 2],
        bytes: &mut Vec<u8>,
        mirror: &Mirror,
        below: &mut Below<'_>,
    ) -> Result<()> {
        bytes.clear();
        for piece in pieces.into_iter().filter(|piece| !piece.is_empty()) {
            let start = bytes.len();
            bytes.resize(start + (piece.end - piece.start) as usize, 0);
            mirror.read(self.place.plus(piece.start), &mut bytes[start..], below)?;
        }
        Ok(())
    }

    /// Notes that its changes have been written.
    pub fn commit(&mut self, changes: &[Change], mirror: &Mirror, dictionary: &Dictionary) {
        changes.iter().for_each(|change| self.written[change.slot] = change.serial);
        self.seen = Some((mirror.clock, dictionary.revision()));
    }
}

/// Whether the program would be expected to have put a descriptor there.
fn is_suspicious(binding: &Binding, bytes: &[u8]) -> bool {
    let is_sparse =
        binding.declared.flags.intersects(BindingFlags::PARTIALLY_BOUND | BindingFlags::VARIABLE_DESCRIPTOR_COUNT);
    !is_sparse && bytes.iter().any(|byte| *byte != 0)
}

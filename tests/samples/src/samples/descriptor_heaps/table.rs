//! The descriptors that `shaders/heap_table.glsl` reads: two of each type, in three editions.

use crate::heap::WIDEST_ALIGNMENT;
use crate::newer::heap::{Mapping, Place, Sampling};
use crate::*;

pub const EDITIONS: usize = 3;
pub const WORDS: usize = 2 * Source::KINDS.len();

/// The distance between descriptors in a heap that has one size of slot for all types.
pub fn slot_size(gpu: &Gpu) -> u64 {
    let limits = gpu.heap_properties();
    limits.image_size.max(limits.buffer_size).next_multiple_of(limits.image_alignment.max(limits.buffer_alignment))
}

/// Words that only an address leads to.
pub fn results(gpu: &Gpu, count: usize) -> Buffer {
    gpu.buffer_for(count, Memory::Device, Usage::SHADER_DEVICE_ADDRESS)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Spacing {
    /// One size of slot for all types, as Direct3D 12 has it.
    Slots,
    /// Each type as tight as the device allows.
    Tight,
}

/// The two descriptors of a binding in one heap. A combined image sampler has a pair in each.
pub struct Pair {
    pub binding: u32,
    pub is_samplers: bool,
    /// From the start of the table.
    pub offset: u64,
    pub stride: u64,
    pub editions: [[Described; 2]; EDITIONS],
}

/// A heap with room for a table of each edition.
pub struct Shelf {
    pub heap: Heap,
    first: u64,
    pub table_size: u64,
    /// What an index into this heap counts.
    pub unit: u64,
}

impl Shelf {
    pub fn table(&self, table: usize) -> u64 {
        self.first + table as u64 * self.table_size
    }

    pub fn index(&self, table: usize) -> u32 {
        (table as u64 * self.table_size / self.unit) as u32
    }
}

pub struct Tables<'a> {
    gpu: &'a Gpu,
    pub resources: Shelf,
    pub samplers: Shelf,
    pub pairs: Vec<Pair>,
    pub results: Buffer,
    values: [[u32; WORDS]; EDITIONS],
}

impl<'a> Tables<'a> {
    /// Where the resource heap has the image that plain samplers are tried on. The results' descriptor is at 0.
    pub const RULER: u64 = WIDEST_ALIGNMENT;

    /// The tables themselves are left empty.
    pub fn new(gpu: &'a Gpu, spacing: Spacing, memory: Memory) -> Self {
        let (limits, slot) = (gpu.heap_properties(), slot_size(gpu));
        let step = |edition: usize, word: usize| (edition + word) as u32 % 3;
        let own = |edition: usize, word: usize| hash((edition * WORDS + word) as u32) / 2;
        let values = std::array::from_fn(|edition| {
            std::array::from_fn(|word| match word / 2 {
                0 => step(edition, word),
                1 => step(edition, word) + own(edition, word),
                _ => own(edition, word),
            })
        });
        let (mut pairs, mut ends) = (Vec::new(), [0u64; 2]);
        let resources = [Kind::SAMPLED_IMAGE].into_iter().chain(Source::KINDS[2..].iter().copied());
        for (binding, kind) in (0..2).map(|binding| (binding, Kind::SAMPLER)).chain((1..).zip(resources)) {
            let is_samplers = kind == Kind::SAMPLER;
            let (alignment, size) = match kind {
                Kind::SAMPLER => (limits.sampler_alignment, limits.sampler_size),
                _ if spacing == Spacing::Slots => (slot, slot),
                _ if Source::is_buffer(kind) => (limits.buffer_alignment, gpu.heap_descriptor_size(kind)),
                _ => (limits.image_alignment, gpu.heap_descriptor_size(kind)),
            };
            let end = &mut ends[usize::from(is_samplers)];
            let (offset, stride) = (end.next_multiple_of(alignment), size.next_multiple_of(alignment));
            *end = offset + 2 * stride;
            let describe = |edition, word| match is_samplers {
                true => Described::Sampler(step(edition, word)),
                false => gpu.described(kind, own(edition, word)),
            };
            let words = [0, 1].map(|element| 2 * binding as usize + element);
            let editions = std::array::from_fn(|edition| words.map(|word| describe(edition, word)));
            pairs.push(Pair { binding, is_samplers, offset, stride, editions });
        }
        let unit = if spacing == Spacing::Slots { slot } else { limits.image_alignment.max(limits.buffer_alignment) };
        let (first, table_size) = (2 * WIDEST_ALIGNMENT, ends[0].next_multiple_of(unit));
        let heap = Heap::for_resources(gpu, first + EDITIONS as u64 * table_size, memory);
        let resources = Shelf { heap, first, table_size, unit };
        let heap = Heap::for_samplers(gpu, EDITIONS as u64 * ends[1], memory);
        let samplers = Shelf { heap, first: 0, table_size: ends[1], unit: pairs[0].stride };
        let results = results(gpu, WORDS);
        resources.heap.store(gpu, 0, &Described::storage(gpu, &results).bytes(gpu));
        resources.heap.store(gpu, Self::RULER, &gpu.described(Kind::SAMPLED_IMAGE, 0).bytes(gpu));
        Self { gpu, resources, samplers, pairs, results, values }
    }

    /// Mapped heaps in which table `n` holds edition `n`.
    pub fn filled(gpu: &'a Gpu, spacing: Spacing) -> Self {
        let tables = Self::new(gpu, spacing, Memory::Coherent);
        for pair in &tables.pairs {
            for (edition, element) in (0..EDITIONS).flat_map(|edition| [(edition, 0), (edition, 1)]) {
                let offset = tables.offset(pair, edition, element);
                tables.shelf(pair).heap.put(tables.gpu, offset, pair.editions[edition][element]);
            }
        }
        tables
    }

    pub fn shelf(&self, pair: &Pair) -> &Shelf {
        if pair.is_samplers { &self.samplers } else { &self.resources }
    }

    pub fn offset(&self, pair: &Pair, table: usize, element: usize) -> u64 {
        self.shelf(pair).table(table) + pair.offset + element as u64 * pair.stride
    }

    /// `index` adds an index to each pair's place in the first table.
    pub fn mappings(&self, is_packed: bool, index: impl Fn(&Pair, Place) -> Place) -> Vec<Mapping> {
        let place = |pair| index(pair, Place::constant(self.shelf(pair).heap.at(self.offset(pair, 0, 0)), pair.stride));
        let own = |binding, at| Mapping::descriptor((0, binding), Place::constant(self.resources.heap.at(at), 0));
        let mut mappings = vec![own(0, 0), own(1, Self::RULER)];
        for pair in self.pairs.iter().filter(|pair| !pair.is_samplers || pair.binding == 0) {
            let sampling = match (pair.binding, is_packed) {
                (1, true) => Sampling::Packed(place(&self.pairs[1])),
                (1, false) => Sampling::At(place(&self.pairs[1])),
                _ => Sampling::None,
            };
            mappings.push(Mapping::sampled((1, pair.binding), place(pair), sampling));
        }
        mappings
    }

    pub fn bind(&self, commands: Commands) {
        self.resources.heap.bind(commands);
        self.samplers.heap.bind(commands);
    }

    /// What a shader reads when the first elements are of one edition and the second of another.
    pub fn expected(&self, editions: [usize; 2], salt: u32) -> Vec<u32> {
        (0..WORDS).map(|word| self.values[editions[word % 2]][word].wrapping_add(salt)).collect()
    }
}

//! Random places, writes, copies and mappings, read back through a shader. Each frame is another seed.
//!
//! It prints `FRAME DRAW SET BINDING ELEMENT WORD` for each read, so that a test can hold a model of descriptors against
//! the driver. A shader reads the first word behind a buffer, or the debug name of an image plus the step of a sampler.

use super::table::results;
use crate::heap::WIDEST_ALIGNMENT;
use crate::newer::heap::{Direct, Index, Mapping, Place, Sampling};
use crate::samples::addresses::halves;
use crate::*;

/// The types of a heap: [`Source::KINDS`] without the combined one.
const ROWS: [Kind; 7] = [
    Kind::SAMPLER,
    Kind::SAMPLED_IMAGE,
    Kind::STORAGE_IMAGE,
    Kind::UNIFORM_TEXEL_BUFFER,
    Kind::STORAGE_TEXEL_BUFFER,
    Kind::UNIFORM_BUFFER,
    Kind::STORAGE_BUFFER,
];
const CELLS: usize = 10;
const READS: usize = 8;
/// The resource heap starts with the results' descriptor, the ruler's, and a piece of data for each read.
const DATA: u64 = 2 * WIDEST_ALIGNMENT;

/// Descriptors of one type, as closely aligned as the device allows, with what each reads as.
struct Row {
    offset: u64,
    stride: u64,
    values: [u32; CELLS],
}

struct Game<'a> {
    gpu: &'a Gpu,
    dice: Dice,
    /// For each row, what its cells may be given.
    choices: [Vec<(Described, u32)>; ROWS.len()],
    /// The words behind buffer descriptors and addresses.
    words: Buffer,
    /// For indices, addresses and descriptors on their way.
    table: Buffer,
    results: Buffer,
    ruler: Described,
    /// The sampler heap, and then the resource heap.
    heaps: Vec<Heap>,
    rows: Vec<Row>,
}

impl<'a> Game<'a> {
    fn new(gpu: &'a Gpu) -> Self {
        let words = gpu.upload(&noise(1, 64 * 8), Gpu::any_heap_use());
        let choice = |kind: Kind, n: u32| match kind {
            Kind::SAMPLER => (Described::Sampler(n % 3), n % 3),
            Kind::SAMPLED_IMAGE | Kind::STORAGE_IMAGE => {
                let value = hash(kind.as_raw() as u32 * 8 + n) / 2;
                let described = gpu.described(kind, value);
                if let Described::Image(_, image, _) = described {
                    gpu.name(image.raw, &value.to_string());
                }
                (described, value)
            }
            _ => (Described::buffer(gpu, kind, &words, 256 * u64::from(n), 16), Self::word(n as usize)),
        };
        Self {
            gpu,
            dice: Dice(0),
            choices: ROWS.map(|kind| (0..6).map(|n| choice(kind, n)).collect()),
            words,
            table: gpu.buffer_for(128, Memory::Device, Gpu::any_heap_use()),
            results: results(gpu, READS),
            ruler: gpu.described(Kind::SAMPLED_IMAGE, 0),
            heaps: Vec::new(),
            rows: Vec::new(),
        }
    }

    /// The word at `256 * n` in the buffer of words.
    fn word(n: usize) -> u32 {
        noise(1, 64 * n + 1)[64 * n]
    }

    fn heap(&self, row: usize) -> Heap {
        self.heaps[row.min(1)]
    }

    fn lay_out(&mut self) {
        let (gpu, limits) = (self.gpu, self.gpu.heap_properties());
        let mut ends = [0, DATA + READS as u64 * WIDEST_ALIGNMENT];
        self.rows = Vec::from_iter(ROWS.into_iter().enumerate().map(|(row, kind)| {
            let alignment = match kind {
                Kind::SAMPLER => limits.sampler_alignment,
                _ if Source::is_buffer(kind) => limits.buffer_alignment,
                _ => limits.image_alignment,
            };
            let mut spaced = |bytes: u64| bytes.next_multiple_of(alignment) + self.dice.below(3) as u64 * alignment;
            let (offset, stride) = (spaced(ends[row.min(1)]), spaced(gpu.heap_descriptor_size(kind)));
            ends[row.min(1)] = offset + CELLS as u64 * stride;
            Row { offset, stride, values: [0; CELLS] }
        }));
        self.heaps.drain(..).for_each(|heap| gpu.free(heap.buffer));
        let [first, second] = [(); 2].map(|()| self.dice.pick(&[Memory::Coherent, Memory::Device]));
        self.heaps = vec![Heap::for_samplers(gpu, ends[0], first), Heap::for_resources(gpu, ends[1], second)];
        self.heaps[1].store(gpu, 0, &Described::storage(gpu, &self.results).bytes(gpu));
        self.heaps[1].store(gpu, WIDEST_ALIGNMENT, &self.ruler.bytes(gpu));
    }

    /// Replaces one descriptor: by the host if that may be, or else by one of three commands.
    fn write(&mut self, commands: Option<Commands>, row: usize, cell: usize) {
        let (heap, (described, mut value)) = (self.heap(row), self.dice.pick(&self.choices[row]));
        let (Row { offset, stride, values }, other) =
            (&self.rows[row], (cell + 1 + self.dice.below(CELLS - 1)) % CELLS);
        let [to, from] = [cell, other].map(|cell| heap.in_buffer(offset + cell as u64 * stride) as usize / 4);
        let descriptor = words(&described.bytes(self.gpu));
        match (commands, self.dice.below(3)) {
            (None, 0) => heap.put(self.gpu, offset + cell as u64 * stride, described),
            (None, _) => heap.buffer.write(to, &descriptor),
            (Some(commands), 0) if values[other] != u32::MAX => {
                commands.copy(&heap.buffer, from, &heap.buffer, to, descriptor.len());
                value = values[other];
            }
            (Some(commands), 1) => {
                commands.update(&self.table, 64, &descriptor);
                commands.copy(&self.table, 64, &heap.buffer, to, descriptor.len());
            }
            (Some(commands), _) => commands.update(&heap.buffer, to, &descriptor),
        }
        self.rows[row].values[cell] = value;
    }

    /// A place whose element `element` is a random cell of a row; the index that it takes; and what the cell reads as.
    fn aim(&mut self, row: usize, element: usize, index: Index) -> (Place, u32, u32) {
        let Row { offset, stride, values } = self.rows[row];
        let skipped = if matches!(index, Index::IndirectArray(..)) { 0 } else { element };
        let cell = skipped + self.dice.below(CELLS - skipped);
        let base = if index == Index::None { cell - skipped } else { self.dice.below(cell - skipped + 1) };
        let place = Place::constant(self.heap(row).at(offset + base as u64 * stride), stride).indexed(index, stride);
        (place, (cell - skipped - base) as u32, values[cell])
    }

    /// Maps an element to descriptors, records what supplies their indices, and gives what it reads as.
    fn map_descriptors(
        &mut self,
        commands: Commands,
        kind: Kind,
        binding: (u32, u32),
        element: usize,
    ) -> (Mapping, u32) {
        let (source, near, far) =
            (self.dice.below(4), 8 + 8 * self.dice.below(8) as u32, 4 * self.dice.below(8) as u32);
        let index = |shift: u32| {
            let (near, far) = (near + shift, far + shift);
            [Index::None, Index::Pushed(near), Index::Indirect(near, far), Index::IndirectArray(near, far)][source]
        };
        let (table, address) = (self.table, halves(self.gpu.address(&self.table)));
        let supply = |index: Index, word: u32| match index {
            Index::Pushed(near) => commands.push_data(near, &[word]),
            Index::Indirect(near, far) | Index::IndirectArray(near, far) => {
                commands.push_data(near, &address);
                commands.update(&table, far as usize / 4 + if source == 3 { element } else { 0 }, &[word]);
            }
            _ => {}
        };
        let row = ROWS.iter().position(|own| *own == kind).unwrap_or(1);
        let (place, mut word, mut value) = self.aim(row, element, index(0));
        let mut sampling = Sampling::None;
        if kind == Kind::COMBINED_IMAGE_SAMPLER {
            let (sampler, sampler_word, step) = self.aim(0, element, index(96));
            value += step;
            if source > 0 && self.dice.below(2) == 0 {
                (sampling, word) = (Sampling::Packed(sampler), word | sampler_word << 20);
            } else {
                sampling = Sampling::At(sampler);
                supply(index(96), sampler_word);
            }
        }
        supply(index(0), word);
        (Mapping::sampled(binding, place, sampling), value)
    }

    /// The same for a uniform buffer that has no descriptor.
    fn map_directly(&mut self, commands: Commands, read: u64) -> (Direct, u32) {
        let (near, n, heap) = (8 + 8 * self.dice.below(8) as u32, self.dice.below(6), self.heaps[1]);
        let (address, data) = (halves(self.gpu.address(&self.words) + 256 * n as u64), noise(self.dice.0, 16));
        match self.dice.below(4) {
            0 => {
                commands.update(&heap.buffer, heap.in_buffer(DATA + read * WIDEST_ALIGNMENT) as usize / 4, &data);
                commands.push_data(near, &[(read * WIDEST_ALIGNMENT) as u32]);
                (Direct::HeapData(heap.at(DATA) as u32, near), data[0])
            }
            1 => {
                commands.push_data(near, &data);
                (Direct::PushData(near), data[0])
            }
            2 => {
                commands.push_data(near, &address);
                (Direct::PushAddress(near), Self::word(n))
            }
            _ => {
                commands.update(&self.table, 2 * n, &address);
                commands.push_data(near, &halves(self.gpu.address(&self.table)));
                (Direct::IndirectAddress(near, 8 * n as u32), Self::word(n))
            }
        }
    }

    fn read(&mut self, commands: Commands, read: usize, kind: Kind) -> (Slot, u32) {
        let (set, first) = (1 + self.dice.below(3) as u32, self.dice.below(5) as u32);
        let (mapping, value, slot, count) = if kind == Kind::INLINE_UNIFORM_BLOCK {
            let (direct, value) = self.map_directly(commands, read as u64);
            (Mapping::direct((set, first), direct), value, (set, first, 0), 1)
        } else {
            let (later, count) = (self.dice.below(3) as u32, 1 + self.dice.below(3));
            let element = self.dice.below(count) as u32;
            let (mapping, value) = self.map_descriptors(commands, kind, (set, first), (later + element) as usize);
            (Mapping { binding_count: later + 1, ..mapping }, value, (set, first + later, element), count as u32)
        };
        let own = Mapping::descriptor((0, 0), Place::constant(self.heaps[1].at(0), WIDEST_ALIGNMENT));
        let mappings = [Mapping { binding_count: 2, ..own }, mapping];
        commands.push_data(0, &[read as u32, 0]);
        commands.dispatch(self.gpu.heap_compute(&Probe::code(kind, slot, count), &mappings), 1);
        (slot, value)
    }

    fn round(&mut self, seed: u32) -> Vec<(Slot, u32)> {
        self.dice = Dice(hash(seed));
        self.lay_out();
        let (gpu, mut reads) = (self.gpu, Vec::new());
        // The probe for an inline block reads one uniform buffer that is no array.
        let kinds = [&Source::KINDS[..], &[Kind::COMBINED_IMAGE_SAMPLER], &[Kind::INLINE_UNIFORM_BLOCK; 3]].concat();
        gpu.run(|commands| {
            for row in 0..ROWS.len() {
                self.rows[row].values = [u32::MAX; CELLS];
                let by_device = (self.heap(row).buffer.mapping == 0).then_some(commands);
                (0..CELLS).for_each(|cell| self.write(by_device, row, cell));
            }
            self.heaps.iter().for_each(|heap| heap.bind(commands));
            for read in 0..READS {
                for _ in 0..4 {
                    let (row, cell) = (self.dice.below(ROWS.len()), self.dice.below(CELLS));
                    self.write(Some(commands), row, cell);
                }
                reads.push(self.read(commands, read, kinds[(seed as usize * READS + read) % kinds.len()]));
            }
        });
        reads
    }
}

pub fn print_reads(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut game = Game::new(gpu);
    for frame in screen.frames() {
        let (slots, expected): (Vec<_>, Vec<_>) = game.round(frame).into_iter().unzip();
        for (draw, ((set, binding, element), word)) in (1..).zip(slots.into_iter().zip(gpu.download(&game.results))) {
            println!("{frame} {draw} {set} {binding} {element} {word}");
        }
        screen.show(&game.results, &expected)?;
    }
    Ok(())
}

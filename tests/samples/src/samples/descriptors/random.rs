//! Random layouts, writes, copies, pushes and binds, read back through a shader.
//!
//! The sample does not work out what a descriptor holds. It prints `DRAW SET BINDING ELEMENT WORD` for each read, so
//! that a test can hold a model of descriptors against the driver. Each "frame" is another seed. What a shader reads
//! is the first word behind a buffer, or the sum of the debug names of an image view and a sampler.

use crate::*;
use ash::khr;
use std::collections::HashMap;
use vk::DescriptorSetLayoutCreateFlags as LayoutFlags;

const DYNAMIC: [Kind; 2] = [Kind::UNIFORM_BUFFER_DYNAMIC, Kind::STORAGE_BUFFER_DYNAMIC];
const INLINE: Kind = Kind::INLINE_UNIFORM_BLOCK;
/// The tested sets are 1 to this one, which is pushed.
const PUSHED: u32 = 4;

/// Bindings that an update may roll over, as the binding and the element of each descriptor.
#[derive(Clone)]
struct Run {
    kind: Kind,
    immutable: bool,
    places: Vec<(u32, u32)>,
}

struct Game<'a> {
    gpu: &'a Gpu,
    dice: Dice,
    sources: HashMap<Kind, Vec<Source>>,
}

impl<'a> Game<'a> {
    fn new(gpu: &'a Gpu) -> Self {
        let buffer = gpu.upload(&noise(1, 64 * 16), Usage::UNIFORM_BUFFER);
        let source = |kind: Kind, index: u32| {
            if Source::is_buffer(kind) {
                return Source::range(kind, &buffer, 256 * u64::from(index), 16);
            }
            let source = gpu.source(kind, hash(kind.as_raw() as u32 * 8 + index) / 2);
            let step = if source.image.sampler == vk::Sampler::null() { 0 } else { source.value % 3 };
            if source.image.sampler != vk::Sampler::null() {
                gpu.name(source.image.sampler, &step.to_string());
            }
            if source.image.image_view != vk::ImageView::null() {
                gpu.name(source.image.image_view, &(source.value - step).to_string());
            }
            source
        };
        let kinds = Source::KINDS.into_iter().chain(DYNAMIC);
        Self {
            gpu,
            dice: Dice(0),
            sources: kinds.map(|kind| (kind, (0..8).map(|index| source(kind, index)).collect())).collect(),
        }
    }

    /// Runs with empty bindings and gaps in them, declared in any order.
    fn layout(&mut self, kinds: &[Kind], flags: LayoutFlags) -> (SetLayout, Vec<Run>) {
        let (mut bindings, mut runs, mut number) = (Vec::new(), Vec::new(), 0);
        for _ in 0..2 + self.dice.below(2) {
            let kind = self.dice.pick(kinds);
            let (mut places, immutable) = (Vec::new(), kind == Kind::COMBINED_IMAGE_SAMPLER && self.dice.below(2) == 0);
            for index in 0..if kind == INLINE { 1 } else { 1 + self.dice.below(3) } {
                number += self.dice.below(2) as u32;
                let count = if kind == INLINE { 64 } else { self.dice.below(3) as u32 + u32::from(index == 0) };
                let mut binding = Binding::new(number, kind, count);
                if immutable {
                    binding.immutable =
                        self.choose(Kind::SAMPLER, count as usize).iter().map(|s| s.image.sampler).collect();
                }
                bindings.insert(self.dice.below(bindings.len() + 1), binding);
                places.extend((0..count).step_by(if kind == INLINE { 4 } else { 1 }).map(|element| (number, element)));
                number += 1;
            }
            runs.push(Run { kind, immutable, places });
        }
        (self.gpu.set_layout_with(&bindings, flags), runs)
    }

    fn choose(&mut self, kind: Kind, count: usize) -> Vec<Source> {
        (0..count).map(|_| self.dice.pick(&self.sources[&kind])).collect()
    }

    /// Some of a run's places, at most `most`.
    fn part(&mut self, run: &Run, most: usize) -> Run {
        let count = 1 + self.dice.below(run.places.len().min(most));
        Run { places: run.places[self.dice.below(run.places.len() - count + 1)..][..count].to_vec(), ..*run }
    }

    fn write(&mut self, set: vk::DescriptorSet, run: &Run) {
        let ((binding, element), count) = (run.places[0], run.places.len());
        match run.kind {
            INLINE => self.gpu.write_inline(set, binding, element, &noise(self.dice.below(1 << 30) as u32, count)),
            kind => self.gpu.write(set, binding, element, &self.choose(kind, count)),
        }
    }

    fn push(&mut self, commands: Commands, layout: vk::PipelineLayout, run: &Run) {
        let ((binding, element), pushing) = (run.places[0], self.gpu.extension(khr::push_descriptor::Device::new));
        let mut write = Write::new(garbage_handle(), binding, element, &self.choose(run.kind, run.places.len()));
        raw!(pushing.cmd_push_descriptor_set(
            commands.raw,
            vk::PipelineBindPoint::COMPUTE,
            layout,
            PUSHED,
            &[write.raw()]
        ));
    }

    /// Writes or copies a part of one of the runs.
    fn update(&mut self, runs: &[(vk::DescriptorSet, Run)]) {
        let (set, run) = self.dice.pick(runs);
        // lavapipe 25 lets a copy replace an immutable sampler.
        if run.immutable || self.dice.below(2) == 0 {
            let part = self.part(&run, usize::MAX);
            return self.write(set, &part);
        }
        let others: Vec<_> = runs.iter().filter(|(other, alike)| *other != set && alike.kind == run.kind).collect();
        let (source_set, source) = self.dice.pick(&others);
        let from = self.part(source, run.places.len()).places;
        let to = run.places[self.dice.below(run.places.len() - from.len() + 1)];
        let size = if run.kind == INLINE { 4 } else { 1 };
        self.gpu.copy_descriptors((*source_set, from[0].0, from[0].1), (set, to.0, to.1), from.len() as u32 * size);
    }

    /// Gives each slot that was read, with the word that it gave.
    fn round(&mut self, seed: u32) -> Vec<(Slot, u32)> {
        self.dice = Dice(hash(seed));
        let all = [&Source::KINDS[..], &DYNAMIC, &DYNAMIC, &[Kind::COMBINED_IMAGE_SAMPLER]].concat();
        let kinds = [(); 4].map(|()| self.dice.pick(&all));
        let layouts = [(); PUSHED as usize - 1].map(|()| {
            // lavapipe 25 may lay an inline block over the other descriptors of its set.
            let kinds = if self.dice.below(6) == 0 { &[INLINE][..] } else { &kinds };
            self.layout(kinds, LayoutFlags::empty())
        });
        let (push_layout, push_runs) = self.layout(&Source::KINDS, LayoutFlags::PUSH_DESCRIPTOR_KHR);
        let probe =
            Probe::new(self.gpu, &layouts.iter().map(|(layout, _)| layout).chain([&push_layout]).collect::<Vec<_>>());
        let (sets, mut runs) =
            (layouts.each_ref().map(|(layout, _)| [(); 2].map(|()| self.gpu.set(layout))), Vec::new());
        for (pair, (_, own)) in sets.iter().zip(&layouts) {
            runs.extend(pair.iter().flat_map(|set| own.iter().map(|run| (*set, run.clone()))));
        }
        runs.iter().for_each(|(set, run)| self.write(*set, run));
        (0..60).for_each(|_| self.update(&runs));
        let mut slots = Vec::new();
        self.gpu.run(|commands| {
            for turn in 0..3 {
                let first = if turn == 0 { 0 } else { self.dice.below(sets.len()) };
                let end = if turn == 0 { sets.len() } else { first + 1 + self.dice.below(sets.len() - first) };
                let bound: Vec<_> = sets[first..end].iter().map(|pair| self.dice.pick(pair)).collect();
                let dynamic =
                    layouts[first..end].iter().flat_map(|(_, runs)| runs).filter(|run| DYNAMIC.contains(&run.kind));
                let offsets: Vec<_> =
                    dynamic.flat_map(|run| &run.places).map(|_| 256 * self.dice.below(8) as u32).collect();
                commands.bind_sets(probe.layout, 1 + first as u32, &bound, &offsets);
                for run in &push_runs {
                    let run = if turn == 0 { run.clone() } else { self.part(run, 2) };
                    self.push(commands, probe.layout, &run);
                }
                for (set, runs) in (1..).zip(layouts.iter().map(|(_, runs)| runs).chain([&push_runs])) {
                    let run = self.dice.pick(runs);
                    let (binding, element) = self.dice.pick(&run.places);
                    let slot = (set, binding, if run.kind == INLINE { element / 4 } else { element });
                    probe.read_as(commands, slot, run.kind, slots.len() as u32);
                    slots.push((set, binding, element));
                }
            }
        });
        slots.into_iter().zip(self.gpu.download(&probe.results)).collect()
    }
}

pub fn print_reads(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut game = Game::new(gpu);
    for (draw, ((set, binding, element), word)) in (1..).zip(screen.frames().flat_map(|seed| game.round(seed))) {
        println!("{draw} {set} {binding} {element} {word}");
    }
    Ok(())
}

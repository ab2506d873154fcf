//! Samplers that are part of a pipeline, and samplers with registered border colours.

use super::table::{results, slot_size};
use crate::newer::heap::{Mapping, Place, Sampling};
use crate::*;

/// What the image of `shaders/heap_samplers.comp` reads as.
const RULER: u32 = 1000;

/// The heaps of that shader, with room for three samplers.
struct Bench<'a> {
    gpu: &'a Gpu,
    resources: Heap,
    samplers: Heap,
    results: Buffer,
}

impl<'a> Bench<'a> {
    fn new(gpu: &'a Gpu) -> Self {
        let (resources, results) = (Heap::for_resources(gpu, 2 * slot_size(gpu), Memory::Coherent), results(gpu, 3));
        resources.put(gpu, 0, Described::storage(gpu, &results));
        resources.put(gpu, slot_size(gpu), gpu.described(Kind::SAMPLED_IMAGE, RULER));
        let samplers = Heap::for_samplers(gpu, 3 * gpu.heap_properties().sampler_size, Memory::Coherent);
        Self { gpu, resources, samplers, results }
    }

    fn sampler(&self, n: u64) -> Place {
        Place::constant(self.samplers.at(n * self.gpu.heap_properties().sampler_size), 0)
    }

    fn put(&self, n: u64, sampler: Described) {
        self.samplers.put(self.gpu, n * self.gpu.heap_properties().sampler_size, sampler);
    }

    /// `plain` maps bindings 3 and 4.
    fn pipeline(&self, combined: Sampling, plain: &[Mapping]) -> vk::Pipeline {
        let [results, image] = [0, slot_size(self.gpu)].map(|offset| Place::constant(self.resources.at(offset), 0));
        let own = [
            Mapping::descriptor((0, 0), results),
            Mapping::sampled((0, 1), image, combined),
            Mapping::descriptor((0, 2), image),
        ];
        self.gpu.heap_compute(shader!("heap_samplers.comp"), &[&own, plain].concat())
    }

    fn show(&self, screen: &mut Screen, pipeline: vk::Pipeline, expected: [u32; 3]) -> Outcome {
        self.gpu.run(|commands| {
            self.resources.bind(commands);
            self.samplers.bind(commands);
            commands.dispatch(pipeline, 1);
        });
        screen.show(&self.results, &expected)
    }
}

/// Two of the three samplers are embedded, and the pipelines take turns.
pub fn embedded(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (bench, infos) = (Bench::new(gpu), [0, 1, 2].map(Gpu::sampler_info));
    let pipelines = [0, 1].map(|turn| {
        let first = Mapping::sampled((0, 3), Place::constant(0, 0), Sampling::Embedded(&infos[2 - turn]));
        bench.pipeline(Sampling::Embedded(&infos[1 + turn]), &[first, Mapping::descriptor((0, 4), bench.sampler(1))])
    });
    for frame in screen.frames() {
        let turn = frame % 2;
        bench.put(1, Described::Sampler(frame % 3));
        bench.show(screen, pipelines[turn as usize], [1 + turn, 2 - turn, frame % 3].map(|step| RULER + step))?;
    }
    Ok(())
}

/// One colour has the index that the driver chose, and one the index that was asked for. A third is registered anew
/// in each frame, and may get the index of the one before it. One mapping covers both plain samplers.
pub fn border_colours(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let bench = Bench::new(gpu);
    let register = |n, colour, wanted| {
        let index = gpu.register_border(&Described::border_colour(colour), wanted);
        bench.put(n, Described::Border(colour, index));
        index
    };
    let asked = register(1, hash(101), Some(17));
    let chosen = register(0, hash(100), None);
    let mut changing = register(2, 0, None);
    let both = Place { array_stride: gpu.heap_properties().sampler_size as u32, ..bench.sampler(1) };
    let plain = Mapping { binding_count: 2, ..Mapping::descriptor((0, 3), both) };
    let pipeline = bench.pipeline(Sampling::At(bench.sampler(0)), &[plain]);
    let mut colour = 0;
    for frame in screen.frames() {
        bench.show(screen, pipeline, [hash(100), hash(101), colour])?;
        gpu.unregister_border(changing);
        colour = hash(frame);
        changing = register(2, colour, None);
    }
    [asked, chosen, changing].into_iter().for_each(|index| gpu.unregister_border(index));
    Ok(())
}

//! The ways in which a descriptor's bytes get into a heap.

use super::table::{EDITIONS, Spacing, Tables};
use crate::*;

/// But for the first, all descriptors are written at the start, and wait until a frame copies them.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    InPlace,
    /// From ordinary memory.
    Host,
    /// From a mapped buffer.
    Transfer,
    /// From ordinary memory, by `vkCmdUpdateBuffer`.
    Update,
    /// From a device-local buffer, by a compute shader.
    Shader,
}

/// Each frame replaces one element of every binding, and inherits the other.
pub fn by(gpu: &Gpu, screen: &mut Screen, route: Route) -> Outcome {
    let memory = if matches!(route, Route::InPlace | Route::Host) { Memory::Coherent } else { Memory::Device };
    let spacing = if matches!(route, Route::Host | Route::Shader) { Spacing::Slots } else { Spacing::Tight };
    let tables = Tables::new(gpu, spacing, memory);
    let pipeline = gpu.heap_compute(shader!("heap_table.comp"), &tables.mappings(false, |_, place| place));

    // The words of every descriptor, and where those of each pair, edition and element are.
    let (mut stock, mut places) = (Vec::new(), Vec::new());
    for pair in tables.pairs.iter().filter(|_| route != Route::InPlace) {
        let mut written = Described::all_bytes(gpu, pair.editions.as_flattened()).into_iter();
        places.push(pair.editions.map(|elements| {
            elements.map(|_| {
                let first = stock.len();
                stock.extend(written.next().into_iter().flat_map(|bytes| words(&bytes)));
                first..stock.len()
            })
        }));
    }
    let staging = match route {
        Route::Transfer => gpu.mapped(&stock, Usage::empty()),
        Route::Shader => gpu.upload(&stock, Usage::empty()),
        _ => Buffer::default(),
    };
    let kernels = (route == Route::Shader).then(|| {
        [&tables.resources, &tables.samplers].map(|shelf| {
            Kernel::new(gpu, shader!("heap_copy.comp"), &[(&staging).into(), (&shelf.heap.buffer).into()], 0)
        })
    });
    let replace = |commands: Commands, edition: usize, element: usize| {
        for (index, pair) in tables.pairs.iter().enumerate() {
            let (heap, offset) = (tables.shelf(pair).heap, tables.offset(pair, 0, element));
            let to = heap.in_buffer(offset) as usize / 4;
            let from = places.get(index).map_or(0..0, |places| places[edition][element].clone());
            match (route, kernels) {
                (Route::InPlace, _) => heap.put(gpu, offset, pair.editions[edition][element]),
                (Route::Host, _) => heap.buffer.write(to, &stock[from]),
                (Route::Update, _) => commands.update(&heap.buffer, to, &stock[from]),
                (_, None) => commands.copy(&staging, from.start, &heap.buffer, to, from.len()),
                (_, Some(kernels)) => Kernel { count: from.len() as u32, ..kernels[usize::from(pair.is_samplers)] }
                    .run_with(commands, &[from.start as u32, to as u32]),
            }
        }
    };

    let mut editions = [0; 2];
    gpu.run(|commands| replace(commands, 0, 0));
    for frame in screen.frames() {
        let (edition, element) = (frame as usize % EDITIONS, frame as usize % 2);
        editions[element] = edition;
        gpu.run(|commands| {
            replace(commands, edition, element);
            tables.bind(commands);
            commands.push_data(0, &[frame]);
            commands.dispatch(pipeline, 1);
        });
        screen.show(&tables.results, &tables.expected(editions, frame))?;
    }
    Ok(())
}

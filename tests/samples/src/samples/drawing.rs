//! Samples that draw a grid of tiles from vertex and index buffers.

use crate::*;

const TILES: u32 = 16 * 16;

/// Tiles of 2 by 2 pixels, each with its own word and six vertices.
struct Grid {
    target: Target,
    layout: vk::PipelineLayout,
    pipeline: vk::Pipeline,
    vertices: Buffer,
    indices: Buffer,
    expected: Vec<u32>,
}

impl Grid {
    fn new(gpu: &Gpu) -> Self {
        let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
        let bindings = [vk::VertexInputBindingDescription::default().stride(16)];
        let attributes = [vk::VertexInputAttributeDescription::default().format(vk::Format::R32G32B32_UINT)];
        let mut raster = Raster::new(gpu, layout, target.pass, shader!("tile.vert"), shader!("tile.frag"));
        raster.input = raster.input.vertex_binding_descriptions(&bindings).vertex_attribute_descriptions(&attributes);
        let corners = [(0, 0), (2, 0), (0, 2), (2, 0), (2, 2), (0, 2)];
        let vertices =
            (0..TILES).flat_map(|tile| corners.map(|(x, y)| [tile % 16 * 2 + x, tile / 16 * 2 + y, hash(tile), 0]));
        Self {
            pipeline: raster.build(gpu),
            vertices: gpu.upload(&vertices.flatten().collect::<Vec<_>>(), Usage::VERTEX_BUFFER),
            indices: gpu.upload(&(0..6 * TILES).collect::<Vec<_>>(), Usage::INDEX_BUFFER),
            expected: vec![0; Target::PIXELS],
            target,
            layout,
        }
    }

    fn draw(&self, gpu: &Gpu, value: u32, draws: impl FnOnce(Commands)) {
        gpu.run(|commands| {
            self.target.draw(commands, || {
                commands.bind_graphics(self.pipeline);
                commands.push(self.layout, &[value]);
                raw!(gpu.device.cmd_bind_vertex_buffers(commands.raw, 0, &[self.vertices.raw], &[0]));
                raw!(gpu.device.cmd_bind_index_buffer(commands.raw, self.indices.raw, 0, vk::IndexType::UINT32));
                draws(commands);
            });
        });
    }

    fn expect(&mut self, tile: u32, value: u32) {
        for pixel in [0, 1, 32, 33] {
            self.expected[(tile / 16 * 64 + tile % 16 * 2 + pixel) as usize] = hash(tile) ^ value;
        }
    }
}

/// `count` tiles that differ from frame to frame.
fn some_tiles(frame: u32, count: usize) -> Vec<u32> {
    noise(frame, count).into_iter().map(|word| word % TILES).collect()
}

/// 256 draws a frame, plain and indexed in turn. Draw `n` alone colours tile `n - 1`.
pub fn many_draws(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut grid = Grid::new(gpu);
    for frame in screen.frames() {
        let values = noise(frame, TILES as usize);
        grid.draw(gpu, 0, |commands| {
            for (tile, &value) in (0..).zip(&values) {
                commands.push(grid.layout, &[value]);
                match tile % 2 {
                    0 => raw!(gpu.device.cmd_draw(commands.raw, 6, 1, 6 * tile, 0)),
                    _ => raw!(gpu.device.cmd_draw_indexed(commands.raw, 6, 1, 6 * tile, 0, 0)),
                }
            }
        });
        (0..).zip(values).for_each(|(tile, value)| grid.expect(tile, value));
        screen.show(&grid.target.pixels, &grid.expected)?;
    }
    Ok(())
}

/// Both multi-draw commands, with records five words apart and junk between them.
pub fn multi_draw(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let multi = gpu.extension(ash::ext::multi_draw::Device::new);
    let mut grid = Grid::new(gpu);
    for frame in screen.frames() {
        let tiles = some_tiles(frame, 40);
        let plain: Vec<_> = tiles[..20].iter().map(|tile| [6 * tile, 6, !0, !0, !0]).collect();
        let indexed: Vec<_> = tiles[20..].iter().map(|tile| [0, 6, 6 * tile, !0, !0]).collect();
        grid.draw(gpu, frame, |commands| {
            let (draw, draw_indexed) = (multi.fp().cmd_draw_multi_ext, multi.fp().cmd_draw_multi_indexed_ext);
            raw!(draw(commands.raw, 20, plain.as_ptr().cast(), 1, 0, 20));
            raw!(draw_indexed(commands.raw, 20, indexed.as_ptr().cast(), 1, 0, 20, std::ptr::null()));
        });
        tiles.into_iter().for_each(|tile| grid.expect(tile, frame));
        screen.show(&grid.target.pixels, &grid.expected)?;
    }
    Ok(())
}

/// The arguments of the draws lie in a mapping.
pub fn indirect_draws(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut grid = Grid::new(gpu);
    let arguments = gpu.buffer_for(4 * 20, Memory::Coherent, Usage::INDIRECT_BUFFER);
    for frame in screen.frames() {
        let tiles = some_tiles(frame, 20);
        arguments.write(0, &tiles.iter().flat_map(|tile| [6, 1, 6 * tile, 0]).collect::<Vec<_>>());
        grid.draw(gpu, frame, |commands| {
            (0..20).for_each(|n| raw!(gpu.device.cmd_draw_indirect(commands.raw, arguments.raw, 16 * n, 1, 0)));
        });
        tiles.into_iter().for_each(|tile| grid.expect(tile, frame));
        screen.show(&grid.target.pixels, &grid.expected)?;
    }
    Ok(())
}

//! Generated draws.

use crate::newer::generated_commands::{Generator, Plan, Shaders, Token};
use crate::samples::addresses::halves;
use crate::samples::streams::{ADDRESSED, Route, Stream, Tiles};
use crate::*;
use vk::{RenderingFlags, ShaderStageFlags as Stage};

const SEQUENCES: u32 = 70;
const DRAWN: Stage = Stage::from_raw(Stage::VERTEX.as_raw() | Stage::FRAGMENT.as_raw());

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    Plain,
    /// One recording serves all frames.
    Once,
    Preprocessed,
    /// Another command buffer preprocesses, and both are recorded once. It runs at the end of the frame before.
    Apart,
    /// The render pass begins in one command buffer, and the draws come in another, which is recorded first.
    Resumed,
}

fn plan<'a>(tiles: &Tiles, pipeline: vk::Pipeline, stages: Stage, tokens: &'a [Token]) -> Plan<'a> {
    let (layout, shaders) = (tiles.layout, Shaders::Bound(pipeline));
    Plan { tokens, stages, layout, shaders, most_sequences: SEQUENCES, is_preprocessed: false }
}

fn begin_rendering(commands: Commands, tiles: &Tiles, flags: RenderingFlags) {
    let kept = [vk::RenderingAttachmentInfo::default().image_view(tiles.target.view).image_layout(Layout::GENERAL)];
    let info = vk::RenderingInfo::default().flags(flags).render_area(Target::AREA).layer_count(1);
    raw!(commands.gpu.device.cmd_begin_rendering(commands.raw, &info.color_attachments(&kept)));
}

/// Gives the state that the tokens replace a value, which no draw may see.
fn bind_state(commands: Commands, tiles: &Tiles, pipeline: vk::Pipeline, decoy: &Buffer) {
    commands.bind_graphics(pipeline);
    commands.push(tiles.layout, &[0; 3]);
    let device = &commands.gpu.device;
    raw!(device.cmd_bind_vertex_buffers2(commands.raw, 0, &[decoy.raw], &[0], None, Some(&[Tiles::STRIDE.into()])));
    raw!(device.cmd_bind_index_buffer(commands.raw, decoy.raw, 0, vk::IndexType::UINT32));
}

fn decoy(gpu: &Gpu) -> Buffer {
    gpu.upload(&[0; 64], Usage::VERTEX_BUFFER | Usage::INDEX_BUFFER)
}

/// The sequences of a frame, and the tile that each draws with its word.
fn sequences(tiles: &Tiles, frame: u32) -> (Vec<u32>, Vec<(u32, u32)>) {
    let (mut words, mut drawn) = (Vec::new(), Vec::new());
    for (value, sequence) in noise(frame, (SEQUENCES - frame % 5) as usize).into_iter().zip(0..) {
        let (vertices, indices, place) = (value as usize % 3, (value >> 4) as usize % 2, (value >> 8) % Tiles::COUNT);
        let (all, six) = (tiles.vertices[vertices], tiles.indices[indices].part(6 * place as usize, 6));
        words.extend([value, 0]);
        words.extend(halves(all.address).into_iter().chain([all.size as u32, Tiles::STRIDE]));
        words.extend(halves(six.address).into_iter().chain([six.size as u32, vk::IndexType::UINT32.as_raw() as u32]));
        words.extend([6, 1, 0, 0, 0]);
        let tile = Tiles::indexed(indices, place);
        drawn.push((tile, (Tiles::word(vertices, tile) ^ value).wrapping_add(sequence)));
    }
    (words, drawn)
}

/// Each sequence binds its own vertices and indices. Their number lies in a buffer.
pub fn bound(gpu: &Gpu, screen: &mut Screen, route: Route, way: Way) -> Outcome {
    let (mut tiles, decoy, fence) = (Tiles::new(gpu), decoy(gpu), gpu.fence(false));
    let formats = [tiles.target.image.format];
    let rendering = vk::PipelineRenderingCreateInfo::default().color_attachment_formats(&formats);
    let pipeline = tiles.pipeline(gpu, shader!("tile.vert"), |info| {
        if way == Way::Resumed {
            (info.render_pass, info.p_next) = (vk::RenderPass::null(), (&raw const rendering).cast());
        }
    });
    let tokens = [Token::Push(0, 1), Token::SequenceIndex(2), Token::Vertices, Token::Indices, Token::DrawIndexed];
    let is_preprocessed = matches!(way, Way::Preprocessed | Way::Apart);
    let generator = Generator::new(gpu, &Plan { is_preprocessed, ..plan(&tiles, pipeline, DRAWN, &tokens) })?;
    let (stream, count) = (Stream::new(gpu, route, SEQUENCES as usize * generator.stride), Stream::new(gpu, route, 1));
    let (from, counted, before, main) = (stream.range.address, count.range.address, gpu.commands(), gpu.commands());
    let deliver = |commands| [&stream, &count].iter().for_each(|stream| stream.deliver(commands));
    let record = |tiles: &Tiles| {
        main.begin();
        if way == Way::Resumed {
            begin_rendering(main, tiles, RenderingFlags::RESUMING);
            bind_state(main, tiles, pipeline, &decoy);
            generator.execute(main, from, counted);
            raw!(gpu.device.cmd_end_rendering(main.raw));
            main.barrier();
            tiles.target.fetch(main);
            before.record(|commands| {
                deliver(commands);
                begin_rendering(commands, tiles, RenderingFlags::SUSPENDING);
                raw!(gpu.device.cmd_end_rendering(commands.raw));
            });
        } else {
            deliver(main);
            bind_state(main, tiles, pipeline, &decoy);
            match way {
                Way::Preprocessed => generator.preprocess(main, main, from, counted),
                Way::Apart => _ = before.record(|commands| generator.preprocess(commands, main, from, counted)),
                _ => {}
            }
            tiles.target.draw(main, || generator.execute(main, from, counted));
        }
        main.end();
    };
    let submit = |all: &[vk::CommandBuffer]| {
        let batch = [vk::SubmitInfo::default().command_buffers(all)];
        raw!(gpu.device.queue_submit(*gpu.queues[0].raw.lock().unwrap(), &batch, fence)).expect("submitting");
        gpu.finish(fence);
    };
    let prepare = |tiles: &Tiles, frame| {
        let (words, drawn) = sequences(tiles, frame);
        stream.write(&words);
        count.write(&[drawn.len() as u32]);
        if frame == 1 || !matches!(way, Way::Once | Way::Apart) {
            record(tiles);
        }
        if way == Way::Apart {
            submit(&[before.raw]);
        }
        drawn
    };
    let mut drawn = prepare(&tiles, 1);
    for frame in screen.frames() {
        submit(&[before.raw, main.raw][usize::from(way != Way::Resumed)..]);
        drawn.into_iter().for_each(|(tile, word)| tiles.expect(tile, word));
        drawn = prepare(&tiles, frame + 1);
        tiles.show(screen)?;
    }
    Ok(())
}

/// One render pass has three commands: plain draws, and both kinds whose arguments lie at an address in the stream.
pub fn counted(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (mut tiles, decoy) = (Tiles::new(gpu), decoy(gpu));
    let pipeline = tiles.pipeline(gpu, shader!("tile.vert"), |_| {});
    // Five words for each tile, as either kind of draw takes them.
    let arguments = |each: fn(u32) -> [u32; 5]| {
        let words = Vec::from_iter((0..Tiles::COUNT).flat_map(each));
        gpu.addresses(&gpu.upload(&words, ADDRESSED | Usage::INDIRECT_BUFFER))
    };
    let arguments = arguments(|tile| [6, 1, 6 * tile, 0, 0]);
    let kinds: [&[Token]; 3] = [
        &[Token::Push(0, 3), Token::Vertices, Token::Draw],
        &[Token::Push(0, 3), Token::Vertices, Token::DrawCount],
        &[Token::Push(0, 3), Token::Vertices, Token::Indices, Token::DrawIndexedCount],
    ];
    let generators = kinds.iter().map(|tokens| Generator::new(gpu, &plan(&tiles, pipeline, DRAWN, tokens)));
    let generators = generators.collect::<Outcome<Vec<_>>>()?;
    let streams = generators.iter().map(|it| Stream::new(gpu, Route::Transfer, SEQUENCES as usize * it.stride));
    let streams = Vec::from_iter(streams);
    for frame in screen.frames() {
        for (kind, stream) in streams.iter().enumerate() {
            let mut words = Vec::new();
            for value in noise(3 * frame + kind as u32, SEQUENCES as usize) {
                let (vertices, first, draws) = (value as usize % 3, (value >> 8) % 250, [1, 2, 3][kind]);
                let (all, indices) = (tiles.vertices[vertices], tiles.indices[1]);
                words.extend(
                    [[value, 0, 0].as_slice(), &halves(all.address), &[all.size as u32, Tiles::STRIDE]].concat(),
                );
                if kind == 2 {
                    words.extend(halves(indices.address).into_iter().chain([indices.size as u32, 1]));
                }
                let [low, high] = halves(arguments.part(5 * first as usize, 0).address);
                words.extend(if kind == 0 { [6, 1, 6 * first, 0] } else { [low, high, 20, draws] });
                for tile in (first..first + draws).map(|place| Tiles::indexed(kind / 2, place)) {
                    tiles.expect(tile, Tiles::word(vertices, tile) ^ value);
                }
            }
            stream.write(&words);
        }
        gpu.run(|commands| {
            streams.iter().for_each(|stream| stream.deliver(commands));
            tiles.target.draw(commands, || {
                for (generator, stream) in generators.iter().zip(&streams) {
                    bind_state(commands, &tiles, pipeline, &decoy);
                    generator.execute(commands, stream.range.address, 0);
                }
            });
        });
        tiles.show(screen)?;
    }
    Ok(())
}

/// Mesh draws with their arguments in the stream, and then with those at an address.
pub fn meshes(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let mut tiles = Tiles::new(gpu);
    let (pipeline, stages) = (tiles.mesh_pipeline(gpu), Stage::MESH_EXT | Stage::FRAGMENT);
    let arguments = gpu.addresses(&gpu.upload(&[1, 1, 1, 2, 1, 1, 3, 1, 1], ADDRESSED | Usage::INDIRECT_BUFFER));
    let kinds = [[Token::Push(0, 3), Token::Mesh], [Token::Push(0, 3), Token::MeshCount]];
    let generators = kinds.iter().map(|tokens| Generator::new(gpu, &plan(&tiles, pipeline, stages, tokens)));
    let generators = generators.collect::<Outcome<Vec<_>>>()?;
    let streams =
        Vec::from_iter(generators.iter().map(|it| Stream::new(gpu, Route::Host, SEQUENCES as usize * it.stride)));
    for frame in screen.frames() {
        for (kind, stream) in streams.iter().enumerate() {
            let mut words = Vec::new();
            for value in noise(2 * frame + kind as u32, SEQUENCES as usize) {
                let (first, groups) = ((value >> 8) % 250, value % 3 + 1);
                let [low, high] = halves(arguments.part(3 * (groups as usize - 1), 0).address);
                words.extend([value, first, 0]);
                words.extend(if kind == 0 { vec![groups, 1, 1] } else { vec![low, high, 12, 1] });
                (first..first + groups).for_each(|tile| tiles.expect(tile, tile ^ value));
            }
            stream.write(&words);
        }
        gpu.run(|commands| {
            tiles.target.draw(commands, || {
                for (generator, stream) in generators.iter().zip(&streams) {
                    commands.bind_graphics(pipeline);
                    commands.push(tiles.layout, &[0; 3]);
                    generator.execute(commands, stream.range.address, 0);
                }
            });
        });
        tiles.show(screen)?;
    }
    Ok(())
}

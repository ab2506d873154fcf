//! What the samples of generated commands and of commands by address share: streams, and tiles to draw.

use crate::newer::AddressRange;
use crate::*;

pub const ADDRESSED: Usage = Usage::SHADER_DEVICE_ADDRESS;

/// Who writes a stream.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    Host,
    Transfer,
    /// No memory that the host writes holds any of its words.
    Shader,
}

/// Words that the device reads as commands.
pub struct Stream {
    route: Route,
    staging: Buffer,
    buffer: Buffer,
    decoder: Kernel,
    pub range: AddressRange,
}

impl Stream {
    pub fn new(gpu: &Gpu, route: Route, count: usize) -> Self {
        let usage = ADDRESSED | Usage::INDIRECT_BUFFER;
        let staging = gpu.mapped(&vec![0; count], usage);
        let buffer = if route == Route::Host { staging } else { gpu.buffer_for(count, Memory::Device, usage) };
        Self { route, staging, buffer, decoder: Kernel::stir(gpu, &buffer, &staging), range: gpu.addresses(&buffer) }
    }

    /// The host's part.
    pub fn write(&self, words: &[u32]) {
        let key = if self.route == Route::Shader { hash(0) } else { 0 };
        self.staging.write(0, &Vec::from_iter(words.iter().map(|word| word.wrapping_sub(key))));
    }

    /// The device's part.
    pub fn deliver(&self, commands: Commands) {
        match self.route {
            Route::Host => {}
            Route::Transfer => commands.copy(&self.staging, 0, &self.buffer, 0, self.buffer.count()),
            Route::Shader => {
                commands.fill(&self.buffer, 0, self.buffer.count(), 0);
                self.decoder.run(commands);
            }
        }
    }
}

/// A target of 16 by 16 tiles, with buffers to draw them from that only their addresses lead to.
pub struct Tiles {
    pub target: Target,
    pub layout: vk::PipelineLayout,
    /// Each has six vertices for every tile, with words of its own.
    pub vertices: [AddressRange; 3],
    /// The second one counts the tiles from the last.
    pub indices: [AddressRange; 2],
    pub expected: Vec<u32>,
}

impl Tiles {
    pub const COUNT: u32 = 256;
    pub const STRIDE: u32 = 16;

    pub fn new(gpu: &Gpu) -> Self {
        let corners = [(0, 0), (2, 0), (0, 2), (2, 0), (2, 2), (0, 2)];
        let vertices = [0, 1, 2].map(|nth| {
            let vertex = |tile, (x, y): (u32, u32)| [tile % 16 * 2 + x, tile / 16 * 2 + y, Self::word(nth, tile), 0];
            let words = (0..Self::COUNT).flat_map(|tile| corners.map(|corner| vertex(tile, corner))).flatten();
            gpu.addresses(&gpu.upload(&Vec::from_iter(words), ADDRESSED | Usage::VERTEX_BUFFER))
        });
        let indices = [0, 1].map(|nth| {
            let words = (0..6 * Self::COUNT).map(|index| 6 * Self::indexed(nth, index / 6) + index % 6);
            gpu.addresses(&gpu.upload(&Vec::from_iter(words), ADDRESSED | Usage::INDEX_BUFFER))
        });
        let (target, layout) = (Target::new(gpu), gpu.pipeline_layout(&[]));
        Self { target, layout, vertices, indices, expected: vec![0; Target::PIXELS] }
    }

    /// What the vertices of a tile hold in one of the buffers.
    pub fn word(buffer: usize, tile: u32) -> u32 {
        hash(tile + 1000 * buffer as u32)
    }

    /// The tile that one of the index buffers has at a place.
    pub fn indexed(buffer: usize, place: u32) -> u32 {
        if buffer == 0 { place } else { Self::COUNT - 1 - place }
    }

    /// Its stride is dynamic. `change` has the last word on the create info.
    pub fn pipeline(
        &self,
        gpu: &Gpu,
        vertex: &[u32],
        change: impl FnOnce(&mut vk::GraphicsPipelineCreateInfo),
    ) -> vk::Pipeline {
        let bindings = [vk::VertexInputBindingDescription::default()];
        let attributes = [vk::VertexInputAttributeDescription::default().format(vk::Format::R32G32B32_UINT)];
        let mut raster = Raster::new(gpu, self.layout, self.target.pass, vertex, shader!("generated.frag"));
        raster.input = raster.input.vertex_binding_descriptions(&bindings).vertex_attribute_descriptions(&attributes);
        raster.dynamic = &[vk::DynamicState::VERTEX_INPUT_BINDING_STRIDE];
        raster.build_with(gpu, change)
    }

    pub fn mesh_pipeline(&self, gpu: &Gpu) -> vk::Pipeline {
        let mut raster = Raster::plain(gpu, self.layout, self.target.pass);
        raster.stages = vec![
            gpu.stage(vk::ShaderStageFlags::MESH_EXT, shader!("generated.mesh")),
            gpu.stage(vk::ShaderStageFlags::FRAGMENT, shader!("generated.frag")),
        ];
        raster.build(gpu)
    }

    pub fn expect(&mut self, tile: u32, word: u32) {
        for pixel in [0, 1, 32, 33] {
            self.expected[(tile / 16 * 64 + tile % 16 * 2 + pixel) as usize] = word;
        }
    }

    pub fn show(&self, screen: &mut Screen) -> Outcome {
        screen.show(&self.target.pixels, &self.expected)
    }
}

//! What the tokens of `VK_EXT_device_generated_commands` mean.

use std::ops::Range;

use ash::vk;
use vkreplay_formats::typed::{Source, view};

/// What a token takes from the stream, as far as any user has to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Token {
    /// An index into the execution set, or one for each stage.
    ExecutionSet,
    /// Sets these bytes of the push constants or the push data, from the stream or to the index of the sequence.
    Push(Range<u32>),
    /// Starts with the address of indices or vertices.
    Binding,
    /// Starts with the address of the arguments of several draws.
    DrawCount,
    /// A `VkTraceRaysIndirectCommand2KHR`.
    TraceRays,
    /// The arguments of one draw or dispatch.
    Arguments,
}

impl Token {
    pub fn of<S: Source>(token: view::IndirectCommandsLayoutTokenEXT<S>) -> Self {
        if let Some(range) = token.push_constant().map(|push| push.update_range()) {
            return Self::Push(range.offset..range.offset.saturating_add(range.size));
        }
        // `ash` has none of these names.
        match token.ty() {
            // EXECUTION_SET
            0 => Self::ExecutionSet,
            // INDEX_BUFFER, VERTEX_BUFFER
            3 | 4 => Self::Binding,
            // DRAW_INDEXED_COUNT, DRAW_COUNT, DRAW_MESH_TASKS_COUNT_NV, DRAW_MESH_TASKS_COUNT
            7 | 8 | 1_000_202_003 | 1_000_328_001 => Self::DrawCount,
            // TRACE_RAYS2
            1_000_386_004 => Self::TraceRays,
            _ => Self::Arguments,
        }
    }

    /// Whether the device follows addresses that it finds in the stream.
    pub fn has_addresses(&self) -> bool {
        matches!(self, Self::Binding | Self::DrawCount | Self::TraceRays)
    }
}

/// The names of the tokens that are [`Token::Binding`] or [`Token::DrawCount`], as a trace's summary has them.
pub const DRAW_TOKENS_WITH_ADDRESSES: [&str; 6] = [
    "VK_INDIRECT_COMMANDS_TOKEN_TYPE_INDEX_BUFFER_EXT",
    "VK_INDIRECT_COMMANDS_TOKEN_TYPE_VERTEX_BUFFER_EXT",
    "VK_INDIRECT_COMMANDS_TOKEN_TYPE_DRAW_INDEXED_COUNT_EXT",
    "VK_INDIRECT_COMMANDS_TOKEN_TYPE_DRAW_COUNT_EXT",
    "VK_INDIRECT_COMMANDS_TOKEN_TYPE_DRAW_MESH_TASKS_COUNT_NV_EXT",
    "VK_INDIRECT_COMMANDS_TOKEN_TYPE_DRAW_MESH_TASKS_COUNT_EXT",
];

/// Whose shaders the generated commands run. Their stages all belong to one bind point.
pub fn bind_point(stages: vk::ShaderStageFlags) -> vk::PipelineBindPoint {
    crate::layout::bind_points(stages).next().unwrap_or(vk::PipelineBindPoint::GRAPHICS)
}

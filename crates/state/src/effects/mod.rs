//! What each command writes, which layouts it changes, and whether it is a draw.
//!
//! The table is `[effects]` in the generator's `rules.toml`. Each line there names [`verbs`], which say it as
//! [`Effect`]s. What a draw or an attachment writes depends on objects, so it is not here: the effect only says that
//! there is a draw or a render pass.

mod effect;
#[rustfmt::skip]
#[path = "generated/table.rs"]
mod table;
#[cfg(test)]
mod tests;
mod verbs;

use ash::vk::PipelineBindPoint;
pub use effect::*;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Source};

/// Gives the effects of a call, in order. For a recorded command, they happen when its command buffer runs.
#[inline]
pub fn each<'a, S: Source + 'a>(call: Call<S>, mut visit: impl FnMut(Effect<'a, S>)) {
    if kinds(call.command()).intersects(Kinds::EFFECTS) {
        table::report(call, verbs::Verbs(&mut visit));
    }
}

/// Gives the writes to buffers among the effects of a call.
pub fn each_buffer_write<'a, S: Source + 'a>(call: Call<S>, mut visit: impl FnMut(BufferWrite<'a, S>)) {
    each(call, |effect| {
        if let Effect::WriteBuffer(write) = effect {
            visit(write);
        }
    });
}

/// The kinds of effect that a command can have, whatever its arguments.
#[inline(always)]
pub const fn kinds(command: Command) -> Kinds {
    table::kinds(command)
}

/// Whether it is a draw, a dispatch or a ray trace. Each such command counts once, however many draws it makes.
#[inline(always)]
pub const fn is_draw(command: Command) -> bool {
    kinds(command).intersects(Kinds::RUNS_SHADERS)
}

/// The bind point of a call that [is a draw](is_draw).
#[inline]
pub fn bind_point<S: Source>(call: Call<S>) -> Option<PipelineBindPoint> {
    match call {
        Call::CmdExecuteGeneratedCommandsEXT(call) => {
            Some(crate::generated_commands::bind_point(call.generated_commands_info().shader_stages()))
        }
        _ => draw_bind_point(call.command()),
    }
}

/// The [`bind_point`] of a command that always has the same one. Generated commands do not.
#[inline(always)]
pub const fn draw_bind_point(command: Command) -> Option<PipelineBindPoint> {
    match kinds(command).intersection(Kinds::RUNS_SHADERS) {
        Kinds::DRAW => Some(PipelineBindPoint::GRAPHICS),
        Kinds::DISPATCH => Some(PipelineBindPoint::COMPUTE),
        Kinds::TRACE_RAYS => Some(PipelineBindPoint::RAY_TRACING_KHR),
        Kinds::SHADE_SUBPASS => Some(PipelineBindPoint::SUBPASS_SHADING_HUAWEI),
        _ => None,
    }
}

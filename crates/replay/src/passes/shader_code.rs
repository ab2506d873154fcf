//! Changes the code of shaders wherever a call has it: in a module, in a stage's chain or in a shader object.

use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_formats::typed::{AnyStructure, Decoded};

use super::pipelines;
use crate::pass::{Call, Structure, view};

/// Whether a command can hold code.
pub fn is_in(command: Command) -> bool {
    matches!(command, Command::CreateShaderModule | Command::CreateShadersEXT) || pipelines::is_creation(command)
}

/// Holds the new code of one call.
#[derive(Default)]
pub struct Editor(Arena);

impl Editor {
    /// Gives each shader of a call the code that `change` returns for it, if it returns any.
    pub fn edit(&mut self, call: Call<'_>, change: impl FnMut(&[u32]) -> Option<Vec<u32>>) {
        self.0.reset();
        walk::inputs(call, &mut Editing { arena: &mut self.0, change });
    }
}

struct Editing<'a, F> {
    arena: &'a mut Arena,
    change: F,
}

impl<F: FnMut(&[u32]) -> Option<Vec<u32>>> Visitor for Editing<'_, F> {
    fn structure(&mut self, structure: AnyStructure<Decoded<'_>>) {
        if let Some(info) = structure.downcast::<view::ShaderModuleCreateInfo>()
            && let Some(code) = (self.change)(info.code())
        {
            info.edit(|info| (info.p_code, info.code_size) = (self.arena.keep(&code), size_of_val(&code[..])));
        } else if let Some(info) = structure.downcast::<view::ShaderCreateInfoEXT>()
            && let Some(code) = (self.change)(pipelines::shader_object_code(info))
        {
            info.edit(|info| (info.p_code, info.code_size) = (self.arena.keep(&code).cast(), size_of_val(&code[..])));
        }
    }
}

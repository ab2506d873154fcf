//! Declares the capability for clip and cull distances in shaders that use them without. Some drivers clip anyway,
//! and others then ignore the distances.

use ash::vk;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::StructDef;
use vkreplay_formats::{Command, StructId};
use vkreplay_spirv::operands::BUILT_IN;
use vkreplay_spirv::{BuiltIn, Capability, Module, Op};

use crate::Result;
use crate::device::DevicePlan;
use crate::pass::{Below, Pass};
use crate::walk::{self, Visitor};
use crate::workarounds::Workaround;

/// Each feature, with its built-in and its capability.
const DISTANCES: [(&str, BuiltIn, Capability); 2] = [
    ("shaderClipDistance", BuiltIn::ClipDistance, Capability::ClipDistance),
    ("shaderCullDistance", BuiltIn::CullDistance, Capability::CullDistance),
];

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let is_there =
        |feature: &str| plan.fit.needs.enabled_features.contains(feature) && plan.fit.offer.has_feature(feature);
    let distances: Vec<_> = DISTANCES.iter().filter(|it| is_there(it.0)).map(|it| (it.1, it.2)).collect();
    let is_needed = !distances.is_empty() && plan.works_around(Workaround::DeclareClipDistances);
    Ok(is_needed
        .then(|| Box::new(Clipping { distances, arena: Arena::default(), has_changed: false }) as Box<dyn Pass>))
}

struct Clipping {
    distances: Vec<(BuiltIn, Capability)>,
    /// The code of the call in hand.
    arena: Arena,
    has_changed: bool,
}

/// Members of a block do not count: compilers declare those whether they are used or not.
fn uses(module: Module<'_>, built_in: BuiltIn) -> bool {
    let mut variables = Vec::new();
    module.instructions().any(|instruction| match (instruction.op, instruction.operands()) {
        (Some(Op::Decorate), &[variable, BUILT_IN, found]) if found == built_in as u32 && variables.len() < 64 => {
            variables.push(variable);
            false
        }
        (Some(Op::AccessChain | Op::InBoundsAccessChain | Op::Load), [_, _, pointer, ..])
        | (Some(Op::Store), [pointer, ..]) => variables.contains(pointer),
        _ => false,
    })
}

impl Clipping {
    /// # Safety
    /// `code` must be null or lead to so many aligned bytes.
    unsafe fn mend(&mut self, code: *const u32, bytes: &mut usize) -> *const u32 {
        // SAFETY: the caller's promise.
        let words = unsafe { raw::slice(code, (*bytes / 4) as u32) };
        let Ok(module) = Module::parse(words) else { return code };
        let lacking = self.distances.iter().filter(|(built_in, it)| !module.declares(*it) && uses(module, *built_in));
        let added: Vec<_> = lacking.map(|(_, it)| *it).collect();
        if added.is_empty() {
            return code;
        }
        let words = module.with_capabilities(added);
        (*bytes, self.has_changed) = (size_of_val(&words[..]), true);
        self.arena.copy(&words)
    }
}

impl Visitor for Clipping {
    unsafe fn structure(&mut self, def: &'static StructDef, base: *mut u8) {
        // SAFETY: `base` is the structure that `def` describes, and the decoder aligns code.
        unsafe {
            if def.id == StructId::ShaderModuleCreateInfo {
                let info = &mut *base.cast::<vk::ShaderModuleCreateInfo>();
                info.p_code = self.mend(info.p_code, &mut info.code_size);
            } else if def.id == StructId::ShaderCreateInfoEXT {
                let info = &mut *base.cast::<vk::ShaderCreateInfoEXT>();
                info.p_code = self.mend(info.p_code.cast(), &mut info.code_size).cast();
            }
        }
    }
}

impl Pass for Clipping {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::CreateShaderModule | Command::CreateShadersEXT | Command::CreateGraphicsPipelines)
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        self.arena.reset();
        // SAFETY: the arguments are this command's.
        unsafe {
            walk::inputs(command, args, self);
            if std::mem::take(&mut self.has_changed) {
                below.report.adapt("shaders that use clip or cull distances are made to declare it");
            }
            below.forward_raw(command, args)
        }
    }
}

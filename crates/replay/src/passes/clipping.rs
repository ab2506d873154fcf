//! Declares the capability for clip and cull distances in shaders that use them without it.

use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_formats::typed::{AnyStructure, Decoded};
use vkreplay_spirv::operands::BUILT_IN;
use vkreplay_spirv::{BuiltIn, Capability, Module, Op};

use crate::Result;
use crate::pass::{Below, Call, Pass, Structure, view};
use crate::setup::DevicePlan;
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
    /// New code and its size in bytes, if this lacks a capability.
    fn with_capabilities(&mut self, code: &[u32]) -> Option<(*const u32, usize)> {
        let module = Module::parse(code).ok()?;
        let lacking = self.distances.iter().filter(|(built_in, it)| !module.declares(*it) && uses(module, *built_in));
        let added: Vec<_> = lacking.map(|(_, it)| *it).collect();
        let words = (!added.is_empty()).then(|| module.with_capabilities(added))?;
        self.has_changed = true;
        Some((self.arena.keep(&words), size_of_val(&words[..])))
    }
}

impl Visitor for Clipping {
    fn structure(&mut self, structure: AnyStructure<Decoded<'_>>) {
        if let Some(info) = structure.downcast::<view::ShaderModuleCreateInfo>()
            && let Some(code) = self.with_capabilities(info.code())
        {
            info.edit(|info| (info.p_code, info.code_size) = code);
        } else if let Some(info) = structure.downcast::<view::ShaderCreateInfoEXT>()
            && let Ok(words) = bytemuck::try_cast_slice(info.code())
            && let Some((code, size)) = self.with_capabilities(words)
        {
            info.edit(|info| (info.p_code, info.code_size) = (code.cast(), size));
        }
    }
}

impl Pass for Clipping {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::CreateShaderModule | Command::CreateShadersEXT | Command::CreateGraphicsPipelines)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        self.arena.reset();
        walk::inputs(call, self);
        if std::mem::take(&mut self.has_changed) {
            below.report.adapt("shaders that use clip or cull distances are made to declare it");
        }
        below.forward(call)
    }
}

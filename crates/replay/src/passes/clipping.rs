//! Declares the capability for clip and cull distances in shaders that use them without it.

use vkreplay_formats::Command;
use vkreplay_spirv::operands::BUILT_IN;
use vkreplay_spirv::{BuiltIn, Capability, Module, Op};

use super::shader_code::Editor;
use crate::Result;
use crate::pass::{Below, Call, Pass};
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
    Ok(is_needed.then(|| Box::new(Clipping { distances, editor: Editor::default() }) as Box<dyn Pass>))
}

struct Clipping {
    distances: Vec<(BuiltIn, Capability)>,
    editor: Editor,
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

impl Pass for Clipping {
    fn claims(&self, command: Command) -> bool {
        matches!(command, Command::CreateShaderModule | Command::CreateShadersEXT | Command::CreateGraphicsPipelines)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        self.editor.edit(call, |code| {
            let module = Module::parse(code).ok()?;
            let lacking =
                self.distances.iter().filter(|(built_in, it)| !module.declares(*it) && uses(module, *built_in));
            let added: Vec<_> = lacking.map(|(_, it)| *it).collect();
            (!added.is_empty()).then(|| {
                below.report.adapt("shaders that use clip or cull distances are made to declare it");
                module.with_capabilities(added)
            })
        });
        below.forward(call)
    }
}

//! Whether a shader can tell how many invocations its subgroups have.

use spirv::{BuiltIn, Op};
use vkreplay_formats::usage::Shaders;
use vkreplay_spirv::Module;
use vkreplay_spirv::operands::BUILT_IN;

/// Operations on quads are not among these: a quad is the same in a subgroup of any size.
fn opcode_observes(opcode: u32) -> bool {
    [
        (Op::GroupNonUniformElect, Op::GroupNonUniformLogicalXor),
        (Op::SubgroupBallotKHR, Op::SubgroupFirstInvocationKHR),
        (Op::SubgroupAllKHR, Op::SubgroupReadInvocationKHR),
        (Op::GroupIAddNonUniformAMD, Op::GroupSMaxNonUniformAMD),
    ]
    .iter()
    .any(|(first, last)| (*first as u32..=*last as u32).contains(&opcode))
}

fn built_in_observes(built_in: u32) -> bool {
    use BuiltIn::*;
    [SubgroupSize, NumSubgroups, SubgroupId, SubgroupLocalInvocationId].iter().any(|it| *it as u32 == built_in)
        || (SubgroupEqMask as u32..=SubgroupLtMask as u32).contains(&built_in)
}

pub(crate) fn are_observed(code: &[u32]) -> bool {
    let mut instructions = Module::parse(code).into_iter().flat_map(Module::instructions);
    instructions.any(|instruction| match (instruction.op, instruction.operands()) {
        (Some(Op::Decorate), &[_, BUILT_IN, built_in]) => built_in_observes(built_in),
        _ => opcode_observes(instruction.opcode()),
    })
}

pub(crate) fn are_observed_by_any(shaders: &Shaders) -> bool {
    shaders.opcodes.iter().any(|it| opcode_observes(*it)) || shaders.built_ins.iter().any(|it| built_in_observes(*it))
}

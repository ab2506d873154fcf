//! Takes out of a shader what only asks for a precision or a rate of shading.

use std::collections::{HashMap, HashSet};

use spirv::{BuiltIn, Capability, Decoration, ExecutionMode, Op};

use crate::module::{Instruction, Module, emit};
use crate::operands::{BUILT_IN, PRIVATE};

/// The first version in which an entry point lists its private variables too.
const LISTS_ALL_VARIABLES: u32 = 0x1_04_00;

/// Declarations on which no instruction depends.
#[derive(Clone, Copy, Debug, Default)]
pub struct Declarations<'a> {
    pub capabilities: &'a [Capability],
    pub extensions: &'a [&'a str],
    /// Each with the width of the numbers that it is for, or with `None` whatever its operands.
    pub modes: &'a [(ExecutionMode, Option<u32>)],
    pub decorations: &'a [Decoration],
}

impl Declarations<'_> {
    fn include(&self, instruction: Instruction<'_>) -> bool {
        match (instruction.op, instruction.operands()) {
            (Some(Op::Capability), &[found]) => self.capabilities.iter().any(|it| *it as u32 == found),
            (Some(Op::Extension), words) => {
                let name = words.iter().flat_map(|word| word.to_le_bytes()).take_while(|byte| *byte != 0);
                self.extensions.iter().any(|it| it.bytes().eq(name.clone()))
            }
            (Some(Op::ExecutionMode | Op::ExecutionModeId), &[_, found, ref operands @ ..]) => (self.modes.iter())
                .any(|(mode, width)| *mode as u32 == found && width.is_none_or(|width| operands == [width])),
            (Some(Op::Decorate | Op::DecorateString), &[_, found, ..])
            | (Some(Op::MemberDecorate | Op::MemberDecorateString), &[_, _, found, ..]) => {
                self.decorations.iter().any(|it| *it as u32 == found)
            }
            _ => false,
        }
    }
}

impl Module<'_> {
    /// A copy without these declarations, if it has any of them.
    pub fn without(self, unwanted: &Declarations<'_>) -> Option<Vec<u32>> {
        self.instructions().any(|instruction| unwanted.include(instruction)).then(|| {
            let kept = self.instructions().filter(|instruction| !unwanted.include(*instruction));
            self.header.iter().chain(kept.flat_map(|instruction| instruction.words)).copied().collect()
        })
    }

    /// The execution modes that have one operand, such as a width, with that operand.
    pub fn modes(self) -> impl Iterator<Item = (ExecutionMode, u32)> {
        let declarations = self.instructions().take_while(|instruction| instruction.op != Some(Op::Function));
        declarations.filter_map(|instruction| match (instruction.op?, instruction.operands()) {
            (Op::ExecutionMode, &[_, mode, operand]) => Some((ExecutionMode::from_u32(mode)?, operand)),
            _ => None,
        })
    }

    /// A copy in which these built-ins are private variables that start as zero. `None` if one of them is more than a
    /// variable that is loaded and stored, as a member of a block is.
    pub fn with_private(self, built_ins: &[BuiltIn]) -> Option<Vec<u32>> {
        let is_wanted = |found: u32| built_ins.iter().any(|it| *it as u32 == found);
        let (mut variables, mut pointees) = (HashSet::new(), HashMap::new());
        let (mut words, mut bound) = (self.header.to_vec(), self.header[3]);
        for instruction in self.instructions() {
            match (instruction.op, instruction.operands()) {
                (Some(Op::Decorate), &[variable, BUILT_IN, found]) if is_wanted(found) => {
                    _ = variables.insert(variable)
                }
                (Some(Op::MemberDecorate), &[_, _, BUILT_IN, found]) if is_wanted(found) => return None,
                (Some(Op::TypePointer), &[pointer, _, pointee]) => _ = pointees.insert(pointer, pointee),
                _ => {}
            }
        }
        for instruction in self.instructions() {
            match (instruction.op, instruction.operands()) {
                (Some(Op::Decorate), [target, ..]) if variables.contains(target) => {}
                (Some(Op::EntryPoint), [_, _, rest @ ..]) if self.version() < LISTS_ALL_VARIABLES => {
                    // The name ends in the first word whose last byte is zero.
                    let name = rest.iter().position(|word| word >> 24 == 0)?;
                    let (head, listed) = instruction.operands().split_at(2 + name + 1);
                    let kept = head.iter().chain(listed.iter().filter(|id| !variables.contains(*id)));
                    emit(&mut words, Op::EntryPoint, &Vec::from_iter(kept.copied()));
                }
                (Some(Op::Variable), &[pointer, variable, ..]) if variables.contains(&variable) => {
                    let (ty, private, zero) = (*pointees.get(&pointer)?, bound, bound.checked_add(1)?);
                    bound = zero.checked_add(1)?;
                    emit(&mut words, Op::TypePointer, &[private, PRIVATE, ty]);
                    emit(&mut words, Op::ConstantNull, &[ty, zero]);
                    emit(&mut words, Op::Variable, &[private, variable, PRIVATE, zero]);
                }
                (Some(Op::AccessChain | Op::InBoundsAccessChain | Op::CopyObject), [_, _, base, ..])
                    if variables.contains(base) =>
                {
                    return None;
                }
                _ => words.extend(instruction.words),
            }
        }
        words[3] = bound;
        Some(words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn module(instructions: &[(Op, &[u32])]) -> Vec<u32> {
        let mut words = vec![spirv::MAGIC_NUMBER, 0x1_03_00, 0, 9, 0];
        instructions.iter().for_each(|(op, operands)| emit(&mut words, *op, operands));
        words
    }

    #[test]
    fn a_mode_goes_only_for_the_width_that_is_named() {
        let flush = ExecutionMode::DenormFlushToZero;
        let [half, single] = [16, 32].map(|width| [1, flush as u32, width]);
        let code = module(&[(Op::ExecutionMode, &half), (Op::ExecutionMode, &single)]);
        let without = |width| {
            let unwanted = Declarations { modes: &[(flush, Some(width))], ..Declarations::default() };
            Module::parse(&code).unwrap().without(&unwanted)
        };
        assert_eq!((without(16), without(64)), (Some(module(&[(Op::ExecutionMode, &single)])), None));
    }

    #[test]
    fn a_member_of_a_block_cannot_become_private() {
        let rate = BuiltIn::PrimitiveShadingRateKHR;
        let code = module(&[(Op::MemberDecorate, &[4, 1, BUILT_IN, rate as u32])]);
        assert_eq!(Module::parse(&code).unwrap().with_private(&[rate]), None);
    }
}

//! Leads accesses through `ResourceHeapEXT` and `SamplerHeapEXT` to where the real heaps have what they mean.
//!
//! The shader goes on computing in the captured device's sizes. Only where it uses a pointer does that become one into
//! the real heap, since only there is it known whether a descriptor is meant, and of which type.

use std::collections::HashMap;

use spirv::{BuiltIn, Decoration, Op};

use super::declared::{Declared, base_of, pointer_operands};
use super::output::Output;
use super::plan::{Class, MALFORMED, Plan, Spread, Unsupported};
use crate::module::emit;
use crate::operands::{ARRAY_STRIDE, STORAGE_BUFFER, UNIFORM};
use crate::{Instruction, Module};

const LONGEST_CHAIN: usize = 256;
/// In the order of [`Plan::data_offsets`].
const HEAPS: [BuiltIn; 2] = [BuiltIn::ResourceHeapEXT, BuiltIn::SamplerHeapEXT];

/// How a pointer into a heap is made.
struct Path<'a> {
    heap: u32,
    data_offset: u32,
    /// From the heap on, each with the index of its base among its operands.
    steps: Vec<(Instruction<'a>, usize)>,
}

/// What a pointer is used for.
enum Use {
    /// A descriptor of this type.
    Descriptor(u32, Class),
    Data,
    /// It is handed on, and could be used for either.
    Unknown,
}

pub(super) struct BuiltIns<'a, 'b> {
    declared: &'a Declared<'b>,
    plan: &'a Plan<'a>,
    /// The data offset of each built-in variable.
    heaps: HashMap<u32, u32>,
    derived: HashMap<u32, (Instruction<'b>, usize)>,
    /// By the type of its elements, the type that a real heap is read as.
    blocks: HashMap<u32, u32>,
    pub reads_data: bool,
}

impl<'a, 'b> BuiltIns<'a, 'b> {
    pub fn new(declared: &'a Declared<'b>, plan: &'a Plan<'a>) -> Self {
        let heaps = declared.globals.iter().filter_map(|(id, _)| {
            let built_in = declared.decoration(*id, Decoration::BuiltIn)?;
            Some((*id, plan.data_offsets[HEAPS.iter().position(|heap| *heap as u32 == built_in)?]))
        });
        let (derived, blocks) = Default::default();
        Self { declared, plan, heaps: heaps.collect(), derived, blocks, reads_data: false }
    }

    /// Makes each `OpConstantSizeOfEXT` the constant that it was in capture.
    pub fn fix_sizes(&self, module: Module<'_>, output: &mut Output<'_>) {
        for instruction in module.instructions().take_while(|instruction| instruction.op != Some(Op::Function)) {
            if let (Some(Op::ConstantSizeOfEXT), &[ty, id, descriptor]) = (instruction.op, instruction.operands())
                && let Some(class) = self.declared.class(descriptor)
            {
                let (operands, mut words) = ([ty, id, (self.plan.slots)(class).captured_size, 0], Vec::new());
                emit(&mut words, Op::Constant, &operands[..if self.declared.scalar_size(ty) == 8 { 4 } else { 3 }]);
                output.replaced.insert(instruction.position, words);
            }
        }
    }

    /// Changes `words`, which are the instruction's, and emits what must come before them.
    pub fn rewrite(
        &mut self,
        instruction: Instruction<'b>,
        words: &mut [u32],
        output: &mut Output<'_>,
    ) -> Result<(), Unsupported> {
        let Some(op) = instruction.op.filter(|_| !self.heaps.is_empty()) else { return Ok(()) };
        let operands = instruction.operands();
        for place in pointer_operands(instruction) {
            let pointer = operands[place];
            if !self.heaps.contains_key(&pointer) && !self.derived.contains_key(&pointer) {
                continue;
            }
            if base_of(op) == Some(place) {
                self.derived.insert(operands[1], (instruction, place));
                continue;
            }
            let path = self.path(pointer)?;
            let moves_descriptors = (self.plan.slots)(Class::Sampler).spread.is_some();
            words[1 + place] = match self.use_of(op, operands, &path, output) {
                Use::Descriptor(ty, class) if op != Op::Phi => self.descriptor(pointer, (ty, class), &path, output)?,
                Use::Data if op != Op::Phi => self.data(pointer, &path, output)?,
                Use::Descriptor(..) if !moves_descriptors => pointer,
                _ if !moves_descriptors && path.data_offset == 0 => pointer,
                _ => {
                    return Err(Unsupported("hands on a pointer into a heap that is not to one descriptor or to data"));
                }
            };
        }
        Ok(())
    }

    fn path(&self, mut pointer: u32) -> Result<Path<'b>, Unsupported> {
        let mut steps = Vec::new();
        while let Some(&(step, place)) = self.derived.get(&pointer) {
            if steps.len() == LONGEST_CHAIN {
                return Err(MALFORMED);
            }
            steps.push((step, place));
            pointer = step.operands()[place];
        }
        steps.reverse();
        Ok(Path { heap: pointer, data_offset: *self.heaps.get(&pointer).ok_or(MALFORMED)?, steps })
    }

    fn use_of(&self, op: Op, operands: &[u32], path: &Path<'_>, output: &mut Output<'_>) -> Use {
        let ty = match (op, operands) {
            (Op::BufferPointerEXT, [pointer_type, ..]) => {
                let (storage, class) = match self.declared.ty(*pointer_type) {
                    Some((_, [UNIFORM, ..])) => (UNIFORM, Class::UniformBuffer),
                    _ => (STORAGE_BUFFER, Class::StorageBuffer),
                };
                return Use::Descriptor(output.builder.ty(Op::TypeBufferEXT, &[storage]), class);
            }
            (Op::Load, [ty, ..]) | (Op::UntypedImageTexelPointerEXT, [_, _, ty, ..]) => Some(*ty),
            _ => path.steps.iter().try_fold(None, |ty, step| self.walk(*step, ty, |_, _| Some(()))).flatten(),
        };
        match (ty, ty.and_then(|ty| self.declared.class(ty))) {
            (Some(ty), Some(class)) => Use::Descriptor(ty, class),
            (Some(ty), None) if !self.declared.holds_descriptors(ty) => Use::Data,
            _ => Use::Unknown,
        }
    }

    /// Goes through the indices of a step, and gives the type at its end. `from` is the type at its start. `each` gets
    /// each index with the type that it is into, which for the first of an `OpPtrAccessChain` is the pointer's.
    fn walk(
        &self,
        (step, place): (Instruction<'_>, usize),
        from: Option<u32>,
        mut each: impl FnMut(u32, u32) -> Option<()>,
    ) -> Option<Option<u32>> {
        use Op::*;
        let (declared, op, operands) = (self.declared, step.op?, step.operands());
        if matches!(op, CopyObject | Bitcast) {
            return Some(declared.pointee(operands[0]).or(from));
        }
        let (base_type, mut indices) = (declared.type_of(operands[place])?, &operands[place + 1..]);
        let mut ty = if place == 3 { operands[2] } else { declared.pointee(base_type)? };
        if matches!(
            op,
            PtrAccessChain | InBoundsPtrAccessChain | UntypedPtrAccessChainKHR | UntypedInBoundsPtrAccessChainKHR
        ) {
            each(base_type, *indices.split_off_first()?)?;
        }
        for index in indices {
            each(ty, *index)?;
            ty = match declared.ty(ty)? {
                (TypeStruct, members) => *members.get(declared.constant(*index)? as usize)?,
                (_, parts) => *parts.first()?,
            };
        }
        Some(Some(ty))
    }

    /// Emits the offset that a path has in the captured heap.
    fn offset(&self, path: &Path<'_>, output: &mut Output<'_>) -> Option<u32> {
        let (declared, mut offset) = (self.declared, output.builder.word(0));
        for step in &path.steps {
            self.walk(*step, None, |ty, index| {
                let distance = if let (Op::TypeStruct, _) = declared.ty(ty)? {
                    output.number(declared.offset(ty, declared.constant(index)?)?, declared)
                } else {
                    let (index, stride) =
                        (output.narrowed(index, declared), output.number(declared.stride(ty)?, declared));
                    output.calculate(Op::IMul, index, stride)
                };
                offset = output.calculate(Op::IAdd, offset, distance);
                Some(())
            })?;
        }
        Some(offset)
    }

    /// A pointer of the same type as `like`, to an element of an array in the real heap.
    fn element(
        &mut self,
        (like, heap): (u32, u32),
        (element, stride, first): (u32, u32, u32),
        index: u32,
        output: &mut Output<'_>,
    ) -> Result<u32, Unsupported> {
        let block = *self.blocks.entry(element).or_insert_with(|| {
            let array = output.own_type(Op::TypeRuntimeArray, &[element]);
            output.decorate(array, &[ARRAY_STRIDE, stride]);
            output.block(array, first)
        });
        let ty = self.declared.type_of(like).filter(|ty| self.declared.pointee(*ty).is_none());
        let (ty, zero) = (ty.ok_or(Unsupported("has a typed pointer into a heap"))?, output.builder.word(0));
        Ok(output.builder.value(Op::UntypedAccessChainKHR, ty, &[block, heap, zero, index]))
    }

    fn descriptor(
        &mut self,
        pointer: u32,
        (ty, class): (u32, Class),
        path: &Path<'_>,
        output: &mut Output<'_>,
    ) -> Result<u32, Unsupported> {
        let Some(Spread { granule, stride, first }) = (self.plan.slots)(class).spread else { return Ok(pointer) };
        let offset =
            self.offset(path, output).ok_or(Unsupported("reaches a descriptor through a type with no layout"))?;
        let index = output.with_constant(Op::UDiv, offset, granule);
        self.element((pointer, path.heap), (ty, stride, first), index, output)
    }

    /// The chain is made again from another start, since the layout of a matrix is known only along it.
    fn data(&mut self, pointer: u32, path: &Path<'_>, output: &mut Output<'_>) -> Result<u32, Unsupported> {
        self.reads_data = true;
        if path.data_offset == 0 {
            return Ok(pointer);
        }
        let (word, index) = (output.builder.word_type(), output.builder.word(path.data_offset / 4));
        let mut result = self.element((path.heap, path.heap), (word, 4, 0), index, output)?;
        for (step, place) in &path.steps {
            let mut words = step.words.to_vec();
            words[1 + place] = result;
            result = output.builder.id();
            words[2] = result;
            output.push(words)?;
        }
        Ok(result)
    }
}

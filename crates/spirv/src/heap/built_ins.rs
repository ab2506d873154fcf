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
/// In the order of [`Plan::data_offsets`], each with a class of descriptor that it holds.
const HEAPS: [(BuiltIn, Class); 2] =
    [(BuiltIn::ResourceHeapEXT, Class::SampledImage), (BuiltIn::SamplerHeapEXT, Class::Sampler)];

#[derive(Clone, Copy)]
struct Heap {
    variable: u32,
    data_offset: u32,
    /// Whether its descriptors have left their captured offsets.
    is_spread: bool,
}

/// An instruction that derives a pointer, with the index of its base among its operands.
type Step<'a> = (Instruction<'a>, usize);

/// How a pointer into a heap is made.
struct Path<'a> {
    heap: Heap,
    /// From the heap on.
    steps: Vec<Step<'a>>,
}

/// One index of a path.
#[derive(Clone, Copy)]
struct Link {
    step: usize,
    /// Its place among the step's operands.
    place: usize,
    /// The type that it is into, which for the first of an `OpPtrAccessChain` is the pointer's, and the type that it gives.
    from: u32,
    to: u32,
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
    /// For each pointer into a heap: that heap, and how the pointer is derived unless it is the built-in itself.
    pointers: HashMap<u32, (Heap, Option<Step<'b>>)>,
    /// By the type of its elements, the type that a real heap is read as.
    blocks: HashMap<u32, u32>,
    pub reads_data: bool,
}

impl<'a, 'b> BuiltIns<'a, 'b> {
    pub fn new(declared: &'a Declared<'b>, plan: &'a Plan<'a>) -> Self {
        let heaps = declared.globals.iter().filter_map(|&(variable, _)| {
            let built_in = declared.decoration(variable, Decoration::BuiltIn)?;
            let index = HEAPS.iter().position(|(heap, _)| *heap as u32 == built_in)?;
            let (data_offset, is_spread) = (plan.data_offsets[index], (plan.slots)(HEAPS[index].1).spread.is_some());
            Some((variable, (Heap { variable, data_offset, is_spread }, None)))
        });
        Self { declared, plan, pointers: heaps.collect(), blocks: HashMap::new(), reads_data: false }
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
        words: &mut Vec<u32>,
        output: &mut Output<'_>,
    ) -> Result<(), Unsupported> {
        let Some(op) = instruction.op.filter(|_| !self.pointers.is_empty()) else { return Ok(()) };
        let operands = instruction.operands();
        for place in pointer_operands(instruction) {
            let pointer = operands[place];
            let Some(&(heap, _)) = self.pointers.get(&pointer) else { continue };
            if base_of(op) == Some(place) {
                self.pointers.insert(operands[1], (heap, Some((instruction, place))));
                // Nothing will use it, and its type need not have room for this device's descriptors.
                if heap.is_spread && place == 3 {
                    let (op, word) = (Op::UntypedAccessChainKHR as u32, output.builder.word_type());
                    *words = vec![op, operands[0], operands[1], word, heap.variable];
                }
                continue;
            }
            let path = self.path(pointer, heap)?;
            words[1 + place] = match self.use_of(op, operands, &path, output) {
                Use::Descriptor(ty, class) if op != Op::Phi => self.descriptor(pointer, (ty, class), &path, output)?,
                Use::Data if op != Op::Phi => self.data(pointer, &path, output)?,
                Use::Descriptor(..) if !heap.is_spread => pointer,
                _ if !heap.is_spread && heap.data_offset == 0 => pointer,
                _ => {
                    return Err(Unsupported("hands on a pointer into a heap that is not to one descriptor or to data"));
                }
            };
        }
        Ok(())
    }

    fn path(&self, mut pointer: u32, heap: Heap) -> Result<Path<'b>, Unsupported> {
        let mut steps = Vec::new();
        while let Some(&(_, Some((step, place)))) = self.pointers.get(&pointer) {
            if steps.len() == LONGEST_CHAIN {
                return Err(MALFORMED);
            }
            steps.push((step, place));
            pointer = step.operands()[place];
        }
        steps.reverse();
        Ok(Path { heap, steps })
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
            _ => self.links(path).and_then(|links| Some(links.last()?.to)),
        };
        match (ty, ty.and_then(|ty| self.declared.class(ty))) {
            (Some(ty), Some(class)) => Use::Descriptor(ty, class),
            (Some(ty), None) if !self.declared.holds_descriptors(ty) => Use::Data,
            _ => Use::Unknown,
        }
    }

    fn links(&self, path: &Path<'_>) -> Option<Vec<Link>> {
        use Op::*;
        let (declared, mut links) = (self.declared, Vec::new());
        for (step, &(instruction, base)) in path.steps.iter().enumerate() {
            let (op, operands) = (instruction.op?, instruction.operands());
            if matches!(op, CopyObject | Bitcast) {
                continue;
            }
            let (base_type, mut places) = (declared.type_of(operands[base])?, base + 1..operands.len());
            let mut ty = if base == 3 { operands[2] } else { declared.pointee(base_type)? };
            if matches!(
                op,
                PtrAccessChain | InBoundsPtrAccessChain | UntypedPtrAccessChainKHR | UntypedInBoundsPtrAccessChainKHR
            ) {
                links.push(Link { step, place: places.next()?, from: base_type, to: ty });
            }
            for place in places {
                let to = match declared.ty(ty)? {
                    (TypeStruct, members) => *members.get(declared.constant(operands[place])? as usize)?,
                    (_, parts) => *parts.first()?,
                };
                links.push(Link { step, place, from: std::mem::replace(&mut ty, to), to });
            }
        }
        Some(links)
    }

    /// Emits how far these links lead into the captured heap.
    fn offset(&self, path: &Path<'_>, links: &[Link], output: &mut Output<'_>) -> Option<u32> {
        let (declared, mut offset) = (self.declared, output.builder.word(0));
        for link in links {
            let index = path.steps[link.step].0.operands()[link.place];
            let distance = if let (Op::TypeStruct, _) = declared.ty(link.from)? {
                output.number(declared.offset(link.from, declared.constant(index)?)?, declared)
            } else {
                let (index, stride) =
                    (output.narrowed(index, declared), output.number(declared.stride(link.from)?, declared));
                output.calculate(Op::IMul, index, stride)
            };
            offset = output.calculate(Op::IAdd, offset, distance);
        }
        Some(offset)
    }

    /// A pointer of the same type as `like`, to an element of an array in the real heap.
    fn element(
        &mut self,
        (like, heap): (u32, Heap),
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
        Ok(output.builder.value(Op::UntypedAccessChainKHR, ty, &[block, heap.variable, zero, index]))
    }

    fn descriptor(
        &mut self,
        pointer: u32,
        (ty, class): (u32, Class),
        path: &Path<'_>,
        output: &mut Output<'_>,
    ) -> Result<u32, Unsupported> {
        let Some(Spread { granule, stride, first }) = (self.plan.slots)(class).spread else { return Ok(pointer) };
        let offset = self.links(path).and_then(|links| self.offset(path, &links, output));
        let offset = offset.ok_or(Unsupported("reaches a descriptor through a type with no layout"))?;
        let index = output.with_constant(Op::UDiv, offset, granule);
        self.element((pointer, path.heap), (ty, stride, first), index, output)
    }

    /// The last link that is into a type with descriptors, which is laid out for the captured ones, with the offset after
    /// it. `None` unless it leads to whole words whose layout their own type gives.
    fn past_descriptors(&self, path: &Path<'_>, output: &mut Output<'_>) -> Option<(Link, u32)> {
        let (declared, links) = (self.declared, self.links(path).filter(|_| path.heap.is_spread)?);
        let last = links.iter().rposition(|link| declared.holds_descriptors(link.from))?;
        let Link { step, place, from, to } = links[last];
        let (instruction, base) = path.steps[step];
        let member = declared.constant(instruction.operands()[place])?;
        let is_matrix = declared.member_decoration(from, member, Decoration::MatrixStride).is_some();
        let is_plain = base == 3 && !is_matrix && declared.scalar_size(to) >= 4;
        Some(links[last]).filter(|_| is_plain).zip(self.offset(path, &links[..=last], output))
    }

    /// The chain is made again from another start, since the layout of a matrix is known only along it.
    fn data(&mut self, pointer: u32, path: &Path<'_>, output: &mut Output<'_>) -> Result<u32, Unsupported> {
        self.reads_data = true;
        let (heap, mut steps) = (path.heap, &path.steps[..]);
        if heap.data_offset == 0 && !heap.is_spread {
            return Ok(pointer);
        }
        let (word, skipped) = (output.builder.word_type(), self.past_descriptors(path, output));
        let index = match skipped {
            Some((_, offset)) => {
                let offset = output.with_constant(Op::IAdd, offset, heap.data_offset);
                output.with_constant(Op::UDiv, offset, 4)
            }
            None => output.builder.word(heap.data_offset / 4),
        };
        let mut result = self.element((heap.variable, heap), (word, 4, 0), index, output)?;
        if let Some((link, _)) = skipped {
            let operands = steps[link.step].0.operands();
            let rest = [&[link.to, result], &operands[link.place + 1..]].concat();
            (result, steps) =
                (output.builder.value(Op::UntypedAccessChainKHR, operands[0], &rest), &steps[link.step + 1..]);
        }
        for (step, place) in steps {
            let mut words = step.words.to_vec();
            words[1 + place] = result;
            result = output.builder.id();
            words[2] = result;
            output.push(words)?;
        }
        Ok(result)
    }
}

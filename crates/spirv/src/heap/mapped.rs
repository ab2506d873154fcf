//! Moves into the shader what the driver would do for a mapping that follows an address.

use std::collections::HashMap;

use spirv::{Capability, Decoration, MemoryAccess, Op, StorageClass};

use super::declared::{Declared, Global, base_of, pointer_operands};
use super::output::Output;
use super::plan::{Class, Indexing, MALFORMED, Plan, Sampler, Treatment, Unsupported};
use crate::Instruction;
use crate::operands::{BINDING, DESCRIPTOR_SET, PHYSICAL_STORAGE_BUFFER, UNIFORM};

const UNIFORM_CONSTANT: u32 = StorageClass::UniformConstant as u32;
const PASSED_ON: Unsupported = Unsupported(
    "passes a pointer to a resource that is mapped through an address to a function, or chooses among such",
);

/// An array that covers a heap.
#[derive(Clone, Copy)]
struct Array {
    indexing: Indexing,
    variable: u32,
    ty: u32,
    element: u32,
    /// The uniform buffer with the address of the indices.
    address: u32,
}

#[derive(Clone, Copy)]
enum Samplers {
    Array(Array),
    Embedded(u32),
}

#[derive(Clone, Copy)]
enum Lowered {
    Address { address: u32, indirect: Option<u32>, is_volatile: bool },
    Indexed(Array),
    Combined(Array, Samplers),
}

pub(super) struct Mapped<'a, 'b> {
    declared: &'a Declared<'b>,
    lowered: HashMap<u32, (Global, Lowered)>,
    /// The pointers that have become physical ones, and whether accesses through them must be volatile.
    physical: HashMap<u32, bool>,
    /// For each variable, the pointer to it that the current block has.
    in_block: HashMap<u32, u32>,
    /// Pointers into an array of combined images and samplers, which no longer exist: the variable and the index.
    elements: HashMap<u32, (u32, u32)>,
}

fn array(
    declared: &Declared<'_>,
    (id, storage_class): (u32, u32),
    element: u32,
    indexing: Indexing,
    output: &mut Output<'_>,
) -> Result<Array, Unsupported> {
    let is_uniform = storage_class == UNIFORM && declared.decoration(element, Decoration::BufferBlock).is_none();
    let by_class = match declared.class(element) {
        Some(Class::InputAttachment) => return Err(Unsupported("maps an input attachment through an address")),
        Some(Class::Tensor) => return Err(Unsupported("maps a tensor through an address")),
        Some(Class::StorageImage) => Capability::StorageImageArrayDynamicIndexing,
        Some(Class::UniformTexelBuffer) => Capability::UniformTexelBufferArrayDynamicIndexing,
        Some(Class::StorageTexelBuffer) => Capability::StorageTexelBufferArrayDynamicIndexing,
        _ if storage_class == UNIFORM_CONSTANT => Capability::SampledImageArrayDynamicIndexing,
        _ if is_uniform => Capability::UniformBufferArrayDynamicIndexing,
        _ => Capability::StorageBufferArrayDynamicIndexing,
    };
    output.capabilities.extend([by_class as u32, Capability::RuntimeDescriptorArray as u32]);
    let ty = output.builder.ty(Op::TypeRuntimeArray, &[element]);
    let variable = output.variable(storage_class, ty, indexing.binding, id);
    Ok(Array { indexing, variable, ty, element, address: output.address_variable(indexing.address_binding, id) })
}

fn lower(
    declared: &Declared<'_>,
    (id, global): (u32, Global),
    treatment: Treatment,
    output: &mut Output<'_>,
) -> Result<Option<Lowered>, Unsupported> {
    let (resource, sampler) = match treatment {
        Treatment::Keep => return Ok(None),
        Treatment::Address { address_binding, indirect } => {
            // A pointer cannot be decorated so. Volatile accesses are not cached either.
            let is_volatile =
                [Decoration::Coherent, Decoration::Volatile].iter().any(|it| declared.decoration(id, *it).is_some());
            let address = output.address_variable(address_binding, id);
            return Ok(Some(Lowered::Address { address, indirect, is_volatile }));
        }
        Treatment::Indexed { resource, sampler } => (resource, sampler),
    };
    let (owner, element) = ((id, global.storage_class), declared.image_of(global.element).unwrap_or(global.element));
    let resources = array(declared, owner, element, resource, output)?;
    let qualifiers = declared.decorations(id).iter().filter(|it| !matches!(it, [DESCRIPTOR_SET | BINDING, ..]));
    qualifiers.for_each(|qualifier| output.decorate(resources.variable, qualifier));
    let Some(sampler) = sampler else { return Ok(Some(Lowered::Indexed(resources))) };
    let ty = output.builder.ty(Op::TypeSampler, &[]);
    let samplers = match sampler {
        Sampler::Indexed(indexing) => Samplers::Array(array(declared, owner, ty, indexing, output)?),
        Sampler::Embedded { binding } => Samplers::Embedded(output.variable(UNIFORM_CONSTANT, ty, binding, id)),
    };
    Ok(Some(Lowered::Combined(resources, samplers)))
}

impl Array {
    /// The index into this array, for an index into the shader's own.
    fn index(&self, element: u32, output: &mut Output<'_>) -> u32 {
        let (indexing, word) = (self.indexing, output.builder.word_type());
        let offset = output.with_constant(Op::IMul, element, if indexing.per_element { 4 } else { 0 });
        let offset = output.with_constant(Op::IAdd, offset, indexing.address_offset);
        let address = output.address_in(self.address);
        let index = output.load_at(word, address, offset);
        let index = output.with_constant(Op::ShiftRightLogical, index, indexing.shift);
        let index = output.with_constant(Op::BitwiseAnd, index, indexing.mask);
        let by_index = output.with_constant(Op::IMul, index, indexing.index_stride);
        let by_element = output.with_constant(Op::IMul, element, indexing.array_stride);
        let offset = output.calculate(Op::IAdd, by_index, by_element);
        let offset = output.with_constant(Op::IAdd, offset, indexing.heap_offset);
        output.with_constant(Op::UDiv, offset, indexing.granule)
    }

    /// Loads an image or a sampler.
    fn load(&self, element: u32, is_non_uniform: bool, output: &mut Output<'_>) -> u32 {
        let (index, ty) =
            (self.index(element, output), output.builder.ty(Op::TypePointer, &[UNIFORM_CONSTANT, self.element]));
        let pointer = output.builder.value(Op::AccessChain, ty, &[self.variable, index]);
        let loaded = output.builder.value(Op::Load, self.element, &[pointer]);
        for id in [pointer, loaded].into_iter().filter(|_| is_non_uniform) {
            output.decorate(id, &[Decoration::NonUniform as u32]);
        }
        loaded
    }
}

impl<'a, 'b> Mapped<'a, 'b> {
    pub fn new(declared: &'a Declared<'b>, plan: &Plan<'_>, output: &mut Output<'_>) -> Result<Self, Unsupported> {
        let (globals, mut lowered): (HashMap<_, _>, _) = (declared.globals.iter().copied().collect(), HashMap::new());
        for &(id, binding, treatment) in plan.variables {
            let global = *globals.get(&id).ok_or(MALFORMED)?;
            output.bindings.insert(id, binding);
            lowered.extend(lower(declared, (id, global), treatment, output)?.map(|how| (id, (global, how))));
        }
        Ok(Self { declared, lowered, physical: HashMap::new(), in_block: HashMap::new(), elements: HashMap::new() })
    }

    /// Changes `words`, which are the instruction's, and emits what must come before them.
    pub fn rewrite(
        &mut self,
        instruction: Instruction<'_>,
        words: &mut Vec<u32>,
        output: &mut Output<'_>,
    ) -> Result<(), Unsupported> {
        let Some(op) = instruction.op.filter(|_| !self.lowered.is_empty()) else { return Ok(()) };
        if op == Op::Label {
            self.in_block.clear();
        }
        for place in pointer_operands(instruction) {
            let pointer = instruction.operands()[place];
            if let Some(&(variable, element)) = self.elements.get(&pointer) {
                return self.load_combined(op, variable, (pointer, element), words, output);
            }
            match self.lowered.get(&pointer).copied() {
                Some(_) if op == Op::Phi => return Err(PASSED_ON),
                Some((global, Lowered::Address { .. })) if global.storage_class == UNIFORM_CONSTANT => {
                    return self.load_structure(op, pointer, words, output);
                }
                Some((global, Lowered::Address { is_volatile, .. })) => {
                    words[1 + place] = self.pointer_to(pointer, global, output);
                    self.physical.insert(words[1 + place], is_volatile);
                }
                Some((global, Lowered::Indexed(array))) => self.index(op, place, global, array, words, output)?,
                Some((global, Lowered::Combined(..))) if global.ty == global.element => {
                    let zero = output.builder.word(0);
                    return self.load_combined(op, pointer, (pointer, zero), words, output);
                }
                Some((_, Lowered::Combined(..))) => return self.choose_combined(op, pointer, words, output),
                None => {}
            }
            if let Some(&is_volatile) = self.physical.get(&words[1 + place]) {
                self.use_physical(instruction, place, is_volatile, words, output)?;
            }
        }
        Ok(())
    }

    /// The captured address of a variable that is mapped to one.
    fn address_of(&self, variable: u32, output: &mut Output<'_>) -> u32 {
        let Some(&(_, Lowered::Address { address, indirect, .. })) = self.lowered.get(&variable) else { return 0 };
        let address = output.address_in(address);
        indirect.map_or(address, |offset| {
            let (pair, offset) = (output.builder.pair_type(), output.builder.word(offset));
            output.load_at(pair, address, offset)
        })
    }

    fn physical_type(&self, pointer_type: u32, output: &mut Output<'_>) -> u32 {
        match self.declared.pointee(pointer_type) {
            Some(pointee) => output.builder.ty(Op::TypePointer, &[PHYSICAL_STORAGE_BUFFER, pointee]),
            None => output.builder.ty(Op::TypeUntypedPointerKHR, &[PHYSICAL_STORAGE_BUFFER]),
        }
    }

    /// It is made in the block that uses it, since a program need not give an address for what it does not use.
    fn pointer_to(&mut self, variable: u32, global: Global, output: &mut Output<'_>) -> u32 {
        if let Some(pointer) = self.in_block.get(&variable) {
            return *pointer;
        }
        let (address, ty) = (self.address_of(variable, output), self.physical_type(global.pointer_type, output));
        let pointer = output.pointer_to(address, ty, self.declared.pointee(global.pointer_type).unwrap_or(0));
        self.in_block.insert(variable, pointer);
        pointer
    }

    fn use_physical(
        &mut self,
        instruction: Instruction<'_>,
        place: usize,
        is_volatile: bool,
        words: &mut Vec<u32>,
        output: &mut Output<'_>,
    ) -> Result<(), Unsupported> {
        let (declared, op) = (self.declared, instruction.op.unwrap_or(Op::Nop));
        let pointee = |pointer| declared.type_of(pointer).and_then(|ty| declared.pointee(ty));
        // The type that is accessed, and where the memory operands start.
        let (ty, mask) = match (op, instruction.operands()) {
            (_, &[ty, id, ..]) if base_of(op) == Some(place) => {
                words[1] = self.physical_type(ty, output);
                self.physical.insert(id, is_volatile);
                return Ok(());
            }
            (Op::Load, &[ty, ..]) => (Some(ty), 4),
            (Op::Store, &[_, value, ..]) if place == 0 => (declared.type_of(value), 3),
            (Op::CopyMemory, &[target, source]) => (pointee(target).or(pointee(source)), 3),
            (
                Op::CopyMemory | Op::CopyMemorySized | Op::CooperativeMatrixLoadKHR | Op::CooperativeMatrixStoreKHR,
                _,
            ) => {
                return Err(Unsupported("copies memory or matrices through a buffer that is mapped to an address"));
            }
            _ if instruction.accesses().any(|(accessed, ..)| accessed == place) => return Ok(()),
            _ => return Err(PASSED_ON),
        };
        words.resize(words.len().max(mask + 1), 0);
        if words[mask] & MemoryAccess::ALIGNED.bits() == 0 {
            words.insert(mask + 1, declared.scalar_size(ty.ok_or(MALFORMED)?));
        }
        words[mask] |= MemoryAccess::ALIGNED.bits() | if is_volatile { MemoryAccess::VOLATILE.bits() } else { 0 };
        Ok(())
    }

    fn load_structure(
        &self,
        op: Op,
        variable: u32,
        words: &mut Vec<u32>,
        output: &mut Output<'_>,
    ) -> Result<(), Unsupported> {
        if op != Op::Load {
            return Err(PASSED_ON);
        }
        let address = self.address_of(variable, output);
        let address = output.relocated(output.roots.structures, address);
        *words = vec![Op::ConvertUToAccelerationStructureKHR as u32, words[1], words[2], address];
        Ok(())
    }

    /// Puts an element of `array` in place of the variable that is the operand at `place`.
    fn index(
        &self,
        op: Op,
        place: usize,
        global: Global,
        array: Array,
        words: &mut [u32],
        output: &mut Output<'_>,
    ) -> Result<(), Unsupported> {
        let is_untyped = self.declared.pointee(global.pointer_type).is_none();
        if global.ty == global.element {
            let zero = output.builder.word(0);
            let (ty, index) = (global.pointer_type, array.index(zero, output));
            words[1 + place] = match is_untyped {
                true => output.builder.value(Op::UntypedAccessChainKHR, ty, &[array.ty, array.variable, index]),
                false => output.builder.value(Op::AccessChain, ty, &[array.variable, index]),
            };
            return Ok(());
        }
        let (base, element) = match (op, words) {
            (Op::AccessChain | Op::InBoundsAccessChain, [_, _, _, base, element, ..]) => (base, element),
            (Op::UntypedAccessChainKHR | Op::UntypedInBoundsAccessChainKHR, [_, _, _, ty, base, element, ..]) => {
                *ty = array.ty;
                (base, element)
            }
            _ => return Err(PASSED_ON),
        };
        let narrowed = output.narrowed(*element, self.declared);
        (*base, *element) = (array.variable, array.index(narrowed, output));
        Ok(())
    }

    /// The chain becomes a copy of its index, so that its id and its decorations stay.
    fn choose_combined(
        &mut self,
        op: Op,
        variable: u32,
        words: &mut Vec<u32>,
        output: &mut Output<'_>,
    ) -> Result<(), Unsupported> {
        let (id, element) = match (op, &words[..]) {
            (Op::AccessChain | Op::InBoundsAccessChain, &[_, _, id, _, element]) => (id, element),
            (Op::UntypedAccessChainKHR | Op::UntypedInBoundsAccessChainKHR, &[_, _, id, _, _, element]) => {
                (id, element)
            }
            _ => return Err(PASSED_ON),
        };
        let element = output.narrowed(element, self.declared);
        *words = vec![Op::IAdd as u32, output.builder.word_type(), id, element, output.builder.word(0)];
        self.elements.insert(id, (variable, id));
        Ok(())
    }

    /// Loads the two halves and combines them. `pointer` is what the load had.
    fn load_combined(
        &self,
        op: Op,
        variable: u32,
        (pointer, element): (u32, u32),
        words: &mut Vec<u32>,
        output: &mut Output<'_>,
    ) -> Result<(), Unsupported> {
        let (Op::Load, Some(&(_, Lowered::Combined(images, samplers)))) = (op, self.lowered.get(&variable)) else {
            return Err(PASSED_ON);
        };
        let is_non_uniform =
            [pointer, words[2]].iter().any(|id| self.declared.decoration(*id, Decoration::NonUniform).is_some());
        let image = images.load(element, is_non_uniform, output);
        let sampler = match samplers {
            Samplers::Array(samplers) => samplers.load(element, is_non_uniform, output),
            Samplers::Embedded(variable) => {
                let ty = output.builder.ty(Op::TypeSampler, &[]);
                output.builder.value(Op::Load, ty, &[variable])
            }
        };
        *words = vec![Op::SampledImage as u32, words[1], words[2], image, sampler];
        Ok(())
    }
}

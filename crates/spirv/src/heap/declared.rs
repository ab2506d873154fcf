//! A module's types, decorations and values, by id.

use std::collections::{HashMap, HashSet};

use spirv::{Decoration, Dim, Op};

use super::plan::Class;
use crate::operands::UNIFORM;
use crate::{Instruction, Module};

/// A number in a decoration.
#[derive(Clone, Copy)]
pub(super) enum Number {
    Literal(u32),
    Id(u32),
}

/// A global variable.
#[derive(Clone, Copy)]
pub(super) struct Global {
    pub pointer_type: u32,
    pub storage_class: u32,
    /// What it holds. Zero for a heap's built-in.
    pub ty: u32,
    /// The same without its array, if it is one.
    pub element: u32,
}

#[derive(Default)]
pub(super) struct Declared<'a> {
    types: HashMap<u32, (Op, &'a [u32])>,
    /// The type of each value.
    values: HashMap<u32, u32>,
    constants: HashMap<u32, u32>,
    /// The operands after the target.
    decorations: HashMap<u32, Vec<&'a [u32]>>,
    /// By structure and member.
    member_decorations: HashMap<(u32, u32), Vec<&'a [u32]>>,
    /// The bytes of the largest number in each type.
    scalar_sizes: HashMap<u32, u32>,
    with_descriptors: HashSet<u32>,
    pub globals: Vec<(u32, Global)>,
}

fn argument(decorations: Option<&Vec<&[u32]>>, wanted: Decoration) -> Option<u32> {
    let found = decorations?.iter().find(|decoration| decoration.first() == Some(&(wanted as u32)))?;
    Some(found.get(1).copied().unwrap_or(0))
}

impl<'a> Declared<'a> {
    pub fn of(module: Module<'a>) -> Self {
        let (mut declared, mut in_code) = (Self::default(), false);
        for instruction in module.instructions() {
            in_code |= instruction.op == Some(Op::Function);
            declared.take_in(instruction, in_code);
        }
        declared
    }

    fn take_in(&mut self, instruction: Instruction<'a>, in_code: bool) {
        match (instruction.op, instruction.operands()) {
            (Some(Op::Decorate | Op::DecorateId), [target, rest @ ..]) => {
                self.decorations.entry(*target).or_default().push(rest)
            }
            (Some(Op::MemberDecorate | Op::MemberDecorateIdEXT), [target, member, rest @ ..]) => {
                self.member_decorations.entry((*target, *member)).or_default().push(rest)
            }
            (Some(Op::TypeForwardPointer), _) => {}
            (Some(op), [id, rest @ ..]) if op.is_type() || op == Op::TypeBufferEXT => self.add_type(*id, op, rest),
            (op, &[ty, id, ref rest @ ..]) if self.types.contains_key(&ty) && op != Some(Op::Name) => {
                self.values.insert(id, ty);
                match (op, rest) {
                    (Some(Op::Constant), [value, ..]) => _ = self.constants.insert(id, *value),
                    (Some(Op::ConstantNull), _) => _ = self.constants.insert(id, 0),
                    (Some(Op::Variable), [class, ..]) if !in_code => self.add_global(id, ty, *class, self.pointee(ty)),
                    (Some(Op::UntypedVariableKHR), [class, rest @ ..]) if !in_code => {
                        self.add_global(id, ty, *class, rest.first().copied())
                    }
                    _ => {}
                }
            }
            _ => {}
        }
    }

    fn add_type(&mut self, id: u32, op: Op, operands: &'a [u32]) {
        let parts = match (op, operands) {
            (Op::TypeStruct, members) => members,
            (Op::TypeVector | Op::TypeMatrix | Op::TypeArray | Op::TypeRuntimeArray, [_, ..]) => &operands[..1],
            _ => &[],
        };
        // A pointer may be named before it is declared, and is the only type that can.
        let size = |ty: &u32| self.scalar_sizes.get(ty).copied().unwrap_or(8);
        let scalar_size = match (op, operands) {
            (Op::TypeInt | Op::TypeFloat, [bits, ..]) => (bits / 8).max(1),
            _ => parts.iter().map(size).max().unwrap_or(8),
        };
        self.scalar_sizes.insert(id, scalar_size);
        self.types.insert(id, (op, operands));
        if self.class(id).is_some() || parts.iter().any(|part| self.with_descriptors.contains(part)) {
            self.with_descriptors.insert(id);
        }
    }

    fn add_global(&mut self, id: u32, pointer_type: u32, storage_class: u32, ty: Option<u32>) {
        let ty = ty.unwrap_or(0);
        let element = match self.ty(ty) {
            Some((Op::TypeArray | Op::TypeRuntimeArray, [element, ..])) => *element,
            _ => ty,
        };
        self.globals.push((id, Global { pointer_type, storage_class, ty, element }));
    }

    /// The opcode of a type, and its operands after its id.
    pub fn ty(&self, ty: u32) -> Option<(Op, &'a [u32])> {
        self.types.get(&ty).copied()
    }

    pub fn type_of(&self, value: u32) -> Option<u32> {
        self.values.get(&value).copied()
    }

    /// `None` for an untyped pointer too.
    pub fn pointee(&self, pointer_type: u32) -> Option<u32> {
        if let (Op::TypePointer, [_, pointee]) = self.ty(pointer_type)? { Some(*pointee) } else { None }
    }

    /// The low word.
    pub fn constant(&self, id: u32) -> Option<u32> {
        self.constants.get(&id).copied()
    }

    pub fn scalar_size(&self, ty: u32) -> u32 {
        self.scalar_sizes.get(&ty).copied().unwrap_or(4)
    }

    pub fn holds_descriptors(&self, ty: u32) -> bool {
        self.with_descriptors.contains(&ty)
    }

    pub fn decorations(&self, target: u32) -> &[&'a [u32]] {
        self.decorations.get(&target).map_or(&[], Vec::as_slice)
    }

    /// The argument of a decoration, or zero if it takes none.
    pub fn decoration(&self, target: u32, wanted: Decoration) -> Option<u32> {
        argument(self.decorations.get(&target), wanted)
    }

    pub fn member_decoration(&self, structure: u32, member: u32, wanted: Decoration) -> Option<u32> {
        argument(self.member_decorations.get(&(structure, member)), wanted)
    }

    pub fn stride(&self, ty: u32) -> Option<Number> {
        let literal = self.decoration(ty, Decoration::ArrayStride).map(Number::Literal);
        literal.or_else(|| self.decoration(ty, Decoration::ArrayStrideIdEXT).map(Number::Id))
    }

    pub fn offset(&self, structure: u32, member: u32) -> Option<Number> {
        let literal = self.member_decoration(structure, member, Decoration::Offset).map(Number::Literal);
        literal.or_else(|| self.member_decoration(structure, member, Decoration::OffsetIdEXT).map(Number::Id))
    }

    /// Of a type that is one descriptor.
    pub fn class(&self, ty: u32) -> Option<Class> {
        const STORAGE: u32 = 2;
        Some(match self.ty(ty)? {
            (Op::TypeSampler, _) => Class::Sampler,
            (Op::TypeImage, &[_, dim, _, _, _, sampled, ..]) => match (Dim::from_u32(dim), sampled) {
                (Some(Dim::DimSubpassData), _) => Class::InputAttachment,
                (Some(Dim::DimBuffer), STORAGE) => Class::StorageTexelBuffer,
                (Some(Dim::DimBuffer), _) => Class::UniformTexelBuffer,
                (_, STORAGE) => Class::StorageImage,
                _ => Class::SampledImage,
            },
            (Op::TypeBufferEXT, [UNIFORM]) => Class::UniformBuffer,
            (Op::TypeBufferEXT, _) => Class::StorageBuffer,
            (Op::TypeAccelerationStructureKHR, _) => Class::AccelerationStructure,
            (Op::TypeTensorARM, _) => Class::Tensor,
            _ => return None,
        })
    }

    /// The image type of a combined image and sampler.
    pub fn image_of(&self, ty: u32) -> Option<u32> {
        if let (Op::TypeSampledImage, [image]) = self.ty(ty)? { Some(*image) } else { None }
    }
}

/// The index among its operands of the pointer that an instruction derives another from.
pub(super) fn base_of(op: Op) -> Option<usize> {
    use Op::*;
    match op {
        AccessChain | InBoundsAccessChain | PtrAccessChain | InBoundsPtrAccessChain => Some(2),
        CopyObject | Bitcast | RawAccessChainNV => Some(2),
        UntypedAccessChainKHR | UntypedInBoundsAccessChainKHR => Some(3),
        UntypedPtrAccessChainKHR | UntypedInBoundsPtrAccessChainKHR => Some(3),
        _ => None,
    }
}

/// The indices of the operands of an instruction that can be pointers to resources.
pub(super) fn pointer_operands(instruction: Instruction<'_>) -> impl Iterator<Item = usize> {
    use Op::*;
    let (op, count) = (instruction.op.unwrap_or(Nop), instruction.operands().len());
    let others = match op {
        ImageTexelPointer | ArrayLength | BufferPointerEXT => 2..3,
        UntypedImageTexelPointerEXT | UntypedArrayLengthKHR => 3..4,
        PtrEqual | PtrNotEqual | PtrDiff | Phi => 2..count,
        FunctionCall | Select => 3..count,
        ReturnValue => 0..1,
        Store => 1..2,
        _ => base_of(op).map_or(0..0, |place| place..place + 1),
    };
    instruction.accesses().map(|(place, ..)| place).chain(others.filter(move |place| *place < count))
}

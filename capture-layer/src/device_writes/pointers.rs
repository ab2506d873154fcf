//! Follows a pointer that a shader stores through back to the push constant that it came from.
//!
//! Direct3D translators pass the destinations of their shaders that way, and the layer sees those values. A pointer
//! that is made in any way which is not followed here has no origin, and may then be any address.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};

use vkreplay_spirv::operands::{ARRAY_STRIDE, FUNCTION, OFFSET, PRIVATE, PUSH_CONSTANT};
use vkreplay_spirv::{Module, Op};

/// Push constants are followed up to here.
pub const PUSH_BYTES: usize = 256;
/// For each pointer, so that no shader takes long or goes round in a circle.
const MOST_STEPS: u32 = 200;

/// An address among the push constants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pushed {
    pub offset: u32,
    /// How many bytes from there on can be written; `None` where that depends on an index.
    pub reach: Option<u64>,
}

struct Definition<'a> {
    op: Op,
    ty: u32,
    arguments: &'a [u32],
}

#[derive(Default)]
pub struct Pointers<'a> {
    values: HashMap<u32, Definition<'a>>,
    types: HashMap<u32, (Op, &'a [u32])>,
    strides: HashMap<u32, u64>,
    offsets: HashMap<(u32, u32), u64>,
    /// What is stored to each variable, or passed for each parameter.
    sources: HashMap<u32, Vec<u32>>,
    /// Variables that may also be written in a way that is not followed.
    escaped: HashSet<u32>,
    steps: Cell<u32>,
}

fn further(origins: Vec<Pushed>, distance: Option<u64>) -> Vec<Pushed> {
    let go =
        |origin: Pushed| Pushed { reach: origin.reach.zip(distance).and_then(|(a, b)| a.checked_add(b)), ..origin };
    origins.into_iter().map(go).collect()
}

impl<'a> Pointers<'a> {
    pub fn new(module: Module<'a>) -> Self {
        use Op::*;
        let (mut pointers, mut function) = (Self::default(), 0);
        let (mut parameters, mut calls, mut stores) = (HashMap::<u32, Vec<u32>>::new(), Vec::new(), Vec::new());
        for instruction in module.instructions() {
            let Some(op) = instruction.op else {
                pointers.escaped.extend(instruction.operands());
                continue;
            };
            match (op, instruction.operands()) {
                (Decorate, &[ty, ARRAY_STRIDE, stride]) => drop(pointers.strides.insert(ty, stride.into())),
                (MemberDecorate, &[ty, member, OFFSET, at]) => drop(pointers.offsets.insert((ty, member), at.into())),
                (
                    TypeInt | TypeFloat | TypeVector | TypeArray | TypeRuntimeArray | TypeStruct | TypePointer,
                    operands,
                ) => {
                    operands.split_first().map(|(id, rest)| pointers.types.insert(*id, (op, rest)));
                }
                (Function, &[_, id, ..]) => function = id,
                (FunctionCall, [_, _, callee, arguments @ ..]) => calls.push((*callee, arguments)),
                (Store, &[pointer, value, ..]) => stores.push((pointer, value)),
                (
                    Variable
                    | FunctionParameter
                    | Constant
                    | Load
                    | AccessChain
                    | InBoundsAccessChain
                    | PtrAccessChain
                    | InBoundsPtrAccessChain
                    | Bitcast
                    | CopyObject
                    | ConvertUToPtr
                    | ConvertPtrToU
                    | Phi
                    | Select
                    | IAdd
                    | IAddCarry
                    | IMul
                    | ShiftLeftLogical
                    | UConvert
                    | SConvert
                    | UMod
                    | BitwiseAnd
                    | CompositeExtract
                    | CompositeConstruct,
                    &[ty, id, ref arguments @ ..],
                ) => {
                    pointers.values.insert(id, Definition { op, ty, arguments });
                    match op {
                        FunctionParameter => parameters.entry(function).or_default().push(id),
                        Variable => pointers.sources.entry(id).or_default().extend(arguments.get(1)),
                        AccessChain | InBoundsAccessChain | PtrAccessChain | InBoundsPtrAccessChain | CopyObject => {
                            pointers.escaped.extend(arguments.first())
                        }
                        _ => {}
                    }
                }
                (CopyMemory | CopyMemorySized, [target, ..]) => drop(pointers.escaped.insert(*target)),
                // Such as the results of `modf`.
                (ExtInst, [_, _, _, _, _, last]) => drop(pointers.escaped.insert(*last)),
                _ => {}
            }
        }
        let passed =
            calls.iter().flat_map(|(callee, arguments)| parameters.get(callee).into_iter().flatten().zip(*arguments));
        let passed: Vec<(u32, u32)> = passed.map(|(parameter, argument)| (*parameter, *argument)).collect();
        passed.iter().for_each(|(parameter, argument)| pointers.sources.entry(*parameter).or_default().push(*argument));
        for (pointer, value) in stores {
            match pointers.values.get(&pointer).map(|it| it.op) {
                Some(Variable) => pointers.sources.entry(pointer).or_default().push(value),
                _ => drop(pointers.escaped.insert(pointer)),
            }
        }
        // What a function does to its parameter, it does to its caller's variable.
        while let Some((_, argument)) =
            passed.iter().find(|(to, from)| pointers.escaped.contains(to) && !pointers.escaped.contains(from))
        {
            pointers.escaped.insert(*argument);
        }
        pointers
    }

    /// Where a store through `pointer` can go. `is_plain` if it writes only the one value that is pointed to.
    pub fn origins(&self, pointer: u32, is_plain: bool) -> Option<Vec<Pushed>> {
        self.steps.set(0);
        let size = self.pointee(pointer).filter(|_| is_plain).and_then(|ty| self.size(ty));
        Some(further(self.address(pointer)?, size))
    }

    fn value(&self, id: u32) -> Option<&Definition<'a>> {
        self.steps.set(self.steps.get() + 1);
        self.values.get(&id).filter(|_| self.steps.get() < MOST_STEPS)
    }

    fn pointee(&self, pointer: u32) -> Option<u32> {
        match self.types.get(&self.values.get(&pointer)?.ty)? {
            (Op::TypePointer, [_, pointee]) => Some(*pointee),
            _ => None,
        }
    }

    /// Of a number or a vector of them.
    fn size(&self, ty: u32) -> Option<u64> {
        let scalar = |ty: &u32| match self.types.get(ty)? {
            (Op::TypeInt | Op::TypeFloat, [bits, ..]) => Some(u64::from(*bits / 8)),
            _ => None,
        };
        match self.types.get(&ty)? {
            (Op::TypeVector, [component, count]) => Some(scalar(component)? * u64::from(*count)),
            _ => scalar(&ty),
        }
    }

    /// A constant that is positive whatever its type.
    fn constant(&self, id: u32) -> Option<u64> {
        let definition = self.values.get(&id).filter(|it| it.op == Op::Constant)?;
        let is_wide = self.size(definition.ty)? >= 4;
        match definition.arguments {
            [value @ ..0x8000_0000] | [value @ ..0x8000_0000, 0] if is_wide => Some((*value).into()),
            _ => None,
        }
    }

    /// The most that an index can be.
    fn most(&self, id: u32) -> Option<u64> {
        self.constant(id).or_else(|| match self.value(id)? {
            Definition { op: Op::UMod, arguments: [_, divisor], .. } => self.constant(*divisor)?.checked_sub(1),
            Definition { op: Op::BitwiseAnd, arguments: [a, b], .. } => self.constant(*a).or(self.constant(*b)),
            _ => None,
        })
    }

    /// How far into a value of this type the indices can lead.
    fn distance(&self, mut ty: u32, indices: &[u32], index: impl Fn(u32) -> Option<u64>) -> Option<u64> {
        indices.iter().try_fold(0u64, |distance, id| {
            let (index, whole) = (index(*id)?, ty);
            let step = match self.types.get(&whole)? {
                (Op::TypeStruct, members) => {
                    ty = *members.get(index as usize)?;
                    *self.offsets.get(&(whole, index as u32))?
                }
                (Op::TypeArray | Op::TypeRuntimeArray, [element, ..]) => {
                    ty = *element;
                    self.strides.get(&whole)? * index
                }
                (Op::TypeVector, [component, _]) => {
                    ty = *component;
                    self.size(ty)? * index
                }
                _ => return None,
            };
            distance.checked_add(step)
        })
    }

    fn join(
        &self,
        ids: impl Iterator<Item = u32>,
        origins: impl Fn(u32) -> Option<Vec<Pushed>>,
    ) -> Option<Vec<Pushed>> {
        Some(ids.map(origins).collect::<Option<Vec<_>>>()?.concat()).filter(|all| !all.is_empty())
    }

    /// The origins of a value of 64 bits, be it a pointer, a number or a pair of words.
    fn address(&self, id: u32) -> Option<Vec<Pushed>> {
        let &Definition { op, arguments, .. } = self.value(id)?;
        let any_of = |ids: &mut dyn Iterator<Item = &u32>| self.join(ids.copied(), |id| self.address(id));
        match (op, arguments) {
            (Op::Bitcast | Op::CopyObject | Op::ConvertUToPtr | Op::ConvertPtrToU, [from]) => self.address(*from),
            (Op::Load, [pointer, ..]) => self.loaded(*pointer),
            (Op::AccessChain | Op::InBoundsAccessChain, [base, indices @ ..]) => {
                let distance = self.pointee(*base).and_then(|ty| self.distance(ty, indices, |id| self.most(id)));
                Some(further(self.address(*base)?, distance))
            }
            (Op::PtrAccessChain | Op::InBoundsPtrAccessChain, [base, ..]) => Some(further(self.address(*base)?, None)),
            (Op::IAdd, &[a, b]) => {
                let base = [(a, b), (b, a)].into_iter().find(|(_, offset)| self.is_offset(*offset))?.0;
                Some(further(self.address(base)?, None))
            }
            (Op::CompositeConstruct, &[low, high]) => {
                let pair = self.word_of(low, 0).filter(|pair| self.word_of(high, 1) == Some(*pair))?;
                Some(further(self.address(pair)?, None))
            }
            (Op::Select, [_, choices @ ..]) => any_of(&mut choices.iter()),
            (Op::Phi, pairs) => any_of(&mut pairs.iter().step_by(2)),
            (Op::FunctionParameter, _) => any_of(&mut self.sources.get(&id)?.iter()),
            _ => None,
        }
    }

    /// Whether a number of 64 bits is an index of 32, scaled. Any other may be the distance between two buffers.
    fn is_offset(&self, id: u32) -> bool {
        self.constant(id).is_some()
            || self.value(id).is_some_and(|definition| match (definition.op, definition.arguments) {
                (Op::UConvert | Op::SConvert, _) => true,
                (Op::Bitcast, [from]) => self.is_offset(*from),
                (Op::IAdd, [a, b]) => self.is_offset(*a) && self.is_offset(*b),
                (Op::IMul, &[a, b]) => {
                    [(a, b), (b, a)].iter().any(|(a, b)| self.constant(*b).is_some() && self.is_offset(*a))
                }
                (Op::ShiftLeftLogical, [a, bits]) => {
                    self.constant(*bits).is_some_and(|bits| bits < 16) && self.is_offset(*a)
                }
                _ => false,
            })
    }

    /// The pair of words of which a value is the low or the high one, after an addition of 32 bits with its carry.
    fn word_of(&self, id: u32, half: u32) -> Option<u32> {
        let sum = |id: u32| self.values.get(&id).filter(|it| it.op == Op::IAddCarry);
        let is_carry = |id: u32| matches!(self.values.get(&id), Some(&Definition { op: Op::CompositeExtract, arguments: &[of, 1], .. }) if sum(of).is_some());
        match *self.value(id)? {
            Definition { op: Op::CompositeExtract, arguments: &[of, index], .. } if index == half => match sum(of) {
                Some(sum) => self.word_of(*sum.arguments.first().filter(|_| half == 0)?, 0),
                None => Some(of),
            },
            Definition { op: Op::IAdd, arguments: &[high, carry], .. } if half == 1 && is_carry(carry) => {
                self.word_of(high, 1)
            }
            _ => None,
        }
    }

    /// The origins of what a load through `pointer` gives.
    fn loaded(&self, pointer: u32) -> Option<Vec<Pushed>> {
        let sources = || self.sources.get(&pointer).filter(|_| !self.escaped.contains(&pointer));
        match *self.value(pointer)? {
            Definition { op: Op::Variable, arguments: [PRIVATE | FUNCTION, ..], .. } => {
                self.join(sources()?.iter().copied(), |value| self.address(value))
            }
            Definition { op: Op::FunctionParameter, .. } => self.join(sources()?.iter().copied(), |it| self.loaded(it)),
            _ => {
                let offset = self.push_offset(pointer).filter(|at| at % 4 == 0 && at + 8 <= PUSH_BYTES as u64)?;
                Some(vec![Pushed { offset: offset as u32, reach: Some(0) }])
            }
        }
    }

    fn push_offset(&self, pointer: u32) -> Option<u64> {
        match *self.value(pointer)? {
            Definition { op: Op::Variable, arguments: [PUSH_CONSTANT], .. } => Some(0),
            Definition { op: Op::AccessChain | Op::InBoundsAccessChain, arguments: [base, indices @ ..], .. } => self
                .push_offset(*base)?
                .checked_add(self.distance(self.pointee(*base)?, indices, |id| self.constant(id))?),
            _ => None,
        }
    }
}

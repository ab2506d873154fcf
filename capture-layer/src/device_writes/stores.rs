//! Where shaders can store. Reading a device's memory back is slow, so the rest is not read.
//!
//! A range of a buffer is marked with the ways in which it can be reached, a pipeline with the ways in which it stores,
//! and work can write the range if it binds a pipeline that has a bit in common with it. Each doubt sets more bits.

use std::collections::{BTreeSet, HashMap};
use std::sync::Mutex;

use vkreplay_spirv::operands::{BINDING, DIM_BUFFER, PHYSICAL_STORAGE_BUFFER, STORAGE_BUFFER, UNIFORM};
use vkreplay_spirv::{Access, Capability, Module, Op};
use vkreplay_state::heap::{Backing, Inline, Mapping, resource};

use super::pointers::{PUSH_BYTES, Pointers, Pushed};
use crate::locks::lock;

/// A bit for each binding number of a storage buffer, modulo their count.
pub const BINDINGS: u64 = (1 << 58) - 1;
pub const TEXELS: u64 = 1 << 58;
/// Through an address that may be any.
pub const ADDRESS: u64 = 1 << 59;
/// By ways that are not followed. All work has this bit.
pub const ALWAYS: u64 = 1 << 60;
/// Not a way, but a manner: in less than whole words.
pub const NARROW: u64 = 1 << 61;

pub fn binding(number: u32) -> u64 {
    1 << (number % 58)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stores {
    pub ways: u64,
    /// The addresses among the push constants that are stored through.
    pub pushed: BTreeSet<Pushed>,
}

impl Stores {
    /// For code that cannot be read.
    pub fn anywhere() -> Self {
        Self { ways: BINDINGS | TEXELS | ADDRESS | NARROW, pushed: BTreeSet::new() }
    }

    pub fn join(&mut self, other: &Self) {
        self.ways |= other.ways;
        self.pushed.extend(&other.pushed);
    }

    /// Adds the stores that reach a buffer with no descriptor, by an address that a heap's mapping names.
    pub fn map(&mut self, mapping: &Mapping) {
        let is_storage = resource::READ_WRITE_STORAGE_BUFFER | resource::READ_ONLY_STORAGE_BUFFER;
        if mapping.resource_mask & is_storage == 0 || self.ways & binding(mapping.first_binding) == 0 {
            return;
        }
        match mapping.backing {
            Backing::Address(Inline::PushData(offset)) if offset as usize <= PUSH_BYTES - 8 => {
                self.pushed.insert(Pushed { offset, reach: Some(u64::MAX) });
            }
            Backing::Address(_) | Backing::IndirectAddress { .. } => self.ways |= ADDRESS,
            _ => {}
        }
    }

    /// Each distinct one is kept for good, so that the slot of a shader or a pipeline can point to it. `None` for one that
    /// stores nothing.
    pub fn intern(self) -> Option<&'static Self> {
        static KNOWN: Mutex<BTreeSet<&Stores>> = Mutex::new(BTreeSet::new());
        (self != Self::default()).then(|| {
            let mut known = lock(&KNOWN);
            let kept = known.get(&self).copied().unwrap_or_else(|| Box::leak(Box::new(self)));
            known.insert(kept);
            kept
        })
    }

    pub fn of_code(code: &[u32]) -> Self {
        Module::parse(code).map_or_else(|_| Self::anywhere(), of_module)
    }
}

fn of_module(module: Module<'_>) -> Stores {
    // For a pointer, or a type of pointers: what a store through it can reach.
    let (mut types, mut pointers) = (HashMap::new(), HashMap::<u32, u64>::new());
    let (mut bindings, mut texels, mut ways) = (HashMap::new(), 0, 0);
    // Each physical pointer that is stored through, and whether only to the one value that it points to.
    let mut physical = Vec::new();
    for instruction in module.instructions() {
        for (_, pointer, access) in instruction.accesses().filter(|(.., access)| *access != Access::Read) {
            match pointers.get(&pointer) {
                Some(&ADDRESS) => physical.push((pointer, access == Access::WriteValue)),
                reach => ways |= reach.copied().unwrap_or(0),
            }
        }
        let is_among = |first: Op, last: Op| (first as u32..=last as u32).contains(&instruction.opcode());
        match (instruction.op, instruction.operands()) {
            (Some(Op::Decorate), &[target, BINDING, number]) => drop(bindings.insert(target, binding(number))),
            (Some(Op::TypeImage), &[_, _, DIM_BUFFER, ..]) => texels = TEXELS | NARROW,
            (Some(Op::TypePointer | Op::TypeUntypedPointerKHR), &[id, class, ..]) => match class {
                UNIFORM | STORAGE_BUFFER => drop(types.insert(id, BINDINGS)),
                PHYSICAL_STORAGE_BUFFER => drop(types.insert(id, ADDRESS)),
                _ => {}
            },
            (Some(Op::ImageTexelPointer | Op::UntypedImageTexelPointerEXT | Op::ImageWrite), _) => ways |= texels,
            // The other declarations of types and their layout start with an id that is no result's type.
            _ if is_among(Op::Source, Op::Line)
                || is_among(Op::TypeVoid, Op::TypeForwardPointer)
                || is_among(Op::Decorate, Op::GroupMemberDecorate) => {}
            (op, &[ty, id, ref arguments @ ..]) => {
                let Some(&anything) = types.get(&ty) else { continue };
                let reach = match (op, arguments) {
                    _ if anything == ADDRESS => None,
                    (Some(Op::Variable | Op::UntypedVariableKHR), _) => bindings.get(&id).copied(),
                    (
                        Some(
                            Op::AccessChain
                            | Op::InBoundsAccessChain
                            | Op::PtrAccessChain
                            | Op::InBoundsPtrAccessChain
                            | Op::CopyObject,
                        ),
                        [base, ..],
                    ) => pointers.get(base).copied(),
                    _ => None,
                };
                pointers.insert(id, reach.unwrap_or(anything));
            }
            _ => {}
        }
    }
    let mut stores = Stores { ways, pushed: BTreeSet::new() };
    if !physical.is_empty() {
        let pointers = Pointers::new(module);
        for (pointer, is_plain) in physical {
            match pointers.origins(pointer, is_plain) {
                Some(origins) => stores.pushed.extend(origins),
                None => stores.ways |= ADDRESS,
            }
        }
    }
    let narrow = [
        Capability::StorageBuffer8BitAccess,
        Capability::UniformAndStorageBuffer8BitAccess,
        Capability::StorageBuffer16BitAccess,
        Capability::UniformAndStorageBuffer16BitAccess,
        Capability::CooperativeMatrixKHR,
        Capability::CooperativeMatrixNV,
    ];
    if stores != Stores::default() && narrow.into_iter().any(|capability| module.declares(capability)) {
        stores.ways |= NARROW;
    }
    stores
}

#[cfg(test)]
mod tests {
    use vkreplay_spirv::operands::{ARRAY_STRIDE, FUNCTION, OFFSET, PUSH_CONSTANT};

    use super::*;

    /// Each instruction is its opcode and its operands.
    fn assemble<'a>(instructions: impl IntoIterator<Item = &'a &'a [u32]>) -> Vec<u32> {
        let mut code = vec![0x0723_0203, 0x10300, 0, 99, 0];
        for instruction in instructions {
            code.push((instruction.len() as u32) << 16 | instruction[0]);
            code.extend(&instruction[1..]);
        }
        code
    }

    /// Storage buffers 10 and 11 at bindings 1 and 2, pointers 20 and 21 into them, and an address 22.
    fn ways_with(last: &[&[u32]]) -> u64 {
        let common: [&[u32]; 9] = [
            &[71, 10, 33, 1],
            &[71, 11, 33, 2],
            &[32, 5, 12, 4],
            &[32, 6, 5349, 4],
            &[59, 5, 10, 12],
            &[59, 5, 11, 12],
            &[65, 5, 20, 10, 7],
            &[65, 5, 21, 11, 7],
            &[120, 6, 22, 8],
        ];
        Stores::of_code(&assemble(common.iter().chain(last))).ways
    }

    #[test]
    fn a_store_reaches_its_own_binding_and_a_load_none() {
        assert_eq!(ways_with(&[&[61, 4, 30, 20]]), 0);
        assert_eq!(ways_with(&[&[61, 4, 30, 20], &[62, 21, 30]]), binding(2));
        assert_eq!(ways_with(&[&[234, 4, 30, 20, 7, 7, 7]]), binding(1));
        assert_eq!(ways_with(&[&[62, 22, 7]]), ADDRESS);
    }

    #[test]
    fn a_store_through_a_chosen_pointer_reaches_every_binding() {
        assert_eq!(ways_with(&[&[169, 5, 30, 9, 20, 21], &[62, 30, 7]]), BINDINGS);
    }

    #[test]
    fn a_store_to_a_binding_that_is_mapped_to_an_address_reaches_that_address() {
        let mapped = |first_binding, backing| {
            let mut stores = Stores { ways: binding(2), pushed: BTreeSet::new() };
            stores.map(&Mapping { set: 0, first_binding, binding_count: 1, resource_mask: resource::ALL, backing });
            (stores.ways & ADDRESS != 0, Vec::from_iter(stores.pushed.iter().map(|pushed| pushed.offset)))
        };
        assert_eq!(mapped(2, Backing::Address(Inline::PushData(16))), (false, vec![16]));
        assert_eq!(mapped(1, Backing::Address(Inline::PushData(16))), (false, vec![]));
        assert_eq!(mapped(2, Backing::Address(Inline::ShaderRecord(16))), (true, vec![]));
        assert_eq!(mapped(2, Backing::IndirectAddress { push_offset: 0, address_offset: 8 }), (true, vec![]));
    }

    /// Push constants 20 hold two numbers of 64 bits, which are loaded as 31 and 33. 34 is an index that can be anything.
    /// The last instruction makes 40, and a word is stored to the element `index` of the array at that address.
    fn stores_with(last: &[&[u32]], index: u32) -> Stores {
        let first: [&[u32]; 22] = [
            &[72, 3, 0, OFFSET, 0],
            &[72, 3, 1, OFFSET, 8],
            &[71, 6, ARRAY_STRIDE, 4],
            &[21, 1, 32, 0],
            &[21, 2, 64, 0],
            &[30, 3, 2, 2],
            &[32, 4, PUSH_CONSTANT, 3],
            &[32, 5, PUSH_CONSTANT, 2],
            &[29, 6, 1],
            &[32, 7, 5349, 6],
            &[32, 8, 5349, 1],
            &[32, 9, FUNCTION, 2],
            &[43, 1, 10, 0],
            &[43, 1, 11, 1],
            &[43, 1, 12, 1024],
            &[59, 4, 20, PUSH_CONSTANT],
            &[65, 5, 30, 20, 10],
            &[61, 2, 31, 30],
            &[65, 5, 32, 20, 11],
            &[61, 2, 33, 32],
            &[1, 1, 34],
            &[137, 1, 35, 34, 12],
        ];
        let store: [&[u32]; 3] = [&[120, 7, 41, 40], &[65, 8, 42, 41, index], &[62, 42, 10]];
        Stores::of_code(&assemble(first.iter().chain(last).chain(&store)))
    }

    fn pushed(offset: u32, reach: Option<u64>) -> Stores {
        Stores { ways: 0, pushed: [Pushed { offset, reach }].into() }
    }

    #[test]
    fn a_pushed_address_reaches_as_far_as_its_index_can() {
        assert_eq!(stores_with(&[&[83, 2, 40, 33]], 35), pushed(8, Some(4096)));
        assert_eq!(stores_with(&[&[83, 2, 40, 31]], 34), pushed(0, None));
        assert_eq!(stores_with(&[&[113, 2, 36, 34], &[128, 2, 40, 36, 33]], 10), pushed(8, None));
        let through_variable: [&[u32]; 3] = [&[59, 9, 21, FUNCTION], &[62, 21, 33], &[61, 2, 40, 21]];
        assert_eq!(stores_with(&through_variable, 11), pushed(8, Some(8)));
    }

    #[test]
    fn any_other_address_can_be_anywhere() {
        let sum_of_two: &[&[u32]] = &[&[128, 2, 40, 31, 33]];
        let loaded_from_memory: &[&[u32]] = &[&[120, 8, 36, 31], &[61, 2, 40, 36]];
        let in_a_loop: &[&[u32]] = &[&[245, 2, 40, 31, 90, 40, 91]];
        let set_by_a_callee: &[&[u32]] = &[
            &[54, 1, 50, 0, 0],
            &[55, 9, 51],
            &[62, 51, 34],
            &[59, 9, 21, FUNCTION],
            &[62, 21, 33],
            &[57, 1, 52, 50, 21],
            &[61, 2, 40, 21],
        ];
        for last in [sum_of_two, loaded_from_memory, in_a_loop, set_by_a_callee] {
            assert_eq!(stores_with(last, 10).ways, ADDRESS, "{last:?}");
        }
    }
}

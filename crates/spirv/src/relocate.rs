//! Finding the accesses that go through device addresses, and rewriting them.

use std::collections::{HashMap, HashSet};

use spirv::{AddressingModel, Capability, Op};

use crate::builder::Builder;
use crate::module::{Access, emit};
use crate::operands::PHYSICAL_STORAGE_BUFFER;
use crate::{Error, Instruction, Module, lookup};

/// SPIR-V's own limit on ids.
pub(crate) const MOST_IDS: u32 = 0x3F_FFFF;
pub(crate) const MOST_WORDS: usize = 64 << 20;
const LONGEST_CHAIN: usize = 256;
const EXTENSION: &[u8; 32] = b"SPV_KHR_physical_storage_buffer\0";
const VERSION_WITH_POINTERS: u32 = 0x1_05_00;

/// The device addresses of the two [tables](crate::table). One that the shader does not [use](Uses) may be zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct Roots {
    pub buffers: u64,
    pub structures: u64,
}

/// How many places in a shader use an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Uses {
    /// Loads, stores, atomics and copies through a pointer.
    pub accesses: u64,
    /// Numbers that are turned into acceleration structures.
    pub structures: u64,
}

impl Uses {
    /// Reads only the capabilities of a shader that cannot use addresses.
    pub fn of(module: Module<'_>) -> Self {
        let mut uses = Self::default();
        let capabilities =
            [Capability::PhysicalStorageBufferAddresses, Capability::RayTracingKHR, Capability::RayQueryKHR];
        if capabilities.into_iter().any(|capability| module.declares(capability)) {
            let values = Values::of(module);
            for instruction in module.instructions() {
                uses.accesses += values.accessed(instruction).count() as u64;
                uses.structures += u64::from(instruction.op == Some(Op::ConvertUToAccelerationStructureKHR));
            }
        }
        uses
    }
}

/// Whether a shader writes through a physical pointer.
pub fn stores_through_pointers(module: Module<'_>) -> bool {
    module.declares(Capability::PhysicalStorageBufferAddresses) && {
        let values = Values::of(module);
        let mut accesses = module.instructions().flat_map(|instruction| instruction.accesses());
        accesses.any(|(_, id, access)| access != Access::Read && values.pointers.contains_key(&id))
    }
}

/// The values of the two types that matter here.
#[derive(Default)]
struct Values<'a> {
    /// The instruction that defines each physical pointer. Its first operand is the pointer's type.
    pointers: HashMap<u32, Instruction<'a>>,
    pairs: HashSet<u32>,
    /// The types that `OpBitcast` does not take: small numbers that the shader may only store, and what leads to them.
    storage_only: HashSet<u32>,
}

impl<'a> Values<'a> {
    fn of(module: Module<'a>) -> Self {
        let (mut values, mut pointer_types, mut in_code) = (Self::default(), HashSet::new(), false);
        let (mut word_type, mut pair_type) = (None, None);
        let [int8, int16, float16] =
            [Capability::Int8, Capability::Int16, Capability::Float16].map(|capability| module.declares(capability));
        for instruction in module.instructions() {
            let any = |types: &[u32]| types.iter().any(|ty| values.storage_only.contains(ty));
            let is_storage_only = match (instruction.op, instruction.operands()) {
                (Some(Op::TypeInt), &[_, width, _]) => width == 8 && !int8 || width == 16 && !int16,
                (Some(Op::TypeFloat), &[_, width, ..]) => width == 16 && !float16,
                (Some(Op::TypeVector | Op::TypeMatrix | Op::TypeArray | Op::TypeRuntimeArray), &[_, inner, ..])
                | (Some(Op::TypePointer), &[_, _, inner]) => any(&[inner]),
                (Some(Op::TypeStruct), [_, members @ ..]) => any(members),
                _ => false,
            };
            values.storage_only.extend(instruction.operands().first().filter(|_| is_storage_only));
            match (instruction.op, instruction.operands()) {
                (Some(Op::TypePointer | Op::TypeUntypedPointerKHR), &[id, PHYSICAL_STORAGE_BUFFER, ..]) => {
                    _ = pointer_types.insert(id)
                }
                (Some(Op::TypeInt), &[id, 32, 0]) => word_type = Some(id),
                (Some(Op::TypeVector), &[id, component, 2]) if Some(component) == word_type => pair_type = Some(id),
                (Some(Op::Function), _) => in_code = true,
                // In code, a type is a first operand only as the type of a result, so unknown opcodes are no trouble.
                (op, &[ty, id, ..]) if in_code || op.is_some_and(|op| op.is_constant() || op == Op::Undef) => {
                    if pointer_types.contains(&ty) {
                        values.pointers.insert(id, instruction);
                    } else if Some(ty) == pair_type {
                        values.pairs.insert(id);
                    }
                }
                _ => {}
            }
        }
        values
    }

    /// The operands of an instruction that are physical pointers to memory that it touches.
    fn accessed(&self, instruction: Instruction<'_>) -> impl Iterator<Item = usize> {
        instruction.accesses().filter(|(_, id, _)| self.pointers.contains_key(id)).map(|(place, ..)| place)
    }

    /// If a pointer is derived from another: the instruction that does it, and which operand the other is.
    fn step_to(&self, pointer: u32) -> Option<(Instruction<'a>, usize)> {
        use Op::*;
        let step = *self.pointers.get(&pointer)?;
        let place = match step.op? {
            AccessChain | InBoundsAccessChain | PtrAccessChain | InBoundsPtrAccessChain | CopyObject => 2,
            UntypedAccessChainKHR | UntypedInBoundsAccessChainKHR => 3,
            UntypedPtrAccessChainKHR | UntypedInBoundsPtrAccessChainKHR => 3,
            _ => return None,
        };
        self.pointers.contains_key(step.operands().get(place)?).then_some((step, place))
    }
}

/// The types to which a pointer can be made only from a 64-bit integer.
pub(crate) fn storage_only(module: Module<'_>) -> HashSet<u32> {
    Values::of(module).storage_only
}

struct Rewriter<'a> {
    values: Values<'a>,
    builder: Builder,
    roots: Roots,
    lookup: u32,
    uses_int64: bool,
}

impl Rewriter<'_> {
    fn type_of(&self, pointer: u32) -> u32 {
        self.values.pointers[&pointer].operands()[0]
    }

    /// The integer type that a pointer of this type has to go through, if it cannot be cast to a pair.
    fn detour(&mut self, pointer_type: u32) -> Option<u32> {
        self.values.storage_only.contains(&pointer_type).then(|| {
            self.uses_int64 = true;
            self.builder.ty(Op::TypeInt, &[64, 0])
        })
    }

    fn address_of(&mut self, pointer: u32) -> u32 {
        let (pair, long) = (self.builder.pair_type(), self.detour(self.type_of(pointer)));
        let value = long.map_or(pointer, |long| self.builder.value(Op::ConvertPtrToU, long, &[pointer]));
        self.builder.value(Op::Bitcast, pair, &[value])
    }

    fn pointer_to(&mut self, address: u32, ty: u32) -> u32 {
        let Some(long) = self.detour(ty) else { return self.builder.value(Op::Bitcast, ty, &[address]) };
        let address = self.builder.value(Op::Bitcast, long, &[address]);
        self.builder.value(Op::ConvertUToPtr, ty, &[address])
    }

    fn moved(&mut self, root: u64, address: u32, base: u32) -> u32 {
        let (pair, root) = (self.builder.pair_type(), self.builder.pair(root));
        self.builder.value(Op::FunctionCall, pair, &[self.lookup, root, address, base])
    }

    /// The pointer to use in place of a captured one.
    ///
    /// The address that is touched decides how far to move, as a chain may start outside the buffer. But the start of
    /// the chain is what moves, and the chain is made again: the layout of a matrix is known only along the chain.
    fn pointer(&mut self, pointer: u32) -> Result<u32, Error> {
        let (mut base, mut steps) = (pointer, Vec::new());
        while let Some((step, place)) = self.values.step_to(base) {
            if steps.len() == LONGEST_CHAIN {
                return Err(Error::TooLarge);
            }
            base = step.operands()[place];
            steps.push((step, place));
        }
        let [address, start] = [pointer, base].map(|id| self.address_of(id));
        let moved = self.moved(self.roots.buffers, address, start);
        let mut result = self.pointer_to(moved, self.type_of(base));
        for (step, place) in steps.into_iter().rev() {
            let mut words = step.words.to_vec();
            words[1 + place] = result;
            result = self.builder.id();
            words[2] = result;
            self.builder.code.extend(words);
        }
        Ok(result)
    }

    fn structure(&mut self, mut address: u32) -> u32 {
        if !self.values.pairs.contains(&address) {
            let pair = self.builder.pair_type();
            address = self.builder.value(Op::Bitcast, pair, &[address]);
        }
        self.moved(self.roots.structures, address, address)
    }

    fn rewrite(&mut self, instruction: Instruction<'_>) -> Result<(), Error> {
        let mut words = instruction.words.to_vec();
        for place in self.values.accessed(instruction).collect::<Vec<_>>() {
            words[1 + place] = self.pointer(words[1 + place])?;
        }
        if let (Some(Op::ConvertUToAccelerationStructureKHR), [_, _, _, address]) = (instruction.op, &mut words[..]) {
            *address = self.structure(*address);
        }
        self.builder.code.extend(words);
        if self.builder.bound > MOST_IDS || self.builder.code.len() > MOST_WORDS {
            Err(Error::TooLarge)
        } else {
            Ok(())
        }
    }
}

/// Everything before the first function, with pointers switched on.
pub(crate) fn declarations(module: Module<'_>, uses_int64: bool) -> Vec<u32> {
    let extension: Vec<u32> = EXTENSION.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
    let is_it =
        |instruction: Instruction<'_>| instruction.op == Some(Op::Extension) && instruction.operands() == extension;
    let mut lacks_extension = module.version() < VERSION_WITH_POINTERS && !module.instructions().any(is_it);
    let mut words = module.header.to_vec();
    let needed =
        [Capability::PhysicalStorageBufferAddresses].into_iter().chain(uses_int64.then_some(Capability::Int64));
    for capability in needed.filter(|capability| !module.declares(*capability)) {
        emit(&mut words, Op::Capability, &[capability as u32]);
    }
    for instruction in module.instructions().take_while(|instruction| instruction.op != Some(Op::Function)) {
        if instruction.op != Some(Op::Capability) && std::mem::take(&mut lacks_extension) {
            emit(&mut words, Op::Extension, &extension);
        }
        match (instruction.op, instruction.operands()) {
            (Some(Op::MemoryModel), &[_, memory]) => {
                emit(&mut words, Op::MemoryModel, &[AddressingModel::PhysicalStorageBuffer64 as u32, memory]);
            }
            _ => words.extend(instruction.words),
        }
    }
    words
}

/// The shader with each of its [`Uses`] of an address going through the tables at `roots`.
pub fn relocate(module: Module<'_>, roots: Roots) -> Result<Vec<u32>, Error> {
    let readable: usize = module.instructions().map(|instruction| instruction.words.len()).sum();
    if readable != module.body.len() || module.header[3] > MOST_IDS {
        return Err(Error::Malformed);
    }
    let mut builder = Builder::new(module);
    let mut rewriter = Rewriter { values: Values::of(module), lookup: builder.id(), builder, roots, uses_int64: false };
    for instruction in module.instructions().skip_while(|instruction| instruction.op != Some(Op::Function)) {
        rewriter.rewrite(instruction)?;
    }
    let Rewriter { mut builder, lookup, uses_int64, .. } = rewriter;
    lookup::define(&mut builder, lookup);
    let mut words = declarations(module, uses_int64);
    words[3] = builder.bound;
    words.extend(builder.globals);
    words.extend(builder.code);
    Ok(words)
}

#[cfg(test)]
mod tests {
    use spirv::StorageClass;

    use super::*;

    /// Loads through a chain from a physical pointer, and stores to a local variable.
    fn shader() -> Vec<u32> {
        let mut words = vec![spirv::MAGIC_NUMBER, VERSION_WITH_POINTERS, 0, 20, 0];
        let instructions: [(Op, &[u32]); 12] = [
            (Op::Capability, &[Capability::PhysicalStorageBufferAddresses as u32]),
            (Op::MemoryModel, &[AddressingModel::PhysicalStorageBuffer64 as u32, 1]),
            (Op::TypeInt, &[1, 32, 0]),
            (Op::TypePointer, &[2, StorageClass::PhysicalStorageBuffer as u32, 1]),
            (Op::TypePointer, &[3, StorageClass::Function as u32, 1]),
            (Op::Function, &[1, 4, 0, 5]),
            (Op::FunctionParameter, &[2, 6]),
            (Op::FunctionParameter, &[3, 7]),
            (Op::AccessChain, &[2, 8, 6]),
            (Op::Load, &[1, 9, 8]),
            (Op::Store, &[7, 9]),
            (Op::FunctionEnd, &[]),
        ];
        instructions.into_iter().for_each(|(op, operands)| emit(&mut words, op, operands));
        words
    }

    fn rewritten(words: &[u32]) -> Result<Vec<u32>, Error> {
        relocate(Module::parse(words)?, Roots::default())
    }

    #[test]
    fn only_accesses_through_physical_pointers_count() {
        assert_eq!(Uses::of(Module::parse(&shader()).unwrap()), Uses { accesses: 1, structures: 0 });
    }

    #[test]
    fn a_damaged_shader_is_refused_or_stays_readable() {
        let (whole, mut refused) = (shader(), 0);
        for (place, value) in
            (0..whole.len()).flat_map(|place| [0, 2, 8, 0x1_003D, u32::MAX].map(|value| (place, value)))
        {
            let mut words = whole.clone();
            words[place] = value;
            let Ok(words) = rewritten(&words).inspect_err(|_| refused += 1) else { continue };
            let module = Module::parse(&words).unwrap();
            assert_eq!(module.instructions().map(|it| it.words.len()).sum::<usize>(), module.body.len());
        }
        assert!(refused > 0);
    }

    #[test]
    fn a_chain_that_starts_from_itself_is_refused() {
        let mut words = shader();
        let base = words.windows(3).position(|operands| operands == [2, 8, 6]).unwrap() + 2;
        words[base] = 8;
        assert_eq!(rewritten(&words), Err(Error::TooLarge));
    }
}

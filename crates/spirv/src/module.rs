//! Reading SPIR-V, instruction by instruction.

use spirv::{Capability, Op};

use crate::Error;
use crate::operands::{FREXP, MODF};

const HEADER_WORDS: usize = 5;

#[derive(Clone, Copy, Debug)]
pub struct Instruction<'a> {
    /// `None` for an opcode that is newer than this crate.
    pub op: Option<Op>,
    /// All of it, with the word that holds the opcode.
    pub words: &'a [u32],
    /// The index of its first word in the module.
    pub position: usize,
}

/// What an instruction does to the memory behind a pointer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    /// Of the one value that is pointed to.
    WriteValue,
    /// Of any number of bytes from there on.
    WriteBytes,
}

impl<'a> Instruction<'a> {
    #[inline]
    pub fn opcode(self) -> u32 {
        self.words[0] & 0xFFFF
    }

    #[inline]
    pub fn operands(self) -> &'a [u32] {
        &self.words[1..]
    }

    /// The pointers to the memory that it touches: the index of each among the operands, its id and what is done there.
    pub fn accesses(self) -> impl Iterator<Item = (usize, u32, Access)> {
        use Access::*;
        use Op::*;
        let operands = self.operands();
        let places: &[(usize, Access)] = match self.op.unwrap_or(Nop) {
            Load | AtomicLoad => &[(2, Read)],
            Store | AtomicStore | AtomicFlagClear => &[(0, WriteValue)],
            CopyMemory | CopyMemorySized => &[(0, WriteBytes), (1, Read)],
            CooperativeMatrixLoadKHR | CooperativeMatrixLoadNV | CooperativeMatrixLoadTensorNV => &[(2, Read)],
            CooperativeMatrixStoreKHR | CooperativeMatrixStoreNV | CooperativeMatrixStoreTensorNV => &[(0, WriteBytes)],
            AtomicFlagTestAndSet | AtomicFAddEXT | AtomicFMinEXT | AtomicFMaxEXT => &[(2, WriteValue)],
            op if (AtomicExchange as u32..=AtomicXor as u32).contains(&(op as u32)) => &[(2, WriteValue)],
            ExtInst if matches!(operands, [_, _, _, MODF | FREXP, _, _]) => &[(5, WriteValue)],
            _ => &[],
        };
        places.iter().filter_map(move |&(place, access)| Some((place, *operands.get(place)?, access)))
    }
}

pub(crate) fn emit(words: &mut Vec<u32>, op: Op, operands: &[u32]) {
    words.push((operands.len() as u32 + 1) << 16 | op as u32);
    words.extend_from_slice(operands);
}

#[derive(Clone, Copy, Debug)]
pub struct Module<'a> {
    pub(crate) header: &'a [u32; HEADER_WORDS],
    pub(crate) body: &'a [u32],
}

impl<'a> Module<'a> {
    /// Checks the header only, so it takes no time.
    pub fn parse(words: &'a [u32]) -> Result<Self, Error> {
        match words.split_first_chunk() {
            Some((header, body)) if header[0] == spirv::MAGIC_NUMBER => Ok(Self { header, body }),
            _ => Err(Error::Malformed),
        }
    }

    pub fn version(self) -> u32 {
        self.header[1]
    }

    /// Ends early at an instruction whose length is impossible.
    #[inline]
    pub fn instructions(self) -> impl Iterator<Item = Instruction<'a>> {
        let mut rest = self.body;
        std::iter::from_fn(move || {
            let position = HEADER_WORDS + self.body.len() - rest.len();
            let words = rest.split_off(..(*rest.first()? >> 16) as usize)?;
            Some(Instruction { op: Op::from_u32(*words.first()? & 0xFFFF), words, position })
        })
    }

    /// Reads only the start of the module.
    pub fn declares(self, capability: Capability) -> bool {
        let mut declarations = self.instructions().take_while(|instruction| instruction.op == Some(Op::Capability));
        declarations.any(|declaration| declaration.operands() == [capability as u32])
    }

    /// A copy that also declares these capabilities.
    pub fn with_capabilities(self, capabilities: impl IntoIterator<Item = Capability>) -> Vec<u32> {
        let mut words = self.header.to_vec();
        capabilities.into_iter().for_each(|capability| emit(&mut words, Op::Capability, &[capability as u32]));
        words.extend(self.body);
        words
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn module(body: &[u32]) -> Vec<u32> {
        [&[spirv::MAGIC_NUMBER, 0x1_00_00, 0, 9, 0], body].concat()
    }

    #[test]
    fn a_malformed_module_is_read_up_to_its_fault() {
        assert!(Module::parse(&module(&[])[..4]).is_err() && Module::parse(&[0; 8]).is_err());
        let (no_length, too_long) = (Op::Nop as u32, 3 << 16 | Op::Nop as u32);
        for fault in [no_length, too_long] {
            let code = module(&[1 << 16 | 0xFFFF, 2 << 16 | Op::Store as u32, 7, fault, 1 << 16]);
            let read = Module::parse(&code).unwrap().instructions().map(|it| (it.op, it.position));
            assert_eq!(Vec::from_iter(read), [(None, 5), (Some(Op::Store), 6)]);
        }
    }

    #[test]
    fn only_the_operands_that_an_instruction_has_are_accessed() {
        let mut body = Vec::new();
        emit(&mut body, Op::CopyMemory, &[7, 8]);
        emit(&mut body, Op::AtomicIAdd, &[1, 2]);
        emit(&mut body, Op::ExtInst, &[1, 2, 3, MODF, 4, 5]);
        let code = Module::parse(&module(&body)).unwrap().with_capabilities([Capability::Int64]);
        let module = Module::parse(&code).unwrap();
        assert!(module.declares(Capability::Int64));
        let accesses = Vec::from_iter(module.instructions().flat_map(Instruction::accesses));
        assert_eq!(accesses, [(0, 7, Access::WriteBytes), (1, 8, Access::Read), (5, 5, Access::WriteValue)]);
    }
}

//! Reading SPIR-V, instruction by instruction.

use spirv::{Capability, Op};

use crate::Error;

pub(crate) const HEADER_WORDS: usize = 5;

#[derive(Clone, Copy, Debug)]
pub struct Instruction<'a> {
    /// `None` for an opcode that is newer than this crate.
    pub op: Option<Op>,
    /// All of it, with the word that holds the opcode.
    pub words: &'a [u32],
}

impl<'a> Instruction<'a> {
    pub fn operands(self) -> &'a [u32] {
        &self.words[1..]
    }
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

    /// Ends early at an instruction whose length is impossible.
    pub fn instructions(self) -> impl Iterator<Item = Instruction<'a>> {
        let mut rest = self.body;
        std::iter::from_fn(move || {
            let words = rest.split_off(..(*rest.first()? >> 16) as usize)?;
            Some(Instruction { op: Op::from_u32(*words.first()? & 0xFFFF), words })
        })
    }

    /// Reads only the start of the module.
    pub fn declares(self, capability: Capability) -> bool {
        let mut declarations = self.instructions().take_while(|instruction| instruction.op == Some(Op::Capability));
        declarations.any(|declaration| declaration.operands() == [capability as u32])
    }
}

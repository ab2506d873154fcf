//! Adding types, constants and code to a module.

use std::collections::HashMap;

use spirv::Op;

use crate::module::{Module, emit};

pub(crate) struct Builder {
    /// The next free id.
    pub bound: u32,
    /// New types and constants.
    pub globals: Vec<u32>,
    /// The functions, old and new.
    pub code: Vec<u32>,
    /// By opcode and operands. SPIR-V forbids declaring most types twice.
    declared: HashMap<(Op, Vec<u32>), u32>,
}

impl Builder {
    pub fn new(module: Module<'_>) -> Self {
        let types = module.instructions().filter_map(|instruction| match (instruction.op?, instruction.operands()) {
            (op @ (Op::TypeBool | Op::TypeInt | Op::TypeVector | Op::TypeFunction), [id, rest @ ..]) => {
                Some(((op, rest.to_vec()), *id))
            }
            (op @ (Op::TypeSampler | Op::TypeBufferEXT), [id, rest @ ..]) => Some(((op, rest.to_vec()), *id)),
            _ => None,
        });
        Self { bound: module.header[3], globals: Vec::new(), code: Vec::new(), declared: types.collect() }
    }

    pub fn id(&mut self) -> u32 {
        self.bound += 1;
        self.bound - 1
    }

    /// A type or a constant, whose id goes in at `place` among the operands.
    fn declare(&mut self, op: Op, place: usize, operands: &[u32]) -> u32 {
        let key = (op, operands.to_vec());
        if let Some(id) = self.declared.get(&key) {
            return *id;
        }
        let id = self.id();
        emit(&mut self.globals, op, &[&operands[..place], &[id], &operands[place..]].concat());
        self.declared.insert(key, id);
        id
    }

    pub fn ty(&mut self, op: Op, operands: &[u32]) -> u32 {
        self.declare(op, 0, operands)
    }

    pub fn word_type(&mut self) -> u32 {
        self.ty(Op::TypeInt, &[32, 0])
    }

    /// Two words, low and high, which is how the added code holds an address.
    pub fn pair_type(&mut self) -> u32 {
        let word = self.word_type();
        self.ty(Op::TypeVector, &[word, 2])
    }

    pub fn word(&mut self, value: u32) -> u32 {
        let ty = self.word_type();
        self.declare(Op::Constant, 1, &[ty, value])
    }

    pub fn pair(&mut self, value: u64) -> u32 {
        let operands = [self.pair_type(), self.word(value as u32), self.word((value >> 32) as u32)];
        self.declare(Op::ConstantComposite, 1, &operands)
    }

    /// Appends an instruction that has a type and a result.
    pub fn value(&mut self, op: Op, ty: u32, operands: &[u32]) -> u32 {
        let id = self.id();
        emit(&mut self.code, op, &[&[ty, id], operands].concat());
        id
    }
}

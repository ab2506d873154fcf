//! The function that rewritten shaders call. It does on the device what [`Table::find`](crate::table::Table::find) does.

use spirv::{MemoryAccess, Op, StorageClass};

use crate::builder::Builder;
use crate::module::emit;
use crate::table::{CHILD, ENTRY_BYTES, LEVEL_BITS, ROOT_BITS, SHIFTS};

/// The ids of a 64-bit number's low and high word.
type Halves = [u32; 2];

struct Arithmetic<'a> {
    builder: &'a mut Builder,
    word: u32,
    pair: u32,
    boolean: u32,
}

impl Arithmetic<'_> {
    fn with_constant(&mut self, op: Op, value: u32, constant: u32) -> u32 {
        let constant = self.builder.word(constant);
        self.builder.value(op, self.word, &[value, constant])
    }

    fn split(&mut self, pair: u32) -> Halves {
        [0, 1].map(|half| self.builder.value(Op::CompositeExtract, self.word, &[pair, half]))
    }

    fn join(&mut self, halves: Halves) -> u32 {
        self.builder.value(Op::CompositeConstruct, self.pair, &halves)
    }

    fn add(&mut self, left: Halves, right: Halves) -> Halves {
        let [low, high] = [0, 1].map(|half| self.builder.value(Op::IAdd, self.word, &[left[half], right[half]]));
        let wrapped = self.builder.value(Op::ULessThan, self.boolean, &[low, left[0]]);
        let carried = self.with_constant(Op::IAdd, high, 1);
        [low, self.builder.value(Op::Select, self.word, &[wrapped, carried, high])]
    }

    /// The byte offset of the entry that the low `bits` of `index` pick.
    fn entry_offset(&mut self, index: u32, bits: u32) -> u32 {
        let index = self.with_constant(Op::BitwiseAnd, index, (1 << bits) - 1);
        self.with_constant(Op::IMul, index, ENTRY_BYTES as u32)
    }

    fn load(&mut self, address: Halves) -> Halves {
        let ty = self.builder.ty(Op::TypePointer, &[StorageClass::PhysicalStorageBuffer as u32, self.pair]);
        let address = self.join(address);
        let pointer = self.builder.value(Op::Bitcast, ty, &[address]);
        let entry =
            self.builder.value(Op::Load, self.pair, &[pointer, MemoryAccess::ALIGNED.bits(), ENTRY_BYTES as u32]);
        self.split(entry)
    }

    /// There is no loop, since lavapipe gives a shader a fixed number of iterations and ours would use them up. Once a
    /// leaf is found, the remaining steps read it again.
    fn distance(&mut self, root: Halves, [low, high]: Halves) -> Halves {
        let zero = self.builder.word(0);
        let offset = self.entry_offset(high, ROOT_BITS);
        let mut place = self.add(root, [offset, zero]);
        let mut entry = self.load(place);
        for shift in &SHIFTS[1..] {
            let tag = self.with_constant(Op::BitwiseAnd, entry[0], CHILD as u32);
            let descends = self.builder.value(Op::INotEqual, self.boolean, &[tag, zero]);
            let index = self.with_constant(Op::ShiftRightLogical, low, *shift);
            let offset = self.entry_offset(index, LEVEL_BITS);
            let node = self.with_constant(Op::BitwiseXor, entry[0], CHILD as u32);
            // A node is aligned to its size, so nothing carries.
            let child = [self.builder.value(Op::IAdd, self.word, &[node, offset]), entry[1]];
            place = [0, 1].map(|half| self.builder.value(Op::Select, self.word, &[descends, child[half], place[half]]));
            entry = self.load(place);
        }
        entry
    }
}

/// An address, a word's worth of bytes further on.
pub(crate) fn advance(builder: &mut Builder, address: u32, bytes: u32) -> u32 {
    let (word, pair, boolean) = (builder.word_type(), builder.pair_type(), builder.ty(Op::TypeBool, &[]));
    let zero = builder.word(0);
    let mut arithmetic = Arithmetic { builder, word, pair, boolean };
    let address = arithmetic.split(address);
    let sum = arithmetic.add(address, [bytes, zero]);
    arithmetic.join(sum)
}

/// Defines `function(root, address, base)`: `base`, moved as far as the table at `root` moves `address`.
pub(crate) fn define(builder: &mut Builder, function: u32) {
    let (word, pair, boolean) = (builder.word_type(), builder.pair_type(), builder.ty(Op::TypeBool, &[]));
    let signature = builder.ty(Op::TypeFunction, &[pair; 4]);
    emit(&mut builder.code, Op::Function, &[pair, function, 0, signature]);
    let parameters = [(); 3].map(|()| builder.value(Op::FunctionParameter, pair, &[]));
    let label = builder.id();
    emit(&mut builder.code, Op::Label, &[label]);

    let mut arithmetic = Arithmetic { builder, word, pair, boolean };
    let [root, address, base] = parameters.map(|parameter| arithmetic.split(parameter));
    let distance = arithmetic.distance(root, address);
    let moved = arithmetic.add(base, distance);
    let moved = arithmetic.join(moved);
    emit(&mut builder.code, Op::ReturnValue, &[moved]);
    emit(&mut builder.code, Op::FunctionEnd, &[]);
}

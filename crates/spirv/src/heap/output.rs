//! The rewritten module, as it is put together.

use std::collections::{BTreeSet, HashMap, HashSet};

use spirv::{Capability, Decoration, MemoryAccess, Op};

use super::declared::{Declared, Number};
use super::plan::{MALFORMED, Unsupported};
use crate::builder::Builder;
use crate::module::emit;
use crate::operands::{BINDING, DESCRIPTOR_SET, PHYSICAL_STORAGE_BUFFER, UNIFORM};
use crate::relocate::{self, MOST_IDS, MOST_WORDS};
use crate::{Instruction, Module, Roots, lookup};

const INDEXING_EXTENSION: &[u8; 28] = b"SPV_EXT_descriptor_indexing\0";
/// From here on an entry point lists all of its variables.
const VERSION_WITH_WHOLE_INTERFACES: u32 = 0x1_04_00;
const VERSION_WITH_INDEXING: u32 = 0x1_05_00;

pub(super) struct Output<'a> {
    module: Module<'a>,
    pub builder: Builder,
    pub roots: Roots,
    pub capabilities: BTreeSet<u32>,
    /// The new binding of each of the module's variables.
    pub bindings: HashMap<u32, u32>,
    /// The variables that the code uses in place of one that it no longer does.
    pub successors: HashMap<u32, Vec<u32>>,
    /// Declarations that are replaced, by their position.
    pub replaced: HashMap<usize, Vec<u32>>,
    decorations: Vec<u32>,
    /// The function that looks addresses up, once it is called.
    lookup: Option<u32>,
    address_block: Option<u32>,
    storage_only: Option<HashSet<u32>>,
    uses_int64: bool,
}

impl<'a> Output<'a> {
    pub fn new(module: Module<'a>, roots: Roots) -> Result<Self, Unsupported> {
        let readable: usize = module.instructions().map(|instruction| instruction.words.len()).sum();
        if readable != module.body.len() || module.header[3] > MOST_IDS {
            return Err(MALFORMED);
        }
        if module.instructions().any(|instruction| instruction.op == Some(Op::GroupDecorate)) {
            return Err(Unsupported("has groups of decorations"));
        }
        Ok(Self {
            module,
            builder: Builder::new(module),
            roots,
            capabilities: BTreeSet::new(),
            bindings: HashMap::new(),
            successors: HashMap::new(),
            replaced: HashMap::new(),
            decorations: Vec::new(),
            lookup: None,
            address_block: None,
            storage_only: None,
            uses_int64: false,
        })
    }

    /// Appends an instruction whose length may have changed.
    pub fn push(&mut self, mut words: Vec<u32>) -> Result<(), Unsupported> {
        words[0] = (words.len() as u32) << 16 | words[0] & 0xFFFF;
        self.builder.code.extend(words);
        let fits = self.builder.bound <= MOST_IDS && self.builder.code.len() <= MOST_WORDS;
        if fits { Ok(()) } else { Err(Unsupported("is this large")) }
    }

    pub fn decorate(&mut self, target: u32, decoration: &[u32]) {
        emit(&mut self.decorations, Op::Decorate, &[&[target], decoration].concat());
    }

    /// A type that is not shared with any other, since it is to be decorated.
    pub fn own_type(&mut self, op: Op, operands: &[u32]) -> u32 {
        let id = self.builder.id();
        emit(&mut self.builder.globals, op, &[&[id], operands].concat());
        id
    }

    /// A structure of one member.
    pub fn block(&mut self, member: u32, offset: u32) -> u32 {
        let block = self.own_type(Op::TypeStruct, &[member]);
        emit(&mut self.decorations, Op::MemberDecorate, &[block, 0, Decoration::Offset as u32, offset]);
        self.decorate(block, &[Decoration::Block as u32]);
        block
    }

    /// Declares a resource, which the code uses in place of `predecessor`.
    pub fn variable(&mut self, storage_class: u32, ty: u32, binding: u32, predecessor: u32) -> u32 {
        let (pointer, id) = (self.builder.ty(Op::TypePointer, &[storage_class, ty]), self.builder.id());
        emit(&mut self.builder.globals, Op::Variable, &[pointer, id, storage_class]);
        self.decorate(id, &[DESCRIPTOR_SET, 0]);
        self.decorate(id, &[BINDING, binding]);
        self.successors.entry(predecessor).or_default().push(id);
        id
    }

    /// Declares a uniform buffer that holds one address.
    pub fn address_variable(&mut self, binding: u32, predecessor: u32) -> u32 {
        let pair = self.builder.pair_type();
        let block = self.address_block.unwrap_or_else(|| self.block(pair, 0));
        self.address_block = Some(block);
        self.variable(UNIFORM, block, binding, predecessor)
    }

    /// The address in such a buffer.
    pub fn address_in(&mut self, variable: u32) -> u32 {
        let (pair, zero) = (self.builder.pair_type(), self.builder.word(0));
        let pointer_type = self.builder.ty(Op::TypePointer, &[UNIFORM, pair]);
        let pointer = self.builder.value(Op::AccessChain, pointer_type, &[variable, zero]);
        self.builder.value(Op::Load, pair, &[pointer])
    }

    /// An operation on two words.
    pub fn calculate(&mut self, op: Op, left: u32, right: u32) -> u32 {
        let word = self.builder.word_type();
        self.builder.value(op, word, &[left, right])
    }

    pub fn with_constant(&mut self, op: Op, left: u32, constant: u32) -> u32 {
        let constant = self.builder.word(constant);
        self.calculate(op, left, constant)
    }

    /// An integer of any width, in 32 bits.
    pub fn narrowed(&mut self, value: u32, declared: &Declared<'_>) -> u32 {
        match declared.type_of(value).and_then(|ty| declared.ty(ty)) {
            Some((Op::TypeInt, &[bits, is_signed])) if bits != 32 => {
                let (word, op) = (self.builder.word_type(), if is_signed == 0 { Op::UConvert } else { Op::SConvert });
                self.builder.value(op, word, &[value])
            }
            _ => value,
        }
    }

    pub fn number(&mut self, number: Number, declared: &Declared<'_>) -> u32 {
        match number {
            Number::Literal(literal) => self.builder.word(literal),
            Number::Id(id) => self.narrowed(id, declared),
        }
    }

    /// Where the table at `root` has a captured address now.
    pub fn relocated(&mut self, root: u64, address: u32) -> u32 {
        let function = *self.lookup.get_or_insert_with(|| self.builder.id());
        let (pair, root) = (self.builder.pair_type(), self.builder.pair(root));
        self.builder.value(Op::FunctionCall, pair, &[function, root, address, address])
    }

    /// A pointer of type `ty` to a captured address. `pointee` is a type of the module, or zero.
    pub fn pointer_to(&mut self, address: u32, ty: u32, pointee: u32) -> u32 {
        let address = self.relocated(self.roots.buffers, address);
        if !self.storage_only.get_or_insert_with(|| relocate::storage_only(self.module)).contains(&pointee) {
            return self.builder.value(Op::Bitcast, ty, &[address]);
        }
        self.uses_int64 = true;
        let long = self.builder.ty(Op::TypeInt, &[64, 0]);
        let address = self.builder.value(Op::Bitcast, long, &[address]);
        self.builder.value(Op::ConvertUToPtr, ty, &[address])
    }

    /// Loads a word or a pair of them, from `offset` bytes after a captured address.
    pub fn load_at(&mut self, ty: u32, address: u32, offset: u32) -> u32 {
        let address = lookup::advance(&mut self.builder, address, offset);
        let pointer_type = self.builder.ty(Op::TypePointer, &[PHYSICAL_STORAGE_BUFFER, ty]);
        let pointer = self.pointer_to(address, pointer_type, 0);
        self.builder.value(Op::Load, ty, &[pointer, MemoryAccess::ALIGNED.bits(), 4])
    }

    fn entry_point(&self, operands: &[u32]) -> Vec<u32> {
        let name_ends = operands.iter().skip(2).position(|word| word >> 24 == 0);
        let (head, interface) = operands.split_at(name_ends.map_or(operands.len(), |last| last + 3));
        let successors = |id| self.successors.get(id).map_or(std::slice::from_ref(id), Vec::as_slice);
        head.iter().chain(interface.iter().flat_map(successors)).copied().collect()
    }

    fn declaration(&self, instruction: Instruction<'_>, words: &mut Vec<u32>) {
        match (instruction.op, instruction.operands()) {
            (Some(Op::EntryPoint), operands) if self.module.version() >= VERSION_WITH_WHOLE_INTERFACES => {
                emit(words, Op::EntryPoint, &self.entry_point(operands))
            }
            (Some(Op::Decorate), &[id, DESCRIPTOR_SET, _]) if self.bindings.contains_key(&id) => {
                emit(words, Op::Decorate, &[id, DESCRIPTOR_SET, 0])
            }
            (Some(Op::Decorate), &[id, BINDING, _]) if self.bindings.contains_key(&id) => {
                emit(words, Op::Decorate, &[id, BINDING, self.bindings[&id]])
            }
            _ => words.extend(self.replaced.get(&instruction.position).map_or(instruction.words, Vec::as_slice)),
        }
    }

    pub fn finish(mut self) -> Vec<u32> {
        self.lookup.inspect(|function| lookup::define(&mut self.builder, *function));
        let module = self.module;
        let mut words = module.header.to_vec();
        let is_declared = |capability: u32| Capability::from_u32(capability).is_some_and(|it| module.declares(it));
        let added = self.capabilities.iter().filter(|capability| !is_declared(**capability));
        added.for_each(|capability| emit(&mut words, Op::Capability, &[*capability]));
        let mut lacks_extension = !self.capabilities.is_empty() && module.version() < VERSION_WITH_INDEXING;
        let mut decorations = std::mem::take(&mut self.decorations);
        for instruction in module.instructions().take_while(|instruction| instruction.op != Some(Op::Function)) {
            if instruction.op != Some(Op::Capability) && std::mem::take(&mut lacks_extension) {
                let name: Vec<u32> = INDEXING_EXTENSION.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
                emit(&mut words, Op::Extension, &name);
            }
            // A shader with resources has decorations, so this is their section.
            if instruction.op == Some(Op::Decorate) {
                words.append(&mut decorations);
            }
            self.declaration(instruction, &mut words);
        }
        if let (Some(_), Ok(head)) = (self.lookup, Module::parse(&words)) {
            words = relocate::declarations(head, self.uses_int64);
        }
        words[3] = self.builder.bound;
        words.extend(self.builder.globals);
        words.extend(self.builder.code);
        words
    }
}

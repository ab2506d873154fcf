//! What a shader declares: its entry points, and its variables with their types and names.

use std::collections::{HashMap, HashSet};

use spirv::{Decoration, StorageClass};
use vkreplay_spirv::{Capability, Module, Op};

/// Types inside one another. A malformed module can have them in a circle.
pub(super) const MOST_NESTING: usize = 32;

pub struct Variable {
    id: u32,
    pub class: StorageClass,
    /// What it points to.
    pub(super) ty: u32,
    /// Its set and its binding.
    pub binding: Option<(u32, u32)>,
    pub location: Option<u32>,
    /// False only if no function names it.
    pub is_used: bool,
}

#[derive(Default)]
pub struct Interface {
    /// Each with its execution model.
    pub entry_points: Vec<(u32, String)>,
    pub variables: Vec<Variable>,
    pub uses_addresses: bool,
    /// Such as the descriptor heaps. They are not among the variables.
    pub has_untyped_variables: bool,
    /// Whether it was read to its end, and that is the end of a function.
    pub is_whole: bool,
    types: HashMap<u32, (Op, Vec<u32>)>,
    constants: HashMap<u32, u32>,
    /// By id and member.
    names: HashMap<(u32, Option<u32>), String>,
    decorations: HashMap<(u32, Option<u32>, u32), u32>,
}

fn text(words: &[u32]) -> String {
    let mut parts = bytemuck::cast_slice::<u32, u8>(words).split(|byte| *byte == 0);
    String::from_utf8_lossy(parts.next().unwrap_or_default()).into_owned()
}

impl Interface {
    /// What is not SPIR-V declares nothing.
    pub fn of(code: &[u32]) -> Self {
        let Ok(module) = Module::parse(code) else { return Self::default() };
        let uses_addresses = module.declares(Capability::PhysicalStorageBufferAddresses);
        let (mut this, mut named, mut in_functions) =
            (Self { uses_addresses, ..Self::default() }, HashSet::new(), false);
        for instruction in module.instructions() {
            in_functions |= instruction.op == Some(Op::Function);
            this.is_whole = instruction.op == Some(Op::FunctionEnd) && instruction.position + 1 == code.len();
            match instruction.op {
                // Their literals are likely to look like ids.
                Some(Op::Line | Op::CompositeExtract | Op::VectorShuffle) => {}
                _ if in_functions => named.extend(instruction.operands().iter().copied()),
                Some(op) => this.declare(op, instruction.operands()),
                None => {}
            }
        }
        this.variables.iter_mut().for_each(|variable| variable.is_used = named.contains(&variable.id));
        this
    }

    fn declare(&mut self, op: Op, operands: &[u32]) {
        let first = |rest: &[u32]| rest.first().copied().unwrap_or_default();
        match (op, operands) {
            (Op::EntryPoint, [model, _, rest @ ..]) => self.entry_points.push((*model, text(rest))),
            (Op::Name, [id, rest @ ..]) => _ = self.names.insert((*id, None), text(rest)),
            (Op::MemberName, [id, member, rest @ ..]) => _ = self.names.insert((*id, Some(*member)), text(rest)),
            (Op::Decorate, [id, kind, rest @ ..]) => _ = self.decorations.insert((*id, None, *kind), first(rest)),
            (Op::MemberDecorate, [id, member, kind, rest @ ..]) => {
                self.decorations.insert((*id, Some(*member), *kind), first(rest));
            }
            (Op::Constant | Op::SpecConstant, &[_, id, value, ..]) => _ = self.constants.insert(id, value),
            (Op::UntypedVariableKHR, _) => self.has_untyped_variables = true,
            (Op::Variable, &[pointer, id, class, ..]) => {
                let ((Op::TypePointer, &[_, ty]), Some(class)) = (self.ty(pointer), StorageClass::from_u32(class))
                else {
                    return;
                };
                let [set, binding, location] = [Decoration::DescriptorSet, Decoration::Binding, Decoration::Location]
                    .map(|kind| self.decoration(id, None, kind));
                self.variables.push(Variable { id, class, ty, binding: set.zip(binding), location, is_used: true });
            }
            (_, [id, definition @ ..]) if op.is_type() && op != Op::TypeForwardPointer => {
                self.types.insert(*id, (op, definition.to_vec()));
            }
            _ => {}
        }
    }

    pub(super) fn ty(&self, id: u32) -> (Op, &[u32]) {
        self.types.get(&id).map_or((Op::Nop, &[]), |(op, definition)| (*op, definition))
    }

    pub(super) fn constant(&self, id: u32) -> Option<u32> {
        self.constants.get(&id).copied()
    }

    pub(super) fn decoration(&self, id: u32, member: Option<u32>, kind: Decoration) -> Option<u32> {
        self.decorations.get(&(id, member, kind as u32)).copied()
    }

    pub(super) fn name_of(&self, id: u32, member: Option<u32>) -> Option<&str> {
        self.names.get(&(id, member)).map(String::as_str).filter(|name| !name.is_empty())
    }

    /// The type of one descriptor of a variable, which may be an array of them.
    pub(super) fn element(&self, variable: &Variable) -> u32 {
        let inner = |ty: &u32| match self.ty(*ty) {
            (Op::TypeArray | Op::TypeRuntimeArray, &[element, ..]) => Some(element),
            _ => None,
        };
        std::iter::successors(Some(variable.ty), inner).take(MOST_NESTING).last().unwrap_or(variable.ty)
    }

    /// The variable's name, or else its block's.
    pub fn name(&self, variable: &Variable) -> Option<&str> {
        self.name_of(variable.id, None).or_else(|| self.name_of(self.element(variable), None))
    }

    /// The variables at a binding, those that are used first.
    pub fn at(&self, binding: (u32, u32)) -> impl Iterator<Item = &Variable> {
        let with =
            move |is_used| self.variables.iter().filter(move |it| it.binding == Some(binding) && it.is_used == is_used);
        with(true).chain(with(false))
    }

    pub fn push_constants(&self) -> Option<&Variable> {
        self.variables
            .iter()
            .filter(|variable| variable.class == StorageClass::PushConstant)
            .max_by_key(|it| it.is_used)
    }
}

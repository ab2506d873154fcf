//! Random calls that follow the grammar of `docs/format.md`, written without the encoder.

use std::collections::HashMap;

use fastrand::Rng;
use vkreplay_formats::record::{halves, push_bytes};
use vkreplay_formats::schema::{Command, Field, Len, Live, Returns, STRUCTS, Shape, StructId, Ty};

/// Chains stop growing this deep, so that a call stays small.
const CHAIN_DEPTH: usize = 4;

pub fn call(command: Command, seed: u64) -> Vec<u32> {
    let (def, mut rng) = (command.def(), Rng::with_seed(seed << 16 | command as u64));
    let count = rng.usize(0..8).div_ceil(4);
    let mut generator = Generator { rng, words: Vec::new(), count, depth: 0 };
    let plan = generator.plan(def.inputs.iter().chain(def.outputs));
    generator.fields(def.inputs, &plan);
    match def.returns {
        Returns::Nothing => {}
        Returns::Result => generator.words.push(0),
        Returns::U32 => generator.bytes(4),
        Returns::U64 => generator.bytes(8),
    }
    generator.fields(def.outputs, &plan);
    generator.words
}

/// The values that fields must have, by offset, because others depend on them.
#[derive(Default)]
struct Plan {
    values: HashMap<u16, u64>,
    /// Pointers with a count at this offset behind them.
    counts_behind: HashMap<u16, u16>,
}

struct Generator {
    rng: Rng,
    words: Vec<u32>,
    /// The length of every counted array in the call.
    count: usize,
    depth: usize,
}

impl Generator {
    fn plan(&mut self, fields: impl Iterator<Item = &'static Field>) -> Plan {
        let (mut plan, count) = (Plan::default(), self.count as u64);
        let mut selectors: Vec<(u16, &[u32])> = Vec::new();
        for field in fields {
            match field.shape {
                Shape::Pointer(Len::Count(at) | Len::Count64(at))
                | Shape::Pointers(at)
                | Shape::PerGeometry(at, _)
                | Shape::Array(_, Some(at)) => plan.values.extend([(at, count)]),
                Shape::Strided(at, stride) => plan.values.extend([(at, count), (stride, field.ty.size() as u64)]),
                Shape::Pointer(Len::Words(at)) => plan.values.extend([(at, count * 4)]),
                Shape::Pointer(Len::SampleMask(at)) => plan.values.extend([(at, count * 32)]),
                Shape::Pointer(Len::Behind(pointer, at)) => plan.counts_behind.extend([(pointer, at)]),
                _ => {}
            }
            if let Live::When(selector, values) = field.live {
                selectors.push((selector, values));
            }
        }
        self.rng.shuffle(&mut selectors);
        for (selector, values) in selectors {
            plan.values.entry(selector).or_insert(values[self.rng.usize(..values.len())].into());
        }
        plan
    }

    fn fields(&mut self, fields: &'static [Field], plan: &Plan) {
        for field in fields {
            let is_selected = |selector, values: &[u32]| values.contains(&(plan.values[&selector] as u32));
            match (field.live, plan.values.get(&field.offset), plan.counts_behind.get(&field.offset)) {
                (Live::When(selector, values), ..) if !is_selected(selector, values) => self.words.push(0),
                (_, Some(value), _) => self.words.extend(&halves(*value)[..field.ty.size().div_ceil(4)]),
                (_, _, Some(at)) => {
                    self.words.push(2);
                    match field.ty {
                        Ty::Struct(id) => self.structure(id, Some(*at)),
                        ty => self.words.extend(&halves(self.count as u64)[..ty.size() / 4]),
                    }
                }
                _ => self.field(field),
            }
        }
    }

    fn field(&mut self, field: &Field) {
        match field.shape {
            Shape::Inline => self.elements(field.ty, 1),
            Shape::Array(capacity, _) => self.elements(field.ty, capacity.into()),
            Shape::Variant => self.pointer(field.ty, 1),
            // These two need facts about earlier objects, so they stay empty here.
            Shape::Template(_) | Shape::Pointer(Len::Texels) => self.pointer(field.ty, 0),
            _ if field.nullable && self.rng.u8(..8) == 0 => self.words.push(0),
            Shape::Pointer(Len::One) => self.pointer(field.ty, 1),
            Shape::Pointer(Len::Fixed(count)) => self.pointer(field.ty, count.into()),
            Shape::Pointer(_) | Shape::Strided(..) => self.pointer(field.ty, self.count),
            Shape::Pointers(_) | Shape::PerGeometry(..) => {
                self.words.push(self.count as u32 + 1);
                let each = if matches!(field.shape, Shape::Pointers(_)) { 1 } else { self.count };
                (0..self.count).for_each(|_| self.pointer(field.ty, each));
            }
        }
    }

    fn pointer(&mut self, ty: Ty, count: usize) {
        self.words.push(count as u32 + 1);
        self.elements(ty, count);
    }

    fn bytes(&mut self, count: usize) {
        let bytes: Vec<u8> = (0..count).map(|_| self.rng.u8(..)).collect();
        push_bytes(&mut self.words, &bytes);
    }

    fn text(&mut self, length: usize, room: usize) {
        let bytes: Vec<u8> = (0..room).map(|index| if index < length { self.rng.u8(1..) } else { 0 }).collect();
        push_bytes(&mut self.words, &bytes);
    }

    fn elements(&mut self, ty: Ty, count: usize) {
        match ty {
            Ty::Char => self.text(count / 2, count),
            Ty::U8 | Ty::U16 => self.bytes(count * ty.size()),
            _ => (0..count).for_each(|_| self.element(ty)),
        }
    }

    fn element(&mut self, ty: Ty) {
        match ty {
            Ty::Struct(id) => self.structure(id, None),
            Ty::String => {
                let length = self.rng.usize(..9);
                self.words.push(length as u32 + 1);
                self.text(length, length);
            }
            Ty::Handle(_) | Ty::AnyHandle(_) => self.words.push(self.rng.u32(..4) * self.rng.u32(1..1000)),
            Ty::Bool => self.words.push(self.rng.u32(..2)),
            Ty::Enum(id) | Ty::Flags(id) if self.rng.bool() && !id.def().values.is_empty() => {
                self.words.push(id.def().values[self.rng.usize(..id.def().values.len())].value as u32);
            }
            _ => self.bytes(ty.size()),
        }
    }

    fn members(&mut self, id: StructId, count_at: Option<u16>) {
        let mut plan = self.plan(id.def().fields.iter());
        plan.values.extend(count_at.map(|at| (at, self.count as u64)));
        self.fields(id.def().fields, &plan);
    }

    fn structure(&mut self, id: StructId, count_at: Option<u16>) {
        self.depth += 1;
        self.members(id, count_at);
        if id.def().structure_type.is_some() {
            let recorded = STRUCTS.iter().filter(|link| link.structure_type.and_then(StructId::chainable).is_some());
            for link in recorded.filter(|link| link.extends.contains(&id)) {
                if self.depth <= CHAIN_DEPTH && self.rng.u8(..3) == 0 {
                    self.words.extend(link.structure_type);
                    self.members(link.id, None);
                }
            }
            self.words.push(0);
        }
        self.depth -= 1;
    }
}

//! The numbers inside property structures, and how two devices' values combine.

use vkreplay_formats::StructId;
use vkreplay_formats::schema::{Shape, StructDef, Ty};

use crate::registry::LIMIT_TYPES;

/// How to get the value that holds on both of two devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Combine {
    /// A fact about the device that runs the program, such as its subgroup size: another value would mislead it.
    Keep,
    Lower,
    Higher,
    CommonBits,
}

/// One number in a structure.
pub(crate) struct Property {
    pub key: String,
    pub offset: usize,
    pub ty: Ty,
    pub combine: Combine,
}

/// Whether a structure's members go by their own names inside another.
pub(crate) fn is_group(id: StructId) -> bool {
    crate::names::describes_device(id.def())
}

/// The key of a member. Three of the subgroup's have a longer name in Vulkan 1.1's structure.
pub(crate) fn key(member: &str) -> &str {
    match member {
        "supportedStages" => "subgroupSupportedStages",
        "supportedOperations" => "subgroupSupportedOperations",
        "quadOperationsInAllStages" => "subgroupQuadOperationsInAllStages",
        other => other,
    }
}

fn combine(member: &str, ty: Ty, index: usize) -> Combine {
    let found = LIMIT_TYPES.binary_search_by_key(&member, |(name, _)| name);
    let is_subgroup_size = member.ends_with("ubgroupSize");
    match (found.map_or("", |at| LIMIT_TYPES[at].1), ty) {
        ("bitmask" | "max", Ty::Flags(_) | Ty::Flags64(_) | Ty::Bool) => Combine::CommonBits,
        ("range", _) => [Combine::Higher, Combine::Lower][index.min(1)],
        ("max" | "min", _) if member.starts_with("max") && !is_subgroup_size => Combine::Lower,
        ("max", _) if member.ends_with("AddressSpaceSize") => Combine::Lower,
        ("min", Ty::U32 | Ty::U64 | Ty::Size | Ty::I32) if !is_subgroup_size => Combine::Higher,
        ("min", _) if member == "minInterpolationOffset" => Combine::Higher,
        _ => Combine::Keep,
    }
}

/// The numbers in a property structure.
pub(crate) fn of(def: &StructDef) -> Vec<Property> {
    let mut all = Vec::new();
    for field in def.fields {
        let (name, offset) = (key(field.name), usize::from(field.offset));
        let mut add = |key, offset, ty, index| {
            all.push(Property { key, offset, ty, combine: combine(field.name, ty, index) });
        };
        match (field.ty, field.shape) {
            (Ty::Struct(id), Shape::Inline) if is_group(id) => {
                all.extend(of(id.def()).into_iter().map(|inner| Property { offset: offset + inner.offset, ..inner }));
            }
            (Ty::Struct(id), Shape::Inline) => {
                for inner in id.def().fields.iter().filter(|inner| inner.ty == Ty::U32 && inner.shape == Shape::Inline)
                {
                    add(format!("{name}.{}", inner.name), offset + usize::from(inner.offset), inner.ty, 0);
                }
            }
            (Ty::U8 | Ty::Char | Ty::U16 | Ty::String | Ty::Struct(_), _) => {}
            (ty, Shape::Inline) => add(name.to_owned(), offset, ty, 0),
            (ty, Shape::Array(count, _)) => {
                (0..count.into()).for_each(|at| add(format!("{name}[{at}]"), offset + at * ty.size(), ty, at));
            }
            _ => {}
        }
    }
    all
}

impl Property {
    /// The value in the bytes of its structure.
    pub fn read(&self, structure: &[u8]) -> f64 {
        let mut bytes = [0; 8];
        bytes[..self.ty.size()].copy_from_slice(&structure[self.offset..][..self.ty.size()]);
        let bits = u64::from_le_bytes(bytes);
        match self.ty {
            Ty::F32 => f32::from_bits(bits as u32).into(),
            Ty::I32 => (bits as i32).into(),
            _ => bits as f64,
        }
    }

    /// Changes the value to one that also holds on a device with `other`.
    pub fn narrow(&self, structure: &mut [u8], other: f64) {
        let own = self.read(structure);
        let value = match self.combine {
            Combine::Lower if other < own => other,
            Combine::Higher if other > own => other,
            Combine::CommonBits => (own as u64 & other as u64) as f64,
            _ => return,
        };
        let bits = match self.ty {
            Ty::F32 => (value as f32).to_bits().into(),
            Ty::I32 => (value as i32 as u32).into(),
            Ty::U32 => (value as u32).into(),
            _ => value as u64,
        };
        structure[self.offset..][..self.ty.size()].copy_from_slice(&u64::to_le_bytes(bits)[..self.ty.size()]);
    }
}

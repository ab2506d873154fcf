//! The resources of a shader that have a set and a binding.

use spirv::{Decoration, Op};

use super::declared::{Declared, Global};
use super::plan::Class;
use crate::Module;
use crate::operands::UNIFORM;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Variable {
    pub id: u32,
    pub set: u32,
    pub binding: u32,
    /// Of the image, if it is combined with a sampler.
    pub class: Class,
    pub is_combined: bool,
    pub is_read_only: bool,
    /// One if it is no array, and `None` if its length is not a plain constant.
    pub count: Option<u32>,
}

/// Those of all entry points, whether they are used or not.
pub fn variables(module: Module<'_>) -> Vec<Variable> {
    let declared = Declared::of(module);
    declared.globals.iter().filter_map(|(id, global)| describe(&declared, *id, global)).collect()
}

fn describe(declared: &Declared<'_>, id: u32, global: &Global) -> Option<Variable> {
    let set = declared.decoration(id, Decoration::DescriptorSet)?;
    let binding = declared.decoration(id, Decoration::Binding)?;
    let (element, image) = (global.element, declared.image_of(global.element));
    let mut is_read_only = declared.decoration(id, Decoration::NonWritable).is_some();
    let class = match declared.ty(element)? {
        (Op::TypeStruct, members) => {
            is_read_only |= (0..members.len() as u32)
                .all(|member| declared.member_decoration(element, member, Decoration::NonWritable).is_some());
            let is_uniform =
                global.storage_class == UNIFORM && declared.decoration(element, Decoration::BufferBlock).is_none();
            if is_uniform { Class::UniformBuffer } else { Class::StorageBuffer }
        }
        _ => declared.class(image.unwrap_or(element))?,
    };
    let count = match declared.ty(global.ty)? {
        (Op::TypeArray, [_, length]) => declared.constant(*length),
        (Op::TypeRuntimeArray, _) => None,
        _ => Some(1),
    };
    Some(Variable { id, set, binding, class, is_combined: image.is_some(), is_read_only, count })
}

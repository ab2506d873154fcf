//! Sizes and offsets of C types on Linux.

use crate::registry::{Declaration, Registry};

pub struct Layout {
    pub size: usize,
    pub align: usize,
    pub offsets: Vec<usize>,
}

/// The number of elements of an inline array, all dimensions together.
pub fn inline_count(registry: &Registry, declaration: &Declaration) -> Option<usize> {
    let dimensions = declaration.decoration.split('[').skip(1);
    let sizes = dimensions.filter_map(|text| registry.value(text.split(']').next()?.trim()));
    sizes.map(|size| size as usize).reduce(|a, b| a * b)
}

/// The layout on machines with 64-bit pointers.
pub fn of_type(registry: &Registry, name: &str) -> Layout {
    with_pointers(registry, name, 8)
}

/// The layout on 32-bit x86, which aligns nothing to more than four bytes.
pub fn narrow(registry: &Registry, name: &str) -> Layout {
    with_pointers(registry, name, 4)
}

/// Where the member that 64-bit machines have at `wide` is on 32-bit x86.
pub fn narrow_offset(registry: &Registry, name: &str, wide: usize) -> usize {
    let position = of_type(registry, name).offsets.iter().position(|offset| *offset == wide);
    narrow(registry, name).offsets[position.unwrap_or_default()]
}

fn with_pointers(registry: &Registry, name: &str, pointer: usize) -> Layout {
    let scalar = |size: usize| Layout { size, align: size.min(pointer), offsets: Vec::new() };
    let of_type = |registry, name| with_pointers(registry, name, pointer);
    let name = registry.canonical(name);
    let ty = &registry.types[name];
    match (ty.category.as_str(), name) {
        ("struct" | "union", _) => {
            let mut layout = Layout { size: 0, align: 1, offsets: Vec::new() };
            for member in &ty.members {
                let element =
                    if member.pointer_depth() > 0 { scalar(pointer) } else { of_type(registry, &member.type_name) };
                let offset = if ty.category == "union" { 0 } else { layout.size.next_multiple_of(element.align) };
                layout.size = layout.size.max(offset + element.size * inline_count(registry, member).unwrap_or(1));
                layout.align = layout.align.max(element.align);
                layout.offsets.push(offset);
            }
            layout.size = layout.size.next_multiple_of(layout.align);
            layout
        }
        ("basetype" | "bitmask", _) => of_type(registry, &ty.base),
        ("enum", _) if is_wide_enum(registry, name) => scalar(8),
        ("enum", _) => scalar(4),
        (_, "void" | "char" | "uint8_t" | "int8_t") => scalar(1),
        (_, "uint16_t" | "int16_t") => scalar(2),
        (_, "uint32_t" | "int32_t" | "int" | "float" | "xcb_window_t" | "xcb_visualid_t") => scalar(4),
        (_, "uint64_t" | "int64_t" | "double") => scalar(8),
        ("handle", _) if ty.base == "VK_DEFINE_NON_DISPATCHABLE_HANDLE" => scalar(8),
        _ => scalar(pointer),
    }
}

fn is_wide_enum(registry: &Registry, name: &str) -> bool {
    registry.types.get(&name.replace("FlagBits", "Flags")).is_some_and(|flags| flags.base == "VkFlags64")
}

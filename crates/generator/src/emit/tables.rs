//! The tables of commands, structures and enums that the codecs interpret.

use std::collections::BTreeSet;
use std::fmt::Write;

use anyhow::Result;

use super::calls;
use super::names::{providers, variant};
use crate::api::Api;
use crate::fields::{Field, Len, Live, Shape, Ty};
use crate::layout;

/// The expression for a size or an offset, given its values with 64-bit pointers and on 32-bit x86.
fn either(wide: usize, narrow: usize) -> String {
    if wide == narrow { wide.to_string() } else { format!("a({wide}, {narrow})") }
}

/// The expression for an offset in a structure, or with `None` in a command's slots, which are the same everywhere.
fn offset_in(api: &Api, structure: Option<&str>, wide: usize) -> String {
    either(wide, structure.map_or(wide, |name| layout::narrow_offset(api.registry, name, wide)))
}

fn shape(api: &Api, structure: Option<&str>, siblings: &[Field], shape: Shape) -> String {
    let at = |offset| offset_in(api, structure, offset);
    let pointer = |name: &str, count| format!("Pointer(Len::{name}({}))", at(count));
    match shape {
        Shape::Inline | Shape::Variant | Shape::Array(_, None) => format!("{shape:?}"),
        Shape::Array(count, Some(used)) => format!("Array({count}, Some({}))", at(used)),
        Shape::Pointer(len @ (Len::One | Len::Fixed(_) | Len::Texels)) => format!("Pointer(Len::{len:?})"),
        Shape::Pointer(Len::Count(count)) => pointer("Count", count),
        Shape::Pointer(Len::Count64(count)) => pointer("Count64", count),
        Shape::Pointer(Len::Words(bytes)) => pointer("Words", bytes),
        Shape::Pointer(Len::SampleMask(samples)) => pointer("SampleMask", samples),
        Shape::Pointer(Len::Behind(pointer, count)) => {
            let target = siblings.iter().find_map(|field| match &field.ty {
                Ty::Struct(name) if field.offset == pointer => Some(name.as_str()),
                _ => None,
            });
            format!("Pointer(Len::Behind({}, {}))", at(pointer), offset_in(api, target, count))
        }
        Shape::Strided(count, stride) => format!("Strided({}, {})", at(count), at(stride)),
        Shape::Pointers(count) => format!("Pointers({})", at(count)),
        Shape::PerGeometry(count, infos) => format!("PerGeometry({}, {})", at(count), at(infos)),
        Shape::Template(handle) => format!("Template({})", at(handle)),
    }
}

/// The inputs or the outputs among `fields`, or with a structure all of them.
fn field_list(api: &Api, structure: Option<&str>, fields: &[Field], outputs: bool) -> Result<String> {
    let (mut text, at) = (String::from("&["), |offset: &usize| offset_in(api, structure, *offset));
    for field in fields.iter().filter(|field| structure.is_some() || field.output == outputs) {
        let ty = match &field.ty {
            Ty::Plain(name) => (*name).to_owned(),
            Ty::Enum(name) => format!("Enum(EnumId::{})", variant(name)),
            Ty::Flags(name, wide) => format!("Flags{}(EnumId::{})", if *wide { "64" } else { "" }, variant(name)),
            Ty::Handle(object_type) => format!("Handle(ObjectType::from_raw({object_type}))"),
            Ty::AnyHandle(offset) => format!("AnyHandle({})", at(offset)),
            Ty::Struct(name) => format!("Struct(StructId::{})", variant(name)),
        };
        let (shape, offset) = (shape(api, structure, fields, field.shape), at(&field.offset));
        let Field { name, nullable, unchecked, .. } = field;
        let live = match &field.live {
            Live::Always => "Always".to_owned(),
            Live::When(selector, values) => format!("When({}, &{values:?})", at(selector)),
            Live::If(condition) => format!("If(Condition::{condition})"),
        };
        write!(text, "\n  f({name:?}, {offset}, Ty::{ty}, Shape::{shape}, Live::{live}, {nullable}, {unchecked}),")?;
    }
    Ok(text + "]")
}

fn id_enum<'a>(doc: &str, name: &str, items: impl Iterator<Item = &'a str>) -> String {
    let variants: String = items.map(|item| format!("  {},\n", variant(item))).collect();
    format!(
        "/// {doc}\n#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]\n#[repr(u16)]\npub enum {name} {{\n{variants}}}\n"
    )
}

pub fn commands(api: &Api) -> Result<String> {
    let mut text = String::from("use super::prelude::*;\n");
    text += &id_enum(
        "A captured Vulkan command; its aliases share it.",
        "Command",
        api.commands.keys().map(String::as_str),
    );
    writeln!(text, "pub static COMMANDS: [CommandDef; {}] = [", api.commands.len())?;
    let signatures = calls::signatures(api);
    for (name, fields) in &api.commands {
        let command = &api.registry.commands[name];
        let aliases: Vec<&String> =
            api.registry.aliases.keys().filter(|alias| api.registry.canonical(alias) == name).collect();
        let level = match command.params[0].type_name.as_str() {
            "VkInstance" | "VkPhysicalDevice" | "VkInstanceCreateInfo" => "Instance",
            _ => "Device",
        };
        let lists = &api.rules.no_effects;
        let class = match () {
            () if command.is_recorded => "Record",
            () if api.rules.early.contains(name) => "Early",
            () if lists.creates.contains(name) => "Create",
            () if lists.destroys.contains(name) => "Destroy",
            () if lists.asks.contains(name) => "Query",
            () => "Action",
        };
        let returns = match (command.returns.as_str(), layout::of_type(api.registry, &command.returns).size) {
            ("void", _) => "Nothing",
            ("VkResult", _) => "Result",
            (_, 8) => "U64",
            _ => "U32",
        };
        let signature = signatures.iter().position(|known| *known == calls::Signature::of(api, name));
        writeln!(
            text,
            "CommandDef {{ command: Command::{}, name: {name:?}, aliases: &{aliases:?}, providers: {}, level: Level::{level}, \
             class: Class::{class}, returns: Returns::{returns}, hot: {}, outputs_survive_errors: {}, signature: {}, \
             inputs: {}, outputs: {} }},",
            variant(name),
            providers(api, name),
            api.rules.hot.contains(name),
            api.rules.outputs_survive_errors.contains(name),
            signature.unwrap_or_default(),
            field_list(api, None, fields, false)?,
            field_list(api, None, fields, true)?,
        )?;
    }
    text += "];\n/// Every name and alias, sorted.\npub static COMMAND_NAMES: &[(&str, Command)] = &[\n";
    for name in api.commands.keys().chain(api.registry.aliases.keys()).collect::<BTreeSet<_>>() {
        let canonical = api.registry.canonical(name);
        if api.commands.contains_key(canonical) {
            writeln!(text, "  ({name:?}, Command::{}),", variant(canonical))?;
        }
    }
    Ok(text + "];\n")
}

pub fn structs(api: &Api) -> Result<String> {
    let mut text = String::from("use super::prelude::*;\n");
    text += &id_enum("A Vulkan structure that a trace can hold.", "StructId", api.structs.keys().map(String::as_str));
    writeln!(text, "pub static STRUCTS: [StructDef; {}] = [", api.structs.len())?;
    let chainable: BTreeSet<&str> = api.structs.keys().flat_map(|name| api.extenders(name)).collect();
    let mut by_type = String::new();
    for (name, fields) in &api.structs {
        let ty = &api.registry.types[name];
        let structure_type = ty.members[0].values.as_deref().and_then(|value| api.registry.value(value));
        if let Some(value) = structure_type.filter(|_| chainable.contains(name.as_str())) {
            writeln!(by_type, "  {value} => StructId::{},", variant(name))?;
        }
        let mut bases: Vec<_> = ty.extends.iter().map(|base| api.registry.canonical(base)).collect();
        // What extends a link stands in the same chain as that link.
        for outer in bases.clone().into_iter().flat_map(|base| &api.registry.types[base].extends) {
            let outer = api.registry.canonical(outer);
            bases.extend((!bases.contains(&outer)).then_some(outer));
        }
        let bases = bases.into_iter().filter(|base| api.structs.contains_key(*base));
        writeln!(
            text,
            "StructDef {{ id: StructId::{}, name: {name:?}, size: {}, structure_type: {structure_type:?}, extends: &[{}], providers: {}, fields: {} }},",
            variant(name),
            either(layout::of_type(api.registry, name).size, layout::narrow(api.registry, name).size),
            bases.map(|base| format!("StructId::{}", variant(base))).collect::<Vec<_>>().join(", "),
            providers(api, name),
            field_list(api, Some(name), fields, false)?,
        )?;
    }
    Ok(text
        + &format!(
            "];\npub fn chainable(structure_type: u32) -> Option<StructId> {{ Some(match structure_type {{\n{by_type}  _ => return None,\n}}) }}\n"
        ))
}

pub fn enums(api: &Api) -> Result<String> {
    let fields = api.commands.values().chain(api.structs.values()).flatten();
    let used = fields.filter_map(|field| match &field.ty {
        Ty::Enum(name) | Ty::Flags(name, _) => Some(name.as_str()),
        _ => None,
    });
    let names: BTreeSet<&str> = used.chain(["VkResult"]).collect();
    let mut text = String::from("use super::prelude::*;\n");
    text += &id_enum("A Vulkan enum or set of flag bits.", "EnumId", names.iter().copied());
    writeln!(text, "pub static ENUMS: [EnumDef; {}] = [", names.len())?;
    for name in names {
        writeln!(text, "EnumDef {{ name: {name:?}, values: &[")?;
        let mut values: Vec<_> =
            api.registry.enums[name].iter().map(|item| (api.registry.values[item], item)).collect();
        values.sort();
        for (value, item) in values {
            writeln!(text, "  e({value}, {item:?}, {}),", providers(api, item))?;
        }
        text += "] },\n";
    }
    Ok(text + "];\n")
}

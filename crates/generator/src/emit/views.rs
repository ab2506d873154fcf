//! The typed views of calls and structures, and the assertions that hold their offsets against `ash`'s.

use std::collections::BTreeSet;
use std::fmt::Write;

use anyhow::{Context, Result};

use super::names::variant;
use super::rust::{self, Rust};
use crate::fields::{Field, Len, Live, Shape, Ty};
use crate::layout;

const IMPORTS: &str = "use ash::vk;\nuse crate::typed::*;\n";

/// The members of one structure or the parameters of one command.
struct Owner<'a> {
    rust: &'a Rust<'a>,
    name: &'a str,
    fields: &'a [Field],
    is_command: bool,
}

impl Owner<'_> {
    /// The expression for the place of the field at `index`.
    fn place(&self, index: usize) -> String {
        let (registry, wide) = (self.rust.api.registry, self.fields[index].offset);
        let narrow = if self.is_command { wide } else { layout::narrow_offset(registry, self.name, wide) };
        format!("self.0.member_at(member({index}, {wide}, {narrow}))")
    }

    fn sibling(&self, offset: usize) -> Result<usize> {
        let index = self.fields.iter().position(|field| field.offset == offset);
        index.with_context(|| format!("{} refers to a member that is not recorded", self.name))
    }

    /// The expression for the number in the field at `offset`.
    fn number(&self, offset: usize) -> Result<String> {
        let index = self.sibling(offset)?;
        let size = if self.fields[index].type_name == "size_t" {
            "size_of::<usize>()".to_owned()
        } else {
            layout::of_type(self.rust.api.registry, &self.fields[index].type_name).size.to_string()
        };
        Ok(format!("({}.bits({size}) as usize)", self.place(index)))
    }

    fn length(&self, len: Len) -> Result<String> {
        Ok(match len {
            Len::One | Len::Texels => "1".to_owned(),
            Len::Fixed(count) => count.to_string(),
            Len::Count(at) | Len::Count64(at) | Len::Words(at) => self.number(at)?,
            Len::SampleMask(at) => format!("{}.div_ceil(32).min(2)", self.number(at)?),
            Len::Behind(pointer, at) => {
                let index = self.sibling(pointer)?;
                let count = match &self.fields[index].ty {
                    Ty::Struct(name) => {
                        let inner = Owner { name, fields: &self.rust.api.structs[name], is_command: false, ..*self };
                        inner.place(inner.sibling(at)?).replace("self.0", "")
                    }
                    _ => String::new(),
                };
                format!("({}.follow(){count}.bits(4) as usize)", self.place(index))
            }
        })
    }

    /// The method that reads a field.
    fn getter(&self, index: usize) -> Result<String> {
        let (rust, field) = (self.rust, &self.fields[index]);
        let (name, element, view) = (rust.method(field, self.fields), rust.element(field), rust.view(field));
        let is_pointer = !matches!(field.shape, Shape::Inline | Shape::Variant | Shape::Array(..));
        let mut at = self.place(index) + if is_pointer { ".follow()" } else { "" };
        if let Live::When(selector, values) = &field.live
            && field.shape != Shape::Inline
        {
            at = format!("if {values:?}.contains(&{}) {{ {at} }} else {{ self.0.absent() }}", self.number(*selector)?);
        }
        let list = |element: &str, length: String, stride: String| {
            (format!("List<S, {element}>"), format!("List::new(at, || {length}, {stride})"))
        };
        let packed = |element: &str, length| list(element, length, format!("<{element}>::SIZE"));
        let (mut parameter, mut generics, mut bounds) = ("", "", Vec::new());
        let (returns, body) = match field.shape {
            Shape::Variant | Shape::Pointer(Len::One) if field.nullable || field.live != Live::Always => {
                (format!("Option<{view}>"), format!("(!at.is_absent()).then(|| <{element}>::read(at))"))
            }
            Shape::Inline | Shape::Variant | Shape::Pointer(Len::One) => (view, format!("<{element}>::read(at)")),
            Shape::Array(count, _) if field.ty == Ty::Plain("Char") => (view, format!("Text::within(at, {count})")),
            Shape::Array(count, None) => (format!("[{view}; {count}]"), format!("<[{element}; {count}]>::read(at)")),
            Shape::Array(count, Some(used)) => {
                let (returns, body) = packed(&element, count.to_string());
                (returns, format!("{body}.first_of({})", self.number(used)?))
            }
            Shape::Pointer(Len::Texels) => {
                return Ok(format!(
                    "  pub fn {name}<'a>(self) -> &'a [u8] where S: Into<crate::Value<'a>> {{ unsafe {{ {at}.into().bytes() }} }}\n"
                ));
            }
            Shape::Pointer(len @ Len::Words(_)) => {
                (generics, bounds) = ("<'a>", vec!["S: 'a"]);
                let bytes = format!("at.bytes_at({} / 4 * 4)", self.length(len)?);
                ("&'a [u32]".to_owned(), format!("bytemuck::try_cast_slice({bytes}).unwrap_or_default()"))
            }
            Shape::Pointer(len) if field.ty == Ty::Plain("U8") => {
                (generics, bounds) = ("<'a>", vec!["S: 'a"]);
                ("&'a [u8]".to_owned(), format!("at.bytes_at({})", self.length(len)?))
            }
            Shape::Pointer(len) => packed(&element, self.length(len)?),
            Shape::Strided(count, stride) => list(&element, self.number(count)?, self.number(stride)?),
            Shape::Pointers(count) => packed(&format!("Indirect<{element}>"), self.number(count)?),
            Shape::PerGeometry(count, _) => {
                parameter = ", info: usize";
                let row =
                    format!("List::<S, usize>::new(at, || {}, size_of::<usize>()).place(info)", self.number(count)?);
                let (returns, body) = packed(&element, "self.infos().at(info).geometry_count() as usize".to_owned());
                (returns, format!("let at = {row}.follow(); {body}"))
            }
            Shape::Template(_) => {
                bounds.push("S: Recorded");
                let (returns, body) = packed(&element, "count".to_owned());
                (returns, format!("let (at, count) = at.template_writes(); {body}"))
            }
        };
        let method = |qualifier: &str, suffix: &str, bounds: &[&str]| {
            let bounds = if bounds.is_empty() { String::new() } else { format!(" where {}", bounds.join(", ")) };
            format!(
                "  #[inline] pub {qualifier}fn {name}{suffix}{generics}(self{parameter}) -> {returns}{bounds} {{ unsafe {{ let at = {at}; {body} }} }}\n"
            )
        };
        Ok(match field.live {
            Live::If(_) if is_pointer => {
                method("", "", &[&bounds[..], &["S: Recorded"]].concat()) + &method("unsafe ", "_unchecked", &bounds)
            }
            _ => method("", "", &bounds),
        })
    }

    /// Whether another field's length or meaning depends on the one at `offset`.
    fn describes_another(&self, offset: usize) -> bool {
        self.fields.iter().any(|field| match field.shape {
            Shape::Pointer(Len::Count(at) | Len::Count64(at) | Len::Words(at) | Len::SampleMask(at))
            | Shape::Pointer(Len::Behind(at, _))
            | Shape::Array(_, Some(at))
            | Shape::Pointers(at)
            | Shape::PerGeometry(at, _)
                if at == offset =>
            {
                true
            }
            Shape::Strided(count, stride) => count == offset || stride == offset,
            _ => matches!(field.live, Live::When(at, _) if at == offset),
        })
    }

    /// The method that changes a field of a decoded call. A structure that `ash` has is changed as a whole instead.
    fn setter(&self, index: usize) -> Result<String> {
        let (rust, field, place) = (self.rust, &self.fields[index], self.place(index));
        let Some(raw) = rust.raw(field).filter(|_| !self.describes_another(field.offset)) else {
            return Ok(String::new());
        };
        let is_structure = matches!(&field.ty, Ty::Struct(name) if !rust.is_plain(name));
        let is_counted_alone =
            |count| self.fields.iter().filter(|it| it.shape == field.shape).count() == 1 && count > 0;
        let (parameters, body) = match field.shape {
            Shape::Inline if self.is_command => {
                (format!("value: {}", rust.element(field)), format!("{place}.store({})", rust.slot(field, "value")))
            }
            Shape::Inline if !is_structure => (format!("value: {raw}"), format!("{place}.store(value)")),
            Shape::Pointer(Len::One) if field.output && !is_structure => {
                (format!("value: {raw}"), format!("{place}.follow().store(value)"))
            }
            Shape::Pointer(Len::One) if self.is_command && !field.output => {
                (format!("arena: &mut Arena, value: &{raw}"), format!("{place}.store(arena.keep(&[*value]))"))
            }
            Shape::Pointer(Len::Count(count) | Len::Count64(count))
                if self.is_command && !field.output && is_counted_alone(count) =>
            {
                let count = self.place(self.sibling(count)?);
                let body = format!("{place}.store(arena.keep(items)); {count}.store(items.len() as u64)");
                (format!("arena: &mut Arena, items: &[{raw}]"), body)
            }
            _ => return Ok(String::new()),
        };
        Ok(format!(
            "  #[inline] pub fn set_{}(self, {parameters}) {{ unsafe {{ {body} }} }}\n",
            rust.method(field, self.fields)
        ))
    }

    /// Methods for the parameters of a command that only C has, and for the addresses of its outputs.
    fn pointers(&self) -> Result<String> {
        let (params, mut text) = (&self.rust.api.registry.commands[self.name].params, String::new());
        for (index, param) in params.iter().enumerate().filter(|(_, it)| it.pointer_depth() > 0) {
            let field = self.fields.iter().find(|field| field.offset == index * 8);
            if param.name == "pAllocator"
                || field.is_some_and(|it| !it.output && !matches!(it.shape, Shape::Template(_)))
            {
                continue;
            }
            let target = match field.filter(|it| it.output).and_then(|it| self.rust.raw(it)) {
                Some(raw) => raw.replace("'_", "'static"),
                None if param.pointer_depth() > 1 => "*mut u8".to_owned(),
                None => "u8".to_owned(),
            };
            writeln!(
                text,
                "  #[inline] pub fn {}_ptr(self) -> *mut {target} where S: InMemory {{ unsafe {{ self.0.member_at(member(0, {1}, {1})).follow().as_ptr().cast() }} }}",
                rust::method(&param.name, params.iter().map(|it| it.name.as_str())),
                index * 8,
            )?;
        }
        Ok(text)
    }

    fn view(&self) -> Result<String> {
        let (name, registry) = (variant(self.name), self.rust.api.registry);
        let each = |method: fn(&Self, usize) -> Result<String>| -> Result<String> {
            (0..self.fields.len()).map(|index| method(self, index)).collect()
        };
        let ash = self.rust.ash_structure(self.name, "'static");
        let mut text = if self.is_command {
            format!(
                "declare_view!({name});\nimpl<S: Source> {name}<S> {{\n{}{}}}\n",
                each(Self::getter)?,
                self.pointers()?
            )
        } else {
            let sizes = [layout::of_type(registry, self.name).size, layout::narrow(registry, self.name).size];
            format!(
                "declare_view!({name}, abi({}, {}), {});\nimpl<S: Source> {name}<S> {{\n{}}}\n",
                sizes[0],
                sizes[1],
                ash.as_deref().unwrap_or("()"),
                each(Self::getter)?
            )
        };
        if let Some(setters) = ash.is_none().then(|| each(Self::setter)).transpose()?.filter(|it| !it.is_empty()) {
            write!(text, "impl {name}<Decoded<'_>> {{\n{setters}}}\n")?;
        }
        Ok(text)
    }
}

/// The enum of all calls, and a view for each command.
pub fn calls(rust: &Rust) -> Result<String> {
    let mut text = format!(
        "{IMPORTS}use ash::vk::Handle as _;\nuse crate::codec::arena::Arena;\nuse super::structure_views::*;\n\
         /// A call of any command, with the view of its arguments.\n#[derive(Clone, Copy)]\n#[repr(C, u16)]\npub enum Call<S> {{\n"
    );
    for name in rust.api.commands.keys().map(|name| variant(name)) {
        writeln!(text, "  {name}({name}<S>),")?;
    }
    text += "}\n";
    for (name, fields) in &rust.api.commands {
        text += &Owner { rust, name, fields, is_command: true }.view()?;
    }
    Ok(text)
}

pub fn structures(rust: &Rust) -> Result<String> {
    let mut text = String::from(IMPORTS);
    for (name, fields) in rust.api.structs.iter().filter(|(name, _)| !rust.is_plain(name)) {
        text += &Owner { rust, name, fields, is_command: false }.view()?;
    }
    Ok(text)
}

/// How each type of `ash` is read.
pub fn elements(rust: &Rust) -> Result<String> {
    let (api, mut text) = (rust.api, format!("{IMPORTS}use crate::StructId;\n"));
    let (mut scalars, mut handles) = (BTreeSet::new(), BTreeSet::new());
    for field in api.commands.values().chain(api.structs.values()).flatten() {
        let element = rust.element(field);
        match field.ty {
            Ty::Handle(_) => handles.insert(format!("  {element};\n")),
            Ty::Struct(_) | Ty::Plain("ClearValue") => false,
            _ => {
                element.starts_with("vk::")
                    && scalars.insert(format!("  {element}: |bits| {element}::from_raw(bits as _);\n"))
            }
        };
    }
    write!(text, "scalars! {{\n{}}}\nhandles! {{\n{}}}\n", String::from_iter(scalars), String::from_iter(handles))?;
    for (name, fields) in &api.structs {
        let (Some(ash), Some(raw)) = (rust.ash.get(name), rust.ash_structure(name, "'_")) else { continue };
        if !rust.is_plain(name) {
            writeln!(
                text,
                "impl Raw for {raw} {{ const STRUCTURE: Option<StructId> = Some(StructId::{}); }}",
                variant(name)
            )?;
            continue;
        }
        let owner = Owner { rust, name, fields, is_command: false };
        writeln!(
            text,
            "impl Raw for {raw} {{}}\nimpl Element for {raw} {{ type View<S: Source> = Self; const SIZE: usize = size_of::<Self>(); \
             #[inline] unsafe fn read<S: Source>(at: S) -> Self {{ unsafe {{ Self {{"
        )?;
        for (index, (field, member)) in fields.iter().zip(&ash.members).enumerate() {
            let element = match (rust.raw(field).unwrap_or_default(), field.shape) {
                (element, Shape::Array(count, _)) => format!("[{element}; {count}]"),
                (element, _) => element,
            };
            writeln!(text, "  {member}: <{element}>::read({}),", owner.place(index).replace("self.0", "at"))?;
        }
        text += "} } } }\n";
    }
    Ok(text)
}

/// Fails the build unless every size and offset is the same in `ash`, for the machine that is built for.
pub fn layout_assertions(rust: &Rust) -> Result<String> {
    let registry = rust.api.registry;
    let mut text = String::from("use std::mem::offset_of;\nuse ash::vk;\nuse crate::typed::abi;\n");
    for name in rust.api.structs.keys() {
        let Some(ash) = rust.ash.get(name) else { continue };
        let (ty, wide, narrow) = (&ash.name, layout::of_type(registry, name), layout::narrow(registry, name));
        anyhow::ensure!(ash.members.len() == wide.offsets.len(), "{name} has other members in ash");
        write!(text, "const _: () = assert!(size_of::<vk::{ty}>() == abi({}, {})", wide.size, narrow.size)?;
        for ((member, wide), narrow) in ash.members.iter().zip(wide.offsets).zip(narrow.offsets) {
            write!(text, " && offset_of!(vk::{ty}, {member}) == abi({wide}, {narrow})")?;
        }
        writeln!(text, ", {name:?});")?;
    }
    Ok(text)
}

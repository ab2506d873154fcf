//! Decides how each member and parameter is recorded. The types mirror `vkreplay_formats::schema`.

use crate::layout;
use crate::registry::{Command, Declaration, Registry};
use crate::rules::Rules;

#[derive(Clone, PartialEq)]
pub enum Ty {
    /// A variant of `schema::Ty` that takes no argument.
    Plain(&'static str),
    Enum(String),
    Flags(String, bool),
    Handle(i64),
    /// A handle whose type is in the field at this offset.
    AnyHandle(usize),
    Struct(String),
}

/// Numbers other than a fixed length are the offsets of sibling fields.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Len {
    One,
    Fixed(usize),
    Count(usize),
    Count64(usize),
    Words(usize),
    SampleMask(usize),
    Behind(usize, usize),
    Texels,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Inline,
    Variant,
    Array(usize, Option<usize>),
    Pointer(Len),
    Strided(usize, usize),
    Pointers(usize),
    PerGeometry(usize, usize),
    Template(usize),
}

#[derive(Clone, PartialEq)]
pub enum Live {
    Always,
    When(usize, Vec<i64>),
    /// With the name of a `schema::Condition`.
    If(String),
}

#[derive(Clone)]
pub struct Field {
    pub name: String,
    pub offset: usize,
    pub ty: Ty,
    pub shape: Shape,
    pub live: Live,
    /// The registry's name for the type of one element.
    pub type_name: String,
    pub nullable: bool,
    pub unchecked: bool,
    pub output: bool,
}

/// The members of one structure or the parameters of one command.
struct Owner<'a> {
    registry: &'a Registry,
    rules: &'a Rules,
    name: &'a str,
    declarations: &'a [Declaration],
    offsets: Vec<usize>,
    is_command: bool,
}

pub fn of_command(
    registry: &Registry,
    rules: &Rules,
    name: &str,
    command: &Command,
    problems: &mut Vec<String>,
) -> Vec<Field> {
    let offsets = (0..command.params.len()).map(|index| index * 8).collect();
    let mut fields = Owner { registry, rules, name, declarations: &command.params, offsets, is_command: true }
        .fields(true, problems);
    fields.sort_by_key(|field| field.output);
    fields
}

/// A structure that is never an input keeps no pointers but the `live` ones: the driver may not have filled them.
pub fn of_struct(
    registry: &Registry,
    rules: &Rules,
    name: &str,
    is_input: bool,
    problems: &mut Vec<String>,
) -> Vec<Field> {
    let offsets = layout::of_type(registry, name).offsets;
    let declarations = &registry.types[name].members;
    Owner { registry, rules, name, declarations, offsets, is_command: false }.fields(is_input, problems)
}

impl Owner<'_> {
    fn fields(&self, keep_pointers: bool, problems: &mut Vec<String>) -> Vec<Field> {
        let mut fields = Vec::new();
        for (declaration, &offset) in self.declarations.iter().zip(&self.offsets) {
            if matches!(declaration.name.as_str(), "sType" | "pNext" | "pAllocator")
                || (declaration.pointer_depth() > 0 && !keep_pointers && self.rule(declaration) != ["live"])
            {
                continue;
            }
            let result = match &declaration.selector {
                Some(selector) => self.variants(declaration, offset, selector),
                None => self.field(declaration, offset).map(Vec::from_iter),
            };
            match result {
                Ok(more) => fields.extend(more),
                Err(problem) => problems.push(format!("{}.{}: {problem}", self.name, declaration.name)),
            }
        }
        fields
    }

    /// A union with a selector becomes one conditional field for each of its members.
    fn variants(&self, union: &Declaration, offset: usize, selector: &str) -> Result<Vec<Field>, String> {
        let mut fields = Vec::new();
        for member in &self.registry.type_of(union).members {
            let Some(mut field) = self.field(member, offset)? else { continue };
            field.live = self.when(selector, member.selection.iter().flat_map(|list| list.split(',')))?;
            if field.shape == Shape::Inline {
                field.shape = Shape::Variant;
            }
            fields.push(field);
        }
        Ok(fields)
    }

    fn rule(&self, declaration: &Declaration) -> Vec<&str> {
        let rule = self.rules.fields.get(&format!("{}.{}", self.name, declaration.name));
        rule.iter().flat_map(|text| text.split(' ')).collect()
    }

    fn field(&self, declaration: &Declaration, offset: usize) -> Result<Option<Field>, String> {
        let rule = self.rule(declaration);
        let is_pointer = declaration.pointer_depth() > 0;
        let output = rule == ["output"] || (is_pointer && !declaration.is_const());
        let raw_output = output && declaration.type_name == "void" && self.is_command;
        let Some(mut ty) = self.ty(declaration)?.filter(|_| rule != ["omit"] && !(raw_output && rule.is_empty()))
        else {
            return Ok(None);
        };
        if declaration.decoration.contains(':') {
            return Err("bit fields cannot be recorded".to_owned());
        }
        if rule.is_empty() && is_pointer && (declaration.unchecked || (output && !self.is_command)) {
            return Err("a pointer that may be ignored or written needs a rule".to_owned());
        }
        let shape = match rule[..] {
            ["template"] => {
                ty = Ty::Struct("VkWriteDescriptorSet".to_owned());
                Shape::Template(self.sibling("descriptorUpdateTemplate")?.1)
            }
            ["texels"] => Shape::Pointer(Len::Texels),
            ["geometries"] => Shape::PerGeometry(self.sibling("infoCount")?.1, self.sibling("pInfos")?.1),
            _ => self.shape(declaration, &ty)?,
        };
        let live = match rule[..] {
            ["when", selector, ref values @ ..] => self.when(selector, values.iter().copied())?,
            ["if", condition] => Live::If(condition.to_owned()),
            [] | ["live" | "optional" | "output" | "template" | "texels" | "geometries"] => Live::Always,
            _ => return Err("the rule is malformed".to_owned()),
        };
        // A member of an output is written with its structure.
        let (name, unchecked, output) = (declaration.name.clone(), declaration.unchecked, output && self.is_command);
        let type_name = self.registry.canonical(&declaration.type_name).to_owned();
        let nullable = declaration.optional || rule == ["optional"];
        Ok(Some(Field { name, offset, ty, shape, live, type_name, nullable, unchecked, output }))
    }

    /// `None` for what has no meaning outside the capturing process: callbacks and the window system's types.
    fn ty(&self, declaration: &Declaration) -> Result<Option<Ty>, String> {
        let registry = self.registry;
        let name = registry.canonical(&declaration.type_name);
        let ty = registry.type_of(declaration);
        if let Some(type_field) = &declaration.object_type {
            return Ok(Some(Ty::AnyHandle(self.sibling(type_field)?.1)));
        }
        Ok(Some(match (ty.category.as_str(), name) {
            (_, "char") if declaration.pointer_depth() > 0 => Ty::Plain("String"),
            (_, "char") => Ty::Plain("Char"),
            (_, "void" | "uint8_t") => Ty::Plain("U8"),
            (_, "uint16_t") => Ty::Plain("U16"),
            (_, "uint32_t" | "VkSampleMask") => Ty::Plain("U32"),
            (_, "int32_t" | "int") => Ty::Plain("I32"),
            (_, "uint64_t" | "VkDeviceSize") => Ty::Plain("U64"),
            (_, "size_t") => Ty::Plain("Size"),
            (_, "int64_t") => Ty::Plain("I64"),
            (_, "float") => Ty::Plain("F32"),
            (_, "double") => Ty::Plain("F64"),
            (_, "VkBool32") => Ty::Plain("Bool"),
            // Host builds of acceleration structures are hidden, so these unions hold device addresses.
            (_, "VkDeviceAddress" | "VkDeviceOrHostAddressKHR" | "VkDeviceOrHostAddressConstKHR") => {
                Ty::Plain("Address")
            }
            (_, "VkClearValue" | "VkClearColorValue") => Ty::Plain("ClearValue"),
            ("enum", _) if layout::of_type(registry, name).size == 8 => Ty::Flags(name.to_owned(), true),
            ("enum", _) if name.contains("FlagBits") => Ty::Flags(name.to_owned(), false),
            ("enum", _) => Ty::Enum(name.to_owned()),
            ("bitmask", _) => match &ty.related {
                Some(bits) => Ty::Flags(registry.canonical(bits).to_owned(), ty.base == "VkFlags64"),
                None => Ty::Plain(if ty.base == "VkFlags64" { "U64" } else { "U32" }),
            },
            ("handle", _) => {
                Ty::Handle(ty.related.as_deref().and_then(|name| registry.value(name)).ok_or("no object type")?)
            }
            ("struct", _) => Ty::Struct(name.to_owned()),
            ("funcpointer" | "", _) => return Ok(None),
            _ => return Err(format!("the type {name} needs a rule")),
        }))
    }

    fn shape(&self, declaration: &Declaration, ty: &Ty) -> Result<Shape, String> {
        let len = declaration.len.as_deref().and_then(|list| list.split(',').next());
        let len = len.filter(|len| *len != "null-terminated");
        if let Some(count) = layout::inline_count(self.registry, declaration) {
            return Ok(match len {
                _ if self.is_command => Shape::Pointer(Len::Fixed(count)),
                Some(len) => Shape::Array(count, Some(self.sibling(len)?.1)),
                None => Shape::Array(count, None),
            });
        }
        let depth = declaration.pointer_depth() - usize::from(*ty == Ty::Plain("String"));
        Ok(match (depth, len, &declaration.stride) {
            (0, ..) => Shape::Inline,
            (1, None, _) if declaration.type_name == "void" => {
                return Err("a pointer of unknown size needs a rule".to_owned());
            }
            (1, None, _) => Shape::Pointer(Len::One),
            (1, Some(len), None) => Shape::Pointer(self.len(len)?),
            (1, Some(len), Some(stride)) => Shape::Strided(self.sibling(len)?.1, self.sibling(stride)?.1),
            (2, Some(len), _) if declaration.len.as_ref().is_some_and(|list| list.ends_with(",1")) => {
                Shape::Pointers(self.sibling(len)?.1)
            }
            _ => return Err("a pointer to pointers needs a rule".to_owned()),
        })
    }

    fn len(&self, expression: &str) -> Result<Len, String> {
        let registry = self.registry;
        Ok(if let Some(count) = registry.value(expression) {
            Len::Fixed(count as usize)
        } else if let Some(bytes) = expression.strip_suffix(" / 4") {
            Len::Words(self.sibling(bytes)?.1)
        } else if let Some(samples) = expression.strip_suffix(" + 31) / 32") {
            Len::SampleMask(self.sibling(&samples[1..])?.1)
        } else if let Some(size) = expression.strip_prefix("2*").and_then(|name| registry.value(name)) {
            Len::Fixed(2 * size as usize)
        } else if let Some((pointer, member)) = expression.split_once("->") {
            let (declaration, offset) = self.sibling(pointer)?;
            let index = registry.type_of(declaration).members.iter().position(|known| known.name == member);
            Len::Behind(
                offset,
                layout::of_type(registry, &declaration.type_name).offsets[index.ok_or("no such length")?],
            )
        } else {
            let (declaration, offset) = self.sibling(expression)?;
            match (declaration.pointer_depth(), layout::of_type(registry, &declaration.type_name).size) {
                (0, 4) => Len::Count(offset),
                (0, 8) => Len::Count64(offset),
                (1, 4) => Len::Behind(offset, 0),
                _ => return Err("the length has an unexpected type".to_owned()),
            }
        })
    }

    fn when<'v>(&self, selector: &str, names: impl Iterator<Item = &'v str>) -> Result<Live, String> {
        let values = names.map(|name| self.registry.value(name).ok_or(format!("{name} is unknown")));
        Ok(Live::When(self.sibling(selector)?.1, values.collect::<Result<_, _>>()?))
    }

    fn sibling(&self, name: &str) -> Result<(&Declaration, usize), String> {
        let index = self.declarations.iter().position(|declaration| declaration.name == name);
        index.map(|index| (&self.declarations[index], self.offsets[index])).ok_or(format!("{name} is not a sibling"))
    }
}

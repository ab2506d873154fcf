//! A typed method for each command, which makes the call.

use std::fmt::Write;

use anyhow::Result;

use super::names::variant;
use super::rust::{self, Rust, snake};
use crate::fields::{Field, Len, Live, Shape, Ty};
use crate::registry::Declaration;

/// One method, as its parameters are gone through.
#[derive(Default)]
struct Method {
    parameters: Vec<String>,
    /// Statements before the call.
    before: String,
    slots: Vec<String>,
    /// The type and the expression of each thing that it gives.
    gives: Vec<(String, String)>,
}

/// The slot of the argument that counts a field's elements.
fn count_slot(field: &Field) -> Option<usize> {
    match field.shape {
        Shape::Pointer(Len::Count(at) | Len::Count64(at)) | Shape::Strided(at, _) | Shape::PerGeometry(at, _) => {
            Some(at / 8)
        }
        _ => None,
    }
}

struct Command<'a> {
    rust: &'a Rust<'a>,
    params: &'a [Declaration],
    fields: &'a [Field],
}

impl Command<'_> {
    fn name(&self, index: usize) -> String {
        rust::method(&self.params[index].name, self.params.iter().map(|it| it.name.as_str()))
    }

    /// Whether an output array is made here, because the inputs give its length.
    fn is_made_here(field: &Field) -> bool {
        field.output && matches!(field.ty, Ty::Handle(_)) && !matches!(field.shape, Shape::Pointer(Len::Behind(_, 0)))
    }

    /// The arrays that the argument at `index` counts, as arguments for `count_of`.
    fn counted_by(&self, index: usize) -> Vec<String> {
        let arrays = self.fields.iter().filter(|it| count_slot(it) == Some(index) && !Self::is_made_here(it));
        let recorded = arrays.map(|it| (it.offset / 8, it.nullable || it.unchecked));
        let is_raw = |slot: &usize| self.fields.iter().all(|it| it.offset != slot * 8);
        let raw = (0..self.params.len()).filter(is_raw);
        let raw = raw.filter(|slot| self.params[*slot].len.as_ref() == Some(&self.params[index].name));
        let all = recorded.chain(raw.map(|slot| (slot, false)));
        all.map(|(slot, optional)| format!("({}.len(), {optional})", self.name(slot))).collect()
    }

    /// Adds the parameter at `index`, or gives `None` if it has no safe form.
    fn add(&self, index: usize, method: &mut Method) -> Option<()> {
        let (rust, param, name) = (self.rust, &self.params[index], self.name(index));
        let field = self.fields.iter().find(|field| field.offset == index * 8);
        let counted = self.counted_by(index);
        let strided = self.fields.iter().find(|it| matches!(it.shape, Shape::Strided(_, at) if at == index * 8));
        let (ty, slot) = match field {
            _ if index == 0 && param.type_name == "VkDevice" => (None, "self.own_device().as_raw()".to_owned()),
            _ if param.name == "pAllocator" => (None, "0".to_owned()),
            _ if !counted.is_empty() && param.pointer_depth() == 0 => {
                method.before +=
                    &format!("let {name} = count_of::<Self>({:?}, &[{}])?; ", param.name, counted.join(", "));
                (None, name.clone())
            }
            _ if strided.is_some() => (None, format!("size_of::<{}>() as u64", rust.raw(strided?)?)),
            None if param.name == "ppData" => {
                method.before += &format!("let mut {name} = std::ptr::null_mut::<u8>(); ");
                method.gives.push(("*mut u8".to_owned(), name.clone()));
                (None, format!("pointer_mut(&raw mut {name})"))
            }
            None if param.len.is_some() && !counted_elsewhere(self.params, param) => {
                (Some("&mut [u8]".to_owned()), format!("pointer_mut({name})"))
            }
            None => return None,
            Some(field) if field.output => self.output(field, &name, method)?,
            Some(field) => self.input(field, &name)?,
        };
        method.parameters.extend(ty.map(|ty| format!("{name}: {ty}")));
        method.slots.push(slot);
        Some(())
    }

    /// The parameter's type, and the expression for its slot.
    fn input(&self, field: &Field, name: &str) -> Option<(Option<String>, String)> {
        let rust = self.rust;
        let (ty, slot) = match (field.shape, rust.raw(field)) {
            (Shape::Inline, None) if field.nullable => {
                ("Option<&std::ffi::CStr>".to_owned(), format!("{name}.map_or(0, |it| pointer(it.as_ptr()))"))
            }
            (Shape::Inline, None) => ("&std::ffi::CStr".to_owned(), format!("pointer({name}.as_ptr())")),
            (Shape::Inline, _) => (rust.element(field), rust.slot(field, name)),
            (Shape::Pointer(Len::One), raw) if field.nullable || field.live != Live::Always => {
                (format!("Option<&{}>", raw?), format!("{name}.map_or(0, |it| pointer(it))"))
            }
            (Shape::Pointer(Len::One), raw) => (format!("&{}", raw?), format!("pointer({name})")),
            (Shape::Pointer(Len::Fixed(count)), raw) => (format!("&[{}; {count}]", raw?), format!("pointer({name})")),
            (Shape::Pointer(Len::SampleMask(_)), _) => ("&[u32; 2]".to_owned(), format!("pointer({name})")),
            (Shape::Pointer(Len::Count(_) | Len::Count64(_)) | Shape::Strided(..), raw) => {
                (format!("&[{}]", raw?), format!("or_null({name})"))
            }
            (Shape::PerGeometry(..), raw) => (format!("&[*const {}]", raw?), format!("or_null({name})")),
            (Shape::Pointer(Len::Behind(..)), raw) if field.nullable => {
                (format!("&[{}]", raw?), format!("or_null({name})"))
            }
            _ => return None,
        };
        Some((Some(ty), slot))
    }

    fn output(&self, field: &Field, name: &str, method: &mut Method) -> Option<(Option<String>, String)> {
        let raw = self.rust.raw(field)?;
        let listed = self.fields.iter().filter(|it| it.shape == Shape::Pointer(Len::Behind(field.offset, 0)));
        let room: Vec<String> = listed.map(|it| format!("({}.len(), true)", self.name(it.offset / 8))).collect();
        let length = match field.shape {
            Shape::Pointer(Len::One) if raw.contains("'_") => {
                return Some((Some(format!("&mut {raw}")), format!("pointer_mut({name})")));
            }
            Shape::Pointer(Len::One) => {
                let start = match room.is_empty() {
                    true => format!("<{raw}>::default()"),
                    false => format!("count_of::<Self>({:?}, &[{}])? as u32", field.name, room.join(", ")),
                };
                method.before += &format!("let mut {name} = {start}; ");
                method.gives.push((raw, name.to_owned()));
                return Some((None, format!("pointer_mut(&raw mut {name})")));
            }
            _ if !Self::is_made_here(field) => {
                let slot = format!("or_null(std::ptr::from_mut({name}))");
                return Some((Some(format!("&mut [{raw}]")), slot));
            }
            Shape::Pointer(Len::Behind(..)) => {
                snake(&self.params[field.offset / 8].len.as_ref()?.strip_prefix('p')?.replace("->", "."))
            }
            _ => self.name(count_slot(field)?),
        };
        method.before += &format!("let mut {name} = vec![<{raw}>::default(); {length} as usize]; ");
        method.gives.push((format!("Vec<{raw}>"), name.to_owned()));
        Some((None, format!("pointer_mut({name}.as_mut_ptr())")))
    }
}

/// Whether the length of an output is itself an output.
fn counted_elsewhere(params: &[Declaration], output: &Declaration) -> bool {
    params.iter().any(|it| Some(&it.name) == output.len.as_ref() && it.pointer_depth() > 0)
}

const HEAD: &str = "use ash::vk::{self, Handle as _};
use crate::Command;
use crate::dispatch::{args, pointer, pointer_mut};
use crate::typed::*;
/// A method for each command, named as in `ash`, with the suffix of its extension.
///
/// The device, the allocator and the counts of arrays are left out. An array that may be null is left out by being
/// empty. An output with no `pNext` is returned. A command that lists things takes room for them and gives their number.
/// Commands that take template data, or a type that `ash` lacks, have no method.
pub trait Outgoing: Issuer {
";

pub fn calls(rust: &Rust) -> Result<String> {
    let mut text = String::from(HEAD);
    for (name, fields) in &rust.api.commands {
        let registered = &rust.api.registry.commands[name];
        let (command, mut method) = (Command { rust, params: &registered.params, fields }, Method::default());
        if (0..registered.params.len()).try_for_each(|index| command.add(index, &mut method)).is_none() {
            continue;
        }
        let lists = fields.iter().any(|it| it.output && it.shape != Shape::Pointer(Len::One));
        match registered.returns.as_str() {
            "void" => {}
            "VkResult" if !registered.succeeds_variously || lists => {}
            "VkResult" => {
                method.gives.push(("vk::Result".to_owned(), "vk::Result::from_raw(returned as i32)".to_owned()))
            }
            _ => method.gives.push(("u64".to_owned(), "returned".to_owned())),
        }
        let (types, values): (Vec<_>, Vec<_>) = method.gives.into_iter().unzip();
        let tuple =
            |items: Vec<String>| if items.len() == 1 { items.concat() } else { format!("({})", items.join(", ")) };
        let values = tuple(values);
        writeln!(
            text,
            "  #[inline] fn {}(self, {}) -> Result<{}, Self::Error> {{ {}let slots = args(&[{}]); \
             let {}returned = unsafe {{ self.issue(Command::{}, slots) }}?; Ok({values}) }}",
            snake(variant(name)),
            method.parameters.join(", "),
            tuple(types),
            method.before,
            method.slots.join(", "),
            if values.contains("returned") { "" } else { "_" },
            variant(name),
        )?;
    }
    Ok(text + "}\nimpl<I: Issuer> Outgoing for I {}\n")
}

//! The Rust names and types of members, which views and outgoing calls share.

use super::names::variant;
use crate::api::Api;
use crate::ash::Ash;
use crate::fields::{Field, Live, Shape, Ty};

pub struct Rust<'a> {
    pub api: &'a Api<'a>,
    pub ash: &'a Ash,
}

/// `vkCmdDrawMultiEXT` without its prefix becomes `cmd_draw_multi_ext`, and `viewportScissor2D` `viewport_scissor2_d`.
pub fn snake(name: &str) -> String {
    let (letters, mut text): (Vec<char>, _) = (name.chars().collect(), String::new());
    for (index, letter) in letters.iter().enumerate() {
        let ends_capitals = || letters.get(index + 1).is_some_and(char::is_ascii_lowercase);
        if index > 0 && letter.is_uppercase() && !text.ends_with('_') {
            text.extend((!letters[index - 1].is_uppercase() || ends_capitals()).then_some('_'));
        }
        text.push(letter.to_ascii_lowercase());
    }
    text
}

/// The method for a member, among the members with these names.
pub fn method<'a>(name: &str, mut siblings: impl Iterator<Item = &'a str>) -> String {
    let bare = |name: &str| {
        let name = snake(name);
        name.strip_prefix("p_").or(name.strip_prefix("pp_")).unwrap_or(&name).to_owned()
    };
    match bare(name) {
        short if short == "type" => "ty".to_owned(),
        short if siblings.any(|other| other.len() < name.len() && bare(other) == short) => snake(name),
        short => short,
    }
}

impl Rust<'_> {
    pub fn method(&self, field: &Field, siblings: &[Field]) -> String {
        method(&field.name, siblings.iter().map(|it| it.name.as_str()))
    }

    /// Whether a structure holds only numbers, so that `ash`'s type can stand for its view.
    pub fn is_plain(&self, name: &str) -> bool {
        let fields = &self.api.structs[name];
        let is_number = |field: &Field| match &field.ty {
            Ty::Struct(inner) => self.is_plain(inner),
            Ty::Handle(_) | Ty::AnyHandle(_) | Ty::Plain("Char") => false,
            _ => !field.type_name.contains("OrHost"),
        };
        self.ash.get(name).is_some_and(|ash| ash.members.len() == fields.len())
            && fields.iter().all(|field| {
                matches!(field.shape, Shape::Inline | Shape::Array(_, None))
                    && field.live == Live::Always
                    && is_number(field)
            })
    }

    /// A structure of `ash`, with this lifetime if it takes one.
    pub fn ash_structure(&self, name: &str, lifetime: &str) -> Option<String> {
        let ash = self.ash.get(name)?;
        Some(if ash.has_lifetime { format!("vk::{}<{lifetime}>", ash.name) } else { format!("vk::{}", ash.name) })
    }

    /// The type that implements `typed::Element` for a field's elements.
    pub fn element(&self, field: &Field) -> String {
        let ash = self.ash.get(&field.type_name).map(|ash| format!("vk::{}", ash.name));
        match &field.ty {
            Ty::Struct(name) if self.is_plain(name) => ash.unwrap_or_default(),
            Ty::Struct(name) => variant(name).to_owned(),
            Ty::Handle(object_type) => ash.unwrap_or(format!("Handle<{object_type}>")),
            Ty::AnyHandle(_) => "Handle<0>".to_owned(),
            Ty::Enum(_) => ash.unwrap_or("i32".to_owned()),
            Ty::Flags(_, wide) => ash.unwrap_or(if *wide { "u64" } else { "u32" }.to_owned()),
            Ty::Plain("Size") => "usize".to_owned(),
            Ty::Plain("ClearValue") => format!("vk::{}", variant(&field.type_name)),
            Ty::Plain("Address") => "u64".to_owned(),
            Ty::Plain("String" | "Char") => "Text".to_owned(),
            Ty::Plain(name) => ash.unwrap_or(name.to_lowercase()),
        }
    }

    /// What reading one of a field's elements from `S` gives.
    pub fn view(&self, field: &Field) -> String {
        let element = self.element(field);
        match &field.ty {
            Ty::Struct(name) if !self.is_plain(name) => format!("{element}<S>"),
            Ty::Plain("String" | "Char") => "Text<S>".to_owned(),
            Ty::Handle(_) | Ty::AnyHandle(_) => format!("S::Handle<{element}>"),
            _ => element,
        }
    }

    /// The type that is laid out as a field's elements are in C, if there is one.
    pub fn raw(&self, field: &Field) -> Option<String> {
        match &field.ty {
            Ty::Struct(name) => self.ash_structure(name, "'_"),
            Ty::Plain("Bool") => Some("vk::Bool32".to_owned()),
            Ty::Plain("String" | "Char") => None,
            _ => Some(self.element(field)),
        }
    }

    /// The expression for the slot that holds an inline argument.
    pub fn slot(&self, field: &Field, value: &str) -> String {
        match self.element(field).as_str() {
            "u64" => value.to_owned(),
            "u16" | "u32" | "bool" => format!("u64::from({value})"),
            "usize" | "i64" => format!("{value} as u64"),
            "i32" => format!("u64::from({value} as u32)"),
            "f32" => format!("u64::from({value}.to_bits())"),
            _ if matches!(field.ty, Ty::Handle(_) | Ty::AnyHandle(_) | Ty::Flags(_, true)) => {
                format!("{value}.as_raw()")
            }
            _ if matches!(field.ty, Ty::Enum(_)) => format!("u64::from({value}.as_raw() as u32)"),
            _ => format!("u64::from({value}.as_raw())"),
        }
    }
}

//! A call's arguments as text and as JSON.

use std::fmt::{self, Display};

use ash::vk;
use serde::ser::{Serialize, SerializeMap, Serializer};
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::schema::Ty;
use vkreplay_formats::{Id, Value};
use vkreplay_model::text::{self, Handle, Hex};

/// How much of an array of numbers the text shows unless it is asked for all.
const SHOWN_BYTES: usize = 64;

/// A value that prints, and serialises, with the names of its fields, enumerants and flags.
#[derive(Clone, Copy)]
pub struct Shown<'a> {
    pub value: Value<'a>,
    /// Whether text has all of a long array.
    pub whole: bool,
}

impl<'a> Shown<'a> {
    fn with(self, value: Value<'a>) -> Self {
        Self { value, ..self }
    }

    fn write_fields(self, out: &mut fmt::Formatter) -> fmt::Result {
        for (index, (field, value)) in self.value.fields().enumerate() {
            write!(out, "{}{}: ", if index == 0 { "" } else { ", " }, field.name)?;
            match field.ty {
                Ty::AnyHandle(selector) => {
                    let ty = self.value.fields().find(|(field, _)| field.offset == selector);
                    Handle(vk::ObjectType::from_raw(ty.map_or(0, |(_, ty)| ty.i32())), value.id()).fmt(out)?;
                }
                _ => self.with(value).fmt(out)?,
            }
        }
        Ok(())
    }

    fn write_elements(self, count: usize, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("[")?;
        for (index, element) in self.value.iter().take(count).enumerate() {
            write!(out, "{}{}", if index == 0 { "" } else { ", " }, self.with(element))?;
        }
        if count < self.value.len() {
            write!(out, ", … {} in all", self.value.len())?;
        }
        out.write_str("]")
    }

    fn write_scalar(self, ty: Ty, out: &mut fmt::Formatter) -> fmt::Result {
        let value = self.value;
        match ty {
            Ty::I32 => value.i32().fmt(out),
            Ty::I64 => (value.u64() as i64).fmt(out),
            Ty::F32 => write!(out, "{:?}", value.f32()),
            Ty::F64 => write!(out, "{:?}", f64::from_bits(value.u64())),
            Ty::Bool if value.u32() <= 1 => value.bool().fmt(out),
            Ty::Address => write!(out, "{:#x}", value.u64()),
            Ty::U32 if value.u32() == u32::MAX => out.write_str("~0"),
            Ty::U64 | Ty::Size if value.u64() == u64::MAX => out.write_str("~0"),
            Ty::Enum(id) => text::enumerant(id, value.i32()).fmt(out),
            Ty::Flags(id) | Ty::Flags64(id) => text::flags(id, value.u64()).fmt(out),
            Ty::Handle(ty) => Handle(ty, value.id()).fmt(out),
            Ty::ClearValue => {
                let floats: Vec<_> = value.words().iter().map(|word| f32::from_bits(*word)).collect();
                write!(out, "{{float32: {floats:?}, uint32: {:?}}}", value.words())
            }
            _ => value.u64().fmt(out),
        }
    }
}

impl Display for Shown<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.value.kind() {
            Kind::Null => out.write_str("null"),
            Kind::Scalar(ty) => self.write_scalar(ty, out),
            Kind::Scalars(Ty::U8) => Bytes { bytes: self.value.bytes(), whole: self.whole }.fmt(out),
            Kind::Scalars(Ty::U32) if !self.whole => self.write_elements(SHOWN_BYTES / 2, out),
            Kind::Scalars(_) | Kind::List => self.write_elements(usize::MAX, out),
            Kind::Text => {
                write!(out, "\"{}\"", text::safe(&self.value.text().replace('\\', "\\\\").replace('"', "\\\"")))
            }
            Kind::Struct(_) => {
                out.write_str("{")?;
                self.write_fields(out)?;
                for link in self.value.chain() {
                    write!(out, ", pNext: {} {{", struct_name(link))?;
                    self.with(link).write_fields(out)?;
                    out.write_str("}")?;
                }
                out.write_str("}")
            }
            Kind::Call(_) => self.write_fields(out),
        }
    }
}

/// Raw bytes, in hexadecimal.
pub struct Bytes<'a> {
    pub bytes: &'a [u8],
    pub whole: bool,
}

impl Display for Bytes<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.bytes.split_at_checked(SHOWN_BYTES) {
            Some((start, [_, ..])) if !self.whole => write!(out, "<{} bytes {}…>", self.bytes.len(), Hex(start)),
            _ => write!(out, "<{} bytes {}>", self.bytes.len(), Hex(self.bytes)),
        }
    }
}

fn struct_name(value: Value) -> &'static str {
    match value.kind() {
        Kind::Struct(id) => id.def().name,
        _ => "",
    }
}

impl Serialize for Shown<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let value = self.value;
        match value.kind() {
            Kind::Null => out.serialize_none(),
            Kind::Scalar(Ty::I32) => out.serialize_i32(value.i32()),
            Kind::Scalar(Ty::I64) => out.serialize_i64(value.u64() as i64),
            Kind::Scalar(Ty::F32) if value.f32().is_finite() => out.serialize_f32(value.f32()),
            Kind::Scalar(Ty::F64) if f64::from_bits(value.u64()).is_finite() => {
                out.serialize_f64(f64::from_bits(value.u64()))
            }
            Kind::Scalar(Ty::Bool) if value.u32() <= 1 => out.serialize_bool(value.bool()),
            Kind::Scalar(Ty::F32 | Ty::F64 | Ty::Address | Ty::Enum(_)) => out.collect_str(self),
            Kind::Scalar(Ty::Flags(id) | Ty::Flags64(id)) => out.collect_seq(text::flag_names(id, value.u64())),
            Kind::Scalar(Ty::Handle(_) | Ty::AnyHandle(_)) => match value.id() {
                Id::NULL => out.serialize_none(),
                Id::INVALID => out.serialize_str("invalid"),
                Id(id) => out.serialize_u32(id),
            },
            Kind::Scalar(Ty::ClearValue) => out.collect_seq(value.words()),
            Kind::Scalar(_) => out.serialize_u64(value.u64()),
            Kind::Scalars(Ty::U8) => out.collect_str(&Hex(value.bytes())),
            Kind::Scalars(_) | Kind::List => out.collect_seq(value.iter().map(|element| self.with(element))),
            Kind::Text => out.serialize_str(&value.text()),
            Kind::Struct(_) | Kind::Call(_) => Fields { shown: *self, is_link: false }.serialize(out),
        }
    }
}

struct Fields<'a> {
    shown: Shown<'a>,
    /// A link names its structure, and leaves the rest of the chain to the head's list.
    is_link: bool,
}

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let (mut map, shown) = (out.serialize_map(None)?, self.shown);
        if self.is_link {
            map.serialize_entry("struct", struct_name(shown.value))?;
        }
        for (field, value) in shown.value.fields() {
            map.serialize_entry(field.name, &shown.with(value))?;
        }
        if !self.is_link && shown.value.chain().next().is_some() {
            let links = shown.value.chain().map(|link| Fields { shown: shown.with(link), is_link: true });
            map.serialize_entry("pNext", &links.collect::<Vec<_>>())?;
        }
        map.end()
    }
}

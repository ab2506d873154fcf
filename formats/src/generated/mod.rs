//! The generator's output. Only this file, which gathers it, is written by hand.
//!
//! The unsafe code in it casts a function pointer to the signature that the registry gives its command, or reads a
//! member at the offset and with the type that the registry gives it. `layouts` holds those offsets against `ash`'s.

#![allow(unsafe_code, non_camel_case_types, clippy::undocumented_unsafe_blocks, clippy::unit_arg)]

#[rustfmt::skip]
#[allow(unused_parens, clippy::double_parens, clippy::missing_safety_doc, clippy::wrong_self_convention)]
mod call_views;
#[rustfmt::skip]
pub mod commands;
#[rustfmt::skip]
mod elements;
#[rustfmt::skip]
pub mod enums;
#[rustfmt::skip]
pub mod extensions;
#[rustfmt::skip]
pub mod hot_replay;
#[rustfmt::skip]
pub mod image_formats;
#[rustfmt::skip]
#[allow(deprecated)]
mod layouts;
#[rustfmt::skip]
#[allow(clippy::too_many_arguments)]
pub mod outgoing;
#[rustfmt::skip]
pub mod spirv;
#[rustfmt::skip]
pub mod structs;
#[rustfmt::skip]
#[allow(unused_parens, clippy::double_parens, clippy::missing_safety_doc, clippy::wrong_self_convention)]
mod structure_views;
#[rustfmt::skip]
pub mod thunks;

/// A view for each command, and for each structure that holds more than numbers.
pub mod views {
    pub use super::call_views::*;
    pub use super::structure_views::*;
}

mod prelude {
    pub use std::mem::transmute;

    pub use ash::vk::{Format, ObjectType};

    pub use crate::codec::hot::HotReader;
    pub use crate::codec::native::Resolver;
    pub use crate::dispatch::{Args, Function, Slot};
    pub use crate::schema::*;

    /// A size or an offset that depends on the size of pointers.
    pub const fn a(wide: usize, narrow: usize) -> u16 {
        crate::typed::abi(wide, narrow) as u16
    }

    pub const fn f(
        name: &'static str,
        offset: u16,
        ty: Ty,
        shape: Shape,
        live: Live,
        nullable: bool,
        unchecked: bool,
    ) -> Field {
        Field { name, offset, ty, shape, live, nullable, unchecked }
    }

    pub const fn e(value: i64, name: &'static str, providers: Providers) -> Enumerant {
        Enumerant { value, name, providers }
    }
}

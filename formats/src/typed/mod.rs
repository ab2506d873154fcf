//! Calls and structures with a method for each member, so that a misspelt name or a wrong type does not compile.
//!
//! # Design
//!
//! A view is a [`Source`] and nothing more, and is as cheap to copy. The same views read all three sources:
//!
//! | source | what it is | its handles | start with |
//! | --- | --- | --- | --- |
//! | [`Value`](crate::Value) | a trace's words | [`Id`](crate::Id)s | [`Value::call`](crate::Value::call) |
//! | [`Native`] | a program's own arguments, at any alignment | `vk::Buffer` and so on | [`Call::native`] |
//! | [`Decoded`] | arguments for a driver, which may be changed | the same | [`NativeCall::call`](crate::codec::native::NativeCall::call) |
//!
//! ```
//! use vkreplay_formats::typed::{Call, Source, Structure, view};
//!
//! fn bytes_asked_for<S: Source>(call: Call<S>) -> u64 {
//!     match call {
//!         Call::CmdCopyBuffer(copy) => copy.regions().iter().map(|region| region.size).sum(),
//!         Call::AllocateMemory(call) => match call.allocate_info().chained::<view::ImportMemoryHostPointerInfoEXT>() {
//!             Some(_) => 0,
//!             None => call.allocate_info().allocation_size(),
//!         },
//!         _ => 0,
//!     }
//! }
//! ```
//!
//! A method has its member's name in snake case, without the `p` of a pointer; `type` is `ty`. It gives:
//!
//! | member | result |
//! | --- | --- |
//! | a number, enum, flags, or a structure of only those | `ash`'s type; a plain number where `ash` has none |
//! | any other structure | its view, from [`view`] |
//! | a pointer to one element | the element; an `Option` if it may be null or ignored |
//! | an array | a [`List`], which is empty if the pointer is null or ignored; `&[u8]` for data and `&[u32]` for code |
//! | a string | a [`Text`] |
//!
//! What a trace lacks reads as zero, so no check is needed on the way to a member.
//!
//! Whether Vulkan ignores some pointers, such as `pStages`, depends on an enclosing structure. In a program's memory
//! they may dangle, so their methods need a [`Recorded`] source, and have an unsafe `_unchecked` form for the rest.
//!
//! A [`Decoded`] call changes through its `set_` methods, [`Structure::edit`], [`List::set`] and [`walk`].
//! [`Outgoing`] makes new calls.
//!
//! # Safety
//!
//! The views never read past what a count allows, and hand out no reference to what can change. Two things are taken
//! on trust, here and nowhere else: that a structure built with `ash` has pointers which agree with its counts, as
//! `ash`'s builders make them, and that a driver is given only what Vulkan allows.

mod call;
mod element;
mod held;
mod list;
mod outgoing;
mod recorder;
mod source;
mod structure;
mod template;
pub mod walk;

pub use element::{Element, Handle, Indirect, Raw, Text, color_words};
pub(crate) use element::{handles, scalars};
pub use held::HeldCalls;
pub use list::{Iter, List};
pub use outgoing::Issuer;
pub(crate) use outgoing::{count_of, or_null};
pub use recorder::Recorder;
pub use source::{Decoded, InMemory, Key, Native, Probe, Recorded, Source};
pub(crate) use source::{Place, abi, member};
pub(crate) use structure::declare_view;
pub use structure::{AnyStructure, Kind, Structure, View, view_of};
pub use template::PackedTemplate;

pub use crate::generated::outgoing::Outgoing;
pub use crate::generated::views::{self as view, Call};

//! The vkreplay trace file and its encoding of Vulkan calls. Nothing here needs a driver.
//!
//! # Design
//!
//! A trace is a row of [`Record`]s, each a run of 32-bit words, packed into checksummed zstd blocks by [`container`].
//! `docs/format.md` spells out the bytes.
//!
//! [`schema`] describes every command and structure in tables generated from the Vulkan registry, and three
//! interpreters in [`codec`] walk those tables:
//!
//! | from | to | for |
//! | --- | --- | --- |
//! | C arguments | words | the layer, and calls that a snapshot makes up |
//! | words | C arguments | the replayer |
//! | words | a tree of [`Value`]s | everything that only looks at a trace |
//!
//! [`typed`] reads the words and the C arguments alike, with a method for each member, and makes calls. Only the codecs
//! and tools that treat all calls the same go by names or offsets.
//!
//! Only the encoder knows which pointers Vulkan ignores: it writes them as null, so readers need no such rules.
//! Handles are small dense [`Id`]s, which are used again after their object is destroyed.
//!
//! # Safety
//!
//! A trace is untrusted. Reading one as [`Value`]s is safe code throughout, apart from mapping the file. The native
//! decoder checks every count against the array that it describes before a driver can see either.

#![deny(unsafe_code)]

#[cfg(not(any(all(target_pointer_width = "64", target_endian = "little"), all(target_arch = "x86", unix))))]
compile_error!("the generated structure layouts are those of 64-bit little-endian machines and of 32-bit x86 Unix");

pub mod codec;
pub mod container;
#[allow(unsafe_code)]
pub mod cpu;
#[allow(unsafe_code)]
pub mod dispatch;
mod error;
pub mod frames;
mod generated;
pub mod limits;
#[allow(unsafe_code)]
pub mod pages;
pub mod picture;
pub mod record;
pub mod schema;
#[allow(unsafe_code)]
pub mod typed;
pub mod usage;

pub use codec::value::{Decoder, Value};
pub use container::{Header, Summary, Trace};
pub use error::{Error, Malformed};
pub use record::{Call, Id, MemoryAlias, Record};
pub use schema::{Command, StructId};

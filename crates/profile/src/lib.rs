//! What a Vulkan device offers: its version, extensions, features, limits and formats.
//!
//! # Design
//! A [`Profile`] comes from a file of `vulkaninfo --json`, from the built-in `portable`, or from a live device. The
//! capture layer [narrows](narrow) the driver's answers to one, and the replayer holds a trace's needs against one.
//!
//! Features and properties go by their member's name alone, since Vulkan repeats each in an extension's structure and
//! in a version's. Structures are walked through the schema's tables, so a newer registry needs no change here.
//!
//! # Safety
//! Only [`narrow`] and [`query`] are unsafe. They touch C structures at the offsets that the schema gives.

#![deny(unsafe_code)]

mod json;
pub mod names;
#[allow(unsafe_code)]
pub mod narrow;
mod portable;
mod profile;
mod properties;
#[allow(unsafe_code)]
pub mod query;
#[rustfmt::skip]
#[path = "generated/registry.rs"]
mod registry;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

pub use profile::{FormatFeatures, Profile, unsupported_usage};

#[derive(Debug, thiserror::Error)]
#[error("cannot use the profile {path:?}: {cause}")]
pub struct Error {
    path: PathBuf,
    cause: String,
}

impl Profile {
    /// The built-in profile for `portable`, and otherwise the file of this name.
    pub fn load(name: &OsStr) -> Result<Self, Error> {
        if name == "portable" {
            return Ok(portable::profile());
        }
        let parsed = match vkreplay_text::read(Path::new(name)) {
            Ok(text) => json::parse(&text),
            Err(vkreplay_text::Error::Io(error)) => {
                Err(format!("{error}; give `portable`, or the file that `vulkaninfo --json` writes on the target"))
            }
            Err(error) => Err(error.to_string()),
        };
        parsed.map_err(|cause| Error { path: name.into(), cause })
    }
}

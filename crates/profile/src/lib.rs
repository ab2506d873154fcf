//! What a Vulkan device offers: its version, extensions, features, limits and formats.
//!
//! # Design
//! A [`Profile`] comes from a file of `vulkaninfo --json`, from those built in, or from a live device. The
//! capture layer [narrows](narrow) the driver's answers to one, and the replayer holds a trace's needs against one.
//!
//! Features and properties go by their member's name alone, since Vulkan repeats each in an extension's structure and
//! in a version's. Structures are walked through the schema's tables, so a newer registry needs no change here.
//!
//! # Safety
//! Only [`narrow`] and [`query`] are unsafe. They touch C structures at the offsets that the schema gives.

#![deny(unsafe_code)]

mod desktop;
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
    /// The profile of this name that needs no file. A file that is called `desktop` comes before that profile.
    pub fn built_in(name: &OsStr) -> Option<Self> {
        match name.to_str()? {
            "portable" => Some(portable::profile()),
            "desktop" if !Path::new(name).is_file() => Some(desktop::profile()),
            _ => None,
        }
    }

    /// A [built-in](Profile::built_in) profile, and otherwise the file of this name.
    pub fn load(name: &OsStr) -> Result<Self, Error> {
        if let Some(profile) = Self::built_in(name) {
            return Ok(profile);
        }
        let parsed = match vkreplay_text::read(Path::new(name)) {
            Ok(text) => json::parse(&text),
            Err(vkreplay_text::Error::Io(error)) => Err(format!(
                "{error}; give `portable`, `desktop`, or the file that `vulkaninfo --json` writes on the target"
            )),
            Err(error) => Err(error.to_string()),
        };
        parsed.map_err(|cause| Error { path: name.into(), cause })
    }
}

//! What the calls of a trace asked of the device, small enough for the index whatever the trace's length.
//!
//! These are plain observations, kept by name. Which of them amount to a need for a version, an extension, a feature
//! or a limit is for the reader to say, so better rules also serve traces that already exist.

mod derived;
mod layouts;
mod observer;
mod shaders;

use std::collections::{BTreeMap, BTreeSet};

pub use observer::Observer;
use serde::{Deserialize, Serialize};

/// An implied `vkEnumerateDeviceExtensionProperties` with this layer name lists what the program was not offered.
pub const HIDDEN_EXTENSIONS: &std::ffi::CStr = c"VK_LAYER_VKREPLAY_hidden";
/// How their keys in [`Usage::peaks`] start.
const HIDDEN: &str = "hidden ";

/// The most entries in any one of the sets here.
const MOST_ENTRIES: usize = 4096;

#[derive(Clone, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub struct Usage {
    /// Each structure and command that was looked into, with those of its members that were ever other than zero.
    /// Queries and failed calls are left out, but for the properties of each device that the program created.
    pub members: BTreeMap<String, BTreeMap<String, Seen>>,
    /// The instance and device extensions that the program enabled.
    pub extensions: BTreeSet<String>,
    pub images: BTreeMap<ImageKind, ImageSize>,
    /// The `VkFormatFeatureFlags` that blits and buffer views called for, by format.
    pub format_features: BTreeMap<i32, u32>,
    /// What takes several members to see, under the name of the limit or feature that it bears on.
    pub peaks: BTreeMap<String, u64>,
    pub shaders: Shaders,
}

/// The values that one member had. A handle counts as 1, a float by the bits of its magnitude.
#[derive(Clone, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub struct Seen {
    /// The highest value; of flags, every bit that was set.
    pub peak: u64,
    /// Of an enum, each value but zero.
    pub values: BTreeSet<u32>,
}

/// The members of `VkImageCreateInfo` that decide whether a device can make an image.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
pub struct ImageKind {
    pub format: i32,
    pub image_type: i32,
    pub tiling: i32,
    pub usage: u32,
    pub flags: u32,
    pub samples: u32,
}

/// The most that the images of one kind had in each respect.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub struct ImageSize {
    pub extent: [u32; 3],
    pub mip_levels: u32,
    pub array_layers: u32,
}

/// What occurs in any of the SPIR-V modules, by SPIR-V's own numbers.
#[derive(Clone, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub struct Shaders {
    /// The highest version word.
    pub version: u32,
    pub capabilities: BTreeSet<u32>,
    pub extensions: BTreeSet<String>,
    pub execution_modes: BTreeSet<u32>,
    pub built_ins: BTreeSet<u32>,
    pub opcodes: BTreeSet<u32>,
}

impl Usage {
    pub fn member(&self, owner: &str, member: &str) -> Option<&Seen> {
        self.members.get(owner)?.get(member)
    }

    /// [`Seen::peak`] of a member, or zero.
    pub fn peak(&self, owner: &str, member: &str) -> u64 {
        self.member(owner, member).map_or(0, |seen| seen.peak)
    }

    /// The extensions that the capturing driver has and that the program was not offered.
    pub fn hidden_extensions(&self) -> impl Iterator<Item = &str> {
        self.peaks.keys().filter_map(|key| key.strip_prefix(HIDDEN))
    }

    fn note_hidden(&mut self, extension: &[u8]) {
        if self.peaks.len() < MOST_ENTRIES {
            self.raise(&format!("{HIDDEN}{}", name(extension)), 1);
        }
    }

    fn raise(&mut self, name: &str, value: u64) {
        match self.peaks.get_mut(name) {
            Some(peak) => *peak = value.max(*peak),
            None if value > 0 => drop(self.peaks.insert(name.to_owned(), value)),
            None => {}
        }
    }
}

fn note<T: Ord>(set: &mut BTreeSet<T>, item: T) {
    if set.len() < MOST_ENTRIES {
        set.insert(item);
    }
}

fn name(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(256)]).into_owned()
}

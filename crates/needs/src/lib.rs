//! What a device must have to replay a trace. Nothing here needs a driver.
//!
//! # Design
//! A trace's index says what its calls [used](vkreplay_formats::usage). This crate turns that into [`Needs`], and holds
//! them against a [`Profile`]. Something is needed only if the program both enabled and used it.
//!
//! The registry says which version or extension brings each command, structure, enumerant and SPIR-V capability. It
//! does not say which feature each takes: `rules` does. Some features only change what a legal call does, so their
//! use cannot be seen. Those are [`Needs::unseen`]: a replay goes on without one, and says so.

#![forbid(unsafe_code)]

mod evidence;
mod features;
mod formats;
mod limits;
mod providers;
#[rustfmt::skip]
mod rules;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use ash::vk;
use evidence::Evidence;
pub use formats::{Image, format_name};
pub use providers::is_incidental;
use vkreplay_formats::{StructId, Summary};
use vkreplay_profile::{Profile, names};

/// Something that a device may have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Ability {
    /// A version or an extension.
    Provider(&'static str),
    Feature(&'static str),
    /// A property, the bits that it must have, and their name.
    Property(&'static str, u64, &'static str),
}

impl Ability {
    pub fn name(self) -> &'static str {
        let (Self::Provider(name) | Self::Feature(name) | Self::Property(name, ..)) = self;
        name
    }

    pub fn is_in(self, device: &Profile) -> bool {
        match self {
            Self::Provider(name) => device.has(name),
            Self::Feature(name) => device.has_feature(name),
            Self::Property(name, bits, _) => device.property(name).is_some_and(|found| found as u64 & bits == bits),
        }
    }
}

impl fmt::Display for Ability {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match (*self, names::minor_version(self.name())) {
            (_, Some(minor)) => write!(out, "Vulkan 1.{minor}"),
            (Self::Property(name, _, bits), _) if bits != "VK_TRUE" => write!(out, "{bits} in {name}"),
            _ => out.write_str(self.name()),
        }
    }
}

/// Abilities of which a device must have one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Need {
    pub any_of: Vec<Ability>,
    /// The commands, structures, enumerants and the like that call for it.
    pub used_by: Vec<String>,
}

impl Need {
    pub fn is_met(&self, device: &Profile) -> bool {
        self.any_of.iter().any(|ability| ability.is_in(device))
    }

    /// The abilities, as `A or B`.
    pub fn what(&self) -> String {
        self.any_of.iter().map(Ability::to_string).collect::<Vec<_>>().join(" or ")
    }
}

impl fmt::Display for Need {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        const NAMED: usize = 2;
        write!(out, "{}, for {}", self.what(), self.used_by[..self.used_by.len().min(NAMED)].join(", "))?;
        match self.used_by.len().saturating_sub(NAMED) {
            0 => Ok(()),
            more => write!(out, " and {more} more"),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Needs {
    /// The `N` of the Vulkan 1.`N` that the program could use.
    pub minor_version: u32,
    pub enabled_extensions: BTreeSet<&'static str>,
    pub enabled_features: BTreeSet<&'static str>,
    pub abilities: Vec<Need>,
    /// Enabled features and extensions that the program may rely on without the calls showing it.
    pub unseen: BTreeSet<&'static str>,
    /// The least that each limit must be.
    pub limits: BTreeMap<String, u64>,
    pub images: Vec<Image>,
    /// What each format must be able to do with optimal tiling or in buffers, beside being an image.
    pub format_features: BTreeMap<vk::Format, vk::FormatFeatureFlags2>,
    /// The commands, chained structures and enumerants that occur.
    pub used: BTreeSet<&'static str>,
    /// Whether the dynamic state for attachment feedback loops is ever switched on.
    pub has_feedback_loops: bool,
    /// Every structure that occurs, even with nothing in it.
    pub structures: BTreeSet<&'static str>,
}

impl Needs {
    pub fn of(summary: &Summary) -> Self {
        let evidence = Evidence::gather(summary);
        let mut needs = Self {
            minor_version: evidence.minor_version,
            enabled_extensions: evidence.extensions.clone(),
            enabled_features: evidence.features.clone(),
            used: evidence.used.keys().copied().collect(),
            structures: summary
                .usage
                .members
                .keys()
                .filter_map(|name| Some(StructId::named(name)?.def().name))
                .collect(),
            has_feedback_loops: evidence.peak("vkCmdSetAttachmentFeedbackLoopEnableEXT.aspectMask") != 0,
            limits: limits::of(&evidence),
            images: formats::images(&evidence),
            format_features: formats::features(&evidence),
            ..Self::default()
        };
        providers::add(&mut needs, &evidence);
        features::add(&mut needs, &evidence);
        needs.abilities.sort_by(|a, b| a.any_of.cmp(&b.any_of));
        needs
    }

    fn add(&mut self, mut any_of: Vec<Ability>, used_by: &str) {
        any_of.sort();
        any_of.dedup();
        match self.abilities.iter_mut().find(|need| need.any_of == any_of) {
            Some(need) => need.used_by.push(used_by.to_owned()),
            None => self.abilities.push(Need { any_of, used_by: vec![used_by.to_owned()] }),
        }
    }

    /// Whether `name` is among the abilities of any need.
    pub fn mentions(&self, name: &str) -> bool {
        self.abilities.iter().flat_map(|need| &need.any_of).any(|ability| ability.name() == name)
    }

    /// The abilities, limits and format features that `device` lacks, in a line each. `is_lowered` names what the
    /// replay can do without: an ability, a limit, or one of the things that use an ability. For images, see
    /// [`Image::shortfall`].
    pub fn lacking(&self, device: &Profile, is_lowered: &dyn Fn(&str) -> bool) -> Vec<String> {
        let unmet = self.abilities.iter().filter(|need| !need.is_met(device)).filter_map(|need| {
            let used_by: Vec<_> = need.used_by.iter().filter(|name| !is_lowered(name)).cloned().collect();
            let remains = !used_by.is_empty() && !need.any_of.iter().any(|ability| is_lowered(ability.name()));
            remains.then(|| Need { any_of: need.any_of.clone(), used_by }.to_string())
        });
        let limits = self.limits.iter().filter(|(name, _)| !is_lowered(name)).filter_map(|(name, least)| {
            let found = device.property(name).filter(|found| *found < *least as f64)?;
            Some(format!("{name} of {least} (it has {found})"))
        });
        let formats = self.format_features.iter().filter_map(|(format, features)| {
            let [_, optimal, buffer] = device.format(*format);
            let lacking = *features & !(optimal | buffer);
            (!lacking.is_empty()).then(|| format!("{} with {lacking:?}", format_name(*format)))
        });
        // A sparse image that is made an ordinary one has its planes together.
        let is_joined = |image: &&Image| {
            image.question().flags.contains(vk::ImageCreateFlags::SPARSE_BINDING) && is_lowered("sparseBinding")
        };
        let planes = self.images.iter().filter(|image| !is_joined(image));
        let planes = planes.filter(|image| image.lacks_disjoint_planes(device.format(image.format())));
        unmet.chain(limits).chain(formats).chain(planes.map(Image::to_string)).collect()
    }
}

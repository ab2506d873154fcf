//! All that a trace needs, and what of it a device lacks.

use std::collections::{BTreeMap, BTreeSet};

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_profile::Profile;

use crate::ability::{Ability, Need};
use crate::formats::{Image, Tiled, format_name};

/// Commands, dynamic states, structures and flags of the trace that can be left out together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dispensable {
    pub names: Vec<&'static str>,
    /// What the picture loses by that. `None` if they never take effect.
    pub loss: Option<&'static str>,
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
    pub dispensable: Vec<Dispensable>,
    /// Whether any shader can tell the size of its subgroups.
    pub observes_subgroups: bool,
    /// The most that may be done with each format of an image or a view.
    pub(crate) conceivable_features: BTreeMap<Tiled, vk::FormatFeatureFlags2>,
    /// What shaders do to storage whose format they do not declare.
    pub(crate) formatless_storage: vk::FormatFeatureFlags2,
    /// The feature for blending, if a dynamic state switches it on, so that no pipeline tells for which format.
    pub(crate) unseen_blending: vk::FormatFeatureFlags2,
    /// Every structure that occurs, even with nothing in it.
    pub structures: BTreeSet<&'static str>,
}

impl Needs {
    pub(crate) fn add(&mut self, mut any_of: Vec<Ability>, used_by: &str) {
        any_of.sort();
        any_of.dedup();
        match self.abilities.iter_mut().find(|need| need.any_of == any_of) {
            Some(need) => need.used_by.push(used_by.to_owned()),
            None => self.abilities.push(Need { any_of, used_by: vec![used_by.to_owned()] }),
        }
    }

    /// Whether the program calls a command. Queries and commands that destroy are not counted.
    pub fn uses(&self, command: Command) -> bool {
        self.used.contains(command.name())
    }

    /// Whether `name` is among the abilities of any need.
    pub fn mentions(&self, name: &str) -> bool {
        self.abilities.iter().flat_map(|need| &need.any_of).any(|ability| ability.name() == name)
    }

    /// Whether the device lacks something for the command, structure, enumerant or capability of this name.
    pub fn is_unmet_for(&self, name: &str, device: &Profile) -> bool {
        self.abilities.iter().any(|need| need.used_by.iter().any(|it| it == name) && !need.is_met(device))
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

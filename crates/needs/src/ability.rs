//! What a device may have, and a choice of such things of which a trace needs one.

use std::fmt;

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
        let what = self.what();
        // A member may have the name of the feature that it calls for.
        let users = Vec::from_iter(self.used_by.iter().map(String::as_str).filter(|user| *user != what));
        if users.is_empty() {
            return write!(out, "{what}, which the trace uses");
        }
        write!(out, "{what}, for {}", users[..users.len().min(NAMED)].join(", "))?;
        match users.len().saturating_sub(NAMED) {
            0 => Ok(()),
            more => write!(out, " and {more} more"),
        }
    }
}

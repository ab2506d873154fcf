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

mod ability;
mod evidence;
mod features;
mod formats;
mod limits;
mod needs;
mod providers;
#[rustfmt::skip]
mod rules;
#[cfg(test)]
mod tests;

pub use ability::{Ability, Need};
use evidence::Evidence;
pub use formats::{Image, format_name};
pub use needs::Needs;
pub use providers::is_incidental;
use vkreplay_formats::{StructId, Summary};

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
}

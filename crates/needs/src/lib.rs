//! What a device must have to replay a trace. Nothing here needs a driver.
//!
//! # Design
//! A trace's index says what its calls [used](vkreplay_formats::usage). This crate turns that into [`Needs`], and holds
//! them against a [`Profile`]. Something is needed only if the program both enabled and used it.
//!
//! The registry says which version or extension brings each command, structure, enumerant and SPIR-V capability. It
//! does not say which feature each takes: `rules` does. Some features only change what a legal call does, so their
//! use cannot be seen. Those are [`Needs::unseen`]: a replay goes on without one, and says so.
//!
//! The index mentions all that the program created. Where a device lacks some of that, a [`Survey`] reads the trace for
//! what it executes, and [`Needs::of_executed`] gives the needs without the rest.

#![forbid(unsafe_code)]

mod ability;
mod evidence;
mod features;
mod format_uses;
mod formats;
mod limits;
mod needs;
mod providers;
#[rustfmt::skip]
mod rules;
mod subgroups;
mod survey;
#[cfg(test)]
mod tests;

pub use ability::{Ability, Need};
use ash::vk::{FormatFeatureFlags2, ImageUsageFlags as Usage};
use evidence::Evidence;
pub use format_uses::LackingFeatures;
pub use formats::{Image, ImageClass, format_name};
pub use needs::{Dispensable, Needs};
pub use providers::{capability_name, is_incidental};
pub use survey::{Sieve, Sifted, Survey, Uses};
use vkreplay_formats::{StructId, Summary, Trace};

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
            dispensable: dispensable(&evidence),
            observes_subgroups: subgroups::are_observed_by_any(&summary.usage.shaders),
            conceivable_features: formats::conceivable_features(&evidence),
            unseen_blending: match evidence.find(".pColorBlendEnables") {
                Some(_) => FormatFeatureFlags2::COLOR_ATTACHMENT_BLEND,
                None => FormatFeatureFlags2::empty(),
            },
            limits: limits::of(&evidence),
            images: formats::images(&evidence),
            formatless_storage: formats::formatless_storage(&evidence),
            format_features: formats::features(&evidence),
            ..Self::default()
        };
        providers::add(&mut needs, &evidence);
        features::add(&mut needs, &evidence);
        needs.abilities.sort_by(|a, b| a.any_of.cmp(&b.any_of));
        needs
    }

    /// The needs of a replay that goes through the survey's [`Sieve`].
    pub fn of_executed(trace: &Trace, survey: &Survey) -> Self {
        let mut needs = Self::of(&survey.summary(trace));
        let seen = Usage::SAMPLED | Usage::STORAGE | Usage::COLOR_ATTACHMENT | Usage::INPUT_ATTACHMENT;
        for image in &mut needs.images {
            let exercised = survey.uses.usage.get(&image.class()).copied().unwrap_or_default();
            image.spare_usage |= image.usage() & seen & !exercised;
        }
        needs
    }
}

fn dispensable(evidence: &Evidence<'_>) -> Vec<Dispensable> {
    let rule = |&(names, signs, loss): &(&'static str, &str, Option<&'static str>)| {
        let takes_effect = signs.split_whitespace().any(|sign| evidence.find(sign).is_some());
        let names: Vec<_> = names.split_whitespace().filter(|name| evidence.used.contains_key(name)).collect();
        let loss = loss.filter(|_| takes_effect);
        (!names.is_empty() && (!takes_effect || loss.is_some())).then_some(Dispensable { names, loss })
    };
    rules::DORMANT_UNLESS.iter().filter_map(rule).collect()
}

//! Chooses the device's extensions: those of the program that it has, under whichever name it has them.

use vkreplay_formats::schema::{EXTENSIONS, ExtensionDef, Level};
use vkreplay_needs::Ability;
use vkreplay_profile::names;

use super::depends;
use super::dropped::Dropped;
use super::plan::DevicePlan;

/// Replaces what the device has in another form, and takes out what it does not have.
pub(super) fn choose(plan: &mut DevicePlan<'_>, dropped: &mut Dropped) {
    let (own, real) = (plan.fit.needs.minor_version, plan.fit.offer.minor_version);
    if own > real && !plan.is_same_device() {
        plan.report.adapt(format_args!("Vulkan 1.{real} and its extensions stand in for Vulkan 1.{own}"));
        let is_promoted = |def: &&ExtensionDef| {
            def.promoted_to.and_then(names::minor_version).is_some_and(|minor| (real + 1..=own).contains(&minor))
        };
        // The extension for buffer addresses must not be enabled beside the older one.
        let has_older_extension = plan.enables("VK_EXT_buffer_device_address");
        for def in EXTENSIONS.iter().filter(|def| def.level == Level::Device).filter(is_promoted) {
            if !(has_older_extension && def.name == "VK_KHR_buffer_device_address") {
                try_enable(plan, def.name);
            }
        }
    }
    let (kept, lacking) = std::mem::take(&mut plan.extensions).into_iter().partition(|name| plan.real.offers(name));
    plan.extensions = kept;
    for name in lacking {
        match names::equivalents(&name).find(|other| try_enable(plan, other)) {
            Some(other) => plan.report.detail(format_args!("{} stands in for {name}", Ability::Provider(other))),
            None => dropped.note(plan, &name),
        }
    }
    let needs = plan.fit.needs.clone();
    for need in needs.abilities.iter().filter(|need| need.any_of.iter().all(|it| matches!(it, Ability::Provider(_)))) {
        if !plan.is_same_device() && !need.any_of.iter().any(|it| is_enabled(plan, it.name())) {
            need.any_of.iter().any(|it| try_enable(plan, it.name()));
        }
    }
}

/// Enables what the chosen extensions depend on, and takes out those whose dependencies are missing.
pub(super) fn resolve_dependencies(plan: &mut DevicePlan<'_>) {
    for name in plan.extensions.clone() {
        let was_met = |def: &ExtensionDef| {
            let minor = plan.fit.needs.minor_version;
            depends::holds(def.depends, &mut |other| match names::minor_version(other) {
                Some(needed) => needed <= minor,
                None => plan.fit.needs.enabled_extensions.contains(other),
            })
        };
        // What the program enabled without its dependencies, the driver gets the same way.
        let is_as_captured = |def| plan.captured_extensions.contains(&name) && !was_met(def);
        let Some(def) = ExtensionDef::named(&name).filter(|def| !is_as_captured(def)) else { continue };
        if !enable_dependencies(plan, def)
            && !plan.fit.needs.mentions(&name)
            && plan.captured_extensions.contains(&name)
        {
            plan.extensions.retain(|other| *other != name);
        }
    }
}

/// Whether the device will have this version or extension, as the plan stands.
pub(super) fn is_enabled(plan: &DevicePlan<'_>, provider: &str) -> bool {
    match names::minor_version(provider) {
        Some(minor) => minor <= plan.fit.offer.minor_version,
        None => plan.enables(provider) || plan.real.instance.has(provider),
    }
}

/// Enables a version's or an extension's content if the device has it and no pass stands in for it.
pub(super) fn try_enable(plan: &mut DevicePlan<'_>, provider: &str) -> bool {
    if is_enabled(plan, provider) {
        return true;
    }
    let Some(def) = ExtensionDef::named(provider) else { return false };
    let can = plan.real.offers(provider) && !plan.fit.is_lowered(provider) && enable_dependencies(plan, def);
    if can {
        plan.enable(provider);
    }
    can
}

fn enable_dependencies(plan: &mut DevicePlan<'_>, def: &ExtensionDef) -> bool {
    let is_there = |plan: &DevicePlan<'_>, name: &str| {
        let promoted = ExtensionDef::named(name).and_then(|def| def.promoted_to);
        is_enabled(plan, name) || promoted.is_some_and(|name| is_enabled(plan, name))
    };
    depends::holds(def.depends, &mut |name| is_there(plan, name))
        || depends::holds(def.depends, &mut |name| is_there(plan, name) || try_enable(plan, name))
}

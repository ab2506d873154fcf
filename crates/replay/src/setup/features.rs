//! Chooses the device's features: those of the program that it has, in whichever structure it takes them.

use ash::vk;
use vkreplay_formats::StructId;
use vkreplay_formats::schema::StructDef;
use vkreplay_formats::typed::Structure;
use vkreplay_profile::{names, narrow, query};

use super::dropped::Dropped;
use super::extensions::{is_enabled, try_enable};
use super::plan::DevicePlan;

/// The feature structures of the create info, each with its bytes.
fn structures<'a>(plan: &'a mut DevicePlan<'_>) -> Vec<(&'static StructDef, &'a mut [u8])> {
    let info = plan.info.raw();
    // SAFETY: all that the create info leads to is writable, and `plan` is borrowed for as long as the bytes.
    let (links, core) = unsafe {
        let core = info.p_enabled_features.cast_mut().as_mut();
        (narrow::links(info.p_next), core.map(|features| narrow::bytes_of(features)))
    };
    let core_def = StructId::PhysicalDeviceFeatures.def();
    let links = links.into_iter().filter_map(|(def, bytes)| match def.id {
        StructId::PhysicalDeviceFeatures2 => {
            Some((core_def, &mut bytes[std::mem::offset_of!(vk::PhysicalDeviceFeatures2, features)..]))
        }
        _ => def.extends.contains(&StructId::PhysicalDeviceFeatures2).then_some((def, bytes)),
    });
    links.chain(core.map(|bytes| (core_def, bytes))).collect()
}

pub(super) fn choose(plan: &mut DevicePlan<'_>, dropped: &mut Dropped) {
    let present = structures(plan).into_iter();
    let mut wanted: Vec<_> = present.flat_map(|(def, bytes)| narrow::features_on(def, bytes)).collect();
    wanted.extend(&plan.fit.added_features);
    // Vulkan 1.3 brings some with no member to switch on, and an extension some that a version has a member for.
    let bundled = names::BUNDLED_FEATURES.iter().filter(|(_, provider)| match names::minor_version(provider) {
        Some(minor) => (plan.fit.offer.minor_version + 1..=plan.fit.needs.minor_version).contains(&minor),
        None => plan.captured_extensions.iter().any(|name| name == provider) && !plan.enables(provider),
    });
    wanted.extend(bundled.map(|(feature, _)| *feature));

    remove_unknown_structures(plan);
    let is_given = |name: &&str| plan.fit.added_features.contains(name) || !plan.fit.is_lowered(name);
    let (mut kept, mut lacking): (Vec<_>, Vec<_>) =
        wanted.into_iter().filter(is_given).partition(|name| plan.fit.offer.has_feature(name));
    for name in conflicts(plan, &kept) {
        lacking.extend(kept.iter().filter(|kept| *kept == name));
        kept.retain(|kept| kept != name);
    }
    for (def, bytes) in structures(plan) {
        narrow::retain_features(def, bytes, |name| kept.contains(&name));
    }
    for name in kept {
        if !set(plan, name) && !plan.is_same_device() | plan.fit.added_features.contains(name) {
            place(plan, name);
        }
    }
    lacking.into_iter().for_each(|name| dropped.note(plan, name));
    // Where a version has a member for what an enabled extension brings, that member must be on.
    for (feature, provider) in names::BUNDLED_FEATURES {
        if plan.enables(provider) && !plan.captured_extensions.iter().any(|name| name == provider) {
            set(plan, feature);
        }
    }
}

/// Some devices have either robust buffer access or buffers that are updated after binding, but not both at once.
fn conflicts(plan: &DevicePlan<'_>, features: &[&str]) -> &'static [&'static str] {
    const ROBUST: &[&str] = &["robustBufferAccess", "robustBufferAccess2"];
    const AFTER_BIND: &[&str] = &[
        "descriptorBindingUniformBufferUpdateAfterBind",
        "descriptorBindingStorageBufferUpdateAfterBind",
        "descriptorBindingUniformTexelBufferUpdateAfterBind",
        "descriptorBindingStorageTexelBufferUpdateAfterBind",
    ];
    let has_both = plan.fit.offer.property("robustBufferAccessUpdateAfterBind") != Some(0.0);
    match AFTER_BIND.iter().any(|name| plan.fit.needs.mentions(name) || plan.fit.added_features.contains(name)) {
        _ if has_both || plan.is_same_device() || !features.contains(&ROBUST[0]) => &[],
        true => ROBUST,
        false => AFTER_BIND,
    }
}

fn remove_unknown_structures(plan: &mut DevicePlan<'_>) {
    let is_known = |def: &StructDef| def.providers.is_empty() || def.providers.iter().any(|it| is_enabled(plan, it));
    plan.info.any().unlink(|id| !is_known(id.def()));
}

fn switch_on(def: &'static StructDef, bytes: &mut [u8], feature: &str) -> bool {
    let field = names::features_of(def).find(|field| field.name == feature);
    field.inspect(|field| bytes[usize::from(field.offset)] |= 1).is_some()
}

/// Switches a feature on if a structure of the create info has a member for it.
fn set(plan: &mut DevicePlan<'_>, feature: &str) -> bool {
    let mut all = structures(plan);
    all.iter().any(|(def, bytes)| narrow::features_on(def, bytes).any(|name| name == feature))
        || all.iter_mut().any(|(def, bytes)| switch_on(def, bytes, feature))
}

/// Adds a structure or an extension that brings a feature. A version's own structure is never added, since it rules
/// out those of the extensions that it took in.
fn place(plan: &mut DevicePlan<'_>, feature: &'static str) {
    let mut holders: Vec<_> = names::feature_structs()
        .filter(|def| names::features_of(def).any(|field| field.name == feature))
        .filter(|def| !names::gathers_version(def))
        .collect();
    // Where two extensions have a feature of one name, the one that is enabled already comes first.
    holders.sort_by_key(|def| !def.providers.iter().any(|name| is_enabled(plan, name)));
    for def in holders {
        if def.id == StructId::PhysicalDeviceFeatures {
            plan.info.edit(|info| info.p_enabled_features = plan.arena.keep(&[vk::PhysicalDeviceFeatures::default()]));
            set(plan, feature);
            return;
        }
        if def.providers.iter().any(|name| is_enabled(plan, name))
            || def.providers.iter().any(|it| try_enable(plan, it))
        {
            plan.info.edit(|info| {
                // SAFETY: the arena lasts until the device is created.
                switch_on(def, unsafe { query::prepend(def, &mut info.p_next, plan.arena) }, feature)
            });
            return;
        }
    }
    let mut bundles = names::BUNDLED_FEATURES.iter().filter(|(name, _)| *name == feature);
    bundles.any(|(_, provider)| try_enable(plan, provider));
}

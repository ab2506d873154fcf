//! Sorts the enabled features and extensions into needed, unused, and those whose use cannot be seen.

use std::collections::BTreeSet;

use vkreplay_formats::schema::{
    COMMANDS, ENUMS, Enabler, EnumId, SPIRV_CAPABILITIES, SPIRV_EXTENSIONS, STRUCTS, StructDef,
};
use vkreplay_profile::names;

use crate::evidence::Evidence;
use crate::providers::is_incidental;
use crate::{Ability, Needs, rules};

enum Verdict {
    Unused,
    Unseen,
    UsedBy(String),
}

pub(crate) fn add(needs: &mut Needs, evidence: &Evidence<'_>) {
    let visible = visible_extensions();
    for &feature in &evidence.features {
        match judge(feature, needs, evidence, &visible) {
            Verdict::Unused => {}
            Verdict::Unseen => drop(needs.unseen.insert(feature)),
            Verdict::UsedBy(sign) => needs.add(vec![Ability::Feature(feature)], &sign),
        }
    }
    let has_features = |extension: &str| {
        names::feature_structs().any(|def| def.providers.contains(&extension))
            || names::BUNDLED_FEATURES.iter().any(|(_, provider)| *provider == extension)
    };
    let unseen = evidence.extensions.iter().filter(|name| !visible.contains(*name) && !has_features(name));
    needs.unseen.extend(unseen.filter(|name| !is_incidental(name)));
}

/// The extensions that bring something which shows in a call or a shader.
fn visible_extensions() -> BTreeSet<&'static str> {
    let commands = COMMANDS.iter().map(|def| def.providers);
    let structs = STRUCTS.iter().filter(|def| !names::describes_device(def)).map(|def| def.providers);
    let enumerants = ENUMS.iter().flat_map(|def| def.values).map(|value| value.providers);
    let spirv = SPIRV_EXTENSIONS.iter().map(|(_, providers)| *providers);
    commands.chain(structs).chain(enumerants).chain(spirv).flatten().copied().collect()
}

fn judge(feature: &'static str, needs: &Needs, evidence: &Evidence<'_>, visible: &BTreeSet<&str>) -> Verdict {
    let find = |signs: &str| signs.split_whitespace().find_map(|sign| evidence.find(sign));
    let rule = |table: &[(&str, &'static str)]| {
        table.iter().find(|(features, _)| features.split_whitespace().any(|name| name == feature)).map(|rule| rule.1)
    };
    if evidence.peak(feature) != 0 {
        return Verdict::UsedBy(if feature.starts_with("descriptor") { "a set layout" } else { "a pipeline" }.into());
    }
    let (shown_by, hinted_by) = (rule(rules::SHOWN_BY), rule(rules::HINTED_BY));
    if let Some(sign) = shown_by.and_then(find) {
        return Verdict::UsedBy(sign);
    }
    if hinted_by.is_some_and(|signs| signs.is_empty() || find(signs).is_some()) {
        return Verdict::Unseen;
    }
    if let Some(state) = feature.strip_prefix("extendedDynamicState3") {
        return dynamic_state(state).and_then(|name| evidence.find(name)).map_or(Verdict::Unused, Verdict::UsedBy);
    }
    let mut enablers = SPIRV_CAPABILITIES.iter().flat_map(|(_, enablers)| *enablers);
    if shown_by.or(hinted_by).is_some() || enablers.any(|e| matches!(e, Enabler::Feature(_, name) if *name == feature))
    {
        return Verdict::Unused;
    }
    let holders = names::feature_structs().filter(|def| def.fields.iter().any(|field| field.name == feature));
    let mut holders = holders.filter(|def| !extensions_of(def).is_empty());
    match holders.next() {
        Some(def) => by_extension(feature, def, needs, visible),
        None => Verdict::Unseen,
    }
}

fn extensions_of(def: &StructDef) -> Vec<&'static str> {
    def.providers.iter().copied().filter(|name| names::minor_version(name).is_none()).collect()
}

/// With no rule of its own, a feature is used if its extension is. Which of several features that takes is not known
/// beyond the first, which is the main one.
fn by_extension(feature: &str, def: &StructDef, needs: &Needs, visible: &BTreeSet<&str>) -> Verdict {
    let extensions = extensions_of(def);
    let is_of_extension = |ability: &Ability| extensions.contains(&ability.name());
    match needs.abilities.iter().find(|need| need.any_of.iter().any(is_of_extension)) {
        _ if extensions.iter().any(|name| is_incidental(name)) => Verdict::Unused,
        _ if !extensions.iter().any(|name| visible.contains(name)) => Verdict::Unseen,
        None => Verdict::Unused,
        Some(need) if def.fields[0].name == feature => Verdict::UsedBy(need.used_by[0].clone()),
        Some(_) => Verdict::Unseen,
    }
}

/// `DepthClampEnable` gives `VK_DYNAMIC_STATE_DEPTH_CLAMP_ENABLE_EXT`.
pub(crate) fn dynamic_state(state: &str) -> Option<&'static str> {
    EnumId::DynamicState.def().values.iter().map(|value| value.name).find(|name| {
        let words = name.strip_prefix("VK_DYNAMIC_STATE_").and_then(|rest| rest.rsplit_once('_'));
        words.is_some_and(|(words, _)| words.replace('_', "").eq_ignore_ascii_case(state))
    })
}

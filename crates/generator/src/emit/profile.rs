//! What reading a device profile takes: how properties compare, and the older names of things.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::Result;

use crate::api::Api;

pub fn tables(api: &Api) -> Result<String> {
    let structs = api.structs.keys().filter(|name| name.starts_with("VkPhysicalDevice"));
    let members = structs.flat_map(|name| &api.registry.types[name].members);
    let limits: BTreeMap<_, _> =
        members.filter_map(|member| Some((&member.name, member.limit_type.as_ref()?.split(',').next()?))).collect();
    let mut out = String::from("/// The registry's `limittype` of each property, sorted.\n");
    out += "pub static LIMIT_TYPES: &[(&str, &str)] = &[\n";
    for (name, limit_type) in limits {
        writeln!(out, "({name:?}, {limit_type:?}),")?;
    }
    out += "];\n/// Other names of structures and enumerants, sorted.\npub static ALIASES: &[(&str, &str)] = &[\n";
    let prefixes =
        ["VkPhysicalDevice", "VkFormatProperties", "VK_FORMAT_", "VK_SHADER_STAGE_", "VK_SUBGROUP_", "VK_RESOLVE_"];
    for alias in api.registry.aliases.keys().filter(|alias| prefixes.iter().any(|prefix| alias.starts_with(prefix))) {
        writeln!(out, "({alias:?}, {:?}),", api.registry.canonical(alias))?;
    }
    Ok(out + "];\n")
}

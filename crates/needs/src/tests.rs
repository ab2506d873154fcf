use ash::vk;
use vkreplay_formats::schema::{COMMANDS, ENUMS, ExtensionDef, SPIRV_CAPABILITIES, STRUCTS};
use vkreplay_formats::usage::Seen;
use vkreplay_profile::{Profile, names};

use super::*;

/// A summary of a Vulkan 1.`minor` program with these extensions, commands and `Owner.member` values.
fn summary(minor: u32, names: &[&str], members: &[(&str, u64)]) -> Summary {
    let mut summary = Summary::default();
    let (extensions, commands): (Vec<&str>, _) = names.iter().partition(|name| name.starts_with("VK_"));
    summary.usage.extensions = extensions.into_iter().map(String::from).collect();
    summary.calls_by_command = commands.into_iter().map(|name| (name.into(), 1)).collect();
    let version = ("VkApplicationInfo.apiVersion", vk::make_api_version(0, 1, minor, 0).into());
    for (path, peak) in members.iter().copied().chain([version]) {
        let (owner, member) = path.split_once('.').unwrap();
        let seen = Seen { peak, values: [peak as u32].into() };
        summary.usage.members.entry(owner.into()).or_default().insert(member.into(), seen);
    }
    summary
}

fn lacking(summary: &Summary, minor_version: u32, extensions: &[&str]) -> Vec<String> {
    let extensions = extensions.iter().map(|name| name.to_string()).collect();
    let properties = [("maxColorAttachments".to_owned(), 4.0)].into();
    Needs::of(summary).lacking(&Profile { minor_version, extensions, properties, ..Profile::default() }, &|_| false)
}

#[test]
fn a_feature_is_needed_only_when_enabled_and_used() {
    let enabled = ("VkPhysicalDeviceFeatures.wideLines", 1);
    let width = |width: f32| ("vkCmdSetLineWidth.lineWidth", width.to_bits().into());
    assert_eq!(lacking(&summary(0, &[], &[enabled, width(2.0)]), 0, &[]), ["wideLines, for lineWidth above 1.0"]);
    assert!(lacking(&summary(0, &[], &[enabled, width(1.0)]), 0, &[]).is_empty());
    assert!(lacking(&summary(0, &[], &[width(2.0)]), 0, &[]).is_empty());
}

#[test]
fn a_promoted_command_is_met_under_either_name() {
    let by_extension = summary(1, &["VK_KHR_copy_commands2", "vkCmdCopyBuffer2"], &[]);
    let by_version = summary(3, &["vkCmdCopyBuffer2"], &[]);
    for trace in [by_extension, by_version] {
        assert!(lacking(&trace, 3, &[]).is_empty() && lacking(&trace, 1, &["VK_KHR_copy_commands2"]).is_empty());
        assert_eq!(lacking(&trace, 2, &[]), ["VK_KHR_copy_commands2 or Vulkan 1.3, for vkCmdCopyBuffer2"]);
    }
}

#[test]
fn an_extension_that_merely_lists_a_command_does_not_stand_for_it() {
    let trace = summary(3, &["VK_EXT_extended_dynamic_state3", "vkCmdSetPolygonModeEXT"], &[]);
    assert_eq!(lacking(&trace, 3, &["VK_EXT_shader_object"]).len(), 1);
}

#[test]
fn shaders_and_limits_count() {
    let members = [("VkPhysicalDeviceFeatures.shaderInt64", 1), ("VkRenderingInfo.colorAttachmentCount", 6)];
    let mut trace = summary(3, &[], &members);
    trace.usage.shaders.capabilities.insert(spirv::Capability::Int64 as u32);
    trace.usage.shaders.version = 0x0001_0600;
    let expected = [
        "Vulkan 1.3, for SPIR-V 1.6",
        "shaderInt64, for the SPIR-V capability Int64",
        "maxColorAttachments of 6 (it has 4)",
    ];
    assert_eq!(lacking(&trace, 2, &[]), expected);
}

#[test]
fn what_cannot_be_seen_is_not_taken_for_unused() {
    let features =
        [("VkPhysicalDeviceRobustness2FeaturesKHR.robustImageAccess2", 1), ("VkPhysicalDeviceFeatures.logicOp", 1)];
    let needs = Needs::of(&summary(1, &["VK_EXT_depth_range_unrestricted", "VK_EXT_memory_budget"], &features));
    assert_eq!(Vec::from_iter(needs.unseen), ["VK_EXT_depth_range_unrestricted", "robustImageAccess2"]);
}

#[test]
fn a_state_can_be_left_out_only_while_it_keeps_its_default() {
    let names = ["VK_EXT_extended_dynamic_state3", "vkCmdSetPolygonModeEXT", "vkCmdSetSampleLocationsEnableEXT"];
    let left_out = |members: &[(&str, u64)]| {
        let all = Needs::of(&summary(3, &names, members)).dispensable;
        Vec::from_iter(all.iter().map(|it| (it.names[0], it.loss.is_some())))
    };
    assert_eq!(left_out(&[]), [(names[1], false), (names[2], false)]);
    let switched =
        [("vkCmdSetPolygonModeEXT.polygonMode", 1), ("vkCmdSetSampleLocationsEnableEXT.sampleLocationsEnable", 1)];
    assert_eq!(left_out(&switched), [(names[2], true)]);
}

#[test]
fn every_name_in_the_rules_is_vulkans() {
    let owners =
        STRUCTS.iter().map(|def| (def.name, def.fields)).chain(COMMANDS.iter().map(|def| (def.name, def.inputs)));
    let enumerants = ENUMS.iter().flat_map(|def| def.values).map(|value| value.name);
    let known: Vec<_> = owners.clone().map(|(name, _)| name).chain(enumerants).collect();
    let has_member = |owner: &str, member: &str| {
        owners
            .clone()
            .any(|(name, fields)| (owner.is_empty() || owner == name) && fields.iter().any(|f| f.name == member))
    };
    let is_known = |sign: &str| match sign.split('>').next().unwrap().split_once(['.', ':']) {
        Some(("BuiltIn", name)) => name.parse::<spirv::BuiltIn>().is_ok(),
        Some(("Mode", name)) => name.parse::<spirv::ExecutionMode>().is_ok(),
        Some(("Capability", name)) => name.parse::<spirv::Capability>().is_ok(),
        Some(("Op", number)) => spirv::Op::from_u32(number.parse().unwrap()).is_some(),
        Some((owner, member)) => has_member(owner, member),
        None => known.contains(&sign),
    };
    let features: Vec<_> = names::feature_structs().flat_map(names::features_of).map(|field| field.name).collect();
    let mut unknown: Vec<&str> = Vec::new();
    for (names, signs) in rules::SHOWN_BY.iter().chain(rules::HINTED_BY) {
        unknown.extend(names.split_whitespace().filter(|name| !features.contains(name)));
        unknown.extend(signs.split_whitespace().flat_map(|sign| sign.split('+')).filter(|sign| !is_known(sign)));
    }
    for (names, signs, _) in rules::DORMANT_UNLESS {
        unknown.extend(names.split_whitespace().chain(signs.split_whitespace()).filter(|sign| !is_known(sign)));
    }
    for (limit, _, members) in rules::LIMITS {
        unknown.extend(limit.split('[').next().filter(|name| !has_member("", name)));
        unknown.extend(members.split_whitespace().filter(|sign| !is_known(sign)));
    }
    unknown.extend(rules::INCIDENTAL_EXTENSIONS.split_whitespace().filter(|name| ExtensionDef::named(name).is_none()));
    let states = features.iter().filter_map(|name| name.strip_prefix("extendedDynamicState3"));
    unknown.extend(states.filter(|state| features::dynamic_state(state).is_none()));
    // The registry of SPIR-V has no number for this one.
    let capabilities =
        SPIRV_CAPABILITIES.iter().map(|(name, _)| *name).filter(|name| *name != "ClusterCullingShadingHUAWEI");
    unknown.extend(capabilities.filter(|name| evidence::capability_number(name).is_none()));
    assert_eq!(unknown, [""; 0]);
}

#[test]
fn flags_that_an_older_extension_names_too_are_known_without_it() {
    use vkreplay_formats::schema::EnumId::*;
    let extensions = ["VK_KHR_acceleration_structure".to_owned()].into();
    let device = Profile { minor_version: 3, extensions, ..Profile::default() };
    for flags in [GeometryFlagBitsKHR, BuildAccelerationStructureFlagBitsKHR, DescriptorBindingFlagBits] {
        assert_eq!(device.unknown_bits(flags.def()) & 0b11, 0, "{flags:?}");
    }
}

#[test]
fn where_and_how_the_program_mapped_its_memory_needs_nothing() {
    let names = ["VK_KHR_map_memory2", "VK_EXT_map_memory_placed", "vkMapMemory2", "vkUnmapMemory2"];
    let members = [
        ("VkPhysicalDeviceMapMemoryPlacedFeaturesEXT.memoryMapPlaced", 1),
        ("VkPhysicalDeviceMapMemoryPlacedFeaturesEXT.memoryUnmapReserve", 1),
        ("VkMemoryMapInfo.flags", vk::MemoryMapFlags::PLACED_EXT.as_raw().into()),
        ("VkMemoryUnmapInfo.flags", vk::MemoryUnmapFlagsKHR::RESERVE_EXT.as_raw().into()),
    ];
    let needs = Needs::of(&summary(1, &names, &members));
    assert_eq!((needs.abilities, needs.unseen), Default::default());
}

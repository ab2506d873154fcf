//! The needs that the registry spells out: what brings each command, structure, enumerant and piece of SPIR-V.

use vkreplay_formats::StructId;
use vkreplay_formats::schema::{Enabler, EnumId, ExtensionDef, Level, SPIRV_CAPABILITIES, SPIRV_EXTENSIONS, Ty};
use vkreplay_profile::names;

use crate::evidence::Evidence;
use crate::{Ability, Needs, rules};

/// The Vulkan 1.`N` that takes each SPIR-V 1.`index`.
const VULKAN_FOR_SPIRV: [&[&str]; 7] = [
    &[],
    &["VK_VERSION_1_1"],
    &["VK_VERSION_1_1"],
    &["VK_VERSION_1_1"],
    &["VK_VERSION_1_2", "VK_KHR_spirv_1_4"],
    &["VK_VERSION_1_2"],
    &["VK_VERSION_1_3"],
];

/// Whether these flags only permit or order a use, which would then show by itself. Programs set them liberally, and
/// a replay clears those that its device does not know.
fn only_permits(flags: EnumId) -> bool {
    use EnumId::*;
    matches!(
        flags,
        AccessFlagBits
            | AccessFlagBits2
            | BufferUsageFlagBits
            | BufferUsageFlagBits2
            | ImageUsageFlagBits
            | MemoryAllocateFlagBits
            | PipelineStageFlagBits
            | PipelineStageFlagBits2
            | ShaderStageFlagBits
    )
}

/// Whether an extension has no part in what a replay computes.
pub fn is_incidental(extension: &str) -> bool {
    let def = ExtensionDef::named(extension);
    rules::INCIDENTAL_EXTENSIONS.split_whitespace().any(|name| name == extension)
        || def.is_some_and(|def| def.level == Level::Instance || def.depends.contains("VK_KHR_surface"))
        || def.is_some_and(|def| def.depends.contains("VK_KHR_swapchain") || def.depends.contains("VK_KHR_display"))
}

/// How [`Need::used_by`](crate::Need) names a capability.
pub fn capability_name(name: &str) -> String {
    format!("the SPIR-V capability {name}")
}

pub(crate) fn add(needs: &mut Needs, evidence: &Evidence<'_>) {
    for (name, used) in &evidence.used {
        let is_checked_elsewhere = |id| only_permits(id) || id == EnumId::Format || id == EnumId::ObjectType;
        if !used.of_enum.is_some_and(is_checked_elsewhere) && !used.providers.iter().any(|name| is_incidental(name)) {
            add_providers(needs, evidence, used.providers, name);
        }
    }
    let shaders = &evidence.usage.shaders;
    let minor = (shaders.version >> 8 & 0xFF) as usize;
    let providers = VULKAN_FOR_SPIRV[minor.min(VULKAN_FOR_SPIRV.len() - 1)];
    add_providers(needs, evidence, providers, &format!("SPIR-V 1.{minor}"));
    for (name, providers) in SPIRV_EXTENSIONS.iter().filter(|(name, _)| shaders.extensions.contains(*name)) {
        add_providers(needs, evidence, providers, name);
    }
    for (name, enablers) in SPIRV_CAPABILITIES.iter().filter(|(name, _)| evidence.has_capability(name)) {
        let any_of: Vec<_> = enablers.iter().map(ability).collect();
        // A shader that the capturing device ran without its capability enabled tells nothing about what another needs.
        let was_enabled = any_of.iter().any(|ability| match ability {
            Ability::Provider(name) => evidence.is_enabled(name),
            Ability::Feature(name) => evidence.features.contains(name),
            Ability::Property(..) => true,
        });
        if was_enabled && !any_of.contains(&Ability::Provider("VK_VERSION_1_0")) {
            let is_usable =
                |ability: &Ability| !matches!(ability, Ability::Feature(name) if !evidence.features.contains(name));
            let usable: Vec<_> = any_of.iter().copied().filter(is_usable).collect();
            let only_by_provider = usable.iter().all(|ability| matches!(ability, Ability::Provider(_)));
            needs.add(if only_by_provider { any_of } else { usable }, &capability_name(name));
        }
    }
}

/// Several extensions may list one name, each for its own purpose. So only those count that the program enabled, or
/// that are the same thing under an older or a newer name.
fn add_providers(needs: &mut Needs, evidence: &Evidence<'_>, providers: &[&'static str], used_by: &str) {
    let enabled: Vec<_> = providers.iter().copied().filter(|name| evidence.is_enabled(name)).collect();
    let is_equivalent = |name: &&'static str| {
        names::promotions(name)
            .any(|name| enabled.iter().any(|enabled| names::promotions(enabled).any(|other| other == name)))
    };
    if !enabled.is_empty() && !providers.contains(&"VK_VERSION_1_0") {
        needs.add(providers.iter().copied().filter(is_equivalent).map(Ability::Provider).collect(), used_by);
    }
}

fn ability(enabler: &Enabler) -> Ability {
    match *enabler {
        Enabler::Provider(name) => Ability::Provider(name),
        Enabler::Feature(_, name) => Ability::Feature(name),
        Enabler::Property(owner, member, value) => {
            let field = StructId::named(owner).and_then(|id| id.def().fields.iter().find(|field| field.name == member));
            let bits = field.and_then(|field| match field.ty {
                Ty::Flags(id) => id.def().values.iter().find(|known| known.name == value),
                _ => None,
            });
            Ability::Property(member, bits.map_or(1, |known| known.value as u64), value)
        }
    }
}

//! How the names of versions, extensions and features hang together.

use vkreplay_formats::StructId;
use vkreplay_formats::schema::{EXTENSIONS, ExtensionDef, Field, STRUCTS, StructDef, Ty};

/// Features that a version or an extension brings with no member to switch on.
pub const BUNDLED_FEATURES: &[(&str, &str)] = &[
    ("descriptorIndexing", "VK_EXT_descriptor_indexing"),
    ("drawIndirectCount", "VK_KHR_draw_indirect_count"),
    ("extendedDynamicState", "VK_VERSION_1_3"),
    ("extendedDynamicState2", "VK_VERSION_1_3"),
    ("pushDescriptor", "VK_KHR_push_descriptor"),
    ("samplerFilterMinmax", "VK_EXT_sampler_filter_minmax"),
    ("samplerMirrorClampToEdge", "VK_KHR_sampler_mirror_clamp_to_edge"),
    ("shaderDrawParameters", "VK_KHR_shader_draw_parameters"),
    ("shaderOutputLayer", "VK_EXT_shader_viewport_index_layer"),
    ("shaderOutputViewportIndex", "VK_EXT_shader_viewport_index_layer"),
    ("texelBufferAlignment", "VK_VERSION_1_3"),
];

/// The `N` of `VK_VERSION_1_N`.
pub fn minor_version(provider: &str) -> Option<u32> {
    provider.strip_prefix("VK_VERSION_1_")?.parse().ok()
}

/// An extension, then the extension or version that it was promoted to, and so on.
pub fn promotions(extension: &'static str) -> impl Iterator<Item = &'static str> {
    std::iter::successors(Some(extension), |name| ExtensionDef::named(name)?.promoted_to)
}

/// The other names of an extension: what it was promoted to, and then what was promoted to it.
pub fn equivalents(extension: &str) -> impl Iterator<Item = &'static str> {
    let later = ExtensionDef::named(extension).into_iter().flat_map(|def| promotions(def.name).skip(1));
    let is_extension = minor_version(extension).is_none();
    let earlier = EXTENSIONS.iter().filter(move |def| is_extension && def.promoted_to == Some(extension));
    later.chain(earlier.map(|def| def.name))
}

/// `VkPhysicalDeviceFeatures`, and every structure that extends it.
pub fn feature_structs() -> impl Iterator<Item = &'static StructDef> {
    let extensions = STRUCTS.iter().filter(|def| def.extends.contains(&StructId::PhysicalDeviceFeatures2));
    [StructId::PhysicalDeviceFeatures.def()].into_iter().chain(extensions)
}

/// Whether a structure says what a physical device has, or asks for that. The registry tells this only by the name.
pub fn describes_device(def: &StructDef) -> bool {
    def.name.starts_with("VkPhysicalDevice")
}

/// Whether a structure gathers all that one version brings, as `VkPhysicalDeviceVulkan12Features` does. The registry
/// tells this only by the name.
pub fn gathers_version(def: &StructDef) -> bool {
    def.name.starts_with("VkPhysicalDeviceVulkan1")
}

pub fn features_of(def: &'static StructDef) -> impl Iterator<Item = &'static Field> {
    def.fields.iter().filter(|field| field.ty == Ty::Bool)
}

/// The name that the registry now gives a structure or an enumerant.
pub(crate) fn canonical(name: &str) -> &str {
    let aliases = crate::registry::ALIASES;
    aliases.binary_search_by_key(&name, |(alias, _)| alias).map_or(name, |index| aliases[index].1)
}

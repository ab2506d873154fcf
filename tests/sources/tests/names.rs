//! Extensions, features, limits and the index's members go by strings, which the compiler does not check.

use std::collections::{BTreeSet, HashSet};

use vkreplay_formats::schema::{COMMANDS, ENUMS, EXTENSIONS, STRUCTS};
use vkreplay_sources::{Sources, product_crates};

/// Names that are not in the schema, and rightly so.
const OTHERS: &[&str] = &[
    // The loader's variables, and layers.
    "VK_ADD_DRIVER_FILES VK_DRIVER_FILES VK_ICD_FILENAMES VK_IMPLICIT_LAYER_PATH VK_INSTANCE_LAYERS VK_LOADER_DEBUG",
    "VK_LOADER_LAYERS_DISABLE VK_LOADER_LAYERS_ENABLE VK_LAYER_VKREPLAY_capture VK_LAYER_VKREPLAY_capture_once",
    "VK_LAYER_RENDERDOC_Capture",
    // What a trace does not record.
    "VK_NULL_HANDLE VK_TRUE VK_VERSION_1_0 VK_WHOLE_SIZE pNext vkGetDeviceProcAddr vkGetInstanceProcAddr",
    // Parts of names.
    "VkPhysicalDevice VkPhysicalDeviceVulkan1 extendedDynamicState3 ubgroupSize",
    // Keys of `vulkaninfo --json`, of a trace's index, and of the Trace Event Format.
    "queueFamiliesProperties videoProfiles shaderBinaries displayTimeUnit traceEvents",
];

/// Every command, structure, enum, enumerant, extension, version and member, and each `Owner.member`.
fn schema_names() -> HashSet<String> {
    let structs = STRUCTS.iter().map(|def| (def.name, def.fields));
    let commands = COMMANDS.iter().flat_map(|def| [(def.name, def.inputs), (def.name, def.outputs)]);
    let mut names = HashSet::new();
    for (owner, fields) in structs.chain(commands) {
        names.insert(owner.to_owned());
        names.extend(fields.iter().flat_map(|field| [field.name.to_owned(), format!("{owner}.{}", field.name)]));
    }
    let enums = ENUMS.iter().flat_map(|def| def.values.iter().map(|value| value.name).chain([def.name]));
    let versions = COMMANDS.iter().flat_map(|def| def.providers).copied();
    let all = enums
        .chain(versions)
        .chain(EXTENSIONS.iter().map(|def| def.name))
        .chain(OTHERS.iter().flat_map(|line| line.split(' ')));
    names.extend(all.map(String::from));
    names
}

/// The words of a string that start as Vulkan's names do, or the whole string if it is written like a member.
fn vulkan_names(text: &str) -> Vec<&str> {
    let starts_with_capital = |rest: &str| rest.starts_with(|letter: char| letter.is_ascii_uppercase());
    let is_member = text.starts_with(|letter: char| letter.is_ascii_lowercase())
        && text.contains(|letter: char| letter.is_ascii_uppercase())
        && text.chars().all(|letter| letter.is_ascii_alphanumeric());
    if is_member {
        return vec![text];
    }
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && !"_.".contains(letter));
    let is_name =
        |word: &&str| ["vk", "Vk", "VK_"].iter().any(|it| word.strip_prefix(it).is_some_and(starts_with_capital));
    words.map(|word| word.trim_end_matches('.')).filter(is_name).collect()
}

#[test]
fn every_vulkan_name_in_a_string_is_in_the_schema() {
    let (known, mut unknown) = (schema_names(), BTreeSet::new());
    let is_prefix = |start: &str| start.ends_with('_') && known.iter().any(|name| name.starts_with(start));
    let is_known = |name: &str| known.contains(name) || is_prefix(name);
    // The generator reads the registry, of which the schema has only a part.
    for folder in product_crates().iter().filter(|folder| !folder.ends_with("generator")) {
        for module in Sources::of_crate(folder).0 {
            let names = module.strings.iter().flat_map(|text| vulkan_names(text)).filter(|name| !is_known(name));
            unknown.extend(names.map(|name| format!("{name} in {}", folder.join("src").join(&module.file).display())));
        }
    }
    assert!(unknown.is_empty(), "Vulkan has no such name:\n{}", Vec::from_iter(unknown).join("\n"));
}

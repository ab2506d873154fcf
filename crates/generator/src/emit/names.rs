//! Names as the generated code writes them.

use crate::api::Api;

/// `vkCmdDraw` and `VkExtent2D` become the variants `CmdDraw` and `Extent2D`.
pub fn variant(name: &str) -> &str {
    &name[2..]
}

/// The versions and extensions that bring a name, as source text. Empty for Vulkan 1.0.
pub fn providers(api: &Api, name: &str) -> String {
    let providers: Vec<&str> = api.providers(name).collect();
    if providers.contains(&"VK_VERSION_1_0") { "&[]".to_owned() } else { format!("&{providers:?}") }
}

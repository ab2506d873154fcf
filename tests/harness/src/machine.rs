//! Keeps the machine's own Vulkan layers and settings out of the tests. `scripts/lib/machine.sh` does so for scripts.

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::built::repository;

/// The loader looks here whatever the environment says.
const ALWAYS_SEARCHED: [&str; 2] = ["/etc/vulkan/implicit_layer.d", "/usr/local/etc/vulkan/implicit_layer.d"];
const WANTED: &str = "vulkan/explicit_layer.d/VkLayer_gfxreconstruct.json";

/// Makes a stand-in for `/usr/share`, with only the layer that tests take from there.
pub(crate) fn link_wanted_layers(share: &Path) -> io::Result<()> {
    fs::create_dir_all(share.join("vulkan/explicit_layer.d"))?;
    let installed = Path::new("/usr/share").join(WANTED);
    if installed.exists() { std::os::unix::fs::symlink(installed, share.join(WANTED)) } else { Ok(()) }
}

/// The variables that hide the settings in `/etc` and `/usr/share`, by naming a folder of empty ones.
///
/// The loader reads only the first `vk_loader_settings.json` that it finds, and Mesa only the drirc files of this folder.
pub(crate) fn empty_settings() -> [(&'static str, PathBuf); 2] {
    ["XDG_CONFIG_DIRS", "DRIRC_CONFIGDIR"].map(|name| (name, repository().join("tests/harness/settings")))
}

/// The variables that switch off the implicit layers which cannot be hidden. Each manifest has to name one.
pub(crate) fn layer_switches() -> Vec<(String, &'static str)> {
    let files = ALWAYS_SEARCHED.iter().flat_map(fs::read_dir).flatten().flatten();
    let mut switches = Vec::new();
    for text in files.flat_map(|file| fs::read(file.path())) {
        let manifest: serde_json::Value = serde_json::from_slice(&text).unwrap_or_default();
        let layers = manifest["layers"].as_array().into_iter().flatten().chain([&manifest["layer"]]);
        let names = layers.filter_map(|layer| layer["disable_environment"].as_object()).flat_map(|it| it.keys());
        switches.extend(names.map(|name| (name.clone(), "1")));
    }
    switches
}

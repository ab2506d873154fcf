//! The capture layer that this binary carries, and the files that make the Vulkan loader find it.

use std::env;
use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::json;

pub static LIBRARY: &[u8] = vkreplay_embed::shared_library!(vkreplay_layer);
pub const LIBRARY_FILE: &str = "libVkLayer_vkreplay_capture.so";
/// Where the loader looks, under each of its configuration and data folders.
pub const MANIFEST_FOLDER: &str = "vulkan/implicit_layer.d";
const EXPLICIT_FOLDER: &str = "vulkan/explicit_layer.d";
pub const ENABLE: &str = "VKREPLAY_CAPTURE";

/// What the loader knows a copy of the layer by.
pub struct Identity {
    pub name: &'static str,
    /// The variable that keeps it out, whatever else is set.
    pub disable: &'static str,
    /// Whether it is an explicit layer too: older loaders find no other kind through `VK_INSTANCE_LAYERS`.
    can_be_named: bool,
}

pub const INSTALLED: Identity =
    Identity { name: "VK_LAYER_VKREPLAY_capture", disable: "VKREPLAY_DISABLE", can_be_named: true };
/// The copy that `capture` uses has a name of its own, so that an installed one of any version cannot take its place.
pub const CARRIED: Identity =
    Identity { name: "VK_LAYER_VKREPLAY_capture_once", disable: "VKREPLAY_DISABLE_ONCE", can_be_named: false };

impl Identity {
    /// Its manifest's path under a data folder.
    pub fn manifest_in(&self, data: &Path) -> PathBuf {
        data.join(MANIFEST_FOLDER).join(format!("{}.json", self.name))
    }

    pub fn explicit_manifest_in(&self, data: &Path) -> PathBuf {
        data.join(EXPLICIT_FOLDER).join(format!("{}.json", self.name))
    }

    /// A relative `library` is taken from the manifest's folder.
    fn manifest(&self, library: &str, is_implicit: bool) -> String {
        let mut layer = json!({
            "name": self.name,
            "type": "GLOBAL",
            "description": "Records Vulkan calls for vkreplay",
            "library_path": library,
            "library_arch": usize::BITS.to_string(),
            "api_version": "1.4.342",
            "implementation_version": "1",
            "device_extensions": [{ "name": "VK_EXT_frame_boundary", "spec_version": "1" }],
        });
        if is_implicit {
            layer["enable_environment"] = json!({ ENABLE: "1" });
            layer["disable_environment"] = json!({ self.disable: "1" });
        }
        format!("{:#}\n", json!({ "file_format_version": "1.2.1", "layer": layer }))
    }

    /// Puts the library at `library` under `base`, and the manifest under the data folder `data` under `base`.
    pub fn place(&self, base: &Path, data: &str, library: &str) -> io::Result<()> {
        if LIBRARY.is_empty() {
            return Err(io::Error::other("this binary was built without it; build it again with cargo"));
        }
        let up = Path::new(data).join(MANIFEST_FOLDER).components().count();
        put(&base.join(library), LIBRARY)?;
        let (data, library) = (base.join(data), "../".repeat(up) + library);
        if self.can_be_named {
            put(&self.explicit_manifest_in(&data), self.manifest(&library, false).as_bytes())?;
        }
        put(&self.manifest_in(&data), self.manifest(&library, true).as_bytes())
    }
}

/// Reads in pieces, as this comes before every capture.
fn holds(path: &Path, contents: &[u8]) -> io::Result<bool> {
    let (mut file, mut buffer) = (fs::File::open(path)?, [0; 64 << 10]);
    let is_as_long = file.metadata()?.len() == contents.len() as u64;
    Ok(is_as_long
        && contents.chunks(buffer.len()).all(|piece| {
            let found = &mut buffer[..piece.len()];
            file.read_exact(found).is_ok() && found == piece
        }))
}

/// Replaces a file whole, unless it is right already: a running program may have the old one mapped.
fn put(path: &Path, contents: &[u8]) -> io::Result<()> {
    if holds(path, contents).unwrap_or(false) {
        return Ok(());
    }
    let folder = path.with_file_name("");
    fs::create_dir_all(&folder)?;
    let mut file = tempfile::Builder::new().prefix(".vkreplay").tempfile_in(folder)?;
    file.write_all(contents)?;
    file.as_file().set_permissions(Permissions::from_mode(0o644))?;
    file.persist(path)?;
    Ok(())
}

/// A variable that is set to something.
pub fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

/// One of the user's XDG folders, such as `XDG_DATA_HOME` with its default `.local/share`.
pub fn user_folder(name: &str, default: &str) -> Option<PathBuf> {
    variable(name).map(PathBuf::from).or_else(|| Some(Path::new(&variable("HOME")?).join(default)))
}

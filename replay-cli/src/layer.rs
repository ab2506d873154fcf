//! The capture layer that this binary carries, and the files that make the Vulkan loader find it.

use std::borrow::Cow;
use std::env;
use std::ffi::OsString;
use std::fs::{self, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::json;

static LIBRARY: &[u8] = vkreplay_embed::shared_library!(vkreplay_layer);
const LIBRARY_32: &[u8] = vkreplay_embed::file_named_by!(VKREPLAY_LAYER_32);
const _: () = assert!(LIBRARY_32.is_empty() || is_32_bit(LIBRARY_32), "VKREPLAY_LAYER_32 names no 32-bit library");
/// Names the 32-bit layer: for the build to carry, or for a run to use in place of what it carries.
const LAYER_32: &str = "VKREPLAY_LAYER_32";
/// Whether this machine runs 32-bit x86 programs beside its own.
pub const HAS_32_BIT_PROGRAMS: bool = cfg!(target_arch = "x86_64");
pub const GETTING_32_BIT: &str = "`scripts/build-release x86_64` builds a vkreplay that has one, and so does \
    `scripts/package-deb`. Or name one in VKREPLAY_LAYER_32.";
/// Where the loader looks, under each of its configuration and data folders.
pub const MANIFEST_FOLDER: &str = "vulkan/implicit_layer.d";
const EXPLICIT_FOLDER: &str = "vulkan/explicit_layer.d";
pub const ENABLE: &str = "VKREPLAY_CAPTURE";

/// Whether a file that starts with these bytes is a 32-bit x86 program or library.
pub const fn is_32_bit(start: &[u8]) -> bool {
    matches!(start, [0x7F, b'E', b'L', b'F', 1, _, _, _, _, _, _, _, _, _, _, _, _, _, 3, 0, ..])
}

/// The programs that a build of the layer is for. Both builds have one name, and a loader takes the one that fits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Width {
    Own,
    Bits32,
}

impl Width {
    pub const ALL: [Self; 2] = [Self::Own, Self::Bits32];

    fn suffix(self) -> &'static str {
        if self == Self::Own { "" } else { "_32" }
    }

    pub fn library_file(self) -> String {
        format!("libVkLayer_vkreplay_capture{}.so", self.suffix())
    }
}

pub struct Library {
    pub width: Width,
    pub bytes: Cow<'static, [u8]>,
}

/// The layer for programs like this one, and then that for 32-bit programs if there is one. The error is a sentence.
pub fn libraries() -> Result<Vec<Library>, String> {
    let read = |path: OsString| {
        let refuse = |cause| format!("{LAYER_32} is {path:?}, which {cause}; name the 32-bit layer there, or unset it");
        let bytes = fs::read(&path).map_err(|error| refuse(format!("cannot be read ({})", error.kind())))?;
        if is_32_bit(&bytes) { Ok(bytes.into()) } else { Err(refuse("is not for 32-bit x86".into())) }
    };
    let bytes = variable(LAYER_32).map_or(Ok(LIBRARY_32.into()), read)?;
    let narrow = Some(Library { width: Width::Bits32, bytes }).filter(|it| !it.bytes.is_empty());
    Ok([Library { width: Width::Own, bytes: LIBRARY.into() }].into_iter().chain(narrow).collect())
}

pub fn lacks_32_bit(libraries: &[Library]) -> bool {
    HAS_32_BIT_PROGRAMS && libraries.iter().all(|library| library.width != Width::Bits32)
}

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
    pub fn manifest_in(&self, data: &Path, width: Width) -> PathBuf {
        data.join(MANIFEST_FOLDER).join(format!("{}{}.json", self.name, width.suffix()))
    }

    pub fn explicit_manifest_in(&self, data: &Path, width: Width) -> PathBuf {
        data.join(EXPLICIT_FOLDER).join(format!("{}{}.json", self.name, width.suffix()))
    }

    /// A relative `library` is taken from the manifest's folder.
    fn manifest(&self, library: &str, width: Width, is_implicit: bool) -> String {
        let mut layer = json!({
            "name": self.name,
            "type": "GLOBAL",
            "description": "Records Vulkan calls for vkreplay",
            "library_path": library,
            "library_arch": if width == Width::Own { usize::BITS } else { 32 }.to_string(),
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

    /// Puts the library into `folder` under `base`, and its manifest under the data folder `data` under `base`.
    pub fn place(&self, base: &Path, data: &str, folder: &str, library: &Library) -> io::Result<()> {
        let Library { width, ref bytes } = *library;
        if bytes.is_empty() {
            return Err(io::Error::other("this binary was built without it; build it again with cargo"));
        }
        let (up, file) =
            (Path::new(data).join(MANIFEST_FOLDER).components().count(), Path::new(folder).join(width.library_file()));
        put(&base.join(&file), bytes)?;
        let (data, path) = (base.join(data), format!("{}{}", "../".repeat(up), file.display()));
        if self.can_be_named {
            put(&self.explicit_manifest_in(&data, width), self.manifest(&path, width, false).as_bytes())?;
        }
        put(&self.manifest_in(&data, width), self.manifest(&path, width, true).as_bytes())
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

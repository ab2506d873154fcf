//! Makes a program's Vulkan loader take the carried layer, beside whatever layers the user has asked for.

use std::ffi::{CString, OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};
use std::{env, fs, io};

use tempfile::TempDir;

use crate::exit::Failure;
use crate::layer::{self, CARRIED, INSTALLED, Library, MANIFEST_FOLDER, Width, variable};

/// How long the cache keeps the layer of a build that is no longer run.
const UNUSED_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

/// Sets the command's environment. What it gives must be kept while the program runs.
pub fn load_layer(command: &mut Command, libraries: &[Library]) -> Result<Option<TempDir>, Failure> {
    let (folder, temporary) = unpack(libraries).map_err(|error| {
        let advice = "set XDG_CACHE_HOME to a writable folder that programs may be run from";
        Failure::usage(format_args!("cannot unpack the capture layer ({error}); {advice}"))
    })?;
    // An implicit layer in the first folders that the loader searches is nearest to the program, so overlays and
    // validation stay out of the trace.
    command.env(
        "XDG_CONFIG_DIRS",
        before(folder.as_os_str(), ":", variable("XDG_CONFIG_DIRS").unwrap_or("/etc/xdg".into())),
    );
    if let Some(only) = variable("VK_IMPLICIT_LAYER_PATH") {
        command.env("VK_IMPLICIT_LAYER_PATH", before(folder.join(MANIFEST_FOLDER).as_os_str(), ":", only));
    }
    command.env(layer::ENABLE, "1").env_remove(CARRIED.disable).env(INSTALLED.disable, "1");
    for (name, separator) in [("VK_INSTANCE_LAYERS", b':'), ("VK_LOADER_LAYERS_ENABLE", b',')] {
        let Some(list) = variable(name) else { continue };
        let others = list.as_bytes().split(|byte| *byte == separator).filter(|it| *it != INSTALLED.name.as_bytes());
        command.env(name, OsString::from_vec(others.collect::<Vec<_>>().join(&separator)));
    }
    if variable("VK_LOADER_LAYERS_DISABLE").is_some() {
        let enabled = command.get_envs().find_map(|(name, value)| value.filter(|_| name == "VK_LOADER_LAYERS_ENABLE"));
        let enabled = before(CARRIED.name.as_ref(), ",", enabled.unwrap_or_default().into());
        command.env("VK_LOADER_LAYERS_ENABLE", enabled);
    }
    Ok(temporary)
}

fn before(first: &OsStr, separator: &str, list: OsString) -> OsString {
    let others = list.as_bytes().split(|byte| separator.as_bytes() == [*byte]);
    let others = others.filter(|item| !item.is_empty() && *item != first.as_bytes());
    OsString::from_vec([first.as_bytes()].into_iter().chain(others).collect::<Vec<_>>().join(separator.as_bytes()))
}

/// The cache comes first, since a launcher's game may start after the launcher has ended.
fn unpack(libraries: &[Library]) -> io::Result<(PathBuf, Option<TempDir>)> {
    if let Some(cache) = layer::user_folder("XDG_CACHE_HOME", ".cache").filter(|cache| cache.is_absolute()) {
        let layers = cache.join("vkreplay/layers");
        let hash = libraries.iter().fold(0, |seed, it| xxhash_rust::xxh3::xxh3_64_with_seed(&it.bytes, seed));
        let folder = layers.join(format!("{hash:016x}"));
        if unpack_into(&folder, libraries).is_ok() {
            let _ = fs::File::open(&folder).and_then(|used| used.set_modified(SystemTime::now()));
            remove_unused(&layers);
            return Ok((folder, None));
        }
    }
    let in_temporary = |parent: PathBuf| {
        let folder = TempDir::with_prefix_in("vkreplay-layer-", parent)?;
        unpack_into(folder.path(), libraries).map(|()| (folder.path().to_owned(), Some(folder)))
    };
    in_temporary(env::temp_dir()).or_else(|error| in_temporary(variable("XDG_RUNTIME_DIR").ok_or(error)?.into()))
}

fn unpack_into(folder: &Path, libraries: &[Library]) -> io::Result<()> {
    if folder.as_os_str().as_bytes().contains(&b':') {
        return Err(io::Error::other("the loader cannot search a folder with a colon in its name"));
    }
    libraries.iter().try_for_each(|library| CARRIED.place(folder, "", "", library))?;
    let path = CString::new(folder.as_os_str().as_bytes())?;
    // SAFETY: the path is a C string, and all zeros is a `statvfs`.
    let forbids_programs = unsafe {
        let mut mount: libc::statvfs = std::mem::zeroed();
        libc::statvfs(path.as_ptr(), &mut mount) == 0 && mount.f_flag & libc::ST_NOEXEC != 0
    };
    if forbids_programs { Err(io::Error::other("the folder is mounted noexec")) } else { Ok(()) }
}

fn remove_unused(layers: &Path) {
    for entry in fs::read_dir(layers).into_iter().flatten().flatten() {
        let used = entry.metadata().and_then(|found| found.modified());
        let is_old = used.is_ok_and(|used| used.elapsed().is_ok_and(|age| age > UNUSED_FOR));
        if is_old && entry.path().join(Width::Own.library_file()).is_file() {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

//! Writing files and folders so that a reader sees the old or the new, never a part.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use vkreplay_formats::Trace;

use crate::Error;
use crate::text::shown;

pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether the file starts as a vkreplay trace does, sound or not.
pub fn is_trace(path: &Path) -> bool {
    use vkreplay_formats::Error::{Empty, Foreign, GfxReconstruct, Io};
    !matches!(Trace::open(path), Err(Io(_) | Empty | Foreign | GfxReconstruct))
}

/// Creates or replaces a file, and the folders above it. `mode` is narrowed by the umask.
pub fn write_with_mode(path: &Path, contents: &[u8], mode: u32) -> Result<(), Error> {
    if is_trace(path) {
        return Err(Error::Usage(format!("{} is a trace; name another file for the output", shown(path))));
    }
    let write = || {
        // A rename would replace a pipe or a device, such as /dev/stdout, instead of writing to it.
        if fs::metadata(path).is_ok_and(|found| !found.is_file()) {
            return fs::write(path, contents);
        }
        let path = &fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        fs::create_dir_all(parent(path))?;
        let mut file = tempfile::Builder::new().permissions(Permissions::from_mode(mode)).tempfile_in(parent(path))?;
        file.write_all(contents)?;
        file.persist(path).map(drop).map_err(|failure| failure.error)
    };
    write().map_err(|cause| Error::unwritable(path, cause))
}

pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<(), Error> {
    write_with_mode(path, contents.as_ref(), 0o666)
}

/// Creates or replaces a folder with what `fill` puts into an empty one.
pub fn replace_folder(path: &Path, fill: impl FnOnce(&Path) -> io::Result<()>) -> Result<(), Error> {
    let replace = || {
        fs::create_dir_all(parent(path))?;
        let staging = tempfile::tempdir_in(parent(path))?;
        let new = staging.path().join("new");
        fs::create_dir(&new)?;
        fill(&new)?;
        if !path.exists() {
            return fs::rename(&new, path);
        }
        // Network file systems cannot exchange. There the folder is missing for a moment, but never mixed.
        renameat_with(CWD, &new, CWD, path, RenameFlags::EXCHANGE).or_else(|_| {
            let old = staging.path().join("old");
            fs::rename(path, &old)?;
            fs::rename(&new, path).inspect_err(|_| drop(fs::rename(&old, path)))
        })
    };
    replace().map_err(|cause| Error::unwritable(path, cause))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_is_replaced_whole_or_not_at_all() {
        let root = tempfile::tempdir().unwrap();
        let folder = root.path().join("deep/folder");
        let names =
            |path: &Path| fs::read_dir(path).unwrap().map(|entry| entry.unwrap().file_name()).collect::<Vec<_>>();
        replace_folder(&folder, |new| fs::write(new.join("first"), "")).unwrap();
        let failing = |new: &Path| fs::write(new.join("half"), "").and(Err(io::Error::other("full")));
        assert!(replace_folder(&folder, failing).is_err());
        assert_eq!(names(&folder), ["first"]);
        replace_folder(&folder, |new| fs::write(new.join("second"), "")).unwrap();
        assert_eq!(names(&folder), ["second"]);
        assert_eq!(names(parent(&folder)), ["folder"]);
    }
}

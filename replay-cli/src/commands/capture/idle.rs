//! The trace of the last process that submitted no work, which is kept if no other process submitted any.
//!
//! Such a trace waits under a hidden name, `.NAME.idle-PID`, so that it displaces nothing unless it is kept.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub fn affixed(path: &Path, before: &str, after: &str) -> PathBuf {
    path.with_file_name(OsString::from_iter([before.as_ref(), path.file_name().unwrap_or_default(), after.as_ref()]))
}

/// The hidden file, and when its process ended. The file is removed on drop.
#[derive(Default)]
pub struct LastIdle(Option<(PathBuf, SystemTime)>);

impl LastIdle {
    /// Removes either this file or the one that was offered before.
    pub fn offer(&mut self, hidden: PathBuf, ended: SystemTime) {
        if self.0.as_ref().is_some_and(|(_, last)| *last > ended) {
            let _ = fs::remove_file(hidden);
        } else if let Some((earlier, _)) = self.0.replace((hidden.clone(), ended)).filter(|(it, _)| *it != hidden) {
            let _ = fs::remove_file(earlier);
        }
    }

    /// Hides and offers a trace whose process could not do so itself.
    pub fn take_over(&mut self, path: &Path, hidden: PathBuf, ended: SystemTime) {
        if self.0.as_ref().is_none_or(|(_, last)| *last <= ended) && fs::rename(path, &hidden).is_ok() {
            self.offer(hidden, ended);
        }
    }

    /// Gives the trace the name that its process wanted.
    pub fn keep(&mut self) -> Option<PathBuf> {
        let (hidden, _) = self.0.as_ref().filter(|(hidden, _)| hidden.is_file())?;
        let wanted = hidden.with_file_name(OsStr::from_bytes(hidden.file_stem()?.as_bytes().strip_prefix(b".")?));
        if wanted.metadata().is_ok_and(|found| found.is_file() && found.len() > 0) {
            fs::rename(&wanted, place_for(&wanted)).ok()?;
        }
        fs::rename(hidden, &wanted).ok()?;
        Some(wanted)
    }
}

impl Drop for LastIdle {
    fn drop(&mut self) {
        self.0.iter().for_each(|(hidden, _)| _ = fs::remove_file(hidden));
    }
}

/// Where the file at `path` makes way to. A live process that has submitted nothing locks the byte whose offset is its
/// id, and looks for its file under that id.
fn place_for(path: &Path) -> PathBuf {
    // SAFETY: all zeros is a `flock`, for the whole file.
    let mut mark: libc::flock = unsafe { std::mem::zeroed() };
    mark.l_type = libc::F_WRLCK as _;
    // SAFETY: the descriptor is open, and this action takes a pointer to a `flock`.
    let ask = |file: File| unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut mark) } == 0;
    if !(File::open(path).is_ok_and(ask) && mark.l_len == 1) {
        return affixed(path, "", ".old");
    }
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{}", mark.l_start));
    name.extend(path.extension().into_iter().flat_map(|extension| [".".as_ref(), extension]));
    path.with_file_name(name)
}

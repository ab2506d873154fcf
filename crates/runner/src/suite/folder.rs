//! Finding the traces below a folder, by their content.

use std::collections::HashSet;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use vkreplay_formats::{Error as TraceError, Trace};

use super::settings::{Entry, Settings};
use crate::text::shown;
use crate::{Error, files};

/// Whether the file is our trace or GFXReconstruct's.
pub(super) fn is_any_trace(path: &Path) -> bool {
    files::is_trace(path) || matches!(Trace::open(path), Err(TraceError::GfxReconstruct))
}

/// The traces below `root`. `warnings` gets a line for each file that is left out though it may be meant as one.
pub(super) fn scan(root: &Path, given: &Settings, warnings: &mut Vec<String>) -> Result<Vec<Entry>, Error> {
    let (mut paths, mut entries) = (Vec::new(), Vec::new());
    list(root, &mut HashSet::new(), &mut paths)?;
    for path in paths {
        let is_named_as_trace = has_extension(&path, &["bin", "gfxr"]);
        // A trace that was emptied or never fetched must fail, not drop out of the run unseen.
        let is_meant_as_trace = match Trace::open(&path) {
            Err(TraceError::Io(_) | TraceError::Empty) => is_named_as_trace,
            Err(TraceError::Foreign) if !is_named_as_trace => false,
            Err(TraceError::Foreign) if is_lfs_pointer(&path) => true,
            Err(cause @ (TraceError::Foreign | TraceError::GfxReconstruct)) => {
                warnings.push(format!("{} is left out: {cause}", shown(&path)));
                false
            }
            _ => true,
        };
        if is_meant_as_trace {
            let name = path.strip_prefix(root).unwrap_or(&path).to_string_lossy().into_owned();
            entries.push(Entry { name, path, settings: given.clone() });
        }
    }
    Ok(entries)
}

fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    extensions.iter().any(|extension| path.extension().is_some_and(|own| own == *extension))
}

fn is_lfs_pointer(path: &Path) -> bool {
    let mut start = String::new();
    let read = fs::File::open(path).and_then(|file| file.take(200).read_to_string(&mut start));
    read.is_ok() && start.starts_with("version ") && start.contains("\noid sha256:")
}

/// Lists files in order of name. Leaves out hidden ones, baselines, and the earlier captures that `capture` keeps.
fn list(folder: &Path, visited: &mut HashSet<PathBuf>, files: &mut Vec<PathBuf>) -> Result<(), Error> {
    let unreadable = |cause| Error::unreadable(folder, cause);
    if !visited.insert(fs::canonicalize(folder).map_err(unreadable)?) {
        return Ok(());
    }
    let entries = fs::read_dir(folder).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let mut entries = entries.map_err(unreadable)?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let path = entry.path();
        if entry.file_name().as_encoded_bytes().starts_with(b".") || has_extension(&path, &["old", "baseline"]) {
            continue;
        }
        match path.is_dir() {
            true => list(&path, visited, files)?,
            false => files.push(path),
        }
    }
    Ok(())
}

//! A new trace that a command makes from another.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;
use vkreplay_formats::Header;
use vkreplay_formats::container::Writer;

use crate::exit::Failure;
use crate::terminal::shown;

pub struct Output {
    pub path: PathBuf,
    /// Its path, fit for a terminal.
    pub name: String,
}

impl Output {
    /// Refuses the input itself, and anything that a file cannot replace.
    pub fn new(path: PathBuf, input: &Path) -> Result<Self, Failure> {
        let name = shown(&path);
        let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
        if identity(&path) == identity(input) {
            return Err(Failure::usage(format_args!("{name} is the trace itself; name another file with -o")));
        }
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(Failure::usage(format_args!("{name} is not a regular file; name one with -o")));
        }
        Ok(Self { path, name })
    }

    pub fn failure(&self, error: io::Error) -> Failure {
        Failure::usage(format_args!("cannot write {} ({error}); name another place with -o", self.name))
    }

    /// A trace under a temporary name in the same folder, which is removed unless it is kept.
    pub fn draft(&self, header: &Header) -> Result<(Writer, TempPath), Failure> {
        vkreplay_debugger::trim::draft(&self.path, header).map_err(|error| self.failure(error))
    }

    pub fn keep(&self, draft: TempPath) -> Result<(), Failure> {
        draft.persist(&self.path).map_err(|error| self.failure(error.error))
    }
}

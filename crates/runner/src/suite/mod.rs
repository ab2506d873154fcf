//! Which traces to run, and how: from a folder, a single trace or a TOML file.

mod file;
mod folder;
mod settings;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use vkreplay_model::text::safe;

pub use self::settings::{Entry, Settings};
use crate::baseline::Baseline;
use crate::text::shown;
use crate::{Error, files};

#[derive(Debug)]
pub struct Suite {
    /// The folder that holds the traces or the suite's file.
    pub root: PathBuf,
    pub entries: Vec<Entry>,
    /// Files that were left out though they may have been meant as traces.
    pub warnings: Vec<String>,
}

impl Suite {
    /// `given` are the settings from the command line. A suite of no traces is an error.
    pub fn load(target: &Path, given: &Settings) -> Result<Self, Error> {
        let is_folder = std::fs::metadata(target).map_err(|cause| Error::unreadable(target, cause))?.is_dir();
        let root = if is_folder { target } else { files::parent(target) };
        let mut suite = Self { root: root.to_owned(), entries: Vec::new(), warnings: Vec::new() };
        if is_folder {
            suite.entries = folder::scan(root, given, &mut suite.warnings)?;
        } else if folder::is_any_trace(target) {
            let name = target.file_name().unwrap_or_default().to_string_lossy().into_owned();
            suite.entries.push(Entry { name, path: target.to_owned(), settings: given.clone() });
        } else {
            suite.entries = file::read(target, given)?;
        }
        if suite.entries.is_empty() {
            let advice = match suite.warnings.first() {
                Some(warning) => warning,
                None if is_folder => "put some there with `vkreplay capture -o FILE`",
                None => "give each a [[trace]] table with its path",
            };
            return Err(Error::Usage(format!("{} has no traces; {advice}", shown(target))));
        }
        suite.check_names(target)?;
        Ok(suite)
    }

    /// Keeps only the traces that have one of these names.
    pub fn keep_only(&mut self, names: &[String]) -> Result<(), Error> {
        let known = || self.entries.iter().map(|entry| entry.name.as_str());
        if let Some(unknown) = names.iter().find(|name| known().all(|known| known != *name)) {
            let hint = vkreplay_text::nearest(unknown, known()).map(|near| format!("; did you mean {near:?}?"));
            return Err(Error::Usage(format!("no trace is called {unknown:?}{}", hint.unwrap_or_default())));
        }
        self.entries.retain(|entry| names.contains(&entry.name));
        Ok(())
    }

    /// The folder that holds one folder of baselines for each device.
    pub(crate) fn default_baselines(&self) -> PathBuf {
        self.root.join("baselines")
    }

    fn check_names(&self, target: &Path) -> Result<(), Error> {
        let mut seen = HashMap::new();
        for entry in &self.entries {
            if let Some(earlier) = seen.insert(Baseline::folder(Path::new(""), &entry.name), &entry.name) {
                let (target, earlier, name) = (shown(target), safe(earlier), safe(&entry.name));
                return Err(Error::Usage(format!(
                    "{target}: `{earlier}` and `{name}` would share a baseline; give one of them another name"
                )));
            }
        }
        Ok(())
    }
}

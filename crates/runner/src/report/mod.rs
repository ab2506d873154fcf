//! Results as files: a folder with a static page, and JUnit XML.

mod html;
mod junit;
mod plot;

use std::fs;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

pub use junit::write_junit;

use crate::{Error, Picture, Results, files};

pub(crate) const RESULTS_FILE: &str = "results.json";

/// A folder with `index.html`, `results.json` and the pictures, which are named by their content.
pub struct Report(PathBuf);

impl Report {
    /// Makes the folder at once, so that a wrong path is noticed before the run and not after it.
    pub fn create(folder: &Path) -> Result<Self, Error> {
        fs::create_dir_all(folder).map_err(|cause| Error::unwritable(folder, cause))?;
        Ok(Self(folder.to_owned()))
    }

    pub fn page(&self) -> PathBuf {
        self.0.join("index.html")
    }

    pub fn write(&self, results: &Results) -> Result<(), Error> {
        let path = self.0.join(RESULTS_FILE);
        let json = serde_json::to_vec(results).map_err(|cause| Error::unwritable(&path, cause.into()))?;
        files::write(&path, json)?;
        files::write(&self.page(), html::page(results).into_string())
    }

    /// Whether writing the report would replace this file.
    pub(crate) fn holds(&self, path: &Path) -> bool {
        fs::canonicalize(path)
            .is_ok_and(|path| fs::canonicalize(self.0.join(RESULTS_FILE)).is_ok_and(|own| own == path))
    }

    /// Stores a picture, and gives its path below the folder.
    pub(crate) fn add(&self, picture: &Picture) -> Result<String, Error> {
        self.add_png(&picture.to_png().map_err(|cause| Error::unwritable(&self.0, cause))?)
    }

    /// Copies a picture from another report. `None` if it is not there, or `name` is not one that a report gives.
    pub(crate) fn adopt(&self, other: &Path, name: &str) -> Result<Option<String>, Error> {
        let hash =
            name.strip_prefix("pictures/").and_then(|name| u64::from_str_radix(name.strip_suffix(".png")?, 16).ok());
        let png = hash.and_then(|hash| fs::read(other.join(name)).ok().filter(|png| xxh3_64(png) == hash));
        png.map(|png| self.add_png(&png)).transpose()
    }

    fn add_png(&self, png: &[u8]) -> Result<String, Error> {
        let name = format!("pictures/{:016x}.png", xxh3_64(png));
        files::write(&self.0.join(&name), png).map(|()| name)
    }
}

//! Reads the product's source files, for tests of what the compiler does not check.
//!
//! [`Sources`] has a crate's modules with the names that each defines and uses. [`imports`] finds cycles among its
//! files and folders, and `cargo run -p vkreplay-sources -- FOLDER` shows those of one crate. Test code and `generated` folders are
//! left out.

pub mod imports;
mod modules;

use std::path::{Path, PathBuf};

pub use modules::{Module, Sources};

/// The folders of the crates that are not tests.
pub fn product_crates() -> Vec<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("this crate is in `tests`");
    let entries = |folder: PathBuf| folder.read_dir().expect("the folder exists").flatten().map(|entry| entry.path());
    let mut folders: Vec<_> = entries(root.to_owned()).chain(entries(root.join("crates"))).collect();
    folders.retain(|folder| folder.join("Cargo.toml").exists() && !folder.ends_with("fuzz"));
    folders.sort();
    folders
}

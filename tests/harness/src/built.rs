//! Finds what the workspace builds.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, PoisonError};
use std::{env, fs};

/// The root of the checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("the harness is two folders down")
}

/// Where cargo leaves what it builds in the profile of the running binary.
pub(crate) fn output_folder() -> PathBuf {
    let this = env::current_exe().expect("the running binary has a path");
    this.ancestors().skip(1).find(|folder| !folder.ends_with("deps")).expect("it is in a folder").to_owned()
}

/// The path of `file`, which `package` builds, in the profile of the running binary.
///
/// `cargo test` does not build other packages' binaries, so this does, once a process: a test never meets a stale one.
/// `VKREPLAY_PREBUILT=1` says that the caller has just built the workspace.
pub fn built(package: &str, file: &str) -> PathBuf {
    static FRESH: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

    let folder = output_folder();
    let mut fresh = FRESH.lock().unwrap_or_else(PoisonError::into_inner);
    if env::var_os("VKREPLAY_PREBUILT").is_none() && !fresh.contains(package) {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(repository()).args(["build", "--quiet", "--package", package]);
        cargo.args(folder.ends_with("release").then_some("--release"));
        // Cargo describes the package under test in these; build scripts that watch them would run again.
        for (name, _) in env::vars_os() {
            if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
                cargo.env_remove(name);
            }
        }
        let output = cargo.output().expect("cargo starts");
        assert!(output.status.success(), "{package} does not build:\n{}", String::from_utf8_lossy(&output.stderr));
        fresh.insert(package.to_owned());
    }
    let path = folder.join(file);
    assert!(path.exists(), "{} is missing; run `cargo build --workspace`", path.display());
    path
}

/// The product.
pub fn vkreplay_binary() -> PathBuf {
    built("vkreplay", "vkreplay")
}

/// Where `scripts/setup` unpacked the drivers.
pub(crate) fn unpacked(name: &str) -> PathBuf {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let cache = || variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    let lab = variable("VKREPLAY_LAB").or_else(|| Some(cache()?.join("vkreplay/lab"))).expect("HOME is set");
    let path = lab.join(name);
    assert!(path.exists(), "{} is missing; run scripts/setup", path.display());
    path
}

/// The lines `NAME=VALUE` of a file that `scripts/setup` wrote; none if there is no such file.
pub(crate) fn variables_in(file: &Path) -> Vec<(String, String)> {
    let lines = fs::read_to_string(file).unwrap_or_default();
    lines.lines().filter_map(|line| line.split_once('=')).map(|(name, value)| (name.into(), value.into())).collect()
}

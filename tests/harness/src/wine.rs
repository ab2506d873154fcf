//! Builds Windows programs, and gives each run of one a Wine of its own.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};
use std::{fs, process};

use crate::built::{output_folder, repository, unpacked, variables_in};

/// Compiles `tests/windows/NAME.c`, once a process, and gives the path of `NAME.exe`.
pub fn windows_executable(name: &str) -> PathBuf {
    compile(name, "x86_64")
}

pub(crate) fn compile(name: &str, architecture: &str) -> PathBuf {
    static FRESH: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

    let folder = output_folder().join("windows").join(architecture);
    let path = folder.join(format!("{name}.exe"));
    let mut fresh = FRESH.lock().unwrap_or_else(PoisonError::into_inner);
    if !fresh.contains(&path) {
        fs::create_dir_all(&folder).expect("the build folder is writable");
        // Another process may be running the old one.
        let draft = folder.join(format!("{}.exe", process::id()));
        let mut compiler = Command::new(format!("{architecture}-w64-mingw32-gcc"));
        compiler.args(["-O2", "-Wall", "-Werror", "-o"]).arg(&draft);
        compiler.arg(repository().join(format!("tests/windows/{name}.c")));
        let output = compiler.args(["-ld3d9", "-ld3d11", "-ld3dcompiler", "-ldxguid"]).output();
        let output = output.expect("mingw's compiler is missing; run scripts/setup");
        assert!(output.status.success(), "{name}.c does not build:\n{}", String::from_utf8_lossy(&output.stderr));
        fs::rename(draft, &path).expect("the build folder is writable");
        fresh.insert(path.clone());
    }
    path
}

/// Makes a prefix for `command`, which then starts Wine cold.
pub(crate) fn prepare(command: &mut Command, prefix: &Path) {
    let copied = Command::new("cp").arg("-a").arg(unpacked("wine/prefix")).arg(prefix).status();
    assert!(copied.is_ok_and(|status| status.success()), "cannot copy Wine's prefix");
    command.env("WINEPREFIX", prefix).envs(variables_in(&unpacked("wine/env")));
}

/// Ends what still runs in a command's prefix when it is dropped.
pub(crate) struct Server(Command);

impl Server {
    pub fn of(command: &Command) -> Option<Self> {
        let variable = |wanted: &str| command.get_envs().find(|(name, _)| *name == wanted)?.1;
        let mut stop = Command::new("timeout");
        stop.arg("30").arg(repository().join("scripts/lib/stop-wine")).stdin(Stdio::null()).env_clear();
        for name in ["WINEPREFIX", "PATH", "LD_LIBRARY_PATH"] {
            stop.env(name, variable(name)?);
        }
        Some(Self(stop))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.status();
    }
}

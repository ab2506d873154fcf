//! Programs for another processor, with its own drivers, loader and witness.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fmt};

use crate::built::{output_folder, repository, unpacked};
use crate::{Driver, Loader, Program};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Processor {
    /// 32-bit x86, which the kernel runs itself.
    I686,
    /// Under `qemu-aarch64`.
    Aarch64,
}

impl fmt::Display for Processor {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

fn setting(name: &str, paths: &[PathBuf]) -> OsString {
    let paths = Vec::from_iter(paths.iter().map(|path| path.as_os_str()));
    OsString::from_iter([name.as_ref(), "=".as_ref(), paths.join(":".as_ref()).as_os_str()])
}

impl Processor {
    /// The path of a file that `scripts/build-test-programs` builds, which is run once a process as [`built`](crate::built)
    /// runs cargo.
    pub fn built(self, file: &str) -> PathBuf {
        static FRESH: [OnceLock<()>; 2] = [const { OnceLock::new() }; 2];
        let target = output_folder().with_file_name("");
        FRESH[self as usize].get_or_init(|| {
            if env::var_os("VKREPLAY_PREBUILT").is_none() {
                let mut script = Command::new(repository().join("scripts/build-test-programs"));
                let output = script.arg(self.to_string()).env("CARGO_TARGET_DIR", &target).output().expect("it starts");
                assert!(output.status.success(), "no build for {self}:\n{}", String::from_utf8_lossy(&output.stderr));
            }
        });
        let path = target.join(format!("cross/{self}-unknown-linux-gnu/debug/{file}"));
        assert!(path.exists(), "{} is missing; run `scripts/build-test-programs {self}`", path.display());
        path
    }

    pub fn unpacked(self, name: &str) -> PathBuf {
        unpacked(&format!("{self}/{name}"))
    }

    /// An executable of this processor's, on lavapipe, SwiftShader or the null driver.
    pub fn program_on(self, driver: Driver, loader: Loader, executable: &Path) -> Program {
        let libraries = (loader == Loader::New).then_some("loader").into_iter().chain(["lib"]);
        let settings = [
            setting("LD_LIBRARY_PATH", &Vec::from_iter(libraries.map(|name| self.unpacked(name)))),
            setting("LD_PRELOAD", &[self.built("libvkreplay_witness.so")]),
            setting("VK_DRIVER_FILES", &[self.unpacked(&format!("drivers/{driver:?}.json").to_lowercase())]),
            setting("XDG_DATA_DIRS", &[self.unpacked("share")]),
        ];
        let launcher = match self {
            Self::I686 => vec![self.unpacked("lib/ld-linux.so.2")],
            Self::Aarch64 => vec![self.unpacked("qemu-aarch64"), "-L".into(), self.unpacked("root")],
        };
        Program::new("env").args(settings).args(launcher).args([executable])
    }

    /// The same on lavapipe, under the new loader.
    pub fn program(self, executable: &Path) -> Program {
        self.program_on(Driver::Lavapipe, Loader::New, executable)
    }

    /// One of [`sample_names`](crate::sample_names).
    pub fn sample(self, name: &str) -> Program {
        self.program(&self.built("vkreplay-samples")).args([name])
    }
}

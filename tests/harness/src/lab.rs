//! The environment that programs run in.

use std::env;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tempfile::TempDir;

use crate::built::{built, repository, unpacked};
use crate::display::Display;
use crate::machine;
use crate::process::{Process, limit_memory};
use crate::{Driver, Program, Run, wine};

pub const VALIDATION_LAYER: &str = "VK_LAYER_KHRONOS_validation";
const DISCRETE_LAYER: &str = "VK_LAYER_VKREPLAY_test_discrete";
const FAULT_LAYER: &str = "VK_LAYER_VKREPLAY_test_fault";
const PINNING_LAYER: &str = "VK_LAYER_VKREPLAY_test_pinning";
const SHARING_LAYER: &str = "VK_LAYER_VKREPLAY_test_sharing";
/// In the order in which they are stacked.
const TEST_LAYERS: [&str; 4] = [FAULT_LAYER, DISCRETE_LAYER, PINNING_LAYER, SHARING_LAYER];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loader {
    /// Knows Vulkan 1.4.
    New,
    /// The distribution's.
    System,
}

/// A scratch folder and an environment: at first lavapipe 25, the new loader, no layer and no display.
///
/// Each setter returns a variant that shares the folder and the display. The folder is the working folder and the home
/// of every process, which inherits nothing else but `PATH`. It is kept when a test fails.
#[derive(Clone)]
pub struct Lab {
    display: Option<Arc<Display>>,
    watches: bool,
    scratch: Arc<Scratch>,
    driver: Driver,
    loader: Option<Loader>,
    layers: Vec<String>,
    env: Vec<(OsString, OsString)>,
    time_limit: Duration,
    memory_limit: u64,
}

struct Scratch {
    folder: TempDir,
    names_given: AtomicU32,
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.folder.disable_cleanup(true);
            eprintln!("the test's files are kept in {}", self.folder.path().display());
        }
    }
}

impl Default for Lab {
    fn default() -> Self {
        Self::new()
    }
}

impl Lab {
    pub fn new() -> Self {
        let folder = TempDir::with_prefix("vkreplay-test-").expect("the temporary folder is writable");
        machine::link_wanted_layers(&folder.path().join(".lab/share")).expect("the scratch folder is writable");
        Self {
            display: None,
            watches: true,
            scratch: Arc::new(Scratch { folder, names_given: AtomicU32::new(0) }),
            driver: Driver::Lavapipe,
            loader: None,
            layers: Vec::new(),
            env: Vec::new(),
            time_limit: Duration::from_secs(180),
            memory_limit: 6144,
        }
    }

    fn with(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut variant = self.clone();
        change(&mut variant);
        variant
    }

    /// SwiftShader gets the system's loader unless told otherwise: it refuses a Vulkan 1.4 instance.
    pub fn driver(&self, driver: Driver) -> Self {
        self.with(|lab| lab.driver = driver)
    }

    /// Moves to the same driver of Mesa 26, if the sample needs that and the lab has one.
    pub fn for_sample(&self, name: &str) -> Self {
        static NEWER: OnceLock<String> = OnceLock::new();
        let list = NEWER.get_or_init(|| Lab::new().run(&Program::sample("--list-mesa-26")).succeeds().stdout);
        let needs_newer = list.lines().any(|line| line.split('\t').next() == Some(name));
        self.driver(match self.driver {
            Driver::Lavapipe if needs_newer => Driver::Lavapipe26,
            Driver::Radv if needs_newer => Driver::Radv26,
            driver => driver,
        })
    }

    pub fn loader(&self, loader: Loader) -> Self {
        self.with(|lab| lab.loader = Some(loader))
    }

    /// Starts a private X server. The witness then fills in [`Run::frames`].
    pub fn x11(&self) -> Self {
        self.with(|lab| lab.display = Some(Arc::new(Display::x11())))
    }

    /// Starts a private Wayland compositor.
    pub fn wayland(&self) -> Self {
        self.with(|lab| lab.display = Some(Arc::new(Display::wayland(&self.path(".lab")))))
    }

    pub fn without_display(&self) -> Self {
        self.with(|lab| lab.display = None)
    }

    /// For timing: the witness reads every pixel, and asks the X server about every frame.
    pub fn without_witness(&self) -> Self {
        self.with(|lab| lab.watches = false)
    }

    /// Adds a layer below those added so far. The test layers stay next to the driver, being a part of it.
    pub fn layer(&self, name: &str) -> Self {
        self.with(|lab| {
            if !lab.layers.iter().any(|layer| layer == name) {
                lab.layers.push(name.to_owned());
                lab.layers.sort_by_key(|layer| TEST_LAYERS.iter().position(|test| test == layer));
            }
        })
    }

    /// Adds the validation layer, for [`Run::validation_errors`].
    pub fn validated(&self) -> Self {
        self.layer(VALIDATION_LAYER)
    }

    /// Makes lavapipe behave like a discrete card.
    pub fn discrete(&self) -> Self {
        self.layer(DISCRETE_LAYER)
    }

    /// Gives lavapipe `bufferDeviceAddressCaptureReplay`.
    pub fn pinning(&self) -> Self {
        self.layer(PINNING_LAYER)
    }

    /// Gives lavapipe dma-bufs, format modifiers, sync files and shared timelines.
    pub fn sharing(&self) -> Self {
        self.layer(SHARING_LAYER)
    }

    /// Plants a fault in the driver: `corrupt:FRAME:DRAW`, or `crash`, `hang` or `lose` with `:COMMAND:N`.
    pub fn fault(&self, fault: &str) -> Self {
        self.layer(FAULT_LAYER).env("TEST_FAULT", fault)
    }

    /// Installs RenderDoc's implicit layer for the lab's user.
    pub fn with_renderdoc(&self) -> Self {
        self.env("XDG_DATA_HOME", unpacked("renderdoc"))
    }

    pub fn env(&self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.with(|lab| lab.env.push((name.into(), value.as_ref().into())))
    }

    pub fn time_limit(&self, seconds: u64) -> Self {
        self.with(|lab| lab.time_limit = Duration::from_secs(seconds))
    }

    pub fn memory_limit(&self, mebibytes: u64) -> Self {
        self.with(|lab| lab.memory_limit = mebibytes)
    }

    pub fn folder(&self) -> &Path {
        self.scratch.folder.path()
    }

    /// The path of a file in the scratch folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    /// A path in the scratch folder that no other call returns.
    pub(crate) fn fresh_path(&self, stem: &str, extension: &str) -> PathBuf {
        self.path(&format!("{stem}-{}.{extension}", self.scratch.names_given.fetch_add(1, Ordering::Relaxed)))
    }

    pub(crate) fn has_hardware_driver(&self) -> bool {
        self.driver.variables().iter().any(|(_, value)| value.contains("drm_shim"))
    }

    pub(crate) fn has_witness(&self) -> bool {
        self.watches && self.display.as_ref().is_some_and(|display| display.variable == "DISPLAY")
    }

    /// Runs `program` to its end, whatever its exit code.
    #[track_caller]
    pub fn run(&self, program: &Program) -> Run {
        self.spawn(program).wait()
    }

    #[track_caller]
    pub fn vkreplay(&self, arguments: &[&str]) -> Run {
        self.run(&Program::vkreplay(arguments))
    }

    pub fn spawn(&self, program: &Program) -> Process {
        let mut command = self.command(program);
        let log = self.fresh_path(".lab/frames", "txt");
        if self.has_witness() {
            let mut preloads = built("vkreplay-witness", "libvkreplay_witness.so").into_os_string();
            if let Some((_, Some(others))) = command.get_envs().find(|(name, _)| *name == "LD_PRELOAD") {
                preloads.extend([":".as_ref(), others]);
            }
            command.env("LD_PRELOAD", preloads).env("WITNESS_LOG", &log);
            command.envs(program.stop_after.map(|frames| ("WITNESS_STOP", frames.to_string())));
        } else {
            assert!(program.stop_after.is_none(), "only a lab with X11 can stop {:?} at a frame", program.words);
        }
        Process::spawn(command, self.time_limit, log)
    }

    /// The bare command, with the environment and the memory limit but with no time limit and no witness.
    pub fn command(&self, program: &Program) -> Command {
        let mut libraries = vec![unpacked("lib")];
        let mut data = vec![unpacked("share"), self.path(".lab/share")];
        let default_loader = if self.driver == Driver::SwiftShader { Loader::System } else { Loader::New };
        if self.loader.unwrap_or(default_loader) == Loader::New {
            libraries.push(unpacked("loader"));
        }
        if program.uses_zink {
            libraries.push(unpacked("zink"));
        }
        libraries.extend(program.uses_egl.then(|| unpacked("egl")));
        if self.layers.iter().any(|layer| TEST_LAYERS.contains(&layer.as_str())) {
            libraries.extend(built("vkreplay-test-layers", "libvkreplay_test_layers.so").parent().map(Path::to_owned));
            // Last, because older loaders stack layers in the order in which they find them.
            data.push(repository().join("tests/layers/share"));
        }
        let mut path = Vec::from_iter(program.uses_wine.then(|| unpacked("wine/bin")));
        path.extend(env::split_paths(&env::var_os("PATH").unwrap_or_default()).chain(["/usr/games".into()]));

        let mut command = Command::new(&program.words[0]);
        command.args(&program.words[1..]).current_dir(self.folder()).env_clear();
        if program.uses_wine {
            wine::prepare(&mut command, &self.fresh_path(".lab/wine", "prefix"));
        }
        command
            .env("PATH", env::join_paths(path).expect("no colon in the paths"))
            .env("HOME", self.folder())
            .env("XDG_RUNTIME_DIR", self.path(".lab"))
            .envs(machine::empty_settings())
            .envs(machine::layer_switches())
            .env("XDG_DATA_DIRS", env::join_paths(data).expect("no colon in the paths"))
            .env("LD_LIBRARY_PATH", env::join_paths(libraries).expect("no colon in the paths"))
            .env("MESA_SHADER_CACHE_DIR", unpacked("").join("shader-cache"))
            .env("VK_DRIVER_FILES", self.driver.manifest())
            .envs(self.driver.variables())
            // Keeps standard output for results.
            .env("VK_KHRONOS_VALIDATION_LOG_FILENAME", "/dev/stderr")
            .envs((!self.layers.is_empty()).then(|| ("VK_INSTANCE_LAYERS", self.layers.join(":"))))
            .envs(self.display.as_ref().map(|display| (display.variable, &display.address)))
            .envs(self.env.iter().chain(&program.env).cloned());
        limit_memory(&mut command, self.memory_limit);
        command
    }
}

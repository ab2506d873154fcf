//! What a lab can run: any command, our samples, and the table of real programs.

use std::ffi::{OsStr, OsString};

use crate::built::{built, unpacked, vkreplay_binary};
use crate::{Lab, windows_executable, wine};

/// The names that [`Program::real`] takes, beside `vkcube-wayland`.
pub const REAL_PROGRAMS: [&str; 6] = ["vkcube", "vkd3d-gears", "mpv", "glxgears", "glmark2", "neverball"];

/// A command line, with the environment that it needs.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) words: Vec<OsString>,
    pub(crate) env: Vec<(OsString, OsString)>,
    pub(crate) uses_zink: bool,
    pub(crate) uses_egl: bool,
    pub(crate) uses_wine: bool,
    /// The witness ends the program after this many frames.
    pub(crate) stop_after: Option<usize>,
}

impl Program {
    pub fn new(executable: impl AsRef<OsStr>) -> Self {
        let words = vec![executable.as_ref().into()];
        Self { words, env: Vec::new(), uses_zink: false, uses_egl: false, uses_wine: false, stop_after: None }
    }

    pub fn vkreplay(arguments: &[&str]) -> Self {
        Self::new(vkreplay_binary()).args(arguments)
    }

    /// One of [`sample_names`].
    pub fn sample(name: &str) -> Self {
        Self::new(built("vkreplay-samples", "vkreplay-samples")).args([name])
    }

    /// `tests/windows/NAME.c`, under Wine and DXVK.
    pub fn windows(name: &str) -> Self {
        Self::new("wine").args([windows_executable(name)]).with_wine()
    }

    /// The same as a 32-bit program, which Wine runs in a 64-bit process through WoW64.
    pub fn windows_32(name: &str) -> Self {
        Self::new("wine").args([wine::compile(name, "i686")]).with_wine()
    }

    /// Puts `wine` on the `PATH`. Each run has a new prefix, so Wine starts cold, and ends with the run.
    pub fn with_wine(mut self) -> Self {
        self.uses_wine = true;
        self
    }

    /// One of [`REAL_PROGRAMS`], stopped after 30 frames. OpenGL programs use Zink with descriptor sets.
    pub fn real(name: &str) -> Self {
        let program = Self::new(name).stop_after(30);
        match name {
            "vkcube" | "vkcube-wayland" | "vkd3d-gears" => program,
            "mpv" => program
                .args(["--no-config", "--really-quiet", "--ao=null", "--vo=gpu-next", "--gpu-api=vulkan"])
                .args([&format!("--vulkan-device={}", device_name(&Lab::new())), "av://lavfi:testsrc2"]),
            "glxgears" => program.zink("lazy"),
            "glmark2" => program.args(["--size", "320x240", "-b", "refract:duration=600"]).zink("lazy"),
            "neverball" => program.env("SDL_AUDIODRIVER", "dummy").zink("lazy"),
            _ => panic!("{name} is not in the table of real programs"),
        }
    }

    /// vkcube, ending by itself after `frames` frames. It draws the same pictures on every run.
    pub fn vkcube(frames: usize) -> Self {
        Self::new("vkcube").args(["--c", &frames.to_string()])
    }

    pub fn renderdoccmd(arguments: &[&str]) -> Self {
        Self::new(unpacked("renderdoc/renderdoccmd")).args(arguments)
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.words.extend(arguments.into_iter().map(|argument| argument.as_ref().into()));
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.env.push((name.into(), value.as_ref().into()));
        self
    }

    /// Has a program that names its device name that of `lab`, and Zink take a hardware driver if `lab` has one.
    pub fn on(mut self, lab: &Lab) -> Self {
        for word in self.words.iter_mut().filter(|word| word.to_string_lossy().starts_with("--vulkan-device=")) {
            *word = format!("--vulkan-device={}", device_name(lab)).into();
        }
        match self.uses_zink && lab.has_hardware_driver() {
            true => self.env("LIBGL_ALWAYS_SOFTWARE", "0").env("LIBGL_KOPPER_DRI2", "1"),
            false => self,
        }
    }

    /// Runs OpenGL on Vulkan, with descriptor sets (`lazy`) or descriptor buffers (`db`).
    pub fn zink(mut self, descriptors: &str) -> Self {
        self.uses_zink = true;
        self.env("LIBGL_ALWAYS_SOFTWARE", "1")
            .env("__GLX_VENDOR_LIBRARY_NAME", "mesa")
            .env("MESA_LOADER_DRIVER_OVERRIDE", "zink")
            .env("GALLIUM_DRIVER", "zink")
            .env("ZINK_DESCRIPTORS", descriptors)
    }

    /// Runs EGL on Zink over the driver's render node, as a desktop does.
    pub fn zink_on_render_node(mut self) -> Self {
        (self.uses_zink, self.uses_egl) = (true, true);
        self.env("MESA_LOADER_DRIVER_OVERRIDE", "zink")
            .env("LIBGL_KOPPER_DRI2", "1")
            .env("__EGL_VENDOR_LIBRARY_FILENAMES", crate::built::unpacked("egl/50_mesa.json"))
    }

    /// Has the witness send SIGTERM, or the signal in `WITNESS_SIGNAL`, once `frames` frames are on screen.
    pub fn stop_after(mut self, frames: usize) -> Self {
        self.stop_after = Some(frames);
        self
    }

    /// This program, started by `launcher`, whose arguments come first.
    pub fn under(mut self, launcher: Program) -> Self {
        self.words.splice(..0, launcher.words);
        self.env.splice(..0, launcher.env);
        self
    }

    /// This program under `vkreplay capture -o TRACE OPTIONS --`.
    pub fn captured(self, trace: &str, options: &[&str]) -> Self {
        self.under(Self::vkreplay(&["capture", "-o", trace]).args(options).args(["--"]))
    }
}

/// mpv takes a software device only by its full name, which depends on the processor.
fn device_name(lab: &Lab) -> String {
    let summary = lab.without_display().run(&Program::new("vulkaninfo").args(["--summary"])).succeeds().stdout;
    let name = summary.lines().find(|line| line.contains("deviceName")).and_then(|line| line.split_once("= "));
    name.expect("vulkaninfo names the device").1.to_owned()
}

/// The names of our sample programs.
pub fn sample_names() -> Vec<String> {
    let list = Lab::new().run(&Program::sample("--list")).succeeds().stdout;
    list.lines().filter_map(|line| line.split_whitespace().next()).map(str::to_owned).collect()
}

//! `vkreplay doctor`: what works on this machine, and how to mend what does not.

mod probe;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs};

use serde::Serialize;
use vkreplay_formats::Trace;
use vkreplay_model::text::safe;

use self::probe::Vulkan;
use super::capture::environment::load_layer;
use crate::exit::{self, Outcome};
use crate::layer::{self, INSTALLED, Library, Width, variable};
use crate::terminal::{print_json, shown};

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Be the process that talks to the drivers
    #[arg(long, hide = true)]
    probe: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    /// Capture and replay work, but could work better.
    Note,
    Problem,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    status: Status,
    found: String,
    advice: Option<&'static str>,
}

impl Check {
    fn ok(name: &'static str, found: impl Display) -> Self {
        Self { name, status: Status::Ok, found: found.to_string(), advice: None }
    }

    fn note(name: &'static str, found: impl Display, advice: &'static str) -> Self {
        Self { status: Status::Note, advice: Some(advice), ..Self::ok(name, found) }
    }

    fn problem(name: &'static str, found: impl Display, advice: &'static str) -> Self {
        Self { status: Status::Problem, ..Self::note(name, found, advice) }
    }
}

pub fn run(arguments: &Arguments) -> Outcome {
    if arguments.probe {
        // On a line of its own, as layers may print too.
        writeln!(io::stdout(), "\n{}", serde_json::to_string(&probe::vulkan()).map_err(io::Error::other)?)?;
        return Ok(exit::DONE);
    }
    let checks = examine();
    let is_sound = checks.iter().all(|check| check.status != Status::Problem);
    if arguments.json {
        print_json(&serde_json::json!({ "ok": is_sound, "checks": checks }))?;
    } else {
        let mut out = io::stdout().lock();
        for check in &checks {
            let status = ["ok", "note", "PROBLEM"][check.status as usize];
            writeln!(out, "{status:8}{:17}{}", check.name, safe(&check.found))?;
            check.advice.map_or(Ok(()), |advice| writeln!(out, "{:25}{advice}", ""))?;
        }
    }
    Ok(if is_sound { exit::DONE } else { exit::FINDING })
}

fn examine() -> Vec<Check> {
    let (mut checks, libraries) = (Vec::new(), layer::libraries());
    match ask(|command| Ok(command.env_remove(layer::ENABLE))) {
        Ok(Vulkan { loader: None, .. }) => {
            checks.push(Check::problem("loader", "there is no libvulkan.so.1", "Install the package libvulkan1."));
        }
        Ok(vulkan) => {
            checks.extend(vulkan.loader.iter().map(|version| Check::ok("loader", format_args!("Vulkan {version}"))));
            checks.extend(drivers(&vulkan));
            if vulkan.devices.iter().any(|device| device.fault.is_none()) {
                checks.push(display(&vulkan));
                checks.extend(libraries.as_deref().map(carried_layer));
            }
        }
        Err(cause) => {
            let advice = "A driver or a layer is broken; `VK_LOADER_DEBUG=all vulkaninfo` shows which was loaded last.";
            checks.push(Check::problem("driver", format_args!("a trial of Vulkan {cause}"), advice));
        }
    }
    checks.extend(layer::HAS_32_BIT_PROGRAMS.then(|| layer_for_32_bits(&libraries)));
    checks.extend(libraries.as_deref().map(installed_layer));
    checks.push(memory_tracking());
    checks
}

/// Runs the probe. The error completes "a trial …".
fn ask(prepare: impl FnOnce(&mut Command) -> Result<&mut Command, String>) -> Result<Vulkan, String> {
    let cannot_start = |error: io::Error| format!("could not start ({error})");
    let answer = tempfile::NamedTempFile::new().map_err(cannot_start)?;
    let mut command = Command::new(env::current_exe().map_err(cannot_start)?);
    command.args(["doctor", "--probe"]).stdin(Stdio::null()).stdout(answer.reopen().map_err(cannot_start)?);
    let (mut child, start) = (prepare(&mut command)?.spawn().map_err(cannot_start)?, Instant::now());
    let status = loop {
        match child.try_wait().map_err(cannot_start)? {
            Some(status) => break status,
            None if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(5)),
            None => {
                let _ = child.kill().and_then(|()| child.wait());
                return Err("hung".into());
            }
        }
    };
    let answer = fs::read(answer.path()).unwrap_or_default();
    let vulkan = answer.split(|byte| *byte == b'\n').find_map(|line| serde_json::from_slice(line).ok());
    vulkan.filter(|_| status.success()).ok_or_else(|| format!("ended with {status}"))
}

fn drivers(vulkan: &Vulkan) -> Vec<Check> {
    if vulkan.devices.is_empty() {
        let advice = match variable("VK_DRIVER_FILES").or(variable("VK_ICD_FILENAMES")) {
            Some(_) => "VK_DRIVER_FILES or VK_ICD_FILENAMES is set: name a working driver's manifest, or unset it.",
            None => "Install your GPU's Vulkan driver; mesa-vulkan-drivers also has one that needs no GPU.",
        };
        let missing = vkreplay_replay::driver::missing_driver_file().map(|it| format!("; {it}")).unwrap_or_default();
        return vec![Check::problem("driver", format!("no Vulkan driver was found{missing}"), advice)];
    }
    let describe = |(index, device): (usize, &probe::Device)| {
        let kind = if device.is_software { ", in software" } else { "" };
        let found = format!("--gpu {index}: {}, Vulkan {}{kind}", device.name, device.version);
        match &device.fault {
            None => Check::ok("driver", found),
            Some(fault) => {
                Check::problem("driver", format_args!("{found}: {fault}"), "Update this driver, or use another.")
            }
        }
    };
    vulkan.devices.iter().enumerate().map(describe).collect()
}

fn display(vulkan: &Vulkan) -> Check {
    let systems = [("DISPLAY", "X11", "VK_KHR_xcb_surface"), ("WAYLAND_DISPLAY", "Wayland", "VK_KHR_wayland_surface")];
    let mut named = systems.iter().filter(|(name, ..)| variable(name).is_some()).peekable();
    let found = if named.peek().is_some() { "no driver supports the display" } else { "none is named" };
    match named.find(|(.., extension)| vulkan.extensions.iter().any(|offered| offered == extension)) {
        Some((name, system, _)) => Check::ok("display", format_args!("{system}, from {name}")),
        None => Check::note("display", found, "Replay runs off screen; --screenshots saves its frames."),
    }
}

/// Captures the probe, as `vkreplay capture` would.
fn carried_layer(libraries: &[Library]) -> Check {
    let trial = || {
        let folder = tempfile::tempdir().map_err(|error| format!("has no temporary folder ({error})"))?;
        let (trace, mut _unpacked) = (folder.path().join("trial.bin"), None);
        ask(|command| {
            for name in ["VKREPLAY_FRAMES", "VKREPLAY_TRIGGER", "VKREPLAY_PROCESS", "VKREPLAY_FOR"] {
                command.env_remove(name);
            }
            _unpacked =
                load_layer(command, libraries).map_err(|failure| format!("could not start: {}", failure.message))?;
            Ok(command.env("VKREPLAY_OUTPUT", &trace).env("VKREPLAY_REPORT", "/dev/null"))
        })?;
        let submitted = Trace::open(&trace).and_then(|trace| trace.summary()).is_ok_and(|it| it.has_submissions());
        if submitted { Ok(()) } else { Err("left no trace".to_owned()) }
    };
    let advice = "`VK_LOADER_DEBUG=layer vkreplay doctor` shows why the loader did not take the layer.";
    match trial() {
        Ok(()) => Check::ok("layer", "a trial capture works"),
        Err(cause) => Check::problem("layer", format_args!("a trial capture {cause}"), advice),
    }
}

fn layer_for_32_bits(libraries: &Result<Vec<Library>, String>) -> Check {
    let name = "32-bit layer";
    match libraries {
        Err(cause) => Check::problem(name, cause, "Until then nothing can be captured."),
        Ok(libraries) if layer::lacks_32_bit(libraries) => {
            Check::note(name, "this build has none, so 32-bit processes are not captured", layer::GETTING_32_BIT)
        }
        Ok(_) => Check::ok(name, "32-bit processes are captured too"),
    }
}

/// The manifest that the loader finds first.
fn find_manifest(width: Width) -> Option<PathBuf> {
    let list = |name, default: &str| env::split_paths(&variable(name).unwrap_or(default.into())).collect::<Vec<_>>();
    let folders = (layer::user_folder("XDG_CONFIG_HOME", ".config").into_iter())
        .chain(list("XDG_CONFIG_DIRS", "/etc/xdg"))
        .chain(["/etc".into()])
        .chain(layer::user_folder("XDG_DATA_HOME", ".local/share"))
        .chain(list("XDG_DATA_DIRS", "/usr/local/share:/usr/share"));
    folders.map(|folder| INSTALLED.manifest_in(&folder, width)).find(|manifest| manifest.is_file())
}

fn read_library(manifest: &Path) -> Option<Vec<u8>> {
    let contents: serde_json::Value = serde_json::from_slice(&fs::read(manifest).ok()?).ok()?;
    fs::read(manifest.with_file_name("").join(contents["layer"]["library_path"].as_str()?)).ok()
}

fn installed_layer(libraries: &[Library]) -> Check {
    let (name, again) = ("installed layer", "Run `vkreplay install-layer` again.");
    let Some(own) = find_manifest(Width::Own) else {
        return Check::note(name, "none", "Only VKREPLAY_CAPTURE=1 needs one; `vkreplay install-layer` installs it.");
    };
    for Library { width, bytes } in libraries {
        let Some(manifest) = find_manifest(*width) else {
            return Check::note(name, format_args!("{} has no 32-bit layer beside it", shown(&own)), again);
        };
        let place = shown(&manifest);
        match read_library(&manifest) {
            None => return Check::problem(name, format_args!("{place} does not lead to a library"), again),
            Some(found) if found != **bytes => {
                return Check::note(name, format_args!("{place} is of another build"), again);
            }
            Some(_) => {}
        }
    }
    Check::ok(name, shown(&own))
}

fn memory_tracking() -> Check {
    let name = "memory tracking";
    match (
        variable("VKREPLAY_MEMORY_TRACKING").as_ref().map(|mode| mode.to_string_lossy()).as_deref().map(str::trim),
        vkreplay_kernel::open_write_tracking(),
    ) {
        (Some("compare"), _) => Check::ok(name, "by comparing, as VKREPLAY_MEMORY_TRACKING asks"),
        (mode @ (None | Some("auto" | "shadow" | "demand")), Ok((faults, _))) => {
            let on_demand = match (faults.traps_system_calls, mode) {
                (true, _) => "reading on demand is allowed",
                (false, Some("demand")) => "reading on demand is on, but a system call on an unread page fails",
                (false, _) => "reading on demand takes vm.unprivileged_userfaultfd=1 or access to /dev/userfaultfd",
            };
            Check::ok(name, format_args!("the kernel tells which pages were written; {on_demand}"))
        }
        (None | Some("auto" | "shadow" | "demand"), Err(error)) => Check::note(
            name,
            format_args!("through the page map, which is a little slower: userfaultfd is not usable ({error})"),
            "It takes Linux 6.7, and a sandbox that allows that system call.",
        ),
        (Some(other), _) => Check::problem(
            name,
            format_args!("VKREPLAY_MEMORY_TRACKING is {other:?}"),
            "Set it to auto, shadow or compare, or to demand.",
        ),
    }
}

//! Stand-ins for GFXReconstruct's tools, by which runners that were written for it drive our traces.
//!
//! A shim is a script that starts this executable. That looks at the file it is given: a vkreplay trace is ours to
//! replay, whatever its name, and anything else goes to the real tool further along the `PATH`.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::text::shown;
use crate::{Error, files, shell_word};

pub const REPLAY: &str = "gfxrecon-replay";
pub const INFO: &str = "gfxrecon-info";
/// The subcommand that a shim starts, with the tool's name and then its arguments.
pub const COMMAND: &str = "run-shim";
const OPENING: &str = "#!/bin/sh\n# Written by `vkreplay shims`.\n";

/// Writes the shims, and gives their paths.
pub fn write(folder: &Path) -> Result<[PathBuf; 2], Error> {
    let own = std::env::current_exe().ok().and_then(|path| path.into_os_string().into_string().ok());
    let own =
        own.ok_or_else(|| Error::Usage("the path of vkreplay cannot go into a script; move it elsewhere".to_owned()))?;
    let paths = [REPLAY, INFO].map(|tool| folder.join(tool));
    if let Some(path) = paths.iter().find(|path| path.exists() && !is_shim(path)) {
        return Err(Error::Usage(format!("{} exists and is not a shim; name a folder of their own", shown(path))));
    }
    for (tool, path) in [REPLAY, INFO].into_iter().zip(&paths) {
        // In a later CI job this executable may be somewhere else.
        let script = format!(
            "{OPENING}vkreplay={}\n[ -x \"$vkreplay\" ] || vkreplay=vkreplay\nexec \"$vkreplay\" {COMMAND} {tool} -- \"$@\"\n",
            shell_word(&own)
        );
        files::write_with_mode(path, script.as_bytes(), 0o777)?;
    }
    Ok(paths)
}

fn is_shim(path: &Path) -> bool {
    let mut start = [0; OPENING.len()];
    File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == OPENING.as_bytes()
}

/// GFXReconstruct's own tool of this name.
pub fn real_tool(tool: &str) -> Option<PathBuf> {
    let is_program =
        |path: &Path| path.metadata().is_ok_and(|found| found.is_file() && found.permissions().mode() & 0o111 != 0);
    let folders = std::env::var_os("PATH")?;
    std::env::split_paths(&folders)
        .map(|folder| Path::new(".").join(folder).join(tool))
        .find(|path| is_program(path) && !is_shim(path))
}

/// The place among a tool's arguments of a vkreplay trace.
pub fn find_trace(arguments: &[OsString]) -> Option<usize> {
    arguments.iter().rposition(|argument| Path::new(argument).is_file() && files::is_trace(Path::new(argument)))
}

//! `vkreplay install-layer`: lets any program be captured by setting a variable.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{fs, path};

use crate::exit::{self, Failure, Outcome};
use crate::layer::{self, INSTALLED, Width};
use crate::terminal::shown;

#[derive(clap::Args)]
pub struct Arguments {
    /// Remove the layer instead
    #[arg(long)]
    uninstall: bool,
    /// Install for all users, under DIR/lib and DIR/share [default: the user's XDG data folder]
    #[arg(long, value_name = "DIR")]
    prefix: Option<PathBuf>,
    /// Put the files under this folder, as when building a package
    #[arg(long, value_name = "DIR", requires = "prefix")]
    root: Option<PathBuf>,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let (base, data, library_folder) = match &arguments.prefix {
        Some(prefix) => (under(arguments.root.as_deref(), &path::absolute(prefix)?), "share", "lib/vkreplay"),
        None => {
            let advice = "there is no home folder to install into; set HOME or XDG_DATA_HOME, or give --prefix";
            (layer::user_folder("XDG_DATA_HOME", ".local/share").ok_or(Failure::usage(advice))?, "", "vkreplay")
        }
    };
    let manifest = |width| INSTALLED.manifest_in(&base.join(data), width);
    let failure = |error| {
        let advice = "check that the folder is yours to write, or choose another with --prefix";
        Failure::usage(format_args!("cannot change the layer under {} ({error}); {advice}", shown(&base)))
    };
    let mut out = io::stdout().lock();
    if arguments.uninstall {
        let mut removed = false;
        for width in Width::ALL {
            let library = base.join(library_folder).join(width.library_file());
            for file in [manifest(width), INSTALLED.explicit_manifest_in(&base.join(data), width), library] {
                removed |= remove(&file).map_err(failure)?;
            }
        }
        // It stays if the user keeps anything else there.
        let _ = fs::remove_dir(base.join(library_folder));
        match removed {
            true => writeln!(out, "Removed {} from {}", INSTALLED.name, shown(&base))?,
            false => writeln!(out, "{} is not installed in {}", INSTALLED.name, shown(&base))?,
        }
    } else {
        let libraries = layer::libraries().map_err(Failure::usage)?;
        for library in &libraries {
            INSTALLED.place(&base, data, library_folder, library).map_err(failure)?;
            let programs = if library.width == Width::Own { "" } else { " for 32-bit programs" };
            writeln!(out, "Installed {}{programs} as {}", INSTALLED.name, shown(&manifest(library.width)))?;
        }
        if layer::lacks_32_bit(&libraries) {
            writeln!(out, "This build has no layer for 32-bit programs. {}", layer::GETTING_32_BIT)?;
        }
        writeln!(out, "To capture a program: {}=1 VKREPLAY_OUTPUT=trace.bin PROGRAM", layer::ENABLE)?;
    }
    Ok(exit::DONE)
}

fn under(root: Option<&Path>, absolute: &Path) -> PathBuf {
    root.map_or(absolute.into(), |root| root.join(absolute.strip_prefix("/").unwrap_or(absolute)))
}

/// Says whether there was such a file.
fn remove(path: &Path) -> io::Result<bool> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        removed => removed.map(|()| true),
    }
}

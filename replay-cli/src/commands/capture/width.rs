//! Telling the user of a build without the 32-bit layer why a program goes uncaptured.

use std::env;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::exit::say;
use crate::layer::{self, GETTING_32_BIT, Library, variable};
use crate::terminal::shown;

fn is_32_bit(program: &Path) -> bool {
    let on_path = || env::split_paths(&variable("PATH")?).map(|folder| folder.join(program)).find(|it| it.is_file());
    let path = if program.components().count() > 1 { Some(program.to_owned()) } else { on_path() };
    let (file, mut start) = (path.filter(|it| it.is_file()).and_then(|it| File::open(it).ok()), [0; 20]);
    file.is_some_and(|mut file| file.read_exact(&mut start).is_ok() && layer::is_32_bit(&start))
}

/// Warns of a 32-bit program, which still runs, as it may be the launcher of a 64-bit one. Gives what to add if the run
/// leaves no trace.
pub fn warn(program: &Path, libraries: &[Library]) -> Option<String> {
    layer::lacks_32_bit(libraries).then_some(())?;
    if is_32_bit(program) {
        let program = shown(program);
        say(format_args!("{program} is a 32-bit program, and this build has no 32-bit layer. {GETTING_32_BIT}"));
        return None;
    }
    Some(format!("if the game is a 32-bit process: this build has no 32-bit layer. {GETTING_32_BIT}"))
}

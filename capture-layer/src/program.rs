//! What this process's program is called.
//!
//! The executable may be only a loader, as Wine's or the dynamic linker is, and then the first argument names the
//! program. But a process can put anything there, its options too, and those must stay out of a trace.

use std::{env, fs};

/// The last part of a path, also of a Windows program's.
pub fn base_name(path: &str) -> &str {
    path.rsplit(['/', '\\']).next().unwrap_or_default()
}

/// Every name that the process goes by. The first is the one for its traces.
pub fn names() -> Vec<String> {
    let executable = env::current_exe().unwrap_or_default();
    let first = env::args_os().next().unwrap_or_default();
    let (executable, first) = (executable.to_string_lossy(), first.to_string_lossy());
    let maps = fs::read("/proc/self/maps").unwrap_or_default();
    let loaded = loaded_name(&first, &String::from_utf8_lossy(&maps));
    let names = [loaded.as_deref().unwrap_or_default(), base_name(&executable), base_name(&first)];
    names.into_iter().filter(|name| !name.is_empty()).map(str::to_owned).collect()
}

/// Whether the process is one of Wine's, whatever it runs.
pub fn is_under_wine() -> bool {
    let maps = fs::read("/proc/self/maps").unwrap_or_default();
    maps.split(|byte| *byte == b'\n').any(|line| line.ends_with(b"/ntdll.so"))
}

/// The name of the file that the first argument stands for, if the process has that mapped or it is a Windows program.
fn loaded_name(first: &str, maps: &str) -> Option<String> {
    let name = base_name(first);
    // Windows ignores case, and lets the extension be left out.
    let with_extension = format!("{name}.exe");
    let mut mapped = maps.lines().filter_map(|line| Some(line.rsplit_once('/')?.1));
    let found = mapped.find(|file| *file == name || file.eq_ignore_ascii_case(&with_extension));
    // Wine reads a program that it cannot map, as from a disc.
    let is_for_windows = name.to_ascii_lowercase().ends_with(".exe") && !first.contains(" -");
    found.or(is_for_windows.then_some(name)).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::loaded_name;

    #[test]
    fn the_first_argument_counts_only_where_it_names_a_program() {
        let maps = "1-2 r--p 0 08:01 7 /usr/lib/loader\n3-4 r--p 0 08:01 8 /games/a b/My Game.exe\n5-6 r-xp 0 08:01 9 /opt/native\n";
        for (first, expected) in [
            (r"Z:\games\a b\My Game.exe", Some("My Game.exe")),
            ("my game", Some("My Game.exe")),
            (r"D:\SETUP.EXE", Some("SETUP.EXE")),
            ("./native", Some("native")),
            ("browser --type=gpu --profile=/home/secret", None),
            ("browser --open=/home/secret.exe", None),
            ("", None),
        ] {
            assert_eq!(loaded_name(first, maps).as_deref(), expected, "{first}");
        }
    }
}

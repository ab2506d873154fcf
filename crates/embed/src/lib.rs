//! Puts a dependency's shared library inside a binary.
//!
//! # Design
//!
//! Stable Cargo cannot hand one package's `cdylib` to another. But a dependency that is both `cdylib` and `rlib` has
//! the two files built side by side, for the right target and profile, before its user is compiled, and the compiler is
//! told where the `rlib` is. A macro runs inside the compiler, so it can read that argument. This needs no nested
//! build, and works the same under `cargo install`.
//!
//! Cargo builds for one processor at a time, so a library for another is built first and named by a variable.

use std::path::PathBuf;
use std::{env, fs};

use proc_macro::TokenStream;

/// `shared_library!(name)` is the bytes of that dependency's `cdylib`. They are empty where nothing is linked, as
/// under `cargo check`.
#[proc_macro]
pub fn shared_library(name: TokenStream) -> TokenStream {
    let code = match rust_library(&name.to_string()) {
        Some(path) if path.extension().is_some_and(|extension| extension == "rlib") => {
            format!("include_bytes!({:?})", path.with_extension("so"))
        }
        _ => "&[]".to_owned(),
    };
    code.parse().expect("both forms are expressions")
}

/// `file_named_by!(VARIABLE)` is the bytes of the file that this environment variable names while the crate is compiled.
/// They are empty if it names none.
#[proc_macro]
pub fn file_named_by(variable: TokenStream) -> TokenStream {
    let variable = variable.to_string();
    let bytes = match env::var(&variable).ok().filter(|path| !path.is_empty()) {
        Some(path) if PathBuf::from(&path).is_absolute() => format!("include_bytes!({path:?})"),
        Some(_) => format!("compile_error!(\"{variable} must be an absolute path\")"),
        None => "&[]".to_owned(),
    };
    // `option_env!` has Cargo compile the crate again when the variable changes.
    format!("{{ let _ = option_env!({variable:?}); {bytes} }}").parse().expect("each form is an expression")
}

/// The path in the compiler's `--extern NAME=PATH`. A long command line comes in a file, as `@FILE`.
fn rust_library(name: &str) -> Option<PathBuf> {
    let expand = |argument: String| match argument.strip_prefix('@').map(fs::read_to_string) {
        Some(Ok(lines)) => lines.lines().map(str::to_owned).collect(),
        _ => vec![argument],
    };
    let mut arguments = env::args_os().filter_map(|argument| argument.into_string().ok()).flat_map(expand);
    arguments.find_map(|argument| Some(argument.strip_prefix(name)?.strip_prefix('=')?.into()))
}

//! Puts a dependency's shared library inside a binary.
//!
//! # Design
//!
//! Stable Cargo cannot hand one package's `cdylib` to another. But a dependency that is both `cdylib` and `rlib` has
//! the two files built side by side, for the right target and profile, before its user is compiled, and the compiler is
//! told where the `rlib` is. A macro runs inside the compiler, so it can read that argument. This needs no nested
//! build, and works the same under `cargo install`.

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

/// The path in the compiler's `--extern NAME=PATH`. A long command line comes in a file, as `@FILE`.
fn rust_library(name: &str) -> Option<PathBuf> {
    let expand = |argument: String| match argument.strip_prefix('@').map(fs::read_to_string) {
        Some(Ok(lines)) => lines.lines().map(str::to_owned).collect(),
        _ => vec![argument],
    };
    let mut arguments = env::args_os().filter_map(|argument| argument.into_string().ok()).flat_map(expand);
    arguments.find_map(|argument| Some(argument.strip_prefix(name)?.strip_prefix('=')?.into()))
}

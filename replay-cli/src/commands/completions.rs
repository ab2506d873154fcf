//! `vkreplay completions`.

use std::io::Write;

use crate::exit::{self, Outcome};

#[derive(clap::Args)]
pub struct Arguments {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

pub fn run(arguments: &Arguments, mut command: clap::Command) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut command, "vkreplay", &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(exit::DONE)
}

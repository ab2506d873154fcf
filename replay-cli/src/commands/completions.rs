//! `vkreplay completions`.

use std::io::Write;

use clap::CommandFactory;

use crate::exit::{self, Outcome};

#[derive(clap::Args)]
pub struct Arguments {
    shell: clap_complete::Shell,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut crate::Cli::command(), "vkreplay", &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(exit::DONE)
}

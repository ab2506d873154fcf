//! `vkreplay manual`: one page for the command and all its subcommands.

use std::io::Write;

use clap_mangen::Man;

use crate::exit::{self, Outcome};

pub fn run(command: clap::Command) -> Outcome {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let (mut out, page) = (std::io::stdout().lock(), Man::new(command.clone()));
    page.render_title(&mut out)?;
    page.render_name_section(&mut out)?;
    page.render_synopsis_section(&mut out)?;
    page.render_options_section(&mut out)?;
    for subcommand in command.get_subcommands().filter(|it| !it.is_hide_set()) {
        let (mut text, part) = (Vec::new(), Man::new(subcommand.clone()));
        part.render_description_section(&mut text)?;
        part.render_synopsis_section(&mut text)?;
        part.render_options_section(&mut text)?;
        part.render_extra_section(&mut text)?;
        writeln!(out, ".SH \"VKREPLAY {}\"", subcommand.get_name().to_uppercase())?;
        for line in String::from_utf8_lossy(&text).lines() {
            writeln!(out, "{}", if line.starts_with(".SH") { ".PP" } else { line })?;
        }
    }
    if command.get_after_long_help().or(command.get_after_help()).is_some() {
        page.render_extra_section(&mut out)?;
    }
    Ok(exit::DONE)
}

//! `vkreplay shaders`, and the option `--shaders` of the commands that replay.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::json;
use vkreplay_debugger::shaders::{FOLDER_VARIABLE, Replacements, save_all};
use vkreplay_debugger::text::counted;
use vkreplay_model::text::safe;

use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::terminal::{print_json, shown, size};

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to read
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// The folder that gets each shader as HASH.spv
    #[arg(short, long, value_name = "DIR", default_value = "vkreplay-shaders", value_hint = clap::ValueHint::DirPath)]
    output: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let saved = save_all(&Input::open(&arguments.trace)?.trace, &arguments.output)?;
    for shader in saved.iter().filter(|shader| shader.is_edited) {
        exit::say(format_args!(
            "warning: {} was there already with other contents, and is left as it is",
            safe(&shader.file)
        ));
    }
    if arguments.json {
        print_json(&json!({"shaders": saved}))?;
        return Ok(exit::DONE);
    }
    let out = &mut io::stdout().lock();
    for shader in &saved {
        let stages = Vec::from_iter(shader.stages.iter().map(String::as_str)).join(", ");
        writeln!(
            out,
            "{}.spv {:>10}  {}",
            shader.hash,
            size(shader.bytes as u64),
            if stages.is_empty() { "in no pipeline" } else { &stages }
        )?;
    }
    writeln!(out, "wrote {} to {}", counted(saved.len(), "shader"), shown(&arguments.output))?;
    Ok(exit::DONE)
}

#[derive(clap::Args)]
pub struct Edited {
    /// Use DIR/HASH.spv in place of the shader with that hash; `vkreplay shaders` writes such a folder
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    pub shaders: Option<PathBuf>,
}

impl Edited {
    /// Checks the files against a trace, and says which of them count.
    pub fn for_trace(&self, input: &Input) -> Result<Replacements, Failure> {
        let Some(folder) = &self.shaders else { return Ok(Replacements::default()) };
        let replacements = Replacements::for_trace(folder, &input.trace)?;
        for file in replacements.files(false) {
            exit::say(format_args!("warning: {} has no shader with the hash of {}", input.name, shown(file)));
        }
        match replacements.files(true).count() {
            0 => exit::say(format_args!("warning: {} has no edited shader of this trace", shown(folder))),
            count => exit::say(format_args!("using {} from {}", counted(count, "edited shader"), shown(folder))),
        }
        Ok(replacements)
    }

    /// The variable that gives a worker the folder.
    pub fn environment(&self) -> Result<BTreeMap<String, String>, Failure> {
        let Some(folder) = &self.shaders else { return Ok(BTreeMap::new()) };
        Replacements::read(folder)?;
        let folder =
            folder.to_str().ok_or_else(|| Failure::usage("the path of --shaders is not UTF-8; rename the folder"))?;
        Ok([(FOLDER_VARIABLE.to_owned(), folder.to_owned())].into())
    }
}

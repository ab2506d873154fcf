//! What `--help` says beyond each argument: the commands by use, and examples.

use std::ffi::OsString;
use std::fmt::Write;
use std::path::Path;

use clap::Command;
use vkreplay_model::text::safe;

use crate::exit::Failure;

/// Each command, with its examples after `vkreplay NAME`.
type Group = (&'static str, &'static [(&'static str, &'static [&'static str])]);

const GROUPS: &[Group] = &[
    (
        "Capture",
        &[
            (
                "capture",
                &["-o game.bin -- ./game", "--trigger F12 -- ./game", "--frames 300-310 --hash-frames -- ./game"],
            ),
            ("install-layer", &["", "--uninstall"]),
            ("doctor", &[""]),
        ],
    ),
    (
        "Replay and cut",
        &[
            ("replay", &["game.bin --loop 10", "game.bin --headless --verify --screenshots last"]),
            ("trim", &["game.bin --frames 300-310 -o cut.bin"]),
            ("repair", &["damaged.bin -o sound.bin"]),
        ],
    ),
    (
        "Read a trace, with no driver",
        &[
            ("info", &["game.bin"]),
            ("draws", &["game.bin --frame 300"]),
            ("descriptors", &["game.bin --frame 300 --draw 42 --contents"]),
            ("dump", &["game.bin --frames 300 --calls 'vkCmdDraw*'"]),
            ("check", &["game.bin"]),
            ("shaders", &["game.bin -o shaders"]),
        ],
    ),
    (
        "Find a fault",
        &[
            ("pixel", &["game.bin --frame 300 --at 640,360", "game.bin --frame 300 --at 64,64 --image 57"]),
            ("extract", &["game.bin --frame 300 --draw 42 -o draw42", "game.bin --frame 300 -o frame300"]),
            ("bisect", &["game.bin --good VK_DRIVER_FILES=old.json --bad VK_DRIVER_FILES=new.json"]),
            (
                "reduce",
                &[
                    "game.bin --good VK_DRIVER_FILES=old.json --bad VK_DRIVER_FILES=new.json -o small.bin",
                    "game.bin --frame 300 --draw 42 -o small.bin",
                ],
            ),
            ("profile", &["game.bin --frames 300 --perfetto timeline.json", "game.bin --bad RADV_DEBUG=nodcc"]),
        ],
    ),
    (
        "Test a driver",
        &[
            ("test", &["traces --update", "traces --report report --junit junit.xml"]),
            ("merge", &["shard1/results.json shard2/results.json --report report"]),
            ("shims", &["bin"]),
        ],
    ),
    ("Set up a shell", &[("completions", &["bash"]), ("manual", &["> vkreplay.1"])]),
];

const TEMPLATE: &str = "{about-with-newline}\n{usage-heading} {usage}\n\n{before-help}Replaying, with no command:\n\
    {positionals}\n{options}{after-help}";

/// Adds the groups and the examples.
pub fn complete(mut command: Command) -> Command {
    let (mut list, heading) = (String::new(), *command.get_styles().get_header());
    for (title, commands) in GROUPS {
        _ = writeln!(list, "{heading}{title}:{heading:#}");
        for (name, examples) in *commands {
            let about = command.find_subcommand(name).and_then(Command::get_about);
            _ = writeln!(list, "  {name:<15}{}", about.map(ToString::to_string).unwrap_or_default());
            let lines = examples.iter().map(|words| format!("\n  vkreplay {name} {words}").trim_end().to_owned());
            let examples = format!("{heading}Examples:{heading:#}{}", String::from_iter(lines));
            command = command.mut_subcommand(name, |it| it.after_help(examples));
        }
        list.push('\n');
    }
    let examples = "vkreplay capture -o game.bin -- ./game\n  vkreplay game.bin\n  vkreplay help trim";
    command
        .help_template(TEMPLATE.replace("{before-help}", &list))
        .after_help(format!("{heading}Examples:{heading:#}\n  {examples}"))
}

/// A first word that is no file and is near to a command would else be taken for a trace.
pub fn catch_slip(words: &[OsString]) -> Result<(), Failure> {
    let Some(word) = words.get(1).and_then(|word| word.to_str()) else { return Ok(()) };
    let names = GROUPS.iter().flat_map(|(_, commands)| commands.iter().map(|(name, _)| *name)).chain(["help"]);
    match vkreplay_text::nearest(word, names) {
        Some(meant) if meant != word && !word.starts_with('-') && !Path::new(word).exists() => Err(Failure::usage(
            format_args!("{:?} is neither a command nor a file; did you mean `vkreplay {meant}`?", safe(word)),
        )),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_command_is_listed_with_examples_that_parse_and_every_argument_is_described() {
        let command = crate::command();
        let listing = command.clone().render_help().to_string();
        for it in command.get_subcommands().filter(|it| !it.is_hide_set()) {
            let name = it.get_name();
            assert!(listing.contains(&format!("\n  {name} ")) && it.get_about().is_some(), "{name}:\n{listing}");
            it.get_arguments().for_each(|arg| assert!(arg.get_help().is_some(), "{name}: {}", arg.get_id()));
            let examples = it.get_after_help().unwrap().to_string();
            assert!(examples.lines().count() > 1, "{name}");
            for example in examples.lines().skip(1) {
                let words = example.split_whitespace().take_while(|word| *word != ">");
                command.clone().try_get_matches_from(words).unwrap_or_else(|error| panic!("{example}: {error}"));
            }
        }
    }
}

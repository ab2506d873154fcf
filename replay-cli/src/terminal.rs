//! Progress bars, sizes, and JSON that is as harmless in a terminal as text is.

use std::io::{self, Write};
use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use vkreplay_model::text::{safe, steers_terminal};

/// A bar on standard error, drawn only on a terminal and cleared when it is dropped.
pub struct Progress {
    bar: ProgressBar,
    position: u64,
}

impl Progress {
    pub fn new(activity: &'static str, total: u64) -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%").expect("the template is valid");
        let bar = ProgressBar::new(total).with_style(style).with_message(activity);
        Self { bar: bar.with_finish(ProgressFinish::AndClear), position: 0 }
    }

    /// As [`Progress::new`], for a command that prints as it goes: its lines and a bar cannot share a terminal.
    pub fn beside_output(activity: &'static str, total: u64) -> Self {
        match io::IsTerminal::is_terminal(&io::stdout()) {
            true => Self { bar: ProgressBar::hidden(), position: 0 },
            false => Self::new(activity, total),
        }
    }

    /// Cheap enough to call for every record.
    #[inline]
    pub fn set(&mut self, position: u64) {
        if std::mem::replace(&mut self.position, position) != position {
            self.bar.set_position(position);
        }
    }

    pub fn clear(&self) {
        self.bar.finish_and_clear();
    }
}

/// A path, fit for a terminal.
pub fn shown(path: &Path) -> String {
    safe(&path.to_string_lossy()).into_owned()
}

/// A size such as `1.50 MiB`.
pub fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

/// Writes a value as one line of JSON.
pub fn json_line(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    write_json(out, &serde_json::to_string(value)?)
}

/// Prints a command's result as indented JSON.
pub fn print_json(value: &impl Serialize) -> io::Result<()> {
    write_json(&mut io::stdout().lock(), &serde_json::to_string_pretty(value)?)
}

/// JSON escapes only the controls below the space. The others can only be inside strings, where escapes are legal.
fn write_json(out: &mut impl Write, json: &str) -> io::Result<()> {
    let mut written = 0;
    for (at, found) in json.match_indices(|character| character > '~' && steers_terminal(character)) {
        out.write_all(&json.as_bytes()[written..at])?;
        found.encode_utf16().try_for_each(|unit| write!(out, "\\u{unit:04x}"))?;
        written = at + found.len();
    }
    writeln!(out, "{}", &json[written..])
}

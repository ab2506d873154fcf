//! Text made fit for a terminal, a report or a shell.

use std::path::Path;

use vkreplay_model::text::safe;

/// A path, fit for a terminal.
pub fn shown(path: &Path) -> String {
    safe(&path.to_string_lossy()).into_owned()
}

/// A count with its noun, such as `1 frame` or `2 frames`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Lines of text, with escapes for what XML forbids even when quoted and for what reorders the text around it.
pub fn legible(text: &str) -> String {
    let lines: Vec<_> = text.lines().map(|line| safe(&line.replace('\t', "    ")).into_owned()).collect();
    lines.join("\n").replace(['\u{FFFE}', '\u{FFFF}'], "\u{FFFD}")
}

/// Text as one word of a POSIX shell.
pub fn shell_word(text: &str) -> String {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "+,-./:=@_".contains(letter);
    match !text.is_empty() && text.chars().all(is_plain) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

//! What a replay has to tell the user besides its frames.

use std::collections::BTreeMap;
use std::fmt::Display;

use crate::error::{Advice, Error, Result};

/// Lines of one kind that are kept, so that a trace cannot fill memory with them.
const MOST_LINES: usize = 200;

/// Each line is kept once, with control characters escaped.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// All that the driver got in another form, in the order in which it came up.
    pub adaptations: Vec<String>,
    /// Those of the adaptations that may change the picture.
    pub may_differ: Vec<String>,
    /// Those of the adaptations that are of no concern unless something has gone wrong.
    pub details: Vec<String>,
    pub warnings: Vec<String>,
    /// Totals by what they count, such as "device addresses relocated".
    pub counts: BTreeMap<&'static str, u64>,
    lacking: Vec<String>,
    /// The way out of all that is lacking.
    advice: Option<Advice>,
    strict: bool,
}

impl Report {
    pub fn new(strict: bool) -> Self {
        Self { strict, ..Self::default() }
    }

    /// Notes that the driver gets something else than the program asked for. A strict replay is refused instead, once
    /// the device is planned or the current call returns.
    pub fn adapt(&mut self, line: impl Display) {
        if self.strict {
            self.refuse(format_args!("a way to run it without this, which --strict forbids: {line}"), Advice::Adapt);
        } else {
            add(&mut self.adaptations, line);
        }
    }

    /// As [`Report::adapt`], for a change that the picture may show.
    pub fn approximate(&mut self, line: impl Display) {
        self.adapt(&line);
        add(&mut self.may_differ, line);
    }

    /// As [`Report::adapt`], for a change that a summary only counts.
    pub fn detail(&mut self, line: impl Display) {
        self.adapt(&line);
        add(&mut self.details, line);
    }

    pub fn warn(&mut self, line: impl Display) {
        add(&mut self.warnings, line);
    }

    /// Notes something that the device lacks. The trace is refused with the whole list once the device is planned or
    /// the current call returns.
    pub fn lack(&mut self, line: impl Display) {
        self.refuse(line, Advice::OtherDevice);
    }

    /// As [`Report::lack`], for something that a capture for this device would not have offered to the program.
    pub fn lack_offer(&mut self, line: impl Display) {
        self.refuse(line, Advice::CaptureFor);
    }

    fn refuse(&mut self, line: impl Display, advice: Advice) {
        add(&mut self.lacking, line);
        self.advice = self.advice.max(Some(advice));
    }

    pub fn count(&mut self, what: &'static str, more: u64) {
        *self.counts.entry(what).or_default() += more;
    }

    /// The refusal, if anything is lacking.
    #[inline]
    pub fn verdict(&self) -> Result<()> {
        self.advice.map_or(Ok(()), |advice| Err(Error::refusal(self.lacking.clone(), advice)))
    }
}

fn add(lines: &mut Vec<String>, line: impl Display) {
    let mut text = String::new();
    for character in line.to_string().chars().take(400) {
        if character.is_control() || matches!(character, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}') {
            text.extend(character.escape_unicode());
        } else {
            text.push(character);
        }
    }
    if lines.len() < MOST_LINES && !lines.contains(&text) {
        lines.push(text);
    }
}

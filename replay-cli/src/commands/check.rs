//! `vkreplay check`.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::json;
use vkreplay_model::{Checker, MODEL_BYTES};

use crate::exit::{self, Outcome};
use crate::input::Input;
use crate::terminal::{Progress, print_json};

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to check
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// How many findings of each rule to list; all are counted
    #[arg(long, value_name = "N", default_value_t = 100)]
    limit: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let input = Input::open(&arguments.trace)?;
    let (mut checker, mut out) = (Checker::new(MODEL_BYTES), io::stdout().lock());
    let (mut counts, mut listed) = (BTreeMap::<String, u64>::new(), Vec::new());
    let mut progress = Progress::beside_output("Checking", input.trace.file_bytes());
    let read = input.read(&mut input.trace.records(), &mut progress, |record, frame| {
        for finding in checker.take(record, frame)? {
            let count = counts.entry(finding.vuid.clone()).or_default();
            *count += 1;
            match arguments.json {
                _ if *count > arguments.limit => {}
                true => listed.push(finding),
                false => writeln!(out, "{finding}")?,
            }
        }
        Ok(true)
    });
    let total: u64 = counts.values().sum();
    let printed = read.and_then(|()| match arguments.json {
        true => Ok(print_json(&json!({"findings": listed, "total": total, "counts": counts}))?),
        false => Ok(print_counts(&mut out, &counts, arguments.limit)?),
    });
    match printed {
        // A reader that has had enough does not make the findings go away.
        Err(failure) if failure.code != exit::DONE => Err(failure),
        _ => Ok(if total == 0 { exit::DONE } else { exit::FINDING }),
    }
}

fn print_counts(out: &mut impl Write, counts: &BTreeMap<String, u64>, limit: u64) -> io::Result<()> {
    if counts.is_empty() {
        return writeln!(out, "no descriptor misuse found");
    }
    writeln!(out)?;
    counts.iter().try_for_each(|(vuid, count)| match *count > limit {
        true => writeln!(out, "{count:>8} {vuid} (the first {limit} are listed; --limit lists more)"),
        false => writeln!(out, "{count:>8} {vuid}"),
    })
}

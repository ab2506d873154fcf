//! Saving what is sound of a trace.

use std::io;

use super::{Ending, Summary, Trace, Writer};
use crate::{Decoder, Error, Record};

/// Copies the records that come before the first fault, and gives that fault. What follows it is of no use: it may
/// refer to objects and bytes that were lost.
///
/// `progress` hears how far into the file the copy is.
pub fn salvage(
    trace: &Trace,
    mut writer: Writer,
    mut progress: impl FnMut(u64),
) -> io::Result<(Summary, Option<Error>)> {
    let (mut records, mut decoder) = (trace.records(), Decoder::default());
    let fault = loop {
        progress(records.file_offset());
        let record = match records.next() {
            Ok(Some(record)) => record,
            other => break other.err(),
        };
        match record {
            Record::Call(call) => match decoder.decode(&call) {
                Ok(_) => writer.write(record)?,
                Err(cause) => break Some(records.malformed(cause)),
            },
            // An outcome is that of its thread's latest call.
            Record::Outcome { call, command, result } => {
                writer.set_thread(records.thread());
                writer.write(Record::Outcome { call, command, result })?;
            }
            _ => writer.write(record)?,
        }
    };
    let ending = if fault.is_some() { Ending::CutShort } else { records.ending() };
    Ok((writer.finish(ending)?, fault))
}

//! Copying records from one trace to another.

use std::io;

use rustc_hash::FxHashMap;
use vkreplay_formats::Record;
use vkreplay_formats::container::Writer;

/// Keeps each outcome on the thread of its call, and drops it if that call was not copied.
#[derive(Default)]
pub struct Copier {
    /// The number of each thread's latest call.
    calls: FxHashMap<u32, u64>,
}

impl Copier {
    pub fn copy(&mut self, record: Record<'_>, writer: &mut Writer) -> io::Result<()> {
        match record {
            Record::Call(call) if !call.implied => _ = self.calls.insert(call.thread, call.number),
            Record::Outcome { call, .. } => match self.calls.iter().find(|(_, number)| **number == call) {
                Some((thread, _)) => writer.extend(*thread, &[]),
                None => return Ok(()),
            },
            _ => {}
        }
        writer.write(record)
    }
}

//! Decodes a trace as replay does, to C arguments, and gives them to no driver.

use std::hint::black_box;
use std::path::Path;

use vkreplay_formats::codec::hot;
use vkreplay_formats::codec::native::{IdsAsHandles, NativeCall};
use vkreplay_formats::dispatch::Function;
use vkreplay_formats::{Call, Record, Trace};

use crate::workload::Result;

extern "system" fn ignore() {}

/// Gives the number of calls.
pub fn decode(trace: &Path) -> Result<u64> {
    let (mut records, mut native) = (Trace::open(trace)?.records(), NativeCall::default());
    let function = black_box(ignore as Function);
    let is_hot = |call: Call<'_>| {
        call.words.split_first().is_some_and(|(&buffer, words)| {
            // SAFETY: the function reads no argument, and in C's calling convention the caller removes them.
            unsafe { hot::issue(call.command, words, &IdsAsHandles, function, buffer.into()) }.is_some()
        })
    };
    loop {
        records.take_plain_calls(is_hot);
        match records.next()? {
            Some(Record::Call(call)) => black_box(&mut native).decode(&call, &IdsAsHandles)?,
            Some(_) => {}
            None => return Ok(records.calls()),
        }
    }
}

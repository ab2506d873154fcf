//! Keeping and editing calls in their encoded form.

use vkreplay_formats::record::halves;
use vkreplay_formats::{Call, Command, Value};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct OwnedCall {
    pub command: Command,
    pub implied: bool,
    pub words: Vec<u32>,
}

impl OwnedCall {
    pub fn call(&self) -> Call<'_> {
        Call { implied: self.implied, ..call_of(self.command, &self.words) }
    }
}

impl From<&Call<'_>> for OwnedCall {
    fn from(call: &Call<'_>) -> Self {
        Self { command: call.command, implied: call.implied, words: call.words.to_vec() }
    }
}

/// A call that returned, on the thread that snapshots are written on.
pub fn call_of(command: Command, words: &[u32]) -> Call<'_> {
    Call { command, number: 0, thread: 0, implied: false, returned: true, words }
}

/// The words of a call up to the end of `array`, with only the elements at `indices` left in it.
///
/// The array must follow its count and end at word `end`, and its structures must begin with a number or a handle.
pub fn some_elements(words: &[u32], array: Value<'_>, indices: &[usize], end: usize) -> Vec<u32> {
    let start = |index| array.at(index).fields().next().and_then(|(_, first)| first.position()).unwrap_or(end);
    let count_and_pointer = [indices.len() as u32, indices.len() as u32 + 1];
    let mut kept = [&words[..start(0).saturating_sub(2)], &count_and_pointer].concat();
    indices.iter().for_each(|index| kept.extend_from_slice(&words[start(*index)..start(index + 1)]));
    kept
}

/// Overwrites a 32-bit field of the call that `words` are a copy of. A null field is left alone.
pub fn set(words: &mut [u32], field: Value<'_>, value: u32) {
    if let Some(position) = field.position() {
        words[position] = value;
    }
}

/// As [`set`], for a 64-bit field.
pub fn set_long(words: &mut [u32], field: Value<'_>, value: u64) {
    if let Some(position) = field.position() {
        words[position..position + 2].copy_from_slice(&halves(value));
    }
}

/// A successful call with these arguments, whose handles are ids.
#[cfg(test)]
pub fn encoded(command: Command, given: &[u64]) -> OwnedCall {
    use vkreplay_formats::codec::encode::{self, HandlesAreIds};
    let mut words = Vec::new();
    // SAFETY: each test gives the command's arguments, whose pointers are to locals that outlive this call.
    unsafe { encode::call(command, &vkreplay_formats::dispatch::args(given), 0, &mut HandlesAreIds, &mut words) }
        .unwrap();
    OwnedCall { command, implied: false, words }
}

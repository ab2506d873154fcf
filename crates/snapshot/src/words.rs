//! Keeping and editing calls in their encoded form.

use vkreplay_formats::codec::value::Kind;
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

/// Calls `visit` with every structure in `value`, at any depth and in chains too.
pub fn each_structure<'a>(value: Value<'a>, visit: &mut impl FnMut(Value<'a>)) {
    match value.kind() {
        Kind::List => value.iter().for_each(|element| each_structure(element, visit)),
        Kind::Call(_) => value.fields().for_each(|(_, argument)| each_structure(argument, visit)),
        Kind::Struct(_) => {
            for structure in std::iter::once(value).chain(value.chain()) {
                visit(structure);
                structure.fields().for_each(|(_, member)| each_structure(member, visit));
            }
        }
        _ => {}
    }
}

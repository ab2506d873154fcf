//! Copies of traces with changed records and right checksums.

use std::fs::File;
use std::path::Path;

use vkreplay_formats::container::{Ending, TraceFile, Writer};
use vkreplay_formats::{Call, Command, Decoder, Record, Trace, Value};

/// Writes the copy. A record that is not kept is left out.
pub struct Editor(Writer);

impl Editor {
    pub fn keep(&mut self, record: Record<'_>) {
        self.0.write(record).unwrap();
    }

    pub fn keep_as(&mut self, call: &Call<'_>, command: Command, words: &[u32]) {
        self.keep(Record::Call(Call { command, words, ..*call }));
    }

    /// Keeps a call with another first word in one of its fields.
    pub fn keep_with(&mut self, call: &Call<'_>, field: impl Fn(Value<'_>) -> Value<'_>, word: u32) {
        let mut words = call.words.to_vec();
        words[field(Decoder::default().decode(call).unwrap()).position().unwrap()] = word;
        self.keep_as(call, call.command, &words);
    }
}

/// Passes each record of `trace` through `change`, and gives the path of the result.
pub fn edit(trace: &str, ending: Ending, mut change: impl FnMut(Record<'_>, &mut Editor)) -> String {
    let (source, path) = (Trace::open(Path::new(trace)).unwrap(), format!("{trace}.edited"));
    let file = File::options().read(true).write(true).create(true).truncate(true).open(&path).unwrap();
    let mut editor = Editor(Writer::new(TraceFile::new(file, Path::new(&path)).unwrap(), source.header()).unwrap());
    let mut records = source.records();
    while let Some(record) = records.next().unwrap() {
        change(record, &mut editor);
    }
    editor.0.finish(ending).unwrap();
    path
}

/// Lets `change` write the calls of one command, and keeps every other record.
pub fn edit_calls(trace: &str, command: Command, mut change: impl FnMut(&Call<'_>, &mut Editor)) -> String {
    let mut found = false;
    let path = edit(trace, Ending::Complete, |record, editor| match record {
        Record::Call(call) if call.command == command => {
            found = true;
            change(&call, editor);
        }
        _ => editor.keep(record),
    });
    assert!(found, "the trace has no {command:?}");
    path
}

//! Any records, as `check` and `descriptors` read them. The first word chooses the draw and the descriptor.

#![no_main]

use vkreplay_formats::record::Parser;
use vkreplay_model::{Answer, Checker, Query, Slot, inspect};

const MOST_BYTES: usize = 64 << 20;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[frame, draw, set, binding], records)) = data.split_first_chunk() else { return };
    let (records, mut checker) = (vkreplay_forge::to_words(records), Checker::new(MOST_BYTES));
    let mut is_refused = false;
    let _ = Parser::default().each(&records, |record| is_refused = is_refused || checker.take(record, 1).is_err());

    let mut forge = vkreplay_fuzz::forge();
    forge.records(&records);
    let trace = vkreplay_fuzz::open(forge.bytes.len(), &[(0, &forge.bytes)]).expect("the header is sound");
    let history =
        (set < 4).then_some(Slot { set: set.into(), binding: (binding % 16).into(), element: (binding / 16).into() });
    let query = Query { frame: frame.into(), draw: draw.into(), contents: Some(64), history, most_bytes: MOST_BYTES };
    if let Ok(Answer::Found(report)) = inspect(&trace, &query, |_| {}) {
        std::hint::black_box((report.to_string(), serde_json::to_string(&report).expect("a report is JSON")));
    }
});

//! A real trace with a few words changed, behind right checksums, never makes the model panic.

use std::path::Path;

use fastrand::Rng;
use vkreplay_forge::{Forge, blocks, split, to_words};
use vkreplay_formats::Trace;
use vkreplay_model::{Answer, Checker, Query, Slot, inspect};

const SEEDS: u64 = 100;
const MOST_BYTES: usize = 64 << 20;

/// Ids, counts, offsets and sizes at their edges.
fn mutate(words: &mut [u32], short: &[std::ops::Range<usize>], rng: &mut Rng) {
    let payload = short[rng.usize(..short.len())].clone();
    let at = rng.usize(payload.clone());
    match rng.u8(..5) {
        0 => words[at..payload.end.min(at + 2)].fill(u32::MAX),
        1 => words[at] = rng.u32(..100),
        2 => words[at] = words[at].wrapping_add_signed(rng.i32(-2..=2)),
        3 => words[at] = 1 << rng.u32(..32),
        _ => words[at] = u32::MAX - rng.u32(..300),
    }
}

#[test]
fn changed_words_give_an_answer_or_a_refusal() {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/e2e/traces/v1-whole.bin");
    let blocks = blocks(&std::fs::read(path).unwrap());
    let sound: Vec<_> =
        blocks.iter().filter(|block| &block.tag == b"RECS").flat_map(|block| to_words(&block.raw)).collect();
    let mut end = 0;
    let payloads = split(&sound).map(|record| {
        end += record.len();
        end + 1 - record.len()..end
    });
    let short: Vec<_> = payloads.filter(|payload| (1..100).contains(&payload.len())).collect();
    let (file, mut found, mut refused) = (tempfile::NamedTempFile::new().unwrap(), 0, 0);
    for seed in 0..SEEDS {
        let (mut rng, mut words, mut forge) = (Rng::with_seed(seed), sound.clone(), Forge::bare(1));
        (0..4).for_each(|_| mutate(&mut words, &short, &mut rng));
        forge.compressed(b"HEAD", &blocks[0].raw);
        forge.records(&words);
        std::fs::write(&file, forge.bytes).unwrap();
        let trace = Trace::open(file.path()).unwrap();
        let (mut records, mut checker) = (trace.records(), Checker::new(MOST_BYTES));
        while records.next().is_ok_and(|record| record.is_some_and(|record| checker.take(record, 1).is_ok())) {}
        let history = rng.bool().then_some(Slot { set: 1, binding: rng.u32(..3), element: 0 });
        let query = Query { frame: 2, draw: rng.u64(1..3), contents: Some(64), history, most_bytes: MOST_BYTES };
        match inspect(&trace, &query, |_| {}) {
            Ok(Answer::Found(report)) => found += u64::from(!report.to_string().is_empty()),
            Ok(_) => {}
            Err(_) => refused += 1,
        }
    }
    assert!(found > SEEDS / 20 && refused > SEEDS / 20, "{found} answers and {refused} refusals");
}

//! Any row of blocks: headers, records, indexes and rings.

#![no_main]

use vkreplay_forge::{Forge, to_words};
use vkreplay_fuzz::piece;

const RING_BYTES: usize = 256 + (2 << 20);
const MOST_RINGS: usize = 3;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut data = data;
    let names = ["vkCmdDraw", "vkQueueSubmit", "vkCreateDevice", "vkQueuePresentKHR", "vkUnknown"];
    let mut forge = if data.first() == Some(&piece::HEAD) { Forge::bare(1) } else { Forge::new("fuzz", &names) };
    // Rings come last and stay sparse, or writing them would take all the time.
    let mut rings = Vec::new();
    while let Some((&[kind, low, high], rest)) = data.split_first_chunk() {
        let bytes;
        (bytes, data) = rest.split_at(rest.len().min(u16::from_le_bytes([low, high]).into()));
        match (kind, bytes) {
            (piece::HEAD, _) => forge.compressed(b"HEAD", bytes),
            (piece::RECORDS, _) => forge.records(&to_words(bytes)),
            (piece::INDEX, _) => forge.index(bytes),
            (piece::STORED, [low, high, stored @ ..]) => {
                forge.stored(b"RECS", stored, u16::from_le_bytes([*low, *high]).into())
            }
            (piece::RING, _) if bytes.len() >= 56 && rings.len() < MOST_RINGS => rings.push(bytes),
            _ => forge.bytes.extend(bytes),
        }
    }
    let (mut size, mut parts) = (0, Vec::new());
    for ring in rings {
        let padding = (size + forge.bytes.len()).wrapping_neg() % 8;
        forge.block_header(b"RING", padding + RING_BYTES, 0, 0);
        let start = size + forge.bytes.len() + padding;
        parts.push((size, std::mem::take(&mut forge.bytes)));
        parts.extend(
            [(0, &ring[..24]), (128, &ring[24..56]), (256, &ring[56..])]
                .map(|(at, bytes)| (start + at, bytes.to_vec())),
        );
        size = start + RING_BYTES;
    }
    parts.push((size, forge.bytes.clone()));
    let parts: Vec<_> = parts.iter().map(|(offset, bytes)| (*offset, bytes.as_slice())).collect();
    let Ok(trace) = vkreplay_fuzz::open(size + forge.bytes.len(), &parts) else { return };
    let _ = trace.summary().map(|summary| summary.frames());
    let _ = trace.verify_checksums();
    if trace.index().is_some() {
        let mut records = trace.records_near(3);
        while let Ok(Some(_)) = records.next() {}
    }
});

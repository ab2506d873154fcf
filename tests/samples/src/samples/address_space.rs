//! Programs that map most of what a 32-bit process can address.

use super::Sample;
use crate::*;

pub const SAMPLES: &[Sample] = &[
    // A software driver's memory takes addresses whether it is mapped or not, so only the first fits there.
    Sample::heavy("maps-1024-mib", &[], |gpu, screen| much_mapped(gpu, screen, 16)),
    Sample::heavy("maps-2560-mib", &[], |gpu, screen| much_mapped(gpu, screen, 40)),
];

const CHUNK_WORDS: usize = 16 << 20;
const PIECE_WORDS: usize = 64;
/// What the program needs for itself once all is mapped.
const OWN_BYTES: usize = 384 << 20;

/// Each frame has a piece from every chunk. The device gathers them in the last, where the host reads them too.
fn much_mapped(gpu: &Gpu, screen: &mut Screen, count: usize) -> Outcome {
    let chunks = Vec::from_iter((0..count).map(|_| gpu.buffer(CHUNK_WORDS, Memory::Coherent)));
    let mut own = Vec::<u8>::new();
    assert!(own.try_reserve(OWN_BYTES).is_ok(), "no addresses are left for the program");
    std::hint::black_box(&own);
    let gathered = &chunks[count - 1];
    for frame in screen.frames() {
        let (words, place) =
            (noise(frame, count * PIECE_WORDS), CHUNK_WORDS - frame as usize % 100 * 5000 - PIECE_WORDS);
        chunks.iter().zip(words.chunks(PIECE_WORDS)).for_each(|(chunk, piece)| chunk.write(place, piece));
        gpu.run(|commands| {
            for (index, chunk) in chunks.iter().enumerate() {
                commands.copy(chunk, place, gathered, index * PIECE_WORDS, PIECE_WORDS);
            }
        });
        screen.show(gathered, &words)?;
        screen.check(&gathered.read(0, words.len()), &words)?;
    }
    Ok(())
}

//! `seeds CORPUS TRACE…` writes the targets' first inputs, from generated calls and from finished traces.

#[path = "../../formats/tests/formats/generate.rs"]
mod generate;

use std::path::PathBuf;
use std::{env, fs, io};

use vkreplay_forge::{record, split, to_bytes, to_words};
use vkreplay_formats::record::kind;
use vkreplay_formats::schema::COMMANDS;
use vkreplay_fuzz::piece;

/// Longer records, such as shaders, make a seed slow and teach little.
const MOST_WORDS: usize = 1500;

fn piece(kind: u8, bytes: &[u8]) -> Vec<u8> {
    let bytes = &bytes[..bytes.len().min(u16::MAX.into())];
    [&[kind][..], &(bytes.len() as u16).to_le_bytes(), bytes].concat()
}

fn main() -> io::Result<()> {
    let mut arguments = env::args_os().skip(1).map(PathBuf::from);
    let (corpus, mut count) = (arguments.next().ok_or(io::Error::other("usage: seeds CORPUS TRACE…"))?, 0);
    let mut save = |target: &str, bytes: &[u8]| {
        count += 1;
        fs::create_dir_all(corpus.join(target))?;
        fs::write(corpus.join(target).join(format!("seed-{count}")), bytes)
    };
    for (def, seed) in COMMANDS.iter().flat_map(|def| [(def, 1), (def, 2)]) {
        save("decoder", &to_bytes(&[&[def.command as u32], &generate::call(def.command, seed)[..]].concat()))?;
    }
    let draw = record(kind::FIRST_CALL, &[1, 3, 1, 0, 0]);
    let frame = [record(kind::THREAD, &[1]), draw.clone(), draw.clone(), record(kind::FRAME_END, &[])].concat();
    let ring = [vec![1, 0, 9, 0, 10, 0], vec![0; 8], record(kind::ORDER, &[2, 0]), draw.clone(), draw].concat();
    save("container", &[piece(piece::RECORDS, &to_bytes(&frame)), piece(piece::RING, &to_bytes(&ring))].concat())?;
    for trace in arguments {
        let blocks = vkreplay_forge::blocks(&fs::read(trace)?);
        let raw = |tag| blocks.iter().filter(move |block| &block.tag == tag).flat_map(|block| block.raw.clone());
        let words = to_words(&raw(b"RECS").collect::<Vec<_>>());
        let short = to_bytes(&split(&words).filter(|record| record.len() <= MOST_WORDS).collect::<Vec<_>>().concat());
        save("model", &[&[1, 9, 1, 0], &short[..]].concat())?;
        let [head, index] = [(piece::HEAD, b"HEAD"), (piece::INDEX, b"INDX")]
            .map(|(kind, tag)| piece(kind, &raw(tag).collect::<Vec<_>>()));
        save("container", &[head, piece(piece::RECORDS, &short[..short.len().min(8192)])].concat())?;
        save("container", &[piece(piece::RECORDS, &to_bytes(&frame)), index].concat())?;
    }
    Ok(())
}

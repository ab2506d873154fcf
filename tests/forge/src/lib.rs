//! Writes trace files that have right checksums and any contents, and takes sound ones apart.
//!
//! It follows `docs/format.md` and shares no code with the product, so it also shows that the page is enough.

#![forbid(unsafe_code)]

use xxhash_rust::xxh3::xxh3_64;

/// The bytes of a file so far.
pub struct Forge {
    pub bytes: Vec<u8>,
    sequence: u32,
}

impl Forge {
    /// The magic number and a version.
    pub fn bare(version: u32) -> Self {
        Self { bytes: [b"VKREPLAY", &version.to_le_bytes()[..]].concat(), sequence: 0 }
    }

    /// The start of a trace of `program`, whose calls of kind `32 + n` are `commands[n]`.
    pub fn new(program: &str, commands: &[&str]) -> Self {
        let long = |value: usize| (value as u64).to_le_bytes().to_vec();
        let text = |text: &str| [long(text.len()), text.into()].concat();
        let mut head = [text("0.0.0"), text(program), long(0), long(1), vec![0], long(commands.len())].concat();
        head.extend(commands.iter().flat_map(|name| text(name)));
        let mut forge = Self::bare(1);
        forge.compressed(b"HEAD", &head);
        forge
    }

    /// The header of a block whose payload is to follow.
    pub fn block_header(&mut self, tag: &[u8; 4], stored_bytes: usize, raw_bytes: usize, checksum: u64) {
        let sizes = to_bytes(&[stored_bytes as u32, raw_bytes as u32, self.sequence]);
        let header = [tag, &sizes[..], &checksum.to_le_bytes()].concat();
        self.bytes.extend([&header[..], &xxh3_64(&header).to_le_bytes()].concat());
        self.sequence += u32::from(tag == b"RECS");
    }

    pub fn stored(&mut self, tag: &[u8; 4], stored: &[u8], raw_bytes: usize) {
        self.block_header(tag, stored.len(), raw_bytes, xxh3_64(stored));
        self.bytes.extend(stored);
    }

    pub fn compressed(&mut self, tag: &[u8; 4], raw: &[u8]) {
        self.stored(tag, &compress(raw), raw.len());
    }

    /// A block of records.
    pub fn records(&mut self, words: &[u32]) {
        let mut filtered = words.to_vec();
        for (at, earlier) in differences(words) {
            filtered[at] = words[at].wrapping_sub(words[earlier]);
        }
        self.compressed(b"RECS", &to_bytes(&filtered));
    }

    /// The index block and the trailer.
    pub fn index(&mut self, raw: &[u8]) {
        let offset = self.bytes.len() as u64;
        self.compressed(b"INDX", raw);
        self.bytes.extend([&offset.to_le_bytes(), b"VKRINDEX"].into_iter().flatten());
    }
}

pub fn compress(raw: &[u8]) -> Vec<u8> {
    zstd::bulk::compress(raw, 1).expect("any bytes compress")
}

/// A record of a kind, with its flags.
pub fn record(kind: u32, payload: &[u32]) -> Vec<u32> {
    [&[(payload.len() as u32) << 16 | kind], payload].concat()
}

pub fn to_bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn to_words(bytes: &[u8]) -> Vec<u32> {
    bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect()
}

/// The whole records that `words` starts with.
pub fn split(mut words: &[u32]) -> impl Iterator<Item = &[u32]> {
    std::iter::from_fn(move || words.split_off(..1 + (*words.first()? >> 16) as usize))
}

/// Each word that is stored as a difference, with the word that it is the difference from.
fn differences(words: &[u32]) -> Vec<(usize, usize)> {
    let (mut latest, mut pairs, mut at) = ([(0, 0); 1024], Vec::new(), 0);
    for record in split(words) {
        if record[0] & 0x1FFF >= 32 && record.len() <= 256 {
            let (head, earlier) = std::mem::replace(&mut latest[record[0] as usize % 1024], (record[0], at));
            pairs.extend((1..record.len()).filter(|_| head == record[0]).map(|word| (at + word, earlier + word)));
        }
        at += record.len();
    }
    pairs
}

/// A block of a sound file.
pub struct Block {
    pub tag: [u8; 4],
    /// Of its header in the file.
    pub offset: usize,
    /// Decompressed, and for records with the filter undone.
    pub raw: Vec<u8>,
}

/// The blocks of a sound file, but for its rings.
pub fn blocks(file: &[u8]) -> Vec<Block> {
    let (mut blocks, mut offset) = (Vec::new(), 12);
    while let Some(header) = file.get(offset..offset + 32) {
        let (tag, sizes) = ([0, 1, 2, 3].map(|index| header[index]), to_words(&header[4..12]));
        let stored = &file[offset + 32..][..sizes[0] as usize];
        if &tag != b"RING" {
            let mut raw = zstd::bulk::decompress(stored, sizes[1] as usize).expect("the file is sound");
            if &tag == b"RECS" {
                let mut words = to_words(&raw);
                differences(&words)
                    .into_iter()
                    .for_each(|(at, earlier)| words[at] = words[at].wrapping_add(words[earlier]));
                raw = to_bytes(&words);
            }
            blocks.push(Block { tag, offset, raw });
        }
        offset += 32 + stored.len();
    }
    blocks
}

//! Which bytes of an allocation are stored as bytes, where resources share it.
//!
//! Images are restored first and bytes after them. Bytes are left out only where an image surely wrote them last.
//! Everywhere else under an image both are stored. If the image was the last writer, the bytes are its own, and change
//! nothing; and a device that lays images out in another way gives them other memory. So either is right.

use std::ops::Range;

use crate::objects::Key;
use crate::objects::memory::Memory;

/// What lies over a part of an allocation. Where several do, the earliest kind here is read through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cover {
    /// An acceleration structure or protected memory.
    Unreadable,
    /// A linear image that the host writes.
    Texels,
    /// A buffer, and the offset in it of the part's start.
    Buffer(Key, u64),
    /// Something was there once, or may come.
    Nothing,
    /// A resource that may have written at any time.
    Doubt,
    /// An image whose texels are stored.
    Image { key: Key, is_one_piece: bool },
}

pub type Covers = Vec<(Range<u64>, Cover)>;

/// Bytes to store.
#[derive(Clone)]
pub struct StoredRange {
    pub bytes: Range<u64>,
    pub cover: Cover,
    /// The stored images that lie over them.
    pub images: Vec<Key>,
}

/// Cuts the covers into parts that do not overlap, in order, each with all its covers, in order.
fn cut(mut covers: Covers) -> Vec<(Range<u64>, Vec<Cover>)> {
    let mut cuts: Vec<u64> = covers.iter().flat_map(|(range, _)| [range.start, range.end]).collect();
    cuts.sort_unstable();
    cuts.dedup();
    covers.sort_by_key(|(range, _)| std::cmp::Reverse(range.start));
    let (mut open, mut parts) = (Covers::new(), Vec::new());
    for (&start, &end) in cuts.iter().zip(&cuts[cuts.len().min(1)..]) {
        open.extend(std::iter::from_fn(|| covers.pop_if(|(range, _)| range.start <= start)));
        open.retain(|(range, _)| range.end > start);
        let from_here = |(range, cover): &(Range<u64>, Cover)| match *cover {
            Cover::Buffer(key, offset) => Cover::Buffer(key, offset + (start - range.start)),
            other => other,
        };
        let mut here: Vec<Cover> = open.iter().map(from_here).collect();
        here.sort_unstable();
        parts.extend((!here.is_empty()).then_some((start..end, here)));
    }
    parts
}

/// Whether the texels of one image are all that there is to store of a part.
fn is_an_images_alone(memory: &Memory, bytes: &Range<u64>, covers: &[Cover]) -> bool {
    let Some((&Cover::Image { key, is_one_piece }, others)) = covers.split_last() else { return false };
    let was_linear = memory.used.start < bytes.end && bytes.start < memory.used.end;
    match () {
        _ if memory.is_dedicated => true,
        _ if others.iter().any(|cover| matches!(cover, Cover::Doubt | Cover::Image { .. })) => false,
        _ if others.is_empty() => true,
        _ if !is_one_piece => !was_linear,
        _ => memory.last_writers.is_by(bytes, key) && !memory.is_bound_sparsely && !(memory.is_mapped && was_linear),
    }
}

pub fn stored_ranges(memory: &Memory, mut covers: Covers) -> Vec<StoredRange> {
    covers.extend([&memory.used, &memory.inheritable].map(|bytes| (bytes.clone(), Cover::Nothing)));
    let parts = cut(covers);
    let is_alone = |(bytes, covers): &(Range<u64>, Vec<Cover>)| is_an_images_alone(memory, bytes, covers);
    // A driver may compress the same texels in another way when they are restored, so it is all the bytes or none.
    let in_doubt: rustc_hash::FxHashSet<Key> = (parts.iter().filter(|part| !is_alone(part)))
        .flat_map(|(_, covers)| covers)
        .filter_map(|cover| if let Cover::Image { key, is_one_piece: true } = cover { Some(*key) } else { None })
        .collect();
    let stored = |part @ (bytes, covers): &(Range<u64>, Vec<Cover>)| {
        let key = |cover: &Cover| if let Cover::Image { key, .. } = cover { Some(*key) } else { None };
        let images: Vec<Key> = covers.iter().filter_map(key).collect();
        let is_stored = match images.is_empty() {
            true => covers[0] <= Cover::Nothing,
            false => !is_alone(part) || images.iter().any(|image| in_doubt.contains(image)),
        };
        let cover = covers[0].min(Cover::Nothing);
        (is_stored && cover != Cover::Unreadable).then(|| StoredRange { bytes: bytes.clone(), cover, images })
    };
    parts.iter().filter_map(stored).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const IMAGE: Cover = Cover::Image { key: 7, is_one_piece: true };
    const TILE: Cover = Cover::Image { key: 8, is_one_piece: false };

    fn stored(memory: &Memory, covers: &[(Range<u64>, Cover)]) -> Covers {
        stored_ranges(memory, covers.to_vec()).into_iter().map(|it| (it.bytes, it.cover)).collect()
    }

    #[test]
    fn overlapping_covers_become_parts_with_the_right_offsets() {
        let covers = vec![
            (0..100, Cover::Nothing),
            (10..50, Cover::Buffer(1, 0)),
            (40..70, Cover::Buffer(2, 8)),
            (20..30, Cover::Unreadable),
        ];
        let expected = [
            (0..10, Cover::Nothing),
            (10..20, Cover::Buffer(1, 0)),
            (20..30, Cover::Unreadable),
            (30..40, Cover::Buffer(1, 20)),
            (40..50, Cover::Buffer(1, 30)),
            (50..70, Cover::Buffer(2, 18)),
            (70..100, Cover::Nothing),
        ];
        assert!(cut(covers).into_iter().map(|(bytes, covers)| (bytes, covers[0])).eq(expected));
    }

    #[test]
    fn bytes_are_left_out_only_where_an_image_surely_wrote_last() {
        let mut memory = Memory { size: 100, used: 0..30, ..Memory::default() };
        let covers = [(0..30, Cover::Buffer(1, 0)), (20..60, IMAGE)];
        let both = [(0..20, Cover::Buffer(1, 0)), (20..30, Cover::Buffer(1, 20)), (30..60, Cover::Nothing)];
        assert_eq!(stored(&memory, &covers), both);
        memory.last_writers.replace(&(20..60), Some(7));
        assert_eq!(stored(&memory, &covers), both[..1]);
        assert_eq!(stored(&memory, &[&covers[..], &[(0..30, Cover::Doubt)]].concat()), both);
        memory.is_mapped = true;
        assert_eq!(stored(&memory, &covers), both);
    }

    #[test]
    fn tiles_are_stored_as_bytes_where_they_are_unbound_or_shared() {
        let memory = Memory { size: 40, inheritable: 0..40, is_bound_sparsely: true, ..Memory::default() };
        let covers = [(0..10, TILE), (20..40, TILE), (30..40, TILE)];
        assert_eq!(stored(&memory, &covers), [(10..20, Cover::Nothing), (30..40, Cover::Nothing)]);
    }
}

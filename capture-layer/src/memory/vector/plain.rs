//! The search for any processor, and what the others are made of.

/// Bytes that are compared at once.
pub const BLOCK: usize = 64;

/// The first whole block from `at` on that differs, with a bit for each of its bytes that does.
pub type Search = unsafe fn(*const u8, *const u8, usize, usize) -> (usize, u64);

macro_rules! search {
    ($one:ident, $other:ident, $at:ident, $end:ident, $differing:expr) => {{
        while $at + BLOCK <= $end {
            // SAFETY: the block lies before the end of both stretches.
            let bits = unsafe { $differing($one.add($at), $other.add($at)) };
            if bits != 0 {
                return ($at, bits);
            }
            $at += BLOCK;
        }
        ($at, 0)
    }};
}

pub(super) use search;

/// For a block or less.
pub unsafe fn differing_bytes(one: *const u8, other: *const u8, count: usize) -> u64 {
    // SAFETY: `count` bytes of each are readable.
    (0..count).fold(0, |bits, at| bits | u64::from(unsafe { one.add(at).read() != other.add(at).read() }) << at)
}

/// The compiler makes the test for equality of the machine's baseline vector instructions.
#[cfg_attr(all(target_arch = "aarch64", not(test)), expect(dead_code))]
pub unsafe fn search_anywhere(one: *const u8, other: *const u8, mut at: usize, end: usize) -> (usize, u64) {
    search!(one, other, at, end, |one: *const u8, other: *const u8| {
        let [first, second] = [one, other].map(|block| block.cast::<[u64; 8]>().read_unaligned());
        let any = first.iter().zip(second).fold(0, |any, (first, second)| any | (first ^ second));
        if any == 0 { 0 } else { differing_bytes(one, other, BLOCK) }
    })
}

//! NEON, which every aarch64 processor that runs Linux has.

use std::arch::aarch64::{
    vandq_u8, veorq_u8, vgetq_lane_u64, vld1q_u8, vmaxvq_u32, vorrq_u8, vpaddq_u8, vreinterpretq_u32_u8,
    vreinterpretq_u64_u8, vtstq_u8,
};

use super::plain::{BLOCK, search};

/// NEON cannot gather a bit from each byte. So each byte gets its bit's value, and neighbours are added three times.
const BITS: [u8; 16] = [1, 2, 4, 8, 16, 32, 64, 128, 1, 2, 4, 8, 16, 32, 64, 128];

pub unsafe fn search_neon(one: *const u8, other: *const u8, mut at: usize, end: usize) -> (usize, u64) {
    search!(one, other, at, end, |one: *const u8, other: *const u8| {
        let unlike = |at| veorq_u8(vld1q_u8(one.add(at)), vld1q_u8(other.add(at)));
        let (a, b, c, d) = (unlike(0), unlike(16), unlike(32), unlike(48));
        if vmaxvq_u32(vreinterpretq_u32_u8(vorrq_u8(vorrq_u8(a, b), vorrq_u8(c, d)))) == 0 {
            return 0;
        }
        let bits = |bytes| vandq_u8(vtstq_u8(bytes, bytes), vld1q_u8(BITS.as_ptr()));
        let fours = vpaddq_u8(vpaddq_u8(bits(a), bits(b)), vpaddq_u8(bits(c), bits(d)));
        vgetq_lane_u64::<0>(vreinterpretq_u64_u8(vpaddq_u8(fours, fours)))
    })
}

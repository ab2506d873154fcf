//! The host's side of the arithmetic in the shaders.

/// The same function as `shaders/hash.glsl`.
pub fn hash(mut x: u32) -> u32 {
    x = (x ^ (x >> 16)).wrapping_mul(0x45d9_f3b5).wrapping_add(0x9e37_79b9);
    x = (x ^ (x >> 15)).wrapping_mul(0x2c1b_3c6d);
    x ^ (x >> 16)
}

/// Incompressible words: the same as [`Kernel::noise`](crate::Kernel::noise) writes.
pub fn noise(seed: u32, count: usize) -> Vec<u32> {
    let start = hash(seed);
    (0..count as u32).map(|i| hash(start.wrapping_add(i))).collect()
}

/// Mixes `words` into `state` so that order matters: the same as [`Kernel::stir`](crate::Kernel::stir) does.
pub fn stir(state: &mut [u32], words: &[u32]) {
    for (state, word) in state.iter_mut().zip(words) {
        *state = hash(*state).wrapping_add(*word);
    }
}

/// Random choices that follow from a seed.
pub struct Dice(pub u32);

impl Dice {
    pub fn below(&mut self, end: usize) -> usize {
        self.0 = self.0.wrapping_add(1);
        hash(self.0) as usize % end
    }

    pub fn pick<T: Clone>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())].clone()
    }
}

pub fn bytes(words: &[u32]) -> &[u8] {
    // SAFETY: the same memory, and every byte of a u32 is an initialised u8.
    unsafe { std::slice::from_raw_parts(words.as_ptr().cast(), size_of_val(words)) }
}

pub fn words(bytes: &[u8]) -> Vec<u32> {
    bytes.as_chunks().0.iter().map(|word| u32::from_ne_bytes(*word)).collect()
}

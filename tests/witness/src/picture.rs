//! A frame as X11 carries it.

/// Rows of blue, green, red and one unused byte, `pitch` bytes apart.
pub struct Picture<'a> {
    pub width: usize,
    pub height: usize,
    pub pitch: usize,
    pub rows: &'a [u8],
}

impl Picture<'_> {
    fn rgb(&self) -> impl Iterator<Item = [u8; 3]> {
        let visible = self.rows.chunks_exact(self.pitch).flat_map(|row| row[..self.width * 4].chunks_exact(4));
        visible.map(|pixel| [pixel[2], pixel[1], pixel[0]])
    }

    /// Each step is a bijection of the state, so one changed pixel always changes the hash.
    pub fn hash(&self) -> u64 {
        self.rgb().fold(1, |state: u64, [red, green, blue]| {
            let pixel = u64::from(u32::from_be_bytes([1, red, green, blue]));
            (state ^ pixel).wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_left(29)
        })
    }

    pub fn to_ppm(&self) -> Vec<u8> {
        let mut file = format!("P6\n{} {}\n255\n", self.width, self.height).into_bytes();
        file.extend(self.rgb().flatten());
        file
    }
}

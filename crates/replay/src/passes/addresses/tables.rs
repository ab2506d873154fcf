//! The device memory of the tables in which shaders look addresses up.

use ash::vk;
use vkreplay_spirv::Roots;
use vkreplay_spirv::table::{Change, NODE_BYTES, ROOT_BYTES, Storage, Table};
use vkreplay_state::ranges::sized;

use crate::driver::Driver;
use crate::spans::{Span, Spans};
use crate::{Error, Result};

pub struct Tables {
    pub roots: Roots,
    spans: Spans,
    /// A copy of each block, as reading device memory can be very slow.
    copies: Vec<Vec<u64>>,
}

struct Writer<'a>(&'a mut Tables, &'a Driver);

impl Tables {
    pub fn new(driver: &Driver) -> Result<Self> {
        let spans = Spans::new(vk::BufferUsageFlags::STORAGE_BUFFER, 4 * ROOT_BYTES, 1 << 30);
        let mut tables = Self { roots: Roots::default(), spans, copies: Vec::new() };
        tables.roots =
            Roots { buffers: tables.zeroed(ROOT_BYTES, driver)?, structures: tables.zeroed(ROOT_BYTES, driver)? };
        Ok(tables)
    }

    fn zeroed(&mut self, size: u64, driver: &Driver) -> Result<u64> {
        let span = self.spans.allocate(size, driver)?;
        self.spans.bytes(span).fill(0);
        let new_blocks = &self.spans.blocks()[self.copies.len()..];
        self.copies.extend(new_blocks.iter().map(|block| vec![0; block.buffer.size() / 8]));
        Ok(span.address)
    }

    /// The block that holds an entry, and the entry's index there.
    fn locate(&self, place: u64) -> (usize, usize) {
        let mut blocks = self.spans.blocks().iter().enumerate();
        let found = blocks.rfind(|(_, block)| sized(block.address, block.buffer.size() as u64).contains(&place));
        let (index, block) = found.expect("a table leads only to its own nodes");
        (index, (place - block.address) as usize / 8)
    }

    pub fn apply(&mut self, root: u64, range: std::ops::Range<u64>, change: Change, driver: &Driver) -> Result<()> {
        if matches!(change, Change::Enter(distance) if distance % 2 != 0) {
            return Err(Error::lacking("a buffer address that is as odd or even as the captured one"));
        }
        Table { root }.apply(&mut Writer(self, driver), range, change)
    }

    /// The device must be idle.
    pub fn destroy(mut self, driver: &Driver) {
        self.spans.destroy(driver);
    }
}

impl Storage for Writer<'_> {
    type Error = Error;

    fn allocate(&mut self) -> Result<u64> {
        self.0.zeroed(NODE_BYTES, self.1)
    }

    fn free(&mut self, node: u64) {
        self.0.spans.free(Span { address: node, size: NODE_BYTES, block: self.0.locate(node).0 });
    }

    fn read(&self, place: u64) -> u64 {
        let (block, index) = self.0.locate(place);
        self.0.copies[block][index]
    }

    fn write(&mut self, place: u64, entry: u64) {
        let (block, index) = self.0.locate(place);
        self.0.copies[block][index] = entry;
        let bytes = self.0.spans.bytes(Span { address: place, size: 8, block });
        // SAFETY: these are eight aligned bytes of the mapping.
        unsafe { bytes.as_mut_ptr().cast::<u64>().write_volatile(entry) };
    }
}

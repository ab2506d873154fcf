//! One of the program's allocations: its home, and the resources that are bound there or had to move out.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, MemoryPropertyFlags as Property};
use vkreplay_state::ranges::{RangeIndex, sized};

use super::heap::{Heap, Region, Request, across, past_the_end};
use super::rows::Rows;
use crate::Result;
use crate::driver::Driver;
use crate::exports::Exports;
use crate::requirements::Owner;

/// A home is aligned and padded to this, for resources that need more room or alignment here than they did.
const HOME_ALIGNMENT: u64 = 4096;
const COPY_BYTES: u64 = 1 << 20;

/// A binding's offset, and a number that no other has.
pub type Key = (u64, u64);

/// A resource, or a bound range of a sparse one.
pub struct Binding {
    pub owner: Owner,
    pub region: Rc<Region>,
    /// Where in the region the resource starts.
    pub at: u64,
    /// From offsets in the allocation to offsets in the region. None for an optimally tiled image.
    pub rows: Vec<Rows>,
    /// It has bytes that the home does not.
    pub moved: bool,
}

impl Binding {
    pub fn end(&self) -> u64 {
        self.rows.iter().map(Rows::captured_end).max().unwrap_or(0)
    }
}

pub struct Allocation {
    pub size: u64,
    /// Those of its type on the capturing device.
    pub properties: Property,
    pub addressable: bool,
    /// The program has asked for zeros.
    pub is_zeroed: bool,
    /// It stands for several of the program's that share bytes.
    pub is_merged: bool,
    /// By file descriptor.
    pub is_shared: bool,
    /// Set if other devices use it too.
    pub exports: Option<Rc<Exports>>,
    /// It is an embedder's, which asks for cached memory in order to read it.
    pub is_read_back: bool,
    /// Holds each byte at its captured offset. Until there is one, what no binding holds is zero.
    pub home: Option<Rc<Region>>,
    bindings: BTreeMap<Key, Binding>,
    /// The bytes of each binding in the allocation.
    extents: RangeIndex<Key>,
    moved: usize,
}

impl Allocation {
    pub fn new(size: u64, properties: Property, addressable: bool) -> Self {
        Self {
            size,
            properties,
            addressable,
            is_zeroed: false,
            is_merged: false,
            is_shared: false,
            exports: None,
            is_read_back: false,
            home: None,
            bindings: BTreeMap::new(),
            extents: RangeIndex::default(),
            moved: 0,
        }
    }

    pub fn is_host_visible(&self) -> bool {
        self.properties.contains(Property::HOST_VISIBLE)
    }

    pub fn request(&self, needs: vk::MemoryRequirements, mapped: bool) -> Request {
        let (properties, addressable) = (self.properties, self.addressable);
        Request { needs, properties, mapped, read_back: self.is_read_back, addressable, tiled: false, dedicated: None }
    }

    /// The home, made now if there is none, to suit a resource with these needs.
    pub fn home(
        &mut self,
        driver: &Driver,
        heap: &mut Heap,
        needs: vk::MemoryRequirements,
        mapped: bool,
    ) -> Result<Rc<Region>> {
        if let Some(home) = &self.home {
            return Ok(home.clone());
        }
        let alignment = needs.alignment.max(HOME_ALIGNMENT);
        let size = self.size.checked_next_multiple_of(alignment).ok_or_else(past_the_end)?;
        let request = self.request(needs.size(size).alignment(alignment), mapped);
        let (home, is_new) = match &self.exports {
            Some(exports) => across(driver, exports, None, request)?,
            None => (heap.allocate(driver, request)?, true),
        };
        self.home = Some(home.clone());
        if home.is_mapped() && is_new {
            home.zero(driver)?;
        }
        Ok(home)
    }

    pub fn mapped_home(&mut self, driver: &Driver, heap: &mut Heap) -> Result<Rc<Region>> {
        self.home(driver, heap, vk::MemoryRequirements::default().memory_type_bits(u32::MAX), true)
    }

    /// The bindings whose bytes may lie in a range, by their offsets.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (&Key, &Binding)> {
        let mut keys = Vec::from_iter(self.extents.overlapping(range).map(|(key, _)| key));
        keys.sort_unstable();
        keys.into_iter().filter_map(|key| self.bindings.get_key_value(&key))
    }

    pub fn starting_at(&self, offset: u64) -> impl Iterator<Item = (&Key, &Binding)> {
        self.bindings.range((offset, 0)..=(offset, u64::MAX))
    }

    pub fn binding(&self, key: Key) -> Option<&Binding> {
        self.bindings.get(&key)
    }

    /// The range must be inside the allocation.
    pub fn write(&mut self, driver: &Driver, heap: &mut Heap, offset: u64, bytes: &[u8]) -> Result<()> {
        match &self.home {
            Some(home) => home.write(driver, offset, bytes)?,
            None => self.mapped_home(driver, heap)?.write(driver, offset, bytes)?,
        }
        if self.moved == 0 {
            return Ok(());
        }
        let range = sized(offset, bytes.len() as u64);
        let bindings = self.extents.overlapping(range.clone()).filter_map(|(key, _)| self.bindings.get(&key));
        moved_parts(bindings, range).try_for_each(|(part, region, at)| region.write(driver, at, &bytes[part]))
    }

    /// The range must be inside the allocation.
    pub fn read(&self, driver: &Driver, offset: u64, bytes: &mut [u8]) -> Result<()> {
        match &self.home {
            Some(home) => home.read(driver, offset, bytes)?,
            None => bytes.fill(0),
        }
        let range = sized(offset, bytes.len() as u64);
        let mut parts = moved_parts(self.overlapping(range.clone()).map(|(_, binding)| binding), range);
        parts.try_for_each(|(part, region, at)| region.read(driver, at, &mut bytes[part]))
    }

    /// Whether the host can reach every copy of the bytes.
    pub fn is_reachable(&self) -> bool {
        self.home.as_ref().is_none_or(|home| home.is_mapped())
    }

    /// Whether every copy of the bytes is in memory that the host reads quickly.
    pub fn is_cached(&self, driver: &Driver) -> bool {
        let moved = self.bindings.values().filter(|binding| binding.moved).take(self.moved);
        self.home.iter().chain(moved.map(|binding| &binding.region)).all(|region| region.is_cached(driver))
    }

    /// Adds a binding, and gives it the bytes that the allocation holds where it lies.
    pub fn bind(&mut self, driver: &Driver, key: Key, binding: Binding) -> Result<()> {
        let filled = if self.is_reachable() { self.fill(driver, key, &binding) } else { Ok(()) };
        self.extents.insert(key, key.0..binding.end());
        self.moved += usize::from(binding.moved);
        self.bindings.insert(key, binding);
        filled
    }

    fn fill(&self, driver: &Driver, key: Key, binding: &Binding) -> Result<()> {
        let whole = key.0..binding.end().min(self.size);
        // Bytes that are in place already must be left alone: the device may be writing them.
        let (same, others): (Vec<_>, Vec<_>) =
            self.overlapping(whole.clone()).partition(|(_, other)| Rc::ptr_eq(&other.region, &binding.region));
        let ranges = match binding.moved {
            true if same.iter().all(|(_, other)| other.owner == binding.owner) => vec![whole],
            true => Vec::new(),
            false => others.iter().map(|(other, it)| other.0.max(whole.start)..it.end().min(whole.end)).collect(),
        };
        for range in ranges {
            copy(&binding.rows, range, |part, at, bytes| {
                self.read(driver, part, bytes)?;
                binding.region.write(driver, at, bytes)
            })?;
        }
        Ok(())
    }

    /// Removes a binding. What it holds stays in the allocation, for the next resource that is bound there.
    pub fn unbind(&mut self, driver: &Driver, heap: &mut Heap, key: Key) -> Result<()> {
        let Some(binding) = self.bindings.remove(&key) else { return Ok(()) };
        self.extents.remove(key);
        self.moved -= usize::from(binding.moved);
        let mut kept = Ok(());
        if binding.moved && self.is_reachable() {
            kept = self.mapped_home(driver, heap).and_then(|home| {
                copy(&binding.rows, key.0..self.size, |part, at, bytes| {
                    binding.region.read(driver, at, bytes)?;
                    home.write(driver, part, bytes)
                })
            });
        }
        heap.release(driver, binding.region);
        kept
    }

    pub fn free(self, driver: &Driver, heap: &mut Heap) {
        let regions = self.bindings.into_values().map(|binding| binding.region).chain(self.home);
        regions.for_each(|region| heap.release(driver, region));
    }
}

/// Each part of a range that a moved binding holds: its place in the range, the region and the offset there.
fn moved_parts<'a>(
    bindings: impl Iterator<Item = &'a Binding>,
    Range { start, end }: Range<u64>,
) -> impl Iterator<Item = (Range<usize>, &'a Region, u64)> {
    bindings.filter(|binding| binding.moved).flat_map(move |binding| {
        let parts = binding.rows.iter().flat_map(move |rows| rows.parts(start..end));
        parts.map(move |(part, at)| ((part.start - start) as usize..(part.end - start) as usize, &*binding.region, at))
    })
}

/// Goes through the rows within a range in pieces, giving the captured offset, the real one and room for the bytes.
fn copy(rows: &[Rows], range: Range<u64>, mut piece: impl FnMut(u64, u64, &mut [u8]) -> Result<()>) -> Result<()> {
    let mut bytes = Vec::new();
    for (part, at) in rows.iter().flat_map(|rows| rows.parts(range.clone())) {
        for start in part.clone().step_by(COPY_BYTES as usize) {
            bytes.resize((part.end - start).min(COPY_BYTES) as usize, 0);
            piece(start, at + (start - part.start), &mut bytes)?;
        }
    }
    Ok(())
}

//! One of the program's allocations: its home, and the resources that live in it or had to move out.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, MemoryPropertyFlags as Property};

use super::heap::{Heap, Region, Request};
use super::resource::Owner;
use super::rows::Rows;
use crate::Result;
use crate::driver::Driver;

/// A home is aligned and padded to this, for resources that need more room or alignment here than they did.
const HOME_ALIGNMENT: u64 = 4096;
const COPY_BYTES: u64 = 1 << 20;

/// A resident's offset, and a number that no other has.
pub type Key = (u64, u64);

/// A resource, or a bound range of a sparse one.
pub struct Resident {
    pub owner: Owner,
    pub region: Rc<Region>,
    /// Where in the region the resource starts.
    pub at: u64,
    /// From offsets in the allocation to offsets in the region. None for an optimally tiled image.
    pub rows: Vec<Rows>,
    /// It has bytes that the home does not.
    pub moved: bool,
}

impl Resident {
    pub fn end(&self) -> u64 {
        self.rows.iter().map(Rows::captured_end).max().unwrap_or(0)
    }
}

pub struct Allocation {
    pub size: u64,
    /// Those of its type on the capturing device.
    pub properties: Property,
    pub addressable: bool,
    /// It stands for several of the program's that share bytes.
    pub is_joint: bool,
    /// It is an embedder's, which asks for cached memory in order to read it.
    pub is_read_back: bool,
    /// Holds each byte at its captured offset. Until there is one, what no resident holds is zero.
    pub home: Option<Rc<Region>>,
    residents: BTreeMap<Key, Resident>,
    /// The most bytes that a resident has spanned, which bounds the search for those that overlap a range.
    longest: u64,
    moved: usize,
}

impl Allocation {
    pub fn new(size: u64, properties: Property, addressable: bool) -> Self {
        Self {
            size,
            properties,
            addressable,
            is_joint: false,
            is_read_back: false,
            home: None,
            residents: BTreeMap::new(),
            longest: 0,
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
        let size = self.size.checked_next_multiple_of(alignment).ok_or_else(super::past_the_end)?;
        let home = heap.allocate(driver, self.request(needs.size(size).alignment(alignment), mapped))?;
        self.home = Some(home.clone());
        if home.is_mapped() {
            home.zero(driver)?;
        }
        Ok(home)
    }

    pub fn mapped_home(&mut self, driver: &Driver, heap: &mut Heap) -> Result<Rc<Region>> {
        self.home(driver, heap, vk::MemoryRequirements::default().memory_type_bits(u32::MAX), true)
    }

    /// The residents whose bytes may lie in a range.
    pub fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (&Key, &Resident)> {
        let near = self.residents.range((range.start.saturating_sub(self.longest), 0)..(range.end.max(range.start), 0));
        near.filter(move |(_, resident)| resident.end() > range.start)
    }

    pub fn starting_at(&self, offset: u64) -> impl Iterator<Item = (&Key, &Resident)> {
        self.residents.range((offset, 0)..=(offset, u64::MAX))
    }

    pub fn resident(&self, key: Key) -> Option<&Resident> {
        self.residents.get(&key)
    }

    /// Each part of a range that a moved resident holds: its place in the range, the region and the offset there.
    fn moved_parts(&self, offset: u64, size: usize) -> impl Iterator<Item = (Range<usize>, &Region, u64)> {
        let end = offset + size as u64;
        self.overlapping(offset..end).filter(|(_, resident)| resident.moved).flat_map(move |(_, resident)| {
            let parts = resident.rows.iter().flat_map(move |rows| rows.parts(offset..end));
            parts.map(move |(part, at)| {
                ((part.start - offset) as usize..(part.end - offset) as usize, &*resident.region, at)
            })
        })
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
        self.moved_parts(offset, bytes.len()).try_for_each(|(part, region, at)| region.write(driver, at, &bytes[part]))
    }

    /// The range must be inside the allocation.
    pub fn read(&self, driver: &Driver, offset: u64, bytes: &mut [u8]) -> Result<()> {
        match &self.home {
            Some(home) => home.read(driver, offset, bytes)?,
            None => bytes.fill(0),
        }
        let mut parts = self.moved_parts(offset, bytes.len());
        parts.try_for_each(|(part, region, at)| region.read(driver, at, &mut bytes[part]))
    }

    /// Whether the host can reach every copy of the bytes.
    pub fn is_reachable(&self) -> bool {
        self.home.as_ref().is_none_or(|home| home.is_mapped())
    }

    /// Whether every copy of the bytes is in memory that the host reads quickly.
    pub fn is_cached(&self, driver: &Driver) -> bool {
        let moved = self.residents.values().filter(|resident| resident.moved).take(self.moved);
        self.home.iter().chain(moved.map(|resident| &resident.region)).all(|region| region.is_cached(driver))
    }

    /// Takes in a resident, and gives it the bytes that the allocation holds where it lies.
    pub fn admit(&mut self, driver: &Driver, key: Key, resident: Resident) -> Result<()> {
        let filled = if self.is_reachable() { self.fill(driver, key, &resident) } else { Ok(()) };
        self.longest = self.longest.max(resident.end().saturating_sub(key.0));
        self.moved += usize::from(resident.moved);
        self.residents.insert(key, resident);
        filled
    }

    fn fill(&self, driver: &Driver, key: Key, resident: &Resident) -> Result<()> {
        let whole = key.0..resident.end().min(self.size);
        // Bytes that are in place already must be left alone: the device may be writing them.
        let (same, others): (Vec<_>, Vec<_>) =
            self.overlapping(whole.clone()).partition(|(_, other)| Rc::ptr_eq(&other.region, &resident.region));
        let ranges = match resident.moved {
            true if same.iter().all(|(_, other)| other.owner == resident.owner) => vec![whole],
            true => Vec::new(),
            false => others.iter().map(|(other, it)| other.0.max(whole.start)..it.end().min(whole.end)).collect(),
        };
        for range in ranges {
            copy(&resident.rows, range, |part, at, bytes| {
                self.read(driver, part, bytes)?;
                resident.region.write(driver, at, bytes)
            })?;
        }
        Ok(())
    }

    /// Lets a resident go. What it holds stays in the allocation, for the next resource that is bound there.
    pub fn evict(&mut self, driver: &Driver, heap: &mut Heap, key: Key) -> Result<()> {
        let Some(resident) = self.residents.remove(&key) else { return Ok(()) };
        self.moved -= usize::from(resident.moved);
        let mut kept = Ok(());
        if resident.moved && self.is_reachable() {
            kept = self.mapped_home(driver, heap).and_then(|home| {
                copy(&resident.rows, key.0..self.size, |part, at, bytes| {
                    resident.region.read(driver, at, bytes)?;
                    home.write(driver, part, bytes)
                })
            });
        }
        heap.release(driver, resident.region);
        kept
    }

    pub fn free(self, driver: &Driver, heap: &mut Heap) {
        let regions = self.residents.into_values().map(|resident| resident.region).chain(self.home);
        regions.for_each(|region| heap.release(driver, region));
    }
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

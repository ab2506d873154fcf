//! The real allocations, and the regions that are cut from them.

use std::collections::{BTreeMap, HashMap};
use std::os::fd::{FromRawFd, IntoRawFd, OwnedFd};
use std::rc::Rc;

use ash::vk::{self, Handle, MemoryPropertyFlags as Property};
use vkreplay_state::ranges::{RangeSet, sized};

use crate::driver::{Driver, Physical};
use crate::exports::{Export, Exports};
use crate::pass::{Issuer, Outgoing};
use crate::{Error, Result};

/// Small regions share blocks of this size, since a device may allow as few as 4096 allocations.
const BLOCK_BYTES: u64 = 16 << 20;
/// Without a resizable BAR the host sees this much of video memory, which the driver needs too.
const SMALL_WINDOW: u64 = 256 << 20;

pub fn past_the_end() -> Error {
    Error::invalid("a range of memory ends past the end of its allocation")
}

/// A range of a real allocation. It must be [released](Heap::release).
pub struct Region {
    pub memory: vk::DeviceMemory,
    pub offset: u64,
    pub size: u64,
    pub type_index: u32,
    /// Of the region's first byte. Null if the host cannot map it.
    mapping: *mut u8,
    /// Only a region that is a whole allocation can be other than coherent.
    coherent: bool,
}

impl Region {
    /// Takes over a whole allocation, and maps it if the host can.
    pub fn adopt(driver: &Driver, memory: vk::DeviceMemory, size: u64, type_index: u32, map: bool) -> Result<Self> {
        let properties = driver.physical.memory.memory_types[type_index as usize].property_flags;
        let coherent = properties.contains(Property::HOST_COHERENT);
        let mut region = Self { memory, offset: 0, size, type_index, mapping: std::ptr::null_mut(), coherent };
        if map && properties.contains(Property::HOST_VISIBLE) {
            let mapping = driver.map_memory(memory, 0, vk::WHOLE_SIZE, vk::MemoryMapFlags::empty());
            region.mapping = mapping.inspect_err(|_| free(driver, &region))?;
        }
        Ok(region)
    }

    pub fn is_mapped(&self) -> bool {
        !self.mapping.is_null()
    }

    pub fn is_cached(&self, driver: &Driver) -> bool {
        driver.physical.memory.memory_types[self.type_index as usize].property_flags.contains(Property::HOST_CACHED)
    }

    /// Whether a resource with these needs can be bound `at` bytes into the region.
    pub fn suits(&self, at: u64, needs: &vk::MemoryRequirements) -> bool {
        needs.memory_type_bits >> self.type_index & 1 == 1
            && at.checked_add(needs.size).is_some_and(|end| end <= self.size)
            && (self.offset + at).is_multiple_of(needs.alignment.max(1))
    }

    pub fn read(&self, driver: &Driver, at: u64, bytes: &mut [u8]) -> Result<()> {
        self.access(driver, at, bytes.len(), false, |mapped| bytes.copy_from_slice(mapped))
    }

    pub fn write(&self, driver: &Driver, at: u64, bytes: &[u8]) -> Result<()> {
        self.access(driver, at, bytes.len(), true, |mapped| mapped.copy_from_slice(bytes))
    }

    pub fn zero(&self, driver: &Driver) -> Result<()> {
        use vk::PhysicalDeviceType as Type;
        let is_software = matches!(driver.physical.properties.device_type, Type::CPU | Type::VIRTUAL_GPU);
        self.access(driver, 0, self.size as usize, true, |mapped| {
            if is_software { vkreplay_formats::pages::zero(mapped) } else { mapped.fill(0) }
        })
    }

    #[inline]
    fn access(&self, driver: &Driver, at: u64, size: usize, writes: bool, act: impl FnOnce(&mut [u8])) -> Result<()> {
        if !self.is_mapped() {
            return Err(Error::lacking("memory that the host can map for a resource that the program fills directly"));
        }
        let end = at.checked_add(size as u64).filter(|end| *end <= self.size).ok_or_else(past_the_end)?;
        let atoms = (!self.coherent && size > 0).then(|| {
            let atom = driver.physical.properties.limits.non_coherent_atom_size.max(1);
            let (start, end) = (at / atom * atom, end.next_multiple_of(atom).min(self.size));
            [vk::MappedMemoryRange::default().memory(self.memory).offset(start).size(end - start)]
        });
        // A flush writes whole atoms, so what the device left in the rest of them is fetched first.
        if let Some(atoms) = &atoms {
            driver.invalidate_mapped_memory_ranges(atoms)?;
        }
        // SAFETY: the region is mapped, and the range was just found to be inside it.
        act(unsafe { std::slice::from_raw_parts_mut(self.mapping.add(at as usize), size) });
        if let Some(atoms) = atoms.filter(|_| writes) {
            driver.flush_mapped_memory_ranges(&atoms)?;
        }
        Ok(())
    }
}

/// What a region is for.
#[derive(Clone, Copy)]
pub struct Request {
    pub needs: vk::MemoryRequirements,
    /// Those of the program's memory type, which are followed where the device has them.
    pub properties: Property,
    /// The host must be able to map it, coherently.
    pub mapped: bool,
    /// The host reads all of it, so being cached counts for more than anything, coherence included.
    pub read_back: bool,
    pub addressable: bool,
    /// For an optimally tiled image. These get blocks of their own, so `bufferImageGranularity` never matters.
    pub tiled: bool,
    /// The resource that must have the allocation to itself.
    pub dedicated: Option<vk::MemoryDedicatedAllocateInfo<'static>>,
}

impl Request {
    /// The memory types that will do, the best first.
    fn types(&self, physical: &Physical) -> Vec<u32> {
        let mapped = if self.mapped { Property::HOST_VISIBLE | Property::HOST_COHERENT } else { Property::empty() };
        let mapped = if self.read_back { mapped & !Property::HOST_COHERENT } else { mapped };
        let special = Property::PROTECTED | Property::LAZILY_ALLOCATED | Property::DEVICE_COHERENT_AMD;
        let ty = |index: u32| physical.memory.memory_types[index as usize];
        let mut types: Vec<u32> = (0..physical.memory.memory_type_count).collect();
        types.retain(|&index| {
            let properties = ty(index).property_flags;
            self.needs.memory_type_bits >> index & 1 == 1
                && properties.contains(mapped)
                && (properties & special & !self.properties).is_empty()
        });
        types.sort_by_key(|&index| {
            let vk::MemoryType { property_flags: properties, heap_index } = ty(index);
            let differs = |property| properties.contains(property) != self.properties.contains(property);
            let scarce = properties.contains(Property::DEVICE_LOCAL | Property::HOST_VISIBLE)
                && physical.memory.memory_heaps[heap_index as usize].size <= SMALL_WINDOW;
            let needlessly_visible = !self.mapped && properties.contains(Property::HOST_VISIBLE);
            let slow = self.read_back && !properties.contains(Property::HOST_CACHED);
            (slow, scarce, differs(Property::DEVICE_LOCAL), needlessly_visible, differs(Property::HOST_CACHED))
        });
        types
    }
}

struct Block {
    whole: Region,
    /// The `mapped`, `addressable` and `tiled` of its regions.
    kind: [bool; 3],
    free: RangeSet<u64>,
}

impl Block {
    fn cut(&mut self, needs: &vk::MemoryRequirements) -> Option<Region> {
        let aligned = |start: u64| sized(start.next_multiple_of(needs.alignment.max(1)), needs.size);
        let taken = self.free.iter().find_map(|free| Some(aligned(free.start)).filter(|it| it.end <= free.end))?;
        let offset = taken.start;
        self.free.remove(taken);
        let mapping = self.whole.mapping.wrapping_add(if self.whole.is_mapped() { offset as usize } else { 0 });
        Some(Region { offset, size: needs.size, mapping, ..self.whole })
    }

    fn is_unused(&self) -> bool {
        self.free.get(&0) == Some(&(0..BLOCK_BYTES))
    }
}

#[derive(Default)]
pub struct Heap {
    blocks: BTreeMap<u64, Block>,
    /// An empty block of each type is kept, or a program that makes one buffer each frame would make a block each frame.
    spares: HashMap<u32, u64>,
}

impl Heap {
    pub fn allocate(&mut self, driver: &Driver, mut request: Request) -> Result<Rc<Region>> {
        request.needs.size = request.needs.size.max(1);
        let mut failure = Error::lacking("a type of memory in which the host can fill one of the program's resources");
        for type_index in request.types(&driver.physical) {
            match self.allocate_in(driver, &request, type_index) {
                Ok(region) => return Ok(Rc::new(region)),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn allocate_in(&mut self, driver: &Driver, request: &Request, type_index: u32) -> Result<Region> {
        let needs = &request.needs;
        if request.dedicated.is_some() || request.read_back || needs.size > BLOCK_BYTES / 4 {
            return whole(driver, request, type_index, needs.size);
        }
        let kind = [request.mapped, request.addressable, request.tiled];
        let alike = self.blocks.values_mut().filter(|block| block.kind == kind && block.whole.type_index == type_index);
        if let Some(region) = alike.rev().find_map(|block| block.cut(needs)) {
            return Ok(region);
        }
        let whole = whole(driver, request, type_index, BLOCK_BYTES)?;
        let key = whole.memory.as_raw();
        let block =
            self.blocks.entry(key).or_insert(Block { whole, kind, free: std::iter::once(0..BLOCK_BYTES).collect() });
        block.cut(needs).ok_or_else(|| Error::failed("a new block of memory has no room"))
    }

    /// Lets go of a region, which is freed if nothing else holds it.
    pub fn release(&mut self, driver: &Driver, region: Rc<Region>) {
        let Some(region) = Rc::into_inner(region) else { return };
        let key = region.memory.as_raw();
        let Some(block) = self.blocks.get_mut(&key) else { return free(driver, &region) };
        block.free.insert(sized(region.offset, region.size));
        if block.is_unused()
            && let Some(earlier) = self.spares.insert(region.type_index, key).filter(|earlier| *earlier != key)
            && self.blocks.get(&earlier).is_some_and(Block::is_unused)
            && let Some(block) = self.blocks.remove(&earlier)
        {
            free(driver, &block.whole);
        }
    }

    pub fn destroy(&mut self, driver: &Driver) {
        std::mem::take(&mut self.blocks).into_values().for_each(|block| free(driver, &block.whole));
    }
}

/// A region that other devices have too, and whether it is new. `image` tells which of an allocation's it is.
pub fn across(driver: &Driver, exports: &Exports, image: Option<u64>, request: Request) -> Result<(Rc<Region>, bool)> {
    let (mut exports, size) = (exports.0.borrow_mut(), request.needs.size);
    let (unfit, info) =
        (|| Error::lacking("a type of memory that two devices can share"), vk::MemoryAllocateInfo::default());
    if let Some(known) = exports.iter().find(|known| known.image == image && known.size >= size) {
        request.types(&driver.physical).contains(&known.type_index).then_some(()).ok_or_else(unfit)?;
        let descriptor =
            known.descriptor.try_clone().map_err(|error| Error::failed(format!("cannot share memory: {error}")))?;
        let mut import = vk::ImportMemoryFdInfoKHR::default().handle_type(Exports::KIND).fd(descriptor.into_raw_fd());
        return Ok((
            whole_from(info.push_next(&mut import), driver, &request, known.type_index, known.size)?.into(),
            false,
        ));
    }
    let type_index = request.types(&driver.physical).first().copied().ok_or_else(unfit)?;
    let mut export = vk::ExportMemoryAllocateInfo::default().handle_types(Exports::KIND);
    let region = whole_from(info.push_next(&mut export), driver, &request, type_index, size)?;
    let question = vk::MemoryGetFdInfoKHR::default().memory(region.memory).handle_type(Exports::KIND);
    let descriptor = driver.get_memory_fd_khr(&question).ok().filter(|it| *it >= 0);
    let Some(descriptor) = descriptor else {
        free(driver, &region);
        return Err(unfit());
    };
    // SAFETY: the driver has just made the descriptor for its caller.
    exports.push(Export { image, descriptor: unsafe { OwnedFd::from_raw_fd(descriptor) }, size, type_index });
    Ok((region.into(), true))
}

fn whole(driver: &Driver, request: &Request, type_index: u32, size: u64) -> Result<Region> {
    whole_from(Default::default(), driver, request, type_index, size)
}

fn whole_from(
    info: vk::MemoryAllocateInfo<'_>,
    driver: &Driver,
    request: &Request,
    type_index: u32,
    size: u64,
) -> Result<Region> {
    let mut info = info.allocation_size(size).memory_type_index(type_index);
    let mut flags = vk::MemoryAllocateFlagsInfo::default().flags(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
    let mut dedicated = request.dedicated;
    if request.addressable {
        info = info.push_next(&mut flags);
    }
    if let Some(dedicated) = &mut dedicated {
        info = info.push_next(dedicated);
    }
    Region::adopt(driver, driver.allocate_memory(&info)?, size, type_index, request.mapped)
}

/// The program has freed or destroyed all that lay in this allocation, so the device is done with it.
fn free(driver: &Driver, whole: &Region) {
    // This fails only where the driver lacks the command, which is core.
    _ = driver.destroy(whole.memory);
}

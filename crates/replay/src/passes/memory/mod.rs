//! Puts the program's resources into this device's memory, and carries out the host's writes.
//!
//! Each allocation has a *home*, which holds every byte at its captured offset. On the capturing device that is the
//! very allocation that the program asked for. On another it is made when something first needs it, in a type that
//! suits that, and the program's handle is one of this pass's own.
//!
//! A resource is bound in the home if it fits there: the type, the alignment, the room, the row pitch. One that does not
//! *moves* to a region of its own, and so does every optimally tiled image on another device. A moved buffer or linear
//! image takes its bytes from the allocation when it is bound, gets the host's writes, and leaves its bytes behind when
//! it is destroyed. Moved resources that overlap share a region where they can; where buffers cannot, the pass for
//! descriptors copies writes from one [`AliasedBuffer`] to the other.
//!
//! An allocation that was shared by file descriptor is treated as on another device wherever it is replayed, and as one
//! that the host can map: what came from outside is in the trace as the host's writes.

mod allocation;
mod heap;
mod placement;
mod resource;
mod rows;
mod sparse;
mod strategy;

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use allocation::{Allocation, Key};
use ash::vk::{self, Handle, MemoryPropertyFlags as Property};
use heap::{Heap, Region};
use resource::{Contents, Resource};
use rows::Rows;
pub use strategy::Strategy;
use vkreplay_formats::typed::{AnyStructure, Decoded};
use vkreplay_formats::{Command, StructId};
use vkreplay_state::sharing::{MEMORY_EXTENSION, is_shared_buffer, is_shared_image, is_shared_memory};

use crate::exports::Exports;
use crate::pass::{self, AliasedBuffer, Below, Call, Outgoing, Pass, Placement, SUCCESS, Structure, view};
use crate::requirements::Owner;
use crate::setup::DevicePlan;
use crate::{Error, Result, buffers};

/// The upper bits of this pass's own handles. No pointer has them.
const OWN_HANDLES: u64 = 0x7A11 << 48;

const ZERO_INITIALIZE: vk::MemoryAllocateFlags = vk::MemoryAllocateFlags::from_raw(8);

/// With `aliases_are_synchronized`, a higher pass copies between [`AliasedBuffer`]s.
pub fn plan(
    plan: &mut DevicePlan<'_>,
    Strategy { keeps_allocations, .. }: Strategy,
    aliases_are_synchronized: bool,
) -> Result<Option<Box<dyn Pass>>> {
    // The program's pointer means nothing here, so an import from the host is an ordinary allocation on any device.
    plan.disable("VK_EXT_external_memory_host");
    if !keeps_allocations {
        plan.report.adapt("memory: resources are placed by this device's memory types, sizes and alignments");
        let dedication = ["VK_KHR_get_memory_requirements2", "VK_KHR_dedicated_allocation"];
        if plan.real.api_version() < vk::API_VERSION_1_1 && dedication.iter().all(|name| plan.real.offers(name)) {
            dedication.iter().for_each(|name| plan.enable(name));
        }
    }
    let known = plan.captured.memory.memory_type_count > 0;
    let types = if known { plan.captured.memory } else { plan.real.memory };
    let shares = plan.captured_extensions.iter().any(|name| name == MEMORY_EXTENSION);
    // Replay enables it for itself only.
    let exports = plan.enables(MEMORY_EXTENSION);
    Ok(Some(Box::new(Memory {
        keeps_allocations,
        shares,
        exports,
        types,
        aliases_are_synchronized,
        ..Memory::default()
    })))
}

#[derive(Default)]
pub struct Memory {
    keeps_allocations: bool,
    /// The program could share memory by file descriptor.
    shares: bool,
    /// Some of that is shared with another device here too.
    exports: bool,
    /// The capturing device's.
    types: vk::PhysicalDeviceMemoryProperties,
    heap: Heap,
    allocations: HashMap<vk::DeviceMemory, Allocation>,
    /// The resource of each real allocation that the program dedicated to one.
    dedicated: HashMap<vk::DeviceMemory, Owner>,
    resources: HashMap<Owner, Resource>,
    /// Destroyed images whose texels another image may still take over.
    lingering: HashSet<Key>,
    serial: u64,
    /// See [`Placement::alias_changes`].
    alias_changes: u64,
    /// A higher pass copies between [`AliasedBuffer`]s.
    aliases_are_synchronized: bool,
}

/// Takes out what shares memory with the outside. No such handle is in a trace, so the memory is replay's alone.
fn make_private(info: AnyStructure<Decoded<'_>>) {
    let shared = [
        StructId::ImportMemoryHostPointerInfoEXT,
        StructId::ImportMemoryFdInfoKHR,
        StructId::ExportMemoryAllocateInfo,
        StructId::ExternalMemoryBufferCreateInfo,
        StructId::ExternalMemoryImageCreateInfo,
    ];
    info.unlink(|id| shared.contains(&id));
}

impl Placement for Memory {
    fn chooses_types(&self) -> bool {
        !self.keeps_allocations
    }

    fn keep_together(&mut self, memory: vk::DeviceMemory) {
        self.allocations.entry(memory).and_modify(|allocation| allocation.is_merged = true);
    }

    fn share(&mut self, memory: vk::DeviceMemory, exports: Rc<Exports>) {
        self.allocations.entry(memory).and_modify(|allocation| allocation.exports = Some(exports));
    }

    fn aliased_buffers(&self, buffer: vk::Buffer) -> Vec<AliasedBuffer> {
        // Draws ask this of each buffer that they write, and in most traces none is ever aliased.
        if self.alias_changes == 0 { Vec::new() } else { self.find_aliased_buffers(buffer) }
    }

    fn alias_changes(&self) -> u64 {
        self.alias_changes
    }
}

impl Memory {
    fn allocate(&mut self, call: view::AllocateMemory<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        let info = call.allocate_info();
        let is_shared = self.shares && is_shared_memory(info);
        make_private(info.any());
        let (size, index) = (info.allocation_size(), info.memory_type_index());
        let ty = self.types.memory_types_as_slice().get(index as usize);
        let ty = ty.filter(|_| size > 0 && !call.memory_ptr().is_null());
        let ty = ty.ok_or_else(|| Error::invalid("an allocation is empty, or of a type that the device had not"))?;
        let flags = info.chained::<view::MemoryAllocateFlagsInfo>().map(|info| info.flags());
        let addressable = flags.unwrap_or_default().contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
        let mut allocation = Allocation::new(size, ty.property_flags, addressable);
        allocation.is_zeroed = flags.unwrap_or_default().contains(ZERO_INITIALIZE);
        allocation.is_read_back = below.captured.is_none() && ty.property_flags.contains(Property::HOST_CACHED);
        if is_shared {
            (allocation.is_shared, allocation.properties) = (true, allocation.properties | Property::HOST_VISIBLE);
        }
        if !self.keeps_allocations || is_shared {
            self.serial += 1;
            call.set_memory(vk::DeviceMemory::from_raw(OWN_HANDLES | self.serial));
            self.allocations.insert(call.memory(), allocation);
            return Ok(());
        }
        let dedicated = info.chained::<view::MemoryDedicatedAllocateInfo>().and_then(|info| {
            let buffer = (!info.buffer().is_null()).then_some(Owner::Buffer(info.buffer()));
            buffer.or((!info.image().is_null()).then_some(Owner::Image(info.image())))
        });
        // A higher pass may have given the resource more uses, and a dedicated allocation has its exact size.
        let needs = dedicated.map(|owner| owner.needs(below.driver(), None)).transpose()?;
        let real_size = needs.map_or(size, |needs| needs.memory.size.max(size));
        info.edit(|info| info.allocation_size = real_size);
        pass::check(Command::AllocateMemory, below.forward(call)?)?;
        let home = Rc::new(Region::adopt(below.driver(), call.memory(), real_size, index, true)?);
        allocation.home = Some(home.clone());
        self.allocations.insert(call.memory(), allocation);
        self.dedicated.extend(dedicated.map(|owner| (call.memory(), owner)));
        // Capture starts from zeroed memory and records only what changes.
        if home.is_mapped() { home.zero(below.driver()) } else { Ok(()) }
    }

    fn create_buffer(&mut self, call: view::CreateBuffer<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        use vk::BufferCreateFlags as Flags;
        let info = call.create_info();
        match info.chained::<view::ExternalMemoryBufferCreateInfo>().filter(|_| self.exports && is_shared_buffer(info))
        {
            Some(external) => external.edit(|external| external.handle_types = Exports::KIND),
            None => make_private(info.any()),
        }
        let sparse = info.flags() & (Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY);
        let drops_sparse = !self.keeps_allocations && sparse == Flags::SPARSE_BINDING;
        if drops_sparse {
            info.edit(|info| info.flags &= !(Flags::SPARSE_BINDING | Flags::SPARSE_ALIASED));
        }
        let addressable = buffers::usage_of(info).contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
        let resource = Resource { addressable, ..Resource::new(Contents::Buffer { size: info.size() }) };
        pass::check(Command::CreateBuffer, below.forward(call)?)?;
        self.created(Owner::Buffer(call.buffer()), resource, drops_sparse, below)
    }

    fn create_image(&mut self, call: view::CreateImage<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        use vk::ImageCreateFlags as Flags;
        let (info, is_shared) = (call.create_info(), self.shares && is_shared_image(call.create_info()));
        match info.chained::<view::ExternalMemoryImageCreateInfo>().filter(|_| self.exports && is_shared) {
            Some(external) => external.edit(|external| external.handle_types = Exports::KIND),
            None => make_private(info.any()),
        }
        let sparse = info.flags() & (Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED);
        let drops_sparse = !self.keeps_allocations && sparse == Flags::SPARSE_BINDING;
        if drops_sparse {
            info.edit(|info| info.flags &= !(Flags::SPARSE_BINDING | Flags::DISJOINT));
        }
        let contents = match info.tiling() {
            vk::ImageTiling::LINEAR => Contents::Linear { shape: (info.format(), info.extent()), rows: Vec::new() },
            _ => Contents::Tiled { aliased: is_shared || info.flags().contains(Flags::ALIAS) },
        };
        pass::check(Command::CreateImage, below.forward(call)?)?;
        self.created(Owner::Image(call.image()), Resource::new(contents), drops_sparse, below)
    }

    fn created(&mut self, owner: Owner, resource: Resource, drops_sparse: bool, below: &mut Below<'_>) -> Result<()> {
        self.resources.insert(owner, resource);
        if drops_sparse { self.bind_fully(owner, below) } else { Ok(()) }
    }

    fn destroy(&mut self, call: Call<'_>, owner: Owner, below: &mut Below<'_>) -> Result<()> {
        if let Owner::Buffer(buffer) = owner
            && !self.aliased_buffers(buffer).is_empty()
        {
            // The program does not know that work on its aliased buffers also writes to this buffer.
            below.driver().device_wait_idle()?;
            self.alias_changes += 1;
        }
        below.forward(call)?;
        let Some(resource) = self.resources.remove(&owner) else { return Ok(()) };
        let is_aliased = matches!(resource.contents, Contents::Tiled { aliased: true });
        for (memory, key) in resource.bound {
            match self.allocations.get_mut(&memory) {
                Some(it) if is_aliased && (it.is_shared || !self.keeps_allocations) => drop(self.lingering.insert(key)),
                Some(allocation) => allocation.unbind(below.driver(), &mut self.heap, key)?,
                None => {}
            }
        }
        resource.backing.into_iter().for_each(|region| self.heap.release(below.driver(), region));
        Ok(())
    }

    /// Makes a call that binds a resource name its real memory and offset.
    fn redirect_binds(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        match call {
            Call::BindBufferMemory(bind) => {
                let asked = (bind.memory(), bind.memory_offset());
                let (memory, offset) = self.place(Owner::Buffer(bind.buffer()), None, asked, below)?;
                bind.set_memory(memory);
                bind.set_memory_offset(offset);
            }
            Call::BindImageMemory(bind) => {
                let asked = (bind.memory(), bind.memory_offset());
                let (memory, offset) = self.place(Owner::Image(bind.image()), None, asked, below)?;
                bind.set_memory(memory);
                bind.set_memory_offset(offset);
            }
            Call::BindBufferMemory2(call) => {
                for bind in call.bind_infos() {
                    // A status points into the capturing process, and only repeats what the call returns.
                    bind.take::<view::BindMemoryStatus>();
                    let asked = (bind.memory(), bind.memory_offset());
                    let real = self.place(Owner::Buffer(bind.buffer()), None, asked, below)?;
                    bind.edit(|bind| (bind.memory, bind.memory_offset) = real);
                }
            }
            Call::BindImageMemory2(call) => {
                for bind in call.bind_infos() {
                    bind.take::<view::BindMemoryStatus>();
                    let plane = bind.chained::<view::BindImagePlaneMemoryInfo>().map(|it| it.plane_aspect());
                    let asked = (bind.memory(), bind.memory_offset());
                    let real = self.place(Owner::Image(bind.image()), plane, asked, below)?;
                    bind.edit(|bind| (bind.memory, bind.memory_offset) = real);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn binds_shared(&self, call: Call<'_>) -> bool {
        let Call::QueueBindSparse(call) = call else { return false };
        call.bind_info().iter().any(|info| {
            let buffers = info.buffer_binds().iter().flat_map(|it| it.binds());
            let ranges =
                buffers.chain(info.image_opaque_binds().iter().flat_map(|it| it.binds())).map(|it| it.memory());
            let mut all = ranges.chain(info.image_binds().iter().flat_map(|it| it.binds()).map(|it| it.memory()));
            all.any(|memory| self.allocations.get(&memory).is_some_and(|allocation| allocation.is_shared))
        })
    }

    fn note_captured_needs(&mut self, owner: Owner, needs: vk::MemoryRequirements) {
        self.resources.entry(owner).and_modify(|resource| resource.captured = Some(needs));
    }

    /// The allocation that the host touches in this range.
    fn touched(&mut self, memory: vk::DeviceMemory, offset: u64, size: usize) -> Result<(&mut Allocation, &mut Heap)> {
        match self.allocations.get_mut(&memory).filter(|allocation| allocation.is_host_visible()) {
            Some(it) if offset.checked_add(size as u64).is_some_and(|end| end <= it.size) => Ok((it, &mut self.heap)),
            Some(_) => Err(Error::invalid("the host touches memory past the end of its allocation")),
            None => Err(Error::invalid("the host touches memory that it cannot map")),
        }
    }
}

impl Pass for Memory {
    fn placement(&mut self) -> Option<&mut dyn Placement> {
        Some(self)
    }

    fn claims(&self, command: Command) -> bool {
        use Command::*;
        match command {
            AllocateMemory | FreeMemory | MapMemory | MapMemory2 | UnmapMemory | UnmapMemory2 => true,
            FlushMappedMemoryRanges | InvalidateMappedMemoryRanges => true,
            CreateBuffer | CreateImage | DestroyBuffer | DestroyImage => true,
            BindBufferMemory | BindBufferMemory2 | BindImageMemory | BindImageMemory2 => true,
            QueueBindSparse | SetDeviceMemoryPriorityEXT => !self.keeps_allocations || self.shares,
            _ => false,
        }
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::AllocateMemory(call) => self.allocate(call, below)?,
            Call::CreateBuffer(call) => self.create_buffer(call, below)?,
            Call::CreateImage(call) => self.create_image(call, below)?,
            Call::DestroyBuffer(it) => self.destroy(call, Owner::Buffer(it.buffer()), below)?,
            Call::DestroyImage(it) => self.destroy(call, Owner::Image(it.image()), below)?,
            Call::FreeMemory(call) => {
                let Some(allocation) = self.allocations.remove(&call.memory()) else { return below.forward(call) };
                self.dedicated.remove(&call.memory());
                allocation.free(below.driver(), &mut self.heap);
            }
            Call::SetDeviceMemoryPriorityEXT(it) if it.memory().as_raw() >> 48 != OWN_HANDLES >> 48 => {
                return below.forward(call);
            }
            Call::QueueBindSparse(_) if self.keeps_allocations && !self.binds_shared(call) => {
                return below.forward(call);
            }
            Call::QueueBindSparse(call) => return self.bind_sparse(call, below),
            Call::BindBufferMemory(_)
            | Call::BindBufferMemory2(_)
            | Call::BindImageMemory(_)
            | Call::BindImageMemory2(_) => {
                self.redirect_binds(call, below)?;
                return below.forward(call);
            }
            // Mapping and flushing are this pass's own business, and a priority is only a hint.
            _ => {}
        }
        Ok(SUCCESS)
    }

    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        match call {
            Call::GetBufferMemoryRequirements(query) => {
                self.note_captured_needs(Owner::Buffer(query.buffer()), query.memory_requirements());
            }
            Call::GetImageMemoryRequirements(query) => {
                self.note_captured_needs(Owner::Image(query.image()), query.memory_requirements());
            }
            Call::GetImageSubresourceLayout(query) => {
                let (image, subresource) = (query.image(), query.subresource());
                let contents = self.resources.get_mut(&Owner::Image(image)).map(|resource| &mut resource.contents);
                if let Some(Contents::Linear { shape, rows }) = contents {
                    let real = below.driver().get_image_subresource_layout(image, &subresource)?;
                    let slices = Rows::of_image(*shape, subresource, query.layout(), real);
                    rows.extend(slices.into_iter().map(|slice| (subresource.aspect_mask, slice)));
                }
            }
            _ => {}
        }
        below.implied(call)
    }

    fn write_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (allocation, heap) = self.touched(memory, offset, bytes.len())?;
        allocation.write(below.driver(), heap, offset, bytes)
    }

    fn read_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &mut [u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        self.touched(memory, offset, bytes.len())?.0.read(below.driver(), offset, bytes)
    }

    fn is_cached(&mut self, memory: vk::DeviceMemory, below: &mut Below<'_>) -> bool {
        self.allocations.get(&memory).is_some_and(|allocation| allocation.is_cached(below.driver()))
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        let backings: Vec<_> = self.resources.drain().filter_map(|(_, resource)| resource.backing).collect();
        backings.into_iter().for_each(|region| self.heap.release(below.driver(), region));
        self.allocations.drain().for_each(|(_, allocation)| allocation.free(below.driver(), &mut self.heap));
        self.heap.destroy(below.driver());
        Ok(())
    }
}

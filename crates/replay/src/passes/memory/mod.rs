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

mod allocation;
mod heap;
mod placement;
mod resource;
mod rows;
mod sparse;

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use allocation::{Allocation, Key};
use ash::vk::{self, Handle, MemoryPropertyFlags as Property, StructureType as Link};
use heap::{Heap, Region};
pub use placement::AliasedBuffer;
use resource::{Contents, Resource};
use rows::Rows;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::device::DevicePlan;
use crate::driver::Driver;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::requirements::Owner;
use crate::{Error, Result};

/// The upper bits of this pass's own handles. No pointer has them.
const OWN_HANDLES: u64 = 0x7A11 << 48;

/// Whether the program's allocations go to the driver as they are.
pub fn keeps_allocations(plan: &DevicePlan<'_>) -> bool {
    let types = |memory: &vk::PhysicalDeviceMemoryProperties| -> Vec<_> {
        memory.memory_types_as_slice().iter().map(|ty| ty.property_flags).collect()
    };
    let (captured, real) = (&plan.captured.properties.limits, &plan.real.properties.limits);
    let alike = types(&plan.captured.memory) == types(&plan.real.memory)
        && real.buffer_image_granularity <= captured.buffer_image_granularity;
    plan.captured.memory.memory_type_count == 0 || alike && (plan.is_same_device() || plan.options.strict)
}

/// Notes in the plan, before the queues are chosen, if no resource of the trace needs the device's sparse binding.
pub fn lower_sparse_binding(plan: &mut DevicePlan<'_>) {
    let truly_sparse = [
        "VK_BUFFER_CREATE_SPARSE_RESIDENCY_BIT",
        "VK_IMAGE_CREATE_SPARSE_RESIDENCY_BIT",
        "VK_IMAGE_CREATE_SPARSE_ALIASED_BIT",
    ];
    let needs = plan.fit.needs.clone();
    if !keeps_allocations(plan) && !truly_sparse.iter().any(|name| needs.used.contains(name)) {
        plan.lower("sparseBinding");
        plan.lower("sparseResidencyAliased");
    }
}

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    let keeps_allocations = keeps_allocations(plan);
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
    Ok(Some(Box::new(Memory { keeps_allocations, types, ..Memory::default() })))
}

#[derive(Default)]
pub struct Memory {
    keeps_allocations: bool,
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
    /// See [`Memory::alias_changes`].
    alias_changes: u64,
    /// A higher pass copies between [`AliasedBuffer`]s.
    pub aliases_are_synchronized: bool,
}

/// Lets a higher pass reach this one.
pub fn with<R: Default>(below: &mut Below<'_>, action: impl FnOnce(&mut Memory) -> R) -> R {
    for skip in 0.. {
        let Some((pass, _)) = below.descend(skip) else { break };
        if let Some(memory) = (pass as &mut dyn std::any::Any).downcast_mut() {
            return action(memory);
        }
    }
    R::default()
}

fn past_the_end() -> Error {
    Error::invalid("a range of memory ends past the end of its allocation")
}

fn wait_idle(driver: &Driver) -> Result<()> {
    // SAFETY: the device is live, and replay submits from one thread.
    unsafe { driver.api.device_wait_idle() }.map_err(Error::from_driver(Command::DeviceWaitIdle))
}

/// Takes out what shares memory with the outside. No such handle is in a trace, so the memory is replay's alone.
unsafe fn make_private(next: &mut *const std::ffi::c_void) {
    let shared = [
        Link::IMPORT_MEMORY_HOST_POINTER_INFO_EXT,
        Link::IMPORT_MEMORY_FD_INFO_KHR,
        Link::EXPORT_MEMORY_ALLOCATE_INFO,
        Link::EXTERNAL_MEMORY_BUFFER_CREATE_INFO,
        Link::EXTERNAL_MEMORY_IMAGE_CREATE_INFO,
    ];
    // SAFETY: the caller gives a writable chain.
    unsafe { raw::unlink(next, |link| shared.contains(&link)) };
}

impl Memory {
    /// Whether the type that an allocation asks for is only a hint, so that any of the captured ones will do.
    pub fn chooses_types(&self) -> bool {
        !self.keeps_allocations
    }

    /// The program is known to count on the overlaps in this allocation, so one that cannot be kept ends the replay.
    pub fn keep_together(&mut self, memory: vk::DeviceMemory) {
        self.allocations.entry(memory).and_modify(|allocation| allocation.is_merged = true);
    }

    unsafe fn allocate(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkAllocateMemory`.
        unsafe {
            let (info, handle) = (pass::pointee::<vk::MemoryAllocateInfo>(args[1])?, args[3] as *mut vk::DeviceMemory);
            make_private(&mut info.p_next);
            let (size, index) = (info.allocation_size, info.memory_type_index);
            let ty = self.types.memory_types_as_slice().get(index as usize).filter(|_| size > 0 && !handle.is_null());
            let ty =
                ty.ok_or_else(|| Error::invalid("an allocation is empty, or of a type that the device had not"))?;
            let flags = raw::find::<vk::MemoryAllocateFlagsInfo>(info.p_next).map(|info| info.flags);
            let addressable = flags.unwrap_or_default().contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS);
            let mut allocation = Allocation::new(size, ty.property_flags, addressable);
            allocation.is_read_back = below.captured.is_none() && ty.property_flags.contains(Property::HOST_CACHED);
            if !self.keeps_allocations {
                self.serial += 1;
                *handle = vk::DeviceMemory::from_raw(OWN_HANDLES | self.serial);
                self.allocations.insert(*handle, allocation);
                return Ok(SUCCESS);
            }
            let dedicated = raw::find::<vk::MemoryDedicatedAllocateInfo>(info.p_next).and_then(|info| {
                let buffer = (!info.buffer.is_null()).then_some(Owner::Buffer(info.buffer));
                buffer.or((!info.image.is_null()).then_some(Owner::Image(info.image)))
            });
            // A higher pass may have given the resource more uses, and a dedicated allocation has its exact size.
            let real_size = dedicated.map_or(size, |owner| owner.needs(below.driver(), None).memory.size.max(size));
            info.allocation_size = real_size;
            pass::check(Command::AllocateMemory, below.forward_raw(Command::AllocateMemory, args)?)?;
            let home = Rc::new(Region::adopt(below.driver(), *handle, real_size, index, true)?);
            allocation.home = Some(home.clone());
            self.allocations.insert(*handle, allocation);
            self.dedicated.extend(dedicated.map(|owner| (*handle, owner)));
            // Capture starts from zeroed memory and records only what changes.
            if home.is_mapped() {
                home.zero(below.driver())?;
            }
        }
        Ok(SUCCESS)
    }

    unsafe fn create_buffer(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        use vk::BufferCreateFlags as Flags;
        // SAFETY: the arguments are those of `vkCreateBuffer`.
        unsafe {
            let info = pass::pointee::<vk::BufferCreateInfo>(args[1])?;
            make_private(&mut info.p_next);
            let backed = !self.keeps_allocations
                && info.flags & (Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY) == Flags::SPARSE_BINDING;
            if backed {
                info.flags &= !(Flags::SPARSE_BINDING | Flags::SPARSE_ALIASED);
            }
            let wide = raw::find::<vk::BufferUsageFlags2CreateInfoKHR>(info.p_next);
            let usage = wide.map_or(info.usage, |wide| vk::BufferUsageFlags::from_raw(wide.usage.as_raw() as u32));
            let addressable = usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS);
            let resource = Resource { addressable, ..Resource::new(Contents::Buffer { size: info.size }) };
            pass::check(Command::CreateBuffer, below.forward_raw(Command::CreateBuffer, args)?)?;
            self.created(Owner::Buffer(*pass::pointee(args[3])?), resource, backed, below)
        }
    }

    unsafe fn create_image(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        use vk::ImageCreateFlags as Flags;
        // SAFETY: the arguments are those of `vkCreateImage`.
        unsafe {
            let info = pass::pointee::<vk::ImageCreateInfo>(args[1])?;
            make_private(&mut info.p_next);
            let sparse = info.flags & (Flags::SPARSE_BINDING | Flags::SPARSE_RESIDENCY | Flags::SPARSE_ALIASED);
            let backed = !self.keeps_allocations && sparse == Flags::SPARSE_BINDING;
            if backed {
                info.flags &= !(Flags::SPARSE_BINDING | Flags::DISJOINT);
            }
            let contents = match info.tiling {
                vk::ImageTiling::LINEAR => Contents::Linear { shape: (info.format, info.extent), rows: Vec::new() },
                _ => Contents::Tiled { aliased: info.flags.contains(Flags::ALIAS) },
            };
            pass::check(Command::CreateImage, below.forward_raw(Command::CreateImage, args)?)?;
            self.created(Owner::Image(*pass::pointee(args[3])?), Resource::new(contents), backed, below)
        }
    }

    unsafe fn created(&mut self, owner: Owner, resource: Resource, backed: bool, below: &mut Below<'_>) -> Result<u64> {
        self.resources.insert(owner, resource);
        if backed {
            // SAFETY: the resource is new.
            unsafe { self.back(owner, below) }?;
        }
        Ok(SUCCESS)
    }

    fn destroyed(&mut self, owner: Owner, below: &mut Below<'_>) -> Result<()> {
        let Some(resource) = self.resources.remove(&owner) else { return Ok(()) };
        let lingers = !self.keeps_allocations && matches!(resource.contents, Contents::Tiled { aliased: true });
        for (memory, key) in resource.bound {
            match self.allocations.get_mut(&memory) {
                Some(_) if lingers => drop(self.lingering.insert(key)),
                Some(allocation) => allocation.unbind(below.driver(), &mut self.heap, key)?,
                None => {}
            }
        }
        resource.backing.into_iter().for_each(|region| self.heap.release(below.driver(), region));
        Ok(())
    }

    /// Changes the arguments of one of the four commands that bind.
    unsafe fn bind(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<()> {
        // It points into the capturing process, and only repeats what the call returns.
        let is_status = |link| link == Link::BIND_MEMORY_STATUS_KHR;
        // SAFETY: the arguments are this command's, and the resources live.
        unsafe {
            match command {
                Command::BindBufferMemory2 => {
                    for bind in raw::slice_mut(args[2] as *const vk::BindBufferMemoryInfo, args[1] as u32) {
                        raw::unlink(&mut bind.p_next, is_status);
                        self.place(
                            Owner::Buffer(bind.buffer),
                            None,
                            (&mut bind.memory, &mut bind.memory_offset),
                            below,
                        )?;
                    }
                }
                Command::BindImageMemory2 => {
                    for bind in raw::slice_mut(args[2] as *const vk::BindImageMemoryInfo, args[1] as u32) {
                        raw::unlink(&mut bind.p_next, is_status);
                        let plane = raw::find::<vk::BindImagePlaneMemoryInfo>(bind.p_next).map(|it| it.plane_aspect);
                        self.place(
                            Owner::Image(bind.image),
                            plane,
                            (&mut bind.memory, &mut bind.memory_offset),
                            below,
                        )?;
                    }
                }
                _ => {
                    let mut memory = vk::DeviceMemory::from_raw(args[2]);
                    self.place(owner_of(command, args[1]), None, (&mut memory, &mut args[3]), below)?;
                    args[2] = memory.as_raw();
                }
            }
        }
        Ok(())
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

fn owner_of(command: Command, handle: u64) -> Owner {
    use Command::*;
    match command {
        BindBufferMemory | DestroyBuffer | GetBufferMemoryRequirements => Owner::Buffer(Handle::from_raw(handle)),
        _ => Owner::Image(Handle::from_raw(handle)),
    }
}

impl Pass for Memory {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        match command {
            AllocateMemory | FreeMemory | MapMemory | MapMemory2 | UnmapMemory | UnmapMemory2 => true,
            FlushMappedMemoryRanges | InvalidateMappedMemoryRanges => true,
            CreateBuffer | CreateImage | DestroyBuffer | DestroyImage => true,
            BindBufferMemory | BindBufferMemory2 | BindImageMemory | BindImageMemory2 => true,
            QueueBindSparse | SetDeviceMemoryPriorityEXT => !self.keeps_allocations,
            _ => false,
        }
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        use Command::*;
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                AllocateMemory => self.allocate(args, below),
                CreateBuffer => self.create_buffer(args, below),
                CreateImage => self.create_image(args, below),
                QueueBindSparse => self.bind_sparse(args, below),
                FreeMemory => {
                    let memory = vk::DeviceMemory::from_raw(args[1]);
                    let Some(allocation) = self.allocations.remove(&memory) else {
                        return below.forward_raw(command, args);
                    };
                    self.dedicated.remove(&memory);
                    allocation.free(below.driver(), &mut self.heap);
                    Ok(SUCCESS)
                }
                DestroyBuffer | DestroyImage => {
                    let owner = owner_of(command, args[1]);
                    if let Owner::Buffer(buffer) = owner
                        && self.alias_changes > 0
                        && !self.aliased_buffers(buffer).is_empty()
                    {
                        // The program does not know that work on its aliased buffers also writes to this buffer.
                        wait_idle(below.driver())?;
                        self.alias_changes += 1;
                    }
                    below.forward_raw(command, args)?;
                    self.destroyed(owner, below).map(|()| SUCCESS)
                }
                BindBufferMemory | BindBufferMemory2 | BindImageMemory | BindImageMemory2 => {
                    self.bind(command, args, below)?;
                    below.forward_raw(command, args)
                }
                _ => Ok(SUCCESS),
            }
        }
    }

    unsafe fn implied_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the arguments are this query's, about a live resource.
        unsafe {
            match (command, self.resources.get_mut(&owner_of(command, args[1]))) {
                (Command::GetBufferMemoryRequirements | Command::GetImageMemoryRequirements, Some(resource)) => {
                    resource.captured = Some(*pass::pointee(args[2])?);
                }
                (
                    Command::GetImageSubresourceLayout,
                    Some(Resource { contents: Contents::Linear { shape, rows }, .. }),
                ) => {
                    let subresource: vk::ImageSubresource = *pass::pointee(args[2])?;
                    let real = below.driver().api.get_image_subresource_layout(Handle::from_raw(args[1]), subresource);
                    let slices = Rows::of_image(*shape, subresource, *pass::pointee(args[3])?, real);
                    rows.extend(slices.into_iter().map(|slice| (subresource.aspect_mask, slice)));
                }
                _ => {}
            }
            below.implied_raw(command, args)
        }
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

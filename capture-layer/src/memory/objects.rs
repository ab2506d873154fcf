//! Making, mapping and freeing allocations, and binding resources to them.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use ash::vk::{self, Handle, MemoryPropertyFlags as Flags, ObjectType};
use vkreplay_formats::codec::raw::{find, slice};
use vkreplay_formats::dispatch::{pointer_mut, returned};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::{Command, Id, pages};
use vkreplay_state::ranges::sized;

use super::mapping::{Mapping, NonCoherent};
use super::resources::Allocation;
use super::shadow::Use;
use super::spans::Span;
use super::tracker::{MapRequest, Piece, Tracker};
use super::{Memory, stores, ticker};
use crate::capture::{self, lock};
use crate::chain;
use crate::details::{Detail, Image};
use crate::intercept::Call;
use crate::owner::Owner;
use crate::thread::Thread;

/// `VK_OBJECT_TYPE_TENSOR_ARM`, which `ash` lacks.
pub const TENSOR: ObjectType = ObjectType::from_raw(1_000_460_000);
/// Set in the word of a buffer or an image that may lie in host-visible memory.
pub const IS_TRACKED: u64 = 1 << 63;
/// A larger allocation is zeroed page by page, as it is used.
const ZEROED_AT_ONCE: usize = 1 << 20;

pub fn is_tracked(owner: &Owner, resource: Id) -> bool {
    owner.capture.objects.slot(resource).is_some_and(|slot| slot.word.load(Ordering::Relaxed) & IS_TRACKED != 0)
}

pub fn note_address(owner: &Owner, buffer: vk::Buffer, address: u64) {
    if let (Some(device), Some(&Detail::Buffer { size, .. })) = (owner.device(), owner.detail(buffer).as_deref()) {
        lock(&device.memory.resources).addresses.insert(owner.id(buffer), sized(address, size));
    }
}

/// The addresses of the program's that an allocation imports.
///
/// # Safety
/// The chain must be valid.
unsafe fn imported(info: &vk::MemoryAllocateInfo) -> Option<Span> {
    // SAFETY: the chain is valid.
    let import = unsafe { find::<vk::ImportMemoryHostPointerInfoEXT>(info.p_next) };
    let start = import.filter(|import| !import.handle_type.is_empty())?.p_host_pointer.expose_provenance();
    Some(start..start.checked_add(info.allocation_size as usize)?)
}

/// Has the driver import memory of the layer's, so that the program's own can serve as the shadow.
///
/// # Safety
/// The call must be a valid `vkAllocateMemory`.
pub unsafe fn replace_import(call: &mut Call<'_>) -> Result<(), String> {
    // SAFETY: the arguments are those of `vkAllocateMemory`, and the copies last as long as the call.
    unsafe {
        let mut info: vk::MemoryAllocateInfo = *call.pointee(1);
        let Some(addresses) = imported(&info) else { return Ok(()) };
        let stand_in = lock(&call.owner.capture.tracker).stand_in(&addresses)?;
        let (args, arena) = call.change();
        if let Some(import) = chain::writable::<vk::ImportMemoryHostPointerInfoEXT>(&mut info.p_next, arena) {
            import.p_host_pointer = stand_in as *mut _;
            args[1] = pointer_mut(arena.copy(&[info]));
        }
    }
    Ok(())
}

impl Memory {
    /// Learns of the allocation or the binds that a call has made.
    ///
    /// # Safety
    /// The call must have succeeded.
    #[inline]
    pub unsafe fn note_objects(self: &Arc<Self>, call: &mut Call<'_>) -> Result<(), String> {
        let owner = call.owner;
        // SAFETY: each arm reads the arguments as its command's prototype has them.
        unsafe {
            match call.command {
                Command::AllocateMemory => self.note_allocation(call),
                // Descriptors can name a sparse buffer before it has memory.
                Command::CreateBuffer
                    if call
                        .pointee::<vk::BufferCreateInfo>(1)
                        .flags
                        .contains(vk::BufferCreateFlags::SPARSE_BINDING) =>
                {
                    self.add_buffer(owner, call.thread, *call.pointee(3), Vec::new())?;
                }
                Command::BindBufferMemory => self.bind_buffer(call, call.handle(1), call.handle(2), call.args[3])?,
                Command::BindBufferMemory2 => {
                    for info in call.array::<vk::BindBufferMemoryInfo>(1) {
                        self.bind_buffer(call, info.buffer, info.memory, info.memory_offset)?;
                    }
                }
                Command::BindImageMemory => {
                    let info = vk::BindImageMemoryInfo::default().image(call.handle(1)).memory(call.handle(2));
                    self.bind_image(call, &info.memory_offset(call.args[3]))?;
                }
                Command::BindImageMemory2 => call.array(1).iter().try_for_each(|info| self.bind_image(call, info))?,
                Command::BindTensorMemoryARM | Command::BindAccelerationStructureMemoryNV => {
                    // Both infos start as a buffer's does, but only a tensor's ends there.
                    let (ty, size) = match call.command {
                        Command::BindTensorMemoryARM => (TENSOR, 40),
                        _ => (ObjectType::ACCELERATION_STRUCTURE_NV, 56),
                    };
                    for index in 0..call.args[1] as u32 as u64 {
                        let info = &*((call.args[2] + index * size) as *const vk::BindBufferMemoryInfo);
                        let id = owner.capture.objects.id(owner.scope, ty, info.buffer.as_raw());
                        let pieces = self.pieces(owner, info.memory, info.memory_offset, u64::MAX);
                        self.bind(call.thread, id, Use::Plain, pieces, stores::ALWAYS)?;
                    }
                }
                Command::CreateAccelerationStructureKHR => {
                    let info: &vk::AccelerationStructureCreateInfoKHR = call.pointee(1);
                    let pieces = lock(&self.resources).of_resource(owner.id(info.buffer), info.offset, info.size);
                    let id = owner.id(*call.pointee::<vk::AccelerationStructureKHR>(3));
                    if !pieces.is_empty() {
                        self.bind(call.thread, id, Use::Structure, pieces, 0)?;
                    }
                }
                Command::CopyMemoryToImage => {
                    self.pull_image(owner, call.pointee::<vk::CopyMemoryToImageInfoEXT>(1).dst_image)?
                }
                Command::CopyImageToImage => {
                    self.pull_image(owner, call.pointee::<vk::CopyImageToImageInfoEXT>(1).dst_image)?
                }
                _ => {}
            }
        }
        Ok(())
    }

    unsafe fn note_allocation(self: &Arc<Self>, call: &mut Call<'_>) {
        // SAFETY: the arguments are those of a `vkAllocateMemory` that succeeded, and so are the changed ones.
        let (info, memory, stand_in) = unsafe {
            let sent = call.changed.as_ref().and_then(|changed| imported(&*(changed.0[1] as *const _)));
            (call.pointee::<vk::MemoryAllocateInfo>(1), *call.pointee::<vk::DeviceMemory>(3), sent)
        };
        // SAFETY: the info is valid.
        let (id, import) = (call.owner.id(memory), unsafe { imported(info) });
        let pieces = match &import {
            Some(addresses) => {
                let Some(stand_in) = stand_in.filter(|sent| sent != addresses && !sent.is_empty()) else { return };
                let mut tracker = lock(&self.capture.tracker);
                let (pieces, aliases) = tracker.import(self.capture, id, self.number, addresses, stand_in.start);
                for it in aliases {
                    call.thread.record(|producer, _| {
                        producer.publish_memory_alias(id, it.offset, it.other, it.other_offset, it.size)
                    });
                }
                self.start_ticker();
                pieces
            }
            // SAFETY: the memory has just been allocated with this info.
            None => match unsafe { self.map_whole(memory, info) } {
                Some((driver, is_zeroed)) => vec![lock(&self.capture.tracker).add(id, self.number, driver, is_zeroed)],
                None => return,
            },
        };
        lock(&self.resources).allocations.insert(id, Allocation { pieces, import: import.map(|it| it.start) });
    }

    /// Maps a new allocation if the host can see it, and says whether it could be zeroed cheaply.
    ///
    /// # Safety
    /// `memory` must just have been allocated with `info`.
    unsafe fn map_whole(&self, memory: vk::DeviceMemory, info: &vk::MemoryAllocateInfo) -> Option<(Mapping, bool)> {
        let flags = self.types.memory_types.get(info.memory_type_index as usize)?.property_flags;
        if !flags.contains(Flags::HOST_VISIBLE) {
            return None;
        }
        let (size, atom) = (info.allocation_size as usize, self.limits.non_coherent_atom_size.max(1) as usize);
        let non_coherent =
            (!flags.contains(Flags::HOST_COHERENT)).then(|| NonCoherent { device: self.device.clone(), memory, atom });
        let is_cached = flags.contains(Flags::HOST_CACHED);
        // SAFETY: nothing else knows of the allocation yet. The mapping has its size, and lasts until it is freed.
        unsafe {
            let start = self.device.map_memory(memory, 0, vk::WHOLE_SIZE, Default::default()).ok()?.cast::<u8>();
            let can_give_back = self.may_be_software && non_coherent.is_none();
            let mut mapping = Mapping::new(start.expose_provenance(), size, is_cached, non_coherent);
            if size <= ZEROED_AT_ONCE {
                mapping.zero(&(0..size));
                mapping.flush();
            }
            let give_back = || can_give_back && pages::give_back(std::slice::from_raw_parts_mut(start, size));
            Some((mapping, size <= ZEROED_AT_ONCE || give_back()))
        }
    }

    fn start_ticker(self: &Arc<Self>) {
        let memory = Arc::downgrade(self);
        self.ticker.call_once(|| drop(capture::spawn("vkreplay-memory", move || ticker::run(&memory))));
    }

    pub fn free(&self, memory: Id) {
        let freed = lock(&self.resources).allocations.remove(&memory);
        freed.inspect(|freed| Tracker::free(self.capture, memory, &freed.pieces, freed.import.is_some()));
    }

    pub fn free_all(&self) {
        let all = Vec::from_iter(lock(&self.resources).allocations.keys().copied());
        all.into_iter().for_each(|memory| self.free(memory));
    }

    fn pieces(&self, owner: &Owner, memory: vk::DeviceMemory, offset: u64, size: u64) -> Vec<Piece> {
        if memory.is_null() { Vec::new() } else { lock(&self.resources).of_allocation(owner.id(memory), offset, size) }
    }

    /// The allocation's shadow, or where the program has it already. `None` if it is not tracked.
    fn shadow_of(&self, memory: Id) -> Option<Result<Piece, usize>> {
        let resources = lock(&self.resources);
        let Allocation { pieces, import } = resources.allocations.get(&memory)?;
        Some(import.map_or(Ok(pieces.first()?.clone()), Err))
    }

    /// # Safety
    /// The call must be a valid `vkMapMemory` or `vkMapMemory2`.
    pub unsafe fn map(self: &Arc<Self>, call: &mut Call<'_>) -> Result<(), String> {
        // SAFETY: the arguments are read as the command's prototype has them.
        let (memory, offset, size, address, output) = unsafe {
            if call.command == Command::MapMemory {
                (call.handle(1), call.args[2], call.args[3], None, call.args[5])
            } else {
                let info: &vk::MemoryMapInfoKHR = call.pointee(1);
                let placed = find::<vk::MemoryMapPlacedInfoEXT>(info.p_next);
                let placed = placed.filter(|_| info.flags.contains(vk::MemoryMapFlags::PLACED_EXT));
                (info.memory, info.offset, info.size, placed.map(|it| it.p_placed_address.addr()), call.args[2])
            }
        };
        let shadow =
            self.shadow_of(call.owner.id(memory)).ok_or("the program maps memory that the layer could not map")?;
        let mapped = match shadow {
            Ok(Piece { shadow, .. }) => {
                let (alignment, may_place) =
                    (self.limits.min_memory_map_alignment, call.owner.enables("VK_EXT_map_memory_placed"));
                let request = MapRequest { offset, size, alignment, may_place, address };
                let mapped = lock(&self.capture.tracker).map(self.capture, shadow, &request, &mut call.thread.writes());
                self.start_ticker();
                mapped.and_then(|it| {
                    it.map(|(pointer, stale)| Tracker::pull(self.capture, shadow, &stale).map(|()| pointer)).transpose()
                })
            }
            // Vulkan does not let imported memory be placed.
            Err(import) => Ok(address.is_none().then_some(import + offset as usize)),
        };
        // The driver must not get the call, as the layer has the memory mapped.
        call.answer = Some(returned(vk::Result::ERROR_MEMORY_MAP_FAILED));
        if let Some(pointer) = mapped? {
            // SAFETY: the program gave this place for the pointer.
            unsafe { *(output as *mut usize) = pointer };
            call.answer = Some(0);
        }
        Ok(())
    }

    /// # Safety
    /// The call must be a valid `vkUnmapMemory` or `vkUnmapMemory2`.
    pub unsafe fn unmap(&self, call: &mut Call<'_>) {
        let info = match call.command {
            Command::UnmapMemory => vk::MemoryUnmapInfoKHR::default().memory(call.handle(1)),
            // SAFETY: that is the second argument of `vkUnmapMemory2`.
            _ => unsafe { *call.pointee(1) },
        };
        let shadow = self.shadow_of(call.owner.id(info.memory));
        call.answer = shadow.is_some().then_some(0);
        if let Some(Ok(Piece { shadow, .. })) = shadow {
            let keeps_addresses = info.flags.contains(vk::MemoryUnmapFlagsKHR::RESERVE_EXT);
            lock(&self.capture.tracker).unmap(self.capture, shadow, keeps_addresses, &mut call.thread.writes());
        }
    }

    /// # Safety
    /// The call must be a valid `vkFlushMappedMemoryRanges` or `vkInvalidateMappedMemoryRanges`.
    pub unsafe fn flush_or_invalidate(&self, call: &mut Call<'_>) -> Result<(), String> {
        // SAFETY: both commands take a count and ranges.
        let (owner, ranges) = (call.owner, unsafe { call.array::<vk::MappedMemoryRange>(1) });
        call.answer = ranges.iter().all(|range| self.shadow_of(owner.id(range.memory)).is_some()).then_some(0);
        for Piece { shadow, span, .. } in ranges.iter().flat_map(|it| self.pieces(owner, it.memory, it.offset, it.size))
        {
            if call.command == Command::FlushMappedMemoryRanges {
                lock(&self.capture.tracker).push_part(self.capture, shadow, span, &mut call.thread.writes());
            } else {
                let pending = lock(&self.capture.tracker).expect_within(shadow, span);
                Tracker::pull(self.capture, shadow, &pending)?;
            }
        }
        Ok(())
    }

    /// Gives a resource more bytes. Shaders can reach all of it in these `ways`.
    fn bind(&self, thread: &mut Thread, id: Id, used: Use, pieces: Vec<Piece>, ways: u64) -> Result<(), String> {
        self.capture.objects.slot(id).inspect(|slot| _ = slot.word.fetch_or(IS_TRACKED, Ordering::Relaxed));
        let new = {
            let mut resources = lock(&self.resources);
            let new = resources.bind(id, used, pieces);
            (ways != 0).then(|| resources.mark(id, 0, u64::MAX, ways));
            new
        };
        new.iter().try_for_each(|piece| {
            let stale = lock(&self.capture.tracker).bind(self.capture, piece, used, &mut thread.writes())?;
            Tracker::pull(self.capture, piece.shadow, &stale)
        })
    }

    pub fn unbind(&self, id: Id) {
        let resource = {
            let mut resources = lock(&self.resources);
            resources.addresses.remove(id);
            resources.remove(id)
        };
        if let Some(resource) = resource {
            let mut tracker = lock(&self.capture.tracker);
            resource.pieces.iter().for_each(|piece| tracker.unbind(piece, resource.used));
        }
    }

    fn add_buffer(
        &self,
        owner: &Owner,
        thread: &mut Thread,
        buffer: vk::Buffer,
        pieces: Vec<Piece>,
    ) -> Result<(), String> {
        let ways = match owner.detail(buffer).as_deref() {
            Some(Detail::Buffer { usage, .. }) if usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS) => {
                stores::ADDRESS
            }
            Some(Detail::Buffer { .. }) => 0,
            _ => stores::ALWAYS,
        };
        self.marked.forget();
        self.bind(thread, owner.id(buffer), Use::Plain, pieces, ways)
    }

    fn bind_buffer(
        &self,
        call: &mut Call<'_>,
        buffer: vk::Buffer,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> Result<(), String> {
        let size =
            if let Some(Detail::Buffer { size, .. }) = call.owner.detail(buffer).as_deref() { *size } else { u64::MAX };
        let pieces = self.pieces(call.owner, memory, offset, size);
        if pieces.is_empty() { Ok(()) } else { self.add_buffer(call.owner, call.thread, buffer, pieces) }
    }

    fn add_image(&self, call: &mut Call<'_>, image: vk::Image, pieces: Vec<Piece>) -> Result<(), String> {
        use vk::ImageUsageFlags as Usage;
        // Commands that copy to a linear image are followed; its other writers are not.
        let is_only_copied = |usage| (Usage::SAMPLED | Usage::TRANSFER_SRC | Usage::TRANSFER_DST).contains(usage);
        let (used, ways) = match known_image(call.owner, image) {
            Some(known) if !known.is_linear => (Use::Opaque, 0),
            Some(known) if is_only_copied(known.usage) => (Use::Plain, 0),
            _ => (Use::Plain, stores::ALWAYS),
        };
        if pieces.is_empty() { Ok(()) } else { self.bind(call.thread, call.owner.id(image), used, pieces, ways) }
    }

    /// # Safety
    /// The bind must be valid.
    unsafe fn bind_image(&self, call: &mut Call<'_>, info: &vk::BindImageMemoryInfo) -> Result<(), String> {
        if self.pieces(call.owner, info.memory, info.memory_offset, 1).is_empty() {
            return Ok(());
        }
        let is_disjoint =
            known_image(call.owner, info.image).is_some_and(|it| it.flags.contains(vk::ImageCreateFlags::DISJOINT));
        // SAFETY: the image is live, and is asked about one plane exactly if it is bound that way.
        let size = unsafe {
            match find::<vk::BindImagePlaneMemoryInfo>(info.p_next).filter(|_| is_disjoint) {
                Some(plane) => {
                    let mut plane = vk::ImagePlaneMemoryRequirementsInfo::default().plane_aspect(plane.plane_aspect);
                    let question = vk::ImageMemoryRequirementsInfo2::default().image(info.image).push_next(&mut plane);
                    let mut needs = vk::MemoryRequirements2::default();
                    self.device.get_image_memory_requirements2(&question, &mut needs);
                    needs.memory_requirements.size
                }
                None => self.device.get_image_memory_requirements(info.image).size,
            }
        };
        self.add_image(call, info.image, self.pieces(call.owner, info.memory, info.memory_offset, size))
    }

    /// # Safety
    /// The binds must be valid.
    pub unsafe fn bind_sparse(&self, call: &mut Call<'_>, info: &vk::BindSparseInfo) -> Result<(), String> {
        let owner = call.owner;
        let pieces_of = |binds: &[vk::SparseMemoryBind]| {
            let of_bind = |bind: &vk::SparseMemoryBind| {
                let pieces = self.pieces(owner, bind.memory, bind.memory_offset, bind.size).into_iter();
                Vec::from_iter(pieces.map(|piece| Piece { offset: piece.offset + bind.resource_offset, ..piece }))
            };
            Vec::from_iter(binds.iter().flat_map(of_bind))
        };
        // SAFETY: each array has the count beside it, and the images are live.
        unsafe {
            for it in slice(info.p_buffer_binds, info.buffer_bind_count) {
                self.add_buffer(owner, call.thread, it.buffer, pieces_of(slice(it.p_binds, it.bind_count)))?;
            }
            for it in slice(info.p_image_opaque_binds, info.image_opaque_bind_count) {
                self.add_image(call, it.image, pieces_of(slice(it.p_binds, it.bind_count)))?;
            }
            for it in slice(info.p_image_binds, info.image_bind_count) {
                let is_tracked = |bind: &&vk::SparseImageMemoryBind| !self.pieces(owner, bind.memory, 0, 1).is_empty();
                for bind in slice(it.p_binds, it.bind_count).iter().filter(is_tracked) {
                    let pieces = self.pieces(owner, bind.memory, bind.memory_offset, self.tile_bytes(it.image, bind));
                    self.add_image(call, it.image, pieces)?;
                }
            }
        }
        Ok(())
    }

    /// # Safety
    /// The image must be live.
    unsafe fn tile_bytes(&self, image: vk::Image, bind: &vk::SparseImageMemoryBind) -> u64 {
        // SAFETY: the image is live, and sparse images are not disjoint.
        let (needs, aspects) = unsafe {
            (self.device.get_image_memory_requirements(image), self.device.get_image_sparse_memory_requirements(image))
        };
        let mut formats = aspects.iter().map(|aspect| aspect.format_properties);
        formats.find(|it| it.aspect_mask.intersects(bind.subresource.aspect_mask)).map_or(u64::MAX, |format| {
            let (extent, tile) = (bind.extent, format.image_granularity);
            let sides = [(extent.width, tile.width), (extent.height, tile.height), (extent.depth, tile.depth)];
            sides
                .iter()
                .fold(needs.alignment, |bytes, (side, tile)| bytes.saturating_mul(side.div_ceil(*tile.max(&1)).into()))
        })
    }

    /// The host has copied to an image, so the driver's mapping has changed with no work on the device.
    fn pull_image(&self, owner: &Owner, image: vk::Image) -> Result<(), String> {
        let pieces = lock(&self.resources).of_resource(owner.id(image), 0, u64::MAX);
        pieces.iter().try_for_each(|piece| {
            let stale = lock(&self.capture.tracker).expect_copy(self.capture, piece);
            Tracker::pull(self.capture, piece.shadow, &stale)
        })
    }
}

pub fn known_image(owner: &Owner, image: vk::Image) -> Option<Image> {
    if let Some(Detail::Image(known)) = owner.detail(image).as_deref() { Some(*known) } else { None }
}

/// The bytes from the first to the last that a copy from an image writes.
pub fn copied_bytes(
    image: Option<Image>,
    part: vk::ImageSubresourceLayers,
    extent: vk::Extent3D,
    pitches: [u32; 2],
) -> Option<u64> {
    let layers = if part.layer_count == vk::REMAINING_ARRAY_LAYERS {
        image?.layers.saturating_sub(part.base_array_layer)
    } else {
        part.layer_count
    };
    Some(ImageFormat::of(image?.format)?.copy_bytes(part.aspect_mask, extent, layers, pitches))
}

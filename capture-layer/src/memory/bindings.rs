//! Binding resources to host-visible memory.

use std::sync::atomic::Ordering;

use ash::vk::{self, Handle};
use vkreplay_formats::Id;
use vkreplay_formats::typed::{Call, List, Native, Outgoing, Structure, view};
use vkreplay_state::ranges::sized;

use super::device::{IS_TRACKED, Memory};
use super::shadow::Use;
use super::tracker::Piece;
use crate::context::list;
use crate::device_writes::stores;
use crate::locks::lock;
use crate::thread::Thread;

impl Memory {
    pub fn note_address(&self, buffer: vk::Buffer, address: u64) {
        if let Some((size, _)) = self.context.buffer(buffer) {
            lock(&self.resources).addresses.insert(self.context.id(buffer), sized(address, size));
        }
    }

    /// Learns of the binds that a call has made, which has succeeded.
    #[inline]
    pub(super) fn note_binds(&self, thread: &mut Thread, call: Call<Native<'_>>) -> Result<(), String> {
        match call {
            // Descriptors can name a sparse buffer before it has memory.
            Call::CreateBuffer(it) if it.create_info().flags().contains(vk::BufferCreateFlags::SPARSE_BINDING) => {
                self.add_buffer(thread, it.buffer(), Vec::new())
            }
            Call::BindBufferMemory(it) => self.bind_buffer(thread, it.buffer(), it.memory(), it.memory_offset()),
            Call::BindBufferMemory2(it) => it
                .bind_infos()
                .iter()
                .try_for_each(|it| self.bind_buffer(thread, it.buffer(), it.memory(), it.memory_offset())),
            Call::BindImageMemory(it) => self.bind_image(thread, it.image(), None, it.memory(), it.memory_offset()),
            Call::BindImageMemory2(it) => it.bind_infos().iter().try_for_each(|it| {
                let plane = it.chained::<view::BindImagePlaneMemoryInfo>().map(|plane| plane.plane_aspect());
                self.bind_image(thread, it.image(), plane, it.memory(), it.memory_offset())
            }),
            Call::BindTensorMemoryARM(it) => it
                .bind_infos()
                .iter()
                .try_for_each(|it| self.bind_other(thread, it.tensor(), it.memory(), it.memory_offset())),
            Call::BindAccelerationStructureMemoryNV(it) => it.bind_infos().iter().try_for_each(|it| {
                self.bind_other(thread, it.acceleration_structure(), it.memory(), it.memory_offset())
            }),
            Call::CreateAccelerationStructureKHR(it) => {
                let (info, id) = (it.create_info(), self.context.id(it.acceleration_structure()));
                let pieces =
                    lock(&self.resources).of_resource(self.context.id(info.buffer()), info.offset(), info.size());
                if pieces.is_empty() { Ok(()) } else { self.bind(thread, id, Use::Structure, pieces, 0) }
            }
            Call::CreateAccelerationStructure2KHR(it) => {
                let (range, id) = (it.create_info().address_range(), self.context.id(it.acceleration_structure()));
                let pieces = lock(&self.resources).of_addresses(range.address(), range.size());
                if pieces.is_empty() { Ok(()) } else { self.bind(thread, id, Use::Structure, pieces, 0) }
            }
            _ => Ok(()),
        }
    }

    /// Gives a resource more bytes. Shaders can reach all of it in these `ways`.
    fn bind(&self, thread: &mut Thread, id: Id, used: Use, pieces: Vec<Piece>, ways: u64) -> Result<(), String> {
        self.context.capture.objects.slot(id).inspect(|slot| _ = slot.word.fetch_or(IS_TRACKED, Ordering::Relaxed));
        let new = {
            let mut resources = lock(&self.resources);
            let new = resources.bind(id, used, pieces);
            (ways != 0).then(|| resources.mark(id, 0, u64::MAX, ways));
            new
        };
        new.iter().try_for_each(|piece| {
            let stale = self.tracker.lock().bind(self.tracker, piece, used, &mut thread.writes())?;
            self.tracker.pull(piece.shadow, &stale)
        })
    }

    pub(super) fn unbind(&self, resource: impl Handle) {
        let id = self.context.id(resource);
        let resource = {
            let mut resources = lock(&self.resources);
            resources.addresses.remove(id);
            resources.remove(id)
        };
        if let Some(resource) = resource {
            let mut tracker = self.tracker.lock();
            resource.pieces.iter().for_each(|piece| tracker.unbind(piece, resource.used));
        }
    }

    /// For an object whose size and writers are not followed.
    fn bind_other(
        &self,
        thread: &mut Thread,
        object: impl Handle,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> Result<(), String> {
        self.bind(thread, self.context.id(object), Use::Plain, self.pieces(memory, offset, u64::MAX), stores::ALWAYS)
    }

    fn add_buffer(&self, thread: &mut Thread, buffer: vk::Buffer, pieces: Vec<Piece>) -> Result<(), String> {
        let ways = match self.context.buffer(buffer) {
            Some((_, usage)) if usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS) => stores::ADDRESS,
            Some(_) => 0,
            None => stores::ALWAYS,
        };
        self.recent_marks.forget();
        self.bind(thread, self.context.id(buffer), Use::Plain, pieces, ways)
    }

    fn bind_buffer(
        &self,
        thread: &mut Thread,
        buffer: vk::Buffer,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> Result<(), String> {
        let pieces = self.pieces(memory, offset, self.context.buffer(buffer).map_or(u64::MAX, |(size, _)| size));
        if pieces.is_empty() { Ok(()) } else { self.add_buffer(thread, buffer, pieces) }
    }

    fn add_image(&self, thread: &mut Thread, image: vk::Image, pieces: Vec<Piece>) -> Result<(), String> {
        use vk::ImageUsageFlags as Usage;
        // Commands that copy to a linear image are followed; its other writers are not.
        let is_only_copied = |usage| (Usage::SAMPLED | Usage::TRANSFER_SRC | Usage::TRANSFER_DST).contains(usage);
        let (used, ways) = match self.context.image(image) {
            Some(known) if !known.is_linear => (Use::Opaque, 0),
            Some(known) if is_only_copied(known.usage) => (Use::Plain, 0),
            _ => (Use::Plain, stores::ALWAYS),
        };
        if pieces.is_empty() { Ok(()) } else { self.bind(thread, self.context.id(image), used, pieces, ways) }
    }

    fn bind_image(
        &self,
        thread: &mut Thread,
        image: vk::Image,
        plane: Option<vk::ImageAspectFlags>,
        memory: vk::DeviceMemory,
        offset: u64,
    ) -> Result<(), String> {
        if self.pieces(memory, offset, 1).is_empty() {
            return Ok(());
        }
        let is_disjoint = self.context.image(image).is_some_and(|it| it.flags.contains(vk::ImageCreateFlags::DISJOINT));
        let needs = match plane.filter(|_| is_disjoint) {
            Some(plane) => {
                let mut plane = vk::ImagePlaneMemoryRequirementsInfo::default().plane_aspect(plane);
                let question = vk::ImageMemoryRequirementsInfo2::default().image(image).push_next(&mut plane);
                let mut needs = vk::MemoryRequirements2::default();
                self.context.get_image_memory_requirements2(&question, &mut needs).map(|()| needs.memory_requirements)
            }
            None => self.context.get_image_memory_requirements(image),
        };
        self.add_image(thread, image, self.pieces(memory, offset, needs.map_or(u64::MAX, |needs| needs.size)))
    }

    pub(super) fn bind_sparse(
        &self,
        thread: &mut Thread,
        info: view::BindSparseInfo<Native<'_>>,
    ) -> Result<(), String> {
        let pieces_of = |binds: List<Native<'_>, view::SparseMemoryBind>| {
            Vec::from_iter(binds.iter().flat_map(|bind| {
                let pieces = self.pieces(bind.memory(), bind.memory_offset(), bind.size()).into_iter();
                pieces.map(move |piece| Piece { offset: piece.offset + bind.resource_offset(), ..piece })
            }))
        };
        for it in info.buffer_binds() {
            self.add_buffer(thread, it.buffer(), pieces_of(it.binds()))?;
        }
        for it in info.image_opaque_binds() {
            self.add_image(thread, it.image(), pieces_of(it.binds()))?;
        }
        for it in info.image_binds() {
            for bind in it.binds().iter().filter(|bind| !self.pieces(bind.memory(), 0, 1).is_empty()) {
                let size = self.tile_bytes(it.image(), bind).unwrap_or(u64::MAX);
                self.add_image(thread, it.image(), self.pieces(bind.memory(), bind.memory_offset(), size))?;
            }
        }
        Ok(())
    }

    fn tile_bytes(&self, image: vk::Image, bind: view::SparseImageMemoryBind<Native<'_>>) -> Option<u64> {
        let tile_size = self.context.get_image_memory_requirements(image).ok()?.alignment;
        let aspects = list(|room| self.context.get_image_sparse_memory_requirements(image, room));
        let mut formats = aspects.iter().map(|aspect| aspect.format_properties);
        let format = formats.find(|it| it.aspect_mask.intersects(bind.subresource().aspect_mask))?;
        let (extent, tile) = (bind.extent(), format.image_granularity);
        let sides = [(extent.width, tile.width), (extent.height, tile.height), (extent.depth, tile.depth)];
        Some(
            sides
                .iter()
                .fold(tile_size, |bytes, (side, tile)| bytes.saturating_mul(side.div_ceil(*tile.max(&1)).into())),
        )
    }

    /// The host has copied to an image, so the driver's mapping has changed with no work on the device.
    pub(super) fn pull_image(&self, image: vk::Image) -> Result<(), String> {
        let pieces = lock(&self.resources).of_resource(self.context.id(image), 0, u64::MAX);
        pieces.iter().try_for_each(|piece| {
            let stale = self.tracker.lock().expect_copy(piece);
            self.tracker.pull(piece.shadow, &stale)
        })
    }
}

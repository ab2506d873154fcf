//! Sparse resources on another device.
//!
//! One without residency must be bound completely before it is used, so it is made an ordinary resource with memory of
//! its own, and each bind carries bytes between that and the allocation. The others need the device's sparse binding.

use ash::vk;
use vkreplay_formats::StructId;
use vkreplay_formats::typed::{Decoded, List};

use super::Memory;
use super::allocation::{Allocation, Binding};
use super::heap::{Request, past_the_end};
use super::resource::Contents;
use super::rows::Rows;
use crate::pass::{Below, Outgoing, SUCCESS, Structure, view};
use crate::requirements::Owner;
use crate::{Error, Result};

impl Memory {
    /// Gives all its memory to a new resource that the program made sparse.
    pub(super) fn bind_fully(&mut self, owner: Owner, below: &mut Below<'_>) -> Result<()> {
        below.report.adapt("memory: sparse resources are ordinary ones, with all their memory from the start");
        let Some(resource) = self.resources.get_mut(&owner) else { return Ok(()) };
        let needs = owner.needs(below.driver(), None)?;
        let tiled = !matches!(resource.contents, Contents::Buffer { .. });
        let (properties, addressable) = (vk::MemoryPropertyFlags::DEVICE_LOCAL, resource.addressable);
        let request = Request {
            needs: needs.memory,
            properties,
            mapped: !tiled,
            read_back: false,
            addressable,
            tiled,
            dedicated: needs.dedicated,
        };
        let region = resource.backing.insert(self.heap.allocate(below.driver(), request)?);
        match owner {
            Owner::Buffer(buffer) => below.bind_buffer_memory(buffer, region.memory, region.offset),
            Owner::Image(image) => below.bind_image_memory(image, region.memory, region.offset),
        }
    }

    pub(super) fn bind_sparse(
        &mut self,
        call: view::QueueBindSparse<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let mut has_binds = false;
        for info in call.bind_info() {
            let (mut buffers, mut images) = (Vec::new(), Vec::new());
            for binds in info.buffer_binds() {
                let is_left = self.bind_ranges(Owner::Buffer(binds.buffer()), binds.binds(), below)?;
                buffers.extend(is_left.then(|| binds.raw()));
            }
            for binds in info.image_opaque_binds() {
                let is_left = self.bind_ranges(Owner::Image(binds.image()), binds.binds(), below)?;
                images.extend(is_left.then(|| binds.raw()));
            }
            for binds in info.image_binds() {
                let needs = Owner::Image(binds.image()).needs(below.driver(), None)?.memory;
                for bind in binds.binds() {
                    bind.edit(|bind| self.find_pages(needs, &mut bind.memory, &mut bind.memory_offset, below))?;
                }
            }
            has_binds |= !(buffers.is_empty() && images.is_empty() && info.image_binds().is_empty());
            info.edit(|info| {
                (info.buffer_bind_count, info.image_opaque_bind_count) = (buffers.len() as u32, images.len() as u32);
                info.p_buffer_binds = below.arena().keep(&buffers);
                info.p_image_opaque_binds = below.arena().keep(&images);
            });
        }
        if has_binds {
            return below.forward(call);
        }
        // Only the semaphores and the fence are left, which any queue can take.
        let submits: Vec<_> = call.bind_info().iter().map(|info| submission(info, below)).collect();
        below.queue_submit(call.queue(), &submits, call.fence()).map(|()| SUCCESS)
    }

    /// Carries out the binds of a fully bound resource, or makes them fit for the driver and says that it must have them.
    fn bind_ranges(
        &mut self,
        owner: Owner,
        binds: List<Decoded<'_>, view::SparseMemoryBind>,
        below: &mut Below<'_>,
    ) -> Result<bool> {
        let resource = self.resources.get(&owner);
        if resource.is_some_and(|resource| resource.backing.is_some()) {
            return binds.iter().try_for_each(|bind| self.rebind(owner, &bind.raw(), below)).map(|()| false);
        }
        let needs = owner.needs(below.driver(), None)?.memory;
        let captured = resource.and_then(|resource| resource.captured).unwrap_or(needs);
        let laid_out_alike = matches!(owner, Owner::Buffer(_)) || captured.size == needs.size;
        if !captured.alignment.is_multiple_of(needs.alignment.max(1)) || !laid_out_alike {
            return Err(Error::lacking("the capturing device's layout of partly resident resources"));
        }
        for bind in binds {
            bind.edit(|bind| self.find_pages(needs, &mut bind.memory, &mut bind.memory_offset, below))?;
        }
        Ok(true)
    }

    fn find_pages(
        &mut self,
        needs: vk::MemoryRequirements,
        memory: &mut vk::DeviceMemory,
        offset: &mut u64,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let Some(allocation) = self.allocations.get_mut(memory) else { return Ok(()) };
        let (driver, mappable) = (below.driver(), [vk::MemoryPropertyFlags::HOST_COHERENT]);
        let mapped =
            allocation.is_host_visible() && driver.physical.memory_type(needs.memory_type_bits, &mappable).is_some();
        let home = allocation.home(driver, &mut self.heap, needs, mapped)?;
        if !home.suits(*offset, &needs.size(1)) {
            return Err(Error::lacking(
                "a type of memory for both partly resident resources and what lies beside them",
            ));
        }
        (*memory, *offset) = (home.memory, home.offset + *offset);
        Ok(())
    }

    /// Moves a range of a fully bound buffer from the memory that it was bound to, if any, to other memory or none.
    fn rebind(&mut self, owner: Owner, bind: &vk::SparseMemoryBind, below: &mut Below<'_>) -> Result<()> {
        let driver = below.driver();
        let Some(resource) = self.resources.get_mut(&owner) else { return Ok(()) };
        let (&Contents::Buffer { size }, Some(region)) = (&resource.contents, &resource.backing) else { return Ok(()) };
        let (start, end) = (bind.resource_offset, bind.resource_offset.saturating_add(bind.size).min(size));
        let mut wanted = vec![(bind.memory, bind.memory_offset, start..end)];
        let mut index = 0;
        while let Some(&(memory, key)) = resource.bound.get(index) {
            let allocation = self.allocations.get_mut(&memory);
            let old = allocation.as_ref().and_then(|it| it.binding(key)).map(|binding| binding.rows[0]);
            let old =
                old.map(|row| row.real[0]..row.real[0] + row.bytes).filter(|old| old.start < end && start < old.end);
            let (Some(allocation), Some(old)) = (allocation, old) else {
                index += 1;
                continue;
            };
            driver.device_wait_idle()?;
            resource.bound.swap_remove(index);
            allocation.unbind(driver, &mut self.heap, key)?;
            wanted.extend([(memory, key.0, old.start..start), (memory, key.0 + (end - old.start), end..old.end)]);
        }
        let mut reachable = true;
        for (memory, offset, range) in wanted.into_iter().filter(|(.., range)| !range.is_empty()) {
            let Some(allocation) = self.allocations.get_mut(&memory) else { continue };
            let row = Rows::single(range.end - range.start).at(offset, range.start);
            if row.captured_end() > allocation.size {
                return Err(past_the_end());
            }
            self.serial += 1;
            self.alias_changes += u64::from(overlaps_another(allocation, row, owner));
            reachable &= allocation.is_reachable();
            resource.bound.push((memory, (offset, self.serial)));
            let binding = Binding { owner, region: region.clone(), at: 0, rows: vec![row], moved: true };
            allocation.bind(driver, (offset, self.serial), binding)?;
        }
        if !reachable {
            below.report.warn("a sparse buffer does not get what its memory held before it was bound");
        }
        Ok(())
    }
}

fn overlaps_another(allocation: &Allocation, row: Rows, owner: Owner) -> bool {
    allocation.overlapping(row.captured[0]..row.captured_end()).any(|(_, other)| other.owner != owner)
}

/// A submission of no commands with the semaphores of a sparse bind.
fn submission(info: view::BindSparseInfo<Decoded<'_>>, below: &mut Below<'_>) -> vk::SubmitInfo<'static> {
    info.any().unlink(|id| id != StructId::TimelineSemaphoreSubmitInfo);
    let info = info.raw();
    let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; info.wait_semaphore_count as usize];
    vk::SubmitInfo {
        p_next: info.p_next,
        wait_semaphore_count: info.wait_semaphore_count,
        p_wait_semaphores: info.p_wait_semaphores,
        p_wait_dst_stage_mask: below.arena().keep(&stages),
        signal_semaphore_count: info.signal_semaphore_count,
        p_signal_semaphores: info.p_signal_semaphores,
        ..Default::default()
    }
}

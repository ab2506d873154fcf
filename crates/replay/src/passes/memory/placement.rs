//! Finds the place of a resource that the program binds to memory.

use std::rc::Rc;

use ash::vk;

use super::Memory;
use super::allocation::{Allocation, Binding};
use super::heap::{Region, Request, across, past_the_end};
use super::resource::{Contents, Resource};
use super::rows::Rows;
use crate::pass::{AliasedBuffer, Below, Outgoing};
use crate::requirements::{Needs, Owner};
use crate::{Error, Result};

impl Memory {
    /// The real memory and offset for a resource that the program binds at these. `plane` is that of a disjoint image.
    pub(super) fn place(
        &mut self,
        owner: Owner,
        plane: Option<vk::ImageAspectFlags>,
        (memory, offset): (vk::DeviceMemory, u64),
        below: &mut Below<'_>,
    ) -> Result<(vk::DeviceMemory, u64)> {
        let Some(allocation) = self.allocations.get_mut(&memory) else { return Ok((memory, offset)) };
        let resource = self.resources.entry(owner).or_insert_with(|| Resource::new(Contents::Tiled { aliased: false }));
        let (rows, is_kept) = (resource.rows(plane), self.keeps_allocations && !allocation.is_shared);
        let end = offset.saturating_add(rows.iter().map(Rows::captured_end).max().unwrap_or(1));
        if end > allocation.size {
            return Err(past_the_end());
        }
        let driver = below.driver();
        let needs = owner.needs(driver, plane)?;
        let is_buffer = matches!(owner, Owner::Buffer(_));
        // The room of an image is what it was given in capture: more of it would be its neighbour's.
        let has_room = is_buffer
            || match resource.captured.filter(|_| plane.is_none()) {
                Some(captured) => needs.memory.size <= captured.size || self.dedicated.get(&memory) == Some(&owner),
                None => is_kept,
            };
        let may_stay = has_room
            && rows.iter().all(Rows::is_unmoved)
            && (is_kept || !rows.is_empty())
            && (needs.dedicated.is_none() || self.dedicated.get(&memory) == Some(&owner));
        let mut home = None;
        if may_stay && offset.is_multiple_of(needs.memory.alignment.max(1)) {
            // Where some buffers will have to move, the host must be able to carry their bytes there and back.
            // It is also the host that zeroes a home.
            let stricter = resource.captured.is_none_or(|captured| captured.alignment < needs.memory.alignment);
            let mapped = allocation.is_host_visible() || stricter || allocation.is_zeroed;
            home = Some(allocation.home(driver, &mut self.heap, needs.memory, mapped)?);
        }
        let stays = home.filter(|home| home.suits(offset, &needs.memory));
        let moved = stays.is_none();
        let (region, at) = match stays.map(|home| (home, offset)).or_else(|| share(allocation, offset, &rows, &needs)) {
            Some(found) => found,
            None => {
                let request = allocation.request(needs.memory, !rows.is_empty());
                let request = Request { tiled: rows.is_empty(), dedicated: needs.dedicated, ..request };
                match &allocation.exports {
                    Some(exports) if rows.is_empty() => (across(driver, exports, Some(offset), request)?.0, 0),
                    Some(_) => {
                        return Err(Error::lacking("a place that suits the resources in memory that two devices use"));
                    }
                    None => (self.heap.allocate(driver, request)?, 0),
                }
            }
        };
        self.serial += 1;
        let (key, place) = ((offset, self.serial), (region.memory, region.offset + at));
        let repitched = !rows.iter().all(Rows::is_unmoved);
        let rows: Vec<_> = rows.into_iter().map(|rows| rows.at(offset, at)).collect();
        let binding = Binding { owner, region, at, moved: moved && !rows.is_empty(), rows };
        let is_apart = |other: &Binding| !Rc::ptr_eq(&other.region, &binding.region);
        let separated: Vec<Owner> = match binding.rows.is_empty() {
            true => Vec::new(),
            false => allocation.overlapping(offset..end).filter(|it| is_apart(it.1)).map(|it| it.1.owner).collect(),
        };
        let aliases = matches!(resource.contents, Contents::Tiled { aliased: true });
        let lost_texels = aliases && allocation.starting_at(offset).any(|(_, it)| it.rows.is_empty() && is_apart(it));
        let replaced: Vec<_> = allocation.starting_at(offset).map(|(key, _)| *key).collect();
        resource.bound.push((memory, key));
        if !separated.is_empty() {
            // What the device is still writing to the others belongs in this one too.
            driver.device_wait_idle()?;
        }
        allocation.bind(driver, key, binding)?;
        for key in replaced.into_iter().filter(|key| self.lingering.remove(key)) {
            allocation.unbind(driver, &mut self.heap, key)?;
        }

        if moved && is_kept {
            below.report.adapt("memory: resources that do not fit where the program bound them are given other places");
        }
        if repitched {
            below.report.adapt("memory: the host's writes to linear images are moved to this device's row pitch");
        }
        if !separated.is_empty() {
            self.alias_changes += 1;
            let buffers = is_buffer && separated.iter().all(|other| matches!(other, Owner::Buffer(_)));
            if !buffers || !allocation.is_reachable() || !self.aliases_are_synchronized || resource.addressable {
                if allocation.is_merged && below.captured.is_some() {
                    below.report.lack("a place that suits all the resources in memory that the program imported twice");
                }
                below.report.warn(
                    "resources that share memory cannot share it on this device; \
                     what the device writes through one may be missing from the other",
                );
            }
        }
        if lost_texels {
            below.report.warn("images that share their texels cannot share memory on this device; each has its own");
        }
        Ok(place)
    }

    /// See [`Placement::aliased_buffers`](crate::pass::Placement::aliased_buffers).
    pub(super) fn find_aliased_buffers(&self, buffer: vk::Buffer) -> Vec<AliasedBuffer> {
        let bound = self.resources.get(&Owner::Buffer(buffer)).map_or(&[][..], |resource| &resource.bound);
        let mut aliased = Vec::new();
        for (memory, key) in bound {
            let Some(allocation) = self.allocations.get(memory) else { continue };
            let Some(this) = allocation.binding(*key) else { continue };
            for (other_key, other) in allocation.overlapping(key.0..this.end()) {
                let start = key.0.max(other_key.0);
                let within = |binding: &Binding, key: u64| binding.rows[0].real[0] - binding.at + (start - key);
                if let Owner::Buffer(handle) = other.owner
                    && !Rc::ptr_eq(&other.region, &this.region)
                {
                    let (offset, other_offset) = (within(this, key.0), within(other, other_key.0));
                    aliased.push(AliasedBuffer {
                        offset,
                        other: handle,
                        other_offset,
                        size: this.end().min(other.end()) - start,
                    });
                }
            }
        }
        aliased
    }
}

/// The place of a resource that has moved already and that a new one can alias just as it did in capture.
fn share(allocation: &Allocation, offset: u64, rows: &[Rows], needs: &Needs) -> Option<(Rc<Region>, u64)> {
    let is_home = |region: &Rc<Region>| allocation.home.as_ref().is_some_and(|home| Rc::ptr_eq(home, region));
    let suits = |binding: &Binding, at| {
        needs.dedicated.is_none() && !is_home(&binding.region) && binding.region.suits(at, &needs.memory)
    };
    if rows.is_empty() {
        let (_, image) = allocation.starting_at(offset).find(|(_, it)| it.rows.is_empty() && suits(it, it.at))?;
        return Some((image.region.clone(), image.at));
    }
    allocation.overlapping(offset..offset + 1).find_map(|(key, binding)| {
        let at = binding.at + (offset - key.0);
        let holds = |own: &Rows| match binding.rows[..] {
            [row] if row.count == 1 && row.real[0] == binding.at && own.is_unmoved() => {
                offset + own.captured_end() <= row.captured_end()
            }
            _ => binding.rows.contains(&own.at(offset, at)),
        };
        (suits(binding, at) && rows.iter().all(holds)).then(|| (binding.region.clone(), at))
    })
}

//! Records the copies and the clears that go around a [`Scope`], and those between aliased buffers.

use std::collections::BTreeMap;
use std::ops::Range;

use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_state::ranges::{common, sized};

use super::dummies::{self, DummyImage};
use super::merge::Merge;
use super::scope::Scope;
use super::scratch::{ALIGNMENT, AlignedCopy, Location, Purpose, Scratch};
use crate::Result;
use crate::pass::{AliasedBuffer, Below, Outgoing};

/// For each aligned copy whose bytes have [another writer](Scope::has_other_writer), where its first contents are kept.
pub type Originals = BTreeMap<AlignedCopy, Location>;

/// Records into one command buffer, which must be outside a render pass.
pub struct Copier<'a, 'b> {
    pub commands: vk::CommandBuffer,
    pub scratch: &'a mut Scratch,
    pub below: &'a mut Below<'b>,
}

pub fn aliases_of(buffer: vk::Buffer, below: &mut Below<'_>) -> Vec<AliasedBuffer> {
    below.placement().map_or_else(Vec::new, |placement| placement.aliased_buffers(buffer))
}

impl Copier<'_, '_> {
    fn barrier(&mut self, images: &[vk::ImageMemoryBarrier<'_>]) -> Result<()> {
        let any = Access::MEMORY_READ | Access::MEMORY_WRITE;
        let memory = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE).dst_access_mask(any);
        let (all, with_host) = (Stage::ALL_COMMANDS, Stage::ALL_COMMANDS | Stage::HOST);
        self.below.cmd_pipeline_barrier(self.commands, all, with_host, Default::default(), &[memory], &[], images)
    }

    fn copy(&mut self, from: Location, to: Location, size: u64) -> Result<()> {
        let region = vk::BufferCopy { src_offset: from.offset, dst_offset: to.offset, size };
        self.below.cmd_copy_buffer(self.commands, from.buffer, to.buffer, &[region])
    }

    fn clear_dummies(&mut self, scope: &Scope) -> Result<()> {
        let (commands, layout) = (self.commands, Layout::GENERAL);
        let discard = |dummy: &DummyImage| {
            vk::ImageMemoryBarrier::default()
                .dst_access_mask(Access::TRANSFER_WRITE)
                .new_layout(layout)
                .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .image(dummy.image)
                .subresource_range(dummy.range())
        };
        self.barrier(&scope.dummy_images.iter().map(discard).collect::<Vec<_>>())?;
        for dummy in &scope.dummy_images {
            let (image, ranges) = (dummy.image, [dummy.range()]);
            match dummy.depth {
                true => self.below.cmd_clear_depth_stencil_image(commands, image, layout, &Default::default(), &ranges),
                false => self.below.cmd_clear_color_image(commands, image, layout, &Default::default(), &ranges),
            }?;
        }
        let mut buffers = scope.dummy_buffers.iter();
        buffers.try_for_each(|it| self.below.cmd_fill_buffer(commands, it.buffer, it.offset, dummies::BUFFER_BYTES, 0))
    }

    /// Clears the dummy resources and fills the aligned copies.
    pub fn before(&mut self, scope: &Scope) -> Result<Originals> {
        self.clear_dummies(scope)?;
        let mut originals = Originals::new();
        for (copy, access) in &scope.copies {
            let (start, size) = (access.all.start, access.all.end - access.all.start);
            let source = Location { buffer: copy.of, offset: start };
            self.copy(source, copy.at(copy.location, start), size)?;
            if let Some(written) = &access.written
                && scope.has_other_writer(*copy, written, &aliases_of(copy.of, self.below))
            {
                let original =
                    self.scratch.space_for(self.below.driver(), Purpose::Original(originals.len()), copy.size)?;
                self.copy(source, copy.at(original, start), size)?;
                originals.insert(*copy, original);
            }
        }
        self.barrier(&[]).map(|()| originals)
    }

    /// Copies back what shaders wrote to the aligned copies. Those with an original need `merge`.
    pub fn after(&mut self, scope: &Scope, originals: &Originals, merge: Option<&Merge>) -> Result<()> {
        for (copy, range) in scope.written() {
            let (target, size) = (Location { buffer: copy.of, offset: range.start }, range.end - range.start);
            let mut source = copy.location;
            self.barrier(&[])?;
            if let Some((original, merge)) = originals.get(&copy).zip(merge) {
                source = self.scratch.space_for(self.below.driver(), Purpose::Merged, copy.size)?;
                self.copy(target, copy.at(source, range.start), size)?;
                self.barrier(&[])?;
                // All three have the copy's size rounded up, so there is space for whole words.
                let start = copy.origin + (range.start - copy.origin) / ALIGNMENT * ALIGNMENT;
                let locations = [*original, copy.location, source].map(|location| copy.at(location, start));
                merge.record(self.commands, locations, range.end - start, self.scratch, self.below)?;
                self.barrier(&[])?;
            }
            self.copy(copy.at(source, range.start), target, size)?;
            if !self.update_aliases(copy.of, range)? {
                self.barrier(&[])?;
            }
        }
        Ok(())
    }

    /// Copies what was just written in a buffer to its aliases, between barriers, and says whether there were any.
    pub fn update_aliases(&mut self, buffer: vk::Buffer, written: &Range<u64>) -> Result<bool> {
        let mut copied = false;
        for alias in aliases_of(buffer, self.below) {
            let Some(Range { start, end }) = common(written, &sized(alias.offset, alias.size)) else { continue };
            let target = Location { buffer: alias.other, offset: alias.other_offset + (start - alias.offset) };
            self.barrier(&[])?;
            self.copy(Location { buffer, offset: start }, target, end - start)?;
            copied = true;
        }
        if copied {
            self.below.report.adapt("memory: aliased buffers that cannot overlap here are kept alike by copies");
            self.barrier(&[])?;
        }
        Ok(copied)
    }
}

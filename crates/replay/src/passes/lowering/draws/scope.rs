//! What is copied and cleared around one dispatch or one render pass.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::Command;

use super::merge::Merge;
use super::objects::Span;
use super::scratch::{ALIGNMENT, Mirror, Place, Scratch};
use super::stand_ins::StandIn;
use crate::pass::AliasedBuffer;
use crate::pass::Below;
use crate::{Result, slots};

/// The ranges of its buffer that descriptors reach through a mirror.
#[derive(Clone)]
struct Reach {
    all: Range<u64>,
    written: Option<Range<u64>>,
}

fn hull(one: &Range<u64>, other: &Range<u64>) -> Range<u64> {
    one.start.min(other.start)..one.end.max(other.end)
}

fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

#[derive(Default)]
pub struct Scope {
    mirrors: BTreeMap<Mirror, Reach>,
    /// What shaders write with no mirror.
    pub direct: BTreeSet<(vk::Buffer, u64, u64)>,
    pub zeros: BTreeSet<(Place, u64)>,
    pub images: BTreeSet<StandIn>,
}

/// A written mirror that overlaps something else that is written, with a copy of what it held at first.
pub type Originals = BTreeMap<Mirror, Place>;

/// Records into one command buffer, which must be outside a render pass.
pub struct Recorder<'a, 'b> {
    pub commands: u64,
    pub scratch: &'a mut Scratch,
    pub below: &'a mut Below<'b>,
}

pub fn twins(buffer: vk::Buffer, below: &mut Below<'_>) -> Vec<AliasedBuffer> {
    below.placement().map_or_else(Vec::new, |placement| placement.aliased_buffers(buffer))
}

impl Scope {
    pub fn reach(&mut self, mirror: Mirror, span: &Span, written: bool) {
        let all = span.offset..span.offset + span.size;
        self.widen(mirror, &Reach { written: written.then(|| all.clone()), all });
    }

    fn widen(&mut self, mirror: Mirror, more: &Reach) {
        let reach = self.mirrors.entry(mirror).or_insert_with(|| more.clone());
        reach.all = hull(&reach.all, &more.all);
        reach.written = reach.written.iter().chain(&more.written).cloned().reduce(|one, other| hull(&one, &other));
    }

    /// Takes in the scope of a secondary command buffer.
    pub fn add(&mut self, other: &Self) {
        other.mirrors.iter().for_each(|(mirror, reach)| self.widen(*mirror, reach));
        self.direct.extend(&other.direct);
        self.zeros.extend(&other.zeros);
        self.images.extend(&other.images);
    }

    pub fn is_empty(&self) -> bool {
        self.mirrors.is_empty() && self.zeros.is_empty() && self.images.is_empty()
    }

    fn written(&self) -> impl Iterator<Item = (Mirror, &Range<u64>)> {
        self.mirrors.iter().filter_map(|(mirror, reach)| Some((*mirror, reach.written.as_ref()?)))
    }

    fn is_contested(&self, mirror: Mirror, range: &Range<u64>, twins: &[AliasedBuffer]) -> bool {
        let mut others = self.written().filter(|(other, _)| *other != mirror);
        let mut direct = self.direct.iter().filter(|(buffer, ..)| *buffer == mirror.of);
        others.any(|(other, it)| {
            other.of == mirror.of && overlap(range, it) || twins.iter().any(|twin| twin.other == other.of)
        }) || direct.any(|(_, start, end)| overlap(range, &(*start..*end)))
    }
}

impl Recorder<'_, '_> {
    fn run(&mut self, command: Command, args: &[u64]) -> Result<()> {
        // SAFETY: each caller here gives the command's arguments, for a command buffer that is recording.
        unsafe { self.below.run(command, &[&[self.commands], args].concat()) }
    }

    fn barrier(&mut self, images: &mut [vk::ImageMemoryBarrier<'_>]) -> Result<()> {
        let any = Access::MEMORY_READ | Access::MEMORY_WRITE;
        let mut memory = vk::MemoryBarrier::default().src_access_mask(Access::MEMORY_WRITE).dst_access_mask(any);
        let (all, with_host) = (Stage::ALL_COMMANDS.as_raw(), (Stage::ALL_COMMANDS | Stage::HOST).as_raw());
        let args = slots![all, with_host, 0, 1, &raw mut memory, 0, 0, images.len(), images.as_mut_ptr()];
        self.run(Command::CmdPipelineBarrier, &args)
    }

    fn copy(&mut self, from: Place, to: Place, size: u64) -> Result<()> {
        let mut region = vk::BufferCopy { src_offset: from.offset, dst_offset: to.offset, size };
        self.run(Command::CmdCopyBuffer, &slots![from.buffer, to.buffer, 1, &raw mut region])
    }

    /// Fills the mirrors and clears the stand-ins.
    pub fn open(&mut self, scope: &Scope) -> Result<Originals> {
        let fresh = |stand_in: &StandIn| {
            vk::ImageMemoryBarrier::default()
                .dst_access_mask(Access::TRANSFER_WRITE)
                .new_layout(Layout::GENERAL)
                .src_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .dst_queue_family_index(vk::QUEUE_FAMILY_IGNORED)
                .image(stand_in.image)
                .subresource_range(stand_in.range())
        };
        self.barrier(&mut scope.images.iter().map(fresh).collect::<Vec<_>>())?;
        for stand_in in &scope.images {
            let command = if stand_in.depth { Command::CmdClearDepthStencilImage } else { Command::CmdClearColorImage };
            let (mut zero, mut range) = ([0u32; 4], stand_in.range());
            self.run(command, &slots![stand_in.image, Layout::GENERAL.as_raw(), &raw mut zero, 1, &raw mut range])?;
        }
        for (place, size) in &scope.zeros {
            self.run(Command::CmdFillBuffer, &slots![place.buffer, place.offset, *size, 0])?;
        }
        let mut originals = Originals::new();
        for (mirror, reach) in &scope.mirrors {
            let (source, size) =
                (Place { buffer: mirror.of, offset: reach.all.start }, reach.all.end - reach.all.start);
            self.copy(source, mirror.at(mirror.place, reach.all.start), size)?;
            if let Some(written) = &reach.written
                && scope.is_contested(*mirror, written, &twins(mirror.of, self.below))
            {
                let original = self.scratch.named_room(
                    self.below.driver(),
                    FIRST_ORIGINAL + originals.len() as u64,
                    mirror.size,
                )?;
                self.copy(source, mirror.at(original, reach.all.start), size)?;
                originals.insert(*mirror, original);
            }
        }
        self.barrier(&mut []).map(|()| originals)
    }

    /// Brings back what shaders wrote to the mirrors. Those with an original need `merge`.
    pub fn close(&mut self, scope: &Scope, originals: &Originals, merge: Option<&Merge>) -> Result<()> {
        for (mirror, range) in scope.written() {
            let (target, size) = (Place { buffer: mirror.of, offset: range.start }, range.end - range.start);
            let mut source = mirror.place;
            self.barrier(&mut [])?;
            if let Some((original, merge)) = originals.get(&mirror).zip(merge) {
                source = self.scratch.named_room(self.below.driver(), MERGED, mirror.size)?;
                self.copy(target, mirror.at(source, range.start), size)?;
                self.barrier(&mut [])?;
                let start = mirror.origin + (range.start - mirror.origin) / ALIGNMENT * ALIGNMENT;
                let places = [*original, mirror.place, source].map(|place| mirror.at(place, start));
                // SAFETY: each place is an aligned one in room of the mirror's size, which was rounded up.
                unsafe { merge.record(self.commands, (places, range.end - start), self.scratch, self.below) }?;
                self.barrier(&mut [])?;
            }
            self.copy(mirror.at(source, range.start), target, size)?;
            if !self.share(mirror.of, range.clone())? {
                self.barrier(&mut [])?;
            }
        }
        Ok(())
    }

    /// Gives what was just written in a buffer to its twins, between barriers, and says whether there were any.
    pub fn share(&mut self, buffer: vk::Buffer, range: Range<u64>) -> Result<bool> {
        let mut twins = twins(buffer, self.below);
        twins.retain(|twin| overlap(&range, &(twin.offset..twin.offset + twin.size)));
        for twin in &twins {
            let (start, end) = (range.start.max(twin.offset), range.end.min(twin.offset + twin.size));
            let target = Place { buffer: twin.other, offset: twin.other_offset + (start - twin.offset) };
            self.barrier(&mut [])?;
            self.copy(Place { buffer, offset: start }, target, end - start)?;
        }
        if twins.is_empty() {
            return Ok(false);
        }
        self.below.report.adapt("memory: buffers that cannot overlap on this device are kept alike by copies");
        self.barrier(&mut []).map(|()| true)
    }
}

/// The purposes of [`Scratch::named_room`].
pub const READ_ZEROS: u64 = 0;
pub const WRITTEN_ZEROS: u64 = 1;
const MERGED: u64 = 2;
const FIRST_ORIGINAL: u64 = 3;

impl Mirror {
    /// Where a byte of the buffer is in room that is laid out like the mirror.
    pub fn at(&self, room: Place, offset: u64) -> Place {
        Place { offset: room.offset + (offset - self.origin), ..room }
    }
}

//! What a draw's mappings read: its heaps, its push data, its shader record and memory behind addresses.

use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, DescriptorType as Type};
use vkreplay_state::heap::{Bind, Inline, Inputs, Kind};
use vkreplay_state::ranges::{common, sized};

use super::spot::Cell;
use crate::device::Device;
use crate::inspect::bound::Heaps;
use crate::inspect::describe::Describer;
use crate::inspect::memory::Region;
use crate::object::{Obj, Place};

/// Why a mapping leads nowhere, in words for the report.
pub(super) type Unresolved = &'static str;

const NOT_PUSHED: Unresolved = "its mapping reads push data that was not set";
const OUTSIDE: Unresolved = "it lies outside the heap";
/// A shader record's data follow the handle of its group, which has this size on every device.
const GROUP_HANDLE_BYTES: u64 = 32;

/// A bound heap, in its buffer.
pub(super) struct Located {
    pub buffer: Obj,
    pub offset: u64,
    pub region: Region,
    pub bound_by: Place,
    reserved: Range<u64>,
}

impl Located {
    /// The bytes from an offset to the end of the heap.
    pub fn size_from(&self, offset: u64) -> Result<u64, Unresolved> {
        self.region.len().checked_sub(offset).filter(|size| *size > 0).ok_or(OUTSIDE)
    }
}

#[derive(Clone)]
pub(super) struct Reader<'a> {
    describer: &'a Describer<'a>,
    heaps: &'a Heaps<'a>,
    pub device: &'a Rc<Device>,
    located: Rc<[Result<Rc<Located>, Unresolved>; 2]>,
    has_record: bool,
    /// Why the latest word was not known.
    pub why_unknown: Unresolved,
    /// The push that the latest word of push data came from.
    pub pushed_by: Option<Place>,
    /// A command that may have changed a word that was read from memory.
    pub device_writer: Option<Place>,
}

impl<'a> Reader<'a> {
    pub fn new(describer: &'a Describer<'a>, heaps: &'a Heaps<'a>, device: &'a Rc<Device>) -> Self {
        let locate = |kind: Kind| {
            let (bind, bound_by) = heaps.binds[kind as usize].ok_or("its heap is not bound")?;
            let found = describer.state.objects.buffer_at(device, bind.address, bind.size);
            let (buffer, offset) = found.ok_or("its heap is in no buffer")?;
            let region = Region::of(buffer, offset, bind.size).ok_or("its heap is in a sparse buffer")?;
            Ok(Rc::new(Located { buffer: buffer.clone(), offset, region, bound_by, reserved: bind.reserved.clone() }))
        };
        let (located, why_unknown) = (Rc::new(Kind::ALL.map(locate)), NOT_PUSHED);
        Self { describer, heaps, device, located, has_record: false, why_unknown, pushed_by: None, device_writer: None }
    }

    /// A reader that has read nothing yet.
    pub fn for_stages(&self, stages: vk::ShaderStageFlags) -> Self {
        Self { has_record: stages == vk::ShaderStageFlags::RAYGEN_KHR, ..self.clone() }
    }

    pub fn bind(&self, kind: Kind) -> Option<(&'a Bind, Place)> {
        self.heaps.binds[kind as usize]
    }

    pub fn heap(&self, kind: Kind) -> Result<Rc<Located>, Unresolved> {
        self.located[kind as usize].clone()
    }

    /// The place of a descriptor in the heap for its type.
    pub fn cell(&self, ty: Type, offset: u64) -> Result<Cell, Unresolved> {
        let (heap, size) = (self.heap(Kind::of(ty))?, self.device.heaps().sizes.of(ty));
        match heap.size_from(offset)? {
            _ if size == 0 => Err("the trace does not say how large its descriptor is"),
            left if left < size => Err(OUTSIDE),
            _ => Ok(Cell {
                ty,
                buffer: heap.buffer.clone(),
                region: heap.region.part(offset, size),
                heap_offset: offset,
                is_reserved: common(&heap.reserved, &sized(offset, size)).is_some(),
            }),
        }
    }

    /// The push data from an offset to the first word that was not set, and the latest push among them.
    pub fn pushed_from(&self, offset: u32) -> Result<(Vec<u8>, Option<Place>), Unresolved> {
        let words = self.heaps.push_data.iter().skip(offset as usize / 4).map_while(|word| *word);
        let latest = words.clone().map(|(_, place)| place).max_by_key(|place| place.call).ok_or(NOT_PUSHED)?;
        Ok((words.flat_map(|(word, _)| word.to_le_bytes()).collect(), Some(latest)))
    }

    /// The address of the shader record's data.
    pub fn record(&self) -> Result<u64, Unresolved> {
        let record = self.heaps.generation_record.filter(|_| self.has_record);
        Ok(record.ok_or("it depends on a shader record that the device chooses")?.saturating_add(GROUP_HANDLE_BYTES))
    }

    fn word_at(&mut self, address: u64) -> Result<u32, Unresolved> {
        let (objects, memory) = (&self.describer.state.objects, self.describer.memory);
        let found = objects.buffer_at(self.device, address, 4);
        let (buffer, offset) = found.ok_or("its mapping follows an address that is in no buffer")?;
        let region = Region::of(buffer, offset, 4).ok_or("its mapping reads from a sparse buffer")?;
        let (bytes, writer) = (self.describer.read(&region), memory.device_writer(buffer, &region, true));
        self.device_writer = writer.or(self.device_writer);
        match bytes.try_into() {
            _ if writer.is_some() && memory.origin(&region).is_none() => {
                Err("its mapping reads what only the device wrote")
            }
            bytes => bytes.map(u32::from_le_bytes).map_err(|_| "its mapping reads past the end of a buffer"),
        }
    }

    fn known(&mut self, word: Result<u32, Unresolved>) -> Option<u32> {
        word.inspect_err(|why| self.why_unknown = why).ok()
    }
}

impl Inputs for Reader<'_> {
    fn inline_word(&mut self, place: Inline) -> Option<u32> {
        let word = match place {
            Inline::PushData(offset) => {
                let pushed = self.heaps.push_data.get(offset as usize / 4).copied().flatten();
                self.pushed_by = pushed.map(|(_, place)| place);
                pushed.map(|(word, _)| word).ok_or(NOT_PUSHED)
            }
            Inline::ShaderRecord(offset) => {
                self.record().and_then(|record| self.word_at(record.saturating_add(offset.into())))
            }
        };
        self.known(word)
    }

    fn memory_word(&mut self, address: u64) -> Option<u32> {
        let word = self.word_at(address);
        self.known(word)
    }
}

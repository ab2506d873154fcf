//! What the bytes at a place in a heap stand for.

use std::hash::{DefaultHasher, Hash, Hasher};

use ash::vk::{DescriptorType as Type, Format};
use vkreplay_state::set::Content;

use crate::inspect::describe::{Describer, format_name, type_name};
use crate::inspect::memory::Region;
use crate::inspect::query::Slot;
use crate::inspect::report::{DescriptorReport, SetSource};
use crate::mapped::SamplerState;
use crate::object::{Obj, Place};
use crate::text::Hex;

/// The bytes of one descriptor.
#[derive(Clone)]
pub(in crate::inspect) struct Cell {
    pub ty: Type,
    pub buffer: Obj,
    pub region: Region,
    pub heap_offset: u64,
    pub is_reserved: bool,
}

impl Cell {
    /// Stores through addresses are left to the heap's own report, or every descriptor would be in doubt.
    fn device_writer(&self, describer: &Describer) -> Option<Place> {
        describer.memory.device_writer(&self.buffer, &self.region, false)
    }

    /// `None` if nothing has written it, or only zeros that are no descriptor.
    fn describe(&self, slot: Slot, describer: &Describer) -> Option<DescriptorReport> {
        describer.need(&self.region);
        let (origin, device_writer) = (describer.memory.origin(&self.region), self.device_writer(describer));
        let empty = || describer.resource(slot, self.ty, &Content::Object(None), None);
        let report = match origin {
            _ if self.is_reserved => DescriptorReport { unresolved: Some("it lies in the reserved range"), ..empty() },
            None => DescriptorReport {
                unresolved: device_writer.and(Some("only the device wrote it")),
                ..device_writer.map(|_| empty())?
            },
            Some(origin) => {
                let bytes = describer.memory.read(&self.region);
                match describer.dictionary.get_for_heap(&self.buffer.device, self.ty, &bytes) {
                    Some(meaning) => {
                        let (request, details) =
                            (meaning.request, meaning.data.details.as_deref().cloned().unwrap_or_default());
                        DescriptorReport {
                            written_by: meaning.data.made_before(origin.place.call),
                            address: (request.address != 0).then(|| format!("{:#x}", request.address)),
                            format: (request.format != Format::UNDEFINED).then(|| format_name(request.format)),
                            name: details.name,
                            subresources: details.subresources,
                            sampler_state: details.sampler_state,
                            ..describer.resource(slot, self.ty, &meaning.objects, None)
                        }
                    }
                    None if device_writer.is_none() && bytes.iter().all(|byte| *byte == 0) => return None,
                    None => DescriptorReport { data: Some(Hex(&bytes).to_string()), unrecognised: true, ..empty() },
                }
            }
        };
        let (stored, heap_offset) = (origin.map(Into::into), Some(self.heap_offset));
        Some(DescriptorReport { source: SetSource::Heap, stored, heap_offset, device_writer, ..report })
    }
}

/// Where one element of a shader's resource has its descriptors.
#[derive(Clone)]
pub(in crate::inspect) struct Spot {
    ty: Type,
    cell: Cell,
    /// A combined image and sampler has one of these two.
    pub sampler: Option<Cell>,
    pub embedded_sampler: Option<SamplerState>,
    /// A command that may have changed the index that leads here.
    pub index_writer: Option<Place>,
}

impl Spot {
    pub fn new(ty: Type, cell: Cell) -> Self {
        Self { ty, cell, sampler: None, embedded_sampler: None, index_writer: None }
    }

    pub fn cells_mut(&mut self) -> impl Iterator<Item = &mut Cell> {
        [&mut self.cell].into_iter().chain(&mut self.sampler)
    }

    /// Changes when its bytes do, or may have. `None` until something writes them.
    pub fn version(&self, describer: &Describer) -> Option<u64> {
        let (mut hasher, mut is_written) = (DefaultHasher::new(), false);
        for cell in [&self.cell].into_iter().chain(&self.sampler) {
            let (bytes, writer) = (describer.memory.read(&cell.region), cell.device_writer(describer));
            is_written |= writer.is_some() || bytes.iter().any(|byte| *byte != 0);
            (bytes, writer.map(|place| place.call)).hash(&mut hasher);
        }
        is_written.then(|| hasher.finish())
    }

    pub fn describe(&self, slot: Slot, describer: &Describer) -> Option<DescriptorReport> {
        let mut report = self.cell.describe(slot, describer)?;
        (report.ty, report.device_writer) = (type_name(self.ty), report.device_writer.or(self.index_writer));
        if let Some(state) = &self.embedded_sampler {
            (report.sampler_state, report.immutable_sampler) = (Some(Box::new(state.clone())), true);
        }
        if let Some(cell) = &self.sampler {
            let sampler = cell.describe(slot, describer).unwrap_or_default();
            (report.sampler_state, report.sampler_heap_offset) = (sampler.sampler_state, Some(cell.heap_offset));
            report.device_writer = report.device_writer.or(sampler.device_writer);
        }
        Some(report)
    }
}

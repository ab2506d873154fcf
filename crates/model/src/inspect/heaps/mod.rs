//! The report of a draw whose shaders read descriptor heaps.
//!
//! A heap has no layout, so the shaders say what there is to show: each of their resources is followed through its
//! mapping. A heap that they index by themselves is searched for the descriptors that the program has written.

mod reader;
mod spot;

use std::collections::BTreeMap;

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::schema::EnumId;
use vkreplay_state::heap::{Backing, Index, Inline, Inputs, Kind, RESOURCE_TYPES};
use vkreplay_state::set::Content;

use self::reader::{Located, Reader, Unresolved};
pub(super) use self::spot::Spot;
use super::bound::{Bound, Heaps};
use super::describe::{Describer, type_name};
use super::query::Slot;
use super::report::{DescriptorReport, HeapReport, Report, SetReport, SetSource, Unwritten};
use crate::mapped::Mapped;
use crate::object::{Obj, Place};
use crate::text::{self, Hex};

/// How much of a heap is read at once when it is searched, and how far a descriptor may reach past that.
const WINDOW_BYTES: u64 = 64 << 10;
const OVERLAP_BYTES: u64 = 1 << 10;

/// A resource, with all the stages that have it alike.
struct Resource<'a> {
    mapped: Mapped<'a>,
    stages: vk::ShaderStageFlags,
}

/// What an element of a resource leads to.
pub(super) enum Target {
    Heap(Box<Spot>),
    /// Data, an address or an embedded sampler; or an entry that says why nothing is known.
    Other(Box<DescriptorReport>),
}

pub(super) struct HeapDraw<'a> {
    describer: &'a Describer<'a>,
    bound: &'a Bound<'a>,
    reader: Reader<'a>,
}

impl<'a> HeapDraw<'a> {
    /// `None` unless the draw's shaders were created for heaps.
    pub fn new(
        describer: &'a Describer<'a>,
        bound: &'a Bound<'a>,
        heaps: &'a Heaps<'a>,
        command_buffer: &'a Obj,
    ) -> Option<Self> {
        bound.heap_shaders().next()?;
        Some(Self { describer, bound, reader: Reader::new(describer, heaps, &command_buffer.device) })
    }

    /// By set and binding.
    fn resources(&self) -> BTreeMap<(u32, u32), Vec<Resource<'a>>> {
        let mut resources = BTreeMap::<_, Vec<Resource>>::new();
        let essence = |it: &Mapped<'a>| {
            (it.ty, it.variable.is_combined, it.variable.count, it.first_element, it.backing, it.embedded_sampler)
        };
        for stage in self.bound.heap_shaders().flat_map(|shaders| &shaders.stages) {
            // Only a ray generation shader has one shader record, so it shares no resource with others.
            let is_generating = |stages| stages == vk::ShaderStageFlags::RAYGEN_KHR;
            for mapped in stage.mapped() {
                let alike = resources.entry((mapped.variable.set, mapped.variable.binding)).or_default();
                if !self.describer.spend(size_of::<Resource>() + alike.len()) {
                    return resources;
                }
                let is_same = |it: &&mut Resource<'a>| {
                    essence(&it.mapped) == essence(&mapped) && is_generating(it.stages) == is_generating(stage.stage)
                };
                match alike.iter_mut().find(is_same) {
                    Some(same) => same.stages |= stage.stage,
                    None => alike.push(Resource { mapped, stages: stage.stage }),
                }
            }
        }
        resources
    }

    pub fn fill(&self, report: &mut Report) {
        let bound_by = self.bound.shaders_bound_by.unwrap_or(report.call);
        let open = |report: &mut Report, set, bound_by: Place| {
            if report.sets.last().is_none_or(|last| last.set != set) {
                let (object, offset, disturbed_by, compatible) = Default::default();
                report.sets.push(SetReport {
                    set,
                    source: SetSource::Heap,
                    object,
                    offset,
                    bound_by,
                    disturbed_by,
                    compatible,
                });
            }
        };
        report.heaps = Kind::ALL.into_iter().filter_map(|kind| self.heap(kind)).collect();
        for ((set, _), resources) in self.resources() {
            open(report, set, bound_by);
            resources.iter().for_each(|resource| self.list(report, resource));
        }
        for kind in Kind::ALL.into_iter().filter(|kind| self.is_indexed(*kind)) {
            let Ok(heap) = self.reader.heap(kind) else { continue };
            open(report, Slot::in_heap(kind, 0).set, heap.bound_by);
            self.search(report, kind, &heap);
        }
    }

    fn is_indexed(&self, kind: Kind) -> bool {
        let mut stages = self.bound.heap_shaders().flat_map(|shaders| &shaders.stages);
        stages.any(|stage| stage.declarations.built_ins.contains(&kind))
    }

    fn heap(&self, kind: Kind) -> Option<HeapReport> {
        let ((bind, bound_by), located) = (self.reader.bind(kind)?, self.reader.heap(kind).ok());
        Some(HeapReport {
            kind: if kind == Kind::Sampler { "sampler" } else { "resource" },
            buffer: located.as_ref().map(|heap| heap.buffer.named()),
            offset: located.as_ref().map(|heap| heap.offset),
            address: format!("{:#x}", bind.address),
            size: bind.size,
            reserved_offset: bind.reserved.start,
            reserved_size: bind.reserved.end - bind.reserved.start,
            bound_by,
            device_writer: located
                .and_then(|heap| self.describer.memory.device_writer(&heap.buffer, &heap.region, true)),
        })
    }

    /// An array of no fixed length lists only the elements that hold a descriptor of its type.
    fn list(&self, report: &mut Report, resource: &Resource) {
        let variable = resource.mapped.variable;
        let advances = match resource.mapped.backing {
            Backing::Descriptors(it)
                if resource.mapped.embedded_sampler.is_none() || resource.mapped.ty != Type::SAMPLER =>
            {
                it.single.array_stride != 0 || matches!(it.single.index, Index::Indirect { per_element: true, .. })
            }
            _ => false,
        };
        let stages = text::flag_names(EnumId::ShaderStageFlagBits, resource.stages.as_raw().into());
        for element in 0..variable.count.unwrap_or(if advances { u32::MAX } else { 1 }) {
            if self.describer.is_full(report) || !self.describer.spend(4) {
                return;
            }
            let slot = Slot { set: variable.set, binding: variable.binding, element };
            let found = match self.follow(resource, slot) {
                Target::Heap(spot) => {
                    spot.describe(slot, self.describer).filter(|it| variable.count.is_some() || it.is_of_something())
                }
                Target::Other(other) if other.unresolved.is_some() && variable.count.is_none() && element > 0 => return,
                Target::Other(other) => Some(*other),
            };
            match found {
                Some(found) => report
                    .descriptors
                    .push(DescriptorReport { stages: stages.iter().map(|it| it.to_string()).collect(), ..found }),
                None if variable.count.is_some() => note_unwritten(report, slot, shown_type(&resource.mapped)),
                None => {}
            }
        }
    }

    /// What one of the draw's descriptors leads to.
    pub fn find(&self, slot: Slot) -> Option<Target> {
        if let Some(kind) = slot.heap() {
            let heap = self.reader.heap(kind).ok()?;
            let bytes = self.describer.read(&heap.region.part(slot.element.into(), OVERLAP_BYTES));
            let ty = self.recognise(kind, &bytes)?;
            return Some(Target::Heap(Box::new(Spot::new(ty, self.reader.cell(ty, slot.element.into()).ok()?))));
        }
        let resources = self.resources().remove(&(slot.set, slot.binding))?;
        let resource = resources.iter().find(|it| it.mapped.variable.count.is_none_or(|count| slot.element < count))?;
        Some(self.follow(resource, slot))
    }

    fn follow(&self, resource: &Resource, slot: Slot) -> Target {
        let mut reader = self.reader.for_stages(resource.stages);
        let mut target = self.resolve(&resource.mapped, slot, &mut reader).unwrap_or_else(|why| {
            let empty = self.describer.resource(slot, shown_type(&resource.mapped), &Content::Object(None), None);
            Target::Other(Box::new(DescriptorReport { source: SetSource::Heap, unresolved: Some(why), ..empty }))
        });
        match &mut target {
            Target::Heap(spot) => spot.index_writer = reader.device_writer,
            Target::Other(other) => other.device_writer = reader.device_writer,
        }
        target
    }

    fn resolve(&self, mapped: &Mapped, slot: Slot, reader: &mut Reader) -> Result<Target, Unresolved> {
        let (describer, ty) = (self.describer, mapped.ty);
        let other = |source, report| Ok(Target::Other(Box::new(DescriptorReport { source, ..report })));
        let empty = || describer.resource(slot, ty, &Content::Object(None), None);
        match mapped.backing {
            Backing::Descriptors(_) if ty == Type::SAMPLER && mapped.embedded_sampler.is_some() => {
                let sampler_state = mapped.embedded_sampler.cloned().map(Box::new);
                other(
                    SetSource::EmbeddedSamplers,
                    DescriptorReport { sampler_state, immutable_sampler: true, ..empty() },
                )
            }
            Backing::Descriptors(places) => {
                let element = mapped.first_element.saturating_add(slot.element);
                let mut cell = |ty, place: vkreplay_state::heap::Place| {
                    let offset = place.offset(element, reader).ok_or(reader.why_unknown)?;
                    reader.cell(ty, offset)
                };
                let is_combined = mapped.variable.is_combined;
                let mut spot =
                    Spot::new(shown_type(mapped), cell(ty, if is_combined { places.image } else { places.single })?);
                if shown_type(mapped) == Type::COMBINED_IMAGE_SAMPLER {
                    spot.embedded_sampler = mapped.embedded_sampler.cloned();
                    spot.sampler = (!places.embeds_sampler).then(|| cell(Type::SAMPLER, places.sampler)).transpose()?;
                }
                Ok(Target::Heap(Box::new(spot)))
            }
            Backing::HeapData { heap_offset, push_offset } => {
                let pushed = reader.inline_word(Inline::PushData(push_offset)).ok_or(reader.why_unknown)?;
                let (heap, offset) = (reader.heap(Kind::Resource)?, u64::from(heap_offset) + u64::from(pushed));
                let range = heap.size_from(offset)?;
                let content = Content::Buffer {
                    buffer: Some(heap.buffer.clone()),
                    offset: heap.offset.saturating_add(offset),
                    range,
                };
                let report = describer.resource(slot, ty, &content, None);
                other(SetSource::HeapData, DescriptorReport { heap_offset: Some(offset), ..report })
            }
            Backing::Data(Inline::PushData(offset)) => {
                let (bytes, written_by) = reader.pushed_from(offset)?;
                other(
                    SetSource::PushData,
                    DescriptorReport { data: Some(Hex(&bytes).to_string()), written_by, ..empty() },
                )
            }
            Backing::Data(Inline::ShaderRecord(offset)) => other(
                SetSource::ShaderRecord,
                self.at_address(slot, ty, reader.record()?.saturating_add(offset.into())),
            ),
            Backing::Address(_) | Backing::IndirectAddress { .. } => {
                let report = self.at_address(slot, ty, mapped.backing.address(reader).ok_or(reader.why_unknown)?);
                other(SetSource::Address, DescriptorReport { written_by: reader.pushed_by, ..report })
            }
        }
    }

    /// Nothing limits the range of a resource that has no descriptor, so it reaches to the end of its buffer.
    fn at_address(&self, slot: Slot, ty: Type, address: u64) -> DescriptorReport {
        let objects = &self.describer.state.objects;
        let content = match ty {
            Type::ACCELERATION_STRUCTURE_KHR => {
                Content::Object(objects.at_address(vk::ObjectType::ACCELERATION_STRUCTURE_KHR, address))
            }
            _ => {
                let (buffer, offset) = objects.buffer_at(self.reader.device, address, 1).unzip();
                Content::Buffer { buffer: buffer.cloned(), offset: offset.unwrap_or(0), range: vk::WHOLE_SIZE }
            }
        };
        let address = (address != 0).then(|| format!("{address:#x}"));
        DescriptorReport { address, whole_size: false, ..self.describer.resource(slot, ty, &content, None) }
    }

    /// The type of the descriptor that these bytes start with. Zeros are taken for none.
    fn recognise(&self, kind: Kind, bytes: &[u8]) -> Option<Type> {
        let (device, dictionary) = (self.reader.device, self.describer.dictionary);
        let types = if kind == Kind::Sampler { &[Type::SAMPLER][..] } else { &RESOURCE_TYPES };
        dictionary.may_start_heap_descriptor(bytes).then_some(())?;
        let known = types.iter().filter_map(|&ty| {
            let bytes = bytes
                .get(..device.heaps().sizes.of(ty) as usize)
                .filter(|bytes| bytes.iter().any(|byte| *byte != 0))?;
            Some((bytes.len(), dictionary.get_for_heap(device, ty, bytes)?.data.made_before(u64::MAX)?.call, ty))
        });
        known.max().map(|(_, _, ty)| ty)
    }

    /// Lists the descriptors in a heap, wherever they lie.
    fn search(&self, report: &mut Report, kind: Kind, heap: &Located) {
        let sizes = &self.reader.device.heaps().sizes;
        let step = match kind {
            Kind::Sampler => sizes.alignment(Type::SAMPLER),
            Kind::Resource => sizes.alignment(Type::SAMPLED_IMAGE).min(sizes.alignment(Type::UNIFORM_BUFFER)),
        };
        self.describer.need(&heap.region);
        let (mut at, mut window_start, mut window) = (0, 0, Vec::new());
        for (written, _) in self.describer.memory.written(&heap.region) {
            at = written.start.max(at) / step * step;
            // An offset in a heap has 32 bits.
            while at < written.end.min(u32::MAX.into()) && !self.describer.is_full(report) {
                if window.is_empty() || at >= window_start + WINDOW_BYTES {
                    (window_start, window) =
                        (at, self.describer.read(&heap.region.part(at, WINDOW_BYTES + OVERLAP_BYTES)));
                }
                let ty = self.recognise(kind, &window[(at - window_start) as usize..]);
                let Some(cell) = ty.and_then(|ty| self.reader.cell(ty, at).ok()) else {
                    at += step;
                    continue;
                };
                let (ty, slot) = (cell.ty, Slot::in_heap(kind, at as u32));
                report
                    .descriptors
                    .extend(Spot::new(ty, cell).describe(slot, self.describer).filter(|it| it.is_of_something()));
                at += sizes.of(ty).next_multiple_of(step);
            }
        }
    }
}

fn shown_type(mapped: &Mapped) -> Type {
    match mapped.ty {
        Type::SAMPLED_IMAGE if mapped.variable.is_combined => Type::COMBINED_IMAGE_SAMPLER,
        ty => ty,
    }
}

fn note_unwritten(report: &mut Report, Slot { set, binding, element }: Slot, ty: Type) {
    match report.unwritten.last_mut() {
        Some(run) if (run.set, run.binding, run.element + run.count) == (set, binding, element) => run.count += 1,
        _ => report.unwritten.push(Unwritten { set, binding, element, count: 1, ty: type_name(ty) }),
    }
}

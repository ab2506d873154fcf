//! From what is bound at a draw to its report.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::Range;

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::Id;
use vkreplay_formats::schema::EnumId;

use super::bound::{Bound, BoundSet, Holder};
use super::dictionary::Dictionary;
use super::memory::{Memory, Origin, Region};
use super::query::Slot;
use super::report::{Contents, DescriptorReport, Provenance, Report, SetReport, SetSource, Unwritten};
use crate::object::{Detail, Obj, SetLayout, buffer_range};
use crate::state::{Descriptor, Set, State, resolve_range};
use crate::text::{self, Hex};
use vkreplay_state::layout::Binding;
use vkreplay_state::opaque::Placement;
use vkreplay_state::set::{self, Content, step};

/// The most descriptors in a report, and the most bytes of contents. Past them `Describer::is_full` holds.
const MOST_DESCRIPTORS: usize = 1 << 21;
const MOST_BYTES: u64 = 256 << 20;

pub(super) struct Describer<'a> {
    pub state: &'a State,
    pub memory: &'a Memory,
    pub dictionary: &'a Dictionary,
    /// How many bytes of each buffer to show.
    pub contents: Option<u64>,
    /// The allocations that were needed, and the bytes that were read.
    pub needs: RefCell<(BTreeSet<Id>, u64)>,
}

/// A binding of a set in a descriptor buffer.
#[derive(Clone)]
pub(super) struct Placed {
    pub buffer: Obj,
    pub region: Region,
    pub binding: Binding<Obj>,
    /// From the start of the region.
    placement: Placement,
}

impl Placed {
    /// `offset` is that of the set in the buffer.
    pub fn new(buffer: &Obj, offset: u64, layout: &Obj, binding: &Binding<Obj>) -> Option<Self> {
        let start = offset.checked_add(*layout.descriptor_buffer_layout()?.offsets.borrow().get(&binding.number)?)?;
        let placement =
            Some(Placement::new(binding, 0, &buffer.device.descriptor_sizes)).filter(|it| it.stride != 0)?;
        let region = Region::of(buffer, start, placement.end(binding.count))?;
        Some(Self { buffer: buffer.clone(), region, binding: binding.clone(), placement })
    }

    /// The bytes of an element, or of a word of an inline uniform block. They are in two parts where they are split.
    pub fn parts(&self, element: u32) -> impl Iterator<Item = Region> {
        let pieces = self.placement.pieces(&(element..element.saturating_add(step(self.binding.ty))));
        let pieces = pieces.into_iter().filter(|piece| !piece.is_empty());
        pieces.map(|piece| self.region.part(piece.start, piece.end - piece.start))
    }
}

pub(super) fn type_name(ty: Type) -> String {
    text::enumerant(EnumId::DescriptorType, ty.as_raw()).into()
}

pub(super) fn format_name(format: vk::Format) -> String {
    text::enumerant(EnumId::Format, format.as_raw()).into()
}

impl From<Origin> for Provenance {
    fn from(origin: Origin) -> Self {
        let place = |is_mapped_write| (origin.is_mapped_write == is_mapped_write).then_some(origin.place);
        Self { host_write_after: place(true), given_by: place(false), copied_by: origin.copied_by }
    }
}

impl Describer<'_> {
    pub fn is_full(&self, report: &Report) -> bool {
        report.descriptors.len() + report.unwritten.len() > MOST_DESCRIPTORS || self.needs.borrow().1 > MOST_BYTES
    }

    /// Adds the sets and their descriptors.
    pub fn fill(&self, report: &mut Report, bound: &Bound, command_buffer: &Obj) {
        let pipeline_layout = bound.pipeline.and_then(|pipeline| match &pipeline.detail {
            Detail::Pipeline(layout) => layout.as_ref(),
            _ => None,
        });
        for (&number, set) in &bound.sets {
            let (buffer, offset) = self.descriptor_buffer(set, command_buffer).unzip();
            let (source, object) = match &set.holder {
                Holder::Set(object, _) => (SetSource::Set, Some(*object)),
                Holder::Pushed(..) => (SetSource::Push, None),
                Holder::Buffer(..) => (SetSource::DescriptorBuffer, buffer),
                Holder::EmbeddedSamplers => (SetSource::EmbeddedSamplers, None),
            };
            let compatible = pipeline_layout.filter(|layout| layout.set(number).is_some());
            let compatible = compatible.map(|layout| layout.is_compatible(&set.resolved.layout, number));
            let (object, BoundSet { bound_by, disturbed_by, .. }) = (object.map(|object| object.named()), set);
            let (bound_by, disturbed_by) = (*bound_by, *disturbed_by);
            report.sets.push(SetReport { set: number, source, object, offset, bound_by, disturbed_by, compatible });
            let first = report.descriptors.len();
            match (&set.holder, set.layout_object(number)) {
                _ if disturbed_by.is_some() => {}
                (Holder::Set(object, offsets), _) => {
                    self.state.set(object).into_iter().for_each(|contents| self.set(report, number, contents, offsets));
                }
                (Holder::Pushed(contents, _), _) => self.set(report, number, contents, &[]),
                (Holder::EmbeddedSamplers, Some(layout)) => {
                    layout
                        .set_layout()
                        .into_iter()
                        .for_each(|layout| self.set(report, number, &Set::new(layout.clone(), 0), &[]));
                }
                (Holder::Buffer(..), Some(layout)) => {
                    let bindings =
                        layout.set_layout().map_or(&[][..], |layout: &std::sync::Arc<SetLayout>| layout.bindings());
                    let placed = bindings.iter().filter_map(|binding| Placed::new(buffer?, offset?, layout, binding));
                    placed.for_each(|placed| self.placed_binding(report, number, &placed));
                }
                (_, None) => {}
            }
            report.descriptors[first..].iter_mut().for_each(|descriptor| descriptor.source = source);
        }
    }

    /// The buffer that a set is in, and its offset there.
    pub fn descriptor_buffer(&self, set: &BoundSet, command_buffer: &Obj) -> Option<(&Obj, u64)> {
        let Holder::Buffer(address) = set.holder else { return None };
        self.state.objects.buffer_at(&command_buffer.device, address?, 1)
    }

    fn set(&self, report: &mut Report, number: u32, set: &Set, mut offsets: &[u32]) {
        for binding in set.layout.bindings() {
            let count = binding.count_in_set(set.variable_count);
            let own_offsets;
            (own_offsets, offsets) =
                offsets.split_at(if binding.is_dynamic() { offsets.len().min(count as usize) } else { 0 });
            let mut gaps = Gaps { slot: Slot { set: number, binding: binding.number, element: 0 }, ty: binding.ty };
            if binding.is_immutable() {
                report.descriptors.extend(binding.immutable_samplers.iter().zip(0..).map(|(sampler, element)| {
                    self.content(
                        Slot { element, ..gaps.slot },
                        binding,
                        Type::SAMPLER,
                        &Content::sampler(sampler.clone()),
                        None,
                    )
                }));
                continue;
            }
            for (element, descriptor) in set.written(binding.number) {
                let slot = gaps.skip_to(report, element..element.saturating_add(step(descriptor.ty)));
                let next = self.descriptor(slot, binding, descriptor, own_offsets.get(element as usize).copied());
                push_joining_words(report, next);
                if self.is_full(report) {
                    return;
                }
            }
            gaps.skip_to(report, count..count);
        }
    }

    fn placed_binding(&self, report: &mut Report, number: u32, placed: &Placed) {
        self.need(&placed.region);
        let (binding, step) = (&placed.binding, step(placed.binding.ty));
        let mut gaps = Gaps { slot: Slot { set: number, binding: binding.number, element: 0 }, ty: binding.ty };
        // A variable count is as large as the buffer lets it be.
        let count = u64::from(binding.count).min(placed.region.len() / placed.placement.stride) as u32;
        for (bytes, _) in self.memory.written(&placed.region) {
            let [first, end] = [bytes.start / placed.placement.stride, bytes.end.div_ceil(placed.placement.stride)]
                .map(|at| at.min(count.into()) as u32);
            for element in ((first - first % step).max(gaps.slot.element)..end).step_by(step as usize) {
                if let Some(next) = self.placed(Slot { element, ..gaps.slot }, placed) {
                    gaps.skip_to(report, element..element.saturating_add(step));
                    push_joining_words(report, next);
                }
                if self.is_full(report) {
                    return;
                }
            }
        }
        gaps.skip_to(report, count..count);
    }

    /// An element in a descriptor buffer; `None` if it was never written, or only with zeros.
    pub fn placed(&self, slot: Slot, placed: &Placed) -> Option<DescriptorReport> {
        let origin =
            placed.parts(slot.element).filter_map(|part| self.memory.origin(&part)).max_by_key(Origin::recency)?;
        let bytes: Vec<u8> = placed.parts(slot.element).flat_map(|part| self.read(&part)).collect();
        let (binding, device) = (&placed.binding, &placed.buffer.device);
        let known = binding.types().iter().filter_map(|&ty| {
            let size = if placed.placement.is_split() { bytes.len() } else { device.descriptor_sizes.of(ty) as usize };
            let meaning = self.dictionary.get(device, ty, bytes.get(..size).filter(|_| size > 0)?)?;
            Some((meaning, meaning.data.made_before(origin.place.call)))
        });
        let mut report = match known.max_by_key(|(_, made)| made.map(|place| place.call)) {
            Some((meaning, made)) => {
                let (ty, request) = (meaning.request.ty, meaning.request);
                let descriptor = set::Descriptor { ty, content: meaning.objects.clone(), stamp: () };
                let content = descriptor.in_binding(binding, slot.element).content;
                let mut report = self.content(slot, binding, ty, &content, None);
                if matches!(ty, Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER) {
                    report.format = Some(format_name(request.format));
                }
                DescriptorReport {
                    written_by: made,
                    address: (request.address != 0).then(|| format!("{:#x}", request.address)),
                    ..report
                }
            }
            None if binding.ty != Type::INLINE_UNIFORM_BLOCK && bytes.iter().all(|byte| *byte == 0) => return None,
            None => DescriptorReport {
                data: Some(Hex(&bytes).to_string()),
                unrecognised: binding.ty != Type::INLINE_UNIFORM_BLOCK,
                ..self.content(slot, binding, binding.ty, &Content::Object(None), None)
            },
        };
        (report.stored, report.source) = (Some(origin.into()), SetSource::DescriptorBuffer);
        Some(report)
    }

    pub fn descriptor(
        &self,
        slot: Slot,
        binding: &Binding<Obj>,
        descriptor: &Descriptor,
        dynamic: Option<u32>,
    ) -> DescriptorReport {
        let report = self.content(slot, binding, descriptor.ty, &descriptor.content, dynamic);
        DescriptorReport { written_by: Some(descriptor.stamp.place), copy_of_call: descriptor.stamp.copy_of, ..report }
    }

    fn content(
        &self,
        slot: Slot,
        binding: &Binding<Obj>,
        ty: Type,
        content: &Content<Obj>,
        dynamic: Option<u32>,
    ) -> DescriptorReport {
        let (mutable, immutable_sampler) = (binding.ty == Type::MUTABLE_EXT, !binding.immutable_samplers.is_empty());
        DescriptorReport { mutable, immutable_sampler, ..self.resource(slot, ty, content, dynamic) }
    }

    /// What a descriptor points to, wherever it is.
    pub fn resource(&self, slot: Slot, ty: Type, content: &Content<Obj>, dynamic: Option<u32>) -> DescriptorReport {
        let named = |object: &Option<Obj>| object.as_ref().map(|object| object.named());
        let mut report = DescriptorReport {
            set: slot.set,
            binding: slot.binding,
            element: slot.element,
            ty: type_name(ty),
            dynamic_offset: dynamic,
            ..DescriptorReport::default()
        };
        let mut view = |object: &Option<Obj>| match object.as_ref().map(|object| &object.detail) {
            Some(Detail::View { of, format } | Detail::BufferView { buffer: of, format, .. }) => {
                (report.resource, report.view, report.format) = (named(of), named(object), Some(format_name(*format)));
            }
            _ => report.resource = named(object),
        };
        match content {
            Content::Image { sampler, .. } if ty == Type::SAMPLER => view(sampler),
            Content::Image { sampler, view: image, layout } => {
                view(image);
                report.sampler = named(sampler);
                report.image_layout =
                    image.as_ref().map(|_| text::enumerant(EnumId::ImageLayout, layout.as_raw()).into());
            }
            Content::Object(object) | Content::Buffer { buffer: object, .. } => view(object),
            Content::Word(word) => report.data = Some(Hex(word).to_string()),
        }
        if let Some((buffer, offset, range)) = buffer_range(content) {
            let effective = offset.saturating_add(dynamic.unwrap_or(0).into());
            let bytes = resolve_range(offset, range, buffer.buffer().map_or(0, |buffer| buffer.size));
            (report.offset, report.effective_offset) = (Some(offset), Some(effective));
            (report.range, report.whole_size) = (Some(bytes), range == vk::WHOLE_SIZE);
            report.contents =
                self.contents.and_then(|most| self.contents(buffer, &Region::of(buffer, effective, bytes)?, most));
        }
        report
    }

    fn contents(&self, buffer: &Obj, region: &Region, most: u64) -> Option<Contents> {
        buffer.is_alive().then_some(())?;
        let device_writer = self.memory.device_writer(buffer, region, self.state.objects.has_address(buffer.id));
        let shown = region.part(0, most.min(MOST_BYTES));
        Some(Contents {
            bytes: Hex(&self.read(&shown)).to_string(),
            truncated: shown.len() < region.len(),
            written: self.memory.origin(region).map(Provenance::from),
            device_may_have_written: device_writer.is_some(),
            device_writer,
        })
    }

    /// Notes that the report is only right if this region's allocation is followed.
    pub fn need(&self, region: &Region) {
        self.needs.borrow_mut().0.insert(region.memory.id);
    }

    /// Counts work as so many bytes read, and says whether more is allowed.
    pub fn spend(&self, bytes: usize) -> bool {
        let spent = &mut self.needs.borrow_mut().1;
        *spent += bytes as u64;
        *spent <= MOST_BYTES
    }

    pub fn read(&self, region: &Region) -> Vec<u8> {
        self.need(region);
        self.spend(region.len() as usize);
        self.memory.read(region)
    }
}

/// Lists the unwritten elements of a binding, as the written ones go by.
struct Gaps {
    /// The first element that is not yet accounted for.
    slot: Slot,
    ty: Type,
}

impl Gaps {
    fn skip_to(&mut self, report: &mut Report, written: Range<u32>) -> Slot {
        let Slot { set, binding, element } = self.slot;
        if element < written.start {
            report.unwritten.push(Unwritten {
                set,
                binding,
                element,
                count: written.start - element,
                ty: type_name(self.ty),
            });
        }
        self.slot.element = written.end;
        Slot { set, binding, element: written.start }
    }
}

/// The words of an inline uniform block that follow one another are one entry, with the latest of their writes.
fn push_joining_words(report: &mut Report, next: DescriptorReport) {
    let recency = |entry: &DescriptorReport| {
        let stored =
            entry.stored.as_ref().and_then(|stored| stored.copied_by.or(stored.host_write_after).or(stored.given_by));
        entry.written_by.or(stored).map(|place| place.call)
    };
    if let Some(last) = report.descriptors.last_mut()
        && (last.set, last.binding) == (next.set, next.binding)
        && !last.unrecognised
        && let (is_later, Some(data), Some(more)) = (recency(&next) > recency(last), &mut last.data, &next.data)
        && u64::from(last.element) + data.len() as u64 / 2 == u64::from(next.element)
    {
        data.push_str(more);
        if is_later {
            (last.written_by, last.copy_of_call, last.stored) = (next.written_by, next.copy_of_call, next.stored);
        }
    } else {
        report.descriptors.push(next);
    }
}

//! What is bound at a point of a command buffer.

use std::collections::BTreeMap;

use ash::vk::{self, PipelineBindPoint as Point};

use crate::mapped::HeapShaders;
use crate::object::{Obj, Place, ResolvedLayout};
use crate::recording::{Bind, Step, Supply};
use crate::state::{Set, State};
use vkreplay_state::heap;
use vkreplay_state::layout::bind_points;

/// Devices have 256 bytes to a few thousand.
const MOST_PUSHED_WORDS: usize = 1 << 12;

/// Where the descriptors at a set number come from.
pub(super) enum Holder<'a> {
    Set(&'a Obj, &'a [u32]),
    /// With each push so far.
    Pushed(Set, Vec<(&'a Bind, Place)>),
    /// The address of the set in a descriptor buffer.
    Buffer(Option<u64>),
    EmbeddedSamplers,
}

pub(super) struct BoundSet<'a> {
    pub holder: Holder<'a>,
    pub resolved: &'a ResolvedLayout,
    pub bound_by: Place,
    pub disturbed_by: Option<Place>,
}

#[derive(Default)]
pub(super) struct Bound<'a> {
    pub pipeline: Option<&'a Obj>,
    pub shaders: BTreeMap<vk::ShaderStageFlags, &'a Obj>,
    pub shaders_bound_by: Option<Place>,
    pub sets: BTreeMap<u32, BoundSet<'a>>,
}

/// What all bind points share.
#[derive(Default)]
pub(super) struct Heaps<'a> {
    /// By [`heap::Kind`].
    pub binds: [Option<(&'a heap::Bind, Place)>; 2],
    /// Each word, with the push that set it.
    pub push_data: Vec<Option<(u32, Place)>>,
    pub generation_record: Option<u64>,
}

impl Heaps<'_> {
    fn push(&mut self, offset: u32, bytes: &[u8], place: Place) {
        for (index, word) in (offset as usize / 4..MOST_PUSHED_WORDS).zip(bytes.as_chunks().0) {
            self.push_data.resize(self.push_data.len().max(index + 1), None);
            self.push_data[index] = Some((u32::from_le_bytes(*word), place));
        }
    }
}

#[derive(Default)]
pub(super) struct Bindings<'a> {
    points: BTreeMap<Point, Bound<'a>>,
    descriptor_buffers: Vec<u64>,
    heaps: Heaps<'a>,
}

impl<'a> Bindings<'a> {
    pub fn at(&mut self, point: Point) -> &mut Bound<'a> {
        self.points.entry(point).or_default()
    }

    pub fn with_heaps(&mut self, point: Point) -> (&Bound<'a>, &Heaps<'a>) {
        (self.points.entry(point).or_default(), &self.heaps)
    }

    pub fn apply(&mut self, step: &'a Step, place: Place, state: &State) {
        // Heaps and the other ways of binding end each other.
        match step {
            Step::Bind(_) | Step::BindDescriptorBuffers(_) => self.heaps = Heaps::default(),
            Step::BindHeap(..) | Step::PushData(..) => self.disturb(place, |_| true),
            _ => {}
        }
        match step {
            Step::BindPipeline(point, pipeline) => {
                self.at(*point).pipeline = pipeline.as_ref();
                self.at(*point).shaders.clear();
                self.at(*point).shaders_bound_by = Some(place);
            }
            Step::BindShaders(shaders) => {
                for (stage, shader) in shaders {
                    for point in bind_points(*stage) {
                        self.at(point).pipeline = None;
                        self.at(point).shaders_bound_by = Some(place);
                        self.at(point).shaders.remove(stage);
                        self.at(point).shaders.extend(shader.as_ref().map(|shader| (*stage, shader)));
                    }
                }
            }
            Step::Bind(bind) => bind.points.iter().for_each(|point| self.bind(*point, bind, place, state)),
            Step::BindDescriptorBuffers(addresses) => {
                // Offsets into the buffers that were bound before are no longer valid.
                self.disturb(place, |set| matches!(set.holder, Holder::Buffer(..)));
                self.descriptor_buffers.clone_from(addresses);
            }
            Step::BindHeap(kind, bind) => self.heaps.binds[*kind as usize] = Some((bind, place)),
            Step::PushData(offset, bytes) => self.heaps.push(*offset, bytes, place),
            Step::GenerationRecord(address) => self.heaps.generation_record = *address,
            // A secondary leaves the primary's state undefined, but for heaps that it has inherited.
            Step::Execute(_) => {
                self.disturb(place, |_| true);
                self.descriptor_buffers.clear();
                self.heaps.push_data.clear();
            }
            Step::Draw(_) | Step::Transfer(_) | Step::WriteAnyAddress | Step::SetEvent(..) => {}
        }
    }

    fn disturb(&mut self, place: Place, is_hit: impl Fn(&BoundSet) -> bool) {
        let sets = self.points.values_mut().flat_map(|bound| bound.sets.values_mut());
        sets.filter(|set| is_hit(set)).for_each(|set| _ = set.disturbed_by.get_or_insert(place));
    }

    fn bind(&mut self, point: Point, bind: &'a Bind, place: Place, state: &State) {
        let bound = self.points.entry(point).or_default();
        let layout = &bind.resolved.layout;
        let numbers = bind.first..layout.sets.len() as u32;
        let mut put = |number, holder| bound.put(number, holder, &bind.resolved, place);
        match &bind.supply {
            Supply::Sets(sets, offsets) => {
                let mut rest = offsets.as_slice();
                for (number, set) in numbers.zip(sets) {
                    let own = set.as_ref().and_then(|set| state.set(set)).map(|set| &set.layout).or(layout.set(number));
                    let count = own.filter(|_| set.is_some()).map_or(0, |own| own.dynamic_count());
                    let taken;
                    (taken, rest) = rest.split_at(count.min(rest.len() as u64) as usize);
                    put(number, set.as_ref().map(|set| Holder::Set(set, taken)));
                }
            }
            Supply::Offsets(offsets) => {
                for (number, (index, offset)) in numbers.zip(offsets) {
                    let address =
                        self.descriptor_buffers.get(*index as usize).and_then(|base| base.checked_add(*offset));
                    put(number, Some(Holder::Buffer(address)));
                }
            }
            Supply::EmbeddedSamplers => numbers.take(1).for_each(|number| put(number, Some(Holder::EmbeddedSamplers))),
            Supply::Push(writes) => {
                let Some(set_layout) = layout.set(bind.first) else { return };
                // Pushes add up for as long as their layouts are compatible.
                let is_kept = |set: &&mut BoundSet| {
                    set.disturbed_by.is_none() && set.resolved.layout.is_compatible(layout, bind.first)
                };
                let earlier = bound.sets.get_mut(&bind.first).filter(is_kept);
                let (mut set, mut pushes) =
                    match earlier.map(|set| std::mem::replace(&mut set.holder, Holder::EmbeddedSamplers)) {
                        Some(Holder::Pushed(set, pushes)) => (set, pushes),
                        _ => (Set::new(set_layout.clone(), 0), Vec::new()),
                    };
                writes.iter().for_each(|write| set.write(write, &place.into()));
                pushes.push((bind, place));
                bound.put(bind.first, Some(Holder::Pushed(set, pushes)), &bind.resolved, place);
            }
        }
    }
}

impl<'a> Bound<'a> {
    /// Binds one set number, and disturbs the others by the rules of pipeline layout compatibility.
    fn put(&mut self, number: u32, holder: Option<Holder<'a>>, resolved: &'a ResolvedLayout, place: Place) {
        let agrees = |set: &BoundSet, number| set.resolved.layout.is_compatible(&resolved.layout, number);
        let replaced = self.sets.remove(&number).filter(|set| set.disturbed_by.is_none());
        let keeps_higher = replaced.is_none_or(|set| agrees(&set, number));
        let uses_buffers = holder.as_ref().and_then(Holder::uses_descriptor_buffers);
        for (&other, set) in &mut self.sets {
            let mixes_models =
                uses_buffers.zip(set.holder.uses_descriptor_buffers()).is_some_and(|(new, old)| new != old);
            let stays = if other < number { agrees(set, other) } else { keeps_higher };
            if mixes_models || !stays {
                set.disturbed_by.get_or_insert(place);
            }
        }
        self.sets
            .extend(holder.map(|holder| (number, BoundSet { holder, resolved, bound_by: place, disturbed_by: None })));
    }

    /// The pipeline or the shader objects, if they read heaps.
    pub fn heap_shaders(&self) -> impl Iterator<Item = &'a HeapShaders> {
        self.pipeline.into_iter().chain(self.shaders.values().copied()).filter_map(|object| object.heap_shaders())
    }

    /// The sets that a draw can use.
    pub fn usable(&self) -> impl Iterator<Item = (u32, &BoundSet<'a>)> {
        self.sets.iter().filter(|(_, set)| set.disturbed_by.is_none()).map(|(number, set)| (*number, set))
    }
}

impl Holder<'_> {
    /// Push descriptors go with either model.
    fn uses_descriptor_buffers(&self) -> Option<bool> {
        match self {
            Self::Set(..) => Some(false),
            Self::Buffer(..) | Self::EmbeddedSamplers => Some(true),
            Self::Pushed(..) => None,
        }
    }
}

impl BoundSet<'_> {
    /// The object of the set layout that it was bound with.
    pub fn layout_object(&self, number: u32) -> Option<&Obj> {
        self.resolved.set_layouts.get(number as usize)?.as_ref()
    }
}

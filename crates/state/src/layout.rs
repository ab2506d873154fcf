//! Set layouts and pipeline layouts: when two are compatible, and how an update rolls over into the next bindings.
//!
//! The types are generic over how they refer to an object. Whatever reads a call takes a function that turns a handle's
//! type and [`Key::key`] into such a reference: [`by_id`], [`by_handle`], or a look-up in the caller's own table.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use ash::vk::{self, DescriptorBindingFlags as BindingFlags, DescriptorType as Type, ObjectType};
use vkreplay_formats::Id;
use vkreplay_formats::typed::{Key, Source, Structure, view};

/// How layouts and descriptors refer to objects. A plain [`Id`] will do where none outlives its object.
pub trait Resource {
    /// Equal for two samplers that are identically defined. Only [`SetLayout::matches`] depends on it.
    fn definition(&self) -> u64 {
        0
    }
}

impl Resource for Id {
    fn definition(&self) -> u64 {
        self.0.into()
    }
}

impl<T: Resource> Resource for Rc<T> {
    fn definition(&self) -> u64 {
        T::definition(self)
    }
}

/// A raw handle.
impl Resource for u64 {
    fn definition(&self) -> u64 {
        *self
    }
}

/// Refers to the objects of an encoded call by their ids.
#[inline]
pub fn by_id(_: ObjectType, key: u64) -> Option<Id> {
    (key != 0).then_some(Id(key as u32))
}

/// Refers to objects by their raw handles.
#[inline]
pub fn by_handle(_: ObjectType, key: u64) -> Option<u64> {
    (key != 0).then_some(key)
}

#[derive(Clone, Debug)]
pub struct Binding<R = Id> {
    pub number: u32,
    pub ty: Type,
    /// Bytes for an inline uniform block, and the upper bound where the count is variable.
    pub count: u32,
    pub stages: vk::ShaderStageFlags,
    pub flags: BindingFlags,
    /// One for each element, or none.
    pub immutable_samplers: Vec<Option<R>>,
    /// The types that a mutable binding may take, sorted.
    pub mutable_types: Vec<Type>,
}

impl<R> Binding<R> {
    /// The bindings of a create info in the order given, empty ones too.
    pub fn parse_all<S: Source>(
        info: view::DescriptorSetLayoutCreateInfo<S>,
        resolve: impl Fn(ObjectType, u64) -> Option<R>,
    ) -> Vec<Self> {
        let flags = info.chained::<view::DescriptorSetLayoutBindingFlagsCreateInfo>().map(|it| it.binding_flags());
        let mutable = info.chained::<view::MutableDescriptorTypeCreateInfoEXT>();
        let parse = |(index, binding): (usize, view::DescriptorSetLayoutBinding<S>)| {
            let samplers = binding.immutable_samplers().iter();
            let types = mutable.filter(|_| binding.descriptor_type() == Type::MUTABLE_EXT);
            let types = types.map(|it| it.mutable_descriptor_type_lists().at(index).descriptor_types().to_vec());
            Self {
                number: binding.binding(),
                ty: binding.descriptor_type(),
                count: binding.descriptor_count(),
                stages: binding.stage_flags(),
                flags: flags.map(|flags| flags.at(index)).unwrap_or_default(),
                immutable_samplers: samplers.map(|sampler| resolve(ObjectType::SAMPLER, sampler.key())).collect(),
                mutable_types: types.unwrap_or_default(),
            }
        };
        info.bindings().iter().enumerate().map(parse).collect()
    }

    /// Whether it holds nothing but immutable samplers, so that it cannot be written.
    pub fn is_immutable(&self) -> bool {
        self.ty == Type::SAMPLER && !self.immutable_samplers.is_empty()
    }

    pub fn is_dynamic(&self) -> bool {
        matches!(self.ty, Type::UNIFORM_BUFFER_DYNAMIC | Type::STORAGE_BUFFER_DYNAMIC)
    }

    pub fn is_variable(&self) -> bool {
        self.flags.contains(BindingFlags::VARIABLE_DESCRIPTOR_COUNT)
    }

    /// Its elements in a set that was allocated with `variable_count`.
    pub fn count_in_set(&self, variable_count: u32) -> u32 {
        if self.is_variable() { variable_count.min(self.count) } else { self.count }
    }

    /// The types that its descriptors can have.
    pub fn types(&self) -> &[Type] {
        if self.ty == Type::MUTABLE_EXT { &self.mutable_types } else { std::slice::from_ref(&self.ty) }
    }
}

/// The part of a write or a copy that falls into one binding.
#[derive(Debug)]
pub struct Span<'a, R = Id> {
    pub binding: &'a Binding<R>,
    /// The first element in the binding.
    pub first: u32,
    pub count: u32,
    /// How many of the update's elements come before these.
    pub done: u32,
}

impl<R> Span<'_, R> {
    pub fn elements(&self) -> Range<u32> {
        self.first..self.first + self.count
    }
}

#[derive(Debug)]
pub struct SetLayout<R = Id> {
    pub flags: vk::DescriptorSetLayoutCreateFlags,
    /// Of any binding, also one with no descriptors.
    pub highest_number: Option<u32>,
    bindings: Vec<Binding<R>>,
    dynamic_count: u64,
    definition: u64,
}

impl<R: Resource> SetLayout<R> {
    pub fn parse<S: Source>(
        info: view::DescriptorSetLayoutCreateInfo<S>,
        resolve: impl Fn(ObjectType, u64) -> Option<R>,
    ) -> Arc<Self> {
        Self::new(info.flags(), Binding::parse_all(info, resolve))
    }

    /// From bindings in any order. Those with no descriptors are left out, since Vulkan skips them.
    pub fn new(flags: vk::DescriptorSetLayoutCreateFlags, mut bindings: Vec<Binding<R>>) -> Arc<Self> {
        let highest_number = bindings.iter().map(|binding| binding.number).max();
        bindings.retain(|binding| binding.count > 0);
        bindings.sort_by_key(|binding| binding.number);
        bindings.dedup_by_key(|binding| binding.number);
        let mut hasher = DefaultHasher::new();
        flags.hash(&mut hasher);
        for binding in &mut bindings {
            binding.mutable_types.retain(|_| binding.ty == Type::MUTABLE_EXT);
            binding.mutable_types.sort();
            binding.mutable_types.dedup();
            binding.immutable_samplers.truncate(binding.count as usize);
            let samplers = binding.immutable_samplers.iter().map(|sampler| sampler.as_ref().map(R::definition));
            (binding.number, binding.ty, binding.count, binding.stages, binding.flags).hash(&mut hasher);
            (&binding.mutable_types, samplers.collect::<Vec<_>>()).hash(&mut hasher);
        }
        let dynamic = bindings.iter().filter(|binding| binding.is_dynamic());
        let dynamic_count = dynamic.map(|binding| u64::from(binding.count)).sum();
        Arc::new(Self { flags, highest_number, bindings, dynamic_count, definition: hasher.finish() })
    }
}

impl<R> SetLayout<R> {
    /// The bindings that have descriptors, by number.
    pub fn bindings(&self) -> &[Binding<R>] {
        &self.bindings
    }

    pub fn binding(&self, number: u32) -> Option<&Binding<R>> {
        self.bindings.binary_search_by_key(&number, |binding| binding.number).ok().map(|index| &self.bindings[index])
    }

    /// Whether the two are the same or identically defined.
    pub fn matches(&self, other: &Self) -> bool {
        self.definition == other.definition
    }

    /// A hash that is equal for layouts that [match](Self::matches).
    pub fn definition(&self) -> u64 {
        self.definition
    }

    /// How many dynamic offsets a set of this layout takes.
    pub fn dynamic_count(&self) -> u64 {
        self.dynamic_count
    }

    /// The binding and the element that each dynamic offset applies to, in order.
    pub fn dynamic_slots(&self) -> impl Iterator<Item = (&Binding<R>, u32)> {
        let dynamic = self.bindings.iter().filter(|binding| binding.is_dynamic());
        dynamic.flat_map(|binding| (0..binding.count).map(move |element| (binding, element)))
    }

    /// Where an update of `count` elements lands: it rolls over into the following bindings, past empty ones and gaps.
    /// What would land past the last binding is left out. A `variable_count` that is not known is `u32::MAX`.
    pub fn spans(
        &self,
        binding: u32,
        element: u32,
        count: u32,
        variable_count: u32,
    ) -> impl Iterator<Item = Span<'_, R>> {
        let start = self.bindings.partition_point(|earlier| earlier.number < binding);
        let (mut skip, mut done) = (element, 0);
        let spans = self.bindings[start..].iter().map_while(move |binding| {
            let size = binding.count_in_set(variable_count);
            let first = skip.min(size);
            let span = Span { binding, first, count: (size - first).min(count - done), done };
            skip -= first;
            done += span.count;
            (span.done < count).then_some(span)
        });
        spans.filter(|span| span.count > 0)
    }

    /// As [`spans`](Self::spans), with the binding and the element of each descriptor.
    pub fn places(
        &self,
        binding: u32,
        element: u32,
        count: u32,
        variable_count: u32,
    ) -> impl Iterator<Item = (&Binding<R>, u32)> {
        let spans = self.spans(binding, element, count, variable_count);
        spans.flat_map(|span| span.elements().map(move |element| (span.binding, element)))
    }
}

#[derive(Debug)]
pub struct PipelineLayout<R = Id> {
    /// With pipeline libraries a set may have no layout.
    pub sets: Vec<Option<Arc<SetLayout<R>>>>,
    independent_sets: bool,
    /// The offset, the size and the stages of each range, sorted.
    push_constants: Vec<[u32; 3]>,
}

impl<R> PipelineLayout<R> {
    pub fn parse<S: Source>(
        info: view::PipelineLayoutCreateInfo<S>,
        set_layout: impl Fn(S::Handle<vk::DescriptorSetLayout>) -> Option<Arc<SetLayout<R>>>,
    ) -> Arc<Self> {
        let ranges = info.push_constant_ranges().iter();
        let mut push_constants: Vec<_> = ranges.map(|it| [it.offset, it.size, it.stage_flags.as_raw()]).collect();
        push_constants.sort_unstable();
        Arc::new(Self {
            sets: info.set_layouts().iter().map(set_layout).collect(),
            independent_sets: info.flags().contains(vk::PipelineLayoutCreateFlags::INDEPENDENT_SETS_EXT),
            push_constants,
        })
    }

    pub fn set(&self, number: u32) -> Option<&Arc<SetLayout<R>>> {
        self.sets.get(number as usize)?.as_ref()
    }

    /// Whether a set that was bound at `number` with one layout stays usable under the other.
    pub fn is_compatible(&self, other: &Self, number: u32) -> bool {
        let (Some(these), Some(those)) = (self.sets.get(..=number as usize), other.sets.get(..=number as usize)) else {
            return false;
        };
        let mut defined_in_both = these.iter().zip(those).filter_map(|(this, that)| this.as_ref().zip(that.as_ref()));
        std::ptr::eq(self, other)
            || (self.independent_sets == other.independent_sets
                && self.push_constants == other.push_constants
                && defined_in_both.all(|(this, that)| this.matches(that)))
    }
}

/// The bind points that a `stageFlags` reaches: any one of a bind point's stages stands for all of them.
pub fn bind_points(stages: vk::ShaderStageFlags) -> impl Iterator<Item = vk::PipelineBindPoint> {
    use vk::{PipelineBindPoint as Point, ShaderStageFlags as Stage};
    let graphics = Stage::ALL_GRAPHICS | Stage::TASK_EXT | Stage::MESH_EXT | Stage::CLUSTER_CULLING_HUAWEI;
    let hits = Stage::ANY_HIT_KHR | Stage::CLOSEST_HIT_KHR | Stage::INTERSECTION_KHR;
    let points = [
        (Point::GRAPHICS, graphics),
        (Point::COMPUTE, Stage::COMPUTE),
        (Point::RAY_TRACING_KHR, Stage::RAYGEN_KHR | Stage::MISS_KHR | Stage::CALLABLE_KHR | hits),
        (Point::SUBPASS_SHADING_HUAWEI, Stage::SUBPASS_SHADING_HUAWEI),
    ];
    points.into_iter().filter(move |(_, own)| own.intersects(stages)).map(|(point, _)| point)
}

#[cfg(test)]
pub(crate) mod tests {
    use vkreplay_formats::typed::view_of;

    use super::*;

    /// A layout of bindings that are given by number, type and count.
    pub fn layout(bindings: &[(u32, Type, u32)]) -> Arc<SetLayout<u64>> {
        let binding = |&(number, ty, count)| {
            vk::DescriptorSetLayoutBinding::default().binding(number).descriptor_type(ty).descriptor_count(count)
        };
        let bindings: Vec<_> = bindings.iter().map(binding).collect();
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        SetLayout::parse(view_of::<view::DescriptorSetLayoutCreateInfo, _>(&info), by_handle)
    }

    #[test]
    fn an_update_rolls_over_gaps_and_empty_bindings() {
        let layout = layout(&[(7, 2), (1, 3), (2, 0), (0, 1)].map(|(number, count)| (number, Type::SAMPLER, count)));
        let places = |binding, element, count| {
            Vec::from_iter(layout.places(binding, element, count, 0).map(|(it, element)| (it.number, element)))
        };
        assert_eq!(places(1, 1, 3), [(1, 1), (1, 2), (7, 0)]);
        assert_eq!(places(1, 4, u32::MAX), [(7, 1)]);
    }

    #[test]
    fn pipeline_layouts_are_compatible_up_to_the_first_set_that_differs() {
        let pipeline_layout = |counts: [u32; 3]| {
            let handles = counts.map(|count| vk::Handle::from_raw(count.into()));
            let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&handles);
            let set_layout = |handle: vk::DescriptorSetLayout| Some(layout(&[(0, Type::SAMPLER, handle.key() as u32)]));
            PipelineLayout::parse(view_of::<view::PipelineLayoutCreateInfo, _>(&info), set_layout)
        };
        let (one, other) = (pipeline_layout([1, 2, 3]), pipeline_layout([1, 4, 3]));
        assert_eq!([0, 1, 2].map(|number| one.is_compatible(&other, number)), [true, false, false]);
    }
}

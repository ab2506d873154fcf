//! Set layouts and pipeline layouts, and when two of them are compatible.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use ash::vk::{self, DescriptorBindingFlags as BindingFlags, DescriptorType as Type};
use vkreplay_formats::{Id, StructId, Value};

/// How layouts and descriptors refer to objects. A plain [`Id`] will do where none outlives its object.
pub trait Resource: Clone {
    /// Equal for two samplers that are identically defined.
    fn definition(&self) -> u64;
}

impl Resource for Id {
    fn definition(&self) -> u64 {
        self.0.into()
    }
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
    /// From a `VkDescriptorSetLayoutCreateInfo`.
    pub fn parse(info: Value, sampler: impl Fn(Id) -> Option<R>) -> Arc<Self> {
        let flags = info.chained(StructId::DescriptorSetLayoutBindingFlagsCreateInfo).get("pBindingFlags");
        let lists = info.chained(StructId::MutableDescriptorTypeCreateInfoEXT).get("pMutableDescriptorTypeLists");
        let bindings = info.get("pBindings").iter().enumerate().map(|(index, binding)| {
            let types = lists.at(index).get("pDescriptorTypes").iter();
            Binding {
                number: binding.get("binding").u32(),
                ty: Type::from_raw(binding.get("descriptorType").i32()),
                count: binding.get("descriptorCount").u32(),
                stages: vk::ShaderStageFlags::from_raw(binding.get("stageFlags").u32()),
                flags: BindingFlags::from_raw(flags.at(index).u32()),
                immutable_samplers: binding.get("pImmutableSamplers").ids().map(&sampler).collect(),
                mutable_types: types.map(|ty| Type::from_raw(ty.i32())).collect(),
            }
        });
        Self::new(vk::DescriptorSetLayoutCreateFlags::from_raw(info.get("flags").u32()), bindings.collect())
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

    /// How many dynamic offsets a set of this layout takes.
    pub fn dynamic_count(&self) -> u64 {
        self.dynamic_count
    }

    /// The binding and the element that each dynamic offset applies to, in order.
    pub fn dynamic_slots(&self) -> impl Iterator<Item = (&Binding<R>, u32)> {
        let dynamic = self.bindings.iter().filter(|binding| binding.is_dynamic());
        dynamic.flat_map(|binding| (0..binding.count).map(move |element| (binding, element)))
    }

    /// Where an update of `count` elements lands: it runs on into the following bindings, past empty ones and gaps.
    /// What would land past the last binding is left out.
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
    /// From a `VkPipelineLayoutCreateInfo`.
    pub fn parse(info: Value, set_layout: impl Fn(Id) -> Option<Arc<SetLayout<R>>>) -> Arc<Self> {
        let flags = vk::PipelineLayoutCreateFlags::from_raw(info.get("flags").u32());
        let range = |range: Value| ["offset", "size", "stageFlags"].map(|name| range.get(name).u32());
        let mut push_constants: Vec<_> = info.get("pPushConstantRanges").iter().map(range).collect();
        push_constants.sort_unstable();
        Arc::new(Self {
            sets: info.get("pSetLayouts").ids().map(set_layout).collect(),
            independent_sets: flags.contains(vk::PipelineLayoutCreateFlags::INDEPENDENT_SETS_EXT),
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

//! What the capturing device answered, and what the program enabled on it.

use std::fmt::{self, Display};

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::Value;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_state::heap;
use vkreplay_state::opaque::Sizes;

/// A limit, shown as its name and its value. Zero if the trace lacks it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Limit {
    pub name: &'static str,
    pub value: u64,
}

impl Limit {
    fn new(name: &'static str, value: impl Into<u64>) -> Self {
        Self { name, value: value.into() }
    }

    /// For an alignment.
    pub fn is_missed_by(self, offset: u64) -> bool {
        self.value != 0 && !offset.is_multiple_of(self.value)
    }

    pub fn is_below(self, value: u64) -> bool {
        self.value != 0 && self.value < value
    }

    pub fn is_reached_by(self, value: u64) -> bool {
        self.value != 0 && self.value <= value
    }
}

impl Display for Limit {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{} {}", self.name, self.value)
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct BufferLimits {
    pub alignment: Limit,
    pub range: Limit,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct DescriptorBufferLimits {
    pub alignment: Limit,
    pub bindings: Limit,
    pub sampler_range: Limit,
    pub resource_range: Limit,
}

/// Its arrays go by [`heap::Kind`].
#[derive(Clone, Default)]
pub(crate) struct HeapLimits {
    pub sizes: heap::Sizes,
    pub alignments: [Limit; 2],
    pub most_bytes: [Limit; 2],
    pub least_reserved: [Limit; 2],
    pub sampler_alignment: Limit,
    pub image_alignment: Limit,
    pub buffer_alignment: Limit,
    pub push_bytes: Limit,
}

impl HeapLimits {
    fn note(&mut self, of: view::PhysicalDeviceDescriptorHeapPropertiesEXT<Value>) {
        self.sizes.set_properties(of);
        self.alignments = [
            Limit::new("resourceHeapAlignment", of.resource_heap_alignment()),
            Limit::new("samplerHeapAlignment", of.sampler_heap_alignment()),
        ];
        self.most_bytes = [
            Limit::new("maxResourceHeapSize", of.max_resource_heap_size()),
            Limit::new("maxSamplerHeapSize", of.max_sampler_heap_size()),
        ];
        self.least_reserved = [
            Limit::new("minResourceHeapReservedRange", of.min_resource_heap_reserved_range()),
            Limit::new("minSamplerHeapReservedRange", of.min_sampler_heap_reserved_range()),
        ];
        self.sampler_alignment = Limit::new("samplerDescriptorAlignment", of.sampler_descriptor_alignment());
        self.image_alignment = Limit::new("imageDescriptorAlignment", of.image_descriptor_alignment());
        self.buffer_alignment = Limit::new("bufferDescriptorAlignment", of.buffer_descriptor_alignment());
        self.push_bytes = Limit::new("maxPushDataSize", of.max_push_data_size());
    }
}

/// A physical device's answers, until a device is created on it.
#[derive(Clone, Default)]
pub(crate) struct Answers {
    api_version: Option<u32>,
    uniform: BufferLimits,
    storage: BufferLimits,
    descriptor_buffers: DescriptorBufferLimits,
    heaps: HeapLimits,
    /// Without `robustBufferAccess`, and with it.
    sizes: [Sizes; 2],
    tensor_size: usize,
    families: Vec<vk::QueueFlags>,
}

impl Answers {
    /// The physical device that a call asks about, if [`Answers::note`] needs the answer.
    pub fn asked_by(call: Call<Value>) -> Option<vkreplay_formats::Id> {
        match call {
            Call::GetPhysicalDeviceProperties(call) => Some(call.physical_device()),
            Call::GetPhysicalDeviceProperties2(call) => Some(call.physical_device()),
            Call::GetPhysicalDeviceQueueFamilyProperties(call) => Some(call.physical_device()),
            Call::GetPhysicalDeviceQueueFamilyProperties2(call) => Some(call.physical_device()),
            Call::GetPhysicalDeviceDescriptorSizeEXT(call) => Some(call.physical_device()),
            _ => None,
        }
    }

    pub fn note(&mut self, call: Call<Value>) {
        match call {
            Call::GetPhysicalDeviceProperties(call) => self.note_properties(call.properties()),
            Call::GetPhysicalDeviceProperties2(call) => {
                let all = call.properties();
                self.note_properties(all.properties());
                if let Some(properties) = all.chained::<view::PhysicalDeviceDescriptorBufferPropertiesEXT>() {
                    self.note_descriptor_buffers(properties);
                }
                if let Some(properties) = all.chained::<view::PhysicalDeviceDescriptorBufferTensorPropertiesARM>() {
                    self.tensor_size = properties.tensor_descriptor_size();
                }
                if let Some(properties) = all.chained::<view::PhysicalDeviceDescriptorHeapPropertiesEXT>() {
                    self.heaps.note(properties);
                }
            }
            Call::GetPhysicalDeviceDescriptorSizeEXT(asked) => {
                self.heaps.sizes.set_exact(asked.descriptor_type(), call.value().result().u64());
            }
            Call::GetPhysicalDeviceQueueFamilyProperties(call) => {
                self.note_families(call.queue_family_properties().iter());
            }
            Call::GetPhysicalDeviceQueueFamilyProperties2(call) => {
                self.note_families(call.queue_family_properties().iter().map(|it| it.queue_family_properties()));
            }
            _ => {}
        }
    }

    fn note_properties(&mut self, properties: view::PhysicalDeviceProperties<Value>) {
        let limits = properties.limits();
        self.api_version = Some(properties.api_version());
        self.uniform = BufferLimits {
            alignment: Limit::new("minUniformBufferOffsetAlignment", limits.min_uniform_buffer_offset_alignment),
            range: Limit::new("maxUniformBufferRange", limits.max_uniform_buffer_range),
        };
        self.storage = BufferLimits {
            alignment: Limit::new("minStorageBufferOffsetAlignment", limits.min_storage_buffer_offset_alignment),
            range: Limit::new("maxStorageBufferRange", limits.max_storage_buffer_range),
        };
    }

    fn note_descriptor_buffers(&mut self, of: view::PhysicalDeviceDescriptorBufferPropertiesEXT<Value>) {
        self.sizes = [false, true].map(|is_robust| Sizes::new(of, is_robust));
        self.descriptor_buffers = DescriptorBufferLimits {
            alignment: Limit::new("descriptorBufferOffsetAlignment", of.descriptor_buffer_offset_alignment()),
            bindings: Limit::new("maxDescriptorBufferBindings", of.max_descriptor_buffer_bindings()),
            sampler_range: Limit::new("maxSamplerDescriptorBufferRange", of.max_sampler_descriptor_buffer_range()),
            resource_range: Limit::new("maxResourceDescriptorBufferRange", of.max_resource_descriptor_buffer_range()),
        };
    }

    fn note_families(&mut self, families: impl ExactSizeIterator<Item = vk::QueueFamilyProperties>) {
        const MOST_FAMILIES: usize = 64;
        // A program may ask for fewer than there are.
        if families.len() > self.families.len() {
            self.families = families.take(MOST_FAMILIES).map(|family| family.queue_flags).collect();
        }
    }
}

/// The enabled features that some rule depends on.
#[derive(Default)]
pub(crate) struct Features {
    pub null_descriptor: bool,
    pub descriptor_heap: bool,
    pub graphics_pipeline_library: bool,
    pub dynamic_pipeline_layout: bool,
    pub shader_64_bit_indexing: bool,
}

/// Objects that belong to no device have the default one, of which nothing is known.
#[derive(Default)]
pub(crate) struct Device {
    answers: Answers,
    pub features: Features,
    pub descriptor_sizes: Sizes,
    /// Whether allocating from a full descriptor pool is a misuse, and not an error that the program may handle.
    pub pools_must_suffice: bool,
}

impl Device {
    /// About what one costs in memory.
    pub const BYTES: usize = 2 * size_of::<Self>() + 1024;

    pub fn new(answers: Answers, info: view::DeviceCreateInfo<Value>, instance_version: u32) -> Self {
        let robustness = info.chained::<view::PhysicalDeviceRobustness2FeaturesKHR>();
        let libraries = info.chained::<view::PhysicalDeviceGraphicsPipelineLibraryFeaturesEXT>();
        let per_stage = info.chained::<view::PhysicalDevicePerStageDescriptorSetFeaturesNV>();
        let indexing = info.chained::<view::PhysicalDeviceShader64BitIndexingFeaturesEXT>();
        let heaps = info.chained::<view::PhysicalDeviceDescriptorHeapFeaturesEXT>();
        let features = Features {
            descriptor_heap: heaps.is_some_and(|it| it.descriptor_heap()),
            null_descriptor: robustness.is_some_and(|it| it.null_descriptor()),
            graphics_pipeline_library: libraries.is_some_and(|it| it.graphics_pipeline_library()),
            dynamic_pipeline_layout: per_stage.is_some_and(|it| it.dynamic_pipeline_layout()),
            shader_64_bit_indexing: indexing.is_some_and(|it| it.shader64_bit_indexing()),
        };
        let core = info.enabled_features().or(info.chained::<view::PhysicalDeviceFeatures2>().map(|it| it.features()));
        let is_robust = core.is_some_and(|core| core.robust_buffer_access != vk::FALSE);
        let descriptor_sizes = answers.sizes[usize::from(is_robust)].with_tensor(answers.tensor_size);
        let pools_may_run_out = answers.api_version.unwrap_or(u32::MAX).min(instance_version) >= vk::API_VERSION_1_1
            || info.enabled_extension_names().iter().any(|name| name.bytes() == b"VK_KHR_maintenance1");
        Self { answers, features, descriptor_sizes, pools_must_suffice: !pools_may_run_out }
    }

    /// For a type of buffer descriptor.
    pub fn buffer_limits(&self, ty: Type) -> BufferLimits {
        let is_uniform = matches!(ty, Type::UNIFORM_BUFFER | Type::UNIFORM_BUFFER_DYNAMIC);
        if is_uniform { self.answers.uniform } else { self.answers.storage }
    }

    pub fn descriptor_buffer_limits(&self) -> DescriptorBufferLimits {
        self.answers.descriptor_buffers
    }

    pub fn heaps(&self) -> &HeapLimits {
        &self.answers.heaps
    }

    pub fn family(&self, index: u32) -> Option<vk::QueueFlags> {
        self.answers.families.get(index as usize).copied()
    }
}

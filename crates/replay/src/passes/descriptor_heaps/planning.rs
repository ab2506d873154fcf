//! Decides how this device gets the trace's heaps.

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::StructId;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::typed::{Outgoing, Source, view_of};
use vkreplay_profile::query::prepend;
use vkreplay_spirv::Capability;
use vkreplay_state::heap::{self, Kind, RESOURCE_TYPES, Sizes};

use super::alignments::Alignments;
use super::layout::{Demand, Layout, Limits, Side};
use super::meanings::Meanings;
use super::state::DescriptorHeaps;
use crate::driver::Physical;
use crate::pass::{Structure, view};
use crate::passes::addresses::Lookups;
use crate::setup::{DevicePlan, Lowered};
use crate::{Error, Result};

const CAPTURE_REPLAY: &str = "descriptorHeapCaptureReplay";
/// What a shader needs that reads an index itself.
const INDEXING_FEATURES: [&str; 7] = [
    "runtimeDescriptorArray",
    "shaderSampledImageArrayDynamicIndexing",
    "shaderStorageImageArrayDynamicIndexing",
    "shaderUniformBufferArrayDynamicIndexing",
    "shaderStorageBufferArrayDynamicIndexing",
    "shaderUniformTexelBufferArrayDynamicIndexing",
    "shaderStorageTexelBufferArrayDynamicIndexing",
];

/// What a device says of its heaps.
#[derive(Default)]
struct Properties {
    sizes: Sizes,
    limits: [Limits; 2],
    push_data: u64,
}

impl Properties {
    fn new<S: Source>(of: view::PhysicalDeviceDescriptorHeapPropertiesEXT<S>, mut sizes: Sizes) -> Self {
        sizes.set_properties(of);
        let reserved = of.min_resource_heap_reserved_range();
        let resource = Limits {
            alignment: of.resource_heap_alignment(),
            most: of.max_resource_heap_size(),
            reserved,
            reserved_with_embedded: reserved,
        };
        let sampler = Limits {
            alignment: of.sampler_heap_alignment(),
            most: of.max_sampler_heap_size(),
            reserved: of.min_sampler_heap_reserved_range(),
            reserved_with_embedded: of.min_sampler_heap_reserved_range_with_embedded(),
        };
        Self { sizes, limits: [resource, sampler], push_data: of.max_push_data_size() }
    }

    fn ask(real: &Physical) -> Self {
        let (query, mut sizes, mut arena) = (real.query(), Sizes::default(), Arena::default());
        for ty in heap::types(|extension| extension.to_str().is_ok_and(|name| real.offers(name))) {
            sizes.set_exact(ty, query.get_physical_device_descriptor_size_ext(real.handle, ty).unwrap_or(0));
        }
        let mut next = std::ptr::null();
        // SAFETY: the arena outlives the chain.
        unsafe { prepend(StructId::PhysicalDeviceDescriptorHeapPropertiesEXT.def(), &mut next, &mut arena) };
        let mut all = vk::PhysicalDeviceProperties2 { p_next: next.cast_mut(), ..Default::default() };
        // An instance without the command leaves it zeroed, and no heap fits that.
        let _ = query.get_physical_device_properties2(real.handle, &mut all);
        let of = view_of::<view::PhysicalDeviceProperties2, _>(&all)
            .chained::<view::PhysicalDeviceDescriptorHeapPropertiesEXT>();
        of.map_or_else(Self::default, |of| Self::new(of, sizes))
    }

    fn side(&self, kind: Kind) -> Side<'_> {
        Side { sizes: &self.sizes, limits: self.limits[kind as usize] }
    }
}

fn layout(plan: &mut DevicePlan<'_>, kind: Kind, captured: &Properties, real: &Properties) -> Option<Layout> {
    let (needs, built_ins) = (&plan.fit.needs, Capability::DescriptorHeapEXT as u32);
    let is_used =
        |ty: &Type| EnumId::DescriptorType.enumerant(ty.as_raw().into()).is_some_and(|it| needs.used.contains(it.name));
    let (types, limit, maps_data) = match kind {
        Kind::Resource => (
            RESOURCE_TYPES.into_iter().filter(is_used).collect(),
            "maxResourceHeapSize",
            needs.used.contains("VK_DESCRIPTOR_MAPPING_SOURCE_RESOURCE_HEAP_DATA_EXT"),
        ),
        Kind::Sampler => (vec![Type::SAMPLER], "maxSamplerHeapSize", false),
    };
    let demand = Demand {
        types: &types,
        largest: needs.limits.get(limit).copied().unwrap_or(0),
        may_read_data: maps_data
            || plan.trace.index().is_none_or(|it| it.usage.shaders.capabilities.contains(&built_ins)),
        is_same_family: plan.captured.properties.vendor_id == plan.real.properties.vendor_id,
    };
    let (side, most) = (real.side(kind), real.limits[kind as usize].most);
    let chosen = Layout::choose(&demand, captured.side(kind), side);
    let lack =
        |size: &u64| plan.report.lack(format_args!("{limit} of {size}, for its larger descriptors (it has {most})"));
    chosen.inspect_err(lack).ok()
}

pub fn plan(plan: &mut DevicePlan<'_>, lookups: &Lookups) -> Result<Option<DescriptorHeaps>> {
    // A device that lacks the extension is refused with all else that it lacks.
    if !plan.enables(heap::EXTENSION) || !plan.fit.needs.mentions(heap::EXTENSION) || !plan.real.offers(heap::EXTENSION)
    {
        return Ok(None);
    }
    let captured = plan.captured.chained::<view::PhysicalDeviceDescriptorHeapPropertiesEXT>();
    let captured = captured.ok_or_else(|| Error::invalid("the trace does not say how large heap descriptors were"))?;
    let (captured, real) = (Properties::new(captured, plan.captured.heap_sizes.clone()), Properties::ask(plan.real));
    let [Some(resource), Some(sampler)] = Kind::ALL.map(|kind| layout(plan, kind, &captured, &real)) else {
        return Ok(None);
    };
    let layouts = [resource, sampler];
    if layouts.iter().any(|layout| layout.spread.is_some()) {
        plan.report.adapt("descriptor heaps are laid out anew for this device's descriptors");
    }
    let indirect = [
        "VK_DESCRIPTOR_MAPPING_SOURCE_HEAP_WITH_INDIRECT_INDEX_EXT",
        "VK_DESCRIPTOR_MAPPING_SOURCE_HEAP_WITH_INDIRECT_INDEX_ARRAY_EXT",
    ];
    if indirect.iter().any(|source| plan.fit.needs.used.contains(source)) {
        for feature in INDEXING_FEATURES {
            match plan.fit.offer.has_feature(feature) {
                true => plan.enable_feature(feature),
                false => {
                    plan.report.lack(format_args!("{feature}, to relocate the addresses of indirect heap indices"))
                }
            }
        }
    }
    plan.lower(Lowered::Feature(CAPTURE_REPLAY));
    let types = plan.captured.memory.memory_types_as_slice().iter();
    Ok(Some(DescriptorHeaps {
        meanings: layouts.each_ref().map(|layout| Meanings::new(layout.shortest)),
        layouts,
        alignments: Alignments::new(plan),
        is_same_device: plan.is_same_device(),
        has_int64: plan.fit.offer.has_feature("shaderInt64"),
        most_push_data: Some(real.push_data).filter(|most| *most < captured.push_data),
        has_opaque_images: plan.fit.needs.enabled_features.contains(CAPTURE_REPLAY),
        mappable: types.map(|ty| ty.property_flags.contains(vk::MemoryPropertyFlags::HOST_VISIBLE)).collect(),
        lookups: lookups.clone(),
        captured: captured.sizes,
        real: real.sizes,
        buffers: Default::default(),
        mirror: Default::default(),
        borders: Default::default(),
        modules: Default::default(),
        heaps: Vec::new(),
        recordings: Default::default(),
    }))
}

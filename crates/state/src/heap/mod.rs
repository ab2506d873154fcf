//! Descriptor heaps: how large their descriptors are, which heaps a command buffer has bound, and where a shader's
//! bindings lead.
//!
//! A heap is plain memory. Nothing says where its descriptors are or which types they have, until a shader reads one.
//! What their bytes stand for is in [`opaque`](crate::opaque).

mod mapping;
mod sizes;
mod variables;

use std::ops::Range;

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::typed::{Call, Recorded, Source, Structure, view};

pub use self::mapping::{Backing, Descriptors, Index, Inline, Inputs, Mapping, Part, Place, resource};
pub use self::sizes::{RESOURCE_TYPES, Sizes, types};
pub use self::variables::{descriptor_type, mapping_of};
use crate::ranges::sized;

pub const EXTENSION: &str = "VK_EXT_descriptor_heap";
/// `VK_BUFFER_USAGE_DESCRIPTOR_HEAP_BIT_EXT`.
pub const BUFFER_USAGE: vk::BufferUsageFlags = vk::BufferUsageFlags::from_raw(1 << 28);

/// Which of a command buffer's two heaps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Resource,
    Sampler,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Resource, Self::Sampler];

    /// The heap that holds descriptors of a type.
    pub fn of(ty: Type) -> Self {
        if ty == Type::SAMPLER { Self::Sampler } else { Self::Resource }
    }
}

/// A heap as it is bound.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bind {
    pub address: u64,
    pub size: u64,
    /// The driver's own bytes, counted from `address`.
    pub reserved: Range<u64>,
}

impl Bind {
    pub fn parse<S: Source>(info: view::BindHeapInfoEXT<S>) -> Self {
        let (range, reserved) = (info.heap_range(), sized(info.reserved_range_offset(), info.reserved_range_size()));
        Self { address: range.address(), size: range.size(), reserved }
    }
}

/// The heaps that a call binds, or lets a secondary command buffer inherit.
///
/// A primary command buffer's inheritance may be a stray pointer in a program's own arguments, so this reads only calls
/// that have been through a trace.
pub fn binds<S: Recorded>(call: Call<S>) -> impl Iterator<Item = (Kind, view::BindHeapInfoEXT<S>)> {
    let infos = match call {
        Call::CmdBindResourceHeapEXT(call) => [Some(call.bind_info()), None],
        Call::CmdBindSamplerHeapEXT(call) => [None, Some(call.bind_info())],
        Call::BeginCommandBuffer(call) => (call.begin_info().inheritance_info())
            .and_then(|info| info.chained::<view::CommandBufferInheritanceDescriptorHeapInfoEXT>())
            .map_or([None, None], |heaps| [heaps.resource_heap_bind_info(), heaps.sampler_heap_bind_info()]),
        _ => [None, None],
    };
    Kind::ALL.into_iter().zip(infos).filter_map(|(kind, info)| Some((kind, info?)))
}

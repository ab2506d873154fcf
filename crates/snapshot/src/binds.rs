//! One reading of the calls that bind a whole resource, or a plane of one, to memory.

use ash::vk;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Id, Value};

#[derive(Clone, Copy, Default)]
pub struct Bind {
    pub resource: Id,
    pub memory: Id,
    pub offset: u64,
    pub is_image: bool,
    /// Of a disjoint image.
    pub plane: Option<vk::ImageAspectFlags>,
    /// Whether it is an image that shows a swapchain's memory.
    pub is_to_swapchain: bool,
}

/// The bindings of a call, and the array that they are in if there is one. Any other call has none.
pub fn binds_of(call: Call<Value<'_>>) -> (Vec<Bind>, Option<Value<'_>>) {
    macro_rules! bind {
        ($info:ident.$resource:ident) => {
            Bind {
                resource: $info.$resource(),
                memory: $info.memory(),
                offset: $info.memory_offset(),
                ..Bind::default()
            }
        };
    }
    macro_rules! each {
        ($call:ident, $bind:expr) => {
            ($call.bind_infos().iter().map($bind).collect(), Some($call.bind_infos().value()))
        };
    }
    match call {
        Call::BindBufferMemory(call) => (vec![bind!(call.buffer)], None),
        Call::BindImageMemory(call) => (vec![Bind { is_image: true, ..bind!(call.image) }], None),
        Call::BindBufferMemory2(call) => each!(call, |info| bind!(info.buffer)),
        Call::BindTensorMemoryARM(call) => each!(call, |info| bind!(info.tensor)),
        Call::BindAccelerationStructureMemoryNV(call) => each!(call, |info| bind!(info.acceleration_structure)),
        Call::BindImageMemory2(call) => each!(call, |info| Bind {
            is_image: true,
            plane: info.chained::<view::BindImagePlaneMemoryInfo>().map(|it| it.plane_aspect()),
            is_to_swapchain: info
                .chained::<view::BindImageMemorySwapchainInfoKHR>()
                .is_some_and(|it| it.swapchain() != Id::NULL),
            ..bind!(info.image)
        }),
        _ => (Vec::new(), None),
    }
}

//! `VK_LAYER_VKREPLAY_test_discrete`: makes lavapipe as unforgiving as a discrete card.
//!
//! | module | what differs from lavapipe |
//! | --- | --- |
//! | [`physical`] | The device type, the limits, four memory types in three heaps, three queue families. |
//! | [`memory`] | Unmappable and non-coherent memory, heaps that fill up, new memory that is not zero. |
//! | [`uncached`] | Reads of uncached memory can be counted. |
//! | [`resources`] | Larger sizes and alignments, and optimal images in unmappable memory only. |
//! | [`linear`] | Another offset and row pitch in linear images. |
//! | [`queues`], [`scheduler`] | Five queues that run independently, and work that starts late. |
//! | [`pools`] | Descriptor pools that hold no more than was asked for. |
//! | [`descriptor_buffers`] | Other descriptor sizes, binding offsets and alignment. |
//! | [`descriptor_heaps`] | On lavapipe 26: other descriptor sizes and alignments, and reserved ranges. |
//!
//! With `TEST_DISCRETE_DEDICATED=1`, optimal images require dedicated allocations. Vulkan lets a driver demand that
//! only of external memory, so ordinary programs do not run then; a replay must.

mod descriptor_buffers;
mod descriptor_heaps;
mod linear;
mod memory;
mod physical;
mod pools;
mod queues;
mod resources;
mod scheduler;
mod uncached;

use std::sync::{Arc, Mutex};

use ash::vk;

use crate::loader::{self, Below, Layer, Negotiation, Registry};

static REGISTRY: Registry<Card> = Registry::new();

struct Card {
    below: Below,
    memory: Mutex<memory::Allocations>,
    resources: Mutex<resources::Resources>,
    linear: Arc<linear::LinearImages>,
    pools: Mutex<pools::Pools>,
    descriptor_buffers: Mutex<descriptor_buffers::DescriptorBuffers>,
    queues: queues::Queues,
}

#[unsafe(no_mangle)]
unsafe extern "system" fn negotiate_discrete(negotiation: *mut Negotiation) -> vk::Result {
    loader::negotiate::<Card>(negotiation)
}

impl Layer for Card {
    type Device = Self;

    fn registry() -> &'static Registry<Self> {
        &REGISTRY
    }

    fn hook(name: &str) -> Option<*const ()> {
        [
            physical::hook,
            memory::hook,
            resources::hook,
            linear::hook,
            queues::hook,
            pools::hook,
            descriptor_buffers::hook,
            descriptor_heaps::hook,
        ]
        .iter()
        .find_map(|hook| hook(name))
    }

    unsafe fn create_device(
        info: &vk::DeviceCreateInfo,
        create: impl FnOnce(&vk::DeviceCreateInfo) -> Result<Below, vk::Result>,
    ) -> Result<Self, vk::Result> {
        let only_queue = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
        let below = create(&info.queue_create_infos(&only_queue))?;
        let linear = Arc::<linear::LinearImages>::default();
        Ok(Self {
            queues: queues::Queues::new(&below, info, linear.clone()),
            descriptor_buffers: Mutex::new(descriptor_buffers::DescriptorBuffers::new(&below)),
            below,
            linear,
            memory: Mutex::default(),
            resources: Mutex::default(),
            pools: Mutex::default(),
        })
    }

    unsafe fn destroy_device(card: &Self) {
        card.queues.scheduler.stop();
        card.descriptor_buffers.lock().unwrap().destroy(&card.below);
    }
}

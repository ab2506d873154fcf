//! Allocating and freeing sets.

use super::{Fault, single};
use crate::need::*;
use crate::*;
use vk::{DescriptorPoolCreateFlags as PoolFlags, DescriptorSetLayoutCreateFlags as LayoutFlags};

const OWNER: &str = "VkDescriptorSetAllocateInfo";
const VULKAN_1_0: Need = Need {
    api: vk::API_VERSION_1_0,
    instance_extensions: &[ash::khr::get_physical_device_properties2::NAME],
    ..WINDOWLESS
};
const KIND: Kind = Kind::STORAGE_BUFFER;

/// Allocates a set whose layout has `flags` from a pool that has none.
fn from_plain_pool(rule: &str, need: Need, flags: LayoutFlags) -> Fault {
    Fault::new(OWNER, rule, &[need], move |gpu| {
        let pool = gpu.pool(&single(gpu, KIND), 1, PoolFlags::empty());
        let _ = gpu.set_from(pool, &gpu.set_layout_with(&[Binding::new(0, KIND, 1)], flags), None);
    })
}

/// Allocates sets of `each` descriptors, from a pool for `sets` sets of `room` descriptors.
fn fill_pool(gpu: &Gpu, (sets, room): (u32, u32), each: &[u32]) -> vk::DescriptorPool {
    let layout = |count| gpu.set_layout(&[Binding::new(0, KIND, count)]);
    let pool = gpu.pool(&layout(room), sets, PoolFlags::empty());
    each.iter().for_each(|count| _ = gpu.set_from(pool, &layout(*count), None));
    pool
}

fn variable_count(gpu: &Gpu, count: u32) {
    let layout =
        gpu.set_layout(&[Binding::new(0, KIND, 4).flags(vk::DescriptorBindingFlags::VARIABLE_DESCRIPTOR_COUNT)]);
    let _ = gpu.set_from(gpu.pool(&layout, 2, PoolFlags::empty()), &layout, Some(count));
}

pub fn all() -> Vec<Fault> {
    vec![
        Fault::new(OWNER, "apiVersion-07895", &[VULKAN_1_0], |gpu| _ = fill_pool(gpu, (1, 4), &[1, 1])),
        Fault::new(OWNER, "apiVersion-07896", &[VULKAN_1_0], |gpu| _ = fill_pool(gpu, (2, 2), &[3, 2])),
        Fault::valid("pool-runs-out-in-1.1", &[], |gpu| _ = fill_pool(gpu, (1, 1), &[1, 1])),
        Fault::valid("full-pool-is-reset-in-1.0", &[VULKAN_1_0], |gpu| {
            let pool = fill_pool(gpu, (2, 2), &[3, 1]);
            raw!(gpu.device.reset_descriptor_pool(pool, Default::default())).expect("resetting a pool");
            gpu.set_from(pool, &single(gpu, KIND), None).expect("allocating a set");
        }),
        from_plain_pool("pSetLayouts-00308", PUSH_DESCRIPTOR, LayoutFlags::PUSH_DESCRIPTOR_KHR),
        from_plain_pool("pSetLayouts-03044", UPDATE_AFTER_BIND, LayoutFlags::UPDATE_AFTER_BIND_POOL),
        from_plain_pool("pSetLayouts-04610", MUTABLE, LayoutFlags::HOST_ONLY_POOL_EXT),
        from_plain_pool("pSetLayouts-08009", DESCRIPTOR_BUFFER, LayoutFlags::DESCRIPTOR_BUFFER_EXT),
        Fault::new(OWNER, "pSetLayouts-09380", &[VARIABLE_COUNT], |gpu| variable_count(gpu, 5)),
        Fault::valid("variable-count-at-its-bound", &[VARIABLE_COUNT], |gpu| variable_count(gpu, 4)),
        Fault::new(OWNER, "descriptorPool-parameter", &[], |gpu| {
            _ = gpu.set_from(garbage_handle(), &single(gpu, KIND), None)
        }),
        Fault::new(OWNER, "pSetLayouts-parameter", &[], |gpu| {
            let layout = single(gpu, KIND);
            let pool = gpu.pool(&layout, 1, PoolFlags::empty());
            let _ = gpu.set_from(pool, &SetLayout { raw: garbage_handle(), ..layout }, None);
        }),
        Fault::new(OWNER, "descriptorSetCount-arraylength", &[], |gpu| {
            let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(fill_pool(gpu, (1, 1), &[]));
            let _ = raw!(gpu.device.allocate_descriptor_sets(&info));
        }),
        Fault::new("vkFreeDescriptorSets", "descriptorPool-00312", &[], |gpu| {
            let pool = fill_pool(gpu, (1, 1), &[]);
            let set = gpu.set_from(pool, &single(gpu, KIND), None).expect("allocating a set");
            let _ = raw!(gpu.device.free_descriptor_sets(pool, &[set]));
        }),
    ]
}

//! Descriptor pools that run out. Lavapipe's never do.

use std::collections::HashMap;

use ash::vk;

use super::REGISTRY;
use crate::raw::{array, code, find};

type Allocator<'a> = Option<&'a vk::AllocationCallbacks<'a>>;
type Counts = Vec<(vk::DescriptorType, u64)>;

/// A pool's `maxSets` is accounted for as one more type of descriptor.
const SETS: vk::DescriptorType = vk::DescriptorType::from_raw(-1);

#[derive(Default)]
pub struct Pools {
    /// The type and count of each binding, and whether the count is variable.
    layouts: HashMap<vk::DescriptorSetLayout, Vec<(vk::DescriptorType, u32, bool)>>,
    pools: HashMap<vk::DescriptorPool, Pool>,
}

#[derive(Default)]
struct Pool {
    room: HashMap<vk::DescriptorType, i64>,
    sets: HashMap<vk::DescriptorSet, Counts>,
}

impl Pool {
    fn add_room<'a>(&mut self, counts: impl IntoIterator<Item = &'a (vk::DescriptorType, u64)>, sign: i64) {
        counts.into_iter().for_each(|&(kind, count)| *self.room.entry(kind).or_default() += sign * count as i64);
    }
}

pub fn hook(name: &str) -> Option<*const ()> {
    hooks! { name;
        "CreateDescriptorSetLayout" => create_layout,
        "CreateDescriptorPool" => create_pool,
        "ResetDescriptorPool" => reset_pool,
        "AllocateDescriptorSets" => allocate,
        "FreeDescriptorSets" => free,
    }
}

unsafe extern "system" fn create_layout(
    device: vk::Device,
    info: &vk::DescriptorSetLayoutCreateInfo,
    allocator: Allocator,
    out: &mut vk::DescriptorSetLayout,
) -> vk::Result {
    let card = REGISTRY.device(device);
    *out = attempt!(card.below.create_descriptor_set_layout(info, allocator));
    card.descriptor_buffers.lock().unwrap().note_layout(device, *out, info);
    let flags = find::<vk::DescriptorSetLayoutBindingFlagsCreateInfo>(info.p_next);
    let flags = flags.map_or(&[][..], |flags| array(flags.p_binding_flags, flags.binding_count));
    let variable = |index| {
        flags.get(index).is_some_and(|flags: &vk::DescriptorBindingFlags| {
            flags.contains(vk::DescriptorBindingFlags::VARIABLE_DESCRIPTOR_COUNT)
        })
    };
    let bindings = array(info.p_bindings, info.binding_count).iter().enumerate();
    let bindings =
        bindings.map(|(index, binding)| (binding.descriptor_type, binding.descriptor_count, variable(index)));
    card.pools.lock().unwrap().layouts.insert(*out, bindings.collect());
    vk::Result::SUCCESS
}

unsafe extern "system" fn create_pool(
    device: vk::Device,
    info: &vk::DescriptorPoolCreateInfo,
    allocator: Allocator,
    out: &mut vk::DescriptorPool,
) -> vk::Result {
    let card = REGISTRY.device(device);
    *out = attempt!(card.below.create_descriptor_pool(info, allocator));
    let sizes =
        array(info.p_pool_sizes, info.pool_size_count).iter().map(|size| (size.ty, size.descriptor_count.into()));
    let mut pool = Pool::default();
    pool.add_room(&sizes.chain([(SETS, info.max_sets.into())]).collect::<Counts>(), 1);
    card.pools.lock().unwrap().pools.insert(*out, pool);
    vk::Result::SUCCESS
}

unsafe extern "system" fn reset_pool(
    device: vk::Device,
    handle: vk::DescriptorPool,
    flags: vk::DescriptorPoolResetFlags,
) -> vk::Result {
    let card = REGISTRY.device(device);
    if let Some(pool) = card.pools.lock().unwrap().pools.get_mut(&handle) {
        let sets = std::mem::take(&mut pool.sets);
        pool.add_room(sets.values().flatten(), 1);
    }
    code(card.below.reset_descriptor_pool(handle, flags))
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: &vk::DescriptorSetAllocateInfo,
    out: *mut vk::DescriptorSet,
) -> vk::Result {
    let card = REGISTRY.device(device);
    let Pools { layouts, pools } = &mut *card.pools.lock().unwrap();
    let variable = find::<vk::DescriptorSetVariableDescriptorCountAllocateInfo>(info.p_next);
    let variable = variable.map_or(&[][..], |counts| array(counts.p_descriptor_counts, counts.descriptor_set_count));
    let needs = |(index, layout)| -> Counts {
        let chosen = variable.get::<usize>(index).copied().unwrap_or(0);
        let bindings =
            layouts[layout].iter().map(|&(kind, count, varies)| (kind, if varies { chosen } else { count }.into()));
        bindings.chain([(SETS, 1)]).collect()
    };
    let needs: Vec<_> = array(info.p_set_layouts, info.descriptor_set_count).iter().enumerate().map(needs).collect();
    let pool = pools.entry(info.descriptor_pool).or_default();
    pool.add_room(needs.iter().flatten(), -1);
    let result = if pool.room.values().any(|&room| room < 0) {
        out.write_bytes(0, needs.len());
        vk::Result::ERROR_OUT_OF_POOL_MEMORY
    } else {
        (card.below.fp_v1_0().allocate_descriptor_sets)(device, info, out)
    };
    if result == vk::Result::SUCCESS {
        pool.sets.extend(array(out, info.descriptor_set_count).iter().copied().zip(needs));
    } else {
        pool.add_room(needs.iter().flatten(), 1);
    }
    result
}

unsafe extern "system" fn free(
    device: vk::Device,
    handle: vk::DescriptorPool,
    count: u32,
    sets: *const vk::DescriptorSet,
) -> vk::Result {
    let card = REGISTRY.device(device);
    if let Some(pool) = card.pools.lock().unwrap().pools.get_mut(&handle) {
        for set in array(sets, count) {
            let counts = pool.sets.remove(set).unwrap_or_default();
            pool.add_room(&counts, 1);
        }
    }
    code(card.below.free_descriptor_sets(handle, array(sets, count)))
}

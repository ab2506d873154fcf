//! Descriptor pools that were big enough only on the capturing driver. What does not fit goes into further pools.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::layout::{SetLayout, by_handle};
use vkreplay_state::set::allocations;

use crate::pass::{self, Below, Call, Issuer, Outgoing, Pass, SUCCESS, Structure, view};
use crate::setup::DevicePlan;
use crate::{Error, Result};

/// A further pool holds several times the allocation that called for it, up to about this many descriptors.
const ROOM: u32 = 4096;
const MOST_REPEATS: u32 = 64;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    if plan.is_same_device() {
        return Ok(None);
    }
    // Without this, a driver need not say that a pool is full.
    if plan.fit.offer.minor_version == 0 && plan.real.offers("VK_KHR_maintenance1") {
        plan.enable("VK_KHR_maintenance1");
    }
    Ok(Some(Box::<Pools>::default()))
}

#[derive(Default)]
struct Pools {
    layouts: HashMap<vk::DescriptorSetLayout, Arc<SetLayout<u64>>>,
    pools: HashMap<vk::DescriptorPool, Pool>,
}

#[derive(Default)]
struct Pool {
    flags: vk::DescriptorPoolCreateFlags,
    /// Those that were last found to have room come first.
    further: Vec<vk::DescriptorPool>,
    /// The sets that are in a further pool.
    homes: HashMap<vk::DescriptorSet, vk::DescriptorPool>,
}

fn is_full(returned: u64) -> bool {
    matches!(
        pass::result(returned),
        vk::Result::ERROR_OUT_OF_POOL_MEMORY
            | vk::Result::ERROR_FRAGMENTED_POOL
            | vk::Result::ERROR_OUT_OF_DEVICE_MEMORY
            | vk::Result::ERROR_OUT_OF_HOST_MEMORY
    )
}

type Allocate<'a> = view::AllocateDescriptorSets<Decoded<'a>>;

impl Pools {
    /// Creates a pool with room for this allocation, and for more like it.
    fn create_further(
        &self,
        call: Allocate<'_>,
        flags: vk::DescriptorPoolCreateFlags,
        below: &mut Below<'_>,
    ) -> Result<vk::DescriptorPool> {
        let (mut counts, mut inline_blocks) = (BTreeMap::<_, u32>::new(), 0u32);
        for set in allocations(call) {
            for binding in self.layouts.get(&set.layout).into_iter().flat_map(|layout| layout.bindings()) {
                let count = binding.count_in_set(set.variable_count);
                let sum = counts.entry(binding.ty).or_default();
                // A multi-planar image takes a descriptor for each plane.
                let planes = if binding.ty == vk::DescriptorType::COMBINED_IMAGE_SAMPLER { 3 } else { 1 };
                *sum = sum.saturating_add(count.max(1).saturating_mul(planes));
                inline_blocks += u32::from(binding.ty == vk::DescriptorType::INLINE_UNIFORM_BLOCK);
            }
        }
        let total = counts.values().fold(1, |total: u32, count| total.saturating_add(*count));
        let repeats = (ROOM / total).clamp(1, MOST_REPEATS);
        let size = |(ty, count): (_, u32)| vk::DescriptorPoolSize { ty, descriptor_count: count * repeats };
        let sizes: Vec<_> = counts.into_iter().map(size).collect();
        let mut inline = vk::DescriptorPoolInlineUniformBlockCreateInfo::default()
            .max_inline_uniform_block_bindings(inline_blocks * repeats);
        let sets = call.allocate_info().descriptor_set_count().saturating_mul(repeats);
        let mut pool = vk::DescriptorPoolCreateInfo::default().flags(flags).max_sets(sets).pool_sizes(&sizes);
        if inline_blocks > 0 {
            pool = pool.push_next(&mut inline);
        }
        below.create_descriptor_pool(&pool)
    }

    fn allocate(&mut self, call: Allocate<'_>, below: &mut Below<'_>) -> Result<u64> {
        let (handle, returned) = (call.allocate_info().descriptor_pool(), below.forward(call)?);
        let Some(pool) = self.pools.get(&handle).filter(|_| is_full(returned)) else { return Ok(returned) };
        below.report.adapt("descriptor pools that are too small for this driver are extended");
        let attempt = |pool, below: &mut Below<'_>| {
            call.allocate_info().edit(|info| info.descriptor_pool = pool);
            let returned = below.forward(call);
            call.allocate_info().edit(|info| info.descriptor_pool = handle);
            returned
        };
        let mut home = None;
        for &further in &pool.further {
            if attempt(further, below)? == SUCCESS {
                home = Some(further);
                break;
            }
        }
        let is_placed = home.is_some();
        let home = home.map_or_else(|| self.create_further(call, pool.flags, below), Ok)?;
        let pool = self.pools.entry(handle).or_default();
        pool.further.retain(|further| *further != home);
        pool.further.insert(0, home);
        if !is_placed {
            pass::check(Command::AllocateDescriptorSets, attempt(home, below)?)?;
        }
        pool.homes.extend(call.descriptor_sets().iter().map(|set| (set, home)));
        Ok(SUCCESS)
    }

    fn pool(&mut self, handle: vk::DescriptorPool) -> Result<&mut Pool> {
        self.pools.get_mut(&handle).ok_or_else(|| Error::invalid("the descriptor pool is null"))
    }
}

impl Pass for Pools {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        matches!(
            command,
            CreateDescriptorSetLayout
                | DestroyDescriptorSetLayout
                | CreateDescriptorPool
                | ResetDescriptorPool
                | DestroyDescriptorPool
                | AllocateDescriptorSets
                | FreeDescriptorSets
        )
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::AllocateDescriptorSets(call) => return self.allocate(call, below),
            Call::CreateDescriptorSetLayout(create) => {
                let layout = SetLayout::parse(create.create_info(), by_handle);
                pass::check(call.command(), below.forward(call)?)?;
                self.layouts.insert(create.set_layout(), layout);
                return Ok(SUCCESS);
            }
            Call::CreateDescriptorPool(create) => {
                let flags = create.create_info().flags();
                pass::check(call.command(), below.forward(call)?)?;
                self.pools.insert(create.descriptor_pool(), Pool { flags, ..Pool::default() });
                return Ok(SUCCESS);
            }
            Call::DestroyDescriptorSetLayout(call) => _ = self.layouts.remove(&call.descriptor_set_layout()),
            Call::DestroyDescriptorPool(call) => {
                let further = self.pools.remove(&call.descriptor_pool()).unwrap_or_default().further;
                further.into_iter().try_for_each(|further| below.destroy(further))?;
            }
            Call::ResetDescriptorPool(call) => {
                let pool = self.pool(call.descriptor_pool())?;
                pool.homes.clear();
                pool.further.iter().try_for_each(|further| below.reset_descriptor_pool(*further, call.flags()))?;
            }
            Call::FreeDescriptorSets(call) => {
                let (pool, sets) = (self.pool(call.descriptor_pool())?, call.descriptor_sets());
                for (index, set) in sets.iter().enumerate() {
                    if let Some(home) = pool.homes.remove(&set) {
                        below.free_descriptor_sets(home, &[set])?;
                        sets.set(index, vk::DescriptorSet::null());
                    }
                }
            }
            _ => {}
        }
        below.forward(call)
    }
}

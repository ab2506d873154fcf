//! Descriptor pools that were big enough only on the capturing driver. What does not fit goes into further pools.

use std::collections::{BTreeMap, HashMap};

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::{Error, Result, slots};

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
    layouts: HashMap<vk::DescriptorSetLayout, Vec<Binding>>,
    pools: HashMap<vk::DescriptorPool, Pool>,
}

struct Binding {
    ty: vk::DescriptorType,
    count: u32,
    is_variable: bool,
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

unsafe fn bindings(info: &vk::DescriptorSetLayoutCreateInfo<'_>) -> Vec<Binding> {
    // SAFETY: the caller promises a valid create info.
    let (bindings, flags) = unsafe {
        let flags = raw::find::<vk::DescriptorSetLayoutBindingFlagsCreateInfo>(info.p_next);
        let flags = flags.map_or(&[][..], |flags| raw::slice(flags.p_binding_flags, flags.binding_count));
        (raw::slice(info.p_bindings, info.binding_count), flags)
    };
    let binding = |(index, binding): (usize, &vk::DescriptorSetLayoutBinding<'_>)| Binding {
        ty: binding.descriptor_type,
        count: binding.descriptor_count,
        is_variable: flags
            .get(index)
            .is_some_and(|it| it.contains(vk::DescriptorBindingFlags::VARIABLE_DESCRIPTOR_COUNT)),
    };
    bindings.iter().enumerate().map(binding).collect()
}

impl Pools {
    /// Creates a pool with room for this allocation, and for more like it.
    unsafe fn create_further(
        &self,
        info: &vk::DescriptorSetAllocateInfo<'_>,
        flags: vk::DescriptorPoolCreateFlags,
        below: &mut Below<'_>,
    ) -> Result<vk::DescriptorPool> {
        // SAFETY: the caller promises a valid allocate info.
        let (layouts, variable) = unsafe {
            let counts = raw::find::<vk::DescriptorSetVariableDescriptorCountAllocateInfo>(info.p_next);
            let counts = counts.map_or(&[][..], |it| raw::slice(it.p_descriptor_counts, it.descriptor_set_count));
            (raw::slice(info.p_set_layouts, info.descriptor_set_count), counts)
        };
        let (mut counts, mut inline_blocks) = (BTreeMap::<_, u32>::new(), 0u32);
        for (index, layout) in layouts.iter().enumerate() {
            for binding in self.layouts.get(layout).into_iter().flatten() {
                let count = if binding.is_variable { variable.get(index).copied().unwrap_or(0) } else { binding.count };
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
        let sets = info.descriptor_set_count.saturating_mul(repeats);
        let mut pool = vk::DescriptorPoolCreateInfo::default().flags(flags).max_sets(sets).pool_sizes(&sizes);
        if inline_blocks > 0 {
            pool = pool.push_next(&mut inline);
        }
        // SAFETY: that is the command's create info.
        unsafe { below.create(Command::CreateDescriptorPool, pool) }
    }

    unsafe fn allocate(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkAllocateDescriptorSets`, and only the pool in them changes.
        unsafe {
            let info = *pass::pointee::<vk::DescriptorSetAllocateInfo>(args[1])?;
            let returned = below.forward_raw(Command::AllocateDescriptorSets, args)?;
            let Some(pool) = self.pools.get(&info.descriptor_pool).filter(|_| is_full(returned)) else {
                return Ok(returned);
            };
            below.report.adapt("descriptor pools that are too small for this driver are extended");
            let attempt = |pool, below: &mut Below<'_>| {
                let mut info = info.descriptor_pool(pool);
                below.call(Command::AllocateDescriptorSets, &slots![args[0], &raw mut info, args[2]])
            };
            let mut home = None;
            for &further in &pool.further {
                if attempt(further, below)? == SUCCESS {
                    home = Some(further);
                    break;
                }
            }
            let is_placed = home.is_some();
            let home = home.map_or_else(|| self.create_further(&info, pool.flags, below), Ok)?;
            let pool = self.pools.entry(info.descriptor_pool).or_default();
            pool.further.retain(|further| *further != home);
            pool.further.insert(0, home);
            if !is_placed {
                pass::check(Command::AllocateDescriptorSets, attempt(home, below)?)?;
            }
            let sets = raw::slice(args[2] as *const vk::DescriptorSet, info.descriptor_set_count);
            pool.homes.extend(sets.iter().map(|set| (*set, home)));
        }
        Ok(SUCCESS)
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

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let handle = vk::DescriptorPool::from_raw(args[1]);
        // SAFETY: the arguments are this command's, and each further pool is live and used only through its own.
        unsafe {
            match command {
                Command::AllocateDescriptorSets => return self.allocate(args, below),
                Command::CreateDescriptorSetLayout => {
                    let bindings = bindings(pass::pointee(args[1])?);
                    pass::check(command, below.forward_raw(command, args)?)?;
                    self.layouts.insert(*pass::pointee(args[3])?, bindings);
                    return Ok(SUCCESS);
                }
                Command::CreateDescriptorPool => {
                    let flags = pass::pointee::<vk::DescriptorPoolCreateInfo>(args[1])?.flags;
                    pass::check(command, below.forward_raw(command, args)?)?;
                    self.pools.insert(*pass::pointee(args[3])?, Pool { flags, ..Pool::default() });
                    return Ok(SUCCESS);
                }
                Command::DestroyDescriptorSetLayout => drop(self.layouts.remove(&Handle::from_raw(args[1]))),
                Command::DestroyDescriptorPool => {
                    let further = self.pools.remove(&handle).unwrap_or_default().further;
                    further.into_iter().try_for_each(|further| below.destroy_raw(command, further))?;
                }
                _ => {
                    let pool =
                        self.pools.get_mut(&handle).ok_or_else(|| Error::invalid("the descriptor pool is null"))?;
                    if command == Command::ResetDescriptorPool {
                        pool.homes.clear();
                        pool.further
                            .iter()
                            .try_for_each(|further| below.run(command, &slots![args[0], *further, 0]))?;
                    } else {
                        for set in raw::slice_mut(args[3] as *const vk::DescriptorSet, args[2] as u32) {
                            if let Some(home) = pool.homes.remove(set) {
                                below.run(command, &slots![args[0], home, 1, &raw mut *set])?;
                                *set = vk::DescriptorSet::null();
                            }
                        }
                    }
                }
            }
            below.forward_raw(command, args)
        }
    }
}

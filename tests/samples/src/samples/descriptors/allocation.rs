//! Pools, and the sets that come from them.

use super::turned;
use crate::*;
use vk::{DescriptorPoolCreateFlags as PoolFlags, DescriptorSetLayoutCreateFlags as LayoutFlags};

/// Each frame allocates a set whose last binding has another length, and reads its last element.
pub fn variable_count(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let variable = Binding::new(1, Kind::SAMPLED_IMAGE, 8).flags(vk::DescriptorBindingFlags::VARIABLE_DESCRIPTOR_COUNT);
    let layout = gpu.set_layout(&[Binding::new(0, Kind::SAMPLED_IMAGE, 1), variable]);
    let (probe, sources) = (Probe::new(gpu, &[&layout]), gpu.sources(Kind::SAMPLED_IMAGE, 0, 5));
    for frame in screen.frames() {
        let count = frame % 4 + 1;
        let set =
            gpu.set_from(gpu.pool(&layout, 1, PoolFlags::empty()), &layout, Some(count)).expect("allocating a set");
        let sources = turned(&sources, frame);
        gpu.write(set, 0, 0, &sources[..1]);
        gpu.write(set, 1, 0, &sources[1..=count as usize]);
        probe.run(&[set], &[], &[(1, 0, 0), (1, 1, count - 1)]);
        screen.show(&probe.results, &[sources[0].value, sources[count as usize].value])?;
    }
    Ok(())
}

/// Descriptors are staged in a set that can never be bound, and copied from there.
pub fn host_only_pool(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let staging =
        gpu.set(&gpu.set_layout_with(&[Binding::new(0, Kind::STORAGE_BUFFER, 8)], LayoutFlags::HOST_ONLY_POOL_EXT));
    let sources = gpu.sources(Kind::STORAGE_BUFFER, 0, 8);
    gpu.write(staging, 0, 0, &sources);
    let layout = gpu.set_layout(&[Binding::new(0, Kind::STORAGE_BUFFER, 2)]);
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    for frame in screen.frames() {
        gpu.copy_descriptors((staging, 0, frame % 7), (set, 0, 0), 2);
        probe.run(&[set], &[], &probe.slots(1));
        screen.show(&probe.results, &Source::values(&sources[frame as usize % 7..][..2]))?;
    }
    Ok(())
}

/// One set is freed and one pool is reset each frame, so their handles come back with other contents.
pub fn free_and_reset(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = gpu.set_layout(&[Binding::new(0, Kind::UNIFORM_BUFFER, 1)]);
    let (probe, sources) = (Probe::new(gpu, &[&layout; 3]), gpu.sources(Kind::UNIFORM_BUFFER, 0, 5));
    let (freeing, resetting) =
        (gpu.pool(&layout, 2, PoolFlags::FREE_DESCRIPTOR_SET), gpu.pool(&layout, 1, PoolFlags::empty()));
    let filled = |pool, source| {
        let set = gpu.set_from(pool, &layout, None).expect("allocating a set");
        gpu.write(set, 0, 0, &[source]);
        set
    };
    let mut older = filled(freeing, sources[0]);
    for frame in screen.frames() {
        let sources = turned(&sources, frame);
        let newer = filled(freeing, sources[0]);
        probe.run(&[older, newer, filled(resetting, sources[2])], &[], &[(1, 0, 0), (2, 0, 0), (3, 0, 0)]);
        raw!(gpu.device.free_descriptor_sets(freeing, &[vk::DescriptorSet::null(), older])).expect("freeing a set");
        raw!(gpu.device.reset_descriptor_pool(resetting, Default::default())).expect("resetting a pool");
        older = newer;
        screen.show(&probe.results, &[4, 0, 2].map(|n| sources[n].value))?;
    }
    Ok(())
}

/// Allocates until the pool refuses and then makes another, as engines do. Some drivers never refuse.
pub fn growing_pools(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = gpu.set_layout(&[Binding::new(0, Kind::UNIFORM_BUFFER, 1)]);
    let (probe, sources) = (Probe::new(gpu, &[&layout; 2]), gpu.sources(Kind::UNIFORM_BUFFER, 0, 5));
    let mut pool = gpu.pool(&layout, 3, PoolFlags::empty());
    for frame in screen.frames() {
        let sources = turned(&sources, frame);
        let sets = [0, 1].map(|n| {
            let set = gpu.set_from(pool, &layout, None).or_else(|_| {
                pool = gpu.pool(&layout, 3, PoolFlags::empty());
                gpu.set_from(pool, &layout, None)
            });
            let set = set.expect("allocating from a new pool");
            gpu.write(set, 0, 0, &sources[n..=n]);
            set
        });
        probe.run(&sets, &[], &[(1, 0, 0), (2, 0, 0)]);
        screen.show(&probe.results, &Source::values(&sources[..2]))?;
    }
    Ok(())
}

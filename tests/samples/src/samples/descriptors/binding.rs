//! Binding sets.

use super::{Form, turned};
use crate::*;
use ash::khr;
use std::ffi::{CStr, CString};
use vk::{DescriptorBindingFlags as BindingFlags, ShaderStageFlags as Stage};

pub const DYNAMIC_LAYOUT: Need = Need::new(
    1,
    &[ash::nv::per_stage_descriptor_set::NAME],
    &[feature!(PhysicalDevicePerStageDescriptorSetFeaturesNV.dynamic_pipeline_layout)],
);

/// Offsets apply by set, binding number and element, whatever the order in which the bindings were declared.
pub fn dynamic_offsets(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (uniform, storage) = (Kind::UNIFORM_BUFFER_DYNAMIC, Kind::STORAGE_BUFFER_DYNAMIC);
    let first = gpu.set_layout(&[
        Binding::new(4, uniform, 2),
        Binding::new(2, Kind::UNIFORM_BUFFER, 1),
        Binding::new(1, storage, 1),
    ]);
    let second = gpu.set_layout(&[Binding::new(0, uniform, 1)]);
    let (probe, sets) = (Probe::new(gpu, &[&first, &second]), [gpu.set(&first), gpu.set(&second)]);
    let words = noise(0, 64 * 16);
    let buffer = gpu.upload(&words, Usage::UNIFORM_BUFFER);
    // 256 bytes suit every device. Descriptor `n` starts at step `n`.
    let at = |kind, step: u64| Source::range(kind, &buffer, 256 * step, 16);
    gpu.write(sets[0], 1, 0, &[at(storage, 0)]);
    gpu.write(sets[0], 2, 0, &[at(Kind::UNIFORM_BUFFER, 0)]);
    gpu.write(sets[0], 4, 0, &[at(uniform, 1), at(uniform, 2)]);
    gpu.write(sets[1], 0, 0, &[at(uniform, 3)]);
    for frame in screen.frames() {
        let steps = [0, 1, 2, 3].map(|n| (frame + 3 * n) % 13);
        probe.run(&sets, &steps.map(|step| 256 * step), &[(1, 1, 0), (1, 4, 0), (1, 4, 1), (2, 0, 0)]);
        screen.show(&probe.results, &[0, 1, 2, 3].map(|n| words[64 * (n + steps[n] as usize)]))?;
    }
    Ok(())
}

/// The functions of maintenance6, loaded by their names in Vulkan 1.4.
fn core_functions(gpu: &Gpu) -> khr::maintenance6::DeviceFn {
    khr::maintenance6::DeviceFn::load(|name: &CStr| {
        let name =
            CString::new(name.to_bytes().strip_suffix(b"KHR").unwrap_or(name.to_bytes())).expect("names hold no NUL");
        raw!(gpu.instance.get_device_proc_addr(gpu.device.handle(), name.as_ptr()))
            .map_or(std::ptr::null(), |found| found as _)
    })
}

/// A draw and a dispatch both read set 1, which the newer command binds for both at once. Then compute alone gets
/// another set 1, and a set 2 with a dynamic offset. (lavapipe 25 loses dynamic offsets on a second bind point.)
pub(in crate::samples) fn bind_points(gpu: &Gpu, screen: &mut Screen, form: Form) -> Outcome {
    let [plain, dynamic] =
        [Kind::UNIFORM_BUFFER, Kind::UNIFORM_BUFFER_DYNAMIC].map(|kind| gpu.set_layout(&[Binding::new(0, kind, 1)]));
    let (probe, target) = (Probe::new(gpu, &[&plain, &dynamic]), Target::new(gpu));
    let pipeline =
        Raster::new(gpu, probe.layout, target.pass, shader!("cover.vert"), shader!("uniform.frag")).build(gpu);
    let (sources, words) = (gpu.sources(Kind::UNIFORM_BUFFER, 1, 3), noise(0, 64 * 8));
    let sets = [&plain, &plain, &plain, &dynamic].map(|layout| gpu.set(layout));
    sets.iter().zip(&sources).for_each(|(&set, &source)| gpu.write(set, 0, 0, &[source]));
    gpu.write(
        sets[3],
        0,
        0,
        &[Source::range(Kind::UNIFORM_BUFFER_DYNAMIC, &gpu.upload(&words, Usage::UNIFORM_BUFFER), 0, 16)],
    );
    let functions = if form == Form::Core {
        core_functions(gpu)
    } else {
        gpu.extension(khr::maintenance6::Device::new).fp().clone()
    };
    let bind = |commands: Commands, stages: Stage, sets: &[vk::DescriptorSet], offsets: &[u32]| {
        if form == Form::Old {
            commands.bind_sets(probe.layout, 1, sets, offsets);
            if stages != Stage::COMPUTE {
                commands.bind_graphics_sets(probe.layout, 1, sets, offsets);
            }
            return;
        }
        let set_layouts = [probe.sets[0].raw, plain.raw, dynamic.raw];
        let mut described =
            vk::PipelineLayoutCreateInfo::default().set_layouts(&set_layouts).push_constant_ranges(&Gpu::PUSH_RANGE);
        let info = vk::BindDescriptorSetsInfoKHR::default()
            .stage_flags(stages)
            .first_set(1)
            .descriptor_sets(sets)
            .dynamic_offsets(offsets);
        let info = if form == Form::ChainedLayout { info.push_next(&mut described) } else { info.layout(probe.layout) };
        raw!((functions.cmd_bind_descriptor_sets2_khr)(commands.raw, &info));
    };
    for frame in screen.frames() {
        let (both, compute, step) = (frame as usize % 3, (frame as usize + 1) % 3, frame % 8);
        gpu.run(|commands| {
            bind(commands, Stage::VERTEX | Stage::FRAGMENT | Stage::COMPUTE, &[sets[both]], &[]);
            probe.read_as(commands, (1, 0, 0), Kind::UNIFORM_BUFFER, 2);
            bind(commands, Stage::COMPUTE, &[sets[compute], sets[3]], &[256 * step]);
            probe.read(commands, &[(1, 0, 0), (2, 0, 0)]);
            target.draw(commands, || commands.cover(pipeline, probe.layout, 0, 0.0));
            commands.copy(&target.pixels, 0, &probe.results, 3, 1);
        });
        screen.show(
            &probe.results,
            &[sources[compute].value, words[64 * step as usize], sources[both].value, sources[both].value],
        )?;
    }
    Ok(())
}

/// With pipeline libraries, a layout may have a hole and a bind may hold a null set.
pub fn null_sets(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (target, set_layout) = (Target::new(gpu), gpu.set_layout(&[Binding::new(0, Kind::UNIFORM_BUFFER, 1)]));
    let set_layouts = [vk::DescriptorSetLayout::null(), set_layout.raw];
    let info = vk::PipelineLayoutCreateInfo::default().flags(vk::PipelineLayoutCreateFlags::INDEPENDENT_SETS_EXT);
    let info = info.set_layouts(&set_layouts).push_constant_ranges(&Gpu::PUSH_RANGE);
    let layout = gpu.own(raw!(gpu.device.create_pipeline_layout(&info, None)));
    let raster = Raster::new(gpu, layout, target.pass, shader!("cover.vert"), shader!("uniform.frag"));
    let pipeline = raster.link(gpu, &raster.libraries(gpu, |_, _| {}), |_| {});
    let (set, sources) = (gpu.set(&set_layout), gpu.sources(Kind::UNIFORM_BUFFER, 0, 3));
    for frame in screen.frames() {
        let source = turned(&sources, frame)[0];
        gpu.write(set, 0, 0, &[source]);
        gpu.run(|commands| {
            commands.bind_graphics_sets(layout, 0, &[vk::DescriptorSet::null(), set], &[]);
            target.draw(commands, || commands.cover(pipeline, layout, 0, 0.0));
        });
        screen.show(&target.pixels, &Target::plain(source.value))?;
    }
    Ok(())
}

/// Two layouts agree up to set 1, which therefore survives a change of layout; set 2 is disturbed and bound again.
pub fn layout_compatibility(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let kinds = [Kind::UNIFORM_BUFFER, Kind::STORAGE_BUFFER, Kind::SAMPLED_IMAGE];
    let layouts = kinds.map(|kind| gpu.set_layout(&[Binding::new(0, kind, 1)]));
    let twin = gpu.set_layout(&layouts[0].bindings);
    let (one, other) = (Probe::new(gpu, &[&layouts[0], &layouts[1]]), Probe::new(gpu, &[&twin, &layouts[2]]));
    let sets = layouts.each_ref().map(|layout| gpu.set(layout));
    let choices = super::one_of_each(gpu, &kinds, 1).1;
    for frame in screen.frames() {
        let sources = super::pick(&choices, frame);
        sets.iter().zip(&sources).for_each(|(&set, &source)| gpu.write(set, 0, 0, &[source]));
        gpu.run(|commands| {
            commands.bind_sets(one.layout, 1, &sets[..2], &[]);
            commands.bind_sets(other.layout, 2, &sets[2..], &[]);
            other.read(commands, &[(1, 0, 0), (2, 0, 0)]);
            commands.bind_sets(one.layout, 2, &sets[1..2], &[]);
            one.read(commands, &[(1, 0, 0), (2, 0, 0)]);
            commands.copy(&other.results, 0, &one.results, 2, 2);
        });
        screen.show(&one.results, &[0, 1, 0, 2].map(|n| sources[n].value))?;
    }
    Ok(())
}

/// The commands are recorded once, before the set is ever written, and see what it holds at each submission.
pub fn update_after_bind(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let binding = Binding::new(0, Kind::STORAGE_BUFFER, 2).flags(BindingFlags::UPDATE_AFTER_BIND);
    let layout = gpu.set_layout_with(&[binding], vk::DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND_POOL);
    let (probe, set, fence) = (Probe::new(gpu, &[&layout]), gpu.set(&layout), gpu.fence(false));
    let commands = gpu.commands().record(|commands| {
        commands.bind_sets(probe.layout, 1, &[set], &[]);
        probe.read(commands, &probe.slots(1));
    });
    let sources = gpu.sources(Kind::STORAGE_BUFFER, 0, 5);
    for frame in screen.frames() {
        let sources = &turned(&sources, frame)[..2];
        gpu.write(set, 0, 0, sources);
        commands.submit(Submit::fenced(fence));
        gpu.finish(fence);
        screen.show(&probe.results, &Source::values(sources))?;
    }
    Ok(())
}

/// Only one element is alive at a time; the others are unwritten or their buffers are gone.
pub fn partially_bound(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = gpu.set_layout(&[Binding::new(0, Kind::UNIFORM_BUFFER, 8).flags(BindingFlags::PARTIALLY_BOUND)]);
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    for frame in screen.frames() {
        let buffer = gpu.upload(&noise(frame, 4), Usage::UNIFORM_BUFFER);
        gpu.write(set, 0, frame % 5, &[Source::range(Kind::UNIFORM_BUFFER, &buffer, 0, 16)]);
        probe.run(&[set], &[], &[(1, 0, frame % 5)]);
        gpu.free(buffer);
        screen.show(&probe.results, &noise(frame, 1))?;
    }
    Ok(())
}

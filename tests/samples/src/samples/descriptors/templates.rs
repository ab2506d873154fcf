//! Update templates and push descriptors.

use super::{Form, one_of_each, pick, turned};
use crate::*;
use ash::khr;
use std::mem::offset_of;
use vk::{DescriptorSetLayoutCreateFlags as LayoutFlags, DescriptorUpdateTemplateType as TemplateType};

const COMPUTE: vk::PipelineBindPoint = vk::PipelineBindPoint::COMPUTE;

/// Entries that read an array of [`Source`], one for each descriptor of `layout`: the stride is wide and the
/// offset depends on the type.
pub fn entries(layout: &SetLayout) -> Vec<vk::DescriptorUpdateTemplateEntry> {
    let mut start = 0;
    let entry = |binding: &Binding| {
        let member = match binding.kind {
            Kind::UNIFORM_TEXEL_BUFFER | Kind::STORAGE_TEXEL_BUFFER => offset_of!(Source, texels),
            kind if Source::is_buffer(kind) => offset_of!(Source, buffer),
            _ => offset_of!(Source, image),
        };
        let entry =
            vk::DescriptorUpdateTemplateEntry::default().dst_binding(binding.number).descriptor_type(binding.kind);
        let entry = entry.descriptor_count(binding.count).offset(start + member).stride(size_of::<Source>());
        start += binding.count as usize * size_of::<Source>();
        entry
    };
    layout.bindings.iter().map(entry).collect()
}

/// A template for sets. Its pipeline layout is ignored.
fn set_template(
    gpu: &Gpu,
    layout: &SetLayout,
    entries: &[vk::DescriptorUpdateTemplateEntry],
) -> vk::DescriptorUpdateTemplate {
    let info = vk::DescriptorUpdateTemplateCreateInfo::default()
        .descriptor_update_entries(entries)
        .descriptor_set_layout(layout.raw)
        .pipeline_layout(garbage_handle());
    gpu.own(raw!(gpu.device.create_descriptor_update_template(&info, None)))
}

/// A template that pushes set 1. Its set layout is ignored.
pub fn template_for_pushes(gpu: &Gpu, set: &SetLayout, layout: vk::PipelineLayout) -> vk::DescriptorUpdateTemplate {
    let entries = entries(set);
    let info = vk::DescriptorUpdateTemplateCreateInfo::default()
        .template_type(TemplateType::PUSH_DESCRIPTORS_KHR)
        .descriptor_update_entries(&entries)
        .descriptor_set_layout(garbage_handle())
        .pipeline_bind_point(COMPUTE)
        .pipeline_layout(layout)
        .set(1);
    gpu.own(raw!(gpu.device.create_descriptor_update_template(&info, None)))
}

/// Arrays of every type, one of them with a stride of zero.
pub fn update_template(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (bindings, choices) = one_of_each(gpu, &Source::KINDS, 2);
    let layout = gpu.set_layout(&bindings);
    let mut entries = entries(&layout);
    entries[7].stride = 0;
    let (probe, set, template) = (Probe::new(gpu, &[&layout]), gpu.set(&layout), set_template(gpu, &layout, &entries));
    for frame in screen.frames() {
        let mut sources: Vec<_> =
            choices.iter().flat_map(|sources| turned(sources, frame).into_iter().take(2)).collect();
        raw!(gpu.device.update_descriptor_set_with_template(set, template, sources.as_ptr().cast()));
        sources[15] = sources[14];
        probe.run(&[set], &[], &probe.slots(1));
        screen.show(&probe.results, &Source::values(&sources))?;
    }
    Ok(())
}

/// An entry for an inline block counts bytes, and its stride is ignored.
pub fn inline_template(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let layout = gpu.set_layout(&[Binding::new(0, Kind::INLINE_UNIFORM_BLOCK, 64)]);
    let entry = vk::DescriptorUpdateTemplateEntry::default().descriptor_type(Kind::INLINE_UNIFORM_BLOCK);
    let template =
        set_template(gpu, &layout, &[entry.dst_array_element(8).descriptor_count(20).offset(12).stride(1 << 30)]);
    let (probe, set) = (Probe::new(gpu, &[&layout]), gpu.set(&layout));
    let mut expected = noise(0, 16);
    gpu.write_inline(set, 0, 0, &expected);
    for frame in screen.frames() {
        let data = noise(frame, 8);
        raw!(gpu.device.update_descriptor_set_with_template(set, template, data.as_ptr().cast()));
        expected[2..7].copy_from_slice(&data[3..]);
        probe.run(&[set], &[], &probe.slots(1));
        screen.show(&probe.results, &expected)?;
    }
    Ok(())
}

/// Pushes every type with garbage for a set, then replaces one descriptor and relies on the rest staying.
pub(in crate::samples) fn push(gpu: &Gpu, screen: &mut Screen, form: Form) -> Outcome {
    let (bindings, choices) = one_of_each(gpu, &Source::KINDS, 1);
    let probe = Probe::new(gpu, &[&gpu.set_layout_with(&bindings, LayoutFlags::PUSH_DESCRIPTOR_KHR)]);
    let push = |commands: Commands, first: u32, sources: &[Source]| {
        let mut writes: Vec<_> =
            (first..).zip(sources).map(|(n, &source)| Write::new(garbage_handle(), n, 0, &[source])).collect();
        let writes: Vec<_> = writes.iter_mut().map(Write::raw).collect();
        if form == Form::Old {
            let old = gpu.extension(khr::push_descriptor::Device::new);
            raw!(old.cmd_push_descriptor_set(commands.raw, COMPUTE, probe.layout, 1, &writes));
        } else {
            let info =
                vk::PushDescriptorSetInfoKHR::default().stage_flags(vk::ShaderStageFlags::COMPUTE).layout(probe.layout);
            let new = gpu.extension(khr::maintenance6::Device::new);
            raw!(new.cmd_push_descriptor_set2(commands.raw, &info.set(1).descriptor_writes(&writes)));
        }
    };
    for frame in screen.frames() {
        let (sources, replacement) = (pick(&choices, frame), pick(&choices, frame + 1)[6]);
        gpu.run(|commands| {
            push(commands, 0, &sources);
            probe.read(commands, &probe.slots(1));
            push(commands, 6, &[replacement]);
            probe.read_as(commands, (1, 6, 0), replacement.kind, 8);
            probe.read_as(commands, (1, 7, 0), sources[7].kind, 9);
        });
        screen.show(&probe.results, &Source::values(&[&sources[..], &[replacement, sources[7]]].concat()))?;
    }
    Ok(())
}

/// Pushes every type through a template, from data that is wiped before the commands run.
pub(in crate::samples) fn push_template(gpu: &Gpu, screen: &mut Screen, form: Form) -> Outcome {
    let (bindings, choices) = one_of_each(gpu, &Source::KINDS, 1);
    let layout = gpu.set_layout_with(&bindings, LayoutFlags::PUSH_DESCRIPTOR_KHR);
    let probe = Probe::new(gpu, &[&layout]);
    let template = template_for_pushes(gpu, &layout, probe.layout);
    for frame in screen.frames() {
        let mut data = pick(&choices, frame);
        gpu.run(|commands| {
            if form == Form::Old {
                let old = gpu.extension(khr::push_descriptor::Device::new);
                raw!(old.cmd_push_descriptor_set_with_template(
                    commands.raw,
                    template,
                    probe.layout,
                    1,
                    data.as_ptr().cast()
                ));
            } else {
                let info = vk::PushDescriptorSetWithTemplateInfoKHR::default().descriptor_update_template(template);
                let info = info.layout(probe.layout).set(1).data(data.as_ptr().cast());
                let new = gpu.extension(khr::maintenance6::Device::new);
                raw!(new.cmd_push_descriptor_set_with_template2(commands.raw, &info));
            }
            data.fill(Source::default());
            probe.read(commands, &probe.slots(1));
        });
        screen.show(&probe.results, &Source::values(&pick(&choices, frame)))?;
    }
    Ok(())
}

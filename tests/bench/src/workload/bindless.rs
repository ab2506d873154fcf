//! One large descriptor set, of which each frame changes little.

use ash::vk;

use super::Result;
use super::device::{Gpu, SLOT, SLOTS};
use super::recorder::Recorder;

const CHANGES: u32 = 100;
const WRITTEN_AT_ONCE: u32 = 1000;

pub fn run(gpu: &Gpu, frames: u32, descriptors: u32) -> Result<u64> {
    let (device, kind) = (&gpu.device, vk::DescriptorType::STORAGE_BUFFER);
    let (buffer, _) = gpu.buffer(SLOT * u64::from(SLOTS))?;
    let slot = |index: u32| vk::DescriptorBufferInfo { buffer, offset: u64::from(index % SLOTS) * SLOT, range: SLOT };
    let mut recorder = Recorder::new(gpu, 1)?;
    let small = recorder.allocate_set()?;
    recorder.write_set(small, slot(0), 1);

    let binding = vk::DescriptorSetLayoutBinding::default().descriptor_type(kind).descriptor_count(descriptors);
    let bindings = [binding.stage_flags(vk::ShaderStageFlags::COMPUTE)];
    let sizes = [vk::DescriptorPoolSize { ty: kind, descriptor_count: descriptors }];
    // SAFETY: each create info outlives its call, each write is inside the set, and the last frame has finished.
    unsafe {
        let large = device
            .create_descriptor_set_layout(&vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings), None)?;
        let layouts = [gpu.set_layout, large];
        let info = vk::PipelineLayoutCreateInfo::default().set_layouts(&layouts).push_constant_ranges(&Gpu::CONSTANTS);
        let layout = device.create_pipeline_layout(&info, None)?;
        let pool = device
            .create_descriptor_pool(&vk::DescriptorPoolCreateInfo::default().max_sets(1).pool_sizes(&sizes), None)?;
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(pool).set_layouts(&layouts[1..]);
        let set = device.allocate_descriptor_sets(&info)?[0];
        let write = |first, infos: &[vk::DescriptorBufferInfo]| {
            let write = vk::WriteDescriptorSet::default().dst_set(set).dst_array_element(first).descriptor_type(kind);
            device.update_descriptor_sets(&[write.buffer_info(infos)], &[]);
        };
        for first in (0..descriptors).step_by(WRITTEN_AT_ONCE as usize) {
            write(first, &(first..descriptors.min(first + WRITTEN_AT_ONCE)).map(slot).collect::<Vec<_>>());
        }
        recorder.second_set = Some((layout, set));
        for frame in 0..frames {
            for change in frame * CHANGES..(frame + 1) * CHANGES {
                write(change.wrapping_mul(7919) % descriptors, &[slot(change)]);
            }
            recorder.record(frame, 1, &[small])?;
            gpu.end_frame(frame, &[recorder.commands])?;
        }
    }
    let writes = u64::from(descriptors.div_ceil(WRITTEN_AT_ONCE)) + u64::from(frames * CHANGES);
    Ok(writes + recorder.calls + u64::from(frames) * Gpu::CALLS_TO_END_A_FRAME)
}

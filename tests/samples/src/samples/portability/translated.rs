//! What vkd3d-proton does wherever a device lets it.

use crate::need::Need;
use crate::samples::Sample;
use crate::*;
use ash::vk::{Format, ImageAspectFlags as Aspect};

const ZERO_INITIALIZED: Layout = Layout::from_raw(1000620000);
const ZERO_INITIALIZE: vk::MemoryAllocateFlags = vk::MemoryAllocateFlags::from_raw(8);
const ZEROED_MEMORY: Need = Need {
    mesa_26: true,
    ..Need::new(
        3,
        &[c"VK_EXT_zero_initialize_device_memory"],
        &[Feature::nth("zeroInitializeDeviceMemory", 1000620000, 0)],
    )
};

pub const ZEROED: Sample = Sample::heavy("zeroed-memory", &[ZEROED_MEMORY], zeroed);
pub const BARE_PASS: Sample = Sample::heavy("bare-pass", &[need::DYNAMIC_RENDERING], bare_pass);
pub const IDLE_FEATURES: Sample = Sample::heavy(
    "idle-features",
    &[need::SYNCHRONIZATION_2, need::DESCRIPTOR_BUFFER, need::ACCELERATION_STRUCTURE, need::RAY_PIPELINE],
    idle_features,
);

const WORDS: usize = 64;

fn zeroed_memory(gpu: &Gpu, needs: vk::MemoryRequirements) -> vk::DeviceMemory {
    let mut flags = vk::MemoryAllocateFlagsInfo::default().flags(ZERO_INITIALIZE);
    gpu.own(raw!(gpu.device.allocate_memory(&gpu.allocate_info(needs, Memory::Device).push_next(&mut flags), None)))
}

/// Each frame reads resources that the one before made and never wrote. It then fills and frees them.
fn zeroed(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let kinds = [
        (Format::R32_UINT, Aspect::COLOR, [8, 8]),
        (Format::D32_SFLOAT, Aspect::DEPTH, [8, 8]),
        (Format::BC3_UNORM_BLOCK, Aspect::COLOR, [16, 16]),
    ];
    let make = || {
        let images = kinds.map(|(format, aspect, [width, height])| {
            let info = Image::info(width, height, Image::COPIED).format(format).initial_layout(ZERO_INITIALIZED);
            let (image, needs) = gpu.unbound_image(info);
            let memory = zeroed_memory(gpu, needs);
            gpu.bind_image(&image, memory, 0);
            (image, memory, aspect)
        });
        let (buffer, needs) = gpu.unbound_buffer(WORDS, Usage::empty());
        (images, gpu.bind(buffer, zeroed_memory(gpu, needs), 0))
    };
    let (results, dirt, mut made) = (gpu.buffer(5 * WORDS, Memory::Device), gpu.buffer(WORDS, Memory::Device), make());
    let kernel = Kernel::noise(gpu, &dirt);
    for frame in screen.frames() {
        let (images, buffer) = made;
        gpu.run(|commands| {
            kernel.run_with(commands, &[frame]);
            commands.copy(&dirt, 0, &results, 0, WORDS);
            commands.copy(&buffer, 0, &results, WORDS, WORDS);
            commands.copy(&dirt, 0, &buffer, 0, WORDS);
            for (index, (image, _, aspect)) in images.iter().enumerate() {
                commands.transition(image, ZERO_INITIALIZED, Layout::GENERAL);
                commands.to_buffer(
                    image,
                    Layout::GENERAL,
                    &results,
                    &[image.aspect_region(*aspect, (2 + index) * WORDS)],
                );
                if *aspect == Aspect::COLOR {
                    let region = [image.aspect_region(*aspect, 0)];
                    raw!(gpu.device.cmd_copy_buffer_to_image(
                        commands.raw,
                        dirt.raw,
                        image.raw,
                        Layout::GENERAL,
                        &region
                    ));
                }
            }
        });
        for (image, memory, _) in images {
            gpu.destroy(image.raw);
            gpu.destroy(memory);
        }
        gpu.free(buffer);
        made = make();
        screen.show(&results, &[noise(frame, WORDS), vec![0; 4 * WORDS]].concat())?;
    }
    Ok(())
}

/// A render pass without attachments, as large as the device allows.
fn bare_pass(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let limits = raw!(gpu.instance.get_physical_device_properties(gpu.physical)).limits;
    let area = Target::rectangle(0, 0, limits.max_framebuffer_width, limits.max_framebuffer_height);
    let info = vk::RenderingInfo::default().render_area(area).layer_count(limits.max_framebuffer_layers);
    let results = gpu.buffer(WORDS, Memory::Device);
    let kernel = Kernel::noise(gpu, &results);
    for frame in screen.frames() {
        gpu.run(|commands| {
            raw!(gpu.device.cmd_begin_rendering(commands.raw, &info));
            raw!(gpu.device.cmd_end_rendering(commands.raw));
            kernel.run_with(commands, &[frame]);
        });
        screen.show(&results, &noise(frame, WORDS))?;
    }
    Ok(())
}

/// It gets a descriptor that no descriptor buffer ever holds, and its barriers name stages that never run.
fn idle_features(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    use vk::PipelineStageFlags2 as Stage;
    let sampler = gpu.own(raw!(gpu.device.create_sampler(&Default::default(), None)));
    let size = gpu.properties::<vk::PhysicalDeviceDescriptorBufferPropertiesEXT>().sampler_descriptor_size;
    let info =
        vk::DescriptorGetInfoEXT::default().ty(Kind::SAMPLER).data(vk::DescriptorDataEXT { p_sampler: &sampler });
    raw!(gpu.extension(ash::ext::descriptor_buffer::Device::new).get_descriptor(&info, &mut vec![0; size]));
    let results = gpu.buffer_for(WORDS, Memory::Device, Usage::SHADER_DEVICE_ADDRESS);
    gpu.address(&results);
    let stages = Stage::COMPUTE_SHADER | Stage::RAY_TRACING_SHADER_KHR | Stage::ACCELERATION_STRUCTURE_BUILD_KHR;
    let (kernel, barrier) = (Kernel::noise(gpu, &results), [vk::MemoryBarrier2::default().src_stage_mask(stages)]);
    for frame in screen.frames() {
        gpu.run(|commands| {
            kernel.run_with(commands, &[frame]);
            raw!(
                gpu.device
                    .cmd_pipeline_barrier2(commands.raw, &vk::DependencyInfo::default().memory_barriers(&barrier))
            );
        });
        screen.show(&results, &noise(frame, WORDS))?;
    }
    Ok(())
}

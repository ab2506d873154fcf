//! What programs do for their own sake: debugging aids, private data, caches, worker threads, and trusting the window.

use super::Sample;
use crate::*;
use ash::{ext, khr};
use vk::PipelineCreateFlags as Flags;

const PRIVATE_DATA: Need = Need::new(3, &[], &[feature!(PhysicalDevicePrivateDataFeatures.private_data)]);
const CACHE_CONTROL: Need =
    Need::new(3, &[], &[feature!(PhysicalDevicePipelineCreationCacheControlFeatures.pipeline_creation_cache_control)]);
const DEFERRED: Need = Need::new(1, &[khr::deferred_host_operations::NAME], &[]);

pub const SAMPLES: &[Sample] = &[
    Sample::new("debugging-aids", &[need::DEBUG_NAMES], debugging_aids),
    Sample::new("private-data", &[PRIVATE_DATA], private_data),
    Sample::new("warm-cache", &[CACHE_CONTROL], warm_cache),
    Sample::new("deferred-operation", &[DEFERRED], deferred_operation),
    // Left out of the list, since it is right only where a present waits for the queue.
    Sample { heavy: true, ..Sample::new("trusts-the-present", &[], trusts_the_present) },
];

unsafe extern "system" fn ignore(
    _: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    _: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    _: *mut std::ffi::c_void,
) -> vk::Bool32 {
    vk::FALSE
}

/// A callback and a message for it, names, and labels in the command buffer and on the queue.
fn debugging_aids(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let messages = ext::debug_utils::Instance::new(&gpu.entry, &gpu.instance);
    let labels = gpu.extension(ext::debug_utils::Device::new);
    let (severity, kind) = (vk::DebugUtilsMessageSeverityFlagsEXT::INFO, vk::DebugUtilsMessageTypeFlagsEXT::GENERAL);
    let info = vk::DebugUtilsMessengerCreateInfoEXT::default().message_severity(severity).message_type(kind);
    let messenger = raw!(messages.create_debug_utils_messenger(&info.pfn_user_callback(Some(ignore)), None));
    let messenger = messenger.expect("creating a messenger");
    let (output, label) = (gpu.buffer(256, Memory::Device), vk::DebugUtilsLabelEXT::default().label_name(c"noise"));
    let kernel = Kernel::noise(gpu, &output);
    gpu.name(output.raw, "output");
    gpu.name(kernel.pipeline, "noise");
    gpu.name(kernel.set, "its set");
    gpu.name(gpu.physical, "the card");
    for frame in screen.frames() {
        let message = vk::DebugUtilsMessengerCallbackDataEXT::default().message(c"a frame begins");
        raw!(messages.submit_debug_utils_message(severity, kind, &message));
        raw!(labels.queue_insert_debug_utils_label(*gpu.queues[0].raw.lock().unwrap(), &label));
        gpu.run(|commands| {
            raw!(labels.cmd_begin_debug_utils_label(commands.raw, &label));
            kernel.run_with(commands, &[frame]);
            raw!(labels.cmd_end_debug_utils_label(commands.raw));
        });
        screen.show(&output, &noise(frame, 256))?;
    }
    raw!(messages.destroy_debug_utils_messenger(messenger, None));
    Ok(())
}

/// Each frame's seed goes by way of a private data slot.
fn private_data(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let slot = raw!(gpu.device.create_private_data_slot(&Default::default(), None)).expect("creating a slot");
    let output = gpu.buffer(256, Memory::Device);
    let kernel = Kernel::noise(gpu, &output);
    for frame in screen.frames() {
        raw!(gpu.device.set_private_data(output.raw, slot, frame.into())).expect("setting private data");
        let seed = raw!(gpu.device.get_private_data(output.raw, slot)) as u32;
        gpu.run(|commands| kernel.run_with(commands, &[seed]));
        screen.show(&output, &noise(frame, 256))?;
    }
    raw!(gpu.device.destroy_private_data_slot(slot, None));
    Ok(())
}

/// Asks for a pipeline only if it needs no compiling, and compiles it if that fails.
fn warm_cache(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let output = gpu.buffer(256, Memory::Device);
    let mut kernel = Kernel::noise(gpu, &output);
    let stage = gpu.stage(vk::ShaderStageFlags::COMPUTE, shader!("noise.comp"));
    let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(kernel.layout);
    let [cache, other] = [(); 2].map(|()| gpu.own(raw!(gpu.device.create_pipeline_cache(&Default::default(), None))));
    for frame in screen.frames() {
        let hopeful = [info.flags(Flags::FAIL_ON_PIPELINE_COMPILE_REQUIRED)];
        kernel.pipeline = match raw!(gpu.device.create_compute_pipelines(cache, &hopeful, None)) {
            Ok(pipelines) => gpu.own(Ok(pipelines[0])),
            Err(_) => gpu.compute_from(info, other),
        };
        raw!(gpu.device.merge_pipeline_caches(cache, &[other])).expect("merging caches");
        raw!(gpu.device.get_pipeline_cache_data(cache)).expect("reading the cache");
        gpu.run(|commands| kernel.run_with(commands, &[frame]));
        screen.show(&output, &noise(frame, 256))?;
    }
    Ok(())
}

/// Joins an operation that has nothing left to do.
fn deferred_operation(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let operations = gpu.extension(khr::deferred_host_operations::Device::new);
    let operation = raw!(operations.create_deferred_operation(None)).expect("creating an operation");
    raw!(operations.deferred_operation_join(operation)).expect("joining");
    raw!(operations.get_deferred_operation_result(operation)).expect("its result");
    raw!(operations.destroy_deferred_operation(operation, None));
    super::api::fresh_noise(gpu, screen)
}

/// Slow work reads a mapping at its very end, and the host wipes the mapping as soon as a later present returns.
fn trusts_the_present(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (input, output) = (gpu.buffer(256, Memory::Coherent), gpu.upload(&noise(0, 256), Usage::empty()));
    let slow = Kernel::noise(gpu, &gpu.buffer(1 << 21, Memory::Device));
    let commands = gpu.commands().record(|commands| {
        slow.run_with(commands, &[0]);
        commands.copy(&input, 0, &output, 0, 256);
    });
    for frame in screen.frames() {
        let drawn = screen.draw(&output, 0, &noise(frame - 1, 256))?;
        input.write(0, &noise(frame, 256));
        commands.submit(Submit::default());
        screen.present(drawn);
        input.write(0, &[0; 256]);
        gpu.run(|_| ());
    }
    Ok(())
}

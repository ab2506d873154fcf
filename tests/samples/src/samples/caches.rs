//! Pipelines that a driver makes with no shader code, from module identifiers or from binaries.

use std::ptr::{from_ref, null, null_mut};

use ash::ext;

use super::Sample;
use crate::newer::binaries as binary;
use crate::*;

const IDENTIFIERS: Need = Need::new(
    3,
    &[ext::shader_module_identifier::NAME],
    &[
        feature!(PhysicalDeviceShaderModuleIdentifierFeaturesEXT.shader_module_identifier),
        feature!(PhysicalDevicePipelineCreationCacheControlFeatures.pipeline_creation_cache_control),
    ],
);
const BINARIES: Need = Need::new(3, &[binary::NAME], &[Feature::nth("pipelineBinaries", 1_000_483_000, 0)]);

/// Of the lab's drivers, only those that draw nothing have these.
pub const SAMPLES: &[Sample] = &[
    Sample::heavy("module-identifiers", &[IDENTIFIERS], identifiers),
    Sample::heavy("pipeline-binaries", &[BINARIES, need::MAINTENANCE_5], binaries),
];

const WORDS: usize = 256;

/// Each frame gets its pipeline from `make`, and shows what the previous frame's computes.
fn show_with(gpu: &Gpu, screen: &mut Screen, mut make: impl FnMut(vk::PipelineLayout) -> vk::Pipeline) -> Outcome {
    let words = gpu.buffer(WORDS, Memory::Device);
    let mut kernel = Kernel::noise(gpu, &words);
    for frame in screen.frames() {
        gpu.run(|commands| kernel.run_with(commands, &[frame]));
        gpu.destroy(std::mem::replace(&mut kernel.pipeline, make(kernel.layout)));
        screen.show(&words, &noise(frame, WORDS))?;
    }
    Ok(())
}

/// Asks in one call for a pipeline that the driver has in its cache, and for another from code.
fn identifiers(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (stage, mut found) = (gpu.stage(vk::ShaderStageFlags::COMPUTE, shader!("noise.comp")), Default::default());
    let ask = gpu.extension(ext::shader_module_identifier::Device::new).fp().get_shader_module_identifier_ext;
    raw!(ask(gpu.device.handle(), stage.module, &mut found));
    let cache = gpu.own(raw!(gpu.device.create_pipeline_cache(&Default::default(), None)));
    show_with(gpu, screen, |layout| {
        let identifier = &found.identifier[..found.identifier_size as usize];
        let mut link = vk::PipelineShaderStageModuleIdentifierCreateInfoEXT::default().identifier(identifier);
        let with_code = vk::ComputePipelineCreateInfo::default().stage(stage).layout(layout);
        let by_name = with_code.stage(stage.module(vk::ShaderModule::null()).push_next(&mut link));
        let by_name = by_name.flags(vk::PipelineCreateFlags::FAIL_ON_PIPELINE_COMPILE_REQUIRED);
        let made = raw!(gpu.device.create_compute_pipelines(cache, &[by_name, with_code], None));
        let made = made.unwrap_or_else(|(made, _)| made);
        let is_hit = made[0] != vk::Pipeline::null();
        println!("{}", if is_hit { "hit" } else { "miss" });
        is_hit.then(|| raw!(gpu.device.destroy_pipeline(made[1], None)));
        gpu.own(Ok(made[usize::from(!is_hit)]))
    })
}

/// Keeps a pipeline as a key and data in a file of the working folder, under the driver's global key, as a cache does.
fn binaries(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (device, create): (_, binary::Create) = (gpu.device.handle(), gpu.function(c"vkCreatePipelineBinariesKHR"));
    let destroy = |it| raw!(gpu.function::<binary::Destroy>(c"vkDestroyPipelineBinaryKHR")(device, it, null()));
    let make_binary = |info: binary::CreateInfo| {
        let mut made = 0;
        let mut handles = binary::Handles { count: 1, binaries: &raw mut made, ..Default::default() };
        (raw!(create(device, &info, null(), &mut handles)) == vk::Result::SUCCESS).then_some(made)
    };
    let load = |saved: &[u8]| {
        let mut key = binary::Key { size: saved[0].into(), ..Default::default() };
        key.key.copy_from_slice(&saved[1..33]);
        let data = binary::Data { size: saved.len() - 33, data: saved[33..].as_ptr() };
        make_binary(binary::CreateInfo {
            keys_and_data: &binary::KeysAndData { count: 1, keys: &key, data: &data },
            ..Default::default()
        })
    };
    let compile = |layout| {
        let mut flags = vk::PipelineCreateFlags2CreateInfoKHR::default().flags(binary::CAPTURE_DATA);
        let stage = gpu.stage(vk::ShaderStageFlags::COMPUTE, shader!("noise.comp"));
        let info = vk::ComputePipelineCreateInfo::default().stage(stage).layout(layout).push_next(&mut flags);
        let pipeline = gpu.compute_from(info, vk::PipelineCache::null());
        gpu.destroy(stage.module);
        let made = make_binary(binary::CreateInfo { pipeline, ..Default::default() }).expect("making a binary");
        let (get, info): (binary::GetData, _) =
            (gpu.function(c"vkGetPipelineBinaryDataKHR"), binary::DataInfo { binary: made, ..Default::default() });
        let (mut key, mut size) = (binary::Key::default(), 0);
        raw!(get(device, &info, &mut key, &mut size, null_mut())).result().expect("sizing a binary");
        let mut data = vec![0; size];
        raw!(get(device, &info, &mut key, &mut size, data.as_mut_ptr())).result().expect("reading a binary");
        destroy(made);
        gpu.destroy(pipeline);
        [&[key.size as u8], &key.key[..], &data].concat()
    };
    let mut global = binary::Key::default();
    raw!(gpu.function::<binary::GetKey>(c"vkGetPipelineKeyKHR")(device, null(), &mut global))
        .result()
        .expect("the key");
    let on_disk = std::fs::read("binaries.cache").ok();
    let is_valid = on_disk.as_ref().is_some_and(|file| file[..32] == global.key);
    let is_taken = on_disk.as_ref().and_then(|file| load(&file[32..])).map(destroy).is_some();
    println!("key {}, data {}", if is_valid { "valid" } else { "stale" }, if is_taken { "taken" } else { "refused" });
    let mut saved = on_disk.filter(|_| is_valid).map(|file| file[32..].to_vec());
    show_with(gpu, screen, |layout| {
        let made = load(saved.get_or_insert_with(|| compile(layout))).expect("loading a binary");
        let link = binary::BinaryInfo { count: 1, binaries: &made, ..Default::default() };
        let stage = vk::PipelineShaderStageCreateInfo::default().stage(vk::ShaderStageFlags::COMPUTE).name(c"main");
        let info = vk::ComputePipelineCreateInfo { p_next: from_ref(&link).cast(), ..Default::default() };
        let pipeline = gpu.compute_from(info.stage(stage).layout(layout), vk::PipelineCache::null());
        destroy(made);
        pipeline
    })?;
    std::fs::write("binaries.cache", [&global.key[..], &saved.unwrap_or_default()].concat()).expect("saving the cache");
    Ok(())
}

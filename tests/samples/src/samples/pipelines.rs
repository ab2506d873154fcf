//! Programs with enough pipelines for replay to compile them on several threads.

use super::Sample;
use crate::*;

pub const SAMPLES: &[Sample] = &[Sample::new("many-pipelines", &[], many_pipelines)];

const AT_ONCE: usize = 6;

/// Each frame creates pipelines singly and in one call, and destroys their
/// modules at once. One is destroyed unused.
fn many_pipelines(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (state, words) = (gpu.buffer(64, Memory::Device), gpu.buffer(64, Memory::Device));
    let (stirring, making_noise) = (Kernel::stir(gpu, &state, &words), Kernel::noise(gpu, &words));
    let cache = gpu.own(raw!(gpu.device.create_pipeline_cache(&vk::PipelineCacheCreateInfo::default(), None)));
    let info = |kernel: &Kernel, code: &[u32]| {
        let stage = gpu.stage(vk::ShaderStageFlags::COMPUTE, code);
        vk::ComputePipelineCreateInfo::default().stage(stage).layout(kernel.layout)
    };
    for frame in screen.frames() {
        let single = |_| {
            let info = info(&stirring, shader!("stir.comp"));
            let pipeline = gpu.compute_from(info, cache);
            gpu.destroy(info.stage.module);
            pipeline
        };
        let singles: Vec<_> = (0..=AT_ONCE).map(single).collect();
        gpu.destroy(singles[AT_ONCE]);
        let infos = [info(&making_noise, shader!("noise.comp")); AT_ONCE];
        let batch = raw!(gpu.device.create_compute_pipelines(cache, &infos, None)).expect("creating pipelines");
        gpu.destroy(infos[0].stage.module);

        let mut expected = vec![frame; 64];
        gpu.run(|commands| {
            commands.fill(&state, 0, 64, frame);
            for (seed, (stirs, makes_noise)) in (frame..).zip(singles.iter().zip(&batch)) {
                Kernel { pipeline: gpu.own(Ok(*makes_noise)), ..making_noise }.run_with(commands, &[seed]);
                Kernel { pipeline: *stirs, ..stirring }.run(commands);
                stir(&mut expected, &noise(seed, 64));
            }
        });
        singles[..AT_ONCE].iter().chain(&batch).for_each(|pipeline| gpu.destroy(*pipeline));
        screen.show(&state, &expected)?;
    }
    Ok(())
}

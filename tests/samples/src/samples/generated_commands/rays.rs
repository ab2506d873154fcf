//! Generated ray traces, each with a binding table of its own.

use crate::newer::generated_commands::{ExecutionSet, Generator, PIPELINE_FLAG, Plan, Shaders, Token};
use crate::samples::addresses::halves;
use crate::samples::streams::{ADDRESSED, Route, Stream};
use crate::*;
use vk::{Handle, ShaderStageFlags as Stage};

const SEQUENCES: usize = 5;
const POINT: vk::PipelineBindPoint = vk::PipelineBindPoint::RAY_TRACING_KHR;
/// No device aligns a table to more.
const RECORD_BYTES: u64 = 64;

/// Each pipeline has a group that stores its record's word and one that flips it, the second in the other order.
pub fn traced(gpu: &Gpu, screen: &mut Screen, has_set: bool) -> Outcome {
    let (functions, results) =
        (gpu.extension(ash::khr::ray_tracing_pipeline::Device::new), gpu.buffer(2 * SEQUENCES, Memory::Device));
    let set_layout = gpu.set_layout(&[Binding::new(0, Kind::STORAGE_BUFFER, 1)]);
    let (descriptors, layout) = (gpu.set(&set_layout), gpu.pipeline_layout(&[set_layout.raw]));
    gpu.write(descriptors, 0, 0, &[(&results).into()]);
    let stages = [shader!("generated.rgen.PLAIN"), shader!("generated.rgen.FLIPPED")]
        .map(|code| gpu.stage(Stage::RAYGEN_KHR, code));
    let pipelines = [[0, 1], [1, 0]].map(|order| {
        let (none, group) = (vk::SHADER_UNUSED_KHR, vk::RayTracingShaderGroupCreateInfoKHR::default());
        let group = group.closest_hit_shader(none).any_hit_shader(none).intersection_shader(none);
        let groups = order.map(|stage| group.general_shader(stage));
        let mut flags = vk::PipelineCreateFlags2CreateInfoKHR::default().flags(PIPELINE_FLAG);
        let info = vk::RayTracingPipelineCreateInfoKHR::default().stages(&stages).groups(&groups).layout(layout);
        let info = if has_set { info.push_next(&mut flags) } else { info };
        let made = raw!(functions.create_ray_tracing_pipelines(Default::default(), Default::default(), &[info], None));
        gpu.own(made.map(|pipelines| pipelines[0]).map_err(|(_, error)| error))
    });
    let handles = pipelines.map(|pipeline| {
        raw!(functions.get_ray_tracing_shader_group_handles(pipeline, 0, 2, 64)).expect("getting handles")
    });
    let set = has_set.then(|| ExecutionSet::new(gpu, Stage::RAYGEN_KHR, pipelines[0], 2)).transpose()?;
    set.iter().for_each(|set| set.update(&[(1, pipelines[1].as_raw())]));
    let plan = Plan {
        tokens: if has_set {
            &[Token::Pipeline, Token::Push(0, 1), Token::Rays]
        } else {
            &[Token::Push(0, 2), Token::Rays]
        },
        stages: Stage::RAYGEN_KHR,
        layout,
        shaders: set.as_ref().map_or(Shaders::Bound(pipelines[0]), Shaders::From),
        most_sequences: SEQUENCES as u32,
        is_preprocessed: false,
    };
    let generator = Generator::new(gpu, &plan)?;
    let stream = Stream::new(gpu, Route::Shader, SEQUENCES * generator.stride);
    let tables =
        gpu.mapped(&[0; (SEQUENCES + 1) * RECORD_BYTES as usize / 4], ADDRESSED | Usage::SHADER_BINDING_TABLE_KHR);
    let start = gpu.address(&tables).next_multiple_of(RECORD_BYTES);
    for frame in screen.frames() {
        let (mut words, mut expected) = (Vec::new(), Vec::new());
        for (value, index) in noise(frame, SEQUENCES).into_iter().zip(0u32..) {
            let (member, group) = (usize::from(has_set) * (index as usize % 2), value as usize % 2);
            let address = start + u64::from(index) * RECORD_BYTES;
            let record = [&handles[member][32 * group..][..32], bytes(&[value])].concat();
            tables.write_bytes(address - gpu.address(&tables), &record);
            words.extend(if has_set { [member as u32, 2 * index] } else { [2 * index, 0] });
            words.extend([&halves(address)[..], &halves(RECORD_BYTES), &[0; 18], &[2, 1, 1, 0]].concat());
            expected.extend([if member == group { value } else { !value }; 2]);
        }
        stream.write(&words);
        gpu.run(|commands| {
            stream.deliver(commands);
            raw!(gpu.device.cmd_bind_pipeline(commands.raw, POINT, pipelines[0]));
            raw!(gpu.device.cmd_bind_descriptor_sets(commands.raw, POINT, layout, 0, &[descriptors], &[]));
            commands.push(layout, &[0; 2]);
            generator.execute(commands, stream.range.address, 0);
            commands.barrier();
        });
        screen.show(&results, &expected)?;
    }
    Ok(())
}

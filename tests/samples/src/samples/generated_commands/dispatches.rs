//! Generated dispatches. Each stores a word into mapped memory, through an address that only the stream has.

use crate::newer::generated_commands::{ExecutionSet, Generator, PIPELINE_FLAG, Plan, SHADER_FLAG, Shaders, Token};
use crate::newer::heap::{Direct, Mapping};
use crate::samples::addresses::halves;
use crate::samples::streams::{ADDRESSED, Route, Stream};
use crate::*;
use vk::{Handle, ShaderStageFlags as Stage};

const SEQUENCES: usize = 12;

#[derive(Clone, Copy, PartialEq)]
pub enum Members {
    Pipelines,
    Shaders,
}

struct Dispatches<'a> {
    gpu: &'a Gpu,
    generator: Generator<'a>,
    stream: Stream,
    results: Buffer,
}

impl<'a> Dispatches<'a> {
    fn new(gpu: &'a Gpu, tokens: &[Token], layout: vk::PipelineLayout, shaders: Shaders) -> Outcome<Self> {
        let (stages, most_sequences) = (Stage::COMPUTE, SEQUENCES as u32);
        let generator =
            Generator::new(gpu, &Plan { tokens, stages, layout, shaders, most_sequences, is_preprocessed: false })?;
        let stream = Stream::new(gpu, Route::Host, SEQUENCES * generator.stride);
        Ok(Self { gpu, generator, stream, results: gpu.mapped(&[0; SEQUENCES], ADDRESSED) })
    }

    /// What a sequence has after any index into a set. The shader may read a word at `address`.
    fn sequence(&self, index: usize, address: u64, value: u32) -> Vec<u32> {
        let target = self.gpu.address(&self.results) + 4 * index as u64;
        [&halves(target)[..], &halves(address), &[value, 0], &[1, 1, 1]].concat()
    }

    /// `stored` is what the shaders store, before they add the index of their sequence.
    fn show(&self, screen: &mut Screen, words: &[u32], stored: &[u32], bind: impl FnOnce(Commands)) -> Outcome {
        self.stream.write(words);
        self.gpu.run(|commands| {
            bind(commands);
            self.generator.execute(commands, self.stream.range.address, 0);
            commands.barrier();
        });
        let expected = Vec::from_iter(stored.iter().zip(0..).map(|(word, index)| word.wrapping_add(index)));
        screen.check(&self.results.read(0, SEQUENCES), &expected)?;
        screen.show(&self.results, &expected)
    }
}

fn bind(commands: Commands, pipeline: vk::Pipeline) {
    raw!(commands.gpu.device.cmd_bind_pipeline(commands.raw, vk::PipelineBindPoint::COMPUTE, pipeline));
}

/// The address that the host has pushed leads somewhere else.
pub fn pushed(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (layout, elsewhere) = (gpu.pipeline_layout(&[]), gpu.address(&gpu.mapped(&[0], ADDRESSED)));
    let pipeline = gpu.compute(shader!("generated.comp.ADDED"), layout, Default::default());
    let tokens = [Token::Push(0, 5), Token::SequenceIndex(5), Token::Dispatch];
    let all = Dispatches::new(gpu, &tokens, layout, Shaders::Bound(pipeline))?;
    for frame in screen.frames() {
        let values = noise(frame, SEQUENCES);
        let words = Vec::from_iter((0..SEQUENCES).flat_map(|index| all.sequence(index, 0, values[index])));
        all.show(screen, &words, &values, |commands| {
            bind(commands, pipeline);
            commands.push(layout, &[&halves(elsewhere)[..], &[0; 4]].concat());
        })?;
    }
    Ok(())
}

/// The set starts with a shader that stores nothing. Each frame replaces one of three other members.
pub fn chosen(gpu: &Gpu, screen: &mut Screen, members: Members) -> Outcome {
    let (layout, objects) = (gpu.pipeline_layout(&[]), gpu.extension(ash::ext::shader_object::Device::new));
    let make = |code: &[u32]| match members {
        Members::Pipelines => {
            let mut flags = vk::PipelineCreateFlags2CreateInfoKHR::default().flags(PIPELINE_FLAG);
            let info = vk::ComputePipelineCreateInfo::default().stage(gpu.stage(Stage::COMPUTE, code)).layout(layout);
            gpu.compute_from(info.push_next(&mut flags), Default::default()).as_raw()
        }
        Members::Shaders => {
            let info = vk::ShaderCreateInfoEXT::default().flags(SHADER_FLAG).stage(Stage::COMPUTE).name(c"main");
            let info = info.code_type(vk::ShaderCodeTypeEXT::SPIRV).code(bytes(code));
            let made = raw!(objects.create_shaders(&[info.push_constant_ranges(&Gpu::PUSH_RANGE)], None));
            gpu.own(made.map(|shaders| shaders[0]).map_err(|(_, error)| error)).as_raw()
        }
    };
    let idle = make(shader!("generated.comp.IDLE"));
    let codes = [shader!("generated.comp.ADDED"), shader!("generated.comp.FLIPPED"), shader!("generated.comp.SHIFTED")]
        .map(<[u32]>::to_vec);
    let (set, choice) = match members {
        Members::Pipelines => {
            (ExecutionSet::new(gpu, Stage::COMPUTE, vk::Pipeline::from_raw(idle), 4)?, Token::Pipeline)
        }
        Members::Shaders => (ExecutionSet::new(gpu, Stage::COMPUTE, vk::ShaderEXT::from_raw(idle), 4)?, Token::Shader),
    };
    // For each place after the first, which code it has and in which object.
    let mut held = [0, 1, 2].map(|code| (code, make(&codes[code])));
    set.update(&[0, 1, 2].map(|place| (place as u32 + 1, held[place].1)));
    let tokens = [choice, Token::Push(0, 5), Token::SequenceIndex(5), Token::Dispatch];
    let all = Dispatches::new(gpu, &tokens, layout, Shaders::From(&set))?;
    for frame in screen.frames() {
        let (place, values) = (frame as usize % 2, noise(frame, SEQUENCES));
        let code = (held[place].0 + 1) % 3;
        let (_, replaced) = std::mem::replace(&mut held[place], (code, make(&codes[code])));
        set.update(&[(place as u32 + 1, held[place].1)]);
        match members {
            Members::Pipelines => gpu.destroy(vk::Pipeline::from_raw(replaced)),
            Members::Shaders => gpu.destroy(vk::ShaderEXT::from_raw(replaced)),
        }
        let sequence = |index| [vec![index as u32 % 3 + 1], all.sequence(index, 0, values[index])].concat();
        let stored = values.iter().enumerate().map(|(index, value)| [*value, !value, value >> 3][held[index % 3].0]);
        all.show(screen, &Vec::from_iter((0..SEQUENCES).flat_map(sequence)), &Vec::from_iter(stored), |commands| {
            match members {
                Members::Pipelines => bind(commands, Handle::from_raw(idle)),
                Members::Shaders => {
                    raw!(objects.cmd_bind_shaders(commands.raw, &[Stage::COMPUTE], &[Handle::from_raw(idle)]))
                }
            }
            commands.push(layout, &[0; 6]);
        })?;
    }
    Ok(())
}

/// With descriptor heaps. The stream also has the address of a uniform buffer, which the driver follows.
pub fn push_data(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let uniforms = [1, 2, 3].map(|nth| gpu.address(&gpu.upload(&[hash(nth); 4], ADDRESSED | Usage::UNIFORM_BUFFER)));
    let pipeline =
        gpu.heap_compute(shader!("generated.comp.MAPPED"), &[Mapping::direct((0, 0), Direct::PushAddress(8))]);
    let tokens = [Token::PushData(0, 5), Token::SequenceIndexAsData(5), Token::Dispatch];
    let all = Dispatches::new(gpu, &tokens, vk::PipelineLayout::null(), Shaders::Bound(pipeline))?;
    for frame in screen.frames() {
        let values = noise(frame, SEQUENCES);
        let words = values
            .iter()
            .enumerate()
            .flat_map(|(index, value)| all.sequence(index, uniforms[*value as usize % 3], *value));
        let stored = values.iter().map(|value| value.wrapping_add(hash(value % 3 + 1)));
        all.show(screen, &Vec::from_iter(words), &Vec::from_iter(stored), |commands| {
            bind(commands, pipeline);
            commands.push_data(0, &[0; 6]);
        })?;
    }
    Ok(())
}

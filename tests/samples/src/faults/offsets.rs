//! `vkCmdSetDescriptorBufferOffsetsEXT` and `vkCmdSetDescriptorBufferOffsets2EXT`.

use super::{DYNAMIC_LAYOUT, Fault, Place, recording, single};
use crate::need::*;
use crate::*;
use ash::{ext, khr};
use vk::{PipelineBindPoint as Point, ShaderStageFlags as Stage};

const COMMAND: &str = "vkCmdSetDescriptorBufferOffsetsEXT";
const STRUCTURE: &str = "VkSetDescriptorBufferOffsetsInfoEXT";
const BUFFER_BYTES: u64 = 4096;

/// The arguments of either command, for one set.
struct Offset {
    stages: Stage,
    layout: vk::PipelineLayout,
    first: u32,
    index: u32,
    offset: u64,
    /// Of the set.
    size: u64,
    usage: Usage,
}

impl Offset {
    fn new(gpu: &Gpu, kind: Kind) -> Self {
        let set =
            gpu.set_layout_with(&[Binding::new(0, kind, 1)], vk::DescriptorSetLayoutCreateFlags::DESCRIPTOR_BUFFER_EXT);
        let size = raw!(gpu.extension(ext::descriptor_buffer::Device::new).get_descriptor_set_layout_size(set.raw));
        let usage = if kind == Kind::SAMPLER {
            Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT
        } else {
            Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT
        };
        Self {
            stages: Stage::COMPUTE,
            layout: gpu.pipeline_layout(&[set.raw]),
            first: 0,
            index: 0,
            offset: 0,
            size,
            usage,
        }
    }

    fn plain(gpu: &Gpu) -> Self {
        Self::new(gpu, Kind::UNIFORM_BUFFER)
    }

    /// The set ends `excess` bytes past the end of its buffer.
    fn at_end(gpu: &Gpu, excess: u64) -> Self {
        let plain = Self::plain(gpu);
        Self { offset: BUFFER_BYTES - plain.size + excess, ..plain }
    }

    fn record(&self, commands: Commands, is_second_form: bool) {
        let (gpu, usage) = (commands.gpu, self.usage | Usage::SHADER_DEVICE_ADDRESS);
        let address = gpu.address(&gpu.buffer_for(BUFFER_BYTES as usize / 4, Memory::Device, usage));
        let usage = usage | Usage::STORAGE_BUFFER | Usage::TRANSFER_SRC | Usage::TRANSFER_DST;
        let (functions, indices, offsets) =
            (gpu.extension(ext::descriptor_buffer::Device::new), [self.index], [self.offset]);
        let binding = vk::DescriptorBufferBindingInfoEXT::default().address(address).usage(usage);
        raw!(functions.cmd_bind_descriptor_buffers(commands.raw, &[binding]));
        if is_second_form {
            let info = vk::SetDescriptorBufferOffsetsInfoEXT::default().stage_flags(self.stages).layout(self.layout);
            let info = info.first_set(self.first).buffer_indices(&indices).offsets(&offsets);
            raw!(gpu.extension(khr::maintenance6::Device::new).cmd_set_descriptor_buffer_offsets2(commands.raw, &info));
        } else {
            let point = if self.stages == Stage::COMPUTE { Point::COMPUTE } else { Point::GRAPHICS };
            raw!(functions.cmd_set_descriptor_buffer_offsets(
                commands.raw,
                point,
                self.layout,
                self.first,
                &indices,
                &offsets
            ));
        }
    }
}

fn fault(owner: &'static str, rule: &str, needs: &[Need], make: fn(&Gpu) -> Offset) -> Fault {
    let body = move |gpu: &Gpu| make(gpu).record(recording(gpu, gpu.queues.len() > 1), owner != COMMAND);
    Fault::new(owner, rule, &[needs, &[DESCRIPTOR_BUFFER, MAINTENANCE_6]].concat(), body).on(Place::Lavapipe)
}

pub fn all() -> Vec<Fault> {
    let both = |rule, make: fn(&Gpu) -> Offset| [COMMAND, STRUCTURE].map(|owner| fault(owner, rule, &[], make));
    let shared = [
        both("pOffsets-08061", |gpu| Offset { offset: 2, ..Offset::plain(gpu) }),
        both("pOffsets-08063", |gpu| Offset::at_end(gpu, 64)),
        both("pOffsets-08126", |gpu| Offset { offset: 1 << 32, ..Offset::new(gpu, Kind::SAMPLER) }),
        both("pOffsets-08127", |gpu| Offset { offset: 1 << 32, ..Offset::plain(gpu) }),
        both("pBufferIndices-08064", |gpu| Offset { index: 100, ..Offset::plain(gpu) }),
        both("pBufferIndices-08065", |gpu| Offset { index: 1, ..Offset::plain(gpu) }),
        both("firstSet-08066", |gpu| Offset { first: 1, ..Offset::plain(gpu) }),
        both("firstSet-09006", |gpu| Offset {
            layout: gpu.pipeline_layout(&[single(gpu, Kind::SAMPLER).raw]),
            ..Offset::plain(gpu)
        }),
    ];
    let no_layout = |gpu: &Gpu| Offset { layout: vk::PipelineLayout::null(), ..Offset::plain(gpu) };
    let for_drawing = |gpu: &Gpu| Offset { stages: Stage::FRAGMENT, ..Offset::plain(gpu) };
    let others = [
        fault(STRUCTURE, "None-09495", &[], no_layout).on(Place::Null),
        fault(STRUCTURE, "layout-09496", &[DYNAMIC_LAYOUT], no_layout).on(Place::Null),
        fault(COMMAND, "pipelineBindPoint-08067", &[ALL_QUEUES], for_drawing).on(Place::Discrete),
        fault(
            "vkCmdSetDescriptorBufferOffsets2EXT",
            "pSetDescriptorBufferOffsetsInfo-09471",
            &[ALL_QUEUES],
            for_drawing,
        )
        .on(Place::Discrete),
        Fault::valid("set-ends-with-its-buffer", &[DESCRIPTOR_BUFFER], |gpu| {
            Offset::at_end(gpu, 0).record(recording(gpu, false), false)
        })
        .on(Place::Lavapipe),
    ];
    shared.into_iter().flatten().chain(others).collect()
}

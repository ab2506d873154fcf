//! `vkCmdBindDescriptorSets` and `vkCmdBindDescriptorSets2`.

use super::{DYNAMIC_LAYOUT, Fault, Place, buffer, recording, single};
use crate::need::*;
use crate::*;
use vk::{DescriptorSetLayoutCreateFlags as LayoutFlags, ShaderStageFlags as Stage};

const STRUCTURE: &str = "VkBindDescriptorSetsInfo";
const UNIFORM: Kind = Kind::UNIFORM_BUFFER_DYNAMIC;
const STORAGE: Kind = Kind::STORAGE_BUFFER_DYNAMIC;

/// The arguments of either command.
struct Bind {
    stages: Stage,
    layout: vk::PipelineLayout,
    first: u32,
    sets: Vec<vk::DescriptorSet>,
    offsets: Vec<u32>,
}

impl Bind {
    fn of(gpu: &Gpu, layout: &SetLayout) -> Self {
        let (sets, layout) = (vec![gpu.set(layout)], gpu.pipeline_layout(&[layout.raw]));
        Self { stages: Stage::COMPUTE, layout, first: 0, sets, offsets: Vec::new() }
    }

    fn plain(gpu: &Gpu) -> Self {
        Self::of(gpu, &single(gpu, Kind::UNIFORM_BUFFER))
    }

    /// A descriptor at byte 256 of 1024, after another whose binding was declared later.
    fn dynamic(gpu: &Gpu, kind: Kind, range: u64, offset: u32) -> Self {
        let bind = Self::of(gpu, &gpu.set_layout(&[Binding::new(3, kind, 1), Binding::new(1, UNIFORM, 1)]));
        gpu.write(bind.sets[0], 1, 0, &[Source::range(UNIFORM, &buffer(gpu), 0, 16)]);
        gpu.write(bind.sets[0], 3, 0, &[Source::range(kind, &buffer(gpu), 256, range)]);
        Self { offsets: vec![768, offset], ..bind }
    }

    fn flagged(gpu: &Gpu, flags: LayoutFlags) -> Self {
        Self::of(gpu, &gpu.set_layout_with(&[Binding::new(0, Kind::UNIFORM_BUFFER, 1)], flags))
    }

    fn first_form(&self, commands: Commands) {
        match self.stages {
            Stage::COMPUTE => commands.bind_sets(self.layout, self.first, &self.sets, &self.offsets),
            _ => commands.bind_graphics_sets(self.layout, self.first, &self.sets, &self.offsets),
        }
    }

    fn second_form(&self, commands: Commands) {
        let info =
            vk::BindDescriptorSetsInfoKHR::default().stage_flags(self.stages).layout(self.layout).first_set(self.first);
        let info = info.descriptor_sets(&self.sets).dynamic_offsets(&self.offsets);
        raw!(
            commands.gpu.extension(ash::khr::maintenance6::Device::new).cmd_bind_descriptor_sets2(commands.raw, &info)
        );
    }
}

fn second_form(rule: &str, needs: &[Need], bind: fn(&Gpu) -> Bind) -> Fault {
    Fault::new(STRUCTURE, rule, &[needs, &[MAINTENANCE_6]].concat(), move |gpu| {
        bind(gpu).second_form(recording(gpu, false))
    })
}

fn both(rule: &str, needs: &[Need], bind: fn(&Gpu) -> Bind) -> [Fault; 2] {
    let first =
        Fault::new("vkCmdBindDescriptorSets", rule, needs, move |gpu| bind(gpu).first_form(recording(gpu, false)));
    [first, second_form(rule, needs, bind)]
}

pub fn all() -> Vec<Fault> {
    let shared = [
        both("pDescriptorSets-00358", &[], |gpu| Bind {
            sets: vec![gpu.set(&single(gpu, Kind::SAMPLER))],
            ..Bind::plain(gpu)
        }),
        both("dynamicOffsetCount-00359", &[], |gpu| Bind { offsets: vec![0], ..Bind::dynamic(gpu, UNIFORM, 16, 0) }),
        both("dynamicOffsetCount-00359/too-many", &[], |gpu| Bind { offsets: vec![0], ..Bind::plain(gpu) }),
        both("firstSet-00360", &[], |gpu| Bind { first: 1, ..Bind::plain(gpu) }),
        both("pDynamicOffsets-01971", &[], |gpu| Bind::dynamic(gpu, UNIFORM, 16, 4)),
        both("pDynamicOffsets-01972", &[], |gpu| Bind::dynamic(gpu, STORAGE, 16, 4)),
        both("pDescriptorSets-01979", &[], |gpu| Bind::dynamic(gpu, STORAGE, 260, 512)),
        both("pDescriptorSets-06715", &[], |gpu| Bind::dynamic(gpu, STORAGE, vk::WHOLE_SIZE, 256)),
        both("pDescriptorSets-04616", &[MUTABLE], |gpu| Bind::flagged(gpu, LayoutFlags::HOST_ONLY_POOL_EXT)),
        both("pDescriptorSets-06563", &[], |gpu| Bind { sets: vec![vk::DescriptorSet::null()], ..Bind::plain(gpu) }),
        both("pDescriptorSets-08010", &[DESCRIPTOR_BUFFER], |gpu| {
            Bind::flagged(gpu, LayoutFlags::DESCRIPTOR_BUFFER_EXT)
        }),
        both("pDescriptorSets-parameter", &[], |gpu| Bind { sets: vec![garbage_handle()], ..Bind::plain(gpu) }),
        both("layout-parameter", &[], |gpu| Bind { layout: garbage_handle(), ..Bind::plain(gpu) }),
        both("descriptorSetCount-arraylength", &[], |gpu| Bind { sets: Vec::new(), ..Bind::plain(gpu) }),
    ];
    let no_layout = |gpu: &Gpu| Bind { layout: vk::PipelineLayout::null(), ..Bind::plain(gpu) };
    let for_drawing = |gpu: &Gpu| Bind { stages: Stage::FRAGMENT, ..Bind::plain(gpu) };
    let others = [
        second_form("None-09495", &[], no_layout),
        second_form("layout-09496", &[DYNAMIC_LAYOUT], no_layout),
        Fault::new("vkCmdBindDescriptorSets", "pipelineBindPoint-00361", &[ALL_QUEUES], move |gpu| {
            for_drawing(gpu).first_form(recording(gpu, true));
        })
        .on(Place::Discrete),
        Fault::new(
            "vkCmdBindDescriptorSets2",
            "pBindDescriptorSetsInfo-09467",
            &[ALL_QUEUES, MAINTENANCE_6],
            move |gpu| {
                for_drawing(gpu).second_form(recording(gpu, true));
            },
        )
        .on(Place::Discrete),
        Fault::valid("dynamic-range-ends-with-its-buffer", &[], |gpu| {
            Bind::dynamic(gpu, STORAGE, 256, 512).first_form(recording(gpu, false));
            Bind::dynamic(gpu, STORAGE, vk::WHOLE_SIZE, 0).first_form(recording(gpu, false));
        }),
        Fault::valid("identically-defined-layout", &[], |gpu| {
            Bind { sets: Bind::plain(gpu).sets, ..Bind::plain(gpu) }.first_form(recording(gpu, false));
        }),
    ];
    shared.into_iter().flatten().chain(others).collect()
}

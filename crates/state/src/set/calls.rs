//! The calls that allocate, update and bind sets, each read alike in all its forms.

use ash::vk;
use vkreplay_formats::typed::{Call, List, Recorded, Source, Structure, view};

use crate::layout::bind_points;

/// One set of a `vkAllocateDescriptorSets`.
pub struct Allocation<S: Source> {
    /// Means nothing in a call that has yet to reach the driver.
    pub set: S::Handle<vk::DescriptorSet>,
    pub layout: S::Handle<vk::DescriptorSetLayout>,
    /// Zero if the call gives none.
    pub variable_count: u32,
}

#[inline]
pub fn allocations<S: Source>(call: view::AllocateDescriptorSets<S>) -> impl Iterator<Item = Allocation<S>> {
    let (info, sets) = (call.allocate_info(), call.descriptor_sets());
    let counts = info.chained::<view::DescriptorSetVariableDescriptorCountAllocateInfo>();
    info.set_layouts().iter().enumerate().map(move |(index, layout)| Allocation {
        set: sets.at(index),
        layout,
        variable_count: counts.map_or(0, |counts| counts.descriptor_counts().at(index)),
    })
}

/// One part of a call that updates sets.
#[derive(Clone, Copy)]
pub enum Update<S: Source> {
    /// The writes that stand for a template's data have no set of their own.
    Write(S::Handle<vk::DescriptorSet>, view::WriteDescriptorSet<S>),
    Copy(view::CopyDescriptorSet<S>),
}

/// What `vkUpdateDescriptorSets` or `vkUpdateDescriptorSetWithTemplate` does, in order. Nothing for other calls.
#[inline]
pub fn updates<S: Recorded>(call: Call<S>) -> impl Iterator<Item = Update<S>> {
    let (set, writes, copies) = match call {
        Call::UpdateDescriptorSets(call) => (None, Some(call.descriptor_writes()), Some(call.descriptor_copies())),
        Call::UpdateDescriptorSetWithTemplate(call) => (Some(call.descriptor_set()), Some(call.data()), None),
        _ => (None, None, None),
    };
    let writes = writes.into_iter().flatten();
    let writes = writes.map(move |write| Update::Write(set.unwrap_or_else(|| write.dst_set()), write));
    writes.chain(copies.into_iter().flatten().map(Update::Copy))
}

/// How a command names the bind points that it is for.
#[derive(Clone, Copy)]
pub enum BindPoints<S: Source> {
    One(vk::PipelineBindPoint),
    Stages(vk::ShaderStageFlags),
    /// The one that this template was created with.
    Template(S::Handle<vk::DescriptorUpdateTemplate>),
}

impl<S: Source> BindPoints<S> {
    #[inline]
    pub fn resolve(
        self,
        of_template: impl FnOnce(S::Handle<vk::DescriptorUpdateTemplate>) -> Option<vk::PipelineBindPoint>,
    ) -> impl Iterator<Item = vk::PipelineBindPoint> {
        let (one, stages) = match self {
            Self::One(point) => (Some(point), None),
            Self::Stages(stages) => (None, Some(stages)),
            Self::Template(template) => (of_template(template), None),
        };
        one.into_iter().chain(stages.into_iter().flat_map(bind_points))
    }
}

/// What a [`SetCommand`] puts at its set numbers.
#[derive(Clone, Copy)]
pub enum Supply<S: Source> {
    Sets {
        sets: List<S, vk::DescriptorSet>,
        dynamic_offsets: List<S, u32>,
    },
    Push(List<S, view::WriteDescriptorSet>),
    /// For each set, the index of a descriptor buffer and an offset in it.
    Offsets {
        buffer_indices: List<S, u32>,
        offsets: List<S, u64>,
    },
    EmbeddedSamplers,
}

/// A command that binds or pushes sets.
#[derive(Clone, Copy)]
pub struct SetCommand<S: Source> {
    pub command_buffer: S::Handle<vk::CommandBuffer>,
    pub points: BindPoints<S>,
    pub layout: S::Handle<vk::PipelineLayout>,
    /// The `…2` commands may have this in place of a layout.
    pub layout_info: Option<view::PipelineLayoutCreateInfo<S>>,
    pub first_set: u32,
    pub supply: Supply<S>,
}

/// The [`SetCommand`] of a call that has the arguments itself, or has them in `$info`.
macro_rules! set_command {
    ($call:ident, $points:expr, $first_set:expr, $supply:expr) => {
        set_command!($call, $call.layout(), None, $points, $first_set, $supply)
    };
    ($call:ident, $info:ident, $points:expr, $first_set:expr, $supply:expr) => {
        set_command!(
            $call,
            $info.layout(),
            $info.chained::<view::PipelineLayoutCreateInfo>(),
            $points,
            $first_set,
            $supply
        )
    };
    ($call:ident, $layout:expr, $layout_info:expr, $points:expr, $first_set:expr, $supply:expr) => {
        SetCommand {
            command_buffer: $call.command_buffer(),
            points: $points,
            layout: $layout,
            layout_info: $layout_info,
            first_set: $first_set,
            supply: $supply,
        }
    };
}

impl<S: Source> SetCommand<S> {
    /// `None` for any other call.
    #[inline]
    pub fn of(call: Call<S>) -> Option<Self>
    where
        S: Recorded,
    {
        Some(match call {
            Call::CmdPushDescriptorSetWithTemplate(call) => {
                let points = BindPoints::Template(call.descriptor_update_template());
                set_command!(call, points, call.set(), Supply::Push(call.data()))
            }
            Call::CmdPushDescriptorSetWithTemplate2(call) => {
                let info = call.push_descriptor_set_with_template_info();
                let points = BindPoints::Template(info.descriptor_update_template());
                set_command!(call, info, points, info.set(), Supply::Push(info.data()))
            }
            _ => return Self::without_template(call),
        })
    }

    /// As [`of`](Self::of), but `None` for a push with a template, whose data a program lays out as it likes.
    #[inline]
    pub fn without_template(call: Call<S>) -> Option<Self> {
        use BindPoints::{One, Stages};
        Some(match call {
            Call::CmdBindDescriptorSets(call) => {
                let supply = Supply::Sets { sets: call.descriptor_sets(), dynamic_offsets: call.dynamic_offsets() };
                set_command!(call, One(call.pipeline_bind_point()), call.first_set(), supply)
            }
            Call::CmdBindDescriptorSets2(call) => {
                let info = call.bind_descriptor_sets_info();
                let supply = Supply::Sets { sets: info.descriptor_sets(), dynamic_offsets: info.dynamic_offsets() };
                set_command!(call, info, Stages(info.stage_flags()), info.first_set(), supply)
            }
            Call::CmdPushDescriptorSet(call) => {
                set_command!(call, One(call.pipeline_bind_point()), call.set(), Supply::Push(call.descriptor_writes()))
            }
            Call::CmdPushDescriptorSet2(call) => {
                let info = call.push_descriptor_set_info();
                set_command!(call, info, Stages(info.stage_flags()), info.set(), Supply::Push(info.descriptor_writes()))
            }
            Call::CmdSetDescriptorBufferOffsetsEXT(call) => {
                let supply = Supply::Offsets { buffer_indices: call.buffer_indices(), offsets: call.offsets() };
                set_command!(call, One(call.pipeline_bind_point()), call.first_set(), supply)
            }
            Call::CmdSetDescriptorBufferOffsets2EXT(call) => {
                let info = call.set_descriptor_buffer_offsets_info();
                let supply = Supply::Offsets { buffer_indices: info.buffer_indices(), offsets: info.offsets() };
                set_command!(call, info, Stages(info.stage_flags()), info.first_set(), supply)
            }
            Call::CmdBindDescriptorBufferEmbeddedSamplersEXT(call) => {
                set_command!(call, One(call.pipeline_bind_point()), call.set(), Supply::EmbeddedSamplers)
            }
            Call::CmdBindDescriptorBufferEmbeddedSamplers2EXT(call) => {
                let info = call.bind_descriptor_buffer_embedded_samplers_info();
                set_command!(call, info, Stages(info.stage_flags()), info.set(), Supply::EmbeddedSamplers)
            }
            _ => return None,
        })
    }
}

//! What generated commands can store: the device chooses their shaders and pushes their constants.

use std::sync::atomic::Ordering;

use vkreplay_formats::Id;
use vkreplay_formats::typed::{Call, Native, view};
use vkreplay_state::generated_commands::{self, Token};

use super::device::Memory;
use crate::device_writes::pointers::PUSH_BYTES;
use crate::device_writes::recording::{BindPoint, Recording};
use crate::device_writes::stores::{self, Stores};

impl Memory {
    /// For a call that has succeeded.
    #[inline]
    pub(super) fn note_generators(&self, call: Call<Native<'_>>) {
        let context = &*self.context;
        match call {
            // A layout's word has a bit for each word of the push constants that its tokens set.
            Call::CreateIndirectCommandsLayoutEXT(it) => {
                let pushed = it.create_info().tokens().iter().flat_map(|token| match Token::of(token) {
                    Token::Push(bytes) => bytes.start / 4..bytes.end.min(PUSH_BYTES as u32).div_ceil(4),
                    _ => 0..0,
                });
                let words = pushed.fold(0, |words, index| words | 1 << index);
                context.slot(it.indirect_commands_layout()).inspect(|slot| slot.word.store(words, Ordering::Relaxed));
            }
            Call::CreateIndirectExecutionSetEXT(it) => {
                let (set, info) = (context.id(it.indirect_execution_set()), it.create_info());
                self.join_set(set, info.pipeline_info().into_iter().map(|info| context.id(info.initial_pipeline())));
                let shaders = info.shader_info().into_iter().flat_map(|info| info.initial_shaders());
                self.join_set(set, shaders.map(|shader| context.id(shader)));
            }
            Call::UpdateIndirectExecutionSetPipelineEXT(it) => {
                let pipelines = it.execution_set_writes().iter().map(|write| context.id(write.pipeline()));
                self.join_set(context.id(it.indirect_execution_set()), pipelines);
            }
            Call::UpdateIndirectExecutionSetShaderEXT(it) => {
                let shaders = it.execution_set_writes().iter().map(|write| context.id(write.shader()));
                self.join_set(context.id(it.indirect_execution_set()), shaders);
            }
            _ => {}
        }
    }

    /// A set stores in every way that any of its members ever did.
    fn join_set(&self, set: Id, members: impl Iterator<Item = Id>) {
        let objects = &self.context.capture.objects;
        // Which constants a member gets is not known, so a pushed address may be any.
        let ways_of = |it: &Stores| if it.pushed.is_empty() { it.ways } else { it.ways | stores::ADDRESS };
        let ways = members.filter_map(|member| objects.stores(member)).fold(0, |ways, it| ways | ways_of(it));
        objects.slot(set).inspect(|slot| _ = slot.word.fetch_or(ways, Ordering::Relaxed));
    }

    pub(super) fn ways_of_execution_sets(&self, recording: &Recording) -> u64 {
        let sets = recording.execution_sets.iter().filter_map(|set| self.context.capture.objects.slot(*set));
        sets.fold(0, |ways, set| ways | set.word.load(Ordering::Relaxed))
    }

    /// Comes before the effects of `vkCmdExecuteGeneratedCommandsEXT`.
    pub(super) fn note_generated(&self, recording: &mut Recording, info: view::GeneratedCommandsInfoEXT<Native<'_>>) {
        let pushed = self.context.slot(info.indirect_commands_layout()).map(|slot| slot.word.load(Ordering::Relaxed));
        let point = BindPoint::named(generated_commands::bind_point(info.shader_stages()));
        recording.forget_constants(point, pushed.unwrap_or(u64::MAX));
        let set = self.context.id(info.indirect_execution_set());
        if set.is_object() {
            recording.run_execution_set(set);
        }
    }
}

//! All the sets of a trace, for a reader that has no table of objects to keep them in.

use std::sync::Arc;

use ash::vk::ObjectType;
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Command, Id, Value};

use super::{DescriptorSet, Update, allocations, updates};
use crate::layout::{Resource, SetLayout};

/// A set or a layout stays until its id is used again.
pub struct Sets<R = Id> {
    layouts: FxHashMap<Id, Arc<SetLayout<R>>>,
    sets: FxHashMap<Id, DescriptorSet<R>>,
}

impl<R> Default for Sets<R> {
    fn default() -> Self {
        Self { layouts: FxHashMap::default(), sets: FxHashMap::default() }
    }
}

impl<R: Resource + Clone> Sets<R> {
    /// Whether [`Sets::apply`] needs this command.
    pub fn follows(command: Command) -> bool {
        use Command::*;
        matches!(
            command,
            CreateDescriptorSetLayout | AllocateDescriptorSets | UpdateDescriptorSets | UpdateDescriptorSetWithTemplate
        )
    }

    pub fn get(&self, set: Id) -> Option<&DescriptorSet<R>> {
        self.sets.get(&set)
    }

    pub fn apply(&mut self, call: Call<Value<'_>>, resolve: impl Fn(ObjectType, Id) -> Option<R>) {
        let resolve = |ty, key| resolve(ty, Id(key as u32));
        match call {
            Call::CreateDescriptorSetLayout(call) => {
                self.layouts.insert(call.set_layout(), SetLayout::parse(call.create_info(), resolve));
            }
            Call::AllocateDescriptorSets(call) => {
                for new in allocations(call) {
                    match self.layouts.get(&new.layout) {
                        Some(layout) => {
                            self.sets.insert(new.set, DescriptorSet::new(layout.clone(), new.variable_count))
                        }
                        None => self.sets.remove(&new.set),
                    };
                }
            }
            _ => updates(call).for_each(|update| match update {
                Update::Write(set, write) => {
                    if let Some(set) = self.sets.get_mut(&set) {
                        set.apply(write, resolve, &());
                    }
                }
                Update::Copy(copy) => {
                    let copied = self.sets.get(&copy.src_set()).map(|source| source.copy_out(copy, |_| ()));
                    if let Some((set, copied)) = self.sets.get_mut(&copy.dst_set()).zip(copied) {
                        set.copy_in(copy, copied);
                    }
                }
            }),
        }
    }
}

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

#[cfg(test)]
mod tests {
    use ash::vk::{self, Handle};
    use vkreplay_formats::Decoder;
    use vkreplay_formats::typed::{Outgoing, Recorder};

    use super::*;

    #[test]
    fn a_copy_brings_only_what_it_covers_of_a_set_with_a_variable_count() {
        const TYPE: vk::DescriptorType = vk::DescriptorType::UNIFORM_TEXEL_BUFFER;
        let mut program = Recorder::new(Id(1));
        let bindings = [vk::DescriptorSetLayoutBinding::default().descriptor_type(TYPE).descriptor_count(4)];
        let flags = [vk::DescriptorBindingFlags::VARIABLE_DESCRIPTOR_COUNT];
        let mut flags = vk::DescriptorSetLayoutBindingFlagsCreateInfo::default().binding_flags(&flags);
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings).push_next(&mut flags);
        let layouts = [program.create_descriptor_set_layout(&info).unwrap(); 2];
        let mut counts = vk::DescriptorSetVariableDescriptorCountAllocateInfo::default().descriptor_counts(&[3, 4]);
        let info = vk::DescriptorSetAllocateInfo::default().set_layouts(&layouts).push_next(&mut counts);
        let made = program.allocate_descriptor_sets(&info).unwrap();
        let views = [10, 11, 12, 13].map(Handle::from_raw);
        let write = vk::WriteDescriptorSet::default().dst_set(made[0]).descriptor_type(TYPE).texel_buffer_view(&views);
        let copy = vk::CopyDescriptorSet::default().src_set(made[0]).src_array_element(1).dst_set(made[1]);
        program.update_descriptor_sets(&[write], &[copy.descriptor_count(1)]).unwrap();

        let (mut sets, mut decoder) = (Sets::default(), Decoder::default());
        program.calls().for_each(|call| sets.apply(decoder.typed(&call).unwrap(), |_, id| Some(id)));
        let held = |set: vk::DescriptorSet| {
            let descriptors = sets.get(Id(set.as_raw() as u32)).unwrap().descriptors();
            Vec::from_iter(descriptors.flat_map(|it| it.content.objects()).map(|id| id.0))
        };
        assert_eq!((held(made[0]), held(made[1])), (vec![10, 11, 12], vec![11]));
    }
}

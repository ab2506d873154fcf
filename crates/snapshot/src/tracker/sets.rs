//! Descriptor sets, kept in the object model's form.

use ash::vk::ObjectType;
use vkreplay_formats::{Command, Id, StructId, Value};
use vkreplay_model::set::{DescriptorSet, Write};

use super::Tracker;
use super::objects::Saved;
use super::state::State;
use crate::words::OwnedCall;

impl Tracker {
    pub(super) fn allocate_sets(&mut self, call: Value<'_>) {
        let info = call.get("pAllocateInfo");
        let counts = info.chained(StructId::DescriptorSetVariableDescriptorCountAllocateInfo).get("pDescriptorCounts");
        let pool = self.key(info.get("descriptorPool"));
        for (index, (id, handle)) in call.get("pDescriptorSets").ids().zip(info.get("pSetLayouts").iter()).enumerate() {
            let (Some(State::SetLayout(layout)), true) = (self.objects.state(handle.id()), id.is_object()) else {
                continue;
            };
            let set = Box::new(DescriptorSet::new(layout.clone(), counts.at(index).u32()));
            let (layout, key) = (self.key(handle), self.add(ObjectType::DESCRIPTOR_SET, id, pool, State::Set(set)));
            // The call is made up when it is needed. This much keeps the layout, which the set may outlive.
            let call = OwnedCall { command: Command::AllocateDescriptorSets, implied: false, words: Vec::new() };
            if let Some(set) = self.objects.get_mut(key) {
                set.calls.push(Saved { at: key, call, handles: vec![(0, layout)] });
            }
        }
    }

    pub(super) fn update_sets(&mut self, command: Command, call: Value<'_>) {
        if command == Command::UpdateDescriptorSetWithTemplate {
            return call.get("pData").iter().for_each(|write| self.write_set(call.get("descriptorSet").id(), write));
        }
        call.get("pDescriptorWrites").iter().for_each(|write| self.write_set(write.get("dstSet").id(), write));
        for copy in call.get("pDescriptorCopies").iter() {
            let slot = |binding, element| (copy.get(binding).u32(), copy.get(element).u32());
            let Some(State::Set(source)) = self.objects.state(copy.get("srcSet").id()) else { continue };
            let first_written = |stamp: Option<&u64>| stamp.copied().unwrap_or(self.clock);
            let count = copy.get("descriptorCount").u32();
            let copied = source.copy_out(slot("srcBinding", "srcArrayElement"), count, first_written);
            if let Some(State::Set(destination)) = self.objects.state_mut(copy.get("dstSet").id()) {
                destination.copy_in(slot("dstBinding", "dstArrayElement"), copied);
            }
        }
    }

    fn write_set(&mut self, set: Id, write: Value<'_>) {
        if let Some(State::Set(set)) = self.objects.state_mut(set) {
            set.write(&Write::parse(write, |_, id| (id != Id::NULL).then_some(id)), &self.clock);
        }
    }
}

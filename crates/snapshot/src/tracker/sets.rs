//! Descriptor sets, kept in the object model's form.

use ash::vk::ObjectType;
use vkreplay_formats::{Call, Command, Id, StructId, Value};
use vkreplay_model::set::{DescriptorSet, Write};

use super::Tracker;
use super::objects::Saved;
use super::state::State;
use super::writes::PlainWrite;
use crate::words::OwnedCall;

impl Tracker {
    /// Takes in the usual forms of the calls that games make for each draw, straight from their words.
    ///
    /// After `None` the call has to be decoded. Writes that were made by then are made again, to the same effect.
    #[inline(always)]
    pub(super) fn apply_plain_set_call(&mut self, call: &Call<'_>) -> Option<()> {
        match (call.command, call.words) {
            (Command::UpdateDescriptorSets, &[_device, _, pointer, ref writes @ .., 0, 0 | 1]) => {
                self.write_plain(None, pointer, writes)
            }
            (Command::UpdateDescriptorSetWithTemplate, &[_device, set, _template, pointer, ref writes @ ..]) => {
                self.write_plain(Some(Id(set)), pointer, writes)
            }
            // One set, no chain, and success.
            (Command::AllocateDescriptorSets, &[_device, 2, pool, 1, 2, layout, 0, 0, 2, set]) => {
                self.allocate_set(Id(set), Id(pool), Id(layout), 0);
                Some(())
            }
            _ => None,
        }
    }

    fn write_plain(&mut self, set: Option<Id>, pointer: u32, mut words: &[u32]) -> Option<()> {
        let (mut latest, mut from) = (Id::NULL, 0);
        for _ in 1..pointer {
            let write = PlainWrite::take(&mut words)?;
            let id = set.unwrap_or(write.set);
            if std::mem::replace(&mut latest, id) != id {
                from = 0;
            }
            self.clock += 1;
            if !self.kept_writes.keep(id, &write, self.clock, &mut from) {
                let clock = self.clock;
                self.settled_set(id).into_iter().for_each(|set| write.apply(set, clock));
                from = 0;
            }
        }
        words.is_empty().then_some(())
    }

    /// A live set, with every write in it.
    fn settled_set(&mut self, id: Id) -> Option<&mut DescriptorSet<Id, u64>> {
        let State::Set(set) = self.objects.state_mut(id)? else { return None };
        self.kept_writes.apply(id, set);
        Some(set)
    }

    /// The tracker with every write in its set.
    pub(crate) fn settled(&mut self) -> &Self {
        for id in self.kept_writes.waiting() {
            self.settled_set(id);
        }
        self
    }

    pub(super) fn allocate_sets(&mut self, call: Value<'_>) {
        let info = call.get("pAllocateInfo");
        let counts = info.chained(StructId::DescriptorSetVariableDescriptorCountAllocateInfo).get("pDescriptorCounts");
        for (index, (id, layout)) in call.get("pDescriptorSets").ids().zip(info.get("pSetLayouts").ids()).enumerate() {
            self.allocate_set(id, info.get("descriptorPool").id(), layout, counts.at(index).u32());
        }
    }

    fn allocate_set(&mut self, id: Id, pool: Id, layout: Id, variable_count: u32) {
        let (Some(State::SetLayout(bindings)), true) = (self.objects.state(layout), id.is_object()) else { return };
        let set = Box::new(DescriptorSet::new(bindings.clone(), variable_count));
        let [pool, layout] = [pool, layout].map(|id| self.objects.key(id).unwrap_or(0));
        let key = self.add(ObjectType::DESCRIPTOR_SET, id, pool, State::Set(set));
        // The call is made up when it is needed. This much keeps the layout, which the set may outlive.
        let call = OwnedCall { command: Command::AllocateDescriptorSets, implied: false, words: Vec::new() };
        if let Some(set) = self.objects.get_mut(key) {
            set.calls = vec![Saved { at: key, call, handles: vec![(0, layout)] }];
            self.kept_writes.begin(id);
        }
    }

    pub(super) fn update_sets(&mut self, command: Command, call: Value<'_>) {
        if command == Command::UpdateDescriptorSetWithTemplate {
            return call.get("pData").iter().for_each(|write| self.write_set(call.get("descriptorSet").id(), write));
        }
        call.get("pDescriptorWrites").iter().for_each(|write| self.write_set(write.get("dstSet").id(), write));
        for copy in call.get("pDescriptorCopies").iter() {
            let slot = |binding, element| (copy.get(binding).u32(), copy.get(element).u32());
            let clock = self.clock;
            let Some(source) = self.settled_set(copy.get("srcSet").id()) else { continue };
            let first_written = |stamp: Option<&u64>| stamp.copied().unwrap_or(clock);
            let count = copy.get("descriptorCount").u32();
            let copied = source.copy_out(slot("srcBinding", "srcArrayElement"), count, first_written);
            if let Some(destination) = self.settled_set(copy.get("dstSet").id()) {
                destination.copy_in(slot("dstBinding", "dstArrayElement"), copied);
            }
        }
    }

    fn write_set(&mut self, set: Id, write: Value<'_>) {
        let clock = self.clock;
        if let Some(set) = self.settled_set(set) {
            set.write(&Write::parse(write, |_, id| (id != Id::NULL).then_some(id)), &clock);
        }
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::{self, DescriptorType, Handle};
    use vkreplay_formats::Decoder;
    use vkreplay_formats::dispatch::{pointer, pointer_mut};

    use super::*;
    use crate::words::{call_of, encoded};

    const TYPES: [DescriptorType; 3] =
        [DescriptorType::SAMPLED_IMAGE, DescriptorType::STORAGE_BUFFER, DescriptorType::UNIFORM_TEXEL_BUFFER];

    #[test]
    fn the_usual_set_calls_need_no_decoding_and_do_what_they_would_with_it() {
        let (device, mut layout, mut set) = (1, 2u64, 3u64);
        let bindings = [0, 1, 2].map(|at| {
            vk::DescriptorSetLayoutBinding::default()
                .binding(at)
                .descriptor_type(TYPES[at as usize])
                .descriptor_count(3)
        });
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        let creation =
            encoded(Command::CreateDescriptorSetLayout, &[device, pointer(&info), 0, pointer_mut(&mut layout)]);

        let layouts = [Handle::from_raw(layout)];
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(Handle::from_raw(4)).set_layouts(&layouts);
        let allocation = encoded(Command::AllocateDescriptorSets, &[device, pointer(&info), pointer_mut(&mut set)]);
        let image = vk::DescriptorImageInfo::default().image_layout(vk::ImageLayout::GENERAL);
        let images = [0, 5].map(|view| image.image_view(Handle::from_raw(view)));
        let buffers =
            [6, 7].map(|id| vk::DescriptorBufferInfo { buffer: Handle::from_raw(id), offset: id << 33, range: !id });
        let views = [8, 0].map(Handle::from_raw);
        let writes = [0, 1, 2].map(|at| {
            let write = vk::WriteDescriptorSet::default().dst_set(Handle::from_raw(set)).dst_binding(at);
            let write = write.dst_array_element(1).descriptor_type(TYPES[at as usize]);
            write.image_info(&images).buffer_info(&buffers).texel_buffer_view(&views)
        });
        let update = encoded(Command::UpdateDescriptorSets, &[device, 3, pointer(&writes), 0, 0]);

        // It overlaps the update, which then comes again and has to win.
        let others = [vk::DescriptorBufferInfo { range: 9, ..buffers[0] }; 2];
        let overlapping = writes[1].dst_array_element(0).buffer_info(&others);
        let overlap = encoded(Command::UpdateDescriptorSets, &[device, 1, pointer(&overlapping), 0, 0]);

        let [plain, decoded] = [true, false].map(|is_plain| {
            let mut tracker = Tracker::default();
            tracker.decode(&creation.call()).unwrap();
            for call in [allocation.call(), update.call(), overlap.call(), update.call()] {
                match is_plain {
                    true => tracker.apply_plain_set_call(&call).unwrap(),
                    false => tracker.apply(&call, Decoder::default().decode(&call).unwrap()),
                }
            }
            let Some(State::Set(set)) = tracker.settled().objects.state(Id(3)) else { panic!("there is no set") };
            Vec::from_iter((0..3).flat_map(|binding| set.written(binding)).map(|(at, it)| (at, it.content.clone())))
        });
        assert!(plain.len() == 7 && plain == decoded, "{plain:?}\n{decoded:?}");

        let copy = vk::CopyDescriptorSet::default();
        let with_copy = encoded(Command::UpdateDescriptorSets, &[device, 3, pointer(&writes), 1, pointer(&copy)]);
        assert_eq!(Tracker::default().apply_plain_set_call(&with_copy.call()), None);
        for cut in 0..update.words.len() {
            assert_eq!(Tracker::default().apply_plain_set_call(&call_of(update.command, &update.words[..cut])), None);
        }
    }
}

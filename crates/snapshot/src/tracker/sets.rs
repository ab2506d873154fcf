//! Descriptor sets, kept in the object model's form.

use ash::vk::{self, DescriptorType, ObjectType};
use vkreplay_formats::record::long;
use vkreplay_formats::{Call, Command, Id, StructId, Value};
use vkreplay_model::set::{Content, DescriptorSet, Write, is_buffer};

use super::Tracker;
use super::objects::Saved;
use super::state::State;
use crate::words::OwnedCall;

/// The words of a `VkWriteDescriptorSet` that has no chain and one array.
struct PlainWrite<'a> {
    set: Id,
    binding: u32,
    element: u32,
    ty: DescriptorType,
    /// The words of one descriptor: an image's three, a buffer's five or a view's one.
    each: usize,
    descriptors: &'a [u32],
}

impl<'a> PlainWrite<'a> {
    #[inline(always)]
    fn take(words: &mut &'a [u32]) -> Option<Self> {
        let (&[set, binding, element, count, ty], rest) = words.split_first_chunk()?;
        let ty = DescriptorType::from_raw(ty as i32);
        let (each, pointer, descriptors) = match *rest {
            [0, 0, pointer, ref rest @ ..] if is_texel_buffer(ty) => (1, pointer, rest),
            [0, pointer, ref rest @ ..] if is_buffer(ty) => (5, pointer, rest),
            [pointer, ref rest @ ..] if is_image(ty) => (3, pointer, rest),
            _ => return None,
        };
        let (descriptors, rest) = descriptors.split_at_checked(count as usize * each)?;
        // The other arrays that follow are null, and then the chain ends.
        let (nulls, rest) = rest.split_at_checked([1, 3, 2][each / 2])?;
        *words = rest;
        let is_plain = pointer.checked_sub(1) == Some(count) && nulls.iter().all(|word| *word == 0);
        is_plain.then_some(Self { set: Id(set), binding, element, ty, each, descriptors })
    }

    /// As [`Write::parse`], into the room of `contents`.
    #[inline(always)]
    fn parse(&self, mut contents: Vec<Content>) -> Write {
        let id = |word: u32| (word != Id::NULL.0).then_some(Id(word));
        contents.clear();
        contents.extend(self.descriptors.chunks_exact(self.each).map(|words| match *words {
            [sampler, view, layout] => Content::Image {
                sampler: id(sampler),
                view: id(view),
                layout: vk::ImageLayout::from_raw(layout as i32),
            },
            [buffer, a, b, c, d] => Content::Buffer { buffer: id(buffer), offset: long(a, b), range: long(c, d) },
            _ => Content::Object(id(words[0])),
        }));
        Write { binding: self.binding, element: self.element, ty: self.ty, contents }
    }
}

fn is_texel_buffer(ty: DescriptorType) -> bool {
    matches!(ty, DescriptorType::UNIFORM_TEXEL_BUFFER | DescriptorType::STORAGE_TEXEL_BUFFER)
}

fn is_image(ty: DescriptorType) -> bool {
    use DescriptorType as Type;
    matches!(
        ty,
        Type::SAMPLER
            | Type::COMBINED_IMAGE_SAMPLER
            | Type::SAMPLED_IMAGE
            | Type::STORAGE_IMAGE
            | Type::INPUT_ATTACHMENT
    )
}

impl Tracker {
    /// Takes in the usual forms of the calls that games make for each draw, straight from their words.
    ///
    /// After `None` the call has to be decoded. Writes that were made by then are made again, to the same effect.
    #[inline]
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
        for _ in 1..pointer {
            let plain = PlainWrite::take(&mut words)?;
            if let Some(State::Set(set)) = self.objects.state_mut(set.unwrap_or(plain.set)) {
                let write = plain.parse(std::mem::take(&mut self.contents));
                set.write(&write, &self.clock);
                self.contents = write.contents;
            }
        }
        words.is_empty().then_some(())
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

#[cfg(test)]
mod tests {
    use ash::vk::Handle;
    use vkreplay_formats::Decoder;
    use vkreplay_formats::codec::encode::{self, HandlesAreIds};
    use vkreplay_formats::dispatch::{args, pointer, pointer_mut};

    use super::*;
    use crate::words::call_of;

    const TYPES: [DescriptorType; 3] =
        [DescriptorType::SAMPLED_IMAGE, DescriptorType::STORAGE_BUFFER, DescriptorType::UNIFORM_TEXEL_BUFFER];

    fn encoded(command: Command, given: &[u64]) -> OwnedCall {
        let mut words = Vec::new();
        // SAFETY: each use gives the command's arguments, whose pointers are to locals that outlive it.
        unsafe { encode::call(command, &args(given), 0, &mut HandlesAreIds, &mut words) }.unwrap();
        OwnedCall { command, implied: false, words }
    }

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

        let [plain, decoded] = [true, false].map(|is_plain| {
            let mut tracker = Tracker::default();
            tracker.decode(&creation.call()).unwrap();
            for call in [allocation.call(), update.call()] {
                match is_plain {
                    true => tracker.apply_plain_set_call(&call).unwrap(),
                    false => tracker.apply(&call, Decoder::default().decode(&call).unwrap()),
                }
            }
            let Some(State::Set(set)) = tracker.objects.state(Id(3)) else { panic!("there is no set") };
            Vec::from_iter((0..3).flat_map(|binding| set.written(binding)).map(|(at, it)| (at, it.clone())))
        });
        assert!(plain.len() == 6 && plain == decoded, "{plain:?}\n{decoded:?}");

        let copy = vk::CopyDescriptorSet::default();
        let with_copy = encoded(Command::UpdateDescriptorSets, &[device, 3, pointer(&writes), 1, pointer(&copy)]);
        assert_eq!(Tracker::default().apply_plain_set_call(&with_copy.call()), None);
        for cut in 0..update.words.len() {
            assert_eq!(Tracker::default().apply_plain_set_call(&call_of(update.command, &update.words[..cut])), None);
        }
    }
}

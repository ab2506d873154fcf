//! Descriptor sets, and the descriptors that the program has as bytes.

use ash::vk::{self, DescriptorType as Type};
use rustc_hash::FxHashSet;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::template::write_of;
use vkreplay_formats::typed::{self, Outgoing};
use vkreplay_formats::{Call, Command, Decoder, Id, Record};
use vkreplay_state::layout::Binding;
use vkreplay_state::set::{Content, Descriptor, DescriptorSet, step};

use super::restorer::Restorer;
use crate::need::Need;
use crate::objects::state::State;
use crate::objects::{Key, Object};
use crate::vulkan::device::{Answer, Destination};
use crate::words::call_of;

/// Consecutive descriptors of one type, laid out as a write takes them.
struct Run {
    ty: Type,
    elements: std::ops::Range<u32>,
    bytes: Vec<u8>,
}

impl Restorer<'_, '_> {
    pub(super) fn repeat_descriptor_calls(&mut self) {
        let (tracker, mut decoder) = (self.tracker, Decoder::default());
        for described in tracker.descriptors.current(&tracker.objects) {
            let call = call_of(Command::GetDescriptorEXT, &described.data);
            let is_usable = described.objects.first() == Some(&self.device);
            let (true, Ok(typed::Call::GetDescriptorEXT(decoded))) = (
                is_usable && described.objects.iter().all(|key| self.selection.has_address(*key)),
                decoder.typed(&call),
            ) else {
                continue;
            };
            let need = Need::Descriptor(self.plan.descriptors.len());
            self.plan.descriptors.push(decoded.descriptor().into());
            self.plan.link(Need::DescriptorBuffers, need);
            described.objects.iter().for_each(|key| self.plan.link(need, Need::Contents(*key)));
            self.section(need);
            self.out.write(Record::Call(call));
        }
    }

    /// Any of them may be in a heap, or be copied into one by the frames.
    pub(super) fn repeat_heap_descriptors(&mut self) {
        let (selection, device, mut reached) = (self.selection, self.device, FxHashSet::default());
        let live = self.tracker.live_heap_descriptors(|key| selection.is_intact(key));
        self.section(Need::DescriptorHeaps);
        for descriptor in live.into_iter().filter(|descriptor| descriptor.device == device) {
            self.out.write(Record::Call(call_of(descriptor.command, descriptor.words)));
            reached.extend(descriptor.objects);
        }
        reached.into_iter().for_each(|key| self.plan.link(Need::DescriptorHeaps, Need::Contents(key)));
    }

    pub(super) fn restore_sets(&mut self) {
        for (key, object) in self.objects() {
            let State::Set(set) = &object.state else { continue };
            self.section(Need::Exists(key));
            self.allocate_set(object, set);
            self.section(Need::Contents(key));
            for binding in set.layout.bindings() {
                for run in self.runs(key, set, binding) {
                    let mut arena = Arena::default();
                    let elements = arena.copy(&run.bytes);
                    let write = write_of(run.ty, run.elements.len() as u32, elements, &mut arena)
                        .dst_set(self.out.handle(object.id))
                        .dst_binding(binding.number)
                        .dst_array_element(run.elements.start);
                    self.out.update_descriptor_sets(&[write], &[]);
                }
            }
        }
    }

    fn allocate_set(&mut self, object: &Object, set: &DescriptorSet<Id, u64>) {
        let Some((allocation, names)) = object.calls.split_first() else { return };
        let layouts: Vec<_> =
            allocation.handles.iter().map(|(_, key)| self.out.handle(self.selection.id(*key))).collect();
        let counts = [set.variable_count];
        let mut variable = vk::DescriptorSetVariableDescriptorCountAllocateInfo::default().descriptor_counts(&counts);
        let pool = self.out.handle(self.selection.id(object.owner));
        let info = vk::DescriptorSetAllocateInfo::default().descriptor_pool(pool).set_layouts(&layouts);
        let info =
            if set.layout.bindings().iter().any(Binding::is_variable) { info.push_next(&mut variable) } else { info };
        self.out.destination.answer(Answer::Object(object.id));
        _ = self.out.allocate_descriptor_sets(&info);
        for name in names {
            self.out.write(Record::Call(Call { words: &self.selection.renamed(name), ..name.call.call() }));
        }
    }

    /// The written descriptors of a binding. One whose resource is gone is left unwritten, which is all that it is good
    /// for.
    fn runs(&mut self, key: Key, set: &DescriptorSet<Id, u64>, binding: &Binding) -> Vec<Run> {
        let mut runs = Vec::<Run>::new();
        for (element, descriptor) in set.written(binding.number) {
            let Some(bytes) = self.element(key, descriptor, !binding.immutable_samplers.is_empty()) else { continue };
            let (ty, end) = (descriptor.ty, element + step(descriptor.ty));
            match runs.last_mut().filter(|run| run.ty == ty && run.elements.end == element) {
                Some(run) => {
                    run.elements.end = end;
                    run.bytes.extend(bytes);
                }
                None => runs.push(Run { ty, elements: element..end, bytes }),
            }
        }
        runs
    }

    fn element(&mut self, set: Key, descriptor: &Descriptor<Id, u64>, has_immutable_sampler: bool) -> Option<Vec<u8>> {
        let mut named = Vec::new();
        let mut handle = |id: Option<Id>| {
            let Some(id) = id else { return Some(0) };
            named.push(
                self.tracker.objects.key_since(id, descriptor.stamp).filter(|key| self.selection.is_intact(*key))?,
            );
            Some(u64::from(id.0))
        };
        let slots = match descriptor.content {
            Content::Word(word) => return Some(word.to_vec()),
            Content::Image { .. } if has_immutable_sampler && descriptor.ty == Type::SAMPLER => return None,
            Content::Image { sampler, view, layout } => {
                vec![handle(sampler.filter(|_| !has_immutable_sampler))?, handle(view)?, layout.as_raw() as u32 as u64]
            }
            Content::Buffer { buffer, offset, range } => vec![handle(buffer)?, offset, range],
            Content::Object(object) => vec![handle(object)?],
        };
        named.into_iter().for_each(|key| self.plan.link(Need::Contents(set), Need::Contents(key)));
        // 32-bit x86 has no padding after an image's layout.
        let is_image = matches!(descriptor.content, Content::Image { .. });
        let size = if is_image { size_of::<vk::DescriptorImageInfo>() } else { size_of_val(&slots[..]) };
        Some(bytemuck::cast_slice(&slots)[..size].to_vec())
    }
}

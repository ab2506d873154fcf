//! What descriptor sets hold.
//!
//! | item | for |
//! | --- | --- |
//! | [`updates`], [`allocations`], [`SetCommand`] | what a call does to sets, alike for all its forms |
//! | [`contents`], [`Write`] | the descriptors of one write |
//! | [`Slots`] | any value for each descriptor of a set, as writes and copies move them |
//! | [`DescriptorSet`] | the descriptors of one set |
//! | [`Sets`] | those of all the sets of a trace |

mod calls;
mod slots;
mod table;
mod write;

use std::sync::Arc;

use ash::vk::{DescriptorType as Type, ObjectType};
use vkreplay_formats::Id;
use vkreplay_formats::typed::{Source, view};

pub use self::calls::{Allocation, BindPoints, SetCommand, Supply, Update, allocations, updates};
pub use self::slots::{Copied, Slots};
pub use self::table::Sets;
pub use self::write::{Content, TENSOR, TENSOR_VIEW, Write, contents, is_buffer, is_writable, step};
use crate::layout::{Binding, SetLayout, Span};

/// A written descriptor, with whatever its user wants to note about the update that wrote it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descriptor<R = Id, Stamp = ()> {
    /// In a mutable binding, the active type.
    pub ty: Type,
    pub content: Content<R>,
    pub stamp: Stamp,
}

impl<R: Clone, Stamp> Descriptor<R, Stamp> {
    /// The descriptor as it is at this element of a binding, whose immutable sampler wins over what an update says.
    pub fn in_binding(mut self, binding: &Binding<R>, element: u32) -> Self {
        if let (Content::Image { sampler, .. }, Some(immutable)) =
            (&mut self.content, binding.immutable_samplers.get(element as usize))
        {
            sampler.clone_from(immutable);
        }
        self
    }
}

/// A set or a set of push descriptors. It stores only what has been written, however large its layout.
#[derive(Clone, Debug)]
pub struct DescriptorSet<R = Id, Stamp = ()> {
    pub layout: Arc<SetLayout<R>>,
    pub variable_count: u32,
    slots: Slots<Descriptor<R, Stamp>>,
}

impl<R: Clone, Stamp: Clone> DescriptorSet<R, Stamp> {
    /// `variable_count` is zero for a set that was allocated without one.
    pub fn new(layout: Arc<SetLayout<R>>, variable_count: u32) -> Self {
        Self { layout, variable_count, slots: Slots::default() }
    }

    pub fn spans(&self, binding: u32, element: u32, count: u32) -> impl Iterator<Item = Span<'_, R>> {
        self.layout.spans(binding, element, count, self.variable_count)
    }

    pub fn get(&self, binding: u32, element: u32) -> Option<&Descriptor<R, Stamp>> {
        self.slots.get(binding, element)
    }

    /// The written descriptors of a binding, each after its element.
    pub fn written(&self, binding: u32) -> impl Iterator<Item = (u32, &Descriptor<R, Stamp>)> {
        self.slots.of_binding(binding)
    }

    /// The written descriptors of all bindings.
    pub fn descriptors(&self) -> impl Iterator<Item = &Descriptor<R, Stamp>> {
        self.slots.iter().map(|(_, descriptor)| descriptor)
    }

    pub fn written_count(&self) -> usize {
        self.slots.len()
    }

    pub fn write(&mut self, write: &Write<R>, stamp: &Stamp) {
        self.store((write.binding, write.element), write.ty, write.contents.iter().cloned(), stamp);
    }

    /// As [`write`](Self::write), straight from the call.
    pub fn apply<S: Source>(
        &mut self,
        write: view::WriteDescriptorSet<S>,
        resolve: impl Fn(ObjectType, u64) -> Option<R>,
        stamp: &Stamp,
    ) {
        let first = (write.dst_binding(), write.dst_array_element());
        self.store(first, write.descriptor_type(), contents(write, resolve), stamp);
    }

    /// Writes descriptors from this binding and element on. It allocates only for elements that were unwritten.
    pub fn store(
        &mut self,
        (binding, element): (u32, u32),
        ty: Type,
        mut contents: impl ExactSizeIterator<Item = Content<R>>,
        stamp: &Stamp,
    ) {
        let count = u32::try_from(contents.len()).unwrap_or(u32::MAX).saturating_mul(step(ty));
        for span in self.layout.spans(binding, element, count, self.variable_count) {
            for (element, content) in span.elements().step_by(step(ty) as usize).zip(&mut contents) {
                let descriptor = Descriptor { ty, content, stamp: stamp.clone() };
                self.slots.set(span.binding.number, element, Some(descriptor.in_binding(span.binding, element)));
            }
        }
    }

    /// The first half of a copy, whose source and destination may be one set. Each descriptor gets the stamp that
    /// `restamp` makes of its source's, which an immutable sampler does not have.
    pub fn copy_out<S: Source>(
        &self,
        copy: view::CopyDescriptorSet<S>,
        restamp: impl Fn(Option<&Stamp>) -> Stamp,
    ) -> Copied<Descriptor<R, Stamp>> {
        let mut copied = Vec::new();
        for span in self.spans(copy.src_binding(), copy.src_array_element(), copy.descriptor_count()) {
            if span.binding.is_immutable() {
                let samplers = span.binding.immutable_samplers.iter().skip(span.first as usize).cloned();
                let descriptor =
                    |it| Descriptor { ty: Type::SAMPLER, content: Content::sampler(it), stamp: restamp(None) };
                copied.extend((span.done..span.done + span.count).zip(samplers.map(descriptor)));
            } else {
                let descriptor = |source: &Descriptor<R, Stamp>| Descriptor {
                    stamp: restamp(Some(&source.stamp)),
                    ..source.clone()
                };
                copied.extend(self.slots.in_span(&span).map(|(index, source)| (index, descriptor(source))));
            }
        }
        copied
    }

    /// The second half. Where the source was unwritten, the destination becomes so.
    pub fn copy_in<S: Source>(&mut self, copy: view::CopyDescriptorSet<S>, copied: Copied<Descriptor<R, Stamp>>) {
        let (binding, element) = (copy.dst_binding(), copy.dst_array_element());
        let spans = self.layout.spans(binding, element, copy.descriptor_count(), self.variable_count);
        self.slots.copy_in_with(spans, copied, Descriptor::in_binding);
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::{self, Handle};
    use vkreplay_formats::typed::view_of;

    use super::*;
    use crate::layout::by_handle;
    use crate::layout::tests::layout;

    #[test]
    fn writes_and_copies_roll_over_and_a_copy_of_nothing_unwrites() {
        const TYPE: Type = Type::SAMPLED_IMAGE;
        let mut set = DescriptorSet::new(layout(&[(0, TYPE, 2), (3, TYPE, 3)]), 0);
        // A program may leave anything in a member that the type ignores.
        let image = vk::DescriptorImageInfo::default().sampler(Handle::from_raw(0xBAD));
        let images = [1, 2, 3, 4].map(|view| image.image_view(Handle::from_raw(view)));
        let write = vk::WriteDescriptorSet::default().dst_array_element(1).descriptor_type(TYPE).image_info(&images);
        set.apply(view_of::<view::WriteDescriptorSet, _>(&write), by_handle, &());
        let objects = |set: &DescriptorSet<u64>| {
            let object = |(binding, element)| Some(set.get(binding, element)?.content.objects().sum::<u64>());
            [(0, 0), (0, 1), (3, 0), (3, 1), (3, 2)].map(object)
        };
        assert_eq!(objects(&set), [None, Some(1), Some(2), Some(3), Some(4)]);

        let copy = vk::CopyDescriptorSet::default().dst_binding(3).descriptor_count(3);
        let copy = view_of::<view::CopyDescriptorSet, _>(&copy);
        set.copy_in(copy, set.copy_out(copy, |_| ()));
        assert_eq!(objects(&set), [None, Some(1), None, Some(1), Some(2)]);
    }
}

//! Descriptors, and the sets that hold them.

use std::collections::BTreeMap;
use std::sync::Arc;

use ash::vk::{self, DescriptorType as Type, ObjectType};
pub use vkreplay_formats::codec::template::TENSOR;
use vkreplay_formats::{Id, StructId, Value};

use crate::layout::{Binding, SetLayout, Span};

/// `VK_OBJECT_TYPE_TENSOR_VIEW_ARM`, which `ash` lacks.
pub const TENSOR_VIEW: ObjectType = ObjectType::from_raw(1_000_460_001);

/// What a descriptor points to. `None` is a null descriptor, or a member that its type ignores.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content<R = Id> {
    Image {
        sampler: Option<R>,
        view: Option<R>,
        layout: vk::ImageLayout,
    },
    /// The range may be `VK_WHOLE_SIZE`.
    Buffer {
        buffer: Option<R>,
        offset: u64,
        range: u64,
    },
    /// A buffer view, an acceleration structure or a tensor view.
    Object(Option<R>),
    /// Four bytes of an inline uniform block. Their element is their offset.
    Word([u8; 4]),
}

impl<R> Content<R> {
    /// From a `VkDescriptorImageInfo`.
    pub fn image(info: Value, resolve: impl Fn(ObjectType, Id) -> Option<R>) -> Self {
        Self::Image {
            sampler: resolve(ObjectType::SAMPLER, info.get("sampler").id()),
            view: resolve(ObjectType::IMAGE_VIEW, info.get("imageView").id()),
            layout: vk::ImageLayout::from_raw(info.get("imageLayout").i32()),
        }
    }

    pub fn sampler(sampler: Option<R>) -> Self {
        Self::Image { sampler, view: None, layout: vk::ImageLayout::UNDEFINED }
    }
}

/// A written descriptor, with whatever its user wants to note about the update that wrote it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descriptor<R = Id, Stamp = ()> {
    /// In a mutable binding, the active type.
    pub ty: Type,
    pub content: Content<R>,
    pub stamp: Stamp,
}

/// A `VkWriteDescriptorSet`. A trace holds a template's data as these too.
#[derive(Clone, Debug)]
pub struct Write<R = Id> {
    pub binding: u32,
    pub element: u32,
    pub ty: Type,
    pub contents: Vec<Content<R>>,
}

impl<R> Write<R> {
    /// Reads only the array that the type selects.
    pub fn parse(write: Value, resolve: impl Fn(ObjectType, Id) -> Option<R>) -> Self {
        let (ty, count) = (Type::from_raw(write.get("descriptorType").i32()), write.get("descriptorCount").u32());
        let objects = |array: Value, ty| array.ids().map(|id| Content::Object(resolve(ty, id))).collect();
        let structures = |id, ty| objects(write.chained(id).get("pAccelerationStructures"), ty);
        let buffer = |info: Value| Content::Buffer {
            buffer: resolve(ObjectType::BUFFER, info.get("buffer").id()),
            offset: info.get("offset").u64(),
            range: info.get("range").u64(),
        };
        let mut contents: Vec<_> = match ty {
            Type::INLINE_UNIFORM_BLOCK => {
                let data = write.chained(StructId::WriteDescriptorSetInlineUniformBlock).get("pData").bytes();
                data.as_chunks().0.iter().map(|word| Content::Word(*word)).collect()
            }
            Type::ACCELERATION_STRUCTURE_KHR => {
                structures(StructId::WriteDescriptorSetAccelerationStructureKHR, ObjectType::ACCELERATION_STRUCTURE_KHR)
            }
            Type::ACCELERATION_STRUCTURE_NV => {
                structures(StructId::WriteDescriptorSetAccelerationStructureNV, ObjectType::ACCELERATION_STRUCTURE_NV)
            }
            TENSOR => objects(write.chained(StructId::WriteDescriptorSetTensorARM).get("pTensorViews"), TENSOR_VIEW),
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                objects(write.get("pTexelBufferView"), ObjectType::BUFFER_VIEW)
            }
            _ if is_buffer(ty) => write.get("pBufferInfo").iter().map(buffer).collect(),
            _ => write.get("pImageInfo").iter().map(|info| Content::image(info, &resolve)).collect(),
        };
        contents.truncate((count / step(ty)) as usize);
        Self { binding: write.get("dstBinding").u32(), element: write.get("dstArrayElement").u32(), ty, contents }
    }
}

/// Whether a type is written from a `VkDescriptorBufferInfo`.
pub fn is_buffer(ty: Type) -> bool {
    matches!(
        ty,
        Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER | Type::UNIFORM_BUFFER_DYNAMIC | Type::STORAGE_BUFFER_DYNAMIC
    )
}

/// The elements from one [`Content`] to the next.
pub fn step(ty: Type) -> u32 {
    if ty == Type::INLINE_UNIFORM_BLOCK { 4 } else { 1 }
}

/// A set or a set of push descriptors. It stores only what has been written, however large its layout.
#[derive(Clone, Debug)]
pub struct DescriptorSet<R = Id, Stamp = ()> {
    pub layout: Arc<SetLayout<R>>,
    pub variable_count: u32,
    /// By binding and element.
    written: BTreeMap<(u32, u32), Descriptor<R, Stamp>>,
}

/// What a copy takes from its source: the written descriptors, each after its place among the copied elements.
pub struct Copied<R = Id, Stamp = ()> {
    count: u32,
    pub descriptors: Vec<(u32, Descriptor<R, Stamp>)>,
}

impl<R: Clone, Stamp: Clone> DescriptorSet<R, Stamp> {
    /// `variable_count` is zero for a set that was allocated without one.
    pub fn new(layout: Arc<SetLayout<R>>, variable_count: u32) -> Self {
        Self { layout, variable_count, written: BTreeMap::new() }
    }

    pub fn spans(&self, binding: u32, element: u32, count: u32) -> impl Iterator<Item = Span<'_, R>> {
        self.layout.spans(binding, element, count, self.variable_count)
    }

    pub fn get(&self, binding: u32, element: u32) -> Option<&Descriptor<R, Stamp>> {
        self.written.get(&(binding, element))
    }

    /// The written descriptors of a binding, each after its element.
    pub fn written(&self, binding: u32) -> impl Iterator<Item = (u32, &Descriptor<R, Stamp>)> {
        self.written.range((binding, 0)..=(binding, u32::MAX)).map(|(slot, descriptor)| (slot.1, descriptor))
    }

    pub fn written_count(&self) -> usize {
        self.written.len()
    }

    pub fn write(&mut self, write: &Write<R>, stamp: &Stamp) {
        let step = step(write.ty);
        let count = u32::try_from(write.contents.len()).unwrap_or(u32::MAX).saturating_mul(step);
        for span in self.layout.spans(write.binding, write.element, count, self.variable_count) {
            let contents = write.contents.iter().skip((span.done / step) as usize);
            for (element, content) in (span.first..span.first + span.count).step_by(step as usize).zip(contents) {
                let descriptor = Descriptor { ty: write.ty, content: content.clone(), stamp: stamp.clone() };
                self.written.insert((span.binding.number, element), settle(descriptor, span.binding, element));
            }
        }
    }

    /// The first half of a `VkCopyDescriptorSet`. Each copy gets the stamp that `restamp` makes of its source's, which
    /// an immutable sampler does not have.
    pub fn copy_out(
        &self,
        (binding, element): (u32, u32),
        count: u32,
        restamp: impl Fn(Option<&Stamp>) -> Stamp,
    ) -> Copied<R, Stamp> {
        let mut descriptors = Vec::new();
        for Span { binding, first, count, done } in self.spans(binding, element, count) {
            if binding.ty == Type::SAMPLER && !binding.immutable_samplers.is_empty() {
                let samplers = binding.immutable_samplers.iter().skip(first as usize);
                descriptors.extend((done..done + count).zip(samplers).map(|(place, sampler)| {
                    (
                        place,
                        Descriptor { ty: binding.ty, content: Content::sampler(sampler.clone()), stamp: restamp(None) },
                    )
                }));
                continue;
            }
            for (&(_, element), source) in self.written.range((binding.number, first)..(binding.number, first + count))
            {
                let (content, stamp) = (source.content.clone(), restamp(Some(&source.stamp)));
                descriptors.push((done + (element - first), Descriptor { ty: source.ty, content, stamp }));
            }
        }
        Copied { count, descriptors }
    }

    /// The second half. Where the source was unwritten, the destination becomes so.
    pub fn copy_in(&mut self, (binding, element): (u32, u32), copied: Copied<R, Stamp>) {
        let mut descriptors = copied.descriptors.into_iter().peekable();
        for Span { binding, first, count, done } in
            self.layout.spans(binding, element, copied.count, self.variable_count)
        {
            let slots = self.written.range((binding.number, first)..(binding.number, first + count));
            for slot in slots.map(|(slot, _)| *slot).collect::<Vec<_>>() {
                self.written.remove(&slot);
            }
            while let Some((place, descriptor)) = descriptors.next_if(|(place, _)| *place < done + count) {
                let element = first + (place - done);
                self.written.insert((binding.number, element), settle(descriptor, binding, element));
            }
        }
    }
}

/// An immutable sampler wins over whatever an update says.
pub(crate) fn settle<R: Clone, Stamp>(
    mut descriptor: Descriptor<R, Stamp>,
    binding: &Binding<R>,
    element: u32,
) -> Descriptor<R, Stamp> {
    if let (Content::Image { sampler, .. }, Some(immutable)) =
        (&mut descriptor.content, binding.immutable_samplers.get(element as usize))
    {
        sampler.clone_from(immutable);
    }
    descriptor
}

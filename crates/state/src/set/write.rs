//! The descriptors that a `VkWriteDescriptorSet` holds.

use ash::vk::{self, DescriptorType as Type, ObjectType};
use vkreplay_formats::Id;
pub use vkreplay_formats::codec::template::TENSOR;
use vkreplay_formats::typed::{Handle, Key, List, Source, Structure, view};

const RAW_TENSOR_VIEW: i32 = 1_000_460_001;
/// `VK_OBJECT_TYPE_TENSOR_VIEW_ARM`, which `ash` lacks.
pub const TENSOR_VIEW: ObjectType = ObjectType::from_raw(RAW_TENSOR_VIEW);

/// What a descriptor points to. `None` is a null descriptor, or a member that its type ignores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    /// Reads only the members that the type uses: a program may leave anything in the others.
    #[inline]
    pub fn image<S: Source>(
        ty: Type,
        info: view::DescriptorImageInfo<S>,
        resolve: impl Fn(ObjectType, u64) -> Option<R>,
    ) -> Self {
        let has_sampler = matches!(ty, Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER);
        let sampler = if has_sampler { object(ObjectType::SAMPLER, info.sampler(), &resolve) } else { None };
        if ty == Type::SAMPLER {
            return Self::sampler(sampler);
        }
        let view = object(ObjectType::IMAGE_VIEW, info.image_view(), &resolve);
        Self::Image { sampler, view, layout: info.image_layout() }
    }

    pub fn sampler(sampler: Option<R>) -> Self {
        Self::Image { sampler, view: None, layout: vk::ImageLayout::UNDEFINED }
    }

    /// The objects that it points to.
    pub fn objects(&self) -> impl Iterator<Item = &R> {
        let objects = match self {
            Self::Image { sampler, view, .. } => [sampler.as_ref(), view.as_ref()],
            Self::Buffer { buffer: object, .. } | Self::Object(object) => [object.as_ref(), None],
            Self::Word(_) => [None, None],
        };
        objects.into_iter().flatten()
    }
}

#[inline]
fn object<R>(ty: ObjectType, handle: impl Key, resolve: impl Fn(ObjectType, u64) -> Option<R>) -> Option<R> {
    if handle.key() == 0 { None } else { resolve(ty, handle.key()) }
}

/// The array that a write's type selects.
#[derive(Clone, Copy)]
enum Array<S: Source> {
    Images(List<S, view::DescriptorImageInfo>),
    Buffers(List<S, view::DescriptorBufferInfo>),
    BufferViews(List<S, vk::BufferView>),
    Structures(List<S, vk::AccelerationStructureKHR>),
    StructuresNV(List<S, vk::AccelerationStructureNV>),
    TensorViews(List<S, Handle<RAW_TENSOR_VIEW>>),
    Bytes(view::WriteDescriptorSetInlineUniformBlock<S>),
}

impl<S: Source> Array<S> {
    #[inline]
    fn of(write: view::WriteDescriptorSet<S>) -> Option<Self> {
        Some(match write.descriptor_type() {
            Type::INLINE_UNIFORM_BLOCK => Self::Bytes(write.chained::<view::WriteDescriptorSetInlineUniformBlock>()?),
            Type::ACCELERATION_STRUCTURE_KHR => Self::Structures(
                write.chained::<view::WriteDescriptorSetAccelerationStructureKHR>()?.acceleration_structures(),
            ),
            Type::ACCELERATION_STRUCTURE_NV => Self::StructuresNV(
                write.chained::<view::WriteDescriptorSetAccelerationStructureNV>()?.acceleration_structures(),
            ),
            TENSOR => Self::TensorViews(write.chained::<view::WriteDescriptorSetTensorARM>()?.tensor_views()),
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => Self::BufferViews(write.texel_buffer_view()),
            ty if is_buffer(ty) => Self::Buffers(write.buffer_info()),
            _ => Self::Images(write.image_info()),
        })
    }

    #[inline]
    fn len(self) -> usize {
        match self {
            Self::Images(list) => list.len(),
            Self::Buffers(list) => list.len(),
            Self::BufferViews(list) => list.len(),
            Self::Structures(list) => list.len(),
            Self::StructuresNV(list) => list.len(),
            Self::TensorViews(list) => list.len(),
            Self::Bytes(block) => block.data().len() / 4,
        }
    }
}

/// The descriptors of a write, in order. Nothing is allocated, and `resolve` is not asked about a null handle.
#[inline]
pub fn contents<S: Source, R>(
    write: view::WriteDescriptorSet<S>,
    resolve: impl Fn(ObjectType, u64) -> Option<R>,
) -> impl ExactSizeIterator<Item = Content<R>> {
    let (ty, array) = (write.descriptor_type(), Array::of(write).unwrap_or_else(|| Array::Images(write.image_info())));
    let count = array.len().min((write.descriptor_count() / step(ty)) as usize);
    (0..count).map(move |index| match array {
        Array::Images(list) => Content::image(ty, list.at(index), &resolve),
        Array::Buffers(list) => {
            let info = list.at(index);
            let buffer = object(ObjectType::BUFFER, info.buffer(), &resolve);
            Content::Buffer { buffer, offset: info.offset(), range: info.range() }
        }
        Array::BufferViews(list) => Content::Object(object(ObjectType::BUFFER_VIEW, list.at(index), &resolve)),
        Array::Structures(list) => {
            Content::Object(object(ObjectType::ACCELERATION_STRUCTURE_KHR, list.at(index), &resolve))
        }
        Array::StructuresNV(list) => {
            Content::Object(object(ObjectType::ACCELERATION_STRUCTURE_NV, list.at(index), &resolve))
        }
        Array::TensorViews(list) => Content::Object(object(TENSOR_VIEW, list.at(index), &resolve)),
        Array::Bytes(block) => Content::Word(block.data().as_chunks().0[index]),
    })
}

/// A write that outlasts its call.
#[derive(Clone, Debug)]
pub struct Write<R = Id> {
    pub binding: u32,
    pub element: u32,
    pub ty: Type,
    pub contents: Vec<Content<R>>,
}

impl<R> Write<R> {
    pub fn parse<S: Source>(
        write: view::WriteDescriptorSet<S>,
        resolve: impl Fn(ObjectType, u64) -> Option<R>,
    ) -> Self {
        Self {
            binding: write.dst_binding(),
            element: write.dst_array_element(),
            ty: write.descriptor_type(),
            contents: contents(write, resolve).collect(),
        }
    }
}

/// Whether a type is written from a `VkDescriptorBufferInfo`.
#[inline]
pub fn is_buffer(ty: Type) -> bool {
    matches!(
        ty,
        Type::UNIFORM_BUFFER | Type::STORAGE_BUFFER | Type::UNIFORM_BUFFER_DYNAMIC | Type::STORAGE_BUFFER_DYNAMIC
    )
}

/// Whether a shader can store through a descriptor of this type.
#[inline]
pub fn is_writable(ty: Type) -> bool {
    matches!(
        ty,
        Type::STORAGE_BUFFER | Type::STORAGE_BUFFER_DYNAMIC | Type::STORAGE_TEXEL_BUFFER | Type::STORAGE_IMAGE | TENSOR
    )
}

/// The elements from one [`Content`] to the next.
#[inline]
pub fn step(ty: Type) -> u32 {
    if ty == Type::INLINE_UNIFORM_BLOCK { 4 } else { 1 }
}

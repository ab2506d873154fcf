//! The types of members, and how each is read.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;

use ash::vk;

use super::source::Source;
use crate::StructId;

/// The type of a member, or of an array's elements.
pub trait Element {
    /// What reading it from `S` gives.
    type View<S: Source>: Copy;
    /// Its bytes in C.
    const SIZE: usize;

    /// # Safety
    /// `place` must be null or hold such an element.
    #[doc(hidden)]
    unsafe fn read<S: Source>(place: S) -> Self::View<S>;
}

/// A type that is laid out as in C: a number, a handle, or a structure of `ash`.
pub trait Raw: Copy {
    /// Which structure it is, if it can lead to more memory.
    const STRUCTURE: Option<StructId> = None;
}

/// A handle that `ash` lacks, by its `VkObjectType`. With zero, another member has the type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Handle<const TYPE: i32>(pub u64);

impl<const TYPE: i32> vk::Handle for Handle<TYPE> {
    const TYPE: vk::ObjectType = vk::ObjectType::from_raw(TYPE);

    fn as_raw(self) -> u64 {
        self.0
    }

    fn from_raw(raw: u64) -> Self {
        Self(raw)
    }
}

/// Makes elements of types that are one number: `Type: |bits| value;`.
macro_rules! scalars {
    ($($ty:ty: $from_bits:expr;)*) => {$(
        impl $crate::typed::Element for $ty {
            type View<S: $crate::typed::Source> = $ty;
            const SIZE: usize = size_of::<$ty>();

            #[inline(always)]
            unsafe fn read<S: $crate::typed::Source>(place: S) -> $ty {
                // SAFETY: the place holds a number of this size.
                ($from_bits)(unsafe { place.bits(size_of::<$ty>()) })
            }
        }

        impl $crate::typed::Raw for $ty {}
    )*};
}

macro_rules! handles {
    ($($ty:ty;)*) => {$(
        impl $crate::typed::Element for $ty {
            type View<S: $crate::typed::Source> = S::Handle<$ty>;
            const SIZE: usize = size_of::<$ty>();

            #[inline(always)]
            unsafe fn read<S: $crate::typed::Source>(place: S) -> S::Handle<$ty> {
                // SAFETY: the place holds a handle of this size.
                S::handle(unsafe { place.bits(size_of::<$ty>()) })
            }
        }

        impl $crate::typed::Raw for $ty {}
    )*};
}

pub(crate) use {handles, scalars};

scalars! {
    u8: |bits| bits as u8;
    u16: |bits| bits as u16;
    u32: |bits| bits as u32;
    i32: |bits| bits as i32;
    u64: std::convert::identity;
    i64: |bits| bits as i64;
    usize: |bits| bits as usize;
    f32: |bits| f32::from_bits(bits as u32);
    f64: f64::from_bits;
}

handles! {
    Handle<0>;
}

impl<T> Raw for *const T {}

/// `VkBool32`.
impl Element for bool {
    type View<S: Source> = bool;
    const SIZE: usize = 4;

    #[inline(always)]
    unsafe fn read<S: Source>(place: S) -> bool {
        // SAFETY: the place holds a `VkBool32`.
        unsafe { place.bits(4) != 0 }
    }
}

impl Element for vk::ClearColorValue {
    type View<S: Source> = Self;
    const SIZE: usize = 16;

    unsafe fn read<S: Source>(place: S) -> Self {
        // SAFETY: the place holds the union's 16 bytes.
        Self { uint32: bytemuck::try_pod_read_unaligned(unsafe { place.bytes_at(16) }).unwrap_or_default() }
    }
}

/// The bits of a colour, whichever type its components have.
pub fn color_words(color: vk::ClearColorValue) -> [u32; 4] {
    // SAFETY: each member of the union is four numbers of 32 bits, and any bits are a `u32`.
    unsafe { color.uint32 }
}

impl Element for vk::ClearValue {
    type View<S: Source> = Self;
    const SIZE: usize = 16;

    unsafe fn read<S: Source>(place: S) -> Self {
        // SAFETY: a colour is the union's largest member.
        Self { color: unsafe { vk::ClearColorValue::read(place) } }
    }
}

impl Raw for vk::ClearColorValue {}
impl Raw for vk::ClearValue {}

impl<T: Element, const N: usize> Element for [T; N] {
    type View<S: Source> = [T::View<S>; N];
    const SIZE: usize = T::SIZE * N;

    #[inline]
    unsafe fn read<S: Source>(place: S) -> Self::View<S> {
        // SAFETY: the place holds `N` elements.
        std::array::from_fn(|index| unsafe { T::read(place.element_at(index, T::SIZE)) })
    }
}

impl<T: Raw, const N: usize> Raw for [T; N] {}

/// A pointer to a `T`, as an array's element.
pub struct Indirect<T>(PhantomData<T>);

impl<T: Element> Element for Indirect<T> {
    type View<S: Source> = T::View<S>;
    const SIZE: usize = size_of::<usize>();

    #[inline(always)]
    unsafe fn read<S: Source>(place: S) -> T::View<S> {
        // SAFETY: the place holds a pointer that is null or leads to a `T`.
        unsafe { T::read(place.follow()) }
    }
}

/// A string as the program gave it: escape it before showing it. Null is empty.
#[derive(Clone, Copy)]
pub struct Text<S = ()> {
    place: S,
    most: usize,
}

impl<S: Source> Text<S> {
    /// # Safety
    /// `place` must be null, or hold a string that ends or `most` bytes.
    pub(crate) unsafe fn within(place: S, most: usize) -> Self {
        Self { place, most }
    }

    pub fn is_null(self) -> bool {
        self.place.is_absent()
    }

    pub fn bytes<'a>(self) -> &'a [u8]
    where
        S: 'a,
    {
        // SAFETY: `within` was promised this much.
        unsafe { self.place.bytes_at(self.place.text_length(self.most)) }
    }

    pub fn text<'a>(self) -> Cow<'a, str>
    where
        S: 'a,
    {
        String::from_utf8_lossy(self.bytes())
    }
}

impl<S: Source> fmt::Display for Text<S> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text())
    }
}

impl Element for Text {
    type View<S: Source> = Text<S>;
    const SIZE: usize = size_of::<usize>();

    unsafe fn read<S: Source>(place: S) -> Text<S> {
        // SAFETY: the place holds a pointer that is null or leads to a string that ends.
        unsafe { Text::within(place.follow(), usize::MAX) }
    }
}

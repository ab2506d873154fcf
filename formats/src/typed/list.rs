//! Arrays.

use std::marker::PhantomData;
use std::ops::Range;

use super::element::{Element, Raw};
use super::source::{Decoded, InMemory, Source};
use super::structure::Kind;
use crate::Value;

/// An array of `T`s in a call.
pub struct List<S, T> {
    first: S,
    len: usize,
    stride: usize,
    element: PhantomData<T>,
}

impl<S: Copy, T> Copy for List<S, T> {}

impl<S: Copy, T> Clone for List<S, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<S: Source, T: Element> List<S, T> {
    /// # Safety
    /// `first` must be null or lead to `count()` elements, `stride` bytes apart.
    #[inline(always)]
    pub(crate) unsafe fn new(first: S, count: impl FnOnce() -> usize, stride: usize) -> Self {
        Self { first, len: first.length(count), stride, element: PhantomData }
    }

    /// The part of an inline array that is in use.
    pub(crate) fn first_of(self, used: usize) -> Self {
        Self { len: self.len.min(used), ..self }
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.len
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.len == 0
    }

    /// Whether there is no array at all, which some members tell from an empty one.
    pub fn is_null(self) -> bool {
        self.first.is_absent()
    }

    #[inline(always)]
    pub(crate) fn place(self, index: usize) -> S {
        // SAFETY: the array has `len` elements.
        if index < self.len { unsafe { self.first.element_at(index, self.stride) } } else { self.first.absent() }
    }

    /// The element at `index`. Past the end, it reads as zero.
    #[inline(always)]
    pub fn at(self, index: usize) -> T::View<S> {
        // SAFETY: the place is null or an element's.
        unsafe { T::read(self.place(index)) }
    }

    #[inline(always)]
    pub fn get(self, index: usize) -> Option<T::View<S>> {
        (index < self.len).then(|| self.at(index))
    }

    #[inline(always)]
    pub fn iter(self) -> Iter<S, T> {
        Iter { list: self, left: 0..self.len }
    }

    pub fn to_vec(self) -> Vec<T::View<S>> {
        self.iter().collect()
    }
}

impl<'a, T> List<Value<'a>, T> {
    pub fn value(self) -> Value<'a> {
        self.first
    }
}

impl<S: InMemory, T: Kind<Ash: Raw>> List<S, T> {
    /// The structures as `ash` has them. Their pointers still lead into the call.
    pub fn to_raw(self) -> Vec<T::Ash> {
        // SAFETY: each place holds such a structure.
        (0..self.len).map(|index| unsafe { self.place(index).as_ptr().cast::<T::Ash>().read_unaligned() }).collect()
    }
}

impl<T: Element + Raw> List<Decoded<'_>, T> {
    /// Changes a number, a handle or a structure of numbers. Past the end, nothing changes.
    pub fn set(self, index: usize, element: T) {
        // SAFETY: the place is null or holds a `T`.
        unsafe { self.place(index).store(element) }
    }
}

impl<S: Source, T: Element> IntoIterator for List<S, T> {
    type Item = T::View<S>;
    type IntoIter = Iter<S, T>;

    #[inline(always)]
    fn into_iter(self) -> Iter<S, T> {
        self.iter()
    }
}

/// The elements of a [`List`].
pub struct Iter<S, T> {
    list: List<S, T>,
    left: Range<usize>,
}

impl<S: Copy, T> Clone for Iter<S, T> {
    fn clone(&self) -> Self {
        Self { list: self.list, left: self.left.clone() }
    }
}

impl<S: Source, T: Element> Iterator for Iter<S, T> {
    type Item = T::View<S>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        self.left.next().map(|index| self.list.at(index))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.left.size_hint()
    }
}

impl<S: Source, T: Element> DoubleEndedIterator for Iter<S, T> {
    fn next_back(&mut self) -> Option<Self::Item> {
        self.left.next_back().map(|index| self.list.at(index))
    }
}

impl<S: Source, T: Element> ExactSizeIterator for Iter<S, T> {}

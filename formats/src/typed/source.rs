//! Where a view's members come from.

use std::cell::Cell;
use std::fmt::Debug;
use std::hash::Hash;
use std::marker::PhantomData;

use ash::vk;

use crate::codec::template::TemplateWrites;
use crate::codec::value::Kind;
use crate::{Id, StructId, Value};

/// One value for machines with 64-bit pointers and one for 32-bit x86.
pub(crate) const fn abi(wide: usize, narrow: usize) -> usize {
    if size_of::<usize>() == 8 { wide } else { narrow }
}

/// A member's place among the recorded fields, and in C.
#[derive(Clone, Copy)]
pub struct Member {
    index: usize,
    offset: usize,
}

#[inline(always)]
pub(crate) const fn member(index: usize, wide: usize, narrow: usize) -> Member {
    Member { index, offset: abi(wide, narrow) }
}

/// What the generated methods are made of. Each unsafe method needs the place to be null or to hold what the method
/// takes it for. What is read from a null place is null or zero.
pub trait Place: Copy {
    fn absent(self) -> Self;
    fn is_absent(self) -> bool;
    unsafe fn member_at(self, member: Member) -> Self;
    /// From a pointer to what it leads to.
    unsafe fn follow(self) -> Self;
    /// From a template's `pData` to the writes that it stands for, with their count.
    unsafe fn template_writes(self) -> (Self, usize);
    unsafe fn element_at(self, index: usize, stride: usize) -> Self;
    /// The elements of the array here, which C gives as `count`.
    fn length(self, count: impl FnOnce() -> usize) -> usize;
    unsafe fn bits(self, size: usize) -> u64;
    unsafe fn bytes_at<'a>(self, count: usize) -> &'a [u8]
    where
        Self: 'a;
    /// The bytes of a string before its end, and no more than `most`.
    unsafe fn text_length(self, most: usize) -> usize;
    /// The next structure of the chain that a trace can hold.
    unsafe fn next_link(self) -> Option<(StructId, Self)>;
}

/// A handle or an [`Id`], for code that serves every [`Source`].
pub trait Key: Copy + Eq + Ord + Hash + Debug + Default {
    /// Zero for null.
    fn key(self) -> u64;
}

impl<H: vk::Handle + Copy + Eq + Ord + Hash + Debug + Default> Key for H {
    #[inline(always)]
    fn key(self) -> u64 {
        self.as_raw()
    }
}

impl Key for Id {
    #[inline(always)]
    fn key(self) -> u64 {
        self.0.into()
    }
}

/// A place in a call: encoded, or in C.
pub trait Source: Place {
    /// What stands for an object whose Vulkan handle is an `H`.
    type Handle<H: vk::Handle + Key>: Key;

    fn handle<H: vk::Handle + Key>(bits: u64) -> Self::Handle<H>;
}

/// A source that has been through a trace, where every pointer that Vulkan ignores is null.
pub trait Recorded: Source {}

/// A source in C.
pub trait InMemory: Source {
    fn as_ptr(self) -> *mut u8;
}

impl Place for Value<'_> {
    #[inline]
    fn absent(self) -> Self {
        self.null()
    }

    #[inline]
    fn is_absent(self) -> bool {
        self.is_null()
    }

    #[inline]
    unsafe fn member_at(self, member: Member) -> Self {
        self.child(member.index)
    }

    #[inline]
    unsafe fn follow(self) -> Self {
        self
    }

    unsafe fn template_writes(self) -> (Self, usize) {
        (self, self.len())
    }

    #[inline]
    unsafe fn element_at(self, index: usize, _: usize) -> Self {
        self.at(index)
    }

    #[inline]
    fn length(self, _: impl FnOnce() -> usize) -> usize {
        self.len()
    }

    #[inline]
    unsafe fn bits(self, _: usize) -> u64 {
        self.u64()
    }

    #[inline]
    unsafe fn bytes_at<'a>(self, _: usize) -> &'a [u8]
    where
        Self: 'a,
    {
        self.bytes()
    }

    unsafe fn text_length(self, _: usize) -> usize {
        self.bytes().len()
    }

    #[inline]
    unsafe fn next_link(self) -> Option<(StructId, Self)> {
        let link = self.chain().next()?;
        if let Kind::Struct(id) = link.kind() { Some((id, link)) } else { None }
    }
}

impl Source for Value<'_> {
    type Handle<H: vk::Handle + Key> = Id;

    #[inline]
    fn handle<H: vk::Handle + Key>(bits: u64) -> Id {
        Id(bits as u32)
    }
}

impl Recorded for Value<'_> {}

/// A place in C. [`Native`] and [`Decoded`] name its two kinds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pointer<'a, const DECODED: bool>(*mut u8, PhantomData<&'a ()>);

/// Arguments as a program gave them. They are only read, and need not be aligned: Wine passes on those of 32-bit code.
pub type Native<'a> = Pointer<'a, false>;

/// Arguments as [`NativeCall`](crate::codec::native::NativeCall) makes them. Like a [`Cell`], any copy can change them.
pub type Decoded<'a> = Pointer<'a, true>;

impl<const DECODED: bool> Pointer<'_, DECODED> {
    #[inline(always)]
    pub(crate) fn new<T>(place: *const T) -> Self {
        Self(place.cast_mut().cast(), PhantomData)
    }
}

impl Decoded<'_> {
    /// # Safety
    /// The place must be null or hold a `T`.
    #[inline(always)]
    pub(crate) unsafe fn store<T>(self, value: T) {
        if !self.0.is_null() {
            // SAFETY: decoded arguments are writable, and no reference to them is handed out.
            unsafe { self.0.cast::<T>().write_unaligned(value) }
        }
    }
}

impl<const DECODED: bool> Place for Pointer<'_, DECODED> {
    #[inline(always)]
    fn absent(self) -> Self {
        Self::new(std::ptr::null::<u8>())
    }

    #[inline(always)]
    fn is_absent(self) -> bool {
        self.0.is_null()
    }

    #[inline(always)]
    unsafe fn member_at(self, member: Member) -> Self {
        if self.0.is_null() { self } else { Self::new(self.0.wrapping_add(member.offset)) }
    }

    #[inline(always)]
    unsafe fn follow(self) -> Self {
        // SAFETY: the place holds a pointer.
        if self.0.is_null() { self } else { Self::new(unsafe { self.0.cast::<*const u8>().read_unaligned() }) }
    }

    unsafe fn template_writes(self) -> (Self, usize) {
        // SAFETY: only a recorded source is asked, and the decoder puts this structure there.
        let data = unsafe { self.0.cast::<TemplateWrites>().as_ref() };
        data.map_or((self, 0), |data| (Self::new(data.writes), data.count as usize))
    }

    #[inline(always)]
    unsafe fn element_at(self, index: usize, stride: usize) -> Self {
        if self.0.is_null() { self } else { Self::new(self.0.wrapping_add(index * stride)) }
    }

    #[inline(always)]
    fn length(self, count: impl FnOnce() -> usize) -> usize {
        if self.0.is_null() { 0 } else { count() }
    }

    #[inline(always)]
    unsafe fn bits(self, size: usize) -> u64 {
        // SAFETY: the place holds a number of this size.
        unsafe {
            match size {
                _ if self.0.is_null() => 0,
                1 => self.0.read().into(),
                2 => self.0.cast::<u16>().read_unaligned().into(),
                4 => self.0.cast::<u32>().read_unaligned().into(),
                _ => self.0.cast::<u64>().read_unaligned(),
            }
        }
    }

    #[inline(always)]
    unsafe fn bytes_at<'a>(self, count: usize) -> &'a [u8]
    where
        Self: 'a,
    {
        // SAFETY: the place holds this many bytes. Data, code and text are replaced, never changed where they lie.
        if self.0.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(self.0, count) } }
    }

    unsafe fn text_length(self, most: usize) -> usize {
        // SAFETY: the place holds a string that ends, or `most` bytes.
        if self.0.is_null() { 0 } else { (0..most).find(|at| unsafe { self.0.add(*at).read() } == 0).unwrap_or(most) }
    }

    #[inline]
    unsafe fn next_link(self) -> Option<(StructId, Self)> {
        const NEXT: Member = Member { index: 0, offset: std::mem::offset_of!(vk::BaseInStructure, p_next) };
        let mut link = self;
        // SAFETY: every structure of a chain starts with `sType` and `pNext`.
        unsafe {
            loop {
                link = Some(link.member_at(NEXT).follow()).filter(|next| !next.is_absent())?;
                if let Some(id) = StructId::chainable(link.bits(4) as u32) {
                    return Some((id, link));
                }
            }
        }
    }
}

impl<const DECODED: bool> Source for Pointer<'_, DECODED> {
    type Handle<H: vk::Handle + Key> = H;

    #[inline(always)]
    fn handle<H: vk::Handle + Key>(bits: u64) -> H {
        H::from_raw(bits)
    }
}

impl<const DECODED: bool> InMemory for Pointer<'_, DECODED> {
    #[inline(always)]
    fn as_ptr(self) -> *mut u8 {
        self.0
    }
}

impl Recorded for Decoded<'_> {}

/// An encoded source that remembers the last member that was read, for [`View::place_of`](super::View::place_of).
#[derive(Clone, Copy)]
pub struct Probe<'a, 'b> {
    pub(super) value: Value<'a>,
    pub(super) last: &'b Cell<Value<'a>>,
}

impl<'a> Probe<'a, '_> {
    fn visit(self, value: Value<'a>) -> Self {
        self.last.set(value);
        Self { value, ..self }
    }
}

impl Place for Probe<'_, '_> {
    fn absent(self) -> Self {
        self.visit(self.value.null())
    }

    fn is_absent(self) -> bool {
        self.value.is_null()
    }

    unsafe fn member_at(self, member: Member) -> Self {
        self.visit(self.value.child(member.index))
    }

    unsafe fn follow(self) -> Self {
        self
    }

    unsafe fn template_writes(self) -> (Self, usize) {
        (self, self.value.len())
    }

    unsafe fn element_at(self, index: usize, _: usize) -> Self {
        self.visit(self.value.at(index))
    }

    fn length(self, _: impl FnOnce() -> usize) -> usize {
        self.value.len()
    }

    unsafe fn bits(self, _: usize) -> u64 {
        self.value.u64()
    }

    unsafe fn bytes_at<'c>(self, _: usize) -> &'c [u8]
    where
        Self: 'c,
    {
        self.value.bytes()
    }

    unsafe fn text_length(self, _: usize) -> usize {
        self.value.bytes().len()
    }

    unsafe fn next_link(self) -> Option<(StructId, Self)> {
        // SAFETY: an encoded value is read with bounds checks.
        unsafe { self.value.next_link() }.map(|(id, link)| (id, self.visit(link)))
    }
}

impl Source for Probe<'_, '_> {
    type Handle<H: vk::Handle + Key> = Id;

    fn handle<H: vk::Handle + Key>(bits: u64) -> Id {
        Id(bits as u32)
    }
}

impl Recorded for Probe<'_, '_> {}

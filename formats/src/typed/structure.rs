//! What all views have in common, and `pNext` chains.

use std::cell::Cell;

use ash::vk;

use super::element::{Element, Raw};
use super::source::{Decoded, InMemory, Native, Place, Probe, Source};
use crate::codec::arena::Arena;
use crate::codec::raw;
use crate::{StructId, Value};

/// Names a structure: a type of [`view`](super::view) with no source, as in `chained::<view::MemoryAllocateFlagsInfo>()`.
pub trait Kind: Element {
    const ID: StructId;
    /// The same structure in `ash`, or `()` if it is newer.
    type Ash;
}

/// The view of a call or a structure.
pub trait View: Copy {
    type Source: Source;
    /// The type that names it.
    type Kind: Element;

    fn source(self) -> Self::Source;

    /// The encoded value, for what goes through all members, such as [`Value::each_handle`].
    #[inline]
    fn value<'a>(self) -> Value<'a>
    where
        Self: View<Source = Value<'a>>,
    {
        self.source()
    }

    /// The encoded member that `read` ends on, for its [`Value::position`]: `submit.place_of(|it| it.fence())`.
    fn place_of<'a, T>(self, read: impl FnOnce(<Self::Kind as Element>::View<Probe<'a, '_>>) -> T) -> Value<'a>
    where
        Self: View<Source = Value<'a>>,
    {
        let last = Cell::new(self.source());
        // SAFETY: the value is of this view's kind.
        read(unsafe { Self::Kind::read(Probe { value: self.source(), last: &last }) });
        last.get()
    }
}

/// Declares the view of a command, or of a structure with its size and its type in `ash`.
macro_rules! declare_view {
    ($name:ident) => {
        declare_view!($name, 0);

        impl<S> From<$name<S>> for Call<S> {
            #[inline(always)]
            fn from(view: $name<S>) -> Self {
                Self::$name(view)
            }
        }
    };
    ($name:ident, $size:expr, $ash:ty) => {
        declare_view!($name, $size);

        impl Kind for $name {
            const ID: crate::StructId = crate::StructId::$name;
            type Ash = $ash;
        }
    };
    ($name:ident, $size:expr) => {
        #[derive(Clone, Copy)]
        #[repr(transparent)]
        pub struct $name<S = ()>(S);

        impl Element for $name {
            type View<S: Source> = $name<S>;
            const SIZE: usize = $size;

            #[inline(always)]
            unsafe fn read<S: Source>(place: S) -> $name<S> {
                $name(place)
            }
        }

        impl<S: Source> View for $name<S> {
            type Source = S;
            type Kind = $name;

            #[inline(always)]
            fn source(self) -> S {
                self.0
            }
        }
    };
}

pub(crate) use declare_view;

/// The view of a structure.
pub trait Structure: View<Kind: Kind> {
    /// The first `T` in its `pNext` chain.
    #[inline]
    fn chained<T: Kind>(self) -> Option<T::View<Self::Source>> {
        self.chain().find_map(AnyStructure::downcast::<T>)
    }

    /// The structures in its `pNext` chain that a trace can hold.
    #[inline]
    fn chain(self) -> impl Iterator<Item = AnyStructure<Self::Source>> {
        self.any().chain()
    }

    #[inline]
    fn any(self) -> AnyStructure<Self::Source> {
        AnyStructure { id: Self::Kind::ID, place: self.source() }
    }

    /// A copy as `ash` has it. Its pointers still lead into the call.
    #[inline]
    fn raw(self) -> <Self::Kind as Kind>::Ash
    where
        Self::Source: InMemory,
        <Self::Kind as Kind>::Ash: Raw + Default,
    {
        let place = self.source().as_ptr().cast::<<Self::Kind as Kind>::Ash>();
        // SAFETY: the place holds this structure.
        if place.is_null() { Default::default() } else { unsafe { place.read_unaligned() } }
    }

    /// Changes it. [`Arena::keep`] gives pointers that last as long as the call.
    #[inline]
    fn edit<'a, T>(self, change: impl FnOnce(&mut <Self::Kind as Kind>::Ash) -> T) -> T
    where
        Self: View<Source = Decoded<'a>>,
        <Self::Kind as Kind>::Ash: Raw + Default,
    {
        let mut copy = self.raw();
        let outcome = change(&mut copy);
        // SAFETY: the place is null or holds this structure.
        unsafe { self.source().store(copy) };
        outcome
    }

    /// Takes every `T` out of its chain, and gives the first.
    fn take<'a, T: Kind>(self) -> Option<T::View<Decoded<'a>>>
    where
        Self: View<Source = Decoded<'a>>,
    {
        let found = self.chained::<T>();
        self.any().unlink(|id| id == T::ID);
        found
    }

    /// Puts a copy of `link`, which has no chain of its own, at the front of its chain.
    fn link<'a, T: Raw + vk::TaggedStructure>(self, arena: &mut Arena, link: &T)
    where
        Self: View<Source = Decoded<'a>>,
    {
        if let Some(head) = self.any().header() {
            let copy = arena.keep(std::slice::from_ref(link)).cast::<vk::BaseOutStructure>();
            // SAFETY: both start with `sType` and `pNext`, and both are writable.
            unsafe { (*copy).p_next = (&raw mut (*head).p_next).replace(copy) };
        }
    }
}

impl<V: View<Kind: Kind>> Structure for V {}

/// The view of a structure that was built with `ash`.
pub fn view_of<K: Kind, T: Raw>(structure: &T) -> K::View<Native<'_>> {
    const { assert!(matches!(T::STRUCTURE, Some(id) if id as u16 == K::ID as u16), "another structure's view") };
    // SAFETY: the structure is a `K`, as was just checked.
    unsafe { K::read(Native::new(structure)) }
}

/// A structure whose type is known only at run time.
#[derive(Clone, Copy)]
pub struct AnyStructure<S> {
    pub(super) id: StructId,
    pub(super) place: S,
}

impl<S: Source> AnyStructure<S> {
    pub fn id(self) -> StructId {
        self.id
    }

    pub fn source(self) -> S {
        self.place
    }

    /// Its view, if it is a `T`.
    #[inline]
    pub fn downcast<T: Kind>(self) -> Option<T::View<S>> {
        // SAFETY: the place holds the structure that `id` names.
        (self.id == T::ID).then(|| unsafe { T::read(self.place) })
    }

    /// See [`Structure::chain`].
    #[inline]
    pub fn chain(self) -> impl Iterator<Item = Self> {
        // SAFETY: only a structure with an `sType` is asked, and every link has one.
        let next = |link: &Self| unsafe { link.place.next_link() }.map(|(id, place)| Self { id, place });
        std::iter::successors(self.id.def().structure_type.and_then(|_| next(&self)), next)
    }
}

impl AnyStructure<Decoded<'_>> {
    fn header(self) -> Option<*mut vk::BaseOutStructure<'static>> {
        (self.id.def().structure_type.is_some() && !self.place.is_absent()).then(|| self.place.as_ptr().cast())
    }

    /// Takes the structures that `unwanted` picks out of its chain.
    pub fn unlink(self, mut unwanted: impl FnMut(StructId) -> bool) {
        let Some(head) = self.header() else { return };
        let picked = |ty: vk::StructureType| StructId::chainable(ty.as_raw() as u32).is_some_and(&mut unwanted);
        // SAFETY: a decoded chain is valid and writable.
        unsafe { raw::unlink(&mut *(&raw mut (*head).p_next).cast(), picked) }
    }
}

impl<'a> Value<'a> {
    /// Its view, if it is a `T`.
    pub fn downcast<T: Kind>(self) -> Option<T::View<Self>> {
        let crate::codec::value::Kind::Struct(id) = self.kind() else { return None };
        AnyStructure { id, place: self }.downcast::<T>()
    }
}

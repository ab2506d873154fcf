//! Making a [`Call`] of each source, and taking it apart.

use ash::vk;

use super::element::Element;
use super::source::{Decoded, InMemory, Native, Source, member};
use super::{Call, walk};
use crate::codec::arena::Arena;
use crate::codec::native::NativeCall;
use crate::codec::raw;
use crate::codec::value::Kind;
use crate::dispatch::Args;
use crate::schema::Ty;
use crate::{Command, Value};

/// What a [`Call`] is in memory: its variants are in the order of [`Command`]'s, and each holds only a source.
#[derive(Clone, Copy)]
#[repr(C)]
struct Parts<S>(Command, S);

impl<S: Source> Call<S> {
    /// # Safety
    /// `source` must hold the arguments of `command`.
    #[inline(always)]
    unsafe fn new(command: Command, source: S) -> Self {
        const { assert!(size_of::<Self>() == size_of::<Parts<S>>()) };
        // SAFETY: the layout of a `repr(C, u16)` enum is that of its tag and its payload side by side.
        unsafe { std::mem::transmute_copy(&Parts(command, source)) }
    }

    #[inline(always)]
    fn parts(self) -> Parts<S> {
        // SAFETY: as in `new`.
        unsafe { std::mem::transmute_copy(&self) }
    }

    #[inline(always)]
    pub fn command(self) -> Command {
        self.parts().0
    }

    #[inline(always)]
    pub fn source(self) -> S {
        self.parts().1
    }

    /// The command buffer that the call is made on, if its first argument is one.
    #[inline]
    pub fn command_buffer(self) -> Option<S::Handle<vk::CommandBuffer>> {
        let first = self.command().def().inputs.first()?;
        // SAFETY: the first argument is a command buffer.
        matches!(first.ty, Ty::Handle(vk::ObjectType::COMMAND_BUFFER))
            .then(|| unsafe { vk::CommandBuffer::read(self.source().member_at(member(0, 0, 0))) })
    }
}

impl<'a> Value<'a> {
    /// The typed view of what [`Decoder::decode`](crate::Decoder::decode) gave; `None` for anything inside a call.
    #[inline]
    pub fn call(self) -> Option<Call<Self>> {
        let Kind::Call(command) = self.kind() else { return None };
        // SAFETY: the value is a call of this command.
        Some(unsafe { Call::new(command, self) })
    }
}

impl crate::Decoder {
    /// As [`decode`](Self::decode), with a method for each argument.
    #[inline]
    pub fn typed<'a>(&'a mut self, call: &crate::Call<'a>) -> Result<Call<Value<'a>>, crate::Malformed> {
        // SAFETY: the value is a call of this command.
        self.decode(call).map(|value| unsafe { Call::new(call.command, value) })
    }
}

impl<'a> Call<Value<'a>> {
    /// The encoded value, for its [`result`](Value::result) and for what goes through all members.
    #[inline]
    pub fn value(self) -> Value<'a> {
        self.source()
    }
}

impl<S: InMemory> Call<S> {
    /// The arguments as they are now, for [`dispatch::call`](crate::dispatch::call).
    #[inline(always)]
    pub fn args(self) -> Args {
        // SAFETY: a call in C is made from a whole row of slots.
        unsafe { self.source().as_ptr().cast::<Args>().read() }
    }
}

impl<'a> Call<Native<'a>> {
    /// # Safety
    /// `args` must be valid for `command`, and all that they lead to must last for `'a`.
    #[inline(always)]
    pub unsafe fn native(command: Command, args: &'a Args) -> Self {
        // SAFETY: the slots are this command's.
        unsafe { Self::new(command, Native::new(args)) }
    }
}

impl<'a> Call<Decoded<'a>> {
    /// # Safety
    /// `args` must be as [`NativeCall`] makes them for `command`, and all that they lead to must be writable for `'a`.
    #[inline(always)]
    pub unsafe fn decoded(command: Command, args: &'a mut Args) -> Self {
        // SAFETY: the slots are this command's.
        unsafe { Self::new(command, Decoded::new(std::ptr::from_mut(args))) }
    }

    /// The output of a command that creates exactly one object.
    fn only_output(self) -> Option<(ash::vk::ObjectType, Decoded<'a>)> {
        use crate::schema::{Class, Field, Len, Shape, Ty};
        let def = self.command().def();
        let (Class::Create, &[Field { ty: Ty::Handle(ty), shape: Shape::Pointer(Len::One), offset, .. }]) =
            (def.class, def.outputs)
        else {
            return None;
        };
        Some((ty, Decoded::new(self.args()[usize::from(offset) / size_of::<u64>()] as *const u64)))
    }

    /// The type and the handle of the object, if the command creates exactly one.
    pub fn created(self) -> Option<(ash::vk::ObjectType, u64)> {
        // SAFETY: the output is null or has room for one handle.
        self.only_output().map(|(ty, place)| (ty, unsafe { super::Place::bits(place, Ty::Handle(ty).size()) }))
    }

    /// Gives the handle that [`Call::created`] reads.
    pub fn set_created(self, handle: u64) {
        let output = self.only_output().filter(|(_, place)| !place.as_ptr().is_null());
        // SAFETY: the output has room for one handle.
        output.inspect(|(ty, place)| unsafe { raw::write_handle(*ty, place.as_ptr(), handle) });
    }

    /// A copy with inputs of its own, which shares the outputs. `arena` must not be reset while it is in use.
    pub fn copy_into(self, arena: &mut Arena) -> Self {
        // SAFETY: the slots are a copy of this call's, and the walk replaces each pointer before it follows it.
        unsafe {
            let copy = Self::new(self.command(), Decoded::new(arena.copy(&[self.args()])));
            walk::copy_inputs(copy, arena);
            copy
        }
    }

    /// # Safety
    /// `args` must be a row of slots for `command` that lasts for `'a`, as for [`Call::decoded`].
    pub(super) unsafe fn at(command: Command, args: *mut Args) -> Self {
        // SAFETY: the slots are this command's.
        unsafe { Self::new(command, Decoded::new(args)) }
    }
}

impl NativeCall {
    /// The call, to change it.
    #[inline]
    pub fn call(&mut self) -> Call<Decoded<'_>> {
        // SAFETY: the decoder has made the slots, and all else is in the arena beside them.
        unsafe { Call::decoded(self.command, &mut self.args) }
    }

    /// The call, to read it.
    #[inline]
    pub fn view(&self) -> Call<Native<'_>> {
        // SAFETY: as in `call`.
        unsafe { Call::native(self.command, &self.args) }
    }
}

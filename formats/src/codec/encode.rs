//! From C arguments to words. The arguments need not be aligned, so no reference to them is made.

use std::convert::Infallible;
use std::ffi::CStr;

use ash::vk;

use super::arena::Arena;
use super::liveness::{Fact, Facts, Scope};
use super::raw::{self, read, read_handle};
use super::template;
use super::unrolled::{Fields, with_inputs, with_members};
use crate::dispatch::Args;
use crate::record::{Id, halves, push_bytes};
use crate::schema::{Command, Field, Live, Returns, Shape, StructDef, StructId, Ty};
use crate::{Malformed, limits};

/// Gives handles their ids. It is never asked about a null handle.
pub trait Namer: Facts {
    /// The id of an input, or [`Id::INVALID`].
    fn id(&mut self, ty: vk::ObjectType, handle: u64) -> Id;
    /// The id of an output.
    fn output_id(&mut self, ty: vk::ObjectType, handle: u64) -> Id;
}

/// For calls that are made up rather than captured, whose handles already are ids.
pub struct HandlesAreIds;

impl Facts for HandlesAreIds {
    fn fact(&self, _: vk::ObjectType, _: u64) -> Fact {
        Fact::None
    }
}

impl Namer for HandlesAreIds {
    fn id(&mut self, _: vk::ObjectType, handle: u64) -> Id {
        Id(handle as u32)
    }

    fn output_id(&mut self, _: vk::ObjectType, handle: u64) -> Id {
        Id(handle as u32)
    }
}

/// Appends a call's inputs to `words`. It fails only when they are past a limit.
///
/// # Safety
/// `args` must be valid for the command, but for what Vulkan ignores.
pub unsafe fn inputs(
    command: Command,
    args: &Args,
    namer: &mut impl Namer,
    words: &mut Vec<u32>,
) -> Result<(), Malformed> {
    let scope = Scope::of_command(command, args, namer);
    let mut encoder = Encoder { words, namer, output: false, problem: None };
    // SAFETY: the slots are what the command's inputs describe.
    unsafe { with_inputs!(command, |inputs| encoder.fields(inputs, args.as_ptr().cast(), scope)) };
    encoder.problem.map_or(Ok(()), Err)
}

/// Appends a call's result and its outputs. The outputs of a failed call are undefined, so they are written as null.
///
/// # Safety
/// `args` must be those of a call that has returned `result`.
pub unsafe fn outputs(
    command: Command,
    args: &Args,
    result: u64,
    namer: &mut impl Namer,
    words: &mut Vec<u32>,
) -> Result<(), Malformed> {
    let def = command.def();
    match def.returns {
        Returns::Nothing => {}
        Returns::Result | Returns::U32 => words.push(result as u32),
        Returns::U64 => words.extend(halves(result)),
    }
    let unfinished = [vk::Result::TIMEOUT, vk::Result::NOT_READY].contains(&vk::Result::from_raw(result as i32));
    if def.returns == Returns::Result && ((result as i32) < 0 || unfinished) && !def.outputs_survive_errors {
        words.extend(def.outputs.iter().map(|_| 0));
    } else if !def.outputs.is_empty() {
        let scope = Scope::of_command(command, args, namer);
        let mut encoder = Encoder { words, namer, output: true, problem: None };
        // SAFETY: the slots are what the command's outputs describe, and the driver has filled those in.
        unsafe { encoder.fields(def.outputs, args.as_ptr().cast(), scope) };
        return encoder.problem.map_or(Ok(()), Err);
    }
    Ok(())
}

/// Appends a whole call.
///
/// # Safety
/// As [`inputs`] and [`outputs`].
pub unsafe fn call(
    command: Command,
    args: &Args,
    result: u64,
    namer: &mut impl Namer,
    words: &mut Vec<u32>,
) -> Result<(), Malformed> {
    // SAFETY: the arguments are those of a call of this command, which has returned `result`.
    unsafe { inputs(command, args, namer, words).and_then(|()| outputs(command, args, result, namer, words)) }
}

/// Every method is unsafe for one reason: `base` or `first` must lead to what the field or structure describes.
struct Encoder<'a, N> {
    words: &'a mut Vec<u32>,
    namer: &'a mut N,
    output: bool,
    problem: Option<Malformed>,
}

impl<N: Namer> Encoder<'_, N> {
    unsafe fn fields(&mut self, fields: impl Fields, base: *const u8, scope: Scope) {
        let Ok(()) = fields.each::<Infallible>(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |field| {
                // SAFETY: the field is one of the structure at `base`.
                unsafe { self.field(field, base, scope) };
                Ok(())
            },
        );
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn field(&mut self, field: &Field, base: *const u8, scope: Scope) {
        // SAFETY: offsets and shapes describe the structure at `base`, and pointers are followed only when live.
        unsafe {
            let live = match field.live {
                Live::Always => true,
                Live::When(selector, values) => values.contains(&read(base, selector)),
                Live::If(condition) => scope.holds(condition),
            };
            match (field.shape, field.ty) {
                // Only one-word fields and pointers can be ignored.
                _ if !live => self.words.push(0),
                (Shape::Inline, Ty::U32 | Ty::I32 | Ty::F32 | Ty::Bool | Ty::Enum(_) | Ty::Flags(_)) => {
                    self.words.push(read(base, field.offset));
                }
                (Shape::Inline, Ty::U64) => self.words.extend(halves(read(base, field.offset))),
                (Shape::Inline, Ty::Handle(ty)) => {
                    self.handle(field, ty, read_handle(ty, base.add(field.offset.into())))
                }
                _ => self.live_field(field, base, scope),
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn live_field(&mut self, field: &Field, base: *const u8, scope: Scope) {
        // SAFETY: the field is live, so what it leads to is as long as its count says.
        unsafe {
            let place = base.add(field.offset.into());
            let target = || read::<*const u8>(place, 0);
            let count = |at| read::<u32>(base, at) as usize;
            match field.shape {
                Shape::Inline => self.elements(field, base, place, 1, scope),
                Shape::Variant => self.pointer(field, base, place, 1, scope),
                Shape::Array(capacity, used) => self.array(field, base, capacity.into(), used.map(count), scope),
                _ if target().is_null() => self.words.push(0),
                Shape::Pointer(len) => {
                    let count = raw::count(len, base).unwrap_or_else(|| scope.texel_bytes(base, self.namer));
                    self.pointer(field, base, target(), count, scope);
                }
                Shape::Strided(total, stride) => {
                    for index in 0..self.length(count(total), field.ty.size()) {
                        self.elements(field, base, target().add(index * count(stride)), 1, scope);
                    }
                }
                Shape::Pointers(total) | Shape::PerGeometry(total, _) => {
                    for index in 0..self.length(count(total), size_of::<*const u8>()) {
                        let inner = match field.shape {
                            Shape::PerGeometry(_, infos) => raw::geometry_count(base, infos, index),
                            _ => 1,
                        };
                        self.pointer(field, base, read(target().add(index * size_of::<*const u8>()), 0), inner, scope);
                    }
                }
                Shape::Template(handle) => self.template(read(base, handle), target(), scope),
            }
        }
    }

    /// Writes a pointer's word, and gives the number of elements to write after it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn length(&mut self, count: usize, element_size: usize) -> usize {
        let fits = count
            .checked_mul(element_size)
            .is_some_and(|size| size.saturating_add(self.words.len() * 4) <= limits::CALL_BYTES);
        if !fits {
            self.problem = Some(Malformed::Limit("the size of a call"));
        }
        let count = if fits { count } else { 0 };
        self.words.push(count as u32 + 1);
        count
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn pointer(&mut self, field: &Field, base: *const u8, first: *const u8, count: usize, scope: Scope) {
        if first.is_null() {
            return self.words.push(0);
        }
        let count = self.length(count, field.ty.size());
        // SAFETY: `first` leads to `count` elements, and `length` never raises that number.
        unsafe { self.elements(field, base, first, count, scope) };
    }

    /// An inline array, whose unused end may be anything and so is written as zeros.
    unsafe fn array(&mut self, field: &Field, base: *const u8, capacity: usize, used: Option<usize>, scope: Scope) {
        let size = field.ty.size();
        // SAFETY: the array has `capacity` elements, and the copy is as large.
        unsafe {
            let first = base.add(field.offset.into());
            let used = match field.ty {
                Ty::Char => (0..capacity).position(|index| *first.add(index) == 0),
                _ => used,
            };
            let mut copy = vec![0u64; (capacity * size).div_ceil(8)];
            let copy = copy.as_mut_ptr().cast::<u8>();
            copy.copy_from_nonoverlapping(first, used.unwrap_or(capacity).min(capacity) * size);
            self.elements(field, base, copy, capacity, scope);
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn elements(&mut self, field: &Field, base: *const u8, first: *const u8, count: usize, scope: Scope) {
        let size = field.ty.size();
        // SAFETY: `first` leads to `count` elements of the field's type.
        unsafe {
            let elements = (0..count).map(|index| first.add(index * size));
            match field.ty {
                Ty::Handle(ty) => elements.for_each(|element| self.handle(field, ty, read_handle(ty, element))),
                Ty::AnyHandle(ty) => {
                    let ty = read(base, ty);
                    elements.for_each(|element| self.handle(field, ty, read_handle(ty, element)))
                }
                Ty::Size => elements.for_each(|element| self.words.extend(halves(read::<usize>(element, 0) as u64))),
                Ty::Struct(id) => with_members!(id, |members| elements.for_each(|element| self.structure(
                    id.def(),
                    members,
                    element,
                    scope
                ))),
                Ty::String => elements.for_each(|element| self.string(read(element, 0))),
                Ty::ClearValue => {
                    for (index, element) in elements.enumerate() {
                        let live = scope.clear_words(index, self.namer);
                        self.words.extend(
                            (0..4).map(|word| if live >> word & 1 == 0 { 0 } else { read::<u32>(element, word * 4) }),
                        );
                    }
                }
                _ if count == 0 => {}
                _ => push_bytes(self.words, std::slice::from_raw_parts(first, count * size)),
            }
        }
    }

    #[inline(always)]
    fn handle(&mut self, field: &Field, ty: vk::ObjectType, handle: u64) {
        let id = match handle {
            0 => Id::NULL,
            _ if self.output => self.namer.output_id(ty, handle),
            _ => self.namer.id(ty, handle),
        };
        // Looking a handle up never reads through it, so what Vulkan may ignore needs no exact rule.
        self.words.push(if id == Id::INVALID && field.unchecked { 0 } else { id.0 });
    }

    unsafe fn string(&mut self, text: *const std::ffi::c_char) {
        if text.is_null() {
            return self.words.push(0);
        }
        // SAFETY: a live string ends with a zero.
        let bytes = unsafe { CStr::from_ptr(text) }.to_bytes();
        let count = self.length(bytes.len(), 1);
        push_bytes(self.words, &bytes[..count]);
    }

    unsafe fn structure(&mut self, def: &StructDef, members: impl Fields, base: *const u8, scope: Scope) {
        // SAFETY: `base` is a structure of this type, and each link of its chain is of the type that it names.
        unsafe {
            let scope = scope.enter(def.id, base, self.namer);
            self.fields(members, base, scope);
            if def.structure_type.is_none() {
                return;
            }
            for (index, link) in raw::chain(read(base, raw::NEXT)).enumerate() {
                if index == limits::CHAIN_LENGTH {
                    self.problem = Some(Malformed::Limit("the length of a pNext chain"));
                    break;
                }
                // A driver skips what does not extend this structure, so its contents may be anything.
                let structure_type = raw::type_of(link).as_raw() as u32;
                if let Some(id) = StructId::chainable(structure_type).filter(|id| id.def().extends.contains(&def.id)) {
                    self.words.push(structure_type);
                    self.fields(id.def().fields, link.cast(), scope.enter(id, link.cast(), self.namer));
                }
            }
            self.words.push(0);
        }
    }

    unsafe fn template(&mut self, template: u64, data: *const u8, scope: Scope) {
        let Fact::Template(entries) = self.namer.fact(vk::ObjectType::DESCRIPTOR_UPDATE_TEMPLATE, template) else {
            return self.words.push(0);
        };
        let mut arena = Arena::default();
        self.words.push(entries.len() as u32 + 1);
        for entry in entries.iter() {
            arena.reset();
            // SAFETY: the data is laid out by this template, and the write is valid until the arena is reset.
            unsafe {
                let write = template::gather(entry, data, &mut arena);
                let (id, write) = (StructId::WriteDescriptorSet, (&raw const write).cast());
                with_members!(id, |members| self.structure(id.def(), members, write, scope));
            }
        }
    }
}

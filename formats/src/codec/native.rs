//! From words to C arguments that a driver can take.

use ash::vk;

use super::arena::Arena;
use super::raw::{self, read};
use super::template::TemplateWrites;
use super::unrolled::{Fields, with_inputs, with_members};
use super::words::Words;
use crate::dispatch::Args;
use crate::record::{Call, Id};
use crate::schema::{Command, Field, Len, Live, Shape, StructDef, StructId, Ty};
use crate::{Malformed, limits};

/// Gives ids their handles. It is asked only about ids that stand for an object.
pub trait Resolver {
    /// `None` unless `id` is a live object of this type.
    fn handle(&self, ty: vk::ObjectType, id: Id) -> Option<u64>;
}

/// Leaves each id where its handle would be.
pub struct IdsAsHandles;

impl Resolver for IdsAsHandles {
    fn handle(&self, _: vk::ObjectType, id: Id) -> Option<u64> {
        Some(id.0.into())
    }
}

/// Where an object stands in a decoded call.
#[derive(Clone, Copy, Debug)]
pub struct HandleSlot {
    pub id: Id,
    pub ty: vk::ObjectType,
    pub field: &'static Field,
    /// A dispatchable handle has only a pointer's size there.
    pub place: *mut u64,
}

impl HandleSlot {
    /// # Safety
    /// The call must still be decoded.
    #[inline]
    unsafe fn handle(&self) -> u64 {
        // SAFETY: the place is in the call's arguments or its arena, which the decoder zeroed.
        unsafe { raw::read_handle(self.ty, self.place.cast()) }
    }
}

/// A decoded call. Its pointers last until the next is decoded into it, and all that they lead to may be changed.
///
/// Every pointer is null or leads to as many elements as its count says, with two exceptions that the caller must
/// deal with: a template's `pData` is a [`TemplateWrites`], and a host image copy's bytes are as many as
/// [`NativeCall::texel_sizes`] says. Outputs hold what the capturing driver gave, with null for handles. A raw output
/// that is not recorded, such as the `pData` of `vkGetQueryPoolResults`, is null.
pub struct NativeCall {
    pub command: Command,
    /// Boxed, as slots point into it.
    pub args: Box<Args>,
    /// What the call returned in capture; zero if it never did.
    pub result: u64,
    /// The inputs that are objects, in the order of the fields.
    pub inputs: Vec<HandleSlot>,
    /// Where the driver will put the objects that the capturing one gave.
    pub outputs: Vec<HandleSlot>,
    /// The inputs that are device addresses.
    pub addresses: Vec<*mut u64>,
    /// The bytes behind each `pHostPointer` that is not null, in order.
    pub texel_sizes: Vec<usize>,
    pub arena: Arena,
}

impl Default for NativeCall {
    fn default() -> Self {
        Self {
            command: Command::DeviceWaitIdle,
            args: Box::default(),
            result: 0,
            inputs: Vec::new(),
            outputs: Vec::new(),
            addresses: Vec::new(),
            texel_sizes: Vec::new(),
            arena: Arena::default(),
        }
    }
}

impl NativeCall {
    pub fn decode(&mut self, call: &Call<'_>, resolver: &impl Resolver) -> Result<(), Malformed> {
        let def = call.command.def();
        (self.command, *self.args, self.result) = (call.command, Args::default(), 0);
        self.inputs.clear();
        self.outputs.clear();
        self.addresses.clear();
        self.texel_sizes.clear();
        self.arena.reset();
        let base = self.args.as_mut_ptr().cast::<u8>();
        let mut decoder =
            Decoder { call: self, words: Words(call.words), resolver, output: false, depth: 0, build_infos: 0 };
        // SAFETY: `base` is the zeroed slots, which the command's fields describe.
        unsafe {
            with_inputs!(call.command, |inputs| decoder.fields(inputs, base))?;
            decoder.output = true;
            if call.returned {
                decoder.call.result = decoder.words.result(def.returns)?;
                decoder.fields(def.outputs, base)?;
            }
            decoder.blank_outputs(def.outputs, base, !call.returned)?;
        }
        decoder.words.end()
    }

    /// The captured result of a command that returns a `VkResult`.
    pub fn captured_result(&self) -> vk::Result {
        vk::Result::from_raw(self.result as i32)
    }

    /// The id of the input or output handle at `place`.
    pub fn id_at<T>(&self, place: *const T) -> Id {
        let slot = self.inputs.iter().chain(&self.outputs).find(|slot| slot.place.addr() == place.addr());
        slot.map_or(Id::NULL, |slot| slot.id)
    }

    /// The id of the handle that is argument `index`.
    pub fn id_of_arg(&self, index: usize) -> Id {
        self.id_at(&raw const self.args[index])
    }

    /// The id of an object that the call names.
    pub fn id_of<H: vk::Handle>(&self, handle: H) -> Id {
        let handle = handle.as_raw();
        // SAFETY: each slot leads into the arguments or the arena.
        let holds = |slot: &&HandleSlot| slot.ty == H::TYPE && unsafe { slot.handle() } == handle;
        self.inputs.iter().find(holds).map_or(Id::NULL, |slot| slot.id)
    }

    /// The id of the object that the call is made on: its first argument.
    pub fn dispatched_on(&self) -> Id {
        self.id_of_arg(0)
    }

    /// Each of the [`outputs`](Self::outputs), with the handle that a driver or a pass has put there.
    pub fn output_handles(&self) -> impl Iterator<Item = (&HandleSlot, u64)> {
        // SAFETY: each slot leads into the arena, which the decoder zeroed.
        self.outputs.iter().map(|slot| (slot, unsafe { slot.handle() }))
    }
}

/// Every unsafe method needs `base` or `first` to lead to zeroed room for what the field or structure describes.
struct Decoder<'a, R> {
    call: &'a mut NativeCall,
    words: Words<'a>,
    resolver: &'a R,
    output: bool,
    depth: usize,
    /// How many acceleration structure build infos were decoded, which is what their count may not yet agree with.
    build_infos: usize,
}

impl<R: Resolver> Decoder<'_, R> {
    unsafe fn fields(&mut self, fields: impl Fields, base: *mut u8) -> Result<(), Malformed> {
        // A count or selector may come after the pointer that it describes, so they are compared at the end.
        let (mut found, mut pointers) = ([0u32; 16], 0);
        let is_pointer = |field: &Field| !matches!(field.shape, Shape::Inline | Shape::Array(..));
        fields.each(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |field| {
                // SAFETY: the field is one of the structure at `base`.
                let count = unsafe { self.field(field, base) }?;
                if is_pointer(field) {
                    *found.get_mut(pointers).ok_or(Malformed::Field(field.name))? =
                        count.map_or(0, |count| count as u32 + 1);
                    pointers += 1;
                }
                Ok(())
            },
        )?;
        if pointers == 0 {
            return Ok(());
        }
        let mut found = found.iter().map(|count| (*count as usize).checked_sub(1));
        fields.each(
            #[cfg_attr(not(debug_assertions), inline(always))]
            |field| {
                // SAFETY: the structure is now filled in, and a stride is one of its fields.
                unsafe {
                    if is_pointer(field) && !self.agrees(field, base, found.next().flatten()) {
                        return Err(Malformed::Field(field.name));
                    }
                    if let Shape::Strided(_, stride) = field.shape {
                        base.add(stride.into()).cast::<u32>().write(field.ty.size() as u32);
                    }
                }
                Ok(())
            },
        )
    }

    /// Gives the number of elements, for a pointer that is not null.
    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn field(&mut self, field: &'static Field, base: *mut u8) -> Result<Option<usize>, Malformed> {
        // SAFETY: the offset and the type describe a place inside the structure at `base`.
        unsafe {
            let place = base.add(field.offset.into());
            match (field.shape, field.ty) {
                (Shape::Inline, Ty::U32 | Ty::I32 | Ty::F32 | Ty::Bool | Ty::Enum(_) | Ty::Flags(_)) => {
                    place.cast::<u32>().write(self.words.word()?);
                }
                (Shape::Inline, Ty::U64) => place.cast::<u64>().write(self.words.long()?),
                (Shape::Inline, _) => self.elements(field, base, place, 1)?,
                (Shape::Array(count, _), _) => self.array(field, base, count.into())?,
                _ => {
                    let Some(count) = self.words.pointer()? else { return Ok(None) };
                    // The members of a union share their place, so only the selected one may fill it.
                    if let Live::When(selector, values) = field.live
                        && selector < field.offset
                        && !values.contains(&read(base, selector))
                    {
                        return Err(Malformed::Field(field.name));
                    }
                    return self.pointer(field, base, count).map(|()| Some(count));
                }
            }
        }
        Ok(None)
    }

    /// Whether a pointer with `found` elements is what the other fields promise the driver.
    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn agrees(&self, field: &Field, base: *const u8, found: Option<usize>) -> bool {
        // SAFETY: the offsets are those of sibling fields, and an earlier pointer has been decoded or is null.
        unsafe {
            let expected = match field.shape {
                Shape::Pointer(len) => raw::count(len, base),
                Shape::Strided(count, _) | Shape::Pointers(count) | Shape::PerGeometry(count, _) => {
                    Some(read::<u32>(base, count) as usize)
                }
                _ => None,
            };
            match (found, field.live) {
                (Some(found), _) => expected.is_none_or(|expected| expected == found),
                (None, _) if self.output || field.nullable || expected == Some(0) => true,
                (None, Live::When(selector, values)) => field.unchecked || !values.contains(&read(base, selector)),
                (None, Live::If(_)) => true,
                (None, Live::Always) => field.unchecked,
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn allocate(&mut self, count: usize, size: usize) -> Result<*mut u8, Malformed> {
        match count.checked_mul(size) {
            Some(bytes) if self.call.arena.bytes() + bytes <= limits::CALL_BYTES => Ok(self.call.arena.zeroed(bytes)),
            _ => Err(Malformed::Limit("the size of a call")),
        }
    }

    /// Room for `count` elements, which the rest of the record must be long enough to hold.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn allocate_for(&mut self, ty: Ty, count: usize, size: usize) -> Result<*mut u8, Malformed> {
        if count * ty.stored_size().unwrap_or(4).min(4) > self.words.0.len() * 4 {
            return Err(Malformed::Short);
        }
        self.allocate(count, size)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn pointer(&mut self, field: &'static Field, base: *mut u8, count: usize) -> Result<(), Malformed> {
        let size = field.ty.size();
        // SAFETY: each array is allocated for its elements just before they are decoded.
        unsafe {
            let place = base.add(field.offset.into());
            let mut target = match field.shape {
                Shape::Variant if count == 1 => return self.elements(field, base, place, 1),
                Shape::Variant => return Err(Malformed::Field(field.name)),
                Shape::Pointers(_) | Shape::PerGeometry(..) => self.rows(field, base, count)?,
                _ => {
                    // An array that another field describes is checked before that one is followed.
                    if matches!(field.shape, Shape::Pointer(Len::One)) && count != 1 {
                        return Err(Malformed::Field(field.name));
                    }
                    let first = self.allocate_for(field.ty, count, size)?;
                    self.elements(field, base, first, count)?;
                    first
                }
            };
            match field.shape {
                Shape::Pointer(Len::Texels) => self.call.texel_sizes.push(count),
                _ if matches!(field.ty, Ty::Struct(StructId::AccelerationStructureBuildGeometryInfoKHR)) => {
                    self.build_infos = count
                }
                Shape::Template(_) => {
                    target =
                        self.call.arena.copy(&[TemplateWrites { count: count as u32, writes: target.cast() }]).cast();
                }
                _ => {}
            }
            place.cast::<*mut u8>().write(target);
        }
        Ok(())
    }

    unsafe fn rows(&mut self, field: &'static Field, base: *mut u8, count: usize) -> Result<*mut u8, Malformed> {
        let rows = self.allocate_for(Ty::U32, count, size_of::<*mut u8>())?;
        for index in 0..count {
            // SAFETY: the build infos were found to be `count` long, and `rows` has room for `count` pointers.
            unsafe {
                let expected = match field.shape {
                    Shape::PerGeometry(_, infos) if self.build_infos == count => {
                        raw::geometry_count(base, infos, index)
                    }
                    Shape::PerGeometry(..) => return Err(Malformed::Field(field.name)),
                    _ => 1,
                };
                if self.words.pointer()?.unwrap_or(0) != expected {
                    return Err(Malformed::Field(field.name));
                }
                let row = self.allocate_for(field.ty, expected, field.ty.size())?;
                self.elements(field, base, row, expected)?;
                rows.cast::<*mut u8>().add(index).write(row);
            }
        }
        Ok(rows)
    }

    unsafe fn array(&mut self, field: &'static Field, base: *mut u8, count: usize) -> Result<(), Malformed> {
        // SAFETY: the inline array has `count` elements.
        unsafe {
            let first = base.add(field.offset.into());
            self.elements(field, base, first, count)?;
            if field.ty == Ty::Char {
                first.add(count - 1).write(0);
            }
        }
        Ok(())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn elements(
        &mut self,
        field: &'static Field,
        base: *mut u8,
        first: *mut u8,
        count: usize,
    ) -> Result<(), Malformed> {
        let size = field.ty.size();
        // SAFETY: `first` has room for `count` elements of the field's type.
        unsafe {
            let mut elements = (0..count).map(|index| first.add(index * size));
            match field.ty {
                Ty::Handle(ty) if count == 1 => self.handle(field, ty, first.cast()),
                Ty::Handle(ty) => elements.try_for_each(|place| self.handle(field, ty, place.cast())),
                Ty::AnyHandle(ty) => elements.try_for_each(|place| self.handle(field, read(base, ty), place.cast())),
                Ty::Struct(id) => {
                    with_members!(id, |members| elements.try_for_each(|place| self.structure(id.def(), members, place)))
                }
                Ty::Size => elements.try_for_each(|place| {
                    let size = self.words.long()?.try_into().map_err(|_| Malformed::Field(field.name))?;
                    place.cast::<usize>().write(size);
                    Ok(())
                }),
                Ty::String => elements.try_for_each(|place| {
                    match self.words.pointer()? {
                        Some(length) => {
                            let bytes = self.words.bytes(length)?;
                            let text = self.allocate(length + 1, 1)?;
                            text.copy_from_nonoverlapping(bytes.as_ptr(), length);
                            place.cast::<*mut u8>().write(text);
                        }
                        None if field.shape == Shape::Inline && (field.nullable || field.unchecked) => {}
                        None => return Err(Malformed::Field(field.name)),
                    }
                    Ok(())
                }),
                _ => {
                    first.copy_from_nonoverlapping(self.words.bytes(count * size)?.as_ptr(), count * size);
                    if field.ty == Ty::Address && !self.output {
                        self.call.addresses.extend(elements.map(|place| place.cast::<u64>()));
                    }
                    Ok(())
                }
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn handle(&mut self, field: &'static Field, ty: vk::ObjectType, place: *mut u64) -> Result<(), Malformed> {
        let id = Id(self.words.word()?);
        let slot = HandleSlot { id, ty, field, place };
        if !id.is_object() {
            return Ok(());
        }
        let unknown = Malformed::Object { field: field.name, id: id.0 };
        if id.0 > limits::MAX_ID {
            return Err(unknown);
        }
        if self.output {
            self.call.outputs.push(slot);
            return Ok(());
        }
        match self.resolver.handle(ty, id) {
            Some(handle) => {
                // SAFETY: `place` is the room for this handle.
                unsafe { raw::write_handle(ty, place.cast(), handle) };
                self.call.inputs.push(slot);
            }
            // What Vulkan may ignore can be an object that another thread has just destroyed.
            None if field.unchecked => {}
            None => return Err(unknown),
        }
        Ok(())
    }

    unsafe fn structure(
        &mut self,
        def: &'static StructDef,
        members: impl Fields,
        base: *mut u8,
    ) -> Result<(), Malformed> {
        self.depth += 1;
        if self.depth > limits::NESTING {
            return Err(Malformed::Limit("nested structures"));
        }
        // SAFETY: `base` has room for the structure, and each link is allocated at its own size.
        unsafe {
            self.fields(members, base)?;
            if let Some(structure_type) = def.structure_type {
                base.cast::<u32>().write(structure_type);
                let (mut last, mut length) = (base, 0);
                while let Some(link) = self.words.link()? {
                    let structure_type = link.structure_type.unwrap_or_default();
                    length += 1;
                    if length > limits::CHAIN_LENGTH {
                        return Err(Malformed::Limit("the length of a pNext chain"));
                    }
                    if !link.extends.contains(&def.id) {
                        return Err(Malformed::StructureType(structure_type));
                    }
                    let next = self.allocate(1, link.size.into())?;
                    next.cast::<u32>().write(structure_type);
                    self.fields(link.fields, next)?;
                    last.add(raw::NEXT.into()).cast::<*mut u8>().write(next);
                    last = next;
                }
            }
        }
        self.depth -= 1;
        Ok(())
    }

    /// Gives the driver somewhere to write the outputs that the trace lacks.
    unsafe fn blank_outputs(&mut self, fields: &'static [Field], base: *mut u8, all: bool) -> Result<(), Malformed> {
        for field in fields.iter().filter(|field| all || !field.nullable) {
            let Shape::Pointer(len) = field.shape else { continue };
            // SAFETY: the slot is this output's, and a structure's room starts with its `sType`.
            unsafe {
                let place = base.add(field.offset.into()).cast::<*mut u8>();
                if place.read().is_null() {
                    let (count, size) = (raw::count(len, base).unwrap_or(0), field.ty.size());
                    place.write(self.allocate(count, size)?);
                    if let Ty::Struct(id) = field.ty
                        && let Some(structure_type) = id.def().structure_type
                    {
                        (0..count).for_each(|index| place.read().add(index * size).cast::<u32>().write(structure_type));
                    }
                }
            }
        }
        Ok(())
    }
}

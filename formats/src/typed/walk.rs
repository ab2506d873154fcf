//! Going through all the inputs of a decoded call, whatever its command.

use ash::vk;

use super::Call;
use super::element::Raw;
use super::source::{Decoded, InMemory};
use super::structure::AnyStructure;
use crate::codec::arena::Arena;
use crate::codec::raw::{self, read};
use crate::codec::template::TemplateWrites;
use crate::schema::{Field, Len, Live, STRUCTS, Shape, StructDef, Ty};
use crate::{Command, StructId};

pub trait Visitor {
    /// Gets each structure before its members and its chain.
    fn structure(&mut self, _structure: AnyStructure<Decoded<'_>>) {}

    /// Gets each run of 32-bit numbers, enums or flags.
    fn words(&mut self, _field: &'static Field, _words: &mut [u32]) {}

    /// Gets each run of 64-bit numbers, flags, addresses or handles.
    fn longs(&mut self, _field: &'static Field, _longs: &mut [u64]) {}
}

/// Shows the inputs of a call to a visitor, all but data, text and shader code.
pub fn inputs(call: Call<Decoded<'_>>, visitor: &mut impl Visitor) {
    // SAFETY: the slots are what the command's fields describe.
    unsafe { Walk { visitor, copies: None }.fields(call.command().def().inputs, call.source().as_ptr()) }
}

impl Visitor for () {}

/// Makes the inputs lead to copies. The bytes of host image copies, whose number only the image gives, are shared.
pub(super) fn copy_inputs(call: Call<Decoded<'_>>, arena: &mut Arena) {
    // SAFETY: the slots are what the command's fields describe.
    unsafe {
        Walk { visitor: &mut (), copies: Some(arena) }.fields(call.command().def().inputs, call.source().as_ptr())
    }
}

impl Arena {
    /// A copy of `items` and of all that they lead to, which lasts until the next reset. It is null if there are none.
    pub fn keep<T: Raw>(&mut self, items: &[T]) -> *mut T {
        if items.is_empty() {
            return std::ptr::null_mut();
        }
        let copy = self.copy(items);
        if let Some(id) = T::STRUCTURE {
            let mut walk = Walk { visitor: &mut (), copies: Some(self) };
            // SAFETY: each is a writable copy of such a structure.
            (0..items.len()).for_each(|index| unsafe { walk.structure(id.def(), copy.add(index).cast()) });
        }
        copy
    }
}

/// Whether a command's inputs can hold a field that `wanted` picks, in a chain too.
pub fn can_hold(command: Command, wanted: &impl Fn(&Field) -> bool) -> bool {
    fn any(fields: &[Field], wanted: &impl Fn(&Field) -> bool, seen: &mut Vec<StructId>) -> bool {
        fields.iter().any(|field| match field.ty {
            Ty::Struct(id) if !seen.contains(&id) => {
                seen.push(id);
                let mut links = STRUCTS.iter().filter(|link| link.extends.contains(&id));
                any(id.def().fields, wanted, seen)
                    || id.def().structure_type.is_some() && links.any(|link| any(link.fields, wanted, seen))
            }
            _ => wanted(field),
        })
    }
    any(command.def().inputs, wanted, &mut Vec::new())
}

/// Every method needs `base`, `place` or `first` to be writable, and to lead to what the field or structure describes.
struct Walk<'a, V> {
    visitor: &'a mut V,
    /// Where to copy what each pointer leads to before it is followed, so that the original is only read.
    copies: Option<&'a mut Arena>,
}

impl<V: Visitor> Walk<'_, V> {
    unsafe fn follow(&mut self, place: *mut u8, bytes: usize) -> Option<*mut u8> {
        let place = place.cast::<*mut u8>();
        // SAFETY: `place` holds a pointer that is null or leads to this many bytes.
        unsafe {
            let target = Some(place.read()).filter(|target| !target.is_null())?;
            if let Some(arena) = &mut self.copies {
                let copy = arena.zeroed(bytes);
                copy.copy_from_nonoverlapping(target, bytes);
                place.write(copy);
            }
            Some(place.read())
        }
    }

    unsafe fn array(&mut self, field: &'static Field, place: *mut u8, count: usize) {
        // SAFETY: `place` holds a pointer that is null or leads to `count` elements.
        unsafe {
            if let Some(first) = self.follow(place, count * field.ty.size()) {
                self.elements(field, first, count);
            }
        }
    }

    unsafe fn fields(&mut self, fields: &'static [Field], base: *mut u8) {
        for field in fields {
            // SAFETY: the offsets are those of this structure's fields, and each count is that of its pointer.
            unsafe {
                let place = base.add(field.offset.into());
                if matches!(field.live, Live::When(selector, values) if !values.contains(&read(base, selector))) {
                    continue;
                }
                match field.shape {
                    Shape::Inline | Shape::Variant => self.elements(field, place, 1),
                    Shape::Array(count, _) => self.elements(field, place, count.into()),
                    Shape::Pointer(Len::Texels) => {}
                    Shape::Pointer(len) => self.array(field, place, raw::count(len, base).unwrap_or(0)),
                    Shape::Strided(count, _) => self.array(field, place, read::<u32>(base, count) as usize),
                    Shape::Pointers(count) | Shape::PerGeometry(count, _) => {
                        let count = read::<u32>(base, count) as usize;
                        let Some(rows) = self.follow(place, count * size_of::<usize>()) else { continue };
                        for row in 0..count {
                            let length = match field.shape {
                                Shape::PerGeometry(_, infos) => raw::geometry_count(base, infos, row),
                                _ => 1,
                            };
                            self.array(field, rows.add(row * size_of::<usize>()), length);
                        }
                    }
                    Shape::Template(_) => {
                        let Some(data) = self.follow(place, size_of::<TemplateWrites>()) else { continue };
                        let data = data.cast::<TemplateWrites>();
                        self.array(field, (&raw mut (*data).writes).cast(), (*data).count as usize);
                    }
                }
            }
        }
    }

    unsafe fn elements(&mut self, field: &'static Field, first: *mut u8, count: usize) {
        let size = field.ty.size();
        // SAFETY: `first` leads to `count` aligned elements, and a string is null or ends. Code is not shown, so
        // nothing that is shown can be borrowed elsewhere.
        unsafe {
            let elements = (0..count).map(|index| first.add(index * size));
            match field.ty {
                Ty::Struct(id) => elements.for_each(|element| self.structure(id.def(), element)),
                Ty::String => {
                    for place in elements.filter(|place| !place.cast::<*const u8>().read().is_null()) {
                        self.follow(place, std::ffi::CStr::from_ptr(read(place, 0)).count_bytes() + 1);
                    }
                }
                _ if count == 0 || matches!(field.shape, Shape::Pointer(Len::Words(_))) => {}
                _ if size == 4 => self.visitor.words(field, std::slice::from_raw_parts_mut(first.cast(), count)),
                _ if size == 8 => self.visitor.longs(field, std::slice::from_raw_parts_mut(first.cast(), count)),
                _ => {}
            }
        }
    }

    unsafe fn structure(&mut self, first: &'static StructDef, mut base: *mut u8) {
        let mut def = first;
        // SAFETY: each link of the chain is the structure that its `sType` says.
        unsafe {
            loop {
                self.visitor.structure(AnyStructure { id: def.id, place: Decoded::new(base) });
                self.fields(def.fields, base);
                if def.structure_type.is_none() {
                    return;
                }
                let place = &raw mut (*base.cast::<vk::BaseOutStructure>()).p_next;
                let link = place.read().as_ref().and_then(|next| StructId::chainable(next.s_type.as_raw() as u32));
                let Some(link) = link.map(StructId::def) else { return };
                let Some(next) = self.follow(place.cast(), link.size.into()) else { return };
                (def, base) = (link, next);
            }
        }
    }
}

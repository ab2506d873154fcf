//! Going through C arguments by their description.

use ash::vk;
use vkreplay_formats::codec::raw::{self, read};
use vkreplay_formats::codec::template::TemplateWrites;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{Field, Len, Live, Shape, StructDef, Ty};
use vkreplay_formats::{Command, StructId};

pub trait Visitor {
    /// Gets each pointer before it is followed, and gives the pointer to use from then on.
    ///
    /// # Safety
    /// `target` leads to `bytes` readable bytes.
    unsafe fn pointer(&mut self, target: *mut u8, _bytes: usize) -> *mut u8 {
        target
    }

    /// Gets each structure before its members and its chain.
    ///
    /// # Safety
    /// `base` leads to a writable structure of this type.
    unsafe fn structure(&mut self, _def: &'static StructDef, _base: *mut u8) {}

    /// Gets each run of numbers or handles.
    ///
    /// # Safety
    /// `first` leads to `count` writable elements of the field's type.
    unsafe fn scalars(&mut self, _field: &'static Field, _first: *mut u8, _count: usize) {}
}

/// Shows the inputs of a call to a visitor, all but the bytes of host image copies.
///
/// # Safety
/// As [`Pass::call`](crate::pass::Pass::call), and a pointer that Vulkan ignores must be null.
pub unsafe fn inputs(command: Command, args: &mut Args, visitor: &mut impl Visitor) {
    // SAFETY: the slots are what the command's fields describe.
    unsafe { Walk(visitor).fields(command.def().inputs, args.as_mut_ptr().cast()) }
}

/// Whether a command's inputs can hold a field that `wanted` picks, in a chain too.
pub fn can_hold(command: Command, wanted: &impl Fn(&Field) -> bool) -> bool {
    fn any(fields: &[Field], wanted: &impl Fn(&Field) -> bool, seen: &mut Vec<StructId>) -> bool {
        fields.iter().any(|field| match field.ty {
            Ty::Struct(id) if !seen.contains(&id) => {
                seen.push(id);
                let mut links = vkreplay_formats::schema::STRUCTS.iter().filter(|link| link.extends.contains(&id));
                any(id.def().fields, wanted, seen)
                    || id.def().structure_type.is_some() && links.any(|link| any(link.fields, wanted, seen))
            }
            _ => wanted(field),
        })
    }
    any(command.def().inputs, wanted, &mut Vec::new())
}

/// Every method needs `base`, `place` or `first` to lead to what the field or structure describes.
struct Walk<'a, V>(&'a mut V);

impl<V: Visitor> Walk<'_, V> {
    unsafe fn follow(&mut self, place: *mut u8, bytes: usize) -> Option<*mut u8> {
        // SAFETY: `place` holds a pointer that is null or leads to this many bytes.
        unsafe {
            let target = Some(place.cast::<*mut u8>().read()).filter(|target| !target.is_null())?;
            let target = self.0.pointer(target, bytes);
            place.cast::<*mut u8>().write(target);
            Some(target)
        }
    }

    unsafe fn array(&mut self, field: &'static Field, ty: Ty, place: *mut u8, count: usize) {
        // SAFETY: `place` holds a pointer that is null or leads to `count` elements.
        unsafe {
            if let Some(first) = self.follow(place, count * ty.size()) {
                self.elements(field, ty, first, count);
            }
        }
    }

    unsafe fn fields(&mut self, fields: &'static [Field], base: *mut u8) {
        for field in fields {
            // SAFETY: the offsets are those of this structure's fields, and each count is that of its pointer.
            unsafe {
                let (place, ty) = (base.add(field.offset.into()), field.ty);
                if matches!(field.live, Live::When(selector, values) if !values.contains(&read(base, selector))) {
                    continue;
                }
                match field.shape {
                    Shape::Inline | Shape::Variant => self.elements(field, ty, place, 1),
                    Shape::Array(count, _) => self.elements(field, ty, place, count.into()),
                    Shape::Pointer(Len::Texels) => {}
                    Shape::Pointer(len) => self.array(field, ty, place, raw::count(len, base).unwrap_or(0)),
                    Shape::Strided(count, _) => self.array(field, ty, place, read::<u32>(base, count) as usize),
                    Shape::Pointers(count) | Shape::PerGeometry(count, _) => {
                        let count = read::<u32>(base, count) as usize;
                        let Some(rows) = self.follow(place, count * size_of::<usize>()) else { continue };
                        for row in 0..count {
                            let length = match field.shape {
                                Shape::PerGeometry(_, infos) => raw::geometry_count(base, infos, row),
                                _ => 1,
                            };
                            self.array(field, ty, rows.add(row * size_of::<usize>()), length);
                        }
                    }
                    Shape::Template(_) => {
                        let Some(data) = self.follow(place, size_of::<TemplateWrites>()) else { continue };
                        let (data, write) = (data.cast::<TemplateWrites>(), Ty::Struct(StructId::WriteDescriptorSet));
                        self.array(field, write, (&raw mut (*data).writes).cast(), (*data).count as usize);
                    }
                }
            }
        }
    }

    unsafe fn elements(&mut self, field: &'static Field, ty: Ty, first: *mut u8, count: usize) {
        // SAFETY: `first` leads to `count` elements, and a string is null or terminated.
        unsafe {
            let elements = (0..count).map(|index| first.add(index * ty.size()));
            match ty {
                Ty::Struct(id) => elements.for_each(|element| self.structure(id.def(), element)),
                Ty::String => {
                    for place in elements.filter(|place| !place.cast::<*const u8>().read().is_null()) {
                        self.follow(place, std::ffi::CStr::from_ptr(read(place, 0)).count_bytes() + 1);
                    }
                }
                _ => self.0.scalars(field, first, count),
            }
        }
    }

    unsafe fn structure(&mut self, def: &'static StructDef, mut base: *mut u8) {
        // SAFETY: each link of the chain is the structure that its `sType` says.
        unsafe {
            self.0.structure(def, base);
            self.fields(def.fields, base);
            while def.structure_type.is_some() {
                let place = &raw mut (*base.cast::<vk::BaseOutStructure>()).p_next;
                let link = place.read().as_ref().and_then(|next| StructId::chainable(next.s_type.as_raw() as u32));
                let Some(link) = link.map(StructId::def) else { return };
                let Some(next) = self.follow(place.cast(), link.size.into()) else { return };
                self.0.structure(link, next);
                self.fields(link.fields, next);
                base = next;
            }
        }
    }
}

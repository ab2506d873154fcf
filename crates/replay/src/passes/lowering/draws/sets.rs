//! Works out what to bind for a draw in place of one of the program's sets.

use std::rc::Rc;

use ash::vk::{self, DescriptorType as Type, Handle};
use vkreplay_formats::schema::ImageFormat;

use super::objects::{Objects, Program, Set, Slot, Slots, Span, Target, Use, write_of};
use super::scope::{self, READ_ZEROS, Scope, WRITTEN_ZEROS};
use super::scratch::Scratch;
use super::stand_ins;
use crate::pass::Below;
use crate::passes::lowering::catalog::SetLayout;
use crate::{Result, slots};

/// The size of a null buffer's stand-in. Every device allows it, and reads past it are robust.
const ZERO_BYTES: u64 = 16 << 10;

/// What the program put at one set number.
pub enum Source {
    Set(Rc<Set>, Vec<u32>),
    Pushed(Rc<SetLayout>, Slots),
}

impl Source {
    pub fn layout(&self) -> &Rc<SetLayout> {
        match self {
            Self::Set(set, _) => &set.layout,
            Self::Pushed(layout, _) => layout,
        }
    }
}

/// A descriptor at its binding and element.
pub type Written = ((u32, u32), Type, [u64; 3]);

#[derive(Clone, PartialEq)]
pub enum Binding {
    Set(vk::DescriptorSet, Vec<u32>),
    Push(Vec<Written>),
}

/// Whether a set may be updated, or its objects destroyed, while a command buffer has it bound.
pub fn is_changeable(set: &Set) -> bool {
    set.layout.model.bindings().iter().any(|binding| !binding.flags.is_empty())
}

pub struct Resolver<'a, 'b> {
    pub objects: &'a Objects,
    pub can_push: bool,
    pub scratch: &'a mut Scratch,
    pub scope: &'a mut Scope,
    pub below: &'a mut Below<'b>,
}

impl Resolver<'_, '_> {
    pub fn resolve(&mut self, source: &Source, program: &Program, number: u32) -> Result<Binding> {
        match source {
            Source::Set(set, offsets) => self.set(set, offsets, program, number),
            Source::Pushed(layout, slots) => {
                let mut writes = Vec::new();
                for (place, slot) in slots {
                    let replaced = match program.uses.get(&(number, place.0)) {
                        Some(used) => self.replace(slot, *used, None)?,
                        None => None,
                    };
                    let raw = replaced.or((!self.objects.is_withheld(slot)).then_some(slot.raw));
                    writes.extend(raw.map(|raw| (*place, slot.ty, raw)));
                }
                if self.can_push {
                    return Ok(Binding::Push(writes));
                }
                Ok(Binding::Set(self.own_set(layout, None, &writes)?, Vec::new()))
            }
        }
    }

    fn set(&mut self, set: &Set, given: &[u32], program: &Program, number: u32) -> Result<Binding> {
        let dynamic: Vec<_> = set.layout.model.dynamic_slots().take(given.len()).collect();
        let (slots, mut offsets, mut writes) = (set.contents.slots.borrow(), given.to_vec(), Vec::new());
        let is_rebuilt = self.objects.indexing.rebuilds(&set.layout.model);
        for (&(_, binding), used) in program.uses.range((number, 0)..=(number, u32::MAX)) {
            let mut held = Vec::new();
            for (place, slot) in slots.range((binding, 0)..=(binding, u32::MAX)) {
                if is_rebuilt && self.objects.is_stale(slot) {
                    continue;
                }
                let index = dynamic.iter().position(|(binding, element)| (binding.number, *element) == *place);
                let replaced = self.replace(slot, *used, index.map(|index| &mut offsets[index]))?;
                if let (Some(_), Target::Range(span) | Target::Texels(span, _)) = (replaced, &slot.target) {
                    span.buffer.copied_in_case.set(span.buffer.copied_in_case.get() || is_changeable(set));
                }
                let raw = replaced.or((is_rebuilt && !self.objects.is_withheld(slot)).then_some(slot.raw));
                held.extend(raw.map(|raw| (*place, slot.ty, raw)));
            }
            if is_rebuilt {
                self.fill_holes(set, binding, *used, &mut held)?;
            }
            writes.append(&mut held);
        }
        // What no shader reaches must still have a legal offset.
        for ((binding, element), offset) in dynamic.iter().zip(&mut offsets) {
            let place = (binding.number, *element);
            let is_withheld = slots.get(&place).is_some_and(|slot| self.objects.is_withheld(slot));
            let is_legal = !is_withheld && u64::from(*offset).is_multiple_of(self.objects.alignments.of(binding.ty));
            if !is_legal && !writes.iter().any(|(written, ..)| *written == place) {
                *offset = 0;
            }
        }
        let handle =
            if writes.is_empty() && !is_rebuilt { set.handle } else { self.own_set(&set.layout, Some(set), &writes)? };
        Ok(Binding::Set(handle, offsets))
    }

    /// Adds a stand-in for each element of a binding that has no descriptor.
    fn fill_holes(&mut self, set: &Set, number: u32, used: Use, held: &mut Vec<Written>) -> Result<()> {
        let has_no_stand_in =
            [Type::INLINE_UNIFORM_BLOCK, Type::INPUT_ATTACHMENT, Type::ACCELERATION_STRUCTURE_KHR, Type::MUTABLE_EXT];
        let Some(binding) = set.layout.model.binding(number).filter(|it| !has_no_stand_in.contains(&it.ty)) else {
            return Ok(());
        };
        let (count, given) =
            (binding.count_in_set(self.objects.indexing.variable_count(set.variable_count)), held.len());
        if given < count as usize {
            let raw = self.stand_in(binding.ty, used)?;
            for place in (0..count).map(|element| (number, element)) {
                if held[..given].binary_search_by_key(&place, |(place, ..)| *place).is_err() {
                    held.push((place, binding.ty, raw));
                }
            }
        }
        Ok(())
    }

    /// The descriptor that the driver gets in place of one that a shader reaches, if it cannot have that.
    fn replace(&mut self, slot: &Slot, used: Use, dynamic: Option<&mut u32>) -> Result<Option<[u64; 3]>> {
        let (span, format) = match &slot.target {
            Target::Other => return Ok(None),
            Target::Null => {
                dynamic.into_iter().for_each(|offset| *offset = 0);
                return self.stand_in(slot.ty, used).map(Some);
            }
            Target::Range(span) => (span, None),
            Target::Texels(span, format) => (span, Some(*format)),
        };
        let moved = dynamic.as_ref().map_or(0, |offset| u64::from(**offset));
        let span = Span::new(&span.buffer, span.offset.saturating_add(moved), span.size);
        if !span.buffer.alive.get() || span.size == 0 {
            return Ok(None);
        }
        let misaligned = self.objects.is_withheld(slot) || !moved.is_multiple_of(self.objects.alignments.of(slot.ty));
        let written = used.written
            && !matches!(slot.ty, Type::UNIFORM_BUFFER | Type::UNIFORM_BUFFER_DYNAMIC | Type::UNIFORM_TEXEL_BUFFER);
        if !misaligned && (!written || scope::twins(span.buffer.handle, self.below).is_empty()) {
            self.scope.direct.extend(written.then_some((span.buffer.handle, span.offset, span.offset + span.size)));
            return Ok(None);
        }
        let driver = self.below.driver();
        let mirror = self.scratch.mirror(driver, &span)?;
        self.scope.reach(mirror, &span, written);
        let place = mirror.at(mirror.place, span.offset);
        Ok(Some(match (format, dynamic, u32::try_from(place.offset)) {
            (Some(format), ..) => {
                let texel = ImageFormat::of(format).map_or(1, |format| u64::from(format.block_bytes.max(1)));
                slots![self.scratch.view(driver, place, span.size / texel * texel, format)?, 0, 0]
            }
            // One set then serves all the draws that differ only in their offsets.
            (None, Some(dynamic), Ok(offset)) => {
                *dynamic = offset;
                slots![place.buffer, 0, span.size]
            }
            (None, dynamic, _) => {
                dynamic.into_iter().for_each(|offset| *offset = 0);
                slots![place.buffer, place.offset, span.size]
            }
        }))
    }

    fn stand_in(&mut self, ty: Type, used: Use) -> Result<[u64; 3]> {
        let driver = self.below.driver();
        if matches!(ty, Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE) {
            let stand_in = self.scratch.stand_ins.get(driver, used.shape, ty == Type::STORAGE_IMAGE, used.written)?;
            self.scope.images.insert(stand_in);
            return Ok(slots![stand_in.sampler, stand_in.view, vk::ImageLayout::GENERAL.as_raw()]);
        }
        let place =
            self.scratch.named_room(driver, if used.written { WRITTEN_ZEROS } else { READ_ZEROS }, ZERO_BYTES)?;
        self.scope.zeros.insert((place, ZERO_BYTES));
        Ok(match ty {
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                slots![self.scratch.view(driver, place, ZERO_BYTES, stand_ins::format(used.shape))?, 0, 0]
            }
            _ => slots![place.buffer, place.offset, ZERO_BYTES],
        })
    }

    /// A set with the descriptors of `base`, or only its inline blocks if it is rebuilt, and then these.
    fn own_set(&mut self, layout: &SetLayout, base: Option<&Set>, writes: &[Written]) -> Result<vk::DescriptorSet> {
        let mut key = vec![layout.handle.as_raw(), base.map_or(0, |base| base.handle.as_raw())];
        for ((binding, element), _, raw) in writes {
            key.push(u64::from(*binding) << 32 | u64::from(*element));
            key.extend(raw);
        }
        if let Some(set) = self.scratch.sets.get(&key) {
            return Ok(*set);
        }
        let variable_count = base.map_or(0, |base| self.objects.indexing.variable_count(base.variable_count));
        let is_rebuilt = self.objects.indexing.rebuilds(&layout.model);
        let set = self.scratch.allocate_set(self.below.driver(), layout, variable_count)?;
        self.scratch.sets.insert(key, set);
        let is_fixed = |binding: &vkreplay_model::layout::Binding| {
            binding.ty == Type::SAMPLER && !binding.immutable_samplers.is_empty()
        };
        let copied = layout.model.bindings().iter().filter(|it| !is_fixed(it) && it.count_in_set(variable_count) > 0);
        let copied = copied.filter(|binding| !is_rebuilt || binding.ty == Type::INLINE_UNIFORM_BLOCK);
        let copies = base.into_iter().flat_map(|base| {
            copied.clone().map(|binding| {
                let copy = vk::CopyDescriptorSet::default().src_set(base.handle).src_binding(binding.number);
                copy.dst_set(set).dst_binding(binding.number).descriptor_count(binding.count_in_set(variable_count))
            })
        });
        let copies: Vec<_> = copies.collect();
        // Pushing to a binding of immutable samplers does nothing, and writing to one is not allowed.
        let writes = writes.iter().filter(|(place, ..)| !layout.model.binding(place.0).is_some_and(is_fixed));
        let writes: Vec<_> =
            writes.map(|(place, ty, raw)| write_of(set, *place, *ty, *raw, self.below.arena())).collect();
        // SAFETY: the set is new, and what the writes name is used by the command buffer that is being submitted.
        unsafe {
            self.below.driver().api.update_descriptor_sets(&[], &copies);
            self.below.driver().api.update_descriptor_sets(&writes, &[]);
        }
        Ok(set)
    }
}

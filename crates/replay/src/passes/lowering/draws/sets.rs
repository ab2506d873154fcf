//! Works out what to bind for a draw in place of one of the program's sets.

use std::rc::Rc;

use ash::vk::{self, DescriptorType as Type, Handle};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_state::ranges::sized;
use vkreplay_state::set::{Slots, is_writable};

use super::copies::aliases_of;
use super::dummies;
use super::objects::{BufferRange, Descriptor, Objects, Set, Target};
use super::programs::{Program, Use};
use super::scope::{Access, Scope};
use super::scratch::{Location, Purpose, Scratch};
use crate::Result;
use crate::pass::{Below, Outgoing};
use crate::passes::lowering::catalog::{Binding, SetLayout};
use crate::passes::lowering::writes::{Content, Write};

/// What the program put at one set number.
pub enum Source {
    Set(Rc<Set>, Vec<u32>),
    Pushed(Rc<SetLayout>, Slots<Descriptor>),
}

impl Source {
    pub fn layout(&self) -> &Rc<SetLayout> {
        match self {
            Self::Set(set, _) => &set.layout,
            Self::Pushed(layout, _) => layout,
        }
    }
}

/// What the driver gets at one set number.
#[derive(PartialEq)]
pub enum Resolved {
    Set(vk::DescriptorSet, Vec<u32>),
    Push(Vec<Write>),
}

/// Whether a set may be updated, or its objects destroyed, while a command buffer has it bound.
pub fn is_changeable(set: &Set) -> bool {
    set.layout.definition.bindings().iter().any(|binding| !binding.flags.is_empty())
}

fn buffer_content(at: Location, range: u64) -> Content {
    Content::Buffer { buffer: Some(at.buffer.as_raw()), offset: at.offset, range }
}

pub struct Resolver<'a, 'b> {
    pub objects: &'a Objects,
    pub can_push: bool,
    pub scratch: &'a mut Scratch,
    pub scope: &'a mut Scope,
    pub below: &'a mut Below<'b>,
}

impl Resolver<'_, '_> {
    pub fn resolve(&mut self, source: &Source, program: &Program, number: u32) -> Result<Resolved> {
        match source {
            Source::Set(set, offsets) => self.set(set, offsets, program, number),
            Source::Pushed(layout, descriptors) => {
                let mut writes = Vec::new();
                for ((binding, element), descriptor) in descriptors.iter() {
                    let replaced = match program.use_of(number, binding) {
                        Some(used) => self.replace(descriptor, used, None)?,
                        None => None,
                    };
                    let content = replaced.or((!self.objects.is_unsupported(descriptor)).then_some(descriptor.content));
                    writes.extend(content.map(|content| Write { binding, element, ty: descriptor.ty, content }));
                }
                if self.can_push {
                    return Ok(Resolved::Push(writes));
                }
                Ok(Resolved::Set(self.own_set(layout, None, writes)?, Vec::new()))
            }
        }
    }

    fn set(&mut self, set: &Set, given: &[u32], program: &Program, number: u32) -> Result<Resolved> {
        let (objects, descriptors) = (self.objects, set.contents.descriptors.borrow());
        let dynamic: Vec<_> = set.layout.definition.dynamic_slots().take(given.len()).collect();
        let (mut offsets, mut writes) = (given.to_vec(), Vec::new());
        let is_rebuilt = objects.indexing.rebuilds(&set.layout.definition);
        for (binding, used) in program.uses_in(number) {
            let mut held = Vec::new();
            for (element, descriptor) in descriptors.of_binding(binding) {
                if is_rebuilt && objects.is_stale(descriptor) {
                    continue;
                }
                let index = dynamic.iter().position(|(it, at)| (it.number, *at) == (binding, element));
                let replaced = self.replace(descriptor, used, index.map(|index| &mut offsets[index]))?;
                if let (Some(_), Target::Range(range) | Target::Texels(range, _)) = (replaced, &descriptor.target) {
                    range.buffer.may_be_in_use.update(|already| already || is_changeable(set));
                }
                let content =
                    replaced.or((is_rebuilt && !objects.is_unsupported(descriptor)).then_some(descriptor.content));
                held.extend(content.map(|content| Write { binding, element, ty: descriptor.ty, content }));
            }
            if is_rebuilt {
                self.fill_holes(set, binding, used, &mut held)?;
            }
            writes.append(&mut held);
        }
        // What no shader accesses must still have a legal offset.
        for (&(binding, element), offset) in dynamic.iter().zip(&mut offsets) {
            let is_unsupported = descriptors.get(binding.number, element).is_some_and(|it| objects.is_unsupported(it));
            let is_legal = !is_unsupported && u64::from(*offset).is_multiple_of(objects.alignments.of(binding.ty));
            if !is_legal && !writes.iter().any(|write| (write.binding, write.element) == (binding.number, element)) {
                *offset = 0;
            }
        }
        let handle =
            if writes.is_empty() && !is_rebuilt { set.handle } else { self.own_set(&set.layout, Some(set), writes)? };
        Ok(Resolved::Set(handle, offsets))
    }

    /// Adds a dummy for each element of a binding that has no descriptor.
    fn fill_holes(&mut self, set: &Set, number: u32, used: Use, held: &mut Vec<Write>) -> Result<()> {
        let has_no_dummy =
            [Type::INLINE_UNIFORM_BLOCK, Type::INPUT_ATTACHMENT, Type::ACCELERATION_STRUCTURE_KHR, Type::MUTABLE_EXT];
        let Some(binding) = set.layout.definition.binding(number).filter(|it| !has_no_dummy.contains(&it.ty)) else {
            return Ok(());
        };
        let (count, given) =
            (binding.count_in_set(self.objects.indexing.variable_count(set.variable_count)), held.len());
        if given < count as usize {
            let content = self.dummy(binding.ty, used)?;
            for element in 0..count {
                if held[..given].binary_search_by_key(&element, |write| write.element).is_err() {
                    held.push(Write { binding: number, element, ty: binding.ty, content });
                }
            }
        }
        Ok(())
    }

    /// What the driver gets in place of a descriptor that a shader accesses, if it cannot have that one.
    fn replace(&mut self, descriptor: &Descriptor, used: Use, dynamic: Option<&mut u32>) -> Result<Option<Content>> {
        let (range, format) = match &descriptor.target {
            Target::Other => return Ok(None),
            Target::Null => {
                dynamic.into_iter().for_each(|offset| *offset = 0);
                return self.dummy(descriptor.ty, used).map(Some);
            }
            Target::Range(range) => (range, None),
            Target::Texels(range, format) => (range, Some(*format)),
        };
        let moved = dynamic.as_ref().map_or(0, |offset| u64::from(**offset));
        let range = BufferRange::new(&range.buffer, range.offset.saturating_add(moved), range.size);
        if !range.buffer.alive.get() || range.size == 0 {
            return Ok(None);
        }
        let is_misaligned =
            self.objects.is_unsupported(descriptor) || !moved.is_multiple_of(self.objects.alignments.of(descriptor.ty));
        let (written, bytes) = (used.written && is_writable(descriptor.ty), sized(range.offset, range.size));
        if !is_misaligned && (!written || aliases_of(range.buffer.handle, self.below).is_empty()) {
            self.scope.direct_writes.extend(written.then_some((range.buffer.handle, bytes.start, bytes.end)));
            return Ok(None);
        }
        let driver = self.below.driver();
        let copy = self.scratch.aligned_copy(driver, &range)?;
        self.scope.access(copy, &Access { written: written.then(|| bytes.clone()), all: bytes });
        let at = copy.at(copy.location, range.offset);
        Ok(Some(match (format, dynamic, u32::try_from(at.offset)) {
            (Some(format), ..) => {
                let texel = ImageFormat::of(format).map_or(1, |format| u64::from(format.block_bytes.max(1)));
                Content::Object(Some(self.scratch.view(driver, at, range.size / texel * texel, format)?.as_raw()))
            }
            // One set then serves all the draws that differ only in their offsets.
            (None, Some(dynamic), Ok(offset)) => {
                *dynamic = offset;
                buffer_content(Location { offset: 0, ..at }, range.size)
            }
            (None, dynamic, _) => {
                dynamic.into_iter().for_each(|offset| *offset = 0);
                buffer_content(at, range.size)
            }
        }))
    }

    fn dummy(&mut self, ty: Type, used: Use) -> Result<Content> {
        let driver = self.below.driver();
        if matches!(ty, Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE) {
            let dummy = self.scratch.dummy_images.get(driver, used.shape, ty == Type::STORAGE_IMAGE, used.written)?;
            self.scope.dummy_images.insert(dummy);
            let (sampler, view) = (Some(dummy.sampler.as_raw()), Some(dummy.view.as_raw()));
            return Ok(Content::Image { sampler, view, layout: vk::ImageLayout::GENERAL });
        }
        let at = self.scratch.space_for(driver, Purpose::Dummy { written: used.written }, dummies::BUFFER_BYTES)?;
        self.scope.dummy_buffers.insert(at);
        Ok(match ty {
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                let view = self.scratch.view(driver, at, dummies::BUFFER_BYTES, dummies::format(used.shape))?;
                Content::Object(Some(view.as_raw()))
            }
            _ => buffer_content(at, dummies::BUFFER_BYTES),
        })
    }

    /// A set with the descriptors of `base`, or only its inline blocks if it is rebuilt, and then these.
    fn own_set(&mut self, layout: &SetLayout, base: Option<&Set>, writes: Vec<Write>) -> Result<vk::DescriptorSet> {
        let key = (layout.handle, base.map(|base| base.handle).unwrap_or_default(), writes);
        if let Some(set) = self.scratch.sets.get(&key) {
            return Ok(*set);
        }
        let (definition, indexing) = (&layout.definition, self.objects.indexing);
        let variable_count = base.map_or(0, |base| indexing.variable_count(base.variable_count));
        let set = self.scratch.allocate_set(self.below.driver(), layout, variable_count)?;
        if let Some(base) = base {
            let is_rebuilt = indexing.rebuilds(definition);
            let copied = definition.bindings().iter().filter(|binding| {
                let is_kept = !is_rebuilt || binding.ty == Type::INLINE_UNIFORM_BLOCK;
                is_kept && !binding.is_immutable() && binding.count_in_set(variable_count) > 0
            });
            let copies = copied.map(|binding| {
                let copy = vk::CopyDescriptorSet::default().src_set(base.handle).src_binding(binding.number);
                copy.dst_set(set).dst_binding(binding.number).descriptor_count(binding.count_in_set(variable_count))
            });
            self.below.driver().update_descriptor_sets(&[], &copies.collect::<Vec<_>>())?;
        }
        // Pushing to a binding of immutable samplers does nothing, and writing to one is not allowed.
        let writes = key.2.iter().filter(|write| !definition.binding(write.binding).is_some_and(Binding::is_immutable));
        let writes: Vec<_> = writes.map(|write| write.to_set(set, self.below.arena())).collect();
        self.below.driver().update_descriptor_sets(&writes, &[])?;
        self.scratch.sets.insert(key, set);
        Ok(set)
    }
}

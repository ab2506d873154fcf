//! A call's row of slots, and copies of it that differ from what the program gave.
//!
//! The program's structures may be read-only and may hold what the tables do not know, so a copy shares all that it
//! need not change.

use std::ffi::c_void;
use std::marker::PhantomData;

use ash::vk::{self, Handle, StructureType as Type};
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::{Args, pointer_mut};
use vkreplay_formats::schema::{Field, Len, Shape, Ty};
use vkreplay_formats::typed::{Call, InMemory, Native, Raw};
use vkreplay_formats::{Command, StructId};

/// The size of the loader's `VkLayerDeviceCreateInfo`.
const LOADER_INFO_BYTES: usize = 4 * size_of::<usize>();

#[inline(always)]
pub fn slots(call: Call<Native<'_>>) -> &Args {
    // SAFETY: a native call is made from a reference to its slots, with this lifetime.
    unsafe { &*call.source().as_ptr().cast() }
}

/// The instance, physical device, device, queue or command buffer that every command but `vkCreateInstance` starts with.
#[inline(always)]
pub fn dispatchable(call: Call<Native<'_>>) -> u64 {
    let [first, ..] = *slots(call);
    first
}

fn slot_of(field: &Field) -> usize {
    usize::from(field.offset) / size_of::<u64>()
}

/// Gives each handle that a call destroys, with its type.
#[inline]
pub fn each_destroyed(call: Call<Native<'_>>, mut visit: impl FnMut(vk::ObjectType, u64)) {
    let Some(field @ &Field { ty: Ty::Handle(ty), .. }) = call.command().def().destroyed() else { return };
    match call {
        Call::FreeCommandBuffers(it) => it.command_buffers().iter().for_each(|handle| visit(ty, handle.as_raw())),
        Call::FreeDescriptorSets(it) => it.descriptor_sets().iter().for_each(|handle| visit(ty, handle.as_raw())),
        _ => visit(ty, slots(call)[slot_of(field)]),
    }
}

/// A copy of a call.
pub struct Arguments<'a> {
    command: Command,
    slots: Args,
    /// For what the changed members lead to.
    pub arena: Arena,
    original: PhantomData<Native<'a>>,
}

impl<'a> Arguments<'a> {
    pub fn new(call: Call<Native<'a>>) -> Box<Self> {
        Box::new(Self { command: call.command(), slots: call.args(), arena: Arena::default(), original: PhantomData })
    }

    #[inline]
    pub fn call(&self) -> Call<Native<'_>> {
        // SAFETY: each slot is the original call's, or leads to a structure of the same type in the arena.
        unsafe { Call::native(self.command, &self.slots) }
    }

    /// The slot and the type of the call's info structure: its first input that leads to one structure with an `sType`.
    fn info(&self) -> Option<(usize, StructId)> {
        self.command.def().inputs.iter().find_map(|field| match (field.ty, field.shape) {
            (Ty::Struct(id), Shape::Pointer(Len::One)) => id.def().structure_type.map(|_| (slot_of(field), id)),
            _ => None,
        })
    }

    /// Takes the info structure from another call of the same command.
    pub fn use_info_of(&mut self, other: Call<Native<'a>>) {
        if let Some((slot, _)) = self.info().filter(|_| other.command() == self.command) {
            self.slots[slot] = slots(other)[slot];
        }
    }

    /// Makes the arguments of a handle type null.
    pub fn clear_handles(&mut self, ty: vk::ObjectType) {
        let is_wanted =
            |field: &&Field| matches!((field.ty, field.shape), (Ty::Handle(found), Shape::Inline) if found == ty);
        self.command.def().inputs.iter().filter(is_wanted).for_each(|field| self.slots[slot_of(field)] = 0);
    }

    /// # Safety
    /// `value` must be valid for that argument, for as long as the copy is used.
    pub unsafe fn set_slot(&mut self, slot: usize, value: u64) {
        self.slots[slot] = value;
    }

    /// A chain without the `unwanted` links. Those of unknown types before them are left out too.
    ///
    /// # Safety
    /// `next` must be a valid chain.
    pub unsafe fn chain_without(&mut self, next: *const c_void, unwanted: &[StructId]) -> *const c_void {
        // SAFETY: the chain is valid and each link is as large as its type says. Only the arena's copies are written.
        unsafe {
            let id_of = |link| StructId::chainable(raw::type_of(link).as_raw() as u32);
            let links = Vec::from_iter(raw::chain(next).map(|link| (link, id_of(link))));
            let Some(last) = links.iter().rposition(|(_, id)| id.is_some_and(|id| unwanted.contains(&id))) else {
                return next;
            };
            let rest = links.get(last + 1).map_or(std::ptr::null_mut(), |(link, _)| *link);
            let kept = links[..last].iter().rev().filter_map(|(link, id)| match id {
                Some(id) => (!unwanted.contains(id)).then(|| (*link, usize::from(id.def().size))),
                None if raw::type_of(*link) == Type::PIPELINE_CREATION_FEEDBACK_CREATE_INFO => {
                    Some((*link, size_of::<vk::PipelineCreationFeedbackCreateInfo>()))
                }
                None => None,
            });
            let first = kept.fold(rest, |rest, (link, size)| {
                let copy = self.arena.zeroed(size);
                copy.copy_from_nonoverlapping(link.cast(), size);
                (*copy.cast::<vk::BaseOutStructure>()).p_next = rest;
                copy.cast()
            });
            first.cast_const().cast()
        }
    }

    /// Changes a copy of the `T` that is the info structure or is in its chain. False if there is none. Links of unknown
    /// types before it are left out, as their size is not known.
    pub fn edit<T: Raw>(&mut self, change: impl FnOnce(&mut T)) -> bool {
        let Some((slot, info)) = self.info() else { return false };
        let known = |id: StructId| (Some(id), usize::from(id.def().size));
        // SAFETY: the chain is valid and each link is as large as its type says. Only the arena's copies are written.
        unsafe {
            let links = raw::chain(self.slots[slot] as usize as *const _).enumerate().filter_map(|(index, link)| {
                let (id, size) = match raw::type_of(link) {
                    _ if index == 0 => known(info),
                    Type::LOADER_DEVICE_CREATE_INFO => (None, LOADER_INFO_BYTES),
                    ty => known(StructId::chainable(ty.as_raw() as u32)?),
                };
                Some((link, id, size))
            });
            let links: Vec<_> = links.collect();
            let Some(wanted) = links.iter().position(|(_, id, _)| id.is_some() && *id == T::STRUCTURE) else {
                return false;
            };
            let copies = links[..=wanted].iter().map(|(link, _, size)| {
                let copy = self.arena.zeroed(*size);
                copy.copy_from_nonoverlapping(link.cast(), *size);
                copy.cast::<vk::BaseOutStructure>()
            });
            let copies: Vec<_> = copies.collect();
            copies.windows(2).for_each(|pair| (*pair[0]).p_next = pair[1]);
            change(&mut *copies[wanted].cast());
            self.slots[slot] = pointer_mut(copies[0]);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use vkreplay_formats::dispatch::{args, pointer};
    use vkreplay_formats::schema::COMMANDS;
    use vkreplay_formats::typed::{Structure, view};

    use super::*;

    #[test]
    fn edits_add_up_and_leave_the_programs_structures_alone() {
        let mut flags = vk::MemoryAllocateFlagsInfo::default().device_mask(1);
        let mut priority = vk::MemoryPriorityAllocateInfoEXT::default().priority(0.5);
        let info = vk::MemoryAllocateInfo::default().allocation_size(8).push_next(&mut priority).push_next(&mut flags);
        let slots = args(&[1, pointer(&info)]);
        // SAFETY: the info outlives the call, and the output is null.
        let original = unsafe { Call::native(Command::AllocateMemory, &slots) };
        let mut changed = Arguments::new(original);
        assert!(changed.edit(|link: &mut vk::MemoryPriorityAllocateInfoEXT| link.priority = 1.0));
        assert!(changed.edit(|info: &mut vk::MemoryAllocateInfo| info.allocation_size = 16));
        assert!(!changed.edit(|_: &mut vk::MemoryDedicatedAllocateInfo| {}));
        let read = |call| {
            let Call::<Native>::AllocateMemory(call) = call else { return None };
            let info = call.allocate_info();
            let mask = info.chained::<view::MemoryAllocateFlagsInfo>()?.device_mask();
            Some((info.allocation_size(), mask, info.chained::<view::MemoryPriorityAllocateInfoEXT>()?.priority()))
        };
        assert_eq!([read(original), read(changed.call())], [Some((8, 1, 0.5)), Some((16, 1, 1.0))]);
    }

    #[test]
    fn only_two_commands_destroy_an_array() {
        let takes_array =
            COMMANDS.iter().filter(|def| def.destroyed().is_some_and(|it| !matches!(it.shape, Shape::Inline)));
        let found: Vec<_> = takes_array.map(|def| def.command).collect();
        assert_eq!(found, [Command::FreeCommandBuffers, Command::FreeDescriptorSets]);
    }
}

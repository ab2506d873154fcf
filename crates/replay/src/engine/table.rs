//! The part of the object table that recording threads read.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use ash::vk::ObjectType;
use vkreplay_formats::Id;
use vkreplay_formats::codec::native::Resolver;

/// A device's place in the engine's list.
pub type Owner = u32;
/// The owner of instances, physical devices and surfaces, which any device may name.
pub const NO_DEVICE: Owner = Owner::MAX;

#[derive(Clone, Copy)]
pub struct Object {
    pub handle: u64,
    pub ty: ObjectType,
    pub owner: Owner,
}

/// Atomic, so that an object can be added while other threads look up theirs. None that they name is removed meanwhile.
#[derive(Default)]
struct Entry {
    handle: AtomicU64,
    /// The type above the owner. Zero while the id stands for nothing.
    tag: AtomicU64,
}

#[inline(always)]
fn tag(ty: ObjectType, owner: Owner) -> u64 {
    u64::from(ty.as_raw() as u32) << 32 | u64::from(owner)
}

/// Objects by id. A clone has at least those that there were when it was made.
#[derive(Clone, Default)]
pub struct Table(Arc<[Entry]>);

impl Table {
    #[inline(always)]
    pub fn get(&self, id: Id) -> Option<Object> {
        let entry = self.0.get(id.0 as usize)?;
        let tag = entry.tag.load(Acquire);
        let (ty, owner) = (ObjectType::from_raw((tag >> 32) as i32), tag as Owner);
        (ty != ObjectType::UNKNOWN).then(|| Object { handle: entry.handle.load(Relaxed), ty, owner })
    }

    pub fn set(&mut self, id: Id, object: Object) {
        let index = id.0 as usize;
        if index >= self.0.len() {
            let copy =
                |old: &Entry| Entry { handle: old.handle.load(Relaxed).into(), tag: old.tag.load(Relaxed).into() };
            let room = (index + 1).next_power_of_two().max(256);
            self.0 = (0..room).map(|index| self.0.get(index).map(copy).unwrap_or_default()).collect();
        }
        self.0[index].handle.store(object.handle, Relaxed);
        self.0[index].tag.store(tag(object.ty, object.owner), Release);
    }

    pub fn clear(&mut self, id: Id) {
        self.0[id.0 as usize].tag.store(0, Relaxed);
    }

    /// The objects that one device's calls may name.
    #[inline(always)]
    pub fn of(&self, owner: Owner) -> Scope<'_> {
        Scope { entries: &self.0, owner }
    }
}

pub struct Scope<'a> {
    entries: &'a [Entry],
    owner: Owner,
}

impl Resolver for Scope<'_> {
    #[inline(always)]
    fn handle(&self, ty: ObjectType, id: Id) -> Option<u64> {
        let entry = self.entries.get(id.0 as usize).filter(|_| ty != ObjectType::UNKNOWN)?;
        let found = entry.tag.load(Acquire);
        (found == tag(ty, self.owner) || found == tag(ty, NO_DEVICE)).then(|| entry.handle.load(Relaxed))
    }
}

//! From the driver's handles to the trace's ids.
//!
//! A chained hash table whose nodes are the slots of the ids. Look-ups take no lock. One can be led astray by a node
//! that another thread moves, so a miss is tried again under the lock that all changes hold.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64, compiler_fence};
use std::sync::{Arc, OnceLock};

use ash::vk::ObjectType;
use vkreplay_formats::dispatch::pointer;
use vkreplay_formats::{Id, cpu, limits};

use crate::device_writes::recording::{Recording, SharedRecording};
use crate::device_writes::stores::Stores;
use crate::object_info::ObjectInfo;
use crate::spin_lock::{SpinGuard, SpinLock};

/// A prime, so that handles of any stride spread, while those that are close stay in the same cache lines.
const BUCKETS: usize = 131_071;
const CHUNK: usize = 4096;
const CHUNKS: usize = (limits::MAX_ID as usize + 1) / CHUNK;

/// The instance and the device that a call belongs to, by numbers that are never used again.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scope {
    pub instance: u32,
    pub device: u32,
}

impl Scope {
    /// Two devices may give the same value to objects of their own, and so may two types.
    #[inline(always)]
    fn tag(self, ty: ObjectType) -> u64 {
        let parent_number = match ty {
            ObjectType::INSTANCE
            | ObjectType::PHYSICAL_DEVICE
            | ObjectType::SURFACE_KHR
            | ObjectType::DISPLAY_KHR
            | ObjectType::DISPLAY_MODE_KHR
            | ObjectType::DEBUG_REPORT_CALLBACK_EXT
            | ObjectType::DEBUG_UTILS_MESSENGER_EXT => self.instance,
            _ => self.device,
        };
        u64::from(parent_number) << 32 | u64::from(ty.as_raw() as u32)
    }
}

#[derive(Default)]
#[repr(align(64))]
pub struct Slot {
    handle: AtomicU64,
    tag: AtomicU64,
    next: AtomicU32,
    /// Zero at creation. For a command buffer, the thread that recorded into it last; for a buffer or an image, whether
    /// it is in host-visible memory and how shaders reach it; for a shader or a pipeline, how it stores; for a query
    /// pool, the values in a query; for a descriptor set or its layout, its bindings; for an allocation, how far the
    /// host's [writes](crate::written) reach.
    pub word: AtomicU64,
    info: SpinLock<Option<Arc<ObjectInfo>>>,
    /// Made when the id is first a command buffer's.
    recording: OnceLock<Box<SharedRecording>>,
}

/// An object's place in the list of its pool or swapchain.
#[derive(Clone, Default)]
struct Relations {
    parent: u32,
    place: u32,
    children: Vec<u32>,
    /// Ids of former children. A pool that hands out the same ids every frame gives a trace that compresses well.
    spare: Vec<u32>,
}

/// Which ids are free, and which belong to pools.
#[derive(Default)]
struct Allocator {
    relations: Vec<Relations>,
    free: Vec<u32>,
}

pub struct Objects {
    buckets: Box<[AtomicU32; BUCKETS]>,
    chunks: Box<[OnceLock<Box<[Slot; CHUNK]>>; CHUNKS]>,
    allocator: SpinLock<Allocator>,
}

fn boxed<T: Default, const N: usize>() -> Box<[T; N]> {
    let items: Box<[T]> = (0..N).map(|_| T::default()).collect();
    items.try_into().unwrap_or_else(|_| unreachable!("there are N items"))
}

impl Default for Objects {
    fn default() -> Self {
        let allocator = Allocator { relations: vec![Relations::default()], free: Vec::new() };
        Self { buckets: boxed(), chunks: boxed(), allocator: SpinLock::new(allocator) }
    }
}

impl Objects {
    #[inline(always)]
    pub fn slot(&self, id: Id) -> Option<&Slot> {
        Some(&self.chunks.get(id.0 as usize / CHUNK)?.get()?[id.0 as usize % CHUNK])
    }

    #[inline(always)]
    fn bucket(&self, tag: u64, handle: u64) -> &AtomicU32 {
        // Most handles are pointers, and the sets of a pool then share the cache lines of their buckets.
        &self.buckets[handle.rotate_right(3).wrapping_add(tag.wrapping_mul(0x9E37_79B9)) as usize % BUCKETS]
    }

    /// The ids of a handle, oldest first. A driver may give one value to several objects that are alike.
    #[inline(always)]
    fn matches(&self, tag: u64, handle: u64) -> impl Iterator<Item = Id> {
        let mut next = self.bucket(tag, handle).load(Acquire);
        std::iter::from_fn(move || {
            while next != 0 {
                let (id, slot) = (Id(next), self.slot(Id(next))?);
                next = slot.next.load(Acquire);
                // The handle is read twice, as the slot may change hands in between.
                if slot.handle.load(Acquire) == handle
                    && slot.tag.load(Acquire) == tag
                    && slot.handle.load(Acquire) == handle
                {
                    return Some(id);
                }
            }
            None
        })
    }

    /// The id of a handle that is not null, or [`Id::INVALID`].
    #[inline(always)]
    pub fn id(&self, scope: Scope, ty: ObjectType, handle: u64) -> Id {
        let tag = scope.tag(ty);
        self.matches(tag, handle).next().unwrap_or_else(|| self.id_under_lock(tag, handle))
    }

    #[inline]
    fn allocator_unshielded(&self) -> SpinGuard<'_, Allocator> {
        // SAFETY: the objects of a thread that is in a call are those of a capture, which is never freed.
        unsafe { self.allocator.lock_unshielded() }
    }

    /// As [`Objects::id`], but a miss proves nothing.
    #[inline(always)]
    pub fn id_unlocked(&self, scope: Scope, ty: ObjectType, handle: u64) -> Option<Id> {
        self.matches(scope.tag(ty), handle).next()
    }

    /// Asks for what the look-ups of the next few ids will read. A game goes through thousands of sets a frame, mostly
    /// in the order in which it allocated them, and each has left the caches since its last turn.
    #[inline(always)]
    pub fn prefetch_after(&self, id: Id) {
        const AHEAD: u32 = 4;
        if let (Some(near), Some(far)) = (self.slot(Id(id.0 + AHEAD)), self.slot(Id(id.0 + 3 * AHEAD))) {
            cpu::prefetch_for_reading(self.bucket(near.tag.load(Relaxed), near.handle.load(Relaxed)));
            cpu::prefetch_for_reading(far);
        }
    }

    #[cold]
    fn id_under_lock(&self, tag: u64, handle: u64) -> Id {
        let _allocator = self.allocator_unshielded();
        self.matches(tag, handle).next().filter(|_| handle != 0).unwrap_or(Id::INVALID)
    }

    /// The id that destroying a handle ends: its newest, since the oldest stands for all of them in other calls.
    pub fn id_to_destroy(&self, scope: Scope, ty: ObjectType, handle: u64) -> Id {
        let _allocator = self.allocator.lock();
        self.matches(scope.tag(ty), handle).last().unwrap_or(Id::INVALID)
    }

    /// Gives a new object its id, or with `may_be_known` the one that it has. [`Id::INVALID`] when there are too many.
    pub fn insert(&self, scope: Scope, ty: ObjectType, handle: u64, parent: Id, may_be_known: bool) -> Id {
        let (allocator, tag) = (&mut *self.allocator_unshielded(), scope.tag(ty));
        if let Some(known) = self.matches(tag, handle).next().filter(|_| may_be_known) {
            return known;
        }
        let parent = if parent.is_object() { parent.0 } else { 0 };
        // A set that takes an id of its pool's again does so in steps that each leave the lists sound: at worst the id
        // is lost, or is the pool's child with no handle.
        if ty != ObjectType::DESCRIPTOR_SET || allocator.relations[parent as usize].spare.is_empty() {
            crate::shield::raise();
        }
        let recycled = allocator.relations[parent as usize].spare.pop().or_else(|| allocator.free.pop());
        let id = recycled.unwrap_or(allocator.relations.len() as u32);
        let Some(chunk) = self.chunks.get(id as usize / CHUNK) else { return Id::INVALID };
        if recycled.is_none() {
            allocator.relations.push(Relations::default());
        }
        if parent != 0 {
            let place = allocator.relations[parent as usize].children.len();
            (allocator.relations[id as usize].parent, allocator.relations[id as usize].place) = (parent, place as u32);
            let children = &mut allocator.relations[parent as usize].children;
            children.reserve(1);
            children.spare_capacity_mut()[0].write(id);
            compiler_fence(SeqCst);
            // SAFETY: the element has just been written, inside the capacity.
            unsafe { children.set_len(place + 1) };
        }
        let slot = &chunk.get_or_init(boxed)[id as usize % CHUNK];
        if ty == ObjectType::COMMAND_BUFFER {
            slot.recording.get_or_init(Box::default);
        }
        slot.next.store(0, Release);
        slot.word.store(0, Relaxed);
        slot.tag.store(tag, Release);
        slot.handle.store(handle, Release);
        self.link_to(self.bucket(tag, handle), 0).store(id, Release);
        Id(id)
    }

    /// The link, from `link` on, that leads to `id`, or else the last.
    fn link_to<'a>(&'a self, mut link: &'a AtomicU32, id: u32) -> &'a AtomicU32 {
        while let Some(slot) =
            Some(link.load(Relaxed)).filter(|next| ![0, id].contains(next)).and_then(|next| self.slot(Id(next)))
        {
            link = &slot.next;
        }
        link
    }

    fn unlink(&self, id: u32) {
        let Some(slot) = self.slot(Id(id)).filter(|slot| slot.handle.load(Relaxed) != 0) else { return };
        let bucket = self.bucket(slot.tag.load(Relaxed), slot.handle.load(Relaxed));
        self.link_to(bucket, id).store(slot.next.load(Relaxed), Release);
        slot.handle.store(0, Release);
    }

    /// Forgets the children of a pool that is about to be reset.
    pub fn empty(&self, pool: Id) {
        self.empty_in(&mut self.allocator.lock(), pool.0);
    }

    fn empty_in(&self, allocator: &mut Allocator, pool: u32) {
        let Some(family) = allocator.relations.get_mut(pool as usize) else { return };
        family.children.iter().for_each(|child| self.unlink(*child));
        family.spare.extend(family.children.drain(..).rev());
    }

    /// Forgets a handle before the driver destroys it, since another thread may get the same value at once. The ids
    /// that this ends go into `ended`, for [`Objects::release`].
    pub fn remove(&self, id: Id, ended: &mut Vec<u32>) {
        if id.is_object() {
            self.remove_in(&mut self.allocator.lock(), id.0, ended);
        }
    }

    fn remove_in(&self, allocator: &mut Allocator, id: u32, ended: &mut Vec<u32>) {
        if self.slot(Id(id)).is_none_or(|slot| slot.handle.load(Relaxed) == 0) {
            return;
        }
        self.unlink(id);
        self.empty_in(allocator, id);
        let Relations { parent, place, spare, .. } = std::mem::take(&mut allocator.relations[id as usize]);
        ended.extend(spare);
        if parent == 0 {
            return ended.push(id);
        }
        let Relations { children, spare, .. } = &mut allocator.relations[parent as usize];
        children.swap_remove(place as usize);
        spare.push(id);
        if let Some(&moved) = children.get(place as usize) {
            allocator.relations[moved as usize].place = place;
        }
    }

    /// Forgets all that is left of an instance or a device.
    pub fn remove_all_of(&self, parent_number: u32, ended: &mut Vec<u32>) {
        let allocator = &mut *self.allocator.lock();
        for id in 1..allocator.relations.len() as u32 {
            if self.slot(Id(id)).is_some_and(|slot| slot.tag.load(Relaxed) >> 32 == u64::from(parent_number)) {
                self.remove_in(allocator, id, ended);
            }
        }
    }

    /// Lets ids be used again, once the call that ended them has its place in the trace.
    pub fn release(&self, ended: &mut Vec<u32>) {
        ended.iter().for_each(|id| self.set_info(Id(*id), None));
        let allocator = &mut *self.allocator.lock();
        ended.iter().for_each(|id| allocator.relations[*id as usize].parent = 0);
        allocator.free.append(ended);
    }

    /// The live handle of an id.
    pub fn handle(&self, id: Id) -> Option<u64> {
        self.slot(id).map(|slot| slot.handle.load(Acquire)).filter(|handle| *handle != 0)
    }

    /// What a command buffer can write. Null if it is none.
    #[inline]
    pub fn recording(&self, id: Id) -> *mut Recording {
        self.slot(id).and_then(|slot| slot.recording.get()).map_or(std::ptr::null_mut(), |shared| shared.as_ptr())
    }

    /// How a shader module, a shader object or a pipeline stores. `None` if it stores nothing.
    #[inline]
    pub fn stores(&self, id: Id) -> Option<&'static Stores> {
        // SAFETY: the word of such an object is zero unless `set_stores` has put there an address that is never freed.
        unsafe { (self.slot(id)?.word.load(Acquire) as usize as *const Stores).as_ref() }
    }

    pub fn set_stores(&self, id: Id, stores: Stores) {
        if let Some((stores, slot)) = stores.intern().zip(self.slot(id)) {
            slot.word.store(pointer(stores), Release);
        }
    }

    pub fn info(&self, id: Id) -> Option<Arc<ObjectInfo>> {
        // SAFETY: a slot lasts as long as its capture, which is never freed.
        unsafe { self.slot(id)?.info.lock_unshielded() }.clone()
    }

    pub fn set_info(&self, id: Id, info: Option<ObjectInfo>) {
        if let Some(slot) = self.slot(id) {
            *slot.info.lock() = info.map(Arc::new);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCOPE: Scope = Scope { instance: 1, device: 2 };
    const SET: ObjectType = ObjectType::DESCRIPTOR_SET;

    #[test]
    fn one_value_for_two_objects_stays_alive_until_both_are_destroyed() {
        let objects = Objects::default();
        let [first, second] = [(); 2].map(|()| objects.insert(SCOPE, ObjectType::SAMPLER, 7, Id::NULL, false));
        assert_eq!(objects.id_to_destroy(SCOPE, ObjectType::SAMPLER, 7), second);
        objects.remove(second, &mut Vec::new());
        assert_eq!(objects.id(SCOPE, ObjectType::SAMPLER, 7), first);
        assert_eq!(objects.id(SCOPE, ObjectType::BUFFER, 7), Id::INVALID);
        assert_eq!(objects.id(Scope { device: 3, ..SCOPE }, ObjectType::SAMPLER, 7), Id::INVALID);
    }

    #[test]
    fn a_reset_pool_hands_out_the_same_ids_and_a_destroyed_one_ends_them_all() {
        let objects = Objects::default();
        let pool = objects.insert(SCOPE, ObjectType::DESCRIPTOR_POOL, 1, Id::NULL, false);
        let allocate = |first: u64| [0, 1, 2].map(|index| objects.insert(SCOPE, SET, first + index, pool, false));
        let ids = allocate(10);
        objects.empty(pool);
        assert_eq!(objects.id(SCOPE, SET, 10), Id::INVALID);
        assert_eq!(allocate(20), ids);
        let mut ended = Vec::new();
        objects.remove(ids[0], &mut ended);
        objects.remove(pool, &mut ended);
        assert_eq!((ended.len(), objects.id(SCOPE, SET, 22)), (4, Id::INVALID));
    }
}

//! A lock for what a game does at every draw, where raising the [shield](crate::shield) would cost more than the call.

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU32, compiler_fence};
use std::time::Duration;

use crate::shield::{HeldSpinLock, Hold, Protection};

/// How often a thread looks before it sleeps between looks.
const SPINS: u32 = 200;
const PAUSE: Duration = Duration::from_micros(20);
/// The holder of a lock that is taken under the shield.
const SHIELDED: u32 = u32::MAX;

#[derive(Default)]
pub struct SpinLock<T> {
    /// Zero while it is free. Taking it and saying who has are one step, so a thread can always tell whether it did.
    holder: AtomicU32,
    data: UnsafeCell<T>,
}

// SAFETY: only the holder reaches the data, as with a mutex.
unsafe impl<T: Send> Sync for SpinLock<T> {}

pub struct SpinGuard<'a, T> {
    lock: &'a SpinLock<T>,
    held: Option<&'static HeldSpinLock>,
    _hold: Option<Hold>,
}

impl<T> SpinLock<T> {
    pub fn new(data: T) -> Self {
        Self { holder: AtomicU32::new(0), data: data.into() }
    }

    #[inline]
    fn acquire(&self, holder: u32) {
        let mut looks = 0;
        while self.holder.load(Relaxed) != 0 || self.holder.compare_exchange(0, holder, Acquire, Relaxed).is_err() {
            looks += u32::from(looks < SPINS);
            if looks < SPINS { std::hint::spin_loop() } else { std::thread::sleep(PAUSE) }
        }
    }

    /// As [`lock`](crate::locks::lock).
    #[inline]
    pub fn lock(&self) -> SpinGuard<'_, T> {
        let _hold = Some(Hold::new());
        self.acquire(SHIELDED);
        SpinGuard { lock: self, held: None, _hold }
    }

    /// For work that leaves the data sound wherever it stops, such as reading. The lock is freed if its thread is ended.
    ///
    /// # Safety
    /// The lock must not be freed before the call that the thread is in has ended or been abandoned.
    #[inline]
    pub unsafe fn lock_unshielded(&self) -> SpinGuard<'_, T> {
        let held = Protection::current().map(|thread| &thread.spin_lock);
        let Some(held) = held.filter(|held| held.holder.load(Relaxed).is_null()) else {
            return self.lock();
        };
        held.holder.store(std::ptr::from_ref(&self.holder).cast_mut(), Relaxed);
        compiler_fence(SeqCst);
        self.acquire(held.thread);
        SpinGuard { lock: self, held: Some(held), _hold: None }
    }
}

impl<T> std::ops::Deref for SpinGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this thread holds the lock.
        unsafe { &*self.lock.data.get() }
    }
}

impl<T> std::ops::DerefMut for SpinGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this thread holds the lock, and by this guard alone.
        unsafe { &mut *self.lock.data.get() }
    }
}

impl<T> Drop for SpinGuard<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.lock.holder.store(0, Release);
        self.held.inspect(|held| held.holder.store(std::ptr::null_mut(), Release));
    }
}

//! A lock for what a game does at every draw, where raising the [shield](crate::shield) would cost more than the call.

use std::cell::UnsafeCell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, compiler_fence};
use std::time::Duration;

use crate::shield::Hold;
use crate::thread;

/// How often a thread looks before it sleeps between looks.
const SPINS: u32 = 200;
const PAUSE: Duration = Duration::from_micros(20);
/// The holder of a latch that is taken under the shield.
const SHIELDED: u32 = u32::MAX;

#[derive(Default)]
pub struct Latch<T> {
    /// Zero while it is free. Taking it and saying who has are one step, so a thread can always tell whether it did.
    holder: AtomicU32,
    data: UnsafeCell<T>,
}

// SAFETY: only the holder reaches the data, as with a mutex.
unsafe impl<T: Send> Sync for Latch<T> {}

pub struct Latched<'a, T> {
    latch: &'a Latch<T>,
    claim: Option<&'static Claim>,
    _hold: Option<Hold>,
}

/// The latch that one thread may be holding with no shield.
pub struct Claim {
    /// No other live thread has this number.
    thread: u32,
    holder: AtomicPtr<AtomicU32>,
}

impl Default for Claim {
    fn default() -> Self {
        // SAFETY: the call takes no arguments and cannot fail.
        Self { thread: unsafe { libc::syscall(libc::SYS_gettid) } as u32, holder: Default::default() }
    }
}

impl Claim {
    /// For a thread that was ended inside a call.
    pub fn give_up(&self) {
        // SAFETY: a claimed latch lasts until its call is abandoned.
        if let Some(holder) = unsafe { self.holder.swap(std::ptr::null_mut(), SeqCst).as_ref() } {
            let _ = holder.compare_exchange(self.thread, 0, Release, Relaxed);
        }
    }
}

impl<T> Latch<T> {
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

    /// As [`lock`](crate::capture::lock).
    #[inline]
    pub fn lock(&self) -> Latched<'_, T> {
        let _hold = Some(Hold::new());
        self.acquire(SHIELDED);
        Latched { latch: self, claim: None, _hold }
    }

    /// For work that leaves the data sound wherever it stops, such as reading. The latch is freed if its thread is ended.
    ///
    /// # Safety
    /// The latch must not be freed before the call that the thread is in has ended or been abandoned.
    #[inline]
    pub unsafe fn lock_unshielded(&self) -> Latched<'_, T> {
        let Some(claim) = thread::claim().filter(|claim| claim.holder.load(Relaxed).is_null()) else {
            return self.lock();
        };
        claim.holder.store(std::ptr::from_ref(&self.holder).cast_mut(), Relaxed);
        compiler_fence(SeqCst);
        self.acquire(claim.thread);
        Latched { latch: self, claim: Some(claim), _hold: None }
    }
}

impl<T> std::ops::Deref for Latched<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this thread holds the latch.
        unsafe { &*self.latch.data.get() }
    }
}

impl<T> std::ops::DerefMut for Latched<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this thread holds the latch, and by this guard alone.
        unsafe { &mut *self.latch.data.get() }
    }
}

impl<T> Drop for Latched<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.latch.holder.store(0, Release);
        self.claim.inspect(|claim| claim.holder.store(std::ptr::null_mut(), Release));
    }
}

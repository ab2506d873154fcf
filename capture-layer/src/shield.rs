//! Lets a thread be ended from outside while it is in the layer.
//!
//! Wine ends a thread with a signal whose handler calls `pthread_exit`, and `pthread_cancel` is much the same. Either
//! may strike at any instruction, and unwinds the stack by force. Two things make that harmless:
//!
//! - **What cannot be left half done is shielded.** The first lock or allocation of a call blocks those signals and
//!   turns cancellation off, until the call ends or goes into the driver with no lock held. A call that needs neither,
//!   such as recording a command, pays nothing. So code that runs unshielded must be right to stop at any point:
//!   whatever takes several steps does so under [`lock`](crate::locks::lock), or calls [`raise`] first.
//!   That costs two system calls, so the locks of calls that come with every draw are [spin locks](crate::spin_lock).
//! - **The [unwinding](crate::unwinding) passes our frames by.**

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, compiler_fence};

use crate::thread_key;

/// The kernel's set of signals, in which bit 0 is signal 1.
type Signals = u64;

/// The signals that programs aim at one thread. Those that end or steer the process, such as SIGINT, always get through.
const AIMED: Signals = {
    const fn bit(signal: c_int) -> Signals {
        1 << (signal - 1)
    }
    // The real-time signals start with the C library's two: one cancels, and `setuid` waits for the other.
    let real_time = !(bit(32) - 1) & !bit(33);
    bit(libc::SIGQUIT) | bit(libc::SIGUSR1) | bit(libc::SIGUSR2) | real_time
};
const CANCEL_DISABLE: c_int = 1;

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

/// The part of a thread's state that locks and the allocator need. The state starts with it.
#[derive(Default)]
pub struct Protection {
    pub is_in_call: Cell<bool>,
    pub shield: Shield,
    pub spin_lock: HeldSpinLock,
}

impl Protection {
    /// The calling thread's, if it is inside a call.
    #[inline]
    pub fn current() -> Option<&'static Self> {
        // SAFETY: a thread's state starts with its protection, and is freed only as the thread ends, outside any call.
        unsafe { thread_key::get::<Self>() }.filter(|protection| protection.is_in_call.get())
    }
}

/// The spin lock that one thread may be holding with no shield.
pub struct HeldSpinLock {
    /// No other live thread has this number.
    pub thread: u32,
    /// Null, or the lock's word that says who has it.
    pub holder: AtomicPtr<AtomicU32>,
}

impl Default for HeldSpinLock {
    fn default() -> Self {
        // SAFETY: the call takes no arguments and cannot fail.
        Self { thread: unsafe { libc::syscall(libc::SYS_gettid) } as u32, holder: Default::default() }
    }
}

impl HeldSpinLock {
    /// For a thread that was ended inside a call.
    pub fn release(&self) {
        // SAFETY: a lock that is taken with no shield lasts until its call has ended or is abandoned.
        if let Some(holder) = unsafe { self.holder.swap(std::ptr::null_mut(), SeqCst).as_ref() } {
            let _ = holder.compare_exchange(self.thread, 0, Release, Relaxed);
        }
    }
}

/// One thread's shield.
#[derive(Default)]
pub struct Shield {
    is_up: Cell<bool>,
    /// How many [`Hold`]s there are.
    holds: Cell<u32>,
    /// The signals that the program had not blocked itself, and its state of cancellation.
    own: Cell<(Signals, c_int)>,
}

/// Gives the mask from before. The C library's function would leave its own signals out.
fn change_mask(how: c_int, signals: Signals) -> Signals {
    let mut before: Signals = 0;
    // SAFETY: both pointers are to sets of the size that is given.
    unsafe { libc::syscall(libc::SYS_rt_sigprocmask, how, &raw const signals, &raw mut before, size_of::<Signals>()) };
    before
}

impl Shield {
    #[inline(always)]
    pub fn is_up(&self) -> bool {
        self.is_up.get()
    }

    #[inline]
    pub fn raise(&self) {
        if !self.is_up() {
            self.block();
        }
    }

    #[inline(never)]
    fn block(&self) {
        let (blocked, mut cancellation) = (AIMED & !change_mask(libc::SIG_BLOCK, AIMED), 0);
        // SAFETY: the pointer is to a live integer.
        unsafe { pthread_setcancelstate(CANCEL_DISABLE, &mut cancellation) };
        self.own.set((blocked, cancellation));
        self.is_up.set(true);
    }

    /// Unless something holds it. A thread that was told to end meanwhile ends in here.
    #[inline(always)]
    pub fn lower(&self) {
        if self.is_up() && self.holds.get() == 0 {
            self.unblock();
        }
    }

    #[inline(never)]
    fn unblock(&self) {
        let (blocked, cancellation) = self.own.get();
        self.is_up.set(false);
        compiler_fence(SeqCst);
        // SAFETY: the state is one that the function gave, and it takes null for the old one.
        unsafe { pthread_setcancelstate(cancellation, std::ptr::null_mut()) };
        change_mask(libc::SIG_UNBLOCK, blocked);
    }

    /// Shields work that is no part of a call.
    pub fn around<T>(work: impl FnOnce() -> T) -> T {
        let shield = Self::default();
        shield.raise();
        let outcome = work();
        shield.lower();
        outcome
    }
}

/// Shields the rest of the call that this thread is in. The layer's own threads are in none, and need no shield.
#[inline]
pub fn raise() {
    Protection::current().inspect(|thread| thread.shield.raise());
}

/// Comes before a wait that may be long.
pub fn lower() {
    Protection::current().inspect(|thread| thread.shield.lower());
}

/// Keeps the shield up, in the driver too.
pub struct Hold(Option<&'static Shield>);

impl Hold {
    #[inline]
    pub fn new() -> Self {
        Self(Protection::current().map(|thread| &thread.shield).inspect(|shield| {
            shield.raise();
            shield.holds.set(shield.holds.get() + 1);
        }))
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        self.0.inspect(|shield| shield.holds.set(shield.holds.get() - 1));
    }
}

/// The C library's allocator has locks, which the program needs too.
struct ShieldedAllocator;

#[global_allocator]
static ALLOCATOR: ShieldedAllocator = ShieldedAllocator;

// SAFETY: every request goes on to the system's allocator as it is, and raising the shield allocates nothing.
unsafe impl GlobalAlloc for ShieldedAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        raise();
        // SAFETY: the system's allocator asks of a layout what this one does.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        raise();
        // SAFETY: the system's allocator asks of a layout what this one does.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        raise();
        // SAFETY: every block came from the system's allocator, with this layout.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        raise();
        // SAFETY: every block came from the system's allocator, with this layout.
        unsafe { System.dealloc(block, layout) }
    }
}

//! The pthread key that leads to each thread's state.
//!
//! A `thread_local!` would allocate at its first use, before there is a shield, and its destructor would run before the
//! program's exit handlers.

use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

static KEY: AtomicU32 = AtomicU32::new(NO_KEY);
const NO_KEY: u32 = u32::MAX;

#[inline(always)]
fn key() -> Option<u32> {
    Some(KEY.load(Ordering::Relaxed)).filter(|key| *key != NO_KEY)
}

/// Makes the key, unless that has been tried. False if the process has none left.
pub fn create(at_thread_end: extern "C" fn(*mut c_void)) -> bool {
    static EXISTS: OnceLock<bool> = OnceLock::new();
    *EXISTS.get_or_init(|| {
        let mut key = 0;
        // SAFETY: the pointer is to a live key, and the library that holds the destructor is never unloaded.
        let exists = unsafe { libc::pthread_key_create(&mut key, Some(at_thread_end)) } == 0;
        KEY.store(if exists { key } else { NO_KEY }, Ordering::Release);
        exists
    })
}

/// The calling thread's value. The reference must stay on that thread.
///
/// # Safety
/// What [`set`] is given must start with a `T`, and last until the thread ends.
#[inline(always)]
pub unsafe fn get<T>() -> Option<&'static T> {
    // SAFETY: the key exists, and its value is null or starts with a `T`.
    unsafe { libc::pthread_getspecific(key()?).cast::<T>().as_ref() }
}

pub fn set(value: *const c_void) {
    // SAFETY: the key exists, and the C library only stores the value.
    key().inspect(|key| _ = unsafe { libc::pthread_setspecific(*key, value) });
}

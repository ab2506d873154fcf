//! Mutexes as the layer takes them: under the [shield](crate::shield), and never poisoned.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::shield::Hold;

/// A locked mutex. Its thread cannot be ended meanwhile, in the driver either, so it must not wait there for long.
pub struct Locked<'a, T> {
    guard: MutexGuard<'a, T>,
    _hold: Hold,
}

impl<T> std::ops::Deref for Locked<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> std::ops::DerefMut for Locked<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}

/// Locks a mutex, whatever happened to its last holder: the program must go on.
#[inline]
pub fn lock<T>(mutex: &Mutex<T>) -> Locked<'_, T> {
    let _hold = Hold::new();
    Locked { guard: mutex.lock().unwrap_or_else(PoisonError::into_inner), _hold }
}

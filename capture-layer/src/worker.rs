//! The layer's own threads.

use std::thread::JoinHandle;

/// Starts a thread that none of the program's signals can land on.
pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>, String> {
    // SAFETY: zeroed signal sets are valid, and the calling thread gets its own mask back.
    unsafe {
        let (mut all, mut own) = std::mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut own);
        let thread = std::thread::Builder::new().name(name.into()).spawn(work);
        libc::pthread_sigmask(libc::SIG_SETMASK, &own, std::ptr::null_mut());
        thread.map_err(|error| format!("cannot start a thread ({error})"))
    }
}

//! Has the forced unwinding of a thread that is ended pass the layer's frames by.
//!
//! Rust would abort in them. So the library has a personality routine of its own, which runs none of their destructors
//! and has [`thread::abandon_call`] undo the little that a call holds outside the [shield](crate::shield).

use std::ffi::{c_int, c_void};

use crate::thread;

unsafe extern "C" {
    fn rust_eh_personality(version: c_int, actions: c_int, class: u64, error: *mut c_void, frame: *mut c_void)
    -> c_int;
}

/// Has the C library load its unwinder now. It would else do so in the first `pthread_exit`, and a thread that was ended
/// inside the driver's `malloc` would hang there with the dynamic linker's lock, which `exit` needs.
pub fn prepare() {
    let mut caller = [std::ptr::null_mut()];
    // SAFETY: there is room for one address.
    unsafe { libc::backtrace(caller.as_mut_ptr(), 1) };
}

type Personality = unsafe extern "C" fn(c_int, c_int, u64, *mut c_void, *mut c_void) -> c_int;

/// `build.rs` has the linker put this in place of the pointer by which the unwinder finds Rust's routine.
#[unsafe(export_name = "vkreplay_personality")]
static PERSONALITY: Personality = personality;

/// Tells the unwinder what to do in one of this library's frames.
unsafe extern "C" fn personality(
    version: c_int,
    actions: c_int,
    class: u64,
    error: *mut c_void,
    frame: *mut c_void,
) -> c_int {
    const IS_FORCED: c_int = 8;
    const CONTINUE_UNWIND: c_int = 8;
    if actions & IS_FORCED == 0 {
        // SAFETY: these are the unwinder's arguments, for a frame that was compiled for that routine.
        return unsafe { rust_eh_personality(version, actions, class, error, frame) };
    }
    // Now and not at the thread's very end, since the program's cleanup handlers may call Vulkan.
    thread::abandon_call();
    CONTINUE_UNWIND
}

//! Has drivers take the replay for the captured program, so that their workarounds for it apply.

use std::ffi::{CStr, CString, c_char};
use std::sync::OnceLock;

use crate::Options;

/// Mesa matches its `drirc` entries against this in place of the process's name.
const MESA_NAME: &str = "MESA_DRICONF_EXECUTABLE_OVERRIDE";
pub const OWN_NAME: &CStr = c"vkreplay";

unsafe extern "C" {
    static mut program_invocation_name: *mut c_char;
    static mut program_invocation_short_name: *mut c_char;
}

/// The variable serves the commands that have no such option.
pub fn is_anonymous(options: &Options) -> bool {
    options.anonymous || std::env::var_os("VKREPLAY_ANONYMOUS").is_some_and(|value| !value.is_empty() && value != "0")
}

/// Gives the process the captured executable's name, wherever drivers ask the C library or the environment for it.
pub fn take_name(program: &str) {
    static USER_HAS_CHOSEN: OnceLock<bool> = OnceLock::new();
    let Some(name) = CString::new(program).ok().filter(|name| (1..=255).contains(&name.count_bytes())) else { return };
    let is_chosen = *USER_HAS_CHOSEN.get_or_init(|| std::env::var_os(MESA_NAME).is_some());
    if is_chosen || std::env::var_os(MESA_NAME).is_some_and(|current| current == program) {
        return;
    }
    // SAFETY: a replay does this before it loads its driver, and the threads that run by then decompress the trace
    // and read neither the environment nor these two. The name is never freed.
    unsafe {
        std::env::set_var(MESA_NAME, program);
        let name = name.into_raw();
        (program_invocation_name, program_invocation_short_name) = (name, name);
    }
}

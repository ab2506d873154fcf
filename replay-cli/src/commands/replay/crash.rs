//! Says where in the trace the driver crashed.

use std::io::Write;
use std::sync::OnceLock;

use vkreplay_replay::crash::{self, Place};

use crate::exit;

const SIGNALS: [(libc::c_int, &str); 5] = [
    (libc::SIGSEGV, "SIGSEGV"),
    (libc::SIGBUS, "SIGBUS"),
    (libc::SIGILL, "SIGILL"),
    (libc::SIGFPE, "SIGFPE"),
    (libc::SIGABRT, "SIGABRT"),
];

static TRACE: OnceLock<String> = OnceLock::new();

/// From now on a crash ends the process with a message and the exit code of a failed replay. A debugger sees it first.
pub fn report_crashes(trace: &str) {
    TRACE.get_or_init(|| trace.to_owned());
    for (signal, _) in SIGNALS {
        // SAFETY: zero is a valid action, and the handler neither allocates nor locks.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            (action.sa_sigaction, action.sa_flags) = (report as *const () as usize, libc::SA_ONSTACK);
            libc::sigaction(signal, &raw const action, std::ptr::null_mut());
        }
    }
}

extern "C" fn report(signal: libc::c_int) {
    let signal = SIGNALS.iter().find(|(number, _)| *number == signal).map_or("a signal", |(_, name)| name);
    let trace = TRACE.get().map_or("", String::as_str);
    let mut line = std::io::Cursor::new([0; 1024]);
    let _ = write!(line, "vkreplay: {trace:.200}: the replay failed");
    let _ = match crash::place() {
        Place::In(position) => writeln!(line, " in {position}: the driver crashed with {signal}"),
        Place::Near(position) => {
            writeln!(line, " in {position}: work that was submitted before it crashed with {signal}")
        }
        Place::BeforeTheFirstCall => writeln!(line, " before its first call, with {signal}"),
    };
    // SAFETY: the bytes are the line's, and both calls are safe in a signal handler.
    unsafe {
        libc::write(libc::STDERR_FILENO, line.get_ref().as_ptr().cast(), line.position() as usize);
        libc::_exit(exit::FAILED.into());
    }
}

//! Says where in the trace the driver crashed.

use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use vkreplay_formats::Call;
use vkreplay_formats::schema::COMMANDS;

use crate::exit;

const SIGNALS: [(libc::c_int, &str); 5] = [
    (libc::SIGSEGV, "SIGSEGV"),
    (libc::SIGBUS, "SIGBUS"),
    (libc::SIGILL, "SIGILL"),
    (libc::SIGFPE, "SIGFPE"),
    (libc::SIGABRT, "SIGABRT"),
];

static TRACE: OnceLock<String> = OnceLock::new();
static FRAME: AtomicU64 = AtomicU64::new(1);
/// The call's number, above sixteen bits of its command.
static CALL: AtomicU64 = AtomicU64::new(0);

#[inline(always)]
pub fn enter_call(call: &Call<'_>) {
    CALL.store(call.number << 16 | call.command as u64, Relaxed);
}

pub fn enter_frame(frame: u64) {
    FRAME.store(frame, Relaxed);
}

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
    let (trace, frame, call) = (TRACE.get().map_or("", String::as_str), FRAME.load(Relaxed), CALL.load(Relaxed));
    let (number, command) = (call >> 16, COMMANDS.get(call as u16 as usize).map_or("", |def| def.name));
    let mut line = std::io::Cursor::new([0; 1024]);
    let _ = writeln!(
        line,
        "vkreplay: {trace:.200}: the replay failed in frame {frame}, call {number} ({command}): the driver crashed \
         with {signal}, in that call or in work submitted before it"
    );
    // SAFETY: the bytes are the line's, and both calls are safe in a signal handler.
    unsafe {
        libc::write(libc::STDERR_FILENO, line.get_ref().as_ptr().cast(), line.position() as usize);
        libc::_exit(exit::FAILED.into());
    }
}

//! Exit codes, and how a command's failure reaches the user.

use std::fmt::Display;
use std::io;
use std::panic::{self, UnwindSafe};
use std::process::ExitCode;

pub const DONE: u8 = 0;
/// A mismatch, a failed test, a misuse or a difference.
pub const FINDING: u8 = 1;
/// Wrong usage, or a file that is unreadable or damaged.
pub const USAGE: u8 = 2;
/// The replay failed.
pub const FAILED: u8 = 3;
/// This device cannot run this trace.
pub const UNSUPPORTED: u8 = 77;
/// Tells `git bisect run` to skip a commit.
pub const UNTESTABLE: u8 = 125;

/// The exit code of a command that ran to its end, or why it did not.
pub type Outcome = Result<u8, Failure>;

#[derive(Debug)]
pub struct Failure {
    pub code: u8,
    /// One sentence that names the cause and the way out; empty where there is nothing to say.
    pub message: String,
}

impl Failure {
    pub fn new(code: u8, message: impl Display) -> Self {
        Self { code, message: message.to_string() }
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(USAGE, message)
    }
}

/// For errors in writing results. A reader that has had enough, like `head`, is no failure.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::new(DONE, ""),
            _ => Self::usage(format_args!("cannot write the output ({error})")),
        }
    }
}

/// Runs a command and reports its failure. A panic becomes a sentence too.
pub fn guard(command: impl FnOnce() -> Outcome + UnwindSafe) -> ExitCode {
    panic::set_hook(Box::new(|info| {
        let place = info.location().map(ToString::to_string).unwrap_or_default();
        let payload = info.payload();
        let cause = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        say(format_args!("internal error at {place} ({}); please report it", cause.unwrap_or_default()));
    }));
    ExitCode::from(match panic::catch_unwind(command) {
        Ok(Ok(code)) => code,
        Ok(Err(Failure { code, message })) => {
            if !message.is_empty() {
                say(message);
            }
            code
        }
        Err(_) => FAILED,
    })
}

/// Writes a message to standard error, which may be closed.
pub fn say(message: impl Display) {
    use io::Write;
    let _ = writeln!(io::stderr(), "vkreplay: {message}");
}

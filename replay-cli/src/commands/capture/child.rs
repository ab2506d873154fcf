//! Runs a program so that whoever started vkreplay can treat the two as one.

use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};

use libc::{SIGABRT, SIGALRM, SIGBUS, SIGFPE, SIGHUP, SIGILL, SIGINT, SIGKILL, SIGQUIT, SIGSEGV, SIGSYS, SIGTERM};
use libc::{SIGCHLD, SIGTRAP, SIGUSR1, SIGUSR2, SIGWINCH, c_int};

const PASSED_ON: [c_int; 8] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH];
const CRASHES: [c_int; 8] = [SIGSEGV, SIGABRT, SIGBUS, SIGILL, SIGFPE, SIGTRAP, SIGSYS, SIGKILL];

fn set_of(signals: &[c_int]) -> libc::sigset_t {
    // SAFETY: the set is emptied before it is used.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        signals.iter().for_each(|signal| _ = libc::sigaddset(&mut set, *signal));
        set
    }
}

/// Runs the program to its end, and `meanwhile` several times a second. The signals that it was passed stay blocked,
/// so that its traces get finished.
pub fn run(command: &mut Command, mut meanwhile: impl FnMut()) -> io::Result<ExitStatus> {
    const PAUSE: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 100_000_000 };
    let (awaited, mut inherited) = (set_of(&[&PASSED_ON[..], &[SIGCHLD]].concat()), set_of(&[]));
    // SAFETY: the sets are valid, and the closure makes only calls that are safe between fork and exec.
    unsafe {
        // An ignored SIGCHLD would throw the exit status away.
        let on_child = libc::signal(SIGCHLD, libc::SIG_DFL);
        libc::pthread_sigmask(libc::SIG_BLOCK, &awaited, &mut inherited);
        command.pre_exec(move || {
            // The one signal that cannot be passed on.
            libc::prctl(libc::PR_SET_PDEATHSIG, SIGKILL);
            libc::signal(SIGCHLD, on_child);
            libc::pthread_sigmask(libc::SIG_SETMASK, &inherited, std::ptr::null_mut());
            Ok(())
        });
    }
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        meanwhile();
        // SAFETY: all zeros is a `siginfo_t`, and the child's id is its own until it has been waited for.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            let signal = libc::sigtimedwait(&awaited, &mut info, &PAUSE);
            // A terminal signals the whole group, but tells only a session's leader that it has hung up.
            let to_leader = signal == SIGHUP && libc::getsid(0) == libc::getpid();
            let has_it = info.si_code == libc::SI_KERNEL && !to_leader || info.si_pid() == child.id().cast_signed();
            if PASSED_ON.contains(&signal) && !has_it {
                libc::kill(child.id().cast_signed(), signal);
            }
        }
    }
}

/// Also true of a shell that reports its command's crash.
pub fn crashed(status: ExitStatus) -> bool {
    status.signal().or(status.code().map(|code| code - 128)).is_some_and(|signal| CRASHES.contains(&signal))
}

/// Gives the program's exit code, or dies of the signal that the program died of.
pub fn end_alike(status: ExitStatus) -> u8 {
    let Some(signal) = status.signal() else { return status.code().unwrap_or_default() as u8 };
    // SAFETY: these calls change only this process, which is about to end.
    unsafe {
        // A core dump of ours would replace the program's.
        libc::prctl(libc::PR_SET_DUMPABLE, 0);
        libc::signal(signal, libc::SIG_DFL);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &set_of(&[signal]), std::ptr::null_mut());
        libc::raise(signal);
    }
    128 + signal as u8
}

//! A child process with limits on time and memory.

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::run::{Frame, Run};
use crate::wine;

const POLL: Duration = Duration::from_millis(5);

/// Polls `condition`, and panics with `what` if it is still false after two minutes.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(POLL);
    }
}

pub(crate) fn send_signal(process: i32, signal: i32) {
    // SAFETY: `kill` takes no pointers.
    unsafe { libc::kill(process, signal) };
}

/// Limits writable private memory, not address space: drivers reserve far more of that than they use.
pub(crate) fn limit_memory(command: &mut Command, mebibytes: u64) {
    let limit = |resource, bytes| {
        // SAFETY: the pointer is to a live `rlimit`. The call fails only where a lower limit is already in force.
        unsafe { libc::setrlimit(resource, &libc::rlimit { rlim_cur: bytes, rlim_max: bytes }) };
    };
    // SAFETY: the closure makes only system calls, which are safe between fork and exec.
    unsafe {
        command.pre_exec(move || {
            limit(libc::RLIMIT_DATA, mebibytes << 20);
            limit(libc::RLIMIT_CORE, 0);
            Ok(())
        })
    };
}

fn collect(mut pipe: impl Read + Send + 'static) -> JoinHandle<String> {
    const KEPT_BYTES: u64 = 512 << 20;
    thread::spawn(move || {
        let mut bytes = Vec::new();
        pipe.by_ref().take(KEPT_BYTES).read_to_end(&mut bytes).expect("the pipe is readable");
        io::copy(&mut pipe, &mut io::sink()).expect("the pipe is readable");
        String::from_utf8_lossy(&bytes).into_owned()
    })
}

/// A running program. Dropping it kills it and its children, and so does the end of the thread that started it.
pub struct Process {
    child: Child,
    command_line: String,
    deadline: Instant,
    witness_log: PathBuf,
    output: Option<[JoinHandle<String>; 2]>,
    wine: Option<wine::Server>,
}

impl Process {
    pub(crate) fn spawn(mut command: Command, time_limit: Duration, witness_log: PathBuf) -> Self {
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let command_line = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0);
        // SAFETY: the closure makes one system call, without pointers, which is safe between fork and exec.
        unsafe {
            command.pre_exec(|| {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                Ok(())
            })
        };
        let mut child =
            command.spawn().unwrap_or_else(|error| panic!("cannot start `{command_line}`: {error}; run scripts/setup"));
        let output = [collect(child.stdout.take().expect("piped")), collect(child.stderr.take().expect("piped"))];
        let (deadline, wine) = (Instant::now() + time_limit, wine::Server::of(&command));
        Self { child, command_line, deadline, witness_log, output: Some(output), wine }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: i32) {
        send_signal(self.id().cast_signed(), signal);
    }

    /// Sends `signal` to the process and its children.
    pub fn signal_group(&self, signal: i32) {
        send_signal(-self.id().cast_signed(), signal);
    }

    /// What the witness has seen so far.
    pub fn frames(&self) -> Vec<Frame> {
        Frame::read_log(&self.witness_log)
    }

    /// Waits until the frames seen so far satisfy `condition`; panics if the process ends first.
    #[track_caller]
    pub fn wait_for_frames(&mut self, condition: impl Fn(&[Frame]) -> bool) {
        loop {
            let over = self.has_ended() || Instant::now() > self.deadline;
            if condition(&self.frames()) {
                return;
            }
            assert!(!over, "the awaited frames never came\n{}", self.finish());
            thread::sleep(POLL);
        }
    }

    /// Waits until this many frames are on screen; false if the process ends first.
    pub fn reaches_frame(&mut self, count: usize) -> bool {
        while self.frames().len() < count && !self.has_ended() && Instant::now() < self.deadline {
            thread::sleep(POLL);
        }
        self.frames().len() >= count
    }

    /// Waits for the end; panics if the time limit comes first.
    #[track_caller]
    pub fn wait(mut self) -> Run {
        while !self.has_ended() {
            assert!(Instant::now() < self.deadline, "the time limit ran out\n{}", self.finish());
            thread::sleep(POLL);
        }
        self.finish()
    }

    /// Leaves the process unreaped, so that its id cannot go to a stranger before the group is killed.
    fn has_ended(&self) -> bool {
        // SAFETY: `siginfo_t` is plain data, which `waitid` fills in or leaves zero.
        unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            libc::waitid(libc::P_PID, self.id(), &mut info, libc::WEXITED | libc::WNOHANG | libc::WNOWAIT);
            info.si_pid() != 0
        }
    }

    fn finish(&mut self) -> Run {
        self.signal_group(libc::SIGKILL);
        let status = self.child.wait().expect("the child is ours");
        // Wine's server holds the pipes open.
        self.wine = None;
        let [stdout, stderr] = self.output.take().expect("finished once").map(|reader| reader.join().expect("read"));
        Run { command_line: self.command_line.clone(), status, stdout, stderr, frames: self.frames() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.output.is_some() {
            self.signal_group(libc::SIGKILL);
            let _ = self.child.wait();
        }
    }
}

//! The one capture of a process: how it starts, fails and ends.

use std::fmt::Display;
use std::io::Write;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::thread::JoinHandle;

use vkreplay_formats::container::journal::{Consumer, Journal};

use crate::drain::WholeRun;
use crate::memory::Tracker;
use crate::objects::Objects;
use crate::output::Output;
use crate::ranges::{Cutter, Ranges};
use crate::settings::Settings;
use crate::shield::{self, Hold};

pub struct Capture {
    pub settings: Settings,
    pub journal: Arc<Journal>,
    pub objects: Objects,
    /// Set when only some frames are wanted.
    pub ranges: Option<Ranges>,
    pub tracker: Mutex<Tracker>,
    has_submitted: AtomicBool,
    /// The trace that was opened before any work was submitted, until some is.
    tentative: Mutex<Option<Output>>,
    recording: AtomicBool,
    panicked: AtomicBool,
    exiting: AtomicBool,
    failed: AtomicBool,
    /// The layer does nothing but pass calls on: it never started, or this is a forked child, whose locks may be held
    /// by threads that it does not have.
    absent: AtomicBool,
    drain: Mutex<Option<JoinHandle<()>>>,
}

static CURRENT: AtomicPtr<Capture> = AtomicPtr::new(std::ptr::null_mut());
/// The latest panic's place and message.
static PANIC: Mutex<String> = Mutex::new(String::new());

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

pub fn say(message: impl Display) {
    let _ = std::io::stderr().write_all(format!("vkreplay: {message}\n").as_bytes());
}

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

impl Capture {
    fn current() -> Option<&'static Self> {
        // SAFETY: the pointer is null or comes from a leaked box.
        unsafe { CURRENT.load(Ordering::Acquire).as_ref() }
    }

    /// This process's capture, which its first instance starts.
    pub fn get_or_start() -> &'static Self {
        static STARTING: Mutex<()> = Mutex::new(());
        static HOOKS: Once = Once::new();
        HOOKS.call_once(|| {
            // The library has its own copy of the standard library, so this is not a Rust program's hook.
            panic::set_hook(Box::new(|info| {
                *lock(&PANIC) = info.to_string().replace('\n', " ").replace("panicked ", "")
            }));
            // SAFETY: the handler only stores to atomics, and the library is never unloaded.
            unsafe { libc::pthread_atfork(None, None, Some(after_fork)) };
        });
        let _only_one = lock(&STARTING);
        Self::current().unwrap_or_else(Self::start)
    }

    fn start() -> &'static Self {
        let (settings, problem) = Settings::read().map_or_else(|problem| (None, Some(problem)), |read| (read, None));
        let ((journal, consumer), is_wanted) = (Journal::new(), settings.is_some());
        let (ranges, cutter) = settings.as_ref().and_then(|it| it.schedule.clone()).map(Ranges::new).unzip();
        let capture: &'static Self = Box::leak(Box::new(Self {
            settings: settings.unwrap_or_default(),
            journal,
            objects: Objects::default(),
            ranges,
            has_submitted: false.into(),
            tentative: Mutex::new(None),
            recording: is_wanted.into(),
            tracker: Mutex::default(),
            panicked: false.into(),
            exiting: false.into(),
            failed: false.into(),
            absent: false.into(),
            drain: Mutex::new(None),
        }));
        if let Some(problem) = problem {
            capture.fail(problem);
        } else if is_wanted {
            capture.guard(|| capture.start_draining(consumer, cutter));
        }
        capture.absent.store(!capture.is_recording(), Ordering::Relaxed);
        CURRENT.store(std::ptr::from_ref(capture).cast_mut(), Ordering::Release);
        capture
    }

    fn start_draining(&'static self, consumer: Consumer, cutter: Option<Cutter>) -> Result<(), String> {
        let drain: Box<dyn FnOnce() -> Result<(), String> + Send> = match cutter.zip(self.ranges.as_ref()) {
            Some((mut cutter, ranges)) => {
                cutter.start(self, ranges)?;
                Box::new(move || cutter.drain(self, ranges, consumer))
            }
            None => {
                let whole_run = WholeRun::open(self)?;
                Box::new(move || whole_run.drain(self, consumer))
            }
        };
        *lock(&self.drain) = Some(spawn("vkreplay-write", move || {
            self.guard(drain);
            self.journal.close();
        })?);
        Ok(())
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.recording.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn is_absent(&self) -> bool {
        self.absent.load(Ordering::Relaxed)
    }

    pub fn has_submitted(&self) -> bool {
        self.has_submitted.load(Ordering::Acquire)
    }

    /// Comes before a submission is recorded, so that the trace has its name if the process dies in that call.
    #[inline]
    pub fn note_submission(&self) {
        if !self.has_submitted() {
            let mut tentative = lock(&self.tentative);
            if let Some(output) = tentative.take() {
                output.take_name();
                output.keep();
            }
            self.has_submitted.store(true, Ordering::Release);
        }
    }

    /// Opens a trace's file. The error is a sentence.
    pub fn open_output(&self, path: &std::path::Path) -> Result<Output, String> {
        let (mut tentative, output) = (lock(&self.tentative), Output::create(path, &self.settings)?);
        match self.has_submitted() {
            true => output.take_name(),
            false => *tentative = Some(output.clone()),
        }
        Ok(output)
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::SeqCst)
    }

    /// Whether what the layer knows of the objects may be incomplete.
    pub fn has_panicked(&self) -> bool {
        self.panicked.load(Ordering::Relaxed)
    }

    pub fn is_exiting(&self) -> bool {
        self.exiting.load(Ordering::Relaxed)
    }

    /// Records no more. Shadows that the program holds are kept working.
    pub fn stop(&self) {
        self.recording.store(false, Ordering::SeqCst);
        self.journal.close();
        self.journal.wake_consumer();
    }

    /// Stops, and says why if this is the first failure.
    pub fn fail(&self, cause: impl Display) {
        shield::raise();
        if !self.failed.swap(true, Ordering::SeqCst) {
            say(format_args!("the capture has stopped and the program runs on: {cause}"));
        }
        self.stop();
    }

    /// Runs a step of our own. Its error or panic ends the capture and goes no further.
    #[inline]
    pub fn guard<T>(&self, step: impl FnOnce() -> Result<T, String>) -> Option<T> {
        match panic::catch_unwind(AssertUnwindSafe(step)) {
            Ok(Ok(value)) => return Some(value),
            Ok(Err(cause)) => self.fail(cause),
            Err(_) => {
                self.panicked.store(true, Ordering::Relaxed);
                self.fail(format_args!("internal error {}; please report it", lock(&PANIC).clone()));
            }
        }
        None
    }
}

/// The child shares the parent's rings and must not touch them. An instance of its own starts a new capture.
extern "C" fn after_fork() {
    if let Some(capture) = Capture::current() {
        capture.absent.store(true, Ordering::Relaxed);
        capture.recording.store(false, Ordering::Relaxed);
    }
    CURRENT.store(std::ptr::null_mut(), Ordering::Release);
    crate::thread::forget();
}

/// Runs after the program's own exit handlers, which may still call Vulkan.
#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = {
    extern "C" fn finish() {
        if let Some(capture) = Capture::current() {
            capture.exiting.store(true, Ordering::Relaxed);
            capture.stop();
            let drain = lock(&capture.drain).take();
            let _ = drain.map(JoinHandle::join);
        }
    }
    finish
};

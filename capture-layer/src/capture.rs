//! What all parts of a capture share, and how it fails.

use std::fmt::Display;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use vkreplay_formats::container::journal::Journal;

use crate::gate::Gates;
use crate::locks::lock;
use crate::log::say;
use crate::objects::Objects;
use crate::output::{News, Output};
use crate::settings::{Settings, report_path};
use crate::shield;

pub struct Capture {
    pub settings: Settings,
    pub journal: Arc<Journal>,
    pub objects: Objects,
    /// Set when only some frames are wanted.
    pub gates: Option<Gates>,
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
}

/// The latest panic's place and message.
static PANIC: Mutex<String> = Mutex::new(String::new());

/// Keeps the message of a panic for [`Capture::guard`]. The library has its own copy of the standard library, so this is
/// not a Rust program's hook.
pub fn set_panic_hook() {
    panic::set_hook(Box::new(|info| *lock(&PANIC) = info.to_string().replace('\n', " ").replace("panicked ", "")));
}

impl Capture {
    /// With no settings, it records nothing.
    pub fn new(settings: Option<Settings>, journal: Arc<Journal>, has_ranges: bool) -> Self {
        Self {
            recording: settings.is_some().into(),
            settings: settings.unwrap_or_default(),
            journal,
            objects: Objects::default(),
            gates: has_ranges.then(Gates::default),
            has_submitted: false.into(),
            tentative: Mutex::new(None),
            panicked: false.into(),
            exiting: false.into(),
            failed: false.into(),
            absent: false.into(),
        }
    }

    /// From now on calls are only passed on. It takes no lock.
    pub fn stand_aside(&self) {
        self.absent.store(true, Ordering::Relaxed);
        self.recording.store(false, Ordering::Release);
    }

    /// The process is exiting.
    pub fn exit(&self) {
        self.exiting.store(true, Ordering::Relaxed);
        self.stop();
    }

    /// Whoever finds that it is not sees why, and every step that was taken before.
    #[inline]
    pub fn is_recording(&self) -> bool {
        self.recording.load(Ordering::Acquire)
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
            News::Failed.tell(report_path().as_deref(), "".as_ref());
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

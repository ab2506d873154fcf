//! The one capture of a process: how it starts, and what a fork and the exit do to it.

use std::sync::atomic::{AtomicPtr, Ordering};
use std::sync::{Mutex, Once};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use vkreplay_formats::container::journal::{Consumer, Journal};

use crate::capture::{self, Capture};
use crate::drain::WholeRun;
use crate::locks::lock;
use crate::memory::SharedTracker;
use crate::output::News;
use crate::ranges::{RangeWriter, Ranges, Schedule};
use crate::settings::{Settings, report_path};
use crate::{log, program, thread_key, unwinding, worker};

/// Wine's server kills a process that takes about half a second to exit, and its exit code is then lost.
const EXIT_UNDER_WINE: Duration = Duration::from_millis(400);

/// It is never freed, and nor are its parts.
pub struct Process {
    pub capture: &'static Capture,
    pub tracker: SharedTracker,
    /// Set when only some frames are wanted.
    pub ranges: Option<Ranges>,
    writer: Mutex<Option<JoinHandle<()>>>,
    is_under_wine: bool,
}

static CURRENT: AtomicPtr<Process> = AtomicPtr::new(std::ptr::null_mut());

/// `None` if the user wants another process captured.
fn read_settings() -> Result<Option<(Settings, Option<Schedule>)>, String> {
    Settings::read()?.map(|settings| Ok((settings, Schedule::read()?))).transpose()
}

impl Process {
    /// Every capture that is not [absent](Capture::is_absent) is this one's.
    #[inline]
    pub fn current() -> Option<&'static Self> {
        // SAFETY: the pointer is null or comes from a leaked box.
        unsafe { CURRENT.load(Ordering::Acquire).as_ref() }
    }

    /// The process's first instance starts the capture.
    pub fn get_or_start() -> &'static Self {
        static STARTING: Mutex<()> = Mutex::new(());
        static HOOKS: Once = Once::new();
        HOOKS.call_once(|| {
            capture::set_panic_hook();
            // SAFETY: the handler takes no lock and allocates nothing, and the library is never unloaded.
            unsafe { libc::pthread_atfork(None, None, Some(after_fork)) };
        });
        let _only_one = lock(&STARTING);
        Self::current().unwrap_or_else(Self::start)
    }

    fn start() -> &'static Self {
        let (read, problem) = read_settings().map_or_else(|problem| (None, Some(problem)), |read| (read, None));
        let ((settings, schedule), (journal, consumer)) = (read.unzip(), Journal::new());
        let schedule = schedule.flatten();
        let capture = &*Box::leak(Box::new(Capture::new(settings, journal, schedule.is_some())));
        let (ranges, parts) =
            schedule.zip(capture.gates.as_ref()).map(|(schedule, gates)| Ranges::new(capture, gates, schedule)).unzip();
        let tracker = SharedTracker::new(capture);
        let is_under_wine = capture.is_recording() && program::is_under_wine();
        let process = &*Box::leak(Box::new(Self { capture, tracker, ranges, writer: Mutex::new(None), is_under_wine }));
        let news = if capture.is_recording() { News::Loaded } else { News::PassedOver };
        news.tell(report_path().as_deref(), "".as_ref());
        if let Some(problem) = problem {
            capture.fail(problem);
        } else if capture.is_recording() {
            unwinding::prepare();
            let range_writer =
                process.ranges.as_ref().zip(parts).map(|(ranges, parts)| RangeWriter::new(ranges, parts));
            capture.guard(|| process.start_writing(consumer, range_writer));
        }
        if !capture.is_recording() {
            capture.stand_aside();
        }
        CURRENT.store(std::ptr::from_ref(process).cast_mut(), Ordering::Release);
        process
    }

    fn start_writing(&self, consumer: Consumer, range_writer: Option<RangeWriter>) -> Result<(), String> {
        let capture = self.capture;
        let drain: Box<dyn FnOnce() -> Result<(), String> + Send> = match range_writer {
            Some(mut range_writer) => {
                range_writer.start()?;
                Box::new(move || range_writer.drain(consumer))
            }
            None => {
                let whole_run = WholeRun::open(capture)?;
                Box::new(move || whole_run.drain(capture, consumer))
            }
        };
        *lock(&self.writer) = Some(worker::spawn("vkreplay-write", move || {
            capture.guard(drain);
            capture.journal.close();
        })?);
        Ok(())
    }

    /// Waits for the trace to be finished. One that is not can still be read, like that of a killed process.
    fn finish(&self) {
        self.capture.exit();
        let (Some(writer), since) = (lock(&self.writer).take(), Instant::now()) else { return };
        while self.is_under_wine && !writer.is_finished() {
            if since.elapsed() > EXIT_UNDER_WINE {
                return log::say("Wine gives no more time to finish the trace; it keeps what was recorded");
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        // A thread that has finished its work can still hang in `free`.
        if !self.is_under_wine {
            let _ = writer.join();
        }
    }
}

/// The child shares the parent's rings and must not touch them. An instance of its own starts a new capture.
extern "C" fn after_fork() {
    Process::current().inspect(|process| process.capture.stand_aside());
    CURRENT.store(std::ptr::null_mut(), Ordering::Release);
    thread_key::set(std::ptr::null());
}

/// Runs after the program's own exit handlers, which may still call Vulkan.
#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = {
    extern "C" fn finish() {
        Process::current().inspect(|process| process.finish());
    }
    finish
};

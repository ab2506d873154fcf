//! Finds the traces that a run made, and finishes those whose process could not.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use tempfile::NamedTempFile;
use vkreplay_formats::Trace;
use vkreplay_formats::container::{Ending, Summary, TraceFile, Writer, salvage};

use super::idle::{LastIdle, affixed};
use crate::exit::{Failure, say};
use crate::input::describe_unfinished;
use crate::terminal::{Progress, shown, size};

/// How far the layer has come in any process of the run.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    Nowhere,
    /// Only processes that `--process` does not name.
    OtherProcesses,
    Loaded,
    Failed,
}

pub struct Traces {
    pub reach: Reach,
    last_idle: LastIdle,
    /// Each process's layer appends news of its traces: a letter, a path and a zero byte.
    report: NamedTempFile,
    /// The start of an entry whose end has yet to come.
    unread: Vec<u8>,
    paths: Vec<PathBuf>,
    /// Those whose process has submitted work.
    working: Vec<PathBuf>,
    /// The traces that were told of while the program ran. One that has been moved since is told of again.
    announced: Vec<(PathBuf, Version)>,
    started: u64,
    /// What had the output's name and its `.old` name before the run. Holding them keeps their inodes from reuse.
    earlier: [Option<File>; 2],
}

/// Tells a finished file from a later one of the same name.
type Version = (u64, u64, i64, i64);

fn version(found: &fs::Metadata) -> Version {
    (found.dev(), found.ino(), found.mtime(), found.mtime_nsec())
}

fn is_at(file: Option<&File>, path: &Path) -> bool {
    let identity = |found: io::Result<fs::Metadata>| found.ok().map(|found| (found.dev(), found.ino()));
    file.is_some_and(|file| identity(file.metadata()) == identity(path.metadata()))
}

impl Traces {
    pub fn watch(output: &Path, command: &mut Command) -> Result<Self, Failure> {
        let report = NamedTempFile::with_prefix("vkreplay-report-").map_err(|error| {
            Failure::usage(format_args!(
                "cannot create a temporary file ({}); set TMPDIR to a writable folder",
                error.kind()
            ))
        })?;
        command.env("VKREPLAY_REPORT", report.path());
        let started = std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs());
        // The layer writes into an empty file, rather than moving it aside.
        let has_contents = |path: &Path| path.metadata().is_ok_and(|found| found.is_file() && found.len() > 0);
        let open = |path: PathBuf| has_contents(&path).then(|| File::open(path).ok()).flatten();
        let (earlier, (unread, paths, working, announced)) =
            ([output.into(), affixed(output, "", ".old")].map(open), Default::default());
        let (reach, last_idle) = (Reach::Nowhere, LastIdle::default());
        Ok(Self { reach, last_idle, report, unread, paths, working, announced, started, earlier })
    }

    /// Takes in what the layers have reported since the last time, and says where each complete trace is.
    pub fn read_news(&mut self) {
        let _ = self.report.read_to_end(&mut self.unread);
        let whole = self.unread.iter().rposition(|byte| *byte == 0).map_or(0, |last| last + 1);
        let entries: Vec<u8> = self.unread.drain(..whole).collect();
        for (news, path) in entries.split(|byte| *byte == 0).filter_map(<[u8]>::split_first) {
            let path = PathBuf::from(OsStr::from_bytes(path));
            match news {
                b'p' => self.reach = self.reach.max(Reach::OtherProcesses),
                b'l' => self.reach = self.reach.max(Reach::Loaded),
                b'f' => self.reach = Reach::Failed,
                b'i' => self.last_idle.offer(path, SystemTime::now()),
                b'w' => self.working.push(path),
                b'c' => self.announce_complete(&path),
                _ => {
                    // A name that came twice was taken over by a later process, which moved the first trace aside.
                    let path = if self.paths.contains(&path) { affixed(&path, "", ".old") } else { path };
                    if !self.paths.contains(&path) {
                        self.paths.push(path);
                    }
                }
            }
        }
    }

    fn announce_complete(&mut self, path: &Path) {
        if let Some(found) = path.metadata().ok().filter(|found| found.is_file())
            && !self.announced.contains(&(path.into(), version(&found)))
            && let Ok(trace) = Trace::open(path)
            && let Some(summary) = trace.index()
            && trace.header().started >= self.started
        {
            announce(path, summary);
            self.announced.push((path.into(), version(&found)));
        }
    }

    /// Says where each trace is, and how many there are.
    pub fn finish(&mut self, crashed: bool) -> usize {
        self.read_news();
        // Wine's helpers outlive the game. One that has submitted nothing is worth a word only if there is no trace.
        let is_idle = |path: &PathBuf| !self.working.contains(path) && path.is_file() && lock(path).is_none();
        let (running, others): (Vec<_>, Vec<_>) = self.paths.iter().cloned().partition(is_idle);
        let count = others.iter().filter(|path| self.finish_one(path, crashed)).count().max(self.announced.len());
        if count > 0 {
            return count;
        }
        if let Some(path) = self.working.is_empty().then(|| self.last_idle.keep()).flatten() {
            say("no process submitted Vulkan work, so the trace of the last one is kept");
            return self.finish_one(&path, true).into();
        }
        running.iter().filter(|path| self.finish_one(path, crashed)).count()
    }

    /// Whether this run has left a trace at `path`. One that holds no work is set aside, unless it `is_wanted`.
    fn finish_one(&mut self, path: &Path, is_wanted: bool) -> bool {
        let name = shown(path);
        match path.metadata() {
            Ok(found) if self.announced.contains(&(path.into(), version(&found))) => return true,
            Ok(found) if found.is_file() => {}
            Ok(_) => {
                say(format_args!("wrote {name}"));
                return true;
            }
            Err(_) => return false,
        }
        if self.earlier.iter().any(|earlier| is_at(earlier.as_ref(), path)) {
            return false;
        }
        let Some(_lock) = lock(path) else {
            say(format_args!("a process that is still running is writing {name}"));
            return true;
        };
        let written = path.metadata().and_then(|found| found.modified()).unwrap_or(SystemTime::UNIX_EPOCH);
        let summary = match Trace::open(path) {
            Ok(trace) if trace.header().started < self.started => return false,
            Ok(trace) => trace.index().cloned().map_or_else(|| rewrite(&trace, path), Ok),
            Err(error) => Err(io::Error::other(error)),
        };
        match summary {
            Ok(summary) if is_worthless(&summary) && !is_wanted => {
                let aside = affixed(path, ".", &format!(".idle-{}", std::process::id()));
                self.last_idle.take_over(path, aside, written);
                self.withdraw(path);
                return false;
            }
            Ok(summary) => announce(path, &summary),
            Err(error) => {
                say(format_args!("wrote {name}, but cannot finish it ({error}); `vkreplay repair` saves what is sound"))
            }
        }
        let _ = fs::remove_file(affixed(path, ".", ".older"));
        true
    }

    /// Removes a trace and puts back the files that made way for it.
    fn withdraw(&self, path: &Path) {
        let old = affixed(path, "", ".old");
        let is_of_this_run = Trace::open(&old).is_ok_and(|trace| trace.header().started >= self.started);
        if (is_of_this_run || is_at(self.earlier[0].as_ref(), &old)) && fs::rename(&old, path).is_ok() {
            let _ = fs::rename(affixed(path, ".", ".older"), old);
        } else {
            let _ = fs::remove_file(path);
        }
    }
}

/// Of a process that only looked at the devices, and left without its exit handlers.
fn is_worthless(summary: &Summary) -> bool {
    summary.ending == Ending::CutShort && !summary.has_submissions() && summary.unfinished.is_empty()
}

/// `None` if a live process has the trace.
fn lock(path: &Path) -> Option<Option<File>> {
    let Ok(file) = File::open(path) else { return Some(None) };
    // SAFETY: the descriptor is open.
    let locked = unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) } == 0;
    (locked || io::Error::last_os_error().kind() != io::ErrorKind::WouldBlock).then_some(Some(file))
}

fn announce(path: &Path, summary: &Summary) {
    let (frames, bytes) = (summary.frames(), path.metadata().map_or(0, |found| found.len()));
    let plural = if frames == 1 { "" } else { "s" };
    let ending = if summary.ending == Ending::CutShort { ", cut short" } else { "" };
    say(format_args!("wrote {} ({frames} frame{plural}, {}{ending})", shown(path), size(bytes)));
    summary.unfinished.iter().for_each(|call| say(describe_unfinished(call)));
}

/// Replaces an unfinished trace by one with the same records, an index and no rings.
fn rewrite(trace: &Trace, path: &Path) -> io::Result<Summary> {
    let copy = tempfile::Builder::new().prefix(".vkreplay").tempfile_in(path.with_file_name(""))?;
    copy.as_file().set_permissions(path.metadata()?.permissions())?;
    let writer = Writer::new(TraceFile::new(copy.reopen()?, copy.path())?, trace.header())?;
    let mut progress = Progress::new("Finishing the trace", trace.file_bytes());
    let (summary, fault) = salvage(trace, writer, |offset| progress.set(offset))?;
    fault.map_or(Ok(()), |fault| Err(io::Error::other(fault)))?;
    copy.persist(path)?;
    Ok(summary)
}

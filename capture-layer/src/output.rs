//! Choosing a trace's file, without losing an earlier one or another process's.
//!
//! A file is opened before the first call, so that a crash leaves it, and long before it is known whether the process
//! is the game or only looks at the devices. So a name is held tentatively until the first submission, and a process
//! that submits earlier moves the holder's file aside.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use vkreplay_formats::container::{Ending, TraceFile, Writer};

use crate::locks::lock;
use crate::log::say;
use crate::settings::Settings;

/// A trace's file, locked for as long as this process has it open or mapped.
#[derive(Clone)]
pub struct Output {
    pub file: Arc<TraceFile>,
    /// The name that was asked for.
    wanted: PathBuf,
    /// `None` once the trace is kept or withdrawn.
    claim: Arc<Mutex<Option<Claim>>>,
    report: Option<PathBuf>,
}

/// A name, and what was moved to free it.
struct Claim {
    path: PathBuf,
    /// Whether an earlier trace became `FILE.old`.
    displaced: bool,
    /// What was `FILE.old` before that, kept until the new trace is known to be worth keeping.
    oldest: Option<PathBuf>,
}

/// What `vkreplay capture` is told of a path.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum News {
    /// The layer is in a process that it captures. No path follows.
    Loaded = b'l',
    /// It is in one that `--process` does not name.
    PassedOver = b'p',
    /// A setting is malformed, or the capture has stopped. The layer has said why.
    Failed = b'f',
    Opened = b'o',
    /// Its process has submitted work.
    Working = b'w',
    Complete = b'c',
    /// Its process has ended with no work submitted. The wrapper keeps or removes the file.
    Idle = b'i',
}

impl News {
    /// False if no wrapper is listening.
    pub fn tell(self, report: Option<&Path>, path: &Path) -> bool {
        let entry = [&[self as u8], path.as_os_str().as_bytes(), b"\0"].concat();
        report.is_some_and(|it| File::options().append(true).open(it).and_then(|mut it| it.write_all(&entry)).is_ok())
    }
}

/// The path that the settings ask for.
pub fn wanted_path(settings: &Settings) -> PathBuf {
    let default_name = || format!("{}-{}.bin", settings.program, local_time());
    let path = match &settings.output {
        Some(folder) if folder.is_dir() => folder.join(default_name()),
        Some(path) => path.clone(),
        None => default_name().into(),
    };
    std::path::absolute(&path).unwrap_or(path)
}

fn local_time() -> String {
    // SAFETY: all zeros is a `tm`, and both functions only write through the pointers that they are given.
    let time = unsafe {
        let mut time: libc::tm = std::mem::zeroed();
        libc::localtime_r(&libc::time(std::ptr::null_mut()), &mut time);
        time
    };
    let (year, month) = (time.tm_year + 1900, time.tm_mon + 1);
    format!("{year:04}{month:02}{:02}-{:02}{:02}{:02}", time.tm_mday, time.tm_hour, time.tm_min, time.tm_sec)
}

/// `trace.bin` and `7` give `trace-7.bin`.
pub fn tagged(path: &Path, tag: impl std::fmt::Display) -> PathBuf {
    let mut name = path.file_stem().unwrap_or_default().to_owned();
    name.push(format!("-{tag}"));
    if let Some(extension) = path.extension() {
        name.extend([".".as_ref(), extension]);
    }
    path.with_file_name(name)
}

fn affixed(path: &Path, before: &str, after: &str) -> PathBuf {
    path.with_file_name(OsString::from_iter([before.as_ref(), path.file_name().unwrap_or_default(), after.as_ref()]))
}

/// False only if another process holds the lock: some file systems have no locks at all.
fn try_lock(file: &File) -> bool {
    // SAFETY: the descriptor is open.
    let locked = unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) } == 0;
    locked || io::Error::last_os_error().kind() != io::ErrorKind::WouldBlock
}

/// Keeps other processes from moving the traces beside `path`, unless the folder stays locked or cannot be.
fn lock_folder(path: &Path) -> Option<File> {
    let folder = File::open(path.parent()?).ok()?;
    for _ in 0..1000 {
        if try_lock(&folder) {
            return Some(folder);
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    None
}

/// Sets, clears or looks for the mark of a tentative trace: a lock on the one byte whose offset is its process's id.
fn tentative_mark(file: &File, action: libc::c_int, kind: libc::c_int) -> Option<libc::off_t> {
    // SAFETY: all zeros is a `flock`, for the whole file.
    let mut mark: libc::flock = unsafe { std::mem::zeroed() };
    mark.l_type = kind as _;
    if action == libc::F_OFD_SETLK {
        (mark.l_start, mark.l_len) = (std::process::id() as _, 1);
    }
    // SAFETY: the descriptor is open, and both actions take a pointer to a `flock`.
    let is_done = unsafe { libc::fcntl(file.as_raw_fd(), action, &raw mut mark) } == 0;
    (is_done && mark.l_len == 1).then_some(mark.l_start)
}

impl Claim {
    /// Gives an empty, locked file at `path`; `None` if a live process has that name.
    fn new(path: &Path) -> io::Result<Option<(Self, File)>> {
        let mut claim = Self { path: fs::canonicalize(path).unwrap_or(path.into()), displaced: false, oldest: None };
        loop {
            let path = &claim.path;
            let file = match File::options().read(true).write(true).create(true).truncate(false).open(path) {
                // A read-only trace of an earlier run can still be moved aside.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !claim.displaced => File::open(path)
                    .ok()
                    .filter(|file| file.metadata().is_ok_and(|found| found.len() > 0))
                    .ok_or(error)?,
                opened => opened?,
            };
            let is_regular = file.metadata()?.is_file();
            if is_regular && !try_lock(&file) {
                return Ok(None);
            }
            let found = file.metadata()?;
            // Whoever held the lock before may have moved the file meanwhile.
            if !fs::metadata(path).is_ok_and(|named| named.ino() == found.ino()) {
                continue;
            }
            if !is_regular || found.len() == 0 {
                return Ok(Some((claim, file)));
            }
            let (old, aside) = (affixed(path, "", ".old"), affixed(path, ".", ".older"));
            claim.oldest = fs::rename(&old, &aside).is_ok().then_some(aside);
            fs::rename(path, old)?;
            claim.displaced = true;
        }
    }

    /// Frees the name and puts back the files that made way.
    fn give_up(self) {
        let old = affixed(&self.path, "", ".old");
        if self.displaced && fs::rename(&old, &self.path).is_ok() {
            let _ = self.oldest.map(|oldest| fs::rename(oldest, old));
        } else if self.path.is_file() {
            let _ = fs::remove_file(self.path);
        }
    }
}

impl Output {
    /// Takes `path`, or that name with this process's id if a live process has it. The error is a sentence.
    pub fn create(path: &Path, settings: &Settings) -> Result<Self, String> {
        let wanted = fs::canonicalize(path).unwrap_or(path.into());
        // Opening a pipe may wait for its reader.
        let _folder = (wanted.is_file() || !wanted.exists()).then(|| lock_folder(&wanted));
        let claimed = Claim::new(&wanted).transpose().unwrap_or_else(|| {
            Claim::new(&tagged(&wanted, std::process::id()))?.ok_or_else(|| io::Error::other("another process has it"))
        });
        let opened = claimed.and_then(|(claim, file)| {
            tentative_mark(&file, libc::F_OFD_SETLK, libc::F_RDLCK);
            Ok((TraceFile::new(file, &claim.path)?, claim))
        });
        let (file, claim) = opened.map_err(|error| {
            format!("cannot create {} ({error}); set VKREPLAY_OUTPUT to a file in a writable folder", path.display())
        })?;
        let output = Self { file, wanted, claim: Arc::new(Mutex::new(Some(claim))), report: settings.report.clone() };
        output.report(News::Opened, &output.path());
        Ok(output)
    }

    fn report(&self, news: News, path: &Path) {
        news.tell(self.report.as_deref(), path);
    }

    pub fn path(&self) -> PathBuf {
        self.file.path()
    }

    /// Finds the file if another process has moved it aside. What it had displaced is then that one's concern.
    fn follow(&self, claim: &mut Claim) {
        let aside = tagged(&self.wanted, std::process::id());
        if !self.file.find_at(&claim.path) && self.file.find_at(&aside) {
            *claim = Claim { path: aside, displaced: false, oldest: None };
        }
    }

    /// Moves the trace of a process that has submitted nothing from the wanted name to one with its id.
    fn oust(&self) -> Option<(Claim, File)> {
        let holder = tentative_mark(&File::open(&self.wanted).ok()?, libc::F_OFD_GETLK, libc::F_WRLCK)?;
        let (mut aside, _locked) = Claim::new(&tagged(&self.wanted, holder)).ok()??;
        if fs::rename(&self.wanted, &aside.path).is_err() {
            aside.give_up();
            return None;
        }
        self.drop_oldest(&mut aside);
        self.report(News::Opened, &aside.path);
        let (claim, file) = Claim::new(&self.wanted).ok()??;
        let oldest = Some(affixed(&claim.path, ".", ".older")).filter(|oldest| oldest.exists());
        Some((Claim { oldest, ..claim }, file))
    }

    /// The process has submitted work: its trace gets the wanted name, unless a live one that did so earlier has it.
    pub fn take_name(&self) {
        let Some(claim) = &mut *lock(&self.claim) else { return };
        let _folder = lock_folder(&self.wanted);
        self.follow(claim);
        let _ = self.file.with_file(|file| tentative_mark(file, libc::F_OFD_SETLK, libc::F_UNLCK));
        if !self.file.find_at(&self.wanted)
            && let Some((wanted, _locked)) = Claim::new(&self.wanted).ok().flatten().or_else(|| self.oust())
        {
            if fs::rename(&claim.path, &wanted.path).is_ok() {
                self.file.find_at(&wanted.path);
                self.report(News::Opened, &wanted.path);
                std::mem::replace(claim, wanted).give_up();
            } else {
                wanted.give_up();
            }
        }
        self.report(News::Working, &claim.path);
    }

    /// The trace is worth keeping, so the one before the last can go.
    pub fn keep(&self) {
        let claim = lock(&self.claim).take();
        claim.into_iter().for_each(|mut claim| self.drop_oldest(&mut claim));
    }

    /// Keeps it under another name if the same `vkreplay capture` made it.
    fn drop_oldest(&self, claim: &mut Claim) {
        let Some(oldest) = claim.oldest.take() else { return };
        let started = self.report.as_ref().and_then(|report| fs::metadata(report).ok()?.created().ok());
        let written = fs::metadata(&oldest).and_then(|found| found.modified()).ok();
        if started.is_some() && written > started {
            let name = tagged(&claim.path, format_args!("before-{}", std::process::id()));
            let _ = fs::rename(oldest, &name).inspect(|()| self.report(News::Opened, &name));
        } else {
            let _ = fs::remove_file(oldest);
        }
    }

    /// Removes a trace that is not yet kept, and puts back the files that made way for it.
    pub fn withdraw(self) {
        let Some(mut claim) = lock(&self.claim).take() else { return };
        let _folder = lock_folder(&self.wanted);
        self.follow(&mut claim);
        claim.give_up();
    }

    /// Ends the trace of a process that has submitted nothing. It gives up its name, and `vkreplay capture` gets it in
    /// case no other process submits either. With no wrapper it is removed.
    pub fn offer(self, writer: Writer) {
        let aside = affixed(&self.wanted, ".", &format!(".idle-{}", std::process::id()));
        let Some(mut claim) = lock(&self.claim).take() else { return };
        let folder = lock_folder(&self.wanted);
        self.follow(&mut claim);
        let is_moved = self.report.is_some() && claim.path.is_file() && fs::rename(&claim.path, &aside).is_ok();
        claim.give_up();
        drop(folder);
        let report = self.report.as_deref();
        let is_taken = || {
            self.file.find_at(&aside)
                && News::Idle.tell(report, &aside)
                && writer.finish(Ending::Complete).is_ok()
                && report.is_some_and(Path::exists)
        };
        if is_moved && !is_taken() {
            let _ = fs::remove_file(aside);
        }
    }

    /// Tells the user where the finished trace is, or has `vkreplay capture` do so.
    pub fn announce(&self) {
        match self.report {
            Some(_) => self.report(News::Complete, &self.path()),
            None => say(format_args!("wrote {}", self.path().display())),
        }
    }

    /// Keeps the name of a finished trace from other processes for as long as this one lives.
    pub fn hold_name(self) {
        let path = self.path();
        if !path.is_file() {
            return;
        }
        // Finishing may have put a copy in the file's place, which nothing has locked yet.
        match self.file.find_at(&path) {
            true => std::mem::forget(self.file),
            false => std::mem::forget(File::open(path).ok().filter(try_lock)),
        }
    }
}

//! Choosing a trace's file, without losing an earlier one or another process's.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use vkreplay_formats::container::TraceFile;

use crate::capture::say;
use crate::settings::Settings;

/// A trace's file, locked for as long as this process has it open or mapped.
pub struct Output {
    pub file: Arc<TraceFile>,
    /// Whether an earlier trace became `FILE.old`.
    displaced: bool,
    /// What was `FILE.old` before that, kept until the new trace is known to be worth keeping.
    oldest: Option<PathBuf>,
    report: Option<PathBuf>,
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

impl Output {
    /// Takes `path`, or that name with this process's id if a live process has it. The error is a sentence.
    pub fn create(path: &Path, settings: &Settings) -> Result<Self, String> {
        let claimed = Self::claim(path).transpose().unwrap_or_else(|| {
            Self::claim(&tagged(path, std::process::id()))?.ok_or_else(|| io::Error::other("another process has it"))
        });
        let mut output = claimed.map_err(|error| {
            format!("cannot create {} ({error}); set VKREPLAY_OUTPUT to a file in a writable folder", path.display())
        })?;
        output.report.clone_from(&settings.report);
        output.report(output.path());
        Ok(output)
    }

    fn report(&self, path: &Path) {
        if let Some(report) = &self.report {
            let entry = [path.as_os_str().as_bytes(), b"\0"].concat();
            let _ = File::options().append(true).open(report).and_then(|mut report| report.write_all(&entry));
        }
    }

    fn claim(path: &Path) -> io::Result<Option<Self>> {
        let path = &fs::canonicalize(path).unwrap_or(path.into());
        let (mut displaced, mut oldest) = (false, None);
        loop {
            let file = match File::options().read(true).write(true).create(true).truncate(false).open(path) {
                // A read-only trace of an earlier run can still be moved aside.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !displaced => File::open(path)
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
                return Ok(Some(Self { file: TraceFile::new(file, path)?, displaced, oldest, report: None }));
            }
            let (old, aside) = (affixed(path, "", ".old"), affixed(path, ".", ".older"));
            oldest = fs::rename(&old, &aside).is_ok().then_some(aside);
            fs::rename(path, old)?;
            displaced = true;
        }
    }

    pub fn path(&self) -> &Path {
        self.file.path()
    }

    /// The trace is worth keeping, so the one before the last can go, unless the same `vkreplay capture` made it.
    pub fn keep(&mut self) {
        let Some(oldest) = self.oldest.take() else { return };
        let started = self.report.as_ref().and_then(|report| fs::metadata(report).ok()?.created().ok());
        let written = fs::metadata(&oldest).and_then(|found| found.modified()).ok();
        if started.is_some() && written > started {
            let name = tagged(self.path(), format_args!("before-{}", std::process::id()));
            let _ = fs::rename(oldest, &name).inspect(|()| self.report(&name));
        } else {
            let _ = fs::remove_file(oldest);
        }
    }

    /// Removes the trace and puts back the files that made way for it.
    pub fn withdraw(self) {
        let (path, old) = (self.path(), affixed(self.path(), "", ".old"));
        if self.displaced && fs::rename(&old, path).is_ok() {
            let _ = self.oldest.as_ref().map(|oldest| fs::rename(oldest, old));
        } else if path.is_file() {
            let _ = fs::remove_file(path);
        }
    }

    /// Tells the user where the finished trace is, unless `vkreplay capture` will.
    pub fn announce(&self, settings: &Settings) {
        if settings.report.is_none() {
            say(format_args!("wrote {}", self.path().display()));
        }
    }
}

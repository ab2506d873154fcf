//! Cutting frames out of a trace, behind a snapshot of a replay of the earlier ones.

#[allow(unsafe_code)]
mod player;

use std::fmt::{self, Display};
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tempfile::TempPath;
use vkreplay_formats::container::{Ending, Records, TraceFile, Writer};
use vkreplay_formats::{Header, Record, Trace};
use vkreplay_replay::{Options, Replayer, Report};
use vkreplay_snapshot::{Copier, Plan, prune};

pub(crate) use self::player::Player;

#[derive(Debug)]
pub enum Error {
    /// The trace cannot be read, or its replay failed.
    Replay(vkreplay_replay::Error),
    Write(io::Error),
    Snapshot(vkreplay_snapshot::Error),
}

impl From<vkreplay_replay::Error> for Error {
    fn from(error: vkreplay_replay::Error) -> Self {
        Self::Replay(error)
    }
}

impl From<vkreplay_formats::Error> for Error {
    fn from(error: vkreplay_formats::Error) -> Self {
        Self::Replay(error.into())
    }
}

impl From<vkreplay_formats::Malformed> for Error {
    fn from(error: vkreplay_formats::Malformed) -> Self {
        Self::Replay(error.into())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Write(error)
    }
}

impl From<vkreplay_snapshot::Error> for Error {
    fn from(error: vkreplay_snapshot::Error) -> Self {
        if let vkreplay_snapshot::Error::Io(error) = error { Self::Write(error) } else { Self::Snapshot(error) }
    }
}

impl Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Replay(error) => error.fmt(out),
            Self::Write(error) => write!(out, "cannot write the new trace ({error})"),
            Self::Snapshot(error) => write!(out, "cannot take the snapshot: {error}"),
        }
    }
}

/// A trace under a temporary name beside `path`, which is removed unless it is kept.
pub fn draft(path: &Path, header: &Header) -> io::Result<(Writer, TempPath)> {
    let mut draft = tempfile::Builder::new();
    draft.prefix(".vkreplay").permissions(PermissionsExt::from_mode(0o666));
    let (file, draft) = draft.tempfile_in(path.with_file_name(""))?.into_parts();
    Ok((Writer::new(TraceFile::new(file, &draft)?, header)?, draft))
}

/// Writes a draft to `path` without what its frames cannot reach. Gives what could not be saved.
pub(crate) fn finish(draft: &Path, mut plan: Plan, path: &Path) -> Result<Vec<String>, Error> {
    prune(&Trace::open(draft).map_err(vkreplay_snapshot::Error::from)?, &mut plan, path)?;
    Ok(plan.warnings)
}

/// Writes a trace again, as small as zstd can make it.
pub(crate) fn recompress(trace: &Trace, path: &Path) -> Result<(), Error> {
    let (writer, draft) = draft(path, trace.header())?;
    let (mut writer, mut records, mut copier) = (writer.thorough()?, trace.records(), Copier::default());
    while let Some(record) = records.next()? {
        copier.copy(record, &mut writer)?;
    }
    writer.finish(records.ending())?;
    draft.persist(path).map_err(|failure| failure.error.into())
}

/// The header of a trace that starts with a frame of another.
pub(crate) fn header_from(trace: &Trace, frame: u64) -> Header {
    let original = trace.header();
    let first_frame = original.first_frame.saturating_add(frame - 1);
    Header { first_frame, has_snapshot: original.has_snapshot || frame > 1, ..original.clone() }
}

pub struct Trim<'a> {
    trace: &'a Trace,
    records: Records,
    player: Option<Player>,
    /// The replay stops where the last range starts.
    last_start: u64,
}

impl<'a> Trim<'a> {
    pub fn new(trace: &'a Trace, last_start: u64, gpu: Option<String>) -> Result<Self, Error> {
        // The first frames need no snapshot, and so no driver.
        let replayer =
            (last_start > 1).then(|| Replayer::new(trace, Options { gpu, ..Options::default() })).transpose()?;
        Ok(Self { trace, records: trace.records(), player: replayer.map(Player::new), last_start })
    }

    /// Writes the next range, and gives what could not be saved. `progress` hears of each frame.
    pub fn cut(
        &mut self,
        range: &RangeInclusive<u64>,
        path: &Path,
        progress: &mut dyn FnMut(u64),
    ) -> Result<Vec<String>, Error> {
        let first = *range.start();
        let (mut writer, draft) = draft(path, &header_from(self.trace, first))?;
        self.read_until(first, progress, |_| Ok(()))?;
        let taken = self.player.as_mut().filter(|_| first > 1).map(|player| player.snapshot(&mut writer));
        let plan = taken.transpose()?.transpose()?;
        let mut copier = Copier::default();
        self.read_until(range.end().saturating_add(1), progress, |record| copier.copy(record, &mut writer))?;
        writer.finish(if self.records.frame() > *range.end() { Ending::Complete } else { self.records.ending() })?;
        match plan {
            Some(plan) => finish(&draft, plan, path),
            None => draft.persist(path).map(|()| Vec::new()).map_err(|failure| failure.error.into()),
        }
    }

    /// Ends the replay. Without one, the report is empty.
    pub fn finish(self) -> Result<Report, Error> {
        Ok(self.player.map(Player::finish).transpose()?.unwrap_or_default())
    }

    /// Reads up to the start of `frame`.
    fn read_until(
        &mut self,
        frame: u64,
        progress: &mut dyn FnMut(u64),
        mut keep: impl FnMut(Record<'_>) -> io::Result<()>,
    ) -> Result<(), Error> {
        while self.records.frame() < frame {
            progress(self.records.frame());
            let player = self.player.as_mut().filter(|_| self.records.frame() < self.last_start);
            let Some(record) = self.records.next()? else { break };
            player.map_or(Ok(()), |player| player.play(record))?;
            keep(record)?;
        }
        Ok(())
    }
}

//! Which frames the user wants, and when a trigger fires.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use vkreplay_formats::frames::FrameRanges;

use super::key;
use crate::log::say;
use crate::settings::{text, variable};
use crate::worker::spawn;

#[derive(Clone, Debug)]
enum Trigger {
    /// The flag exists from the first frame's end on, so a process that never presents leaves the X server alone.
    Key { keysym: u32, pressed: Option<Arc<AtomicBool>> },
    /// With the time of a file that could not be removed.
    File { path: PathBuf, spent: Option<SystemTime> },
}

#[derive(Clone, Debug)]
pub struct Schedule {
    /// Those that have not begun.
    ranges: VecDeque<RangeInclusive<u64>>,
    trigger: Option<Trigger>,
    /// How many frames a trigger captures.
    count: u64,
    /// The frames that have ended.
    pub frames: u64,
    /// The last frame of the latest range.
    busy_until: u64,
    postponed: u32,
}

impl Trigger {
    fn parse(value: &OsStr) -> Result<Self, String> {
        let path =
            value.as_bytes().strip_prefix(b"file:").and_then(|path| std::path::absolute(OsStr::from_bytes(path)).ok());
        let key = || key::keysym(value.to_str()?.trim()).map(|keysym| Self::Key { keysym, pressed: None });
        path.map(|path| Self::File { path, spent: None }).or_else(key).ok_or_else(|| {
            format!(
                "VKREPLAY_TRIGGER is {value:?}; use file:PATH or a key: F1 to F24, a letter, a digit, Print or Pause"
            )
        })
    }

    fn has_fired(&mut self) -> bool {
        match self {
            Self::Key { keysym, pressed } => {
                pressed.get_or_insert_with(|| watch(*keysym)).swap(false, Ordering::Relaxed)
            }
            Self::File { path, spent } => {
                let earlier = std::mem::replace(spent, path.metadata().and_then(|file| file.modified()).ok());
                let has_fired = spent.is_some() && *spent != earlier;
                // Only an empty file is surely no more than a signal.
                if has_fired && path.metadata().is_ok_and(|file| file.len() == 0) && std::fs::remove_file(path).is_ok()
                {
                    *spent = None;
                }
                has_fired
            }
        }
    }
}

fn watch(keysym: u32) -> Arc<AtomicBool> {
    let report = |cause: &dyn std::fmt::Display| {
        say(format_args!("the trigger key needs an X display ({cause}); use VKREPLAY_TRIGGER=file:PATH instead"));
    };
    let pressed = Arc::new(AtomicBool::new(false));
    let flag = pressed.clone();
    if let Err(cause) = spawn("vkreplay-key", move || key::watch(keysym, &flag).unwrap_or_else(|cause| report(&cause)))
    {
        report(&cause);
    }
    pressed
}

impl Schedule {
    /// `None` if the whole run is wanted.
    pub fn read() -> Result<Option<Self>, String> {
        let ranges = text("VKREPLAY_FRAMES").map(|frames| frames.parse::<FrameRanges>()).transpose();
        let ranges = ranges.map_err(|problem| format!("VKREPLAY_FRAMES: {problem}"))?;
        let trigger = variable("VKREPLAY_TRIGGER").map(|value| Trigger::parse(&value)).transpose()?;
        let count = text("VKREPLAY_COUNT").filter(|_| trigger.is_some()).map_or(Ok(1), |count| {
            let number = count.parse().ok().filter(|number| *number > 0);
            number.ok_or(format!("VKREPLAY_COUNT is {count:?}; set it to a number of frames, from 1"))
        })?;
        let ranges: VecDeque<_> = ranges.iter().flat_map(FrameRanges::ranges).cloned().collect();
        Ok((!ranges.is_empty() || trigger.is_some()).then_some(Self {
            ranges,
            trigger,
            count,
            frames: 0,
            busy_until: 0,
            postponed: 0,
        }))
    }

    /// The last frame of the range that begins with the next frame, if one does.
    pub fn due(&mut self) -> Option<u64> {
        if self.frames < self.busy_until {
            return None;
        }
        let has_fired = self.frames > 0 && self.trigger.as_mut().is_some_and(Trigger::has_fired);
        let mut last = has_fired.then(|| self.frames.saturating_add(self.count));
        // A triggered range swallows the planned ones that it runs into.
        while let Some(range) = self.ranges.front().filter(|range| *range.start() <= last.unwrap_or(self.frames + 1)) {
            last = last.max(Some((self.frames + 1).max(*range.end())));
            self.ranges.pop_front();
        }
        self.busy_until = last?;
        last
    }

    /// Has the range that is due begin a frame later; false if that has been tried often enough.
    pub fn postpone(&mut self) -> bool {
        const MOST_TRIES: u32 = 3;
        let last = std::mem::take(&mut self.busy_until);
        self.postponed = (self.postponed + 1) % MOST_TRIES;
        if self.postponed > 0 {
            self.ranges.push_front(self.frames + 2..=last);
        }
        self.postponed > 0
    }

    /// Whether the frame that is under way belongs to a range.
    pub fn is_in_range(&self) -> bool {
        self.frames < self.busy_until
    }

    pub fn has_just_ended(&self) -> bool {
        self.frames == self.busy_until
    }

    /// Whether no range can begin any more.
    pub fn is_spent(&self) -> bool {
        self.ranges.is_empty() && self.trigger.is_none()
    }

    /// The first frame of the first planned range that has not begun.
    pub fn missed(&self) -> Option<u64> {
        self.ranges.front().map(|range| *range.start())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_triggered_range_takes_in_the_planned_one_that_it_meets() {
        let pressed = Arc::new(AtomicBool::new(false));
        let trigger = Some(Trigger::Key { keysym: 0, pressed: Some(pressed.clone()) });
        let ranges = [4..=6, 9..=9].into();
        let mut schedule = Schedule { ranges, trigger, count: 2, frames: 0, busy_until: 0, postponed: 0 };
        let mut begun = Vec::new();
        for frames in 0..12 {
            schedule.frames = frames;
            pressed.fetch_or(frames == 2, Ordering::Relaxed);
            begun.extend(schedule.due().map(|last| frames + 1..=last));
        }
        assert_eq!(begun, [3..=6, 9..=9]);
    }
}

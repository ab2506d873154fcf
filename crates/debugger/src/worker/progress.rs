//! The call that a worker is in, kept in a mapped file so that it outlives a crash and can be read during a hang.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use memmap2::MmapRaw;
use vkreplay_formats::Command;
use vkreplay_formats::schema::COMMANDS;

use crate::Place;

const FILE: &str = "progress";
const BYTES: usize = 3 * 8;

/// The frame, the call's number and its command. Frame 0 stands for no call of the trace.
pub struct Progress(MmapRaw);

impl Progress {
    pub fn create(folder: &Path) -> io::Result<Self> {
        fs::write(folder.join(FILE), [0; BYTES])?;
        MmapRaw::map_raw(&File::options().read(true).write(true).open(folder.join(FILE))?).map(Self)
    }

    #[inline]
    pub fn enter(&self, frame: u64, call: u64, command: Command) {
        // SAFETY: the mapping is page-aligned and `BYTES` long, and this process touches it only through these atomics.
        let words = unsafe { &*self.0.as_ptr().cast::<[AtomicU64; 3]>() };
        for (word, value) in words.iter().zip([frame, call, command as u64]) {
            word.store(value, Relaxed);
        }
    }

    /// For the time after the trace's last call.
    pub fn leave(&self) {
        self.enter(0, 0, Command::DestroyInstance);
    }

    pub fn read(folder: &Path) -> Option<Place> {
        let bytes = fs::read(folder.join(FILE)).ok()?;
        let [frame, call, command] = <[[u8; 8]; 3]>::try_from(bytes.as_chunks().0).ok()?.map(u64::from_ne_bytes);
        let command = COMMANDS.get(usize::try_from(command).ok()?)?.name.to_owned();
        (frame != 0).then_some(Place { frame, call, command })
    }
}

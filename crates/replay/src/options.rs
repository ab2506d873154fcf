//! What the user or an embedder chooses about a replay.

use std::rc::Rc;

#[derive(Default)]
pub struct Options {
    /// A device's index, or part of its name. The default is the device most like the captured one.
    pub gpu: Option<String>,
    /// Show the frames in a window if there is a display.
    pub window: bool,
    /// Refuse the trace rather than adapt anything.
    pub strict: bool,
    /// Translate device addresses even where the driver could give the captured ones again.
    pub relocate: bool,
    /// Says, by their numbers, which frames are copied to the host for [`Replayer::next_picture`](crate::Replayer).
    pub pictures: Option<Rc<dyn Fn(u64) -> bool>>,
    pub recording: Recording,
}

/// How many threads record command buffers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Recording {
    /// Several while the program kept several busy, and that proves faster.
    #[default]
    Automatic,
    Threads(usize),
}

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
    /// Read descriptor buffers and heaps back after each shader that stores through a pointer.
    pub follow_stores: bool,
    /// Give the driver replay's own name, and not those of the captured application, engine and executable.
    pub anonymous: bool,
    /// Says, by their numbers, which frames are copied to the host for [`Replayer::next_picture`](crate::Replayer).
    pub pictures: Option<Rc<dyn Fn(u64) -> bool>>,
    pub recording: Recording,
    /// The trace will be played again, so [`Replayer::rewind`](crate::Replayer) keeps the devices and their pipelines.
    pub repeats: bool,
    /// Wait for the device after each submission. The function gets a sentence about each that seems to hang.
    pub sync: Option<fn(&str)>,
    /// Gets the device's time for each draw and render pass. Replay then waits after each submission.
    pub timings: Option<Rc<dyn Fn(Timing)>>,
}

/// The time that the device took for some work.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// The frame that submitted it.
    pub frame: u64,
    /// The call that recorded the draw, or that began the render pass.
    pub call: u64,
    /// `None` for a render pass, whose time includes its draws'.
    pub draw: Option<u64>,
    /// On the device's own clock.
    pub start_ns: u64,
    pub nanoseconds: u64,
}

/// How many threads record command buffers, and how many compile pipelines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Recording {
    /// Several record while the program kept several busy, and that proves faster. All cores compile.
    #[default]
    Automatic,
    Threads(usize),
}

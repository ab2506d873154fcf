//! From a wrong picture to the one draw, and a trace that holds it.
//!
//! # Design
//!
//! | module | answers | with |
//! | --- | --- | --- |
//! | [`draws`], [`shaders`] | What does a frame do, and with which shaders? | no driver |
//! | [`extract`] | What did a draw read and write? | a probe |
//! | [`pixel`] | What changed a pixel? | a probe |
//! | [`bisect`] | Which draw first differs between two environments? | a probe on each side |
//! | [`profile`] | Where does the device's time go? | timestamps |
//! | [`trim`] | What do some frames need of the earlier ones? | a snapshot |
//! | [`reduce`] | What does one draw need? | `bisect`, then a snapshot in the middle of a command buffer |
//!
//! A [`frame::Frame`] is one frame's commands in the order of submission, read from the trace alone. Descriptors come from
//! `vkreplay_model`. The commands work out from those what to look at, and when.
//!
//! Only `trim` loads a driver into its caller. Every other replay happens in a [`worker`], a process of its own that notes each call before
//! making it, so a crash or a hang still has a place. There a probe adds copies to the program's own command buffers,
//! above all of replay's passes, so it sees the captured device whatever the real one is.
//!
//! `bisect`, and the test of a trace that shows no picture, look at whole runs of frames. For those a pre-scan keeps
//! only what each run of draws may write.
//!
//! # Safety
//!
//! Unsafe code is confined to the worker, and to the driver that `trim` gives a snapshot. Names and logs come from traces and drivers, and are escaped where
//! they are written out. No file is named after them.

#![deny(unsafe_code)]

pub mod bisect;
mod call;
mod chosen;
mod cut;
mod device;
pub mod draws;
mod error;
pub mod extract;
pub mod files;
pub mod frame;
mod inputs;
mod output;
mod picture;
pub mod pixel;
mod prescan;
pub mod probe;
pub mod profile;
pub mod reduce;
mod session;
pub mod shaders;
mod status;
mod texels;
pub mod text;
pub mod trim;
pub mod values;
pub mod worker;

pub use chosen::{Frames, is_within, no_such_frame};
pub use device::Device;
pub use error::Error;
pub use frame::DrawNumbers;
pub use inputs::add_members;
pub use output::Output;
pub use picture::{Difference, Picture, Tolerance};
pub use status::{Place, Status};

//! Runs programs, captures and replays on the drivers that `scripts/setup` unpacks, and judges the outcome by things
//! that share no code with the product: the pictures that reach the X server, and the validation layer.
//!
//! A [`Lab`] is a scratch folder and an environment. It runs a [`Program`], under limits on time and memory, to give a
//! [`Run`]. Every failure is a panic that carries the command and its output; nothing is ever skipped.
//!
//! ```no_run
//! use vkreplay_harness::{Driver, Lab, Program};
//!
//! let lab = Lab::new().x11();
//! let capture = lab.round_trip(&Program::real("vkcube"), &["--hash-frames"]);
//!
//! let info = lab.vkreplay(&["info", &capture.trace, "--json"]).succeeds().json();
//! lab.driver(Driver::SwiftShader).replay(&capture.trace, &["--headless"]).succeeds();
//! lab.vkreplay(&["missing.bin"]).exits_with(2).says("missing.bin");
//! ```

mod built;
mod display;
mod driver;
mod judge;
mod lab;
mod machine;
mod pictures;
mod process;
mod processor;
mod program;
mod run;
mod wine;

pub use built::{built, repository, vkreplay_binary};
pub use driver::Driver;
pub use judge::{Capture, assert_same_frames, for_each};
pub use lab::{Lab, Loader, VALIDATION_LAYER};
pub use pictures::Pictures;
pub use process::{Process, wait_until};
pub use processor::Processor;
pub use program::{Program, REAL_PROGRAMS, sample_names};
pub use run::{Frame, Run};
pub use wine::windows_executable;

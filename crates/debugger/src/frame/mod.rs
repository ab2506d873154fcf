//! A frame as the device gets it: its commands in the order of submission, with the objects that they name.
//!
//! It is worked out with no driver. Descriptors are left to `vkreplay_model`.

mod attachments;
mod bound;
mod numbers;
mod objects;
mod reader;
mod steps;

pub use attachments::{Attachment, Role};
pub use bound::Bound;
pub use numbers::DrawNumbers;
pub use objects::{Kind, Object, Picturing, View};
pub use reader::Reader;
pub use steps::{Execution, Frame, Moment, Pass, Step};

//! One host-visible allocation: the driver's bytes, the program's, and what tells which side has changed them.
//!
//! For most pages that is a [digest](super::digests) of each line, so they are held twice. A page that the device can
//! write has a third copy, the *reference*: what the two sides last agreed on. Whichever differs from it has written,
//! byte by byte. Spans are offsets here, unless they are called addresses.

mod pull;
mod push;
mod resources;
mod state;
mod trapped;

pub use self::push::Publish;
pub use self::state::{Backing, Contents, Holder, Shadow, Use};

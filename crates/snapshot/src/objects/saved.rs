//! How the tracker refers to objects, and keeps the calls that name them.

use crate::words::OwnedCall;

/// The tracker's clock when an object was created. No two objects share it, and none has zero.
pub type Key = u64;

/// A call that a snapshot repeats.
#[derive(Clone)]
pub struct Saved {
    /// The clock when it was made.
    pub at: u64,
    pub call: OwnedCall,
    /// Where its words name an object, outputs included.
    pub handles: Vec<(usize, Key)>,
}

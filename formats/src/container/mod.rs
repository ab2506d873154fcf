//! The trace file: a magic number, then checksummed blocks, valid wherever it ends.
//!
//! While a capture runs, each thread appends its records to a ring that is a shared mapping of a block of
//! the file itself. What is there survives the process, so a reader of an unfinished trace recovers the
//! records that were not yet compressed. Finishing a trace adds an index and drops the rings.

mod block;
#[allow(unsafe_code)]
mod blocks;
mod filter;
pub mod journal;
mod merge;
#[allow(unsafe_code)]
mod reader;
mod recover;
#[allow(unsafe_code)]
mod ring;
mod salvage;
mod stream;
mod summary;
mod writer;

pub use reader::Trace;
pub use salvage::salvage;
pub use stream::Records;
pub use summary::{DeviceDescription, Ending, Header, Summary, UnfinishedCall};
pub use writer::{TraceFile, Writer};

pub use crate::limits::VERSION;

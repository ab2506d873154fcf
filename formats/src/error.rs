//! What can be wrong with a trace, in sentences for users.

use crate::limits::VERSION;

/// A record or call that breaks the format, though its block's checksum is right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("a record ends before its contents do")]
    Short,
    #[error("a record is longer than its contents")]
    Long,
    #[error("a record is of unknown kind {0}")]
    Kind(u32),
    #[error("a pNext chain holds the unknown or misplaced structure type {0}")]
    StructureType(u32),
    #[error("{0} disagrees with its count or its selector")]
    Field(&'static str),
    #[error("{field} refers to object {id}, which is not a live object of that type")]
    Object { field: &'static str, id: u32 },
    #[error("it is past the limit on {0}")]
    Limit(&'static str),
}

/// Why a trace cannot be read. Each message reads on from the file's name and a colon.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read it ({0}); check the path and its permissions")]
    Io(#[from] std::io::Error),
    #[error("the file is empty; capture the program again")]
    Empty,
    #[error("this is not a vkreplay trace; make one with `vkreplay capture`")]
    Foreign,
    #[error("this is a GFXReconstruct file; convert it with `vkreplay capture -- gfxrecon-replay FILE`")]
    GfxReconstruct,
    #[error("the trace has format version {0} and this vkreplay reads up to {VERSION}; install a newer vkreplay")]
    Newer(u32),
    #[error("the trace calls {0:?}, which this vkreplay does not know; install a newer vkreplay")]
    UnknownCommand(String),
    #[error("the file is cut off inside its header, so it holds no calls; copy or capture it again")]
    NoHeader,
    #[error("the trace is damaged at byte {offset}, in frame {frame} ({cause}); `vkreplay repair` saves what is sound")]
    Damaged { offset: u64, frame: u64, cause: &'static str },
    #[error("the trace is damaged at call {call}, in frame {frame} ({cause}); `vkreplay repair` saves what is sound")]
    Malformed { call: u64, frame: u64, cause: Malformed },
}

impl Error {
    /// The place and the cause of damage, with no advice. `None` for what no repair can help.
    pub fn damage(&self) -> Option<String> {
        match self {
            Self::Damaged { offset, frame, cause } => {
                Some(format!("damaged at byte {offset}, in frame {frame} ({cause})"))
            }
            Self::Malformed { call, frame, cause } => {
                Some(format!("damaged at call {call}, in frame {frame} ({cause})"))
            }
            _ => None,
        }
    }
}

//! Why a whole run cannot go on. What goes wrong with one trace is a result, not an error.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use vkreplay_model::text::safe;

use crate::text::shown;

/// Each holds one sentence that is fit for a terminal.
#[derive(Debug)]
pub enum Error {
    /// Wrong usage, or a file that cannot be read or written.
    Usage(String),
    /// A replay that had to succeed did not.
    Failed(String),
    /// The device cannot run the trace.
    Unsupported(String),
}

impl Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Usage(message) | Self::Failed(message) | Self::Unsupported(message)) = self;
        out.write_str(message)
    }
}

impl std::error::Error for Error {}

impl Error {
    pub fn unreadable(path: &Path, cause: impl Display) -> Self {
        Self::Usage(format!("cannot read {}: {}", shown(path), safe(&cause.to_string())))
    }

    pub fn unwritable(path: &Path, cause: io::Error) -> Self {
        Self::Usage(format!(
            "cannot write {} ({cause}); check the path, its permissions and the free space",
            shown(path)
        ))
    }
}

impl From<vkreplay_formats::Error> for Error {
    fn from(cause: vkreplay_formats::Error) -> Self {
        Self::Usage(format!("cannot read the trace: {cause}"))
    }
}

//! The process in which `test` and `bisect` replay a trace.

use std::path::PathBuf;

use crate::exit::{self, Failure, Outcome};

#[derive(clap::Args)]
pub struct Arguments {
    folder: PathBuf,
    trace: Option<PathBuf>,
}

pub fn run(Arguments { folder, trace }: &Arguments) -> Outcome {
    let served = vkreplay_runner::serve(folder, trace.as_deref());
    served.map(|()| exit::DONE).map_err(|cause| Failure::usage(format_args!("cannot take a job ({cause})")))
}

//! The shaders of a draw, as files.

use std::path::Path;

use serde::Serialize;
use vkreplay_formats::Trace;

use crate::frame::Frame;
use crate::{Error, files};

#[derive(Serialize)]
pub struct Shader {
    pub stage: String,
    pub entry_point: String,
    /// Of the code.
    pub hash: String,
    /// Where its SPIR-V was written.
    pub file: String,
}

pub(super) fn save(trace: &Trace, (frame, draw): (u64, u64), folder: &Path) -> Result<Vec<Shader>, Error> {
    let frame = Frame::read_unfinished(trace, frame)?;
    let saved = frame.steps[frame.step_of_draw(draw)?].stages.iter().map(|stage| {
        let (name, hash) = (stage.name(), stage.code.name());
        let path = folder.join(format!("{name}-{hash}.spv"));
        files::write(&path, stage.code.bytes())?;
        Ok(Shader {
            stage: name,
            entry_point: stage.entry_point.clone(),
            hash,
            file: path.to_string_lossy().into_owned(),
        })
    });
    saved.collect()
}

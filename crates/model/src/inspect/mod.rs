//! What is bound at one draw.
//!
//! A [`Pass`](pass::Pass) reads the trace up to the submission of the draw, running each submitted command buffer in
//! the model. One pass is usually enough. Another follows for a history, and where the trace writes so much memory that
//! only the allocations which the draw turned out to need are followed.

mod bound;
mod describe;
mod dictionary;
mod heaps;
mod history;
mod memory;
mod pass;
mod query;
pub mod report;
mod run;
mod schedule;
mod text;

use std::collections::BTreeSet;

use vkreplay_formats::{Error, Trace};

use self::history::{Found, Watch};
use self::memory::Scope;
use self::pass::Pass;
pub use self::query::{Answer, Query, Slot};

/// Describes a draw. `progress` hears how far into the file each pass is.
pub fn inspect(trace: &Trace, query: &Query, mut progress: impl FnMut(u64)) -> Result<Answer, Error> {
    const IN_MEMORY: [&str; 4] =
        ["vkCmdBindDescriptorBuffersEXT", "vkCmdBindResourceHeapEXT", "vkCmdBindSamplerHeapEXT", "vkCmdPushDataEXT"];
    let has_descriptors_in_memory = trace
        .index()
        .is_none_or(|summary| summary.calls_by_command.iter().any(|(name, _)| IN_MEMORY.contains(&name.as_str())));
    let needs_memory = query.contents.is_some() || has_descriptors_in_memory;
    let mut scope = if needs_memory { Scope::Everything } else { Scope::Only(BTreeSet::new()) };
    let mut home = None;
    loop {
        let watch = query.history.filter(|_| home.is_some()).map(|slot| Watch::new(slot, home.clone()));
        let mut pass = Pass::new(*query, scope, watch, trace.header().has_snapshot);
        let (mut records, mut found_draw) = (trace.records(), None);
        while found_draw.is_none() && !pass.has_missed() {
            progress(records.file_offset());
            let frame = records.frame();
            let record = records.next()?;
            let is_end = record.is_none();
            found_draw = pass.take(record, frame).map_err(|cause| records.malformed(cause))?;
            if is_end {
                break;
            }
        }
        let Some(mut found_draw) = found_draw else { return Ok(pass.miss(records.frame(), records.ending())) };
        if found_draw.needs.iter().any(|memory| !pass.memory().follows(*memory)) {
            scope = pass.memory().widened(found_draw.needs);
            continue;
        }
        scope = pass.memory().widened(found_draw.needs);
        found_draw.report.history = match (query.history, found_draw.found) {
            (None, _) => None,
            (Some(_), None) => return Ok(Answer::NoSuchDescriptor),
            (Some(_), Some(Found::History(history))) => Some(history),
            (Some(_), Some(Found::Home(_))) if home.is_some() => pass.into_history(),
            (Some(_), Some(Found::Home(found))) => {
                home = Some(found);
                continue;
            }
        };
        return Ok(Answer::Found(Box::new(found_draw.report)));
    }
}

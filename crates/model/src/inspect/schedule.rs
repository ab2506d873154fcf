//! When submitted work runs. Work that waits for a later signal or event sees what the host writes until then.

use std::collections::HashSet;
use std::rc::Rc;

use vkreplay_formats::Id;
use vkreplay_state::order::Scheduler;

use crate::object::Place;
use crate::recording::Recording;

/// Batches that may wait. The oldest runs once there are more.
const MOST_WAITING: usize = 1024;

pub(super) struct Work {
    pub submitted_by: Place,
    /// Each with the number of its first draw, if it is in the frame that is asked about.
    pub recordings: Vec<(Rc<Recording>, Option<u64>)>,
}

#[derive(Default)]
pub(super) struct Schedule {
    pub batches: Scheduler<Work>,
    set_events: HashSet<Id>,
}

impl Schedule {
    pub fn set_event(&mut self, event: Id, is_set: bool) {
        if is_set {
            self.set_events.insert(event)
        } else {
            self.set_events.remove(&event)
        };
    }

    pub fn forget(&mut self, id: Id) {
        self.batches.forget(id);
        self.set_events.remove(&id);
    }

    /// Takes the next work that can run, or with `regardless` that was submitted first. Its signals count at once.
    pub fn next(&mut self, regardless: bool) -> Option<Work> {
        // A later command buffer may be waiting for an earlier one of the same batch.
        let has_its_events = |work: &Work| {
            let events = work.recordings.first().map_or(&[][..], |(recording, _)| &recording.awaited_events);
            events.iter().all(|event| self.set_events.contains(event))
        };
        if regardless || self.batches.held().len() > MOST_WAITING {
            self.batches.pop_oldest()
        } else {
            self.batches.pop_ready_if(has_its_events)
        }
    }
}

//! When submitted work runs. Work that waits for a later signal sees what the host writes until then.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::rc::Rc;

use vkreplay_formats::Id;

use crate::object::Place;
use crate::recording::Recording;

/// Batches that may wait on one queue. The oldest runs once there are more.
const MOST_WAITING: usize = 1024;
const MOST_QUEUES: usize = 256;

pub(super) struct Work {
    pub submitted_by: Place,
    /// Each with the number of its first draw, if it is in the frame that is asked about.
    pub recordings: Vec<(Rc<Recording>, Option<u64>)>,
    pub waits: Vec<(Id, u64)>,
    pub signals: Vec<(Id, u64)>,
}

#[derive(Default)]
pub(super) struct Schedule {
    waiting: BTreeMap<Id, VecDeque<Work>>,
    /// The value of each timeline semaphore.
    timelines: HashMap<Id, u64>,
    /// The binary semaphores that waiting work will signal, and how often.
    promised: HashMap<Id, usize>,
    set_events: HashSet<Id>,
}

impl Schedule {
    pub fn submit(&mut self, queue: Id, mut work: Work) {
        work.waits.retain(|(id, _)| self.timelines.contains_key(id) || self.promised.contains_key(id));
        for (id, _) in work.signals.iter().filter(|(id, _)| !self.timelines.contains_key(id)) {
            *self.promised.entry(*id).or_default() += 1;
        }
        self.waiting.entry(queue).or_default().push_back(work);
    }

    pub fn create_timeline(&mut self, semaphore: Id, value: u64) {
        self.timelines.insert(semaphore, value);
    }

    pub fn signal(&mut self, semaphore: Id, value: u64) {
        if let Some(current) = self.timelines.get_mut(&semaphore) {
            *current = value.max(*current);
        }
    }

    pub fn set_event(&mut self, event: Id, is_set: bool) {
        if is_set {
            self.set_events.insert(event)
        } else {
            self.set_events.remove(&event)
        };
    }

    pub fn forget(&mut self, id: Id) {
        self.timelines.remove(&id);
        self.set_events.remove(&id);
    }

    /// Takes the next work that can run, or with `regardless` that was submitted first. Its signals count at once.
    pub fn next(&mut self, regardless: bool) -> Option<Work> {
        let crowded = self.waiting.len() > MOST_QUEUES;
        let fronts = self.waiting.iter().filter_map(|(id, queue)| Some((id, queue.len(), queue.front()?)));
        let ready =
            fronts.filter(|(_, length, work)| regardless || crowded || *length > MOST_WAITING || self.is_ready(work));
        let id = *ready.min_by_key(|(_, _, work)| work.submitted_by.call)?.0;
        let work = self.waiting.get_mut(&id)?.pop_front()?;
        self.waiting.retain(|_, queue| !queue.is_empty());
        for &(semaphore, value) in &work.signals {
            self.signal(semaphore, value);
            if let Some(count) = self.promised.remove(&semaphore).filter(|count| *count > 1) {
                self.promised.insert(semaphore, count - 1);
            }
        }
        Some(work)
    }

    fn is_ready(&self, work: &Work) -> bool {
        let signals_itself = |semaphore: &Id| work.signals.iter().take(64).any(|(own, _)| own == semaphore);
        let is_met = |(semaphore, value): &(Id, u64)| match self.timelines.get(semaphore) {
            Some(current) => current >= value,
            None => self.promised.get(semaphore).is_none_or(|count| *count == 1 && signals_itself(semaphore)),
        };
        // A later command buffer may be waiting for an earlier one of the same batch.
        let events = work.recordings.first().map_or(&[][..], |(recording, _)| &recording.awaited_events);
        work.waits.iter().all(is_met) && events.iter().all(|event| self.set_events.contains(event))
    }
}

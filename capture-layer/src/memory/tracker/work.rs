//! What the start and the end of a submission mean for the shadows.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::demand;
use super::piece::{Key, Piece};
use super::state::{SharedTracker, Tracker};
use crate::log::say;
use crate::memory::method::Method;
use crate::memory::results::{Results, Writes};
use crate::memory::shadow::{Publish, Shadow};
use crate::memory::spans::{Span, Spans};
use crate::settings::Tracking;

/// Reading back costs this many times as much where the memory is uncached, at the least.
const UNCACHED: usize = 8;
/// What may be read back on the chance that a shader wrote it, in bytes of cached memory. More is read on demand.
const WORTH_READING: usize = 8 << 20;
/// Less is no slower to read than to trap.
const WORTH_TRAPPING: usize = 256 << 10;
/// A wait that reads this much is felt.
const SLOW: usize = 128 << 20;

/// What a submission can write.
#[derive(Default)]
pub struct Plan {
    pub writes: BTreeMap<Key, Writes>,
    /// What a shader reaches only if an index takes it out of the buffer whose address it was given.
    pub beyond: Arc<BTreeMap<Key, Spans>>,
    pub is_narrow_beyond: bool,
}

fn cost(shadow: &Shadow, bytes: usize) -> usize {
    match (shadow.is_trapped(), shadow.driver.is_cached) {
        (true, _) => 0,
        (false, true) => bytes,
        (false, false) => bytes.saturating_mul(UNCACHED),
    }
}

fn cost_of_mapped(shadow: &Shadow, spans: impl Iterator<Item = Span>) -> usize {
    cost(shadow, spans.flat_map(|span| shadow.mapped.within(span)).map(|span| span.len()).sum())
}

impl Tracker {
    /// Has a shadow read back on demand from now on, if that can be done.
    fn trap(&mut self, shared: &'static SharedTracker, key: Key, publish: Publish<'_>) {
        let Method::Protect(faults, pagemap) = self.scanner.method() else { return };
        let is_allowed = faults.traps_system_calls || shared.capture.settings.tracking == Tracking::Demand;
        let is_served = is_allowed && *self.serves_faults.get_or_insert_with(|| demand::start(shared, faults));
        let Some(view) = self.view_of(key).filter(|_| is_served) else { return };
        self.close_windows(&view);
        if let Some(shadow) = self.shadows.get_mut(&key)
            && shadow.trap(&view, faults, pagemap)
        {
            shadow.push(&mut self.scratch, publish);
            self.trapped.add(view);
            self.polled.insert(key);
        }
    }

    /// Traps the shadows that would make a wait slow, and says so if that does not help.
    fn spare_reads(&mut self, shared: &'static SharedTracker, plan: &Plan, publish: Publish<'_>) {
        let possible = |(key, writes): (&Key, &Writes), shadow: &Shadow| {
            (*key, cost_of_mapped(shadow, writes.possible.iter().chain(writes.aliased.iter())))
        };
        let mut costs: Vec<(Key, usize)> =
            plan.writes.iter().filter_map(|each| Some(possible(each, self.shadows.get(each.0)?))).collect();
        let certainly_read = costs.len();
        let beyond = |(key, spans): (&Key, &Spans)| Some((*key, cost_of_mapped(self.shadows.get(key)?, spans.iter())));
        // Trapping has every write read the page first, which is too slow for what no shading language allows.
        if shared.capture.settings.tracking == Tracking::Demand {
            costs.extend(plan.beyond.iter().filter_map(beyond));
        }
        if costs.iter().map(|(_, cost)| cost).sum::<usize>() <= WORTH_READING {
            return;
        }
        let is_trapped = |tracker: &Self, key| tracker.shadows.get(&key).is_none_or(Shadow::is_trapped);
        for (key, cost) in &costs {
            if *cost >= WORTH_TRAPPING && !is_trapped(self, *key) {
                self.trap(shared, *key, publish);
            }
        }
        let left = costs[..certainly_read].iter().filter(|(key, _)| !is_trapped(self, *key)).map(|(_, cost)| cost);
        if left.sum::<usize>() >= SLOW
            && self.serves_faults.is_none()
            && self.scanner.faults.is_some()
            && !std::mem::replace(&mut self.has_warned_of_reads, true)
        {
            say("shaders can store to a large part of mapped memory, and reading that back slows the program down; \
                 VKREPLAY_MEMORY_TRACKING=demand reads only what the program looks at");
        }
    }

    /// Comes after the push for a submission, and before the driver gets it. Gives the shadows that it can write.
    pub fn begin(
        &mut self,
        shared: &'static SharedTracker,
        device: u32,
        serial: u64,
        mut plan: Plan,
        publish: Publish<'_>,
    ) -> Result<Vec<Key>, String> {
        let own = |(_, shadow): &(&Key, &Shadow)| shadow.device == device;
        for (key, shadow) in self.aliased.iter().filter_map(|key| self.shadows.get_key_value(key)).filter(own) {
            plan.writes.entry(*key).or_default().aliased = shadow.aliased.clone();
        }
        if shared.capture.has_panicked() {
            for (key, shadow) in self.shadows.iter().filter(own) {
                let whole = shadow.holders.iter().map(|holder| holder.span.clone()).collect();
                plan.writes.insert(*key, Writes { possible: whole, is_narrow: true, ..Writes::default() });
            }
        }
        self.spare_reads(shared, &plan, publish);
        let beyond = || plan.beyond.iter().filter_map(|(key, spans)| Some((key, spans, self.shadows.get(key)?)));
        let is_cheap = beyond().map(|(_, spans, shadow)| cost(shadow, spans.bytes())).sum::<usize>() <= WORTH_READING;
        for (key, spans, _) in beyond().filter(|(.., shadow)| is_cheap || shadow.is_trapped()) {
            let writes = plan.writes.entry(*key).or_default();
            writes.possible.extend(spans.iter());
            writes.is_narrow |= plan.is_narrow_beyond;
        }
        let keys = plan.writes.keys().copied().collect();
        for (key, writes) in plan.writes {
            self.shadows.get_mut(&key).map_or(Ok(()), |shadow| shadow.begin(serial, Arc::new(writes)))?;
        }
        Ok(keys)
    }

    /// Gives what is to be pulled now that a submission's writes may be there.
    pub fn expect(&mut self, key: Key, serial: u64) -> Spans {
        let writes = self.shadows.get(&key).and_then(|shadow| shadow.results.of(serial));
        writes.map_or_else(Spans::default, |writes| self.expect_writes(key, &writes))
    }

    /// The same for a copy that the host has made to an image.
    pub fn expect_copy(&mut self, image: &Piece) -> Spans {
        let Some(shadow) = self.shadows.get_mut(&image.shadow) else { return Spans::default() };
        let writes = shadow.overwrite_image(&image.span);
        self.expect_writes(image.shadow, &writes)
    }

    fn expect_writes(&mut self, key: Key, writes: &Writes) -> Spans {
        let Some(shadow) = self.shadows.get_mut(&key) else { return Spans::default() };
        shadow.results.expect(writes);
        if !shadow.is_trapped() {
            return writes.all().flat_map(|span| shadow.mapped.within(span)).collect();
        }
        writes.all().for_each(|span| shadow.evict(&span, self.scanner.method()));
        Spans::default()
    }

    /// Gives what is to be pulled for the program to see all that is stale in `span`.
    pub(super) fn catch_up(
        &mut self,
        shared: &'static SharedTracker,
        key: Key,
        span: Span,
        publish: Publish<'_>,
    ) -> Spans {
        let stale = self.stale(key, span);
        if self.shadows.get(&key).is_some_and(|shadow| cost(shadow, stale.bytes()) > WORTH_READING) {
            self.trap(shared, key, publish);
        }
        let Some(shadow) = self.shadows.get_mut(&key).filter(|shadow| shadow.is_trapped()) else { return stale };
        stale.iter().for_each(|span| shadow.evict(&span, self.scanner.method()));
        Spans::default()
    }

    /// What is to be pulled for the program to see what work in flight has written to `span` so far.
    pub fn expect_within(&mut self, key: Key, span: Span) -> Spans {
        let Some(shadow) = self.shadows.get(&key).filter(|shadow| !shadow.driver.is_coherent()) else {
            return Spans::default();
        };
        let pending: Spans = shadow.results.pending().collect();
        pending.within(span).flat_map(|span| shadow.mapped.within(span)).collect()
    }

    pub fn with_results(&mut self, key: Key, step: impl FnOnce(&mut Results)) {
        if let Some(shadow) = self.shadows.get_mut(&key) {
            step(&mut shadow.results);
        }
    }
}

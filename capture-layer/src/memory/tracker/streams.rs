//! Spares a program that streams through a mapping its page faults.
//!
//! A fault costs several times what comparing the page does. So after a long run of writes, as much again is opened
//! as a *window*: its pages are put into the program's page tables at once, and are compared whether or not they
//! were touched.

use vkreplay_formats::pages;

use super::state::{Tracker, Window};
use crate::memory::arena::table_span;
use crate::memory::spans::{Span, Spans, overlap, pages_around};

/// Moving fewer pages between the views costs more than their faults.
pub const SHORTEST_RUN: usize = 32;
const LARGEST_WINDOW: usize = 1 << 20;
const MOST_WINDOWS: usize = 8;
/// A window is opened again after this many pushes that find nothing in it.
const MOST_IDLE_PUSHES: u32 = 1;

impl Tracker {
    /// Takes the windows that meet `addresses` out of the program's page tables. Their pages are then due.
    pub(super) fn close_windows(&mut self, addresses: &Span) -> Vec<Window> {
        let closed: Vec<Window> =
            self.windows.extract_if(.., |it| !overlap(&it.addresses, addresses).is_empty()).collect();
        for Window { addresses, .. } in &closed {
            self.arena.slot(addresses).inspect(|slot| _ = slot.withdraw(self.scanner.method()));
            self.doubt(addresses);
        }
        closed
    }

    fn open_window(&mut self, addresses: Span, idle: u32) {
        let is_free = self.windows.iter().all(|other| overlap(&other.addresses, &addresses).is_empty());
        if self.windows.len() < MOST_WINDOWS
            && is_free
            && self.can_remap(&addresses)
            && self.arena.slot(&addresses).is_some_and(|slot| slot.lend())
        {
            self.scanner.note_tables(&addresses, 0);
            self.windows.push(Window { addresses, idle });
        }
    }

    /// Opens windows where the program is likely to write next, given what it has just changed and touched.
    pub(super) fn open_windows(&mut self, changed: Spans, touched: Vec<Span>, closed: Vec<Window>) {
        let page = pages::size();
        // A program that writes what is there already shows itself only by a touch past the end of a window.
        let was_passed = |window: &&Window| touched.iter().any(|pages| pages.start == window.addresses.end);
        let passed = closed.iter().filter(was_passed).map(|window| window.addresses.clone());
        let runs: Spans =
            changed.iter().map(|run| pages_around(&run)).chain(touched.iter().cloned()).chain(passed).collect();
        for run in runs.iter().filter(|run| run.len() >= SHORTEST_RUN * page) {
            // Allocators hand out chunks that end on such boundaries, and a wrong guess would cost a page table too.
            let may_have_ended = run.end % table_span() == 0 && run.len() < LARGEST_WINDOW;
            if !self.scanner.is_stream(&run) || may_have_ended {
                continue;
            }
            let Some((key, _)) = self.views_in(&(run.end - 1..run.end)).pop() else { continue };
            let Some(shadow) = self.shadows.get(&key).filter(|_| !self.polled.contains(&key)) else { continue };
            let Some(contents) = &shadow.contents else { continue };
            let length = run.len().min(LARGEST_WINDOW);
            let next = match changed.within(run.end - page..run.end).last() {
                Some(last) => last.end..last.end + length,
                None => run.end..run.end + length - page,
            };
            let next = shadow.mapped.within(contents.offsets(&next)).next();
            next.map(|next| contents.addresses(&pages_around(&next)))
                .into_iter()
                .for_each(|next| self.open_window(next, 0));
        }
        // A stream that has begun elsewhere is most likely the one that has left its window.
        let has_jumped = touched.iter().any(|pages| pages.len() >= SHORTEST_RUN * page);
        for Window { addresses, idle } in closed.into_iter().filter(|_| !has_jumped) {
            if idle < MOST_IDLE_PUSHES && !runs.meets(&addresses) {
                self.open_window(addresses, idle + 1);
            }
        }
    }
}

//! Mapping and unmapping shadows, and binding resources to them.

use super::piece::{Key, Piece};
use super::state::{SharedTracker, Tracker};
use crate::memory::address_space::MOST_ARENA_BYTES;
use crate::memory::arena::Pages;
use crate::memory::method::Method;
use crate::memory::shadow::{Backing, Contents, Publish, Use};
use crate::memory::spans::{Spans, moved, pages_around};

/// How the program wants a mapping.
pub struct MapRequest {
    pub offset: u64,
    pub size: u64,
    pub alignment: usize,
    /// Whether it may name the address, now or later.
    pub may_place: bool,
    pub address: Option<usize>,
}

fn private_pages(size: usize, alignment: usize, method: Method) -> Option<Backing> {
    let pages = Pages::new(size, alignment)?;
    let addresses = pages_around(&(pages.start..pages.start + size));
    let is_watched = method.faults().is_some_and(|faults| faults.watch(&addresses) && faults.protect(&addresses));
    Some(Backing::Private { pages, is_watched })
}

impl Tracker {
    /// Gives the program's pointer, and what is to be pulled before it gets that. `None` if there is no room.
    pub fn map(
        &mut self,
        shared: &'static SharedTracker,
        key: Key,
        request: &MapRequest,
        publish: Publish<'_>,
    ) -> Result<Option<(usize, Spans)>, String> {
        let method = self.scanner.method();
        let Some(shadow) = self.shadows.get_mut(&key) else { return Ok(None) };
        let (size, span) = (shadow.driver.size, shadow.span(request.offset, request.size));
        if shadow.contents.is_none() {
            let is_scanned = !matches!(method, Method::Compare);
            // Both sides must have room at once, or the program's writes could never be pushed.
            let Some(_mapped) = shadow.driver.try_reach() else { return Ok(None) };
            // Only the arena's pages can be placed.
            let most = if request.may_place { usize::MAX } else { MOST_ARENA_BYTES };
            let slot =
                (is_scanned || request.may_place).then(|| self.arena.allocate(size, request.alignment, method, most));
            let private = || private_pages(size, request.alignment, method);
            shadow.contents = slot.flatten().map(Backing::Arena).or_else(private).map(|it| Contents::new(it, size));
        }
        let Some(contents) = &mut shadow.contents else { return Ok(None) };
        let mut view = contents.addresses(&pages_around(&(0..size)));
        match (&contents.backing, request.address) {
            (Backing::Arena(slot), Some(address)) => {
                let pages = pages_around(&span);
                let mut placed = slot.part(moved(&pages, 0, slot.view.start));
                placed.view = moved(&pages, pages.start, address);
                view = placed.view.clone();
                if !self.arena.place(placed, method) {
                    return Ok(None);
                }
                self.end_view(key, false);
                self.contents(key).into_iter().for_each(|it| it.move_to(address.wrapping_sub(span.start)));
            }
            (_, Some(_)) => return Ok(None),
            (Backing::Private { .. }, None) => _ = self.polled.insert(key),
            _ => {}
        }
        self.views.insert(view.start, (view.end, key));
        let Some(shadow) = self.shadows.get_mut(&key) else { return Ok(None) };
        let pointer = shadow.contents.as_ref().map_or(0, |contents| contents.addresses(&span).start);
        shadow.map(span.clone(), method)?;
        self.due.insert(key);
        Ok(Some((pointer, self.catch_up(shared, key, span, publish))))
    }

    /// Takes a shadow's view out of the tables. One that the program placed ends.
    fn end_view(&mut self, key: Key, keeps_addresses: bool) {
        let Some(view) = self.view_of(key) else { return };
        self.close_windows(&view);
        self.views.remove(&view.start);
        self.polled.remove(&key);
        let Some(shadow) = self.shadows.get_mut(&key) else { return };
        if let Some(faults) = self.scanner.faults.filter(|_| shadow.is_trapped()) {
            faults.forget(&view);
            faults.watch(&view);
            self.trapped.remove(&view);
            shadow.untrap();
        }
        if let Some(contents) = shadow.contents.as_mut().filter(|contents| contents.is_placed())
            && let Backing::Arena(slot) = &contents.backing
        {
            contents.move_to(slot.view.start);
            self.arena.unplace(&view, keeps_addresses);
        }
    }

    pub fn unmap(&mut self, key: Key, keeps_addresses: bool, publish: Publish<'_>) {
        self.push_part(key, 0..usize::MAX, publish);
        if self.contents(key).is_some_and(|contents| contents.is_placed()) {
            self.end_view(key, keeps_addresses);
        }
        if let Some(shadow) = self.shadows.get_mut(&key) {
            shadow.evict(&(0..shadow.driver.size), self.scanner.method());
            shadow.push(&mut self.scratch, publish);
            shadow.mapped = Spans::default();
        }
    }

    /// Nothing may be reading the shadow.
    pub fn remove(&mut self, key: Key) {
        self.end_view(key, false);
        for keys in [&mut self.polled, &mut self.due, &mut self.aliased] {
            keys.remove(&key);
        }
        if let Some(Backing::Arena(slot)) = self.shadows.remove(&key).and_then(|it| Some(it.contents?.backing)) {
            self.arena.free(&slot);
        }
    }

    /// Gives what is to be pulled because of the new resource.
    pub fn bind(
        &mut self,
        shared: &'static SharedTracker,
        piece: &Piece,
        used: Use,
        publish: Publish<'_>,
    ) -> Result<Spans, String> {
        let Some(shadow) = self.shadows.get_mut(&piece.shadow) else { return Ok(Spans::default()) };
        let revealed = shadow.bind(piece.span.clone(), used, publish)?;
        if !shadow.aliased.is_empty() {
            self.aliased.insert(piece.shadow);
        }
        if revealed.aliased.is_empty() {
            return Ok(Spans::default());
        }
        shadow.results.expect(&revealed);
        // What the program has written so far goes first, or the image's bytes would take the place of some.
        self.push_part(piece.shadow, piece.span.clone(), publish);
        Ok(self.catch_up(shared, piece.shadow, piece.span.clone(), publish))
    }

    pub fn unbind(&mut self, piece: &Piece, used: Use) {
        if let Some(shadow) = self.shadows.get_mut(&piece.shadow) {
            shadow.unbind(piece.span.clone(), used);
            if shadow.aliased.is_empty() {
                self.aliased.remove(&piece.shadow);
            }
        }
    }

    pub fn read(&mut self, piece: &Piece, bytes: &mut [u8]) -> bool {
        self.shadows.get_mut(&piece.shadow).is_some_and(|shadow| shadow.read(piece.span.start, bytes))
    }
}

//! All the shadows of a process, and the steps that concern more than one.
//!
//! There is one tracker for all devices, since they can import the same memory and the kernel tells of a write only
//! once. Its lock is never held while the driver's side is read back.

mod imports;
mod scan;
mod streams;
mod work;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use vkreplay_formats::Id;

use self::imports::StandIns;
use self::scan::Scanner;
use self::streams::Window;
pub use self::work::Plan;
use super::arena::{Arena, Pages};
use super::kernel::{Method, pages_around};
use super::mapping::Mapping;
use super::shadow::{Backing, Contents, Holder, Publish, Shadow, Use};
use super::spans::{Span, Spans, moved, overlap};
use crate::capture::{Capture, lock};

/// Names a shadow. None is used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key(pub(super) u64);

/// A part of an allocation or a resource, and the part of a shadow that it is.
#[derive(Clone, PartialEq, Eq)]
pub struct Piece {
    pub offset: u64,
    pub shadow: Key,
    pub span: Span,
}

impl Piece {
    /// What it has of `size` bytes from `offset` on, counted from there.
    pub fn part(&self, offset: u64, size: u64) -> Option<Self> {
        let start = offset.max(self.offset);
        let end = offset.saturating_add(size).min(self.offset.saturating_add(self.span.len() as u64));
        let at = |place: u64| self.span.start + (place - self.offset) as usize;
        (start < end).then(|| Self { offset: start - offset, shadow: self.shadow, span: at(start)..at(end) })
    }
}

#[derive(Default)]
pub struct Tracker {
    shadows: HashMap<Key, Shadow>,
    keys: u64,
    arena: Arena,
    scanner: Scanner,
    stand_ins: StandIns,
    windows: Vec<Window>,
    /// Where the program has each shadow: the end of the addresses, by their start.
    views: BTreeMap<usize, (usize, Key)>,
    /// The addresses of the trapped shadows.
    trapped: Spans,
    /// Those that a scan of the arena says nothing of.
    polled: BTreeSet<Key>,
    /// Those with pages to push.
    due: BTreeSet<Key>,
    /// Those in which buffers share bytes with opaque images.
    aliased: BTreeSet<Key>,
    /// Whether a thread serves faults; `None` until one is needed.
    serves_faults: Option<bool>,
    has_warned_of_reads: bool,
    has_warned_of_mixing: bool,
    scratch: Vec<u8>,
}

/// How the program wants a mapping.
pub struct MapRequest {
    pub offset: u64,
    pub size: u64,
    pub alignment: usize,
    /// Whether it may name the address, now or later.
    pub may_place: bool,
    pub address: Option<usize>,
}

impl Tracker {
    pub fn add(&mut self, id: Id, device: u32, driver: Mapping, is_zeroed: bool) -> Piece {
        let (span, mut shadow) = (0..driver.size, Shadow::new(driver, device, is_zeroed));
        shadow.holders.push(Holder { id, span: span.clone(), offset: 0 });
        self.keys += 1;
        self.shadows.insert(Key(self.keys), shadow);
        Piece { offset: 0, shadow: Key(self.keys), span }
    }

    /// The parts of `addresses` that are views, each with its shadow.
    fn views_in(&self, addresses: &Span) -> Vec<(Key, Span)> {
        let before = self.views.range(..addresses.end).rev();
        let meeting = before.take_while(|(_, (end, _))| *end > addresses.start);
        meeting.map(|(start, (end, key))| (*key, overlap(&(*start..*end), addresses))).collect()
    }

    fn contents(&mut self, key: Key) -> Option<&mut Contents> {
        self.shadows.get_mut(&key)?.contents.as_mut()
    }

    /// The addresses at which the program has a shadow of the layer's making.
    fn view_of(&self, key: Key) -> Option<Span> {
        let shadow = self.shadows.get(&key)?;
        let inside = shadow.contents.as_ref()?.addresses(&shadow.mapped.iter().next().unwrap_or(0..1)).start;
        let (start, (end, found)) = self.views.range(..=inside).next_back()?;
        (*found == key).then_some(*start..*end)
    }

    /// Gives the program's pointer, and what is to be pulled before it gets that. `None` if there is no room.
    pub fn map(
        &mut self,
        capture: &'static Capture,
        key: Key,
        request: &MapRequest,
        publish: Publish<'_>,
    ) -> Result<Option<(usize, Spans)>, String> {
        let method = self.scanner.method(capture);
        let Some(shadow) = self.shadows.get_mut(&key) else { return Ok(None) };
        let (size, span) = (shadow.driver.size, shadow.span(request.offset, request.size));
        if shadow.contents.is_none() {
            let is_scanned = !matches!(method, Method::Compare);
            let slot = (is_scanned || request.may_place).then(|| self.arena.allocate(size, request.alignment, method));
            let private = || Pages::new(size, request.alignment).map(Backing::Private);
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
            (Backing::Private(_), None) => _ = self.polled.insert(key),
            _ => {}
        }
        self.views.insert(view.start, (view.end, key));
        let Some(shadow) = self.shadows.get_mut(&key) else { return Ok(None) };
        let pointer = shadow.contents.as_ref().map_or(0, |contents| contents.addresses(&span).start);
        shadow.map(span.clone(), method)?;
        self.due.insert(key);
        Ok(Some((pointer, self.catch_up(capture, key, span, publish))))
    }

    /// Takes a shadow's view out of the books. One that the program placed ends.
    fn end_view(&mut self, key: Key, keeps_addresses: bool) {
        let Some(view) = self.view_of(key) else { return };
        self.close_windows(&view, self.scanner.chosen());
        self.views.remove(&view.start);
        self.polled.remove(&key);
        let Some(shadow) = self.shadows.get_mut(&key) else { return };
        if let Some(faults) = self.scanner.faults.filter(|_| shadow.is_trapped()) {
            faults.forget(&view);
            faults.watch(&view);
            self.trapped.remove(&view);
            shadow.untrap();
        }
        if let Some(contents) = &mut shadow.contents
            && let Backing::Arena(slot) = &contents.backing
            && slot.view.start != contents.program
        {
            contents.move_to(slot.view.start);
            self.arena.unplace(&view, keeps_addresses);
        }
    }

    pub fn unmap(&mut self, capture: &Capture, key: Key, keeps_addresses: bool, publish: Publish<'_>) {
        self.push_part(capture, key, 0..usize::MAX, publish);
        let is_placed = |contents: &mut Contents| match &contents.backing {
            Backing::Arena(slot) => slot.view.start != contents.program,
            _ => false,
        };
        if self.contents(key).is_some_and(is_placed) {
            self.end_view(key, keeps_addresses);
        }
        if let Some(shadow) = self.shadows.get_mut(&key) {
            shadow.evict(&(0..shadow.driver.size), self.scanner.method(capture));
            shadow.push(&mut self.scratch, publish);
            shadow.mapped = Spans::default();
        }
    }

    /// Comes before the driver frees the allocation that these are the pieces of.
    pub fn free(capture: &Capture, id: Id, pieces: &[Piece], is_imported: bool) {
        for Piece { shadow: key, .. } in pieces {
            let Some(reader) = lock(&capture.tracker).shadows.get(key).map(|it| it.reader.clone()) else { continue };
            let (_no_reader, mut tracker) = (lock(&reader), lock(&capture.tracker));
            if is_imported { tracker.release_import(id, *key) } else { tracker.remove(*key) }
        }
    }

    fn remove(&mut self, key: Key) {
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
        capture: &'static Capture,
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
        self.push_part(capture, piece.shadow, piece.span.clone(), publish);
        Ok(self.catch_up(capture, piece.shadow, piece.span.clone(), publish))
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

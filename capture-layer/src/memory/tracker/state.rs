//! The tracker's tables, and look-ups in them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Mutex;

use vkreplay_formats::Id;

use super::piece::{Key, Piece};
use super::scanner::Scanner;
use super::stand_ins::StandIns;
use crate::capture::Capture;
use crate::locks::{Locked, lock};
use crate::memory::arena::Arena;
use crate::memory::mapping::Mapping;
use crate::memory::payloads::Payloads;
use crate::memory::shadow::{Contents, Holder, Shadow};
use crate::memory::spans::{Span, Spans, overlap};

/// The tracker of the process, behind its lock.
pub struct SharedTracker {
    pub(super) capture: &'static Capture,
    tracker: Mutex<Tracker>,
    pub(in crate::memory) payloads: Mutex<Payloads>,
}

impl SharedTracker {
    pub fn new(capture: &'static Capture) -> Self {
        let tracker = Tracker { scanner: Scanner::new(capture.settings.tracking), ..Tracker::default() };
        Self { capture, tracker: Mutex::new(tracker), payloads: Mutex::default() }
    }

    #[inline]
    pub fn lock(&self) -> Locked<'_, Tracker> {
        lock(&self.tracker)
    }
}

/// Pages that the program is [expected to write](super::streams) next.
pub(super) struct Window {
    pub addresses: Span,
    /// The pushes that have found nothing in it.
    pub idle: u32,
}

#[derive(Default)]
pub struct Tracker {
    pub(super) shadows: HashMap<Key, Shadow>,
    pub(super) keys: u64,
    pub(super) arena: Arena,
    pub(super) scanner: Scanner,
    pub(super) stand_ins: StandIns,
    pub(super) windows: Vec<Window>,
    /// Where the program has each shadow: the end of the addresses, by their start.
    pub(super) views: BTreeMap<usize, (usize, Key)>,
    /// The addresses of the trapped shadows.
    pub(super) trapped: Spans,
    /// Those that a scan of the arena says nothing of.
    pub(super) polled: BTreeSet<Key>,
    /// Those with pages to push.
    pub(super) due: BTreeSet<Key>,
    /// Those in which buffers share bytes with opaque images.
    pub(super) aliased: BTreeSet<Key>,
    /// Whether a thread serves faults; `None` until one is needed.
    pub(super) serves_faults: Option<bool>,
    pub(super) has_warned_of_reads: bool,
    pub(super) has_warned_of_mixing: bool,
    pub(super) scratch: Vec<u8>,
}

impl Tracker {
    pub fn add(&mut self, id: Id, device: u32, driver: Mapping, is_zeroed: bool) -> Piece {
        let (span, mut shadow) = (0..driver.size, Shadow::new(driver, device, is_zeroed));
        shadow.holders.push(Holder { id, span: span.clone(), offset: 0 });
        self.keys += 1;
        self.shadows.insert(Key(self.keys), shadow);
        Piece { offset: 0, shadow: Key(self.keys), span }
    }

    /// A piece whose writes are planned like any other's, though it has no shadow.
    pub fn without_shadow(&mut self, size: usize) -> Piece {
        self.keys += 1;
        Piece { offset: 0, shadow: Key(self.keys), span: 0..size }
    }

    /// The parts of `addresses` that are views, each with its shadow.
    pub(super) fn views_in(&self, addresses: &Span) -> Vec<(Key, Span)> {
        let before = self.views.range(..addresses.end).rev();
        let meeting = before.take_while(|(_, (end, _))| *end > addresses.start);
        meeting.map(|(start, (end, key))| (*key, overlap(&(*start..*end), addresses))).collect()
    }

    pub(super) fn contents(&mut self, key: Key) -> Option<&mut Contents> {
        self.shadows.get_mut(&key)?.contents.as_mut()
    }

    /// The addresses at which the program has a shadow of the layer's making.
    pub(super) fn view_of(&self, key: Key) -> Option<Span> {
        let shadow = self.shadows.get(&key)?;
        let inside = shadow.contents.as_ref()?.addresses(&shadow.mapped.iter().next().unwrap_or(0..1)).start;
        let (start, (end, found)) = self.views.range(..=inside).next_back()?;
        (*found == key).then_some(*start..*end)
    }

    pub(super) fn each_view(&mut self, addresses: &Span, step: impl Fn(&mut Contents, Span)) {
        for (key, part) in self.views_in(addresses) {
            let Some(contents) = self.contents(key) else { continue };
            step(contents, contents.offsets(&part));
            self.due.insert(key);
        }
    }

    /// These pages may have changed.
    pub(super) fn doubt(&mut self, addresses: &Span) {
        self.each_view(addresses, Contents::doubt);
    }

    /// Whether nothing depends on the page table entries of these addresses.
    pub(super) fn can_remap(&self, addresses: &Span) -> bool {
        self.views_in(addresses).iter().all(|(key, part)| {
            let contents = self.shadows.get(key).and_then(|shadow| shadow.contents.as_ref());
            contents.is_none_or(|contents| contents.can_remap(&contents.offsets(part)))
        })
    }
}

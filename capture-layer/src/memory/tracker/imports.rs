//! Memory that the program imports from its own address space.
//!
//! The program's bytes serve as the shadow, and the driver imports a *stand-in*. Stand-ins lie as far apart as the
//! bytes that they stand for, so imports that overlap are the same memory for the device too.

use vkreplay_formats::{Id, pages};

use super::piece::{Key, Piece};
use super::state::Tracker;
use crate::memory::mapping::Mapping;
use crate::memory::shadow::{Backing, Contents, Holder};
use crate::memory::spans::{Span, Spans, moved, overlap, pages_around};

/// Some bytes of a new import are those of an allocation that exists.
pub struct Alias {
    pub offset: u64,
    pub other: Id,
    pub other_offset: u64,
    pub size: u64,
}

impl Tracker {
    /// What the driver is to import in place of the program's `addresses`.
    pub fn stand_in(&mut self, addresses: &Span) -> Result<usize, String> {
        let pages = pages_around(addresses);
        let (views, shadows) = (self.views_in(&pages), &mut self.shadows);
        // Where the driver has the first page, if it is to share this view's.
        let known = views.iter().filter_map(|(key, part)| {
            let shadow = shadows.get_mut(key)?;
            let contents = shadow.contents.as_ref()?;
            let start = (shadow.driver.fix()? + contents.offsets(part).start).wrapping_sub(part.start - pages.start);
            Some((start, !matches!(contents.backing, Backing::Imported { .. }) && *part == pages))
        });
        let known: Vec<(usize, bool)> = known.collect();
        let start = match known[..] {
            // It is part of a mapping.
            [(start, true)] => start,
            _ => self.stand_ins.open(&pages).ok_or("there is no memory left to track imported memory")?,
        };
        if known.iter().any(|(known, _)| *known != start) {
            return Err("the program imports memory that overlaps other device memory in part".into());
        }
        Ok(start + (addresses.start - pages.start))
    }

    /// The driver has imported `stand_in` for the program's `addresses`.
    pub fn import(&mut self, id: Id, device: u32, addresses: &Span, stand_in: usize) -> (Vec<Piece>, Vec<Alias>) {
        let (all, faults) = (pages_around(addresses), self.scanner.method().faults());
        let known: Spans = self.views_in(&all).into_iter().map(|(_, part)| part).collect();
        for pages in known.gaps(all.clone()) {
            // Another mapping of shared memory can be written to unseen.
            let watch = faults.filter(|faults| pages::are_private(pages.clone()) && faults.watch(&pages));
            let is_watched = watch.is_some_and(|faults| faults.protect(&pages));
            let start = moved(&pages, addresses.start, stand_in).start;
            // SAFETY: stand-ins stay mapped for good.
            let key = self.add(id, device, unsafe { Mapping::new(start, pages.len(), true, None) }, true).shadow;
            if let Some(shadow) = self.shadows.get_mut(&key) {
                shadow.holders.clear();
                shadow.contents =
                    Some(Contents::new(Backing::Imported { start: pages.start, is_watched }, pages.len()));
            }
            self.views.insert(pages.start, (pages.end, key));
            self.polled.insert(key);
        }
        let (mut pieces, mut aliases) = (Vec::new(), Vec::new());
        for (key, part) in self.views_in(addresses) {
            let Some(shadow) = self.shadows.get_mut(&key) else { continue };
            let Some(span) = shadow.contents.as_ref().map(|contents| contents.offsets(&part)) else { continue };
            let offset = part.start - addresses.start;
            for other in &shadow.holders {
                let both = overlap(&other.span, &span);
                aliases.extend((!both.is_empty()).then(|| Alias {
                    offset: (both.start - span.start + offset) as u64,
                    other: other.id,
                    other_offset: (both.start - other.span.start + other.offset) as u64,
                    size: both.len() as u64,
                }));
            }
            shadow.holders.push(Holder { id, span: span.clone(), offset });
            shadow.mapped.add(span.clone());
            pieces.push(Piece { offset: offset as u64, shadow: key, span });
        }
        (pieces, aliases)
    }

    /// The program may give back the pages that no other import holds, so they are left alone from now on.
    pub fn release_import(&mut self, id: Id, key: Key) {
        let Some(shadow) = self.shadows.get_mut(&key) else { return };
        shadow.holders.retain(|holder| holder.id != id);
        let Some(Backing::Imported { start, is_watched }) = shadow.contents.as_ref().map(|it| &it.backing) else {
            return;
        };
        let (start, faults) = (*start, self.scanner.faults.filter(|_| *is_watched));
        let before = shadow.mapped_pages();
        shadow.mapped = shadow.holders.iter().map(|holder| holder.span.clone()).collect();
        let after = shadow.mapped_pages();
        self.views.retain(|_, (_, viewed)| *viewed != key);
        self.views.extend(after.iter().map(|pages| (start + pages.start, (start + pages.end, key))));
        for released in before.iter().flat_map(|pages| after.gaps(pages)).map(|pages| moved(&pages, 0, start)) {
            faults.inspect(|faults| faults.forget(&released));
            self.stand_ins.find(&released).inspect(|(pages, span)| pages.clear(span));
        }
        if after.is_empty() {
            self.remove(key);
        }
    }
}

//! The pages that shadows are made of.
//!
//! They are shared memory with two mappings: the program's *view*, and an *alias* for the layer, whose accesses are
//! then not taken for the program's. Shared pages outlive their page tables, and a stretch without page tables costs
//! next to nothing to scan, so a stretch that has gone quiet loses them. One block holds many allocations, and is
//! scanned in one call.

use std::collections::BTreeMap;

use vkreplay_formats::pages;
use vkreplay_kernel::Pagemap;

use super::address_space;
use super::method::Method;
use super::spans::{Span, Spans, moved};

/// A small program needs no more addresses than this.
const FIRST_BLOCK: usize = 64 << 20;

/// The addresses that one page table covers.
pub fn table_span() -> usize {
    pages::size() * (pages::size() / 8)
}

/// The addresses that one table of page tables covers, as far as there are that many to spare.
pub fn directory_span() -> usize {
    table_span().saturating_mul(pages::size() / 8).min(1 << (usize::BITS / 8 + 22))
}

/// Maps anonymous pages that cost nothing until they are touched, at `address` unless that is zero.
///
/// # Safety
/// Whatever is mapped at a given address must be the caller's to replace.
unsafe fn map(address: usize, size: usize, protection: i32, sharing: i32) -> Option<usize> {
    let flags = sharing | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | if address == 0 { 0 } else { libc::MAP_FIXED };
    // SAFETY: either the kernel picks unused addresses, or those that are replaced belong to the arena.
    let start = unsafe { libc::mmap(address as *mut _, size, protection, flags, -1, 0) };
    (start != libc::MAP_FAILED).then(|| start.expose_provenance())
}

/// Private pages of the layer's own, which are zeros until they are written.
pub struct Pages {
    pub start: usize,
    size: usize,
}

impl Pages {
    /// Addresses that nothing else will be mapped at, and that cannot be used yet.
    pub fn reserve(size: usize, alignment: usize) -> Option<Self> {
        let size = size.checked_next_multiple_of(pages::size())?;
        let roomy = size.checked_add(alignment)?;
        // SAFETY: the kernel picks the addresses, and only those at either end are given back.
        unsafe {
            let first = map(0, roomy, libc::PROT_NONE, libc::MAP_PRIVATE)?;
            let start = first.next_multiple_of(alignment);
            libc::munmap(first as *mut _, start - first);
            libc::munmap((start + size) as *mut _, first + roomy - (start + size));
            Some(Self { start, size })
        }
    }

    pub fn new(size: usize, alignment: usize) -> Option<Self> {
        let size = size.checked_next_multiple_of(pages::size())?;
        let reserve = || Self::reserve(size, alignment.max(pages::size()));
        let with_room = || {
            address_space::make_room();
            reserve()
        };
        reserve().or_else(with_room).filter(|pages| pages.open(&(0..size)))
    }

    /// Makes whole pages of the reservation usable.
    pub fn open(&self, span: &Span) -> bool {
        let start = (self.start + span.start) as *mut _;
        // SAFETY: the pages are this reservation's. One written byte would otherwise cost a whole huge page.
        unsafe {
            libc::madvise(start, span.len(), libc::MADV_NOHUGEPAGE);
            libc::mprotect(start, span.len(), libc::PROT_READ | libc::PROT_WRITE) == 0
        }
    }

    /// Makes whole pages zeros again, which cost nothing.
    pub fn clear(&self, span: &Span) {
        // SAFETY: the pages are this reservation's, and no reference to them is kept.
        unsafe { libc::madvise((self.start + span.start) as *mut _, span.len(), libc::MADV_DONTNEED) };
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: the addresses are this reservation's.
        unsafe { libc::munmap(self.start as *mut _, self.size) };
    }
}

/// The same pages at two places.
#[derive(Clone)]
pub struct Slot {
    pub view: Span,
    pub alias: usize,
}

impl Slot {
    pub fn part(&self, view: Span) -> Self {
        Self { alias: self.alias + (view.start - self.view.start), view }
    }

    fn map_view(&self, method: Method) -> bool {
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        // SAFETY: an old size of zero copies the alias's mapping. The view is the arena's, or the program has named it.
        let mapped = unsafe { libc::mremap(self.alias as *mut _, 0, self.view.len(), flags, self.view.start) };
        self.watch(method);
        mapped != libc::MAP_FAILED
    }

    /// If this fails, so does the next scan.
    fn watch(&self, method: Method) {
        method.faults().map(|faults| faults.watch(&self.view));
    }

    /// Moves page table entries between two mappings of the slot (Linux 5.13), which is much quicker than dropping
    /// and making them. Other threads may be using the view: they wait for the kernel, and then find the same bytes.
    fn move_entries(&self, from: usize, to: usize) -> bool {
        let (size, flags) = (self.view.len(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP);
        // SAFETY: the source stays mapped, and the destination is a mapping of the same pages or is unused.
        unsafe { libc::mremap(from as *mut _, size, size, flags, to) != libc::MAP_FAILED }
    }

    /// Moves the view's entries to `to`, and with them every page table that it has to itself.
    fn empty_view(&self, to: usize, method: Method) -> bool {
        // The kernel leaves the tables of a watched range where they are.
        method.faults().inspect(|faults| faults.forget(&self.view));
        let is_moved = self.move_entries(self.view.start, to);
        self.watch(method);
        is_moved
    }

    /// Gives the view the alias's entries. Touches then go unnoticed until [`Slot::withdraw`].
    pub fn lend(&self) -> bool {
        self.move_entries(self.alias, self.view.start)
    }

    /// Gives the alias the view's entries. Which pages were touched is forgotten.
    pub fn withdraw(&self, method: Method) -> bool {
        let is_moved = self.empty_view(self.alias, method);
        // Entries that were watched arrive read-only, and would fault when they are lent. This is worth it for many.
        if is_moved && self.view.len() >= table_span() {
            // SAFETY: only the holder of the arena uses the alias, and it ends up as it was.
            unsafe {
                libc::mprotect(self.alias as *mut _, self.view.len(), libc::PROT_READ);
                libc::mprotect(self.alias as *mut _, self.view.len(), libc::PROT_READ | libc::PROT_WRITE);
            }
        }
        is_moved
    }

    /// Drops the page tables of a view that is as large as an entry of a higher table covers, and gives the pages
    /// that may have been touched.
    pub fn drop_tables(&self, method: Method, pagemap: Pagemap) -> Vec<Span> {
        let Some(aside) = Pages::reserve(self.view.len(), self.view.len()) else { return Vec::new() };
        let mut present = Vec::new();
        let found = |pages: Span| present.push(moved(&pages, aside.start, self.view.start));
        // If they have not moved, the next scan finds them where they are.
        if self.empty_view(aside.start, method) && !pagemap.present(aside.start..aside.start + self.view.len(), found) {
            return vec![self.view.clone()];
        }
        present
    }

    /// Whether each page exists. Reading one that does not would make it.
    pub fn existing(&self) -> Vec<bool> {
        let mut states = vec![1u8; self.view.len() / pages::size()];
        // SAFETY: there is a byte for each page.
        unsafe { libc::mincore(self.alias as *mut _, self.view.len(), states.as_mut_ptr()) };
        states.into_iter().map(|state| state & 1 == 1).collect()
    }
}

#[derive(Default)]
pub struct Arena {
    /// The blocks and the placed views, by their first address. Blocks are kept for good; their pages are not.
    mappings: BTreeMap<usize, Slot>,
    /// The addresses that are free, by the first address of their block.
    free: BTreeMap<usize, Spans>,
    size: usize,
    /// The addresses that can have been touched.
    pub used: Spans,
}

impl Arena {
    fn add_block(&mut self, size: usize, method: Method) -> Option<()> {
        let [view, alias] = [(); 2]
            .map(|()| Pages::reserve(size, if size >= directory_span() { directory_span() } else { table_span() }));
        let (view, alias) = (view?, alias?);
        // SAFETY: the addresses were just reserved, and the advice changes no contents.
        unsafe {
            map(alias.start, size, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED)?;
            // A core dump would make every page, and a huge page would be touched as a whole.
            for advice in [libc::MADV_DONTDUMP, libc::MADV_NOHUGEPAGE] {
                libc::madvise(alias.start as *mut _, size, advice);
            }
        }
        let block = Slot { view: view.start..view.start + size, alias: alias.start };
        block.map_view(method).then_some(())?;
        std::mem::forget((view, alias));
        self.size += size;
        self.free.insert(block.view.start, Spans::from(block.view.clone()));
        self.mappings.insert(block.view.start, block);
        Some(())
    }

    /// Zeroed pages. The arena grows to no more than `most` bytes for them.
    pub fn allocate(&mut self, size: usize, alignment: usize, method: Method, most: usize) -> Option<Slot> {
        let size = size.checked_next_multiple_of(pages::size())?;
        let alignment = alignment.max(if size >= table_span() { table_span() } else { pages::size() });
        let fit = |free: Span| {
            let start = free.start.next_multiple_of(alignment);
            (start.checked_add(size)? <= free.end).then(|| start..start + size)
        };
        let find = |free: &mut Spans| {
            let found = free.iter().find_map(fit)?;
            free.remove(&found);
            Some(found)
        };
        let view = self.free.values_mut().find_map(find).or_else(|| {
            let needed = size.checked_next_multiple_of(table_span())?;
            let roomy = needed.max(self.size).checked_next_multiple_of(if self.size == 0 {
                FIRST_BLOCK
            } else {
                directory_span()
            })?;
            let room = most.saturating_sub(self.size);
            [roomy, needed].into_iter().filter(|size| *size <= room).find_map(|size| self.add_block(size, method))?;
            self.free.values_mut().find_map(find)
        })?;
        let block = self.mapping(&view)?.clone();
        self.used.add(block.view.start..view.end);
        Some(block.part(view))
    }

    pub fn free(&mut self, slot: &Slot) {
        // SAFETY: the slot's pages are no longer in use.
        unsafe { libc::madvise(slot.alias as *mut _, slot.view.len(), libc::MADV_REMOVE) };
        if let Some((_, free)) = self.free.range_mut(..=slot.view.start).next_back() {
            free.add(slot.view.clone());
        }
    }

    /// The block or placed view that holds all of these addresses.
    fn mapping(&self, view: &Span) -> Option<&Slot> {
        self.mappings.range(..=view.start).next_back().map(|(_, slot)| slot).filter(|slot| view.end <= slot.view.end)
    }

    /// The two places of these addresses, if one block or placed view has them all.
    pub fn slot(&self, view: &Span) -> Option<Slot> {
        Some(self.mapping(view)?.part(view.clone()))
    }

    /// Gives pages another view, at addresses that the program chose.
    pub fn place(&mut self, placed: Slot, method: Method) -> bool {
        let is_mapped = placed.map_view(method);
        if is_mapped {
            self.used.add(placed.view.clone());
            self.mappings.insert(placed.view.start, placed);
        }
        is_mapped
    }

    /// Ends such a view. The program may want to keep the addresses.
    pub fn unplace(&mut self, view: &Span, keeps_addresses: bool) {
        self.used.remove(view);
        self.mappings.remove(&view.start);
        // SAFETY: the view was made by `place`, and the program has asked for its end.
        unsafe {
            if !keeps_addresses || map(view.start, view.len(), libc::PROT_NONE, libc::MAP_PRIVATE).is_none() {
                libc::munmap(view.start as *mut _, view.len());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropping_tables_keeps_the_bytes_and_a_freed_slot_comes_back_as_zeros() {
        let mut arena = Arena::default();
        let [small, large] =
            [100, table_span() * 5 / 2].map(|size| arena.allocate(size, 1, Method::Compare, usize::MAX).unwrap());
        assert!(small.view.end <= large.view.start && large.view.start % table_span() == 0);
        // SAFETY: each address is the first of a slot, and blocks stay mapped.
        unsafe {
            (large.view.start as *mut u8).write(7);
            let (first, pagemap) =
                (large.part(large.view.start..large.view.start + table_span()), Pagemap::open().unwrap());
            assert_eq!(
                first.drop_tables(Method::Compare, pagemap),
                Vec::from_iter(Some(large.view.start..large.view.start + pages::size()))
            );
            assert!(first.drop_tables(Method::Compare, pagemap).is_empty());
            assert_eq!([large.view.start, large.alias].map(|start| (start as *const u8).read()), [7, 7]);
            assert_eq!(large.existing().iter().filter(|exists| **exists).count(), 1);
            arena.free(&large);
            assert_eq!(arena.allocate(large.view.len(), 1, Method::Compare, 0).unwrap().view, large.view);
            assert_eq!((large.view.start as *const u8).read(), 0);
        }
    }
}

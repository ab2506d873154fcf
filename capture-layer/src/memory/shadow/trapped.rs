//! Reading back on demand, for an allocation of which shaders can reach far more than is worth reading.
//!
//! Its pages are taken out of the program's page tables whenever the device may have written them. The first access to
//! one then waits in the kernel until the layer has brought it up to date.

use vkreplay_kernel::{Faults, Pagemap, unmap_pages};

use super::state::{Backing, Shadow, bytes_at};
use crate::memory::method::Method;
use crate::memory::spans::{Span, Spans, cut, pages_around};

impl Shadow {
    /// Traps the pages at `addresses`, which are all that the program has of this allocation. A push must follow
    /// before the device gets work.
    pub fn trap(&mut self, addresses: &Span, faults: Faults, pagemap: Pagemap) -> bool {
        let Some(contents) = self.contents.as_mut().filter(|it| matches!(it.backing, Backing::Arena(_))) else {
            return false;
        };
        // Invalidating and mapping may take the driver's descriptors, which the thread that serves faults does not have.
        if !self.driver.is_coherent() || self.driver.fix().is_none() || !faults.trap(addresses) {
            return false;
        }
        pagemap.take_written(addresses.clone(), |pages| contents.report(contents.offsets(&pages), false));
        // SAFETY: the pages are the arena's, which is shared memory.
        unsafe {
            if !pagemap.take_present(addresses.clone(), |pages| contents.doubt(contents.offsets(&pages))) {
                unmap_pages(addresses);
                contents.doubt(contents.offsets(addresses));
            }
        }
        (contents.resident, contents.protected) = (Some(Spans::default()), Spans::default());
        true
    }

    /// Asks the kernel which of the resident pages in `span` were written.
    pub fn poll_resident(&mut self, span: &Span, method: Method) {
        let Some(contents) = &mut self.contents else { return };
        for pages in Vec::from_iter(contents.resident.iter().flat_map(|all| all.within(pages_around(span)))) {
            let addresses = contents.addresses(&pages);
            let can_tell = matches!(method, Method::Protect(..))
                && method.take_touched(addresses, |written| contents.report(contents.offsets(&written), false));
            if !can_tell {
                contents.doubt(pages);
            }
        }
    }

    /// Has the next access to each page of `span` wait for the layer.
    pub fn evict(&mut self, span: &Span, method: Method) {
        self.poll_resident(span, method);
        let Some(contents) = &mut self.contents else { return };
        let Some(resident) = &mut contents.resident else { return };
        let evicted: Vec<Span> = resident.within(pages_around(span)).collect();
        resident.remove(&pages_around(span));
        for pages in evicted {
            // SAFETY: only pages of the arena, which is shared memory, are trapped and so resident.
            unsafe { unmap_pages(&contents.addresses(&pages)) };
            // The program may have written since the poll.
            contents.doubt(pages);
        }
    }

    /// Lets the program use `pages`, unless some are stale.
    pub fn admit(&mut self, pages: &Span, is_write: bool, faults: Faults) -> Result<bool, String> {
        if self.mapped.within(pages.clone()).any(|part| self.results.stale.meets(&part)) {
            return Ok(false);
        }
        let made = self.make_exact(pages);
        let Some(contents) = &mut self.contents else { return Ok(true) };
        for page in cut(pages.clone(), vkreplay_formats::pages::size()) {
            // SAFETY: the page is inside the layer's view of the program's bytes. Reading it makes it exist.
            unsafe { ((contents.own + page.start) as *const u8).read_volatile() };
        }
        // A run of writes is spared a second fault for each page, unless a write that changes nothing would matter.
        let is_protected = !is_write || self.results.within(pages.clone()).next().is_some();
        let resident = contents.resident.get_or_insert_default();
        // The kernel may have taken out one of these by itself, with its note of a write.
        contents.unverified.extend(resident.within(pages.clone()));
        resident.add(pages.clone());
        faults.admit(contents.addresses(pages), is_protected);
        if is_protected {
            contents.protected.add(pages.clone())
        } else {
            contents.protected.remove(pages)
        }
        made.map(|()| true)
    }

    /// The bytes that are held a third time only because the program has touched them.
    pub fn spare_bytes(&self) -> usize {
        self.contents.as_ref().filter(|_| self.is_trapped()).map_or(0, |contents| contents.exact.bytes())
    }

    /// Goes back to digests, once no page is resident and all are pushed.
    pub fn drop_reference(&mut self) {
        let Some(contents) = &mut self.contents else { return };
        let Some(reference) = &contents.reference else { return };
        for pages in std::mem::take(&mut contents.exact).iter() {
            // SAFETY: the pages are inside the reference.
            contents.digests.update(pages.start, unsafe { bytes_at(reference.start, &pages) }, |_| {});
            reference.clear(&pages);
        }
    }

    /// The program's view has ended or moved. It was pushed before.
    pub fn untrap(&mut self) {
        if let Some(contents) = self.contents.as_mut().filter(|contents| contents.resident.is_some()) {
            (contents.resident, contents.protected) = (None, Spans::default());
        }
    }
}

//! Which bindings a run of descriptors in a set lies in.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use ash::vk::{self, DescriptorType, Handle};

use crate::capture::lock;
use crate::owner::Owner;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Binding {
    pub number: u32,
    count: u32,
    /// Whether it can hold a storage buffer.
    pub is_storage: bool,
}

/// Sorted by number. Each distinct one is kept for good, so that the slot of a layout or a set can point to it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Layout(Vec<Binding>);

pub fn is_storage(ty: DescriptorType) -> bool {
    matches!(ty, DescriptorType::STORAGE_BUFFER | DescriptorType::STORAGE_BUFFER_DYNAMIC)
}

impl Layout {
    pub fn new(bindings: &[vk::DescriptorSetLayoutBinding]) -> &'static Self {
        static KNOWN: Mutex<BTreeSet<&Layout>> = Mutex::new(BTreeSet::new());
        let describe = |each: &vk::DescriptorSetLayoutBinding| Binding {
            number: each.binding,
            count: each.descriptor_count,
            is_storage: is_storage(each.descriptor_type) || each.descriptor_type == DescriptorType::MUTABLE_EXT,
        };
        let (mut layout, mut known) = (Self(bindings.iter().map(describe).collect()), lock(&KNOWN));
        layout.0.sort();
        let kept = known.get(&layout).copied().unwrap_or_else(|| Box::leak(Box::new(layout)));
        known.insert(kept);
        kept
    }

    /// Makes this the layout of `handle`, a set or a set layout.
    pub fn attach<H: Handle>(&'static self, owner: &Owner, handle: H) {
        let address = std::ptr::from_ref(self) as u64;
        owner.capture.objects.slot(owner.id(handle)).inspect(|slot| slot.word.store(address, Ordering::Release));
    }

    pub fn of<H: Handle + Copy>(owner: &Owner, handle: H) -> Option<&'static Self> {
        let slot = (!handle.is_null()).then(|| owner.capture.objects.slot(owner.id(handle)))??;
        // SAFETY: the word of a set or a set layout is zero unless `attach` has stored a layout that is never freed.
        unsafe { (slot.word.load(Ordering::Acquire) as *const Self).as_ref() }
    }

    /// The binding of each descriptor from this one on, as writes and copies roll over.
    pub fn from(&self, number: u32, mut element: u32) -> impl Iterator<Item = Binding> {
        self.0[self.0.partition_point(|each| each.number < number)..].iter().flat_map(move |each| {
            let skipped = element.min(each.count);
            element -= skipped;
            std::iter::repeat_n(*each, (each.count - skipped) as usize)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_rolls_over_gaps_and_empty_bindings() {
        let binding =
            |(number, count)| vk::DescriptorSetLayoutBinding::default().binding(number).descriptor_count(count);
        let layout = Layout::new(&[(7, 2), (1, 3), (2, 0), (0, 1)].map(binding));
        let numbers = |number, element| layout.from(number, element).map(|each| each.number).collect::<Vec<_>>();
        assert_eq!(numbers(1, 1), [1, 1, 7, 7]);
        assert_eq!(numbers(1, 4), [7]);
    }
}

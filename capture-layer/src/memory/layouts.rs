//! The layout of each descriptor set, in its slot, where every update can read it with no lock.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use ash::vk::Handle;
use vkreplay_formats::dispatch::pointer;
use vkreplay_formats::typed::{Native, view};
use vkreplay_state::layout::SetLayout;

use crate::context::Context;
use crate::locks::lock;

/// Each distinct layout is kept for good, without its samplers.
static KNOWN: Mutex<BTreeMap<u64, Arc<SetLayout>>> = Mutex::new(BTreeMap::new());

pub fn note_layout(context: &Context, made: view::CreateDescriptorSetLayout<Native<'_>>) {
    let layout = SetLayout::parse(made.create_info(), |_, _| None);
    let kept = pointer(Arc::as_ptr(lock(&KNOWN).entry(layout.definition()).or_insert(layout)));
    context.slot(made.set_layout()).inspect(|slot| slot.word.store(kept, Ordering::Release));
}

#[inline]
pub fn note_sets(context: &Context, made: view::AllocateDescriptorSets<Native<'_>>) {
    for (set, layout) in made.descriptor_sets().iter().zip(made.allocate_info().set_layouts()) {
        if let Some((layout, slot)) = of(context, layout).zip(context.slot(set)) {
            slot.word.store(pointer(layout), Ordering::Release);
        }
    }
}

/// For a set or a set layout.
#[inline]
pub fn of(context: &Context, handle: impl Handle + Copy) -> Option<&'static SetLayout> {
    // SAFETY: the word of a set or a set layout is zero, or the address of a layout that is never freed.
    unsafe { (context.slot(handle)?.word.load(Ordering::Acquire) as usize as *const SetLayout).as_ref() }
}

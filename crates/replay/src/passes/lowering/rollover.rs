//! Splits the updates of descriptors that run on from one binding into the next.
//!
//! Some drivers write past the end of an inline uniform block instead of going on with the next, so the pass runs on
//! another device for any trace that has such blocks.

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::Command;
use vkreplay_formats::codec::{raw, template};
use vkreplay_formats::dispatch::Args;
use vkreplay_model::layout::{Binding, SetLayout};

use super::catalog::{self, Catalog};
use super::decisions::Lowering;
use crate::pass::{Below, Pass};
use crate::{Result, slots};

/// The number that the driver knows a binding by, for descriptors of one type.
pub type Numbering = fn(&SetLayout, &Binding, Type) -> Option<u32>;

type Write = vk::WriteDescriptorSet<'static>;
type Transfer = vk::CopyDescriptorSet<'static>;

pub fn plan(lowering: &Lowering) -> Option<Box<dyn Pass>> {
    lowering.splits_updates.then(|| Box::<Rollover>::default() as _)
}

#[derive(Default)]
struct Rollover(Catalog<()>);

/// Makes an update with each write and each copy inside one binding, and says whether there are more of them now.
///
/// # Safety
/// The arguments must be those of `vkUpdateDescriptorSets`.
pub unsafe fn update(catalog: &Catalog<()>, number: Numbering, args: &Args, below: &mut Below<'_>) -> Result<bool> {
    // SAFETY: the caller's promise.
    unsafe {
        let writes = raw::slice(args[2] as *const Write, args[1] as u32).iter();
        let mut writes: Vec<_> = writes.flat_map(|write| split_write(catalog, number, write, below)).collect();
        let copies = raw::slice(args[4] as *const Transfer, args[3] as u32).iter();
        let mut copies: Vec<_> = copies.flat_map(|copy| split_copy(catalog, number, copy)).collect();
        let split = slots![args[0], writes.len(), writes.as_mut_ptr(), copies.len(), copies.as_mut_ptr()];
        below.run(Command::UpdateDescriptorSets, &split)?;
        Ok(split[1] > args[1] || split[3] > args[3])
    }
}

unsafe fn split_write(catalog: &Catalog<()>, number: Numbering, write: &Write, below: &mut Below<'_>) -> Vec<Write> {
    // SAFETY: the write is the decoder's.
    let elements = unsafe { template::elements(write) };
    let Some((set, elements)) = catalog.sets.get(&write.dst_set).zip(elements) else { return vec![*write] };
    let (ty, count, layout) = (write.descriptor_type, write.descriptor_count, &set.layout.model);
    let parts =
        layout.spans(write.dst_binding, write.dst_array_element, count, set.variable_count).filter_map(|span| {
            let first = elements[elements.len() / count as usize * span.done as usize..].as_ptr();
            let part = template::write_of(ty, span.count, first, below.arena()).dst_set(write.dst_set);
            Some(part.dst_binding(number(layout, span.binding, ty)?).dst_array_element(span.first))
        });
    parts.collect()
}

fn split_copy(catalog: &Catalog<()>, number: Numbering, copy: &Transfer) -> Vec<Transfer> {
    let sets = catalog.sets.get(&copy.src_set).zip(catalog.sets.get(&copy.dst_set));
    let Some((source, target)) = sets else { return vec![*copy] };
    let (from, to, mut parts) = (&source.layout.model, &target.layout.model, Vec::new());
    for read in from.spans(copy.src_binding, copy.src_array_element, copy.descriptor_count, source.variable_count) {
        let first = copy.dst_array_element.saturating_add(read.done);
        for written in to.spans(copy.dst_binding, first, read.count, target.variable_count) {
            let start = parts.len();
            for &ty in read.binding.types().iter().filter(|ty| written.binding.types().contains(ty)) {
                let numbers = number(from, read.binding, ty).zip(number(to, written.binding, ty));
                let is_new = |numbers: &(u32, u32)| {
                    !parts[start..].iter().any(|it: &Transfer| (it.src_binding, it.dst_binding) == *numbers)
                };
                let part = numbers.filter(is_new).map(|(src_binding, dst_binding)| Transfer {
                    src_binding,
                    src_array_element: read.first + written.done,
                    dst_binding,
                    dst_array_element: written.first,
                    descriptor_count: written.count,
                    ..*copy
                });
                parts.extend(part);
            }
        }
    }
    parts
}

impl Pass for Rollover {
    fn claims(&self, command: Command) -> bool {
        command == Command::UpdateDescriptorSets || catalog::follows(command)
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            if command != Command::UpdateDescriptorSets {
                return self.0.forward(command, args, below);
            }
            if update(&self.0, |_, binding, _| Some(binding.number), args, below)? {
                below.report.adapt("descriptor updates that run on into later bindings are split");
            }
        }
        Ok(crate::pass::SUCCESS)
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.0.sweep(false, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.0.sweep(true, below)
    }
}

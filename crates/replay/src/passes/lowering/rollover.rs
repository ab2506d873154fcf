//! Splits the updates of descriptors that roll over from one binding into the next.
//!
//! It works around drivers that write past the end of an inline uniform block instead of going on with the next.

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::Command;
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::layout::by_handle;
use vkreplay_state::set::{contents, step};

use super::catalog::{self, Binding, Catalog, Definition, Set};
use super::decisions::Lowering;
use super::writes::write_of;
use crate::Result;
use crate::pass::{Below, Call, Outgoing, Pass, SUCCESS, Structure, view};

/// The number that the driver knows a binding by, for descriptors of one type.
pub type Numbering = fn(&Definition, &Binding, Type) -> Option<u32>;

pub fn plan(lowering: &Lowering) -> Option<Box<dyn Pass>> {
    lowering.splits_updates.then(|| Box::<Rollover>::default() as _)
}

#[derive(Default)]
struct Rollover(Catalog<()>);

/// Makes an update with each write and each copy inside one binding, and says whether there are more of them now.
pub fn update(
    catalog: &Catalog<()>,
    number: Numbering,
    call: view::UpdateDescriptorSets<Decoded<'_>>,
    below: &mut Below<'_>,
) -> Result<bool> {
    let (mut writes, mut copies) = (Vec::new(), Vec::new());
    for write in call.descriptor_writes() {
        match catalog.sets.get(&write.dst_set()) {
            Some(set) => split_write(set, number, write, below.arena(), &mut writes),
            None => writes.push(write.raw()),
        }
    }
    for copy in call.descriptor_copies().to_raw() {
        match catalog.sets.get(&copy.src_set).zip(catalog.sets.get(&copy.dst_set)) {
            Some((source, target)) => split_copy(source, target, number, copy, &mut copies),
            None => copies.push(copy),
        }
    }
    below.update_descriptor_sets(&writes, &copies)?;
    Ok(writes.len() > call.descriptor_writes().len() || copies.len() > call.descriptor_copies().len())
}

fn split_write(
    set: &Set<()>,
    number: Numbering,
    write: view::WriteDescriptorSet<Decoded<'_>>,
    arena: &mut Arena,
    parts: &mut Vec<vk::WriteDescriptorSet<'static>>,
) {
    let (ty, count, mut left) = (write.descriptor_type(), write.descriptor_count(), contents(write, by_handle));
    for span in set.spans(write.dst_binding(), write.dst_array_element(), count) {
        let part = match span.count == count {
            true => write.raw(),
            false => write_of(ty, &Vec::from_iter(left.by_ref().take((span.count / step(ty)) as usize)), arena),
        };
        let binding = number(&set.layout.definition, span.binding, ty).filter(|_| part.descriptor_count > 0);
        parts
            .extend(binding.map(|binding| part.dst_set(set.handle).dst_binding(binding).dst_array_element(span.first)));
    }
}

/// A copy between mutable bindings becomes one for each type that both can have.
fn split_copy(
    source: &Set<()>,
    target: &Set<()>,
    number: Numbering,
    copy: vk::CopyDescriptorSet<'static>,
    parts: &mut Vec<vk::CopyDescriptorSet<'static>>,
) {
    let (from, to) = (&source.layout.definition, &target.layout.definition);
    for read in source.spans(copy.src_binding, copy.src_array_element, copy.descriptor_count) {
        for written in target.spans(copy.dst_binding, copy.dst_array_element.saturating_add(read.done), read.count) {
            let start = parts.len();
            for &ty in read.binding.types().iter().filter(|ty| written.binding.types().contains(ty)) {
                let numbers = number(from, read.binding, ty).zip(number(to, written.binding, ty));
                let numbers =
                    numbers.filter(|new| !parts[start..].iter().any(|it| (it.src_binding, it.dst_binding) == *new));
                parts.extend(numbers.map(|(src_binding, dst_binding)| vk::CopyDescriptorSet {
                    src_binding,
                    src_array_element: read.first + written.done,
                    dst_binding,
                    dst_array_element: written.first,
                    descriptor_count: written.count,
                    ..copy
                }));
            }
        }
    }
}

impl Pass for Rollover {
    fn claims(&self, command: Command) -> bool {
        command == Command::UpdateDescriptorSets || catalog::follows(command)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let Call::UpdateDescriptorSets(call) = call else { return self.0.forward(call, below) };
        if update(&self.0, |_, binding, _| Some(binding.number), call, below)? {
            below.report.adapt("descriptor updates that roll over into later bindings are split");
        }
        Ok(SUCCESS)
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.0.destroy_retired(false, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.0.destroy_retired(true, below)
    }
}

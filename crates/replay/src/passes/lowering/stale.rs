//! Finds out whether a trace binds a set that holds an object which is gone.
//!
//! Vulkan allows that where no shader uses the descriptor. A driver that cannot bind sets partially may still read all
//! of a set, and then crashes. The answer errs only on the side of yes.

use rustc_hash::FxHashMap;
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::{Command, Id, StructId, Trace, Value};

use super::survey;

/// An object, and how many had its id before it.
type Held = (Id, u32);

#[derive(Default)]
struct Sets {
    generations: FxHashMap<Id, u32>,
    /// By the place that a write named, and the index among its objects. What a copy brings has no place.
    contents: FxHashMap<Id, FxHashMap<(u32, u32, u32), Held>>,
    /// How many objects were destroyed in all, and how many when each set was last found sound.
    destroyed: u64,
    checked: FxHashMap<Id, u64>,
}

pub fn occurs(trace: &Trace) -> bool {
    use Command::*;
    let (mut sets, mut found) = (Sets::default(), false);
    let wanted = |command| match command {
        DestroyBuffer | DestroyBufferView | DestroyImageView | DestroySampler | AllocateDescriptorSets => true,
        _ => matches!(
            command,
            UpdateDescriptorSets | UpdateDescriptorSetWithTemplate | CmdBindDescriptorSets | CmdBindDescriptorSets2
        ),
    };
    survey::scan(trace, wanted, |command, call| {
        match command {
            AllocateDescriptorSets => {
                call.get("pDescriptorSets").ids().for_each(|set| drop(sets.contents.remove(&set)))
            }
            UpdateDescriptorSets | UpdateDescriptorSetWithTemplate => sets.update(call),
            CmdBindDescriptorSets | CmdBindDescriptorSets2 => {
                let bind = call.try_get("pBindDescriptorSetsInfo").unwrap_or(call);
                found = bind.get("pDescriptorSets").ids().any(|set| sets.is_stale(set));
            }
            _ => {
                let gone = call.fields().nth(1).map(|(_, object)| object.id()).unwrap_or_default();
                *sets.generations.entry(gone).or_default() += 1;
                sets.destroyed += 1;
            }
        }
        found
    });
    found
}

impl Sets {
    fn update(&mut self, call: Value<'_>) {
        call.walk(&mut |owner, field, _| match owner.kind() {
            Kind::Struct(StructId::WriteDescriptorSet) if field.name == "descriptorType" => {
                let set = call.try_get("descriptorSet").unwrap_or(owner.get("dstSet")).id();
                let (binding, element, mut index) =
                    (owner.get("dstBinding").u32(), owner.get("dstArrayElement").u32(), 0);
                for array in ["pImageInfo", "pBufferInfo", "pTexelBufferView"] {
                    owner.get(array).each_handle(&mut |object| {
                        let held = (object.id(), self.generations.get(&object.id()).copied().unwrap_or(0));
                        self.contents.entry(set).or_default().insert((binding, element, index), held);
                        index += 1;
                    });
                }
            }
            Kind::Struct(StructId::CopyDescriptorSet) if field.name == "dstSet" => {
                let (source, target) = (owner.get("srcSet").id(), owner.get("dstSet").id());
                let copied: Vec<Held> =
                    self.contents.get(&source).into_iter().flat_map(|it| it.values().copied()).collect();
                let placed = copied.into_iter().map(|held| ((u32::MAX, held.0.0, held.1), held));
                self.contents.entry(target).or_default().extend(placed);
                self.checked.remove(&target);
            }
            _ => {}
        });
    }

    fn is_stale(&mut self, set: Id) -> bool {
        let is_gone = |(id, generation): &Held| self.generations.get(id).is_some_and(|now| now != generation);
        self.checked.insert(set, self.destroyed) != Some(self.destroyed)
            && self.contents.get(&set).is_some_and(|held| held.values().any(is_gone))
    }
}

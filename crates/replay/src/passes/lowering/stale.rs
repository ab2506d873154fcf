//! Finds out whether a trace binds a set that holds a destroyed object.
//!
//! Vulkan allows that where no shader uses the descriptor. A driver that cannot bind sets partially may still read all
//! of a set, and then crashes.

use ash::vk::ObjectType;
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Command, Id, Trace, Value};
use vkreplay_state::layout::Resource;
use vkreplay_state::objects;
use vkreplay_state::set::{SetCommand, Sets, Supply, Update, updates};

use crate::passes::prescan;

/// An object, and how many had its id before it.
#[derive(Clone)]
struct Held((ObjectType, Id), u32);

impl Resource for Held {}

#[derive(Default)]
struct Search {
    sets: Sets<Held>,
    generations: FxHashMap<(ObjectType, Id), u32>,
    /// How many objects were destroyed in all, and how many when each set was last checked.
    destroyed: u64,
    checked: FxHashMap<Id, u64>,
}

pub fn occurs(trace: &Trace) -> bool {
    use Command::*;
    let wanted = |command| match command {
        DestroyBuffer | DestroyBufferView | DestroyImageView | DestroySampler => true,
        _ => matches!(command, CmdBindDescriptorSets | CmdBindDescriptorSets2) || Sets::<Held>::follows(command),
    };
    let mut search = Search::default();
    prescan::any(trace, wanted, |call| search.binds_stale_set(call))
}

impl Search {
    fn binds_stale_set(&mut self, call: Call<Value<'_>>) -> bool {
        if let Some(SetCommand { supply: Supply::Sets { sets, .. }, .. }) = SetCommand::of(call) {
            return sets.iter().any(|set| self.is_stale(set));
        }
        for object in objects::destroyed(call) {
            *self.generations.entry(object).or_default() += 1;
            self.destroyed += 1;
        }
        for update in updates(call) {
            if let Update::Copy(copy) = update {
                self.checked.remove(&copy.dst_set());
            }
        }
        // Immutable samplers are left out: a rebuilt set would have them too.
        let is_layout = call.command() == Command::CreateDescriptorSetLayout;
        let held = |object| Held(object, self.generations.get(&object).copied().unwrap_or(0));
        self.sets.apply(call, |ty, id| (!is_layout).then(|| held((ty, id))));
        false
    }

    fn is_stale(&mut self, set: Id) -> bool {
        let is_gone =
            |Held(object, generation): &Held| self.generations.get(object).is_some_and(|now| now != generation);
        self.checked.insert(set, self.destroyed) != Some(self.destroyed)
            && self.sets.get(set).is_some_and(|set| set.descriptors().flat_map(|it| it.content.objects()).any(is_gone))
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::{self, DescriptorType as Type, Handle};
    use vkreplay_formats::Decoder;
    use vkreplay_formats::typed::{Issuer, Outgoing, Recorder};

    use super::*;

    #[test]
    fn a_destroyed_object_counts_until_its_descriptor_is_overwritten() {
        let (mut calls, ty) = (Recorder::new(Id(1)), Type::UNIFORM_TEXEL_BUFFER);
        let binding = vk::DescriptorSetLayoutBinding::default().descriptor_type(ty).descriptor_count(1);
        let bindings = [binding, binding.binding(1)];
        let layout =
            calls.create_descriptor_set_layout(&vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings));
        let layouts = [layout.unwrap()];
        let sets =
            calls.allocate_descriptor_sets(&vk::DescriptorSetAllocateInfo::default().set_layouts(&layouts)).unwrap();
        let [kept, destroyed] = [100, 101].map(vk::BufferView::from_raw);
        let write_and_bind = |calls: &mut Recorder, binding, views: &[vk::BufferView]| {
            let write = vk::WriteDescriptorSet::default().dst_set(sets[0]).dst_binding(binding).descriptor_type(ty);
            calls.update_descriptor_sets(&[write.texel_buffer_view(views)], &[]).unwrap();
            calls
                .cmd_bind_descriptor_sets(
                    Handle::from_raw(102),
                    Default::default(),
                    Handle::from_raw(103),
                    0,
                    &sets,
                    &[],
                )
                .unwrap();
        };
        // The second view rolls over into binding 1.
        write_and_bind(&mut calls, 0, &[kept, destroyed]);
        calls.destroy(destroyed).unwrap();
        write_and_bind(&mut calls, 0, &[kept]);
        calls.destroy(vk::Sampler::from_raw(104)).unwrap();
        write_and_bind(&mut calls, 1, &[kept]);

        let (mut search, mut decoder) = (Search::default(), Decoder::default());
        let answers = calls.calls().map(|call| (call.command, search.binds_stale_set(decoder.typed(&call).unwrap())));
        let binds = answers.filter(|(command, _)| *command == Command::CmdBindDescriptorSets);
        assert_eq!(Vec::from_iter(binds.map(|(_, is_stale)| is_stale)), [false, true, false]);
    }
}

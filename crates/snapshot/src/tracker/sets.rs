//! Descriptor sets, their allocation and their updates.

use ash::vk::ObjectType;
use vkreplay_formats::typed::{Call, view};
use vkreplay_formats::{Call as EncodedCall, Command, Id, Value};
use vkreplay_state::layout::by_id;
use vkreplay_state::set::{DescriptorSet, Update, allocations, updates};

use super::pending_writes::PlainWrite;
use super::tracked::Tracker;
use crate::objects::saved::Saved;
use crate::objects::state::State;
use crate::words::OwnedCall;

impl Tracker {
    /// Takes in the usual forms of the calls that games make for each draw, straight from their words: decoding
    /// them would cost several times as much.
    ///
    /// After `None` the call has to be decoded. Writes that were made by then are made again, to the same effect.
    #[inline(always)]
    pub(super) fn apply_plain_set_call(&mut self, call: &EncodedCall<'_>) -> Option<()> {
        match (call.command, call.words) {
            (Command::UpdateDescriptorSets, &[_device, _, pointer, ref writes @ .., 0, 0 | 1]) => {
                self.write_plain(None, pointer, writes)
            }
            (Command::UpdateDescriptorSetWithTemplate, &[_device, set, _template, pointer, ref writes @ ..]) => {
                self.write_plain(Some(Id(set)), pointer, writes)
            }
            // One set, no chain, and success.
            (Command::AllocateDescriptorSets, &[_device, 2, pool, 1, 2, layout, 0, 0, 2, set]) => {
                self.allocate_set(Id(set), Id(pool), Id(layout), 0);
                Some(())
            }
            _ => None,
        }
    }

    /// `pointer` is one more than the number of writes. `set` is given with a template, whose writes name none.
    fn write_plain(&mut self, set: Option<Id>, pointer: u32, mut words: &[u32]) -> Option<()> {
        let (mut latest, mut from, mut count) = (Id::NULL, 0, 0);
        while let Some(&named) = words.first() {
            let id = set.unwrap_or(Id(named));
            if std::mem::replace(&mut latest, id) != id {
                from = 0;
            }
            let overwritten = self.pending_writes.overwrite_run(id, named, &mut words, &mut self.clock, &mut from);
            count += overwritten.max(1);
            if overwritten > 0 {
                continue;
            }
            let write = PlainWrite::take(&mut words)?;
            self.clock += 1;
            if !self.pending_writes.keep(id, &write, self.clock, &mut from) {
                let clock = self.clock;
                self.up_to_date_set(id).into_iter().for_each(|set| write.apply(set, clock));
                from = 0;
            }
        }
        (count == pointer.saturating_sub(1)).then_some(())
    }

    /// A live set, with every write in it.
    fn up_to_date_set(&mut self, id: Id) -> Option<&mut DescriptorSet<Id, u64>> {
        let State::Set(set) = self.objects.state_mut(id)? else { return None };
        self.pending_writes.apply(id, set);
        Some(set)
    }

    /// The tracker with every write in its set.
    pub(crate) fn up_to_date(&mut self) -> &Self {
        for id in self.pending_writes.waiting() {
            self.up_to_date_set(id);
        }
        self
    }

    pub(super) fn allocate_sets(&mut self, call: view::AllocateDescriptorSets<Value<'_>>) {
        let pool = call.allocate_info().descriptor_pool();
        allocations(call).for_each(|new| self.allocate_set(new.set, pool, new.layout, new.variable_count));
    }

    fn allocate_set(&mut self, id: Id, pool: Id, layout: Id, variable_count: u32) {
        let (Some(State::SetLayout(bindings)), true) = (self.objects.state(layout), id.is_object()) else { return };
        let set = Box::new(DescriptorSet::new(bindings.clone(), variable_count));
        let [pool, layout] = [pool, layout].map(|id| self.key(id));
        let key = self.add(ObjectType::DESCRIPTOR_SET, id, pool, State::Set(set));
        // The call is made up when it is needed. This much keeps the layout, which the set may outlive.
        let call = OwnedCall { command: Command::AllocateDescriptorSets, implied: false, words: Vec::new() };
        if let Some(set) = self.objects.get_mut(key) {
            set.calls = vec![Saved { at: key, call, handles: vec![(0, layout)] }];
            self.pending_writes.begin(id);
        }
    }

    pub(super) fn update_sets(&mut self, call: Call<Value<'_>>) {
        let clock = self.clock;
        for update in updates(call) {
            match update {
                Update::Write(set, write) => {
                    self.up_to_date_set(set).into_iter().for_each(|set| set.apply(write, by_id, &clock));
                }
                Update::Copy(copy) => {
                    let first_written = |stamp: Option<&u64>| stamp.copied().unwrap_or(clock);
                    let copied = self.up_to_date_set(copy.src_set()).map(|source| source.copy_out(copy, first_written));
                    if let Some((copied, destination)) = copied.zip(self.up_to_date_set(copy.dst_set())) {
                        destination.copy_in(copy, copied);
                    }
                }
            }
        }
    }
}

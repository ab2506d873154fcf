//! Which command buffers need which sets.
//!
//! Updating or freeing a set makes them invalid, which is a misuse once they are used again. It is one at once while
//! they are pending.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ash::vk::{DescriptorBindingFlags as BindingFlags, ObjectType};
use vkreplay_formats::{Command, Id, Value};

use super::Findings;
use super::queues::{Point, Queues};
use crate::budget::{Charge, Ledger};
use crate::layout::Binding;
use crate::object::{Obj, Place};
use crate::state::State;
use crate::submit::batches;

/// About what it costs to note that a command buffer needs a set.
const USE_BYTES: usize = 96;

/// A command buffer since it last began.
struct Recorded {
    object: Obj,
    /// Its secondaries' too.
    sets: BTreeSet<Id>,
    descriptor_buffers: Vec<u64>,
    /// Why it is invalid.
    spoiled: Option<String>,
    /// Whether a command that was recorded after that has been reported.
    is_reported: bool,
    /// Its latest submission to each queue.
    submissions: BTreeMap<Id, (Point, Place)>,
    charge: Charge,
}

pub(super) struct Uses {
    recorded: HashMap<Id, Recorded>,
    /// For each set, the command buffers that need it.
    users: HashMap<Id, BTreeSet<Id>>,
    queues: Queues,
}

impl Uses {
    pub fn new(ledger: &Ledger) -> Self {
        Self { recorded: HashMap::new(), users: HashMap::new(), queues: Queues::new(ledger) }
    }

    pub fn descriptor_buffers(&self, command_buffer: Id) -> &[u64] {
        self.recorded.get(&command_buffer).map_or(&[], |recorded| &recorded.descriptor_buffers)
    }

    pub fn need(&mut self, command_buffer: Id, sets: impl Iterator<Item = Id>) {
        let Some(recorded) = self.recorded.get_mut(&command_buffer) else { return };
        for set in sets.filter(|set| recorded.sets.insert(*set)) {
            self.users.entry(set).or_default().insert(command_buffer);
            recorded.charge.add(USE_BYTES);
        }
    }

    /// Takes in a command that is recorded.
    pub fn record(&mut self, command_buffer: &Obj, call: Value, findings: &mut Findings) {
        let Some(recorded) = self.recorded.get_mut(&command_buffer.id) else { return };
        if let Some(why) = recorded.spoiled.as_ref().filter(|_| !recorded.is_reported) {
            findings.add_own("commandBuffer-recording", format_args!("{why}"));
            recorded.is_reported = true;
        }
        match findings.place.command {
            Command::CmdBindDescriptorBuffersEXT => {
                recorded.descriptor_buffers =
                    call.get("pBindingInfos").iter().map(|info| info.get("address").u64()).collect();
                recorded.charge.add(recorded.descriptor_buffers.len() * size_of::<u64>());
            }
            Command::CmdExecuteCommands => {
                for secondary in BTreeSet::from_iter(call.get("pCommandBuffers").ids()) {
                    self.check_valid(secondary, "pCommandBuffers-00089", findings);
                    let sets = self.recorded.get(&secondary).map(|secondary| secondary.sets.clone());
                    self.need(command_buffer.id, sets.into_iter().flatten());
                }
            }
            _ => {}
        }
    }

    fn check_valid(&self, command_buffer: Id, rule: &str, findings: &mut Findings) {
        if let Some(why) = self.recorded.get(&command_buffer).and_then(|recorded| recorded.spoiled.as_ref()) {
            findings.add_own(rule, format_args!("{why}"));
        }
    }

    /// Takes in an update of one binding.
    pub fn update(&mut self, set: &Obj, binding: &Binding<Obj>, findings: &mut Findings) {
        if !binding.flags.intersects(BindingFlags::UPDATE_AFTER_BIND | BindingFlags::UPDATE_UNUSED_WHILE_PENDING) {
            self.spoil(set, "updated", ("vkUpdateDescriptorSets", "None-03047"), findings);
        }
    }

    /// `rule` is the one that is broken if a command buffer that needs the set is pending.
    fn spoil(&mut self, set: &Obj, what: &str, (owner, rule): (&str, &str), findings: &mut Findings) {
        let mut pending = None;
        for id in self.users.remove(&set.id).unwrap_or_default() {
            let Some(recorded) = self.recorded.get_mut(&id) else { continue };
            recorded.sets.remove(&set.id);
            let (command_buffer, place) = (&recorded.object, findings.place);
            recorded.spoiled.get_or_insert_with(|| {
                format!("{command_buffer} is invalid: it has bound {set}, which was {what} by {place}")
            });
            let submission = recorded.submissions.values().find(|(point, _)| !self.queues.is_done(*point));
            pending = pending.or(submission.map(|(_, place)| (command_buffer.clone(), *place)));
        }
        if let Some((command_buffer, place)) = pending {
            let message = format_args!(
                "{set} is {what} while {command_buffer} needs it: {place} submitted that, and nothing has waited for it"
            );
            findings.add(owner, rule, message);
        }
    }

    /// Takes in a call that is not recorded, after the state has seen it.
    pub fn note(&mut self, call: Value, state: &State, findings: &mut Findings) {
        use Command as C;
        let place = findings.place;
        for ended in &state.objects.ended {
            let rule = match (ended.ty, place.command) {
                (ObjectType::DESCRIPTOR_SET, C::FreeDescriptorSets) => "pDescriptorSets-00309",
                (ObjectType::DESCRIPTOR_SET, C::ResetDescriptorPool) => "descriptorPool-00313",
                (ObjectType::DESCRIPTOR_SET, C::DestroyDescriptorPool) => "descriptorPool-00303",
                _ => {
                    self.forget(ended.id);
                    self.queues.forget(ended.id);
                    continue;
                }
            };
            self.spoil(ended, "freed", (place.command.name(), rule), findings);
        }
        match place.command {
            C::BeginCommandBuffer => {
                state.objects.of(call.get("commandBuffer")).into_iter().for_each(|object| self.begin(object, state))
            }
            C::EndCommandBuffer => self.check_valid(call.get("commandBuffer").id(), "commandBuffer-00059", findings),
            C::ResetCommandBuffer => self.forget(call.get("commandBuffer").id()),
            C::ResetCommandPool => state.objects.owned_by(call.get("commandPool").id()).for_each(|id| self.forget(id)),
            _ => {}
        }
        let Some(batches) = batches(place.command, call) else { return self.queues.note(place.command, call) };
        let queue = call.get("queue").id();
        let rule = if place.command == C::QueueSubmit { "pCommandBuffers-00070" } else { "commandBuffer-03874" };
        for batch in &batches {
            let point = self.queues.submit(queue, batch);
            for id in &batch.command_buffers {
                self.check_valid(*id, rule, findings);
                if let Some(recorded) = self.recorded.get_mut(id)
                    && recorded.submissions.insert(queue, (point, place)).is_none()
                {
                    recorded.charge.add(USE_BYTES);
                }
            }
        }
        self.queues.note(place.command, call);
    }

    fn begin(&mut self, object: &Obj, state: &State) {
        self.forget(object.id);
        let (sets, descriptor_buffers, spoiled, is_reported, submissions) = Default::default();
        let charge = state.objects.ledger.charge(size_of::<Recorded>() + 1024);
        let recorded =
            Recorded { object: object.clone(), sets, descriptor_buffers, spoiled, is_reported, submissions, charge };
        self.recorded.insert(object.id, recorded);
    }

    fn forget(&mut self, command_buffer: Id) {
        for set in self.recorded.remove(&command_buffer).into_iter().flat_map(|recorded| recorded.sets) {
            self.users.get_mut(&set).map(|users| users.remove(&command_buffer));
        }
    }
}

//! Which command buffers need which sets.
//!
//! Updating or freeing a set makes them invalid, which is a misuse once they are used again. It is one at once while
//! they are pending.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use ash::vk::{self, DescriptorBindingFlags as BindingFlags, ObjectType};
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Command, Id, Value};
use vkreplay_state::heap;
use vkreplay_state::order::Submission;
use vkreplay_state::recording::{self, Recordings};

use super::findings::Findings;
use super::queues::{Point, Queues};
use crate::budget::{Charge, Ledger};
use crate::object::{Obj, Place};
use crate::state::State;
use vkreplay_state::layout::Binding;

/// About what it costs to note that a command buffer needs a set.
const USE_BYTES: usize = 96;

/// A command buffer since it last began.
struct Recorded {
    object: Obj,
    /// Its secondaries' too.
    sets: BTreeSet<Id>,
    descriptor_buffers: Vec<u64>,
    inherited_heaps: Vec<heap::Kind>,
    /// Why it is invalid.
    why_invalid: Option<String>,
    /// Whether a command that was recorded after that has been reported.
    is_reported: bool,
    /// Its latest submission to each queue.
    submissions: BTreeMap<Id, (Point, Place)>,
    charge: Charge,
}

pub(super) struct Uses {
    recordings: Recordings<Id, Option<Recorded>>,
    /// For each set, the command buffers that need it.
    users: HashMap<Id, BTreeSet<Id>>,
    queues: Queues,
}

impl Uses {
    pub fn new(ledger: &Ledger) -> Self {
        Self { recordings: Recordings::default(), users: HashMap::new(), queues: Queues::new(ledger) }
    }

    fn recorded(&self, command_buffer: Id) -> Option<&Recorded> {
        self.recordings.get(command_buffer)?.recorded.as_ref()
    }

    pub fn descriptor_buffers(&self, command_buffer: Id) -> &[u64] {
        self.recorded(command_buffer).map_or(&[], |recorded| &recorded.descriptor_buffers)
    }

    pub fn inherits(&self, command_buffer: Id, kind: heap::Kind) -> bool {
        self.recorded(command_buffer).is_some_and(|recorded| recorded.inherited_heaps.contains(&kind))
    }

    pub fn need(&mut self, command_buffer: Id, sets: impl Iterator<Item = Id>) {
        let Some(recorded) = self.recordings.of(command_buffer) else { return };
        for set in sets.filter(|set| recorded.sets.insert(*set)) {
            self.users.entry(set).or_default().insert(command_buffer);
            recorded.charge.add(USE_BYTES);
        }
    }

    /// Takes in a command that is recorded.
    pub fn record(&mut self, command_buffer: &Obj, call: Call<Value>, findings: &mut Findings) {
        let Some(recorded) = self.recordings.of(command_buffer.id) else { return };
        if let Some(why) = recorded.why_invalid.as_ref().filter(|_| !recorded.is_reported) {
            findings.add_own("commandBuffer-recording", format_args!("{why}"));
            recorded.is_reported = true;
        }
        match call {
            Call::CmdBindDescriptorBuffersEXT(call) => {
                recorded.descriptor_buffers = call.binding_infos().iter().map(|info| info.address()).collect();
                recorded.charge.add(recorded.descriptor_buffers.len() * size_of::<u64>());
            }
            Call::CmdExecuteCommands(call) => {
                for secondary in BTreeSet::from_iter(call.command_buffers()) {
                    self.check_valid(secondary, "pCommandBuffers-00089", findings);
                    let sets = self.recorded(secondary).map(|secondary| secondary.sets.clone());
                    self.need(command_buffer.id, sets.into_iter().flatten());
                }
            }
            _ => {}
        }
    }

    fn check_valid(&self, command_buffer: Id, rule: &str, findings: &mut Findings) {
        if let Some(why) = self.recorded(command_buffer).and_then(|recorded| recorded.why_invalid.as_ref()) {
            findings.add_own(rule, format_args!("{why}"));
        }
    }

    /// Takes in an update of one binding.
    pub fn update(&mut self, set: &Obj, binding: &Binding<Obj>, findings: &mut Findings) {
        if !binding.flags.intersects(BindingFlags::UPDATE_AFTER_BIND | BindingFlags::UPDATE_UNUSED_WHILE_PENDING) {
            self.invalidate(set, "updated", ("vkUpdateDescriptorSets", "None-03047"), findings);
        }
    }

    /// `rule` is the one that is broken if a command buffer that needs the set is pending.
    fn invalidate(&mut self, set: &Obj, what: &str, (owner, rule): (&str, &str), findings: &mut Findings) {
        let mut pending = None;
        for id in self.users.remove(&set.id).unwrap_or_default() {
            let Some(recorded) = self.recordings.of(id) else { continue };
            recorded.sets.remove(&set.id);
            let (command_buffer, place) = (&recorded.object, findings.place);
            recorded.why_invalid.get_or_insert_with(|| {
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
    pub fn note(&mut self, call: Call<Value>, state: &State, findings: &mut Findings) {
        use Command as C;
        let place = findings.place;
        for ended in &state.objects.ended {
            let rule = match (ended.ty, place.command) {
                (ObjectType::DESCRIPTOR_SET, C::FreeDescriptorSets) => "pDescriptorSets-00309",
                (ObjectType::DESCRIPTOR_SET, C::ResetDescriptorPool) => "descriptorPool-00313",
                (ObjectType::DESCRIPTOR_SET, C::DestroyDescriptorPool) => "descriptorPool-00303",
                _ => {
                    unlink(&mut self.users, ended.id, self.recordings.remove(ended.id).and_then(|it| it.recorded));
                    self.queues.forget(ended.id);
                    continue;
                }
            };
            self.invalidate(ended, "freed", (place.command.name(), rule), findings);
        }
        if recording::follows(place.command) {
            self.note_recording(call, state, findings);
        }
        if let Some(submission) = Submission::of(call) {
            self.submit(submission, findings);
        }
        self.queues.note(call);
    }

    fn note_recording(&mut self, call: Call<Value>, state: &State, findings: &mut Findings) {
        let begun = match call {
            Call::BeginCommandBuffer(call) => match state.objects.of::<vk::CommandBuffer>(call.command_buffer()) {
                None => return,
                object => object,
            },
            Call::EndCommandBuffer(call) => {
                return self.check_valid(call.command_buffer(), "commandBuffer-00059", findings);
            }
            _ => None,
        };
        self.recordings.observe_with(call, |id, recorded| unlink(&mut self.users, id, recorded.take()));
        if let Some(object) = begun.cloned() {
            let (sets, descriptor_buffers, why_invalid, is_reported, submissions) = Default::default();
            let (id, charge) = (object.id, state.objects.ledger.charge(size_of::<Recorded>() + 1024));
            let inherited_heaps = heap::binds(call).map(|(kind, _)| kind).collect();
            *self.recordings.of(id) = Some(Recorded {
                object,
                sets,
                descriptor_buffers,
                inherited_heaps,
                why_invalid,
                is_reported,
                submissions,
                charge,
            });
        }
    }

    fn submit(&mut self, submission: Submission<Value>, findings: &mut Findings) {
        let (queue, place) = (submission.queue(), findings.place);
        let rule = if let Submission::Submit(_) = submission { "pCommandBuffers-00070" } else { "commandBuffer-03874" };
        for batch in submission.batches() {
            let point = self.queues.submit(queue, batch);
            for id in batch.command_buffers() {
                self.check_valid(id, rule, findings);
                if self.recorded(id).is_some()
                    && let Some(recorded) = self.recordings.of(id)
                    && recorded.submissions.insert(queue, (point, place)).is_none()
                {
                    recorded.charge.add(USE_BYTES);
                }
            }
        }
    }
}

/// Takes a command buffer whose recording is discarded out of the users of its sets.
fn unlink(users: &mut HashMap<Id, BTreeSet<Id>>, command_buffer: Id, discarded: Option<Recorded>) {
    for set in discarded.into_iter().flat_map(|recorded| recorded.sets) {
        users.get_mut(&set).map(|users| users.remove(&command_buffer));
    }
}

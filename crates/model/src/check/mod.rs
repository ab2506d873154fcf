//! Finds the calls that misuse descriptors.
//!
//! Each rule has the name that the Vulkan specification gives it. A rule is judged only where the trace holds what it
//! takes, so a finding is never a guess.

mod allocate;
mod bind;
mod findings;
mod heaps;
mod mappings;
mod offsets;
mod queues;
mod update;
mod uses;

use ash::vk;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Decoder, Malformed, Record, Value};
use vkreplay_state::objects::dispatched_on;
use vkreplay_state::set::{SetCommand, Supply, Update};

use self::allocate::Pools;
use self::bind::Bind;
pub use self::findings::Finding;
use self::findings::Findings;
use self::uses::Uses;
use crate::object::Place;
use crate::state::State;

/// Takes the records of a trace in order.
pub struct Checker {
    decoder: Decoder,
    rules: Rules,
}

struct Rules {
    state: State,
    pools: Pools,
    uses: Uses,
}

impl Checker {
    /// The trace is refused once the model holds more than `most_bytes`; see [`MODEL_BYTES`](crate::MODEL_BYTES).
    pub fn new(most_bytes: usize) -> Self {
        let state = State::new(most_bytes);
        let uses = Uses::new(&state.objects.ledger);
        Self { decoder: Decoder::default(), rules: Rules { state, pools: Pools::default(), uses } }
    }

    /// The findings of one record of `frame`.
    pub fn take(&mut self, record: Record, frame: u64) -> Result<Vec<Finding>, Malformed> {
        let Record::Call(call) = record else { return Ok(Vec::new()) };
        let mut findings =
            Findings { place: Place { call: call.number, frame, command: call.command }, found: Vec::new() };
        let typed = self.decoder.typed(&call)?;
        match call.command.def().class {
            Class::Record => self.rules.recorded(typed, &mut findings),
            _ => self.rules.other(typed, call.words.len(), &mut findings)?,
        }
        self.rules.state.check_size()?;
        Ok(findings.found)
    }
}

impl Rules {
    fn recorded(&mut self, call: Call<Value>, findings: &mut Findings) {
        let Self { state, uses, .. } = self;
        let Some(command_buffer) = dispatched_on(call).and_then(|(ty, id)| state.objects.get(ty, id)) else { return };
        uses.record(command_buffer, call, findings);
        heaps::check_command(call, |kind| uses.inherits(command_buffer.id, kind), &state.objects, findings);
        let Some(command) = SetCommand::of(call) else { return };
        let layout = state.objects.resolve_layout(command.layout, command.layout_info);
        let bind = Bind { command, command_buffer, layout, state };
        match command.supply {
            Supply::Sets { sets, dynamic_offsets } => {
                bind::check(&bind, sets, dynamic_offsets, findings);
                let live = sets.iter().filter(|set| state.objects.of::<vk::DescriptorSet>(*set).is_some());
                uses.need(command_buffer.id, live);
            }
            Supply::Offsets { buffer_indices, offsets } => {
                let bound = uses.descriptor_buffers(command_buffer.id);
                offsets::check(&bind, buffer_indices.iter().zip(offsets), bound, findings);
            }
            Supply::Push(writes) => update::check_push(&bind, writes, findings),
            Supply::EmbeddedSamplers => {}
        }
    }

    fn other(&mut self, call: Call<Value>, words: usize, findings: &mut Findings) -> Result<(), Malformed> {
        let Self { state, pools, uses } = self;
        match call {
            Call::AllocateDescriptorSets(call) => pools.check(call, state, findings),
            Call::FreeDescriptorSets(call) => allocate::check_free(call.descriptor_pool(), state, findings),
            _ => heaps::check_writes(call, &state.objects, findings),
        }
        state.apply(call, (findings.place, words), |state, change| {
            let (target, binding) = match change {
                Update::Write(set, write) => {
                    update::check_write(set, write, state, findings);
                    (set, write.dst_binding())
                }
                Update::Copy(copy) => {
                    update::check_copy(copy, state, findings);
                    (copy.dst_set(), copy.dst_binding())
                }
            };
            if let Some((object, set)) = state.set_of(target)
                && let Some(binding) = set.layout.binding(binding)
            {
                uses.update(object, binding, findings);
            }
        })?;
        if call.command().def().class == Class::Create {
            mappings::check(call, &state.objects, findings);
        }
        pools.note(call, state);
        uses.note(call, state, findings);
        Ok(())
    }
}

//! Finds the calls that misuse descriptors.
//!
//! Each rule has the name that the Vulkan specification gives it. A rule is judged only where the trace holds what it
//! takes, so a finding is never a guess.

mod allocate;
mod bind;
mod offsets;
mod queues;
mod update;
mod uses;

use std::fmt::{self, Display};

use ash::vk::DescriptorType;
use serde::Serialize;
use vkreplay_formats::schema::{Class, EnumId};
use vkreplay_formats::{Call, Command, Decoder, Malformed, Record, Value};

use self::allocate::Pools;
use self::uses::Uses;
use crate::object::Place;
use crate::recording::{SetCommand, is_push};
use crate::state::{State, Update};
use crate::text;

/// One call can break a rule for each of millions of elements.
const MOST_FINDINGS_IN_CALL: usize = 64;

/// A call that breaks a rule.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub vuid: String,
    #[serde(flatten)]
    pub place: Place,
    /// The values involved. Fit for a terminal.
    pub message: String,
}

impl Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Place { call, frame, command } = self.place;
        write!(out, "frame {frame}, call {call} ({}): {}\n    {}", command.name(), self.vuid, self.message)
    }
}

/// The findings of one call.
struct Findings {
    place: Place,
    found: Vec<Finding>,
}

impl Findings {
    /// The VUID is `VUID-{owner}-{rule}`.
    fn add(&mut self, owner: &str, rule: &str, message: fmt::Arguments) {
        if self.found.len() < MOST_FINDINGS_IN_CALL {
            self.found.push(Finding {
                vuid: format!("VUID-{owner}-{rule}"),
                place: self.place,
                message: message.to_string(),
            });
        }
    }

    /// For a rule of the command itself.
    fn add_own(&mut self, rule: &str, message: fmt::Arguments) {
        self.add(self.place.command.name(), rule, message);
    }
}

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
        let value = self.decoder.decode(&call)?;
        match call.command.def().class {
            Class::Record => self.rules.recorded(value, &mut findings),
            _ => self.rules.other(&call, value, &mut findings)?,
        }
        self.rules.state.check_size()?;
        Ok(findings.found)
    }
}

impl Rules {
    fn recorded(&mut self, call: Value, findings: &mut Findings) {
        let Self { state, uses, .. } = self;
        let Some(command_buffer) = state.objects.of(call.get("commandBuffer")) else { return };
        uses.record(command_buffer, call, findings);
        let parse = || SetCommand::parse(call, &state.objects);
        match findings.place.command {
            Command::CmdBindDescriptorSets | Command::CmdBindDescriptorSets2 => {
                let command = parse();
                bind::check(&command, command_buffer, state, findings);
                let sets = command.info.get("pDescriptorSets").iter().filter_map(|set| state.objects.of(set));
                uses.need(command_buffer.id, sets.map(|set| set.id));
            }
            Command::CmdSetDescriptorBufferOffsetsEXT | Command::CmdSetDescriptorBufferOffsets2EXT => {
                offsets::check(&parse(), command_buffer, uses.descriptor_buffers(command_buffer.id), state, findings);
            }
            command if is_push(command) => update::check_push(&parse(), state, findings),
            _ => {}
        }
    }

    fn other(&mut self, call: &Call, value: Value, findings: &mut Findings) -> Result<(), Malformed> {
        let Self { state, pools, uses } = self;
        match call.command {
            Command::AllocateDescriptorSets => pools.check(value.get("pAllocateInfo"), state, findings),
            Command::FreeDescriptorSets => allocate::check_free(value, state, findings),
            _ => {}
        }
        state.apply(value, (findings.place, call.words.len()), |state, change| {
            let (target, binding) = match change {
                Update::Write { set, write } => {
                    update::check_write(set, write, state, findings);
                    (set, write.get("dstBinding"))
                }
                Update::Copy(copy) => {
                    update::check_copy(copy, state, findings);
                    (copy.get("dstSet"), copy.get("dstBinding"))
                }
            };
            if let Some((object, set)) = state.set_of(target) {
                set.layout
                    .binding(binding.u32())
                    .into_iter()
                    .for_each(|binding| uses.update(object, binding, findings));
            }
        })?;
        pools.note(call.command, value, state);
        uses.note(value, state, findings);
        Ok(())
    }
}

fn type_name(ty: DescriptorType) -> impl Display {
    text::enumerant(EnumId::DescriptorType, ty.as_raw())
}

/// A handle that is no live object, in words.
fn dead(handle: Value) -> &'static str {
    if handle.bool() { "not a live object" } else { "VK_NULL_HANDLE" }
}

//! Turns the commands of `VK_KHR_device_address_commands` into their older forms, which take buffers.
//!
//! All of them are turned on a device that lacks the extension. Elsewhere only those are that lower passes have to
//! follow, so that none of those needs to know both forms. The addresses here are still the captured ones.

mod forms;

use vkreplay_formats::Command;
use vkreplay_formats::schema::COMMANDS;
use vkreplay_state::effects::{self, Kinds};

use self::forms::Forms;
use crate::Result;
use crate::buffers::Buffers;
use crate::pass::{Below, Call, Pass, SUCCESS, Structure, view};
use crate::setup::DevicePlan;

const EXTENSION: &str = "VK_KHR_device_address_commands";
/// The commands whose dependencies may have barriers for ranges of addresses in their chains.
pub const BARRIERS: [Command; 3] = [Command::CmdPipelineBarrier2, Command::CmdSetEvent2, Command::CmdWaitEvents2];

pub fn has_address_barriers(plan: &DevicePlan<'_>) -> bool {
    plan.fit.needs.used.contains("VkMemoryRangeBarriersInfoKHR")
}

/// Whether the trace keeps descriptors in buffers, so that replay follows every transfer and binds stand-ins.
pub fn has_descriptors_in_memory(plan: &DevicePlan<'_>) -> bool {
    ["VK_EXT_descriptor_buffer", "VK_EXT_descriptor_heap"].iter().any(|name| plan.fit.needs.mentions(name))
}

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    if !plan.enables(EXTENSION) {
        return None;
    }
    let lacks_them = !plan.fit.offer.has_feature("deviceAddressCommands");
    // Another device may need other formats, queue families or places in memory.
    let follows_effects = !plan.is_same_device() || has_descriptors_in_memory(plan);
    let is_turned = |command: &Command| {
        let has_effects = effects::kinds(*command).intersects(Kinds::EFFECTS.difference(Kinds::RUNS_SHADERS));
        lacks_them || follows_effects && has_effects || *command == Command::CreateAccelerationStructure2KHR
    };
    let own = COMMANDS.iter().filter(|def| def.providers.contains(&EXTENSION)).map(|def| def.command);
    let mut turned: Vec<Command> = own.filter(|command| plan.fit.needs.uses(*command)).filter(is_turned).collect();
    if has_address_barriers(plan) && (lacks_them || follows_effects) {
        turned.extend(BARRIERS);
    }
    if turned.is_empty() {
        return None;
    }
    if lacks_them {
        plan.disable(EXTENSION);
        plan.info.take::<view::PhysicalDeviceDeviceAddressCommandsFeaturesKHR>();
        plan.report.adapt("device-address commands are replayed in their forms that take buffers");
    }
    Some(Box::new(AddressCommands { turned, buffers: Buffers::default() }))
}

struct AddressCommands {
    turned: Vec<Command>,
    buffers: Buffers,
}

impl AddressCommands {
    fn learn(&mut self, call: Call<'_>, below: &Below<'_>) {
        if let (Call::GetBufferDeviceAddress(query), Some(captured)) = (call, below.captured) {
            self.buffers.set_address(query.info().buffer(), captured.result);
        }
    }
}

impl Pass for AddressCommands {
    fn claims(&self, command: Command) -> bool {
        Buffers::follows(command) || command == Command::GetBufferDeviceAddress || self.turned.contains(&command)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call.command() {
            command if Buffers::follows(command) => self.buffers.forward(call, below).map(|_| SUCCESS),
            Command::GetBufferDeviceAddress => {
                self.learn(call, below);
                below.forward(call)
            }
            _ => Forms { buffers: &self.buffers }.send(call, below).map(|()| SUCCESS),
        }
    }

    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        self.learn(call, below);
        below.implied(call)
    }
}

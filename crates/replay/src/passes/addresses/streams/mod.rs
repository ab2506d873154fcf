//! Generated commands and indirect copies, whose arguments the device reads from a stream in memory.
//!
//! A stream keeps the captured addresses. The device gets a [`copy`] with the real ones, which the kernel makes just
//! before the command, or before its [render pass](passes). So the host, a transfer or a shader may have written it. A
//! stream with no address of that kind is used as it is: push constants keep captured addresses anyway.
//!
//! What a driver needs for preprocessing is its own affair, so that memory is always replay's [`scratch`]. Nothing that
//! was preprocessed can be saved or moved, either. Vulkan demands the same stream and state when the commands are
//! executed, so replay is free to preprocess them then. It keeps the two steps apart only where it can be sure of both:
//! in one command buffer, on the captured device, with the program's own descriptors.

mod copy;
mod generate;
mod layouts;
mod passes;
mod scratch;
mod state;

use ash::vk;
use vkreplay_formats::Command::{self, *};
use vkreplay_state::effects::{self, Kinds};
use vkreplay_state::generated_commands::DRAW_TOKENS_WITH_ADDRESSES;
use vkreplay_state::recording;

use self::layouts::Layouts;
use self::scratch::Scratch;
pub use self::state::{Streams, Tools};
use super::jobs::Jobs;
use crate::Result;
use crate::driver::Driver;
use crate::pass::{Below, Call};
use crate::passes::address_commands::has_descriptors_in_memory;
use crate::recordings;
use crate::setup::DevicePlan;

/// `VK_BUFFER_USAGE_2_PREPROCESS_BUFFER_BIT_EXT`
const PREPROCESS_USAGE: u64 = 1 << 31;

impl Streams {
    /// `keeps_addresses` if the buffers are where they were.
    pub fn plan(plan: &mut DevicePlan<'_>, keeps_addresses: bool) -> Option<Self> {
        let needs = &plan.fit.needs;
        let copies = needs.uses(CmdCopyMemoryIndirectKHR) || needs.uses(CmdCopyMemoryToImageIndirectKHR);
        let generates = needs.uses(CmdExecuteGeneratedCommandsEXT) || needs.uses(CmdPreprocessGeneratedCommandsEXT);
        if !copies && !needs.uses(CreateIndirectCommandsLayoutEXT) {
            return None;
        }
        let has_draw_tokens = DRAW_TOKENS_WITH_ADDRESSES.iter().any(|name| needs.used.contains(name));
        let lacks_compute = |family: &vk::QueueFamilyProperties| !family.queue_flags.contains(vk::QueueFlags::COMPUTE);
        if generates && !plan.is_same_device() {
            layouts::check(plan);
        }
        let may_lack_compute = plan.real.queue_families.iter().any(lacks_compute);
        let usage = vk::BufferUsageFlags::STORAGE_BUFFER | vk::BufferUsageFlags::INDIRECT_BUFFER;
        Some(Self {
            relocates: !keeps_addresses,
            relocates_draws: generates && has_draw_tokens && !keeps_addresses,
            relocates_copies: copies && !keeps_addresses,
            cannot_compute: plan
                .captured
                .queue_families
                .iter()
                .map(|it| may_lack_compute && lacks_compute(it))
                .collect(),
            layouts: Layouts::new(plan.is_same_device() && !has_descriptors_in_memory(plan)),
            copies: Scratch::new(usage.as_raw().into()),
            preprocessing: Scratch::new(PREPROCESS_USAGE),
            recordings: Default::default(),
            transfer_pools: Default::default(),
            transfer_commands: Default::default(),
            stream_writing_passes: Default::default(),
        })
    }

    pub fn follows(&self, command: Command) -> bool {
        let is_pass = effects::kinds(command).intersects(Kinds::BEGINS_PASS | Kinds::EXECUTES)
            || matches!(command, QueueSubmit | QueueSubmit2 | CreateRenderPass | CreateRenderPass2);
        let is_copy = matches!(command, CmdCopyMemoryIndirectKHR | CmdCopyMemoryToImageIndirectKHR | CreateCommandPool);
        recordings::follows(command)
            || Layouts::follows(command)
            || matches!(command, CmdExecuteGeneratedCommandsEXT | CmdPreprocessGeneratedCommandsEXT)
            || self.relocates_draws && is_pass
            || self.relocates_copies && is_copy
    }

    /// Whether it runs the kernel for anything but rays, so that [`Jobs`] has to follow the program's state.
    pub fn has_jobs(&self) -> bool {
        self.relocates_draws || self.relocates_copies
    }

    /// The call's addresses must be real ones already.
    pub fn call(&mut self, call: Call<'_>, tools: &mut Tools<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CmdExecuteGeneratedCommandsEXT(call) => self.execute(call, tools, below),
            Call::CmdPreprocessGeneratedCommandsEXT(call) => self.preprocess(call, tools, below),
            Call::CmdCopyMemoryIndirectKHR(it) => {
                let (commands, info) = (it.command_buffer(), it.copy_memory_indirect_info());
                self.translate_copies(commands, info.copy_address_range(), info.copy_count(), &[0, 8], tools, below)?;
                below.forward(call)
            }
            Call::CmdCopyMemoryToImageIndirectKHR(it) => {
                let (commands, info) = (it.command_buffer(), it.copy_memory_to_image_indirect_info());
                self.translate_copies(commands, info.copy_address_range(), info.copy_count(), &[0], tools, below)?;
                below.forward(call)
            }
            Call::CreateCommandPool(it) => {
                let family = it.create_info().queue_family_index() as usize;
                let returned = below.forward(call)?;
                self.transfer_pools.remove(&it.command_pool());
                self.transfer_pools.extend((self.cannot_compute.get(family) == Some(&true)).then(|| it.command_pool()));
                Ok(returned)
            }
            _ if Layouts::follows(call.command()) => self.layouts.call(call, tools.jobs, tools.groups, below),
            _ if recordings::follows(call.command()) => self.follow_recordings(call, tools.jobs, below),
            _ => self.follow_passes(call, tools, below),
        }
    }

    fn follow_recordings(&mut self, call: Call<'_>, jobs: &mut Jobs, below: &mut Below<'_>) -> Result<u64> {
        if recording::discards(call.command()) {
            for ended in self.recordings.observe(call) {
                self.copies.release(ended.copies);
                self.preprocessing.release(ended.preprocessing);
            }
        }
        let returned = jobs.call(call, below)?;
        if let Call::AllocateCommandBuffers(it) = call {
            self.recordings.observe(call);
            let cannot_compute = self.transfer_pools.contains(&it.allocate_info().command_pool());
            for commands in it.command_buffers() {
                self.transfer_commands.remove(&commands);
                self.transfer_commands.extend(cannot_compute.then_some(commands));
            }
        }
        Ok(returned)
    }

    /// The device must be idle.
    pub fn destroy(&mut self, driver: &Driver) -> Result<()> {
        self.copies.destroy(driver)?;
        self.preprocessing.destroy(driver)
    }
}

//! Brings descriptors that the device itself has moved back to the host, where the lower passes translate them.
//!
//! Those passes keep a [`mirror`] of each descriptor buffer or heap. It follows the host's writes and the [`transfers`]
//! of what the host wrote, and they translate from it when work is submitted. This pass sees to the rest:
//!
//! 1. The [`watch`] learns from [`calls`] which bytes the device may have written in other ways, and which
//!    [`shaders`] store by address.
//! 2. Before work that may use such bytes, the submission is [cut](cuts), if need be inside a command buffer, whose
//!    [`parts`] are then recorded anew.
//! 3. At each cut the [`reader`] waits for the device and gives the bytes to [`Pass::device_wrote`].
//!
//! A submission is also cut before a transfer that replaces descriptors which it has used. So the lower passes can take
//! the descriptors of a submission to be the same for all of its draws.
//!
//! The [`outlook`] runs the same watch over the trace beforehand. Where that finds no cut, there is no pass, or one
//! that only looks at each buffer twice, in case a shader has stored to an address that the trace does not show.

mod calls;
mod cuts;
pub mod mirror;
mod outlook;
mod parts;
mod reader;
mod regions;
mod shaders;
mod steps;
mod submission;
pub mod transfers;
mod watch;

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::order::Submission;

use self::outlook::Cutting;
pub use self::outlook::Outlooks;
use self::submission::Cutter;
use self::watch::Watch;
use crate::buffers::{Buffers, usage_of};
use crate::pass::{self, Below, Call, Issuer, Pass, SUCCESS, Structure, view};
use crate::setup::DevicePlan;
use crate::{Result, recordings};

/// Whether the program keeps descriptors in its own memory.
pub fn has_opaque_descriptors(plan: &DevicePlan<'_>) -> bool {
    ["VK_EXT_descriptor_buffer", "VK_EXT_descriptor_heap"].iter().any(|extension| plan.fit.needs.mentions(extension))
}

pub fn plan(plan: &mut DevicePlan<'_>, outlooks: &mut Outlooks) -> Option<Box<dyn Pass>> {
    if !has_opaque_descriptors(plan) {
        return None;
    }
    let types = plan.captured.memory.memory_types_as_slice().iter();
    let mappable: Vec<bool> =
        types.map(|ty| ty.property_flags.contains(vk::MemoryPropertyFlags::HOST_VISIBLE)).collect();
    let outlook = outlooks.of(plan.trace, &mappable, plan.options.follow_stores);
    if outlook.cutting == Cutting::Never && !outlook.stores_by_address {
        return None;
    }
    let watch = Watch::new(mappable, outlook.pointed_at.clone(), outlook.stores_by_address);
    let cutter = Cutter::new(watch, outlook.cutting == Cutting::InsideBatches, plan.fit.needs.uses(Command::SetEvent));
    Some(Box::new(Moved { cutter, only_checks: outlook.cutting == Cutting::Never, kept: Vec::new() }))
}

struct Moved {
    cutter: Cutter,
    /// No cut was foreseen, so all that is left to do is the look for stores that were not.
    only_checks: bool,
    /// What the program has destroyed and held calls may still name.
    kept: Vec<(vk::ObjectType, u64)>,
}

fn may_outlive_recording(command: Command) -> bool {
    use Command::*;
    matches!(command, DestroyPipelineLayout | DestroyDescriptorSetLayout | DestroyDescriptorUpdateTemplate)
}

fn make_readable(info: view::BufferCreateInfo<Decoded<'_>>) {
    if usage_of(info).intersects(watch::HOLDS_DESCRIPTORS) {
        match info.chained::<view::BufferUsageFlags2CreateInfo>() {
            Some(wide) => wide.edit(|it| it.usage |= vk::BufferUsageFlags2KHR::TRANSFER_SRC),
            None => info.edit(|it| it.usage |= vk::BufferUsageFlags::TRANSFER_SRC),
        }
    }
}

impl Moved {
    fn keep<H: Handle>(&mut self, handle: H) -> Result<u64> {
        self.kept.push((H::TYPE, handle.as_raw()));
        Ok(SUCCESS)
    }

    /// A lower pass may change the call, so all but its outputs are read before it goes down.
    fn object_call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        if matches!(call, Call::DestroyBuffer(_) | Call::FreeMemory(_)) {
            self.cutter.check_before_the_end(call, below)?;
        }
        let watch = &mut self.cutter.watch;
        if Buffers::follows(call.command()) {
            let freed = if let Call::FreeMemory(call) = call { Some(call.memory()) } else { None };
            let events = watch.buffers.forward_with(call, below, make_readable)?;
            watch.note_buffers(events, freed);
            return Ok(SUCCESS);
        }
        let pending = watch.before(call);
        let returned = below.forward(call)?;
        match call {
            // A higher pass that asks for itself gets the real address.
            Call::GetBufferDeviceAddress(_) if below.captured.is_none() => {}
            Call::GetBufferDeviceAddress(call) => watch.note_address(call.info().buffer(), returned),
            _ if call.command().def().class == Class::Create && pass::check(call.command(), returned).is_err() => {}
            _ => watch.after(call, pending),
        }
        Ok(returned)
    }
}

impl Pass for Moved {
    fn claims(&self, command: Command) -> bool {
        // The layer's own queries tell the sizes of images.
        let asks_size = matches!(command, Command::GetImageMemoryRequirements | Command::GetImageMemoryRequirements2);
        let is_watched = match self.only_checks {
            true => {
                Buffers::follows(command) || steps::binds_descriptors(command) || command == Command::CmdExecuteCommands
            }
            false => self.cutter.watch.follows(command) && !asks_size,
        };
        is_watched
            || recordings::follows(command)
            || matches!(command, Command::QueueSubmit | Command::QueueSubmit2)
            || matches!(command, Command::GetDeviceQueue | Command::GetDeviceQueue2)
            || self.cutter.holds_calls && (command.def().class == Class::Record || may_outlive_recording(command))
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            _ if recordings::follows(call.command()) => self.cutter.discard(call, below),
            _ if call.command().def().class == Class::Record => {
                self.cutter.record(call);
                below.forward(call)
            }
            Call::QueueSubmit(it) => self.cutter.submit(Submission::Submit(it), below),
            Call::QueueSubmit2(it) => self.cutter.submit(Submission::Submit2(it), below),
            Call::GetDeviceQueue(it) => {
                let (family, returned) = (it.queue_family_index(), below.forward(call)?);
                self.cutter.reader.add_queue(it.queue(), family);
                Ok(returned)
            }
            Call::GetDeviceQueue2(it) => {
                let (family, returned) = (it.queue_info().queue_family_index(), below.forward(call)?);
                self.cutter.reader.add_queue(it.queue(), family);
                Ok(returned)
            }
            Call::DestroyPipelineLayout(call) => self.keep(call.pipeline_layout()),
            Call::DestroyDescriptorSetLayout(call) => self.keep(call.descriptor_set_layout()),
            Call::DestroyDescriptorUpdateTemplate(call) => self.keep(call.descriptor_update_template()),
            _ => self.object_call(call, below),
        }
    }

    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        if self.cutter.watch.follows(call.command()) {
            self.cutter.watch.observe(call, below.captured.map_or(0, |call| call.result));
        }
        below.implied(call)
    }

    fn write_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        self.cutter.watch.note_host_write(memory, offset, bytes.len() as u64);
        below.write_memory(memory, offset, bytes)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.cutter.reader.destroy(below)?;
        self.kept.drain(..).try_for_each(|(ty, handle)| below.destroy_as(ty, handle))
    }
}

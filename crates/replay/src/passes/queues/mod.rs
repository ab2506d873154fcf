//! Shows the captured queues on a device with other families, or with fewer queues.
//!
//! Work may wait for a timeline value that only a later submission, or the host, signals. On a queue of its own that
//! is harmless. On a shared one it would stand in front of the work that frees it. So a batch goes to the driver only
//! once every signal that it waits for has, and each captured queue keeps its own order.

mod families;
mod mapping;

use std::collections::HashMap;

use ash::vk::{self, Handle, QueueFlags as Flags};
use mapping::{Mapping, Request};
use vkreplay_formats::Command;
use vkreplay_formats::schema::{Class, Field, Ty};
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_state::order::{SEMAPHORE_COMMANDS, Scheduler, Submission};

use super::batches::{self, HeldBatch};
use super::memory;
use crate::pass::{self, Below, Call, Pass, SUCCESS, Structure};
use crate::setup::DevicePlan;
use crate::{Error, Result};

pub fn plan(plan: &mut DevicePlan<'_>, memory: memory::Strategy) -> Result<Option<Box<dyn Pass>>> {
    let infos = plan.info.queue_create_infos();
    let requests = infos.iter().map(|info| {
        let priorities = info.queue_priorities().iter().take(MOST_QUEUES as usize).collect();
        Request { family: info.queue_family_index(), flags: info.flags(), priorities }
    });
    let requests: Vec<_> = requests.take(MOST_QUEUES as usize).collect();
    let (captured, real) = (&plan.captured.queue_families, &plan.real.queue_families);
    let captured = if captured.is_empty() { real } else { captured };
    if requests.iter().any(|request| request.family as usize >= captured.len()) {
        return Err(Error::invalid("the device is created with a queue family that it does not have"));
    }
    // A priority above other processes' takes a privilege, and has no part in the results.
    if !plan.is_same_device() {
        infos.iter().for_each(|info| info.any().unlink(|_| true));
    }
    let mut relevant = Flags::GRAPHICS | Flags::COMPUTE | Flags::TRANSFER;
    if plan.fit.needs.uses(Command::QueueBindSparse) && !memory.lowers_sparse_binding {
        relevant |= Flags::SPARSE_BINDING;
    }
    // Replay submits from one thread.
    let keeps_locks =
        plan.is_same_device() || plan.options.strict && plan.fit.offer.has_feature("internallySynchronizedQueues");
    let dropped = if keeps_locks { Default::default() } else { INTERNALLY_SYNCHRONIZED };
    if requests.iter().any(|request| request.flags.intersects(dropped)) {
        plan.report.adapt("queues are made without locks of their own");
    }
    let mapping = Mapping::new(captured, real, relevant, &requests, dropped);
    for request in requests.iter().filter(|request| mapping.family(request.family).is_none()) {
        plan.report.lack(format_args!("a queue for {:?}", captured[request.family as usize].queue_flags & relevant));
    }
    let names_others = plan.fit.needs.used.contains("VK_SHARING_MODE_CONCURRENT") && real.len() < captured.len();
    if mapping.is_identity() && !names_others {
        return Ok(None);
    }
    for request in &requests {
        let (family, Some(real)) = (request.family, mapping.family(request.family)) else { continue };
        if real != family {
            plan.report.detail(format_args!("queue family {real} stands in for family {family}"));
        }
    }
    let infos = mapping.requests.iter().map(|request| {
        let info = vk::DeviceQueueCreateInfo::default().flags(request.flags).queue_family_index(request.family);
        info.queue_priorities(&request.priorities)
    });
    let infos: Vec<_> = infos.collect();
    plan.info.edit(|info| {
        (info.queue_create_info_count, info.p_queue_create_infos) = (infos.len() as u32, plan.arena.keep(&infos).cast())
    });
    if mapping.shares_queues() {
        let (own, real) = (mapping.indices.len(), infos.iter().map(|info| info.queue_count).sum::<u32>());
        plan.report.adapt(format_args!("{own} queues run on {real}"));
    }
    let backlog = mapping.shares_queues().then(Scheduler::default);
    Ok(Some(Box::new(Queues { mapping, backlog, ..Queues::default() })))
}

/// More than any device has in a family, or has families.
const MOST_QUEUES: u32 = 256;
const INTERNALLY_SYNCHRONIZED: vk::DeviceQueueCreateFlags = vk::DeviceQueueCreateFlags::from_raw(4);

#[derive(Default)]
struct Queues {
    mapping: Mapping,
    /// Only where captured queues share a real one.
    backlog: Option<Scheduler<HeldBatch>>,
    queues: Vec<Queue>,
    /// The captured family of each command pool and command buffer.
    pools: HashMap<vk::CommandPool, u32>,
    buffers: HashMap<vk::CommandBuffer, u32>,
}

/// A family, the flags that its queues were created with, and an index.
type QueueName = (u32, vk::DeviceQueueCreateFlags, u32);

struct Queue {
    captured: QueueName,
    /// The real handle for the first to use that queue, and a made-up one for the others.
    shown: vk::Queue,
    real: vk::Queue,
}

fn takes_queue(command: Command) -> bool {
    command.def().inputs.first().is_some_and(|field| field.ty == Ty::Handle(vk::ObjectType::QUEUE))
}

/// Gives a call the real queue, whatever its command.
struct RealQueue<'a>(&'a Queues);

impl Visitor for RealQueue<'_> {
    fn longs(&mut self, field: &'static Field, longs: &mut [u64]) {
        if let (Ty::Handle(vk::ObjectType::QUEUE), [handle]) = (field.ty, longs) {
            *handle = self.0.real_queue(vk::Queue::from_raw(*handle)).as_raw();
        }
    }
}

/// Sends down every held batch that can now run.
fn release(backlog: &mut Scheduler<HeldBatch>, below: &mut Below<'_>) -> Result<()> {
    std::iter::from_fn(|| backlog.pop_ready()).try_for_each(|batch| batch.send(below))
}

impl Queues {
    /// The real family and index.
    fn real_indices(&self, captured: QueueName) -> Result<(u32, u32)> {
        let real = self.mapping.family(captured.0).zip(self.mapping.index(captured));
        real.ok_or_else(|| Error::invalid("the device was not created with this queue"))
    }

    fn real_queue(&self, shown: vk::Queue) -> vk::Queue {
        self.queues.iter().find(|queue| queue.shown == shown).map_or(shown, |queue| queue.real)
    }

    /// The handle to show for a captured queue.
    fn shown(&mut self, captured: QueueName, real: vk::Queue) -> vk::Queue {
        if let Some(queue) = self.queues.iter().find(|queue| queue.captured == captured) {
            return queue.shown;
        }
        let is_taken = self.queues.iter().any(|queue| queue.real == real);
        let shown = if is_taken { vk::Queue::from_raw(self.queues.len() as u64) } else { real };
        self.queues.push(Queue { captured, shown, real });
        shown
    }

    fn on_queue(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let Some(submission) = Submission::of(call) else {
            walk::inputs(call, &mut RealQueue(self));
            return below.forward(call);
        };
        let shown = submission.queue();
        submission.set_queue(self.real_queue(shown));
        let Some(backlog) = &mut self.backlog else { return below.forward(call) };
        let returned = if let Submission::Present(present) = submission {
            present.present_info().wait_semaphores().iter().for_each(|semaphore| _ = backlog.consume(semaphore));
            below.forward(call)?
        } else if backlog.admit(shown, submission) {
            below.forward(call)?
        } else {
            batches::split(submission, below.arena(), |batch, call| backlog.hold(shown, batch, call));
            SUCCESS
        };
        release(backlog, below).map(|()| returned)
    }

    fn on_semaphore(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        pass::check(call.command(), below.forward(call)?)?;
        if let Some(backlog) = &mut self.backlog {
            backlog.observe(call);
            release(backlog, below)?;
        }
        Ok(SUCCESS)
    }

    fn rewrite_families(&self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let recording = call.command_buffer().and_then(|commands| self.buffers.get(&commands)).copied();
        let mut rewrite = families::Rewrite { mapping: &self.mapping, recording, merged: false };
        walk::inputs(call, &mut rewrite);
        if let (Call::CmdPipelineBarrier(call), true) = (call, rewrite.merged) {
            call.set_src_stage_mask(call.src_stage_mask() | vk::PipelineStageFlags::ALL_COMMANDS);
            call.set_dst_stage_mask(call.dst_stage_mask() | vk::PipelineStageFlags::ALL_COMMANDS);
        }
        below.forward(call)
    }
}

impl Pass for Queues {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        match command {
            _ if SEMAPHORE_COMMANDS.contains(&command) => self.backlog.is_some(),
            GetDeviceQueue | GetDeviceQueue2 | CreateCommandPool | AllocateCommandBuffers => true,
            CreateBuffer | CreateImage | CreateSwapchainKHR => true,
            CmdPipelineBarrier | CmdPipelineBarrier2 | CmdSetEvent2 | CmdWaitEvents | CmdWaitEvents2 => true,
            _ => self.backlog.is_some() && takes_queue(command) && command.def().class != Class::Query,
        }
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::GetDeviceQueue(call) => {
                let captured = (call.queue_family_index(), Default::default(), call.queue_index());
                let (family, index) = self.real_indices(captured)?;
                call.set_queue_family_index(family);
                call.set_queue_index(index);
                below.forward(call)?;
                call.set_queue(self.shown(captured, call.queue()));
                Ok(SUCCESS)
            }
            Call::GetDeviceQueue2(call) => {
                let info = call.queue_info();
                let captured = (info.queue_family_index(), info.flags(), info.queue_index());
                let ((family, index), flags) = (self.real_indices(captured)?, info.flags() & !self.mapping.dropped);
                info.edit(|info| (info.queue_family_index, info.queue_index, info.flags) = (family, index, flags));
                below.forward(call)?;
                call.set_queue(self.shown(captured, call.queue()));
                Ok(SUCCESS)
            }
            Call::CreateCommandPool(call) => {
                let captured = call.create_info().queue_family_index();
                let real =
                    self.mapping.family(captured).ok_or_else(|| Error::invalid("there is no such queue family"))?;
                call.create_info().edit(|info| info.queue_family_index = real);
                let returned = below.forward(call)?;
                self.pools.insert(call.command_pool(), captured);
                Ok(returned)
            }
            Call::AllocateCommandBuffers(call) => {
                let family = self.pools.get(&call.allocate_info().command_pool()).copied().unwrap_or_default();
                let returned = below.forward(call)?;
                self.buffers.extend(call.command_buffers().iter().map(|buffer| (buffer, family)));
                Ok(returned)
            }
            _ if SEMAPHORE_COMMANDS.contains(&call.command()) => self.on_semaphore(call, below),
            _ if takes_queue(call.command()) => self.on_queue(call, below),
            _ => self.rewrite_families(call, below),
        }
    }
}

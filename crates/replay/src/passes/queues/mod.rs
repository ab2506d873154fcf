//! Shows the captured queues on a device with other families, or with fewer queues.

mod backlog;
mod families;
mod mapping;

use std::collections::HashMap;

use ash::vk::{self, Handle, QueueFlags as Flags};
use backlog::Backlog;
use mapping::{Mapping, Request};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{Class, Ty};

use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::{Error, Result, walk};

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    // SAFETY: the create info is the decoder's, so writable, with each count that of its array.
    let infos = unsafe { raw::slice_mut(plan.info.p_queue_create_infos, plan.info.queue_create_info_count) };
    let requests = infos.iter().map(|info| {
        // SAFETY: as above.
        let priorities = unsafe { raw::slice(info.p_queue_priorities, info.queue_count.min(MOST_QUEUES)) }.to_vec();
        Request { family: info.queue_family_index, flags: info.flags, priorities }
    });
    let requests: Vec<_> = requests.take(MOST_QUEUES as usize).collect();
    let (captured, real) = (&plan.captured.queue_families, &plan.real.queue_families);
    let captured = if captured.is_empty() { real } else { captured };
    if requests.iter().any(|request| request.family as usize >= captured.len()) {
        return Err(Error::invalid("the device is created with a queue family that it does not have"));
    }
    // A priority above other processes' takes a privilege, and has no part in the results.
    if !plan.is_same_device() {
        infos.iter_mut().for_each(|info| info.p_next = std::ptr::null());
    }
    let mut relevant = Flags::GRAPHICS | Flags::COMPUTE | Flags::TRANSFER;
    if plan.fit.needs.used.contains("vkQueueBindSparse") && !plan.fit.is_lowered("sparseBinding") {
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
            plan.report.adapt(format_args!("queue family {real} stands in for family {family}"));
        }
    }
    let infos = mapping.requests.iter().map(|request| vk::DeviceQueueCreateInfo {
        flags: request.flags,
        queue_family_index: request.family,
        queue_count: request.priorities.len() as u32,
        p_queue_priorities: plan.arena.copy(&request.priorities),
        ..Default::default()
    });
    let infos: Vec<_> = infos.collect();
    (plan.info.queue_create_info_count, plan.info.p_queue_create_infos) = (infos.len() as u32, plan.arena.copy(&infos));
    if mapping.shares_queues() {
        let (own, real) = (mapping.indices.len(), infos.iter().map(|info| info.queue_count).sum::<u32>());
        plan.report.adapt(format_args!("{own} queues run on {real}"));
    }
    let backlog = mapping.shares_queues().then(Backlog::default);
    Ok(Some(Box::new(Queues { mapping, backlog, ..Queues::default() })))
}

/// More than any device has in a family, or has families.
const MOST_QUEUES: u32 = 256;
const INTERNALLY_SYNCHRONIZED: vk::DeviceQueueCreateFlags = vk::DeviceQueueCreateFlags::from_raw(4);

#[derive(Default)]
struct Queues {
    mapping: Mapping,
    /// Only where captured queues share a real one.
    backlog: Option<Backlog>,
    queues: Vec<Queue>,
    /// The captured family of each command pool and command buffer.
    pools: HashMap<vk::CommandPool, u32>,
    buffers: HashMap<vk::CommandBuffer, u32>,
}

struct Queue {
    captured: (u32, vk::DeviceQueueCreateFlags, u32),
    /// The real handle for the first to use that queue, and a made-up one for the others.
    shown: vk::Queue,
    real: vk::Queue,
}

fn takes_queue(command: Command) -> bool {
    command.def().inputs.first().is_some_and(|field| field.ty == Ty::Handle(vk::ObjectType::QUEUE))
}

impl Queues {
    unsafe fn get(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkGetDeviceQueue` or `vkGetDeviceQueue2`.
        unsafe {
            let info = (command == Command::GetDeviceQueue2).then(|| pass::pointee::<vk::DeviceQueueInfo2>(args[1]));
            let info = info.transpose()?;
            let plain = (args[1] as u32, Default::default(), args[2] as u32);
            let captured = info.as_ref().map_or(plain, |info| (info.queue_family_index, info.flags, info.queue_index));
            let real = self.mapping.family(captured.0).zip(self.mapping.index(captured));
            let (family, index) = real.ok_or_else(|| Error::invalid("the device was not created with this queue"))?;
            let output = args[if info.is_some() { 2 } else { 3 }];
            match info {
                Some(info) => {
                    (info.queue_family_index, info.queue_index, info.flags) =
                        (family, index, info.flags & !self.mapping.dropped)
                }
                None => (args[1], args[2]) = (family.into(), index.into()),
            }
            below.forward_raw(command, args)?;
            let output = pass::pointee::<vk::Queue>(output)?;
            match self.queues.iter().find(|queue| queue.captured == captured) {
                Some(queue) => *output = queue.shown,
                None => {
                    let real = *output;
                    if self.queues.iter().any(|queue| queue.real == real) {
                        *output = vk::Queue::from_raw(self.queues.len() as u64);
                    }
                    self.queues.push(Queue { captured, shown: *output, real });
                }
            }
        }
        Ok(SUCCESS)
    }

    unsafe fn on_queue(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let index = self.queues.iter().position(|queue| queue.shown.as_raw() == args[0]);
        args[0] = index.map_or(args[0], |index| self.queues[index].real.as_raw());
        // SAFETY: the arguments are this command's, now with the real queue.
        unsafe {
            match (command, index.zip(self.backlog.as_mut())) {
                (Command::QueueSubmit | Command::QueueSubmit2 | Command::QueueBindSparse, Some((index, backlog))) => {
                    return backlog.submit(index, command, args, below);
                }
                (Command::QueuePresentKHR, Some((_, backlog))) => {
                    let info = pass::pointee::<vk::PresentInfoKHR>(args[1])?;
                    raw::slice(info.p_wait_semaphores, info.wait_semaphore_count)
                        .iter()
                        .for_each(|it| backlog.note_wait(*it));
                }
                _ => {}
            }
            below.forward_raw(command, args)
        }
    }

    unsafe fn on_semaphore(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let Some(backlog) = &mut self.backlog else { return Ok(SUCCESS) };
        // SAFETY: the arguments are this command's.
        unsafe {
            pass::check(command, below.forward_raw(command, args)?)?;
            match command {
                Command::CreateSemaphore => {
                    let kind = raw::find::<vk::SemaphoreTypeCreateInfo>(
                        pass::pointee::<vk::SemaphoreCreateInfo>(args[1])?.p_next,
                    );
                    if let Some(kind) = kind.filter(|kind| kind.semaphore_type == vk::SemaphoreType::TIMELINE) {
                        backlog.add_timeline(*pass::pointee(args[3])?, kind.initial_value);
                    }
                }
                Command::SignalSemaphore => {
                    let info = pass::pointee::<vk::SemaphoreSignalInfo>(args[1])?;
                    backlog.signal(info.semaphore, info.value);
                    backlog.release(below)?;
                }
                _ => backlog.forget(Handle::from_raw(args[1])),
            }
        }
        Ok(SUCCESS)
    }
}

impl Pass for Queues {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        match command {
            CreateSemaphore | SignalSemaphore | DestroySemaphore => self.backlog.is_some(),
            GetDeviceQueue | GetDeviceQueue2 | CreateCommandPool | AllocateCommandBuffers => true,
            CreateBuffer | CreateImage | CreateSwapchainKHR => true,
            CmdPipelineBarrier | CmdPipelineBarrier2 | CmdSetEvent2 | CmdWaitEvents | CmdWaitEvents2 => true,
            _ => self.backlog.is_some() && takes_queue(command) && command.def().class != Class::Query,
        }
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        use Command::*;
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                GetDeviceQueue | GetDeviceQueue2 => self.get(command, args, below),
                CreateSemaphore | SignalSemaphore | DestroySemaphore => self.on_semaphore(command, args, below),
                CreateCommandPool => {
                    let family = &mut pass::pointee::<vk::CommandPoolCreateInfo>(args[1])?.queue_family_index;
                    let real =
                        self.mapping.family(*family).ok_or_else(|| Error::invalid("there is no such queue family"))?;
                    let captured = std::mem::replace(family, real);
                    let returned = below.forward_raw(command, args)?;
                    self.pools.insert(*pass::pointee(args[3])?, captured);
                    Ok(returned)
                }
                AllocateCommandBuffers => {
                    let info = *pass::pointee::<vk::CommandBufferAllocateInfo>(args[1])?;
                    let returned = below.forward_raw(command, args)?;
                    let buffers = raw::slice(args[2] as *const vk::CommandBuffer, info.command_buffer_count);
                    let family = self.pools.get(&info.command_pool).copied().unwrap_or_default();
                    self.buffers.extend(buffers.iter().map(|buffer| (*buffer, family)));
                    Ok(returned)
                }
                _ if takes_queue(command) => self.on_queue(command, args, below),
                _ => {
                    let recording = self.buffers.get(&Handle::from_raw(args[0])).copied();
                    let mut rewrite = families::Rewrite { mapping: &self.mapping, recording, merged: false };
                    walk::inputs(command, args, &mut rewrite);
                    if rewrite.merged && command == CmdPipelineBarrier {
                        let all = u64::from(vk::PipelineStageFlags::ALL_COMMANDS.as_raw());
                        (args[1], args[2]) = (args[1] | all, args[2] | all);
                    }
                    below.forward_raw(command, args)
                }
            }
        }
    }
}

//! Gives each draw descriptors that this device can take, in place of pushed, null and misaligned ones.
//!
//! The commands of a command buffer are held until it is submitted, when it is known what its sets hold and what its
//! shaders use. Then they are [sent down](emit). A draw that reaches a descriptor which the driver cannot have gets a
//! [set of the pass's own](sets), in which
//!
//! - a range at a misaligned offset is a *mirror*: an aligned copy that is filled before the dispatch or the render
//!   pass, and copied back after it if a shader writes to it;
//! - a null descriptor is a [stand-in](stand_ins) that is cleared at the same point;
//! - there is only what is alive and used, if the set has [flags](super::indexing) that the device lacks.
//!
//! The same copies keep alike the buffers that overlapped in capture and that the memory pass had to part. A command
//! buffer is sent down again if it is submitted again after any of this has changed.

mod emit;
mod merge;
mod objects;
mod scope;
mod scratch;
mod sets;
mod stand_ins;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use ash::vk::{self, Handle};
use emit::{Emitted, Emitter};
use merge::Merge;
use objects::{Buffer, Objects, Program, Span};
use scratch::Scratch;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{Class, ImageFormat};

use super::decisions::Lowering;
use super::survey::Alignments;
use super::zeros::Zeros;
use super::{catalog, pipelines};
use crate::device::DevicePlan;
use crate::held::HeldCalls;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::recordings::{self, Recordings};
use crate::{Error, Result, slots};

/// Secondary command buffers may run others, but not without end.
const DEEPEST_NESTING: u32 = 32;

pub fn plan(plan: &mut DevicePlan<'_>, lowering: &Lowering) -> Result<Option<Box<dyn Pass>>> {
    if !lowering.rebuilds_sets() {
        return Ok(None);
    }
    let (lacks_push, lacks_nulls) = (lowering.push_descriptors, lowering.found.null_descriptors);
    if lacks_push {
        plan.report.adapt("push descriptors: they are written to sets");
    }
    if lacks_nulls {
        plan.report.adapt("null descriptors: they are replaced by small resources that hold zeros");
        // A shader may read a null resource anywhere.
        let clashes = plan.fit.offer.property("robustBufferAccessUpdateAfterBind") == Some(0.0)
            && plan.fit.needs.enabled_features.iter().any(|name| name.ends_with("BufferUpdateAfterBind"));
        for feature in ["robustImageAccess"].into_iter().chain((!clashes).then_some("robustBufferAccess")) {
            if plan.fit.offer.has_feature(feature) {
                plan.enable_feature(feature);
            }
        }
    }
    if lowering.found.misaligned_offsets {
        plan.report.adapt("offsets: descriptors that are not aligned enough for this device use aligned copies");
    }
    let indexing = lowering.indexing;
    indexing.report(plan);
    Ok(Some(Box::new(Draws {
        objects: Objects::new(Alignments::new(plan), indexing, lacks_nulls),
        can_push: !lacks_push,
        recordings: Recordings::default(),
        spare: Vec::new(),
        merge: None,
        zeros: Zeros::default(),
    })))
}

#[derive(Default)]
struct Recording {
    /// Empty for a command buffer that a higher pass began straight on the driver.
    held: HeldCalls,
    flags: vk::CommandBufferUsageFlags,
    secondaries: Vec<u64>,
    scratch: Option<Scratch>,
    sent: Option<Sent>,
}

/// What the driver's command buffer was recorded from.
struct Sent {
    emitted: Rc<Emitted>,
    secondaries: BTreeMap<u64, Rc<Emitted>>,
    alias_changes: u64,
    time: u64,
}

struct Draws {
    objects: Objects,
    can_push: bool,
    recordings: Recordings<Recording>,
    spare: Vec<Scratch>,
    merge: Option<Merge>,
    zeros: Zeros,
}

impl Draws {
    /// Sends a command buffer down, after those that it runs, unless the driver has it as it must be now.
    fn prepare(&mut self, commands: u64, depth: u32, below: &mut Below<'_>) -> Result<Option<Rc<Emitted>>> {
        if depth > DEEPEST_NESTING {
            return Err(Error::invalid("a command buffer runs itself"));
        }
        let mut secondaries = BTreeMap::new();
        for secondary in self.recordings.of(commands).secondaries.clone() {
            secondaries.extend(self.prepare(secondary, depth + 1, below)?.map(|emitted| (secondary, emitted)));
        }
        let (recording, alias_changes) =
            (self.recordings.of(commands), below.placement().map_or(0, |placement| placement.alias_changes()));
        if recording.held.calls().is_empty() {
            return Ok(None);
        }
        if let Some(sent) = &recording.sent {
            if sent.alias_changes == alias_changes
                && (sent.time == self.objects.time || sent.emitted.changeable.is_empty())
                && sent.emitted.changeable.values().all(|(set, updates)| set.contents.updates.get() == *updates)
                && sent.secondaries.values().zip(secondaries.values()).all(|(then, now)| Rc::ptr_eq(then, now))
            {
                return Ok(Some(sent.emitted.clone()));
            }
            if recording.flags.contains(vk::CommandBufferUsageFlags::SIMULTANEOUS_USE) {
                // SAFETY: the device is live.
                unsafe { below.run(DeviceWaitIdle, &slots![below.device()]) }?;
            }
        }
        let scratch = recording.scratch.get_or_insert_with(|| self.spare.pop().unwrap_or_default());
        let continues_pass = depth > 0 && recording.flags.contains(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE);
        // SAFETY: the program submits the command buffer, so the device is done with it and its objects are alive.
        let emitted = unsafe {
            scratch.reset(below.driver());
            let (objects, can_push, merge) = (&self.objects, self.can_push, &mut self.merge);
            let mut emitter = Emitter { commands, objects, can_push, merge, scratch, secondaries: &secondaries, below };
            Rc::new(emitter.emit(recording.held.calls(), continues_pass)?)
        };
        recording.sent = Some(Sent { emitted: emitted.clone(), secondaries, alias_changes, time: self.objects.time });
        Ok(Some(emitted))
    }

    unsafe fn submit(&mut self, command: Command, args: &Args, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the arguments are this command's.
        let submitted: Vec<_> = unsafe {
            if command == QueueSubmit {
                let batches = raw::slice(args[2] as *const vk::SubmitInfo, args[1] as u32).iter();
                batches.flat_map(|it| raw::slice(it.p_command_buffers, it.command_buffer_count)).copied().collect()
            } else {
                let batches = raw::slice(args[2] as *const vk::SubmitInfo2, args[1] as u32).iter();
                let infos = batches.flat_map(|it| raw::slice(it.p_command_buffer_infos, it.command_buffer_info_count));
                infos.map(|info| info.command_buffer).collect()
            }
        };
        submitted.into_iter().try_for_each(|commands| self.prepare(commands.as_raw(), 0, below).map(drop))
    }

    /// Keeps the memory of a recording that has ended for a later one.
    fn recycle(&mut self, recording: Recording, below: &Below<'_>) {
        let Some(mut scratch) = recording.scratch else { return };
        // SAFETY: the program ended the recording, so the device is done with it.
        unsafe { scratch.reset(below.driver()) };
        self.spare.extend(scratch.has_memory().then_some(scratch));
    }

    unsafe fn record(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                CmdExecuteCommands => {
                    self.recordings.of(args[0]).secondaries.extend(raw::slice(args[2] as *const u64, args[1] as u32));
                }
                BeginCommandBuffer => {
                    let flags = pass::pointee::<vk::CommandBufferBeginInfo>(args[1])?.flags;
                    let ended =
                        std::mem::replace(self.recordings.of(args[0]), Recording { flags, ..Recording::default() });
                    self.recycle(ended, below);
                }
                _ if self.objects.lacks_nulls => drop(self.zeros.replace(command, args, below.driver())?),
                _ => {}
            }
            let held = &mut self.recordings.of(args[0]).held;
            if command != BeginCommandBuffer && held.calls().is_empty() {
                return below.forward_raw(command, args);
            }
            held.push(command, args);
        }
        Ok(SUCCESS)
    }

    unsafe fn create_buffer(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkCreateBuffer`.
        unsafe {
            let info = pass::pointee::<vk::BufferCreateInfo>(args[1])?;
            match raw::find_mut::<vk::BufferUsageFlags2CreateInfoKHR>(info.p_next) {
                Some(it) => it.usage |= vk::BufferUsageFlags2KHR::TRANSFER_SRC | vk::BufferUsageFlags2KHR::TRANSFER_DST,
                None => info.usage |= vk::BufferUsageFlags::TRANSFER_SRC | vk::BufferUsageFlags::TRANSFER_DST,
            }
            let (size, returned) = (info.size, below.forward_raw(CreateBuffer, args)?);
            let handle = *pass::pointee(args[3])?;
            self.objects.buffers.insert(
                handle,
                Rc::new(Buffer { handle, size, alive: Cell::new(true), copied_in_case: Cell::new(false) }),
            );
            Ok(returned)
        }
    }

    unsafe fn create_view(&mut self, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are those of `vkCreateBufferView`.
        unsafe {
            let info = pass::pointee::<vk::BufferViewCreateInfo>(args[1])?;
            let view =
                self.objects.buffers.get(&info.buffer).map(|it| (Span::new(it, info.offset, info.range), info.format));
            // No descriptor of this view reaches the driver, so any legal range will do.
            if !info.offset.is_multiple_of(self.objects.alignments.texel) {
                (info.offset, info.range) = (0, ImageFormat::of(info.format).map_or(1, |it| it.block_bytes.into()));
            }
            let returned = below.forward_raw(CreateBufferView, args)?;
            self.objects.views.extend(Some(*pass::pointee::<vk::BufferView>(args[3])?).zip(view));
            Ok(returned)
        }
    }

    /// Notes what the shaders of a module, of pipelines or of shader objects use.
    unsafe fn create_programs(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let objects = &mut self.objects;
        // SAFETY: the arguments are this command's, and the outputs are read once it has filled them.
        unsafe {
            let programs: Vec<(*const u64, Program)> = match command {
                CreateShaderModule => vec![(args[3] as _, Program::of(pipelines::code(pass::pointee(args[1])?)))],
                CreateShadersEXT => {
                    let infos =
                        raw::slice(args[2] as *const vk::ShaderCreateInfoEXT, args[1] as u32).iter().enumerate();
                    let code =
                        |info: &vk::ShaderCreateInfoEXT| raw::slice(info.p_code.cast(), (info.code_size / 4) as u32);
                    infos
                        .map(|(index, info)| ((args[4] as *const u64).wrapping_add(index), Program::of(code(info))))
                        .collect()
                }
                _ => pipelines::infos(command, args)
                    .iter()
                    .map(|info| (info.made.cast(), objects.program(info)))
                    .collect(),
            };
            let returned = below.forward_raw(command, args)?;
            for (made, program) in programs {
                let handle = *pass::pointee::<u64>(made as u64)?;
                match command {
                    CreateShaderModule => drop(objects.modules.insert(Handle::from_raw(handle), program)),
                    CreateShadersEXT => drop(objects.shaders.insert(Handle::from_raw(handle), program)),
                    _ => drop(objects.pipelines.insert(Handle::from_raw(handle), Rc::new(program))),
                }
            }
            Ok(returned)
        }
    }
}

fn is_recorded(command: Command) -> bool {
    command.def().class == Class::Record || matches!(command, BeginCommandBuffer | EndCommandBuffer)
}

impl Pass for Draws {
    fn claims(&self, command: Command) -> bool {
        match command {
            CreateBuffer | DestroyBuffer | CreateBufferView | DestroyBufferView | UpdateDescriptorSets => true,
            CreateShaderModule | DestroyShaderModule | CreateShadersEXT | DestroyShaderEXT | DestroyPipeline => true,
            CreateCommandPool | QueueSubmit | QueueSubmit2 | DestroyImageView | DestroySampler => true,
            _ => [is_recorded, recordings::follows, catalog::follows, pipelines::is_creation]
                .iter()
                .any(|is| is(command)),
        }
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let objects = &mut self.objects;
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                _ if is_recorded(command) => return self.record(command, args, below),
                QueueSubmit | QueueSubmit2 => self.submit(command, args, below)?,
                UpdateDescriptorSets => {
                    let writes = raw::slice(args[2] as *const _, args[1] as u32).iter();
                    let writes: Vec<_> = writes.flat_map(|write| objects.write(write, below.arena())).collect();
                    raw::slice(args[4] as *const _, args[3] as u32).iter().for_each(|copy| objects.copy(copy));
                    [args[1], args[2]] = slots![writes.len(), below.arena().copy(&writes)];
                }
                CreateCommandPool => {
                    let info = pass::pointee::<vk::CommandPoolCreateInfo>(args[1])?;
                    info.flags |= vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER;
                }
                CreateDescriptorSetLayout => {
                    let (indexing, can_push) = (objects.indexing, self.can_push);
                    return objects.catalog.create_set_layout(args, below, |info, _| {
                        if !can_push {
                            info.flags &= !vk::DescriptorSetLayoutCreateFlags::PUSH_DESCRIPTOR_KHR;
                        }
                        indexing.strip(info);
                        Ok(())
                    });
                }
                CreateBuffer => return self.create_buffer(args, below),
                CreateBufferView => return self.create_view(args, below),
                DestroyBuffer | DestroyBufferView | DestroyImageView | DestroySampler => {
                    let buffer = objects.buffers.get(&Handle::from_raw(args[1])).filter(|_| command == DestroyBuffer);
                    if buffer.is_some_and(|buffer| buffer.copied_in_case.get()) {
                        below.run(DeviceWaitIdle, &args[..1])?;
                    }
                    objects.destroy(command, args[1]);
                }
                DestroyShaderModule => drop(objects.modules.remove(&Handle::from_raw(args[1]))),
                DestroyShaderEXT => drop(objects.shaders.remove(&Handle::from_raw(args[1]))),
                DestroyPipeline => drop(objects.pipelines.remove(&Handle::from_raw(args[1]))),
                _ if catalog::follows(command) => return objects.catalog.forward(command, args, below),
                _ if recordings::follows(command) => {
                    self.recordings
                        .forward(command, args, below)?
                        .into_iter()
                        .for_each(|ended| self.recycle(ended, below));
                    return Ok(SUCCESS);
                }
                _ => return self.create_programs(command, args, below),
            }
            below.forward_raw(command, args)
        }
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.objects.catalog.sweep(false, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        let in_use = self.recordings.values_mut().filter_map(|recording| recording.scratch.take());
        // SAFETY: the device is idle.
        unsafe {
            in_use.chain(self.spare.drain(..)).for_each(|scratch| scratch.destroy(below.driver()));
            self.merge.take().into_iter().for_each(|merge| merge.destroy(below.driver()));
            self.zeros.destroy(below.driver());
        }
        self.objects.catalog.sweep(true, below)
    }
}

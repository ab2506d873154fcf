//! Gives each draw descriptors that this device can take, in place of pushed, null and misaligned ones.
//!
//! The commands of a command buffer are held until it is submitted, when it is known what its sets hold and what its
//! shaders use. Then they are [sent down](emit). A draw that accesses a descriptor which the driver cannot have gets a
//! [set of the pass's own](sets), in which
//!
//! - a range at a misaligned offset is an aligned [copy](copies), which is filled before the dispatch or the render
//!   pass, and copied back after it if a shader writes to it;
//! - a null descriptor is a [dummy resource](dummies) that is cleared at the same point;
//! - there is only what is alive and used, if the set has [flags](super::indexing) that the device lacks.
//!
//! The same copies synchronize aliased buffers that the memory pass could not let overlap. A command buffer is sent down
//! again if it is submitted again after any of this has changed.

mod bound;
mod copies;
mod dummies;
mod emit;
mod merge;
mod objects;
mod programs;
mod progress;
mod scope;
mod scratch;
mod sets;

use std::collections::BTreeMap;
use std::rc::Rc;

use ash::vk;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::HeldCalls;
use vkreplay_state::order::Submission;

use self::emit::{Emitted, Emitter};
use self::merge::Merge;
use self::objects::Objects;
use self::programs::Programs;
use self::scratch::Scratch;
use super::alignments::Alignments;
use super::catalog;
use super::decisions::Lowering;
use super::zeros::Zeros;
use crate::pass::{Below, Call, Outgoing, Pass, SUCCESS, Structure};
use crate::recordings::{self, ByCommandBuffer};
use crate::setup::DevicePlan;
use crate::{Error, Result};

/// Secondary command buffers may execute others, but not without end.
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
        plan.report.adapt("null descriptors: they are replaced by small dummy resources that hold zeros");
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
        programs: Programs::default(),
        recordings: ByCommandBuffer::default(),
        spare: Vec::new(),
        merge: None,
        zeros: Zeros::default(),
    })))
}

#[derive(Default)]
struct Recording {
    /// Empty for a command buffer that a higher pass began straight on the driver.
    held: HeldCalls,
    secondaries: Vec<vk::CommandBuffer>,
    scratch: Option<Scratch>,
    sent: Option<Sent>,
}

/// What the driver's command buffer was recorded from.
struct Sent {
    emitted: Rc<Emitted>,
    secondaries: BTreeMap<vk::CommandBuffer, Rc<Emitted>>,
    alias_changes: u64,
    time: u64,
}

struct Draws {
    objects: Objects,
    programs: Programs,
    can_push: bool,
    recordings: ByCommandBuffer<Recording>,
    spare: Vec<Scratch>,
    merge: Option<Merge>,
    zeros: Zeros,
}

impl Draws {
    /// Sends a command buffer down, after those that it executes, unless the driver has it as it must be now.
    fn prepare(
        &mut self,
        commands: vk::CommandBuffer,
        depth: u32,
        below: &mut Below<'_>,
    ) -> Result<Option<Rc<Emitted>>> {
        if depth > DEEPEST_NESTING {
            return Err(Error::invalid("a command buffer executes itself"));
        }
        let mut secondaries = BTreeMap::new();
        for secondary in self.recordings.of(commands).secondaries.clone() {
            secondaries.extend(self.prepare(secondary, depth + 1, below)?.map(|emitted| (secondary, emitted)));
        }
        let usage = self.recordings.get(commands).map(|it| it.usage).unwrap_or_default();
        let (recording, alias_changes) =
            (self.recordings.of(commands), below.placement().map_or(0, |placement| placement.alias_changes()));
        if recording.held.is_empty() {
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
            // Any other command buffer cannot be pending while the program submits it.
            if usage.contains(vk::CommandBufferUsageFlags::SIMULTANEOUS_USE) {
                below.device_wait_idle()?;
            }
        }
        let scratch = recording.scratch.get_or_insert_with(|| self.spare.pop().unwrap_or_default());
        scratch.reset(below.driver())?;
        let continues_pass = depth > 0 && usage.contains(vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE);
        let (objects, programs, can_push, merge) = (&self.objects, &self.programs, self.can_push, &mut self.merge);
        let mut emitter =
            Emitter { commands, objects, programs, can_push, merge, scratch, secondaries: &secondaries, below };
        let emitted = Rc::new(emitter.emit(&recording.held, continues_pass)?);
        recording.sent = Some(Sent { emitted: emitted.clone(), secondaries, alias_changes, time: self.objects.time });
        Ok(Some(emitted))
    }

    /// Keeps the memory of discarded recordings for later ones.
    fn recycle(&mut self, discarded: Vec<Recording>, below: &Below<'_>) -> Result<()> {
        for mut scratch in discarded.into_iter().filter_map(|recording| recording.scratch) {
            scratch.reset(below.driver())?;
            self.spare.extend(scratch.has_memory().then_some(scratch));
        }
        Ok(())
    }

    fn record(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let commands = call.command_buffer().unwrap_or_default();
        match call {
            Call::CmdExecuteCommands(call) => self.recordings.of(commands).secondaries.extend(call.command_buffers()),
            Call::BeginCommandBuffer(_) => {
                let discarded = self.recordings.observe(call);
                self.recycle(discarded, below)?;
            }
            _ if self.objects.lacks_nulls => drop(self.zeros.replace_nulls(call, below.driver())?),
            _ => {}
        }
        let held = &mut self.recordings.of(commands).held;
        if call.command() != BeginCommandBuffer && held.is_empty() {
            return below.forward(call);
        }
        held.push(call);
        Ok(SUCCESS)
    }
}

fn is_recorded(command: Command) -> bool {
    command.def().class == Class::Record || matches!(command, BeginCommandBuffer | EndCommandBuffer)
}

impl Pass for Draws {
    fn claims(&self, command: Command) -> bool {
        match command {
            CreateBuffer | DestroyBuffer | CreateBufferView | DestroyBufferView | UpdateDescriptorSets => true,
            CreateCommandPool | QueueSubmit | QueueSubmit2 | DestroyImageView | DestroySampler => true,
            _ => [is_recorded, recordings::follows, catalog::follows, programs::follows].iter().any(|is| is(command)),
        }
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let (objects, command) = (&mut self.objects, call.command());
        match call {
            _ if is_recorded(command) => return self.record(call, below),
            Call::UpdateDescriptorSets(call) => objects.update(call, below.arena()),
            Call::CreateCommandPool(call) => {
                call.create_info().edit(|info| info.flags |= vk::CommandPoolCreateFlags::RESET_COMMAND_BUFFER)
            }
            Call::CreateDescriptorSetLayout(call) => {
                return objects.catalog.create_set_layout(call, below, |info, _| {
                    if !self.can_push {
                        info.edit(|info| info.flags &= !vk::DescriptorSetLayoutCreateFlags::PUSH_DESCRIPTOR_KHR);
                    }
                    objects.indexing.strip(info);
                    Ok(())
                });
            }
            Call::CreateBuffer(call) => return objects.create_buffer(call, below),
            Call::CreateBufferView(call) => return objects.create_view(call, below),
            Call::DestroyBuffer(call) => objects.forget_buffer(call.buffer(), below)?,
            Call::DestroyBufferView(call) => objects.forget_view(call.buffer_view()),
            Call::DestroyImageView(call) => objects.forget(call.image_view()),
            Call::DestroySampler(call) => objects.forget(call.sampler()),
            _ if catalog::follows(command) => return objects.catalog.forward(call, below),
            _ if programs::follows(command) => {
                return self.programs.forward(call, &objects.catalog.pipeline_layouts, below);
            }
            _ if recordings::follows(command) => {
                let discarded = recordings::forward(&mut self.recordings, call, below)?;
                return self.recycle(discarded, below).map(|()| SUCCESS);
            }
            _ => {
                for batch in Submission::of(call).into_iter().flat_map(Submission::batches) {
                    batch.command_buffers().try_for_each(|commands| self.prepare(commands, 0, below).map(drop))?;
                }
            }
        }
        below.forward(call)
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.objects.catalog.destroy_retired(false, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        let in_use = self.recordings.values_mut().filter_map(|recording| recording.scratch.take());
        in_use.chain(self.spare.drain(..)).try_for_each(|scratch| scratch.destroy(below.driver()))?;
        self.merge.take().map_or(Ok(()), |merge| merge.destroy(below.driver()))?;
        self.zeros.destroy(below.driver());
        self.objects.catalog.destroy_retired(true, below)
    }
}

//! Sends the held commands of one command buffer down, with the sets and the copies that its draws need.

use std::collections::BTreeMap;
use std::rc::Rc;

use ash::vk::{self, Handle, PipelineBindPoint as Point};
use vkreplay_formats::typed::HeldCalls;
use vkreplay_state::{effects, generated_commands};

use super::bound::Bound;
use super::copies::Copier;
use super::merge::Merge;
use super::objects::{Objects, Set};
use super::programs::Programs;
use super::progress::{self, Progress, Ranges};
use super::scope::Scope;
use super::scratch::Scratch;
use super::sets::{Resolved, Resolver, Source, is_changeable};
use crate::Result;
use crate::pass::{Below, Call, Outgoing};

/// What a command buffer was recorded from, and what its primary must do for it.
#[derive(Default)]
pub struct Emitted {
    /// The sets that may change while they are bound, each with its count of updates.
    pub changeable: BTreeMap<vk::DescriptorSet, (Rc<Set>, u64)>,
    /// A secondary command buffer inside a render pass leaves these two to its primary.
    scope: Scope,
    written: Ranges,
}

pub struct Emitter<'a, 'b> {
    pub commands: vk::CommandBuffer,
    pub objects: &'a Objects,
    pub programs: &'a Programs,
    pub can_push: bool,
    pub merge: &'a mut Option<Merge>,
    pub scratch: &'a mut Scratch,
    pub secondaries: &'a BTreeMap<vk::CommandBuffer, Rc<Emitted>>,
    pub below: &'a mut Below<'b>,
}

enum Waiting<'c> {
    Held(Call<'c>),
    Set { point: Point, layout: vk::PipelineLayout, number: u32, resolved: Rc<Resolved> },
}

#[derive(Default)]
struct State<'c> {
    points: BTreeMap<Point, Bound>,
    /// The commands of the open scope, which must wait for the copies that go before them.
    waiting: Vec<Waiting<'c>>,
    progress: Progress,
    emitted: Emitted,
}

impl State<'_> {
    fn at(&mut self, point: Point) -> &mut Bound {
        self.points.entry(point).or_default()
    }
}

impl<'b> Emitter<'_, 'b> {
    /// The calls must be a whole recording whose objects are alive, and the device done with the command buffer.
    pub fn emit(&mut self, calls: &HeldCalls, continues_pass: bool) -> Result<Emitted> {
        let mut state = State { progress: Progress::new(continues_pass), ..State::default() };
        for call in calls.iter() {
            match call {
                Call::BeginCommandBuffer(_) => {}
                Call::EndCommandBuffer(_) if continues_pass => self.flush(&mut state)?,
                Call::EndCommandBuffer(_) => self.finish_scope(&mut state)?,
                _ => {
                    self.command(&mut state, call)?;
                    continue;
                }
            }
            self.below.send(call)?;
        }
        Ok(Emitted { written: state.progress.written, ..state.emitted })
    }

    fn copier(&mut self) -> Copier<'_, 'b> {
        Copier { commands: self.commands, scratch: self.scratch, below: self.below }
    }

    fn flush(&mut self, state: &mut State<'_>) -> Result<()> {
        let (commands, below) = (self.commands, &mut *self.below);
        state.waiting.drain(..).try_for_each(|waiting| match waiting {
            Waiting::Held(call) => below.send(call).map(drop),
            Waiting::Set { point, layout, number, resolved } => match &*resolved {
                Resolved::Set(set, offsets) => {
                    below.cmd_bind_descriptor_sets(commands, point, layout, number, &[*set], offsets)
                }
                Resolved::Push(writes) => {
                    let writes: Vec<_> = writes.iter().map(|it| it.to_set(Default::default(), below.arena())).collect();
                    below.cmd_push_descriptor_set(commands, point, layout, number, &writes)
                }
            },
        })
    }

    fn command<'c>(&mut self, state: &mut State<'c>, call: Call<'c>) -> Result<()> {
        match call {
            // The driver gets these when a draw uses them.
            Call::CmdBindDescriptorSets(it) if state.at(it.pipeline_bind_point()).bind_sets(it, self.objects) => {
                return Ok(());
            }
            Call::CmdPushDescriptorSet(it) if state.at(it.pipeline_bind_point()).push(it, self.objects) => {
                return Ok(());
            }
            Call::CmdBindPipeline(it) => state.at(it.pipeline_bind_point()).bind_pipeline(it.pipeline(), self.programs),
            Call::CmdBindShadersEXT(it) => {
                for (index, stage) in it.stages().iter().enumerate() {
                    let point = if stage == vk::ShaderStageFlags::COMPUTE { Point::COMPUTE } else { Point::GRAPHICS };
                    state.at(point).bind_shader(stage, it.shaders().at(index), self.programs);
                }
            }
            // These take the place of any set.
            Call::CmdSetDescriptorBufferOffsetsEXT(it) => state.at(it.pipeline_bind_point()).forget_sent(),
            Call::CmdExecuteCommands(it) => {
                for secondary in it.command_buffers().iter().filter_map(|it| self.secondaries.get(&it)) {
                    state.emitted.scope.add(&secondary.scope);
                    progress::add(&mut state.progress.written, &secondary.written);
                }
                state.points.clear();
            }
            // Only the bound shaders are known here, and the others may use other descriptors.
            Call::CmdExecuteGeneratedCommandsEXT(it)
                if !it.generated_commands_info().indirect_execution_set().is_null() =>
            {
                self.below.report.lack("null descriptors or smaller alignments of descriptors, for an execution set");
                return self.below.report.verdict();
            }
            Call::CmdPreprocessGeneratedCommandsEXT(it) => {
                self.draw(state, generated_commands::bind_point(it.generated_commands_info().shader_stages()))?;
            }
            _ => match effects::bind_point(call) {
                Some(point) => self.draw(state, point)?,
                None => state.progress.observe(call),
            },
        }
        state.waiting.push(Waiting::Held(call));
        if state.progress.in_pass {
            return Ok(());
        }
        self.finish_scope(state)?;
        for (buffer, ranges) in std::mem::take(&mut state.progress.written) {
            ranges.iter().try_for_each(|range| self.copier().update_aliases(buffer, range).map(drop))?;
        }
        Ok(())
    }

    /// Sends the waiting commands, between the copies that they need.
    fn finish_scope(&mut self, state: &mut State<'_>) -> Result<()> {
        let (scope, resumed) = (std::mem::take(&mut state.emitted.scope), std::mem::take(&mut state.progress.resumed));
        state.points.values_mut().for_each(|bound| bound.unchanged = false);
        if scope.is_empty() {
            return self.flush(state);
        }
        if resumed || state.progress.in_pass {
            self.below.report.lack(
                "null descriptors or smaller alignments of descriptors, for a render pass that spans command buffers",
            );
            return self.below.report.verdict();
        }
        let originals = self.copier().before(&scope)?;
        self.flush(state)?;
        if !originals.is_empty() && self.merge.is_none() {
            *self.merge = Some(Merge::new(self.below.driver())?);
        }
        let mut copier = Copier { commands: self.commands, scratch: self.scratch, below: self.below };
        copier.after(&scope, &originals, self.merge.as_ref())?;
        if originals.is_empty() {
            return Ok(());
        }
        self.below.report.adapt("offsets: overlapping ranges that a shader writes are merged afterwards, word by word");
        if self.below.driver().has("VK_EXT_descriptor_buffer") {
            self.below.report.warn("merging overlapping ranges unbinds the descriptor buffers of compute shaders");
        }
        state.at(Point::COMPUTE).restore_compute(self.commands, self.below)
    }

    /// Binds each set that the draw's shaders use, with their own layout, unless the driver has it already.
    fn draw(&mut self, state: &mut State<'_>, point: Point) -> Result<()> {
        let bound = state.points.entry(point).or_default();
        let Some(program) = bound.program.clone().filter(|_| !bound.unchanged) else { return Ok(()) };
        let Some(layout) = program.layout.as_ref().or(bound.layout.as_ref()).cloned() else { return Ok(()) };
        bound.unchanged = true;
        let fits = |number: u32, source: &Source| {
            let expected = layout.sets.get(number as usize).and_then(Option::as_ref);
            expected.is_some_and(|expected| expected.definition.matches(&source.layout().definition))
        };
        // A set that the layout does not describe keeps its own, and goes first so as not to disturb the others.
        let used = bound.sources.iter().filter(|(number, _)| program.uses_in(**number).next().is_some());
        let mut used: Vec<_> = used.collect();
        used.sort_by_key(|(number, (source, _))| fits(**number, source));
        for (&number, (source, own_layout)) in used {
            let layout = if fits(number, source) { layout.handle } else { own_layout.handle };
            if std::mem::replace(&mut bound.sent_layout, layout) != layout {
                bound.sent.clear();
            }
            if let Source::Set(set, _) = source
                && is_changeable(set)
            {
                state.emitted.changeable.entry(set.handle).or_insert_with(|| (set.clone(), set.contents.updates.get()));
            }
            let (objects, can_push, scope) = (self.objects, self.can_push, &mut state.emitted.scope);
            let mut resolver = Resolver { objects, can_push, scratch: self.scratch, scope, below: self.below };
            let resolved = resolver.resolve(source, &program, number)?;
            let is_empty = matches!(&resolved, Resolved::Push(writes) if writes.is_empty());
            if !is_empty && bound.sent.get(&number).is_none_or(|sent| **sent != resolved) {
                let resolved = Rc::new(resolved);
                bound.sent.insert(number, resolved.clone());
                state.waiting.push(Waiting::Set { point, layout, number, resolved });
            }
        }
        Ok(())
    }
}

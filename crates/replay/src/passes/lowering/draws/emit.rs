//! Sends the held commands of one command buffer down, with the sets and the copies that its draws need.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use ash::vk::{self, Handle, PipelineBindPoint as Point};
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::{self, Args};
use vkreplay_model::draw_bind_point;

use super::merge::Merge;
use super::objects::{Objects, Program, Set, Slots, write_of};
use super::scope::{Recorder, Scope};
use super::scratch::Scratch;
use super::sets::{Binding, Resolver, Source, is_changeable};
use crate::held::deep_copy;
use crate::pass::{self, Below};
use crate::passes::lowering::catalog::PipelineLayout;
use crate::{Result, slots};

/// What the program has bound at one bind point, and what the driver has.
#[derive(Default)]
struct Bound {
    /// `None` for a pipeline that a higher pass made straight on the driver.
    program: Option<Rc<Program>>,
    shaders: BTreeMap<u32, vk::ShaderEXT>,
    /// The call that bound the program.
    call: Option<(Command, Args)>,
    /// Each with the layout that it was bound with.
    sources: BTreeMap<u32, (Source, Rc<PipelineLayout>)>,
    /// That of the latest call that bound or pushed.
    layout: Option<Rc<PipelineLayout>>,
    sent_layout: vk::PipelineLayout,
    sent: BTreeMap<u32, Binding>,
    /// Nothing has changed since the last draw of this scope.
    settled: bool,
}

/// What a command buffer was recorded from, and what its primary must do for it.
#[derive(Default)]
pub struct Emitted {
    /// The sets that may change while they are bound, each with its count of updates.
    pub changeable: BTreeMap<vk::DescriptorSet, (Rc<Set>, u64)>,
    /// Of a secondary command buffer inside a render pass.
    pub scope: Scope,
}

pub struct Emitter<'a, 'b> {
    pub commands: u64,
    pub objects: &'a Objects,
    pub can_push: bool,
    pub merge: &'a mut Option<Merge>,
    pub scratch: &'a mut Scratch,
    pub secondaries: &'a BTreeMap<u64, Rc<Emitted>>,
    pub below: &'a mut Below<'b>,
}

#[derive(Default)]
struct State {
    points: BTreeMap<Point, Bound>,
    /// The calls of the open scope, which must wait for the copies that go before them.
    waiting: Vec<(Command, Args)>,
    in_pass: bool,
    suspending: bool,
    /// The open scope began in an earlier command buffer.
    resumed: bool,
    emitted: Emitted,
}

impl Emitter<'_, '_> {
    /// # Safety
    /// The calls must be a whole recording whose objects are alive, and the device done with the command buffer.
    pub unsafe fn emit(&mut self, calls: &[(Command, Args)], continues_pass: bool) -> Result<Emitted> {
        let mut state = State { in_pass: continues_pass, ..State::default() };
        // SAFETY: the caller's promise.
        unsafe {
            for (command, args) in calls {
                match command {
                    BeginCommandBuffer => {}
                    EndCommandBuffer if continues_pass => self.flush(&mut state)?,
                    EndCommandBuffer => self.finish_scope(&mut state)?,
                    _ => {
                        self.call(&mut state, *command, args)?;
                        continue;
                    }
                }
                self.send(*command, args)?;
            }
        }
        Ok(state.emitted)
    }

    unsafe fn send(&mut self, command: Command, args: &Args) -> Result<()> {
        // SAFETY: the caller gives this command's arguments. The copy keeps them as they are for another time.
        unsafe {
            let copy = deep_copy(command, args, self.below.arena());
            self.below.run(command, &copy)
        }
    }

    unsafe fn flush(&mut self, state: &mut State) -> Result<()> {
        // SAFETY: each call came with its arguments.
        state.waiting.drain(..).try_for_each(|(command, args)| unsafe { self.send(command, &args) })
    }

    unsafe fn call(&mut self, state: &mut State, command: Command, args: &Args) -> Result<()> {
        let point = Point::from_raw(args[1] as i32);
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                CmdBindDescriptorSets => {
                    self.bind_sets(state, args);
                    return Ok(());
                }
                CmdPushDescriptorSet => {
                    self.push(state, args);
                    return Ok(());
                }
                CmdBindPipeline => {
                    let bound = state.points.entry(point).or_default();
                    bound.program = self.objects.pipelines.get(&Handle::from_raw(args[2])).cloned();
                    (bound.call, bound.settled) = (Some((command, *args)), false);
                    bound.shaders.clear();
                }
                CmdBindShadersEXT => self.bind_shaders(state, args),
                // These take the place of any set.
                CmdSetDescriptorBufferOffsetsEXT => state.points.entry(point).or_default().forget_sent(),
                CmdBeginRenderPass | CmdBeginRenderPass2 => (state.in_pass, state.suspending) = (true, false),
                CmdBeginRendering => {
                    let flags = pass::pointee::<vk::RenderingInfo>(args[1])?.flags;
                    state.resumed |= flags.contains(vk::RenderingFlags::RESUMING) && !state.in_pass;
                    (state.in_pass, state.suspending) = (true, flags.contains(vk::RenderingFlags::SUSPENDING));
                }
                CmdEndRenderPass | CmdEndRenderPass2 | CmdEndRendering | CmdEndRendering2KHR => {
                    state.in_pass = state.suspending;
                }
                CmdExecuteCommands => {
                    let secondaries = raw::slice(args[2] as *const u64, args[1] as u32).iter();
                    secondaries
                        .filter_map(|it| self.secondaries.get(it))
                        .for_each(|it| state.emitted.scope.add(&it.scope));
                    state.points.clear();
                }
                _ => {
                    if let Some(point) = draw_bind_point(command) {
                        self.draw(state, point)?;
                    }
                }
            }
            state.waiting.push((command, *args));
            if state.in_pass {
                return Ok(());
            }
            self.finish_scope(state)?;
            for (buffer, range) in transferred(command, args)? {
                Recorder { commands: self.commands, scratch: self.scratch, below: self.below }.share(buffer, range)?;
            }
        }
        Ok(())
    }

    /// Sends the waiting calls, between the copies that they need.
    unsafe fn finish_scope(&mut self, state: &mut State) -> Result<()> {
        let (scope, resumed) = (std::mem::take(&mut state.emitted.scope), std::mem::take(&mut state.resumed));
        state.points.values_mut().for_each(|bound| bound.settled = false);
        if scope.is_empty() {
            // SAFETY: the caller's promise.
            return unsafe { self.flush(state) };
        }
        if resumed || state.in_pass {
            self.below.report.lack(
                "null descriptors or smaller alignments of descriptors, for a render pass that spans command buffers",
            );
            return self.below.report.verdict();
        }
        let originals = Recorder { commands: self.commands, scratch: self.scratch, below: self.below }.open(&scope)?;
        // SAFETY: the caller's promise.
        unsafe { self.flush(state) }?;
        if !originals.is_empty() && self.merge.is_none() {
            *self.merge = Some(Merge::new(self.below.driver())?);
        }
        let mut recorder = Recorder { commands: self.commands, scratch: self.scratch, below: self.below };
        recorder.close(&scope, &originals, self.merge.as_ref())?;
        if originals.is_empty() {
            return Ok(());
        }
        self.below.report.adapt("offsets: overlapping ranges that a shader writes are merged afterwards, word by word");
        if self.below.driver().has("VK_EXT_descriptor_buffer") {
            self.below.report.warn("merging overlapping ranges unbinds the descriptor buffers of compute shaders");
        }
        let compute = state.points.entry(Point::COMPUTE).or_default();
        compute.forget_sent();
        // SAFETY: it is an earlier call of this recording.
        compute.call.map_or(Ok(()), |(command, args)| unsafe { self.send(command, &args) })
    }

    unsafe fn bind_shaders(&self, state: &mut State, args: &Args) {
        // SAFETY: the arguments are those of `vkCmdBindShadersEXT`.
        let (stages, shaders) = unsafe {
            (
                raw::slice(args[2] as *const u32, args[1] as u32),
                raw::slice(args[3] as *const vk::ShaderEXT, args[1] as u32),
            )
        };
        for (index, stage) in stages.iter().enumerate() {
            let point = if *stage == vk::ShaderStageFlags::COMPUTE.as_raw() { Point::COMPUTE } else { Point::GRAPHICS };
            let (bound, mut program) = (state.points.entry(point).or_default(), Program::default());
            bound.shaders.insert(*stage, shaders.get(index).copied().unwrap_or_default());
            bound.shaders.values().filter_map(|shader| self.objects.shaders.get(shader)).for_each(|it| program.add(it));
            (bound.program, bound.settled) = (Some(Rc::new(program)), false);
            // Only the compute stage may be bound again, since the other stages of this call may have changed by then.
            let only = slots![
                args[0],
                1,
                args[2] + 4 * index as u64,
                if args[3] == 0 { 0 } else { args[3] + 8 * index as u64 }
            ];
            bound.call = Some((CmdBindShadersEXT, dispatch::args(&only)));
        }
    }

    unsafe fn bind_sets(&self, state: &mut State, args: &Args) {
        // SAFETY: the arguments are those of `vkCmdBindDescriptorSets`.
        let (handles, mut offsets) = unsafe {
            (
                raw::slice(args[5] as *const vk::DescriptorSet, args[4] as u32),
                raw::slice(args[7] as *const u32, args[6] as u32),
            )
        };
        let (bound, catalog) =
            (state.points.entry(Point::from_raw(args[1] as i32)).or_default(), &self.objects.catalog);
        let layout = catalog.pipeline_layouts.get(&Handle::from_raw(args[2]));
        let Some(layout) =
            layout.filter(|_| !handles.iter().any(|set| !set.is_null() && !catalog.sets.contains_key(set)))
        else {
            // A higher pass made these straight on the driver.
            bound.forget_sent();
            return state.waiting.push((CmdBindDescriptorSets, *args));
        };
        (bound.layout, bound.settled) = (Some(layout.clone()), false);
        for (number, set) in (args[3] as u32..u32::MAX).zip(handles) {
            let Some(set) = catalog.sets.get(set) else { continue };
            let own = offsets.split_off(..set.layout.model.dynamic_count() as usize).unwrap_or_default();
            bound.sources.insert(number, (Source::Set(set.clone(), own.to_vec()), layout.clone()));
        }
    }

    unsafe fn push(&self, state: &mut State, args: &Args) {
        let (bound, number) = (state.points.entry(Point::from_raw(args[1] as i32)).or_default(), args[3] as u32);
        let layout = self.objects.catalog.pipeline_layouts.get(&Handle::from_raw(args[2]));
        let Some((layout, set_layout)) = layout.and_then(|it| Some((it, it.sets.get(number as usize)?.clone()?)))
        else {
            bound.forget_sent();
            return state.waiting.push((CmdPushDescriptorSet, *args));
        };
        let mut slots = match bound.sources.remove(&number) {
            Some((Source::Pushed(earlier, slots), _)) if earlier.model.matches(&set_layout.model) => slots,
            _ => Slots::new(),
        };
        // SAFETY: the arguments are those of `vkCmdPushDescriptorSet`.
        unsafe {
            for write in raw::slice(args[5] as *const vk::WriteDescriptorSet, args[4] as u32) {
                let spans =
                    set_layout.model.spans(write.dst_binding, write.dst_array_element, write.descriptor_count, 0);
                let places = spans
                    .flat_map(|span| (span.first..span.first + span.count).map(move |at| (span.binding.number, at)));
                slots.extend(places.zip(self.objects.slots(write)));
            }
        }
        (bound.layout, bound.settled) = (Some(layout.clone()), false);
        bound.sources.insert(number, (Source::Pushed(set_layout, slots), layout.clone()));
    }

    /// Binds each set that the draw's shaders use, with their own layout, unless the driver has it already.
    fn draw(&mut self, state: &mut State, point: Point) -> Result<()> {
        let bound = state.points.entry(point).or_default();
        let Some(program) = bound.program.clone().filter(|_| !bound.settled) else { return Ok(()) };
        let Some(layout) = program.layout.as_ref().or(bound.layout.as_ref()).cloned() else { return Ok(()) };
        bound.settled = true;
        let is_used = |number: u32| program.uses.range((number, 0)..=(number, u32::MAX)).next().is_some();
        let fits = |number: u32, source: &Source| {
            let expected = layout.sets.get(number as usize).and_then(Option::as_ref);
            expected.is_some_and(|expected| expected.model.matches(&source.layout().model))
        };
        // A set that the layout does not describe keeps its own, and goes first so as not to disturb the others.
        let mut used: Vec<_> = bound.sources.iter().filter(|(number, _)| is_used(**number)).collect();
        used.sort_by_key(|(number, (source, _))| fits(**number, source));
        for (&number, (source, own_layout)) in used {
            let layout = if fits(number, source) { &layout } else { own_layout };
            if std::mem::replace(&mut bound.sent_layout, layout.handle) != layout.handle {
                bound.sent.clear();
            }
            if let Source::Set(set, _) = source
                && is_changeable(set)
            {
                state.emitted.changeable.entry(set.handle).or_insert_with(|| (set.clone(), set.contents.updates.get()));
            }
            let (objects, can_push, scope) = (self.objects, self.can_push, &mut state.emitted.scope);
            let mut resolver = Resolver { objects, can_push, scratch: self.scratch, scope, below: self.below };
            let binding = resolver.resolve(source, &program, number)?;
            if bound.sent.get(&number) == Some(&binding) {
                continue;
            }
            let (head, arena) = (slots![self.commands, point.as_raw(), layout.handle, number], self.below.arena());
            let (command, tail) = match &binding {
                Binding::Set(set, offsets) => {
                    (CmdBindDescriptorSets, slots![1, arena.copy(&[*set]), offsets.len(), arena.copy(offsets)])
                }
                Binding::Push(writes) if writes.is_empty() => continue,
                Binding::Push(writes) => {
                    let writes =
                        writes.iter().map(|(place, ty, raw)| write_of(Default::default(), *place, *ty, *raw, arena));
                    let writes: Vec<_> = writes.collect();
                    (CmdPushDescriptorSet, slots![writes.len(), arena.copy(&writes), 0, 0])
                }
            };
            state.waiting.push((command, dispatch::args(&[head, tail].concat())));
            bound.sent.insert(number, binding);
        }
        Ok(())
    }
}

impl Bound {
    fn forget_sent(&mut self) {
        self.sent.clear();
        self.settled = false;
    }
}

/// The ranges of buffers that a transfer command writes. Where the end takes work to find, it is the buffer's.
unsafe fn transferred(command: Command, args: &Args) -> Result<Vec<(vk::Buffer, Range<u64>)>> {
    let range = |buffer: u64, start: u64, size: u64| (vk::Buffer::from_raw(buffer), start..start.saturating_add(size));
    // SAFETY: the caller gives this command's arguments.
    Ok(unsafe {
        match command {
            CmdUpdateBuffer | CmdFillBuffer => vec![range(args[1], args[2], args[3])],
            CmdCopyQueryPoolResults => vec![range(args[4], args[5], u64::MAX)],
            CmdCopyBuffer => {
                let regions = raw::slice(args[4] as *const vk::BufferCopy, args[3] as u32).iter();
                regions.map(|region| range(args[2], region.dst_offset, region.size)).collect()
            }
            CmdCopyBuffer2 => {
                let info = pass::pointee::<vk::CopyBufferInfo2>(args[1])?;
                let regions = raw::slice(info.p_regions, info.region_count).iter();
                regions.map(|region| range(info.dst_buffer.as_raw(), region.dst_offset, region.size)).collect()
            }
            CmdCopyImageToBuffer => {
                let regions = raw::slice(args[5] as *const vk::BufferImageCopy, args[4] as u32).iter();
                regions
                    .map(|region| region.buffer_offset)
                    .min()
                    .map(|at| range(args[3], at, u64::MAX))
                    .into_iter()
                    .collect()
            }
            CmdCopyImageToBuffer2 => {
                let info = pass::pointee::<vk::CopyImageToBufferInfo2>(args[1])?;
                let first =
                    raw::slice(info.p_regions, info.region_count).iter().map(|region| region.buffer_offset).min();
                first.map(|at| range(info.dst_buffer.as_raw(), at, u64::MAX)).into_iter().collect()
            }
            _ => Vec::new(),
        }
    })
}

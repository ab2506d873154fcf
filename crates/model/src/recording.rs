//! What a command buffer holds that bears on descriptors and on the contents of buffers.

use std::rc::Rc;

use ash::vk::{self, ObjectType, PipelineBindPoint as Point};
use vkreplay_formats::{Command, Id, Malformed, Value};

use crate::budget::Charge;
use crate::draw_bind_point;
use crate::layout::bind_points;
use crate::object::{Detail, Obj, Place};
use crate::objects::{Objects, Programmed};
use crate::set::Write;

/// Secondary command buffers inside one another.
const MOST_NESTED: u32 = 32;
/// Steps in a command buffer, counting those of its secondaries each time that they run.
const MOST_STEPS: u64 = 1 << 26;

/// A command that binds sets in some way, with its old and its `…2` form made alike.
pub(crate) struct SetCommand<'a> {
    /// The call or the structure that has the arguments.
    pub info: Value<'a>,
    pub is_second_form: bool,
    pub points: Vec<Point>,
    pub programmed: Option<Programmed>,
    pub first: u32,
}

impl<'a> SetCommand<'a> {
    pub fn parse(call: Value<'a>, objects: &Objects) -> Self {
        let is_second_form = call.try_get("layout").is_none();
        let info = call.fields().nth(1).filter(|_| is_second_form).map_or(call, |(_, info)| info);
        let points = match (info.try_get("stageFlags"), info.try_get("pipelineBindPoint")) {
            (Some(stages), _) => bind_points(vk::ShaderStageFlags::from_raw(stages.u32())).collect(),
            (_, Some(point)) => vec![Point::from_raw(point.i32())],
            _ => match objects.of(info.get("descriptorUpdateTemplate")).map(|template| &template.detail) {
                Some(Detail::Template(point)) => vec![*point],
                _ => Vec::new(),
            },
        };
        let first = info.try_get("firstSet").unwrap_or_else(|| info.get("set")).u32();
        Self { info, is_second_form, points, programmed: objects.programmed_by(info), first }
    }

    /// The writes of a push, with or without a template.
    pub fn writes(&self) -> Value<'a> {
        self.info.try_get("pDescriptorWrites").unwrap_or_else(|| self.info.get("pData"))
    }
}

/// What a [`SetCommand`] puts at its set numbers.
pub(crate) enum Supply {
    Sets(Vec<Option<Obj>>, Vec<u32>),
    Push(Vec<Write<Obj>>),
    /// For each set, the index of a descriptor buffer and an offset.
    Offsets(Vec<(u32, u64)>),
    EmbeddedSamplers,
}

pub(crate) struct Bind {
    pub points: Vec<Point>,
    pub programmed: Programmed,
    pub first: u32,
    pub supply: Supply,
}

/// Where the bytes of a transfer come from.
pub(crate) enum Source {
    Buffer(Obj, u64),
    Bytes(Rc<[u8]>),
    Word([u8; 4]),
    /// Only the device knows.
    Device,
}

pub(crate) struct Transfer {
    pub buffer: Obj,
    pub offset: u64,
    pub size: u64,
    pub source: Source,
}

pub(crate) enum Step {
    BindPipeline(Point, Option<Obj>),
    BindShaders(Vec<(vk::ShaderStageFlags, Option<Obj>)>),
    Bind(Box<Bind>),
    /// The address of each.
    BindDescriptorBuffers(Vec<u64>),
    Draw(Point),
    Execute(Rc<Recording>),
    Transfer(Box<Transfer>),
    SetEvent(Id, bool),
}

pub(crate) struct Recording {
    pub command_buffer: Obj,
    pub steps: Vec<(Step, Place)>,
    /// Its draws and those of its secondaries.
    pub draws: u64,
    /// Whether it or a secondary writes to a buffer or an event.
    pub has_effects: bool,
    /// The events that it waits for without having set them.
    pub awaited_events: Vec<Id>,
    set_events: std::collections::BTreeSet<Id>,
    nesting: u32,
    nested_steps: u64,
    charge: Charge,
}

impl Recording {
    pub fn new(command_buffer: Obj, objects: &Objects) -> Self {
        let (steps, awaited_events, set_events) = Default::default();
        let charge = objects.ledger.charge(size_of::<Self>());
        Self {
            command_buffer,
            steps,
            draws: 0,
            has_effects: false,
            awaited_events,
            set_events,
            nesting: 0,
            nested_steps: 0,
            charge,
        }
    }

    /// Takes in a command of `words` words.
    pub fn record(
        &mut self,
        call: Value,
        (place, words): (Place, usize),
        objects: &Objects,
        finished: impl Fn(Id) -> Option<Rc<Recording>>,
    ) -> Result<(), Malformed> {
        use Command as C;
        let before = self.steps.len() + self.awaited_events.len();
        let object = |handle| objects.of(handle).cloned();
        let step = match place.command {
            C::CmdBindPipeline => Some(Step::BindPipeline(
                Point::from_raw(call.get("pipelineBindPoint").i32()),
                object(call.get("pipeline")),
            )),
            C::CmdBindShadersEXT => {
                let stages = call.get("pStages").iter().map(|stage| vk::ShaderStageFlags::from_raw(stage.u32()));
                let shaders = stages.enumerate().map(|(index, stage)| (stage, object(call.get("pShaders").at(index))));
                Some(Step::BindShaders(shaders.collect()))
            }
            C::CmdBindDescriptorBuffersEXT => Some(Step::BindDescriptorBuffers(
                call.get("pBindingInfos").iter().map(|info| info.get("address").u64()).collect(),
            )),
            C::CmdExecuteCommands => {
                call.get("pCommandBuffers")
                    .ids()
                    .filter_map(finished)
                    .try_for_each(|secondary| self.nest(secondary, place))?;
                None
            }
            C::CmdSetEvent | C::CmdSetEvent2 => {
                self.set_events.insert(call.get("event").id());
                Some(Step::SetEvent(call.get("event").id(), true))
            }
            C::CmdResetEvent | C::CmdResetEvent2 => Some(Step::SetEvent(call.get("event").id(), false)),
            C::CmdWaitEvents | C::CmdWaitEvents2 => {
                self.awaited_events.extend(call.get("pEvents").ids().filter(|event| !self.set_events.contains(event)));
                None
            }
            command => {
                self.transfers(call, place, objects);
                draw_bind_point(command).map(Step::Draw).or_else(|| bind(call, command, objects))
            }
        };
        self.draws += u64::from(matches!(step, Some(Step::Draw(_))));
        self.steps.extend(step.map(|step| (step, place)));
        self.has_effects |= matches!(self.steps.last(), Some((Step::Transfer(_) | Step::SetEvent(..), _)));
        let added = self.steps.len() + self.awaited_events.len() - before;
        if added > 0 {
            self.charge.add(added * size_of::<(Step, Place)>() + words * 16);
        }
        Ok(())
    }

    fn nest(&mut self, secondary: Rc<Recording>, place: Place) -> Result<(), Malformed> {
        self.nesting = self.nesting.max(secondary.nesting + 1);
        self.nested_steps += secondary.nested_steps + secondary.steps.len() as u64;
        if self.nesting > MOST_NESTED || self.nested_steps > MOST_STEPS {
            return Err(Malformed::Limit("the commands that one command buffer executes"));
        }
        self.draws += secondary.draws;
        self.has_effects |= secondary.has_effects;
        self.steps.push((Step::Execute(secondary), place));
        Ok(())
    }

    fn transfers(&mut self, call: Value, place: Place, objects: &Objects) {
        use Command as C;
        let mut push = |buffer: Value, offset: Value, size: u64, source: Source| {
            let transfer = |buffer: &Obj| Transfer { buffer: buffer.clone(), offset: offset.u64(), size, source };
            self.steps.extend(objects.of(buffer).map(|buffer| (Step::Transfer(Box::new(transfer(buffer))), place)));
        };
        let info = |name| call.try_get(name).unwrap_or(call);
        let mut plain = |size, source| push(call.get("dstBuffer"), call.get("dstOffset"), size, source);
        match place.command {
            C::CmdUpdateBuffer => {
                plain(call.get("pData").len() as u64, Source::Bytes(call.get("pData").bytes().into()))
            }
            C::CmdFillBuffer => plain(call.get("size").u64(), Source::Word(call.get("data").u32().to_le_bytes())),
            C::CmdWriteBufferMarkerAMD | C::CmdWriteBufferMarker2AMD => {
                plain(4, Source::Word(call.get("marker").u32().to_le_bytes()));
            }
            C::CmdCopyQueryPoolResults => {
                let size = call.get("stride").u64().saturating_mul(call.get("queryCount").u64());
                plain(if size == 0 { vk::WHOLE_SIZE } else { size }, Source::Device);
            }
            C::CmdCopyBuffer | C::CmdCopyBuffer2 => {
                let info = info("pCopyBufferInfo");
                let from = objects.resolve(ObjectType::BUFFER, info.get("srcBuffer").id());
                for region in info.get("pRegions").iter() {
                    let source =
                        from.clone().map_or(Source::Device, |from| Source::Buffer(from, region.get("srcOffset").u64()));
                    push(info.get("dstBuffer"), region.get("dstOffset"), region.get("size").u64(), source);
                }
            }
            C::CmdCopyImageToBuffer | C::CmdCopyImageToBuffer2 => {
                let info = info("pCopyImageToBufferInfo");
                for region in info.get("pRegions").iter() {
                    push(info.get("dstBuffer"), region.get("bufferOffset"), vk::WHOLE_SIZE, Source::Device);
                }
            }
            C::CmdBindTransformFeedbackBuffersEXT => {
                for (index, buffer) in call.get("pBuffers").iter().enumerate() {
                    let size = call.get("pSizes").at(index);
                    let size = if size.is_null() { vk::WHOLE_SIZE } else { size.u64() };
                    push(buffer, call.get("pOffsets").at(index), size, Source::Device);
                }
            }
            _ => {}
        }
    }
}

fn bind(call: Value, command: Command, objects: &Objects) -> Option<Step> {
    use Command as C;
    let supply: fn(&SetCommand, &Objects) -> Supply = match command {
        C::CmdBindDescriptorSets | C::CmdBindDescriptorSets2 => |command, objects| {
            let sets = command.info.get("pDescriptorSets").iter().map(|set| objects.of(set).cloned());
            Supply::Sets(sets.collect(), command.info.get("pDynamicOffsets").words().to_vec())
        },
        C::CmdSetDescriptorBufferOffsetsEXT | C::CmdSetDescriptorBufferOffsets2EXT => |command, _| {
            let pairs = command.info.get("pBufferIndices").iter().zip(command.info.get("pOffsets").iter());
            Supply::Offsets(pairs.map(|(index, offset)| (index.u32(), offset.u64())).collect())
        },
        C::CmdBindDescriptorBufferEmbeddedSamplersEXT | C::CmdBindDescriptorBufferEmbeddedSamplers2EXT => {
            |_, _| Supply::EmbeddedSamplers
        }
        _ if is_push(command) => |command, objects| {
            Supply::Push(
                command.writes().iter().map(|write| Write::parse(write, |ty, id| objects.resolve(ty, id))).collect(),
            )
        },
        _ => return None,
    };
    let command = SetCommand::parse(call, objects);
    let (supply, SetCommand { points, programmed, first, .. }) = (supply(&command, objects), command);
    Some(Step::Bind(Box::new(Bind { points, programmed: programmed?, first, supply })))
}

pub(crate) fn is_push(command: Command) -> bool {
    use Command as C;
    matches!(
        command,
        C::CmdPushDescriptorSet
            | C::CmdPushDescriptorSet2
            | C::CmdPushDescriptorSetWithTemplate
            | C::CmdPushDescriptorSetWithTemplate2
    )
}

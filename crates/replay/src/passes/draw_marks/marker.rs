//! The pass that finds draws and render passes, for a [`Marker`] to put its commands around them.

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::effects::{self, Kinds};
use vkreplay_state::order::Submission;
use vkreplay_state::recording;

use super::numbering::{Draw, Numbering, Step};
use crate::pass::{Below, Call, Pass};
use crate::{Error, Result};

/// The marks that one command buffer can hold, with those of the secondaries that it executes.
const MOST_STEPS: usize = 1 << 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Work {
    Draw {
        is_in_pass: bool,
    },
    /// From the call that begins it. One that is suspended or resumed takes no marks.
    RenderPass,
}

pub trait Marker {
    type Mark: Copy;

    fn start(&mut self, below: &mut Below<'_>) -> Result<()>;

    /// Records what comes before the work. `None` leaves that unmarked.
    fn begin(&mut self, commands: vk::CommandBuffer, work: Work, below: &mut Below<'_>) -> Result<Option<Self::Mark>>;

    fn end(&mut self, commands: vk::CommandBuffer, mark: Self::Mark, below: &mut Below<'_>) -> Result<()>;

    /// Sends a submission down. Each mark comes with the last draw up to the end of its work.
    fn submit(&mut self, call: Call<'_>, marks: Vec<(Self::Mark, Option<Draw>)>, below: &mut Below<'_>) -> Result<u64>;

    /// What was recorded into the command buffer is gone.
    fn discard(&mut self, _commands: vk::CommandBuffer, _below: &mut Below<'_>) -> Result<()> {
        Ok(())
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()>;
}

pub struct Marking<M: Marker> {
    marker: M,
    numbering: Numbering<M::Mark>,
    /// The command buffers that are inside a render pass, with its mark.
    open_passes: FxHashMap<vk::CommandBuffer, Option<M::Mark>>,
}

impl<M: Marker> Marking<M> {
    pub fn new(marker: M, has_snapshot: bool) -> Self {
        Self { marker, numbering: Numbering::new(has_snapshot), open_passes: FxHashMap::default() }
    }

    fn end(&mut self, commands: vk::CommandBuffer, mark: Option<M::Mark>, below: &mut Below<'_>) -> Result<()> {
        let Some(mark) = mark else { return Ok(()) };
        self.numbering.push(commands, Step::Mark(mark));
        self.marker.end(commands, mark, below)
    }

    fn record(&mut self, commands: vk::CommandBuffer, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let kinds = effects::kinds(call.command());
        if kinds.intersects(Kinds::BEGINS_PASS) {
            let parts = vk::RenderingFlags::SUSPENDING | vk::RenderingFlags::RESUMING;
            let is_part = matches!(call, Call::CmdBeginRendering(it) if it.rendering_info().flags().intersects(parts));
            let mark = if is_part { None } else { self.marker.begin(commands, Work::RenderPass, below)? };
            self.open_passes.insert(commands, mark);
            return below.forward(call);
        }
        let mark = if kinds.intersects(Kinds::ENDS_PASS) {
            self.open_passes.remove(&commands).flatten()
        } else {
            let continues = vk::CommandBufferUsageFlags::RENDER_PASS_CONTINUE;
            let recording = self.numbering.recordings.get(commands);
            let is_in_pass = self.open_passes.contains_key(&commands)
                || recording.is_some_and(|it| it.is_secondary && it.usage.contains(continues));
            self.numbering.push(commands, Step::Draw(below.position.call));
            self.marker.begin(commands, Work::Draw { is_in_pass }, below)?
        };
        let returned = below.forward(call)?;
        self.end(commands, mark, below).map(|()| returned)
    }

    fn follow(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let mut discarded = Vec::new();
        self.numbering.recordings.observe_with(call, |commands, steps| {
            steps.0.clear();
            discarded.push(commands);
        });
        discarded.into_iter().try_for_each(|commands| {
            self.open_passes.remove(&commands);
            self.marker.discard(commands, below)
        })
    }
}

impl<M: Marker> Pass for Marking<M> {
    fn claims(&self, command: Command) -> bool {
        use Command::*;
        effects::kinds(command).intersects(Kinds::RUNS_SHADERS | Kinds::BEGINS_PASS | Kinds::ENDS_PASS)
            || recording::follows(command)
            || matches!(command, CmdExecuteCommands | QueueSubmit | QueueSubmit2)
    }

    fn start(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.marker.start(below)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        if let Some(submission) = Submission::<Decoded<'_>>::of(call) {
            let marks = self.numbering.submit(submission, below.position);
            return self.marker.submit(call, marks, below);
        }
        match (call, call.command_buffer()) {
            (Call::AllocateCommandBuffers(_), _) => {
                let returned = below.forward(call)?;
                return self.follow(call, below).map(|()| returned);
            }
            (Call::CmdExecuteCommands(execute), _) => {
                self.numbering.recordings.execute(execute, |primary, secondary| {
                    primary.0.extend_from_slice(&secondary.0);
                    let too_many = || Error::failed(format_args!("a command buffer has over {MOST_STEPS} draws"));
                    if primary.0.len() > MOST_STEPS { Err(too_many()) } else { Ok(()) }
                })?;
            }
            _ if recording::follows(call.command()) => self.follow(call, below)?,
            (_, Some(commands)) => return self.record(commands, call, below),
            _ => {}
        }
        below.forward(call)
    }

    fn snapshot_end(&mut self, _: &mut Below<'_>) -> Result<()> {
        self.numbering.is_in_snapshot = false;
        Ok(())
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.marker.teardown(below)
    }
}

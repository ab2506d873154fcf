//! Puts jobs of the [kernel](super::kernel) among the program's commands, and leaves its state as it was.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::typed::HeldCalls;

use super::kernel::{Job, Kernel, MOST_ITEMS};
use crate::driver::Driver;
use crate::pass::{Below, Call, Outgoing, SUCCESS};
use crate::recordings::{self, ByCommandBuffer};
use crate::spans::{Span, Spans};
use crate::{Error, Report, Result};

#[derive(Clone, Copy, Default)]
enum Compute {
    #[default]
    Nothing,
    Pipeline(vk::Pipeline),
    Shader(vk::ShaderEXT),
}

#[derive(Default)]
struct Recording {
    compute: Compute,
    rays: vk::Pipeline,
    /// The call that began conditional rendering, which discards dispatches but not builds, traces and copies.
    condition: HeldCalls,
    spans: Vec<Span>,
    jobs: Vec<u32>,
}

pub struct Jobs {
    recordings: ByCommandBuffer<Recording>,
    pub spans: Spans,
    kernel: Option<Kernel>,
}

impl Jobs {
    /// `usage` is what the device does with the translated copies.
    pub fn new(usage: vk::BufferUsageFlags) -> Self {
        let spans = Spans::new(usage | vk::BufferUsageFlags::STORAGE_BUFFER, 8 << 20, 1 << 30);
        Self { recordings: ByCommandBuffer::default(), spans, kernel: None }
    }

    pub fn follows(command: Command) -> bool {
        use Command::*;
        recordings::follows(command)
            || matches!(command, CmdBindPipeline | CmdBindShadersEXT | CmdEndConditionalRenderingEXT)
            || matches!(command, CmdBeginConditionalRenderingEXT | CmdBeginConditionalRendering2EXT)
    }

    /// Takes note of any call, and sends it down. Its addresses must be real ones already.
    pub fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CmdBindPipeline(bind) => match bind.pipeline_bind_point() {
                vk::PipelineBindPoint::COMPUTE => {
                    self.recordings.of(bind.command_buffer()).compute = Compute::Pipeline(bind.pipeline());
                }
                vk::PipelineBindPoint::RAY_TRACING_KHR => {
                    self.recordings.of(bind.command_buffer()).rays = bind.pipeline()
                }
                _ => {}
            },
            Call::CmdBindShadersEXT(bind) => {
                if let Some(index) = bind.stages().iter().position(|stage| stage == vk::ShaderStageFlags::COMPUTE) {
                    self.recordings.of(bind.command_buffer()).compute = Compute::Shader(bind.shaders().at(index));
                }
            }
            Call::CmdBeginConditionalRenderingEXT(it) => self.recordings.of(it.command_buffer()).condition.push(call),
            Call::CmdBeginConditionalRendering2EXT(it) => self.recordings.of(it.command_buffer()).condition.push(call),
            Call::CmdEndConditionalRenderingEXT(it) => self.recordings.of(it.command_buffer()).condition.clear(),
            _ if recordings::follows(call.command()) => {
                for ended in recordings::forward(&mut self.recordings, call, below)? {
                    self.release(ended, below.report);
                }
                return Ok(SUCCESS);
            }
            _ => {}
        }
        below.forward(call)
    }

    fn release(&mut self, recording: Recording, report: &mut Report) {
        recording.spans.into_iter().for_each(|span| self.spans.free(span));
        for job in recording.jobs {
            if self.kernel.as_mut().is_some_and(|kernel| kernel.release(job)) {
                report.warn(
                    "a binding table of vkCmdTraceRaysIndirect2KHR or of generated commands was cut off, so pictures may \
                     be wrong",
                );
            }
        }
    }

    /// The ray pipeline that is bound.
    pub fn ray_pipeline(&mut self, commands: vk::CommandBuffer) -> vk::Pipeline {
        self.recordings.of(commands).rays
    }

    /// Room that lasts as long as the recording.
    pub fn room(&mut self, commands: vk::CommandBuffer, size: u64, driver: &Driver) -> Result<Span> {
        let span = self.spans.allocate(size, driver)?;
        self.recordings.of(commands).spans.push(span);
        Ok(span)
    }

    /// Such room, with these bytes at its start.
    pub fn keep(&mut self, commands: vk::CommandBuffer, bytes: &[u8], driver: &Driver) -> Result<Span> {
        let span = self.room(commands, bytes.len() as u64, driver)?;
        self.spans.bytes(span)[..bytes.len()].copy_from_slice(bytes);
        Ok(span)
    }

    /// Records jobs, each with its number of items, and gives the program back its compute state.
    pub fn run(&mut self, commands: vk::CommandBuffer, jobs: &[(Job, u32)], below: &mut Below<'_>) -> Result<()> {
        if jobs.is_empty() {
            return Ok(());
        }
        if jobs.iter().any(|(_, items)| *items > MOST_ITEMS) {
            return Err(Error::failed(format_args!("a build or a binding table has over {MOST_ITEMS} entries")));
        }
        let kernel = match &mut self.kernel {
            Some(kernel) => kernel,
            none => none.insert(Kernel::new(below.driver())?),
        };
        let recording = self.recordings.of(commands);
        let condition = recording.condition.iter().next_back();
        if condition.is_some() {
            below.cmd_end_conditional_rendering_ext(commands)?;
        }
        kernel.run(commands, jobs, &mut recording.jobs, below)?;
        if let Some(begin) = condition {
            below.send(begin)?;
        }
        match recording.compute {
            Compute::Nothing => Ok(()),
            Compute::Pipeline(pipeline) => below.cmd_bind_pipeline(commands, vk::PipelineBindPoint::COMPUTE, pipeline),
            Compute::Shader(shader) => {
                below.cmd_bind_shaders_ext(commands, &[vk::ShaderStageFlags::COMPUTE], &[shader])
            }
        }
    }

    /// The device must be idle.
    pub fn destroy(&mut self, driver: &Driver) -> Result<()> {
        self.spans.destroy(driver);
        self.kernel.take().map_or(Ok(()), |kernel| kernel.destroy(driver))
    }
}

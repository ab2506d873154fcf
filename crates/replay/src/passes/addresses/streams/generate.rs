//! Preprocessing and executing generated commands.

use std::ffi::c_void;

use ash::vk::{self, Handle};
use vkreplay_formats::typed::{Decoded, InMemory};
use vkreplay_formats::{Command, dispatch};
use vkreplay_state::generated_commands;

use super::copy::{Copied, INVOCATIONS, Stream};
use super::layouts::Layout;
use super::state::{Memory, Step, Streams, Tools};
use crate::pass::{Below, Issuer, SUCCESS, Structure, view};
use crate::passes::addresses::kernel::{Job, Kind, WORKGROUP};
use crate::{Error, Result};

/// The room that the sequences of one command share for their binding tables, and the least and the most for one table.
const TABLES_BYTES: u64 = 64 << 20;
const TABLE_BYTES: [u64; 2] = [4096, 1 << 20];

type Info<'a> = view::GeneratedCommandsInfoEXT<Decoded<'a>>;

/// `VkGeneratedCommandsMemoryRequirementsInfoEXT`, which `ash` lacks.
#[repr(C)]
struct Question {
    s_type: vk::StructureType,
    p_next: *const c_void,
    set: u64,
    layout: u64,
    most_sequences: u32,
    most_draws: u32,
}

fn memory_of(info: Info<'_>) -> Memory {
    Memory {
        layout: info.indirect_commands_layout().as_raw(),
        stream: (info.indirect_address(), info.indirect_address_size()),
        preprocessing: (info.preprocess_address(), info.preprocess_size()),
    }
}

fn set_memory(info: Info<'_>, memory: Memory) {
    info.set_indirect_commands_layout(Handle::from_raw(memory.layout));
    info.set_indirect_address(memory.stream.0);
    info.set_indirect_address_size(memory.stream.1);
    info.set_preprocess_address(memory.preprocessing.0);
    info.set_preprocess_size(memory.preprocessing.1);
}

fn preprocessing_needs(info: Info<'_>, layout: u64, below: &mut Below<'_>) -> Result<vk::MemoryRequirements> {
    let question = Question {
        s_type: vk::StructureType::from_raw(1_000_572_002),
        // The pipeline or the shaders, whose structures extend both.
        p_next: info.chain().next().map_or(std::ptr::null(), |link| link.source().as_ptr().cast_const().cast()),
        set: info.indirect_execution_set().as_raw(),
        layout,
        most_sequences: info.max_sequence_count(),
        most_draws: info.max_draw_count(),
    };
    let mut answer = vk::MemoryRequirements2::default();
    let (question, place) = (dispatch::pointer(&raw const question), dispatch::pointer_mut(&raw mut answer));
    let args = dispatch::args(&[below.device().as_raw(), question, place]);
    // SAFETY: the command takes the device and these two structures, which outlive the call.
    unsafe { below.issue(Command::GetGeneratedCommandsMemoryRequirementsEXT, args) }?;
    Ok(answer.memory_requirements)
}

impl Streams {
    pub(super) fn preprocess(
        &mut self,
        call: view::CmdPreprocessGeneratedCommandsEXT<Decoded<'_>>,
        tools: &mut Tools<'_>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let (commands, info) = (call.command_buffer(), call.generated_commands_info());
        let given = memory_of(info);
        if self.layouts.get(given.layout).implicit.is_none() || call.state_command_buffer() != commands {
            return Ok(SUCCESS);
        }
        let real = self.prepare(commands, info, given.layout, false, tools, below)?;
        let preprocessed = &mut self.recordings.of(commands).preprocessed;
        preprocessed.retain(|(earlier, _)| *earlier != given);
        preprocessed.push((given, real));
        set_memory(info, real);
        below.forward(call)
    }

    pub(super) fn execute(
        &mut self,
        call: view::CmdExecuteGeneratedCommandsEXT<Decoded<'_>>,
        tools: &mut Tools<'_>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let (commands, info) = (call.command_buffer(), call.generated_commands_info());
        let (given, preprocessed) = (memory_of(info), &mut self.recordings.of(commands).preprocessed);
        let real = match preprocessed.iter().position(|(earlier, _)| call.is_preprocessed() && *earlier == given) {
            Some(index) => {
                below.report.count("generated commands preprocessed ahead", 1);
                preprocessed.swap_remove(index).1
            }
            None => {
                if call.is_preprocessed() {
                    below.report.count("generated commands preprocessed when they are executed", 1);
                    call.set_is_preprocessed(false);
                }
                let layout = self.layouts.get(given.layout).implicit.unwrap_or(given.layout);
                let draws = generated_commands::bind_point(info.shader_stages()) == vk::PipelineBindPoint::GRAPHICS;
                self.prepare(commands, info, layout, draws, tools, below)?
            }
        };
        set_memory(info, real);
        below.forward(call)
    }

    /// Gives the commands a stream that this device can follow, and memory to preprocess it with the layout `real`.
    fn prepare(
        &mut self,
        commands: vk::CommandBuffer,
        info: Info<'_>,
        real: u64,
        is_in_pass: bool,
        tools: &mut Tools<'_>,
        below: &mut Below<'_>,
    ) -> Result<Memory> {
        let (mut memory, needs) = (memory_of(info), preprocessing_needs(info, real, below)?);
        let layout = self.layouts.get(std::mem::replace(&mut memory.layout, real));
        let claim = &mut self.recordings.of(commands).preprocessing;
        memory.preprocessing = match needs.size {
            0 => (0, 0),
            size => (self.preprocessing.take(claim, needs, below.driver())?, size),
        };
        if layout.rays.is_none() && (layout.places.is_empty() || !self.relocates) {
            return Ok(memory);
        }
        let stream = Stream {
            address: memory.stream.0,
            size: memory.stream.1,
            stride: layout.stride.into(),
            most_sequences: info.max_sequence_count(),
            count: info.sequence_count_address(),
            places: &layout.places,
        };
        let copy = self.describe(commands, &stream, tools, below)?;
        if is_in_pass {
            self.recordings.of(commands).steps.push(Step::Stream(copy.description));
        } else {
            tools.copy_now(commands, &copy, below)?;
            self.translate_tables(commands, info, &layout, &copy, tools, below)?;
        }
        Ok(Memory { stream: (copy.address, copy.size), ..memory })
    }

    /// Makes each sequence of a copy that traces rays lead to translated binding tables.
    fn translate_tables(
        &mut self,
        commands: vk::CommandBuffer,
        info: Info<'_>,
        layout: &Layout,
        copy: &Copied,
        tools: &mut Tools<'_>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let Some(rays) = layout.rays.filter(|_| copy.sequences > 0) else { return Ok(()) };
        let (kind, groups) = match layout.choice {
            Some(_) => (Kind::ChosenRays, self.layouts.ray_set(info.indirect_execution_set().as_raw())),
            None => (Kind::Rays, tools.groups.and_then(|groups| groups.table(tools.jobs.ray_pipeline(commands)))),
        };
        let (table, last_group) = groups.ok_or_else(|| Error::invalid("rays are traced with no ray pipeline bound"))?;
        let (tables, [least, most]) = (4 * u64::from(copy.sequences), TABLE_BYTES);
        let size = (TABLES_BYTES / tables / least * least).clamp(least, most);
        let job = Job {
            kind,
            source: copy.description,
            target: tools.jobs.room(commands, tables * size, below.driver())?.address,
            size: size as u32,
            table,
            last_group,
            buffers: tools.space.roots(below.driver())?.buffers,
            stride: rays,
            region: layout.choice.unwrap_or(0),
            ..Job::default()
        };
        below.report.count("indirect ray traces relocated", 1);
        tools.jobs.run(commands, &[(job, copy.sequences.min(INVOCATIONS) * WORKGROUP)], below)
    }
}

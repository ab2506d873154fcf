//! Keeps what command buffers hold, and sends each submission down in pieces.

use ash::vk::{self, CommandBufferUsageFlags as Usage};
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::{Decoded, HeldCalls};
use vkreplay_state::order::{Batch, BatchInfo, Submission};

use super::cuts::{self, Cut, Flat};
use super::parts;
use super::reader::Reader;
use super::regions::Regions;
use super::steps::{self, MOST_COMMANDS, MOST_NESTING, Step};
use super::watch::Watch;
use crate::pass::{Below, Call, Outgoing, SUCCESS, Structure, view};
use crate::recordings::{self, ByCommandBuffer};
use crate::{Error, Result};

#[derive(Default)]
struct Recording {
    /// Its calls, or where those are not held, its steps.
    held: HeldCalls,
    steps: Vec<Step>,
}

/// The command buffers that stand for one which is cut at these places.
struct Parts {
    cuts: Vec<usize>,
    pool: vk::CommandPool,
    command_buffers: Vec<vk::CommandBuffer>,
}

/// The command buffers of a batch up to a cut, or up to its end.
#[derive(Default)]
struct Piece {
    command_buffers: Vec<vk::CommandBuffer>,
    cut: Option<Cut>,
}

pub struct Cutter {
    pub watch: Watch,
    pub reader: Reader,
    pub holds_calls: bool,
    recordings: ByCommandBuffer<Recording>,
    /// For each command buffer, the newest last.
    parts: FxHashMap<vk::CommandBuffer, Vec<Parts>>,
    /// The queue that last used descriptors.
    latest_queue: Option<vk::Queue>,
}

/// Adds the commands of a command buffer, with those of its secondaries.
fn flatten<'a>(
    recordings: &'a ByCommandBuffer<Recording>,
    commands: vk::CommandBuffer,
    (depth, is_nested): (usize, bool),
    all: &mut Vec<Flat<'a>>,
) -> Result<()> {
    if depth > MOST_NESTING || all.len() > MOST_COMMANDS {
        return Err(Error::failed("secondary command buffers are nested too deeply to follow their descriptors"));
    }
    for call in recordings.get(commands).into_iter().flat_map(|it| it.recorded.held.iter()) {
        let Call::CmdExecuteCommands(execute) = call else {
            all.push(Flat { call, is_nested });
            continue;
        };
        let continues = |it| recordings.get(it).is_some_and(|it| it.usage.contains(Usage::RENDER_PASS_CONTINUE));
        let is_in_pass = execute.command_buffers().iter().any(continues);
        all.extend(is_in_pass.then_some(Flat { call, is_nested }));
        for secondary in execute.command_buffers() {
            flatten(recordings, secondary, (depth + 1, is_nested || is_in_pass), all)?;
        }
    }
    Ok(())
}

impl Cutter {
    pub fn new(watch: Watch, holds_calls: bool, host_sets_events: bool) -> Self {
        let mut reader = Reader::default();
        reader.host_sets_events = host_sets_events;
        let (recordings, parts) = Default::default();
        Self { watch, reader, holds_calls, recordings, parts, latest_queue: None }
    }

    pub fn record(&mut self, call: Call<'_>) {
        let recording = self.recordings.of(call.command_buffer().unwrap_or_default());
        match self.holds_calls {
            true => recording.held.push(call),
            false => self.watch.steps(call, &mut recording.steps),
        }
    }

    /// Sends down a call that [`recordings::follows`] picks.
    pub fn discard(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        if call.command() == vkreplay_formats::Command::AllocateCommandBuffers {
            return recordings::forward(&mut self.recordings, call, below).map(|_| SUCCESS);
        }
        let mut ended = Vec::new();
        self.recordings.observe_with(call, |commands, recording| {
            recording.held.clear();
            recording.steps.clear();
            ended.extend(self.parts.remove(&commands).into_iter().flatten());
        });
        ended.iter().try_for_each(|parts| below.free_command_buffers(parts.pool, &parts.command_buffers))?;
        below.forward(call)
    }

    pub fn submit(&mut self, submission: Submission<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let (queue, batches, mut has_used) = (submission.queue(), Vec::from_iter(submission.batches()), false);
        let mut plans = Vec::new();
        for batch in &batches {
            plans.push(match self.holds_calls {
                true => self.cut_inside(*batch, queue, &mut has_used, below)?,
                false => self.cut_before(*batch, &mut has_used, below),
            });
            if has_used {
                self.latest_queue = Some(queue);
            }
        }
        self.reader.note_work(queue);
        let is_whole = |(batch, pieces): (&Batch<_>, &Vec<Piece>)| {
            pieces.len() == 1 && batch.command_buffers().eq(pieces[0].command_buffers.iter().copied())
        };
        if batches.iter().zip(&plans).all(is_whole) {
            return below.forward(submission.call());
        }
        for (batch, pieces) in batches.into_iter().zip(plans) {
            for (index, piece) in pieces.iter().enumerate() {
                send(submission, batch, piece, index == 0, below)?;
                let Some(cut) = &piece.cut else { continue };
                below.report.count("submissions cut for descriptors that the device writes", 1);
                if self.reader.read(queue, &cut.unread, &self.watch, below)? && cut.is_too_late {
                    below.report.warn(
                        "shaders write descriptors inside a render pass that has a dependency; later draws of that \
                         pass got the old ones, so pictures may be wrong",
                    );
                }
            }
        }
        self.reader.note_work(queue);
        Ok(SUCCESS)
    }

    fn cut_before(&mut self, batch: Batch<Decoded<'_>>, has_used: &mut bool, below: &mut Below<'_>) -> Vec<Piece> {
        let of = |commands| self.recordings.get(commands).map_or(&[][..], |it| &it.recorded.steps);
        let (cut, is_enough) =
            cuts::before_batch(&mut self.watch, &steps::gather(batch.command_buffers(), of), has_used);
        if !is_enough {
            below.report.warn("descriptors may be used in the batch that writes them, which then gets the old ones");
        }
        let whole = Piece { command_buffers: batch.command_buffers().collect(), cut: None };
        cut.map(|cut| Piece { cut: Some(cut), ..Piece::default() }).into_iter().chain([whole]).collect()
    }

    fn cut_inside(
        &mut self,
        batch: Batch<Decoded<'_>>,
        queue: vk::Queue,
        has_used: &mut bool,
        below: &mut Below<'_>,
    ) -> Result<Vec<Piece>> {
        let (mut all, mut ranges) = (Vec::new(), Vec::new());
        for commands in batch.command_buffers() {
            let start = all.len();
            flatten(&self.recordings, commands, (0, false), &mut all)?;
            ranges.push((commands, start..all.len()));
        }
        let mut cuts = cuts::inside_batch(&mut self.watch, &all, has_used, below.report).into_iter().peekable();
        let (mut pieces, mut open) = (Vec::new(), Vec::new());
        let mut close = |open: &mut Vec<_>, cut| pieces.push(Piece { command_buffers: std::mem::take(open), cut });
        for (commands, range) in ranges {
            while let Some(cut) = cuts.next_if(|cut| cut.before <= range.start) {
                close(&mut open, Some(cut));
            }
            let inner = Vec::from_iter(std::iter::from_fn(|| cuts.next_if(|cut| cut.before < range.end)));
            let (places, flat) = (Vec::from_iter(inner.iter().map(|cut| cut.before - range.start)), &all[range]);
            if places.is_empty() && !self.parts.contains_key(&commands) {
                open.push(commands);
                continue;
            }
            let known = self.parts.entry(commands).or_default();
            // A secondary belongs to the primary that it was last recorded into.
            let usable = if flat.iter().any(|it| it.is_nested) { known.len().saturating_sub(1) } else { 0 };
            let parts = match known[usable..].iter().find(|parts| parts.cuts == places) {
                Some(parts) => parts.command_buffers.clone(),
                None => {
                    let pool = self.reader.pool(queue, below)?;
                    let info = vk::CommandBufferAllocateInfo::default().command_pool(pool);
                    let made = below.allocate_command_buffers(&info.command_buffer_count(places.len() as u32 + 1))?;
                    let usage = self.recordings.get(commands).map_or(Usage::empty(), |it| it.usage);
                    parts::record(flat, &places, &made, usage, below)?;
                    known.push(Parts { cuts: places, pool, command_buffers: made.clone() });
                    made
                }
            };
            let mut inner = inner.into_iter();
            for part in parts {
                open.push(part);
                inner.next().into_iter().for_each(|cut| close(&mut open, Some(cut)));
            }
        }
        cuts.for_each(|cut| close(&mut open, Some(cut)));
        close(&mut open, None);
        Ok(pieces)
    }

    /// Before a call that ends buffers: whether a store that was not suspected has changed descriptors in them.
    pub fn check_before_the_end(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        let Some(queue) = self.latest_queue.filter(|_| self.watch.checks_at_the_end) else { return Ok(()) };
        let (buffers, mut trusted) = (&self.watch.buffers, Regions::default());
        match call {
            Call::DestroyBuffer(it) => {
                buffers.get(it.buffer()).into_iter().for_each(|it| trusted = self.watch.trusted(it))
            }
            Call::FreeMemory(it) => buffers.in_memory(it.memory()).for_each(|it| trusted.add(&self.watch.trusted(it))),
            _ => {}
        }
        if self.reader.read(queue, &trusted, &self.watch, below)? {
            below.report.warn(
                "a shader wrote into descriptors through an address that is nowhere in the trace's data, so pictures \
                 may be wrong; replay with --follow-stores",
            );
        }
        Ok(())
    }
}

/// Sends one piece of a batch down. The first has the batch's waits, and the last its signals and the fence.
fn send(
    submission: Submission<Decoded<'_>>,
    batch: Batch<Decoded<'_>>,
    piece: &Piece,
    is_first: bool,
    below: &mut Below<'_>,
) -> Result<()> {
    let (is_last, command_buffers) = (piece.cut.is_none(), &piece.command_buffers);
    if command_buffers.is_empty() && !is_last && !(is_first && batch.waits().len() > 0) {
        return Ok(());
    }
    match (submission, batch.info) {
        (Submission::Submit(call), BatchInfo::Submit(info)) => {
            // It has a mask for each command buffer and semaphore, and a replay has one device.
            info.take::<view::DeviceGroupSubmitInfo>();
            let mut info = info.raw();
            info.wait_semaphore_count *= u32::from(is_first);
            info.signal_semaphore_count *= u32::from(is_last);
            info.command_buffer_count = command_buffers.len() as u32;
            info.p_command_buffers = below.arena().copy(command_buffers);
            call.set_submits(below.arena(), &[info]);
        }
        (Submission::Submit2(call), BatchInfo::Submit2(info)) => {
            let infos = command_buffers.iter().map(|it| vk::CommandBufferSubmitInfo::default().command_buffer(*it));
            let mut info = info.raw();
            info.wait_semaphore_info_count *= u32::from(is_first);
            info.signal_semaphore_info_count *= u32::from(is_last);
            info.command_buffer_info_count = command_buffers.len() as u32;
            info.p_command_buffer_infos = below.arena().copy(&Vec::from_iter(infos));
            call.set_submits(below.arena(), &[info]);
        }
        _ => {}
    }
    submission.set_fence(if is_last { batch.fence } else { vk::Fence::null() });
    below.send(submission.call()).map(drop)
}

//! Cutting a few commands out of a command buffer, inside a worker.
//!
//! The trace is replayed as for `trim`. Beside the command buffer, two more are recorded at the same time, so all that
//! they name is alive: one with the earlier commands, and one with the kept ones and the state that they inherit. The
//! first is submitted in its place. Then the snapshot is taken, and a frame is made up that submits the second.

mod maker;
mod plan;
mod show;
mod split;

use std::path::Path;

use ash::vk::{self, CommandBufferUsageFlags as Usage};
use vkreplay_formats::container::Ending;
use vkreplay_formats::record::Pictures;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::Outgoing;
use vkreplay_formats::{Call, Command, Decoder, Header, Id, Record, Trace};
use vkreplay_replay::{Options, Replayer, Result};
use vkreplay_state::order::Submission;

use self::maker::{Maker, id_of};
pub use self::plan::{Crop, Cut, Reach, Shown};
use self::split::Split;
use crate::call::{OwnedCall, Sink, dispatched_on, handle};
use crate::probe::{Plan, Rewriter, Secondaries};
use crate::trim::{self, Player};

impl Sink for Player {
    fn take(&mut self, call: &Call) -> Result<()> {
        self.play(Record::Call(*call))
    }
}

/// Writes the cut to `path`, and gives what could not be saved.
pub fn cut(trace: &Trace, cut: &Cut, gpu: Option<String>, path: &Path) -> Result<Vec<String>, trim::Error> {
    let mut cutter = Cutter {
        cut,
        player: Player::new(Replayer::new(trace, Options { gpu, ..Options::default() })?),
        rewriter: Rewriter::new(&Plan { splits_passes: true, free_id: cut.free_id, ..Plan::default() }),
        secondaries: Secondaries::default(),
        // The render passes that resume others have the ids below these.
        maker: Maker::new(Id(cut.device), cut.free_id.saturating_mul(2)),
        own: None,
        split: None,
        is_submitted: false,
    };
    let mut records = trace.records();
    // Work that waits for a later call has to run before the snapshot.
    while !cutter.is_submitted || cutter.player.holds_work(Id(cut.queue)) {
        match records.next()? {
            Some(Record::Call(call)) if call.returned && !call.implied => cutter.call(&call)?,
            Some(record) => cutter.player.play(record)?,
            None => return Err(vkreplay_replay::Error::failed("the draw waits for a signal that never comes").into()),
        }
    }
    let Cutter { mut player, mut maker, own, .. } = cutter;
    let own = own.ok_or_else(|| vkreplay_replay::Error::invalid("a command buffer is submitted before it is begun"))?;
    let (mut writer, draft) = trim::draft(path, &Header { has_snapshot: true, ..trim::header_from(trace, cut.frame) })?;
    let mut plan = player.snapshot(&mut writer)??;
    if let Some(Reach { buffers, images }) = &cut.reach {
        let buffers = buffers.iter().map(|(id, bytes)| (Id(*id), bytes.clone()));
        plan.narrow(player.tracker(), buffers, images.iter().map(|(id, levels)| (Id(*id), levels.clone())));
    }
    let presents = show::frame(&mut maker, handle(Id(cut.queue)), own.pool, own.parts[1], cut.shown)?;
    let beside = Call {
        command: Command::QueueSubmit,
        number: cut.submit,
        thread: 0,
        implied: false,
        returned: true,
        words: &[],
    };
    maker.take(&beside)?.iter().try_for_each(|call| writer.write(Record::Call(call.call())))?;
    if presents {
        writer.write(Record::FrameEnd(Pictures::default()))?;
    }
    writer.finish(Ending::Complete)?;
    player.finish()?;
    trim::finish(&draft, plan, path)
}

/// The command buffers that the cut adds.
#[derive(Clone, Copy)]
struct Own {
    pool: vk::CommandPool,
    parts: [vk::CommandBuffer; 2],
    /// Stands in for those that come later on the queue.
    empty: vk::CommandBuffer,
}

struct Cutter<'a> {
    cut: &'a Cut,
    player: Player,
    rewriter: Rewriter,
    secondaries: Secondaries,
    maker: Maker,
    own: Option<Own>,
    /// With the program's command buffer, while that is being recorded.
    split: Option<(Id, Split<'a>)>,
    is_submitted: bool,
}

impl Cutter<'_> {
    fn call(&mut self, call: &Call) -> Result<()> {
        match call.command {
            Command::BeginCommandBuffer => self.begin(call),
            Command::EndCommandBuffer => {
                self.split.take_if(|(commands, _)| *commands == dispatched_on(call));
                self.player.take(call)
            }
            Command::QueueSubmit | Command::QueueSubmit2 if call.number >= self.cut.submit => self.submit(call),
            command if command.def().class == Class::Record => match self.secondaries.record(call)? {
                Some(calls) => calls.iter().try_for_each(|moved| self.record(&moved.call())),
                None => self.record(call),
            },
            _ => self.rewriter.play(call, &mut self.player),
        }
    }

    fn begin(&mut self, call: &Call) -> Result<()> {
        self.secondaries.begin(call)?;
        if call.number == self.cut.recording {
            let maker = &mut self.maker;
            let pool = maker
                .calls
                .create_command_pool(&vk::CommandPoolCreateInfo::default().queue_family_index(self.cut.family))?;
            let parts = [maker.commands(pool, Usage::empty())?, maker.commands(pool, Usage::empty())?];
            let empty = maker.commands(pool, Usage::SIMULTANEOUS_USE)?;
            maker.calls.end_command_buffer(empty)?;
            maker.take(call)?.iter().try_for_each(|call| call.play(&mut self.player))?;
            self.own = Some(Own { pool, parts, empty });
            self.split = Some((dispatched_on(call), Split::new(self.cut, parts.map(id_of))));
        }
        self.player.take(call)
    }

    fn record(&mut self, call: &Call) -> Result<()> {
        let Some((_, split)) = self.split.as_mut().filter(|(commands, _)| *commands == dispatched_on(call)) else {
            return self.rewriter.play(call, &mut self.player);
        };
        let mut rewritten = Vec::<OwnedCall>::new();
        self.rewriter.play(call, &mut rewritten)?;
        rewritten.iter().try_for_each(|call| call.play(&mut self.player))?;
        split.record(call, &rewritten, self.rewriter.resumption.take(), &mut self.player)
    }

    /// Its waits and signals stay, so the rest of the trace can go on.
    fn submit(&mut self, call: &Call) -> Result<()> {
        let (mut changed, mut decoder) = (OwnedCall::from(call), Decoder::default());
        let submission = Submission::of(decoder.typed(call)?).filter(|it| it.queue() == Id(self.cut.queue));
        let places =
            submission.into_iter().flat_map(Submission::batches).flat_map(|batch| batch.command_buffer_places());
        for ((place, commands), own) in places.enumerate().zip(self.own.iter().cycle()) {
            if self.is_submitted || place >= self.cut.place {
                let is_later = std::mem::replace(&mut self.is_submitted, true);
                changed.set(commands, id_of(if is_later { own.empty } else { own.parts[0] }).0);
            }
        }
        changed.play(&mut self.player)
    }
}

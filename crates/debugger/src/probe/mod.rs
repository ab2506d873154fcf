//! Looking at what draws write, inside a worker.
//!
//! The [`Prober`] stands between the trace and the replayer and rewrites calls as they pass. It adds copies of the
//! targets to the program's own command buffers, before and after each span of draws, ending and resuming the render
//! pass around them. Nothing is recorded twice and no draw is dropped, so the driver gets every draw once and in its
//! order, and a command buffer that is submitted again is simply read again.
//!
//! A [`Watch`] calls `copy_at` at each point of a recording. Anything else that goes around draws, such as timestamps,
//! belongs there too.

mod copies;
mod open_pass;
mod plan;
mod rewrite;
mod secondaries;
mod watch;

use std::collections::HashMap;
use std::time::Duration;

use vkreplay_formats::schema::Class;
use vkreplay_formats::{Call, Command, Decoder, Id, Record};
use vkreplay_replay::{Replayer, Result};
use vkreplay_state::objects::destroyed;
use vkreplay_state::order::Submission;

use crate::call::dispatched_on;
pub use open_pass::OpenPass;
pub use plan::{Around, Image, Plan, Probed, Span, Target, WRITABLE_BUFFERS, WRITABLE_IMAGES};
pub use rewrite::{Resumption, Rewriter};
pub use secondaries::Secondaries;
pub use watch::Observer;
use watch::Watch;

/// How long to wait for work that may itself be waiting for a later call.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Prober<'a> {
    plan: &'a Plan,
    /// The indices of the spans, by the call that begins their recording and by the one that submits it.
    by_recording: HashMap<u64, Vec<usize>>,
    by_submit: HashMap<u64, Vec<usize>>,
    rewriter: Rewriter,
    decoder: Decoder,
    /// By command buffer.
    watches: HashMap<Id, Watch<'a>>,
    secondaries: Secondaries,
}

impl<'a> Prober<'a> {
    pub fn new(plan: &'a Plan) -> Self {
        let group = |key: fn(&Span) -> u64| {
            let mut groups = HashMap::<_, Vec<_>>::new();
            plan.spans.iter().enumerate().for_each(|(index, span)| groups.entry(key(span)).or_default().push(index));
            groups
        };
        Self {
            plan,
            by_recording: group(|span| span.recording),
            by_submit: group(|span| span.submit),
            rewriter: Rewriter::new(plan),
            decoder: Decoder::default(),
            watches: HashMap::new(),
            secondaries: Secondaries::default(),
        }
    }

    pub fn play(&mut self, record: &Record, replayer: &mut Replayer, observer: &mut impl Observer) -> Result<()> {
        let call = match record {
            Record::Call(call) if !call.implied => call,
            _ => return replayer.play(record),
        };
        let first = dispatched_on(call);
        match call.command {
            Command::BeginCommandBuffer => {
                self.retire(|commands, _| commands == first, replayer, observer)?;
                self.begin(first, call, replayer)
            }
            Command::EndCommandBuffer => {
                self.watches.get_mut(&first).map(|watch| watch.end(replayer)).transpose()?;
                replayer.play(record)
            }
            Command::QueueSubmit | Command::QueueSubmit2 => self.submit(call, replayer, observer),
            // The program does not know that the copies use these.
            Command::DestroyBuffer | Command::DestroyImage => {
                let (_, resource) = destroyed(self.decoder.typed(call)?).next().unwrap_or_default();
                let mut readers = self.watches.values_mut().filter(|watch| watch.reads(resource));
                readers.try_for_each(|watch| watch.read(PATIENCE, replayer, observer))?;
                replayer.play(record)
            }
            Command::DestroyDevice => {
                self.retire(|_, watch| watch.device == first, replayer, observer)?;
                replayer.play(record)
            }
            command if command.def().class == Class::Record && !self.plan.splits_passes => replayer.play(record),
            command if command.def().class == Class::Record => match self.secondaries.record(call)? {
                Some(calls) => calls.iter().try_for_each(|moved| self.record(first, &moved.call(), replayer)),
                None => self.record(first, call, replayer),
            },
            _ => self.rewriter.play(call, replayer),
        }
    }

    /// Reads what is still unread.
    pub fn finish(self, replayer: &mut Replayer, observer: &mut impl Observer) -> Result<()> {
        self.watches.into_values().try_for_each(|watch| watch.abandon(PATIENCE, replayer, observer))
    }

    /// Ends the watch on recordings that the device is done with.
    fn retire(
        &mut self,
        is_over: impl Fn(Id, &Watch) -> bool,
        replayer: &mut Replayer,
        observer: &mut impl Observer,
    ) -> Result<()> {
        let mut over = self.watches.extract_if(|commands, watch| is_over(*commands, watch));
        over.try_for_each(|(_, watch)| watch.retire(replayer, observer))
    }

    fn begin(&mut self, commands: Id, call: &Call, replayer: &mut Replayer) -> Result<()> {
        self.secondaries.begin(call)?;
        replayer.play(&Record::Call(*call))?;
        if let Some(spans) = self.by_recording.get(&call.number) {
            self.watches.insert(commands, Watch::new(self.plan, spans, commands, replayer)?);
        }
        Ok(())
    }

    fn record(&mut self, commands: Id, call: &Call, replayer: &mut Replayer) -> Result<()> {
        match self.watches.get_mut(&commands) {
            Some(watch) => watch.record(call, &mut self.rewriter, replayer),
            None => self.rewriter.play(call, replayer),
        }
    }

    fn submit(&mut self, call: &Call, replayer: &mut Replayer, observer: &mut impl Observer) -> Result<()> {
        let batches = Submission::of(self.decoder.typed(call)?).into_iter().flat_map(Submission::batches);
        let submitted = Vec::from_iter(batches.flat_map(|batch| batch.command_buffers()));
        for commands in &submitted {
            self.watches.get_mut(commands).map(|watch| watch.read(PATIENCE, replayer, observer)).transpose()?;
        }
        replayer.play(&Record::Call(*call))?;
        let spans = self.by_submit.get(&call.number).map_or(&[][..], Vec::as_slice);
        for commands in &submitted {
            let Some(watch) = self.watches.get_mut(commands) else { continue };
            watch.submitted(spans);
            // Waiting keeps the host's later writes out of the copies, but is safe only if no work waits for the host.
            if self.plan.may_wait {
                watch.read(Duration::MAX, replayer, observer)?;
            }
        }
        Ok(())
    }
}

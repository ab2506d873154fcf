//! The frame and the number of each draw's call, for a reader that meets the calls before they are submitted.

use std::collections::BTreeMap;

use vkreplay_formats::container::Records;
use vkreplay_formats::typed::Call as Typed;
use vkreplay_formats::{Call, Command, Decoder, Id, Malformed, Record, Trace};
use vkreplay_state::effects::{Kinds, kinds};
use vkreplay_state::order::Submission;
use vkreplay_state::recording::{Recordings, follows};

use crate::call::dispatched_on;

const MOST_DRAWS: usize = 1 << 24;

#[derive(Default)]
struct Recording {
    /// False if it began before the reading did.
    is_whole: bool,
    own: Vec<u64>,
    /// With those of its secondaries.
    all: Vec<u64>,
}

/// Reads ahead only as far as it is asked.
pub struct DrawNumbers {
    trace: Trace,
    /// `None` once it has ended.
    records: Option<Records>,
    first_frame: u64,
    is_from_start: bool,
    decoder: Decoder,
    state: State,
}

#[derive(Default)]
struct State {
    recordings: Recordings<Id, Recording>,
    /// `None` for a draw that never runs in a frame.
    known: BTreeMap<u64, Option<(u64, u64)>>,
    /// Nobody will ask for a call before this one.
    asked: u64,
    draws: u64,
    in_snapshot: bool,
    has_missed_calls: bool,
}

impl DrawNumbers {
    /// For the calls from `first_frame` on.
    pub fn new(trace: &Trace, first_frame: u64) -> Self {
        let records = trace.records_near(first_frame);
        let is_from_start = records.calls() == 0;
        let state = State { in_snapshot: is_from_start && trace.header().has_snapshot, ..State::default() };
        Self {
            trace: trace.clone(),
            records: Some(records),
            first_frame,
            is_from_start,
            decoder: Decoder::default(),
            state,
        }
    }

    /// The frame in which a call first runs, and its number there. `None` if it is no draw or never runs. Calls must be
    /// asked for in order.
    pub fn of(&mut self, call: &Call) -> Option<(u64, u64)> {
        if !kinds(call.command).intersects(Kinds::RUNS_SHADERS) {
            return None;
        }
        self.state.asked = call.number;
        while self.state.known.first_key_value().is_some_and(|(earlier, _)| *earlier < call.number) {
            self.state.known.pop_first();
        }
        while !self.state.known.contains_key(&call.number) {
            let records = self.records.as_mut()?;
            let frame = records.frame();
            // The reader that asks will come to the same damage, and report it.
            let goes_on = match records.next() {
                Ok(Some(record)) => self.state.take(record, frame, &mut self.decoder).is_ok(),
                _ => false,
            };
            if !goes_on {
                self.records = None;
            } else if std::mem::take(&mut self.state.has_missed_calls)
                && !self.is_from_start
                && frame >= self.first_frame
            {
                *self = Self::new(&self.trace, 1);
                self.state.asked = call.number;
            }
        }
        self.state.known[&call.number]
    }
}

impl State {
    fn take(&mut self, record: Record, frame: u64, decoder: &mut Decoder) -> Result<(), Malformed> {
        match record {
            Record::Call(call) if kinds(call.command).intersects(Kinds::RUNS_SHADERS) => {
                match self.recordings.open(dispatched_on(&call)) {
                    Some(recording) => {
                        [&mut recording.own, &mut recording.all].into_iter().for_each(|it| it.push(call.number))
                    }
                    None => self.has_missed_calls = true,
                }
            }
            Record::Call(call) if follows(call.command) || call.command == Command::CmdExecuteCommands => {
                self.record(decoder.typed(&call)?)?
            }
            Record::Call(call) if Submission::COMMANDS.contains(&call.command) && !self.in_snapshot => {
                let batches = Submission::of(decoder.typed(&call)?).into_iter().flat_map(Submission::batches);
                batches.flat_map(|batch| batch.command_buffers()).for_each(|commands| self.submit(commands, frame));
            }
            Record::FrameEnd(_) | Record::SnapshotEnd => (self.draws, self.in_snapshot) = (0, false),
            _ => {}
        }
        Ok(())
    }

    fn record(&mut self, call: Typed<vkreplay_formats::Value>) -> Result<(), Malformed> {
        for draw in self.recordings.observe(call).into_iter().flat_map(|discarded| discarded.own) {
            if draw >= self.asked {
                self.known.entry(draw).or_insert(None);
            }
        }
        match call {
            Typed::BeginCommandBuffer(call) => self.recordings.of(call.command_buffer()).is_whole = true,
            Typed::CmdExecuteCommands(call) => {
                let is_whole = call
                    .command_buffers()
                    .iter()
                    .all(|it| self.recordings.executable(it).is_some_and(|it| it.is_whole));
                self.recordings.of(call.command_buffer()).is_whole &= is_whole;
                return self.recordings.execute(call, |primary, secondary| {
                    primary.all.extend(&secondary.all);
                    if primary.all.len() > MOST_DRAWS {
                        Err(Malformed::Limit("the draws of a command buffer"))
                    } else {
                        Ok(())
                    }
                });
            }
            _ => {}
        }
        Ok(())
    }

    fn submit(&mut self, commands: Id, frame: u64) {
        let recording = self.recordings.executable(commands);
        self.has_missed_calls |= recording.is_none_or(|recording| !recording.is_whole);
        for &draw in recording.into_iter().flat_map(|recording| &recording.all) {
            self.draws += 1;
            if draw >= self.asked {
                self.known.entry(draw).or_insert(Some((frame, self.draws)));
            }
        }
    }
}

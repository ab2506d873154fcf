//! The writing thread's work when only some frames are wanted.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::mpsc::Receiver;
use std::thread::JoinHandle;
use std::time::Instant;

use vkreplay_formats::container::journal::Consumer;
use vkreplay_formats::container::{Ending, Writer};
use vkreplay_formats::record::{Parser, kind};
use vkreplay_formats::{Header, Record, Trace};
use vkreplay_snapshot::{Plan, Tracker, later_range_path, prune, take};

use super::control::{Ranges, Request, WriterParts};
use super::driver::NextLayer;
use super::presented::Presented;
use crate::drain::{IDLE, STRAGGLERS, cannot_write};
use crate::locks::lock;
use crate::log::say;
use crate::output::{self, Output};
use crate::worker::spawn;

pub struct RangeWriter {
    ranges: &'static Ranges,
    /// `None` once no snapshot can come any more.
    tracker: Option<Tracker>,
    parser: Parser,
    /// The thread that the parser is at.
    thread: u32,
    /// The frames that have ended.
    frames: u64,
    requests: Receiver<Request>,
    range: Option<Range>,
    /// Where the first range went.
    first_path: Option<PathBuf>,
    pruners: Vec<JoinHandle<()>>,
}

/// A range that is being written. Its file is a valid trace all along, and is pruned at the end.
struct Range {
    output: Output,
    writer: Writer,
    /// `None` for a range that starts with the program.
    plan: Option<Plan>,
    frames: std::ops::RangeInclusive<u64>,
    /// Its first records may be in rings outside the file, so they are written out at once.
    is_new: bool,
}

impl RangeWriter {
    pub fn new(ranges: &'static Ranges, WriterParts { tracker, requests }: WriterParts) -> Self {
        let (parser, range, first_path, pruners) = Default::default();
        Self { ranges, tracker: Some(tracker), parser, thread: 0, frames: 0, requests, range, first_path, pruners }
    }

    /// Opens the file of a range from frame 1, before the first call is recorded.
    pub fn start(&mut self) -> Result<(), String> {
        let mut schedule = lock(&self.ranges.schedule);
        let due = schedule.due();
        if schedule.is_spent() {
            self.ranges.hooks.is_past_last_snapshot.store(true, Ordering::Relaxed);
            self.tracker = None;
        }
        due.map_or(Ok(()), |last_frame| self.begin(last_frame))
    }

    /// Runs until the capture ends.
    pub fn drain(mut self, mut consumer: Consumer) -> Result<(), String> {
        let drained = self.until_the_end(&mut consumer);
        // A thread that is waiting for an answer goes on.
        self.requests = std::sync::mpsc::channel().1;
        let is_whole = drained.is_ok() && !self.ranges.capture.has_failed();
        if is_whole {
            self.report_missed_frames();
        }
        let ended = self.end(if is_whole { Ending::Complete } else { Ending::CutShort });
        self.pruners.into_iter().for_each(|pruner| _ = pruner.join());
        drained.and(ended)
    }

    fn until_the_end(&mut self, consumer: &mut Consumer) -> Result<(), String> {
        let (ranges, capture) = (self.ranges, self.ranges.capture);
        while capture.is_recording() {
            if let Ok(request) = self.requests.try_recv() {
                while consumer.step() < request.step && capture.is_recording() {
                    self.take_in(consumer, request.step)?;
                }
                // The commands that were recorded after the last step.
                while self.take_in(consumer, request.step)? {}
                let is_possible = self.tracker.as_ref().is_some_and(|tracker| !tracker.is_blocked());
                if let Some(last_frame) = request.last_frame.filter(|_| is_possible && capture.is_recording()) {
                    self.end(Ending::Complete)?;
                    self.begin(last_frame)?;
                    self.tracker.take_if(|_| lock(&ranges.schedule).is_spent());
                }
                let _ = request.reply.send(is_possible);
            } else if !self.take_in(consumer, u64::MAX)? {
                consumer.wait(IDLE);
            }
            if self.tracker.is_none() && self.range.is_none() {
                capture.stop();
            }
        }
        let (last_step, since) = (capture.journal.step(), Instant::now());
        while self.take_in(consumer, last_step)? || consumer.step() < last_step && since.elapsed() < STRAGGLERS {}
        Ok(())
    }

    /// Takes in a block's worth of what is due, and says whether there may be more.
    fn take_in(&mut self, consumer: &mut Consumer, last_step: u64) -> Result<bool, String> {
        /// So that a thread which records without pause is given room again, and cannot hold a snapshot up.
        const MOST_WORDS: usize = 128 << 10;
        let (is_stalled, mut words, mut problem) = (consumer.take_stalled(), 0, None);
        let is_over = |range: &Range, frames| frames >= *range.frames.end();
        consumer.merge(last_step, |thread, records| {
            words += records.len();
            problem = self.follow(thread, records).err();
            self.range.iter_mut().for_each(|range| range.writer.extend(thread, records));
            problem.is_none() && words < MOST_WORDS && !self.range.as_ref().is_some_and(|it| is_over(it, self.frames))
        });
        if let Some(problem) = problem {
            return Err(format!("internal error ({problem}); please report it"));
        }
        let Some(range) = &mut self.range else {
            let _ = consumer.release(0, || Ok(()));
            return Ok(words >= MOST_WORDS);
        };
        let is_over = is_over(range, self.frames);
        if std::mem::take(&mut range.is_new) || is_stalled || is_over || range.writer.is_full() {
            let released = consumer.release(range.writer.blocks_after_flush(), || range.writer.flush());
            released.map_err(|error| cannot_write(&range.output, &error))?;
        }
        if is_over {
            self.end(Ending::Complete)?;
        }
        Ok(is_over || words >= MOST_WORDS)
    }

    #[inline]
    fn follow(&mut self, thread: u32, mut records: &[u32]) -> Result<(), vkreplay_formats::Error> {
        if self.thread != thread {
            self.thread = thread;
            self.parser.absorb(kind::THREAD, &[thread])?;
        }
        loop {
            self.tracker.iter_mut().for_each(|tracker| tracker.observe_commands(&mut records));
            if records.is_empty() {
                return Ok(());
            }
            let (kind, payload) = self.parser.split(&mut records)?;
            if !self.parser.absorb(kind, payload)? {
                let record = self.parser.record(kind, payload)?;
                self.frames += u64::from(matches!(record, Record::FrameEnd(_)));
                let observed = self.tracker.as_mut().map_or(Ok(()), |tracker| tracker.observe(record));
                observed.map_err(|cause| self.parser.malformed(cause))?;
            }
        }
    }

    fn begin(&mut self, last_frame: u64) -> Result<(), String> {
        let (ranges, capture) = (self.ranges, self.ranges.capture);
        let (settings, first_frame, since) = (&capture.settings, self.frames + 1, Instant::now());
        ranges.gates.is_in_range.store(true, Ordering::SeqCst);
        let path = self.first_path.as_ref().map(|first| later_range_path(first, first_frame));
        let output = capture.open_output(&path.unwrap_or_else(|| output::wanted_path(settings)))?;
        let header = Header { first_frame, has_snapshot: first_frame > 1, ..Header::new(&settings.program) };
        let started = Writer::new(output.file.clone(), &header).and_then(Writer::hurried).map_err(Into::into).and_then(
            |mut writer| {
                let reads_swapchains = ranges.reads_swapchains.load(Ordering::Relaxed);
                let mut next = NextLayer { objects: &capture.objects, reads_swapchains };
                let tracker = self.tracker.as_mut().filter(|_| header.has_snapshot);
                let plan = tracker.map(|tracker| take(tracker, &mut next, &mut writer)).transpose()?;
                self.parser.prefixes().try_for_each(|(thread, words)| writer.write_prefix(thread, words))?;
                writer.flush()?;
                Ok((writer, plan))
            },
        );
        match started {
            Ok((writer, plan)) => {
                capture.journal.keep_rings_in(Some(output.file.clone()));
                let frames = first_frame..=last_frame.max(first_frame);
                if let Some(plan) = &plan {
                    *lock(&ranges.presented) = Presented::awaiting(plan);
                    say(format_args!(
                        "capturing from frame {first_frame}; the snapshot took {:.3} s",
                        since.elapsed().as_secs_f64()
                    ));
                }
                self.range = Some(Range { output, writer, plan, frames, is_new: true });
                Ok(())
            }
            Err(error) => {
                let message = match error {
                    vkreplay_snapshot::Error::Io(error) => cannot_write(&output, &error),
                    error => format!("cannot take the snapshot before frame {first_frame}: {error}"),
                };
                output.withdraw();
                Err(message)
            }
        }
    }

    fn end(&mut self, ending: Ending) -> Result<(), String> {
        let (ranges, capture) = (self.ranges, self.ranges.capture);
        let Some(Range { output, writer, mut plan, frames, .. }) = self.range.take() else { return Ok(()) };
        if let Some(plan) = &mut plan {
            std::mem::take(&mut *lock(&ranges.presented)).complete(plan);
        }
        capture.journal.keep_rings_in(None);
        ranges.gates.is_in_range.store(false, Ordering::SeqCst);
        // What follows the program's last frame is no frame. After a failure it may be what the user is looking for.
        let is_past_the_end = plan.is_some() && self.frames < *frames.start() && ending == Ending::Complete;
        if plan.is_none() && ending == Ending::Complete && !capture.has_submitted() {
            output.offer(writer);
            return Ok(());
        }
        if is_past_the_end || !capture.has_submitted() {
            output.withdraw();
            return Ok(());
        }
        output.keep();
        let is_first = self.first_path.is_none();
        self.first_path.get_or_insert_with(|| output.path());
        writer.finish(ending).map_err(|error| cannot_write(&output, &error))?;
        self.pruners.retain(|pruner| !pruner.is_finished());
        self.pruners.push(spawn("vkreplay-prune", move || {
            capture.guard(|| {
                plan.into_iter().for_each(|plan| prune_in_place(&output, plan));
                output.announce();
                if is_first {
                    output.hold_name();
                }
                Ok(())
            });
        })?);
        Ok(())
    }

    fn report_missed_frames(&self) {
        let (ranges, capture) = (self.ranges, self.ranges.capture);
        let unfinished = self.range.as_ref().map(|range| range.frames.clone());
        let frames = self.frames.max(1);
        let missed = unfinished.as_ref().map(|range| *range.start()).filter(|first| *first > frames);
        let missed = missed.or(lock(&ranges.schedule).missed());
        if !capture.has_submitted() {
            return;
        }
        if let Some(range) = unfinished.filter(|range| (*range.start()..*range.end()).contains(&frames)) {
            say(format_args!("the program ended after frame {frames}, so the range up to {} stops there", range.end()));
        }
        if let Some(missed) = missed {
            say(format_args!(
                "frame {missed} was not captured: the program ended after frame {frames}; ask for an earlier one"
            ));
        }
    }
}

/// A trace that cannot be pruned is still whole.
fn prune_in_place(output: &Output, mut plan: Plan) {
    let path = output.path();
    let pruned = Trace::open(&path)
        .map_err(io::Error::other)
        .and_then(|draft| prune(&draft, &mut plan, &path).map_err(io::Error::other));
    if let Err(error) = pruned {
        say(format_args!("warning: {} keeps what its frames do not use ({error})", path.display()));
    }
    plan.warnings.iter().for_each(|warning| say(format_args!("warning: {warning}")));
}

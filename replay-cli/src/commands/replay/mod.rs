//! `vkreplay TRACE`.

mod arguments;
pub mod crash;
mod pictures;
mod renderdoc;
mod summary;

use std::time::{Duration, Instant};

use vkreplay_formats::{Command, Record};
use vkreplay_replay::{Options, Recording, Replayer};

pub use self::arguments::Arguments;
use self::pictures::Pictures;
use self::renderdoc::RenderDoc;
use self::summary::Summary;
use crate::exit::{self, Failure, Outcome};
use crate::input::Input;
use crate::terminal::Progress;

pub fn run(arguments: &Arguments) -> Outcome {
    let summary = play(arguments)?;
    summary.print(arguments.json, arguments.verbose)?;
    Ok(if summary.has_mismatches() { exit::FINDING } else { exit::DONE })
}

pub fn play(arguments: &Arguments) -> Result<Summary, Failure> {
    let path = arguments.trace.as_ref();
    let path = path.ok_or_else(|| Failure::usage("name a trace or a command; see `vkreplay --help`"))?;
    let renderdoc = arguments.renderdoc.map(|frame| RenderDoc::new(path, frame)).transpose()?;
    let input = Input::open(path)?;
    arguments.renderdoc.iter().try_for_each(|frame| input.require_frame(*frame))?;
    let contents = input.trace.summary().map_err(|error| input.failure(error))?;
    let pictures = Pictures::new(arguments, &input, &contents)?;
    let options = Options {
        gpu: arguments.gpu.clone(),
        window: !arguments.headless,
        strict: arguments.strict,
        relocate: arguments.relocate,
        follow_stores: arguments.follow_stores,
        anonymous: arguments.anonymous,
        pictures: Some(pictures.wanted()),
        recording: arguments.threads.map_or(Recording::Automatic, |count| Recording::Threads(count.into())),
        repeats: arguments.loops > 1,
        sync: arguments
            .sync
            .then_some(|hang| exit::say(format_args!("{hang}. Still waiting; Ctrl-C stops the replay"))),
        timings: None,
    };
    let shaders = arguments.edited.for_trace(&input)?;
    crash::report_crashes(&input.name);
    let start = Instant::now();
    let mut run = Run {
        replayer: Replayer::new(&input.trace, options).map_err(|error| input.replay_failure(&error))?,
        progress: Progress::new("Replaying", contents.frame_ends.max(1).saturating_mul(arguments.loops.into())),
        summary: Summary::new(&input, &contents),
        frame_ends: contents.frame_ends,
        has_snapshot: input.trace.header().has_snapshot,
        input: &input,
        renderdoc,
        pictures,
        shaders,
    };
    for _ in 0..arguments.loops {
        if !run.replayer.screen().is_closed() {
            run.pass().map_err(|failure| with_advice(failure, arguments))?;
        }
    }
    let Run { replayer, progress, mut summary, pictures, renderdoc, .. } = run;
    summary.renderdoc = renderdoc.and_then(|it| it.written);
    progress.clear();
    summary.devices = replayer.device_names().to_vec();
    summary.recording_threads = replayer.recording_threads();
    summary.stopped = replayer.screen().is_closed();
    let report = replayer.finish().map_err(|error| input.replay_failure(&error))?;
    input.warn_if_cut_short(contents.ending);
    summary.finish(report, pictures, start.elapsed());
    Ok(summary)
}

fn with_advice(mut failure: Failure, arguments: &Arguments) -> Failure {
    if !arguments.sync && failure.message.contains("VK_ERROR_DEVICE_LOST") {
        failure.message += "\n  replay with --sync to learn the submission, and the last draw that began and ended";
    }
    failure
}

struct Run<'a> {
    input: &'a Input,
    replayer: Replayer,
    pictures: Pictures,
    shaders: vkreplay_debugger::shaders::Replacements,
    progress: Progress,
    summary: Summary,
    renderdoc: Option<RenderDoc>,
    frame_ends: u64,
    has_snapshot: bool,
}

/// Times the frames of one pass: from the end of the snapshot, or else from the first device, to the last frame's end.
#[derive(Default)]
struct Clock {
    started: Option<Instant>,
    frames: Option<Duration>,
}

impl Clock {
    fn stop(&mut self) -> Duration {
        *self.frames.get_or_insert_with(|| self.started.map(|start| start.elapsed()).unwrap_or_default())
    }
}

impl Run<'_> {
    /// Plays the whole trace once, and destroys all that it made.
    fn pass(&mut self) -> Result<(), Failure> {
        let input = self.input;
        let failed = |error| input.replay_failure(&error);
        let (mut records, mut clock) = (input.trace.records(), Clock::default());
        while let Some(record) = records.next().map_err(|error| input.failure(error))? {
            if matches!(record, Record::Call(call) if call.command == Command::DestroyDevice) && self.frame_ends == 0 {
                self.end_frame()?;
            }
            if let Err(error) = self.replayer.play(&self.shaders.apply(record)) {
                // The frames before the failure are what the user will want to look at.
                let _ = self.replayer.rewind();
                let _ = self.take_pictures();
                return Err(failed(error));
            }
            match record {
                Record::Call(call) if call.command == Command::CreateDevice => {
                    clock.started.get_or_insert_with(Instant::now);
                    if !self.has_snapshot {
                        self.begin_frame()?;
                    }
                }
                Record::SnapshotEnd => {
                    self.replayer.wait_idle().map_err(failed)?;
                    clock.started = Some(Instant::now());
                    self.begin_frame()?;
                }
                Record::FrameEnd(hashes) => {
                    let frame = self.replayer.position().frame - 1;
                    self.pictures.end_frame(frame, hashes);
                    if frame == self.frame_ends {
                        self.replayer.wait_idle().map_err(failed)?;
                        clock.stop();
                    }
                    self.end_frame()?;
                    self.begin_frame()?;
                    self.take_pictures()?;
                    self.summary.frames_played += 1;
                    self.progress.set(self.summary.frames_played);
                    if self.replayer.screen().is_closed() {
                        break;
                    }
                }
                _ => {}
            }
            self.replayer.play_hot_calls(&mut records);
        }
        if self.frame_ends == 0 {
            self.replayer.wait_idle().map_err(failed)?;
            self.summary.frames_played += self.summary.frames;
        }
        self.summary.loop_seconds.push(clock.stop().as_secs_f64());
        self.end_frame()?;
        self.replayer.rewind().map_err(failed)?;
        self.take_pictures()?;
        self.pictures.end_pass();
        Ok(())
    }

    fn begin_frame(&mut self) -> Result<(), Failure> {
        let (frame, has_device) = (self.replayer.position().frame, || !self.replayer.devices().is_empty());
        self.renderdoc.as_mut().filter(|_| has_device()).map_or(Ok(()), |renderdoc| renderdoc.begin(frame))
    }

    fn end_frame(&mut self) -> Result<(), Failure> {
        let Some(renderdoc) = self.renderdoc.as_mut().filter(|it| it.is_capturing()) else { return Ok(()) };
        self.replayer.wait_idle().map_err(|error| self.input.replay_failure(&error))?;
        renderdoc.end()
    }

    fn take_pictures(&mut self) -> Result<(), Failure> {
        while let Some(picture) = self.replayer.next_picture().map_err(|error| self.input.replay_failure(&error))? {
            self.pictures.take(&picture)?;
        }
        Ok(())
    }
}

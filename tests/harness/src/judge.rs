//! Capture, replay, compare.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{Frame, Lab, Program, Run};

/// Mesa presents from a thread, so a program that ends or destroys its swapchain has presented a few frames that never
/// reach the screen: at most one for each swapchain image. A replay shows those too.
const FRAMES_IN_FLIGHT: usize = 5;

/// A trace, and the run that made it.
pub struct Capture {
    /// An absolute path.
    pub trace: String,
    pub run: Run,
    program: Program,
    lab: Lab,
}

impl Lab {
    /// Runs `vkreplay capture OPTIONS -- PROGRAM`, and asserts that the program ran to its end and left a trace.
    #[track_caller]
    pub fn capture(&self, program: &Program, options: &[&str]) -> Capture {
        let path = self.fresh_path("trace", "bin");
        let trace = path.to_str().expect("the scratch folder's name is UTF-8").to_owned();
        let run = self.run(&program.clone().captured(&trace, options));
        let run = match program.stop_after {
            // Programs take a signal each in its own way; one of them crashes, captured or not.
            Some(frames) => {
                assert!(run.frames.len() >= frames, "the program ended before frame {frames}\n{run}");
                run
            }
            None => run.succeeds(),
        };
        assert!(path.exists(), "the capture left no trace\n{run}");
        Capture { trace, run, program: program.clone(), lab: self.clone() }
    }

    /// Runs `vkreplay TRACE OPTIONS`, whatever its exit code.
    #[track_caller]
    pub fn replay(&self, trace: &str, options: &[&str]) -> Run {
        self.run(&Program::vkreplay(&[trace]).args(options))
    }

    /// Replays under the validation layer, and asserts success and no error that the program did not have itself.
    #[track_caller]
    pub fn replay_cleanly(&self, capture: &Capture, options: &[&str]) -> Run {
        let replay = self.validated().replay(&capture.trace, options).succeeds();
        capture.assert_no_new_validation_errors(&replay);
        replay
    }

    /// Captures `program` and replays it cleanly, and asserts that the screen showed the same frames both times.
    #[track_caller]
    pub fn round_trip(&self, program: &Program, capture_options: &[&str]) -> Capture {
        assert!(self.has_witness(), "a round trip needs a lab with X11");
        let capture = self.capture(program, capture_options);
        assert_same_frames(&capture.run.frames, &self.replay_cleanly(&capture, &[]).frames);
        capture
    }
}

impl Capture {
    /// Asserts that each validation error of `run` also occurs when the program runs with no capture layer.
    #[track_caller]
    pub fn assert_no_new_validation_errors(&self, run: &Run) {
        let errors = run.validation_errors();
        if errors.is_empty() {
            return;
        }
        let own = self.lab.validated().run(&self.program).validation_errors();
        let new: Vec<_> = errors.difference(&own).collect();
        let first_report = |vuid: &&String| run.stderr.split("\n\n").find(|report| report.contains(*vuid));
        let reports: Vec<_> = new.iter().filter_map(first_report).collect();
        assert!(new.is_empty(), "`{}` adds validation errors: {new:?}\n{}", run.command_line, reports.join("\n\n"));
    }
}

/// Asserts that `replayed` is `captured`, frame for frame, followed by no more than the frames that were in flight.
#[track_caller]
pub fn assert_same_frames(captured: &[Frame], replayed: &[Frame]) {
    assert!(!captured.is_empty(), "the witness saw no frame of the captured run");
    let counts = format!("the captured run showed {} frames and the replay {}", captured.len(), replayed.len());
    let different: Vec<_> = (1..).zip(captured.iter().zip(replayed)).filter(|(_, (a, b))| a != b).collect();
    if let Some((number, (expected, actual))) = different.first() {
        panic!("{} frames differ, first frame {number}: {expected:?} became {actual:?}; {counts}", different.len());
    }
    assert!((captured.len()..=captured.len() + FRAMES_IN_FLIGHT).contains(&replayed.len()), "{counts}");
}

/// Checks every name, even after one has failed, and then names all that did.
#[track_caller]
pub fn for_each(names: &[String], check: impl Fn(&str)) {
    assert!(!names.is_empty());
    let failed: Vec<_> = names.iter().filter(|name| catch_unwind(AssertUnwindSafe(|| check(name))).is_err()).collect();
    assert!(failed.is_empty(), "{failed:?} failed");
}

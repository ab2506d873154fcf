//! The thread that empties the journal into the trace.

use std::io;
use std::time::{Duration, Instant};

use vkreplay_formats::Header;
use vkreplay_formats::container::journal::Consumer;
use vkreplay_formats::container::{Ending, Writer};

use crate::capture::Capture;
use crate::output::{self, Output};

/// The longest sleep between looks at the rings.
pub const IDLE: Duration = Duration::from_millis(200);
/// How long an exiting process waits for a thread that has taken a step and not yet published it.
pub const STRAGGLERS: Duration = Duration::from_millis(200);

/// The whole run, written to one file.
pub struct WholeRun {
    output: Output,
    writer: Writer,
}

pub fn cannot_write(output: &Output, error: &io::Error) -> String {
    format!("cannot write {} ({error}); make room or choose another VKREPLAY_OUTPUT", output.path().display())
}

impl WholeRun {
    /// Opens the file before the first call is recorded, so that even that one survives a crash.
    pub fn open(capture: &Capture) -> Result<Self, String> {
        let output = capture.open_output(&output::wanted_path(&capture.settings))?;
        match Writer::new(output.file.clone(), &Header::new(&capture.settings.program)).and_then(Writer::hurried) {
            Ok(writer) => {
                capture.journal.keep_rings_in(Some(output.file.clone()));
                Ok(Self { output, writer })
            }
            Err(error) => {
                let message = cannot_write(&output, &error);
                output.withdraw();
                Err(message)
            }
        }
    }

    /// Runs until the capture ends.
    pub fn drain(mut self, capture: &Capture, mut consumer: Consumer) -> Result<(), String> {
        let drained = self.until_the_end(capture, &mut consumer);
        let Self { output, writer } = self;
        if !capture.has_submitted() {
            let result = drained.map_err(|error| cannot_write(&output, &error));
            if result.is_ok() && !capture.has_failed() {
                output.offer(writer)
            } else {
                output.withdraw()
            }
            return result;
        }
        let ending = if capture.has_failed() { Ending::CutShort } else { Ending::Complete };
        drained.and_then(|()| writer.finish(ending)).map_err(|error| cannot_write(&output, &error))?;
        if ending == Ending::Complete {
            output.announce();
        }
        Ok(())
    }

    fn until_the_end(&mut self, capture: &Capture, consumer: &mut Consumer) -> io::Result<()> {
        while capture.is_recording() {
            if !self.write_block(consumer, u64::MAX, false)? {
                consumer.wait(IDLE);
            }
        }
        let (last_step, since) = (capture.journal.step(), Instant::now());
        loop {
            let wrote = self.write_block(consumer, last_step, true)?;
            if !wrote && (consumer.step() >= last_step || since.elapsed() > STRAGGLERS) {
                return Ok(());
            }
        }
    }

    /// Takes in what is due, and writes a block if there is enough or if it cannot wait.
    fn write_block(&mut self, consumer: &mut Consumer, last_step: u64, is_urgent: bool) -> io::Result<bool> {
        let (writer, is_urgent, mut took) = (&mut self.writer, consumer.take_stalled() || is_urgent, false);
        consumer.merge(last_step, |thread, records| {
            writer.extend(thread, records);
            took = true;
            !writer.is_full()
        });
        let is_due = is_urgent || writer.is_full();
        if is_due {
            consumer.release(writer.blocks_after_flush(), || writer.flush())?;
        }
        Ok(is_due && took)
    }
}

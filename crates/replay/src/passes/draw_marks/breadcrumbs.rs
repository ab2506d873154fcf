//! Waits after each submission, and has the device leave word in host memory of how far it has come.
//!
//! That memory can still be read when the device hangs or is lost, which a query cannot. Without
//! `VK_AMD_buffer_marker` nothing can write to it inside a render pass, so there the draws are not told apart.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use ash::vk::{self, PipelineStageFlags as Stage};

use super::marker::{Marker, Work};
use super::numbering::Draw;
use crate::host_buffer::HostBuffer;
use crate::pass::{Below, Call, Outgoing};
use crate::setup::DevicePlan;
use crate::{Position, Result};

const BUFFER_MARKER: &str = "VK_AMD_buffer_marker";
/// A submission that takes longer is reported, and then still waited for.
const PATIENCE: Duration = Duration::from_secs(5);
/// The offsets of the words that hold the latest marks.
const BEGUN: u64 = 0;
const ENDED: u64 = 4;

pub struct Breadcrumbs {
    has_markers: bool,
    report_hang: fn(&str),
    buffer: Option<HostBuffer>,
    serials: u32,
    progress: Progress,
}

/// What it takes to make sense of the two words.
#[derive(Default)]
struct Progress {
    /// The last draw before the submission in hand.
    earlier: Option<Draw>,
    marks: Vec<(Crumb, Option<Draw>)>,
    submission: Position,
}

#[derive(Clone, Copy)]
pub struct Crumb {
    serial: u32,
    work: Work,
}

impl Progress {
    fn describe(&self, words: &[AtomicU32; 2]) -> String {
        let [begun, ended] = words.each_ref().map(|word| {
            let serial = word.load(Ordering::Acquire);
            self.marks.iter().find(|(crumb, _)| crumb.serial == serial)
        });
        let name = |mark: Option<&(Crumb, Option<Draw>)>| {
            mark.map_or(self.earlier, |(_, draw)| *draw).map_or("none".to_owned(), |draw| draw.to_string())
        };
        let (last_begun, last_ended) = (name(begun.or(ended)), name(ended));
        let is_in_pass = begun.is_some_and(|(crumb, _)| crumb.work == Work::RenderPass) && last_begun != last_ended;
        let doubt = if is_in_pass { ", or an earlier one of its render pass" } else { "" };
        format!("the last draw that began is {last_begun}{doubt}; the last that ended is {last_ended}")
    }
}

fn words(buffer: &mut HostBuffer) -> &[AtomicU32; 2] {
    // SAFETY: the mapping is aligned and has two words, which the host touches only as atomics.
    unsafe { &*buffer.bytes().as_mut_ptr().cast() }
}

impl Breadcrumbs {
    pub fn plan(plan: &mut DevicePlan<'_>, report_hang: fn(&str)) -> Self {
        let has_markers = plan.real.offers(BUFFER_MARKER);
        if has_markers {
            plan.enable(BUFFER_MARKER);
        }
        crate::device_fault::enable(plan);
        Self { has_markers, report_hang, buffer: None, serials: 0, progress: Progress::default() }
    }

    fn write(&self, commands: vk::CommandBuffer, offset: u64, serial: u32, below: &mut Below<'_>) -> Result<()> {
        let Some(HostBuffer { buffer, .. }) = self.buffer else { return Ok(()) };
        if self.has_markers {
            let stage = if offset == BEGUN { Stage::TOP_OF_PIPE } else { Stage::BOTTOM_OF_PIPE };
            return below.cmd_write_buffer_marker_amd(commands, stage, buffer, offset, serial);
        }
        let writes = vk::AccessFlags::TRANSFER_WRITE;
        let barrier = [vk::MemoryBarrier::default().src_access_mask(writes).dst_access_mask(writes)];
        let (from, to) = (Stage::ALL_COMMANDS, Stage::TRANSFER);
        below.cmd_pipeline_barrier(commands, from, to, Default::default(), &barrier, &[], &[])?;
        below.cmd_fill_buffer(commands, buffer, offset, 4, serial)
    }
}

impl Marker for Breadcrumbs {
    type Mark = Crumb;

    fn start(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.buffer = Some(HostBuffer::new(below.driver(), 8, vk::BufferUsageFlags::TRANSFER_DST)?);
        Ok(())
    }

    fn begin(&mut self, commands: vk::CommandBuffer, work: Work, below: &mut Below<'_>) -> Result<Option<Crumb>> {
        let is_marked = match work {
            Work::Draw { is_in_pass } => self.has_markers || !is_in_pass,
            Work::RenderPass => !self.has_markers,
        };
        if !is_marked {
            return Ok(None);
        }
        self.serials = self.serials.checked_add(1).unwrap_or(1);
        self.write(commands, BEGUN, self.serials, below).map(|()| Some(Crumb { serial: self.serials, work }))
    }

    fn end(&mut self, commands: vk::CommandBuffer, crumb: Crumb, below: &mut Below<'_>) -> Result<()> {
        self.write(commands, ENDED, crumb.serial, below)
    }

    fn submit(&mut self, call: Call<'_>, marks: Vec<(Crumb, Option<Draw>)>, below: &mut Below<'_>) -> Result<u64> {
        let Some(words) = self.buffer.as_mut().map(words) else { return below.forward(call) };
        words.iter().for_each(|word| word.store(0, Ordering::Release));
        (self.progress.marks, self.progress.submission) = (marks, *below.position);
        let (progress, report_hang, (finish, finished)) = (&self.progress, self.report_hang, channel::<()>());
        let returned = std::thread::scope(|scope| {
            // Without the thread a hang is only not reported.
            _ = std::thread::Builder::new().spawn_scoped(scope, move || {
                if finished.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
                    let (place, seconds, draws) = (progress.submission, PATIENCE.as_secs(), progress.describe(words));
                    report_hang(&format!("the submission in {place} has not finished after {seconds} s: {draws}"));
                }
            });
            let _ends_the_watch = finish;
            let returned = below.forward(call)?;
            crate::pass::check(call.command(), returned)?;
            below.wait_idle().map(|()| returned)
        });
        let returned = returned.map_err(|error| error.with_note(progress.describe(words)))?;
        self.progress.earlier = self.progress.marks.last().map_or(self.progress.earlier, |(_, draw)| *draw);
        Ok(returned)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.buffer.take().into_iter().for_each(|buffer| buffer.destroy(below.driver()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_words_name_the_draws_that_began_and_ended() {
        let draw = |number| Some(Draw { frame: 2, number, call: 100 + number });
        let dispatch = Work::Draw { is_in_pass: false };
        let marks = vec![
            (Crumb { serial: 7, work: dispatch }, draw(4)),
            (Crumb { serial: 8, work: Work::RenderPass }, draw(9)),
        ];
        let progress = Progress { earlier: draw(3), marks, ..Progress::default() };
        let describe = |words: [u32; 2]| progress.describe(&words.map(AtomicU32::new)).replace(" of frame 2", "");
        assert_eq!(
            describe([0, 0]),
            "the last draw that began is draw 3 (call 103); the last that ended is draw 3 (call 103)"
        );
        assert_eq!(
            describe([7, 0]),
            "the last draw that began is draw 4 (call 104); the last that ended is draw 3 (call 103)"
        );
        assert!(
            describe([8, 7])
                .contains("draw 9 (call 109), or an earlier one of its render pass; the last that ended is draw 4")
        );
    }
}

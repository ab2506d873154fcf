//! Follows a command buffer's effects, for the points at which copies can be recorded and what they must cover.

use std::collections::BTreeMap;

use ash::vk;
use vkreplay_formats::typed::{Call, Key, Source};
use vkreplay_state::effects::{self, Contents, Effect, Kinds};
use vkreplay_state::ranges::{RangeSet, sized};

/// Ranges of buffers.
pub type Ranges<B = vk::Buffer> = BTreeMap<B, RangeSet<u64>>;

#[derive(Default)]
pub struct Progress<B = vk::Buffer> {
    /// A suspended render pass counts: no copy may come before it is resumed.
    pub in_pass: bool,
    /// The current render pass began in an earlier command buffer.
    pub resumed: bool,
    /// What commands have written, and what has yet to be copied to aliased buffers. Descriptors are not counted.
    pub written: Ranges<B>,
    suspends: bool,
    /// The transform feedback buffers that have been bound, which any later render pass may write.
    feedback: Ranges<B>,
}

pub fn add<B: Key>(to: &mut Ranges<B>, more: &Ranges<B>) {
    for (buffer, ranges) in more {
        to.entry(*buffer).or_default().extend(ranges.iter().cloned());
    }
}

impl<B: Key> Progress<B> {
    pub fn new(in_pass: bool) -> Self {
        Self { in_pass, ..Self::default() }
    }

    pub fn observe<S: Source<Handle<vk::Buffer> = B>>(&mut self, call: Call<S>) {
        if !effects::kinds(call.command()).intersects(Kinds::BEGINS_PASS | Kinds::ENDS_PASS | Kinds::WRITES_BUFFER) {
            return;
        }
        effects::each(call, |effect| match effect {
            Effect::BeginRenderPass(_) => self.begin(vk::RenderingFlags::empty()),
            Effect::BeginRendering(info) => self.begin(info.flags()),
            Effect::EndPass => self.in_pass = self.suspends,
            Effect::WriteBuffer(write) => {
                let range = sized(write.offset, write.size);
                if matches!(write.contents, Contents::Feedback) {
                    self.feedback.entry(write.buffer).or_default().insert(range.clone());
                }
                self.written.entry(write.buffer).or_default().insert(range);
            }
            _ => {}
        });
    }

    fn begin(&mut self, flags: vk::RenderingFlags) {
        self.resumed |= flags.contains(vk::RenderingFlags::RESUMING) && !self.in_pass;
        (self.in_pass, self.suspends) = (true, flags.contains(vk::RenderingFlags::SUSPENDING));
        add(&mut self.written, &self.feedback);
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;
    use vkreplay_formats::typed::{Outgoing, Recorder};
    use vkreplay_formats::{Decoder, Id};

    use super::*;

    /// Gives the ranges that are to be copied at each point outside a render pass.
    fn copies(calls: &Recorder) -> Vec<Vec<(u32, u64, u64)>> {
        let (mut progress, mut decoder, mut copies) = (Progress::new(false), Decoder::default(), Vec::new());
        for call in calls.calls() {
            progress.observe(decoder.typed(&call).unwrap());
            if !progress.in_pass {
                let written = std::mem::take(&mut progress.written).into_iter();
                let ranges = written.flat_map(|(id, all)| all.into_iter().map(move |it| (id.0, it.start, it.end)));
                copies.push(ranges.collect());
            }
        }
        copies
    }

    #[test]
    fn a_write_inside_a_render_pass_is_copied_when_the_pass_is_over() {
        let (mut calls, commands) = (Recorder::new(Id(1)), Handle::from_raw(2));
        let rendering = |flags| vk::RenderingInfo::default().flags(flags);
        calls.cmd_begin_rendering(commands, &rendering(vk::RenderingFlags::SUSPENDING)).unwrap();
        calls.cmd_write_buffer_marker_amd(commands, Default::default(), Handle::from_raw(3), 8, 0).unwrap();
        calls.cmd_end_rendering(commands).unwrap();
        calls.cmd_begin_rendering(commands, &rendering(vk::RenderingFlags::RESUMING)).unwrap();
        calls.cmd_end_rendering(commands).unwrap();
        assert_eq!(copies(&calls), [[(3, 8, 12)]]);
    }

    #[test]
    fn a_transform_feedback_buffer_is_copied_after_each_later_pass() {
        let (mut calls, commands) = (Recorder::new(Id(1)), Handle::from_raw(2));
        calls.cmd_bind_transform_feedback_buffers_ext(commands, 0, &[Handle::from_raw(3)], &[16], &[32]).unwrap();
        for _ in 0..2 {
            calls.cmd_begin_rendering(commands, &Default::default()).unwrap();
            calls.cmd_end_rendering(commands).unwrap();
        }
        assert_eq!(copies(&calls)[1..], [[(3, 16, 48)]; 2]);
    }
}

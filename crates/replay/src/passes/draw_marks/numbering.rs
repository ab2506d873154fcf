//! Gives submitted draws the numbers that users know them by.

use std::fmt;

use ash::vk;
use vkreplay_formats::typed::Decoded;
use vkreplay_state::order::Submission;
use vkreplay_state::recording::Recordings;

use crate::Position;

/// A draw, a dispatch or a ray trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Draw {
    pub frame: u64,
    /// From 1 in its frame, in the order of submission.
    pub number: u64,
    /// The call that recorded it.
    pub call: u64,
}

impl fmt::Display for Draw {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "draw {} of frame {} (call {})", self.number, self.frame, self.call)
    }
}

#[derive(Clone, Copy)]
pub enum Step<T> {
    /// With the call that recorded it.
    Draw(u64),
    Mark(T),
}

pub struct Steps<T>(pub Vec<Step<T>>);

impl<T> Default for Steps<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

/// Follows command buffers, with marks of the user's among their draws.
pub struct Numbering<T> {
    pub recordings: Recordings<vk::CommandBuffer, Steps<T>>,
    /// The draws of a snapshot are none of the program's.
    pub is_in_snapshot: bool,
    pub latest: Option<Draw>,
}

impl<T: Copy> Numbering<T> {
    pub fn new(is_in_snapshot: bool) -> Self {
        Self { recordings: Recordings::default(), is_in_snapshot, latest: None }
    }

    pub fn push(&mut self, commands: vk::CommandBuffer, step: Step<T>) {
        self.recordings.of(commands).0.push(step);
    }

    /// The marks of a submission, each with the latest draw before it.
    pub fn submit(&mut self, submission: Submission<Decoded<'_>>, position: &Position) -> Vec<(T, Option<Draw>)> {
        let mut marks = Vec::new();
        for commands in submission.batches().flat_map(|batch| batch.command_buffers()) {
            for step in self.recordings.get(commands).into_iter().flat_map(|it| &it.recorded.0) {
                match *step {
                    Step::Draw(_) if self.is_in_snapshot => {}
                    Step::Draw(call) => {
                        let before = self.latest.filter(|it| it.frame == position.frame).map_or(0, |it| it.number);
                        self.latest = Some(Draw { frame: position.frame, number: before + 1, call });
                    }
                    Step::Mark(mark) => marks.push((mark, self.latest)),
                }
            }
        }
        marks
    }
}

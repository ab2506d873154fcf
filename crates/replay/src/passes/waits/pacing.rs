//! Holds replay back as the window system held back the program.
//!
//! A program may write to memory with no wait of its own, trusting that an acquire or a present has blocked until
//! earlier frames were drawn. A software driver's present waits for its own frame. Any other keeps at least one image
//! from the program until the next frame replaces it.

use std::collections::VecDeque;

use ash::vk;

use crate::Result;
use crate::pass::{Below, Outgoing};

#[derive(Default)]
pub struct FramePacing {
    /// Frames that may be unfinished after a present.
    frames_in_flight: usize,
    /// A fence behind each frame that is not known to be finished, oldest first.
    frames: VecDeque<vk::Fence>,
    spare: Vec<vk::Fence>,
}

impl FramePacing {
    pub fn new(captured: vk::PhysicalDeviceType) -> Self {
        Self { frames_in_flight: usize::from(captured != vk::PhysicalDeviceType::CPU), ..Self::default() }
    }

    /// Follows a present on `queue`, and waits until few enough frames are unfinished.
    pub fn after_present(&mut self, queue: vk::Queue, timeout: u64, below: &mut Below<'_>) -> Result<()> {
        let fence = self.spare.pop().map_or_else(|| below.create_fence(&Default::default()), Ok)?;
        self.frames.push_back(fence);
        below.queue_submit(queue, &[], fence)?;
        while self.frames.len() > self.frames_in_flight
            && below.wait_for_fences(&[self.frames[0]], true, timeout)? == vk::Result::SUCCESS
        {
            below.reset_fences(&[self.frames[0]])?;
            self.spare.extend(self.frames.pop_front());
        }
        Ok(())
    }

    /// For the pass to destroy.
    pub fn fences(&mut self) -> impl Iterator<Item = vk::Fence> {
        self.frames.drain(..).chain(self.spare.drain(..))
    }
}

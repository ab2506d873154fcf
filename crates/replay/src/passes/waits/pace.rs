//! Holds replay back as the window system held back the program.
//!
//! A program may write to memory with no wait of its own, trusting that an acquire or a present has blocked until
//! earlier frames were drawn. A software driver's present waits for its own frame. Any other keeps at least one image
//! from the program until the next frame replaces it.

use std::collections::VecDeque;

use ash::vk;
use vkreplay_formats::Command;

use crate::pass::{self, Below};
use crate::{Result, slots};

#[derive(Default)]
pub struct Pace {
    /// Frames that may be unfinished after a present.
    lead: usize,
    /// A fence behind each frame that is not known to be finished, oldest first.
    frames: VecDeque<vk::Fence>,
    spare: Vec<vk::Fence>,
}

impl Pace {
    pub fn new(captured: vk::PhysicalDeviceType) -> Self {
        Self { lead: usize::from(captured != vk::PhysicalDeviceType::CPU), ..Self::default() }
    }

    /// Follows a present on `queue`.
    pub fn keep(&mut self, queue: vk::Queue, nanoseconds: u64, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the fences are this pass's, and each is submitted only when it is new or has been reset.
        unsafe {
            let fence = match self.spare.pop() {
                Some(fence) => fence,
                None => below.create(Command::CreateFence, vk::FenceCreateInfo::default())?,
            };
            self.frames.push_back(fence);
            below.run(Command::QueueSubmit, &slots![queue, 0, 0, fence])?;
            while self.frames.len() > self.lead {
                let mut oldest = self.frames[0];
                let wait = slots![below.device(), 1, &raw mut oldest, vk::TRUE, nanoseconds];
                let returned = below.call(Command::WaitForFences, &wait)?;
                if returned != pass::SUCCESS {
                    return pass::check(Command::WaitForFences, returned);
                }
                below.run(Command::ResetFences, &slots![below.device(), 1, &raw mut oldest])?;
                self.spare.extend(self.frames.pop_front());
            }
        }
        Ok(())
    }

    /// For the pass to destroy.
    pub fn fences(&mut self) -> impl Iterator<Item = vk::Fence> {
        self.frames.drain(..).chain(self.spare.drain(..))
    }
}

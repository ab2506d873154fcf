//! The program's queues, on which replay's own submissions go too.

use std::collections::HashMap;

use ash::vk::{self, Handle};

use crate::pass::{Below, Outgoing};
use crate::{Error, Result};

/// A queue and its family, as the program knew them.
#[derive(Clone, Copy)]
pub struct Queue {
    pub handle: vk::Queue,
    pub family: u32,
    /// Whether it takes graphics commands.
    pub draws: bool,
}

pub struct Queues {
    family_flags: Vec<vk::QueueFlags>,
    /// A family that the device was created with a plain queue of.
    first_family: Option<u32>,
    families: HashMap<vk::Queue, u32>,
    /// The queue of the latest present, or else the first that the program got.
    latest: Option<vk::Queue>,
}

impl Queues {
    pub fn new(captured: &[vk::QueueFamilyProperties], first_family: Option<u32>) -> Self {
        let family_flags = captured.iter().map(|family| family.queue_flags).collect();
        Self { family_flags, first_family, families: HashMap::new(), latest: None }
    }

    pub fn add(&mut self, queue: vk::Queue, family: u32) {
        if !queue.is_null() {
            self.families.insert(queue, family);
            self.latest.get_or_insert(queue);
        }
    }

    pub fn get(&self, handle: vk::Queue) -> Result<Queue> {
        let family =
            *self.families.get(&handle).ok_or_else(|| Error::invalid("it ends a frame on an unknown queue"))?;
        let draws =
            self.family_flags.get(family as usize).is_some_and(|flags| flags.contains(vk::QueueFlags::GRAPHICS));
        Ok(Queue { handle, family, draws })
    }

    pub fn note_present(&mut self, queue: vk::Queue) {
        self.latest = Some(queue);
    }

    /// A queue to signal an acquire on, even if the program has none yet.
    pub fn any(&mut self, below: &mut Below<'_>) -> Result<vk::Queue> {
        if let (None, Some(family)) = (self.latest, self.first_family) {
            self.latest = Some(below.get_device_queue(family, 0)?);
        }
        self.latest.ok_or_else(|| Error::invalid("it acquires an image on a device with no queue"))
    }
}

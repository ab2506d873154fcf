//! Taking resources from one layout and queue family to another, by the rules for transfers of ownership.

use ash::vk::{self, AccessFlags as Access, ImageLayout as Layout, PipelineStageFlags as Stage};
use vkreplay_formats::typed::Outgoing;
use vkreplay_state::image::SubresourceState;

use super::device::{Destination, Device, Queue};
use crate::need::Need;

#[derive(Clone, Copy)]
pub enum Resource {
    Image(vk::Image, vk::ImageSubresourceRange),
    /// With an offset and a size.
    Buffer(vk::Buffer, u64, u64),
}

pub struct Transition {
    pub need: Need,
    pub resource: Resource,
    pub from: SubresourceState,
    pub to: SubresourceState,
}

/// One barrier, and the family that runs it.
#[derive(Clone, Copy)]
struct Step {
    on: u32,
    layouts: (Layout, Layout),
    families: (u32, u32),
}

const NO_TRANSFER: (u32, u32) = (vk::QUEUE_FAMILY_IGNORED, vk::QUEUE_FAMILY_IGNORED);

impl Transition {
    /// In order: acquire what was released; change the layout, or release; acquire; release what is to be released.
    fn steps(&self, main: u32) -> [Option<Step>; 4] {
        let known = |family| if family == vk::QUEUE_FAMILY_IGNORED { main } else { family };
        let pending = |state: SubresourceState, on_receiver: bool| {
            let (layout, receiver) = state.released?;
            let on = if on_receiver { receiver } else { state.family };
            Some(Step { on, layouts: (state.layout, layout), families: (state.family, receiver) })
        };
        let (layout, owner) = self.from.released.unwrap_or((self.from.layout, self.from.family));
        let (owner, next) = (known(owner), known(self.to.family));
        let layouts = (layout, if self.to.is_defined() { self.to.layout } else { layout });
        let is_image = matches!(self.resource, Resource::Image(..));
        let changes_hands = owner != next && !(is_image && layout == Layout::UNDEFINED);
        let (leave, arrive) = if changes_hands {
            let step = |on| Some(Step { on, layouts, families: (owner, next) });
            (step(owner), step(next))
        } else {
            (None, (layouts.0 != layouts.1).then_some(Step { on: next, layouts, families: NO_TRANSFER }))
        };
        [pending(self.from, true), leave, arrive, pending(self.to, false)]
    }
}

impl<D: Destination> Device<D> {
    /// Runs the transitions and waits. The first queue stands in where a family is not known. `always` is the queues'
    /// need.
    pub fn perform(&mut self, queues: &[Queue], transitions: &[Transition], always: Need) {
        let Some(main) = queues.first().map(|queue| queue.family) else { return };
        let steps: Vec<_> = transitions.iter().map(|change| (change, change.steps(main))).collect();
        for (stage, queue) in (0..4).flat_map(|stage| queues.iter().map(move |queue| (stage, *queue))) {
            let due = steps.iter().filter_map(|(change, steps)| Some((*change, steps[stage]?)));
            let due: Vec<_> = due.filter(|(_, step)| step.on == queue.family).collect();
            if due.is_empty() {
                continue;
            }
            self.destination.section(always);
            self.begin(queue);
            for (change, step) in due {
                self.destination.section(change.need);
                self.step(queue.commands, change.resource, step);
            }
            self.destination.section(always);
            self.run(queue);
        }
    }

    /// A transition with no change of owner.
    pub fn transition(&mut self, commands: vk::CommandBuffer, resource: Resource, from: Layout, to: Layout) {
        self.step(commands, resource, Step { on: 0, layouts: (from, to), families: NO_TRANSFER });
    }

    fn step(&mut self, commands: vk::CommandBuffer, resource: Resource, Step { layouts, families, .. }: Step) {
        let (stage, written, used) =
            (Stage::ALL_COMMANDS, Access::MEMORY_WRITE, Access::MEMORY_READ | Access::MEMORY_WRITE);
        match resource {
            Resource::Image(image, range) => {
                let barrier = vk::ImageMemoryBarrier::default()
                    .src_access_mask(written)
                    .dst_access_mask(used)
                    .old_layout(layouts.0)
                    .new_layout(layouts.1)
                    .src_queue_family_index(families.0)
                    .dst_queue_family_index(families.1)
                    .image(image)
                    .subresource_range(range);
                self.cmd_pipeline_barrier(commands, stage, stage, Default::default(), &[], &[], &[barrier]);
            }
            Resource::Buffer(buffer, offset, size) => {
                let barrier = vk::BufferMemoryBarrier::default()
                    .src_access_mask(written)
                    .dst_access_mask(used)
                    .src_queue_family_index(families.0)
                    .dst_queue_family_index(families.1)
                    .buffer(buffer)
                    .offset(offset)
                    .size(size);
                self.cmd_pipeline_barrier(commands, stage, stage, Default::default(), &[], &[barrier], &[]);
            }
        }
    }
}

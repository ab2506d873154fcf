//! Sets that are updated or freed while a command buffer needs them.

use super::{Fault, buffer, recording, write_with_template};
use crate::need::*;
use crate::*;
use vk::DescriptorBindingFlags as BindingFlags;

/// A set, and a command buffer that has dispatched with it and is still being recorded.
struct Used<'a> {
    gpu: &'a Gpu,
    pool: vk::DescriptorPool,
    kernel: Kernel,
    commands: Commands<'a>,
}

impl<'a> Used<'a> {
    fn new(gpu: &'a Gpu) -> Self {
        Self::with(BindingFlags::empty(), recording(gpu, false))
    }

    fn with(flags: BindingFlags, commands: Commands<'a>) -> Self {
        let (gpu, mut layout_flags) = (commands.gpu, vk::DescriptorSetLayoutCreateFlags::empty());
        if flags.contains(BindingFlags::UPDATE_AFTER_BIND) {
            layout_flags = vk::DescriptorSetLayoutCreateFlags::UPDATE_AFTER_BIND_POOL;
        }
        let set_layout = gpu.set_layout_with(&[Binding::new(0, Kind::STORAGE_BUFFER, 1).flags(flags)], layout_flags);
        let pool = gpu.pool(&set_layout, 1, vk::DescriptorPoolCreateFlags::FREE_DESCRIPTOR_SET);
        let (set, layout) =
            (gpu.set_from(pool, &set_layout, None).expect("allocating a set"), gpu.pipeline_layout(&[set_layout.raw]));
        let pipeline = gpu.compute(shader!("noise.comp"), layout, Default::default());
        let kernel = Kernel { pipeline, layout, set_layout: set_layout.raw, set, count: 1 };
        kernel.rebind(gpu, 0, &buffer(gpu));
        kernel.run_with(commands, &[0]);
        Self { gpu, pool, kernel, commands }
    }

    fn ended(self) -> Self {
        self.commands.end();
        self
    }

    fn submitted(self, submit: Submit) -> Self {
        self.commands.submit(submit);
        self
    }

    fn pending(gpu: &'a Gpu) -> Self {
        Self::new(gpu).ended().submitted(Submit::default())
    }

    fn updated(self) -> Self {
        self.kernel.rebind(self.gpu, 0, &buffer(self.gpu));
        self
    }

    fn freed(self) -> Self {
        let _ = raw!(self.gpu.device.free_descriptor_sets(self.pool, &[self.kernel.set]));
        self
    }

    /// Submits, whatever a layer makes of it.
    fn try_submit(&self) {
        let (queue, buffers) = (self.gpu.queues[0].raw.lock().unwrap(), [self.commands.raw]);
        let _ = raw!(self.gpu.device.queue_submit(
            *queue,
            &[vk::SubmitInfo::default().command_buffers(&buffers)],
            vk::Fence::null()
        ));
    }
}

fn in_secondary(gpu: &Gpu) -> Used<'_> {
    let secondary = gpu.commands_for(&gpu.queues[0], vk::CommandBufferLevel::SECONDARY);
    secondary.begin_with(&vk::CommandBufferBeginInfo::default().inheritance_info(&Default::default()));
    Used::with(BindingFlags::empty(), secondary).ended()
}

/// The same set, with a primary that executes the command buffer.
fn executed(used: Used) -> Used {
    let primary = recording(used.gpu, false);
    raw!(used.gpu.device.cmd_execute_commands(primary.raw, &[used.commands.raw]));
    Used { commands: primary, ..used }
}

/// Waits for work on another queue, which waited for the first only as far as `value` of a timeline.
fn update_after_a_chain_of_waits(gpu: &Gpu, value: u64) {
    let (timeline, fence) = (gpu.timeline(), gpu.fence(false));
    gpu.commands().record(|_| {}).submit(Submit { signal: Some((timeline, 1)), ..Submit::default() });
    let used = Used::new(gpu).ended().submitted(Submit { signal: Some((timeline, 2)), ..Submit::default() });
    let (queue, wait) = (gpu.other_queue(), Some((timeline, value)));
    let commands = gpu.commands_for(queue, vk::CommandBufferLevel::PRIMARY).record(|_| {});
    commands.submit(Submit { queue: Some(queue), wait, fence, signal: None });
    gpu.finish(fence);
    used.updated();
}

pub fn all() -> Vec<Fault> {
    vec![
        Fault::new("vkUpdateDescriptorSets", "None-03047", &[], |gpu| _ = Used::pending(gpu).updated()),
        Fault::new("vkUpdateDescriptorSets", "None-03047/secondary", &[], |gpu| {
            executed(in_secondary(gpu)).ended().submitted(Submit::default()).updated();
        }),
        Fault::new("vkUpdateDescriptorSets", "None-03047/earlier-fence", &[], |gpu| {
            let fence = gpu.fence(false);
            gpu.commands().record(|_| {}).submit(Submit::fenced(fence));
            let used = Used::pending(gpu);
            gpu.finish(fence);
            used.updated();
        }),
        Fault::new("vkUpdateDescriptorSets", "None-03047/template", &[], |gpu| {
            let kernel = Used::pending(gpu).kernel;
            write_with_template(gpu, kernel.set, kernel.set_layout, (&buffer(gpu)).into());
        }),
        Fault::new("vkUpdateDescriptorSets", "None-03047/copy", &[], |gpu| {
            let source = Used::new(gpu).kernel.set;
            gpu.copy_descriptors((source, 0, 0), (Used::pending(gpu).kernel.set, 0, 0), 1);
        }),
        Fault::new("vkFreeDescriptorSets", "pDescriptorSets-00309", &[], |gpu| _ = Used::pending(gpu).freed()),
        Fault::new("vkResetDescriptorPool", "descriptorPool-00313", &[], |gpu| {
            let _ = raw!(gpu.device.reset_descriptor_pool(Used::pending(gpu).pool, Default::default()));
        }),
        Fault::new("vkDestroyDescriptorPool", "descriptorPool-00303", &[], |gpu| gpu.destroy(Used::pending(gpu).pool)),
        Fault::new("vkCmdDispatch", "commandBuffer-recording", &[], |gpu| {
            raw!(gpu.device.cmd_dispatch(Used::new(gpu).updated().commands.raw, 1, 1, 1));
        }),
        Fault::new("vkEndCommandBuffer", "commandBuffer-00059", &[], |gpu| {
            let _ = raw!(gpu.device.end_command_buffer(Used::new(gpu).updated().commands.raw));
        }),
        Fault::new("vkQueueSubmit", "pCommandBuffers-00070", &[], |gpu| Used::new(gpu).ended().updated().try_submit()),
        Fault::new("vkQueueSubmit", "pCommandBuffers-00070/freed", &[], |gpu| {
            Used::new(gpu).ended().freed().try_submit()
        }),
        Fault::new("vkQueueSubmit", "pCommandBuffers-00070/bound-and-unused", &[], |gpu| {
            let used = Used::new(gpu).ended();
            used.commands.record(|commands| commands.bind_sets(used.kernel.layout, 0, &[used.kernel.set], &[]));
            used.updated().try_submit();
        }),
        Fault::new("vkQueueSubmit2", "commandBuffer-03874", &[SYNCHRONIZATION_2], |gpu| {
            let infos =
                [vk::CommandBufferSubmitInfo::default().command_buffer(Used::new(gpu).ended().updated().commands.raw)];
            let submits = [vk::SubmitInfo2::default().command_buffer_infos(&infos)];
            let _ = raw!(gpu.device.queue_submit2(*gpu.queues[0].raw.lock().unwrap(), &submits, vk::Fence::null()));
        }),
        Fault::new("vkCmdExecuteCommands", "pCommandBuffers-00089", &[], |gpu| {
            _ = executed(in_secondary(gpu).updated())
        }),
        Fault::valid("update-after-a-later-fence", &[], |gpu| {
            let used = Used::pending(gpu);
            gpu.run(|_| {});
            let used = used.updated();
            used.commands.record(|commands| used.kernel.run_with(commands, &[0])).submit(Submit::default());
        }),
        Fault::valid("update-after-bind", &[UPDATE_AFTER_BIND], |gpu| {
            Used::with(BindingFlags::UPDATE_AFTER_BIND, recording(gpu, false)).updated().ended().updated().try_submit();
        }),
        Fault::valid("update-after-a-chain-of-waits", &[ALL_QUEUES, TIMELINE], |gpu| {
            update_after_a_chain_of_waits(gpu, 2)
        })
        .on(super::Place::Discrete),
        Fault::new("vkUpdateDescriptorSets", "None-03047/chain-of-waits", &[ALL_QUEUES, TIMELINE], |gpu| {
            update_after_a_chain_of_waits(gpu, 1);
        })
        .on(super::Place::Discrete),
    ]
}

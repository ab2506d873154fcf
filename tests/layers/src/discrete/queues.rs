//! Queue handles of our own, and the calls that submit to them or wait for them.

use std::collections::HashMap;
use std::sync::Arc;

use ash::vk::{self, Handle};
use ash::{ext, khr};

use super::REGISTRY;
use super::linear::LinearImages;
use super::physical::families;
use super::scheduler::{Batch, Point, Scheduler};
use crate::loader::{Below, dispatch_key};
use crate::raw::{array, code, find};
use crate::refuse;

pub struct Queues {
    pub scheduler: Arc<Scheduler>,
    /// By family and index. A queue is nothing but the word in which the loader keeps its dispatch table.
    handles: HashMap<(u32, u32), Box<usize>>,
    swapchain: khr::swapchain::DeviceFn,
    driver: Arc<Driver>,
}

/// What a batch needs when its time comes.
struct Driver {
    below: Below,
    linear: Arc<LinearImages>,
}

impl Queues {
    pub unsafe fn new(below: &Below, info: &vk::DeviceCreateInfo, linear: Arc<LinearImages>) -> Self {
        let key = dispatch_key(below.handle());
        let mut handles = HashMap::new();
        for request in array(info.p_queue_create_infos, info.queue_create_info_count) {
            let family = request.queue_family_index;
            if families().get(family as usize).is_none_or(|&(_, count)| request.queue_count > count) {
                refuse("a device is created with queues that the card does not have");
            }
            handles.extend((0..request.queue_count).map(|index| ((family, index), Box::new(key))));
        }
        let real_queue = below.get_device_queue(0, 0);
        // The loader does this only for the queues that reach the program.
        *(real_queue.as_raw() as *mut usize) = key;
        Self {
            scheduler: Scheduler::start(real_queue),
            handles,
            swapchain: below.extension(|load| khr::swapchain::DeviceFn::load(load)),
            driver: Arc::new(Driver { below: below.clone(), linear }),
        }
    }

    fn submit(
        &self,
        queue: vk::Queue,
        waits: Vec<Point>,
        commands: Vec<vk::CommandBuffer>,
        signals: Vec<Point>,
        fence: vk::Fence,
    ) {
        let driver = self.driver.clone();
        // SAFETY: the program keeps what it submitted alive until the work is done, which is after this runs.
        let forward = Box::new(move |real, batch: &Batch| unsafe { driver.run(real, batch, &commands, fence) });
        self.scheduler.submit(Batch { queue, waits, signals, forward });
    }

    /// A fence is signalled by a batch of its own, after all the others.
    fn signal_fence(&self, queue: vk::Queue, fence: vk::Fence) -> vk::Result {
        super::uncached::trap_again();
        if !fence.is_null() {
            self.submit(queue, Vec::new(), Vec::new(), Vec::new(), fence);
        }
        vk::Result::SUCCESS
    }
}

impl Driver {
    unsafe fn run(&self, real: vk::Queue, batch: &Batch, commands: &[vk::CommandBuffer], fence: vk::Fence) {
        if !commands.is_empty() && self.linear.exchange() {
            self.submit(real, &batch.waits, commands, &[], vk::Fence::null());
            self.below.queue_wait_idle(real).expect("lavapipe finishes its work");
            self.linear.exchange();
            self.submit(real, &[], &[], &batch.signals, fence);
        } else {
            self.submit(real, &batch.waits, commands, &batch.signals, fence);
        }
    }

    unsafe fn submit(
        &self,
        real: vk::Queue,
        waits: &[Point],
        commands: &[vk::CommandBuffer],
        signals: &[Point],
        fence: vk::Fence,
    ) {
        let (waits, wait_values): (Vec<_>, Vec<_>) = waits.iter().copied().unzip();
        let (signals, signal_values): (Vec<_>, Vec<_>) = signals.iter().copied().unzip();
        let stages = vec![vk::PipelineStageFlags::ALL_COMMANDS; waits.len()];
        let mut values = vk::TimelineSemaphoreSubmitInfo::default()
            .wait_semaphore_values(&wait_values)
            .signal_semaphore_values(&signal_values);
        let info = vk::SubmitInfo::default()
            .wait_semaphores(&waits)
            .wait_dst_stage_mask(&stages)
            .command_buffers(commands)
            .signal_semaphores(&signals)
            .push_next(&mut values);
        self.below.queue_submit(real, &[info], fence).expect("lavapipe takes the work");
    }
}

pub fn hook(name: &str) -> Option<*const ()> {
    hooks! { name;
        "GetDeviceQueue" => get_queue,
        "GetDeviceQueue2" => get_queue2,
        "CreateCommandPool" => create_command_pool,
        "CreateSemaphore" => create_semaphore,
        "SignalSemaphore" => signal_semaphore,
        "QueueSubmit" => submit,
        "QueueSubmit2" => submit2,
        "QueueBindSparse" => bind_sparse,
        "QueuePresent" => present,
        "AcquireNextImage" => acquire,
        "QueueWaitIdle" => queue_wait_idle,
        "DeviceWaitIdle" => device_wait_idle,
        "WaitForFences" => wait_for_fences,
        "WaitSemaphores" => wait_semaphores,
        "GetQueryPoolResults" => query_results,
        "QueueBeginDebugUtilsLabel" | "QueueEndDebugUtilsLabel" | "QueueInsertDebugUtilsLabel" => ignore_label,
        "SetDebugUtilsObjectName" => name_object,
    }
}

unsafe extern "system" fn get_queue(device: vk::Device, family: u32, index: u32, out: &mut vk::Queue) {
    let card = REGISTRY.device(device);
    let Some(handle) = card.queues.handles.get(&(family, index)) else { refuse("no such queue was created") };
    *out = vk::Queue::from_raw(&raw const **handle as u64);
}

unsafe extern "system" fn get_queue2(device: vk::Device, info: &vk::DeviceQueueInfo2, out: &mut vk::Queue) {
    get_queue(device, info.queue_family_index, info.queue_index, out);
}

unsafe extern "system" fn create_command_pool(
    device: vk::Device,
    info: &vk::CommandPoolCreateInfo,
    allocator: Option<&vk::AllocationCallbacks>,
    out: &mut vk::CommandPool,
) -> vk::Result {
    *out = attempt!(REGISTRY.device(device).below.create_command_pool(&info.queue_family_index(0), allocator));
    vk::Result::SUCCESS
}

unsafe extern "system" fn create_semaphore(
    device: vk::Device,
    info: &vk::SemaphoreCreateInfo,
    allocator: Option<&vk::AllocationCallbacks>,
    out: &mut vk::Semaphore,
) -> vk::Result {
    let card = REGISTRY.device(device);
    *out = attempt!(card.below.create_semaphore(info, allocator));
    let kind = find::<vk::SemaphoreTypeCreateInfo>(info.p_next);
    let timeline = kind.filter(|kind| kind.semaphore_type == vk::SemaphoreType::TIMELINE);
    card.queues.scheduler.introduce(*out, timeline.map(|timeline| timeline.initial_value));
    vk::Result::SUCCESS
}

unsafe extern "system" fn signal_semaphore(device: vk::Device, info: &vk::SemaphoreSignalInfo) -> vk::Result {
    let card = REGISTRY.device(device);
    let result = card.below.signal_semaphore(info);
    card.queues.scheduler.signalled((info.semaphore, info.value));
    code(result)
}

/// The waits and the signals of a `VkSubmitInfo` or a `VkBindSparseInfo`.
macro_rules! points {
    ($info:expr) => {{
        let values = find::<vk::TimelineSemaphoreSubmitInfo>($info.p_next).copied().unwrap_or_default();
        let pair = |semaphores: &[vk::Semaphore], values: &[u64]| -> Vec<Point> {
            semaphores.iter().copied().zip(values.iter().copied().chain(std::iter::repeat(0))).collect()
        };
        (
            pair(
                array($info.p_wait_semaphores, $info.wait_semaphore_count),
                array(values.p_wait_semaphore_values, values.wait_semaphore_value_count),
            ),
            pair(
                array($info.p_signal_semaphores, $info.signal_semaphore_count),
                array(values.p_signal_semaphore_values, values.signal_semaphore_value_count),
            ),
        )
    }};
}

unsafe extern "system" fn submit(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::SubmitInfo,
    fence: vk::Fence,
) -> vk::Result {
    let queues = &REGISTRY.device(queue).queues;
    for info in array(infos, count) {
        let (waits, signals) = points!(info);
        let commands = array(info.p_command_buffers, info.command_buffer_count).to_vec();
        queues.submit(queue, waits, commands, signals, vk::Fence::null());
    }
    queues.signal_fence(queue, fence)
}

unsafe extern "system" fn submit2(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::SubmitInfo2,
    fence: vk::Fence,
) -> vk::Result {
    let queues = &REGISTRY.device(queue).queues;
    let points =
        |first, count| array::<vk::SemaphoreSubmitInfo>(first, count).iter().map(|s| (s.semaphore, s.value)).collect();
    for info in array(infos, count) {
        let waits = points(info.p_wait_semaphore_infos, info.wait_semaphore_info_count);
        let signals = points(info.p_signal_semaphore_infos, info.signal_semaphore_info_count);
        let commands = array(info.p_command_buffer_infos, info.command_buffer_info_count);
        queues.submit(queue, waits, commands.iter().map(|c| c.command_buffer).collect(), signals, vk::Fence::null());
    }
    queues.signal_fence(queue, fence)
}

unsafe extern "system" fn bind_sparse(
    queue: vk::Queue,
    count: u32,
    infos: *const vk::BindSparseInfo,
    fence: vk::Fence,
) -> vk::Result {
    /// Each resource of one of the three lists, with its binds.
    macro_rules! owned {
        ($first:expr, $count:expr, $resource:ident) => {
            array($first, $count)
                .iter()
                .map(|r| (r.$resource, array(r.p_binds, r.bind_count).to_vec()))
                .collect::<Vec<_>>()
        };
    }
    macro_rules! borrowed {
        ($owned:expr, $info:ty, $resource:ident) => {
            $owned.iter().map(|(handle, binds)| <$info>::default().$resource(*handle).binds(binds)).collect::<Vec<_>>()
        };
    }
    let queues = &REGISTRY.device(queue).queues;
    for info in array(infos, count) {
        let (waits, signals) = points!(info);
        let buffers = owned!(info.p_buffer_binds, info.buffer_bind_count, buffer);
        let opaque = owned!(info.p_image_opaque_binds, info.image_opaque_bind_count, image);
        let images = owned!(info.p_image_binds, info.image_bind_count, image);
        let driver = queues.driver.clone();
        let forward = Box::new(move |real, batch: &Batch| {
            let buffers = borrowed!(buffers, vk::SparseBufferMemoryBindInfo, buffer);
            let opaque = borrowed!(opaque, vk::SparseImageOpaqueMemoryBindInfo, image);
            let images = borrowed!(images, vk::SparseImageMemoryBindInfo, image);
            let info =
                vk::BindSparseInfo::default().buffer_binds(&buffers).image_opaque_binds(&opaque).image_binds(&images);
            driver.submit(real, &batch.waits, &[], &[], vk::Fence::null());
            driver.below.queue_bind_sparse(real, &[info], vk::Fence::null()).expect("lavapipe takes the binds");
            driver.submit(real, &[], &[], &batch.signals, vk::Fence::null());
        });
        queues.scheduler.submit(Batch { queue, waits, signals, forward });
    }
    queues.signal_fence(queue, fence)
}

unsafe extern "system" fn present(queue: vk::Queue, info: &vk::PresentInfoKHR) -> vk::Result {
    super::uncached::report();
    let queues = &REGISTRY.device(queue).queues;
    let waits = array(info.p_wait_semaphores, info.wait_semaphore_count);
    queues.scheduler.settle();
    queues.scheduler.drain(|batch| waits.iter().any(|&semaphore| batch.mentions(semaphore)));
    (queues.swapchain.queue_present_khr)(*queues.scheduler.real_queue(), info)
}

unsafe extern "system" fn acquire(
    device: vk::Device,
    swapchain: vk::SwapchainKHR,
    timeout: u64,
    semaphore: vk::Semaphore,
    fence: vk::Fence,
    index: *mut u32,
) -> vk::Result {
    let queues = &REGISTRY.device(device).queues;
    queues.scheduler.drain(|batch| batch.mentions(semaphore));
    (queues.swapchain.acquire_next_image_khr)(device, swapchain, timeout, semaphore, fence, index)
}

unsafe fn wait_idle(handle: impl Handle, wanted: impl Fn(&Batch) -> bool) -> vk::Result {
    let card = REGISTRY.device(handle);
    card.queues.scheduler.drain(wanted);
    code(card.below.queue_wait_idle(*card.queues.scheduler.real_queue()))
}

unsafe extern "system" fn queue_wait_idle(queue: vk::Queue) -> vk::Result {
    wait_idle(queue, |batch| batch.queue == queue)
}

unsafe extern "system" fn device_wait_idle(device: vk::Device) -> vk::Result {
    wait_idle(device, |_| true)
}

unsafe extern "system" fn wait_for_fences(
    device: vk::Device,
    count: u32,
    fences: *const vk::Fence,
    all: vk::Bool32,
    timeout: u64,
) -> vk::Result {
    let card = REGISTRY.device(device);
    if timeout > 0 {
        card.queues.scheduler.hurry();
    }
    code(card.below.wait_for_fences(array(fences, count), all != vk::FALSE, timeout))
}

unsafe extern "system" fn wait_semaphores(
    device: vk::Device,
    info: &vk::SemaphoreWaitInfo,
    timeout: u64,
) -> vk::Result {
    let card = REGISTRY.device(device);
    if timeout > 0 {
        card.queues.scheduler.hurry();
    }
    code(card.below.wait_semaphores(info, timeout))
}

/// Lavapipe answers by waiting for its queue, so the work must be there and the queue left alone meanwhile.
unsafe extern "system" fn query_results(
    device: vk::Device,
    pool: vk::QueryPool,
    first: u32,
    count: u32,
    size: usize,
    data: *mut std::ffi::c_void,
    stride: u64,
    flags: vk::QueryResultFlags,
) -> vk::Result {
    let card = REGISTRY.device(device);
    if flags.contains(vk::QueryResultFlags::WAIT) {
        card.queues.scheduler.settle();
    }
    let _queue = card.queues.scheduler.real_queue();
    (card.below.fp_v1_0().get_query_pool_results)(device, pool, first, count, size, data, stride, flags)
}

extern "system" fn ignore_label(_: vk::Queue) {}

unsafe extern "system" fn name_object(device: vk::Device, info: &vk::DebugUtilsObjectNameInfoEXT) -> vk::Result {
    if info.object_type == vk::ObjectType::QUEUE {
        return vk::Result::SUCCESS;
    }
    let below = REGISTRY.device(device).below.extension(|load| ext::debug_utils::DeviceFn::load(load));
    (below.set_debug_utils_object_name_ext)(device, info)
}

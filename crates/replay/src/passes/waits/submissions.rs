//! The waits and signals of the three commands that submit work.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use super::schedule::{Point, Schedule, Step};

/// # Safety
/// `args` must be those of `vkQueueSubmit`, `vkQueueSubmit2` or `vkQueueBindSparse`, as `command` says.
pub unsafe fn note(schedule: &mut Schedule, command: Command, args: &Args) {
    let (queue, count, fence) = (vk::Queue::from_raw(args[0]), args[1] as u32, vk::Fence::from_raw(args[3]));
    // SAFETY: the caller's promise; each array is as long as its count.
    unsafe {
        match command {
            Command::QueueSubmit2 => {
                for batch in raw::slice(args[2] as *const vk::SubmitInfo2, count) {
                    let points = |infos: *const vk::SemaphoreSubmitInfo<'static>, count| {
                        raw::slice(infos, count).iter().map(|info| (info.semaphore, info.value))
                    };
                    let waits = points(batch.p_wait_semaphore_infos, batch.wait_semaphore_info_count);
                    let signals = points(batch.p_signal_semaphore_infos, batch.signal_semaphore_info_count);
                    schedule.submit(queue, waits.map(Step::Wait).chain(signals.map(Step::Signal)));
                }
            }
            Command::QueueSubmit => {
                for batch in raw::slice(args[2] as *const vk::SubmitInfo, count) {
                    let waits = raw::slice(batch.p_wait_semaphores, batch.wait_semaphore_count);
                    let signals = raw::slice(batch.p_signal_semaphores, batch.signal_semaphore_count);
                    schedule.submit(queue, steps(waits, signals, raw::find(batch.p_next)));
                }
            }
            _ => {
                for batch in raw::slice(args[2] as *const vk::BindSparseInfo, count) {
                    let waits = raw::slice(batch.p_wait_semaphores, batch.wait_semaphore_count);
                    let signals = raw::slice(batch.p_signal_semaphores, batch.signal_semaphore_count);
                    schedule.submit(queue, steps(waits, signals, raw::find(batch.p_next)));
                }
            }
        }
    }
    schedule.submit(queue, (!fence.is_null()).then_some(Step::Fence(fence)).into_iter());
}

/// # Safety
/// The arrays of `values` must be as long as their counts.
unsafe fn steps<'a>(
    waits: &'a [vk::Semaphore],
    signals: &'a [vk::Semaphore],
    values: Option<&vk::TimelineSemaphoreSubmitInfo<'static>>,
) -> impl Iterator<Item = Step> + use<'a> {
    let values = values.copied().unwrap_or_default();
    let points = |semaphores: &'a [vk::Semaphore], values: *const u64, count| {
        // SAFETY: the caller's promise.
        semaphores.iter().zip(unsafe { raw::slice(values, count) }).map(|(it, value)| -> Point { (*it, *value) })
    };
    let waits = points(waits, values.p_wait_semaphore_values, values.wait_semaphore_value_count);
    let signals = points(signals, values.p_signal_semaphore_values, values.signal_semaphore_value_count);
    waits.map(Step::Wait).chain(signals.map(Step::Signal))
}

//! The waits and signals of the three commands that submit work.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use super::schedule::{Point, Step};

/// A call as one call for each of its batches, the last with the fence. A call with no batch stays as it is.
pub fn batches(command: Command, args: &Args) -> impl Iterator<Item = Args> + use<> {
    let (args, count) = (*args, u64::from(args[1] as u32));
    let size = command.def().inputs[2].ty.size() as u64;
    (0..count.max(1)).map(move |index| {
        let mut batch = args;
        batch[1..4].copy_from_slice(&[
            count.min(1),
            args[2] + index * size,
            if index + 1 < count { 0 } else { args[3] },
        ]);
        batch
    })
}

/// Appends what a call does. A binary semaphore has some value that means nothing.
///
/// # Safety
/// `args` must be those of `vkQueueSubmit`, `vkQueueSubmit2` or `vkQueueBindSparse`, as `command` says.
pub unsafe fn steps(command: Command, args: &Args, steps: &mut Vec<Step>) {
    for [_, count, batch, fence, ..] in batches(command, args) {
        // SAFETY: the caller's promise; each array is as long as its count.
        unsafe {
            match command {
                _ if count == 0 => steps.push(Step::Start),
                Command::QueueSubmit2 => {
                    let batch = &*(batch as *const vk::SubmitInfo2);
                    let points = |infos: *const vk::SemaphoreSubmitInfo<'static>, count| {
                        raw::slice(infos, count).iter().map(|info| (info.semaphore, info.value))
                    };
                    let waits = points(batch.p_wait_semaphore_infos, batch.wait_semaphore_info_count);
                    add(waits, points(batch.p_signal_semaphore_infos, batch.signal_semaphore_info_count), steps);
                }
                Command::QueueSubmit => {
                    let batch = &*(batch as *const vk::SubmitInfo);
                    let waits = raw::slice(batch.p_wait_semaphores, batch.wait_semaphore_count);
                    let signals = raw::slice(batch.p_signal_semaphores, batch.signal_semaphore_count);
                    add_with_values(waits, signals, raw::find(batch.p_next), steps);
                }
                _ => {
                    let batch = &*(batch as *const vk::BindSparseInfo);
                    let waits = raw::slice(batch.p_wait_semaphores, batch.wait_semaphore_count);
                    let signals = raw::slice(batch.p_signal_semaphores, batch.signal_semaphore_count);
                    add_with_values(waits, signals, raw::find(batch.p_next), steps);
                }
            }
        }
        steps.extend((fence != 0).then(|| Step::Fence(vk::Fence::from_raw(fence))));
    }
}

fn add(waits: impl Iterator<Item = Point>, signals: impl Iterator<Item = Point>, steps: &mut Vec<Step>) {
    steps.extend(waits.map(Step::Wait).chain([Step::Start]).chain(signals.map(Step::Signal)));
}

/// # Safety
/// The arrays of `values` must be as long as their counts.
unsafe fn add_with_values(
    waits: &[vk::Semaphore],
    signals: &[vk::Semaphore],
    values: Option<&vk::TimelineSemaphoreSubmitInfo<'static>>,
    steps: &mut Vec<Step>,
) {
    let values = values.copied().unwrap_or_default();
    // SAFETY: the caller's promise.
    let padded =
        |values: *const u64, count| unsafe { raw::slice(values, count) }.iter().copied().chain(std::iter::repeat(0));
    let waits = waits.iter().copied().zip(padded(values.p_wait_semaphore_values, values.wait_semaphore_value_count));
    let signal_values = padded(values.p_signal_semaphore_values, values.signal_semaphore_value_count);
    add(waits, signals.iter().copied().zip(signal_values), steps);
}

//! Which of the program's calls matter for mapped memory.

use std::sync::Arc;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::Call;
use vkreplay_state::order::Submission;

use super::device::Memory;
use super::layouts;
use crate::call::Intercepted;
use crate::locks::{Locked, lock};

/// A wait ends all that was submitted to its queue before, so the layer has to know the driver's order.
#[inline]
pub fn keep_in_order(memory: &Memory, command: Command) -> Option<Locked<'_, ()>> {
    let is_submission = Submission::COMMANDS.contains(&command);
    (is_submission && memory.context.enables("VK_KHR_internally_synchronized_queues")).then(|| lock(&memory.submitting))
}

#[inline]
pub fn before(memory: &Arc<Memory>, call: &mut Intercepted<'_>) -> Result<(), String> {
    match call.typed {
        Call::QueueSubmit(it) => memory.submit(call.thread, Submission::Submit(it))?,
        Call::QueueSubmit2(it) => memory.submit(call.thread, Submission::Submit2(it))?,
        Call::QueueBindSparse(it) => memory.submit(call.thread, Submission::BindSparse(it))?,
        Call::QueuePresentKHR(it) => memory.present(it.present_info()),
        Call::SignalSemaphore(_) | Call::SetEvent(_) => memory.release_work(call.thread)?,
        Call::CopyImageToImage(_)
        | Call::CopyImageToMemory(_)
        | Call::CopyMemoryToImage(_)
        | Call::TransitionImageLayout(_) => memory.push(call.thread),
        Call::AllocateMemory(it) => memory.replace_import(call, it.allocate_info())?,
        Call::FreeMemory(it) => memory.free(call.context.id(it.memory())),
        Call::MapMemory(_) | Call::MapMemory2(_) => memory.map(call)?,
        Call::UnmapMemory(it) => memory.unmap(call, it.memory(), Default::default()),
        Call::UnmapMemory2(it) => memory.unmap(call, it.memory_unmap_info().memory(), it.memory_unmap_info().flags()),
        Call::FlushMappedMemoryRanges(it) => memory.flush_or_invalidate(call, it.memory_ranges())?,
        Call::InvalidateMappedMemoryRanges(it) => memory.flush_or_invalidate(call, it.memory_ranges())?,
        Call::DestroyBuffer(it) => memory.unbind(it.buffer()),
        Call::DestroyImage(it) => memory.unbind(it.image()),
        Call::DestroyAccelerationStructureKHR(it) => memory.unbind(it.acceleration_structure()),
        Call::DestroyAccelerationStructureNV(it) => memory.unbind(it.acceleration_structure()),
        Call::DestroyTensorARM(it) => memory.unbind(it.tensor()),
        Call::DestroyFence(it) => memory.destroy_counter(it.fence())?,
        Call::DestroySemaphore(it) => memory.destroy_counter(it.semaphore())?,
        Call::DestroySwapchainKHR(it) => lock(&memory.in_flight).forget_swapchain(it.swapchain()),
        Call::DestroyDevice(_) => memory.free_all(),
        typed => {
            if typed.command().def().class == Class::Record || typed.command() == Command::BeginCommandBuffer {
                memory.note_command(typed);
            }
            memory.mark_descriptors(typed);
        }
    }
    Ok(())
}

#[inline]
pub fn after(memory: &Arc<Memory>, call: &mut Intercepted<'_>, result: u64) -> Result<(), String> {
    let result = vk::Result::from_raw(result as i32);
    memory.note_progress(call, result)?;
    memory.note_shaders(call.typed, result);
    match call.typed {
        _ if result != vk::Result::SUCCESS => {}
        Call::CreateQueryPool(it) => memory.note_query_pool(it),
        Call::CreateSemaphore(it) => memory.note_semaphore(it),
        Call::CreateDescriptorSetLayout(it) => layouts::note_layout(call.context, it),
        Call::AllocateDescriptorSets(it) => layouts::note_sets(call.context, it),
        Call::AllocateMemory(it) => memory.note_allocation(call, it),
        Call::CopyMemoryToImage(it) => memory.pull_image(it.copy_memory_to_image_info().dst_image())?,
        Call::CopyImageToImage(it) => memory.pull_image(it.copy_image_to_image_info().dst_image())?,
        typed => {
            memory.note_generators(typed);
            memory.note_binds(call.thread, typed)?;
        }
    }
    Ok(())
}

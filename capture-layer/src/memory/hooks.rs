//! Which of the program's calls matter for mapped memory.

use ash::vk::{self, ObjectType};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw::slice;
use vkreplay_formats::schema::Class;

use super::layouts::Layout;
use super::marks::Marker;
use super::{commands, objects};
use crate::capture::lock;
use crate::intercept::Call;
use crate::owner::Owner;

/// A wait ends all that was submitted to its queue before, so the layer has to know the driver's order.
#[inline]
pub fn keep_in_order(owner: &Owner, command: Command) -> Option<impl Sized> {
    let is_submission = matches!(command, Command::QueueSubmit | Command::QueueSubmit2 | Command::QueueBindSparse);
    let may_race = is_submission && owner.enables("VK_KHR_internally_synchronized_queues");
    Some(lock(&owner.device().filter(|_| may_race)?.memory.submitting))
}

/// # Safety
/// The call's arguments must be valid.
#[inline]
pub unsafe fn before(call: &mut Call<'_>) -> Result<(), String> {
    let (owner, command) = (call.owner, call.command);
    let Some(memory) = owner.device().map(|device| &device.memory) else { return Ok(()) };
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        match command {
            Command::QueueSubmit | Command::QueueSubmit2 | Command::QueueBindSparse => return memory.submit(call),
            Command::SignalSemaphore | Command::SetEvent => return memory.release_work(call.thread),
            Command::QueuePresentKHR => memory.present(call.pointee(1)),
            Command::CopyImageToImage
            | Command::CopyImageToMemory
            | Command::CopyMemoryToImage
            | Command::TransitionImageLayout => memory.push(call.thread),
            Command::AllocateMemory => return objects::replace_import(call),
            Command::FreeMemory => memory.free(call.id(ObjectType::DEVICE_MEMORY, 1)),
            Command::MapMemory | Command::MapMemory2 => return memory.map(call),
            Command::UnmapMemory | Command::UnmapMemory2 => memory.unmap(call),
            Command::FlushMappedMemoryRanges | Command::InvalidateMappedMemoryRanges => {
                return memory.flush_or_invalidate(call);
            }
            Command::DestroyBuffer => memory.unbind(call.id(ObjectType::BUFFER, 1)),
            Command::DestroyImage => memory.unbind(call.id(ObjectType::IMAGE, 1)),
            Command::DestroyAccelerationStructureKHR => {
                memory.unbind(call.id(ObjectType::ACCELERATION_STRUCTURE_KHR, 1))
            }
            Command::DestroyAccelerationStructureNV => memory.unbind(call.id(ObjectType::ACCELERATION_STRUCTURE_NV, 1)),
            Command::DestroyTensorARM => memory.unbind(call.id(objects::TENSOR, 1)),
            Command::DestroyFence => return memory.destroy_counter(ObjectType::FENCE, call.args[1]),
            Command::DestroySemaphore => return memory.destroy_counter(ObjectType::SEMAPHORE, call.args[1]),
            Command::DestroySwapchainKHR => memory.forget_swapchain(call.args[1]),
            Command::DestroyDevice => memory.free_all(),
            _ => {
                if command.def().class == Class::Record || command == Command::BeginCommandBuffer {
                    commands::note(call, memory);
                }
                Marker { owner, memory }.note(call);
            }
        }
    }
    Ok(())
}

/// # Safety
/// The call must have returned `result`.
#[inline]
pub unsafe fn after(call: &mut Call<'_>, result: u64) -> Result<(), String> {
    let owner = call.owner;
    let Some(memory) = owner.device().map(|device| &device.memory) else { return Ok(()) };
    let result = vk::Result::from_raw(result as i32);
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        memory.note_progress(call, result)?;
        match call.command {
            // These leave null where they fail.
            Command::CreateGraphicsPipelines
            | Command::CreateComputePipelines
            | Command::CreateRayTracingPipelinesKHR
            | Command::CreateRayTracingPipelinesNV
            | Command::CreateShadersEXT => commands::note_shaders(call, memory),
            _ if result != vk::Result::SUCCESS => {}
            Command::CreateShaderModule => commands::note_shaders(call, memory),
            Command::CreateQueryPool => commands::note_query_pool(owner, call.pointee(1), *call.pointee(3)),
            Command::CreateSemaphore => memory.note_semaphore(call.pointee(1), *call.pointee(3)),
            Command::CreateDescriptorSetLayout => {
                let info: &vk::DescriptorSetLayoutCreateInfo = call.pointee(1);
                let layout = Layout::new(slice(info.p_bindings, info.binding_count));
                layout.attach(owner, *call.pointee::<vk::DescriptorSetLayout>(3));
            }
            Command::AllocateDescriptorSets => {
                let info: &vk::DescriptorSetAllocateInfo = call.pointee(1);
                let sets = slice(call.args[2] as *const vk::DescriptorSet, info.descriptor_set_count);
                for (set, layout) in sets.iter().zip(slice(info.p_set_layouts, info.descriptor_set_count)) {
                    Layout::of(owner, *layout).inspect(|layout| layout.attach(owner, *set));
                }
            }
            _ => return memory.note_objects(call),
        }
    }
    Ok(())
}

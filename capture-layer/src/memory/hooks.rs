//! What each of the program's calls means for mapped memory.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::codec::raw::{find, slice};
use vkreplay_formats::dispatch::pointer_mut;
use vkreplay_formats::dispatch::returned;
use vkreplay_formats::{Command, Id};

use super::allocation::{Allocation, Use};
use super::busy::Finished;
use super::layouts::Layout;
use super::marks::Marker;
use super::shadow::Pages;
use super::spans::overlap;
use super::{Memory, stores};
use crate::capture::lock;
use crate::chain;
use crate::details::Detail;
use crate::intercept::Call;
use crate::owner::Owner;

/// No driver asks for more of an imported pointer.
const IMPORT_ALIGNMENT: usize = 64 << 10;

/// Memory that must last until the driver has carried the call out.
pub type Held = Option<Pages>;

/// # Safety
/// The call's arguments must be valid.
#[inline]
pub unsafe fn before(call: &mut Call<'_>) -> Result<(), String> {
    let Some(memory) = call.owner.device().map(|device| &device.memory) else { return Ok(()) };
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        match call.command {
            Command::QueueSubmit | Command::QueueSubmit2 => {
                memory.push_mapped(call.thread, Some((call.handle(0), call.handle(3))))
            }
            Command::SignalSemaphore
            | Command::SetEvent
            | Command::CopyImageToImage
            | Command::CopyImageToMemory
            | Command::CopyMemoryToImage
            | Command::TransitionImageLayout => memory.push_mapped(call.thread, None),
            Command::QueueBindSparse => {
                call.array(1).iter().for_each(|info| bind_sparse(memory, info));
                memory.push_mapped(call.thread, None);
            }
            Command::AllocateMemory => replace_import(call),
            Command::FreeMemory => {
                let state = &mut *lock(&memory.state);
                state.mapped.remove(&call.handle(1));
                call.held = state.allocations.remove(&call.handle(1)).and_then(|freed| freed.stand_in);
            }
            Command::MapMemory => return map(call, memory, call.handle(1), [call.args[2], call.args[3]], call.args[5]),
            Command::MapMemory2 => {
                let info: &vk::MemoryMapInfoKHR = call.pointee(1);
                return map(call, memory, info.memory, [info.offset, info.size], call.args[2]);
            }
            Command::UnmapMemory => {
                call.answer = memory.unmap(call.thread, vk::DeviceMemory::from_raw(call.args[1])).then_some(0)
            }
            Command::UnmapMemory2 => {
                let info: &vk::MemoryUnmapInfoKHR = call.pointee(1);
                call.answer = memory.unmap(call.thread, info.memory).then_some(0);
            }
            Command::FlushMappedMemoryRanges | Command::InvalidateMappedMemoryRanges => {
                flush_or_invalidate(call, memory)
            }
            Command::DestroyBuffer => {
                lock(&memory.addresses).remove(call.handle(1));
                unbind(call, memory, ObjectType::BUFFER);
            }
            Command::DestroyImage => unbind(call, memory, ObjectType::IMAGE),
            Command::ResetFences => {
                call.array::<vk::Fence>(1).iter().for_each(|fence| set_seen(call.owner, call.owner.id(*fence), 0));
            }
            Command::DestroyDevice => *lock(&memory.state) = Default::default(),
            _ => Marker { owner: call.owner, memory }.note(call),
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
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        match (call.command, vk::Result::from_raw(result as i32)) {
            (Command::GetEventStatus, vk::Result::EVENT_SET) => learn(owner, memory, None, Finished::Other),
            // Programs read what a lost device left, to find where it stopped.
            (_, vk::Result::ERROR_DEVICE_LOST) => learn(owner, memory, None, Finished::Other),
            (Command::GetQueryPoolResults, vk::Result::NOT_READY) => learn(owner, memory, None, Finished::Other),
            (_, error) if error != vk::Result::SUCCESS => {}
            (Command::AllocateMemory, _) => {
                let (info, handle): (&vk::MemoryAllocateInfo, vk::DeviceMemory) = (call.pointee(1), *call.pointee(3));
                if let Some(driver) = memory.map_whole(handle, info) {
                    let import = find::<vk::ImportMemoryHostPointerInfoEXT>(info.p_next);
                    let imported = import.and_then(|import| Some((import.p_host_pointer.cast(), call.held.take()?)));
                    memory.track(owner.id(handle), driver, imported);
                }
            }
            (Command::CreateDescriptorSetLayout, _) => {
                let info: &vk::DescriptorSetLayoutCreateInfo = call.pointee(1);
                let layout = Layout::new(slice(info.p_bindings, info.binding_count));
                layout.attach(owner, *call.pointee::<vk::DescriptorSetLayout>(3));
            }
            (Command::AllocateDescriptorSets, _) => {
                let info: &vk::DescriptorSetAllocateInfo = call.pointee(1);
                let sets = slice(call.args[2] as *const vk::DescriptorSet, info.descriptor_set_count);
                for (set, layout) in sets.iter().zip(slice(info.p_set_layouts, info.descriptor_set_count)) {
                    Layout::of(owner, *layout).inspect(|layout| layout.attach(owner, *set));
                }
            }
            (Command::BindBufferMemory, _) => bind_buffer(call, memory, call.handle(1), call.handle(2), call.args[3]),
            (Command::BindBufferMemory2, _) => {
                for info in call.array::<vk::BindBufferMemoryInfo>(1) {
                    bind_buffer(call, memory, info.buffer, info.memory, info.memory_offset);
                }
            }
            (Command::BindImageMemory, _) => bind_image(call, memory, call.handle(1), call.handle(2), call.args[3]),
            (Command::BindImageMemory2, _) => {
                for info in call.array::<vk::BindImageMemoryInfo>(1) {
                    bind_image(call, memory, info.image, info.memory, info.memory_offset);
                }
            }
            (Command::BindTensorMemoryARM | Command::BindAccelerationStructureMemoryNV, _) => {
                // Both infos start as a buffer's does, but only a tensor's ends there.
                let size = if call.command == Command::BindTensorMemoryARM { 40 } else { 56 };
                for index in 0..call.args[1] as u32 as u64 {
                    let info = &*((call.args[2] + index * size) as *const vk::BindBufferMemoryInfo);
                    with(memory, info.memory, |home| home.bind_sparse(home.span(info.memory_offset, u64::MAX)));
                }
            }
            (Command::GetFenceStatus, _) => {
                learn(owner, memory, Some(&[(call.id(ObjectType::FENCE, 1), 1)]), Finished::Fences(&[call.handle(1)]))
            }
            (Command::WaitForFences, _) => {
                let facts: Vec<_> = call.array::<vk::Fence>(1).iter().map(|fence| (owner.id(*fence), 1)).collect();
                let all = call.args[3] != 0 || facts.len() == 1;
                learn(owner, memory, all.then_some(&facts), Finished::Fences(if all { call.array(1) } else { &[] }));
            }
            (Command::GetSemaphoreCounterValue, _) => {
                learn(owner, memory, Some(&[(call.id(ObjectType::SEMAPHORE, 1), *call.pointee(2))]), Finished::Other);
            }
            (Command::WaitSemaphores, _) => {
                let info: &vk::SemaphoreWaitInfo = call.pointee(1);
                let ids = slice(info.p_semaphores, info.semaphore_count).iter().map(|each| owner.id(*each));
                let facts: Vec<_> = ids.zip(slice(info.p_values, info.semaphore_count).iter().copied()).collect();
                learn(owner, memory, (info.flags.is_empty() || facts.len() == 1).then_some(&facts), Finished::Other);
            }
            (Command::QueueWaitIdle, _) => learn(owner, memory, None, Finished::Queue(call.handle(0))),
            (Command::DeviceWaitIdle, _) => learn(owner, memory, None, Finished::Device),
            (
                Command::GetQueryPoolResults
                | Command::WaitForPresentKHR
                | Command::WaitForPresent2KHR
                | Command::CopyImageToImage
                | Command::CopyMemoryToImage,
                _,
            ) => learn(owner, memory, None, Finished::Other),
            _ => {}
        }
    }
    Ok(())
}

/// Notes how the shaders in the call's encoded inputs store.
#[inline]
pub fn read_shaders(call: &Call<'_>) {
    let unit = match call.command {
        Command::CreateShaderModule
        | Command::CreateGraphicsPipelines
        | Command::CreateComputePipelines
        | Command::CreateRayTracingPipelinesKHR
        | Command::CreateRayTracingPipelinesNV => 4,
        Command::CreateShadersEXT => 1,
        _ => return,
    };
    call.owner.device().inspect(|device| device.memory.add_stores(stores::of_call(&call.thread.words, unit)));
}

pub fn note_address(owner: &Owner, buffer: vk::Buffer, address: u64) {
    if let (Some(device), Some(&Detail::Buffer { size, .. })) = (owner.device(), owner.detail(buffer).as_deref()) {
        lock(&device.memory.addresses).insert(buffer, address, size);
        Marker { owner, memory: &device.memory }.mark(buffer, stores::ADDRESS);
    }
}

fn set_seen(owner: &Owner, id: Id, value: u64) {
    owner.capture.objects.slot(id).inspect(|slot| slot.word.store(value, Ordering::Release));
}

/// The program has learnt that work is done: that each fence or semaphore of `facts` has reached its value, or
/// something that cannot be told from old news.
fn learn(owner: &Owner, memory: &Memory, facts: Option<&[(Id, u64)]>, finished: Finished<'_>) {
    let is_new = |&&(id, value): &&(Id, u64)| {
        owner.capture.objects.slot(id).is_none_or(|slot| slot.word.load(Ordering::Acquire) < value)
    };
    if facts.is_none_or(|facts| facts.iter().any(|fact| is_new(&fact))) {
        memory.pulls.fetch_add(1, Ordering::Relaxed);
        memory.pull_mapped(finished);
        facts.unwrap_or_default().iter().filter(is_new).for_each(|(id, value)| set_seen(owner, *id, *value));
    }
}

fn with(memory: &Memory, handle: vk::DeviceMemory, step: impl FnOnce(&mut Allocation)) {
    lock(&memory.state).allocations.get_mut(&handle).map(step);
}

unsafe fn map(
    call: &mut Call<'_>,
    memory: &Arc<Memory>,
    handle: vk::DeviceMemory,
    [offset, size]: [u64; 2],
    output: u64,
) -> Result<(), String> {
    let mapped = memory.map(handle, offset, size).ok_or("the program maps memory that the layer could not map")?;
    // SAFETY: the program gave this place for the pointer.
    let stored = mapped.map(|pointer| unsafe { *(output as *mut *mut u8) = pointer });
    call.answer = Some(stored.map_or_else(returned, |()| 0));
    Ok(())
}

unsafe fn flush_or_invalidate(call: &mut Call<'_>, memory: &Memory) {
    let (state, context) = (&mut *lock(&memory.state), memory.context());
    // SAFETY: both commands take a count and ranges.
    let ranges = unsafe { call.array::<vk::MappedMemoryRange>(1) };
    call.answer = ranges.iter().all(|range| state.allocations.contains_key(&range.memory)).then_some(0);
    for range in ranges {
        let Some(allocation) = state.allocations.get_mut(&range.memory) else { continue };
        let span = overlap(&allocation.span(range.offset, range.size), &allocation.mapped);
        if call.command == Command::FlushMappedMemoryRanges {
            allocation.push(&context, call.thread, span, state.busy.is_idle());
        } else {
            allocation.pull(&context, span);
        }
    }
}

/// Has the driver import memory of the layer's, so that the program's own can serve as the shadow.
unsafe fn replace_import(call: &mut Call<'_>) {
    // SAFETY: the arguments are those of `vkAllocateMemory`, and the copies last as long as the call.
    unsafe {
        let mut info: vk::MemoryAllocateInfo = *call.pointee(1);
        let is_import =
            find::<vk::ImportMemoryHostPointerInfoEXT>(info.p_next).is_some_and(|link| !link.handle_type.is_empty());
        let Some(pages) = is_import.then(|| Pages::new(info.allocation_size as usize, IMPORT_ALIGNMENT)).flatten()
        else {
            return;
        };
        let (args, arena) = call.change();
        if let Some(import) = chain::writable::<vk::ImportMemoryHostPointerInfoEXT>(&mut info.p_next, arena) {
            import.p_host_pointer = pages.start.cast();
            args[1] = pointer_mut(arena.copy(&[info]));
            call.held = Some(pages);
        }
    }
}

fn bind(
    call: &mut Call<'_>,
    memory: &Memory,
    id: Id,
    home: vk::DeviceMemory,
    offset: u64,
    size: impl FnOnce() -> u64,
    used: Use,
) {
    let state = &mut *lock(&memory.state);
    if let Some(allocation) = state.allocations.get_mut(&home) {
        allocation.bind(&memory.context(), call.thread, id, allocation.span(offset, size()), used);
        state.homes.entry(id).or_default().push(home);
    }
}

fn bind_buffer(call: &mut Call<'_>, memory: &Memory, buffer: vk::Buffer, home: vk::DeviceMemory, offset: u64) {
    let (size, used) = match call.owner.detail(buffer).as_deref() {
        Some(Detail::Buffer { size, .. }) => (*size, Use::Buffer),
        _ => (u64::MAX, Use::Writable),
    };
    bind(call, memory, call.owner.id(buffer), home, offset, || size, used);
}

unsafe fn bind_image(call: &mut Call<'_>, memory: &Memory, image: vk::Image, home: vk::DeviceMemory, offset: u64) {
    use vk::ImageUsageFlags as Usage;
    let detail = call.owner.detail(image);
    let known = if let Some(Detail::Image(known)) = detail.as_deref() { Some(known) } else { None };
    // The planes of a disjoint image are not followed one by one.
    let Some(known) = known.filter(|known| !known.flags.contains(vk::ImageCreateFlags::DISJOINT)) else {
        return with(memory, home, |home| home.bind_sparse(home.span(offset, u64::MAX)));
    };
    let used = match known.is_linear {
        false => Use::Opaque,
        true if (Usage::SAMPLED | Usage::TRANSFER_SRC).contains(known.usage) => Use::ReadOnly,
        true => Use::Writable,
    };
    // SAFETY: the image is live, and has one set of requirements.
    let size = || unsafe { memory.device.get_image_memory_requirements(image).size };
    bind(call, memory, call.owner.id(image), home, offset, size, used);
}

unsafe fn bind_sparse(memory: &Memory, info: &vk::BindSparseInfo) {
    // SAFETY: the info is valid.
    unsafe {
        let binds = slice(info.p_buffer_binds, info.buffer_bind_count).iter();
        for bind in binds.flat_map(|buffer| slice(buffer.p_binds, buffer.bind_count)) {
            with(memory, bind.memory, |home| home.bind_sparse(home.span(bind.memory_offset, bind.size)));
        }
    }
}

fn unbind(call: &Call<'_>, memory: &Memory, ty: ObjectType) {
    let (id, state, context) = (call.id(ty, 1), &mut *lock(&memory.state), memory.context());
    for home in state.homes.remove(&id).unwrap_or_default() {
        if let Some(allocation) = state.allocations.get_mut(&home) {
            allocation.unbind(&context, id);
        }
    }
}

//! Where the driver can give the same device addresses again, records what a replay must ask for to get them.
//!
//! The driver gets the capture-replay feature and flags. The trace gets the program's own call, with the opaque address
//! chained to it, so that the address is at hand when a replay or a snapshot makes the object.

use std::ffi::c_void;
use std::sync::Mutex;

use ash::vk::{self, StructureType as Type};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw::find;
use vkreplay_formats::dispatch::{Args, pointer_mut};

use crate::chain;
use crate::intercept::Call;
use crate::owner::Owner;

/// A device's lock on its addresses. With it, the trace frees an address before it uses that address again.
pub type Pinning = Option<Mutex<()>>;

/// Whether `bufferDeviceAddress` and its capture-replay feature are on.
unsafe fn features(next: *const c_void) -> (bool, bool) {
    // SAFETY: the caller passes a valid chain.
    let (bundled, own) = unsafe {
        (find::<vk::PhysicalDeviceVulkan12Features>(next), find::<vk::PhysicalDeviceBufferDeviceAddressFeatures>(next))
    };
    let bundled = bundled.map(|it| (it.buffer_device_address != 0, it.buffer_device_address_capture_replay != 0));
    bundled
        .or(own.map(|it| (it.buffer_device_address != 0, it.buffer_device_address_capture_replay != 0)))
        .unwrap_or_default()
}

/// # Safety
/// The create info must be valid, and the one that the driver got.
pub unsafe fn of(info: &vk::DeviceCreateInfo<'_>) -> Pinning {
    // SAFETY: the caller's promise.
    (unsafe { features(info.p_next) } == (true, true)).then(Mutex::default)
}

#[inline]
pub fn lock(owner: &Owner, command: Command) -> Option<crate::capture::Locked<'_, ()>> {
    use Command::*;
    let pinning =
        matches!(command, CreateBuffer | DestroyBuffer | AllocateMemory | FreeMemory).then(|| owner.device())??;
    pinning.pinning.as_ref().map(crate::capture::lock)
}

/// Whether the call makes something with an address, for which the program has not asked itself.
unsafe fn is_pinned(call: &Call<'_>) -> bool {
    if call.owner.device().is_none_or(|device| device.pinning.is_none()) {
        return false;
    }
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        if call.command == Command::CreateBuffer {
            let info = call.pointee::<vk::BufferCreateInfo>(1);
            let wide = find::<vk::BufferUsageFlags2CreateInfoKHR>(info.p_next);
            let usage = wide.map_or(info.usage, |it| vk::BufferUsageFlags::from_raw(it.usage.as_raw() as u32));
            usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS)
                && find::<vk::BufferOpaqueCaptureAddressCreateInfo>(info.p_next).is_none()
        } else {
            let next = call.pointee::<vk::MemoryAllocateInfo>(1).p_next;
            find::<vk::MemoryAllocateFlagsInfo>(next)
                .is_some_and(|it| it.flags.contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS))
                && find::<vk::MemoryOpaqueCaptureAddressAllocateInfo>(next).is_none()
        }
    }
}

/// # Safety
/// The call's arguments must be valid.
#[inline]
pub unsafe fn before(call: &mut Call<'_>) {
    // SAFETY: each arm reads the arguments as its command's prototype has them, and changes only copies.
    unsafe {
        match call.command {
            Command::CreateDevice if features(call.pointee::<vk::DeviceCreateInfo>(1).p_next) == (true, false) => {
                enable(call)
            }
            Command::CreateBuffer if is_pinned(call) => {
                let (args, arena) = call.change();
                let mut info = *(args[1] as *const vk::BufferCreateInfo);
                info.flags |= vk::BufferCreateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
                args[1] = pointer_mut(arena.copy(&[info]));
            }
            Command::AllocateMemory if is_pinned(call) => {
                let (args, arena) = call.change();
                let mut info = *(args[1] as *const vk::MemoryAllocateInfo);
                if let Some(link) = chain::writable::<vk::MemoryAllocateFlagsInfo>(&mut info.p_next, arena) {
                    link.flags |= vk::MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
                    args[1] = pointer_mut(arena.copy(&[info]));
                }
            }
            _ => {}
        }
    }
}

unsafe fn enable(call: &mut Call<'_>) {
    let Some(instance) = call.owner.instance().filter(|_| call.owner.has(Command::GetPhysicalDeviceFeatures2)) else {
        return;
    };
    let mut offered = vk::PhysicalDeviceBufferDeviceAddressFeatures::default();
    // SAFETY: the arguments are those of `vkCreateDevice`, whose device knows a structure of features that it is given.
    unsafe {
        instance.next.get_physical_device_features2(
            call.handle(0),
            &mut vk::PhysicalDeviceFeatures2::default().push_next(&mut offered),
        );
        if offered.buffer_device_address_capture_replay == vk::FALSE {
            return;
        }
        let (args, arena) = call.change();
        let mut info = *(args[1] as *const vk::DeviceCreateInfo);
        if let Some(link) = chain::writable::<vk::PhysicalDeviceVulkan12Features>(&mut info.p_next, arena) {
            link.buffer_device_address_capture_replay = vk::TRUE;
        } else if let Some(link) =
            chain::writable::<vk::PhysicalDeviceBufferDeviceAddressFeatures>(&mut info.p_next, arena)
        {
            link.buffer_device_address_capture_replay = vk::TRUE;
        }
        args[1] = pointer_mut(arena.copy(&[info]));
    }
}

/// The arguments to record for a call that succeeded, if they are not the program's. They last as long as the call.
///
/// # Safety
/// The call's arguments must be valid, and its outputs defined.
#[inline]
pub unsafe fn described(call: &mut Call<'_>) -> Option<Args> {
    // SAFETY: the caller's promise.
    unsafe {
        if !matches!(call.command, Command::CreateBuffer | Command::AllocateMemory)
            || call.changed.is_none()
            || !is_pinned(call)
        {
            return None;
        }
        let (device, mut args) = (&call.owner.device()?.next, *call.args);
        if call.command == Command::CreateBuffer {
            let address = device
                .get_buffer_opaque_capture_address(&vk::BufferDeviceAddressInfo::default().buffer(*call.pointee(3)));
            let mut info = *call.pointee::<vk::BufferCreateInfo>(1);
            info.p_next = link(call, Type::BUFFER_OPAQUE_CAPTURE_ADDRESS_CREATE_INFO, info.p_next, address);
            args[1] = pointer_mut(call.change().1.copy(&[info]));
        } else {
            let question = vk::DeviceMemoryOpaqueCaptureAddressInfo::default().memory(*call.pointee(3));
            let address = device.get_device_memory_opaque_capture_address(&question);
            let mut info = *call.pointee::<vk::MemoryAllocateInfo>(1);
            info.p_next = link(call, Type::MEMORY_OPAQUE_CAPTURE_ADDRESS_ALLOCATE_INFO, info.p_next, address);
            args[1] = pointer_mut(call.change().1.copy(&[info]));
        }
        Some(args)
    }
}

/// Either of the two structures that hold an opaque address. They have one layout.
fn link(call: &mut Call<'_>, s_type: Type, p_next: *const c_void, opaque_capture_address: u64) -> *const c_void {
    let link =
        vk::BufferOpaqueCaptureAddressCreateInfo { s_type, p_next, opaque_capture_address, ..Default::default() };
    call.change().1.copy(&[link]).cast()
}

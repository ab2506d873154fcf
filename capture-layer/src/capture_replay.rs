//! Capture-replay addresses: where the driver can give the same device addresses again, the trace gets what a replay
//! must ask for.
//!
//! The driver gets the capture-replay feature and flags. The trace gets the program's own call, with the opaque address
//! chained to it, so that the address is at hand when a replay or a snapshot makes the object.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Native, Outgoing, Structure, view};

use crate::arguments::Arguments;
use crate::call::Intercepted;
use crate::layer_data::DeviceData;
use crate::locks::{Locked, lock};
use crate::object_info::buffer_usage;

/// Whether `bufferDeviceAddress` and its capture-replay feature are on.
fn features(info: view::DeviceCreateInfo<Native<'_>>) -> (bool, bool) {
    let bundled = info.chained::<view::PhysicalDeviceVulkan12Features>();
    let own = info.chained::<view::PhysicalDeviceBufferDeviceAddressFeatures>();
    bundled
        .map(|it| (it.buffer_device_address(), it.buffer_device_address_capture_replay()))
        .or(own.map(|it| (it.buffer_device_address(), it.buffer_device_address_capture_replay())))
        .unwrap_or_default()
}

/// For the create info that the driver got.
pub fn is_enabled(info: view::DeviceCreateInfo<Native<'_>>) -> bool {
    features(info) == (true, true)
}

/// See [`DeviceData::address_order`].
#[inline]
pub fn keep_in_order(device: &DeviceData, command: Command) -> Option<Locked<'_, ()>> {
    use Command::*;
    let takes_or_frees = matches!(command, CreateBuffer | DestroyBuffer | AllocateMemory | FreeMemory);
    device.address_order.as_ref().filter(|_| takes_or_frees).map(lock)
}

/// Whether the call makes something with an address, for which the program has not asked itself.
#[inline]
fn needs_address(call: Call<Native<'_>>, device: &DeviceData) -> bool {
    match call {
        _ if device.address_order.is_none() => false,
        Call::CreateBuffer(it) => {
            buffer_usage(it.create_info()).contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS)
                && it.create_info().chained::<view::BufferOpaqueCaptureAddressCreateInfo>().is_none()
        }
        Call::AllocateMemory(it) => {
            let flags = it.allocate_info().chained::<view::MemoryAllocateFlagsInfo>();
            flags.is_some_and(|link| link.flags().contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS))
                && it.allocate_info().chained::<view::MemoryOpaqueCaptureAddressAllocateInfo>().is_none()
        }
        _ => false,
    }
}

#[inline]
pub fn before(call: &mut Intercepted<'_>, device: Option<&DeviceData>) {
    match (call.typed, device) {
        (Call::CreateDevice(it), _) if features(it.create_info()) == (true, false) => {
            enable(call, it.physical_device())
        }
        (Call::CreateBuffer(_), Some(device)) if needs_address(call.typed, device) => {
            let flag = vk::BufferCreateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
            call.change().edit(|info: &mut vk::BufferCreateInfo| info.flags |= flag);
        }
        (Call::AllocateMemory(_), Some(device)) if needs_address(call.typed, device) => {
            let flag = vk::MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
            call.change().edit(|link: &mut vk::MemoryAllocateFlagsInfo| link.flags |= flag);
        }
        _ => {}
    }
}

fn enable(call: &mut Intercepted<'_>, physical: vk::PhysicalDevice) {
    type Own = vk::PhysicalDeviceBufferDeviceAddressFeatures<'static>;
    type Bundled = vk::PhysicalDeviceVulkan12Features<'static>;
    let mut supported = Own::default();
    let mut all = vk::PhysicalDeviceFeatures2::default().push_next(&mut supported);
    if call.context.get_physical_device_features2(physical, &mut all).is_ok()
        && supported.buffer_device_address_capture_replay != vk::FALSE
        && !call.change().edit(|link: &mut Bundled| link.buffer_device_address_capture_replay = vk::TRUE)
    {
        call.change().edit(|link: &mut Own| link.buffer_device_address_capture_replay = vk::TRUE);
    }
}

/// The arguments to record for a call that succeeded, if they are not the program's.
#[inline]
pub fn with_address<'a>(call: &Intercepted<'a>, device: &DeviceData) -> Option<Box<Arguments<'a>>> {
    let mut recorded = (call.is_changed() && needs_address(call.typed, device)).then(|| Arguments::new(call.typed))?;
    match call.typed {
        Call::CreateBuffer(it) => {
            let question = vk::BufferDeviceAddressInfo::default().buffer(it.buffer());
            let link = recorded.arena.copy(&[vk::BufferOpaqueCaptureAddressCreateInfo {
                p_next: it.create_info().raw().p_next,
                opaque_capture_address: call.context.get_buffer_opaque_capture_address(&question).ok()?,
                ..Default::default()
            }]);
            recorded.edit(|info: &mut vk::BufferCreateInfo| info.p_next = link.cast());
        }
        Call::AllocateMemory(it) => {
            let question = vk::DeviceMemoryOpaqueCaptureAddressInfo::default().memory(it.memory());
            let link = recorded.arena.copy(&[vk::MemoryOpaqueCaptureAddressAllocateInfo {
                p_next: it.allocate_info().raw().p_next,
                opaque_capture_address: call.context.get_device_memory_opaque_capture_address(&question).ok()?,
                ..Default::default()
            }]);
            recorded.edit(|info: &mut vk::MemoryAllocateInfo| info.p_next = link.cast());
        }
        _ => return None,
    }
    Some(recorded)
}

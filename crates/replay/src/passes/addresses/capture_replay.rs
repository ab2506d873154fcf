//! Asks the driver for the captured addresses, where it can give them. Shaders then run as they were captured.

use ash::vk::{self, BufferCreateFlags, MemoryAllocateFlags, StructureType as Type};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_spirv::Capability;

use crate::device::DevicePlan;
use crate::{Cause, Error, Result, pass};

const FEATURE: &str = "bufferDeviceAddressCaptureReplay";

/// Whether addresses are kept. That can fail where translating cannot, so it is done only for shaders' sake.
pub fn plan(plan: &mut DevicePlan<'_>) -> bool {
    let (used, pointers) = (&plan.fit.needs.used, Capability::PhysicalStorageBufferAddresses as u32);
    let keeps = !plan.options.relocate
        && plan.is_same_device()
        && plan.fit.offer.has_feature(FEATURE)
        && used.contains("VkMemoryOpaqueCaptureAddressAllocateInfo")
        // Imported memory cannot be given an address.
        && !used.contains("VkImportMemoryHostPointerInfoEXT")
        && plan.trace.index().is_none_or(|summary| summary.usage.shaders.capabilities.contains(&pointers));
    if keeps {
        plan.enable_feature(FEATURE);
    } else {
        plan.lower(FEATURE);
    }
    keeps
}

/// Sets the flag that goes with a recorded address, or takes both away. Says whether the call asks for an address.
///
/// # Safety
/// The arguments must be those of `vkCreateBuffer` or `vkAllocateMemory`.
pub unsafe fn prepare(command: Command, args: &Args, keeps: bool) -> Result<bool> {
    // SAFETY: the caller's promise.
    unsafe {
        if command == Command::CreateBuffer {
            let info = pass::pointee::<vk::BufferCreateInfo>(args[1])?;
            let is_unwanted = |link| {
                link == Type::BUFFER_DEVICE_ADDRESS_CREATE_INFO_EXT
                    || !keeps && link == Type::BUFFER_OPAQUE_CAPTURE_ADDRESS_CREATE_INFO
            };
            raw::unlink(&mut info.p_next, is_unwanted);
            let asks = raw::find::<vk::BufferOpaqueCaptureAddressCreateInfo>(info.p_next).is_some();
            let flag = BufferCreateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
            info.flags = if asks { info.flags | flag } else { info.flags & !flag };
            return Ok(asks);
        }
        let info = pass::pointee::<vk::MemoryAllocateInfo>(args[1])?;
        raw::unlink(&mut info.p_next, |link| !keeps && link == Type::MEMORY_OPAQUE_CAPTURE_ADDRESS_ALLOCATE_INFO);
        let asks = raw::find::<vk::MemoryOpaqueCaptureAddressAllocateInfo>(info.p_next).is_some();
        if let Some(link) = raw::find_mut::<vk::MemoryAllocateFlagsInfo>(info.p_next) {
            let flag = MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
            link.flags = if asks { link.flags | flag } else { link.flags & !flag };
        }
        Ok(asks)
    }
}

pub fn not_given() -> Error {
    Error::failed("the driver does not give a captured device address again; replay with --relocate")
}

/// Adds the way out to the driver's refusal of an address.
pub fn explain(error: Error) -> Error {
    match error.cause() {
        Cause::Driver(_, vk::Result::ERROR_INVALID_OPAQUE_CAPTURE_ADDRESS) => not_given(),
        _ => error,
    }
}

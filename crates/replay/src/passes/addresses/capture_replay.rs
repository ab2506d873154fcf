//! Asks the driver for the captured addresses, where it can give them. Shaders then run as they were captured.

use ash::vk::{self, BufferCreateFlags, MemoryAllocateFlags};
use vkreplay_formats::typed::Decoded;

use crate::pass::{Structure, view};
use crate::setup::{DevicePlan, Lowered};
use crate::{Cause, Error};

const FEATURE: &str = "bufferDeviceAddressCaptureReplay";

/// Whether addresses are kept. That can fail where translating cannot, so it is done only for shaders' sake.
pub fn plan(plan: &mut DevicePlan<'_>, follow_addresses: bool) -> bool {
    let used = &plan.fit.needs.used;
    let keeps = !plan.options.relocate
        && plan.is_same_device()
        && plan.fit.offer.has_feature(FEATURE)
        && used.contains("VkMemoryOpaqueCaptureAddressAllocateInfo")
        // Imported memory cannot be given an address.
        && !used.contains("VkImportMemoryHostPointerInfoEXT")
        // Nor can memory that was shared by descriptor, which the memory pass allocates in its own way.
        && !(plan.captured_extensions.iter().any(|name| name == vkreplay_state::sharing::MEMORY_EXTENSION)
            && ["VkImportMemoryFdInfoKHR", "VkExportMemoryAllocateInfo"].iter().any(|name| used.contains(name)))
        && follow_addresses;
    if keeps {
        plan.enable_feature(FEATURE);
    } else {
        plan.lower(Lowered::Feature(FEATURE));
    }
    keeps
}

/// Sets the flag that goes with a recorded address, or takes both away. Says whether the call asks for an address.
pub fn prepare_buffer(info: view::BufferCreateInfo<Decoded<'_>>, keeps: bool) -> bool {
    info.take::<view::BufferDeviceAddressCreateInfoEXT>();
    if !keeps {
        info.take::<view::BufferOpaqueCaptureAddressCreateInfo>();
    }
    let asks = info.chained::<view::BufferOpaqueCaptureAddressCreateInfo>().is_some();
    let flag = BufferCreateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
    info.edit(|info| info.flags = if asks { info.flags | flag } else { info.flags & !flag });
    asks
}

/// As [`prepare_buffer`], for an allocation.
pub fn prepare_memory(info: view::MemoryAllocateInfo<Decoded<'_>>, keeps: bool) {
    if !keeps {
        info.take::<view::MemoryOpaqueCaptureAddressAllocateInfo>();
    }
    let asks = info.chained::<view::MemoryOpaqueCaptureAddressAllocateInfo>().is_some();
    if let Some(link) = info.chained::<view::MemoryAllocateFlagsInfo>() {
        let flag = MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY;
        link.edit(|link| link.flags = if asks { link.flags | flag } else { link.flags & !flag });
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

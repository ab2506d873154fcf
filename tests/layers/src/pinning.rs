//! `VK_LAYER_VKREPLAY_test_pinning`: gives lavapipe `bufferDeviceAddressCaptureReplay`.
//!
//! Its device addresses are host pointers, so replayable memory is a mapping that lavapipe imports, and the opaque
//! address is where that is. With `TEST_PINNING=taken`, no address that is asked for can be had.

use std::collections::HashMap;
use std::sync::Mutex;

use ash::vk;

use crate::loader::{self, Below, Layer, Negotiation, Registry};
use crate::raw::{find, find_mut};

/// Far from all that the kernel hands out by itself. The process id keeps two runs from agreeing by chance.
const FIRST_ADDRESS: u64 = 0x2000_0000_0000;
const STEP: u64 = 1 << 28;

static REGISTRY: Registry<Pinning> = Registry::new();

struct Pinning {
    below: Below,
    /// The address and the size of each replayable allocation.
    mappings: Mutex<HashMap<vk::DeviceMemory, (u64, usize)>>,
}

#[unsafe(no_mangle)]
unsafe extern "system" fn negotiate_pinning(negotiation: *mut Negotiation) -> vk::Result {
    loader::negotiate::<Pinning>(negotiation)
}

unsafe fn set_feature(next: *const std::ffi::c_void, value: vk::Bool32) -> vk::Bool32 {
    let bundled = find_mut::<vk::PhysicalDeviceVulkan12Features>(next.cast_mut());
    let own = find_mut::<vk::PhysicalDeviceBufferDeviceAddressFeatures>(next.cast_mut());
    let places = [
        bundled.map(|it| &mut it.buffer_device_address_capture_replay),
        own.map(|it| &mut it.buffer_device_address_capture_replay),
    ];
    places.into_iter().flatten().fold(vk::FALSE, |was, place| was | std::mem::replace(place, value))
}

impl Layer for Pinning {
    type Device = Self;

    fn registry() -> &'static Registry<Self> {
        &REGISTRY
    }

    fn hook(name: &str) -> Option<*const ()> {
        hooks! { name;
            "GetPhysicalDeviceFeatures2" => features,
            "AllocateMemory" => allocate,
            "FreeMemory" => free,
            "GetDeviceMemoryOpaqueCaptureAddress" => memory_address,
        }
    }

    unsafe fn create_device(
        info: &vk::DeviceCreateInfo,
        create: impl FnOnce(&vk::DeviceCreateInfo) -> Result<Below, vk::Result>,
    ) -> Result<Self, vk::Result> {
        let wanted = set_feature(info.p_next, vk::FALSE);
        let below = create(info);
        set_feature(info.p_next, wanted);
        Ok(Self { below: below?, mappings: Mutex::default() })
    }
}

unsafe extern "system" fn features(physical: vk::PhysicalDevice, features: &mut vk::PhysicalDeviceFeatures2) {
    REGISTRY.instance(physical).below.get_physical_device_features2(physical, features);
    set_feature(features.p_next, vk::TRUE);
}

unsafe fn map(address: u64, size: usize) -> Option<u64> {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    (libc::mmap(address as _, size, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) as u64 == address)
        .then_some(address)
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: &vk::MemoryAllocateInfo,
    allocator: Option<&vk::AllocationCallbacks>,
    out: &mut vk::DeviceMemory,
) -> vk::Result {
    let (state, size) = (REGISTRY.device(device), info.allocation_size as usize);
    let flags = find::<vk::MemoryAllocateFlagsInfo>(info.p_next).map(|link| link.flags).unwrap_or_default();
    if !flags.contains(vk::MemoryAllocateFlags::DEVICE_ADDRESS_CAPTURE_REPLAY) {
        *out = attempt!(state.below.allocate_memory(info, allocator));
        return vk::Result::SUCCESS;
    }
    let first = FIRST_ADDRESS + u64::from(std::process::id() % 4096) * STEP;
    let address = match find::<vk::MemoryOpaqueCaptureAddressAllocateInfo>(info.p_next)
        .map_or(0, |link| link.opaque_capture_address)
    {
        0 => (0..4096).find_map(|step| map(first + step * STEP, size)),
        _ if std::env::var_os("TEST_PINNING").is_some_and(|value| value == "taken") => None,
        asked => map(asked, size),
    };
    let address = attempt!(address.ok_or(vk::Result::ERROR_INVALID_OPAQUE_CAPTURE_ADDRESS));
    let mut import = vk::ImportMemoryHostPointerInfoEXT::default()
        .handle_type(vk::ExternalMemoryHandleTypeFlags::HOST_ALLOCATION_EXT)
        .host_pointer(address as _);
    let plain = vk::MemoryAllocateInfo { p_next: std::ptr::null(), ..*info };
    *out = attempt!(state.below.allocate_memory(&plain.push_next(&mut import), allocator));
    state.mappings.lock().unwrap().insert(*out, (address, size));
    vk::Result::SUCCESS
}

unsafe extern "system" fn free(
    device: vk::Device,
    memory: vk::DeviceMemory,
    allocator: Option<&vk::AllocationCallbacks>,
) {
    let state = REGISTRY.device(device);
    let mapping = state.mappings.lock().unwrap().remove(&memory);
    state.below.free_memory(memory, allocator);
    if let Some((address, size)) = mapping {
        libc::munmap(address as _, size);
    }
}

unsafe extern "system" fn memory_address(device: vk::Device, info: &vk::DeviceMemoryOpaqueCaptureAddressInfo) -> u64 {
    let mapping = REGISTRY.device(device).mappings.lock().unwrap().get(&info.memory).copied();
    mapping.unwrap_or_else(|| crate::refuse("an opaque address is asked of memory that is not replayable")).0
}

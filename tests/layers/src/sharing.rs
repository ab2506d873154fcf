//! `VK_LAYER_VKREPLAY_test_sharing`: gives lavapipe what it has only with a `/dev/udmabuf`, and shared timelines.
//!
//! | it offers | as |
//! | --- | --- |
//! | a dma-buf, with any format modifier | an opaque descriptor, with optimal tiling |
//! | a sync file | an event descriptor, which a submission or a wait blocks on |
//! | a timeline's opaque descriptor | a number in shared memory, which a thread keeps equal to the semaphore's |
//!
//! With `TEST_SHARING=none` it offers none of these, and hides `VK_KHR_external_memory_fd` too.

use std::collections::HashMap;
use std::ffi::{CStr, c_char};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ash::vk::{self, ExternalMemoryHandleTypeFlags as Kind, Handle};
use ash::{ext, khr};

use crate::loader::{self, Below, Layer, Negotiation, Registry};
use crate::raw::{array, code, enumerate, find_mut};

const ADDED: [&CStr; 4] = [
    khr::external_semaphore_fd::NAME,
    khr::external_fence_fd::NAME,
    ext::external_memory_dma_buf::NAME,
    ext::image_drm_format_modifier::NAME,
];

static REGISTRY: Registry<Sharing> = Registry::new();

/// Each shared timeline with its number. The thread that follows them holds the lock while it does.
type Timelines = Arc<Mutex<HashMap<vk::Semaphore, &'static AtomicU64>>>;

struct Sharing {
    below: Below,
    timelines: Timelines,
    /// The sync files that semaphores and fences have imported.
    files: Mutex<HashMap<u64, i32>>,
    queue: Mutex<vk::Queue>,
}

#[unsafe(no_mangle)]
unsafe extern "system" fn negotiate_sharing(negotiation: *mut Negotiation) -> vk::Result {
    loader::negotiate::<Sharing>(negotiation)
}

impl Layer for Sharing {
    type Device = Self;

    fn registry() -> &'static Registry<Self> {
        &REGISTRY
    }

    fn hook(name: &str) -> Option<*const ()> {
        hooks! { name;
            "EnumerateDeviceExtensionProperties" => extensions,
            "CreateImage" => create_image,
            "AllocateMemory" => allocate,
            "GetMemoryFd" => export_memory,
            "CreateSemaphore" => create_semaphore,
            "DestroySemaphore" => destroy_semaphore,
            "QueueSubmit" => submit,
            "WaitForFences" => wait_for_fences,
        }
    }

    fn own_command(name: &str) -> Option<*const ()> {
        hooks! { name;
            "GetSemaphoreFd" => export_semaphore,
            "ImportSemaphoreFd" => import_semaphore,
            "GetFenceFd" => export_fence,
            "ImportFenceFd" => import_fence,
        }
    }

    unsafe fn create_device(
        info: &vk::DeviceCreateInfo,
        create: impl FnOnce(&vk::DeviceCreateInfo) -> Result<Below, vk::Result>,
    ) -> Result<Self, vk::Result> {
        let mut names = array(info.pp_enabled_extension_names, info.enabled_extension_count).to_vec();
        if names.iter().any(|name| is_hidden(CStr::from_ptr(*name))) {
            return Err(vk::Result::ERROR_EXTENSION_NOT_PRESENT);
        }
        names.retain(|name| !ADDED.contains(&CStr::from_ptr(*name)));
        let below = create(&info.enabled_extension_names(&names))?;
        Ok(Self { below, timelines: Timelines::default(), files: Mutex::default(), queue: Mutex::default() })
    }
}

fn is_hidden(name: &CStr) -> bool {
    let hides = std::env::var_os("TEST_SHARING").is_some_and(|value| value == "none");
    hides && (ADDED.contains(&name) || name == khr::external_memory_fd::NAME)
}

unsafe extern "system" fn extensions(
    physical: vk::PhysicalDevice,
    _layer: *const c_char,
    count: *mut u32,
    properties: *mut vk::ExtensionProperties,
) -> vk::Result {
    let mut all = attempt!(REGISTRY.instance(physical).below.enumerate_device_extension_properties(physical));
    all.retain(|it| !ADDED.contains(&CStr::from_ptr(it.extension_name.as_ptr())));
    all.extend(
        ADDED.iter().filter_map(|name| vk::ExtensionProperties::default().spec_version(1).extension_name(name).ok()),
    );
    all.retain(|it| !is_hidden(CStr::from_ptr(it.extension_name.as_ptr())));
    enumerate(all.len(), count, properties, |index, place| *place = all[index]);
    vk::Result::SUCCESS
}

fn opaque(kind: Kind) -> Kind {
    if kind.contains(Kind::DMA_BUF_EXT) { Kind::OPAQUE_FD } else { kind }
}

unsafe extern "system" fn create_image(
    device: vk::Device,
    info: &vk::ImageCreateInfo,
    allocator: Option<&vk::AllocationCallbacks>,
    out: &mut vk::Image,
) -> vk::Result {
    let (mut info, mut external) = (*info, vk::ExternalMemoryImageCreateInfo::default().handle_types(Kind::OPAQUE_FD));
    if info.tiling == vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT {
        (info.tiling, info.p_next) = (vk::ImageTiling::OPTIMAL, (&raw mut external).cast());
    }
    code(REGISTRY.device(device).below.create_image(&info, allocator).map(|made| *out = made))
}

unsafe extern "system" fn allocate(
    device: vk::Device,
    info: &vk::MemoryAllocateInfo,
    allocator: Option<&vk::AllocationCallbacks>,
    out: &mut vk::DeviceMemory,
) -> vk::Result {
    let export = find_mut::<vk::ExportMemoryAllocateInfo>(info.p_next.cast_mut()).map(|it| &mut it.handle_types);
    let import = find_mut::<vk::ImportMemoryFdInfoKHR>(info.p_next.cast_mut()).map(|it| &mut it.handle_type);
    let changed = export.or(import).map(|kind| (std::mem::replace(kind, opaque(*kind)), kind));
    let made = REGISTRY.device(device).below.allocate_memory(info, allocator);
    changed.into_iter().for_each(|(asked, kind)| *kind = asked);
    code(made.map(|made| *out = made))
}

unsafe extern "system" fn export_memory(
    device: vk::Device,
    info: &vk::MemoryGetFdInfoKHR,
    out: *mut i32,
) -> vk::Result {
    let below = REGISTRY.device(device).below.extension(|load| khr::external_memory_fd::DeviceFn::load(load));
    (below.get_memory_fd_khr)(device, &info.handle_type(opaque(info.handle_type)), out)
}

unsafe extern "system" fn create_semaphore(
    device: vk::Device,
    info: &vk::SemaphoreCreateInfo,
    allocator: Option<&vk::AllocationCallbacks>,
    out: &mut vk::Semaphore,
) -> vk::Result {
    let kind = crate::raw::find::<vk::SemaphoreTypeCreateInfo>(info.p_next);
    let mut kind = vk::SemaphoreTypeCreateInfo { p_next: std::ptr::null(), ..kind.copied().unwrap_or_default() };
    let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
    code(REGISTRY.device(device).below.create_semaphore(&info, allocator).map(|made| *out = made))
}

unsafe extern "system" fn destroy_semaphore(
    device: vk::Device,
    semaphore: vk::Semaphore,
    allocator: Option<&vk::AllocationCallbacks>,
) {
    let state = REGISTRY.device(device);
    state.timelines.lock().unwrap().remove(&semaphore);
    state.below.destroy_semaphore(semaphore, allocator);
}

impl Sharing {
    /// Keeps a timeline and the number in `file` at the higher of the two, until the semaphore is destroyed.
    unsafe fn follow(&self, semaphore: vk::Semaphore, file: i32) {
        let place = libc::mmap(std::ptr::null_mut(), 8, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED, file, 0);
        self.timelines.lock().unwrap().insert(semaphore, AtomicU64::from_ptr(place.cast()));
        let (below, timelines) = (self.below.clone(), self.timelines.clone());
        let step = move || {
            let timelines = timelines.lock().unwrap();
            let (number, own) = (timelines.get(&semaphore)?, below.get_semaphore_counter_value(semaphore).ok()?);
            let theirs = number.fetch_max(own, Ordering::SeqCst);
            let info = vk::SemaphoreSignalInfo::default().semaphore(semaphore).value(theirs);
            (theirs <= own || below.signal_semaphore(&info).is_ok()).then_some(())
        };
        std::thread::spawn(move || {
            while step().is_some() {
                std::thread::sleep(Duration::from_millis(1));
            }
        });
    }

    /// Waits for the sync file that an object has imported, and says whether it had one.
    unsafe fn take_file(&self, object: impl Handle) -> bool {
        let Some(file) = self.files.lock().unwrap().remove(&object.as_raw()) else { return false };
        libc::poll(&mut libc::pollfd { fd: file, events: libc::POLLIN, revents: 0 }, 1, -1);
        libc::close(file) == 0
    }
}

unsafe extern "system" fn export_semaphore(
    device: vk::Device,
    info: &vk::SemaphoreGetFdInfoKHR,
    out: &mut i32,
) -> vk::Result {
    let (state, semaphores) = (REGISTRY.device(device), [info.semaphore]);
    if info.handle_type == vk::ExternalSemaphoreHandleTypeFlags::OPAQUE_FD {
        *out = libc::memfd_create(c"timeline".as_ptr(), libc::MFD_CLOEXEC);
        libc::ftruncate(*out, 8);
        state.follow(info.semaphore, *out);
        return vk::Result::SUCCESS;
    }
    let wait = vk::SubmitInfo::default()
        .wait_semaphores(&semaphores)
        .wait_dst_stage_mask(&[vk::PipelineStageFlags::ALL_COMMANDS]);
    let queue = *state.queue.lock().unwrap();
    attempt!(state.below.queue_submit(queue, &[wait], vk::Fence::null()));
    *out = libc::eventfd(1, libc::EFD_CLOEXEC);
    code(state.below.queue_wait_idle(queue))
}

unsafe extern "system" fn import_semaphore(device: vk::Device, info: &vk::ImportSemaphoreFdInfoKHR) -> vk::Result {
    let state = REGISTRY.device(device);
    if info.handle_type == vk::ExternalSemaphoreHandleTypeFlags::OPAQUE_FD {
        state.follow(info.semaphore, info.fd);
        libc::close(info.fd);
    } else {
        state.files.lock().unwrap().insert(info.semaphore.as_raw(), info.fd);
    }
    vk::Result::SUCCESS
}

unsafe extern "system" fn export_fence(device: vk::Device, info: &vk::FenceGetFdInfoKHR, out: &mut i32) -> vk::Result {
    let below = &REGISTRY.device(device).below;
    attempt!(below.wait_for_fences(&[info.fence], true, u64::MAX));
    *out = libc::eventfd(1, libc::EFD_CLOEXEC);
    code(below.reset_fences(&[info.fence]))
}

unsafe extern "system" fn import_fence(device: vk::Device, info: &vk::ImportFenceFdInfoKHR) -> vk::Result {
    REGISTRY.device(device).files.lock().unwrap().insert(info.fence.as_raw(), info.fd);
    vk::Result::SUCCESS
}

unsafe extern "system" fn submit(
    queue: vk::Queue,
    count: u32,
    submits: *const vk::SubmitInfo,
    fence: vk::Fence,
) -> vk::Result {
    let (state, submits) = (REGISTRY.device(queue), array(submits, count));
    *state.queue.lock().unwrap() = queue;
    let waits = submits.iter().flat_map(|submit| array(submit.p_wait_semaphores, submit.wait_semaphore_count));
    let imported = Vec::from_iter(waits.copied().filter(|semaphore| state.take_file(*semaphore)));
    if !imported.is_empty() {
        attempt!(state.below.queue_submit(
            queue,
            &[vk::SubmitInfo::default().signal_semaphores(&imported)],
            vk::Fence::null()
        ));
    }
    code(state.below.queue_submit(queue, submits, fence))
}

unsafe extern "system" fn wait_for_fences(
    device: vk::Device,
    count: u32,
    fences: *const vk::Fence,
    all: vk::Bool32,
    timeout: u64,
) -> vk::Result {
    let state = REGISTRY.device(device);
    let own = Vec::from_iter(array(fences, count).iter().copied().filter(|fence| !state.take_file(*fence)));
    if own.is_empty() { vk::Result::SUCCESS } else { code(state.below.wait_for_fences(&own, all == vk::TRUE, timeout)) }
}

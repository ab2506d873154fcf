//! Who destroys what: the [`Gpu`] keeps a list of live objects.

use crate::Gpu;
use ash::vk::{self, Handle, ObjectType as Type};
use ash::{ext, khr};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Default)]
pub(crate) struct Objects {
    live: Mutex<Vec<(Type, u64)>>,
    abandoned: AtomicBool,
}

impl Gpu {
    /// Takes charge of a newly created object: `gpu.own(raw!(gpu.device.create_event(..)))`.
    #[track_caller]
    pub fn own<T: Handle + Copy>(&self, created: ash::prelude::VkResult<T>) -> T {
        let handle = created.expect("creating an object");
        self.objects.live.lock().unwrap().push((T::TYPE, handle.as_raw()));
        handle
    }

    /// Destroys an object now rather than with the device.
    pub fn destroy<T: Handle>(&self, handle: T) {
        let object = (T::TYPE, handle.as_raw());
        let mut live = self.objects.live.lock().unwrap();
        let at = live.iter().rposition(|known| *known == object).expect("the object is alive");
        live.remove(at);
        drop(live);
        self.destroy_raw(object);
    }

    /// From now on nothing is cleaned up, as in a program that simply exits.
    pub fn abandon(&self) {
        self.objects.abandoned.store(true, Ordering::Relaxed);
    }

    /// After a panic the device may be blocked for good, so nothing waits for it either.
    pub(crate) fn is_abandoned(&self) -> bool {
        self.objects.abandoned.load(Ordering::Relaxed) || std::thread::panicking()
    }

    /// Gives an object a debug name. Needs [`need::DEBUG_NAMES`](crate::need::DEBUG_NAMES).
    pub fn name<T: Handle>(&self, handle: T, name: &str) {
        let name = std::ffi::CString::new(name).expect("names hold no NUL");
        let info = vk::DebugUtilsObjectNameInfoEXT::default().object_handle(handle).object_name(&name);
        let utils = self.extension(ext::debug_utils::Device::new);
        raw!(utils.set_debug_utils_object_name(&info)).expect("naming an object");
    }

    fn destroy_raw(&self, (kind, value): (Type, u64)) {
        macro_rules! destroy {
            ($($kind:ident => $owner:expr, $function:ident;)*) => {
                match kind {
                    $(Type::$kind => {
                        let owner = &$owner;
                        raw!(owner.$function(Handle::from_raw(value), None))
                    })*
                    _ => panic!("no destructor is known for {kind:?}"),
                }
            };
        }
        let device = &self.device;
        destroy! {
            BUFFER => device, destroy_buffer;
            BUFFER_VIEW => device, destroy_buffer_view;
            COMMAND_POOL => device, destroy_command_pool;
            DESCRIPTOR_POOL => device, destroy_descriptor_pool;
            DESCRIPTOR_SET_LAYOUT => device, destroy_descriptor_set_layout;
            DESCRIPTOR_UPDATE_TEMPLATE => device, destroy_descriptor_update_template;
            DEVICE_MEMORY => device, free_memory;
            EVENT => device, destroy_event;
            FENCE => device, destroy_fence;
            FRAMEBUFFER => device, destroy_framebuffer;
            IMAGE => device, destroy_image;
            IMAGE_VIEW => device, destroy_image_view;
            PIPELINE => device, destroy_pipeline;
            PIPELINE_CACHE => device, destroy_pipeline_cache;
            PIPELINE_LAYOUT => device, destroy_pipeline_layout;
            QUERY_POOL => device, destroy_query_pool;
            RENDER_PASS => device, destroy_render_pass;
            SAMPLER => device, destroy_sampler;
            SEMAPHORE => device, destroy_semaphore;
            SHADER_MODULE => device, destroy_shader_module;
            ACCELERATION_STRUCTURE_KHR => self.extension(khr::acceleration_structure::Device::new), destroy_acceleration_structure;
            SHADER_EXT => self.extension(ext::shader_object::Device::new), destroy_shader;
            SWAPCHAIN_KHR => self.extension(khr::swapchain::Device::new), destroy_swapchain;
            SURFACE_KHR => khr::surface::Instance::new(&self.entry, &self.instance), destroy_surface;
        }
    }
}

impl Drop for Gpu {
    fn drop(&mut self) {
        if self.is_abandoned() {
            return;
        }
        self.wait_idle();
        let live = std::mem::take(self.objects.live.get_mut().unwrap());
        live.into_iter().rev().for_each(|object| self.destroy_raw(object));
        raw!(self.device.destroy_device(None));
        raw!(self.instance.destroy_instance(None));
    }
}

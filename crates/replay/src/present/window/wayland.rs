//! A window on Wayland, with the first version of the xdg-shell protocol.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::{null, null_mut};

use ash::{khr, vk};

use super::{System, TITLE, Window, library};
use crate::driver::{self, Instance};

type Proxy = *mut c_void;
type Dispatcher = unsafe extern "C" fn(*const c_void, Proxy, u32, *const Message, *const Argument) -> c_int;

/// `wl_argument`.
#[repr(C)]
#[derive(Clone, Copy)]
union Argument {
    number: u32,
    text: *const c_char,
    object: Proxy,
}

/// `wl_message`.
#[repr(C)]
struct Message(*const c_char, *const c_char, *const [usize; 4]);

/// `wl_interface`: its name and version, then its requests and its events, each with their count.
#[repr(C)]
struct Interface(*const c_char, c_int, c_int, *const Message, c_int, *const Message);

// SAFETY: an interface leads only to constants.
unsafe impl Sync for Interface {}

library! {
    "libwayland-client.so.0", "wl_",
    display_connect: unsafe extern "C" fn(*const c_char) -> Proxy,
    display_disconnect: unsafe extern "C" fn(Proxy),
    display_roundtrip: unsafe extern "C" fn(Proxy) -> c_int,
    display_flush: unsafe extern "C" fn(Proxy) -> c_int,
    display_prepare_read: unsafe extern "C" fn(Proxy) -> c_int,
    display_read_events: unsafe extern "C" fn(Proxy) -> c_int,
    display_dispatch_pending: unsafe extern "C" fn(Proxy) -> c_int,
    proxy_marshal_array: unsafe extern "C" fn(Proxy, u32, *mut Argument),
    proxy_marshal_array_constructor_versioned: unsafe extern "C" fn(Proxy, u32, *mut Argument, *const Interface, u32) -> Proxy,
    proxy_add_dispatcher: unsafe extern "C" fn(Proxy, Dispatcher, *const c_void, *mut c_void) -> c_int,
    proxy_destroy: unsafe extern "C" fn(Proxy),
    registry_interface: *const Interface,
    compositor_interface: *const Interface,
    surface_interface: *const Interface,
}

/// An interface with its messages, in the order of their codes, as far as they are used here.
macro_rules! interface {
    ($name:literal, [$($request:literal $takes:literal),*], [$($event:literal $gives:literal),*]) => {{
        const REQUESTS: &[Message] = &[$(Message($request.as_ptr(), $takes.as_ptr(), &[0; 4])),*];
        const EVENTS: &[Message] = &[$(Message($event.as_ptr(), $gives.as_ptr(), &[0; 4])),*];
        Interface($name.as_ptr(), 1, REQUESTS.len() as c_int, REQUESTS.as_ptr(), EVENTS.len() as c_int, EVENTS.as_ptr())
    }};
}

static SHELL: Interface = interface!(
    c"xdg_wm_base",
    [c"destroy" c"", c"create_positioner" c"n", c"get_xdg_surface" c"no", c"pong" c"u"],
    [c"ping" c"u"]
);
static SHELL_SURFACE: Interface = interface!(
    c"xdg_surface",
    [c"destroy" c"", c"get_toplevel" c"n", c"get_popup" c"n?oo", c"set_window_geometry" c"iiii", c"ack_configure" c"u"],
    [c"configure" c"u"]
);
static TOPLEVEL: Interface = interface!(
    c"xdg_toplevel",
    [c"destroy" c"", c"set_parent" c"?o", c"set_title" c"s", c"set_app_id" c"s"],
    [c"configure" c"iia", c"close" c""]
);

const GET_REGISTRY: u32 = 1;
const BIND: u32 = 0;
const CREATE_SURFACE: u32 = 0;
const COMMIT: u32 = 6;
const GET_XDG_SURFACE: u32 = 2;
const PONG: u32 = 3;
const GET_TOPLEVEL: u32 = 1;
const ACK_CONFIGURE: u32 = 4;
const SET_TITLE: u32 = 2;
const SET_APP_ID: u32 = 3;
const NEW: Argument = Argument { object: null_mut() };

/// What the compositor has said.
#[derive(Default)]
struct Heard {
    compositor: Cell<Option<u32>>,
    shell: Cell<Option<u32>>,
    configured: Cell<bool>,
    /// Zero where the choice is ours.
    size: Cell<vk::Extent2D>,
    closed: Cell<bool>,
}

unsafe extern "C" fn hear(
    heard: *const c_void,
    from: Proxy,
    _: u32,
    event: *const Message,
    given: *const Argument,
) -> c_int {
    let Ok(wayland) = symbols() else { return 0 };
    // SAFETY: `heard` is the window's, which outlives its proxies, and the arguments are as the signature says.
    unsafe {
        let (heard, Message(name, signature, _)) = (&*heard.cast::<Heard>(), &*event);
        let number = |index| (*given.add(index)).number;
        match (CStr::from_ptr(*name).to_bytes(), CStr::from_ptr(*signature).to_bytes()) {
            (b"global", _) => match CStr::from_ptr((*given.add(1)).text).to_bytes() {
                b"wl_compositor" => heard.compositor.set(Some(number(0))),
                b"xdg_wm_base" => heard.shell.set(Some(number(0))),
                _ => {}
            },
            (b"ping", _) => (wayland.proxy_marshal_array)(from, PONG, given.cast_mut()),
            (b"configure", b"u") => {
                (wayland.proxy_marshal_array)(from, ACK_CONFIGURE, given.cast_mut());
                heard.configured.set(true);
            }
            (b"configure", _) => heard.size.set(vk::Extent2D { width: number(0), height: number(1) }),
            (b"close", _) => heard.closed.set(true),
            _ => {}
        }
    }
    0
}

pub struct WaylandWindow {
    wayland: &'static Symbols,
    display: Proxy,
    surface: Proxy,
    proxies: Vec<Proxy>,
    heard: Box<Heard>,
    wanted: vk::Extent2D,
}

impl WaylandWindow {
    pub fn open(size: vk::Extent2D) -> Result<Self, String> {
        let wayland = symbols()?;
        // SAFETY: each request goes to a live proxy of its interface, with the arguments of its signature.
        unsafe {
            let display = (wayland.display_connect)(null());
            if display.is_null() {
                return Err("the compositor that WAYLAND_DISPLAY names does not answer".into());
            }
            let (surface, proxies, heard) = (null_mut(), Vec::new(), Box::default());
            let mut window = Self { wayland, display, surface, proxies, heard, wanted: size };
            let registry = window.create(display, GET_REGISTRY, &mut [NEW], wayland.registry_interface)?;
            window.synchronise();
            let (compositor, shell) = (window.heard.compositor.get(), window.heard.shell.get());
            let mut bind = |name: Option<u32>, interface: *const Interface| {
                let name = Argument { number: name.ok_or("the compositor has no xdg-shell")? };
                let mut arguments = [name, Argument { text: (*interface).0 }, Argument { number: 1 }, NEW];
                window.create(registry, BIND, &mut arguments, interface)
            };
            let (compositor, shell) = (bind(compositor, wayland.compositor_interface)?, bind(shell, &SHELL)?);
            window.surface = window.create(compositor, CREATE_SURFACE, &mut [NEW], wayland.surface_interface)?;
            let mut arguments = [NEW, Argument { object: window.surface }];
            let role = window.create(shell, GET_XDG_SURFACE, &mut arguments, &SHELL_SURFACE)?;
            let toplevel = window.create(role, GET_TOPLEVEL, &mut [NEW], &TOPLEVEL)?;
            for request in [SET_TITLE, SET_APP_ID] {
                (wayland.proxy_marshal_array)(toplevel, request, &mut Argument { text: TITLE.as_ptr() });
            }
            (wayland.proxy_marshal_array)(window.surface, COMMIT, null_mut());
            for _ in 0..1000 {
                window.synchronise();
                if window.heard.configured.get() {
                    return Ok(window);
                }
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            Err("the compositor does not take the window".into())
        }
    }

    /// # Safety
    /// The request must be one of `parent`'s that makes an object of this interface, with these arguments.
    unsafe fn create(
        &mut self,
        parent: Proxy,
        request: u32,
        arguments: &mut [Argument],
        interface: *const Interface,
    ) -> Result<Proxy, String> {
        // SAFETY: the caller's promise; `heard` is boxed, and outlives the proxy.
        unsafe {
            let construct = self.wayland.proxy_marshal_array_constructor_versioned;
            let proxy = construct(parent, request, arguments.as_mut_ptr(), interface, 1);
            if proxy.is_null() {
                return Err("the connection to the compositor broke".into());
            }
            (self.wayland.proxy_add_dispatcher)(proxy, hear, (&raw const *self.heard).cast(), null_mut());
            self.proxies.push(proxy);
            Ok(proxy)
        }
    }
}

impl Window for WaylandWindow {
    unsafe fn create_surface(&self, instance: &Instance) -> Result<vk::SurfaceKHR, vk::Result> {
        let loader = driver::loader().map_err(|_| vk::Result::ERROR_INITIALIZATION_FAILED)?;
        let info = vk::WaylandSurfaceCreateInfoKHR::default().display(self.display).surface(self.surface);
        // SAFETY: the caller's promise.
        unsafe { khr::wayland_surface::Instance::new(loader, &instance.api).create_wayland_surface(&info, None) }
    }

    fn system(&self) -> System {
        System::Wayland
    }

    /// A window is as large as what is presented to it, unless the compositor has named a size.
    fn resize(&mut self, size: vk::Extent2D) {
        self.wanted = size;
    }

    fn size(&self) -> vk::Extent2D {
        Some(self.heard.size.get()).filter(|size| size.width > 0 && size.height > 0).unwrap_or(self.wanted)
    }

    fn is_open(&mut self) -> bool {
        // SAFETY: the display is connected, if perhaps broken. Reading does not block when there is nothing to read.
        unsafe {
            if (self.wayland.display_prepare_read)(self.display) == 0 {
                (self.wayland.display_read_events)(self.display);
            }
            let is_sound = (self.wayland.display_dispatch_pending)(self.display) >= 0;
            (self.wayland.display_flush)(self.display);
            is_sound && !self.heard.closed.get()
        }
    }

    fn synchronise(&mut self) {
        // SAFETY: the display is connected.
        unsafe { (self.wayland.display_roundtrip)(self.display) };
    }
}

impl Drop for WaylandWindow {
    fn drop(&mut self) {
        // SAFETY: the Vulkan surface is gone, so nothing else uses the connection. The window goes with it.
        unsafe {
            self.proxies.iter().rev().for_each(|proxy| (self.wayland.proxy_destroy)(*proxy));
            (self.wayland.display_disconnect)(self.display);
        }
    }
}

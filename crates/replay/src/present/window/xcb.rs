//! A window on X11, through XCB, which every driver supports.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::{null, null_mut};
use std::time::{Duration, Instant};

use ash::{khr, vk};

use super::{System, TITLE, Window, library};
use crate::driver::{self, Instance};

type Connection = *mut c_void;
/// A reply or an event: at least eight words, from `malloc`.
type Message = *mut [u32; 8];

#[repr(C)]
struct ScreenIterator {
    /// A screen starts with the id of its root window.
    root: *const u32,
    remaining: c_int,
    index: c_int,
}

library! {
    "libxcb.so.1", "xcb_",
    connect: unsafe extern "C" fn(*const c_char, *mut c_int) -> Connection,
    connection_has_error: unsafe extern "C" fn(Connection) -> c_int,
    disconnect: unsafe extern "C" fn(Connection),
    get_setup: unsafe extern "C" fn(Connection) -> *const c_void,
    setup_roots_iterator: unsafe extern "C" fn(*const c_void) -> ScreenIterator,
    screen_next: unsafe extern "C" fn(*mut ScreenIterator),
    generate_id: unsafe extern "C" fn(Connection) -> u32,
    create_window: unsafe extern "C" fn(Connection, u8, u32, u32, i16, i16, u16, u16, u16, u16, u32, u32, *const u32) -> u32,
    change_property: unsafe extern "C" fn(Connection, u8, u32, u32, u32, u8, u32, *const c_void) -> u32,
    map_window: unsafe extern "C" fn(Connection, u32) -> u32,
    configure_window: unsafe extern "C" fn(Connection, u32, u16, *const u32) -> u32,
    intern_atom: unsafe extern "C" fn(Connection, u8, u16, *const c_char) -> u32,
    intern_atom_reply: unsafe extern "C" fn(Connection, u32, *mut Message) -> Message,
    poll_for_event: unsafe extern "C" fn(Connection) -> Message,
}

const INPUT_OUTPUT: u16 = 1;
const EVENT_MASK: u32 = 1 << 11;
const STRUCTURE_NOTIFY: u32 = 1 << 17;
const WIDTH_AND_HEIGHT: u16 = 4 | 8;
const ATOM: u32 = 4;
const STRING: u32 = 31;
const WM_NAME: u32 = 39;
const DESTROY_NOTIFY: u8 = 17;
const MAP_NOTIFY: u8 = 19;
const CONFIGURE_NOTIFY: u8 = 22;
const CLIENT_MESSAGE: u8 = 33;
/// How long a window manager gets to map or resize the window.
const MANAGER_TIME: Duration = Duration::from_millis(500);

pub struct XcbWindow {
    xcb: &'static Symbols,
    connection: Connection,
    id: u32,
    delete_atom: u32,
    size: vk::Extent2D,
    asked: vk::Extent2D,
    mapped: bool,
    closed: bool,
}

/// # Safety
/// `message` must be null or libxcb's to hand over.
unsafe fn take(message: Message) -> Option<[u32; 8]> {
    // SAFETY: the caller's promise.
    unsafe {
        let words = message.as_ref().copied();
        libc::free(message.cast());
        words
    }
}

/// Some drivers look for the library when an instance is created.
pub fn load() {
    let _ = symbols();
}

impl XcbWindow {
    pub fn open(size: vk::Extent2D) -> Result<Self, String> {
        let (xcb, mut screen) = (symbols()?, 0);
        // SAFETY: the connection is checked before use, and has the screen that it named. Each length is its data's.
        unsafe {
            let connection = (xcb.connect)(null(), &raw mut screen);
            let mut window =
                Self { xcb, connection, id: 0, delete_atom: 0, size, asked: size, mapped: false, closed: false };
            if (xcb.connection_has_error)(connection) != 0 {
                return Err("the X server that DISPLAY names does not answer".into());
            }
            let mut screens = (xcb.setup_roots_iterator)((xcb.get_setup)(connection));
            (0..screen).for_each(|_| (xcb.screen_next)(&raw mut screens));
            let (id, root, width, height) =
                ((xcb.generate_id)(connection), *screens.root, size.width as u16, size.height as u16);
            (xcb.create_window)(
                connection,
                0,
                id,
                root,
                0,
                0,
                width,
                height,
                0,
                INPUT_OUTPUT,
                0,
                EVENT_MASK,
                &STRUCTURE_NOTIFY,
            );
            (window.id, window.delete_atom) = (id, window.atom(c"WM_DELETE_WINDOW"));
            let (protocols, delete) = (window.atom(c"WM_PROTOCOLS"), &raw const window.delete_atom);
            (xcb.change_property)(connection, 0, id, protocols, ATOM, 32, 1, delete.cast());
            (xcb.change_property)(
                connection,
                0,
                id,
                WM_NAME,
                STRING,
                8,
                TITLE.count_bytes() as u32,
                TITLE.as_ptr().cast(),
            );
            (xcb.map_window)(connection, id);
            window.wait_until(|window| window.mapped);
            Ok(window)
        }
    }

    fn atom(&self, name: &CStr) -> u32 {
        // SAFETY: the connection is open, and the length is the name's.
        unsafe {
            let request = (self.xcb.intern_atom)(self.connection, 0, name.count_bytes() as u16, name.as_ptr());
            take((self.xcb.intern_atom_reply)(self.connection, request, null_mut())).map_or(0, |reply| reply[2])
        }
    }

    fn wait_until(&mut self, done: impl Fn(&Self) -> bool) {
        self.synchronise();
        let start = Instant::now();
        while self.is_open() && !done(self) && start.elapsed() < MANAGER_TIME {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Window for XcbWindow {
    unsafe fn create_surface(&self, instance: &Instance) -> Result<vk::SurfaceKHR, vk::Result> {
        let loader = driver::loader().map_err(|_| vk::Result::ERROR_INITIALIZATION_FAILED)?;
        let info = vk::XcbSurfaceCreateInfoKHR::default().connection(self.connection).window(self.id);
        // SAFETY: the caller's promise.
        unsafe { khr::xcb_surface::Instance::new(loader, &instance.api).create_xcb_surface(&info, None) }
    }

    fn system(&self) -> System {
        System::X11
    }

    fn resize(&mut self, size: vk::Extent2D) {
        if size != std::mem::replace(&mut self.asked, size) {
            let values = [size.width, size.height];
            // SAFETY: the connection is open, and the mask names two values.
            unsafe { (self.xcb.configure_window)(self.connection, self.id, WIDTH_AND_HEIGHT, values.as_ptr()) };
            self.wait_until(|window| window.size == size);
        }
    }

    fn size(&self) -> vk::Extent2D {
        self.size
    }

    fn is_open(&mut self) -> bool {
        // SAFETY: the connection is open, if perhaps broken, and each event is ours to free.
        unsafe {
            while let Some(event) = take((self.xcb.poll_for_event)(self.connection)) {
                // The top bit only says that another client sent it.
                match event[0] as u8 & 0x7F {
                    MAP_NOTIFY => self.mapped = true,
                    CONFIGURE_NOTIFY => self.size = vk::Extent2D { width: event[5] & 0xFFFF, height: event[5] >> 16 },
                    CLIENT_MESSAGE => self.closed |= event[3] == self.delete_atom,
                    DESTROY_NOTIFY => self.closed = true,
                    _ => {}
                }
            }
            !self.closed && (self.xcb.connection_has_error)(self.connection) == 0
        }
    }

    fn synchronise(&mut self) {
        self.atom(c"WM_PROTOCOLS");
    }
}

impl Drop for XcbWindow {
    fn drop(&mut self) {
        // SAFETY: the surface is gone, so nothing else uses the connection. The window goes with it.
        unsafe { (self.xcb.disconnect)(self.connection) };
    }
}

//! A bare XCB window. libxcb is opened at run time, so windowless programs do without it.

use crate::{Failure, Outcome};
use libloading::os::unix;
use std::ffi::{c_char, c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

type Pointer = *mut c_void;

#[repr(C)]
struct ScreenIterator {
    /// A screen starts with the id of its root window.
    root: *const u32,
    remaining: c_int,
    index: c_int,
}

/// A request's number. It must be a structure here as in C: 32-bit x86 returns those by way of memory.
#[repr(C)]
struct Cookie(u32);

macro_rules! xcb_functions {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {
        pub(crate) struct Xcb {
            $($name: unsafe extern "C" fn($($argument),*) -> $result,)*
            _library: unix::Library,
        }

        fn load() -> Result<Xcb, libloading::Error> {
            // SAFETY: libxcb has no harmful initialiser, and these are the signatures in its headers.
            unsafe {
                // Global, as if linked: SwiftShader then finds libxcb the usual way, preloaded libraries first.
                let library = unix::Library::open(Some("libxcb.so.1"), unix::RTLD_NOW | unix::RTLD_GLOBAL)?;
                Ok(Xcb { $($name: *library.get(concat!("xcb_", stringify!($name)).as_bytes())?,)* _library: library })
            }
        }
    };
}

xcb_functions! {
    connect(*const c_char, *mut c_int) -> Pointer;
    connection_has_error(Pointer) -> c_int;
    disconnect(Pointer) -> ();
    get_setup(Pointer) -> Pointer;
    setup_roots_iterator(Pointer) -> ScreenIterator;
    generate_id(Pointer) -> u32;
    create_window(Pointer, u8, u32, u32, i16, i16, u16, u16, u16, u16, u32, u32, *const u32) -> Cookie;
    map_window(Pointer, u32) -> Cookie;
    configure_window(Pointer, u32, u16, *const u32) -> Cookie;
    flush(Pointer) -> c_int;
    get_image(Pointer, u8, u32, i16, i16, u16, u16, u32) -> Cookie;
    get_image_reply(Pointer, Cookie, *mut Pointer) -> Pointer;
    get_image_data(Pointer) -> *const u8;
    get_image_data_length(Pointer) -> c_int;
}

unsafe extern "C" {
    fn free(allocation: Pointer);
}

pub(crate) struct Window {
    xcb: &'static Xcb,
    pub connection: Pointer,
    pub id: u32,
}

impl Window {
    pub fn open(width: u32, height: u32) -> Outcome<Self> {
        const INPUT_OUTPUT: u16 = 1;
        // Backing store keeps the pixels readable under another window.
        const BACKING_STORE: u32 = 1 << 6;
        const WHEN_MAPPED: u32 = 1;
        let xcb = libxcb()?;
        // SAFETY: the connection is checked before use, has at least one screen, and the mask names one value.
        unsafe {
            let connection = (xcb.connect)(null(), null_mut());
            let mut window = Self { xcb, connection, id: 0 };
            if (xcb.connection_has_error)(connection) != 0 {
                return Err(Failure::Wrong("cannot open the X display: check DISPLAY".into()));
            }
            let root = *(xcb.setup_roots_iterator)((xcb.get_setup)(connection)).root;
            window.id = (xcb.generate_id)(connection);
            let (width, height) = (width as u16, height as u16);
            (xcb.create_window)(
                connection,
                0,
                window.id,
                root,
                0,
                0,
                width,
                height,
                0,
                INPUT_OUTPUT,
                0,
                BACKING_STORE,
                &WHEN_MAPPED,
            );
            (xcb.map_window)(connection, window.id);
            (xcb.flush)(connection);
            Ok(window)
        }
    }

    pub fn resize(&self, width: u32, height: u32) {
        const WIDTH_AND_HEIGHT: u16 = 0b1100;
        // SAFETY: the connection is open, and the mask names two values.
        unsafe {
            (self.xcb.configure_window)(self.connection, self.id, WIDTH_AND_HEIGHT, [width, height].as_ptr());
            (self.xcb.flush)(self.connection);
        }
    }

    /// What the X server shows in the window; empty if it will not say.
    pub fn pixels(&self, width: u32, height: u32) -> Vec<u32> {
        const Z_PIXMAP: u8 = 2;
        let xcb = self.xcb;
        // SAFETY: the connection is open; a reply is read within its stated length and then freed once.
        unsafe {
            let request =
                (xcb.get_image)(self.connection, Z_PIXMAP, self.id, 0, 0, width as u16, height as u16, u32::MAX);
            let reply = (xcb.get_image_reply)(self.connection, request, null_mut());
            if reply.is_null() {
                return Vec::new();
            }
            let pixels = crate::words(std::slice::from_raw_parts(
                (xcb.get_image_data)(reply),
                (xcb.get_image_data_length)(reply) as usize,
            ));
            free(reply);
            pixels
        }
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: the connection came from xcb_connect and is not used again.
        unsafe { (self.xcb.disconnect)(self.connection) }
    }
}

/// Call this before making an instance, which is when SwiftShader looks for libxcb.
pub(crate) fn libxcb() -> Outcome<&'static Xcb> {
    static XCB: OnceLock<Result<Xcb, libloading::Error>> = OnceLock::new();
    XCB.get_or_init(load).as_ref().map_err(|error| Failure::Wrong(format!("cannot load libxcb: {error}")))
}

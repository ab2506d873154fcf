//! The real libxcb, opened by name: a driver loads it privately, where `RTLD_NEXT` does not look.

use std::ffi::{CStr, c_void};
use std::sync::LazyLock;

type Connection = *mut c_void;

/// A request's number. It must be a structure here as in C: 32-bit x86 returns those by way of memory.
#[repr(C)]
pub struct Cookie(u32);

/// The start of `xcb_get_geometry_reply_t`.
#[repr(C)]
struct Geometry {
    _header_root_and_position: [u32; 4],
    width: u16,
}

pub struct Library {
    pub put_image: unsafe extern "C" fn(Connection, u8, u32, u32, u16, u16, i16, i16, u8, u8, u32, *const u8) -> Cookie,
    get_geometry: unsafe extern "C" fn(Connection, u32) -> Cookie,
    get_geometry_reply: unsafe extern "C" fn(Connection, Cookie, *mut *mut c_void) -> *mut Geometry,
}

/// # Safety
/// `F` is the type of the named function.
unsafe fn function<F>(name: &CStr) -> F {
    // SAFETY: both names end in NUL, and the library is never closed.
    let address = unsafe { libc::dlsym(libc::dlopen(c"libxcb.so.1".as_ptr(), libc::RTLD_LAZY), name.as_ptr()) };
    assert!(!address.is_null(), "libxcb has no {name:?}");
    // SAFETY: the caller vouches for the type.
    unsafe { std::mem::transmute_copy(&address) }
}

pub fn library() -> &'static Library {
    // SAFETY: the field types follow xproto.h.
    static LIBRARY: LazyLock<Library> = LazyLock::new(|| unsafe {
        Library {
            put_image: function(c"xcb_put_image"),
            get_geometry: function(c"xcb_get_geometry"),
            get_geometry_reply: function(c"xcb_get_geometry_reply"),
        }
    });
    &LIBRARY
}

impl Library {
    /// The width of a window, unless it is gone.
    ///
    /// # Safety
    /// `connection` is open.
    pub unsafe fn width_of(&self, connection: Connection, drawable: u32) -> Option<u16> {
        // Taking the error keeps it out of the program's event queue.
        let mut error = std::ptr::null_mut();
        // SAFETY: the connection is open; libxcb hands over the reply and the error, each null or from malloc.
        unsafe {
            let reply = (self.get_geometry_reply)(connection, (self.get_geometry)(connection, drawable), &mut error);
            let width = reply.as_ref().map(|geometry| geometry.width);
            libc::free(reply.cast());
            libc::free(error);
            width
        }
    }
}

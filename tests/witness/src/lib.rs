//! The judge of frames: a preloaded library that notes each picture that a process sends to the X server.
//!
//! Software drivers present with `xcb_put_image` when the server has no MIT-SHM, so standing in front of that function
//! shows what reached the screen without asking the program or any layer. This crate shares no code with the product,
//! not even a hash, and so catches a capture and a replay that are wrong in the same way.
//!
//! | variable | meaning |
//! | --- | --- |
//! | `WITNESS_LOG=FILE` | Append `WIDTHxHEIGHT HASH` for each frame. Alpha is left out: the screen ignores it. |
//! | `WITNESS_DIR=DIR` | Save each frame as `DIR/N.ppm`, counting from 1. |
//! | `WITNESS_DELAY=N` | Hold each frame up for N milliseconds, as a busy machine does. |
//! | `WITNESS_STOP=N` | Send the process a signal after frame N. |
//! | `WITNESS_SIGNAL=N` | That signal's number; the default is SIGTERM. |

mod picture;
mod xcb;

use std::env;
use std::ffi::c_void;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use picture::Picture;

fn number(variable: &str) -> Option<i32> {
    env::var(variable).ok()?.parse().ok()
}

/// A judge that cannot write must not pass for one that saw nothing, so a failure here aborts the process.
fn record(picture: &Picture) {
    static FRAMES_SEEN: Mutex<i32> = Mutex::new(0);
    if let Some(milliseconds) = number("WITNESS_DELAY") {
        std::thread::sleep(Duration::from_millis(milliseconds.unsigned_abs().into()));
    }
    let mut frame = FRAMES_SEEN.lock().expect("a panic aborts the process");
    *frame += 1;

    if let Some(folder) = env::var_os("WITNESS_DIR") {
        fs::write(Path::new(&folder).join(format!("{frame}.ppm")), picture.to_ppm()).expect("WITNESS_DIR is writable");
    }
    if let Some(log) = env::var_os("WITNESS_LOG") {
        // One write, so that a kill leaves whole lines.
        let line = format!("{}x{} {:016x}\n", picture.width, picture.height, picture.hash());
        let file = OpenOptions::new().create(true).append(true).open(log);
        file.and_then(|mut file| file.write_all(line.as_bytes())).expect("WITNESS_LOG is writable");
    }
    if number("WITNESS_STOP") == Some(*frame) {
        // SAFETY: neither call takes a pointer.
        unsafe { libc::kill(libc::getpid(), number("WITNESS_SIGNAL").unwrap_or(libc::SIGTERM)) };
    }
}

/// Stands in for libxcb's function of the same name.
///
/// # Safety
/// As for libxcb's: `connection` is open and `data` points to `length` bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn xcb_put_image(
    connection: *mut c_void,
    format: u8,
    drawable: u32,
    context: u32,
    width: u16,
    height: u16,
    x: i16,
    y: i16,
    left_pad: u8,
    depth: u8,
    length: u32,
    data: *const u8,
) -> xcb::Cookie {
    let xcb = xcb::library();
    let pitch = usize::from(width) * 4;
    if length > 0 && length as usize == pitch * usize::from(height) {
        // Drivers send their row padding too; the window says where the picture ends.
        // SAFETY: the caller's connection is open.
        let visible = unsafe { xcb.width_of(connection, drawable) }.map_or(width, |window| window.min(width));
        // SAFETY: the caller passes `length` bytes.
        let rows = unsafe { std::slice::from_raw_parts(data, length as usize) };
        record(&Picture { width: visible.into(), height: height.into(), pitch, rows });
    }
    // SAFETY: the caller's arguments go on unchanged.
    unsafe {
        (xcb.put_image)(connection, format, drawable, context, width, height, x, y, left_pad, depth, length, data)
    }
}

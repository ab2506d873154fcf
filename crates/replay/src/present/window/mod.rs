//! A native window. Its libraries are opened at run time, so that replay works on a machine that has none.

mod interface;
mod wayland;
mod xcb;

use std::env;

use ash::vk;
pub use interface::{System, Window};

use crate::workarounds::Workaround;

/// The systems that the environment names. X11 is first, as some Wayland desktops give a plain window no title bar.
pub fn named_systems() -> Vec<System> {
    let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
    if is_set("DISPLAY") && Workaround::LoadXcbGlobally.applies_everywhere() {
        // If it is missing, opening the window says so.
        let _ = interface::load_globally(xcb::LIBRARY);
    }
    let has_wayland = is_set("WAYLAND_DISPLAY") || is_set("WAYLAND_SOCKET");
    let named = [(System::X11, is_set("DISPLAY")), (System::Wayland, has_wayland)];
    named.into_iter().filter_map(|(system, is_named)| is_named.then_some(system)).collect()
}

/// The error says why there is none.
pub fn open(system: System, size: vk::Extent2D) -> Result<Box<dyn Window>, String> {
    Ok(match system {
        System::X11 => Box::new(xcb::XcbWindow::open(size)?),
        System::Wayland => Box::new(wayland::WaylandWindow::open(size)?),
    })
}

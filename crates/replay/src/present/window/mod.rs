//! A native window. Its libraries are opened at run time, so that replay works on a machine that has none.

mod wayland;
mod xcb;

use std::env;

use ash::vk;
use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_NOW};

use crate::driver::Instance;

use crate::workarounds::Workaround;

const TITLE: &str = "vkreplay";

pub trait Window {
    /// # Safety
    /// The instance must have this system's extension, and the surface must be destroyed before the window.
    unsafe fn create_surface(&self, instance: &Instance) -> Result<vk::SurfaceKHR, vk::Result>;

    fn system(&self) -> System;

    /// Whether the display copies each presented image and gives it back, rather than keeping it while it is shown.
    fn copies_frames(&self, device: vk::PhysicalDeviceType) -> bool;

    /// Asks for a size, which the window manager may refuse. One that the user has set holds until this changes.
    fn resize(&mut self, size: vk::Extent2D);

    /// The size as of the latest events.
    fn size(&self) -> vk::Extent2D;

    /// Takes in the events so far. False once the user has closed the window or the display is gone.
    fn is_open(&mut self) -> bool;

    /// Waits until the display has dealt with all that was sent to it.
    fn synchronise(&mut self);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum System {
    X11,
    Wayland,
}

impl System {
    /// Those that the environment names. X11 is first, as some Wayland desktops give a plain window no title bar.
    pub fn named() -> Vec<Self> {
        let is_set = |name| env::var_os(name).is_some_and(|value| !value.is_empty());
        if is_set("DISPLAY") && Workaround::LoadXcbGlobally.applies_everywhere() {
            // If it is missing, opening the window says so.
            let _ = load_globally(xcb::LIBRARY);
        }
        let named =
            [(Self::X11, is_set("DISPLAY")), (Self::Wayland, is_set("WAYLAND_DISPLAY") || is_set("WAYLAND_SOCKET"))];
        named.into_iter().filter_map(|(system, is_named)| is_named.then_some(system)).collect()
    }

    pub fn extension(self) -> &'static str {
        match self {
            Self::X11 => "VK_KHR_xcb_surface",
            Self::Wayland => "VK_KHR_wayland_surface",
        }
    }

    /// The error says why there is none.
    pub fn open(self, size: vk::Extent2D) -> Result<Box<dyn Window>, String> {
        Ok(match self {
            Self::X11 => Box::new(xcb::XcbWindow::open(size)?),
            Self::Wayland => Box::new(wayland::WaylandWindow::open(size)?),
        })
    }
}

/// Loads a library for good, with its symbols global as if it were linked: some drivers look for them there.
fn load_globally(file: &str) -> Result<(), String> {
    // SAFETY: both window systems' client libraries have harmless initialisers, and are never unloaded.
    let library = unsafe { Library::open(Some(file), RTLD_NOW | RTLD_GLOBAL) };
    library.map(std::mem::forget).map_err(|_| format!("{file} is not installed"))
}

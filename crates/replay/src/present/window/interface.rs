//! What the windows of all systems have in common.

use ash::vk;
use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_NOW};

use crate::Result;
use crate::driver::Driver;

pub const TITLE: &str = "vkreplay";

pub trait Window {
    /// The instance must have this system's extension, and the surface must be destroyed before the window.
    fn create_surface(&self, driver: &Driver) -> Result<vk::SurfaceKHR>;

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
    pub fn extension(self) -> &'static str {
        match self {
            Self::X11 => "VK_KHR_xcb_surface",
            Self::Wayland => "VK_KHR_wayland_surface",
        }
    }
}

/// Loads a library for good, with its symbols global as if it were linked: some drivers look for them there.
pub fn load_globally(file: &str) -> Result<(), String> {
    // SAFETY: both window systems' client libraries have harmless initialisers, and are never unloaded.
    let library = unsafe { Library::open(Some(file), RTLD_NOW | RTLD_GLOBAL) };
    library.map(std::mem::forget).map_err(|_| format!("{file} is not installed"))
}

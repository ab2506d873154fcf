//! A window on X11, through XCB, which every driver supports.

use std::time::{Duration, Instant};

use ash::vk;
use x11rb::connection::{Connection, RequestConnection};
use x11rb::errors::ReplyOrIdError;
use x11rb::protocol::Event;
use x11rb::protocol::xproto::{
    AtomEnum, ConfigureWindowAux, ConnectionExt as _, CreateWindowAux, EventMask, PropMode, WindowClass,
};
use x11rb::wrapper::ConnectionExt as _;
use x11rb::xcb_ffi::{XCBConnection, load_libxcb};

use super::interface::{System, TITLE, Window, load_globally};
use crate::Result;
use crate::driver::Driver;
use crate::pass::Outgoing;

pub const LIBRARY: &str = "libxcb.so.1";
/// The X extensions by which a driver hands the server an image itself, rather than its pixels.
const SHARING_EXTENSIONS: [&str; 2] = ["DRI3", "NV-GLX"];
/// How long a window manager gets to map or resize the window.
const MANAGER_TIME: Duration = Duration::from_millis(500);

/// The window goes with its connection.
pub struct XcbWindow {
    server: XCBConnection,
    id: u32,
    delete_atom: u32,
    shares_images: bool,
    size: vk::Extent2D,
    asked: vk::Extent2D,
    mapped: bool,
    closed: bool,
}

impl XcbWindow {
    pub fn open(size: vk::Extent2D) -> Result<Self, String> {
        const SILENT: &str = "the X server that DISPLAY names does not answer";
        load_globally(LIBRARY)?;
        // Without this, x11rb would panic on a library that lacks a function.
        load_libxcb().map_err(|error| error.to_string())?;
        let (server, screen) = XCBConnection::connect(None).map_err(|_| SILENT)?;
        let root = server.setup().roots.get(screen).ok_or(SILENT)?.root;
        let mut window = Self::create(server, root, size).map_err(|_| SILENT)?;
        window.wait_until(|window| window.mapped);
        Ok(window)
    }

    fn create(server: XCBConnection, root: u32, size: vk::Extent2D) -> Result<Self, ReplyOrIdError> {
        let (id, width, height) = (server.generate_id()?, size.width as u16, size.height as u16);
        let (depth, visual) = (x11rb::COPY_DEPTH_FROM_PARENT, x11rb::COPY_FROM_PARENT);
        let events = CreateWindowAux::new().event_mask(EventMask::STRUCTURE_NOTIFY);
        server.create_window(depth, id, root, 0, 0, width, height, 0, WindowClass::INPUT_OUTPUT, visual, &events)?;
        let protocols = server.intern_atom(false, b"WM_PROTOCOLS")?.reply()?.atom;
        let delete_atom = server.intern_atom(false, b"WM_DELETE_WINDOW")?.reply()?.atom;
        server.change_property32(PropMode::REPLACE, id, protocols, AtomEnum::ATOM, &[delete_atom])?;
        server.change_property8(PropMode::REPLACE, id, AtomEnum::WM_NAME, AtomEnum::STRING, TITLE.as_bytes())?;
        server.map_window(id)?;
        let shares_images =
            SHARING_EXTENSIONS.iter().any(|name| matches!(server.extension_information(name), Ok(Some(_))));
        Ok(Self { server, id, delete_atom, shares_images, size, asked: size, mapped: false, closed: false })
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
    fn create_surface(&self, driver: &Driver) -> Result<vk::SurfaceKHR> {
        let connection = self.server.get_raw_xcb_connection();
        let info = vk::XcbSurfaceCreateInfoKHR::default().connection(connection).window(self.id);
        driver.create_xcb_surface_khr(driver.physical.instance.api.handle(), &info)
    }

    fn system(&self) -> System {
        System::X11
    }

    /// A software driver has no image to share, and no driver can share one with Xvfb, Xvnc or a remote server.
    fn copies_frames(&self, device: vk::PhysicalDeviceType) -> bool {
        device == vk::PhysicalDeviceType::CPU || !self.shares_images
    }

    fn resize(&mut self, size: vk::Extent2D) {
        if size != std::mem::replace(&mut self.asked, size) {
            let change = ConfigureWindowAux::new().width(size.width).height(size.height);
            self.closed |= self.server.configure_window(self.id, &change).is_err();
            self.wait_until(|window| window.size == size);
        }
    }

    fn size(&self) -> vk::Extent2D {
        self.size
    }

    fn is_open(&mut self) -> bool {
        while let Ok(Some(event)) = self.server.poll_for_event() {
            match event {
                Event::MapNotify(_) => self.mapped = true,
                Event::ConfigureNotify(now) => {
                    self.size = vk::Extent2D { width: now.width.into(), height: now.height.into() }
                }
                Event::ClientMessage(message) => self.closed |= message.data.as_data32()[0] == self.delete_atom,
                Event::DestroyNotify(_) => self.closed = true,
                _ => {}
            }
        }
        !self.closed && self.server.has_error().is_none()
    }

    fn synchronise(&mut self) {
        self.closed |= self.server.sync().is_err();
    }
}

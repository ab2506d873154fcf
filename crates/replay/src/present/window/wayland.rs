//! A window on Wayland, with the first version of the xdg-shell protocol.

use std::time::Duration;

use ash::vk;
use wayland_client::globals::{GlobalListContents, registry_queue_init};
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_registry::{self, WlRegistry};
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_client::{Connection, Dispatch, EventQueue, Proxy, QueueHandle, delegate_noop};
use wayland_protocols::xdg::shell::client::xdg_surface::{self, XdgSurface};
use wayland_protocols::xdg::shell::client::xdg_toplevel::{self, XdgToplevel};
use wayland_protocols::xdg::shell::client::xdg_wm_base::{self, XdgWmBase};

use super::interface::{System, TITLE, Window, load_globally};
use crate::Result;
use crate::driver::Driver;
use crate::pass::Outgoing;

/// What the compositor has said.
#[derive(Default)]
struct State {
    configured: bool,
    /// Zero where the choice is ours.
    size: vk::Extent2D,
    closed: bool,
}

delegate_noop!(State: WlCompositor);
delegate_noop!(State: ignore WlSurface);

impl Dispatch<WlRegistry, GlobalListContents> for State {
    fn event(_: &mut Self, _: &WlRegistry, _: wl_registry::Event, _: &GlobalListContents, _: &Connection, _: &Queue) {}
}

impl Dispatch<XdgWmBase, ()> for State {
    fn event(_: &mut Self, shell: &XdgWmBase, event: xdg_wm_base::Event, _: &(), _: &Connection, _: &Queue) {
        if let xdg_wm_base::Event::Ping { serial } = event {
            shell.pong(serial);
        }
    }
}

impl Dispatch<XdgSurface, ()> for State {
    fn event(state: &mut Self, surface: &XdgSurface, event: xdg_surface::Event, _: &(), _: &Connection, _: &Queue) {
        if let xdg_surface::Event::Configure { serial } = event {
            surface.ack_configure(serial);
            state.configured = true;
        }
    }
}

impl Dispatch<XdgToplevel, ()> for State {
    fn event(state: &mut Self, _: &XdgToplevel, event: xdg_toplevel::Event, _: &(), _: &Connection, _: &Queue) {
        match event {
            xdg_toplevel::Event::Configure { width, height, .. } => {
                state.size = vk::Extent2D { width: width.max(0) as u32, height: height.max(0) as u32 }
            }
            xdg_toplevel::Event::Close => state.closed = true,
            _ => {}
        }
    }
}

type Queue = QueueHandle<State>;

/// The window goes with its connection.
pub struct WaylandWindow {
    surface: WlSurface,
    events: EventQueue<State>,
    connection: Connection,
    state: State,
    wanted: vk::Extent2D,
}

impl WaylandWindow {
    pub fn open(size: vk::Extent2D) -> Result<Self, String> {
        const SILENT: &str = "the compositor that WAYLAND_DISPLAY names does not answer";
        const NO_SHELL: &str = "the compositor has no xdg-shell";
        load_globally("libwayland-client.so.0")?;
        let connection = Connection::connect_to_env().map_err(|_| SILENT)?;
        let (globals, events) = registry_queue_init(&connection).map_err(|_| SILENT)?;
        let queue = events.handle();
        let compositor: WlCompositor = globals.bind(&queue, 1..=1, ()).map_err(|_| NO_SHELL)?;
        let shell: XdgWmBase = globals.bind(&queue, 1..=1, ()).map_err(|_| NO_SHELL)?;
        let surface = compositor.create_surface(&queue, ());
        let toplevel = shell.get_xdg_surface(&surface, &queue, ()).get_toplevel(&queue, ());
        toplevel.set_title(TITLE.into());
        toplevel.set_app_id(TITLE.into());
        surface.commit();
        let mut window = Self { surface, events, connection, state: State::default(), wanted: size };
        for _ in 0..1000 {
            window.events.roundtrip(&mut window.state).map_err(|_| "the connection to the compositor broke")?;
            if window.state.configured {
                return Ok(window);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Err("the compositor does not take the window".into())
    }
}

impl Window for WaylandWindow {
    fn create_surface(&self, driver: &Driver) -> Result<vk::SurfaceKHR> {
        let (display, surface) = (self.connection.backend().display_ptr(), self.surface.id().as_ptr());
        let info = vk::WaylandSurfaceCreateInfoKHR::default().display(display.cast()).surface(surface.cast());
        driver.create_wayland_surface_khr(driver.physical.instance.api.handle(), &info)
    }

    fn system(&self) -> System {
        System::Wayland
    }

    fn copies_frames(&self, _: vk::PhysicalDeviceType) -> bool {
        false
    }

    /// A window is as large as what is presented to it, unless the compositor has named a size.
    fn resize(&mut self, size: vk::Extent2D) {
        self.wanted = size;
    }

    fn size(&self) -> vk::Extent2D {
        Some(self.state.size).filter(|size| size.width > 0 && size.height > 0).unwrap_or(self.wanted)
    }

    fn is_open(&mut self) -> bool {
        // Neither reading nor flushing blocks. If one fails because the connection broke, the backend remembers it.
        let _ = self.events.prepare_read().map(|reading| reading.read());
        self.state.closed |= self.events.dispatch_pending(&mut self.state).is_err();
        let _ = self.events.flush();
        !self.state.closed && self.connection.backend().last_error().is_none()
    }

    fn synchronise(&mut self) {
        self.state.closed |= self.events.roundtrip(&mut self.state).is_err();
    }
}

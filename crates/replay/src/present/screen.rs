//! Where the frames go. One screen serves every device and every loop of a replay.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use ash::vk;
use vkreplay_formats::Command;

use super::picture::Picture;
use super::window::{self, System, Window};
use crate::{Error, Result};

/// A handle: its clones are the same screen.
#[derive(Clone)]
pub struct Screen(Rc<RefCell<State>>);

#[derive(Default)]
struct State {
    keeps_pictures: bool,
    ready: VecDeque<Picture>,
    /// In the order of their presents, which all come after those of `ready`.
    arriving: VecDeque<Arriving>,
    /// Where windows may be opened.
    systems: Vec<System>,
    /// Open windows that no surface is shown in.
    spare: Vec<Box<dyn Window>>,
    closed: bool,
}

/// A picture that a device is still copying.
pub(super) struct Arriving {
    pub picture: Picture,
    pub texels: *const [u8],
    /// Where the texels are. It need not be coherent.
    pub memory: vk::DeviceMemory,
    pub device: vk::Device,
    pub fence: vk::Fence,
    pub wait: vk::PFN_vkWaitForFences,
    pub invalidate: vk::PFN_vkInvalidateMappedMemoryRanges,
}

impl State {
    /// Takes in the oldest arriving picture, and says whether there was one that came in time.
    fn collect(&mut self, nanoseconds: u64) -> Result<bool> {
        let Some(next) = self.arriving.pop_front() else { return Ok(false) };
        // SAFETY: `Screen::expect` was promised a live fence, and texels that are complete once it is signalled.
        unsafe {
            match (next.wait)(next.device, 1, &raw const next.fence, vk::TRUE, nanoseconds) {
                vk::Result::SUCCESS => {
                    let whole = vk::MappedMemoryRange::default().memory(next.memory).size(vk::WHOLE_SIZE);
                    let fetched = (next.invalidate)(next.device, 1, &raw const whole).result();
                    fetched.map_err(Error::from_driver(Command::InvalidateMappedMemoryRanges))?;
                    self.ready.push_back(Picture { texels: (*next.texels).to_vec(), ..next.picture })
                }
                vk::Result::TIMEOUT => {
                    self.arriving.push_front(next);
                    return Ok(false);
                }
                error => {
                    self.arriving.clear();
                    return Err(Error::from_driver(Command::WaitForFences)(error));
                }
            }
        }
        Ok(true)
    }
}

impl Screen {
    /// With `window`, the frames are also shown if there is a display.
    pub fn new(window: bool) -> Self {
        let systems = if window { window::named_systems() } else { Vec::new() };
        Self(Rc::new(RefCell::new(State { systems, ..State::default() })))
    }

    /// What an instance should enable, if it can, for its devices to show their frames.
    pub fn instance_extensions(&self) -> Vec<&'static str> {
        let systems = &self.0.borrow().systems;
        let shared = ["VK_KHR_surface", "VK_EXT_swapchain_colorspace"].into_iter().filter(|_| !systems.is_empty());
        shared.chain(systems.iter().map(|system| system.extension())).collect()
    }

    /// Whether the frames from now on are copied to the host. Each must be taken with [`Screen::next_picture`].
    pub fn keep_pictures(&self, keep: bool) {
        self.0.borrow_mut().keeps_pictures = keep;
    }

    pub fn keeps_pictures(&self) -> bool {
        self.0.borrow().keeps_pictures
    }

    /// The oldest picture that has not been taken, if the device has finished it.
    pub fn next_picture(&self) -> Result<Option<Picture>> {
        let mut state = self.0.borrow_mut();
        if state.ready.is_empty() {
            state.collect(0)?;
        }
        Ok(state.ready.pop_front())
    }

    /// Waits until [`Screen::next_picture`] can give every picture so far.
    pub fn flush(&self) -> Result<()> {
        while self.0.borrow_mut().collect(u64::MAX)? {}
        Ok(())
    }

    /// Whether the user has closed a window, and so asked the replay to stop.
    pub fn is_closed(&self) -> bool {
        self.0.borrow().closed
    }

    pub(super) fn wants_windows(&self) -> bool {
        !self.0.borrow().systems.is_empty()
    }

    /// A window on the first system that the driver supports and that answers.
    pub(super) fn lend_window(
        &self,
        size: vk::Extent2D,
        is_supported: impl Fn(System) -> bool,
    ) -> Result<Box<dyn Window>, String> {
        let mut state = self.0.borrow_mut();
        if let Some(at) = state.spare.iter().rposition(|window| is_supported(window.system())) {
            return Ok(state.spare.remove(at));
        }
        let unsupported = Err("the driver does not support this kind of display".to_owned());
        let systems = state.systems.iter().filter(|system| is_supported(**system));
        systems.fold(unsupported, |opened, system| opened.or_else(|_| window::open(*system, size)))
    }

    pub(super) fn take_back(&self, window: Box<dyn Window>) {
        self.0.borrow_mut().spare.push(window);
    }

    pub(super) fn close(&self) {
        self.0.borrow_mut().closed = true;
    }

    /// # Safety
    /// The fence and the texels must last until [`Screen::collect_through`] is called for them.
    pub(super) unsafe fn expect(&self, arriving: Arriving) {
        self.0.borrow_mut().arriving.push_back(arriving);
    }

    /// Takes in the picture that this fence announces, and those before it.
    pub(super) fn collect_through(&self, device: vk::Device, fence: vk::Fence) -> Result<()> {
        let mut state = self.0.borrow_mut();
        while state.arriving.iter().any(|next| (next.device, next.fence) == (device, fence)) {
            state.collect(u64::MAX)?;
        }
        Ok(())
    }
}

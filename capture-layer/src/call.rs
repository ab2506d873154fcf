//! A call on its way through the layer, as the hooks get it.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Native};

use crate::arguments::Arguments;
use crate::context::Context;
use crate::open_file::File;
use crate::thread::Thread;

pub struct Intercepted<'a> {
    /// As the trace has it.
    pub typed: Call<Native<'a>>,
    pub context: &'a Context,
    pub thread: &'a mut Thread,
    /// What the next layer gets instead.
    changed: Option<Box<Arguments<'a>>>,
    /// The return value, if a hook has carried the call out and the next layer is not to get it.
    pub answer: Option<u64>,
    /// The words that end the frame, if this call ends one.
    pub frame_end: Option<Vec<u32>>,
    /// The file of the descriptor that an allocation imports, and that the driver closes.
    pub imported: Option<Box<File>>,
}

/// What either form of `vkAcquireNextImageKHR` has acquired, and what tells when the image is ready.
#[derive(Clone, Copy)]
pub struct Acquired {
    pub swapchain: vk::SwapchainKHR,
    pub index: u32,
    pub semaphore: vk::Semaphore,
    pub fence: vk::Fence,
}

impl<'a> Intercepted<'a> {
    #[inline]
    pub fn new(typed: Call<Native<'a>>, context: &'a Context, thread: &'a mut Thread) -> Self {
        Self { typed, context, thread, changed: None, answer: None, frame_end: None, imported: None }
    }

    #[inline]
    pub fn command(&self) -> Command {
        self.typed.command()
    }

    /// The arguments for the next layer, to change them.
    pub fn change(&mut self) -> &mut Arguments<'a> {
        self.changed.get_or_insert_with(|| Arguments::new(self.typed))
    }

    pub fn is_changed(&self) -> bool {
        self.changed.is_some()
    }

    /// For a call that has succeeded.
    #[inline]
    pub fn acquired(&self) -> Option<Acquired> {
        let (swapchain, index, semaphore, fence) = match self.typed {
            Call::AcquireNextImageKHR(it) => (it.swapchain(), it.image_index(), it.semaphore(), it.fence()),
            Call::AcquireNextImage2KHR(it) => {
                let info = it.acquire_info();
                (info.swapchain(), it.image_index(), info.semaphore(), info.fence())
            }
            _ => return None,
        };
        Some(Acquired { swapchain, index, semaphore, fence })
    }

    /// As the next layer gets it.
    #[inline]
    pub fn sent(&self) -> Call<Native<'_>> {
        self.changed.as_ref().map_or(self.typed, |changed| changed.call())
    }
}

//! Small deterministic Vulkan programs, and the framework that they are written with.
//!
//! # Design
//! The crate shares no code with vkreplay, so it cannot share a mistake with it.
//!
//! A sample makes the device produce some words by way of the behaviour under test, and hands them to
//! [`Screen::show`] with the words that it expects. The screen folds the device's words into the picture
//! with integer compute, so a replay that gets one wrong shows other pixels, and all drivers agree to the bit.
//! It also compares them on the host, which catches a layer that harms the program.
//!
//! ```no_run
//! use vkreplay_samples::*;
//!
//! # fn main() -> Outcome {
//! let gpu = Gpu::new(&[need::WINDOWLESS])?;
//! let mut screen = Screen::new(&gpu, 3)?;
//! let buffer = gpu.buffer(64, Memory::Coherent);
//! for frame in screen.frames() {
//!     buffer.write(0, &noise(frame, 64));
//!     screen.show(&buffer, &noise(frame, 64))?;
//! }
//! # Ok(()) }
//! ```
//!
//! [`Gpu`] owns every object made through it and destroys what is left when it is dropped. Sizes and offsets of
//! type `usize` count 32-bit words; those of type `u64` count bytes. A Vulkan error that no sample expects panics.
//!
//! # Safety
//! This is test code. The wrappers take plain handles and do not enforce Vulkan's valid-usage rules, because
//! tests must be able to break them. The validation layer is what holds the samples to those rules.

/// Makes a Vulkan call. The arguments are the caller's to get right: see "Safety" in the crate's documentation.
macro_rules! raw {
    ($($call:tt)+) => {{
        // SAFETY: ash's slices and builders keep the arguments alive for the call. The rest of the contract is
        // Vulkan's valid usage, which the validation layer checks for every sample.
        unsafe { $($call)+ }
    }};
}

/// The SPIR-V of a file in `shaders/`.
macro_rules! shader {
    ($name:literal) => {
        &$crate::spirv(include_bytes!(concat!(env!("OUT_DIR"), "/", $name, ".spv")))[..]
    };
}

mod buffer;
mod commands;
mod compute;
pub mod confine;
mod descriptors;
mod failure;
pub mod faults;
mod features;
mod gpu;
mod heap;
mod image;
pub mod need;
pub mod newer;
mod noise;
mod objects;
mod probe;
mod raster;
pub mod samples;
mod screen;
mod source;
mod swapchain;
mod sync;
mod window;

pub use ash::{self, vk};
pub use buffer::{Buffer, Memory};
pub use commands::{Commands, Submit};
pub use compute::{Kernel, spirv};
pub use descriptors::{Binding, SetLayout, Write};
pub use failure::{Failure, Outcome, expect_words, require};
pub use features::Feature;
pub use gpu::{Gpu, Queue};
pub use heap::{Described, Heap};
pub use image::Image;
pub use need::Need;
pub use noise::{Dice, bytes, hash, noise, stir, words};
pub use probe::{Probe, Slot};
pub use raster::{Raster, Target};
pub use screen::{Drawn, Screen};
pub use source::Source;
pub use sync::{PATIENCE, poll};
pub use vk::{BufferUsageFlags as Usage, DescriptorType as Kind, ImageLayout as Layout, ImageUsageFlags as ImageUsage};

/// An address that faults when it is read, for pointers that the specification says are ignored.
pub fn garbage<T>() -> *const T {
    std::ptr::without_provenance(0xdead_0000_0040_u64 as usize)
}

/// A handle that no driver gave out, for handles that the specification says are ignored.
pub fn garbage_handle<T: vk::Handle>() -> T {
    T::from_raw(0xdead_0000_0080)
}

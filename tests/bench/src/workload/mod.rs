//! The programs that are captured. They need no window: a frame ends at a `VK_EXT_frame_boundary`.

mod bindless;
mod calls;
mod device;
mod memory;
mod recorder;

use device::Gpu;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Workload {
    /// Each frame rewrites 250 descriptor sets and records 5,000 rounds of bind, push constants and dispatch
    Calls,
    /// The same on each of two threads
    Threads,
    /// Each frame changes 1,000 scattered pages of a 256 MiB mapping and streams 1 MiB into it
    Memory,
    /// Each frame changes 100 descriptors of a bound set of a million
    Bindless,
}

impl Workload {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// Returns how many Vulkan calls the frames made.
    pub fn run(self, frames: u32, descriptors: u32) -> Result<u64> {
        let gpu = Gpu::new()?;
        match self {
            Self::Calls => calls::run(&gpu, frames, 1),
            Self::Threads => calls::run(&gpu, frames, 2),
            Self::Memory => memory::run(&gpu, frames),
            Self::Bindless => bindless::run(&gpu, frames, descriptors),
        }
    }
}

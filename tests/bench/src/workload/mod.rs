//! The programs that are captured. Those for the null driver need no window: a frame ends at a `VK_EXT_frame_boundary`.

mod bindless;
mod calls;
mod device;
mod engine;
mod memory;
mod pipelines;
mod recorder;

use device::Gpu;

use crate::Options;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Workload {
    /// Each frame rewrites 250 descriptor sets and records 5,000 rounds of bind, push constants and dispatch
    Calls,
    /// The same on each of two threads
    Threads,
    /// Each frame changes 1,000 scattered pages of a 256 MiB mapping and streams 1 MiB into it
    Memory,
    /// Each frame changes 100 descriptors of a bound set of a million
    Bindless,
    /// On RADV: each frame streams 2 MiB into 1 GiB of addressable heaps, with 8 submissions, 8 waits and 40 polls
    Engine,
    /// On RADV: the Direct3D 11 sample under Wine and DXVK, with 2,000 draws a frame
    Dxvk,
    /// On lavapipe: the same sample reads a picture back through a new staging texture, again and again
    Readback,
    /// On RADV with no shader cache: the replay of a trace that creates 500 pipelines
    Pipelines,
}

impl Workload {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    /// The others run on a real driver.
    pub fn is_for_null_driver(self) -> bool {
        !matches!(self, Self::Engine | Self::Dxvk | Self::Readback | Self::Pipelines)
    }

    /// Runs it in this process. Gives how many Vulkan calls the frames made, or for `engine` what they cost.
    pub fn run(self, options: &Options) -> Result<String> {
        let frames = options.frames_of(self);
        let calls = match self {
            Self::Calls => calls::run(&Gpu::new()?, frames, 1),
            Self::Threads => calls::run(&Gpu::new()?, frames, 2),
            Self::Memory => memory::run(&Gpu::new()?, frames),
            Self::Bindless => bindless::run(&Gpu::new()?, frames, options.descriptors),
            Self::Pipelines => pipelines::run(&Gpu::new()?),
            Self::Engine => return engine::run(frames, options.mapped[0]),
            Self::Dxvk | Self::Readback => Err("that is a Windows program: tests/windows/d3d11-game.c".into()),
        };
        Ok(calls?.to_string())
    }
}

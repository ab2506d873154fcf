//! Runs `translate.comp` inside the program's command buffers.
//!
//! It takes no descriptor and no push constant, so the bound compute pipeline is all that it disturbs. The base
//! workgroup of each dispatch says which job in a mapped array is meant.

use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};

use crate::driver::Driver;
use crate::host_buffer::HostBuffer;
use crate::pass::{Below, Issuer, Outgoing};
use crate::passes::own_pipeline;
use crate::workarounds::Workaround;
use crate::{Error, Result};

// The shader has no other way to load.
const _: () = assert!(Workaround::LoadThroughDivergentAddresses.applies_everywhere());

const CODE: &[u32] = &include!("generated/translate.rs");
const MOST_JOBS: u32 = 1 << 17;
pub const WORKGROUP: u32 = 64;
/// Every device dispatches this many.
pub const MOST_ITEMS: u32 = 0xFFFF * WORKGROUP;

#[derive(Clone, Copy, Default)]
#[repr(u32)]
pub enum Kind {
    #[default]
    Instances,
    InstancePointers,
    Records,
    IndirectRecords,
    /// Copies a list of [streams](super::streams), whose head is the source.
    Streams,
    /// Translates the binding tables of each sequence of a copied stream, whose description is the source. The stride is
    /// the offset of the token, and the size is the room for one table.
    Rays,
    /// The same where the word at the offset `region` chooses among `last_group` pipelines, which the table lists.
    ChosenRays,
}

/// All addresses are real ones.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Job {
    pub source: u64,
    pub target: u64,
    /// The root of the structures' table, or a pipeline's groups.
    pub table: u64,
    /// The root of the buffers' table.
    pub buffers: u64,
    /// Where the translated indirect command goes.
    pub command: u64,
    pub kind: Kind,
    /// Instances, or bytes of records.
    pub size: u32,
    pub stride: u32,
    pub last_group: u32,
    pub region: u32,
    /// Set by the device when an indirect binding table did not fit.
    pub overflowed: u32,
}

pub struct Kernel {
    layout: vk::PipelineLayout,
    pipeline: vk::Pipeline,
    jobs: HostBuffer,
    free: Vec<u32>,
}

impl Kernel {
    pub fn new(driver: &Driver) -> Result<Self> {
        let usage = vk::BufferUsageFlags::STORAGE_BUFFER | vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS;
        let jobs = HostBuffer::new(driver, u64::from(MOST_JOBS) * size_of::<Job>() as u64, usage)?;
        let size = driver.physical.properties.limits.max_push_constants_size;
        let room = [vk::PushConstantRange { stage_flags: vk::ShaderStageFlags::COMPUTE, offset: 0, size }];
        let room: &[_] = if Workaround::ReservePushConstants.applies_everywhere() { &room } else { &[] };
        let layout =
            driver.create_pipeline_layout(&vk::PipelineLayoutCreateInfo::default().push_constant_ranges(room))?;
        let address = jobs.address(driver)?;
        let (constants, flags) = ([address as u32, (address >> 32) as u32], vk::PipelineCreateFlags::DISPATCH_BASE);
        let pipeline = own_pipeline::create(driver, CODE, &constants, layout, flags)?;
        Ok(Self { layout, pipeline, jobs, free: (0..MOST_JOBS).rev().collect() })
    }

    fn place(&mut self, index: u32) -> &mut [u8; size_of::<Job>()] {
        &mut self.jobs.bytes().as_chunks_mut().0[index as usize]
    }

    /// Records the jobs, each with its number of items, between barriers. Their indices are added to `taken`.
    /// `commands` must be outside a render pass.
    pub fn run(
        &mut self,
        commands: vk::CommandBuffer,
        jobs: &[(Job, u32)],
        taken: &mut Vec<u32>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let barrier = |from: Stage, to: Stage, below: &mut Below<'_>| {
            let memory = vk::MemoryBarrier::default()
                .src_access_mask(Access::MEMORY_WRITE)
                .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE);
            below.cmd_pipeline_barrier(commands, from, to, Default::default(), &[memory], &[], &[])
        };
        barrier(Stage::ALL_COMMANDS, Stage::COMPUTE_SHADER, below)?;
        below.cmd_bind_pipeline(commands, vk::PipelineBindPoint::COMPUTE, self.pipeline)?;
        for (job, items) in jobs {
            let index = self.free.pop().ok_or_else(|| {
                Error::failed(format_args!(
                    "over {MOST_JOBS} instance arrays, binding tables and streams are recorded at once"
                ))
            })?;
            taken.push(index);
            // SAFETY: the place has the size of a job, and a job has no padding.
            unsafe { self.place(index).as_mut_ptr().cast::<Job>().write_unaligned(*job) };
            below.cmd_dispatch_base(commands, 0, index & 0xFF, index >> 8, items.div_ceil(WORKGROUP), 1, 1)?;
        }
        barrier(Stage::COMPUTE_SHADER, Stage::ALL_COMMANDS, below)
    }

    /// Takes back a job that the device is done with, and says whether it overflowed.
    pub fn release(&mut self, index: u32) -> bool {
        self.free.push(index);
        self.place(index)[std::mem::offset_of!(Job, overflowed)..][..4] != [0; 4]
    }

    /// The device must be idle.
    pub fn destroy(self, driver: &Driver) -> Result<()> {
        self.jobs.destroy(driver);
        driver.destroy(self.pipeline)?;
        driver.destroy(self.layout)
    }
}

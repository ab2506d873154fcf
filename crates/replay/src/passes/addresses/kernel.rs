//! Runs `translate.comp` inside the program's command buffers.
//!
//! It takes no descriptor and no push constant, so the bound compute pipeline is all that it disturbs. The base
//! workgroup of each dispatch says which job in a mapped array is meant.

use ash::vk::{self, AccessFlags as Access, PipelineStageFlags as Stage};
use vkreplay_formats::Command;

use crate::driver::Driver;
use crate::host_buffer::HostBuffer;
use crate::pass::Below;
use crate::{Error, Result, slots};

const CODE: &[u32] = &include!("generated/translate.rs");
const MOST_JOBS: u32 = 1 << 17;
const WORKGROUP: u32 = 64;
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
        let api = &driver.api;
        // SAFETY: the device is live, and each create info outlives its call.
        unsafe {
            let address = api.get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(jobs.buffer));
            let (data, entries) = (
                address.to_le_bytes(),
                [0, 1].map(|id| vk::SpecializationMapEntry { constant_id: id, offset: 4 * id, size: 4 }),
            );
            let constants = vk::SpecializationInfo::default().map_entries(&entries).data(&data);
            // Never read. lavapipe loses pushed constants when a pipeline with no room for them is bound.
            let size = driver.physical.properties.limits.max_push_constants_size;
            let room = [vk::PushConstantRange { stage_flags: vk::ShaderStageFlags::COMPUTE, offset: 0, size }];
            let layout =
                api.create_pipeline_layout(&vk::PipelineLayoutCreateInfo::default().push_constant_ranges(&room), None);
            let layout = layout.map_err(Error::from_driver(Command::CreatePipelineLayout))?;
            let module = api.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(CODE), None);
            let module = module.map_err(Error::from_driver(Command::CreateShaderModule))?;
            let stage =
                vk::PipelineShaderStageCreateInfo::default().stage(vk::ShaderStageFlags::COMPUTE).module(module);
            let info = vk::ComputePipelineCreateInfo::default()
                .flags(vk::PipelineCreateFlags::DISPATCH_BASE)
                .stage(stage.name(c"main").specialization_info(&constants))
                .layout(layout);
            let made = api.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);
            api.destroy_shader_module(module, None);
            let pipeline = made.map_err(|(_, error)| Error::from_driver(Command::CreateComputePipelines)(error))?[0];
            Ok(Self { layout, pipeline, jobs, free: (0..MOST_JOBS).rev().collect() })
        }
    }

    fn place(&mut self, index: u32) -> *mut Job {
        self.jobs.bytes()[index as usize * size_of::<Job>()..][..size_of::<Job>()].as_mut_ptr().cast()
    }

    /// Records the jobs, each with its number of items, between barriers. Their indices are added to `taken`.
    ///
    /// # Safety
    /// `commands` must be recording, outside a render pass, and each job's addresses must be valid.
    pub unsafe fn run(
        &mut self,
        commands: u64,
        jobs: &[(Job, u32)],
        taken: &mut Vec<u32>,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let barrier = |from: Stage, to: Stage, below: &mut Below<'_>| {
            let mut memory = vk::MemoryBarrier::default()
                .src_access_mask(Access::MEMORY_WRITE)
                .dst_access_mask(Access::MEMORY_READ | Access::MEMORY_WRITE);
            let args = slots![commands, from.as_raw(), to.as_raw(), 0, 1, &raw mut memory];
            // SAFETY: the caller's promise; the slots that are left out are zero.
            unsafe { below.run(Command::CmdPipelineBarrier, &args) }
        };
        barrier(Stage::ALL_COMMANDS, Stage::COMPUTE_SHADER, below)?;
        // SAFETY: the caller's promise. No recording has a free job.
        unsafe {
            let point = vk::PipelineBindPoint::COMPUTE.as_raw();
            below.run(Command::CmdBindPipeline, &slots![commands, point, self.pipeline])?;
            for (job, items) in jobs {
                let too_many = || {
                    Error::failed(format_args!(
                        "over {MOST_JOBS} instance arrays and binding tables are recorded at once"
                    ))
                };
                let index = self.free.pop().ok_or_else(too_many)?;
                taken.push(index);
                self.place(index).write_unaligned(*job);
                let groups = items.div_ceil(WORKGROUP);
                below.run(Command::CmdDispatchBase, &slots![commands, 0, index & 0xFF, index >> 8, groups, 1, 1])?;
            }
        }
        barrier(Stage::COMPUTE_SHADER, Stage::ALL_COMMANDS, below)
    }

    /// Takes back a job that the device is done with, and says whether it overflowed.
    pub fn release(&mut self, index: u32) -> bool {
        self.free.push(index);
        // SAFETY: the place is inside the mapping.
        unsafe { (&raw const (*self.place(index)).overflowed).read_unaligned() != 0 }
    }

    /// # Safety
    /// The device must be idle.
    pub unsafe fn destroy(self, driver: &Driver) {
        // SAFETY: the caller's promise.
        unsafe {
            driver.api.destroy_pipeline(self.pipeline, None);
            driver.api.destroy_pipeline_layout(self.layout, None);
            self.jobs.destroy(driver);
        }
    }
}

//! Instances and binding tables hold addresses and group handles that the device reads by itself. Just before each
//! build or trace, the [kernel](super::kernel) makes a translated copy on the device, so shaders may have written them.

use std::collections::HashMap;

use ash::vk::{self, BufferUsageFlags as Usage, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;

use super::groups::{Groups, HANDLE_BYTES};
use super::kernel::{Job, Kernel, Kind, MOST_ITEMS};
use super::space::Space;
use crate::driver::Driver;
use crate::pass::{self, Below, SUCCESS};
use crate::recordings::{self, Recordings};
use crate::spans::{Span, Spans};
use crate::{Error, Report, Result, slots};

const INSTANCE_BYTES: u64 = size_of::<vk::AccelerationStructureInstanceKHR>() as u64;
const MOST_RECORD_BYTES: u64 = 4096;
/// The room for each table of a trace whose sizes only the device knows.
const INDIRECT_TABLE_BYTES: u64 = 1 << 20;

type Build<'a> = vk::AccelerationStructureBuildGeometryInfoKHR<'a>;
type Geometry<'a> = vk::AccelerationStructureGeometryKHR<'a>;
type BuildRange = vk::AccelerationStructureBuildRangeInfoKHR;

#[derive(Clone, Copy, Default)]
enum Compute {
    #[default]
    Nothing,
    Pipeline(u64),
    Shader(u64),
}

#[derive(Default)]
struct Recording {
    compute: Compute,
    rays: vk::Pipeline,
    /// Conditional rendering discards dispatches, but not builds and traces.
    condition: Option<vk::ConditionalRenderingBeginInfoEXT<'static>>,
    spans: Vec<Span>,
    jobs: Vec<u32>,
}

pub struct Rays {
    is_same_device: bool,
    scratch_alignment: Option<u64>,
    structure_sizes: HashMap<vk::AccelerationStructureKHR, u64>,
    groups: Groups,
    recordings: Recordings<Recording>,
    spans: Spans,
    kernel: Option<Kernel>,
    /// For the call in hand, each with its number of items.
    jobs: Vec<(Job, u32)>,
}

/// Every unsafe method needs the arguments of its command, with real addresses.
impl Rays {
    pub fn new(is_same_device: bool, has_pipelines: bool) -> Self {
        let usage =
            Usage::STORAGE_BUFFER | Usage::INDIRECT_BUFFER | Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR;
        let usage = if has_pipelines { usage | Usage::SHADER_BINDING_TABLE_KHR } else { usage };
        Self {
            is_same_device,
            scratch_alignment: None,
            structure_sizes: HashMap::new(),
            groups: Groups::default(),
            recordings: Recordings::default(),
            spans: Spans::new(usage, 8 << 20, 1 << 30),
            kernel: None,
            jobs: Vec::new(),
        }
    }

    pub fn follows(command: Command) -> bool {
        use Command::*;
        recordings::follows(command)
            || matches!(
                command,
                CmdBeginConditionalRenderingEXT | CmdEndConditionalRenderingEXT | CmdCopyAccelerationStructureKHR
            )
            || matches!(command, CreateRayTracingPipelinesKHR | GetRayTracingShaderGroupHandlesKHR | DestroyPipeline)
            || matches!(command, CreateAccelerationStructureKHR | DestroyAccelerationStructureKHR)
            || matches!(command, CmdBindPipeline | CmdBindShadersEXT | CmdCopyMemoryToAccelerationStructureKHR)
            || matches!(command, CmdBuildAccelerationStructuresKHR | CmdBuildAccelerationStructuresIndirectKHR)
            || matches!(command, CmdTraceRaysKHR | CmdTraceRaysIndirectKHR | CmdTraceRaysIndirect2KHR)
    }

    pub unsafe fn call(
        &mut self,
        command: Command,
        args: &mut Args,
        space: &mut Space,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        use Command::*;
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                CmdBindPipeline => match vk::PipelineBindPoint::from_raw(args[1] as i32) {
                    vk::PipelineBindPoint::COMPUTE => self.recordings.of(args[0]).compute = Compute::Pipeline(args[2]),
                    vk::PipelineBindPoint::RAY_TRACING_KHR => {
                        self.recordings.of(args[0]).rays = Handle::from_raw(args[2])
                    }
                    _ => {}
                },
                CmdBindShadersEXT => {
                    let stages = raw::slice(args[2] as *const vk::ShaderStageFlags, args[1] as u32);
                    if let Some(index) = stages.iter().position(|stage| *stage == vk::ShaderStageFlags::COMPUTE) {
                        let shader = raw::slice(args[3] as *const u64, args[1] as u32).get(index).copied();
                        self.recordings.of(args[0]).compute = Compute::Shader(shader.unwrap_or(0));
                    }
                }
                CmdBeginConditionalRenderingEXT => {
                    let info = *pass::pointee::<vk::ConditionalRenderingBeginInfoEXT>(args[1])?;
                    self.recordings.of(args[0]).condition =
                        Some(vk::ConditionalRenderingBeginInfoEXT { p_next: std::ptr::null(), ..info });
                }
                CmdEndConditionalRenderingEXT => self.recordings.of(args[0]).condition = None,
                CmdCopyAccelerationStructureKHR => {
                    let mode = pass::pointee::<vk::CopyAccelerationStructureInfoKHR>(args[1])?.mode;
                    if mode == vk::CopyAccelerationStructureModeKHR::COMPACT && !self.is_same_device {
                        below.report.warn(
                            "an acceleration structure is compacted into the room that it took on the captured device",
                        );
                    }
                }
                CreateRayTracingPipelinesKHR => return self.groups.create(args, &mut self.spans, below),
                GetRayTracingShaderGroupHandlesKHR => return self.groups.learn(args, &mut self.spans, below),
                DestroyPipeline => self.groups.remove(Handle::from_raw(args[1]), &mut self.spans),
                CreateAccelerationStructureKHR => {
                    let info = pass::pointee::<vk::AccelerationStructureCreateInfoKHR>(args[1])?;
                    info.device_address = 0;
                    let (size, out) = (info.size, args[3]);
                    let returned = below.forward_raw(command, args)?;
                    self.structure_sizes.insert(*pass::pointee(out)?, size);
                    return Ok(returned);
                }
                DestroyAccelerationStructureKHR => _ = self.structure_sizes.remove(&Handle::from_raw(args[1])),
                CmdCopyMemoryToAccelerationStructureKHR if self.is_same_device => below.report.warn(
                    "an acceleration structure is deserialized; the addresses in a top-level one are not relocated",
                ),
                CmdCopyMemoryToAccelerationStructureKHR => {
                    return Err(Error::lacking(
                        "the captured driver, which alone reads its serialized acceleration structures",
                    ));
                }
                CmdBuildAccelerationStructuresKHR => self.build(args, space, below)?,
                CmdBuildAccelerationStructuresIndirectKHR => {
                    let builds = raw::slice(args[2] as *const Build, args[1] as u32);
                    if builds.iter().any(|build| build.ty == vk::AccelerationStructureTypeKHR::TOP_LEVEL) {
                        return Err(Error::lacking("a translation of the instances of an indirect top-level build"));
                    }
                }
                CmdTraceRaysKHR | CmdTraceRaysIndirectKHR => self.trace(args, below)?,
                CmdTraceRaysIndirect2KHR => self.trace_indirect(args, space, below)?,
                _ => {
                    for ended in self.recordings.forward(command, args, below)? {
                        self.release(ended, below.report);
                    }
                    return Ok(SUCCESS);
                }
            }
            if !self.jobs.is_empty() {
                self.run_jobs(args[0], below)?;
            }
            below.forward_raw(command, args)
        }
    }

    fn release(&mut self, recording: Recording, report: &mut Report) {
        recording.spans.into_iter().for_each(|span| self.spans.free(span));
        for job in recording.jobs {
            if self.kernel.as_mut().is_some_and(|kernel| kernel.release(job)) {
                report.warn(
                    "a binding table of vkCmdTraceRaysIndirect2KHR was cut off at 1 MiB, so pictures may be wrong",
                );
            }
        }
    }

    /// Room that lasts as long as the recording.
    fn room(&mut self, commands: u64, size: u64, driver: &Driver) -> Result<u64> {
        let span = self.spans.allocate(size, driver)?;
        self.recordings.of(commands).spans.push(span);
        Ok(span.address)
    }

    unsafe fn run_jobs(&mut self, commands: u64, below: &mut Below<'_>) -> Result<()> {
        let (jobs, recording) = (std::mem::take(&mut self.jobs), self.recordings.of(commands));
        if jobs.iter().any(|(_, items)| *items > MOST_ITEMS) {
            return Err(Error::failed(format_args!("a build or a binding table has over {MOST_ITEMS} entries")));
        }
        let kernel = match &mut self.kernel {
            Some(kernel) => kernel,
            none => none.insert(Kernel::new(below.driver())?),
        };
        // SAFETY: builds and traces are outside render passes, and what the program bound is still alive.
        unsafe {
            if recording.condition.is_some() {
                below.run(Command::CmdEndConditionalRenderingEXT, &[commands])?;
            }
            kernel.run(commands, &jobs, &mut recording.jobs, below)?;
            if let Some(mut condition) = recording.condition {
                below.run(Command::CmdBeginConditionalRenderingEXT, &slots![commands, &raw mut condition])?;
            }
            match recording.compute {
                Compute::Nothing => Ok(()),
                Compute::Pipeline(pipeline) => below.run(
                    Command::CmdBindPipeline,
                    &slots![commands, vk::PipelineBindPoint::COMPUTE.as_raw(), pipeline],
                ),
                Compute::Shader(mut shader) => {
                    let mut stage = vk::ShaderStageFlags::COMPUTE;
                    below.run(Command::CmdBindShadersEXT, &slots![commands, 1, &raw mut stage, &raw mut shader])
                }
            }
        }
    }

    unsafe fn build(&mut self, args: &Args, space: &mut Space, below: &mut Below<'_>) -> Result<()> {
        let (commands, count) = (args[0], args[1] as u32);
        // SAFETY: each build has a range for each of its geometries, and `geometry_type` selects in the union.
        unsafe {
            let all_ranges = raw::slice(args[3] as *const *const BuildRange, count);
            for (build, ranges) in raw::slice_mut(args[2] as *const Build, count).iter_mut().zip(all_ranges) {
                let ranges = raw::slice_mut(*ranges, build.geometry_count);
                self.fit(commands, build, ranges, below)?;
                let by_pointer = raw::slice(build.pp_geometries, build.geometry_count).iter();
                let by_pointer = by_pointer.filter_map(|geometry| geometry.cast_mut().as_mut());
                let geometries =
                    raw::slice_mut::<Geometry>(build.p_geometries, build.geometry_count).iter_mut().chain(by_pointer);
                for (geometry, range) in geometries.zip(ranges) {
                    if geometry.geometry_type != vk::GeometryTypeKHR::INSTANCES || range.primitive_count == 0 {
                        continue;
                    }
                    let (instances, size) = (&mut geometry.geometry.instances, range.primitive_count);
                    let roots = space.roots(below.driver())?;
                    let job = Job {
                        kind: if instances.array_of_pointers == 0 { Kind::Instances } else { Kind::InstancePointers },
                        source: instances.data.device_address.wrapping_add(range.primitive_offset.into()),
                        target: self.room(commands, u64::from(size) * INSTANCE_BYTES, below.driver())?,
                        table: roots.structures,
                        buffers: roots.buffers,
                        size,
                        ..Job::default()
                    };
                    (instances.data.device_address, instances.array_of_pointers, range.primitive_offset) =
                        (job.target, 0, 0);
                    self.jobs.push((job, size));
                    below.report.count("acceleration structure instances relocated", size.into());
                }
            }
        }
        Ok(())
    }

    /// The program sized the structure and its scratch memory for its own device, and aligned the latter for the
    /// captured address.
    unsafe fn fit(
        &mut self,
        commands: u64,
        build: &mut Build<'_>,
        ranges: &[BuildRange],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let alignment = *self.scratch_alignment.get_or_insert_with(|| {
            let limits: vk::PhysicalDeviceAccelerationStructurePropertiesKHR = below.driver().physical.chained();
            limits.min_acceleration_structure_scratch_offset_alignment.max(1).into()
        });
        // SAFETY: a recorded build has device addresses.
        if self.is_same_device && unsafe { build.scratch_data.device_address } % alignment == 0 {
            return Ok(());
        }
        if ranges.len() != build.geometry_count as usize {
            return Err(Error::invalid("an acceleration structure is built without ranges"));
        }
        let mut counts: Vec<u32> = ranges.iter().map(|range| range.primitive_count).collect();
        let (mut sizes, on_device) =
            (vk::AccelerationStructureBuildSizesInfoKHR::default(), vk::AccelerationStructureBuildTypeKHR::DEVICE);
        let args = slots![below.device(), on_device.as_raw(), &raw mut *build, counts.as_mut_ptr(), &raw mut sizes];
        // SAFETY: there is a count for each geometry.
        unsafe { below.run(Command::GetAccelerationStructureBuildSizesKHR, &args) }?;
        let is_update = build.mode == vk::BuildAccelerationStructureModeKHR::UPDATE;
        let (needed, room) =
            (sizes.acceleration_structure_size, self.structure_sizes.get(&build.dst_acceleration_structure));
        if let Some(room) = room.filter(|room| !is_update && !self.is_same_device && **room < needed) {
            return Err(Error::lacking(format_args!(
                "acceleration structures as small as the captured ones: one of {room} bytes needs {needed} here"
            )));
        }
        let scratch = if is_update { sizes.update_scratch_size } else { sizes.build_scratch_size };
        build.scratch_data.device_address = self.room(commands, scratch, below.driver())?;
        Ok(())
    }

    /// A job for the records of the bound pipeline.
    fn records_job(&mut self, commands: u64, kind: Kind) -> Result<Job> {
        let groups = self.groups.table(self.recordings.of(commands).rays);
        let (table, last_group) = groups.ok_or_else(|| Error::invalid("rays are traced with no ray pipeline bound"))?;
        Ok(Job { kind, table, last_group, ..Job::default() })
    }

    unsafe fn trace(&mut self, args: &Args, below: &mut Below<'_>) -> Result<()> {
        let job = self.records_job(args[0], Kind::Records)?;
        let padded = |bytes: u64| bytes.next_multiple_of(HANDLE_BYTES as u64);
        for slot in &args[1..5] {
            // SAFETY: these four arguments are the regions.
            let region = unsafe { pass::pointee::<vk::StridedDeviceAddressRegionKHR>(*slot) }?;
            if region.device_address == 0 || region.size == 0 {
                *region = vk::StridedDeviceAddressRegionKHR::default();
                continue;
            }
            let too_large = |_| Error::failed("a shader binding table has over 4 GiB");
            let (size, stride) =
                (u32::try_from(region.size).map_err(too_large)?, u32::try_from(region.stride).map_err(too_large)?);
            let records = if stride == 0 { 1 } else { size.div_ceil(stride) };
            let bytes = u64::from(records)
                * padded(if stride == 0 { region.size.min(MOST_RECORD_BYTES) } else { region.stride });
            let target = self.room(args[0], bytes, below.driver())?;
            self.jobs.push((Job { source: region.device_address, target, size, stride, ..job }, records));
            *region = vk::StridedDeviceAddressRegionKHR {
                device_address: target,
                stride: padded(region.stride),
                size: bytes,
            };
            below.report.count("shader binding table records relocated", records.into());
        }
        Ok(())
    }

    fn trace_indirect(&mut self, args: &mut Args, space: &mut Space, below: &mut Below<'_>) -> Result<()> {
        let (commands, driver) = (args[0], below.driver());
        let job = Job {
            source: args[1],
            buffers: space.roots(driver)?.buffers,
            command: self.room(commands, size_of::<vk::TraceRaysIndirectCommand2KHR>() as u64, driver)?,
            ..self.records_job(commands, Kind::IndirectRecords)?
        };
        for region in 0..4 {
            let size = if region == 0 { MOST_RECORD_BYTES } else { INDIRECT_TABLE_BYTES };
            let target = self.room(commands, size, driver)?;
            self.jobs.push((Job { target, size: size as u32, region, ..job }, size as u32 / HANDLE_BYTES as u32));
        }
        args[1] = job.command;
        below.report.count("indirect ray traces relocated", 1);
        Ok(())
    }

    /// # Safety
    /// The device must be idle.
    pub unsafe fn destroy(&mut self, driver: &Driver) {
        // SAFETY: the caller's promise.
        unsafe {
            self.kernel.take().into_iter().for_each(|kernel| kernel.destroy(driver));
            self.spans.destroy(driver);
        }
    }
}

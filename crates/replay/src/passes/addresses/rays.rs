//! Instances and binding tables hold addresses and group handles that the device reads by itself. Just before each
//! build or trace, the [kernel](super::kernel) makes a translated copy on the device, so shaders may have written them.

use std::collections::HashMap;

use ash::vk::{self, BufferUsageFlags as Usage};
use vkreplay_formats::Command;
use vkreplay_formats::typed::Decoded;

use super::groups::{Groups, HANDLE_BYTES};
use super::jobs::Jobs;
use super::kernel::{Job, Kind};
use super::space::Space;
use crate::pass::{Below, Call, Outgoing, SUCCESS, Structure, view};
use crate::setup::DevicePlan;
use crate::{Error, Result};

const INSTANCE_BYTES: u64 = size_of::<vk::AccelerationStructureInstanceKHR>() as u64;
const MOST_RECORD_BYTES: u64 = 4096;
/// The room for each table of a trace whose sizes only the device knows.
const INDIRECT_TABLE_BYTES: u64 = 1 << 20;

type Build<'a> = view::AccelerationStructureBuildGeometryInfoKHR<Decoded<'a>>;

pub struct Rays {
    is_same_device: bool,
    /// Whether the trace's scratch memory was sized for this device. A snapshot's may be of the one that cut it.
    has_its_sizes: bool,
    scratch_alignment: Option<u64>,
    structure_sizes: HashMap<vk::AccelerationStructureKHR, u64>,
    pub groups: Groups,
}

/// Does for the two commands that take four binding tables what [`Rays::translate_tables`] says.
macro_rules! translate_tables {
    ($rays:ident, $call:ident, $jobs:ident, $below:ident) => {{
        let mut tables = [
            $call.raygen_shader_binding_table(),
            $call.miss_shader_binding_table(),
            $call.hit_shader_binding_table(),
            $call.callable_shader_binding_table(),
        ];
        $rays.translate_tables($call.command_buffer(), &mut tables, $jobs, $below)?;
        $call.set_raygen_shader_binding_table($below.arena(), &tables[0]);
        $call.set_miss_shader_binding_table($below.arena(), &tables[1]);
        $call.set_hit_shader_binding_table($below.arena(), &tables[2]);
        $call.set_callable_shader_binding_table($below.arena(), &tables[3]);
    }};
}

impl Rays {
    pub fn new(plan: &DevicePlan<'_>) -> Self {
        Self {
            is_same_device: plan.is_same_device(),
            has_its_sizes: plan.is_same_device() && !plan.trace.header().has_snapshot,
            scratch_alignment: None,
            structure_sizes: HashMap::new(),
            groups: Groups::default(),
        }
    }

    /// What the device does with the translated copies.
    pub fn usage(has_pipelines: bool) -> Usage {
        let usage = Usage::INDIRECT_BUFFER | Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR;
        if has_pipelines { usage | Usage::SHADER_BINDING_TABLE_KHR } else { usage }
    }

    pub fn follows(command: Command) -> bool {
        use Command::*;
        matches!(command, CreateRayTracingPipelinesKHR | GetRayTracingShaderGroupHandlesKHR | DestroyPipeline)
            || matches!(command, CreateAccelerationStructureKHR | DestroyAccelerationStructureKHR)
            || matches!(command, CmdCopyAccelerationStructureKHR | CmdCopyMemoryToAccelerationStructureKHR)
            || matches!(command, CmdBuildAccelerationStructuresKHR | CmdBuildAccelerationStructuresIndirectKHR)
            || command == CmdCopyAccelerationStructureToMemoryKHR
            || matches!(command, CmdTraceRaysKHR | CmdTraceRaysIndirectKHR | CmdTraceRaysIndirect2KHR)
    }

    /// The call's addresses must be real ones already.
    pub fn call(&mut self, call: Call<'_>, space: &mut Space, jobs: &mut Jobs, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CmdCopyAccelerationStructureToMemoryKHR(_) if !self.is_same_device => {
                below.report.warn("an acceleration structure is not serialized, as it would take other room here");
                return Ok(SUCCESS);
            }
            Call::CreateRayTracingPipelinesKHR(call) => return self.groups.create(call, &mut jobs.spans, below),
            Call::GetRayTracingShaderGroupHandlesKHR(call) => return self.groups.learn(call, &mut jobs.spans, below),
            Call::DestroyPipeline(call) => self.groups.remove(call.pipeline(), &mut jobs.spans),
            Call::CreateAccelerationStructureKHR(call) => {
                let size = call.create_info().size();
                call.create_info().edit(|info| info.device_address = 0);
                let returned = below.forward(call)?;
                self.structure_sizes.insert(call.acceleration_structure(), size);
                return Ok(returned);
            }
            Call::DestroyAccelerationStructureKHR(call) => {
                _ = self.structure_sizes.remove(&call.acceleration_structure())
            }
            Call::CmdCopyMemoryToAccelerationStructureKHR(_) if self.is_same_device => below
                .report
                .warn("an acceleration structure is deserialized; the addresses in a top-level one are not relocated"),
            Call::CmdCopyMemoryToAccelerationStructureKHR(_) => {
                return Err(Error::lacking(
                    "the captured driver, which alone reads its serialized acceleration structures",
                ));
            }
            Call::CmdBuildAccelerationStructuresKHR(call) => self.build(call, space, jobs, below)?,
            Call::CmdBuildAccelerationStructuresIndirectKHR(call)
                if call.infos().iter().any(|build| build.ty() == vk::AccelerationStructureTypeKHR::TOP_LEVEL) =>
            {
                return Err(Error::lacking("a translation of the instances of an indirect top-level build"));
            }
            Call::CmdBuildAccelerationStructuresIndirectKHR(call) => {
                for (index, build) in call.infos().iter().enumerate() {
                    self.fit(call.command_buffer(), build, &call.max_primitive_counts(index).to_vec(), jobs, below)?;
                }
            }
            Call::CmdTraceRaysKHR(call) => translate_tables!(self, call, jobs, below),
            Call::CmdTraceRaysIndirectKHR(call) => translate_tables!(self, call, jobs, below),
            Call::CmdTraceRaysIndirect2KHR(call) => self.trace_indirect(call, space, jobs, below)?,
            _ => {}
        }
        below.forward(call)
    }

    fn build(
        &mut self,
        call: view::CmdBuildAccelerationStructuresKHR<Decoded<'_>>,
        space: &mut Space,
        jobs: &mut Jobs,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (commands, mut work) = (call.command_buffer(), Vec::new());
        for (index, build) in call.infos().iter().enumerate() {
            let ranges = call.build_range_infos(index);
            self.fit(commands, build, &Vec::from_iter(ranges.iter().map(|range| range.primitive_count)), jobs, below)?;
            for (index, geometry) in build.geometries().iter().chain(build.pp_geometries()).enumerate() {
                let range = ranges.at(index);
                let size = range.primitive_count;
                let Some(instances) = geometry.instances().filter(|_| size > 0) else { continue };
                let roots = space.roots(below.driver())?;
                let job = Job {
                    kind: if instances.array_of_pointers() { Kind::InstancePointers } else { Kind::Instances },
                    source: instances.data().wrapping_add(range.primitive_offset.into()),
                    target: jobs.room(commands, u64::from(size) * INSTANCE_BYTES, below.driver())?.address,
                    table: roots.structures,
                    buffers: roots.buffers,
                    size,
                    ..Job::default()
                };
                instances.edit(|it| (it.data.device_address, it.array_of_pointers) = (job.target, vk::FALSE));
                ranges.set(index, range.primitive_offset(0));
                work.push((job, size));
                below.report.count("acceleration structure instances relocated", size.into());
            }
        }
        jobs.run(commands, &work, below)
    }

    /// The program sized the scratch memory for its own device, and aligned it for the captured address.
    fn fit(
        &mut self,
        commands: vk::CommandBuffer,
        build: Build<'_>,
        counts: &[u32],
        jobs: &mut Jobs,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let alignment = *self.scratch_alignment.get_or_insert_with(|| {
            let limits: vk::PhysicalDeviceAccelerationStructurePropertiesKHR = below.driver().physical.chained();
            limits.min_acceleration_structure_scratch_offset_alignment.max(1).into()
        });
        if self.has_its_sizes && build.scratch_data().is_multiple_of(alignment) {
            return Ok(());
        }
        if counts.len() != build.geometry_count() as usize {
            return Err(Error::invalid("an acceleration structure is built without ranges"));
        }
        let (mut sizes, on_device) =
            (vk::AccelerationStructureBuildSizesInfoKHR::default(), vk::AccelerationStructureBuildTypeKHR::DEVICE);
        below.get_acceleration_structure_build_sizes_khr(on_device, &build.raw(), counts, &mut sizes)?;
        let is_update = build.mode() == vk::BuildAccelerationStructureModeKHR::UPDATE;
        let (needed, room) =
            (sizes.acceleration_structure_size, self.structure_sizes.get(&build.dst_acceleration_structure()));
        if let Some(room) = room.filter(|room| !is_update && !self.is_same_device && **room < needed) {
            return Err(Error::failed(format_args!(
                "an acceleration structure of {room} bytes needs {needed} here, which reading the trace did not foresee"
            )));
        }
        let scratch = if is_update { sizes.update_scratch_size } else { sizes.build_scratch_size };
        let address = jobs.room(commands, scratch, below.driver())?.address;
        build.edit(|build| build.scratch_data.device_address = address);
        Ok(())
    }

    /// A job for the records of the bound pipeline.
    fn records_job(&mut self, commands: vk::CommandBuffer, kind: Kind, jobs: &mut Jobs) -> Result<Job> {
        let groups = self.groups.table(jobs.ray_pipeline(commands));
        let (table, last_group) = groups.ok_or_else(|| Error::invalid("rays are traced with no ray pipeline bound"))?;
        Ok(Job { kind, table, last_group, ..Job::default() })
    }

    /// Records the making of translated copies of the binding tables, and makes the regions lead to those.
    fn translate_tables(
        &mut self,
        commands: vk::CommandBuffer,
        regions: &mut [vk::StridedDeviceAddressRegionKHR],
        jobs: &mut Jobs,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (job, mut work) = (self.records_job(commands, Kind::Records, jobs)?, Vec::new());
        let padded = |bytes: u64| bytes.next_multiple_of(HANDLE_BYTES as u64);
        for region in regions {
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
            let target = jobs.room(commands, bytes, below.driver())?.address;
            work.push((Job { source: region.device_address, target, size, stride, ..job }, records));
            *region = vk::StridedDeviceAddressRegionKHR {
                device_address: target,
                stride: padded(region.stride),
                size: bytes,
            };
            below.report.count("shader binding table records relocated", records.into());
        }
        jobs.run(commands, &work, below)
    }

    fn trace_indirect(
        &mut self,
        call: view::CmdTraceRaysIndirect2KHR<Decoded<'_>>,
        space: &mut Space,
        jobs: &mut Jobs,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let (commands, driver, mut work) = (call.command_buffer(), below.driver(), Vec::new());
        let job = Job {
            source: call.indirect_device_address(),
            buffers: space.roots(driver)?.buffers,
            command: jobs.room(commands, size_of::<vk::TraceRaysIndirectCommand2KHR>() as u64, driver)?.address,
            ..self.records_job(commands, Kind::IndirectRecords, jobs)?
        };
        for region in 0..4 {
            let size = if region == 0 { MOST_RECORD_BYTES } else { INDIRECT_TABLE_BYTES };
            let target = jobs.room(commands, size, driver)?.address;
            work.push((Job { target, size: size as u32, region, ..job }, size as u32 / HANDLE_BYTES as u32));
        }
        call.set_indirect_device_address(job.command);
        below.report.count("indirect ray traces relocated", 1);
        jobs.run(commands, &work, below)
    }
}

//! Acceleration structures, built again from copies of their inputs.

use ash::vk::{self, AccelerationStructureTypeKHR as Level, BufferUsageFlags as Usage, Handle};
use rustc_hash::FxHashMap;

use super::Restorer;
use super::upload::{PIECE_BYTES, Source};
use crate::build::{Build, Geometry, INSTANCE_BYTES, Input};
use crate::plan::Need;
use crate::tracker::objects::Key;
use crate::tracker::state::{Built, State};
use crate::vulkan::{Bound, call, create, typed};

/// Enough for every input and for scratch memory.
const ALIGNMENT: u64 = 256;
/// Where the search for unused addresses starts.
const FIRST_ADDRESS: u64 = 1 << 46;

/// The structures that an instance may refer to, by address.
type Bottoms = FxHashMap<u64, Key>;

impl Restorer<'_, '_> {
    pub(super) fn rebuild_structures(&mut self) {
        let mut built = Vec::new();
        for (key, object) in self.objects().filter(|(key, _)| self.cast.is_intact(*key)) {
            let State::Structure(structure) = &object.state else { continue };
            match &structure.contents {
                Built::Never => {}
                Built::Unrepeatable => self.plan.warn(
                    "an acceleration structure that was deserialised, or built indirectly or on the host, was not saved",
                ),
                Built::From { build, is_compacted } => built.push((key, structure.address, build, *is_compacted)),
            }
        }
        if self.objects().any(|(_, object)| object.ty == vk::ObjectType::ACCELERATION_STRUCTURE_NV) {
            self.plan.warn("the contents of VK_NV_ray_tracing's acceleration structures were not saved");
        }
        built.sort_by_key(|(_, _, build, _)| build.ty == Level::TOP_LEVEL);
        let bottoms = built.iter().filter(|(_, _, build, _)| build.ty != Level::TOP_LEVEL);
        let bottoms: Bottoms = bottoms.map(|(key, address, ..)| (*address, *key)).collect();
        for (key, _, build, is_compacted) in built {
            self.plan.link(Need::Structures, Need::Contents(key));
            self.section(Need::Contents(key));
            self.rebuild(key, build, is_compacted, &bottoms);
            self.out.destroy_created();
        }
    }

    /// A buffer in the trace, with an address from `next` on that no buffer of the program has.
    fn addressed_buffer(&mut self, size: u64, usage: Usage, is_mapped: bool, next: &mut u64) -> (Bound, u64) {
        let (size, usage) = (size.max(ALIGNMENT), usage | Usage::SHADER_DEVICE_ADDRESS);
        let mut needs = self.live.buffer_needs(size, usage);
        let buffer = match is_mapped {
            true => self.out.mapped_buffer(size, usage, needs),
            false => self.out.buffer(size, usage, vk::MemoryPropertyFlags::DEVICE_LOCAL, &mut needs),
        };
        let address = self.plan.buffers.free_place(*next, size, ALIGNMENT);
        *next = address.saturating_add(size.next_multiple_of(ALIGNMENT));
        self.out.port.answer = address;
        call!(
            self.out,
            GetBufferDeviceAddress,
            self.out.device,
            &vk::BufferDeviceAddressInfo::default().buffer(typed(buffer.handle))
        );
        (buffer, address)
    }

    fn rebuild(&mut self, key: Key, build: &Build, is_compacted: bool, bottoms: &Bottoms) {
        let (lane, mut next) = (self.lanes[0], FIRST_ADDRESS);
        let geometries = self.upload_inputs(key, build, bottoms, &mut next);
        let ranges: Vec<_> = build.geometries.iter().map(|geometry| geometry.range).collect();
        let counts: Vec<u32> = ranges.iter().map(|range| range.primitive_count).collect();
        let info = vk::AccelerationStructureBuildGeometryInfoKHR::default()
            .ty(build.ty)
            .flags(build.flags)
            .geometries(&geometries);
        let mut sizes = vk::AccelerationStructureBuildSizesInfoKHR::default();
        let on_device = vk::AccelerationStructureBuildTypeKHR::DEVICE.as_raw() as u32;
        call!(
            self.live,
            GetAccelerationStructureBuildSizesKHR,
            self.live.device,
            on_device,
            &info,
            &counts[..],
            &mut sizes
        );
        call!(
            self.out,
            GetAccelerationStructureBuildSizesKHR,
            self.out.device,
            on_device,
            &info,
            &counts[..],
            &mut sizes
        );
        let (_, device_address) =
            self.addressed_buffer(sizes.build_scratch_size, Usage::STORAGE_BUFFER, false, &mut next);
        let structure: vk::AccelerationStructureKHR = self.out.handle(self.cast.id(key));
        // A compacted structure has no room to be built in.
        let site = if is_compacted {
            self.roomy_structure(build.ty, sizes.acceleration_structure_size, &mut next)
        } else {
            structure
        };
        let info = info.dst_acceleration_structure(site).scratch_data(vk::DeviceOrHostAddressKHR { device_address });
        self.out.begin(lane);
        call!(self.out, CmdBuildAccelerationStructuresKHR, lane.commands, 1u32, &info, &ranges.as_ptr());
        if is_compacted {
            let copy = vk::CopyAccelerationStructureInfoKHR::default().src(site).dst(structure);
            self.out.barrier(lane.commands);
            call!(
                self.out,
                CmdCopyAccelerationStructureKHR,
                lane.commands,
                &copy.mode(vk::CopyAccelerationStructureModeKHR::COMPACT)
            );
        }
        self.out.run(lane);
    }

    fn roomy_structure(&mut self, ty: Level, size: u64, next: &mut u64) -> vk::AccelerationStructureKHR {
        let (buffer, _) = self.addressed_buffer(size, Usage::ACCELERATION_STRUCTURE_STORAGE_KHR, false, next);
        let info = vk::AccelerationStructureCreateInfoKHR::default().buffer(typed(buffer.handle)).size(size).ty(ty);
        Handle::from_raw(create!(self.out, CreateAccelerationStructureKHR, &info))
    }

    fn upload_inputs(
        &mut self,
        key: Key,
        build: &Build,
        bottoms: &Bottoms,
        next: &mut u64,
    ) -> Vec<vk::AccelerationStructureGeometryKHR<'static>> {
        let room = |input: &Input| if input.copy.is_some() { input.size.next_multiple_of(ALIGNMENT) } else { 0 };
        let size = build.geometries.iter().flat_map(|geometry| &geometry.inputs).map(room).sum();
        let (buffer, base) =
            self.addressed_buffer(size, Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR, true, next);
        let mut offset = 0;
        let mut place = |geometry: &Geometry, input: &Input| {
            let is_instances = geometry.ty == vk::GeometryTypeKHR::INSTANCES;
            let Some((copy, start)) = &input.copy else {
                self.rely_on_input_in_place(key, input, is_instances);
                return input.address;
            };
            let starts = (0..input.size).step_by(PIECE_BYTES as usize);
            let pieces = starts.map(|at| (Source::Buffer(**copy, start + at), PIECE_BYTES.min(input.size - at)));
            let (sources, sizes): (Vec<_>, Vec<_>) = pieces.unzip();
            let (mut at, mut referred) = (offset, Vec::new());
            self.read(&sources, &sizes, |out, bytes| {
                let mut bytes = bytes.to_vec();
                if is_instances {
                    referred.extend(resolve_instances(&mut bytes, bottoms));
                }
                out.write_memory(buffer.memory, at, &bytes);
                at += bytes.len() as u64;
            });
            referred.into_iter().for_each(|bottom| self.plan.link(Need::Contents(key), Need::Contents(bottom)));
            base + std::mem::replace(&mut offset, at.next_multiple_of(ALIGNMENT))
        };
        build
            .geometries
            .iter()
            .map(|geometry| geometry.at(geometry.inputs.each_ref().map(|input| place(geometry, input))))
            .collect()
    }

    /// Where no copy could be made, the input is taken from where it was, in the hope that it still is.
    fn rely_on_input_in_place(&mut self, key: Key, input: &Input, is_instances: bool) {
        if input.address != 0 && input.size != 0 {
            self.plan.warn("an acceleration structure is rebuilt from its inputs as they are now, not as they were");
            self.plan.link(Need::Contents(key), Need::Pointers);
            self.plan.link(Need::Contents(key), if is_instances { Need::Structures } else { Need::Pointers });
        }
    }
}

/// The structures that the instances refer to. An instance of one that is gone is made inactive.
fn resolve_instances(instances: &mut [u8], bottoms: &Bottoms) -> Vec<Key> {
    let references = instances.chunks_exact_mut(INSTANCE_BYTES as usize).filter_map(|it| it.last_chunk_mut::<8>());
    let resolve = |reference: &mut [u8; 8]| {
        let bottom = bottoms.get(&u64::from_le_bytes(*reference)).copied();
        if bottom.is_none() {
            reference.fill(0);
        }
        bottom
    };
    references.filter_map(resolve).collect()
}

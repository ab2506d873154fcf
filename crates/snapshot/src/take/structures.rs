//! Acceleration structures, built again from copies of their inputs.

use ash::vk::{
    self, AccelerationStructureBuildTypeKHR as BuildType, AccelerationStructureTypeKHR as Level,
    BufferUsageFlags as Usage,
};
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::Outgoing;

use super::reading::Source;
use super::restorer::Restorer;
use crate::build::{Build, Geometry, INSTANCE_BYTES, Input};
use crate::need::Need;
use crate::objects::Key;
use crate::objects::state::{Built, State};
use crate::vulkan::device::{Answer, Destination, OwnBuffer, PIECE_BYTES};

/// Enough for every input and for scratch memory.
const ALIGNMENT: u64 = 256;
/// Where the search for unused addresses starts.
const FIRST_ADDRESS: u64 = 1 << 46;

const UNREPEATABLE: &str =
    "an acceleration structure that was deserialised, or built indirectly or on the host, was not saved";
const NO_INPUTS: &str = "an acceleration structure was not saved, as its inputs could not be copied";

/// The structures that an instance may refer to, by address.
type Bottoms = FxHashMap<u64, Key>;

impl Restorer<'_, '_> {
    pub(super) fn rebuild_structures(&mut self) {
        let (objects, mut built) = (&self.tracker.objects, Vec::new());
        let mut holders = Vec::from_iter(self.structures.keys().copied());
        holders.sort_unstable();
        for (key, structure) in holders.into_iter().filter_map(|key| Some((key, objects.structure(key)?))) {
            match &structure.contents {
                Built::From { build, is_compacted } if build.has_its_inputs() => {
                    self.plan.structures.insert(structure.place, key);
                    built.push((key, build, *is_compacted));
                }
                _ if !self.selection.has_address(key) => {}
                Built::Never => {}
                Built::Unrepeatable => self.plan.warn(UNREPEATABLE),
                Built::From { .. } => self.plan.warn(NO_INPUTS),
            }
        }
        if self.objects().any(|(_, object)| object.ty == vk::ObjectType::ACCELERATION_STRUCTURE_NV) {
            self.plan.warn("the contents of VK_NV_ray_tracing's acceleration structures were not saved");
        }
        built.sort_by_key(|(_, build, _)| build.ty == Level::TOP_LEVEL);
        let bottoms = self.link_handles(built.iter().map(|(key, ..)| *key));
        for (key, build, is_compacted) in built {
            self.section(Need::Contents(key));
            self.rebuild(key, build, is_compacted, &bottoms);
            self.out.destroy_created();
        }
    }

    /// Lets every way to a rebuilt structure reach it: any handle at its place, their addresses, and handles to come.
    fn link_handles(&mut self, rebuilt: impl Iterator<Item = Key>) -> Bottoms {
        let (objects, mut bottoms) = (&self.tracker.objects, Bottoms::default());
        let storage = u64::from(Usage::ACCELERATION_STRUCTURE_STORAGE_KHR.as_raw());
        for (key, object) in self.objects() {
            if let State::Buffer(buffer) = &object.state
                && buffer.usage & storage != 0
            {
                self.plan.origins.insert(key, buffer.origin(key));
            }
        }
        for key in rebuilt.chain(self.objects().map(|(key, _)| key)).filter(|key| self.selection.has_address(*key)) {
            let Some(handle) = objects.structure(key) else { continue };
            let Some(&holder) = self.plan.structures.get(&handle.place) else { continue };
            self.plan.link(Need::Structures, Need::Contents(key));
            self.plan.link(Need::Contents(key), Need::Contents(holder));
            let contents = objects.structure(holder).map(|holder| &holder.contents);
            if matches!(contents, Some(Built::From { build, .. }) if build.ty != Level::TOP_LEVEL)
                && handle.address != 0
            {
                bottoms.entry(handle.address).or_insert(key);
            }
        }
        bottoms
    }

    /// A buffer in the trace, with an address from `next` on that no buffer of the program has.
    fn addressed_buffer(&mut self, size: u64, usage: Usage, is_mapped: bool, next: &mut u64) -> (OwnBuffer, u64) {
        let (size, usage) = (size.max(ALIGNMENT), usage | Usage::SHADER_DEVICE_ADDRESS);
        let mut needs = self.live.buffer_needs(size, usage);
        let buffer = match is_mapped {
            true => self.out.mapped_buffer(size, usage, needs),
            false => self.out.buffer(size, usage, vk::MemoryPropertyFlags::DEVICE_LOCAL, &mut needs),
        };
        let address = self.plan.buffers.free_place(*next, size, ALIGNMENT).unwrap_or(*next);
        *next = address.saturating_add(size.next_multiple_of(ALIGNMENT));
        self.out.destination.answer(Answer::Address(address));
        _ = self.out.get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(buffer.handle));
        (buffer, address)
    }

    fn rebuild(&mut self, key: Key, build: &Build, is_compacted: bool, bottoms: &Bottoms) {
        let (queue, mut next) = (self.queues[0], FIRST_ADDRESS);
        let geometries = self.upload_inputs(key, build, bottoms, &mut next);
        let ranges: Vec<_> = build.geometries.iter().map(|geometry| geometry.range).collect();
        let (info, counts, mut sizes) = (build.info(&geometries), build.primitive_counts(), Default::default());
        self.live.get_acceleration_structure_build_sizes_khr(BuildType::DEVICE, &info, &counts, &mut sizes);
        self.out.get_acceleration_structure_build_sizes_khr(BuildType::DEVICE, &info, &counts, &mut sizes);
        let (_, device_address) =
            self.addressed_buffer(sizes.build_scratch_size, Usage::STORAGE_BUFFER, false, &mut next);
        let structure: vk::AccelerationStructureKHR = self.out.handle(self.selection.id(key));
        // A compacted structure has no room to be built in.
        let target = if is_compacted {
            self.full_size_structure(build.ty, sizes.acceleration_structure_size, &mut next)
        } else {
            structure
        };
        let info = info.dst_acceleration_structure(target).scratch_data(vk::DeviceOrHostAddressKHR { device_address });
        self.out.begin(queue);
        self.out.cmd_build_acceleration_structures_khr(queue.commands, &[info], &[ranges.as_ptr()]);
        if is_compacted {
            let copy = vk::CopyAccelerationStructureInfoKHR::default().src(target).dst(structure);
            self.out.barrier(queue.commands);
            self.out.cmd_copy_acceleration_structure_khr(
                queue.commands,
                &copy.mode(vk::CopyAccelerationStructureModeKHR::COMPACT),
            );
        }
        self.out.run(queue);
    }

    fn full_size_structure(&mut self, ty: Level, size: u64, next: &mut u64) -> vk::AccelerationStructureKHR {
        let (buffer, _) = self.addressed_buffer(size, Usage::ACCELERATION_STRUCTURE_STORAGE_KHR, false, next);
        let info = vk::AccelerationStructureCreateInfoKHR::default().buffer(buffer.handle).size(size).ty(ty);
        self.out.create(|it| it.create_acceleration_structure_khr(&info))
    }

    fn read_input(&mut self, input: &Input) -> Vec<u8> {
        let (Some((copy, start)), mut bytes) = (&input.copy, Vec::new()) else { return Vec::new() };
        let starts = (0..input.size).step_by(PIECE_BYTES as usize);
        let pieces = starts.map(|at| (Source::Buffer((**copy, start + at)), PIECE_BYTES.min(input.size - at)));
        let (sources, sizes): (Vec<_>, Vec<_>) = pieces.unzip();
        self.read(&sources, &sizes, |_, piece| bytes.extend_from_slice(piece));
        bytes
    }

    /// The instances that an array of pointers led to, in a row. One that was not copied is inactive.
    fn follow_pointers(&mut self, pointers: &[u8], pointees: &[Input]) -> Vec<u8> {
        let pointees: Vec<_> = pointees.iter().map(|input| (input.address, self.read_input(input))).collect();
        let mut instances = Vec::new();
        for pointer in pointers.as_chunks().0.iter().map(|pointer| u64::from_le_bytes(*pointer)) {
            let found = pointees.iter().find_map(|(address, bytes)| {
                bytes.get(pointer.checked_sub(*address)? as usize..)?.first_chunk::<{ INSTANCE_BYTES as usize }>()
            });
            if found.is_none() {
                self.plan.warn("some instances behind an array of pointers were not saved");
            }
            instances.extend(found.unwrap_or(&[0; INSTANCE_BYTES as usize]));
        }
        instances
    }

    fn upload_inputs(
        &mut self,
        key: Key,
        build: &Build,
        bottoms: &Bottoms,
        next: &mut u64,
    ) -> Vec<vk::AccelerationStructureGeometryKHR<'static>> {
        let (mut all, mut offsets) = (Vec::new(), Vec::new());
        for geometry in &build.geometries {
            let mut inputs = geometry.inputs.each_ref().map(|input| self.read_input(input));
            if geometry.is_pointers {
                inputs[0] = self.follow_pointers(&inputs[0], &geometry.pointees);
            }
            if geometry.ty == vk::GeometryTypeKHR::INSTANCES {
                let referred = resolve_instances(&mut inputs[0], bottoms);
                referred.into_iter().for_each(|bottom| self.plan.link(Need::Contents(key), Need::Contents(bottom)));
            }
            offsets.push(inputs.map(|bytes| {
                let offset = all.len();
                all.extend(bytes);
                all.resize(all.len().next_multiple_of(ALIGNMENT as usize), 0);
                offset as u64
            }));
        }
        let usage = Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR;
        let (buffer, base) = self.addressed_buffer(all.len() as u64 + ALIGNMENT, usage, true, next);
        self.out.write_memory(buffer.memory, 0, &all);
        let place = |(geometry, offsets): (&Geometry, [u64; 3])| {
            geometry
                .at([0, 1, 2].map(|index| if geometry.inputs[index].address == 0 { 0 } else { base + offsets[index] }))
        };
        build.geometries.iter().zip(offsets).map(place).collect()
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

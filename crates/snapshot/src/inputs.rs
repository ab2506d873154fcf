//! Copies of what acceleration structures are built from, which the program may overwrite or free once a build has run.

use std::sync::Arc;

use ash::vk::{self, BufferUsageFlags as Usage};
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::{Call, Outgoing};
use vkreplay_formats::{Call as EncodedCall, Command, Decoder, Id};
use vkreplay_state::ranges::{RangeIndex, sized};

use crate::build::{Build, BuildChannel, Input};
use crate::devices::Devices;
use crate::driver::Driver;
use crate::input_pool::InputPool;
use crate::tracker::Tracker;
use crate::usage;
use crate::vulkan::device::{Device, Live};

#[derive(Default)]
pub struct InputCopies {
    devices: Devices,
    /// The device and the size of each buffer that has an address.
    buffers: FxHashMap<Id, (Id, u64)>,
    addresses: FxHashMap<Id, RangeIndex<Id>>,
    /// The address of each of those that builds may read, or zero before it is known.
    inputs: FxHashMap<Id, u64>,
    /// By device.
    pools: FxHashMap<Id, InputPool>,
    builds: BuildChannel,
}

impl InputCopies {
    /// For the same calls that `tracker` will see.
    pub fn new(tracker: &Tracker) -> Self {
        Self { builds: tracker.builds.clone(), ..Self::default() }
    }

    /// Whether [`InputCopies::observe`] has any use for a command.
    #[inline]
    pub fn observes(command: Command) -> bool {
        matches!(command, Command::CreateBuffer | Command::DestroyBuffer | Command::GetBufferDeviceAddress)
            || Devices::COMMANDS.contains(&command)
    }

    /// Takes in a call that has been made.
    pub fn observe(&mut self, call: &EncodedCall<'_>) {
        let mut decoder = Decoder::default();
        let Some(call) = decoder.typed(call).ok().filter(|call| !call.value().failed()) else { return };
        match call {
            Call::CreateBuffer(call) => {
                let usage = Usage::from_raw(usage::of_buffer(call.create_info()) as u32);
                if usage.contains(Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR) {
                    self.inputs.insert(call.buffer(), 0);
                }
                if usage.contains(Usage::SHADER_DEVICE_ADDRESS) {
                    self.buffers.insert(call.buffer(), (call.device(), call.create_info().size()));
                }
            }
            Call::DestroyBuffer(call) => {
                self.inputs.remove(&call.buffer());
                if let Some((device, _)) = self.buffers.remove(&call.buffer()) {
                    self.addresses.entry(device).or_default().remove(call.buffer());
                }
            }
            Call::GetBufferDeviceAddress(query) => {
                let (buffer, address) = (query.info().buffer(), call.value().result().u64());
                self.inputs.entry(buffer).and_modify(|known| *known = address);
                if let Some(&(device, size)) = self.buffers.get(&buffer) {
                    self.addresses.entry(device).or_default().insert(buffer, sized(address, size));
                }
            }
            _ => self.devices.observe(call),
        }
    }

    /// Records copies of the inputs of a `vkCmdBuildAccelerationStructuresKHR`. It must come before the driver and the
    /// tracker see the command.
    pub fn copy(&mut self, call: &EncodedCall<'_>, device: Id, driver: &mut dyn Driver) {
        let mut decoder = Decoder::default();
        let Ok(Call::CmdBuildAccelerationStructuresKHR(call)) = decoder.typed(call) else { return };
        let mut live = Device::new(driver, device, self.devices.get(device).cloned().unwrap_or_default());
        let (commands, mut builds) = (live.handle(call.command_buffer()), Vec::new());
        live.barrier(commands);
        for (index, info) in call.infos().iter().enumerate() {
            let build = Build::parse(info, call.build_range_infos(index));
            builds.push(build.map(|build| Arc::new(self.copied(build, &mut live, commands))));
        }
        live.barrier(commands);
        self.builds.send(call.command_buffer(), builds);
    }

    /// An input that cannot be copied is left as it is, and the snapshot warns of it.
    fn copied(&mut self, mut build: Build, live: &mut Live<'_>, commands: vk::CommandBuffer) -> Build {
        build.size = size_of_build(&build, live);
        for geometry in build.geometries.iter_mut().filter(|geometry| geometry.is_pointers) {
            geometry.pointees = self.pointees(live.id);
        }
        let addresses = self.addresses.entry(live.id).or_default();
        let mut sources = Vec::new();
        for geometry in &mut build.geometries {
            for input in geometry.inputs.iter_mut().chain(&mut geometry.pointees).filter(|input| input.size > 0) {
                if let Some(holder) = addresses.furthest(input.address) {
                    input.size = input.size.min(holder.room);
                    sources.push((input, live.handle::<vk::Buffer>(holder.key), holder.offset));
                }
            }
        }
        let size: u64 = sources.iter().map(|(input, ..)| input.size).sum();
        if size == 0 {
            return build;
        }
        if let Some((buffer, mut at)) = self.pools.entry(live.id).or_default().allocate(size, live) {
            for (input, source, offset) in sources {
                live.copy(commands, (source, offset), (*buffer, at), input.size);
                input.copy = Some((buffer.clone(), at));
                at += input.size;
            }
        }
        build
    }

    /// Only the device knows where an array of pointers leads, so the smallest buffers of build inputs are all copied.
    fn pointees(&self, device: Id) -> Vec<Input> {
        const MOST_BYTES: u64 = 16 << 20;
        let input = |(buffer, &address): (&Id, &u64)| {
            let &(owner, size) = self.buffers.get(buffer)?;
            (owner == device && address != 0).then_some(Input { address, size, copy: None })
        };
        let (mut inputs, mut total): (Vec<Input>, u64) = (self.inputs.iter().filter_map(input).collect(), 0);
        inputs.sort_unstable_by_key(|input| (input.size, input.address));
        inputs.retain(|input| {
            total = total.saturating_add(input.size);
            total <= MOST_BYTES
        });
        inputs
    }

    /// Frees what was made on a device, which is about to be destroyed.
    pub fn leave(&mut self, device: Id, driver: &mut dyn Driver) {
        if let Some(pool) = self.pools.remove(&device) {
            pool.destroy(&mut Device::new(driver, device, Default::default()));
        }
        self.addresses.remove(&device);
        self.buffers.retain(|_, (owner, _)| *owner != device);
    }
}

/// Another device than the capturing one has other sizes.
fn size_of_build(build: &Build, live: &mut Live<'_>) -> Option<u64> {
    if !live.destination.keeps_places(live.id) {
        return None;
    }
    let geometries = build.geometries.iter().map(|it| it.at(it.inputs.each_ref().map(|input| input.address)));
    let (geometries, counts, mut sizes) = (Vec::from_iter(geometries), build.primitive_counts(), Default::default());
    let on_device = vk::AccelerationStructureBuildTypeKHR::DEVICE;
    live.get_acceleration_structure_build_sizes_khr(on_device, &build.info(&geometries), &counts, &mut sizes);
    Some(sizes.acceleration_structure_size).filter(|size| *size > 0)
}

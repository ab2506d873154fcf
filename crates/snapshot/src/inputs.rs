//! Copies of what acceleration structures are built from, which the program may overwrite or free once a build has run.

use std::sync::Arc;

use ash::vk::{self, BufferUsageFlags as Usage, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::{Call, Command, Decoder, Id};
use vkreplay_state::ranges::{RangeIndex, sized};

use crate::build::{Build, BuildMail, Input};
use crate::devices::Devices;
use crate::driver::Driver;
use crate::shelf::Shelf;
use crate::tracker::Tracker;
use crate::vulkan::{Live, Vk};

#[derive(Default)]
pub struct InputCopies {
    devices: Devices,
    /// The device and the size of each buffer that has an address.
    buffers: FxHashMap<Id, (Id, u64)>,
    addresses: FxHashMap<Id, RangeIndex<Id>>,
    /// The address of each of those that builds may read, or zero before it is known.
    inputs: FxHashMap<Id, u64>,
    /// By device.
    shelves: FxHashMap<Id, Shelf>,
    mail: BuildMail,
}

impl InputCopies {
    /// For the same calls that `tracker` will see.
    pub fn new(tracker: &Tracker) -> Self {
        Self { mail: tracker.mail.clone(), ..Self::default() }
    }

    /// Whether [`InputCopies::observe`] has any use for a command.
    #[inline]
    pub fn observes(command: Command) -> bool {
        matches!(command, Command::CreateBuffer | Command::DestroyBuffer | Command::GetBufferDeviceAddress)
            || Devices::COMMANDS.contains(&command)
    }

    /// Takes in a call that has been made.
    pub fn observe(&mut self, call: &Call<'_>) {
        let mut decoder = Decoder::default();
        let Ok(value) = decoder.decode(call) else { return };
        match call.command {
            _ if value.failed() => {}
            Command::CreateBuffer => {
                let info = value.get("pCreateInfo");
                let usage = crate::tracker::state::buffer_usage(info).u32();
                if Usage::from_raw(usage).contains(Usage::ACCELERATION_STRUCTURE_BUILD_INPUT_READ_ONLY_KHR) {
                    self.inputs.insert(value.get("pBuffer").id(), 0);
                }
                if Usage::from_raw(usage).contains(Usage::SHADER_DEVICE_ADDRESS) {
                    self.buffers.insert(value.get("pBuffer").id(), (value.get("device").id(), info.get("size").u64()));
                }
            }
            Command::DestroyBuffer => {
                let buffer = value.get("buffer").id();
                self.inputs.remove(&buffer);
                if let Some((device, _)) = self.buffers.remove(&buffer) {
                    self.addresses.entry(device).or_default().remove(buffer);
                }
            }
            Command::GetBufferDeviceAddress => {
                let buffer = value.get("pInfo").get("buffer").id();
                self.inputs.entry(buffer).and_modify(|address| *address = value.result().u64());
                if let Some(&(device, size)) = self.buffers.get(&buffer) {
                    self.addresses.entry(device).or_default().insert(buffer, sized(value.result().u64(), size));
                }
            }
            command => self.devices.observe(command, value),
        }
    }

    /// Records copies of the inputs of a `vkCmdBuildAccelerationStructuresKHR`. It must come before the driver and the
    /// tracker see the command.
    pub fn copy(&mut self, call: &Call<'_>, device: Id, driver: &mut dyn Driver) {
        let mut decoder = Decoder::default();
        let Ok(value) = decoder.decode(call) else { return };
        let command_buffer = value.get("commandBuffer").id();
        let mut live = Vk::new(Live(driver), device, self.devices.get(device).cloned().unwrap_or_default());
        let commands = live.handle::<vk::CommandBuffer>(command_buffer).as_raw();
        let mut builds = Vec::new();
        live.barrier(commands);
        for (info, ranges) in value.get("pInfos").iter().zip(value.get("ppBuildRangeInfos").iter()) {
            builds.push(Build::parse(info, ranges).map(|build| Arc::new(self.copied(build, &mut live, commands))));
        }
        live.barrier(commands);
        self.mail.send(command_buffer, builds);
    }

    /// An input that cannot be copied is left as it is, and the snapshot warns of it.
    fn copied(&mut self, mut build: Build, live: &mut Vk<Live<'_>>, commands: u64) -> Build {
        for geometry in build.geometries.iter_mut().filter(|geometry| geometry.is_pointers) {
            geometry.pointees = self.pointees(live.id);
        }
        let addresses = self.addresses.entry(live.id).or_default();
        let mut sources = Vec::new();
        for geometry in &mut build.geometries {
            for input in geometry.inputs.iter_mut().chain(&mut geometry.pointees).filter(|input| input.size > 0) {
                if let Some(holder) = addresses.furthest(input.address) {
                    input.size = input.size.min(holder.room);
                    sources.push((input, live.handle::<vk::Buffer>(holder.key).as_raw(), holder.offset));
                }
            }
        }
        let size: u64 = sources.iter().map(|(input, ..)| input.size).sum();
        if size == 0 {
            return build;
        }
        if let Some((buffer, mut at)) = self.shelves.entry(live.id).or_default().place(size, live) {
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
        if let Some(shelf) = self.shelves.remove(&device) {
            shelf.destroy(&mut Vk::new(Live(driver), device, Default::default()));
        }
        self.addresses.remove(&device);
        self.buffers.retain(|_, (owner, _)| *owner != device);
    }
}

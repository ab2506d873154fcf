//! A replay that a snapshot can be taken of.

use ash::vk::{self, Handle};
use vkreplay_formats::container::Writer;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::Level;
use vkreplay_formats::{Call, Command, Id, Record};
use vkreplay_replay::pass::{self, Below};
use vkreplay_replay::{Error, Replayer, Report, Result};
use vkreplay_snapshot::{Driver, InputCopies, Plan, Reading, SnapshotHooks, Tracker, is_submission};

pub struct Player {
    devices: Devices,
    tracker: Tracker,
    hooks: SnapshotHooks,
    inputs: InputCopies,
}

/// The replay's devices, as the captured ones.
struct Devices {
    replayer: Replayer,
    /// The first failure behind a call that could only say that it failed.
    error: Option<Error>,
}

impl Player {
    pub fn new(replayer: Replayer) -> Self {
        let tracker = Tracker::default();
        let (hooks, inputs) = (SnapshotHooks::default(), InputCopies::new(&tracker));
        Self { devices: Devices { replayer, error: None }, hooks, inputs, tracker }
    }

    pub fn play(&mut self, record: Record<'_>) -> Result<()> {
        match record {
            Record::Call(call) if call.returned => self.call(&call)?,
            _ => self.devices.replayer.play(&record)?,
        }
        self.tracker.observe(record).map_err(|cause| Error::from(cause).at(*self.devices.replayer.position()))
    }

    fn call(&mut self, call: &Call<'_>) -> Result<()> {
        let (command, first) = (call.command, Id(call.words.first().copied().unwrap_or_default()));
        match (command, self.tracker.device_of(first)) {
            (Command::CmdBuildAccelerationStructuresKHR, Some(device)) => {
                self.inputs.copy(call, device, &mut self.devices);
            }
            (Command::DestroyDevice, Some(device)) => {
                self.devices.replayer.wait_idle()?;
                self.inputs.leave(device, &mut self.devices);
            }
            _ => {}
        }
        if !is_submission(command) || self.hooks.admit(call) {
            let widened = self.hooks.widened(call);
            self.devices
                .replayer
                .play(&Record::Call(Call { words: widened.as_deref().unwrap_or(call.words), ..*call }))?;
        }
        if SnapshotHooks::observes(command) {
            self.hooks.observe(call);
        }
        if InputCopies::observes(command) {
            self.inputs.observe(call);
        }
        while let Some(released) = self.hooks.release() {
            self.devices.replayer.play(&Record::Call(Call { number: call.number, ..released.call() }))?;
        }
        Ok(())
    }

    /// Whether work that was submitted to a queue still waits for a later call.
    pub fn holds_work(&self, queue: Id) -> bool {
        self.tracker.is_blocked() || self.hooks.held_queues().any(|held| held == queue)
    }

    pub fn tracker(&self) -> &Tracker {
        &self.tracker
    }

    /// The outer error is the replay's.
    pub fn snapshot(&mut self, writer: &mut Writer) -> Result<Result<Plan, vkreplay_snapshot::Error>> {
        let taken = vkreplay_snapshot::take(&mut self.tracker, &mut self.devices, writer);
        self.devices.error.take().filter(|_| taken.is_err()).map_or(Ok(taken), Err)
    }

    /// Lets the devices finish, and frees the copies that the replay knows nothing of.
    pub fn finish(mut self) -> Result<Report> {
        self.devices.replayer.wait_idle()?;
        self.devices.replayer.devices().into_iter().for_each(|device| self.inputs.leave(device, &mut self.devices));
        self.devices.replayer.finish()
    }
}

impl Devices {
    fn on<T>(&mut self, device: Id, work: impl FnOnce(&mut Below<'_>) -> Result<T>) -> Option<T> {
        self.replayer.on_device(device, work).map_err(|error| _ = self.error.get_or_insert(error)).ok()
    }
}

impl Driver for Devices {
    fn handle(&self, _: vk::ObjectType, id: Id) -> Option<u64> {
        self.replayer.handle(id)
    }

    unsafe fn call(&mut self, device: Id, command: Command, args: &Args) -> Option<u64> {
        self.on(device, |below| {
            if command.def().level == Level::Instance {
                // Every such call of a snapshot is made on the physical device, which only the replay knows.
                let (driver, mut args) = (below.driver(), *args);
                args[0] = driver.physical.handle.as_raw();
                // SAFETY: the snapshot made the other arguments for this command, and the device is the instance's.
                let returned = unsafe { driver.physical.instance.table.call(command, &args) };
                return returned.ok_or_else(|| Error::lacking(command.name()));
            }
            let mut args = *args;
            // SAFETY: the snapshot made the arguments for this command, and the passes get a copy of its inputs.
            let call = unsafe { pass::Call::decoded(command, &mut args) }.copy_into(below.arena());
            let returned = below.forward(call)?;
            // The driver's bits stand for its own types, and the snapshot chooses among the captured ones.
            if below.placement().is_some_and(|placement| placement.chooses_types()) {
                let any_type = |needs| vk::MemoryRequirements { memory_type_bits: u32::MAX, ..needs };
                match call {
                    pass::Call::GetBufferMemoryRequirements(it) => {
                        it.set_memory_requirements(any_type(it.memory_requirements()))
                    }
                    pass::Call::GetImageMemoryRequirements(it) => {
                        it.set_memory_requirements(any_type(it.memory_requirements()))
                    }
                    _ => {}
                }
            }
            Ok(returned)
        })
    }

    fn read_mapped(&mut self, device: Id, memory: Id, offset: u64, bytes: &mut [u8]) -> bool {
        let handle = vk::DeviceMemory::from_raw(self.replayer.handle(memory).unwrap_or(0));
        self.on(device, |below| Ok(below.is_cached(handle))) == Some(true)
            && self.read_uncached(device, memory, offset, bytes)
    }

    fn read_uncached(&mut self, device: Id, memory: Id, offset: u64, bytes: &mut [u8]) -> bool {
        let memory = vk::DeviceMemory::from_raw(self.replayer.handle(memory).unwrap_or(0));
        self.replayer.on_device(device, |below| below.read_memory(memory, offset, bytes)).is_ok()
    }

    unsafe fn read_own(&mut self, device: Id, memory: u64, bytes: &mut [u8]) -> bool {
        self.on(device, |below| below.read_memory(vk::DeviceMemory::from_raw(memory), 0, bytes)).is_some()
    }

    fn keeps_places(&mut self, device: Id) -> bool {
        self.on(device, |below| Ok(below.placement().is_some_and(|placement| placement.chooses_types()))) != Some(true)
    }

    fn reading_of_presentable(&self, _: bool) -> Reading {
        Reading::Now
    }
}

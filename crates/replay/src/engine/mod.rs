//! Takes a trace's records one at a time, and sends each call to its device.

mod balance;
mod chain;
mod devices;
mod direct;
mod instances;
mod objects;
mod outcome;
mod parallel;
mod recording_threads;
mod table;

use std::rc::Rc;

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::codec::native::NativeCall;
use vkreplay_formats::schema::{Class, Level, Returns};
use vkreplay_formats::{Call, Command, Id, Malformed, Record, Trace};
use vkreplay_needs::{Sieve, Sifted};

use self::balance::Balance;
use self::chain::{Chain, RealDevice};
use self::instances::Instances;
use self::objects::Objects;
use self::outcome::{can_ask_again, destroyed, failed};
use self::recording_threads::RecordingThreads;
use self::table::{Object, Owner};
use crate::driver::Driver;
use crate::error::result_name;
use crate::pass::{self, Below, Issuer, Pass};
use crate::passes::{AliasGroups, Foresight};
use crate::present::{Picture, Screen};
use crate::setup::Setup;
use crate::{Error, Options, Position, Recording, Report, Result, crash};

/// A replay in progress. Dropping it destroys all that it made.
pub struct Replayer {
    trace: Trace,
    options: Options,
    setup: Setup,
    /// Takes out the objects that are never used, once a device has refused the trace with them.
    sieve: Option<Sieve>,
    alias_groups: Rc<AliasGroups>,
    foresight: Foresight,
    screen: Screen,
    objects: Objects,
    instances: Instances,
    /// The live devices, by [`Owner`].
    chains: Vec<Option<Chain>>,
    kept_devices: Vec<RealDevice>,
    is_past_snapshot: bool,
    recorders: RecordingThreads,
    balance: Balance,
    native: NativeCall,
    report: Report,
    position: Position,
    device_names: Vec<String>,
}

impl Replayer {
    pub fn new(trace: &Trace, options: Options) -> Result<Self> {
        let mut replayer = Self {
            screen: Screen::new(options.window),
            trace: trace.clone(),
            setup: Setup::new(trace),
            sieve: None,
            alias_groups: Rc::new(AliasGroups::of(trace)),
            foresight: Foresight::default(),
            objects: Objects::default(),
            instances: Instances::default(),
            chains: Vec::new(),
            kept_devices: Vec::new(),
            is_past_snapshot: false,
            recorders: RecordingThreads::default(),
            balance: Balance::default(),
            native: NativeCall::default(),
            report: Report::new(options.strict),
            position: Position { frame: 1, ..Position::default() },
            device_names: Vec::new(),
            options,
        };
        if let Recording::Threads(count @ 2..) = replayer.options.recording {
            replayer.balance.parallel = replayer.recorders.start(count);
        }
        replayer.begin_frame();
        Ok(replayer)
    }

    /// Carries out the trace's next record.
    #[inline(always)]
    pub fn play(&mut self, record: &Record<'_>) -> Result<()> {
        if let Record::Call(call) = record {
            (self.position.call, self.position.command) = (call.number, Some(call.command));
            crash::enter(self.position);
            if call.thread != self.balance.current {
                self.switch_thread(call)?;
            }
            let is_done =
                if self.balance.parallel { self.hand_over(call)? } else { self.issue_directly(call).is_some() };
            if is_done {
                return Ok(());
            }
        }
        self.play_through_passes(record).map_err(|error| self.explain(error))
    }

    /// Waits until the pictures of all frames so far can be had from [`Replayer::next_picture`].
    pub fn flush(&mut self) -> Result<()> {
        self.screen.flush().map_err(|error| error.at(self.position))
    }

    /// The oldest picture that was asked for and not yet taken, if the device has finished it.
    pub fn next_picture(&mut self) -> Result<Option<Picture>> {
        self.screen.next_picture().map_err(|error| error.at(self.position))
    }

    pub fn screen(&self) -> &Screen {
        &self.screen
    }

    /// Waits for all submitted work that does not itself wait for the rest of the trace.
    pub fn wait_idle(&mut self) -> Result<()> {
        let mut devices = self.devices().into_iter().filter(|device| device.is_object());
        devices.try_for_each(|device| self.on_device(device, |top| top.wait_idle()))
    }

    /// The handle that stands for an object at the top of its device's chain.
    pub fn handle(&self, id: Id) -> Option<u64> {
        self.objects.get(id).map(|object| object.handle)
    }

    /// The captured devices that are alive.
    pub fn devices(&self) -> Vec<Id> {
        self.chains.iter().flatten().map(|chain| chain.id).collect()
    }

    /// The names of the real devices that have been used.
    pub fn device_names(&self) -> &[String] {
        &self.device_names
    }

    /// The most threads that have recorded command buffers side by side.
    pub fn recording_threads(&self) -> usize {
        self.recorders.count().max(1)
    }

    /// The latest call, and the frame in progress.
    pub fn position(&self) -> &Position {
        &self.position
    }

    pub fn report(&self) -> &Report {
        &self.report
    }

    /// Lets an embedder make calls of its own, above every pass, on the device that is or owns `id`.
    pub fn on_device<T>(&mut self, id: Id, work: impl FnOnce(&mut Below<'_>) -> Result<T>) -> Result<T> {
        self.flush_recording()?;
        let (_, chain) = chain_of(&self.objects, &mut self.chains, id, "device")?;
        work(&mut chain.top(&mut self.report, &self.position)).map_err(|error| self.explain(error))
    }

    /// Has `cleanup` run when the device that is or owns `id` is idle and about to be destroyed.
    pub fn on_teardown(&mut self, id: Id, cleanup: impl FnOnce(&Driver) + 'static) -> Result<()> {
        let (_, chain) = chain_of(&self.objects, &mut self.chains, id, "device")?;
        chain.cleanups.push(Box::new(cleanup));
        Ok(())
    }

    /// Lets the devices finish and destroys all that the program left alive. The trace can then be played again from
    /// its first record, into the same window, and with [`Options::repeats`] on the same devices.
    pub fn rewind(&mut self) -> Result<()> {
        let recorded = self.flush_recording();
        let destroyed =
            (0..self.chains.len()).map(|owner| self.destroy_device(owner as Owner)).fold(recorded, Result::and);
        let end = std::mem::replace(&mut self.position, Position { frame: 1, ..Position::default() });
        (self.objects, self.instances, self.is_past_snapshot) = Default::default();
        self.begin_frame();
        destroyed.map_err(|error| error.at(end))
    }

    /// Ends the replay.
    pub fn finish(mut self) -> Result<Report> {
        self.rewind()?;
        self.destroy_kept_devices()?;
        Ok(std::mem::take(&mut self.report))
    }

    #[inline(never)]
    fn play_through_passes(&mut self, record: &Record<'_>) -> Result<()> {
        crash::share(self.position);
        if !self.recorders.are_idle() {
            self.flush_before(record)?;
        }
        match *record {
            Record::Call(ref call) if call.command.def().level == Level::Instance => self.instance_call(call),
            Record::Call(ref call) => {
                let sifted = self.sieve.as_mut().map_or(Sifted::Whole, |sieve| sieve.sift(call));
                sifted.of(call).map_or(Ok(()), |call| self.device_call(&call))
            }
            Record::MemoryWrite { memory, offset, bytes } => self.write_memory(memory, offset, bytes),
            Record::MemoryAlias(_) => self.alias_groups.admit(self.position.call),
            Record::FrameEnd(_) => {
                self.tell_passes(|pass, below| pass.frame_end(below))?;
                self.position.frame += 1;
                self.begin_frame();
                Ok(())
            }
            Record::Outcome { call, command, result } => {
                self.note_outcome(call, command, result);
                Ok(())
            }
            Record::SnapshotEnd => {
                self.is_past_snapshot = true;
                self.tell_passes(|pass, below| pass.snapshot_end(below))
            }
        }?;
        self.report.verdict()
    }

    fn begin_frame(&self) {
        if let Some(wanted) = &self.options.pictures {
            self.screen.keep_pictures(wanted(self.position.frame));
        }
    }

    fn tell_passes(&mut self, tell: impl Fn(&mut dyn Pass, &mut Below<'_>) -> Result<()>) -> Result<()> {
        self.chains.iter_mut().flatten().try_for_each(|chain| chain.each(&mut self.report, &self.position, &tell))
    }

    fn write_memory(&mut self, id: Id, offset: u64, bytes: &[u8]) -> Result<()> {
        let memory = self.objects.get(id).filter(|object| object.ty == ObjectType::DEVICE_MEMORY);
        let memory = memory.ok_or(Malformed::Object { field: "a write to memory", id: id.0 })?.handle;
        let (_, chain) = chain_of(&self.objects, &mut self.chains, id, "memory")?;
        chain.top(&mut self.report, &self.position).write_memory(vk::DeviceMemory::from_raw(memory), offset, bytes)
    }

    /// A [`Class::Early`] call has been replayed by the time that the trace says what became of it.
    fn note_outcome(&mut self, call: u64, command: Command, result: Option<vk::Result>) {
        let name = command.name();
        match result {
            None => self.report.warn(format_args!("call {call} ({name}) never returned in capture: the program crashed or was killed in it. It ends normally in this replay")),
            // Windows come and go, and a present still does its waits.
            Some(result) if command == Command::QueuePresentKHR && result != vk::Result::ERROR_DEVICE_LOST => {}
            Some(result) if result.as_raw() < 0 => {
                let result = result_name(result);
                self.report.warn(format_args!("call {call} ({name}) failed with {result} in capture, and succeeds in this replay"));
            }
            Some(_) => {}
        }
    }

    fn device_call(&mut self, call: &Call<'_>) -> Result<()> {
        let (command, def) = (call.command, call.command.def());
        let first = Id(*call.words.first().ok_or(Malformed::Short)?);
        if command == Command::DestroyDevice && first == Id::NULL {
            return Ok(());
        }
        let (owner, chain) = chain_of(&self.objects, &mut self.chains, first, def.inputs[0].name)?;
        let gives_objects =
            matches!(command, Command::GetDeviceQueue | Command::GetDeviceQueue2 | Command::GetSwapchainImagesKHR);
        let is_claimed = call.implied || gives_objects || chain.shared.routes[command as usize] != 0;
        if def.class == Class::Query
            && !is_claimed
            && (call.returned || chain.shared.driver.table.get(command).is_none())
        {
            return Ok(());
        }
        let native = &mut self.native;
        match native.decode(call, &self.objects.of(owner)) {
            // Naming an object that is gone, or is another device's, harms nothing.
            // Pipeline binaries have no ids, as no pipeline of a trace is made from one.
            Err(Malformed::Object { field: "objectHandle" | "object" | "pipelineBinary", .. }) => return Ok(()),
            decoded => decoded?,
        }
        if def.class == Class::Query && !is_claimed && !can_ask_again(native) {
            return Ok(());
        }
        if failed(native) || gives_objects && native.outputs.is_empty() {
            return Ok(());
        }
        if command == Command::DestroyDevice {
            return self.destroy_device(owner);
        }
        let (mut args, mut top) = (*native.args, chain.top(&mut self.report, &self.position));
        top.captured = Some(native);
        // SAFETY: the decoder made the arguments for this command, and all that they lead to is in its arena.
        let decoded = unsafe { pass::Call::decoded(command, &mut args) };
        let returned = if call.implied { top.implied(decoded).map(|()| pass::SUCCESS) } else { top.forward(decoded) }?;
        if def.returns == Returns::Result {
            pass::check(command, returned)?;
        }
        if !call.returned {
            // The trace gives no id to what such a call makes, so nothing else would destroy it.
            if let Some((ty, handle)) = decoded.created() {
                top.destroy_as(ty, handle)?;
            }
            self.note_outcome(call.number, command, None);
        }
        if def.class == Class::Record { Ok(()) } else { self.track_objects(owner) }
    }

    /// Notes the objects that the call in hand made or ended.
    fn track_objects(&mut self, owner: Owner) -> Result<()> {
        let (native, objects) = (&self.native, &mut self.objects);
        let input = |ty| native.inputs.iter().find(|slot| slot.ty == ty).map_or(Id::NULL, |slot| slot.id);
        let parent = match native.command {
            Command::AllocateCommandBuffers => input(ObjectType::COMMAND_POOL),
            Command::AllocateDescriptorSets => input(ObjectType::DESCRIPTOR_POOL),
            Command::GetSwapchainImagesKHR => input(ObjectType::SWAPCHAIN_KHR),
            Command::ResetDescriptorPool => {
                objects.remove_children(input(ObjectType::DESCRIPTOR_POOL));
                Id::NULL
            }
            _ => Id::NULL,
        };
        for (slot, handle) in native.output_handles() {
            let object = Object { handle, ty: slot.ty, owner };
            match native.command.def().class {
                _ if object.handle == 0 => {
                    return Err(Error::failed("the driver gave no object where it did in capture"));
                }
                Class::Query => objects.insert_or_update(slot.id, object, parent)?,
                _ => objects.insert(slot.id, object, parent)?,
            }
        }
        destroyed(native).for_each(|slot| objects.remove(slot.id));
        Ok(())
    }
}

impl Drop for Replayer {
    fn drop(&mut self) {
        // After a panic the passes may be in any state. After an error, the first has been reported.
        if !std::thread::panicking() {
            let _ = self.rewind().and(self.destroy_kept_devices());
        }
    }
}

/// The device that owns an object, ready for a new call.
#[inline]
fn chain_of<'a>(
    objects: &Objects,
    chains: &'a mut [Option<Chain>],
    id: Id,
    field: &'static str,
) -> Result<(Owner, &'a mut Chain)> {
    let found =
        objects.get(id).and_then(|object| Some((object.owner, chains.get_mut(object.owner as usize)?.as_mut()?)));
    let (owner, chain) = found.ok_or(Malformed::Object { field, id: id.0 })?;
    chain.shared.arena.reset();
    Ok((owner, chain))
}

//! Reads the devices, and writes the calls that bring a replay to the tracked state.

mod commands;
mod images;
mod memory;
mod moves;
mod multisample;
mod objects;
mod queries;
mod sets;
mod sharing;
mod sparse;
mod structures;
mod sync;
pub mod upload;

use ash::vk::{self, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_formats::container::Writer;
use vkreplay_formats::{Id, Record};

use self::objects::Cast;
use self::upload::Staging;
use crate::driver::{Driver, Error};
use crate::plan::{Need, Plan};
use crate::script::{Out, Script};
use crate::tracker::Tracker;
use crate::tracker::objects::{Key, Object};
use crate::tracker::state::State;
use crate::vulkan::{Lane, Live, Port, Vk};

/// Writes a snapshot of everything that `tracker` has found live, up to and including [`Record::SnapshotEnd`].
///
/// The devices must have been given all the tracked work that is ready and none that is not, and nothing else may use
/// their queues or destroy their objects meanwhile. They are left as they were found.
pub fn take(tracker: &mut Tracker, driver: &mut dyn Driver, writer: &mut Writer) -> Result<Plan, Error> {
    let tracker = tracker.settled();
    let mut script = Script::new(writer, tracker.objects.id_limit());
    let mut plan =
        Plan { devices: tracker.devices.clone(), buffers: tracker.descriptors.buffers.clone(), ..Plan::default() };
    let recordings = commands::usable(tracker);
    let cast = Cast::new(tracker, &recordings, &mut script);
    cast.create(&mut script, &mut plan)?;
    for (key, device) in cast.live().filter(|(_, object)| object.ty == ObjectType::DEVICE) {
        let facts = tracker.devices.get(device.id).cloned().unwrap_or_default();
        let (live, out) = (Vk::new(Live(driver), device.id, facts.clone()), Vk::new(&mut script, device.id, facts));
        let (live_lanes, lanes, staging, readback) = Default::default();
        let mut restorer = Restorer {
            tracker,
            cast: &cast,
            plan: &mut plan,
            device: key,
            live,
            out,
            live_lanes,
            lanes,
            staging,
            readback,
            windows: Default::default(),
            stored: Default::default(),
        };
        restorer.restore()?;
    }
    commands::record(&cast, &recordings, &mut script, &mut plan)?;
    cast.destroy_dead(&mut script)?;
    commands::submit_backlog(tracker, &mut script, &mut plan)?;
    (&mut script).section(Need::Always);
    script.write(Record::SnapshotEnd)?;
    (plan.sections, plan.id_limit) = (script.sections, script.next_id);
    Ok(plan)
}

/// Restores the state of one device's objects, once they exist.
struct Restorer<'a, 'w> {
    tracker: &'a Tracker,
    cast: &'a Cast<'a>,
    plan: &'a mut Plan,
    device: Key,
    live: Vk<Live<'a>>,
    out: Out<'a, 'w>,
    /// One for each queue family that the program has a queue of. The first does the copying.
    live_lanes: Vec<Lane>,
    lanes: Vec<Lane>,
    /// In the trace, and on the device.
    staging: Staging,
    readback: Staging,
    /// The buffers on the device that mapped allocations are copied through, where one can be had.
    windows: FxHashMap<Id, Option<u64>>,
    /// The stretches of each allocation that are stored as bytes, in order.
    stored: FxHashMap<Key, Vec<sharing::Stretch>>,
}

impl<'a> Restorer<'a, '_> {
    /// The device's live objects, oldest first.
    fn objects(&self) -> impl Iterator<Item = (Key, &'a Object)> + use<'a> {
        let device = self.device;
        self.cast.live().filter(move |(_, object)| object.device == device)
    }

    fn queues(&self) -> Vec<(u32, Id, Key)> {
        let queue = |(key, object): (Key, &Object)| match object.state {
            State::Queue { family } => Some((family, object.id, key)),
            _ => None,
        };
        self.objects().filter_map(queue).collect()
    }

    fn family_flags(&self, family: u32) -> vk::QueueFlags {
        self.out.facts.families.get(family as usize).copied().unwrap_or_default()
    }

    fn section(&mut self, need: Need) {
        self.out.port.section(need);
    }

    fn restore(&mut self) -> Result<(), Error> {
        let everyone = Need::Exists(self.device);
        self.section(everyone);
        self.open_lanes();
        let helpers = (self.live.take_created(), self.out.take_created());
        self.settle();
        self.repeat_descriptor_calls();
        self.choose_stored_bytes();
        if self.lanes.is_empty() {
            // With no queue nothing has ever run, so only the host can have written anything.
            self.restore_memory();
        } else {
            self.bind_sparse_memory();
            self.acquire_images();
            self.restore_layouts_alone();
            if self.live.port.0.keeps_places(self.live.id) {
                self.restore_images();
                self.restore_memory();
            } else {
                // The bytes under an image are not its own here, so they must not come after it.
                self.restore_memory();
                self.restore_images();
            }
            self.restore_buffer_owners();
            self.rebuild_structures();
            self.restore_queries();
            self.signal_semaphores();
        }
        self.set_events();
        self.restore_sets();
        self.section(everyone);
        self.live.destroy(helpers.0);
        self.out.destroy(helpers.1);
        self.live.check().and(self.out.check())
    }

    fn open_lanes(&mut self) {
        let mut queues = self.queues();
        queues.iter().for_each(|(_, _, key)| self.plan.link(Need::Exists(self.device), Need::Exists(*key)));
        let rank = |family| {
            [vk::QueueFlags::GRAPHICS, vk::QueueFlags::COMPUTE].map(|can| !self.family_flags(family).contains(can))
        };
        queues.sort_by_key(|(family, _, _)| (rank(*family), *family));
        queues.dedup_by_key(|(family, _, _)| *family);
        for (family, queue, _) in queues {
            self.live_lanes.push(self.live.lane(family, queue));
            self.lanes.push(self.out.lane(family, queue));
        }
        self.open_staging();
    }
}

//! Reads the devices, and writes the calls that bring a replay to the tracked state.

mod commands;
mod images;
mod memory;
mod overwritten;
mod queries;
mod reading;
mod restorer;
mod selection;
mod sets;
mod sharing;
mod sparse;
mod structures;
mod sync;

use ash::vk::{self, ObjectType};
use vkreplay_formats::Record;
use vkreplay_formats::container::Writer;

use self::restorer::Restorer;
use self::selection::Selection;
use crate::driver::{Driver, Error};
use crate::need::Need;
use crate::plan::Plan;
use crate::tracker::Tracker;
use crate::vulkan::device::{Destination, Device};
use crate::vulkan::trace::CallWriter;

/// Writes a snapshot of everything that `tracker` has found live, up to and including [`Record::SnapshotEnd`].
///
/// The devices must have been given all the tracked work that is ready and none that is not, and nothing else may use
/// their queues or destroy their objects meanwhile. They are left as they were found.
pub fn take(tracker: &mut Tracker, driver: &mut dyn Driver, writer: &mut Writer) -> Result<Plan, Error> {
    let tracker = tracker.up_to_date();
    let mut trace = CallWriter::new(writer, tracker.objects.id_limit());
    let mut plan =
        Plan { devices: tracker.devices.clone(), buffers: tracker.descriptors.buffers.clone(), ..Plan::default() };
    let recordings = commands::usable(tracker);
    let selection = Selection::new(tracker, &recordings.dead, &mut trace);
    selection.create(&mut trace, &mut plan)?;
    let devices = Vec::from_iter(selection.live().filter(|(_, object)| object.ty == ObjectType::DEVICE));
    // One device may still be writing what another shares with it.
    for &(key, device) in devices.iter().filter(|_| devices.len() > 1) {
        let facts = tracker.devices.get(device.id).cloned().unwrap_or_default();
        let live = Device::new(&mut *driver as &mut dyn Driver, device.id, facts.clone());
        Restorer::new(&selection, &mut plan, key, live, Device::new(&mut trace, device.id, facts)).drain_queues()?;
    }
    for (key, device) in devices {
        let facts = tracker.devices.get(device.id).cloned().unwrap_or_default();
        let live = Device::new(&mut *driver as &mut dyn Driver, device.id, facts.clone());
        Restorer::new(&selection, &mut plan, key, live, Device::new(&mut trace, device.id, facts)).restore()?;
    }
    commands::record(&selection, &recordings, &mut trace, &mut plan)?;
    selection.destroy_dead(&mut trace)?;
    commands::submit_backlog(tracker, &mut trace, &mut plan)?;
    (&mut trace).section(Need::Always);
    trace.write(Record::SnapshotEnd)?;
    (plan.sections, plan.id_limit) = (trace.sections, trace.next_id);
    Ok(plan)
}

impl Restorer<'_, '_> {
    fn restore(&mut self) -> Result<(), Error> {
        let everyone = Need::Exists(self.device);
        self.section(everyone);
        self.open_queues();
        let helpers = (self.live.take_created(), self.out.take_created());
        self.wait_for_device();
        self.repeat_descriptor_calls();
        self.repeat_heap_descriptors();
        self.choose_structures();
        self.choose_stored_bytes();
        if self.queues.is_empty() {
            // With no queue nothing has ever run, so only the host can have written anything.
            self.restore_memory();
        } else {
            self.bind_sparse_memory();
            self.acquire_images();
            self.restore_layouts_alone();
            if self.keeps_places {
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
        self.live.destroy_all(helpers.0);
        self.out.destroy_all(helpers.1);
        self.live.check().and(self.out.check())
    }

    fn open_queues(&mut self) {
        let mut queues = self.program_queues();
        queues.iter().for_each(|(_, _, key)| self.plan.link(Need::Exists(self.device), Need::Exists(*key)));
        let rank = |family| {
            [vk::QueueFlags::GRAPHICS, vk::QueueFlags::COMPUTE].map(|can| !self.family_flags(family).contains(can))
        };
        queues.sort_by_key(|(family, _, _)| (rank(*family), *family));
        queues.dedup_by_key(|(family, _, _)| *family);
        for (family, queue, _) in queues {
            self.live_queues.push(self.live.queue(family, queue));
            self.queues.push(self.out.queue(family, queue));
        }
        self.open_staging();
    }
}

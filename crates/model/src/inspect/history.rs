//! The changes to one descriptor. A first pass over the trace finds where it lives, and a second watches that place.

use ash::vk::ObjectType;
use vkreplay_formats::Id;

use super::bound::{Bound, Heaps, Holder};
use super::describe::{Describer, Placed};
use super::heaps::{HeapDraw, Spot, Target};
use super::query::Slot;
use super::report::{History, SetSource};
use crate::object::{Obj, Place};
use crate::recording::Supply;
use crate::state::Set;
use vkreplay_state::set::step;

/// Where a descriptor lives, in terms that hold from one pass to the next.
#[derive(Clone)]
pub(super) enum Home {
    Set { id: Id, created: Place },
    Memory(Placed),
    Heap(Box<Spot>),
}

pub(super) enum Found {
    /// Push descriptors, immutable samplers, and mapped data and addresses need no other pass.
    History(History),
    Home(Home),
}

/// The slot that a set keeps an element in: an inline uniform block has one for each word.
fn aligned(slot: Slot, set: &Set) -> Option<Slot> {
    let binding =
        set.layout.binding(slot.binding).filter(|binding| slot.element < binding.count_in_set(set.variable_count))?;
    Some(Slot { element: slot.element - slot.element % step(binding.ty), ..slot })
}

/// `None` if the draw has no such descriptor.
pub(super) fn find(
    slot: Slot,
    (bound, heaps): (&Bound, &Heaps),
    command_buffer: &Obj,
    describer: &Describer,
) -> Option<Found> {
    if let Some(draw) = HeapDraw::new(describer, bound, heaps, command_buffer) {
        return Some(match draw.find(slot)? {
            Target::Heap(spot) => Found::Home(Home::Heap(spot)),
            Target::Other(report) => {
                let mut history = History::default();
                history.push(report.written_by.or(bound.shaders_bound_by)?, Some(*report));
                Found::History(history)
            }
        });
    }
    let (_, set) = bound.usable().find(|(number, _)| *number == slot.set)?;
    Some(match &set.holder {
        Holder::Set(object, _) => {
            aligned(slot, describer.state.set(object)?)?;
            Found::Home(Home::Set { id: object.id, created: object.created })
        }
        Holder::Pushed(contents, pushes) => {
            let (mut contents, mut watch) = (Set::new(contents.layout.clone(), 0), Watch::new(slot, None));
            aligned(slot, &contents)?;
            for (bind, place) in pushes {
                let Supply::Push(writes) = &bind.supply else { continue };
                writes.iter().for_each(|write| contents.write(write, &(*place).into()));
                watch.look_in_set(&contents, SetSource::Push, *place, describer);
            }
            Found::History(watch.history)
        }
        Holder::Buffer(_) | Holder::EmbeddedSamplers => {
            let layout = set.layout_object(slot.set)?;
            let binding = layout.set_layout()?.binding(slot.binding).filter(|binding| slot.element < binding.count)?;
            match describer.descriptor_buffer(set, command_buffer) {
                Some((buffer, offset)) => Found::Home(Home::Memory(Placed::new(buffer, offset, layout, binding)?)),
                None => Found::History(History::default()),
            }
        }
    })
}

pub(super) struct Watch {
    slot: Slot,
    home: Option<Home>,
    /// Tells the latest change from the next: a call's number, the tick of a write to memory, or a hash of a heap's bytes.
    version: Option<u64>,
    pub history: History,
}

impl Watch {
    pub fn new(slot: Slot, home: Option<Home>) -> Self {
        Self { slot, home, version: None, history: History::default() }
    }

    /// Notes what the descriptor holds, if the call at `now` has changed it.
    pub fn look(&mut self, now: Place, describer: &Describer) {
        let objects = &describer.state.objects;
        let again = |ty, id, created| objects.get(ty, id).filter(|object| object.created == created);
        match &mut self.home {
            Some(Home::Set { id, created }) => {
                if let Some(set) =
                    again(ObjectType::DESCRIPTOR_SET, *id, *created).and_then(|set| describer.state.set(set))
                {
                    self.look_in_set(set, SetSource::Set, now, describer);
                }
            }
            Some(Home::Memory(placed)) => {
                let memory = &placed.region.memory;
                let Some(memory) = again(ObjectType::DEVICE_MEMORY, memory.id, memory.created) else { return };
                let Some(buffer) = again(ObjectType::BUFFER, placed.buffer.id, placed.buffer.created) else { return };
                (placed.region.memory, placed.buffer) = (memory.clone(), buffer.clone());
                let slot =
                    Slot { element: self.slot.element - self.slot.element % step(placed.binding.ty), ..self.slot };
                let origins = placed.parts(slot.element).filter_map(|part| describer.memory.origin(&part));
                let version = origins.map(|origin| origin.tick).max();
                if std::mem::replace(&mut self.version, version) != version {
                    self.history.push(now, describer.placed(slot, placed));
                }
            }
            Some(Home::Heap(spot)) => {
                for cell in spot.cells_mut() {
                    let memory = &cell.region.memory;
                    let Some(memory) = again(ObjectType::DEVICE_MEMORY, memory.id, memory.created) else { return };
                    let Some(buffer) = again(ObjectType::BUFFER, cell.buffer.id, cell.buffer.created) else { return };
                    (cell.region.memory, cell.buffer) = (memory.clone(), buffer.clone());
                }
                spot.index_writer = None;
                let version = spot.version(describer);
                if std::mem::replace(&mut self.version, version) != version {
                    self.history.push(now, spot.describe(self.slot, describer));
                }
            }
            None => {}
        }
    }

    fn look_in_set(&mut self, set: &Set, source: SetSource, now: Place, describer: &Describer) {
        let Some((slot, binding)) = aligned(self.slot, set).zip(set.layout.binding(self.slot.binding)) else { return };
        let descriptor = set.get(slot.binding, slot.element);
        let version = descriptor.map(|descriptor| descriptor.stamp.place.call);
        if std::mem::replace(&mut self.version, version) != version {
            let mut report = descriptor.map(|descriptor| describer.descriptor(slot, binding, descriptor, None));
            report.iter_mut().for_each(|report| report.source = source);
            self.history.push(now, report);
        }
    }
}

//! Makes the opaque bytes of descriptor buffers anew.
//!
//! The program's buffers keep the captured bytes, and no shader reads them. Each time a command buffer chooses a set,
//! [`binding`] gives it an [`instance`] instead: room in a descriptor buffer of our own ([`heap`]), or a plain set
//! ([`sets`]). At [`submission`], the [`mirror`] says which bytes the set has by then, the [`dictionary`] says what
//! they describe, and the real descriptors are written where the real [`layouts`] have them.
//!
//! A plain set may not change once it is bound. So with plain sets, the calls of a command buffer are held, and
//! recorded when it is submitted.

mod alignment;
mod binding;
mod dictionary;
mod heap;
mod instance;
mod layouts;
mod mirror;
mod objects;
mod sets;
mod submission;
mod transfers;

use std::rc::Rc;

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::Class;

use self::binding::{Recording, SharedInstance};
use self::dictionary::Dictionary;
use self::heap::Heap;
use self::layouts::{Layout, Sizes};
use self::mirror::{Mirror, Place, Writer};
use self::sets::Sets;
use crate::buffers::Buffers;
use crate::device::DevicePlan;
use crate::pass::{Below, Pass, Structure, view};
use crate::recordings::{self, Recordings};
use crate::{Error, Result};

const EXTENSION: &str = "VK_EXT_descriptor_buffer";
const DESCRIPTOR_USAGE: vk::BufferUsageFlags = vk::BufferUsageFlags::from_raw(
    vk::BufferUsageFlags::RESOURCE_DESCRIPTOR_BUFFER_EXT.as_raw()
        | vk::BufferUsageFlags::SAMPLER_DESCRIPTOR_BUFFER_EXT.as_raw()
        | vk::BufferUsageFlags::PUSH_DESCRIPTORS_DESCRIPTOR_BUFFER_EXT.as_raw(),
);

type Limits<'a> = vk::PhysicalDeviceDescriptorBufferPropertiesEXT<'a>;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<DescriptorBuffers>> {
    if !plan.enables(EXTENSION) || !plan.fit.needs.mentions(EXTENSION) {
        return Ok(None);
    }
    let is_robust = is_robust(plan);
    let captured = plan.captured.chained::<view::PhysicalDeviceDescriptorBufferPropertiesEXT>().map(Structure::raw);
    let captured = captured.ok_or_else(|| Error::invalid("the trace does not say how large descriptors were"))?;
    let sizes = Sizes::new(&captured, is_robust);
    let features = plan.info.chained::<view::PhysicalDeviceDescriptorBufferFeaturesEXT>();
    let pushes = features.is_some_and(|it| it.descriptor_buffer_push_descriptors())
        && plan.fit.needs.used.iter().any(|name| name.starts_with("vkCmdPushDescriptorSet"));
    let offer = &plan.fit.offer;
    let has_them =
        offer.has_feature("descriptorBuffer") && (!pushes || offer.has_feature("descriptorBufferPushDescriptors"));
    let store = if has_them && !alignment::is_too_fine(plan) {
        let real: Limits = plan.real.chained();
        let heap = Heap::new(&real, is_robust, pushes);
        if heap.sizes != sizes {
            plan.report.adapt("descriptor buffers are laid out anew for this device's descriptor sizes");
        }
        if pushes {
            plan.enable_feature("descriptorBufferPushDescriptors");
        }
        Store::Heap(heap)
    } else {
        plan.disable(EXTENSION);
        plan.info.take::<view::PhysicalDeviceDescriptorBufferFeaturesEXT>();
        plan.report.adapt("descriptor buffers are lowered to descriptor sets");
        Store::Sets(Sets::default())
    };
    let types = plan.captured.memory.memory_types_as_slice().iter();
    let mappable = types.map(|ty| ty.property_flags.contains(vk::MemoryPropertyFlags::HOST_VISIBLE)).collect();
    Ok(Some(DescriptorBuffers { store, sizes, mappable, known: Known::default() }))
}

impl DescriptorBuffers {
    /// Whether the lower passes get descriptor sets in place of descriptor buffers.
    pub fn lowers_to_sets(&self) -> bool {
        matches!(self.store, Store::Sets(_))
    }
}

fn is_robust(plan: &mut DevicePlan<'_>) -> bool {
    let plain = plan.info.enabled_features();
    let features = plain.or_else(|| Some(plan.info.chained::<view::PhysicalDeviceFeatures2>()?.features()));
    features.is_some_and(|features| features.robust_buffer_access != 0)
}

/// Where the real descriptors go.
enum Store {
    Heap(Heap),
    Sets(Sets),
}

pub struct DescriptorBuffers {
    store: Store,
    /// The captured ones.
    sizes: Sizes,
    /// For each captured memory type.
    mappable: Vec<bool>,
    known: Known,
}

/// What the calls so far have told.
#[derive(Default)]
struct Known {
    buffers: Buffers,
    mirror: Mirror,
    dictionary: Dictionary,
    set_layouts: FxHashMap<vk::DescriptorSetLayout, Rc<Layout>>,
    set_layouts_made: u64,
    pipeline_layouts: FxHashMap<vk::PipelineLayout, Vec<Option<Rc<Layout>>>>,
    /// Pipeline layouts of our own, by the description that a call gave in place of one.
    described_layouts: FxHashMap<Vec<u64>, vk::PipelineLayout>,
    recordings: Recordings<Recording>,
    /// Large sets, which all command buffers share: by their buffer, then by address and layout.
    shared: FxHashMap<vk::Buffer, FxHashMap<(u64, u64), SharedInstance>>,
    submissions: u64,
    /// The mirror's clock when the host last signalled something.
    caught_up: u64,
}

impl Pass for DescriptorBuffers {
    fn claims(&self, command: Command) -> bool {
        let with_sets =
            command.def().class == Class::Record || command == Command::EndCommandBuffer || sets::follows(command);
        objects::follows(command)
            || recordings::follows(command)
            || binding::follows(command)
            || transfers::follows(command)
            || submission::follows(command)
            || matches!(self.store, Store::Sets(_)) && with_sets
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the caller's promise.
        unsafe {
            if recordings::follows(command)
                || command.def().class == Class::Record
                || command == Command::EndCommandBuffer
            {
                self.record(command, args, below)
            } else if submission::follows(command) {
                self.submit(command, args, below)
            } else {
                self.object_call(command, args, below)
            }
        }
    }

    unsafe fn implied_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the caller's promise.
        unsafe {
            if matches!(command, Command::GetDescriptorSetLayoutBindingOffsetEXT | Command::GetDescriptorEXT) {
                self.object_call(command, args, below)?;
            }
            below.implied_raw(command, args)
        }
    }

    fn write_memory(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<()> {
        below.write_memory(memory, offset, bytes)?;
        let (mirror, place) = (&mut self.known.mirror, Place { memory, offset });
        let is_watched = mirror.watched_part(place, bytes.len() as u64).is_some();
        mirror.write(place, bytes, Writer::Host, is_watched, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        // SAFETY: the device is idle, and nothing comes after this.
        unsafe {
            for layout in self.known.described_layouts.values() {
                below.destroy_raw(Command::DestroyPipelineLayout, *layout)?;
            }
            match &mut self.store {
                Store::Heap(heap) => heap.spans.destroy(below.driver()),
                Store::Sets(sets) => sets.destroy(below)?,
            }
        }
        Ok(())
    }
}

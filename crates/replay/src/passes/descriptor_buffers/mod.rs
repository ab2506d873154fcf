//! Translates the opaque descriptors in descriptor buffers for the real device.
//!
//! The program's buffers keep the captured bytes, and no shader reads them. Each time a command buffer binds a set,
//! [`binding`] gives it an [`instance`] instead: room in a descriptor buffer of our own ([`heap`]), or a plain set
//! ([`sets`]). At [`submission`], the [mirror](super::moved::mirror) says which bytes the set has by then, the [`dictionary`] says what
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
mod objects;
mod recording;
mod sets;
mod state;
mod submission;

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::schema::{Class, EnumId};
use vkreplay_state::opaque::Sizes;

use self::heap::Heap;
use self::sets::Sets;
pub use self::state::DescriptorBuffers;
use self::state::{Known, Store};
use crate::pass::{Below, Call, Issuer, Pass, Structure, view};
use crate::passes::moved::mirror::{Place, Writer};
use crate::passes::moved::transfers;
use crate::setup::DevicePlan;
use crate::workarounds::Workaround;
use crate::{Error, Result, recordings};

const EXTENSION: &str = "VK_EXT_descriptor_buffer";
const PUSHES: [Command; 4] = [
    Command::CmdPushDescriptorSet,
    Command::CmdPushDescriptorSet2,
    Command::CmdPushDescriptorSetWithTemplate,
    Command::CmdPushDescriptorSetWithTemplate2,
];

type Limits<'a> = vk::PhysicalDeviceDescriptorBufferPropertiesEXT<'a>;

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<DescriptorBuffers>> {
    if !plan.enables(EXTENSION) || !plan.fit.needs.mentions(EXTENSION) {
        return Ok(None);
    }
    let is_robust = is_robust(plan);
    let captured = plan.captured.chained::<view::PhysicalDeviceDescriptorBufferPropertiesEXT>();
    let captured = captured.ok_or_else(|| Error::invalid("the trace does not say how large descriptors were"))?;
    let sizes = Sizes::new(captured, is_robust);
    let features = plan.info.chained::<view::PhysicalDeviceDescriptorBufferFeaturesEXT>();
    let pushes = features.is_some_and(|it| it.descriptor_buffer_push_descriptors())
        && PUSHES.iter().any(|command| plan.fit.needs.uses(*command));
    let offer = &plan.fit.offer;
    let has_them =
        offer.has_feature("descriptorBuffer") && (!pushes || offer.has_feature("descriptorBufferPushDescriptors"));
    let store = if has_them && !alignment::has_misaligned_descriptor(plan) {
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
    let all_stages = all_stages(plan);
    Ok(Some(DescriptorBuffers { store, sizes, mappable, all_stages, known: Known::default() }))
}

fn all_stages(plan: &DevicePlan<'_>) -> vk::ShaderStageFlags {
    if !plan.works_around(Workaround::NameStagesOfDescriptorBuffers) {
        return vk::ShaderStageFlags::ALL;
    }
    let is_enabled = |name: &&str| *name == "VK_VERSION_1_0" || plan.enables(name) && plan.real.offers(name);
    let stages = EnumId::ShaderStageFlagBits.def().values.iter().filter(|stage| stage.value.count_ones() == 1);
    let known = stages.filter(|stage| stage.providers.is_empty() || stage.providers.iter().any(is_enabled));
    vk::ShaderStageFlags::from_raw(known.fold(0, |all, stage| all | stage.value as u32))
}

fn is_robust(plan: &mut DevicePlan<'_>) -> bool {
    let plain = plan.info.enabled_features();
    let features = plain.or_else(|| Some(plan.info.chained::<view::PhysicalDeviceFeatures2>()?.features()));
    features.is_some_and(|features| features.robust_buffer_access != 0)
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
            || self.lowers_to_sets() && with_sets
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let command = call.command();
        if recordings::follows(command) || command.def().class == Class::Record || command == Command::EndCommandBuffer
        {
            self.record(call, below)
        } else if submission::follows(command) {
            self.submit(call, below)
        } else {
            self.object_call(call, below)
        }
    }

    fn implied(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
        if let Call::GetDescriptorSetLayoutBindingOffsetEXT(_) | Call::GetDescriptorEXT(_) = call {
            self.object_call(call, below)?;
        }
        below.implied(call)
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

    fn device_wrote(
        &mut self,
        memory: vk::DeviceMemory,
        offset: u64,
        bytes: &[u8],
        below: &mut Below<'_>,
    ) -> Result<bool> {
        let has_changed = self.known.mirror.take_in(Place { memory, offset }, bytes, below)?;
        Ok(below.device_wrote(memory, offset, bytes)? || has_changed)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.known.described_layouts.values().try_for_each(|layout| below.destroy(*layout))?;
        match &mut self.store {
            Store::Heap(heap) => heap.spans.destroy(below.driver()),
            Store::Sets(sets) => sets.destroy(below)?,
        }
        Ok(())
    }
}

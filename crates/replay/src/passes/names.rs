//! Gives the driver and the tools above it the names of those objects that are the driver's own.
//!
//! A higher pass may hand out handles of its own, as for memory on another device. The driver would take such a handle
//! for a pointer, so a name goes down only for an object that is known to have come from there.

use ash::vk::{Handle, ObjectType};
use rustc_hash::FxHashSet;
use vkreplay_formats::Command;
use vkreplay_formats::schema::{EnumId, Ty};

use crate::Result;
use crate::pass::{Below, Call, Pass, SUCCESS};
use crate::setup::DevicePlan;

/// No pass has handles of its own for these. Some are made straight on the driver, where this pass does not see it.
const ALWAYS_THE_DRIVERS: [ObjectType; 9] = [
    ObjectType::BUFFER,
    ObjectType::COMMAND_BUFFER,
    ObjectType::DEVICE,
    ObjectType::FRAMEBUFFER,
    ObjectType::IMAGE,
    ObjectType::IMAGE_VIEW,
    ObjectType::PIPELINE,
    ObjectType::RENDER_PASS,
    ObjectType::SAMPLER,
];

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let needs = &plan.fit.needs;
    // Only the types that the trace names are followed: descriptor sets come and go by the thousand.
    let has_markers = needs.uses(Command::DebugMarkerSetObjectNameEXT);
    let named = EnumId::ObjectType.def().values.iter().filter(|ty| has_markers || needs.used.contains(ty.name));
    let types = named.map(|ty| ObjectType::from_raw(ty.value as i32)).filter(|ty| !ALWAYS_THE_DRIVERS.contains(ty));
    Some(Box::new(Names { types: types.collect(), made: FxHashSet::default() }))
}

struct Names {
    types: Vec<ObjectType>,
    /// What the driver has made of those types. A handle of an object that is gone is never named.
    made: FxHashSet<(ObjectType, u64)>,
}

impl Pass for Names {
    fn claims(&self, command: Command) -> bool {
        let gives_one =
            command.def().outputs.iter().any(|it| matches!(it.ty, Ty::Handle(ty) if self.types.contains(&ty)));
        command == Command::SetDebugUtilsObjectNameEXT || gives_one
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        fn key<H: Handle>(handle: H) -> (ObjectType, u64) {
            (H::TYPE, handle.as_raw())
        }
        if let Call::SetDebugUtilsObjectNameEXT(name) = call {
            let (ty, handle) = (name.name_info().object_type(), name.name_info().object_handle().as_raw());
            let is_drivers = handle != 0 && ALWAYS_THE_DRIVERS.contains(&ty) || self.made.contains(&(ty, handle));
            return if is_drivers && below.has(call.command()) { below.forward(call) } else { Ok(SUCCESS) };
        }
        let returned = below.forward(call)?;
        match call {
            Call::AllocateDescriptorSets(it) => self.made.extend(it.descriptor_sets().iter().map(key)),
            Call::CreateShadersEXT(it) => self.made.extend(it.shaders().iter().map(key)),
            Call::GetDeviceQueue(it) => _ = self.made.insert(key(it.queue())),
            Call::GetDeviceQueue2(it) => _ = self.made.insert(key(it.queue())),
            _ => self.made.extend(call.created()),
        }
        Ok(returned)
    }
}

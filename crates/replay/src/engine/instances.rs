//! The captured instances and physical devices. Their calls ask what the trace already answers, or make what replay
//! does without, such as surfaces and debug callbacks.

use std::ffi::CString;
use std::rc::Rc;

use ash::vk::{self, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_formats::codec::native::NativeCall;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{self, List, Source, Text, view};
use vkreplay_formats::{Call, Id, Malformed};

use super::objects::Objects;
use super::outcome::destroyed;
use super::table::{NO_DEVICE, Object};
use crate::setup::{CapturedDevice, CapturedInstance};
use crate::{Result, driver};

#[derive(Default)]
pub struct Instances {
    instances: FxHashMap<Id, Instance>,
    physical: FxHashMap<Id, CapturedDevice>,
}

pub struct Instance {
    pub captured: CapturedInstance,
    /// Made when the program creates its first device: many instances only look around.
    pub real: Option<Rc<driver::Instance>>,
}

fn is_physical(id: Id, objects: &Objects) -> bool {
    objects.get(id).is_some_and(|object| object.ty == ObjectType::PHYSICAL_DEVICE)
}

impl Instances {
    /// Takes in a call that succeeded. `native` has ids for handles.
    pub fn observe(&mut self, call: &Call<'_>, native: &NativeCall, objects: &mut Objects) -> Result<()> {
        let first = native.dispatched_on();
        match native.view() {
            typed::Call::CreateInstance(create) if !native.outputs.is_empty() => {
                let instance = Instance { captured: captured_instance(create.create_info()), real: None };
                self.instances.insert(native.outputs[0].id, instance);
            }
            typed::Call::DestroyInstance(_) => {
                self.physical.retain(|id, _| objects.parent(*id) != first);
                self.instances.remove(&first);
            }
            _ if call.implied && is_physical(first, objects) => self.physical.entry(first).or_default().learn(call)?,
            _ => {}
        }
        let parent = [first, objects.parent(first)].into_iter().find(|id| self.instances.contains_key(id));
        for slot in &native.outputs {
            let object = Object { handle: slot.id.0.into(), ty: slot.ty, owner: NO_DEVICE };
            match call.command.def().class {
                Class::Create => objects.insert(slot.id, object, parent.unwrap_or_default())?,
                _ => objects.insert_or_update(slot.id, object, parent.unwrap_or_default())?,
            }
        }
        for slot in destroyed(native) {
            if objects.get(slot.id).is_some_and(|object| object.ty == slot.ty) {
                objects.remove(slot.id);
            }
        }
        Ok(())
    }

    /// A physical device's instance, and what the device said of itself.
    pub fn of_physical(&mut self, id: Id, objects: &Objects) -> Result<(&mut Instance, &CapturedDevice)> {
        let instance = self.instances.get_mut(&objects.parent(id)).filter(|_| is_physical(id, objects));
        let instance = instance.ok_or(Malformed::Object { field: "physicalDevice", id: id.0 })?;
        Ok((instance, self.physical.entry(id).or_default()))
    }
}

fn captured_instance<S: Source>(info: view::InstanceCreateInfo<S>) -> CapturedInstance {
    let extensions = names(info.enabled_extension_names());
    let unnamed = CapturedInstance { api_version: vk::API_VERSION_1_0, extensions, ..CapturedInstance::default() };
    let Some(application) = info.application_info() else { return unnamed };
    let text = |text: Text<S>| CString::new(text.bytes()).unwrap_or_default();
    CapturedInstance {
        application: text(application.application_name()),
        application_version: application.application_version(),
        engine: text(application.engine_name()),
        engine_version: application.engine_version(),
        api_version: application.api_version().max(vk::API_VERSION_1_0),
        ..unnamed
    }
}

pub fn names<S: Source>(list: List<S, Text>) -> Vec<String> {
    list.iter().filter(|name| !name.is_null()).map(|name| name.to_string()).collect()
}

//! Calls on instances and physical devices. Only `vkCreateDevice` reaches the driver: the others ask what the trace
//! already answers, or make what replay does without, such as surfaces and debug callbacks.

use std::ffi::CString;
use std::rc::Rc;

use ash::vk::{self, Handle, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_formats::codec::native::IdsAsHandles;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{self, List, Source, Text, view};
use vkreplay_formats::{Call, Id, Malformed};

use super::Replayer;
use super::chain::Chain;
use super::table::{NO_DEVICE, Object, Owner};
use crate::device::{CapturedDevice, DevicePlan};
use crate::setup::CapturedInstance;
use crate::{Error, Result, driver, passes};

/// Devices that may be alive at once.
const MOST_DEVICES: usize = 256;

#[derive(Default)]
pub struct Instances {
    instances: FxHashMap<Id, Instance>,
    physical: FxHashMap<Id, CapturedDevice>,
}

struct Instance {
    captured: CapturedInstance,
    /// Made when the program creates its first device: many instances only look around.
    real: Option<Rc<driver::Instance>>,
}

impl Replayer {
    pub(super) fn instance_call(&mut self, call: &Call<'_>) -> Result<()> {
        let (def, native) = (call.command.def(), &mut self.native);
        native.decode(call, &IdsAsHandles)?;
        let first = native.id_of_arg(0);
        if super::failed(native) {
            return Ok(());
        }
        match native.view() {
            typed::Call::CreateDevice(_) => return self.create_device(first),
            typed::Call::CreateInstance(create) if !native.outputs.is_empty() => {
                let instance = Instance { captured: captured_instance(create.create_info()), real: None };
                self.instances.instances.insert(native.outputs[0].id, instance);
            }
            typed::Call::DestroyInstance(_) => {
                self.instances.physical.retain(|id, _| self.objects.parent(*id) != first);
                self.instances.instances.remove(&first);
            }
            _ if call.implied && self.objects.get(first).is_some_and(|it| it.ty == ObjectType::PHYSICAL_DEVICE) => {
                self.instances.physical.entry(first).or_default().learn(call)?;
            }
            _ => {}
        }
        let is_instance = |id| self.instances.instances.contains_key(id);
        let candidates = [first, self.objects.parent(first)];
        let parent = candidates.iter().find(|id| is_instance(id)).copied().unwrap_or_default();
        for slot in &native.outputs {
            let object = Object { handle: slot.id.0.into(), ty: slot.ty, owner: NO_DEVICE };
            match def.class {
                Class::Create => self.objects.insert(slot.id, object, parent)?,
                _ => self.objects.insert_or_update(slot.id, object, parent)?,
            }
        }
        for slot in super::destroyed(native) {
            if self.objects.get(slot.id).is_some_and(|object| object.ty == slot.ty) {
                self.objects.remove(slot.id);
            }
        }
        Ok(())
    }

    fn create_device(&mut self, physical: Id) -> Result<()> {
        let is_physical = self.objects.get(physical).is_some_and(|object| object.ty == ObjectType::PHYSICAL_DEVICE);
        let instance = self.instances.instances.get_mut(&self.objects.parent(physical)).filter(|_| is_physical);
        let instance = instance.ok_or(Malformed::Object { field: "physicalDevice", id: physical.0 })?;
        let owner = self.chains.iter().position(Option::is_none).unwrap_or(self.chains.len());
        if owner == MOST_DEVICES {
            return Err(Malformed::Limit("devices that are alive at once").into());
        }
        let real = match &instance.real {
            Some(real) => real,
            None => {
                let wanted = self.screen.instance_extensions();
                instance.real.insert(self.setup.create_instance(&instance.captured, &wanted, &mut self.report)?)
            }
        };
        let captured = &*self.instances.physical.entry(physical).or_default();
        let real = self.setup.choose(real, captured, &self.options)?;
        let typed::Call::CreateDevice(create) = self.native.call() else { return Ok(()) };
        let info = create.create_info();
        let extensions = names(info.enabled_extension_names());
        let mut plan = DevicePlan {
            trace: &self.trace,
            options: &self.options,
            captured,
            captured_extensions: &extensions,
            real: &real,
            fit: self.setup.fit(&real),
            extensions: extensions.clone(),
            info,
            arena: &mut Default::default(),
            report: &mut self.report,
        };
        let chain = passes::plan(&mut plan, &self.screen, &self.alias_groups)?;
        if chain.len() > Chain::MOST_PASSES {
            return Err(Error::failed("this device needs more adaptations than can be combined"));
        }
        let driver = self.setup.create_device(&mut plan)?;
        if !self.device_names.contains(&real.name()) {
            self.device_names.push(real.name());
        }
        let id = self.native.outputs.first().map_or(Id::NULL, |slot| slot.id);
        let object = Object { handle: driver.api.handle().as_raw(), ty: ObjectType::DEVICE, owner: owner as Owner };
        self.chains.resize_with(self.chains.len().max(owner + 1), || None);
        self.chains[owner].insert(Chain::new(id, chain, driver)).start(&mut self.report, &self.position)?;
        if id.is_object() {
            self.objects.insert(id, object, Id::NULL)?;
        }
        self.report.verdict()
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

fn names<S: Source>(list: List<S, Text>) -> Vec<String> {
    list.iter().filter(|name| !name.is_null()).map(|name| name.to_string()).collect()
}

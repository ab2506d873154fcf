//! New objects, and the later calls that belong with them.

use ash::vk::{self, ObjectType as Type};
use vkreplay_formats::codec::value::Kind;
use vkreplay_formats::schema::{Class, Ty};
use vkreplay_formats::{Call, Command, Decoder, Id, StructId, Value};

use super::Tracker;
use super::image::Image;
use super::objects::{Key, Object, Saved};
use super::recording::Recording;
use super::state::State;
use crate::words::{OwnedCall, set, set_long, some_elements};

/// The handles that a call gives, in order.
fn outputs<'a>(command: Command, call: Value<'a>) -> Vec<Value<'a>> {
    let mut handles = Vec::new();
    for (_, output) in call.fields().skip(command.def().inputs.len()) {
        output.each_handle(&mut |handle| handles.push(handle));
    }
    handles
}

fn makes_pipelines(command: Command) -> bool {
    command.def().outputs.first().is_some_and(|output| output.ty == Ty::Handle(Type::PIPELINE))
}

impl Tracker {
    /// Takes in the objects that a call has created, or has handed out for the first time.
    pub(super) fn create(&mut self, call: &Call<'_>, value: Value<'_>) {
        match call.command {
            Command::AllocateDescriptorSets => self.allocate_sets(value),
            Command::AllocateCommandBuffers => self.allocate_command_buffers(value),
            command if makes_pipelines(command) => self.create_pipelines(call, value),
            command if matches!(command.def().class, Class::Create | Class::Query) => self.create_together(call, value),
            _ => {}
        }
    }

    /// Adds an object that a snapshot makes from its state alone.
    pub(super) fn add(&mut self, ty: Type, id: Id, owner: Key, state: State) -> Key {
        if let Some(earlier) = self.objects.key(id) {
            self.end(earlier);
        }
        self.clock += 1;
        let key = self.clock;
        let mut device = key * u64::from(ty == Type::DEVICE);
        if let Some(owner) = self.objects.get_mut(owner) {
            device = device.max(owner.device);
            if let State::Pool(pool) = &mut owner.state {
                pool.members.insert(key);
            }
        }
        self.objects.insert(key, Object { ty, id, died: None, owner, device, maker: key, calls: Vec::new(), state });
        key
    }

    fn allocate_command_buffers(&mut self, call: Value<'_>) {
        let info = call.get("pAllocateInfo");
        let is_secondary = info.get("level").i32() == vk::CommandBufferLevel::SECONDARY.as_raw();
        for id in call.get("pCommandBuffers").ids().filter(|id| id.is_object()) {
            self.add(Type::COMMAND_BUFFER, id, self.key(info.get("commandPool")), State::None);
            self.recordings.entry(id).insert_entry(Recording::default()).into_mut().is_secondary = is_secondary;
        }
    }

    /// Gives each pipeline a call of its own, so that one can be made without the rest of its batch.
    fn create_pipelines(&mut self, call: &Call<'_>, value: Value<'_>) {
        let (infos, Some(end)) = (value.get("pCreateInfos"), value.result().position()) else { return };
        let mut decoder = Decoder::default();
        for (index, id) in value.get("pPipelines").ids().enumerate().filter(|(_, id)| id.is_object()) {
            let mut words = some_elements(call.words, infos, &[index], end);
            words.extend([vk::Result::SUCCESS.as_raw() as u32, 2, id.0]);
            let single = Call { words: &words, ..*call };
            if let Ok(value) = decoder.decode(&single) {
                self.create_together(&single, value);
            }
        }
    }

    fn create_together(&mut self, call: &Call<'_>, value: Value<'_>) {
        let (command, mut made) = (call.command, outputs(call.command, value));
        made.retain(|handle| command.def().class == Class::Create || self.objects.key(handle.id()).is_none());
        if made.is_empty() {
            return;
        }
        let owner = match command {
            Command::GetSwapchainImagesKHR => self.key(value.get("swapchain")),
            Command::CreateInstance => 0,
            _ => value.fields().next().map_or(0, |(_, first)| self.key(first)),
        };
        let mut keys = Vec::new();
        for handle in made {
            let state = match command {
                Command::GetSwapchainImagesKHR => self.swapchain_image(owner),
                _ => State::new(command, value, |handle| self.key(handle)),
            };
            keys.push(self.add(handle.object_type().unwrap_or_default(), handle.id(), owner, state));
        }
        let mut calls = if command == Command::CreateDevice { self.take_description(owner) } else { Vec::new() };
        calls.push(self.objects.save(keys[0], without_hints(call, value), value));
        for key in &keys {
            if let Some(object) = self.objects.get_mut(*key) {
                (object.maker, object.calls) = (keys[0], std::mem::take(&mut calls));
            }
        }
        if command == Command::GetSwapchainImagesKHR {
            let images = value.get("pSwapchainImages").iter().map(|image| self.key(image)).collect();
            if let Some(Object { state: State::Pool(swapchain), .. }) = self.objects.get_mut(owner) {
                swapchain.images = images;
            }
        }
    }

    fn swapchain_image(&self, swapchain: Key) -> State {
        let mut decoder = Decoder::default();
        let image = self.objects.get(swapchain).and_then(|object| {
            let creation = decoder.decode(&self.objects.get(object.maker)?.calls.first()?.call.call()).ok()?;
            let index = creation.try_get("pSwapchains").and_then(|all| all.ids().position(|id| id == object.id));
            let infos = creation.try_get("pCreateInfo").or(creation.try_get("pCreateInfos"))?;
            let info = infos.at(index.unwrap_or(0));
            (info.kind() == Kind::Struct(StructId::SwapchainCreateInfoKHR)).then(|| Image::of_swapchain(info))
        });
        image.map_or(State::None, |image| State::Image(Box::new(image)))
    }

    /// The implied calls that describe a physical device just before a device is created on it.
    fn take_description(&mut self, physical: Key) -> Vec<Saved> {
        let Some(physical) = self.objects.get_mut(physical) else { return Vec::new() };
        let is_description = |saved: &mut Saved| {
            let command = saved.call.command;
            saved.call.implied && command != Command::GetPhysicalDeviceProperties && !command.name().contains("Enum")
        };
        physical.calls.extract_if(.., is_description).collect()
    }

    /// Keeps a call with the object that it is about, if a snapshot has to repeat it.
    pub(super) fn attach(&mut self, call: &Call<'_>, value: Value<'_>) {
        use Command::*;
        let command = call.command;
        let is_repeated = match command {
            UnmapMemory | UnmapMemory2 => false,
            MapMemory | MapMemory2 | SetDebugUtilsObjectNameEXT | SetDeviceMemoryPriorityEXT => true,
            GetBufferDeviceAddress | GetAccelerationStructureDeviceAddressKHR => true,
            GetRayTracingShaderGroupHandlesKHR | GetAccelerationStructureHandleNV => true,
            _ if call.implied && outputs(command, value).is_empty() => true,
            _ => return,
        };
        let saved = self.objects.save(self.clock, call.into(), value);
        let Some(subject) = saved.handles.last().and_then(|(_, key)| self.objects.get_mut(*key)) else { return };
        let is_same = |earlier: &Saved| earlier.call.command == command && earlier.call.words == saved.call.words;
        if subject.calls.iter().any(is_same) {
            return;
        }
        subject.calls.retain(|earlier| match command {
            UnmapMemory | UnmapMemory2 => !matches!(earlier.call.command, MapMemory | MapMemory2),
            MapMemory | MapMemory2 | SetDebugUtilsObjectNameEXT | SetDeviceMemoryPriorityEXT => {
                earlier.call.command != command
            }
            _ => true,
        });
        subject.calls.extend(is_repeated.then_some(saved));
    }
}

/// A creation without the objects that only make it quicker, which would otherwise have to be kept for it.
fn without_hints(call: &Call<'_>, value: Value<'_>) -> OwnedCall {
    let mut owned = OwnedCall::from(call);
    let words = &mut owned.words;
    if makes_pipelines(call.command) {
        let info = value.get("pCreateInfos").at(0);
        let hints = [value.try_get("pipelineCache"), value.try_get("deferredOperation")];
        hints.into_iter().flatten().for_each(|hint| set(words, hint, Id::NULL.0));
        set(words, info.get("basePipelineHandle"), Id::NULL.0);
        set(words, info.get("basePipelineIndex"), u32::MAX);
        let dropped = vk::PipelineCreateFlags::DERIVATIVE | vk::PipelineCreateFlags::FAIL_ON_PIPELINE_COMPILE_REQUIRED;
        let wide = info.chained(StructId::PipelineCreateFlags2CreateInfo).get("flags");
        set(words, info.get("flags"), info.get("flags").u32() & !dropped.as_raw());
        set_long(words, wide, wide.u64() & !u64::from(dropped.as_raw()));
    } else if matches!(call.command, Command::CreateSwapchainKHR | Command::CreateSharedSwapchainsKHR) {
        value.walk(&mut |_, field, old| {
            if field.name == "oldSwapchain" {
                set(words, old, Id::NULL.0);
            }
        });
    }
    owned
}

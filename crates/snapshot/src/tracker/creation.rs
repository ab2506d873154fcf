//! New objects, and the later calls that belong with them.

use ash::vk::{self, ObjectType as Type};
use vkreplay_formats::typed::{Call, Outgoing, Recorder, Structure, View, view};
use vkreplay_formats::{Call as EncodedCall, Command, Decoder, Id, Malformed, Value};
use vkreplay_state::objects::{dispatched_on, made, owner};

use super::tracked::Tracker;
use crate::objects::image::Image;
use crate::objects::saved::Saved;
use crate::objects::state::State;
use crate::objects::{Key, Object};
use crate::words::{OwnedCall, set, set_long, some_elements};

/// The members of a call that creates pipelines of any kind, as places in its words.
struct Pipelines<'a> {
    infos: Value<'a>,
    /// The handles of objects that only make the first creation quicker.
    hints: Vec<Value<'a>>,
    base_index: Value<'a>,
    flags: Value<'a>,
    wide_flags: Option<Value<'a>>,
}

impl<'a> Pipelines<'a> {
    fn of(call: Call<Value<'a>>) -> Option<Self> {
        macro_rules! read {
            ($call:ident $(, $hint:ident)?) => {{
                let first = $call.create_infos().at(0);
                let wide = first.chained::<view::PipelineCreateFlags2CreateInfo>();
                Self {
                    infos: $call.create_infos().value(),
                    hints: vec![
                        first.place_of(|it| it.base_pipeline_handle()),
                        $call.place_of(|it| it.pipeline_cache()),
                        $($call.place_of(|it| it.$hint()))?
                    ],
                    base_index: first.place_of(|it| it.base_pipeline_index()),
                    flags: first.place_of(|it| it.flags()),
                    wide_flags: wide.map(|wide| wide.place_of(|it| it.flags())),
                }
            }};
        }
        Some(match call {
            Call::CreateGraphicsPipelines(call) => read!(call),
            Call::CreateComputePipelines(call) => read!(call),
            Call::CreateRayTracingPipelinesKHR(call) => read!(call, deferred_operation),
            Call::CreateRayTracingPipelinesNV(call) => read!(call),
            _ => return None,
        })
    }
}

impl Tracker {
    /// Takes in the objects that a call has created, or has handed out for the first time.
    pub(super) fn create(&mut self, encoded: &EncodedCall<'_>, call: Call<Value<'_>>) {
        match call {
            Call::AllocateDescriptorSets(call) => self.allocate_sets(call),
            Call::AllocateCommandBuffers(call) => {
                let pool = self.key(call.allocate_info().command_pool());
                for id in call.command_buffers().iter().filter(|id| id.is_object()) {
                    self.add(Type::COMMAND_BUFFER, id, pool, State::None);
                }
            }
            _ => match Pipelines::of(call) {
                Some(pipelines) => self.create_pipelines(encoded, call, pipelines.infos),
                None => self.create_together(encoded, call),
            },
        }
    }

    /// Gives each pipeline a call of its own, so that one can be made without the rest of its batch.
    fn create_pipelines(&mut self, encoded: &EncodedCall<'_>, call: Call<Value<'_>>, infos: Value<'_>) {
        let (Some(end), mut decoder) = (call.value().result().position(), Decoder::default()) else { return };
        for pipeline in made(call, |_, _| false) {
            let mut words = some_elements(encoded.words, infos, &[pipeline.index], end);
            // The result, and an array of one handle.
            words.extend([vk::Result::SUCCESS.as_raw() as u32, 2, pipeline.id.0]);
            let single = EncodedCall { words: &words, ..*encoded };
            if let Ok(call) = decoder.typed(&single) {
                self.create_together(&single, call);
            }
        }
    }

    fn create_together(&mut self, encoded: &EncodedCall<'_>, call: Call<Value<'_>>) {
        let made = made(call, |_, id| self.objects.key(id).is_some());
        if made.is_empty() {
            return;
        }
        let owner = owner(call).or_else(|| dispatched_on(call)).map_or(0, |(_, id)| self.key(id));
        let mut keys = Vec::new();
        for new in made {
            let state = match call {
                Call::GetSwapchainImagesKHR(_) => self.swapchain_image(owner).unwrap_or_default(),
                _ => State::new(call, new.index, |id| self.key(id)),
            };
            keys.push(self.add(new.ty, new.id, owner, state));
        }
        let mut calls = if let Call::CreateDevice(_) = call { self.take_description(owner) } else { Vec::new() };
        calls.push(self.objects.save(keys[0], without_hints(encoded, call), call.value()));
        for key in &keys {
            if let Some(object) = self.objects.get_mut(*key) {
                (object.maker, object.calls) = (keys[0], std::mem::take(&mut calls));
            }
        }
        if let Call::GetSwapchainImagesKHR(call) = call {
            let images = call.swapchain_images().iter().map(|image| self.key(image)).collect();
            if let Some(Object { state: State::Pool(swapchain), .. }) = self.objects.get_mut(owner) {
                swapchain.images = images;
            }
        }
    }

    /// A `vkCreateAccelerationStructure2KHR` in its older form, which names the buffer that the structure depends on.
    pub(super) fn with_buffer(&self, encoded: &EncodedCall<'_>) -> Result<Option<OwnedCall>, Malformed> {
        let mut decoder = Decoder::default();
        let Call::CreateAccelerationStructure2KHR(call) = decoder.typed(encoded)? else { return Ok(None) };
        let (info, range, made) =
            (call.create_info(), call.create_info().address_range(), call.acceleration_structure());
        // Of several buffers, only some may have the usage.
        let storage = u64::from(vk::BufferUsageFlags::ACCELERATION_STRUCTURE_STORAGE_KHR.as_raw());
        let mut holders = self.descriptors.buffers.holding(range.address(), range.size());
        let holder = holders.find(|it| self.objects.buffer(it.key).is_some_and(|buffer| buffer.usage & storage != 0));
        let found = holder.filter(|_| made.is_object()).and_then(|it| Some((self.objects.get(it.key)?.id, it.offset)));
        let Some((buffer, offset)) = found else { return Ok(None) };
        let older = vk::AccelerationStructureCreateInfoKHR::default().create_flags(info.create_flags()).ty(info.ty());
        let older = older.buffer(vk::Handle::from_raw(buffer.0.into())).offset(offset).size(range.size());
        let mut recorder = Recorder::new(call.device());
        recorder.create_acceleration_structure_khr(&older)?;
        let mut owned = recorder.calls().next().map(|call| OwnedCall::from(&call));
        // A creation ends with the id of what it has made.
        owned.iter_mut().filter_map(|call| call.words.last_mut()).for_each(|id| *id = made.0);
        Ok(owned)
    }

    fn swapchain_image(&self, swapchain: Key) -> Option<State> {
        let State::Pool(swapchain) = &self.objects.get(swapchain)?.state else { return None };
        Some(State::Image(Box::new(Image { is_acquired: Some(false), ..Image::new(swapchain.image_info?) })))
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
    pub(super) fn attach(&mut self, encoded: &EncodedCall<'_>, call: Call<Value<'_>>) {
        use Command::*;
        let command = call.command();
        let is_repeated = match command {
            UnmapMemory | UnmapMemory2 => false,
            MapMemory | MapMemory2 | SetDebugUtilsObjectNameEXT | SetDeviceMemoryPriorityEXT => true,
            GetBufferDeviceAddress | GetAccelerationStructureDeviceAddressKHR => true,
            GetRayTracingShaderGroupHandlesKHR | GetAccelerationStructureHandleNV => true,
            RegisterCustomBorderColorEXT => true,
            // These stand for the outside, and change state as the program's own would.
            DeviceWaitIdle | QueueWaitIdle | SignalSemaphore | TransitionImageLayout | CopyMemoryToImage => return,
            _ if encoded.implied && made(call, |_, _| false).is_empty() => true,
            _ => return,
        };
        let saved = self.objects.save(self.clock, encoded.into(), call.value());
        let Some(subject) = saved.handles.last().and_then(|(_, key)| self.objects.get_mut(*key)) else { return };
        let is_same = |earlier: &Saved| earlier.call.command == command && earlier.call.words == saved.call.words;
        if command != RegisterCustomBorderColorEXT && subject.calls.iter().any(is_same) {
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

    /// A registration is kept among its device's calls, so that it comes before the samplers that name its index.
    pub(super) fn unregister_border_colour(&mut self, call: view::UnregisterCustomBorderColorEXT<Value<'_>>) {
        if let Some(device) = self.objects.get_mut(self.key(call.device())) {
            // The index is the call's last word. A driver that needs none gives every colour the same.
            let is_it = |saved: &Saved| {
                saved.call.command == Command::RegisterCustomBorderColorEXT
                    && saved.call.words.last() == Some(&call.index())
            };
            if let Some(latest) = device.calls.iter().rposition(is_it) {
                device.calls.remove(latest);
            }
        }
    }
}

/// A creation without the objects that only make it quicker, which would otherwise have to be kept for it.
fn without_hints(encoded: &EncodedCall<'_>, call: Call<Value<'_>>) -> OwnedCall {
    let mut owned = OwnedCall::from(encoded);
    let words = &mut owned.words;
    if let Some(Pipelines { hints, base_index, flags, wide_flags, .. }) = Pipelines::of(call) {
        hints.into_iter().for_each(|hint| set(words, hint, Id::NULL.0));
        set(words, base_index, u32::MAX);
        let dropped = vk::PipelineCreateFlags::DERIVATIVE | vk::PipelineCreateFlags::FAIL_ON_PIPELINE_COMPILE_REQUIRED;
        set(words, flags, flags.u32() & !dropped.as_raw());
        wide_flags.into_iter().for_each(|wide| set_long(words, wide, wide.u64() & !u64::from(dropped.as_raw())));
    }
    let swapchains = match call {
        Call::CreateSwapchainKHR(call) => vec![call.create_info()],
        Call::CreateSharedSwapchainsKHR(call) => call.create_infos().to_vec(),
        _ => Vec::new(),
    };
    swapchains.into_iter().for_each(|info| set(words, info.place_of(|it| it.old_swapchain()), Id::NULL.0));
    owned
}

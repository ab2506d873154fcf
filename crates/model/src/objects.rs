//! The table of live objects: creation, destruction, names and addresses.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;

use ash::vk::{self, ObjectType as Type};
use vkreplay_formats::typed::{Call, Structure, Text, View, view};
use vkreplay_formats::{Id, Malformed, Value};
use vkreplay_state::effects::values_of_query;
use vkreplay_state::objects::{self, Made};
use vkreplay_state::ranges::{Holder, RangeIndex, sized};

use crate::budget::{Ledger, MODEL_BYTES};
use crate::device::{Answers, Device};
use crate::mapped::{Declarations, HeapShaders, Parts};
use crate::object::{Buffer, Detail, Obj, Object, PipelineLayout, Place, ResolvedLayout, SetLayout};

/// The most sets in a pipeline layout. Devices allow 4 to 32.
const MOST_SETS: usize = 256;
const MOST_NAME_CHARACTERS: usize = 256;
/// How many buffers of a like size are tried for an address. Only aliasing makes it more than one.
const MOST_ALIASES: usize = 256;
const TENSOR_OBJECT: Type = Type::from_raw(1_000_460_000);

#[derive(Default)]
pub(crate) struct Objects {
    live: HashMap<Id, Obj>,
    /// What pools and swapchains own.
    owned: HashMap<Id, BTreeSet<Id>>,
    buffer_addresses: RangeIndex<Id>,
    /// Each acceleration structure has one byte.
    structure_addresses: RangeIndex<Id>,
    answers: HashMap<Id, Answers>,
    /// The API version of each instance and of its physical devices.
    versions: HashMap<Id, u32>,
    no_device: Rc<Device>,
    /// What the latest call ended.
    pub ended: Vec<Obj>,
    pub ledger: Ledger,
}

impl Objects {
    pub fn get(&self, ty: Type, id: Id) -> Option<&Obj> {
        self.live.get(&id).filter(|object| object.ty == ty)
    }

    /// The live object that the id of an `H` stands for.
    pub fn of<H: vk::Handle>(&self, id: Id) -> Option<&Obj> {
        self.get(H::TYPE, id)
    }

    /// As [`Objects::get`], in the form that `vkreplay_state` takes.
    pub fn resolve(&self, ty: Type, key: u64) -> Option<Obj> {
        self.get(ty, Id(key as u32)).cloned()
    }

    /// The device of a call's first argument.
    pub fn device_of(&self, call: Call<Value>) -> &Rc<Device> {
        let first = objects::dispatched_on(call).and_then(|(ty, id)| self.get(ty, id));
        first.map_or(&self.no_device, |object| &object.device)
    }

    /// The pipeline layout of an id, or else that of the create info which may stand in for one.
    pub fn resolve_layout(
        &self,
        id: Id,
        info: Option<view::PipelineLayoutCreateInfo<Value>>,
    ) -> Option<ResolvedLayout> {
        match self.of::<vk::PipelineLayout>(id).map(|layout| &layout.detail) {
            Some(Detail::PipelineLayout(resolved)) => Some(resolved.clone()),
            _ => self.pipeline_layout(info?).ok(),
        }
    }

    /// The buffer that holds `size` bytes at an address, or failing that the first of them, and their offset in it.
    pub fn buffer_at(&self, device: &Rc<Device>, address: u64, size: u64) -> Option<(&Obj, u64)> {
        let is_own = |holder: &Holder<Id>| self.live.get(&holder.key).is_some_and(|it| Rc::ptr_eq(&it.device, device));
        let holding =
            |size| Holder::nearest(self.buffer_addresses.holding_among(address, size, MOST_ALIASES).filter(is_own));
        let holder = holding(size).or_else(|| holding(1))?;
        Some((self.live.get(&holder.key)?, holder.offset))
    }

    /// Each buffer that holds all of these bytes.
    pub fn buffers_at(&self, device: &Rc<Device>, address: u64, size: u64) -> impl Iterator<Item = &Obj> {
        let holders = self.buffer_addresses.holding_among(address, size, MOST_ALIASES);
        holders.filter_map(|holder| self.live.get(&holder.key)).filter(|buffer| Rc::ptr_eq(&buffer.device, device))
    }

    pub fn at_address(&self, ty: Type, address: u64) -> Option<Obj> {
        let holders = self.structure_addresses.holding_among(address, 1, MOST_ALIASES);
        holders.filter_map(|holder| self.get(ty, holder.key)).min_by_key(|object| object.id).cloned()
    }

    /// Takes in any call that is not recorded into a command buffer. `words` is its length.
    pub fn apply(&mut self, call: Call<Value>, place: Place, words: usize) -> Result<(), Malformed> {
        for (ty, id) in objects::destroyed(call) {
            if self.get(ty, id).is_some() {
                self.destroy(id, place);
            }
        }
        let made = objects::made(call, |ty, id| self.get(ty, id).is_some());
        made.iter().try_for_each(|object| self.create(*object, call, place, words / made.len()))?;
        if !call.value().failed() {
            self.note(call, place);
        }
        Ok(())
    }

    fn create(&mut self, made: Made, call: Call<Value>, place: Place, words: usize) -> Result<(), Malformed> {
        let Made { ty, id, index } = made;
        self.destroy(id, place);
        let owner = objects::owner(call).and_then(|(ty, id)| self.get(ty, id)).cloned();
        let mut device = self.device_of(call).clone();
        let detail = self.detail(call, index, &device)?;
        // What a create info leaves behind is at most in proportion to its length.
        let mut bytes = if matches!(detail, Detail::None | Detail::Pipeline(_)) { 0 } else { words * 24 };
        if let Detail::HeapShaders(shaders) = &detail {
            // But for what it takes from libraries, which one call can repeat without end.
            bytes += size_of_val(&shaders.stages[..]);
            if self.ledger.total() > MODEL_BYTES {
                return Err(Malformed::Limit("the memory that its objects and descriptors take"));
            }
        }
        match call {
            Call::CreateInstance(call) => {
                self.versions.insert(id, call.create_info().application_info().map_or(0, |info| info.api_version()));
            }
            Call::CreateDevice(call) => {
                let answers = self.answers.get(&call.physical_device()).cloned().unwrap_or_default();
                let version = self.versions.get(&call.physical_device()).copied().unwrap_or(u32::MAX);
                (device, bytes) = (Rc::new(Device::new(answers, call.create_info(), version)), Device::BYTES);
            }
            _ if ty == Type::PHYSICAL_DEVICE => {
                let version =
                    objects::dispatched_on(call).and_then(|(_, instance)| self.versions.get(&instance).copied());
                self.versions.extend(version.map(|version| (id, version)));
                bytes = Device::BYTES;
            }
            _ => {}
        }
        if let Some(owner) = &owner {
            self.owned.entry(owner.id).or_default().insert(id);
        }
        let _charge = self.ledger.charge(2 * size_of::<Object>() + MOST_NAME_CHARACTERS + bytes);
        let (destroyed, name) = (OnceCell::new(), Default::default());
        self.live
            .insert(id, Rc::new(Object { id, ty, created: place, destroyed, name, device, owner, detail, _charge }));
        Ok(())
    }

    /// `index` is the object's among those of the call.
    fn detail(&self, call: Call<Value>, index: usize, device: &Device) -> Result<Detail, Malformed> {
        let pipeline = |id, info| Detail::Pipeline(self.resolve_layout(id, info).map(|resolved| resolved.layout));
        macro_rules! pipeline {
            ($call:ident) => {{
                let info = $call.create_infos().at(index);
                pipeline(info.layout(), info.chained::<view::PipelineLayoutCreateInfo>())
            }};
        }
        if device.features.descriptor_heap
            && let Some(shaders) = HeapShaders::new(call, index, self)?
        {
            return Ok(Detail::HeapShaders(shaders));
        }
        Ok(match call {
            Call::CreateShaderModule(call) if device.features.descriptor_heap => {
                Detail::Module(Declarations::of(call.create_info().code()))
            }
            Call::CreateImage(call) => {
                let stencil = call.create_info().chained::<view::ImageStencilUsageCreateInfo>();
                Detail::Image(call.create_info().usage() | stencil.map(|it| it.stencil_usage()).unwrap_or_default())
            }
            Call::CreateBuffer(call) => {
                let info = call.create_info();
                let wide = info.chained::<view::BufferUsageFlags2CreateInfo>();
                let usage = wide.map_or(info.usage().as_raw().into(), |wide| wide.usage().as_raw());
                Detail::Buffer(Buffer { size: info.size(), usage, ..Buffer::default() })
            }
            Call::CreateBufferView(call) => {
                let info = call.create_info();
                let buffer = self.of::<vk::Buffer>(info.buffer()).cloned();
                Detail::BufferView { buffer, offset: info.offset(), range: info.range(), format: info.format() }
            }
            Call::CreateImageView(call) => {
                let info = call.create_info();
                Detail::View { of: self.of::<vk::Image>(info.image()).cloned(), format: info.format() }
            }
            Call::CreateTensorViewARM(call) => {
                let info = call.create_info();
                Detail::View { of: self.get(TENSOR_OBJECT, info.tensor()).cloned(), format: info.format() }
            }
            Call::CreateSampler(call) => Detail::Sampler(definition(call.create_info())),
            Call::CreateDescriptorSetLayout(call) => {
                let layout = SetLayout::parse(call.create_info(), |ty, key| self.resolve(ty, key));
                Detail::SetLayout(layout, Default::default())
            }
            Call::CreatePipelineLayout(call) => Detail::PipelineLayout(self.pipeline_layout(call.create_info())?),
            Call::CreateGraphicsPipelines(call) => pipeline!(call),
            Call::CreateComputePipelines(call) => pipeline!(call),
            Call::CreateRayTracingPipelinesKHR(call) => pipeline!(call),
            Call::CreateRayTracingPipelinesNV(call) => pipeline!(call),
            Call::CreateDescriptorPool(call) => Detail::DescriptorPool(call.create_info().flags()),
            Call::CreateDescriptorUpdateTemplate(call) => Detail::Template(call.create_info().pipeline_bind_point()),
            Call::CreateQueryPool(call) => Detail::QueryPool(values_of_query(call.create_info())),
            Call::CreateCommandPool(call) => {
                Detail::CommandPool(device.family(call.create_info().queue_family_index()))
            }
            _ => Detail::None,
        })
    }

    fn pipeline_layout(&self, info: view::PipelineLayoutCreateInfo<Value>) -> Result<ResolvedLayout, Malformed> {
        if info.set_layouts().len() > MOST_SETS {
            return Err(Malformed::Limit("the sets in a pipeline layout"));
        }
        let set_layout = |id| self.of::<vk::DescriptorSetLayout>(id);
        Ok(ResolvedLayout {
            layout: PipelineLayout::parse(info, |id| set_layout(id)?.set_layout().cloned()),
            set_layouts: info.set_layouts().iter().map(|id| set_layout(id).cloned()).collect(),
        })
    }

    fn destroy(&mut self, id: Id, place: Place) {
        let Some(object) = self.live.remove(&id) else { return };
        let _ = object.destroyed.set(place);
        if let Some(siblings) = object.owner.as_ref().and_then(|owner| self.owned.get_mut(&owner.id)) {
            siblings.remove(&id);
        }
        self.buffer_addresses.remove(id);
        self.structure_addresses.remove(id);
        if matches!(object.ty, Type::INSTANCE | Type::PHYSICAL_DEVICE) {
            self.answers.remove(&id);
            self.versions.remove(&id);
        }
        self.destroy_owned(id, place);
        self.ended.push(object);
    }

    fn destroy_owned(&mut self, owner: Id, place: Place) {
        for id in self.owned.remove(&owner).unwrap_or_default() {
            self.destroy(id, place);
        }
    }

    /// The calls that tell more about an object that exists.
    fn note(&mut self, call: Call<Value>, place: Place) {
        let returned = || call.value().result().u64();
        match call {
            Call::ResetDescriptorPool(call) if self.of::<vk::DescriptorPool>(call.descriptor_pool()).is_some() => {
                self.destroy_owned(call.descriptor_pool(), place);
            }
            Call::SetDebugUtilsObjectNameEXT(call) => {
                self.name(call.name_info().object_handle(), call.name_info().object_name());
            }
            Call::DebugMarkerSetObjectNameEXT(call) => {
                self.name(call.name_info().object(), call.name_info().object_name())
            }
            Call::BindBufferMemory(call) => self.bind(call.buffer(), call.memory(), call.memory_offset()),
            Call::BindBufferMemory2(call) => {
                call.bind_infos().iter().for_each(|info| self.bind(info.buffer(), info.memory(), info.memory_offset()));
            }
            Call::GetBufferDeviceAddress(call) => self.locate(Type::BUFFER, call.info().buffer(), returned()),
            Call::GetAccelerationStructureDeviceAddressKHR(call) => {
                self.locate(Type::ACCELERATION_STRUCTURE_KHR, call.info().acceleration_structure(), returned());
            }
            Call::GetAccelerationStructureHandleNV(call) => {
                let handle = call.data().first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
                self.locate(Type::ACCELERATION_STRUCTURE_NV, call.acceleration_structure(), handle);
            }
            Call::GetDescriptorSetLayoutSizeEXT(call) => {
                if let Some(Detail::SetLayout(_, placement)) = self.live.get(&call.layout()).map(|it| &it.detail) {
                    placement.size.set(call.layout_size_in_bytes());
                }
            }
            Call::GetDescriptorSetLayoutBindingOffsetEXT(call) => {
                if let Some(Detail::SetLayout(layout, placement)) = self.live.get(&call.layout()).map(|it| &it.detail)
                    && layout.binding(call.binding()).is_some()
                {
                    placement.offsets.borrow_mut().insert(call.binding(), call.offset());
                }
            }
            _ => {
                if let Some(id) = Answers::asked_by(call).filter(|id| self.of::<vk::PhysicalDevice>(*id).is_some()) {
                    self.answers.entry(id).or_default().note(call);
                }
            }
        }
    }

    fn name(&self, id: Id, name: Text<Value>) {
        if let Some(object) = self.live.get(&id) {
            object.name.replace(debug_name(name));
        }
    }

    fn bind(&self, buffer: Id, memory: Id, offset: u64) {
        let buffer = self.of::<vk::Buffer>(buffer).and_then(|buffer| buffer.buffer());
        if let Some((buffer, memory)) = buffer.zip(self.of::<vk::DeviceMemory>(memory)) {
            let _ = buffer.bound.set((memory.clone(), offset));
        }
    }

    fn locate(&mut self, ty: Type, id: Id, address: u64) {
        let Some(object) = self.get(ty, id).filter(|_| address != 0 && !self.has_address(id)) else { return };
        match object.buffer().map(|buffer| buffer.size) {
            Some(size) => self.buffer_addresses.insert(id, sized(address, size)),
            None => self.structure_addresses.insert(id, sized(address, 1)),
        }
    }

    pub fn has_address(&self, id: Id) -> bool {
        self.buffer_addresses.contains(id) || self.structure_addresses.contains(id)
    }
}

impl Parts for Objects {
    fn module(&self, id: Id) -> Option<&Rc<Declarations>> {
        if let Detail::Module(declarations) = &self.of::<vk::ShaderModule>(id)?.detail {
            Some(declarations)
        } else {
            None
        }
    }

    fn library(&self, id: Id) -> Option<&HeapShaders> {
        self.of::<vk::Pipeline>(id)?.heap_shaders()
    }
}

pub(crate) fn debug_name(name: Text<Value>) -> Option<String> {
    Some(String::from_iter(name.text().chars().take(MOST_NAME_CHARACTERS))).filter(|name| !name.is_empty())
}

/// A hash that is equal for identically defined samplers. A debug name does not count, and two conversions may be alike.
fn definition(info: view::SamplerCreateInfo<Value>) -> u64 {
    let mut hasher = DefaultHasher::new();
    info.value().walk(&mut |owner, _, value| {
        if value.object_type().is_none() && owner.downcast::<view::DebugUtilsObjectNameInfoEXT>().is_none() {
            value.bytes().hash(&mut hasher);
        }
    });
    hasher.finish()
}

//! The table of live objects: creation, destruction, names and addresses.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::sync::Arc;

use ash::vk::{self, ObjectType as Type};
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Command, Id, Malformed, StructId, Value};
use vkreplay_state::ranges::{Holder, RangeIndex, sized};

use crate::budget::Ledger;
use crate::device::{Answers, Device};
use crate::object::{Buffer, Detail, Obj, Object, PipelineLayout, Place, SetLayout};
use crate::set::TENSOR_VIEW;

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

/// A pipeline layout, with the objects of its set layouts.
#[derive(Clone)]
pub(crate) struct Programmed {
    pub layout: Arc<PipelineLayout>,
    pub set_layouts: Rc<[Option<Obj>]>,
}

impl Objects {
    pub fn get(&self, ty: Type, id: Id) -> Option<&Obj> {
        self.live.get(&id).filter(|object| object.ty == ty)
    }

    pub fn resolve(&self, ty: Type, id: Id) -> Option<Obj> {
        self.get(ty, id).cloned()
    }

    /// The live object that a handle stands for.
    pub fn of(&self, handle: Value) -> Option<&Obj> {
        self.get(handle.object_type()?, handle.id())
    }

    pub fn owned_by(&self, owner: Id) -> impl Iterator<Item = Id> {
        self.owned.get(&owner).into_iter().flatten().copied()
    }

    /// The device of a call's first argument.
    pub fn device_of(&self, call: Value) -> &Rc<Device> {
        call.fields().next().and_then(|(_, first)| self.of(first)).map_or(&self.no_device, |object| &object.device)
    }

    /// The layout of a binding command: its `layout`, or else the create info in its chain.
    pub fn programmed_by(&self, info: Value) -> Option<Programmed> {
        let chained = info.chained(StructId::PipelineLayoutCreateInfo);
        match self.of(info.get("layout")).map(|layout| &layout.detail) {
            Some(Detail::PipelineLayout(programmed)) => Some(programmed.clone()),
            _ if chained.is_null() => None,
            _ => self.pipeline_layout(chained).ok(),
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

    pub fn at_address(&self, ty: Type, address: u64) -> Option<Obj> {
        let holders = self.structure_addresses.holding_among(address, 1, MOST_ALIASES);
        holders.filter_map(|holder| self.get(ty, holder.key)).min_by_key(|object| object.id).cloned()
    }

    /// Takes in any call that is not recorded into a command buffer. `words` is its length.
    pub fn apply(&mut self, call: Value, place: Place, words: usize) -> Result<(), Malformed> {
        let def = place.command.def();
        if let Some(field) = def.destroyed() {
            for handle in call.get(field.name).iter() {
                if self.of(handle).is_some() {
                    self.destroy(handle.id(), place);
                }
            }
        } else if matches!(def.class, Class::Create | Class::Query) {
            for (_, output) in call.fields().skip(def.inputs.len()) {
                let mut handles = Vec::new();
                match output.object_type() {
                    Some(_) => handles.extend(output.iter()),
                    None => output.each_handle(&mut |handle| handles.push(handle)),
                }
                for (index, handle) in handles.iter().enumerate() {
                    if handle.id().is_object() && (def.class == Class::Create || self.of(*handle).is_none()) {
                        self.create(*handle, index, call, place, words / handles.len())?;
                    }
                }
            }
        }
        if !call.failed() {
            self.note(call, place);
        }
        Ok(())
    }

    fn create(
        &mut self,
        handle: Value,
        index: usize,
        call: Value,
        place: Place,
        words: usize,
    ) -> Result<(), Malformed> {
        let (id, ty) = (handle.id(), handle.object_type().unwrap_or_default());
        self.destroy(id, place);
        let info = ["pCreateInfo", "pAllocateInfo"].into_iter().find_map(|name| call.try_get(name));
        let info = info.or(call.try_get("pCreateInfos").map(|infos| infos.at(index))).unwrap_or(call.at(1));
        let owner = match place.command {
            Command::AllocateDescriptorSets => self.of(info.get("descriptorPool")),
            Command::AllocateCommandBuffers => self.of(info.get("commandPool")),
            Command::GetSwapchainImagesKHR => self.of(call.get("swapchain")),
            _ => None,
        };
        let (owner, mut device) = (owner.cloned(), self.device_of(call).clone());
        let detail = self.detail(ty, info, &device)?;
        // What a create info leaves behind is at most in proportion to its length.
        let mut bytes = if matches!(detail, Detail::None | Detail::Pipeline(_)) { 0 } else { words * 24 };
        match place.command {
            Command::CreateInstance => {
                self.versions.insert(id, info.get("pApplicationInfo").get("apiVersion").u32());
            }
            Command::CreateDevice => {
                let physical = call.get("physicalDevice").id();
                let answers = self.answers.get(&physical).cloned().unwrap_or_default();
                device = Rc::new(Device::new(answers, info, self.versions.get(&physical).copied().unwrap_or(u32::MAX)));
                bytes = Device::BYTES;
            }
            _ if ty == Type::PHYSICAL_DEVICE => {
                let version = call.try_get("instance").and_then(|instance| self.versions.get(&instance.id()).copied());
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

    fn detail(&self, ty: Type, info: Value, device: &Device) -> Result<Detail, Malformed> {
        let format = || vk::Format::from_raw(info.get("format").i32());
        Ok(match ty {
            Type::BUFFER => {
                let wide = info.chained(StructId::BufferUsageFlags2CreateInfo);
                let usage = if wide.is_null() { info } else { wide }.get("usage").u64();
                Detail::Buffer(Buffer { size: info.get("size").u64(), usage, ..Buffer::default() })
            }
            Type::BUFFER_VIEW => Detail::BufferView {
                buffer: self.of(info.get("buffer")).cloned(),
                offset: info.get("offset").u64(),
                range: info.get("range").u64(),
                format: format(),
            },
            Type::IMAGE_VIEW => Detail::View { of: self.of(info.get("image")).cloned(), format: format() },
            TENSOR_VIEW => Detail::View { of: self.resolve(TENSOR_OBJECT, info.get("tensor").id()), format: format() },
            Type::SAMPLER => {
                let mut hasher = DefaultHasher::new();
                // A debug name does not define a sampler, and two conversions may be alike.
                info.walk(&mut |owner, _, value| {
                    if value.object_type().is_none() && owner.try_get("pObjectName").is_none() {
                        value.bytes().hash(&mut hasher);
                    }
                });
                Detail::Sampler(hasher.finish())
            }
            Type::DESCRIPTOR_SET_LAYOUT => {
                Detail::SetLayout(SetLayout::parse(info, |id| self.resolve(Type::SAMPLER, id)), Default::default())
            }
            Type::PIPELINE_LAYOUT => Detail::PipelineLayout(self.pipeline_layout(info)?),
            Type::PIPELINE if info.try_get("layout").is_some() => {
                Detail::Pipeline(self.programmed_by(info).map(|programmed| programmed.layout))
            }
            Type::DESCRIPTOR_POOL => {
                Detail::DescriptorPool(vk::DescriptorPoolCreateFlags::from_raw(info.get("flags").u32()))
            }
            Type::DESCRIPTOR_UPDATE_TEMPLATE => {
                Detail::Template(vk::PipelineBindPoint::from_raw(info.get("pipelineBindPoint").i32()))
            }
            Type::COMMAND_POOL => Detail::CommandPool(device.family(info.get("queueFamilyIndex").u32())),
            _ => Detail::None,
        })
    }

    fn pipeline_layout(&self, info: Value) -> Result<Programmed, Malformed> {
        if info.get("pSetLayouts").len() > MOST_SETS {
            return Err(Malformed::Limit("the sets in a pipeline layout"));
        }
        let set_layout = |id| self.get(Type::DESCRIPTOR_SET_LAYOUT, id);
        Ok(Programmed {
            layout: PipelineLayout::parse(info, |id| set_layout(id)?.set_layout().cloned()),
            set_layouts: info.get("pSetLayouts").ids().map(|id| set_layout(id).cloned()).collect(),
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
    fn note(&mut self, call: Value, place: Place) {
        use Command as C;
        match place.command {
            C::ResetDescriptorPool if self.of(call.get("descriptorPool")).is_some() => {
                self.destroy_owned(call.get("descriptorPool").id(), place);
            }
            C::GetPhysicalDeviceProperties | C::GetPhysicalDeviceProperties2 => {
                self.answers_of(call).into_iter().for_each(|answers| answers.note_properties(call.get("pProperties")));
            }
            C::GetPhysicalDeviceQueueFamilyProperties | C::GetPhysicalDeviceQueueFamilyProperties2 => {
                let families = call.get("pQueueFamilyProperties");
                self.answers_of(call).into_iter().for_each(|answers| answers.note_families(families));
            }
            C::SetDebugUtilsObjectNameEXT => self.name(call.get("pNameInfo"), "objectHandle"),
            C::DebugMarkerSetObjectNameEXT => self.name(call.get("pNameInfo"), "object"),
            C::BindBufferMemory => self.bind(call),
            C::BindBufferMemory2 => call.get("pBindInfos").iter().for_each(|info| self.bind(info)),
            C::GetBufferDeviceAddress => self.locate(call.get("pInfo").get("buffer"), call.result().u64()),
            C::GetAccelerationStructureDeviceAddressKHR => {
                self.locate(call.get("pInfo").get("accelerationStructure"), call.result().u64());
            }
            C::GetAccelerationStructureHandleNV => {
                let handle = call.get("pData").bytes().first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
                self.locate(call.get("accelerationStructure"), handle);
            }
            C::GetDescriptorSetLayoutSizeEXT | C::GetDescriptorSetLayoutBindingOffsetEXT => self.place_bindings(call),
            _ => {}
        }
    }

    fn answers_of(&mut self, call: Value) -> Option<&mut Answers> {
        let id = self.of(call.get("physicalDevice"))?.id;
        Some(self.answers.entry(id).or_default())
    }

    fn name(&self, info: Value, handle: &str) {
        if let Some(object) = self.live.get(&info.get(handle).id()) {
            let name: String = info.get("pObjectName").text().chars().take(MOST_NAME_CHARACTERS).collect();
            object.name.replace(Some(name).filter(|name| !name.is_empty()));
        }
    }

    fn bind(&self, info: Value) {
        let buffer = self.of(info.get("buffer")).and_then(|buffer| buffer.buffer());
        if let Some((buffer, memory)) = buffer.zip(self.of(info.get("memory"))) {
            let _ = buffer.bound.set((memory.clone(), info.get("memoryOffset").u64()));
        }
    }

    fn locate(&mut self, handle: Value, address: u64) {
        let Some(object) = self.of(handle).filter(|object| address != 0 && !self.has_address(object.id)) else {
            return;
        };
        match (object.id, object.buffer().map(|buffer| buffer.size)) {
            (id, Some(size)) => self.buffer_addresses.insert(id, sized(address, size)),
            (id, None) => self.structure_addresses.insert(id, sized(address, 1)),
        }
    }

    fn place_bindings(&self, call: Value) {
        let Some(Detail::SetLayout(layout, placement)) = self.of(call.get("layout")).map(|layout| &layout.detail)
        else {
            return;
        };
        match call.try_get("binding") {
            None => placement.size.set(call.get("pLayoutSizeInBytes").u64()),
            Some(number) if layout.binding(number.u32()).is_some() => {
                placement.offsets.borrow_mut().insert(number.u32(), call.get("pOffset").u64());
            }
            Some(_) => {}
        }
    }

    pub fn has_address(&self, id: Id) -> bool {
        self.buffer_addresses.contains(id) || self.structure_addresses.contains(id)
    }
}

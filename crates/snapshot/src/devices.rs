//! What the trace says of each device's memory types, queue families and descriptor sizes.

use ash::vk::{self, MemoryPropertyFlags as Flags};
use rustc_hash::FxHashMap;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Command, Id, Value};
use vkreplay_state::heap;

#[derive(Clone, Default)]
pub struct DeviceFacts {
    pub physical: Id,
    pub memory_types: Vec<Flags>,
    pub families: Vec<vk::QueueFlags>,
    pub heap_sizes: heap::Sizes,
}

impl DeviceFacts {
    fn note_memory(&mut self, memory: view::PhysicalDeviceMemoryProperties<Value<'_>>) {
        let types = memory.memory_types().iter().take(memory.memory_type_count() as usize);
        self.memory_types = types.map(|ty| ty.property_flags).collect();
    }

    /// A program may ask for only the count, or only the first few.
    fn note_families(&mut self, families: impl ExactSizeIterator<Item = vk::QueueFamilyProperties>) {
        if families.len() >= self.families.len() {
            self.families = families.map(|family| family.queue_flags).collect();
        }
    }

    pub fn memory_flags(&self, type_index: u32) -> Flags {
        self.memory_types.get(type_index as usize).copied().unwrap_or_default()
    }

    pub fn has_lazy_memory(&self) -> bool {
        self.memory_types.iter().any(|flags| flags.contains(Flags::LAZILY_ALLOCATED))
    }

    /// An ordinary memory type among the bits of `allowed` that has `required`, and `preferred` too if any has.
    pub fn memory_type(&self, allowed: u32, required: Flags, preferred: Flags) -> Option<u32> {
        let special = Flags::PROTECTED | Flags::LAZILY_ALLOCATED | Flags::DEVICE_COHERENT_AMD;
        (0..self.memory_types.len().min(vk::MAX_MEMORY_TYPES) as u32)
            .map(|index| (index, self.memory_flags(index)))
            .filter(|(index, flags)| {
                allowed >> index & 1 == 1 && flags.contains(required) && !flags.intersects(special)
            })
            .min_by_key(|(_, flags)| (!flags.contains(preferred), (*flags & !preferred).contains(Flags::DEVICE_LOCAL)))
            .map(|(index, _)| index)
    }
}

/// By the id of a physical device or of a device.
#[derive(Clone, Default)]
pub struct Devices(FxHashMap<Id, DeviceFacts>);

impl Devices {
    pub const COMMANDS: [Command; 5] = [
        Command::CreateDevice,
        Command::GetPhysicalDeviceMemoryProperties,
        Command::GetPhysicalDeviceMemoryProperties2,
        Command::GetPhysicalDeviceQueueFamilyProperties,
        Command::GetPhysicalDeviceQueueFamilyProperties2,
    ];

    /// Takes in a call that has succeeded. Only [`Devices::COMMANDS`] matter, but for the sizes of descriptors.
    pub fn observe(&mut self, call: Call<Value<'_>>) {
        match call {
            Call::CreateDevice(call) => {
                let facts = self.physical(call.physical_device()).clone();
                self.0.insert(call.device(), facts);
            }
            Call::GetPhysicalDeviceMemoryProperties(call) => {
                self.physical(call.physical_device()).note_memory(call.memory_properties());
            }
            Call::GetPhysicalDeviceMemoryProperties2(call) => {
                self.physical(call.physical_device()).note_memory(call.memory_properties().memory_properties());
            }
            Call::GetPhysicalDeviceQueueFamilyProperties(call) => {
                self.physical(call.physical_device()).note_families(call.queue_family_properties().iter());
            }
            Call::GetPhysicalDeviceQueueFamilyProperties2(call) => {
                let families = call.queue_family_properties().iter().map(|family| family.queue_family_properties());
                self.physical(call.physical_device()).note_families(families);
            }
            Call::GetPhysicalDeviceProperties2(call) => {
                if let Some(heaps) = call.properties().chained::<view::PhysicalDeviceDescriptorHeapPropertiesEXT>() {
                    self.physical(call.physical_device()).heap_sizes.set_properties(heaps);
                }
            }
            Call::GetPhysicalDeviceDescriptorSizeEXT(asked) => {
                let sizes = &mut self.physical(asked.physical_device()).heap_sizes;
                sizes.set_exact(asked.descriptor_type(), call.value().result().u64());
            }
            _ => {}
        }
    }

    fn physical(&mut self, physical: Id) -> &mut DeviceFacts {
        let facts = self.0.entry(physical).or_default();
        facts.physical = physical;
        facts
    }

    pub fn get(&self, device: Id) -> Option<&DeviceFacts> {
        self.0.get(&device)
    }
}

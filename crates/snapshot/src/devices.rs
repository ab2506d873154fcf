//! What the trace says of each device's memory types and queue families.

use ash::vk::{self, MemoryPropertyFlags as Flags};
use rustc_hash::FxHashMap;
use vkreplay_formats::{Command, Id, Value};

#[derive(Clone, Default)]
pub struct DeviceFacts {
    pub physical: Id,
    pub memory_types: Vec<Flags>,
    pub families: Vec<vk::QueueFlags>,
}

impl DeviceFacts {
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

    /// Takes in one of [`Devices::COMMANDS`].
    pub fn observe(&mut self, command: Command, call: Value<'_>) {
        let physical = call.get("physicalDevice").id();
        let facts = self.0.entry(physical).or_default();
        facts.physical = physical;
        match command {
            Command::CreateDevice if call.failed() => {}
            Command::CreateDevice => {
                let facts = facts.clone();
                self.0.insert(call.get("pDevice").id(), facts);
            }
            Command::GetPhysicalDeviceMemoryProperties | Command::GetPhysicalDeviceMemoryProperties2 => {
                let memory = unwrapped(call.get("pMemoryProperties"), "memoryProperties");
                let types = memory.get("memoryTypes").iter().take(memory.get("memoryTypeCount").u32() as usize);
                facts.memory_types = types.map(|ty| Flags::from_raw(ty.get("propertyFlags").u32())).collect();
            }
            _ => {
                let families = call.get("pQueueFamilyProperties").iter();
                let flags = |family| unwrapped(family, "queueFamilyProperties").get("queueFlags").u32();
                // A program may ask for only the count, or only the first few.
                if families.len() >= facts.families.len() {
                    facts.families = families.map(flags).map(vk::QueueFlags::from_raw).collect();
                }
            }
        }
    }

    pub fn get(&self, device: Id) -> Option<&DeviceFacts> {
        self.0.get(&device)
    }
}

/// The Vulkan 1.0 structure, whether or not `value` is the extensible one that holds it as `member`.
pub fn unwrapped<'a>(value: Value<'a>, member: &str) -> Value<'a> {
    value.try_get(member).unwrap_or(value)
}

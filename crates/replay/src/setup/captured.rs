//! What a trace says of the program's instance and of the capturing device.

use ash::vk;
use vkreplay_formats::Call;
use vkreplay_formats::codec::native::{IdsAsHandles, NativeCall};
use vkreplay_formats::typed::{self, Kind, Native, Structure};
use vkreplay_state::heap;

use crate::{Result, driver};

/// What the program created an instance with. Drivers choose workarounds by the names, so replay gives the same.
#[derive(Clone, Debug, Default)]
pub struct CapturedInstance {
    pub application: std::ffi::CString,
    pub application_version: u32,
    pub engine: std::ffi::CString,
    pub engine_version: u32,
    /// At least 1.0.
    pub api_version: u32,
    pub extensions: Vec<String>,
}

/// What the capturing physical device said of itself. What the trace does not say is zero.
#[derive(Default)]
pub struct CapturedDevice {
    pub properties: vk::PhysicalDeviceProperties,
    pub memory: vk::PhysicalDeviceMemoryProperties,
    pub queue_families: Vec<vk::QueueFamilyProperties>,
    /// The exact sizes of heap descriptors, without what the properties say.
    pub heap_sizes: heap::Sizes,
    /// The decoded `vkGetPhysicalDeviceProperties2`, for its chain.
    properties2: Option<NativeCall>,
}

impl CapturedDevice {
    /// Takes in one of the layer's implied queries.
    pub fn learn(&mut self, call: &Call<'_>) -> Result<()> {
        let mut query = NativeCall::default();
        query.decode(call, &IdsAsHandles)?;
        match query.view() {
            typed::Call::GetPhysicalDeviceProperties(answer) => self.properties = answer.properties().raw(),
            typed::Call::GetPhysicalDeviceProperties2(answer) => {
                self.properties = answer.properties().properties().raw();
                self.properties2 = Some(query);
            }
            typed::Call::GetPhysicalDeviceMemoryProperties(answer) => {
                self.memory = answer.memory_properties().raw();
                self.memory.memory_type_count = self.memory.memory_type_count.min(vk::MAX_MEMORY_TYPES as u32);
                self.memory.memory_heap_count = self.memory.memory_heap_count.min(vk::MAX_MEMORY_HEAPS as u32);
            }
            typed::Call::GetPhysicalDeviceQueueFamilyProperties(answer) => {
                self.queue_families = answer.queue_family_properties().to_vec();
            }
            typed::Call::GetPhysicalDeviceDescriptorSizeEXT(question) => {
                self.heap_sizes.set_exact(question.descriptor_type(), query.result)
            }
            _ => {}
        }
        Ok(())
    }

    pub fn name(&self) -> String {
        driver::text(&self.properties.device_name)
    }

    /// A structure of the chain of `VkPhysicalDeviceProperties2`, if the layer recorded it.
    pub fn chained<T: Kind>(&self) -> Option<T::View<Native<'_>>> {
        let typed::Call::GetPhysicalDeviceProperties2(answer) = self.properties2.as_ref()?.view() else { return None };
        answer.properties().chained::<T>()
    }
}

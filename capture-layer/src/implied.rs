//! Questions that the layer puts to the driver and records, because a replay needs answers that a program may never
//! ask for.

use ash::prelude::VkResult;
use ash::vk::{self, Handle};
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::dispatch::{self, Args, pointer, pointer_mut};
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::{Call, Issuer, List, Native, Outgoing, Structure, view};
use vkreplay_formats::usage::HIDDEN_EXTENSIONS;
use vkreplay_formats::{Command, Malformed, StructId};
use vkreplay_profile::query::prepend;
use vkreplay_state::heap;

use crate::call::Intercepted;
use crate::context::{Context, checked, list};
use crate::layer_data::DeviceData;
use crate::notes::record_implied;
use crate::ranges::Ranges;
use crate::thread::Thread;
use crate::{device_queries, hidden};

/// Makes calls and records them as implied. A command that the driver lacks is passed over.
struct Implied<'a> {
    context: &'a Context,
    thread: &'a mut Thread,
    device: Option<&'a DeviceData>,
    ranges: Option<&'a Ranges>,
}

impl Issuer for &mut Implied<'_> {
    type Error = vk::Result;

    fn own_device(&self) -> vk::Device {
        self.context.own_device()
    }

    unsafe fn issue(self, command: Command, args: Args) -> VkResult<u64> {
        if !self.context.has(command) {
            return Ok(0);
        }
        // SAFETY: an issuer is given arguments that are valid for the command.
        let call = unsafe { Call::native(command, &args) };
        let result = device_queries::forward(self.context, call);
        let observe = |words: &[u32]| _ = self.ranges.inspect(|ranges| ranges.hooks.observe(command, words));
        record_implied(self.context, self.thread, call, result, observe);
        checked(command, result)
    }

    fn malformed(cause: Malformed) -> vk::Result {
        <&Context>::malformed(cause)
    }
}

#[inline]
pub fn before(call: &mut Intercepted<'_>, ranges: Option<&Ranges>) -> Result<(), String> {
    match call.typed {
        Call::CreateDevice(it) => {
            hidden::check_enabled(it.create_info())?;
            let mut implied = Implied { context: call.context, thread: call.thread, device: None, ranges };
            implied.list_hidden_extensions(it.physical_device());
            let mut enabled = it.create_info().enabled_extension_names().iter();
            let uses_heaps = enabled.any(|name| name.bytes() == heap::EXTENSION.as_bytes());
            let _ = implied.describe_device(it.physical_device(), uses_heaps);
        }
        // A driver need not write every byte, and the rest would be stray memory in the trace.
        // SAFETY: the program gave this many bytes for the descriptor.
        Call::GetDescriptorEXT(it) => unsafe { it.descriptor_ptr().write_bytes(0, it.data_size()) },
        _ => {}
    }
    Ok(())
}

/// For a call whose outputs are defined.
#[inline]
pub fn after(call: &mut Intercepted<'_>, device: Option<&DeviceData>, ranges: Option<&Ranges>) {
    // A question that fails is in the trace with its error, and concerns the program no further.
    let _ = Implied { context: call.context, thread: call.thread, device, ranges }.describe_outputs(call.typed);
}

impl Implied<'_> {
    #[inline]
    fn describe_outputs(&mut self, call: Call<Native<'_>>) -> VkResult<()> {
        match call {
            Call::EnumeratePhysicalDevices(it) => self.describe_all(it.physical_devices())?,
            Call::EnumeratePhysicalDeviceGroups(it) => {
                for group in it.physical_device_group_properties() {
                    self.describe_all(group.physical_devices())?;
                }
            }
            Call::CreateBuffer(it) => {
                _ = self.get_buffer_memory_requirements(it.buffer())?;
                if it.create_info().flags().contains(vk::BufferCreateFlags::SPARSE_BINDING) {
                    self.ask_address(it.buffer())?;
                }
            }
            Call::CreateImage(it) => self.describe_image(it.create_info(), it.image())?,
            Call::BindBufferMemory(it) => self.ask_address(it.buffer())?,
            Call::BindBufferMemory2(it) => {
                it.bind_infos().iter().try_for_each(|bind| self.ask_address(bind.buffer()))?
            }
            Call::CreateAccelerationStructureKHR(it) if self.is_addressable(it.create_info().buffer()) => {
                self.ask_structure_address(it.acceleration_structure())?;
            }
            Call::CreateAccelerationStructure2KHR(it) => self.ask_structure_address(it.acceleration_structure())?,
            Call::CreateDescriptorSetLayout(it) => self.describe_layout(it.create_info(), it.set_layout())?,
            Call::CreateSwapchainKHR(it) => {
                let mut images = self.context.swapchain_images(it.swapchain());
                self.get_swapchain_images_khr(it.swapchain(), &mut images)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn ask_structure_address(&mut self, structure: vk::AccelerationStructureKHR) -> VkResult<()> {
        let info = vk::AccelerationStructureDeviceAddressInfoKHR::default().acceleration_structure(structure);
        self.get_acceleration_structure_device_address_khr(&info).map(drop)
    }

    fn describe_device(&mut self, physical: vk::PhysicalDevice, uses_heaps: bool) -> VkResult<()> {
        let instance = self.context;
        let version = instance.get_physical_device_properties(physical)?.api_version.min(instance.api_version);
        let extensions = instance.device_extensions(physical);
        let has = |name| extensions.iter().any(|extension| extension.extension_name_as_c_str() == Ok(name));
        let mut properties = vk::PhysicalDeviceProperties2::default();
        macro_rules! chain {
            ($($ty:ident if $condition:expr;)*) => {$(
                let mut link = vk::$ty::default();
                if $condition {
                    properties = properties.push_next(&mut link);
                }
            )*};
        }
        chain! {
            PhysicalDeviceDriverProperties if version >= vk::API_VERSION_1_2 || has(c"VK_KHR_driver_properties");
            PhysicalDeviceVulkan11Properties if version >= vk::API_VERSION_1_2;
            PhysicalDeviceVulkan12Properties if version >= vk::API_VERSION_1_2;
            PhysicalDeviceVulkan13Properties if version >= vk::API_VERSION_1_3;
            PhysicalDeviceDescriptorBufferPropertiesEXT if has(c"VK_EXT_descriptor_buffer");
            PhysicalDevicePushDescriptorPropertiesKHR if has(c"VK_KHR_push_descriptor");
            PhysicalDeviceRayTracingPipelinePropertiesKHR if has(c"VK_KHR_ray_tracing_pipeline");
            PhysicalDeviceAccelerationStructurePropertiesKHR if has(c"VK_KHR_acceleration_structure");
        }
        let mut arena = Arena::default();
        if uses_heaps && has(c"VK_EXT_descriptor_heap") {
            let (def, mut next) =
                (StructId::PhysicalDeviceDescriptorHeapPropertiesEXT.def(), properties.p_next.cast_const());
            // SAFETY: the arena outlives the chain.
            unsafe { prepend(def, &mut next, &mut arena) };
            properties.p_next = next.cast_mut();
            for ty in heap::types(|extension| extensions.iter().any(|it| it.extension_name_as_c_str() == Ok(extension)))
            {
                self.get_physical_device_descriptor_size_ext(physical, ty)?;
            }
        }
        if version >= vk::API_VERSION_1_1 || instance.enables("VK_KHR_get_physical_device_properties2") {
            self.get_physical_device_properties2(physical, &mut properties)?;
        } else {
            _ = self.get_physical_device_properties(physical)?;
        }
        _ = self.get_physical_device_memory_properties(physical)?;
        let mut families = list(|room| instance.get_physical_device_queue_family_properties(physical, room));
        self.get_physical_device_queue_family_properties(physical, &mut families).map(drop)
    }

    /// Records them as the extensions of a layer of this name.
    fn list_hidden_extensions(&mut self, physical: vk::PhysicalDevice) {
        let mut hidden = hidden::of_device(self.context, physical);
        let mut count = hidden.len() as u32;
        if count > 0 {
            let (name, list) = (pointer(HIDDEN_EXTENSIONS.as_ptr()), pointer_mut(hidden.as_mut_ptr()));
            let args = dispatch::args(&[physical.as_raw(), name, pointer_mut(&raw mut count), list]);
            // SAFETY: these are the command's four arguments, and the array has as many elements as the count.
            let call = unsafe { Call::native(Command::EnumerateDeviceExtensionProperties, &args) };
            record_implied(self.context, self.thread, call, 0, |_| ());
        }
    }

    fn describe_all(&mut self, devices: List<Native<'_>, vk::PhysicalDevice>) -> VkResult<()> {
        devices.iter().try_for_each(|device| self.get_physical_device_properties(device).map(drop))
    }

    fn is_addressable(&self, buffer: vk::Buffer) -> bool {
        self.context
            .buffer(buffer)
            .is_some_and(|(_, usage)| usage.contains(vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS))
    }

    /// For a buffer that is bound or sparse.
    fn ask_address(&mut self, buffer: vk::Buffer) -> VkResult<()> {
        if self.is_addressable(buffer) {
            let address = self.get_buffer_device_address(&vk::BufferDeviceAddressInfo::default().buffer(buffer))?;
            self.device.inspect(|device| device.memory.note_address(buffer, address));
        }
        Ok(())
    }

    fn describe_image(&mut self, info: view::ImageCreateInfo<Native<'_>>, image: vk::Image) -> VkResult<()> {
        let aspects = ImageFormat::of(info.format()).map_or(&[][..], ImageFormat::aspects);
        let is_disjoint = info.flags().contains(vk::ImageCreateFlags::DISJOINT);
        if is_disjoint && info.tiling() == vk::ImageTiling::DRM_FORMAT_MODIFIER_EXT {
            // Its planes are the modifier's, and replay has none of them.
            return Ok(());
        } else if is_disjoint {
            for aspect in aspects {
                let mut plane = vk::ImagePlaneMemoryRequirementsInfo::default().plane_aspect(*aspect);
                let question = vk::ImageMemoryRequirementsInfo2::default().image(image).push_next(&mut plane);
                self.get_image_memory_requirements2(&question, &mut Default::default())?;
            }
        } else if info.chained::<view::ImageSwapchainCreateInfoKHR>().is_none_or(|link| link.swapchain().is_null()) {
            _ = self.get_image_memory_requirements(image)?;
        }
        for &aspect_mask in aspects.iter().filter(|_| info.tiling() == vk::ImageTiling::LINEAR) {
            for mip_level in 0..info.mip_levels() {
                for array_layer in 0..info.array_layers() {
                    _ = self.get_image_subresource_layout(
                        image,
                        &vk::ImageSubresource { aspect_mask, mip_level, array_layer },
                    )?;
                }
            }
        }
        Ok(())
    }

    fn describe_layout(
        &mut self,
        info: view::DescriptorSetLayoutCreateInfo<Native<'_>>,
        layout: vk::DescriptorSetLayout,
    ) -> VkResult<()> {
        use vk::DescriptorSetLayoutCreateFlags as Flags;
        if info.flags() & (Flags::DESCRIPTOR_BUFFER_EXT | Flags::PUSH_DESCRIPTOR_KHR) == Flags::DESCRIPTOR_BUFFER_EXT {
            self.get_descriptor_set_layout_size_ext(layout)?;
            for binding in info.bindings().iter().filter(|each| each.descriptor_count() != 0) {
                self.get_descriptor_set_layout_binding_offset_ext(layout, binding.binding())?;
            }
        }
        Ok(())
    }
}

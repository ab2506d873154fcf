//! Questions that the layer puts to the driver and records, because a replay needs answers that a program may never
//! ask for.

use ash::vk::{self, Handle};
use vkreplay_formats::Command;
use vkreplay_formats::codec::encode;
use vkreplay_formats::codec::raw::{find, slice};
use vkreplay_formats::container::journal::Order;
use vkreplay_formats::dispatch::{self, pointer, pointer_mut};
use vkreplay_formats::record::kind;
use vkreplay_formats::schema::ImageFormat;

use crate::details::Detail;
use crate::intercept::{Call, past_limit};
use crate::names::Names;
use crate::offer;

/// Makes a call and records it as implied.
unsafe fn ask(call: &mut Call<'_>, command: Command, args: &[u64]) -> Result<u64, String> {
    if !call.owner.has(command) {
        return Ok(0);
    }
    let (args, mut names) = (dispatch::args(args), Names::new(call.owner, command));
    call.thread.words.clear();
    // SAFETY: the caller passes valid arguments.
    let result = unsafe {
        let result = offer::call(call.owner, command, &args);
        names.adopt(&args, result);
        encode::call(command, &args, result, &mut names, &mut call.thread.words)
            .map_err(|limit| past_limit(command, limit))?;
        result
    };
    call.thread.publish_call(Order::Step, command, kind::IMPLIED);
    Ok(result)
}

/// # Safety
/// The call's arguments must be valid.
#[inline]
pub unsafe fn before(call: &mut Call<'_>) -> Result<(), String> {
    // SAFETY: each arm reads the arguments as its command's prototype has them.
    unsafe {
        match call.command {
            Command::CreateDevice => {
                offer::check_enabled(call.pointee(1))?;
                describe_device(call)?;
            }
            // A driver need not write every byte, and the rest would be stray memory in the trace.
            Command::GetDescriptorEXT => (call.args[3] as *mut u8).write_bytes(0, call.args[2] as usize),
            _ => {}
        }
    }
    Ok(())
}

unsafe fn describe_device(call: &mut Call<'_>) -> Result<(), String> {
    let (physical, owner) = (call.handle::<vk::PhysicalDevice>(0), call.owner);
    let Some(instance) = owner.instance() else { return Ok(()) };
    // SAFETY: the physical device is live, and each chained structure is one that the device has.
    unsafe {
        let version = instance.next.get_physical_device_properties(physical).api_version.min(owner.api_version);
        let extensions = offer::driver_extensions(owner, physical);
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
        let physical = physical.as_raw();
        if version >= vk::API_VERSION_1_1 || owner.enables("VK_KHR_get_physical_device_properties2") {
            ask(call, Command::GetPhysicalDeviceProperties2, &[physical, pointer_mut(&mut properties)])?;
        } else {
            ask(call, Command::GetPhysicalDeviceProperties, &[physical, pointer_mut(&mut properties.properties)])?;
        }
        let mut memory = vk::PhysicalDeviceMemoryProperties::default();
        ask(call, Command::GetPhysicalDeviceMemoryProperties, &[physical, pointer_mut(&mut memory)])?;
        let mut families = instance.next.get_physical_device_queue_family_properties(call.handle(0));
        let mut count = families.len() as u32;
        let args = [physical, pointer_mut(&mut count), pointer_mut(families.as_mut_ptr())];
        ask(call, Command::GetPhysicalDeviceQueueFamilyProperties, &args).map(drop)
    }
}

/// # Safety
/// The call's outputs must be defined.
#[inline]
pub unsafe fn after(call: &mut Call<'_>) -> Result<(), String> {
    let device = call.args[0];
    // SAFETY: each arm reads the arguments as its command's prototype has them, and asks about what it just made.
    unsafe {
        match call.command {
            Command::EnumeratePhysicalDevices => {
                describe_all(call, slice(call.args[2] as *const _, *call.pointee(1)))?;
            }
            Command::EnumeratePhysicalDeviceGroups => {
                for group in slice(call.args[2] as *const vk::PhysicalDeviceGroupProperties, *call.pointee(1)) {
                    describe_all(call, group.physical_devices_as_slice())?;
                }
            }
            Command::CreateBuffer => {
                let mut needs = vk::MemoryRequirements::default();
                ask(call, Command::GetBufferMemoryRequirements, &[device, *call.pointee(3), pointer_mut(&mut needs)])?;
                if call.pointee::<vk::BufferCreateInfo>(1).flags.contains(vk::BufferCreateFlags::SPARSE_BINDING) {
                    ask_address(call, *call.pointee(3))?;
                }
            }
            Command::CreateImage => describe_image(call, call.pointee(1), *call.pointee(3))?,
            Command::BindBufferMemory => ask_address(call, call.handle(1))?,
            Command::BindBufferMemory2 => {
                for bind in call.array::<vk::BindBufferMemoryInfo>(1) {
                    ask_address(call, bind.buffer)?;
                }
            }
            Command::CreateAccelerationStructureKHR => {
                let info = vk::AccelerationStructureDeviceAddressInfoKHR::default();
                let info = info.acceleration_structure(*call.pointee(3));
                if is_addressable(call, call.pointee::<vk::AccelerationStructureCreateInfoKHR>(1).buffer) {
                    ask(call, Command::GetAccelerationStructureDeviceAddressKHR, &[device, pointer(&info)])?;
                }
            }
            Command::CreateDescriptorSetLayout => describe_layout(call, call.pointee(1), *call.pointee(3))?,
            Command::CreateSwapchainKHR => {
                let swapchain: vk::SwapchainKHR = *call.pointee(3);
                let mut images = crate::frames::swapchain_images(call.owner, device, swapchain);
                let mut count = images.len() as u32;
                let args = [device, swapchain.as_raw(), pointer_mut(&mut count), pointer_mut(images.as_mut_ptr())];
                ask(call, Command::GetSwapchainImagesKHR, &args)?;
            }
            _ => {}
        }
    }
    Ok(())
}

unsafe fn describe_all(call: &mut Call<'_>, devices: &[vk::PhysicalDevice]) -> Result<(), String> {
    devices.iter().try_for_each(|device| {
        let mut properties = vk::PhysicalDeviceProperties::default();
        let args = [device.as_raw(), pointer_mut(&mut properties)];
        // SAFETY: the driver has just given the device.
        unsafe { ask(call, Command::GetPhysicalDeviceProperties, &args) }.map(drop)
    })
}

fn is_addressable(call: &Call<'_>, buffer: vk::Buffer) -> bool {
    let wanted = vk::BufferUsageFlags::SHADER_DEVICE_ADDRESS;
    matches!(call.owner.detail(buffer).as_deref(), Some(Detail::Buffer { usage, .. }) if usage.contains(wanted))
}

unsafe fn ask_address(call: &mut Call<'_>, buffer: vk::Buffer) -> Result<(), String> {
    if is_addressable(call, buffer) {
        let info = vk::BufferDeviceAddressInfo::default().buffer(buffer);
        // SAFETY: the buffer is bound or sparse, and was made to have an address.
        let address = unsafe { ask(call, Command::GetBufferDeviceAddress, &[call.args[0], pointer(&info)]) }?;
        crate::memory::note_address(call.owner, buffer, address);
    }
    Ok(())
}

unsafe fn describe_image(call: &mut Call<'_>, info: &vk::ImageCreateInfo, image: vk::Image) -> Result<(), String> {
    let (device, aspects) = (call.args[0], ImageFormat::of(info.format).map_or(&[][..], ImageFormat::aspects));
    // SAFETY: the image is live, and only the subresources that it has are asked about.
    unsafe {
        if info.flags.contains(vk::ImageCreateFlags::DISJOINT) {
            for aspect in aspects {
                let mut plane = vk::ImagePlaneMemoryRequirementsInfo::default().plane_aspect(*aspect);
                let question = vk::ImageMemoryRequirementsInfo2::default().image(image).push_next(&mut plane);
                let mut needs = vk::MemoryRequirements2::default();
                let args = [device, pointer(&question), pointer_mut(&mut needs)];
                ask(call, Command::GetImageMemoryRequirements2, &args)?;
            }
        } else if find::<vk::ImageSwapchainCreateInfoKHR>(info.p_next).is_none_or(|link| link.swapchain.is_null()) {
            let mut needs = vk::MemoryRequirements::default();
            ask(call, Command::GetImageMemoryRequirements, &[device, image.as_raw(), pointer_mut(&mut needs)])?;
        }
        for &aspect_mask in aspects.iter().filter(|_| info.tiling == vk::ImageTiling::LINEAR) {
            for (mip_level, array_layer) in
                (0..info.mip_levels).flat_map(|level| (0..info.array_layers).map(move |layer| (level, layer)))
            {
                let subresource = vk::ImageSubresource { aspect_mask, mip_level, array_layer };
                let mut layout = vk::SubresourceLayout::default();
                let args = [device, image.as_raw(), pointer(&subresource), pointer_mut(&mut layout)];
                ask(call, Command::GetImageSubresourceLayout, &args)?;
            }
        }
    }
    Ok(())
}

unsafe fn describe_layout(
    call: &mut Call<'_>,
    info: &vk::DescriptorSetLayoutCreateInfo,
    layout: u64,
) -> Result<(), String> {
    use vk::DescriptorSetLayoutCreateFlags as Flags;
    if info.flags & (Flags::DESCRIPTOR_BUFFER_EXT | Flags::PUSH_DESCRIPTOR_KHR) != Flags::DESCRIPTOR_BUFFER_EXT {
        return Ok(());
    }
    let (device, mut answer) = (call.args[0], 0u64);
    // SAFETY: the layout is live, is for descriptor buffers and has these bindings.
    unsafe {
        ask(call, Command::GetDescriptorSetLayoutSizeEXT, &[device, layout, pointer_mut(&mut answer)])?;
        for binding in slice(info.p_bindings, info.binding_count).iter().filter(|each| each.descriptor_count != 0) {
            let args = [device, layout, binding.binding.into(), pointer_mut(&mut answer)];
            ask(call, Command::GetDescriptorSetLayoutBindingOffsetEXT, &args)?;
        }
    }
    Ok(())
}

//! A device with one compute pipeline. Nothing is destroyed: the process ends with the last frame.

use std::io::Cursor;

use ash::vk;

use super::Result;

/// The type of each binding of `sum.comp`.
pub const BINDINGS: [vk::DescriptorType; 3] = [
    vk::DescriptorType::UNIFORM_BUFFER_DYNAMIC,
    vk::DescriptorType::STORAGE_BUFFER,
    vk::DescriptorType::STORAGE_BUFFER,
];

/// A multiple of every device's offset alignment.
pub const SLOT: u64 = 256;
pub const SLOTS: u32 = 256;

pub struct Gpu {
    pub device: ash::Device,
    pub set_layout: vk::DescriptorSetLayout,
    pub pipeline_layout: vk::PipelineLayout,
    pub pipeline: vk::Pipeline,
    queue: vk::Queue,
    fence: vk::Fence,
    memory: vk::PhysicalDeviceMemoryProperties,
    marks_frames: bool,
    _loader: ash::Entry,
}

impl Gpu {
    /// How many Vulkan calls [`Self::end_frame`] makes.
    pub const CALLS_TO_END_A_FRAME: u64 = 3;
    pub const CONSTANTS: [vk::PushConstantRange; 1] =
        [vk::PushConstantRange { stage_flags: vk::ShaderStageFlags::COMPUTE, offset: 0, size: 16 }];

    pub fn new() -> Result<Self> {
        // SAFETY: each create info is complete and outlives its call, and each handle was made just above its use.
        unsafe {
            let loader = ash::Entry::load()?;
            let application = vk::ApplicationInfo::default().api_version(vk::API_VERSION_1_1);
            let instance =
                loader.create_instance(&vk::InstanceCreateInfo::default().application_info(&application), None)?;
            let physical = *instance.enumerate_physical_devices()?.first().ok_or("there is no Vulkan device")?;

            let offered = instance.enumerate_device_extension_properties(physical)?;
            let marks_frames =
                offered.iter().any(|it| it.extension_name_as_c_str() == Ok(ash::ext::frame_boundary::NAME));
            let extensions = [ash::ext::frame_boundary::NAME.as_ptr()];
            let mut feature = vk::PhysicalDeviceFrameBoundaryFeaturesEXT::default().frame_boundary(true);
            let queues = [vk::DeviceQueueCreateInfo::default().queue_priorities(&[1.0])];
            let mut info = vk::DeviceCreateInfo::default().queue_create_infos(&queues);
            if marks_frames {
                info = info.enabled_extension_names(&extensions).push_next(&mut feature);
            }
            let device = instance.create_device(physical, &info, None)?;

            let stage = vk::ShaderStageFlags::COMPUTE;
            let binding = vk::DescriptorSetLayoutBinding::default().descriptor_count(1).stage_flags(stage);
            let bindings = [0, 1, 2].map(|index| binding.binding(index).descriptor_type(BINDINGS[index as usize]));
            let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
            let set_layouts = [device.create_descriptor_set_layout(&info, None)?];
            let info = vk::PipelineLayoutCreateInfo::default()
                .set_layouts(&set_layouts)
                .push_constant_ranges(&Self::CONSTANTS);
            let pipeline_layout = device.create_pipeline_layout(&info, None)?;

            let code = ash::util::read_spv(&mut Cursor::new(include_bytes!(concat!(env!("OUT_DIR"), "/sum.spv"))))?;
            let module = device.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(&code), None)?;
            let shader = vk::PipelineShaderStageCreateInfo::default().stage(stage).module(module).name(c"main");
            let info = vk::ComputePipelineCreateInfo::default().stage(shader).layout(pipeline_layout);
            let pipelines = device.create_compute_pipelines(vk::PipelineCache::null(), &[info], None);

            Ok(Self {
                set_layout: set_layouts[0],
                pipeline_layout,
                pipeline: pipelines.map_err(|(_, error)| error)?[0],
                queue: device.get_device_queue(0, 0),
                fence: device.create_fence(&vk::FenceCreateInfo::default(), None)?,
                memory: instance.get_physical_device_memory_properties(physical),
                marks_frames,
                device,
                _loader: loader,
            })
        }
    }

    /// A buffer at the start of host-coherent memory of its own.
    pub fn buffer(&self, size: u64) -> Result<(vk::Buffer, vk::DeviceMemory)> {
        let usage = vk::BufferUsageFlags::UNIFORM_BUFFER | vk::BufferUsageFlags::STORAGE_BUFFER;
        let wanted = vk::MemoryPropertyFlags::HOST_VISIBLE | vk::MemoryPropertyFlags::HOST_COHERENT;
        // SAFETY: the memory is of a type and a size that the new buffer asks for.
        unsafe {
            let buffer = self.device.create_buffer(&vk::BufferCreateInfo::default().size(size).usage(usage), None)?;
            let needs = self.device.get_buffer_memory_requirements(buffer);
            let (index, _) = (0..)
                .zip(self.memory.memory_types_as_slice())
                .find(|(index, kind)| needs.memory_type_bits >> index & 1 == 1 && kind.property_flags.contains(wanted))
                .ok_or("the device has no host-coherent memory")?;
            let info = vk::MemoryAllocateInfo::default().allocation_size(needs.size).memory_type_index(index);
            let memory = self.device.allocate_memory(&info, None)?;
            self.device.bind_buffer_memory(buffer, memory, 0)?;
            Ok((buffer, memory))
        }
    }

    /// Submits recorded command buffers and waits for them.
    pub fn end_frame(&self, frame: u32, commands: &[vk::CommandBuffer]) -> Result<()> {
        let mut boundary =
            vk::FrameBoundaryEXT::default().flags(vk::FrameBoundaryFlagsEXT::FRAME_END).frame_id(frame.into());
        let mut submit = vk::SubmitInfo::default().command_buffers(commands);
        if self.marks_frames {
            submit = submit.push_next(&mut boundary);
        }
        // SAFETY: only the main thread ends frames, and the fence is unsignalled between them.
        unsafe {
            self.device.queue_submit(self.queue, &[submit], self.fence)?;
            self.device.wait_for_fences(&[self.fence], true, u64::MAX)?;
            Ok(self.device.reset_fences(&[self.fence])?)
        }
    }
}

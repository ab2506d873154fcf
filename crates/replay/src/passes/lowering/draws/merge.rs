//! The pipeline of `merge.comp`.

use ash::vk::{self, DescriptorType as Type};
use vkreplay_formats::Command;
use vkreplay_model::layout::{self, Binding};

use super::objects::write_of;
use super::scratch::{Place, Scratch};
use crate::driver::Driver;
use crate::pass::Below;
use crate::passes::lowering::catalog::SetLayout;
use crate::{Error, Result, slots};

const CODE: &[u32] = &include!("generated/merge.rs");
const GROUP_BYTES: u64 = 64 * 4;
const ROW_GROUPS: u64 = 1024;

pub struct Merge {
    set_layout: SetLayout,
    layout: vk::PipelineLayout,
    pipeline: vk::Pipeline,
}

impl Merge {
    pub fn new(driver: &Driver) -> Result<Self> {
        let (api, ty, stages) = (&driver.api, Type::STORAGE_BUFFER, vk::ShaderStageFlags::COMPUTE);
        let template =
            vk::DescriptorSetLayoutBinding::default().descriptor_type(ty).descriptor_count(1).stage_flags(stages);
        let bindings = [0, 1, 2].map(|number| template.binding(number));
        let info = vk::DescriptorSetLayoutCreateInfo::default().bindings(&bindings);
        // SAFETY: the device is live, and each create info outlives its call.
        unsafe {
            let described: Vec<Binding> = crate::passes::lowering::catalog::bindings(&info);
            let handle = api.create_descriptor_set_layout(&info, None);
            let handle = handle.map_err(Error::from_driver(Command::CreateDescriptorSetLayout))?;
            let layout =
                api.create_pipeline_layout(&vk::PipelineLayoutCreateInfo::default().set_layouts(&[handle]), None);
            let layout = layout.map_err(Error::from_driver(Command::CreatePipelineLayout))?;
            let module = api.create_shader_module(&vk::ShaderModuleCreateInfo::default().code(CODE), None);
            let module = module.map_err(Error::from_driver(Command::CreateShaderModule))?;
            let stage = vk::PipelineShaderStageCreateInfo::default().stage(stages).module(module).name(c"main");
            let create = vk::ComputePipelineCreateInfo::default().stage(stage).layout(layout);
            let made = api.create_compute_pipelines(vk::PipelineCache::null(), &[create], None);
            api.destroy_shader_module(module, None);
            let pipeline = made.map_err(|(_, error)| Error::from_driver(Command::CreateComputePipelines)(error))?[0];
            Ok(Self {
                set_layout: SetLayout { handle, model: layout::SetLayout::new(info.flags, described) },
                layout,
                pipeline,
            })
        }
    }

    /// Records a merge of `size` bytes, at the places of the shader's three bindings.
    ///
    /// # Safety
    /// `commands` must be recording, outside a render pass. The places must be aligned and have room for whole words.
    pub unsafe fn record(
        &self,
        commands: u64,
        (places, size): ([Place; 3], u64),
        scratch: &mut Scratch,
        below: &mut Below<'_>,
    ) -> Result<()> {
        let mut set = scratch.allocate_set(below.driver(), &self.set_layout, 0)?;
        let write = |(binding, place): (u32, Place)| {
            let raw = slots![place.buffer, place.offset, size.next_multiple_of(4)];
            write_of(set, (binding, 0), Type::STORAGE_BUFFER, raw, below.arena())
        };
        let writes: Vec<_> = (0..).zip(places).map(write).collect();
        let (point, groups) = (vk::PipelineBindPoint::COMPUTE.as_raw(), size.div_ceil(GROUP_BYTES));
        // SAFETY: the caller's promise, and the set is new.
        unsafe {
            below.driver().api.update_descriptor_sets(&writes, &[]);
            below.run(Command::CmdBindPipeline, &slots![commands, point, self.pipeline])?;
            below.run(Command::CmdBindDescriptorSets, &slots![commands, point, self.layout, 0, 1, &raw mut set])?;
            below.run(Command::CmdDispatch, &[commands, groups.min(ROW_GROUPS), groups.div_ceil(ROW_GROUPS), 1])
        }
    }

    /// # Safety
    /// The device must be idle.
    pub unsafe fn destroy(self, driver: &Driver) {
        // SAFETY: the caller's promise.
        unsafe {
            driver.api.destroy_pipeline(self.pipeline, None);
            driver.api.destroy_pipeline_layout(self.layout, None);
            driver.api.destroy_descriptor_set_layout(self.set_layout.handle, None);
        }
    }
}

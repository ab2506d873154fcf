//! Which shaders and pipelines store to an address, and not through a descriptor.

use ash::vk::ObjectType;
use rustc_hash::FxHashSet;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Key, Recorded, Structure, view};
use vkreplay_spirv::{Module, stores_through_pointers};

use crate::passes::pipelines;

/// `VK_SPIRV_RESOURCE_TYPE_READ_WRITE_STORAGE_BUFFER_BIT_EXT`
const WRITABLE_BUFFER: u32 = 0x80;

#[derive(Default)]
pub struct Storing(FxHashSet<(ObjectType, u64)>);

pub fn follows(command: Command) -> bool {
    matches!(command, Command::CreateShaderModule | Command::CreateShadersEXT) || pipelines::is_creation(command)
}

fn code_stores(code: &[u32]) -> bool {
    Module::parse(code).is_ok_and(stores_through_pointers)
}

/// Whether a shader of a descriptor heap has a writable buffer by its address.
fn mapping_stores<S: Recorded>(info: Option<view::ShaderDescriptorSetAndBindingMappingInfoEXT<S>>) -> bool {
    info.into_iter().flat_map(|info| info.mappings()).any(|it| {
        let is_by_address = it.push_address_offset().is_some()
            || it.indirect_address().is_some()
            || it.shader_record_address_offset().is_some();
        is_by_address && it.resource_mask() & WRITABLE_BUFFER != 0
    })
}

impl Storing {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, ty: ObjectType, object: impl Key) -> bool {
        self.0.contains(&(ty, object.key()))
    }

    fn stage<S: Recorded>(&self, stage: view::PipelineShaderStageCreateInfo<S>) -> bool {
        self.has(ObjectType::SHADER_MODULE, stage.module())
            || stage.chained::<view::ShaderModuleCreateInfo>().is_some_and(|module| code_stores(module.code()))
            || mapping_stores(stage.chained::<view::ShaderDescriptorSetAndBindingMappingInfoEXT>())
    }

    fn pipeline<S: Recorded>(
        &self,
        stages: impl IntoIterator<Item = view::PipelineShaderStageCreateInfo<S>>,
        libraries: Option<view::PipelineLibraryCreateInfoKHR<S>>,
    ) -> bool {
        stages.into_iter().any(|stage| self.stage(stage))
            || libraries.into_iter().flat_map(|it| it.libraries()).any(|it| self.has(ObjectType::PIPELINE, it))
    }

    /// For each object that a call is to make, whether it stores.
    pub fn judge<S: Recorded>(&self, call: Call<S>) -> Vec<bool> {
        match call {
            Call::CreateShaderModule(call) => vec![code_stores(call.create_info().code())],
            Call::CreateShadersEXT(call) => Vec::from_iter(call.create_infos().iter().map(|info| {
                code_stores(bytemuck::try_cast_slice(info.code()).unwrap_or_default())
                    || mapping_stores(info.chained::<view::ShaderDescriptorSetAndBindingMappingInfoEXT>())
            })),
            Call::CreateComputePipelines(call) => call.create_infos().iter().map(|it| self.stage(it.stage())).collect(),
            Call::CreateGraphicsPipelines(call) => (call.create_infos().iter())
                .map(|it| self.pipeline(it.stages(), it.chained::<view::PipelineLibraryCreateInfoKHR>()))
                .collect(),
            Call::CreateRayTracingPipelinesKHR(call) => {
                call.create_infos().iter().map(|it| self.pipeline(it.stages(), it.library_info())).collect()
            }
            _ => Vec::new(),
        }
    }

    /// Takes in what such a call has made. A handle is forgotten when it is given out again.
    pub fn note<S: Recorded>(&mut self, call: Call<S>, verdicts: Vec<bool>) {
        let (ty, made): (_, Vec<u64>) = match call {
            Call::CreateShaderModule(call) => (ObjectType::SHADER_MODULE, vec![call.shader_module().key()]),
            Call::CreateShadersEXT(call) => (ObjectType::SHADER_EXT, call.shaders().iter().map(Key::key).collect()),
            Call::CreateComputePipelines(it) => (ObjectType::PIPELINE, it.pipelines().iter().map(Key::key).collect()),
            Call::CreateGraphicsPipelines(it) => (ObjectType::PIPELINE, it.pipelines().iter().map(Key::key).collect()),
            Call::CreateRayTracingPipelinesKHR(it) => {
                (ObjectType::PIPELINE, it.pipelines().iter().map(Key::key).collect())
            }
            _ => return,
        };
        for (object, stores) in made.into_iter().zip(verdicts).filter(|(object, _)| *object != 0) {
            match stores {
                true => self.0.insert((ty, object)),
                false => self.0.remove(&(ty, object)),
            };
        }
    }
}

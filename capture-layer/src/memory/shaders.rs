//! Notes how each shader and pipeline [stores](crate::device_writes::stores).

use std::sync::atomic::Ordering;

use ash::vk::{self, Handle};
use vkreplay_formats::codec::liveness::GraphicsPipeline;
use vkreplay_formats::typed::{Call, Native, Structure, view};
use vkreplay_state::heap::Mapping;

use super::device::Memory;
use crate::device_writes::stores::Stores;

/// The stores of a shader's code, with the mappings of its stage or its create info.
fn mapped<'a>(mut stores: Stores, shader: impl Structure<Source = Native<'a>>) -> Stores {
    Mapping::all_of(shader).for_each(|(mapping, _)| stores.map(&mapping));
    stores
}

impl Memory {
    /// For a call that has returned. Those that make several objects leave null where they fail.
    #[inline]
    pub(super) fn note_shaders(&self, call: Call<Native<'_>>, result: vk::Result) {
        match call {
            Call::CreateShaderModule(it) if result == vk::Result::SUCCESS => {
                let stores = Stores::of_code(it.create_info().code());
                self.context.capture.objects.set_stores(self.context.id(it.shader_module()), stores);
            }
            Call::CreateShadersEXT(it) => self.note_each(it.create_infos(), it.shaders(), |info| {
                let code = bytemuck::try_cast_slice(info.code()).ok();
                let code = code.filter(|_| info.code_type() == vk::ShaderCodeTypeEXT::SPIRV);
                mapped(code.map_or_else(Stores::anywhere, Stores::of_code), info)
            }),
            Call::CreateGraphicsPipelines(it) => self.note_each(it.create_infos(), it.pipelines(), |info| {
                let pipeline = GraphicsPipeline::new(info);
                self.of_pipeline(pipeline.stages(), pipeline.libraries())
            }),
            Call::CreateComputePipelines(it) => {
                self.note_each(it.create_infos(), it.pipelines(), |info| self.of_pipeline([info.stage()], []))
            }
            Call::CreateRayTracingPipelinesKHR(it) => self.note_each(it.create_infos(), it.pipelines(), |info| {
                self.of_pipeline(info.stages(), info.library_info().into_iter().flat_map(|it| it.libraries()))
            }),
            Call::CreateRayTracingPipelinesNV(it) => {
                self.note_each(it.create_infos(), it.pipelines(), |info| self.of_pipeline(info.stages(), []))
            }
            _ => {}
        }
    }

    fn note_each<I, H: Handle + Copy>(
        &self,
        infos: impl IntoIterator<Item = I>,
        made: impl IntoIterator<Item = H>,
        stores_of: impl Fn(I) -> Stores,
    ) {
        for (info, handle) in infos.into_iter().zip(made).filter(|(_, handle)| !handle.is_null()) {
            let stores = stores_of(info);
            self.follows_constants.fetch_or(!stores.pushed.is_empty(), Ordering::Relaxed);
            self.context.capture.objects.set_stores(self.context.id(handle), stores);
        }
    }

    fn of_pipeline<'a>(
        &self,
        stages: impl IntoIterator<Item = view::PipelineShaderStageCreateInfo<Native<'a>>>,
        libraries: impl IntoIterator<Item = vk::Pipeline>,
    ) -> Stores {
        let (mut all, context, objects) = (Stores::default(), &self.context, &self.context.capture.objects);
        for stage in stages {
            let stores = match stage.chained::<view::ShaderModuleCreateInfo>().filter(|_| stage.module().is_null()) {
                Some(inline) => Stores::of_code(inline.code()),
                None => objects.stores(context.id(stage.module())).cloned().unwrap_or_default(),
            };
            all.join(&mapped(stores, stage));
        }
        libraries
            .into_iter()
            .filter_map(|library| objects.stores(context.id(library)))
            .for_each(|stores| all.join(stores));
        all
    }
}

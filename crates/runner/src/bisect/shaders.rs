//! The shaders of a draw, as files.

use std::collections::HashMap;
use std::path::Path;
use std::rc::Rc;

use ash::vk::ShaderStageFlags;
use serde::Serialize;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Command, Decoder, Id, Record, Trace, Value};
use vkreplay_model::report::Report;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Error, files};

#[derive(Serialize)]
pub struct Shader {
    pub stage: String,
    pub entry_point: String,
    /// Of the code.
    pub hash: String,
    /// Where its SPIR-V was written.
    pub file: String,
}

#[derive(Clone)]
struct Stage {
    stage: ShaderStageFlags,
    entry_point: String,
    code: Rc<[u8]>,
}

pub(super) fn save(trace: &Trace, bound: &Report, folder: &Path) -> Result<Vec<Shader>, Error> {
    let mut stages = stages_before(trace, bound.call.call).map_err(|cause| Error::Usage(cause.to_string()))?;
    let stages =
        bound.pipeline.iter().chain(&bound.shaders).flat_map(|object| stages.remove(&object.id).unwrap_or_default());
    let saved = stages.map(|Stage { stage, entry_point, code }| {
        let stage = format!("{stage:?}").to_lowercase().replace(' ', "");
        let hash = format!("{:016x}", xxh3_64(&code));
        let path = folder.join(format!("{stage}-{hash}.spv"));
        files::write(&path, code).map(|()| Shader {
            stage,
            entry_point,
            hash,
            file: path.to_string_lossy().into_owned(),
        })
    });
    saved.collect()
}

/// The stages of each pipeline and shader object, as they stand at a call.
fn stages_before(trace: &Trace, end: u64) -> Result<HashMap<Id, Vec<Stage>>, vkreplay_formats::Error> {
    use Command::*;
    let (mut records, mut decoder, mut shaders) = (trace.records(), Decoder::default(), Shaders::default());
    while let Some(record) = records.next()? {
        let Record::Call(call) = record else { continue };
        if call.number >= end {
            break;
        }
        let makes_shaders = matches!(call.command, CreateShaderModule | CreateShadersEXT)
            || matches!(call.command, CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR);
        if makes_shaders && let Ok(call) = decoder.typed(&call) {
            shaders.take(call);
        }
    }
    Ok(shaders.stages)
}

#[derive(Default)]
struct Shaders {
    modules: HashMap<Id, Rc<[u8]>>,
    stages: HashMap<Id, Vec<Stage>>,
}

impl Shaders {
    fn take(&mut self, call: Call<Value>) {
        match call {
            Call::CreateShaderModule(call) => _ = self.modules.insert(call.shader_module(), code(call.create_info())),
            Call::CreateShadersEXT(call) => {
                for (info, id) in call.create_infos().iter().zip(call.shaders()) {
                    let entry_point = info.name().to_string();
                    self.stages.insert(id, vec![Stage { stage: info.stage(), entry_point, code: info.code().into() }]);
                }
            }
            Call::CreateGraphicsPipelines(call) => {
                for (info, id) in call.create_infos().iter().zip(call.pipelines()) {
                    self.add_pipeline(id, info.stages(), info.chained::<view::PipelineLibraryCreateInfoKHR>());
                }
            }
            Call::CreateComputePipelines(call) => {
                for (info, id) in call.create_infos().iter().zip(call.pipelines()) {
                    self.add_pipeline(id, [info.stage()], None);
                }
            }
            Call::CreateRayTracingPipelinesKHR(call) => {
                for (info, id) in call.create_infos().iter().zip(call.pipelines()) {
                    self.add_pipeline(id, info.stages(), info.library_info());
                }
            }
            _ => {}
        }
    }

    fn add_pipeline<'a>(
        &mut self,
        pipeline: Id,
        own: impl IntoIterator<Item = view::PipelineShaderStageCreateInfo<Value<'a>>>,
        libraries: Option<view::PipelineLibraryCreateInfoKHR<Value<'a>>>,
    ) {
        let own = own.into_iter().map(|info| {
            let module = self.modules.get(&info.module()).cloned();
            let code = module.or_else(|| info.chained::<view::ShaderModuleCreateInfo>().map(code)).unwrap_or_default();
            Stage { stage: info.stage(), entry_point: info.name().to_string(), code }
        });
        let libraries = libraries.into_iter().flat_map(|info| info.libraries());
        let all = own.chain(libraries.filter_map(|library| self.stages.get(&library)).flatten().cloned()).collect();
        self.stages.insert(pipeline, all);
    }
}

fn code(module: view::ShaderModuleCreateInfo<Value>) -> Rc<[u8]> {
    module.code().iter().flat_map(|word| word.to_le_bytes()).collect()
}

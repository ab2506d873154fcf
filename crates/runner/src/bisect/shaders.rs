//! The shaders of a draw, as files.

use std::collections::HashMap;
use std::path::Path;
use std::rc::Rc;

use ash::vk::ShaderStageFlags;
use serde::Serialize;
use vkreplay_formats::{Command, Decoder, Id, Record, StructId, Trace, Value};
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
    stage: u32,
    entry_point: String,
    code: Rc<[u8]>,
}

pub(super) fn save(trace: &Trace, bound: &Report, folder: &Path) -> Result<Vec<Shader>, Error> {
    let mut stages = stages_before(trace, bound.call.call).map_err(|cause| Error::Usage(cause.to_string()))?;
    let stages =
        bound.pipeline.iter().chain(&bound.shaders).flat_map(|object| stages.remove(&object.id).unwrap_or_default());
    let saved = stages.map(|Stage { stage, entry_point, code }| {
        let stage = format!("{:?}", ShaderStageFlags::from_raw(stage)).to_lowercase().replace(' ', "");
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
    let (mut records, mut decoder) = (trace.records(), Decoder::default());
    let (mut modules, mut stages) = (HashMap::<Id, Rc<[u8]>>::new(), HashMap::<Id, Vec<Stage>>::new());
    while let Some(record) = records.next()? {
        let Record::Call(call) = record else { continue };
        let made = match call.command {
            _ if call.number >= end => break,
            CreateShaderModule => "pShaderModule",
            CreateShadersEXT => "pShaders",
            CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR => "pPipelines",
            _ => continue,
        };
        let Ok(value) = decoder.decode(&call) else { continue };
        if call.command == CreateShaderModule {
            modules.insert(value.get(made).id(), value.get("pCreateInfo").get("pCode").bytes().into());
            continue;
        }
        let stage = |info: Value| {
            let code = match info.try_get("module").and_then(|module| modules.get(&module.id())) {
                Some(code) => code.clone(),
                None => info
                    .try_get("pCode")
                    .unwrap_or_else(|| info.chained(StructId::ShaderModuleCreateInfo).get("pCode"))
                    .bytes()
                    .into(),
            };
            Stage { stage: info.get("stage").u32(), entry_point: info.get("pName").text().into_owned(), code }
        };
        for (info, id) in value.get("pCreateInfos").iter().zip(value.get(made).ids()) {
            let own = if call.command == CreateShadersEXT {
                info
            } else {
                info.try_get("pStages").unwrap_or_else(|| info.get("stage"))
            };
            let libraries =
                info.try_get("pLibraryInfo").unwrap_or_else(|| info.chained(StructId::PipelineLibraryCreateInfoKHR));
            let linked =
                libraries.get("pLibraries").ids().filter_map(|library| stages.get(&library)).flatten().cloned();
            let all = own.iter().map(stage).chain(linked).collect();
            stages.insert(id, all);
        }
    }
    Ok(stages)
}

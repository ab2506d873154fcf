//! The code in calls, and the stages of each pipeline and shader object.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;
use std::rc::Rc;

use ash::vk::{self, ShaderStageFlags};
use serde::Serialize;
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Command, Decoder, Id, Record, Trace, Value};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Error, files};

/// One module of SPIR-V.
pub struct Code {
    pub hash: u64,
    pub words: Vec<u32>,
}

impl Code {
    pub(super) fn new(bytes: &[u8]) -> Rc<Self> {
        let words = bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect();
        Rc::new(Self { hash: xxh3_64(bytes), words })
    }

    pub fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.words)
    }

    /// Writes it, unless a user has edited the file. Says whether that is so.
    pub fn save(&self, path: &Path) -> Result<bool, Error> {
        if path.is_file() && std::fs::read(path).is_ok_and(|found| found != self.bytes()) {
            return Ok(true);
        }
        files::write(path, self.bytes()).map(|()| false)
    }

    /// The hash, as users see it.
    pub fn name(&self) -> String {
        format!("{:016x}", self.hash)
    }
}

#[derive(Clone)]
pub struct Stage {
    pub stage: ShaderStageFlags,
    pub entry_point: String,
    pub code: Rc<Code>,
}

impl Stage {
    /// Such as `fragment`. It is fit for the name of a file.
    pub fn name(&self) -> String {
        let name = format!("{:?}", self.stage).to_lowercase();
        name.replace(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_', "")
    }
}

pub(super) fn has_code(command: Command) -> bool {
    use Command::*;
    matches!(command, CreateShaderModule | CreateShadersEXT | CreateGraphicsPipelines | CreateComputePipelines)
        || matches!(command, CreateRayTracingPipelinesKHR | CreateRayTracingPipelinesNV)
}

/// Gives the size and the code of each module of SPIR-V in a call, as encoded values.
pub(super) fn each_code<'a>(call: Call<Value<'a>>, mut visit: impl FnMut(Value<'a>, Value<'a>)) {
    call.value().walk(&mut |owner, field, code| {
        let shader = || owner.downcast::<view::ShaderCreateInfoEXT>();
        if field.name == "pCode"
            && !code.is_empty()
            && shader().is_none_or(|it| it.code_type() == vk::ShaderCodeTypeEXT::SPIRV)
        {
            visit(owner.get("codeSize"), code);
        }
    });
}

/// The live modules, pipelines and shader objects.
#[derive(Default)]
pub struct Shaders {
    modules: HashMap<Id, Rc<Code>>,
    stages: HashMap<Id, Rc<[Stage]>>,
}

impl Shaders {
    /// Of a pipeline with its libraries, or of a shader object.
    pub fn stages(&self, id: Id) -> Rc<[Stage]> {
        self.stages.get(&id).cloned().unwrap_or_default()
    }

    /// Takes in a call. Gives the pipelines and shader objects that it makes, in the order of their create infos.
    pub fn observe(&mut self, call: Call<Value>) -> Vec<Id> {
        macro_rules! pipelines {
            ($call:ident, $info:ident, $stages:expr, $libraries:expr) => {{
                for ($info, id) in $call.create_infos().iter().zip($call.pipelines()) {
                    self.add_pipeline(id, $stages, $libraries);
                }
                return $call.pipelines().to_vec();
            }};
        }
        match call {
            Call::CreateShaderModule(call) => _ = self.modules.insert(call.shader_module(), code(call.create_info())),
            Call::DestroyShaderModule(call) => _ = self.modules.remove(&call.shader_module()),
            Call::DestroyPipeline(call) => _ = self.stages.remove(&call.pipeline()),
            Call::DestroyShaderEXT(call) => _ = self.stages.remove(&call.shader()),
            Call::CreateShadersEXT(call) => {
                for (info, id) in call.create_infos().iter().zip(call.shaders()).filter(|(_, id)| id.is_object()) {
                    let (entry_point, code) = (info.name().to_string(), Code::new(info.code()));
                    self.stages.insert(id, [Stage { stage: info.stage(), entry_point, code }].into());
                }
                return call.shaders().to_vec();
            }
            Call::CreateGraphicsPipelines(call) => {
                pipelines!(call, info, info.stages(), info.chained::<view::PipelineLibraryCreateInfoKHR>())
            }
            Call::CreateComputePipelines(call) => pipelines!(call, info, [info.stage()], None),
            Call::CreateRayTracingPipelinesKHR(call) => pipelines!(call, info, info.stages(), info.library_info()),
            Call::CreateRayTracingPipelinesNV(call) => pipelines!(call, info, info.stages(), None),
            _ => {}
        }
        Vec::new()
    }

    fn add_pipeline<'a>(
        &mut self,
        pipeline: Id,
        own: impl IntoIterator<Item = view::PipelineShaderStageCreateInfo<Value<'a>>>,
        libraries: Option<view::PipelineLibraryCreateInfoKHR<Value<'a>>>,
    ) {
        /// Libraries of libraries could double it each time.
        const MOST_STAGES: usize = 1 << 16;
        let own = own.into_iter().filter_map(|info| {
            let module = self.modules.get(&info.module()).cloned();
            let code = module.or_else(|| info.chained::<view::ShaderModuleCreateInfo>().map(code))?;
            Some(Stage { stage: info.stage(), entry_point: info.name().to_string(), code })
        });
        let libraries = libraries.into_iter().flat_map(|info| info.libraries());
        let linked =
            libraries.filter_map(|library| self.stages.get(&library)).flat_map(|stages| stages.iter().cloned());
        let all = own.chain(linked).take(MOST_STAGES).collect();
        if pipeline.is_object() {
            self.stages.insert(pipeline, all);
        }
    }
}

fn code(module: view::ShaderModuleCreateInfo<Value>) -> Rc<Code> {
    Code::new(bytemuck::cast_slice(module.code()))
}

/// Gives each call of a trace that `is_wanted` picks to `take`.
pub(super) fn each_call(
    trace: &Trace,
    is_wanted: impl Fn(Command) -> bool,
    mut take: impl FnMut(Call<Value>) -> Result<(), Error>,
) -> Result<(), Error> {
    let (mut records, mut decoder) = (trace.records(), Decoder::default());
    while let Some(record) = records.next()? {
        if let Record::Call(call) = record
            && is_wanted(call.command)
        {
            match decoder.typed(&call) {
                Ok(call) => take(call)?,
                Err(cause) => return Err(records.malformed(cause).into()),
            }
        }
    }
    Ok(())
}

/// A shader that was written to a file.
#[derive(Serialize)]
pub struct Saved {
    pub hash: String,
    pub file: String,
    pub bytes: usize,
    /// Whether the file was there with other contents, which it keeps.
    pub is_edited: bool,
    /// Those that pipelines and shader objects use it for.
    pub stages: BTreeSet<String>,
}

/// Writes each distinct shader of a trace as `HASH.spv`.
pub fn save_all(trace: &Trace, folder: &Path) -> Result<Vec<Saved>, Error> {
    std::fs::create_dir_all(folder).map_err(|cause| Error::unwritable(folder, cause))?;
    let (mut shaders, mut saved) = (Shaders::default(), BTreeMap::new());
    let is_wanted = |command| has_code(command) || command == Command::DestroyShaderModule;
    each_call(trace, is_wanted, |call| {
        let mut found = Vec::new();
        each_code(call, |_, code| found.push(Code::new(code.bytes())));
        for code in found {
            if let std::collections::btree_map::Entry::Vacant(place) = saved.entry(code.hash) {
                let path = folder.join(code.name() + ".spv");
                let is_edited = code.save(&path)?;
                let (file, bytes) = (path.to_string_lossy().into_owned(), code.bytes().len());
                place.insert(Saved { hash: code.name(), file, bytes, is_edited, stages: BTreeSet::new() });
            }
        }
        for id in shaders.observe(call) {
            for stage in shaders.stages(id).iter() {
                saved.entry(stage.code.hash).and_modify(|saved: &mut Saved| _ = saved.stages.insert(stage.name()));
            }
        }
        Ok(())
    })?;
    Ok(saved.into_values().collect())
}

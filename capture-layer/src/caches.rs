//! Module identifiers and pipeline binaries, answered as a cold cache would, so that each pipeline has shader code.
//!
//! A pipeline from identifiers is never found. The driver's global key is another in each run, and binaries of an
//! earlier run are refused all the same. Those of this run are the driver's own, and a pipeline from them is made, and
//! recorded, from the code that they were compiled from.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock, Mutex};

use ash::vk::{self, Handle};
use vkreplay_formats::codec::liveness::GraphicsPipeline;
use vkreplay_formats::dispatch::{self, pointer, pointer_mut, returned};
use vkreplay_formats::typed::{Call, Key, Native, Structure, view};
use vkreplay_formats::{Command, StructId};

use crate::arguments::{Arguments, slots};
use crate::context::Context;
use crate::locks::lock;

/// `VK_PIPELINE_BINARY_MISSING_KHR`.
const BINARY_MISSING: vk::Result = vk::Result::from_raw(1_000_483_000);
/// `VK_PIPELINE_CREATE_2_CAPTURE_DATA_BIT_KHR`.
const CAPTURE_DATA: u64 = 1 << 31;

type Stage<'a> = view::PipelineShaderStageCreateInfo<Native<'a>>;
/// The code of each stage of a pipeline.
type Code = Arc<[(vk::ShaderStageFlags, Arc<[u32]>)]>;

/// `VkPipelineBinaryHandlesInfoKHR`.
#[repr(C)]
#[derive(Clone, Copy)]
struct Handles {
    head: vk::BaseOutStructure<'static>,
    count: u32,
    binaries: *mut u64,
}

/// `VkPipelineBinaryKeyKHR`.
#[repr(C)]
#[derive(Clone, Copy)]
struct BinaryKey {
    head: vk::BaseOutStructure<'static>,
    size: u32,
    key: [u8; 32],
}

/// The code behind each key that a driver has given out in this process. Binaries outlive their devices.
static KEYS: LazyLock<Mutex<HashMap<Vec<u8>, Vec<Code>>>> = LazyLock::new(Mutex::default);
static SALT: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(0));

/// What a device with either extension keeps.
#[derive(Default)]
pub struct Caches {
    has_binaries: bool,
    modules: Mutex<HashMap<vk::ShaderModule, Arc<[u32]>>>,
    /// Those whose binaries the program can ask for.
    pipelines: Mutex<HashMap<vk::Pipeline, Code>>,
    /// Pipelines that have a shader in common may have a binary in common.
    binaries: Mutex<HashMap<u64, Vec<Code>>>,
}

/// What the create infos of all kinds of pipeline have.
struct Info<'a> {
    stages: Vec<Stage<'a>>,
    flags: u64,
    binaries: Vec<u64>,
}

/// Evaluates `$body` with `$call` as the view of a call that creates pipelines, and `$stages` giving an info's stages.
macro_rules! with_pipelines {
    ($typed:expr, |$call:ident, $stages:ident| $body:expr, $other:expr) => {
        match $typed {
            Call::CreateGraphicsPipelines($call) => {
                let $stages = |index| Vec::from_iter(GraphicsPipeline::new($call.create_infos().at(index)).stages());
                $body
            }
            Call::CreateComputePipelines($call) => {
                let $stages = |index| vec![$call.create_infos().at(index).stage()];
                $body
            }
            Call::CreateRayTracingPipelinesKHR($call) => {
                let $stages = |index| $call.create_infos().at(index).stages().to_vec();
                $body
            }
            Call::CreateRayTracingPipelinesNV($call) => {
                let $stages = |index| $call.create_infos().at(index).stages().to_vec();
                $body
            }
            _ => $other,
        }
    };
}

fn infos(typed: Call<Native<'_>>) -> Vec<Info<'_>> {
    with_pipelines!(
        typed,
        |call, stages| Vec::from_iter(call.create_infos().iter().enumerate().map(|(index, info)| {
            let wide = info.chained::<view::PipelineCreateFlags2CreateInfo>().map(|it| it.flags().as_raw());
            let binaries =
                info.chained::<view::PipelineBinaryInfoKHR>().into_iter().flat_map(|it| it.pipeline_binaries());
            let (flags, binaries) = (wide.unwrap_or(info.flags().as_raw().into()), binaries.map(Key::key).collect());
            Info { stages: stages(index), flags, binaries }
        })),
        Vec::new()
    )
}

/// The slots of a call that creates pipelines end with their count, the infos, the allocator and the outputs.
fn count_slot(command: Command) -> usize {
    if command == Command::CreateRayTracingPipelinesKHR { 3 } else { 2 }
}

fn has_only_identifier(stage: &Stage<'_>) -> bool {
    stage.chained::<view::PipelineShaderStageModuleIdentifierCreateInfoEXT>().is_some_and(|it| it.identifier_size() > 0)
}

impl Caches {
    /// `None` for a device with neither extension.
    pub fn of(device: &Context) -> Option<Self> {
        let has_binaries = device.enables("VK_KHR_pipeline_binary");
        (has_binaries || device.enables("VK_EXT_shader_module_identifier"))
            .then(|| Self { has_binaries, ..Self::default() })
    }

    /// The call with code in place of binaries, for the driver and the trace. `None` if it has no binaries.
    pub fn with_code<'a>(&self, typed: Call<Native<'a>>) -> Result<Option<Box<Arguments<'a>>>, String> {
        let all = if self.has_binaries { infos(typed) } else { Vec::new() };
        if all.iter().all(|info| info.binaries.is_empty()) {
            return Ok(None);
        }
        let (mut changed, slot) = (Arguments::new(typed), count_slot(typed.command()) + 1);
        macro_rules! rebuild {
            ($call:ident, $info:ident, $stages:ident, $set:expr) => {{
                let mut raw = $call.create_infos().to_raw();
                for ($info, known) in raw.iter_mut().zip(&all).filter(|(_, known)| !known.binaries.is_empty()) {
                    let $stages = self.stages_with_code(known, &mut changed)?;
                    // SAFETY: the chain is that of one of the call's create infos.
                    $info.p_next = unsafe { changed.chain_without($info.p_next, &[StructId::PipelineBinaryInfoKHR]) };
                    $set;
                }
                pointer_mut(changed.arena.copy(&raw))
            }};
        }
        let rebuilt = match typed {
            Call::CreateComputePipelines(call) => rebuild!(call, it, stages, it.stage = stages[0]),
            Call::CreateGraphicsPipelines(call) => {
                rebuild!(call, it, stages, it.p_stages = changed.arena.copy(&stages))
            }
            Call::CreateRayTracingPipelinesKHR(call) => {
                rebuild!(call, it, stages, it.p_stages = changed.arena.copy(&stages))
            }
            _ => return Ok(None),
        };
        // SAFETY: the slot is that of the infos, and the arena has as many of the same type.
        unsafe { changed.set_slot(slot, rebuilt) };
        Ok(Some(changed))
    }

    fn stages_with_code(
        &self,
        info: &Info<'_>,
        changed: &mut Arguments<'_>,
    ) -> Result<Vec<vk::PipelineShaderStageCreateInfo<'static>>, String> {
        let binaries = lock(&self.binaries);
        let is_behind_all = |code: &&Code| {
            let is_behind = |it| binaries.get(it).is_some_and(|all| all.iter().any(|other| other == *code));
            code.len() == info.stages.len() && info.binaries.iter().all(is_behind)
        };
        let code = binaries.get(&info.binaries[0]).and_then(|all| all.iter().rfind(is_behind_all));
        let unknown = || "the program makes a pipeline from binaries whose shaders the layer has not seen".to_owned();
        let mut left = Vec::from_iter(code.ok_or_else(unknown)?.iter());
        let mut with_code = |stage: &Stage<'_>| {
            let (_, words) = left.remove(left.iter().position(|(kind, _)| *kind == stage.stage())?);
            let (stage, replaced) = (
                stage.raw(),
                [StructId::ShaderModuleCreateInfo, StructId::PipelineShaderStageModuleIdentifierCreateInfoEXT],
            );
            let module = vk::ShaderModuleCreateInfo {
                // SAFETY: the chain is that of one of the call's stages.
                p_next: unsafe { changed.chain_without(stage.p_next, &replaced) },
                code_size: size_of_val(&**words),
                p_code: changed.arena.copy(words),
                ..Default::default()
            };
            let p_next = changed.arena.copy(&[module]).cast_const().cast();
            Some(vk::PipelineShaderStageCreateInfo { p_next, module: vk::ShaderModule::null(), ..stage })
        };
        info.stages.iter().map(|stage| with_code(stage).ok_or_else(unknown)).collect()
    }

    /// Carries out a call that a cold cache answers in its own way; `None` for any other.
    pub fn answer(&self, device: &Context, typed: Call<Native<'_>>) -> Option<u64> {
        self.forget(typed);
        let Call::CreatePipelineBinariesKHR(call) = typed else { return create_without_identifiers(device, typed) };
        let (info, keys) = (call.create_info(), lock(&KEYS));
        let refusal = match info.keys_and_data_info() {
            Some(data) if data.pipeline_binary_keys().iter().all(|it| keys.contains_key(&it.key().to_vec())) => {
                return None;
            }
            Some(_) => vk::Result::ERROR_INITIALIZATION_FAILED,
            None => info.pipeline_create_info().map(|_| BINARY_MISSING)?,
        };
        // SAFETY: the output is that structure, and its array is null or has room for its count.
        unsafe {
            let output = call.binaries_ptr().cast::<Handles>();
            let handles = output.read_unaligned();
            match handles.binaries.is_null() {
                true => output.write_unaligned(Handles { count: 0, ..handles }),
                false => handles.binaries.cast::<u8>().write_bytes(0, 8 * handles.count as usize),
            }
        }
        Some(returned(refusal))
    }

    /// Learns from a call that the driver has carried out, before it is recorded.
    pub fn after(&self, typed: Call<Native<'_>>, result: u64) {
        match typed {
            _ if !self.has_binaries => {}
            Call::CreateShaderModule(it) if result == 0 => {
                lock(&self.modules).insert(it.shader_module(), it.create_info().code().into());
            }
            Call::GetPipelineKeyKHR(it) if result == 0 && it.pipeline_create_info().is_none() => {
                let salt = |it: &mut BinaryKey| {
                    it.key.iter_mut().zip(SALT.to_le_bytes()).for_each(|(byte, salt)| *byte ^= salt)
                };
                // SAFETY: the output is that structure.
                unsafe { crate::outputs::edit(it.pipeline_key_ptr().cast(), salt) };
            }
            Call::CreatePipelineBinariesKHR(it) if result as i32 >= 0 => self.note_binaries(it),
            Call::GetPipelineBinaryDataKHR(it) if result == 0 => {
                let code = lock(&self.binaries).get(&it.info().pipeline_binary().key()).cloned().unwrap_or_default();
                let mut keys = lock(&KEYS);
                let known = keys.entry(it.pipeline_binary_key().key().to_vec()).or_default();
                known.retain(|other| !code.contains(other));
                known.extend(code);
            }
            _ => with_pipelines!(
                typed,
                |call, _stages| self.note_pipelines(infos(typed), &call.pipelines().to_vec()),
                ()
            ),
        }
    }

    /// Comes before the driver destroys an object, whose handle another thread may get at once.
    fn forget(&self, typed: Call<Native<'_>>) {
        match typed {
            Call::DestroyShaderModule(it) => _ = lock(&self.modules).remove(&it.shader_module()),
            Call::DestroyPipeline(it) => _ = lock(&self.pipelines).remove(&it.pipeline()),
            Call::DestroyPipelineBinaryKHR(it) => _ = lock(&self.binaries).remove(&it.pipeline_binary().key()),
            _ => {}
        }
    }

    fn note_pipelines(&self, infos: Vec<Info<'_>>, made: &[vk::Pipeline]) {
        for (info, pipeline) in
            infos.iter().zip(made).filter(|(it, made)| it.flags & CAPTURE_DATA != 0 && !made.is_null())
        {
            let code_of = |stage: &Stage<'_>| {
                let inline = stage.chained::<view::ShaderModuleCreateInfo>().map(|it| it.code().into());
                Some((stage.stage(), lock(&self.modules).get(&stage.module()).cloned().or(inline)?))
            };
            let code = info.stages.iter().filter_map(code_of).collect();
            lock(&self.pipelines).insert(*pipeline, code);
        }
    }

    fn note_binaries(&self, call: view::CreatePipelineBinariesKHR<Native<'_>>) {
        // SAFETY: the output is that structure.
        let (info, handles) = (call.create_info(), unsafe { call.binaries_ptr().cast::<Handles>().read_unaligned() });
        let of_pipeline = Vec::from_iter(lock(&self.pipelines).get(&info.pipeline()).cloned());
        for index in (0..handles.count as usize).filter(|_| !handles.binaries.is_null()) {
            let key = info.keys_and_data_info().and_then(|data| data.pipeline_binary_keys().get(index));
            let code = key.and_then(|key| lock(&KEYS).get(&key.key().to_vec()).cloned());
            // SAFETY: the driver has written this many handles.
            let binary = unsafe { handles.binaries.add(index).read_unaligned() };
            lock(&self.binaries).insert(binary, code.unwrap_or_else(|| of_pipeline.clone()));
        }
    }
}

/// Makes the pipelines that have code, one at a time, and finds none of the others. `None` if all have code.
fn create_without_identifiers(device: &Context, typed: Call<Native<'_>>) -> Option<u64> {
    let all = infos(typed);
    all.iter().any(|info| info.stages.iter().any(has_only_identifier)).then_some(())?;
    let (mut made, mut result) = (vec![vk::Pipeline::null(); all.len()], vk::Result::SUCCESS);
    for (index, info) in all.iter().enumerate() {
        let has = |flag: vk::PipelineCreateFlags| info.flags & u64::from(flag.as_raw()) != 0;
        let mut outcome = vk::Result::PIPELINE_COMPILE_REQUIRED;
        with_pipelines!(
            typed,
            |call, _stages| {
                let mut single = call.create_infos().at(index).raw();
                let base = usize::try_from(single.base_pipeline_index).ok().and_then(|base| made.get(base).copied());
                let base = base.filter(|_| has(vk::PipelineCreateFlags::DERIVATIVE));
                base.inspect(|base| (single.base_pipeline_handle, single.base_pipeline_index) = (*base, -1));
                if !info.stages.iter().any(has_only_identifier) && base != Some(vk::Pipeline::null()) {
                    let (mut args, at) = (dispatch::args(slots(typed)), count_slot(typed.command()));
                    (args[at], args[at + 1], args[at + 3]) = (1, pointer(&single), pointer_mut(&raw mut made[index]));
                    // SAFETY: these are the call's own arguments, for one of its infos and one output.
                    let returned = device.forward(unsafe { Call::native(typed.command(), &args) });
                    outcome = vk::Result::from_raw(returned as i32);
                }
            },
            ()
        );
        if outcome != vk::Result::SUCCESS {
            result = if result.as_raw() < 0 { result } else { outcome };
            if has(vk::PipelineCreateFlags::EARLY_RETURN_ON_FAILURE) {
                break;
            }
        }
    }
    let outputs = with_pipelines!(typed, |call, _stages| call.pipelines_ptr(), return None);
    // SAFETY: the program gave room for a handle for each info.
    unsafe { outputs.cast::<u8>().copy_from_nonoverlapping(made.as_ptr().cast(), size_of_val(&made[..])) };
    Some(returned(result))
}

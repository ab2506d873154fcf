//! Shaders from a folder, in place of a trace's own. The calls change before the replay sees them, so every pass does.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use ash::vk;
use spirv::StorageClass;
use vkreplay_formats::typed::{Call as Typed, List};
use vkreplay_formats::{Call, Command, Decoder, Id, Record, Trace, Value};
use vkreplay_model::text::{Handle, safe};
use vkreplay_state::layout::{SetLayout, by_id};
use xxhash_rust::xxh3::xxh3_64;

use super::code::{Code, Shaders, Stage, each_call, each_code, has_code};
use super::fit::{Layout, misfits};
use super::interface::Interface;
use crate::Error;
use crate::text::shown;

/// Names the folder for a worker. So each side of a bisection, and each trace of a suite, can have its own.
pub const FOLDER_VARIABLE: &str = "VKREPLAY_SHADERS";
const MOST_BYTES: u64 = 64 << 20;

struct File {
    path: PathBuf,
    code: Rc<Code>,
    is_in_trace: bool,
}

#[derive(Default)]
pub struct Replacements {
    /// By the hash of the code that each replaces.
    files: BTreeMap<u64, File>,
    decoder: Decoder,
    words: Vec<u32>,
}

impl Replacements {
    /// Reads the files of a folder that differ from what their names stand for.
    pub fn read(folder: &Path) -> Result<Self, Error> {
        let mut this = Self::default();
        for entry in fs::read_dir(folder).map_err(|cause| Error::unreadable(folder, cause))? {
            let path = entry.map_err(|cause| Error::unreadable(folder, cause))?.path();
            if path.extension().is_some_and(|extension| extension == "spv") {
                this.add(path)?;
            }
        }
        Ok(this)
    }

    /// As [`Replacements::read`], and refuses a file that does not fit a pipeline of the trace.
    pub fn for_trace(folder: &Path, trace: &Trace) -> Result<Self, Error> {
        let mut this = Self::read(folder)?;
        if !this.files.is_empty() {
            this.check(trace)?;
        }
        Ok(this)
    }

    pub(crate) fn from_environment(trace: &Trace) -> Result<Self, Error> {
        let folder = std::env::var_os(FOLDER_VARIABLE).filter(|folder| !folder.is_empty());
        folder.map_or_else(|| Ok(Self::default()), |folder| Self::for_trace(folder.as_ref(), trace))
    }

    /// The edited files that replace a shader of the trace, or with `false` those that replace none.
    pub fn files(&self, is_in_trace: bool) -> impl Iterator<Item = &Path> {
        self.files.values().filter(move |file| file.is_in_trace == is_in_trace).map(|file| file.path.as_path())
    }

    /// The code that a replay runs for a stage.
    pub(crate) fn of_stage(&self, stage: &Stage) -> Stage {
        let code = self.files.get(&stage.code.hash).map_or(&stage.code, |file| &file.code);
        Stage { code: code.clone(), ..stage.clone() }
    }

    fn add(&mut self, path: PathBuf) -> Result<(), Error> {
        let refusal = |why: &str| Error::Usage(format!("{} {why}", shown(&path)));
        // `bisect` and `extract` put the stage before the hash.
        let digits = path.file_stem().and_then(|stem| stem.to_str()?.rsplit('-').next()).filter(|it| it.len() == 16);
        let hash = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
        let hash = hash.ok_or_else(|| refusal("is not named HASH.spv; `vkreplay draws` lists the hashes"))?;
        let found = path.metadata().map_err(|cause| Error::unreadable(&path, cause))?;
        if !found.is_file() || found.len() > MOST_BYTES {
            return Err(refusal("is not a regular file of at most 64 MiB"));
        }
        let bytes = fs::read(&path).map_err(|cause| Error::unreadable(&path, cause))?;
        let code = Code::new(&bytes);
        if code.hash == hash {
            return Ok(());
        }
        if bytes.len() % 4 != 0 || !Interface::of(&code.words).is_whole {
            return Err(refusal("is not a whole module of SPIR-V; make one with spirv-as or glslang"));
        }
        if let Some(other) = self.files.get(&hash) {
            return Err(refusal(&format!("and {} replace the same shader; remove one", shown(&other.path))));
        }
        self.files.insert(hash, File { path, code, is_in_trace: false });
        Ok(())
    }

    fn check(&mut self, trace: &Trace) -> Result<(), Error> {
        let (mut shaders, mut layouts) = (Shaders::default(), Layouts::default());
        let is_wanted = |command| {
            has_code(command) || matches!(command, Command::CreateDescriptorSetLayout | Command::CreatePipelineLayout)
        };
        each_call(trace, is_wanted, |call| {
            layouts.observe(call);
            each_code(call, |_, code| {
                _ = self.files.entry(xxh3_64(code.bytes())).and_modify(|file| file.is_in_trace = true)
            });
            for (index, id) in shaders.observe(call).into_iter().enumerate() {
                let stages = shaders.stages(id);
                if stages.iter().any(|stage| self.files.contains_key(&stage.code.hash)) {
                    let is_shader = call.command() == Command::CreateShadersEXT;
                    let ty = if is_shader { vk::ObjectType::SHADER_EXT } else { vk::ObjectType::PIPELINE };
                    self.check_stages(&stages, layouts.of(call, index), attributes(call, index), Handle(ty, id))?;
                }
            }
            Ok(())
        })
    }

    /// What the program's own shaders get away with is no misfit.
    fn check_stages(
        &self,
        own: &[Stage],
        layout: Option<Layout>,
        mut attributes: BTreeSet<u32>,
        user: Handle,
    ) -> Result<(), Error> {
        for stage in own.iter().filter(|stage| stage.stage == vk::ShaderStageFlags::VERTEX) {
            let inputs =
                Interface::of(&stage.code.words).variables.into_iter().filter(|it| it.class == StorageClass::Input);
            attributes.extend(inputs.filter_map(|input| input.location));
        }
        let replaced = Vec::from_iter(own.iter().map(|stage| self.of_stage(stage)));
        let [before, after] = [own, &replaced].map(|stages| misfits(stages, layout.as_ref(), &attributes));
        let mut new =
            after.difference(&before).filter_map(|(index, why)| Some((self.files.get(&own[*index].code.hash)?, why)));
        new.next().map_or(Ok(()), |(file, why)| {
            Err(Error::Usage(format!("{} does not fit {user}: {}", shown(&file.path), safe(why))))
        })
    }

    /// The record with the edited code in it.
    #[inline]
    pub fn apply<'a>(&'a mut self, record: Record<'a>) -> Record<'a> {
        match record {
            Record::Call(call) if !self.files.is_empty() && has_code(call.command) => Record::Call(self.splice(call)),
            _ => record,
        }
    }

    fn splice<'a>(&'a mut self, call: Call<'a>) -> Call<'a> {
        // The replay reports a call that cannot be decoded.
        let Ok(typed) = self.decoder.typed(&call) else { return call };
        let mut edits = Vec::new();
        each_code(typed, |size, code| {
            if let (Some(file), Some(size), Some(start)) =
                (self.files.get(&xxh3_64(code.bytes())), size.position(), code.position())
            {
                edits.push((start, size, code.bytes().len(), code.len(), &file.code.words));
            }
        });
        self.words.clear();
        self.words.extend_from_slice(call.words);
        // From the back, so that the earlier positions hold.
        edits.sort_by_key(|(start, ..)| std::cmp::Reverse(*start));
        for (start, size, old_bytes, old_elements, new) in edits {
            let bytes = 4 * new.len() as u32;
            self.words[size] = bytes;
            // An array is encoded after its length plus one. Its elements are words or bytes.
            self.words[start - 1] = bytes / (old_bytes / old_elements) as u32 + 1;
            self.words.splice(start..start + old_bytes.div_ceil(4), new.iter().copied());
        }
        Call { words: &self.words, ..call }
    }
}

#[derive(Default)]
struct Layouts {
    of_sets: HashMap<Id, Arc<SetLayout>>,
    of_pipelines: HashMap<Id, Layout>,
}

impl Layouts {
    fn observe(&mut self, call: Typed<Value>) {
        match call {
            Typed::CreateDescriptorSetLayout(call) => {
                self.of_sets.insert(call.set_layout(), SetLayout::parse(call.create_info(), by_id));
            }
            Typed::CreatePipelineLayout(call) => {
                let layout = self.join(call.create_info().set_layouts(), call.create_info().push_constant_ranges());
                self.of_pipelines.insert(call.pipeline_layout(), layout);
            }
            _ => {}
        }
    }

    fn join(
        &self,
        sets: List<Value, vk::DescriptorSetLayout>,
        constants: List<Value, vk::PushConstantRange>,
    ) -> Layout {
        Layout { sets: sets.iter().map(|set| self.of_sets.get(&set).cloned()).collect(), constants: constants.to_vec() }
    }

    /// Of one create info of a call. Shaders that use descriptor heaps have none.
    fn of(&self, call: Typed<Value>, index: usize) -> Option<Layout> {
        const DESCRIPTOR_HEAP: vk::ShaderCreateFlagsEXT = vk::ShaderCreateFlagsEXT::from_raw(0x400);
        let id = match call {
            Typed::CreateGraphicsPipelines(call) => call.create_infos().at(index).layout(),
            Typed::CreateComputePipelines(call) => call.create_infos().at(index).layout(),
            Typed::CreateRayTracingPipelinesKHR(call) => call.create_infos().at(index).layout(),
            Typed::CreateShadersEXT(call) => {
                let info =
                    Some(call.create_infos().at(index)).filter(|info| !info.flags().contains(DESCRIPTOR_HEAP))?;
                return Some(self.join(info.set_layouts(), info.push_constant_ranges()));
            }
            _ => return None,
        };
        self.of_pipelines.get(&id).cloned()
    }
}

/// The locations of the vertex attributes that one create info of a call has.
fn attributes(call: Typed<Value>, index: usize) -> BTreeSet<u32> {
    let Typed::CreateGraphicsPipelines(call) = call else { return BTreeSet::new() };
    let input = call.create_infos().at(index).vertex_input_state();
    input.into_iter().flat_map(|input| input.vertex_attribute_descriptions()).map(|it| it.location).collect()
}

//! Which descriptors the program's shaders and pipelines use.

use std::collections::BTreeMap;
use std::rc::Rc;

use ash::vk;
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;

use crate::Result;
use crate::pass::{Below, Call};
use crate::passes::lowering::catalog::PipelineLayout;
use crate::passes::lowering::shaders::{self, Shape};
use crate::passes::pipelines;

#[derive(Clone, Copy)]
pub struct Use {
    pub shape: Shape,
    pub written: bool,
}

/// A pipeline, or one or more shaders.
#[derive(Default)]
pub struct Program {
    pub layout: Option<Rc<PipelineLayout>>,
    /// By set and binding.
    uses: BTreeMap<(u32, u32), Use>,
}

impl Program {
    fn of(code: &[u32]) -> Self {
        let mut program = Self::default();
        for variable in shaders::variables(code).into_iter().filter(|variable| variable.used) {
            let place = (variable.set, variable.binding);
            let known = program.uses.entry(place).or_insert(Use { shape: variable.shape, written: false });
            known.written |= variable.written;
            if variable.shape != Shape::default() {
                known.shape = variable.shape;
            }
        }
        program
    }

    pub fn add(&mut self, other: &Self) {
        for (place, used) in &other.uses {
            self.uses.entry(*place).or_insert(*used).written |= used.written;
        }
    }

    pub fn use_of(&self, set: u32, binding: u32) -> Option<Use> {
        self.uses.get(&(set, binding)).copied()
    }

    /// The bindings of a set that it uses.
    pub fn uses_in(&self, set: u32) -> impl Iterator<Item = (u32, Use)> {
        self.uses.range((set, 0)..=(set, u32::MAX)).map(|((_, binding), used)| (*binding, *used))
    }
}

#[derive(Default)]
pub struct Programs {
    modules: FxHashMap<vk::ShaderModule, Program>,
    pub shaders: FxHashMap<vk::ShaderEXT, Program>,
    pub pipelines: FxHashMap<vk::Pipeline, Rc<Program>>,
}

/// The commands to give to [`Programs::forward`].
pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(command, CreateShaderModule | DestroyShaderModule | CreateShadersEXT | DestroyShaderEXT | DestroyPipeline)
        || pipelines::is_creation(command)
}

type Layouts = FxHashMap<vk::PipelineLayout, Rc<PipelineLayout>>;

impl Programs {
    /// The code is read before the call goes down, since a lower pass may replace it.
    pub fn forward(&mut self, call: Call<'_>, layouts: &Layouts, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateShaderModule(call) => {
                let (program, returned) = (Program::of(call.create_info().code()), below.forward(call)?);
                self.modules.insert(call.shader_module(), program);
                return Ok(returned);
            }
            Call::CreateShadersEXT(call) => {
                let programs = call.create_infos().iter().map(|info| Program::of(pipelines::shader_object_code(info)));
                let (programs, returned) = (Vec::from_iter(programs), below.forward(call)?);
                self.shaders.extend(call.shaders().iter().zip(programs));
                return Ok(returned);
            }
            Call::DestroyShaderModule(call) => drop(self.modules.remove(&call.shader_module())),
            Call::DestroyShaderEXT(call) => drop(self.shaders.remove(&call.shader())),
            Call::DestroyPipeline(call) => drop(self.pipelines.remove(&call.pipeline())),
            _ => {
                let programs = pipelines::infos(call).into_iter().map(|info| Rc::new(self.link(info, layouts)));
                let (programs, returned) = (Vec::from_iter(programs), below.forward(call)?);
                self.pipelines.extend(pipelines::created(call).into_iter().zip(programs));
                return Ok(returned);
            }
        }
        below.forward(call)
    }

    fn link(&self, info: pipelines::Info<'_>, layouts: &Layouts) -> Program {
        let mut program = Program { layout: layouts.get(&info.layout).cloned(), ..Program::default() };
        for stage in info.stages {
            let inline = pipelines::inline_code(stage).map(Program::of);
            self.modules.get(&stage.module()).or(inline.as_ref()).into_iter().for_each(|module| program.add(module));
        }
        for library in info.libraries.iter().filter_map(|library| self.pipelines.get(library)) {
            program.add(library);
            program.layout = program.layout.take().or_else(|| library.layout.clone());
        }
        program
    }
}

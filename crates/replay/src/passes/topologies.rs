//! Gives a pipeline a twin for each class of topology that it is drawn with and was not made for.
//!
//! With `dynamicPrimitiveTopologyUnrestricted`, Zink draws points, lines and triangles with one pipeline. Other devices
//! compile the class in. The trace is read beforehand, so only the twins that some draw needs are made.

use ash::vk::{self, PrimitiveTopology as Topology};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::Id;
use vkreplay_formats::typed::{self, Decoded, Source};
use vkreplay_state::effects::{Kinds, kinds};

use super::prescan;
use crate::Result;
use crate::pass::{Below, Call, Issuer, Outgoing, Pass, Structure, view};
use crate::setup::DevicePlan;

/// The topology that stands for each class. Patches go with tessellation, and so never share a pipeline with these.
const CLASSES: [Topology; 3] = [Topology::POINT_LIST, Topology::LINE_LIST, Topology::TRIANGLE_LIST];

fn class_of(topology: Topology) -> Option<usize> {
    match topology {
        Topology::PATCH_LIST => None,
        Topology::POINT_LIST => Some(0),
        Topology::LINE_LIST | Topology::LINE_STRIP => Some(1),
        Topology::LINE_LIST_WITH_ADJACENCY | Topology::LINE_STRIP_WITH_ADJACENCY => Some(1),
        _ => Some(2),
    }
}

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let is_unrestricted = plan.real.offers("VK_EXT_extended_dynamic_state3") && {
        let real: vk::PhysicalDeviceExtendedDynamicState3PropertiesEXT = plan.real.chained();
        real.dynamic_primitive_topology_unrestricted != vk::FALSE
    };
    let may_rely_on_it = !plan.is_same_device() && plan.fit.needs.uses(CmdSetPrimitiveTopology);
    let wanted = (may_rely_on_it && !is_unrestricted).then(|| wanted(plan)).filter(|it| !it.is_empty())?;
    plan.report.adapt("a pipeline that draws several of points, lines and triangles is made once for each");
    Some(Box::new(Topologies { wanted, twins: Default::default(), states: Default::default() }))
}

fn follows(command: Command) -> bool {
    kinds(command).contains(Kinds::DRAW)
        || matches!(command, BeginCommandBuffer | CmdBindPipeline | CmdBindShadersEXT | CmdSetPrimitiveTopology)
        || command == CreateGraphicsPipelines
}

/// What a command buffer's next draw would use.
#[derive(Default)]
struct State<P> {
    pipeline: Option<P>,
    class: Option<usize>,
    /// The class of the twin that is bound in the pipeline's place.
    twin: Option<usize>,
}

impl<P> State<P> {
    fn observe<S: Source<Handle<vk::Pipeline> = P>>(&mut self, call: typed::Call<S>) {
        match call {
            typed::Call::CmdBindPipeline(it) if it.pipeline_bind_point() == vk::PipelineBindPoint::GRAPHICS => {
                (self.pipeline, self.twin) = (Some(it.pipeline()), None);
            }
            typed::Call::CmdBindShadersEXT(it) if it.stages().iter().any(|it| it == vk::ShaderStageFlags::VERTEX) => {
                self.pipeline = None;
            }
            typed::Call::BeginCommandBuffer(_) => self.pipeline = None,
            typed::Call::CmdSetPrimitiveTopology(it) => self.class = class_of(it.primitive_topology()),
            _ => {}
        }
    }
}

/// The number of a call that creates pipelines, and a place in it.
type Creation = (u64, usize);

/// The classes that each pipeline needs twins for. A library needs those of the pipelines that are linked from it.
fn wanted(plan: &DevicePlan<'_>) -> FxHashMap<Creation, [bool; 3]> {
    // For each pipeline with a dynamic topology, its class, and its creation after those of the libraries that gave that.
    let mut pipelines = FxHashMap::<Id, (usize, Vec<Creation>)>::default();
    let (mut states, mut wanted) = (FxHashMap::<Id, State<Id>>::default(), FxHashMap::<_, [bool; 3]>::default());
    prescan::each(plan.trace, plan.fit.sieve().as_mut(), follows, |number, call| {
        if let typed::Call::CreateGraphicsPipelines(create) = call {
            for (index, (info, id)) in create.create_infos().iter().zip(create.pipelines()).enumerate() {
                let mut states = info.dynamic_state().into_iter().flat_map(|it| it.dynamic_states());
                let is_dynamic = states.any(|it| it == vk::DynamicState::PRIMITIVE_TOPOLOGY);
                let own = info.input_assembly_state().filter(|_| is_dynamic).and_then(|it| class_of(it.topology()));
                let libraries = info.chained::<view::PipelineLibraryCreateInfoKHR>();
                let linked = libraries.into_iter().flat_map(|it| it.libraries()).find_map(|it| pipelines.get(&it));
                let found = linked.cloned().or(own.map(|class| (class, Vec::new())));
                pipelines.remove(&id);
                pipelines.extend(found.map(|(class, from)| (id, (class, [from, vec![(number, index)]].concat()))));
            }
        } else if let Some(commands) = call.command_buffer() {
            let state = states.entry(commands).or_default();
            state.observe(call);
            if kinds(call.command()).contains(Kinds::DRAW)
                && let Some(((own, creations), class)) =
                    state.pipeline.and_then(|it| pipelines.get(&it)).zip(state.class)
                && class != *own
            {
                creations.iter().for_each(|creation| wanted.entry(*creation).or_default()[class] = true);
            }
        }
    });
    wanted
}

struct Topologies {
    wanted: FxHashMap<Creation, [bool; 3]>,
    twins: FxHashMap<(vk::Pipeline, usize), vk::Pipeline>,
    states: FxHashMap<vk::CommandBuffer, State<vk::Pipeline>>,
}

impl Topologies {
    fn twin(
        &self,
        info: view::GraphicsPipelineCreateInfo<Decoded<'_>>,
        class: usize,
        below: &mut Below<'_>,
    ) -> Result<vk::Pipeline> {
        let mut twin = info.raw();
        let assembly = info.input_assembly_state().map(|it| it.raw().topology(CLASSES[class]));
        assembly.iter().for_each(|assembly| twin.p_input_assembly_state = assembly);
        let linked = info.chained::<view::PipelineLibraryCreateInfoKHR>().map(|it| it.libraries());
        let set_libraries = |all: &[vk::Pipeline]| {
            linked.iter().for_each(|list| all.iter().enumerate().for_each(|(index, it)| list.set(index, *it)));
        };
        let own = linked.map_or(Vec::new(), |it| it.to_vec());
        set_libraries(&Vec::from_iter(own.iter().map(|it| *self.twins.get(&(*it, class)).unwrap_or(it))));
        let made = below.create_graphics_pipelines(vk::PipelineCache::null(), &[twin]);
        set_libraries(&own);
        Ok(made?[0])
    }

    fn create(&mut self, call: view::CreateGraphicsPipelines<Decoded<'_>>, below: &mut Below<'_>) -> Result<u64> {
        let (number, mut made) = (below.position.call, Vec::new());
        for (index, info) in call.create_infos().iter().enumerate() {
            let wanted = self.wanted.get(&(number, index)).copied().unwrap_or_default();
            for class in (0..CLASSES.len()).filter(|class| wanted[*class]) {
                made.push((index, class, self.twin(info, class, below)?));
            }
        }
        let returned = below.forward(call)?;
        let pipelines = call.pipelines().to_vec();
        self.twins.extend(made.into_iter().map(|(index, class, twin)| ((pipelines[index], class), twin)));
        Ok(returned)
    }
}

impl Pass for Topologies {
    fn claims(&self, command: Command) -> bool {
        follows(command) || command == DestroyPipeline
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateGraphicsPipelines(create) => return self.create(create, below),
            Call::DestroyPipeline(it) => {
                let mut twins = (0..CLASSES.len()).filter_map(|class| self.twins.remove(&(it.pipeline(), class)));
                twins.try_for_each(|twin| below.destroy(twin))?;
            }
            _ => {
                let Some(commands) = call.command_buffer() else { return below.forward(call) };
                let state = self.states.entry(commands).or_default();
                state.observe(call);
                if let Some(pipeline) = state.pipeline.filter(|_| kinds(call.command()).contains(Kinds::DRAW)) {
                    let twin = state.class.and_then(|class| Some((class, *self.twins.get(&(pipeline, class))?)));
                    if std::mem::replace(&mut state.twin, twin.map(|it| it.0)) != state.twin {
                        let bound = twin.map_or(pipeline, |it| it.1);
                        below.cmd_bind_pipeline(commands, vk::PipelineBindPoint::GRAPHICS, bound)?;
                    }
                }
            }
        }
        below.forward(call)
    }
}

//! What the program has bound at one bind point, and what the driver has.

use std::collections::BTreeMap;
use std::rc::Rc;

use ash::vk::{self, Handle};
use vkreplay_formats::typed::Decoded;
use vkreplay_state::set::Slots;

use super::objects::Objects;
use super::programs::{Program, Programs};
use super::sets::{Resolved, Source};
use crate::Result;
use crate::pass::{Below, Outgoing, view};
use crate::passes::lowering::catalog::PipelineLayout;

#[derive(Default)]
pub struct Bound {
    /// `None` for a pipeline that a higher pass made straight on the driver.
    pub program: Option<Rc<Program>>,
    /// Whichever of the two was bound last.
    pipeline: Option<vk::Pipeline>,
    shaders: BTreeMap<vk::ShaderStageFlags, vk::ShaderEXT>,
    /// By set number, each with the layout that it was bound with.
    pub sources: BTreeMap<u32, (Source, Rc<PipelineLayout>)>,
    /// That of the latest call that bound or pushed.
    pub layout: Option<Rc<PipelineLayout>>,
    pub sent_layout: vk::PipelineLayout,
    pub sent: BTreeMap<u32, Rc<Resolved>>,
    /// Nothing has changed since the last draw of this scope.
    pub unchanged: bool,
}

impl Bound {
    pub fn forget_sent(&mut self) {
        self.sent.clear();
        self.unchanged = false;
    }

    pub fn bind_pipeline(&mut self, pipeline: vk::Pipeline, programs: &Programs) {
        self.program = programs.pipelines.get(&pipeline).cloned();
        (self.pipeline, self.unchanged) = (Some(pipeline), false);
        self.shaders.clear();
    }

    pub fn bind_shader(&mut self, stage: vk::ShaderStageFlags, shader: vk::ShaderEXT, programs: &Programs) {
        let mut program = Program::default();
        self.shaders.insert(stage, shader);
        self.shaders.values().filter_map(|shader| programs.shaders.get(shader)).for_each(|it| program.add(it));
        (self.program, self.pipeline, self.unchanged) = (Some(Rc::new(program)), None, false);
    }

    /// Binds the program's compute pipeline or shader again, after one of the pass's own.
    pub fn restore_compute(&mut self, commands: vk::CommandBuffer, below: &mut Below<'_>) -> Result<()> {
        self.forget_sent();
        match (self.pipeline, self.shaders.first_key_value()) {
            (Some(pipeline), _) => below.cmd_bind_pipeline(commands, vk::PipelineBindPoint::COMPUTE, pipeline),
            (None, Some((stage, shader))) => below.cmd_bind_shaders_ext(commands, &[*stage], &[*shader]),
            (None, None) => Ok(()),
        }
    }

    /// Notes the sets of a call. False if a higher pass made them straight on the driver, which must then get the call.
    pub fn bind_sets(&mut self, call: view::CmdBindDescriptorSets<Decoded<'_>>, objects: &Objects) -> bool {
        let (catalog, handles) = (&objects.catalog, call.descriptor_sets());
        let are_known = handles.iter().all(|set| set.is_null() || catalog.sets.contains_key(&set));
        let Some(layout) = catalog.pipeline_layouts.get(&call.layout()).filter(|_| are_known) else {
            self.forget_sent();
            return false;
        };
        (self.layout, self.unchanged) = (Some(layout.clone()), false);
        let mut offsets = call.dynamic_offsets().iter();
        for (number, set) in (call.first_set()..u32::MAX).zip(handles) {
            let Some(set) = catalog.sets.get(&set) else { continue };
            let own = offsets.by_ref().take(set.layout.definition.dynamic_count() as usize).collect();
            self.sources.insert(number, (Source::Set(set.clone(), own), layout.clone()));
        }
        true
    }

    /// As [`bind_sets`](Self::bind_sets), for pushed descriptors.
    pub fn push(&mut self, call: view::CmdPushDescriptorSet<Decoded<'_>>, objects: &Objects) -> bool {
        let (layout, number) = (objects.catalog.pipeline_layouts.get(&call.layout()), call.set());
        let Some((layout, set_layout)) = layout.and_then(|it| Some((it, it.sets.get(number as usize)?.clone()?)))
        else {
            self.forget_sent();
            return false;
        };
        let mut pushed = match self.sources.remove(&number) {
            Some((Source::Pushed(earlier, pushed), _)) if earlier.definition.matches(&set_layout.definition) => pushed,
            _ => Slots::default(),
        };
        for write in call.descriptor_writes() {
            for (binding, element, descriptor) in objects.descriptors(write, &set_layout.definition, 0) {
                pushed.set(binding, element, Some(descriptor));
            }
        }
        (self.layout, self.unchanged) = (Some(layout.clone()), false);
        self.sources.insert(number, (Source::Pushed(set_layout, pushed), layout.clone()));
        true
    }
}

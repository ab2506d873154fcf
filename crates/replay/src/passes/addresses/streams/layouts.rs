//! The layouts of generated commands, and their execution sets.

use std::rc::Rc;

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::typed::{self, Decoded};
use vkreplay_state::generated_commands::Token;

use crate::Result;
use crate::pass::{Below, Call, Issuer, view};
use crate::passes::addresses::groups::Groups;
use crate::passes::addresses::jobs::Jobs;
use crate::passes::prescan;
use crate::setup::DevicePlan;
use crate::spans::Span;

/// `VK_INDIRECT_COMMANDS_LAYOUT_USAGE_EXPLICIT_PREPROCESS_BIT_EXT`
const EXPLICIT_PREPROCESS: u32 = 1;
/// `VK_OBJECT_TYPE_INDIRECT_COMMANDS_LAYOUT_EXT`
const LAYOUT: vk::ObjectType = vk::ObjectType::from_raw(1_000_572_000);
/// For each pipeline of a set, the address of its table of groups and the index of that one's last slot.
const MEMBER_BYTES: u64 = 16;

const STAGES: &str = "supportedIndirectCommandsShaderStages";
/// By `VkIndirectExecutionSetInfoTypeEXT`.
const BOUND_STAGES: [&str; 2] =
    ["supportedIndirectCommandsShaderStagesPipelineBinding", "supportedIndirectCommandsShaderStagesShaderBinding"];
const INPUT_MODES: &str = "supportedIndirectCommandsInputModes";
const DRAW_COUNTS: &str = "deviceGeneratedCommandsMultiDrawIndirectCount";

#[derive(Default)]
pub struct Layout {
    pub stride: u32,
    /// The offsets of the addresses that only have to be moved.
    pub places: Vec<u32>,
    /// The offsets of the tokens that trace rays and that choose from an execution set.
    pub rays: Option<u32>,
    pub choice: Option<u32>,
    /// The same layout without explicit preprocessing, if this one has that.
    pub implicit: Option<u64>,
}

pub struct Layouts {
    /// Whether a layout may keep its explicit preprocessing.
    keeps_preprocessing: bool,
    layouts: FxHashMap<u64, Rc<Layout>>,
    /// The members of the sets that hold ray pipelines.
    ray_sets: FxHashMap<u64, Span>,
}

impl Layouts {
    pub fn new(keeps_preprocessing: bool) -> Self {
        Self { keeps_preprocessing, layouts: FxHashMap::default(), ray_sets: FxHashMap::default() }
    }

    pub fn follows(command: Command) -> bool {
        matches!(command, CreateIndirectCommandsLayoutEXT | DestroyIndirectCommandsLayoutEXT)
            || matches!(command, CreateIndirectExecutionSetEXT | DestroyIndirectExecutionSetEXT)
            || command == UpdateIndirectExecutionSetPipelineEXT
    }

    pub fn get(&self, layout: u64) -> Rc<Layout> {
        self.layouts.get(&layout).cloned().unwrap_or_default()
    }

    /// Where the kernel finds the groups of a set's ray pipelines, and how many it has room for.
    pub fn ray_set(&self, set: u64) -> Option<(u64, u32)> {
        self.ray_sets.get(&set).map(|members| (members.address, (members.size / MEMBER_BYTES) as u32))
    }

    pub fn call(
        &mut self,
        call: Call<'_>,
        jobs: &mut Jobs,
        groups: Option<&Groups>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let table = |pipeline| groups.and_then(|groups| groups.table(pipeline));
        match call {
            Call::CreateIndirectCommandsLayoutEXT(call) => return self.create(call, below),
            Call::DestroyIndirectCommandsLayoutEXT(it) => {
                let layout = self.layouts.remove(&it.indirect_commands_layout().as_raw());
                below.destroy_as(LAYOUT, layout.and_then(|layout| layout.implicit).unwrap_or(0))?;
            }
            Call::CreateIndirectExecutionSetEXT(it) => {
                let info = it.create_info().pipeline_info();
                let first = info.and_then(|info| Some((table(info.initial_pipeline())?, info.max_pipeline_count())));
                let returned = below.forward(call)?;
                if let Some((table, count)) = first {
                    let members = jobs.spans.allocate(u64::from(count) * MEMBER_BYTES, below.driver())?;
                    jobs.spans.bytes(members).fill(0);
                    set_member(jobs.spans.bytes(members), 0, table);
                    self.ray_sets.insert(it.indirect_execution_set().as_raw(), members);
                }
                return Ok(returned);
            }
            Call::UpdateIndirectExecutionSetPipelineEXT(it) => {
                for write in it.execution_set_writes() {
                    let members = self.ray_sets.get(&it.indirect_execution_set().as_raw());
                    if let Some((members, table)) = members.zip(table(write.pipeline())) {
                        set_member(jobs.spans.bytes(*members), write.index(), table);
                    }
                }
            }
            Call::DestroyIndirectExecutionSetEXT(it) => {
                self.ray_sets
                    .remove(&it.indirect_execution_set().as_raw())
                    .into_iter()
                    .for_each(|it| jobs.spans.free(it));
            }
            _ => {}
        }
        below.forward(call)
    }

    fn create(
        &mut self,
        call: view::CreateIndirectCommandsLayoutEXT<Decoded<'_>>,
        below: &mut Below<'_>,
    ) -> Result<u64> {
        let (info, flags) = (call.create_info(), call.create_info().flags());
        let mut layout = Layout { stride: info.indirect_stride(), ..Layout::default() };
        for token in info.tokens() {
            match Token::of(token) {
                Token::Binding | Token::DrawCount => layout.places.push(token.offset()),
                Token::TraceRays => layout.rays = Some(token.offset()),
                Token::ExecutionSet => layout.choice = Some(token.offset()),
                Token::Push(_) | Token::Arguments => {}
            }
        }
        info.set_flags(flags & !EXPLICIT_PREPROCESS);
        if self.keeps_preprocessing && flags & EXPLICIT_PREPROCESS != 0 {
            below.send(call)?;
            layout.implicit = Some(call.indirect_commands_layout().as_raw());
            info.set_flags(flags);
        }
        let returned = below.forward(call)?;
        self.layouts.insert(call.indirect_commands_layout().as_raw(), Rc::new(layout));
        Ok(returned)
    }
}

/// Says what of the trace's layouts another device cannot generate.
pub fn check(plan: &mut DevicePlan<'_>) {
    let (trace, offer, report) = (plan.trace, &plan.fit.offer, &mut *plan.report);
    let mut require = |name: &str, bits: u32| {
        if let Some(found) = offer.property(name).map(|it| it as u32).filter(|found| bits & !found != 0) {
            report.lack(format_args!("{name} of {bits:#x} (it has {found:#x})"));
        }
    };
    prescan::each(
        trace,
        None,
        |command| command == CreateIndirectCommandsLayoutEXT,
        |_, call| {
            let typed::Call::CreateIndirectCommandsLayoutEXT(call) = call else { return };
            require(STAGES, call.create_info().shader_stages().as_raw());
            for token in call.create_info().tokens() {
                if let Some(set) = token.execution_set() {
                    require(BOUND_STAGES[usize::from(set.ty() != 0)], set.shader_stages().as_raw());
                }
                require(INPUT_MODES, token.index_buffer().map_or(0, |indices| indices.mode()));
                require(DRAW_COUNTS, u32::from(Token::of(token) == Token::DrawCount));
            }
        },
    );
}

fn set_member(members: &mut [u8], index: u32, (table, last_group): (u64, u32)) {
    if let Some(member) = members.chunks_exact_mut(MEMBER_BYTES as usize).nth(index as usize) {
        member.copy_from_slice(bytemuck::bytes_of(&[table, last_group.into()]));
    }
}

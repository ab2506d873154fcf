//! Turns the commands of maintenance6 into the older ones, and updates with a template into plain writes.

use ash::vk::{self, Handle, PipelineBindPoint as Point};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::typed::Decoded;
use vkreplay_state::set::{BindPoints, SetCommand, Supply};

use super::decisions::Lowering;
use super::support::MAINTENANCE_6;
use super::zeros::Zeros;
use crate::pass::{Below, Call, Issuer, Outgoing, Pass, SUCCESS, Structure, view};
use crate::recordings::{self, ByCommandBuffer};
use crate::setup::DevicePlan;
use crate::workarounds::Workaround;
use crate::{Error, Result};

const ADAPTED: &str = "maintenance6: its commands, structures and null index buffers are replaced by the older ones";

pub fn plan(plan: &mut DevicePlan<'_>, lowering: &Lowering) -> Result<Option<Box<dyn Pass>>> {
    let lacks_maintenance6 = lowering.maintenance6;
    if lacks_maintenance6 && plan.fit.needs.used.iter().any(|name| is_of_maintenance6(name)) {
        plan.report.adapt(ADAPTED);
    }
    let pushes_templates = plan.works_around(Workaround::PushWithoutTemplates)
        && plan.fit.needs.uses(Command::CmdPushDescriptorSetWithTemplate);
    if pushes_templates {
        plan.report.adapt("descriptor update templates are replayed as plain writes");
    }
    let is_wanted = lacks_maintenance6
        || pushes_templates
        || lowering.rebuilds_sets()
        || lowering.mutable_descriptors
        || lowering.splits_updates;
    Ok(is_wanted.then(|| Box::new(OlderCommands { lacks_maintenance6, ..OlderCommands::default() }) as _))
}

fn is_of_maintenance6(name: &str) -> bool {
    Command::named(name).is_some_and(|it| it.def().providers.contains(&MAINTENANCE_6))
}

#[derive(Default)]
struct OlderCommands {
    lacks_maintenance6: bool,
    /// The bind point that each template pushes to. Their handles are made up here: the driver has no templates.
    templates: FxHashMap<vk::DescriptorUpdateTemplate, Point>,
    templates_created: u64,
    /// The pipeline layouts that were created for commands that describe one in their chains.
    layouts: ByCommandBuffer<Vec<vk::PipelineLayout>>,
    zeros: Zeros,
    /// Room for the arrays of the call in hand, since these commands may come with each draw.
    sets: Vec<vk::DescriptorSet>,
    words: Vec<u32>,
    offsets: Vec<u64>,
    writes: Vec<vk::WriteDescriptorSet<'static>>,
}

fn refill<T>(room: &mut Vec<T>, items: impl IntoIterator<Item = T>) -> &[T] {
    room.clear();
    room.extend(items);
    room
}

impl OlderCommands {
    /// The layout that a command names, or else a new one as its chain describes it.
    fn layout(
        &mut self,
        commands: vk::CommandBuffer,
        named: vk::PipelineLayout,
        described: Option<view::PipelineLayoutCreateInfo<Decoded<'_>>>,
        below: &mut Below<'_>,
    ) -> Result<vk::PipelineLayout> {
        let Some(described) = described.filter(|_| named.is_null()) else { return Ok(named) };
        let info = vk::PipelineLayoutCreateInfo { p_next: std::ptr::null(), ..described.raw() };
        let layout = below.create_pipeline_layout(&info)?;
        self.layouts.of(commands).push(layout);
        Ok(layout)
    }

    /// Binds or pushes with the command of Vulkan 1.0 or of its extension, once for each bind point.
    fn send_older(&mut self, command: SetCommand<Decoded<'_>>, below: &mut Below<'_>) -> Result<()> {
        let (commands, first) = (command.command_buffer, command.first_set);
        let layout = self.layout(commands, command.layout, command.layout_info, below)?;
        if matches!(command.points, BindPoints::Template(template) if !self.templates.contains_key(&template)) {
            return Err(Error::invalid("descriptors are pushed with no template"));
        }
        for point in command.points.resolve(|template| self.templates.get(&template).copied()) {
            // All stages at once means those that the device has.
            let exists = match (point, command.points) {
                (Point::RAY_TRACING_KHR, BindPoints::Stages(_)) => below.driver().table.get(CmdTraceRaysKHR).is_some(),
                (_, BindPoints::Stages(vk::ShaderStageFlags::ALL)) => matches!(point, Point::GRAPHICS | Point::COMPUTE),
                _ => true,
            };
            match command.supply {
                _ if !exists => Ok(()),
                Supply::Sets { sets, dynamic_offsets } => {
                    let (sets, offsets) = (refill(&mut self.sets, sets), refill(&mut self.words, dynamic_offsets));
                    below.cmd_bind_descriptor_sets(commands, point, layout, first, sets, offsets)
                }
                Supply::Push(writes) => {
                    let writes = refill(&mut self.writes, writes.iter().map(Structure::raw));
                    below.cmd_push_descriptor_set(commands, point, layout, first, writes)
                }
                Supply::Offsets { buffer_indices, offsets } => {
                    let (indices, offsets) =
                        (refill(&mut self.words, buffer_indices), refill(&mut self.offsets, offsets));
                    below.cmd_set_descriptor_buffer_offsets_ext(commands, point, layout, first, indices, offsets)
                }
                Supply::EmbeddedSamplers => {
                    below.cmd_bind_descriptor_buffer_embedded_samplers_ext(commands, point, layout, first)
                }
            }?;
        }
        Ok(())
    }
}

impl Pass for OlderCommands {
    fn claims(&self, command: Command) -> bool {
        match command {
            CmdBindDescriptorSets2 | CmdPushConstants2 | CmdPushDescriptorSet2 | CmdPushDescriptorSetWithTemplate2 => {
                true
            }
            CreateDescriptorUpdateTemplate | DestroyDescriptorUpdateTemplate => true,
            UpdateDescriptorSetWithTemplate | CmdPushDescriptorSetWithTemplate => true,
            CmdSetDescriptorBufferOffsets2EXT | CmdBindDescriptorBufferEmbeddedSamplers2EXT => self.lacks_maintenance6,
            CmdBindIndexBuffer | CmdBindIndexBuffer2 => self.lacks_maintenance6,
            _ => recordings::follows(command),
        }
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreateDescriptorUpdateTemplate(call) => {
                self.templates_created += 1;
                let template = Handle::from_raw(self.templates_created);
                self.templates.insert(template, call.create_info().pipeline_bind_point());
                call.set_descriptor_update_template(template);
            }
            Call::DestroyDescriptorUpdateTemplate(call) => {
                self.templates.remove(&call.descriptor_update_template());
            }
            Call::UpdateDescriptorSetWithTemplate(call) => {
                let writes = call.data().iter().map(|write| write.raw().dst_set(call.descriptor_set()));
                below.update_descriptor_sets(refill(&mut self.writes, writes), &[])?;
            }
            Call::CmdPushConstants2(call) => {
                let (commands, info) = (call.command_buffer(), call.push_constants_info());
                let layout =
                    self.layout(commands, info.layout(), info.chained::<view::PipelineLayoutCreateInfo>(), below)?;
                below.cmd_push_constants(commands, layout, info.stage_flags(), info.offset(), info.values())?;
            }
            Call::CmdBindIndexBuffer(_) | Call::CmdBindIndexBuffer2(_) => {
                if self.zeros.replace_nulls(call, below.driver())? {
                    below.report.adapt(ADAPTED);
                }
                return below.forward(call);
            }
            _ => match SetCommand::of(call) {
                Some(command) => self.send_older(command, below)?,
                None => {
                    let discarded = recordings::forward(&mut self.layouts, call, below)?;
                    discarded.into_iter().flatten().try_for_each(|layout| below.destroy(layout))?;
                }
            },
        }
        Ok(SUCCESS)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.zeros.destroy(below.driver());
        self.layouts.values_mut().flat_map(std::mem::take).try_for_each(|layout| below.destroy(layout))
    }
}

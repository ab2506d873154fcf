//! Turns the commands of maintenance6 into the older ones, and updates with a template into plain writes.

use ash::vk::{self, Handle};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::codec::raw;
use vkreplay_formats::codec::template::TemplateWrites;
use vkreplay_formats::dispatch::Args;
use vkreplay_model::layout::bind_points;

use super::MAINTENANCE_6;
use super::decisions::Lowering;
use super::zeros::Zeros;
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::recordings::{self, Recordings};
use crate::workarounds::Workaround;
use crate::{Error, Result, slots};

const LINE: &str = "maintenance6: its commands, structures and null index buffers are replaced by older forms";

pub fn plan(plan: &mut DevicePlan<'_>, lowering: &Lowering) -> Result<Option<Box<dyn Pass>>> {
    let lacks_maintenance6 = lowering.maintenance6;
    if lacks_maintenance6 && plan.fit.needs.used.iter().any(|name| is_newer_form(name)) {
        plan.report.adapt(LINE);
    }
    let pushes_templates = plan.works_around(Workaround::PushWithoutTemplates)
        && plan.fit.needs.used.contains("vkCmdPushDescriptorSetWithTemplate");
    if pushes_templates {
        plan.report.adapt("templates: their descriptors are written and pushed without them");
    }
    let is_wanted = lacks_maintenance6
        || pushes_templates
        || lowering.rebuilds_sets()
        || lowering.mutable_descriptors
        || lowering.splits_updates;
    Ok(is_wanted.then(|| Box::new(Forms { lacks_maintenance6, ..Forms::default() }) as _))
}

fn is_newer_form(name: &str) -> bool {
    Command::named(name).is_some_and(|it| it.def().providers.contains(&MAINTENANCE_6))
}

#[derive(Default)]
struct Forms {
    lacks_maintenance6: bool,
    /// The driver has none of these. Each has the bind point that it pushes to.
    templates: FxHashMap<u64, vk::PipelineBindPoint>,
    made_templates: u64,
    /// Those that commands described in their chains.
    layouts: Recordings<Vec<vk::PipelineLayout>>,
    zeros: Zeros,
}

impl Forms {
    /// The layout that a command names or describes.
    unsafe fn layout(
        &mut self,
        commands: u64,
        (named, next): (vk::PipelineLayout, *const std::ffi::c_void),
        below: &mut Below<'_>,
    ) -> Result<vk::PipelineLayout> {
        // SAFETY: the chain is the decoder's, and the structure is a whole create info.
        unsafe {
            let described = raw::find::<vk::PipelineLayoutCreateInfo>(next).filter(|_| named.is_null());
            let Some(described) = described else { return Ok(named) };
            let made = below.create(
                CreatePipelineLayout,
                vk::PipelineLayoutCreateInfo { p_next: std::ptr::null(), ..*described },
            )?;
            self.layouts.of(commands).push(made);
            Ok(made)
        }
    }

    unsafe fn push(&self, commands: u64, [template, layout, set, data]: [u64; 4], below: &mut Below<'_>) -> Result<()> {
        let point =
            self.templates.get(&template).ok_or_else(|| Error::invalid("descriptors are pushed with no template"))?;
        // SAFETY: the data is the decoder's writes.
        unsafe {
            let TemplateWrites { count, writes } = *pass::pointee(data)?;
            below.run(CmdPushDescriptorSet, &slots![commands, point.as_raw(), layout, set, count, writes.cast_mut()])
        }
    }

    /// Makes a call once for each bind point of the stages. A lower pass may change the arguments, so each gets a copy.
    unsafe fn for_points(
        command: Command,
        stages: vk::ShaderStageFlags,
        args: &[u64],
        below: &mut Below<'_>,
    ) -> Result<()> {
        let mut args = vkreplay_formats::dispatch::args(args);
        // All stages at once means those that the device has.
        let has_rays = below.driver().table.get(CmdTraceRaysKHR).is_some();
        let exists = |point: &vk::PipelineBindPoint| match *point {
            vk::PipelineBindPoint::GRAPHICS | vk::PipelineBindPoint::COMPUTE => true,
            vk::PipelineBindPoint::RAY_TRACING_KHR => has_rays,
            _ => stages != vk::ShaderStageFlags::ALL,
        };
        for point in bind_points(stages).filter(exists) {
            args[1] = point.as_raw() as u64;
            // SAFETY: the caller gives this command's arguments, with the bind point second.
            unsafe {
                let copy = crate::held::deep_copy(command, &args, below.arena());
                below.run(command, &copy)?;
            }
        }
        Ok(())
    }

    unsafe fn older_command(
        &mut self,
        command: Command,
        [commands, info]: [u64; 2],
        below: &mut Below<'_>,
    ) -> Result<()> {
        // SAFETY: `info` is this command's structure, and each older command takes its members in this order.
        unsafe {
            match command {
                CmdBindDescriptorSets2 => {
                    let it: vk::BindDescriptorSetsInfoKHR = *pass::pointee(info)?;
                    let layout = self.layout(commands, (it.layout, it.p_next), below)?;
                    let (sets, offsets) = (it.p_descriptor_sets.cast_mut(), it.p_dynamic_offsets.cast_mut());
                    let (count, offset_count) = (it.descriptor_set_count, it.dynamic_offset_count);
                    let args = slots![commands, 0, layout, it.first_set, count, sets, offset_count, offsets];
                    Self::for_points(CmdBindDescriptorSets, it.stage_flags, &args, below)
                }
                CmdPushConstants2 => {
                    let it: vk::PushConstantsInfoKHR = *pass::pointee(info)?;
                    let (layout, values) =
                        (self.layout(commands, (it.layout, it.p_next), below)?, it.p_values.cast_mut());
                    below.run(
                        CmdPushConstants,
                        &slots![commands, layout, it.stage_flags.as_raw(), it.offset, it.size, values],
                    )
                }
                CmdPushDescriptorSet2 => {
                    let it: vk::PushDescriptorSetInfoKHR = *pass::pointee(info)?;
                    let layout = self.layout(commands, (it.layout, it.p_next), below)?;
                    let args = slots![
                        commands,
                        0,
                        layout,
                        it.set,
                        it.descriptor_write_count,
                        it.p_descriptor_writes.cast_mut()
                    ];
                    Self::for_points(CmdPushDescriptorSet, it.stage_flags, &args, below)
                }
                CmdPushDescriptorSetWithTemplate2 => {
                    let it: vk::PushDescriptorSetWithTemplateInfoKHR = *pass::pointee(info)?;
                    let layout = self.layout(commands, (it.layout, it.p_next), below)?;
                    self.push(
                        commands,
                        slots![it.descriptor_update_template, layout, it.set, it.p_data.cast_mut()],
                        below,
                    )
                }
                CmdSetDescriptorBufferOffsets2EXT => {
                    let it: vk::SetDescriptorBufferOffsetsInfoEXT = *pass::pointee(info)?;
                    let layout = self.layout(commands, (it.layout, it.p_next), below)?;
                    let (indices, offsets) = (it.p_buffer_indices.cast_mut(), it.p_offsets.cast_mut());
                    let args = slots![commands, 0, layout, it.first_set, it.set_count, indices, offsets];
                    Self::for_points(CmdSetDescriptorBufferOffsetsEXT, it.stage_flags, &args, below)
                }
                _ => {
                    let it: vk::BindDescriptorBufferEmbeddedSamplersInfoEXT = *pass::pointee(info)?;
                    let args = slots![commands, 0, self.layout(commands, (it.layout, it.p_next), below)?, it.set];
                    Self::for_points(CmdBindDescriptorBufferEmbeddedSamplersEXT, it.stage_flags, &args, below)
                }
            }
        }
    }
}

impl Pass for Forms {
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

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        // SAFETY: the arguments are this command's.
        unsafe {
            match command {
                CreateDescriptorUpdateTemplate => {
                    let point = pass::pointee::<vk::DescriptorUpdateTemplateCreateInfo>(args[1])?.pipeline_bind_point;
                    self.made_templates += 1;
                    self.templates.insert(self.made_templates, point);
                    *pass::pointee(args[3])? = self.made_templates;
                }
                DestroyDescriptorUpdateTemplate => drop(self.templates.remove(&args[1])),
                UpdateDescriptorSetWithTemplate => {
                    let TemplateWrites { count, writes } = *pass::pointee(args[3])?;
                    raw::slice_mut(writes, count)
                        .iter_mut()
                        .for_each(|write| write.dst_set = Handle::from_raw(args[1]));
                    below.run(UpdateDescriptorSets, &slots![args[0], count, writes.cast_mut()])?;
                }
                CmdPushDescriptorSetWithTemplate => self.push(args[0], [args[1], args[2], args[3], args[4]], below)?,
                CmdBindIndexBuffer | CmdBindIndexBuffer2 => {
                    if self.zeros.replace(command, args, below.driver())? {
                        below.report.adapt(LINE);
                    }
                    return below.forward_raw(command, args);
                }
                _ if recordings::follows(command) => {
                    let mut ended = self.layouts.forward(command, args, below)?.into_iter().flatten();
                    ended.try_for_each(|layout| below.destroy_raw(DestroyPipelineLayout, layout))?;
                }
                _ => self.older_command(command, [args[0], args[1]], below)?,
            }
        }
        Ok(SUCCESS)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        let mut left = self.layouts.values_mut().flat_map(std::mem::take);
        // SAFETY: the device is idle.
        unsafe {
            self.zeros.destroy(below.driver());
            left.try_for_each(|layout| below.destroy_raw(DestroyPipelineLayout, layout))
        }
    }
}

//! Takes out of calls what the device does not know and the results do not depend on: hints, names, permissions that
//! are never used. A trace that does depend on such a thing is refused before this pass sees a call.

use std::collections::HashMap;

use ash::vk::{self, PipelineStageFlags2 as Stage};
use vkreplay_formats::Command;
use vkreplay_formats::schema::{COMMANDS, Class, ENUMS, EnumId, Field, STRUCTS, StructDef, Ty};
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_formats::typed::{AnyStructure, Decoded};
use vkreplay_needs::ImageClass;

use crate::Result;
use crate::pass::{Below, Call, Pass, SUCCESS, Structure, view};
use crate::setup::{DevicePlan, Fit};

/// Pipeline stages that exist only with a feature.
const STAGE_FEATURES: [(&str, Stage); 10] = [
    ("geometryShader", Stage::GEOMETRY_SHADER),
    ("tessellationShader", Stage::TESSELLATION_CONTROL_SHADER),
    ("tessellationShader", Stage::TESSELLATION_EVALUATION_SHADER),
    ("accelerationStructure", Stage::ACCELERATION_STRUCTURE_BUILD_KHR),
    ("rayTracingPipeline", Stage::RAY_TRACING_SHADER_KHR),
    ("meshShader", Stage::MESH_SHADER_EXT),
    ("taskShader", Stage::TASK_SHADER_EXT),
    ("conditionalRendering", Stage::CONDITIONAL_RENDERING_EXT),
    ("transformFeedback", Stage::TRANSFORM_FEEDBACK_EXT),
    ("attachmentFragmentShadingRate", Stage::FRAGMENT_SHADING_RATE_ATTACHMENT_KHR),
];

pub fn plan(plan: &mut DevicePlan<'_>) -> Result<Option<Box<dyn Pass>>> {
    if plan.is_same_device() {
        return Ok(None);
    }
    let Fit { needs, offer, .. } = &plan.fit;
    let is_unknown = |def: &&StructDef| needs.structures.contains(def.name) && !offer.provides(def.providers);
    let structures = STRUCTS.iter().filter(|def| !def.extends.is_empty()).filter(is_unknown).collect();
    let mut bits: Vec<u64> = ENUMS
        .iter()
        .map(|def| {
            let used = def.values.iter().filter(|bit| bit.value.count_ones() == 1 && needs.used.contains(bit.name));
            used.fold(0, |all, bit| all | bit.value as u64) & offer.unknown_bits(def)
        })
        .collect();
    // "All stages" has every bit, known or not.
    bits[EnumId::ShaderStageFlagBits as usize] = 0;
    for (feature, stage) in STAGE_FEATURES {
        if needs.enabled_features.contains(feature) && !offer.has_feature(feature) {
            bits[EnumId::PipelineStageFlagBits as usize] |= stage.as_raw();
            bits[EnumId::PipelineStageFlagBits2 as usize] |= stage.as_raw();
        }
    }
    let is_incidental = |providers: &[&str]| providers.iter().any(|name| vkreplay_needs::is_incidental(name));
    let commands = COMMANDS.iter().filter(|def| is_incidental(def.providers) && !offer.provides(def.providers));
    let commands = commands.filter(|def| !def.providers.contains(&"VK_EXT_debug_utils"));
    let commands = commands.filter(|def| def.class != Class::Query).map(|def| def.command).collect();
    let spare = needs.images.iter().filter_map(|image| {
        let spare = image.usage() & !plan.fit.supported_usage(image);
        (!spare.is_empty()).then_some((image.class(), spare))
    });
    let mut spare_usage = HashMap::<_, vk::ImageUsageFlags>::new();
    spare.for_each(|(kind, spare)| *spare_usage.entry(kind).or_default() |= spare);
    let scrub = Scrub { structures, bits, spare_usage, trimmed_images: HashMap::new(), removed: Vec::new() };
    Ok(Some(Box::new(Unknown { commands, scrub })))
}

struct Unknown {
    commands: Vec<Command>,
    scrub: Scrub,
}

struct Scrub {
    structures: Vec<&'static StructDef>,
    /// By [`EnumId`].
    bits: Vec<u64>,
    spare_usage: HashMap<ImageClass, vk::ImageUsageFlags>,
    trimmed_images: HashMap<vk::Image, vk::ImageUsageFlags>,
    /// All that was ever taken out.
    removed: Vec<&'static str>,
}

impl Scrub {
    fn note(&mut self, name: &'static str) {
        if !self.removed.contains(&name) {
            self.removed.push(name);
        }
    }

    fn without_unknown(&mut self, flags: EnumId, value: u64) -> u64 {
        let unknown = value & self.bits[flags as usize];
        if unknown == 0 {
            return value;
        }
        flags
            .def()
            .values
            .iter()
            .filter(|bit| bit.value.count_ones() == 1 && bit.value as u64 & unknown != 0)
            .for_each(|bit| self.note(bit.name));
        match value & !unknown {
            0 if matches!(flags, EnumId::PipelineStageFlagBits | EnumId::PipelineStageFlagBits2) => {
                Stage::ALL_COMMANDS.as_raw()
            }
            left => left,
        }
    }

    fn spare(&self, info: view::ImageCreateInfo<Decoded<'_>>) -> vk::ImageUsageFlags {
        let class = ImageClass { format: info.format(), tiling: info.tiling(), samples: info.samples() };
        self.spare_usage.get(&class).copied().unwrap_or_default() & info.usage()
    }
}

impl Visitor for Scrub {
    fn structure(&mut self, structure: AnyStructure<Decoded<'_>>) {
        if !self.structures.is_empty() {
            structure.unlink(|id| {
                let is_unknown = self.structures.iter().any(|def| def.id == id);
                is_unknown.then(|| self.note(id.def().name)).is_some()
            });
        }
        if let Some(info) = structure.downcast::<view::ImageCreateInfo>() {
            let spare = self.spare(info);
            if !spare.is_empty() && spare != info.usage() {
                info.edit(|info| info.usage &= !spare);
                self.note("unused image usage");
            }
        } else if let Some(info) = structure.downcast::<view::ImageViewCreateInfo>()
            && let Some(usage) = info.chained::<view::ImageViewUsageCreateInfo>()
            && let Some(spare) = self.trimmed_images.get(&info.image())
        {
            usage.edit(|usage| usage.usage &= !*spare);
        }
    }

    fn words(&mut self, field: &'static Field, words: &mut [u32]) {
        if let Ty::Flags(id) = field.ty {
            words.iter_mut().for_each(|flags| *flags = self.without_unknown(id, (*flags).into()) as u32);
        }
    }

    fn longs(&mut self, field: &'static Field, longs: &mut [u64]) {
        if let Ty::Flags64(id) = field.ty {
            longs.iter_mut().for_each(|flags| *flags = self.without_unknown(id, *flags));
        }
    }
}

impl Pass for Unknown {
    fn claims(&self, command: Command) -> bool {
        let Scrub { structures, bits, spare_usage, .. } = &self.scrub;
        let is_affected = |field: &Field| {
            matches!(field.ty, Ty::Flags(id) | Ty::Flags64(id) if bits[id as usize] != 0)
                || structures.iter().any(|def| def.fields.as_ptr_range().contains(&std::ptr::from_ref(field)))
        };
        let writes_descriptors =
            matches!(command, Command::WriteResourceDescriptorsEXT | Command::WriteSamplerDescriptorsEXT);
        self.commands.contains(&command)
            || (!spare_usage.is_empty()
                && (writes_descriptors || matches!(command, Command::CreateImage | Command::CreateImageView)))
            || ((command.def().class != Class::Query || writes_descriptors) && walk::can_hold(command, &is_affected))
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let known = self.scrub.removed.len();
        let returned = if self.commands.contains(&call.command()) {
            self.scrub.note(call.command().name());
            // Any handle will do, since the commands that take such an object are left out too.
            call.set_created(1);
            SUCCESS
        } else if let Call::CreateImage(create) = call {
            let spare = self.scrub.spare(create.create_info());
            walk::inputs(call, &mut self.scrub);
            let returned = below.forward(call)?;
            self.scrub.trimmed_images.insert(create.image(), spare);
            returned
        } else {
            walk::inputs(call, &mut self.scrub);
            below.forward(call)?
        };
        for name in &self.scrub.removed[known..] {
            below.report.detail(format_args!("left out, as the device lacks it and no result depends on it: {name}"));
        }
        Ok(returned)
    }
}

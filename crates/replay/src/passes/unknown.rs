//! Takes out of calls what the device does not know and the results do not depend on: hints, names, permissions that
//! are never used. A trace that does depend on such a thing is refused before this pass sees a call.

use std::collections::HashMap;

use ash::vk::{self, Handle};
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{COMMANDS, Class, ENUMS, EnumId, Field, STRUCTS, StructDef, Ty};
use vkreplay_formats::{Command, StructId};

use crate::Result;
use crate::device::DevicePlan;
use crate::pass::{self, Below, Pass, SUCCESS};
use crate::setup::Fit;
use crate::walk::{self, Visitor};

/// Pipeline stages that exist only with a feature.
const STAGE_FEATURES: [(&str, u64); 2] = [("geometryShader", 0x40), ("tessellationShader", 0x30)];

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
    for (feature, stages) in STAGE_FEATURES {
        if needs.enabled_features.contains(feature) && !offer.has_feature(feature) {
            bits[EnumId::PipelineStageFlagBits as usize] |= stages;
            bits[EnumId::PipelineStageFlagBits2 as usize] |= stages;
        }
    }
    let is_incidental = |providers: &[&str]| providers.iter().any(|name| vkreplay_needs::is_incidental(name));
    let commands = COMMANDS.iter().filter(|def| is_incidental(def.providers) && !offer.provides(def.providers));
    let commands = commands.filter(|def| def.class != Class::Query).map(|def| def.command).collect();
    let spare = needs.images.iter().filter_map(|image| {
        let (question, spare) = (image.question(), image.usage() & !plan.fit.supported_usage(image));
        (!spare.is_empty()).then_some(((question.format, question.tiling), spare))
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
    spare_usage: HashMap<(vk::Format, vk::ImageTiling), vk::ImageUsageFlags>,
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
                vk::PipelineStageFlags2::ALL_COMMANDS.as_raw()
            }
            left => left,
        }
    }

    fn spare(&self, info: &vk::ImageCreateInfo<'_>) -> vk::ImageUsageFlags {
        self.spare_usage.get(&(info.format, info.tiling)).copied().unwrap_or_default() & info.usage
    }
}

impl Visitor for Scrub {
    unsafe fn structure(&mut self, def: &'static StructDef, base: *mut u8) {
        // SAFETY: `base` is the structure that `def` describes, and it and its chain are writable.
        unsafe {
            if def.structure_type.is_some() && !self.structures.is_empty() {
                raw::unlink(&mut *base.cast::<*const std::ffi::c_void>().add(1), |link| {
                    let found = self.structures.iter().find(|def| def.structure_type == Some(link.as_raw() as u32));
                    found.map(|def| def.name).inspect(|name| self.note(name)).is_some()
                });
            }
            if def.id == StructId::ImageCreateInfo {
                let info = &mut *base.cast::<vk::ImageCreateInfo>();
                if !self.spare(info).is_empty() && self.spare(info) != info.usage {
                    info.usage &= !self.spare(info);
                    self.note("image usage that is never called on");
                }
            } else if def.id == StructId::ImageViewCreateInfo {
                let info = &*base.cast::<vk::ImageViewCreateInfo>();
                let view = raw::find_mut::<vk::ImageViewUsageCreateInfo>(info.p_next);
                if let Some((view, spare)) = view.zip(self.trimmed_images.get(&info.image)) {
                    view.usage &= !*spare;
                }
            }
        }
    }

    unsafe fn scalars(&mut self, field: &'static Field, first: *mut u8, count: usize) {
        // SAFETY: `first` leads to `count` writable elements of the field's type.
        unsafe {
            match field.ty {
                Ty::Flags(id) => raw::slice_mut(first.cast::<u32>(), count as u32)
                    .iter_mut()
                    .for_each(|flags| *flags = self.without_unknown(id, (*flags).into()) as u32),
                Ty::Flags64(id) => raw::slice_mut(first.cast::<u64>(), count as u32)
                    .iter_mut()
                    .for_each(|flags| *flags = self.without_unknown(id, *flags)),
                _ => {}
            }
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
        self.commands.contains(&command)
            || (!spare_usage.is_empty() && matches!(command, Command::CreateImage | Command::CreateImageView))
            || (command.def().class != Class::Query && walk::can_hold(command, &is_affected))
    }

    unsafe fn call_raw(&mut self, command: Command, args: &mut Args, below: &mut Below<'_>) -> Result<u64> {
        let known = self.scrub.removed.len();
        // SAFETY: the arguments are this command's. An incidental object is the one output of its command.
        let returned = unsafe {
            if self.commands.contains(&command) {
                self.scrub.note(command.name());
                if let (Class::Create, [output]) = (command.def().class, command.def().outputs) {
                    *pass::pointee::<u64>(args[usize::from(output.offset) / 8])? = 1;
                }
                SUCCESS
            } else if command == Command::CreateImage {
                let spare = self.scrub.spare(pass::pointee(args[1])?);
                walk::inputs(command, args, &mut self.scrub);
                let returned = below.forward_raw(command, args)?;
                self.scrub.trimmed_images.insert(vk::Image::from_raw(*pass::pointee(args[3])?), spare);
                returned
            } else {
                walk::inputs(command, args, &mut self.scrub);
                below.forward_raw(command, args)?
            }
        };
        for name in &self.scrub.removed[known..] {
            below.report.adapt(format_args!("left out, as the device lacks it and no result depends on it: {name}"));
        }
        Ok(returned)
    }
}

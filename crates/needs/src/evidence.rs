//! A trace's usage, resolved against the schema and split into what was enabled and what was used.

use std::collections::{BTreeMap, BTreeSet};

use ash::vk;
use vkreplay_formats::schema::{Class, EnumId, ExtensionDef, Field, StructDef, Ty};
use vkreplay_formats::usage::{Seen, Usage};
use vkreplay_formats::{Command, StructId, Summary};
use vkreplay_profile::names;

use crate::rules;

/// Chained structures that have an effect although all their members are zero.
const MEANINGFUL_WHEN_ZERO: &[StructId] = &[
    StructId::PipelineRasterizationDepthClipStateCreateInfoEXT,
    StructId::PipelineColorWriteCreateInfoEXT,
    StructId::PipelineRenderingCreateInfo,
    StructId::ImageViewUsageCreateInfo,
];

pub(crate) struct Use {
    pub providers: &'static [&'static str],
    /// The enum of an enumerant.
    pub of_enum: Option<EnumId>,
}

pub(crate) struct Evidence<'a> {
    pub usage: &'a Usage,
    pub minor_version: u32,
    pub extensions: BTreeSet<&'static str>,
    pub features: BTreeSet<&'static str>,
    /// Commands, chained structures and enumerants.
    pub used: BTreeMap<&'static str, Use>,
    /// The peak of the members of each name, in any structure or command.
    peaks: BTreeMap<&'static str, u64>,
    /// The capturing device's properties.
    pub properties: BTreeMap<&'static str, u64>,
}

impl<'a> Evidence<'a> {
    pub fn gather(summary: &'a Summary) -> Self {
        let usage = &summary.usage;
        let asked = usage.peak("VkApplicationInfo", "apiVersion") as u32;
        let offered = summary.devices.iter().map(|device| device.api_version).filter(|version| *version != 0).max();
        let mut evidence = Self {
            usage,
            minor_version: vk::api_version_minor(asked).min(vk::api_version_minor(offered.unwrap_or(asked))),
            extensions: usage.extensions.iter().filter_map(|name| Some(ExtensionDef::named(name)?.name)).collect(),
            features: BTreeSet::new(),
            used: BTreeMap::new(),
            peaks: BTreeMap::new(),
            properties: BTreeMap::new(),
        };
        for command in summary.calls_by_command.iter().filter_map(|(name, _)| Command::named(name)) {
            evidence.command(command);
        }
        for (owner, members) in &usage.members {
            match (StructId::named(owner), Command::named(owner)) {
                (Some(id), _) => evidence.structure(id.def(), members),
                (_, Some(command)) => evidence.members(command.def().inputs, members),
                _ => {}
            }
        }
        let bundled = names::BUNDLED_FEATURES.iter().filter(|(_, provider)| evidence.extensions.contains(provider));
        evidence.features.extend(bundled.map(|(feature, _)| *feature).collect::<Vec<_>>());
        evidence
    }

    fn command(&mut self, command: Command) {
        // A replay asks its own questions. The answers that later calls build on show in those calls.
        if !matches!(command.def().class, Class::Query | Class::Destroy) {
            self.used.insert(command.name(), Use { providers: command.def().providers, of_enum: None });
        }
    }

    fn structure(&mut self, def: &'static StructDef, members: &BTreeMap<String, Seen>) {
        let present = def.fields.iter().filter_map(|field| Some((field.name, members.get(field.name)?.peak)));
        if names::feature_structs().any(|features| features.id == def.id) {
            self.features.extend(present.map(|(name, _)| name));
        } else if names::describes_device(def) {
            self.properties.extend(present);
        } else if !def.extends.contains(&StructId::InstanceCreateInfo) && def.id != StructId::InstanceCreateInfo {
            if !def.extends.is_empty() && (!members.is_empty() || MEANINGFUL_WHEN_ZERO.contains(&def.id)) {
                self.used.insert(def.name, Use { providers: def.providers, of_enum: None });
            }
            // Pools make room for kinds of descriptor that are never allocated.
            if def.id != StructId::DescriptorPoolSize {
                self.members(def.fields, members);
            }
        }
    }

    fn members(&mut self, fields: &'static [Field], members: &BTreeMap<String, Seen>) {
        for (field, seen) in fields.iter().filter_map(|field| Some((field, members.get(field.name)?))) {
            let peak = self.peaks.entry(field.name).or_default();
            *peak = seen.peak.max(*peak);
            let (id, values): (_, Vec<i64>) = match field.ty {
                Ty::Enum(id) => (id, seen.values.iter().map(|value| (*value as i32).into()).collect()),
                Ty::Flags(id) | Ty::Flags64(id) => {
                    (id, (0..64).map(|bit| 1 << bit).filter(|bit| seen.peak as i64 & bit != 0).collect())
                }
                _ => continue,
            };
            for enumerant in values.into_iter().filter_map(|value| id.enumerant(value)) {
                self.used.insert(enumerant.name, Use { providers: enumerant.providers, of_enum: Some(id) });
            }
        }
    }

    /// Whether the program could use this version or extension.
    pub fn is_enabled(&self, provider: &str) -> bool {
        names::minor_version(provider).map_or_else(|| self.extensions.contains(provider), |v| v <= self.minor_version)
    }

    /// The peak of `Owner.member`, or of `.member` in any owner.
    pub fn peak(&self, path: &str) -> u64 {
        match path.split_once('.') {
            Some(("", member)) => self.peaks.get(member).copied().unwrap_or(0),
            Some((owner, member)) => self.usage.peak(owner, member),
            None => self.usage.peaks.get(path).copied().unwrap_or(0),
        }
    }

    /// The values that an enum at `Owner.member` had, but for zero.
    pub fn values(&self, path: &str) -> impl Iterator<Item = u32> + use<'a> {
        let seen = path.split_once('.').and_then(|(owner, member)| self.usage.member(owner, member));
        seen.into_iter().flat_map(|seen| seen.values.iter().copied())
    }

    /// What matches a [sign](crate::rules), if anything does.
    pub fn find(&self, sign: &str) -> Option<String> {
        if let Some((first, rest)) = sign.split_once('+') {
            return Some(format!("{} with {}", self.find(first)?, self.find(rest)?));
        }
        let shaders = &self.usage.shaders;
        let is_there = match sign.split_once([':', '>']) {
            Some(("BuiltIn", name)) => {
                name.parse().is_ok_and(|b: spirv::BuiltIn| shaders.built_ins.contains(&(b as u32)))
            }
            Some(("Mode", name)) => {
                name.parse().is_ok_and(|mode: spirv::ExecutionMode| shaders.execution_modes.contains(&(mode as u32)))
            }
            Some(("Capability", name)) => self.has_capability(name),
            Some(("Op", number)) => number.parse().is_ok_and(|opcode| shaders.opcodes.contains(&opcode)),
            Some((path, "1.0")) => self.peak(path) > 1f32.to_bits().into(),
            Some((path, _)) => self.peak(path) > 1,
            None => self.used.contains_key(sign) || self.peak(sign) != 0,
        };
        is_there.then(|| sign.trim_start_matches('.').replace(':', " ").replace('>', " above "))
    }

    pub fn has_capability(&self, name: &str) -> bool {
        capability_number(name).is_some_and(|number| self.usage.shaders.capabilities.contains(&number))
    }
}

pub(crate) fn capability_number(name: &str) -> Option<u32> {
    let newer = || rules::NEWER_CAPABILITIES.iter().find(|(newer, _)| *newer == name).map(|(_, number)| *number);
    name.parse().ok().map(|known: spirv::Capability| known as u32).or_else(newer)
}

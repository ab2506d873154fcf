//! Reads a Vulkan profile, as `vulkaninfo --json` writes it.
//!
//! Each key and value is checked as the parser meets it, so that a fault has its line. A name that we do not know may
//! come from a newer Vulkan and is passed over, unless it is so near to a known one that it has to be a slip.

use std::collections::BTreeMap;
use std::fmt;

use ash::vk;
use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use vkreplay_formats::StructId;
use vkreplay_formats::schema::{EXTENSIONS, EnumId, STRUCTS, Shape, Ty};

use crate::names::canonical;
use crate::registry::ALIASES;
use crate::{Profile, properties};

/// What a value of the file is expected to be.
#[derive(Clone, Copy)]
enum Place {
    Root,
    Blocks,
    Block,
    Extensions,
    Structures(Section),
    Formats,
    Members(StructId, Section),
    Member(Ty, Section),
    Profiles,
    Profile,
    Version,
    Label,
    BlockNames,
    Anything,
}

#[derive(Clone, Copy)]
enum Section {
    Features,
    Properties,
    Format(vk::Format),
}

#[derive(Default)]
struct File {
    /// The blocks under `capabilities`.
    blocks: Vec<(String, Profile)>,
    profiles: Vec<String>,
    /// The blocks that the profile is made of.
    chosen: Vec<String>,
    label: String,
    minor_version: Option<u32>,
    /// The member being read, and the key of the property that its value goes to.
    member: &'static str,
    key: String,
}

pub(crate) fn parse(text: &str) -> Result<Profile, String> {
    const WAY_OUT: &str = "make one on the target with `vulkaninfo --json`";
    let (mut file, mut parser) = (File::default(), serde_json::Deserializer::from_str(text));
    let read = Reader { place: Place::Root, file: &mut file }.deserialize(&mut parser).and_then(|()| parser.end());
    read.map_err(|error| {
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        let place = format!("line {}, column {}", error.line().max(1), error.column().max(1));
        if error.is_data() { format!("{place}: {cause}") } else { format!("{place}: not JSON ({cause}); {WAY_OUT}") }
    })?;
    if file.profiles.len() > 1 {
        return Err(format!("it holds {} profiles, {:?}; keep one", file.profiles.len(), file.profiles));
    }
    if let Some(missing) = file.chosen.iter().find(|name| file.blocks.iter().all(|(known, _)| known != *name)) {
        return Err(format!("the profile is made of {missing:?}, which is not under \"capabilities\""));
    }
    let mut profile = Profile { name: file.label, ..Profile::default() };
    for (_, block) in file.blocks.into_iter().filter(|(name, _)| file.chosen.is_empty() || file.chosen.contains(name)) {
        profile.extensions.extend(block.extensions);
        profile.features.extend(block.features);
        profile.properties.extend(block.properties);
        if let Some(formats) = block.formats {
            profile.formats.get_or_insert_default().extend(formats);
        }
    }
    let from_properties = profile.property("apiVersion").map(|version| vk::api_version_minor(version as u32));
    let version = file.minor_version.into_iter().chain(from_properties).min();
    profile.minor_version = version.ok_or(format!("it names no Vulkan version, so it is no profile; {WAY_OUT}"))?;
    Ok(profile)
}

fn misspelt<'a>(key: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    match vkreplay_text::nearest(key, known) {
        Some(meant) => format!("unknown name {key:?}; did you mean {meant:?}?"),
        None => format!("unknown name {key:?}"),
    }
}

/// Lets a name pass that a newer Vulkan may have added. New names often differ from old ones only in a number or in
/// the vendor, and formats in a letter, so those are not taken for slips.
fn allow_newer<'a>(key: &str, known: impl Iterator<Item = &'a str> + Clone) -> Result<(), String> {
    let is_constant = !key.contains(char::is_lowercase);
    let stem = |name: &str| -> String {
        let letters = |c: &char| if is_constant { c.is_alphabetic() } else { c.is_lowercase() };
        name.chars().filter(letters).collect()
    };
    let is_known = known.clone().any(|name| name == key);
    match vkreplay_text::nearest(key, known.clone()) {
        Some(near) if !is_known && (stem(near) != stem(key) || near.eq_ignore_ascii_case(key)) => {
            Err(misspelt(key, known))
        }
        _ => Ok(()),
    }
}

/// The value of an enumerant, or zero for one that is newer than our registry.
fn enumerant(id: EnumId, name: &str) -> Result<i64, String> {
    let values = id.def().values;
    match values.iter().find(|known| known.name == canonical(name)) {
        Some(known) => Ok(known.value),
        None => allow_newer(name, values.iter().map(|known| known.name)).map(|()| 0),
    }
}

impl File {
    fn block(&mut self) -> &mut Profile {
        &mut self.blocks.last_mut().expect("values are read only inside a block").1
    }

    /// Takes in a key, and says what its value should be.
    fn enter(&mut self, place: Place, key: &str) -> Result<Place, String> {
        let among = |known: &[(&'static str, Place)]| {
            let found = known.iter().find(|(name, _)| *name == key).map(|(_, place)| *place);
            let names = known.iter().map(|(name, _)| *name);
            let is_slip = || vkreplay_text::nearest(key, names.clone()).is_some();
            found.map_or_else(|| if is_slip() { Err(misspelt(key, names.clone())) } else { Ok(Place::Anything) }, Ok)
        };
        Ok(match place {
            Place::Root => among(&[("capabilities", Place::Blocks), ("profiles", Place::Profiles)])?,
            Place::Blocks => {
                self.blocks.push((key.to_owned(), Profile::default()));
                Place::Block
            }
            Place::Block => among(&[
                ("extensions", Place::Extensions),
                ("features", Place::Structures(Section::Features)),
                ("properties", Place::Structures(Section::Properties)),
                ("formats", Place::Formats),
                ("queueFamiliesProperties", Place::Anything),
                ("videoProfiles", Place::Anything),
            ])?,
            Place::Extensions => {
                allow_newer(key, EXTENSIONS.iter().map(|extension| extension.name))?;
                self.block().extensions.insert(key.to_owned());
                Place::Anything
            }
            Place::Formats => {
                let format = vk::Format::from_raw(enumerant(EnumId::Format, key)? as i32);
                self.block().formats.get_or_insert_with(BTreeMap::new);
                if format == vk::Format::UNDEFINED {
                    Place::Anything
                } else {
                    Place::Structures(Section::Format(format))
                }
            }
            Place::Structures(section) => match StructId::named(canonical(key)) {
                Some(id) => Place::Members(id, section),
                None => {
                    allow_newer(
                        key,
                        STRUCTS.iter().map(|def| def.name).chain(ALIASES.iter().map(|(alias, _)| *alias)),
                    )?;
                    Place::Anything
                }
            },
            Place::Members(id, section) => self.enter_member(id, section, key)?,
            Place::Profiles => {
                self.profiles.push(key.to_owned());
                Place::Profile
            }
            _ => {
                among(&[("api-version", Place::Version), ("label", Place::Label), ("capabilities", Place::BlockNames)])?
            }
        })
    }

    fn enter_member(&mut self, id: StructId, section: Section, key: &str) -> Result<Place, String> {
        let fields = id.def().fields;
        let Some(field) = fields.iter().find(|field| field.name == key) else {
            // The pointers of a structure are not all in the schema, and none is a limit.
            let is_pointer = key.strip_prefix('p').is_some_and(|rest| rest.starts_with(char::is_uppercase));
            let names = fields.iter().map(|field| field.name);
            return match vkreplay_text::nearest(key, names.clone()).filter(|_| !is_pointer) {
                Some(_) => Err(format!("in {}, {}", id.def().name, misspelt(key, names))),
                None => Ok(Place::Anything),
            };
        };
        let is_own_name = properties::is_group(id) || !matches!(section, Section::Properties);
        self.key = if is_own_name { properties::key(key).to_owned() } else { format!("{}.{key}", self.member) };
        if is_own_name {
            self.member = field.name;
        }
        Ok(match (field.ty, field.shape) {
            (Ty::Struct(inner), Shape::Inline) => Place::Members(inner, section),
            (Ty::U8 | Ty::Char | Ty::Enum(_) | Ty::Struct(_), _) => Place::Anything,
            (ty, Shape::Inline | Shape::Array(..)) => Place::Member(ty, section),
            _ => Place::Anything,
        })
    }

    fn store(&mut self, ty: Ty, section: Section, value: f64) {
        let (member, key) = (self.member, self.key.clone());
        let block = self.block();
        match section {
            Section::Features => block.features.extend((value != 0.0).then_some(member)),
            Section::Properties => {
                let is_flags = matches!(ty, Ty::Flags(_) | Ty::Flags64(_));
                let known = block.properties.entry(key).or_default();
                *known = if is_flags { (*known as u64 | value as u64) as f64 } else { value };
            }
            Section::Format(format) => {
                let names = ["linearTilingFeatures", "optimalTilingFeatures", "bufferFeatures"];
                if let Some(index) = names.iter().position(|name| *name == member) {
                    let features = block.formats.get_or_insert_default().entry(format).or_default();
                    features[index] |= vk::FormatFeatureFlags2::from_raw(value as u64);
                }
            }
        }
    }
}

struct Reader<'a> {
    place: Place,
    file: &'a mut File,
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        match self.place {
            Place::Anything => parser.deserialize_ignored_any(IgnoredAny).map(drop),
            _ => parser.deserialize_any(self),
        }
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.place {
            Place::Member(Ty::Bool, _) => write!(out, "true or false for {}", self.file.member),
            Place::Member(Ty::Flags(_) | Ty::Flags64(_), _) => write!(out, "a list of flags for {}", self.file.member),
            Place::Member(..) => write!(out, "a number for {}", self.file.member),
            Place::Version => out.write_str("a version such as \"1.3.0\""),
            Place::Label | Place::BlockNames => out.write_str("a name"),
            _ => out.write_str("an object, as `vulkaninfo --json` writes"),
        }
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        if matches!(self.place, Place::Member(..) | Place::Version | Place::Label | Place::BlockNames) {
            return Err(de::Error::invalid_type(de::Unexpected::Map, &self));
        }
        while let Some(key) = map.next_key::<String>()? {
            let place = self.file.enter(self.place, &key).map_err(de::Error::custom)?;
            map.next_value_seed(Reader { place, file: self.file })?;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let is_indexed = match self.place {
            Place::Member(ty @ (Ty::Flags(_) | Ty::Flags64(_)), section) => {
                self.file.store(ty, section, 0.0);
                false
            }
            Place::Member(Ty::U32 | Ty::F32, Section::Properties) => true,
            Place::BlockNames => false,
            _ => return Err(de::Error::invalid_type(de::Unexpected::Seq, &self)),
        };
        let key = self.file.key.clone();
        for index in 0.. {
            if is_indexed {
                self.file.key = format!("{key}[{index}]");
            }
            if list.next_element_seed(Reader { place: self.place, file: self.file })?.is_none() {
                break;
            }
        }
        Ok(())
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        let Place::Member(Ty::Bool, section) = self.place else {
            return Err(E::invalid_type(de::Unexpected::Bool(value), &self));
        };
        self.file.store(Ty::Bool, section, value.into());
        Ok(())
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        match self.place {
            Place::Member(ty, section) if value >= 0.0 || matches!(ty, Ty::I32 | Ty::I64 | Ty::F32) => {
                self.file.store(ty, section, value);
                Ok(())
            }
            _ => Err(E::invalid_value(de::Unexpected::Other(&value.to_string()), &self)),
        }
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.visit_f64(value as f64)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.visit_f64(value as f64)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        let minor = || text.strip_prefix("1.")?.split('.').next()?.parse().ok();
        match self.place {
            Place::Member(ty @ (Ty::Flags(id) | Ty::Flags64(id)), section) => {
                self.file.store(ty, section, enumerant(id, text).map_err(E::custom)? as f64);
            }
            Place::Version if minor().is_some() => self.file.minor_version = minor(),
            Place::Label => self.file.label = text.to_owned(),
            Place::BlockNames => self.file.chosen.push(text.to_owned()),
            _ => return Err(E::invalid_value(de::Unexpected::Str(text), &self)),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;

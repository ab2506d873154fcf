//! The Vulkan registry, flattened to plain maps with aliases resolved.

use std::collections::BTreeMap;

use vulkan_registry as xml;

/// A structure's member or a command's parameter.
#[derive(Clone, Default)]
pub struct Declaration {
    pub name: String,
    pub type_name: String,
    /// The C text around the type and the name, with the names of constants in it.
    pub decoration: String,
    pub len: Option<String>,
    pub optional: bool,
    pub unchecked: bool,
    pub object_type: Option<String>,
    pub selector: Option<String>,
    pub selection: Option<String>,
    pub stride: Option<String>,
    pub values: Option<String>,
    pub limit_type: Option<String>,
}

impl Declaration {
    pub fn pointer_depth(&self) -> usize {
        self.decoration.matches('*').count()
    }

    pub fn is_const(&self) -> bool {
        self.decoration.contains("const")
    }
}

#[derive(Default)]
pub struct Type {
    pub category: String,
    pub members: Vec<Declaration>,
    pub extends: Vec<String>,
    /// For a handle its `VkObjectType`; for flags the enum of their bits.
    pub related: Option<String>,
    /// The type that a `typedef` names.
    pub base: String,
}

pub struct Command {
    pub returns: String,
    pub params: Vec<Declaration>,
    /// Whether it has a result other than `VK_SUCCESS` that is no error.
    pub succeeds_variously: bool,
    /// Whether it is recorded into a command buffer.
    pub is_recorded: bool,
}

#[derive(Default)]
pub struct Registry {
    pub types: BTreeMap<String, Type>,
    pub commands: BTreeMap<String, Command>,
    pub aliases: BTreeMap<String, String>,
    /// Every constant and enumerant.
    pub values: BTreeMap<String, i64>,
    /// The enumerants of each enum, without aliases.
    pub enums: BTreeMap<String, Vec<String>>,
    /// The enum of each enumerant that is declared with it, not added by a version or an extension.
    pub declared_in: BTreeMap<String, String>,
    pub extensions: BTreeMap<String, xml::Extension>,
    /// The versions and extensions that bring each name, aliases under their own names.
    pub providers: BTreeMap<String, Vec<String>>,
    pub formats: Vec<xml::Format>,
    pub spirv_capabilities: Vec<xml::SpirvCapability>,
    pub spirv_extensions: Vec<xml::SpirvExtension>,
}

fn is_vulkan(api: &Option<String>) -> bool {
    api.as_ref().is_none_or(|list| list.split(',').any(|api| api == "vulkan"))
}

fn number(text: &str) -> Option<i64> {
    match text.strip_prefix("0x") {
        Some(hex) => i64::from_str_radix(hex, 16).ok(),
        None => text.parse().ok(),
    }
}

fn literal(value: &Option<String>, bit: &Option<String>) -> Option<i64> {
    value.as_deref().and_then(number).or_else(|| Some(1 << number(bit.as_deref()?)?))
}

fn is_optional(optional: &Option<String>) -> bool {
    optional.as_ref().is_some_and(|list| list.starts_with("true"))
}

fn member(member: xml::Member) -> Declaration {
    let mut declaration = Declaration {
        len: member.altlen.or(member.len),
        optional: is_optional(&member.optional),
        unchecked: member.noautovalidity.is_some(),
        object_type: member.objecttype,
        selector: member.selector,
        selection: member.selection,
        values: member.values,
        limit_type: member.limittype,
        ..Declaration::default()
    };
    for content in member.contents {
        match content {
            xml::MemberContent::Text(text) | xml::MemberContent::Enum(text) => declaration.decoration += &text,
            xml::MemberContent::Type(name) => declaration.type_name = name,
            xml::MemberContent::Name(name) => declaration.name = name,
            xml::MemberContent::Comment(_) => {}
        }
    }
    declaration
}

fn param(param: xml::Param) -> Declaration {
    let mut declaration = Declaration {
        len: param.altlen.or(param.len),
        optional: is_optional(&param.optional),
        unchecked: param.noautovalidity.is_some(),
        object_type: param.objecttype,
        stride: param.stride,
        ..Declaration::default()
    };
    for content in param.contents {
        match content {
            xml::ParamContent::Text(text) => declaration.decoration += &text,
            xml::ParamContent::Type(name) => declaration.type_name = name,
            xml::ParamContent::Name(name) => declaration.name = name,
        }
    }
    declaration
}

impl Registry {
    pub fn load() -> Self {
        let mut registry = Self::default();
        for content in xml::Registry::vk().contents {
            registry.add(content);
        }
        registry
    }

    /// The name that an alias stands for.
    pub fn canonical<'a>(&'a self, name: &'a str) -> &'a str {
        self.aliases.get(name).map_or(name, |target| self.canonical(target))
    }

    pub fn value(&self, name: &str) -> Option<i64> {
        number(name).or_else(|| self.values.get(self.canonical(name)).copied())
    }

    pub fn type_of(&self, declaration: &Declaration) -> &Type {
        &self.types[self.canonical(&declaration.type_name)]
    }

    fn add(&mut self, content: xml::RegistryContent) {
        use xml::RegistryContent as Content;
        match content {
            Content::Types(types) => types.contents.into_iter().for_each(|content| match content {
                xml::TypesContent::Type(ty) if is_vulkan(&ty.api) => self.add_type(ty),
                _ => {}
            }),
            Content::Enums(enums) => self.add_enums(enums),
            Content::Commands(commands) => {
                commands.contents.into_iter().for_each(|xml::CommandsContent::Command(c)| self.add_command(c));
            }
            Content::Feature(feature) if is_vulkan(&feature.api) => {
                let version = format!("VK_VERSION_{}", feature.number.unwrap_or_default().replace('.', "_"));
                for content in &feature.contents {
                    if let xml::FeatureContent::Require(require) = content {
                        self.add_requirements(&version, None, require);
                    }
                }
            }
            Content::Extensions(extensions) => {
                extensions.contents.into_iter().for_each(|xml::ExtensionsContent::Extension(e)| self.add_extension(e));
            }
            Content::Formats(all) => {
                self.formats = all.contents.into_iter().map(|xml::FormatsContent::Format(item)| item).collect();
            }
            Content::SpirvCapabilities(all) => {
                let items = all.contents.into_iter();
                self.spirv_capabilities = items.map(|xml::SpirvCapabilitiesContent::SpirvCapability(c)| c).collect();
            }
            Content::SpirvExtensions(all) => {
                let items = all.contents.into_iter();
                self.spirv_extensions = items.map(|xml::SpirvExtensionsContent::SpirvExtension(e)| e).collect();
            }
            _ => {}
        }
    }

    fn add_type(&mut self, ty: xml::Type) {
        let mut name = ty.name.unwrap_or_default();
        if let Some(target) = ty.alias {
            self.aliases.insert(name, target);
            return;
        }
        let mut flat = Type {
            category: ty.category.unwrap_or_default(),
            extends: ty.structextends.iter().flat_map(|list| list.split(',')).map(str::to_owned).collect(),
            related: ty.objtypeenum.or(ty.bitvalues).or(ty.requires),
            ..Type::default()
        };
        for content in ty.contents {
            match content {
                xml::TypeContent::Name(inner) => name = inner,
                xml::TypeContent::Type(base) => flat.base = base,
                xml::TypeContent::Member(inner) if is_vulkan(&inner.api) => flat.members.push(member(inner)),
                xml::TypeContent::Proto(proto) => name = prototype(proto).0,
                _ => {}
            }
        }
        self.types.insert(name, flat);
    }

    fn add_enums(&mut self, enums: xml::Enums) {
        let owner = enums.name.unwrap_or_default();
        self.enums.entry(owner.clone()).or_default();
        for content in enums.contents {
            match content {
                xml::EnumsContent::Enum(item) if is_vulkan(&item.api) => {
                    let value = literal(&item.value, &item.bitpos);
                    let name = item.name.unwrap_or_default();
                    self.add_enumerant(&owner, &name, item.alias.as_deref(), value);
                    self.declared_in.insert(name, owner.clone());
                }
                _ => {}
            }
        }
    }

    fn add_enumerant(&mut self, owner: &str, name: &str, alias: Option<&str>, value: Option<i64>) {
        if let Some(target) = alias {
            self.aliases.insert(name.to_owned(), target.to_owned());
        } else if let Some(value) = value
            && self.values.insert(name.to_owned(), value).is_none()
        {
            self.enums.entry(owner.to_owned()).or_default().push(name.to_owned());
        }
    }

    fn add_command(&mut self, command: xml::Command) {
        if let (Some(name), Some(target)) = (command.name, command.alias) {
            self.aliases.insert(name, target);
        } else if is_vulkan(&command.api) {
            let (mut name, mut returns, mut params) = (String::new(), String::new(), Vec::new());
            for content in command.contents {
                match content {
                    xml::CommandContent::Proto(proto) => (name, returns) = prototype(proto),
                    xml::CommandContent::Param(inner) if is_vulkan(&inner.api) => params.push(param(inner)),
                    _ => {}
                }
            }
            let succeeds_variously = command.successcodes.is_some_and(|codes| codes.contains(','));
            let is_recorded = command.cmdbufferlevel.is_some();
            self.commands.insert(name, Command { returns, params, succeeds_variously, is_recorded });
        }
    }

    fn add_extension(&mut self, extension: xml::Extension) {
        if !is_vulkan(&extension.supported) {
            return;
        }
        let name = extension.name.clone().unwrap_or_default();
        for content in &extension.contents {
            if let xml::ExtensionContent::Require(require) = content {
                self.add_requirements(&name, extension.number.as_deref(), require);
            }
        }
        self.extensions.insert(name, extension);
    }

    fn add_requirements(&mut self, provider: &str, extension_number: Option<&str>, require: &xml::Require) {
        if !is_vulkan(&require.api) {
            return;
        }
        for content in &require.contents {
            let name = match content {
                xml::RequireContent::Type(item) | xml::RequireContent::Command(item) => item.name.clone(),
                xml::RequireContent::Enum(item) if is_vulkan(&item.api) => {
                    let numbered = || {
                        let block = number(item.extnumber.as_deref().or(extension_number)?)? - 1;
                        let value = 1_000_000_000 + block * 1000 + number(item.offset.as_deref()?)?;
                        Some(if item.dir.is_some() { -value } else { value })
                    };
                    let value = literal(&item.value, &item.bitpos).or_else(numbered);
                    let (owner, name) = (item.extends.as_deref(), item.name.as_deref());
                    self.add_enumerant(owner.unwrap_or(""), name.unwrap_or(""), item.alias.as_deref(), value);
                    item.name.clone()
                }
                _ => None,
            };
            let providers = self.providers.entry(name.unwrap_or_default()).or_default();
            if !providers.iter().any(|known| known == provider) {
                providers.push(provider.to_owned());
            }
        }
    }
}

/// The name and the return type.
fn prototype(proto: xml::Proto) -> (String, String) {
    let (mut name, mut returns) = (String::new(), String::new());
    for content in proto.contents {
        match content {
            xml::ProtoContent::Name(text) => name = text,
            xml::ProtoContent::Type(text) => returns = text,
            xml::ProtoContent::Text(_) => {}
        }
    }
    (name, returns)
}

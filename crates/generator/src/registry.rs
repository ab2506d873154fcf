//! The Vulkan registry, flattened to plain maps with aliases resolved.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use crate::xml::{self, Node, child_text, children, text};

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
    pub extensions: BTreeMap<String, Node>,
    /// The versions and extensions that bring each name, aliases under their own names.
    pub providers: BTreeMap<String, Vec<String>>,
    pub formats: Vec<Node>,
    pub spirv_capabilities: Vec<Node>,
    pub spirv_extensions: Vec<Node>,
}

fn number(text: &str) -> Option<i64> {
    match text.strip_prefix("0x") {
        Some(hex) => i64::from_str_radix(hex, 16).ok(),
        None => text.parse().ok(),
    }
}

fn literal(item: Node) -> Option<i64> {
    number(text(item, "value")).or_else(|| Some(1 << number(text(item, "bitpos"))?))
}

fn declaration(node: Node) -> Declaration {
    let attribute = |name| node.attribute(name).map(str::to_owned);
    let decoration = node.children().filter(|part| part.is_text() || part.has_tag_name("enum"));
    Declaration {
        name: child_text(node, "name").unwrap_or_default().to_owned(),
        type_name: child_text(node, "type").unwrap_or_default().to_owned(),
        decoration: decoration.filter_map(|part| part.text()).collect(),
        len: attribute("altlen").or(attribute("len")),
        optional: text(node, "optional").starts_with("true"),
        unchecked: node.has_attribute("noautovalidity"),
        object_type: attribute("objecttype"),
        selector: attribute("selector"),
        selection: attribute("selection"),
        stride: attribute("stride"),
        values: attribute("values"),
        limit_type: attribute("limittype"),
    }
}

impl Registry {
    /// Each of `kept_names` stays the name of its type or enumerant, though the registry has made it an alias.
    pub fn load(kept_names: &BTreeSet<String>) -> Result<Self> {
        let mut registry = Self::default();
        for section in xml::open()?.children().filter(|section| xml::is_for_vulkan(*section, "api")) {
            registry.add(section);
        }
        for name in kept_names {
            registry.keep_name(name);
        }
        Ok(registry)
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

    fn keep_name(&mut self, old: &str) {
        let new = self.canonical(old).to_owned();
        if self.aliases.remove(old).is_none() {
            return;
        }
        if let Some(ty) = self.types.remove(&new) {
            self.types.insert(old.to_owned(), ty);
        }
        if let Some(enumerants) = self.enums.remove(&new) {
            self.enums.insert(old.to_owned(), enumerants);
        }
        if let Some(value) = self.values.remove(&new) {
            self.values.insert(old.to_owned(), value);
        }
        if let Some(owner) = self.declared_in.remove(&new) {
            self.declared_in.insert(old.to_owned(), owner);
        }
        for name in self.enums.values_mut().flatten().chain(self.declared_in.values_mut()).filter(|name| **name == new)
        {
            *name = old.to_owned();
        }
        self.aliases.insert(new, old.to_owned());
    }

    fn add(&mut self, section: Node) {
        match section.tag_name().name() {
            "types" => children(section, "type").for_each(|ty| self.add_type(ty)),
            "enums" => self.add_enums(section),
            "commands" => children(section, "command").for_each(|command| self.add_command(command)),
            "feature" => {
                self.add_requirements(&format!("VK_VERSION_{}", text(section, "number").replace('.', "_")), section);
            }
            "extensions" => {
                for extension in children(section, "extension").filter(|it| xml::is_for_vulkan(*it, "supported")) {
                    self.add_requirements(text(extension, "name"), extension);
                    self.extensions.insert(text(extension, "name").to_owned(), extension);
                }
            }
            "formats" => self.formats = children(section, "format").collect(),
            "spirvcapabilities" => self.spirv_capabilities = children(section, "spirvcapability").collect(),
            "spirvextensions" => self.spirv_extensions = children(section, "spirvextension").collect(),
            _ => {}
        }
    }

    fn add_type(&mut self, ty: Node) {
        let named = children(ty, "proto").next().unwrap_or(ty);
        let name = child_text(named, "name").unwrap_or(text(ty, "name")).to_owned();
        if let Some(target) = ty.attribute("alias") {
            self.aliases.insert(name, target.to_owned());
            return;
        }
        let related = ["objtypeenum", "bitvalues", "requires"].into_iter().find_map(|name| ty.attribute(name));
        let flat = Type {
            category: text(ty, "category").to_owned(),
            members: children(ty, "member").map(declaration).collect(),
            extends: text(ty, "structextends").split_terminator(',').map(str::to_owned).collect(),
            related: related.map(str::to_owned),
            base: child_text(ty, "type").unwrap_or_default().to_owned(),
        };
        self.types.insert(name, flat);
    }

    fn add_enums(&mut self, enums: Node) {
        let owner = text(enums, "name");
        self.enums.entry(owner.to_owned()).or_default();
        for item in children(enums, "enum") {
            self.add_enumerant(owner, item, literal(item));
            self.declared_in.insert(text(item, "name").to_owned(), owner.to_owned());
        }
    }

    fn add_enumerant(&mut self, owner: &str, item: Node, value: Option<i64>) {
        let name = text(item, "name");
        if let Some(target) = item.attribute("alias") {
            self.aliases.insert(name.to_owned(), target.to_owned());
        } else if let Some(value) = value
            && self.values.insert(name.to_owned(), value).is_none()
        {
            self.enums.entry(owner.to_owned()).or_default().push(name.to_owned());
        }
    }

    fn add_command(&mut self, command: Node) {
        if let Some(target) = command.attribute("alias") {
            self.aliases.insert(text(command, "name").to_owned(), target.to_owned());
        } else if let Some(prototype) = children(command, "proto").map(declaration).next() {
            let flat = Command {
                returns: prototype.type_name,
                params: children(command, "param").map(declaration).collect(),
                succeeds_variously: text(command, "successcodes").contains(','),
                is_recorded: command.has_attribute("cmdbufferlevel"),
            };
            self.commands.insert(prototype.name, flat);
        }
    }

    /// What a version or an extension brings.
    fn add_requirements(&mut self, provider: &str, node: Node) {
        for require in children(node, "require") {
            for item in children(require, "enum") {
                let numbered = || {
                    let block = number(item.attribute("extnumber").or(node.attribute("number"))?)? - 1;
                    let value = 1_000_000_000 + block * 1000 + number(text(item, "offset"))?;
                    Some(if item.has_attribute("dir") { -value } else { value })
                };
                self.add_enumerant(text(item, "extends"), item, literal(item).or_else(numbered));
            }
            for item in ["type", "command", "enum"].into_iter().flat_map(|tag| children(require, tag)) {
                let providers = self.providers.entry(text(item, "name").to_owned()).or_default();
                if !providers.iter().any(|known| known == provider) {
                    providers.push(provider.to_owned());
                }
            }
        }
    }
}

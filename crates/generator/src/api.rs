//! The part of Vulkan that a trace can hold: the registry with the rules applied.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, bail};

use crate::fields::{self, Field, Ty};
use crate::registry::Registry;
use crate::rules::Rules;

pub struct Api<'a> {
    pub registry: &'a Registry,
    pub rules: &'a Rules,
    /// Hidden extensions, with the reason.
    pub hidden: BTreeMap<String, String>,
    pub commands: BTreeMap<String, Vec<Field>>,
    pub structs: BTreeMap<String, Vec<Field>>,
    /// The versions and extensions that bring each name or one of its aliases.
    providers: BTreeMap<String, BTreeSet<String>>,
}

impl<'a> Api<'a> {
    pub fn new(registry: &'a Registry, rules: &'a Rules) -> Result<Self> {
        let mut providers = BTreeMap::<String, BTreeSet<String>>::new();
        for (name, list) in &registry.providers {
            providers.entry(registry.canonical(name).to_owned()).or_default().extend(list.iter().cloned());
        }
        // An extension that only gives such an enumerant a second name is not all that brings it.
        for (enumerant, owner) in &registry.declared_in {
            let of_owner = providers.get(owner).cloned().unwrap_or_default();
            providers.entry(enumerant.clone()).and_modify(|own| own.extend(of_owner));
        }
        let hidden = hidden_extensions(registry, rules);
        let mut api = Self { registry, rules, hidden, providers, commands: BTreeMap::new(), structs: BTreeMap::new() };
        let mut problems = api.unknown_names_in_rules();

        for (name, command) in &registry.commands {
            if api.is_captured(name) && !rules.not_recorded.contains(name) {
                let fields = fields::of_command(registry, rules, name, command, &mut problems);
                api.commands.insert(name.clone(), fields);
            }
        }
        problems.extend(api.unreviewed());
        let inputs = api.reachable(false);
        for name in inputs.union(&api.reachable(true)) {
            let fields = fields::of_struct(registry, rules, name, inputs.contains(name), &mut problems);
            api.structs.insert(name.clone(), fields);
        }
        if !problems.is_empty() {
            bail!("rules.toml needs attention:\n{}", problems.join("\n"));
        }
        Ok(api)
    }

    pub fn providers(&self, name: &str) -> impl Iterator<Item = &str> {
        self.providers.get(name).into_iter().flatten().map(String::as_str)
    }

    fn is_captured(&self, name: &str) -> bool {
        self.providers(name).any(|provider| !self.hidden.contains_key(provider))
    }

    /// What a newer registry has brought, and must not be captured before someone has read it.
    fn unreviewed(&self) -> Vec<String> {
        let commands = self.commands.keys().filter_map(|name| {
            match self.rules.classified().filter(|entry| *entry == name).count() {
                0 => Some(format!("{name}: say under [effects] what it does, or list it under [no_effects]")),
                1 => None,
                _ => Some(format!("{name}: it has more than one entry under [effects] and [no_effects]")),
            }
        });
        let is_new = |name: &&String| !self.hidden.contains_key(*name) && !self.rules.reviewed.contains(*name);
        let extensions = self.registry.extensions.keys().filter(is_new);
        let advice = "read what it adds, then list it under `reviewed` or [hidden]";
        commands.chain(extensions.map(|name| format!("{name}: {advice}"))).collect()
    }

    fn unknown_names_in_rules(&self) -> Vec<String> {
        let Self { registry, rules, .. } = self;
        let commands = [&rules.early, &rules.outputs_survive_errors, &rules.not_recorded, &rules.hot];
        let extensions = rules.hidden.values().flatten().chain(rules.notes.keys()).chain(&rules.reviewed);
        let extensions = extensions.chain(rules.format_versions.values().flatten());
        let has_field = |path: &str| {
            let (owner, field) = path.split_once('.').unwrap_or_default();
            let members = registry.types.get(owner).map(|ty| &ty.members);
            let members = members.or(registry.commands.get(owner).map(|command| &command.params));
            members.is_some_and(|members| members.iter().any(|member| member.name == field))
        };
        (commands.into_iter().flatten().chain(rules.classified()).filter(|name| !registry.commands.contains_key(*name)))
            .chain(extensions.filter(|name| !registry.extensions.contains_key(*name)))
            .chain(rules.unchained.iter().filter(|name| !registry.types.contains_key(*name)))
            .chain(rules.kept_names.iter().filter(|name| !registry.providers.contains_key(*name)))
            .chain(rules.fields.keys().filter(|path| !has_field(path)))
            .map(|name| format!("{name}: not in the registry"))
            .collect()
    }

    /// The structures that the commands' inputs, or their outputs, lead to through members and `pNext` chains.
    fn reachable(&self, outputs: bool) -> BTreeSet<String> {
        let struct_of = |field: &Field| match &field.ty {
            Ty::Struct(name) => Some(name.clone()),
            _ => None,
        };
        let roots = self.commands.values().flatten().filter(|field| field.output == outputs);
        let mut pending: Vec<String> = roots.filter_map(struct_of).collect();
        let mut found = BTreeSet::new();
        while let Some(name) = pending.pop() {
            if found.insert(name.clone()) {
                pending.extend(
                    fields::of_struct(self.registry, self.rules, &name, !outputs, &mut Vec::new())
                        .iter()
                        .filter_map(struct_of),
                );
                pending.extend(self.extenders(&name).map(str::to_owned));
            }
        }
        found
    }

    /// The captured structures that may stand in the `pNext` chain of `base`.
    pub fn extenders(&self, base: &str) -> impl Iterator<Item = &str> {
        let types = self.registry.types.iter();
        types
            .filter(move |(_, ty)| ty.extends.iter().any(|name| self.registry.canonical(name) == base))
            .map(|(name, _)| name.as_str())
            .filter(|name| self.is_captured(name) && !self.rules.unchained.contains(*name))
    }
}

fn hidden_extensions(registry: &Registry, rules: &Rules) -> BTreeMap<String, String> {
    let mut hidden = BTreeMap::new();
    for (name, extension) in &registry.extensions {
        match extension.attribute("platform") {
            Some("provisional") => hidden.insert(name.clone(), "It is provisional and may still change.".to_owned()),
            Some(platform) if !rules.platforms.contains(platform) => {
                hidden.insert(name.clone(), format!("It belongs to the {platform} platform."))
            }
            _ => None,
        };
    }
    for (reason, names) in &rules.hidden {
        hidden.extend(names.iter().map(|name| (name.clone(), reason.clone())));
    }
    loop {
        let blocked = registry.extensions.iter().find_map(|(name, extension)| {
            let depends = extension.attribute("depends").filter(|_| !hidden.contains_key(name))?;
            let cause = depends.split(['+', ',', '(', ')']).find(|term| hidden.contains_key(*term))?;
            (!satisfied(depends, &hidden)).then(|| (name.clone(), format!("It needs `{cause}`.")))
        });
        let Some((name, reason)) = blocked else { return hidden };
        hidden.insert(name, reason);
    }
}

/// Evaluates a registry dependency: `+` is "and", `,` is "or", both left to right.
fn satisfied(expression: &str, hidden: &BTreeMap<String, String>) -> bool {
    let mut depth = 0;
    for (index, character) in expression.char_indices().rev() {
        let sides = || (satisfied(&expression[..index], hidden), satisfied(&expression[index + 1..], hidden));
        match character {
            ')' => depth += 1,
            '(' => depth -= 1,
            '+' if depth == 0 => return sides() == (true, true),
            ',' if depth == 0 => return sides() != (false, false),
            _ => {}
        }
    }
    match expression.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')) {
        Some(inner) => satisfied(inner, hidden),
        None => !hidden.contains_key(expression),
    }
}

//! The table of effects: each line of `[effects]` becomes calls of `vkreplay_state`'s verbs on the typed views.

use std::fmt::Write;

use anyhow::{Context, Result};

use super::names::variant;
use super::rust::Rust;
use crate::fields::{Field, Len, Shape, Ty};

/// A variable of the generated code, with the members that can be reached from it.
struct Scope<'a> {
    variable: String,
    fields: &'a [Field],
    /// It is one of `ash`'s structures, and not a view.
    is_plain: bool,
}

impl Scope<'_> {
    fn member(&self, rust: &Rust, name: &str) -> Option<(&Field, String)> {
        let field = self.fields.iter().find(|field| field.name == name)?;
        let call = if self.is_plain { "" } else { "()" };
        Some((field, format!("{}.{}{call}", self.variable, rust.method(field, self.fields))))
    }
}

/// The verb of an effect, and the statement that reports it.
fn statement<'a>(rust: &Rust, command: &str, effect: &'a str) -> Result<(&'a str, String)> {
    let (path, action) = effect.strip_prefix("for ").and_then(|rest| rest.split_once(": ")).unwrap_or(("", effect));
    let (verb, arguments) =
        action.strip_suffix(')').and_then(|it| it.split_once('(')).context("an effect is `VERB(ARGUMENT, …)`")?;
    let mut scopes = vec![Scope { variable: "call".to_owned(), fields: &rust.api.commands[command], is_plain: false }];
    let mut text = String::new();
    for name in path.split('.').filter(|name| !name.is_empty()) {
        let (variable, outer) = (format!("it{}", scopes.len()), &scopes[scopes.len() - 1]);
        let (field, value) = outer.member(rust, name).with_context(|| format!("there is no member {name}"))?;
        match field.shape {
            Shape::Pointer(Len::One) if field.nullable => write!(text, "if let Some({variable}) = {value} {{ ")?,
            Shape::Inline | Shape::Pointer(Len::One) => write!(text, "{{ let {variable} = {value}; ")?,
            _ => write!(text, "for {variable} in {value} {{ ")?,
        }
        scopes.push(match &field.ty {
            Ty::Struct(name) => Scope { variable, fields: &rust.api.structs[name], is_plain: rust.is_plain(name) },
            _ => Scope { variable, fields: &[], is_plain: false },
        });
    }
    let argument = |name: &str| match name {
        "it" => Ok(scopes[scopes.len() - 1].variable.clone()),
        _ if name.parse::<u64>().is_ok() => Ok(name.to_owned()),
        _ => (scopes.iter().rev().find_map(|scope| Some(scope.member(rust, name)?.1)))
            .with_context(|| format!("there is no member {name}")),
    };
    let arguments = arguments.split(", ").filter(|name| !name.is_empty()).map(argument);
    write!(text, "to.{verb}({});", arguments.collect::<Result<Vec<_>>>()?.join(", "))?;
    Ok((verb, text + &" }".repeat(scopes.len() - 1)))
}

pub fn table(rust: &Rust) -> Result<String> {
    let (rules, mut kinds, mut reports) = (rust.api.rules, String::new(), String::new());
    for name in rust.api.commands.keys() {
        let (mut verbs, mut statements) = (Vec::new(), Vec::new());
        for effect in rules.effects.get(name).map_or(&[][..], |effects| effects.each()) {
            let (verb, text) = statement(rust, name, effect).with_context(|| format!("rules.toml: {name}"))?;
            verbs.push(format!("kinds::{verb}()"));
            statements.push(text);
        }
        verbs.extend(rules.no_effects.dynamic_state.contains(name).then(|| "Kinds::DYNAMIC_STATE".to_owned()));
        verbs.extend(rules.no_effects.binds.contains(name).then(|| "Kinds::BINDS".to_owned()));
        if let Some(all) = verbs.into_iter().reduce(|all, verb| format!("{all}.union({verb})")) {
            writeln!(kinds, "  Command::{} => {all},", variant(name))?;
        }
        if !statements.is_empty() {
            let binding = if statements.concat().contains("call.") { "call" } else { "_" };
            writeln!(reports, "  Call::{}({binding}) => {{ {} }}", variant(name), statements.join(" "))?;
        }
    }
    Ok(format!(
        "use vkreplay_formats::Command;\nuse vkreplay_formats::typed::{{Call, Source}};\n\
         use crate::effects::effect::Kinds;\nuse crate::effects::verbs::{{Verbs, kinds}};\n\
         #[inline(always)]\npub const fn kinds(command: Command) -> Kinds {{ match command {{\n{kinds}  _ => Kinds::empty(),\n}} }}\n\
         pub fn report<'a, S: Source + 'a>(call: Call<S>, mut to: Verbs<'_, 'a, S>) {{ match call {{\n{reports}  _ => {{}}\n}} }}\n"
    ))
}

//! Code that crosses the C calling convention: the layer's entry points, the thunks that call a driver, and
//! straight-line code for the hot commands.

use std::collections::BTreeSet;
use std::fmt::Write;

use anyhow::{Result, bail};

use super::names::variant;
use crate::api::Api;
use crate::fields::{Field, Len, Shape, Ty};
use crate::layout;

/// A function type in machine terms, where pointers, dispatchable handles and `size_t` are `usize`.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Signature {
    params: Vec<&'static str>,
    returns: &'static str,
}

fn machine_type(api: &Api, name: &str) -> &'static str {
    match (name, layout::of_type(api.registry, name).size) {
        ("void", _) => "()",
        ("float", _) => "f32",
        (_, 2) => "u16",
        (_, 4) => "u32",
        _ if layout::narrow(api.registry, name).size == 4 => "usize",
        _ => "u64",
    }
}

impl Signature {
    pub fn of(api: &Api, name: &str) -> Self {
        let command = &api.registry.commands[name];
        let params = command.params.iter();
        let params =
            params.map(|p| if p.decoration.contains(['*', '[']) { "usize" } else { machine_type(api, &p.type_name) });
        Self { params: params.collect(), returns: machine_type(api, &command.returns) }
    }

    fn each(&self, item: impl Fn(usize, &str) -> String) -> String {
        self.params.iter().enumerate().map(|(index, ty)| item(index, ty)).collect::<Vec<_>>().join(", ")
    }

    /// The expression that calls `function` with the variables `a0`, `a1` and so on.
    fn call(&self, function: &str) -> String {
        format!(
            "transmute::<Function, unsafe extern \"system\" fn({}) -> {}>({function})({})",
            self.params.join(", "),
            self.returns,
            self.each(|i, _| format!("a{i}"))
        )
    }
}

pub fn signatures(api: &Api) -> Vec<Signature> {
    api.commands.keys().map(|name| Signature::of(api, name)).collect::<BTreeSet<_>>().into_iter().collect()
}

pub fn thunks(api: &Api) -> Result<String> {
    let mut text = String::from(
        "use super::prelude::*;\npub unsafe fn call(signature: u16, function: Function, args: &Args) -> u64 { unsafe { match signature {\n",
    );
    for (index, signature) in signatures(api).iter().enumerate() {
        let (names, values) =
            (signature.each(|i, _| format!("a{i}")), signature.each(|i, _| format!("Slot::from_slot(args[{i}])")));
        writeln!(text, "  {index} => {{ let ({names},) = ({values},); {}.into_slot() }}", signature.call("function"))?;
    }
    Ok(text + "  _ => 0,\n} } }\n")
}

/// A parameter of a hot command, with its index.
enum Hot {
    Word(usize),
    Long(usize),
    Handle(usize, i64),
    /// An array with its count's index, and what one element is.
    Array(usize, usize, Element),
}

enum Element {
    Bytes,
    Words(usize),
    Longs,
    Handles(i64),
}

fn hot_params(api: &Api, name: &str) -> Result<Vec<Hot>> {
    let is_word = |ty: &Ty| matches!(ty, Ty::Plain("U32" | "I32" | "F32" | "Bool") | Ty::Enum(_) | Ty::Flags(_, false));
    fn is_flat(api: &Api, name: &str, is_word: &dyn Fn(&Ty) -> bool) -> bool {
        let flat = |field: &Field| {
            matches!(&field.ty, Ty::Struct(inner) if is_flat(api, inner, is_word)) || is_word(&field.ty)
        };
        api.registry.types[name].members[0].name != "sType"
            && api.structs[name].iter().all(|f| f.shape == Shape::Inline && flat(f))
    }
    let mut params = Vec::new();
    for field in &api.commands[name][1..] {
        let index = field.offset / 8;
        params.push(match (&field.shape, &field.ty) {
            (_, Ty::Handle(_)) if machine_type(api, &field.type_name) != "u64" => {
                bail!("{name}.{} is a dispatchable handle, which a hot command cannot take", field.name)
            }
            (Shape::Inline, Ty::Handle(ty)) => Hot::Handle(index, *ty),
            (Shape::Inline, Ty::Plain("U64")) => Hot::Long(index),
            (Shape::Inline, ty) if is_word(ty) => Hot::Word(index),
            (Shape::Pointer(Len::Count(count)), ty) => Hot::Array(
                index,
                count / 8,
                match ty {
                    Ty::Plain("U8") => Element::Bytes,
                    Ty::Plain("U64") => Element::Longs,
                    Ty::Handle(ty) => Element::Handles(*ty),
                    Ty::Struct(inner) if is_flat(api, inner, &is_word) => {
                        Element::Words(layout::of_type(api.registry, inner).size / 4)
                    }
                    ty if is_word(ty) => Element::Words(1),
                    _ => bail!("{name}.{} is too complex for a hot command", field.name),
                },
            ),
            _ => bail!("{name}.{} is too complex for a hot command", field.name),
        });
    }
    Ok(params)
}

/// The start of a hot entry point: records and returns, or falls through to the interpreter.
fn hot_capture(api: &Api, name: &str, signature: &Signature) -> Result<String> {
    let (mut size, mut body) = (String::from("0"), String::new());
    for param in hot_params(api, name)? {
        let (words, step) = match param {
            Hot::Word(i) => ("1".to_owned(), format!("word(a{i}.into_slot() as u32)")),
            Hot::Long(i) => ("2".to_owned(), format!("long(a{i})")),
            Hot::Handle(i, ty) => ("1".to_owned(), format!("handle(ObjectType::from_raw({ty}), a{i})")),
            Hot::Array(i, n, Element::Bytes) => (format!("2 + a{n} as usize / 4"), format!("bytes(a{i} as u64, a{n})")),
            Hot::Array(i, n, Element::Words(each)) => {
                (format!("1 + a{n} as usize * {each}"), format!("words(a{i} as u64, a{n}, {each})"))
            }
            Hot::Array(i, n, Element::Longs) => {
                (format!("1 + a{n} as usize * 2"), format!("words(a{i} as u64, a{n}, 2)"))
            }
            Hot::Array(i, n, Element::Handles(ty)) => {
                (format!("1 + a{n} as usize"), format!("handles(ObjectType::from_raw({ty}), a{i} as u64, a{n})"))
            }
        };
        write!(size, " + {words}")?;
        write!(body, " call.{step};")?;
    }
    Ok(format!(
        "if let Some(mut call) = HotCall::begin(a0 as u64, Command::{}, {size}) {{\n   {body}\n    {};\n    return call.end();\n  }}\n  ",
        variant(name),
        signature.call("call.enter_driver()"),
    ))
}

pub fn entry_points(api: &Api) -> Result<String> {
    let mut text = String::from("use super::prelude::*;\n");
    let mut table = String::new();
    for name in api.commands.keys() {
        let signature = Signature::of(api, name);
        writeln!(
            text,
            "unsafe extern \"system\" fn {name}({}) -> {} {{ unsafe {{\n  {}Slot::from_slot(intercept(Command::{}, &[{}]))\n}} }}",
            signature.each(|i, ty| format!("a{i}: {ty}")),
            signature.returns,
            if api.rules.hot.contains(name) { hot_capture(api, name, &signature)? } else { String::new() },
            variant(name),
            signature.each(|i, _| format!("a{i}.into_slot()")),
        )?;
        writeln!(table, "  Command::{} => {name} as *const (),", variant(name))?;
    }
    Ok(text
        + &format!(
            "pub fn entry_point(command: Command) -> Function {{ unsafe {{ transmute(match command {{\n{table}}}) }} }}\n"
        ))
}

pub fn hot_replay(api: &Api) -> Result<String> {
    let mut text = String::from(
        "use super::prelude::*;\n#[inline(always)]\n\
         pub unsafe fn issue(command: Command, mut call: HotReader<'_, impl Resolver>, function: Function, a0: usize) -> Option<()> { unsafe { match command {\n",
    );
    for name in &api.rules.hot {
        let mut body = String::new();
        for param in hot_params(api, name)? {
            let nullable = |index: usize| api.commands[name][index].nullable;
            let (index, step) = match param {
                Hot::Word(i) => (i, "Slot::from_slot(call.word()?.into())".to_owned()),
                Hot::Long(i) => (i, "call.long()?".to_owned()),
                Hot::Handle(i, ty) => (i, format!("call.handle(ObjectType::from_raw({ty}))?")),
                Hot::Array(i, n, Element::Bytes) => (i, format!("call.bytes(a{n}, {})?", nullable(i))),
                Hot::Array(i, n, Element::Words(each)) => (i, format!("call.words(a{n}, {each}, {})?", nullable(i))),
                Hot::Array(i, n, Element::Longs) => (i, format!("call.longs(a{n}, {})?", nullable(i))),
                Hot::Array(i, n, Element::Handles(ty)) => {
                    (i, format!("call.handles(ObjectType::from_raw({ty}), a{n}, {})?", nullable(i)))
                }
            };
            write!(body, " let a{index} = {step};")?;
        }
        writeln!(
            text,
            "  Command::{} => {{{body} call.end()?;\n    {} }}",
            variant(name),
            Signature::of(api, name).call("function")
        )?;
    }
    Ok(text + "  _ => return None,\n} } Some(()) }\n")
}

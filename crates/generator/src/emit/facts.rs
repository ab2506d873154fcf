//! Tables of facts from the registry: extensions, image formats, and what SPIR-V needs.

use std::fmt::Write;

use anyhow::Result;

use crate::api::Api;
use crate::xml::{Node, children, text};

pub fn extensions(api: &Api) -> Result<String> {
    let mut out =
        String::from("use super::prelude::*;\n/// Sorted by name.\npub static EXTENSIONS: &[ExtensionDef] = &[\n");
    for (name, &extension) in &api.registry.extensions {
        writeln!(
            out,
            "ExtensionDef {{ name: {name:?}, level: Level::{}, promoted_to: {:?}, depends: {:?}, hidden: {:?}, \
             format_version: {} }},",
            if text(extension, "type") == "instance" { "Instance" } else { "Device" },
            extension.attribute("promotedto"),
            text(extension, "depends"),
            api.hidden.get(name).filter(|_| !api.rules.inert.contains(name)),
            api.rules
                .format_versions
                .iter()
                .find(|(_, names)| names.contains(name))
                .map_or("1", |(version, _)| version),
        )?;
    }
    Ok(out + "];\n")
}

pub fn image_formats(api: &Api) -> Result<String> {
    let mut formats: Vec<_> =
        api.registry.formats.iter().filter_map(|&it| Some((api.registry.value(text(it, "name"))?, it))).collect();
    formats.sort_by_key(|(value, _)| *value);
    let mut out =
        String::from("use super::prelude::*;\n/// Sorted by value.\npub static IMAGE_FORMATS: &[ImageFormat] = &[\n");
    for (value, format) in formats {
        let components = || children(format, "component");
        let numeric = components().next().map_or("", |first| text(first, "numericFormat"));
        let [depth_bits, stencil_bits] =
            ["D", "S"].map(|name| components().find(|it| text(*it, "name") == name).map_or("0", |it| text(it, "bits")));
        let mut planes = String::new();
        for plane in children(format, "plane") {
            write!(
                planes,
                "Plane {{ format: Format::from_raw({}), divisor: [{}, {}] }}, ",
                api.registry.value(text(plane, "compatible")).unwrap_or_default(),
                text(plane, "widthDivisor"),
                text(plane, "heightDivisor"),
            )?;
        }
        writeln!(
            out,
            "ImageFormat {{ format: Format::from_raw({value}), block_bytes: {}, block_extent: [{}], numeric: {numeric:?}, \
             depth_bits: {depth_bits}, stencil_bits: {stencil_bits}, planes: &[{planes}] }},",
            text(format, "blockSize"),
            format.attribute("blockExtent").unwrap_or("1,1,1"),
        )?;
    }
    Ok(out + "];\n")
}

/// The version or the extension that an `enable` element names.
fn provider(enable: Node) -> &'static str {
    enable.attribute("version").unwrap_or(text(enable, "extension"))
}

pub fn spirv(api: &Api) -> Result<String> {
    let mut out = String::from("use super::prelude::*;\npub static SPIRV_CAPABILITIES: &[(&str, &[Enabler])] = &[\n");
    for &capability in &api.registry.spirv_capabilities {
        write!(out, "({:?}, &[", text(capability, "name"))?;
        for enable in children(capability, "enable") {
            let [feature, member, value] = ["feature", "member", "value"].map(|name| text(enable, name));
            match (enable.attribute("struct"), enable.attribute("property")) {
                (Some(name), _) => write!(out, "Enabler::Feature({:?}, {feature:?}), ", api.registry.canonical(name))?,
                (_, Some(name)) => write!(out, "Enabler::Property({name:?}, {member:?}, {value:?}), ")?,
                _ => write!(out, "Enabler::Provider({:?}), ", provider(enable))?,
            }
        }
        out += "]),\n";
    }
    out += "];\npub static SPIRV_EXTENSIONS: &[(&str, &[&str])] = &[\n";
    for &extension in &api.registry.spirv_extensions {
        let providers: Vec<_> = children(extension, "enable").map(provider).collect();
        writeln!(out, "({:?}, &{providers:?}),", text(extension, "name"))?;
    }
    Ok(out + "];\n")
}

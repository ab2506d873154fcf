//! Tables of facts from the registry: extensions, image formats, and what SPIR-V needs.

use std::fmt::Write;

use anyhow::Result;
use vulkan_registry as xml;

use crate::api::Api;

fn text(attribute: &Option<String>) -> &str {
    attribute.as_deref().unwrap_or_default()
}

pub fn extensions(api: &Api) -> Result<String> {
    let mut out =
        String::from("use super::prelude::*;\n/// Sorted by name.\npub static EXTENSIONS: &[ExtensionDef] = &[\n");
    for (name, extension) in &api.registry.extensions {
        writeln!(
            out,
            "ExtensionDef {{ name: {name:?}, level: Level::{}, promoted_to: {:?}, depends: {:?}, hidden: {:?} }},",
            if text(&extension.typ) == "instance" { "Instance" } else { "Device" },
            extension.promotedto,
            text(&extension.depends),
            api.hidden.get(name),
        )?;
    }
    Ok(out + "];\n")
}

pub fn image_formats(api: &Api) -> Result<String> {
    let mut formats: Vec<_> =
        api.registry.formats.iter().filter_map(|f| Some((api.registry.value(text(&f.name))?, f))).collect();
    formats.sort_by_key(|(value, _)| *value);
    let mut out =
        String::from("use super::prelude::*;\n/// Sorted by value.\npub static IMAGE_FORMATS: &[ImageFormat] = &[\n");
    for (value, format) in formats {
        let (mut planes, mut depth_bits, mut stencil_bits, mut numeric) = (String::new(), "0", "0", "");
        for content in &format.contents {
            match content {
                xml::FormatContent::Component(component) => {
                    if numeric.is_empty() {
                        numeric = text(&component.numeric_format);
                    }
                    match text(&component.name) {
                        "D" => depth_bits = text(&component.bits),
                        "S" => stencil_bits = text(&component.bits),
                        _ => {}
                    }
                }
                xml::FormatContent::Plane(plane) => write!(
                    planes,
                    "Plane {{ format: Format::from_raw({}), divisor: [{}, {}] }}, ",
                    api.registry.value(text(&plane.compatible)).unwrap_or_default(),
                    text(&plane.width_divisor),
                    text(&plane.height_divisor),
                )?,
                xml::FormatContent::SpirvImageFormat(_) => {}
            }
        }
        writeln!(
            out,
            "ImageFormat {{ format: Format::from_raw({value}), block_bytes: {}, block_extent: [{}], numeric: {numeric:?}, \
             depth_bits: {depth_bits}, stencil_bits: {stencil_bits}, planes: &[{planes}] }},",
            text(&format.block_size),
            format.block_extent.as_deref().unwrap_or("1,1,1"),
        )?;
    }
    Ok(out + "];\n")
}

pub fn spirv(api: &Api) -> Result<String> {
    let mut out = String::from("use super::prelude::*;\npub static SPIRV_CAPABILITIES: &[(&str, &[Enabler])] = &[\n");
    for capability in &api.registry.spirv_capabilities {
        write!(out, "({:?}, &[", text(&capability.name))?;
        for xml::SpirvCapabilityContent::Enable(enable) in &capability.contents {
            match (&enable.struc, &enable.property) {
                (Some(name), _) => {
                    write!(out, "Enabler::Feature({:?}, {:?}), ", api.registry.canonical(name), text(&enable.feature))?
                }
                (_, Some(name)) => {
                    write!(out, "Enabler::Property({name:?}, {:?}, {:?}), ", text(&enable.member), text(&enable.value))?
                }
                _ => {
                    write!(out, "Enabler::Provider({:?}), ", [text(&enable.version), text(&enable.extension)].concat())?
                }
            }
        }
        out += "]),\n";
    }
    out += "];\npub static SPIRV_EXTENSIONS: &[(&str, &[&str])] = &[\n";
    for extension in &api.registry.spirv_extensions {
        let enables = extension.contents.iter();
        let providers: Vec<String> = enables
            .map(|xml::SpirvExtensionContent::Enable(e)| [text(&e.version), text(&e.extension)].concat())
            .collect();
        writeln!(out, "({:?}, &{providers:?}),", text(&extension.name))?;
    }
    Ok(out + "];\n")
}

//! The page. It loads nothing but the files beside it, and without scripts loses only the zoom.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use vkreplay_model::report::Member;

use super::found::{Extracted, Group, Item, ShaderFile};
use crate::draws::{Draw, Listing, Pass};
use crate::text::{counted, legible};

const POLICY: &str = "default-src 'none'; img-src 'self' file: data:; style-src 'unsafe-inline'; script-src 'unsafe-inline' 'self' file:";

pub(super) fn page(trace: &str, extracted: &Extracted, listing: &Listing) -> Markup {
    let draw = listing.draws.iter().find(|draw| Some(draw.draw) == extracted.draw);
    let title =
        format!("Frame {}{}", extracted.frame, draw.map(|draw| format!(", draw {}", draw.draw)).unwrap_or_default());
    let of = |group| Vec::from_iter(extracted.items.iter().filter(|item| item.group == group));
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(POLICY);
                title { (title) " of " (legible(trace)) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body {
                header {
                    h1 { (title) " " span.quiet { (legible(trace)) } }
                    @if let Some(draw) = draw {
                        p { code { (draw.name) "(" (draw.text) ")" } }
                        p { "Call " (draw.call) @if let Some(pass) = draw.pass { " in " a href={ "#pass" (pass) } { "pass " (pass) } } " " (labels(&draw.labels)) }
                    }
                    p.quiet { (legible(&extracted.device.to_string())) }
                    @for note in &extracted.notes { p.quiet { "Note: " (note) } }
                }
                main {
                    (section("Attachments", &of(Group::Attachment)))
                    (section("Images", &of(Group::Texture)))
                    @if !of(Group::Buffer).is_empty() {
                        h2 { "Buffers" }
                        @for item in of(Group::Buffer) { (buffer(item)) }
                    }
                    @if let Some(bound) = &extracted.bound {
                        h2 { "Shaders" }
                        @for file in &extracted.shaders { (shader(file)) }
                        h2 { "State" }
                        table #state { @for it in &extracted.state {
                            tr { td.quiet { (it.call) } td { (it.name) } td.long { (legible(&it.text)) } }
                        } }
                        h2 { "Descriptors" }
                        pre #descriptors { (legible(&bound.to_string())) }
                    }
                    h2 { "Passes" }
                    @for (pass, draws) in listing.groups() { (group(pass, draws, extracted)) }
                    (section("Presented", &of(Group::Presented)))
                    @if !extracted.log.is_empty() { h2 { "The replay's messages" } pre { (legible(&extracted.log)) } }
                }
                dialog #viewer {
                    form method="dialog" {
                        b #viewed {}
                        button #smaller type="button" aria-label="Zoom out" { "−" }
                        span #zoom {}
                        button #larger type="button" aria-label="Zoom in" { "+" }
                        output #texel {}
                        button { "Close" }
                    }
                    div #stage { img #large alt=""; }
                }
                script { (PreEscaped(include_str!("page.js"))) }
            }
        }
    }
}

fn labels(labels: &[String]) -> Markup {
    html! { @for label in labels { span.label { (legible(label)) } " " } }
}

fn section(title: &str, items: &[&Item]) -> Markup {
    html! { @if !items.is_empty() { h2 { (title) } div.pictures { @for item in items { (picture(item)) } } } }
}

fn heading(item: &Item) -> Markup {
    html! {
        b { (item.name) } " "
        @if let Some(variable) = &item.variable { code { (legible(variable)) } " " }
        span.resource { (item.resource) } " "
        span.quiet { (item.description) @if let Some(scale) = &item.scale { "; " (scale) } } " "
        @if let Some(raw) = &item.raw { a href=(raw.0) download { "bytes" } }
        @if let Some(why) = item.missing { span.warn { "Not read: " (why) "." } }
    }
}

fn picture(item: &Item) -> Markup {
    html! {
        figure id=(item.name) {
            @if let Some(file) = &item.picture {
                a href=(file.0) data-texels=[item.texels.as_ref().map(|it| &it.0)] { img src=(file.0) alt=(item.name); }
            }
            figcaption { (heading(item)) }
        }
    }
}

fn buffer(item: &Item) -> Markup {
    html! {
        details.buffer id=(item.name) open[!item.members.is_empty()] {
            summary { (heading(item)) }
            @if item.members.is_empty() {
                table { @for (row, bytes) in item.start.chunks(16).enumerate() {
                    @let words = || bytes.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word));
                    tr {
                        td.quiet { (16 * row) }
                        td { @for word in words() { (format!("{word:08x} ")) } }
                        @for word in words() { td.quiet { (format!("{:?}", f32::from_bits(word))) } }
                    }
                } }
            } @else {
                (members(&item.members))
            }
        }
    }
}

fn members(members: &[Member]) -> Markup {
    html! {
        div.members { table { @for it in members {
            tr { td.quiet { (it.offset) } td.quiet { (it.ty) } td { (legible(&it.name)) } td.long { (it.text()) } }
        } } }
    }
}

fn shader(shader: &ShaderFile) -> Markup {
    html! {
        p {
            b { (shader.stage) } " " code { (legible(&shader.entry_point)) } " "
            a href=(shader.file.0) download { (shader.file.0) }
            @if shader.is_replaced { " " span.warn { "an edited shader ran in its place" } }
            @if !shader.push_constants.is_empty() { span.quiet { ", with these push constants" } }
        }
        @if !shader.push_constants.is_empty() { (members(&shader.push_constants)) }
    }
}

fn group(pass: Option<&Pass>, draws: &[Draw], extracted: &Extracted) -> Markup {
    let is_chosen = |draw: &Draw| Some(draw.draw) == extracted.draw;
    let range = match draws {
        [] => "no draws".to_owned(),
        [only] => format!("draw {}", only.draw),
        [first, .., last] => format!("{}, {} to {}", counted(draws.len(), "draw"), first.draw, last.draw),
    };
    html! {
        section.pass.chosen[draws.iter().any(is_chosen)] id=[pass.map(|pass| format!("pass{}", pass.pass))] {
            h3 { @if let Some(pass) = pass { "Pass " (pass.pass) " " (labels(&pass.labels)) } @else { "Outside a pass" } }
            @if let Some(pass) = pass {
                div.pictures { @for item in extracted.items.iter().filter(|item| item.pass == Some(pass.pass)) { (picture(item)) } }
            }
            details {
                summary { (range) }
                table { @for draw in draws {
                    tr.chosen[is_chosen(draw)] {
                        td { (draw.draw) } td { (draw.name) }
                        td.long { (draw.text) " " (labels(&draw.labels)) }
                    }
                } }
            }
        }
    }
}

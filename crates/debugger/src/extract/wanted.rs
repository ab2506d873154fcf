//! Choosing what to copy, and naming it.

use std::rc::Rc;

use ash::vk::{self, Format, ImageAspectFlags as Aspect};
use vkreplay_formats::schema::{EnumId, ImageFormat};
use vkreplay_model::text::enumerant;

use super::found::{Group, Item};
use crate::frame::{Frame, Moment, Object, View};
use crate::inputs::{Input, Inputs, Part};
use crate::probe::{Image, Span, Target};
use crate::text::counted;

/// An array of descriptors may hold every texture of a game.
const MOST_DESCRIPTORS: usize = 256;
const MOST_BUFFER_BYTES: u64 = 16 << 20;

/// What becomes of a copy.
#[derive(Clone, Copy, Default)]
pub(super) struct Use {
    pub keeps_bytes: bool,
    /// The format to make a picture by.
    pub shown_as: Option<Format>,
    pub is_presented: bool,
    pub is_thumbnail: bool,
    /// The index in the report of the descriptor whose block it is.
    pub descriptor: Option<usize>,
}

pub(super) struct Wanted<'a> {
    frame: &'a Frame,
    pub items: Vec<Item>,
    pub spans: Vec<Span>,
    /// For each span, with the index of its item.
    pub uses: Vec<(usize, Use)>,
    pub notes: Vec<String>,
}

impl<'a> Wanted<'a> {
    pub fn new(frame: &'a Frame) -> Self {
        Self { frame, items: Vec::new(), spans: Vec::new(), uses: Vec::new(), notes: Vec::new() }
    }

    pub fn draw(&mut self, step: usize, inputs: &Inputs) {
        let frame = self.frame;
        for attachment in frame.attachments(step).iter().filter(|attachment| attachment.is_drawn()) {
            for (suffix, moment) in [("_before", Moment::Before(step)), ("", Moment::After(step))] {
                self.image(attachment.name() + suffix, Group::Attachment, &attachment.view, moment, false);
            }
        }
        let (bound, described): (Vec<_>, Vec<_>) = inputs.all.iter().partition(|input| input.descriptor.is_none());
        let (used, unused): (Vec<_>, Vec<_>) = described.into_iter().partition(|input| input.is_used);
        if !unused.is_empty() {
            self.notes
                .push(format!("left out: {} that no shader of the draw uses", counted(unused.len(), "descriptor")));
        }
        if used.len() > MOST_DESCRIPTORS {
            self.notes.push(format!("of {} descriptors, only the first {MOST_DESCRIPTORS} are extracted", used.len()));
        }
        for input in bound.into_iter().chain(used.into_iter().take(MOST_DESCRIPTORS)) {
            let first = self.items.len();
            if input.is_storage {
                self.input(input, "_before", Moment::Before(step));
                self.input(input, "", Moment::After(step));
            } else {
                self.input(input, "", Moment::Before(step));
            }
            let variable = input.descriptor.and_then(|index| inputs.interfaces.name(&inputs.report.descriptors[index]));
            self.items[first..].iter_mut().for_each(|item| item.variable = variable.map(str::to_owned));
        }
    }

    /// Each pass's attachments at its end, and the frame's pictures. With `as_thumbnails`, a small picture for each.
    pub fn passes(&mut self, as_thumbnails: bool) {
        let frame = self.frame;
        for (number, pass) in (1..).zip(&frame.passes) {
            let first = self.items.len();
            for attachment in pass.attachments().into_iter().take(if as_thumbnails { 1 } else { usize::MAX }) {
                let mut name = format!("pass{number}_{}", attachment.name());
                // Another subpass may have another image under the same index.
                if self.items[first..].iter().any(|item| item.name == name) {
                    name += &format!("_{}", self.items.len() - first);
                }
                self.image(name, Group::Pass, &attachment.view, Moment::After(pass.end), as_thumbnails);
            }
            self.items[first..].iter_mut().for_each(|item| item.pass = Some(number));
        }
        for (index, view) in frame.presented.iter().filter_map(Object::view).enumerate() {
            let Some(last) = frame.last_step_on(&view.image) else { continue };
            let view = View { range: view.range.level_count(1), ..view };
            self.image(format!("presented{index}"), Group::Presented, &view, Moment::After(last), as_thumbnails);
        }
    }

    fn input(&mut self, input: &Input, suffix: &str, moment: Moment) {
        let name = input.name.clone() + suffix;
        match &input.part {
            Part::Texels(view) => self.image(name, Group::Texture, view, moment, false),
            Part::Bytes(buffer, bytes) => {
                let size = bytes.end.saturating_sub(bytes.start);
                let cut =
                    if size > MOST_BUFFER_BYTES { format!("the first {MOST_BUFFER_BYTES} of ") } else { String::new() };
                self.item(name, Group::Buffer, buffer, format!("{cut}{size} bytes from offset {}", bytes.start));
                let target = self.frame.bytes(buffer, bytes.start..bytes.start + size.min(MOST_BUFFER_BYTES), moment);
                self.copy(target, moment, Use { keeps_bytes: true, descriptor: input.descriptor, ..Use::default() });
            }
        }
    }

    /// An item for each aspect and level.
    fn image(&mut self, name: String, group: Group, view: &View, moment: Moment, is_thumbnail: bool) {
        // A view of a format with planes has an aspect that the image lacks, and is an item that says so.
        let aspects = Some(Vec::from_iter(view.aspects())).filter(|all| !all.is_empty()).unwrap_or(vec![Aspect::COLOR]);
        for (aspect, level) in aspects.iter().flat_map(|aspect| view.levels().map(move |level| (*aspect, level))) {
            let mut name = name.clone() + if aspect == Aspect::STENCIL && aspects.len() > 1 { "_stencil" } else { "" };
            if level != view.range.base_mip_level {
                name += &format!("_level{level}");
            }
            self.item(name, group, &view.image, describe(view, level));
            let image = self.frame.texels(view, aspect, level, moment);
            let is_presented = self.frame.presented.iter().any(|image| Rc::ptr_eq(image, &view.image));
            let used = Use { keeps_bytes: !is_thumbnail, is_presented, is_thumbnail, ..Use::default() };
            let is_plain = ImageFormat::of(view.info.format).is_some_and(|it| it.block_extent == [1; 3]);
            match decoded(view.info.format) {
                None => {
                    let format = if aspect == Aspect::COLOR { view.format } else { view.info.format };
                    self.copy(image.map(Target::Image), moment, Use { shown_as: is_plain.then_some(format), ..used });
                }
                Some(format) => {
                    self.copy(image.map(Target::Image), moment, used);
                    if let Some(image) = image.ok().filter(|_| self.frame.execution(moment.step()).has_graphics) {
                        let target = Target::Image(Image { decoded_as: Some(format.as_raw()), ..image });
                        self.copy(Ok(target), moment, Use { keeps_bytes: false, shown_as: Some(format), ..used });
                    }
                }
            }
        }
    }

    fn item(&mut self, name: String, group: Group, resource: &Object, description: String) {
        let (pass, variable, picture, scale, raw, members, missing, texels, start) = Default::default();
        let resource = resource.named();
        self.items.push(Item {
            name,
            group,
            pass,
            resource,
            variable,
            description,
            picture,
            scale,
            raw,
            members,
            missing,
            texels,
            start,
        });
    }

    /// For the latest item.
    fn copy(&mut self, target: Result<Target, &'static str>, moment: Moment, used: Use) {
        let item = self.items.len() - 1;
        match target {
            Ok(target) => {
                self.spans.push(self.frame.span(moment, target));
                self.uses.push((item, used));
            }
            Err(why) => self.items[item].missing = Some(why),
        }
    }
}

fn describe(view: &View, level: u32) -> String {
    let ([width, height, _], layers) = (view.size(level), view.layers(level));
    let mut text = format!(
        "{width}x{height} {}",
        enumerant(EnumId::Format, view.format.as_raw()).trim_start_matches("VK_FORMAT_")
    );
    if level > 0 {
        text += &format!(", level {level}");
    }
    if layers.end > 1 {
        text +=
            &format!(", {} {} to {}", if view.is_volume() { "slices" } else { "layers" }, layers.start, layers.end - 1);
    }
    if view.info.samples > 1 {
        text += &format!(", resolved from {} samples", view.info.samples);
    }
    text
}

/// For a format whose channels cannot be read one by one, one that holds the same values.
fn decoded(format: vk::Format) -> Option<Format> {
    let is_compressed = enumerant(EnumId::Format, format.as_raw()).contains("_BLOCK");
    (is_compressed || format == Format::E5B9G9R9_UFLOAT_PACK32).then_some(match ImageFormat::of(format)?.numeric {
        "SRGB" => Format::R8G8B8A8_SRGB,
        "UNORM" => Format::R8G8B8A8_UNORM,
        _ => Format::R16G16B16A16_SFLOAT,
    })
}

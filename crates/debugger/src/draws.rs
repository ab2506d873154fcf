//! A frame as a list of passes and draws. It serialises as the JSON of `vkreplay draws`.

use std::fmt::{self, Display};

use serde::Serialize;
use serde_json::Value as Json;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::{Decoder, Trace};
use vkreplay_model::Named;
use vkreplay_model::text::{enumerant, safe};

use crate::Error;
use crate::call::OwnedCall;
use crate::frame::{self, Frame, Reader};
use crate::values::Shown;

#[derive(Serialize)]
pub struct Listing {
    pub frame: u64,
    pub passes: Vec<Pass>,
    pub draws: Vec<Draw>,
}

/// A render pass instance.
#[derive(Serialize)]
pub struct Pass {
    pub frame: u64,
    /// From 1 in its frame.
    pub pass: usize,
    pub call: u64,
    pub name: &'static str,
    pub labels: Vec<String>,
    /// Left, top, width and height.
    pub area: [i64; 4],
    pub attachments: Vec<Attachment>,
    /// How many draws of the frame come before it.
    #[serde(skip)]
    pub draws_before: usize,
}

#[derive(Clone, PartialEq, Serialize)]
pub struct Attachment {
    /// Such as `color0` or `depth`, as `extract` names its files.
    pub name: String,
    pub image: Named,
    pub format: String,
    pub width: u32,
    pub height: u32,
    pub level: u32,
    pub layer: u32,
    pub samples: u32,
}

#[derive(Clone, Serialize)]
pub struct Shader {
    pub stage: String,
    pub hash: String,
    pub entry_point: String,
}

#[derive(Serialize)]
pub struct Draw {
    pub frame: u64,
    pub draw: u64,
    pub call: u64,
    pub name: &'static str,
    pub pass: Option<usize>,
    pub subpass: Option<usize>,
    pub labels: Vec<String>,
    pub args: Json,
    #[serde(skip)]
    pub text: String,
    pub pipeline: Option<Named>,
    pub shaders: Vec<Shader>,
    pub attachments: Vec<Attachment>,
}

/// Gives one frame, or each in turn, to `take`.
pub fn list<E: From<Error>>(
    trace: &Trace,
    only: Option<u64>,
    mut take: impl FnMut(Listing) -> Result<(), E>,
) -> Result<(), E> {
    let mut reader = Reader::new(trace)?;
    only.map_or(1..=reader.frames(), |frame| frame..=frame).try_for_each(|frame| take(Listing::of(reader.read(frame)?)))
}

/// A command's arguments after its command buffer, as JSON and as text.
pub(crate) fn arguments(call: &OwnedCall) -> (Json, String) {
    let mut decoder = Decoder::default();
    let Ok(value) = decoder.decode(&call.call()) else { return Default::default() };
    let fields = || value.fields().skip(1).map(|(field, value)| (field.name, Shown { value, whole: false }));
    let json = fields().map(|(name, value)| (name.to_owned(), serde_json::to_value(value).unwrap_or_default()));
    (Json::Object(json.collect()), Vec::from_iter(fields().map(|(name, value)| format!("{name}: {value}"))).join(", "))
}

impl Attachment {
    fn of(attachment: &frame::Attachment) -> Self {
        let (view, level) = (&attachment.view, attachment.view.range.base_mip_level);
        let ([width, height, _], format) = (view.size(level), enumerant(EnumId::Format, view.format.as_raw()).into());
        let (layer, samples) = (view.range.base_array_layer, view.info.samples);
        Self { name: attachment.name(), image: view.image.named(), format, width, height, level, layer, samples }
    }
}

impl Listing {
    pub(crate) fn of(frame: &Frame) -> Self {
        let steps = Vec::from_iter(frame.draws());
        let draws = steps.iter().map(|&(index, draw)| {
            let (step, (args, text)) = (&frame.steps[index], arguments(&frame.steps[index].call));
            let shaders = step.stages.iter().map(|it| Shader {
                stage: it.name(),
                hash: it.code.name(),
                entry_point: it.entry_point.clone(),
            });
            Draw {
                frame: frame.number,
                draw,
                call: step.call.number(),
                name: step.call.command().name(),
                pass: step.pass.map(|(pass, _)| pass + 1),
                subpass: step.pass.map(|(_, subpass)| subpass),
                labels: step.labels.to_vec(),
                args,
                text,
                pipeline: step.pipeline.as_ref().map(|pipeline| pipeline.named()),
                shaders: shaders.collect(),
                attachments: frame.attachments(index).iter().map(Attachment::of).collect(),
            }
        });
        let passes = (1..).zip(&frame.passes).map(|(number, pass)| {
            let (step, area) = (&frame.steps[pass.begin], pass.area);
            Pass {
                frame: frame.number,
                pass: number,
                call: step.call.number(),
                name: step.call.command().name(),
                labels: step.labels.to_vec(),
                area: [area.offset.x.into(), area.offset.y.into(), area.extent.width.into(), area.extent.height.into()],
                attachments: pass.attachments().into_iter().map(Attachment::of).collect(),
                draws_before: steps.partition_point(|(step, _)| *step < pass.begin),
            }
        });
        Self { frame: frame.number, passes: passes.collect(), draws: draws.collect() }
    }

    /// The passes and the draws outside them, in order. Each pass has its draws.
    pub fn groups(&self) -> Vec<(Option<&Pass>, &[Draw])> {
        let (mut groups, mut done) = (Vec::new(), 0);
        for pass in &self.passes {
            let own = self.draws[pass.draws_before..].iter().take_while(|draw| draw.pass == Some(pass.pass)).count();
            groups.push((None, &self.draws[done.min(pass.draws_before)..pass.draws_before]));
            done = pass.draws_before + own;
            groups.push((Some(pass), &self.draws[pass.draws_before..done]));
        }
        groups.push((None, &self.draws[done..]));
        groups.retain(|(pass, draws)| pass.is_some() || !draws.is_empty());
        groups
    }
}

impl Display for Attachment {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { name, image, format, width, height, .. } = self;
        write!(out, "{name}: {image}, {width}x{height} {}", format.trim_start_matches("VK_FORMAT_"))?;
        let details = [(self.level, 0, "level"), (self.layer, 0, "layer"), (self.samples, 1, "samples")];
        details
            .into_iter()
            .filter(|(number, usual, _)| number != usual)
            .try_for_each(|(number, _, what)| write!(out, ", {what} {number}"))
    }
}

impl Display for Listing {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "frame {}", self.frame)?;
        let mut open: &[String] = &[];
        for (pass, draws) in self.groups() {
            if let Some(pass) = pass {
                let indent = enter(out, &mut open, &pass.labels, 2)?;
                writeln!(
                    out,
                    "{:indent$}pass {}: call {} ({}), {}x{}",
                    "", pass.pass, pass.call, pass.name, pass.area[2], pass.area[3]
                )?;
                pass.attachments.iter().try_for_each(|attachment| writeln!(out, "{:indent$}  {attachment}", ""))?;
            }
            let mut shaders = String::new();
            for draw in draws {
                let indent = enter(out, &mut open, &draw.labels, if pass.is_some() { 4 } else { 2 })?;
                let own = Vec::from_iter(draw.shaders.iter().map(|it| format!("{} {}", it.stage, it.hash))).join(", ");
                if own != shaders {
                    writeln!(out, "{:indent$}shaders: {own}", "")?;
                    shaders = own;
                }
                writeln!(out, "{:indent$}draw {}: call {} {}({})", "", draw.draw, draw.call, draw.name, draw.text)?;
            }
        }
        Ok(())
    }
}

/// Writes the labels that are not open yet, and gives the indent of what is under them.
fn enter<'a>(
    out: &mut fmt::Formatter,
    open: &mut &'a [String],
    labels: &'a [String],
    margin: usize,
) -> Result<usize, fmt::Error> {
    let shared = open.iter().zip(labels).take_while(|(open, label)| open == label).count();
    for (depth, label) in labels.iter().enumerate().skip(shared) {
        writeln!(out, "{:1$}\"{2}\"", "", margin + 2 * depth, safe(label))?;
    }
    *open = labels;
    Ok(margin + 2 * labels.len())
}

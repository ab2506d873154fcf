//! What a draw read and wrote, or what each pass of a frame left, as files and as a page.

mod found;
mod page;
mod shown;
mod wanted;

use std::path::{Path, PathBuf};
use std::time::Duration;

use vkreplay_formats::{Decoder, Id, Record, Trace, Value};

pub use self::found::{Extracted, File, Group, Item, Setting, ShaderFile};
use self::wanted::{Use, Wanted};
use crate::draws::{Listing, arguments};
use crate::frame::Frame;
use crate::inputs::Inputs;
use crate::probe::Target;
use crate::session::{NOT_COPIED, Session};
use crate::shaders::{Stage, members};
use crate::values::Shown;
use crate::worker::Side;
use crate::{Error, files};

/// How much of a buffer is shown by its members.
const MEMBER_BYTES: usize = 4096;

pub struct Options {
    pub frame: u64,
    /// Without it, the frame's passes are extracted.
    pub draw: Option<u64>,
    pub side: Side,
    pub timeout: Option<Duration>,
    pub folder: PathBuf,
}

pub fn extract(path: &Path, options: &Options) -> Result<Extracted, Error> {
    let session = Session::new(path, options.frame, &options.side, options.timeout)?;
    let (frame, folder) = (Frame::read(&session.trace, options.frame)?, &options.folder);
    let step = options.draw.map(|draw| frame.step_of_draw(draw)).transpose()?;
    let stages = step.map(|step| session.running(&frame.steps[step].stages)).unwrap_or_default();
    let inputs = step.map(|step| Inputs::of(&session.trace, &frame, step, &stages)).transpose()?;
    let mut wanted = Wanted::new(&frame);
    if let Some((step, inputs)) = step.zip(inputs.as_ref()) {
        wanted.draw(step, inputs);
    }
    wanted.passes(step.is_some());

    let Wanted { mut items, spans, uses, notes, .. } = wanted;
    session.read(&spans, |index, bytes| {
        let (item, used) = (&mut items[uses[index].0], &uses[index].1);
        match bytes {
            Some(bytes) => save(item, used, spans[index].targets[0], &bytes, inputs.as_ref(), folder),
            None => {
                item.missing = Some(NOT_COPIED);
                Ok(())
            }
        }
    })?;
    let mut extracted = Extracted {
        frame: frame.number,
        draw: options.draw,
        page: folder.join("index.html").to_string_lossy().into_owned(),
        items,
        notes,
        log: session.log(),
        device: session.device,
        ..Extracted::default()
    };
    if let Some((step, inputs)) = step.zip(inputs) {
        extracted.shaders = save_shaders(&frame.steps[step].stages, &stages, &inputs, folder)?;
        extracted.state = settings(&session.trace, &frame, step, &inputs)?;
        extracted.bound = Some(inputs.report);
    }
    let title = path.file_name().unwrap_or_default().to_string_lossy();
    files::write(&folder.join("index.html"), page::page(&title, &extracted, &Listing::of(&frame)).into_string())?;
    Ok(extracted)
}

fn save(
    item: &mut Item,
    used: &Use,
    target: Target,
    bytes: &[u8],
    inputs: Option<&Inputs>,
    folder: &Path,
) -> Result<(), Error> {
    let write = |extension: &str, contents: &[u8]| {
        let name = format!("{}.{extension}", item.name);
        files::write(&folder.join(&name), contents).map(|()| Some(File(name)))
    };
    if used.keeps_bytes {
        item.raw = write("raw", bytes)?;
    }
    if let Some((inputs, descriptor)) = inputs.zip(used.descriptor) {
        item.members =
            inputs.interfaces.members(&inputs.report.descriptors[descriptor], &bytes[..bytes.len().min(MEMBER_BYTES)]);
    }
    match (target, used.shown_as) {
        (Target::Image(image), Some(format)) => {
            let png = |picture: &crate::Picture| picture.to_png().map_err(|cause| Error::unwritable(folder, cause));
            let (picture, scale) = shown::picture(&image, format, bytes, used.is_presented);
            if used.is_thumbnail {
                item.picture = write("png", &png(&shown::thumbnail(&picture))?)?;
            } else {
                item.picture = write("png", &png(&picture)?)?;
                item.texels =
                    write("js", shown::script(&item.name, &image, format, &png(&shown::packed(bytes))?).as_bytes())?;
            }
            item.scale = scale;
        }
        (Target::Buffer { .. }, _) => item.start = bytes[..bytes.len().min(256)].to_vec(),
        _ => {}
    }
    Ok(())
}

/// Each file is the trace's own shader under its hash, so that `--shaders` takes the folder.
fn save_shaders(own: &[Stage], running: &[Stage], inputs: &Inputs, folder: &Path) -> Result<Vec<ShaderFile>, Error> {
    let stages = own.iter().zip(running).zip(inputs.interfaces.0.iter().zip(&inputs.constants));
    let saved = stages.map(|((own, running), (interface, constants))| {
        let name = own.code.name() + ".spv";
        own.code.save(&folder.join(&name))?;
        let push_constants =
            interface.push_constants().map(|block| members(interface, block, constants)).unwrap_or_default();
        let (stage, entry_point, is_replaced) =
            (own.name(), own.entry_point.clone(), own.code.hash != running.code.hash);
        Ok(ShaderFile { stage, entry_point, hash: own.code.name(), file: File(name), is_replaced, push_constants })
    });
    saved.collect()
}

/// The calls that made the draw's pipeline, began its pass and set its state.
fn settings(trace: &Trace, frame: &Frame, step: usize, inputs: &Inputs) -> Result<Vec<Setting>, Error> {
    let mut settings = Vec::new();
    if let Some(pipeline) = &frame.steps[step].pipeline {
        let (mut records, mut decoder) = (trace.records(), Decoder::default());
        while let Some(record) = records.next()? {
            if let Record::Call(call) = record
                && call.number == pipeline.created
            {
                let text = decoder.decode(&call).ok().and_then(|value| create_info(value, pipeline.id));
                settings.push(Setting { call: call.number, name: call.command.name(), text: text.unwrap_or_default() });
                break;
            }
        }
    }
    let mut steps = inputs.state.clone();
    steps.extend(frame.steps[step].pass.map(|(pass, _)| frame.passes[pass].begin));
    steps.sort_unstable();
    let calls = steps.into_iter().map(|step| &frame.steps[step].call);
    settings.extend(calls.map(|call| Setting {
        call: call.number(),
        name: call.command().name(),
        text: arguments(call).1,
    }));
    Ok(settings)
}

/// A member on each line.
fn create_info(call: Value, pipeline: Id) -> Option<String> {
    let index = call.try_get("pPipelines")?.ids().position(|id| id == pipeline)?;
    let info = call.try_get("pCreateInfos")?.at(index);
    let fields =
        std::iter::once(info).chain(info.chain()).flat_map(Value::fields).filter(|(_, value)| !value.is_null());
    Some(
        Vec::from_iter(fields.map(|(field, value)| format!("{}: {}", field.name, Shown { value, whole: false })))
            .join("\n"),
    )
}

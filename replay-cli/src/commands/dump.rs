//! `vkreplay dump`.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use ash::vk;
use serde::Serialize;
use serde_json::json;
use vkreplay_debugger::DrawNumbers;
use vkreplay_debugger::values::{Bytes, Shown};
use vkreplay_formats::container::Ending;
use vkreplay_formats::frames::FrameRanges;
use vkreplay_formats::record::Pictures;
use vkreplay_formats::schema::{COMMANDS, EnumId};
use vkreplay_formats::{Call, Command, Decoder, Id, MemoryAlias, Record};
use vkreplay_model::text::{self, Handle, Hex};

use crate::exit::{self, Failure, Outcome};
use crate::input::{Input, Stop, describe_unfinished};
use crate::terminal::{Progress, json_line};

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to read
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// Only these frames: 300, 300-310 or 5,300-310
    #[arg(long, value_name = "RANGES")]
    frames: Option<FrameRanges>,
    /// Only the calls whose name matches, such as 'vkCmdDraw*'; separate several patterns with commas
    #[arg(long, value_name = "GLOB")]
    calls: Option<String>,
    /// Print all the bytes of memory writes, shaders and other long arrays
    #[arg(long)]
    data: bool,
    /// Print JSON Lines
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let wanted = arguments.calls.as_deref().map(matching_commands).transpose()?;
    let input = Input::open(&arguments.trace)?;
    let (first, last) = arguments.frames.as_ref().map_or((1, u64::MAX), |frames| (frames.first(), frames.last()));
    if let Some(summary) = input.trace.index() {
        // The frame that a crash left unfinished is the one to look at.
        let has_remainder = summary.ending == Ending::CutShort || !summary.unfinished.is_empty();
        if first > summary.frames().max(summary.frame_ends.saturating_add(has_remainder.into())) {
            return Err(input.no_such_frame(first, summary.frames()));
        }
    }
    let mut dump = Dump {
        arguments,
        wanted,
        out: BufWriter::new(io::stdout().lock()),
        decoder: Decoder::default(),
        numbers: DrawNumbers::new(&input.trace, first),
        in_snapshot: input.trace.header().has_snapshot,
        heading: None,
        latest_shown: HashMap::new(),
    };
    let mut records = input.trace.records_near(first);
    let mut progress = Progress::beside_output("Reading", input.trace.file_bytes());
    input.read(&mut records, &mut progress, |record, frame| match record {
        // The outcome of a present comes after the end of its frame.
        Record::Call(_) if frame > last => Ok(false),
        _ => dump.record(record, frame).map(|()| true),
    })?;
    dump.out.flush()?;
    progress.clear();
    if records.frame() < first {
        return Err(input.no_such_frame(first, records.frame() - 1));
    }
    for call in input.trace.index().iter().flat_map(|summary| &summary.unfinished) {
        exit::say(describe_unfinished(call));
    }
    Ok(exit::DONE)
}

/// For each command, whether a pattern matches its name or an alias.
fn matching_commands(patterns: &str) -> Result<Vec<bool>, Failure> {
    let mut wanted = vec![false; Command::COUNT];
    for text in patterns.split(',') {
        let refusal = |why| Failure::usage(format_args!("--calls {text:?} {why}; write it like 'vkCmdDraw*'"));
        let pattern = glob::Pattern::new(text.trim()).map_err(|_| refusal("is not a pattern"))?;
        let mut matching = COMMANDS
            .iter()
            .filter(|def| pattern.matches(def.name) || def.aliases.iter().any(|alias| pattern.matches(alias)))
            .peekable();
        matching.peek().ok_or_else(|| refusal("matches no Vulkan command"))?;
        matching.for_each(|def| wanted[def.command as usize] = true);
    }
    Ok(wanted)
}

#[derive(Serialize)]
struct CallLine<'a> {
    kind: &'static str,
    call: u64,
    frame: u64,
    thread: u32,
    name: &'static str,
    args: Shown<'a>,
    result: Shown<'a>,
    returned: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    snapshot: bool,
    /// Its number in the frame in which it first runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    draw: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    draw_frame: Option<u64>,
}

struct Dump<'a, W> {
    arguments: &'a Arguments,
    wanted: Option<Vec<bool>>,
    out: W,
    decoder: Decoder,
    numbers: DrawNumbers,
    in_snapshot: bool,
    /// The frame of the latest heading, and whether that was the snapshot's.
    heading: Option<(u64, bool)>,
    /// For each thread, the number and the frame of the latest call that was printed.
    latest_shown: HashMap<u32, (u64, u64)>,
}

impl<W: Write> Dump<'_, W> {
    fn record(&mut self, record: Record<'_>, frame: u64) -> Result<(), Stop> {
        self.in_snapshot &= frame == 1 && !matches!(record, Record::SnapshotEnd);
        match record {
            Record::Outcome { call, command, result } => self.outcome(call, command, result)?,
            _ if self.arguments.frames.as_ref().is_some_and(|frames| !frames.contains(frame)) => {}
            Record::Call(call) if self.wanted.as_ref().is_none_or(|wanted| wanted[call.command as usize]) => {
                self.call(&call, frame)?;
            }
            _ if self.wanted.is_some() => {}
            Record::MemoryWrite { memory, offset, bytes } => self.memory_write(memory, offset, bytes, frame)?,
            Record::MemoryAlias(alias) => self.memory_alias(alias, frame)?,
            Record::FrameEnd(pictures) => self.frame_end(pictures, frame)?,
            Record::Call(_) | Record::SnapshotEnd => {}
        }
        Ok(())
    }

    fn heading(&mut self, frame: u64) -> io::Result<()> {
        match self.heading.replace((frame, self.in_snapshot)) {
            earlier if earlier == self.heading || self.arguments.json => Ok(()),
            _ if self.in_snapshot => writeln!(self.out, "snapshot"),
            _ => writeln!(self.out, "frame {frame}"),
        }
    }

    fn call(&mut self, call: &Call<'_>, frame: u64) -> Result<(), Stop> {
        self.heading(frame)?;
        if !call.implied {
            self.latest_shown.insert(call.thread, (call.number, frame));
        }
        let value = self.decoder.decode(call)?;
        let [args, result] = [value, value.result()].map(|value| Shown { value, whole: self.arguments.data });
        let (&Call { number, thread, returned, .. }, name) = (call, call.command.name());
        let (draw_frame, draw) = self.numbers.of(call).unzip();
        if self.arguments.json {
            let (kind, snapshot) = (if call.implied { "implied" } else { "call" }, self.in_snapshot);
            let line = CallLine {
                kind,
                call: number,
                frame,
                thread,
                name,
                args,
                result,
                returned,
                snapshot,
                draw,
                draw_frame,
            };
            return Ok(json_line(&mut self.out, &line)?);
        }
        match call.implied {
            true => write!(self.out, "{:>8} t{thread} {name}({args})", "implied")?,
            false => write!(self.out, "{number:>8} t{thread} {name}({args})")?,
        }
        if let Some((draw, frame)) = draw.zip(draw_frame) {
            write!(self.out, " [draw {draw} of frame {frame}]")?;
        }
        match returned {
            false => writeln!(self.out, " <- never returned")?,
            true if value.result().is_null() => writeln!(self.out)?,
            true => writeln!(self.out, " = {result}")?,
        }
        Ok(())
    }

    fn outcome(&mut self, call: u64, command: Command, result: Option<vk::Result>) -> io::Result<()> {
        let Some(&(_, frame)) = self.latest_shown.values().find(|(shown, _)| *shown == call) else { return Ok(()) };
        let (name, result) = (command.name(), result.map(|result| text::enumerant(EnumId::Result, result.as_raw())));
        match result {
            _ if self.arguments.json => {
                let returned = result.is_some();
                let line = json!({
                    "kind": "outcome", "call": call, "frame": frame, "name": name, "result": result, "returned": returned,
                });
                json_line(&mut self.out, &line)
            }
            Some(result) => writeln!(self.out, "{:>8} call {call} ({name}) in fact returned {result}", "outcome"),
            None => writeln!(self.out, "{:>8} call {call} ({name}) never returned", "outcome"),
        }
    }

    fn memory_write(&mut self, memory: Id, offset: u64, bytes: &[u8], frame: u64) -> io::Result<()> {
        self.heading(frame)?;
        let whole = self.arguments.data;
        if !self.arguments.json {
            let memory = Handle(vk::ObjectType::DEVICE_MEMORY, memory);
            return writeln!(self.out, "{:>8} {memory} + {offset}: {}", "write", Bytes { bytes, whole });
        }
        let mut line =
            json!({"kind": "memory_write", "frame": frame, "memory": memory.0, "offset": offset, "size": bytes.len()});
        if whole {
            line["data"] = Hex(bytes).to_string().into();
        }
        json_line(&mut self.out, &line)
    }

    fn memory_alias(&mut self, alias: MemoryAlias, frame: u64) -> io::Result<()> {
        self.heading(frame)?;
        let MemoryAlias { memory, offset, other, other_offset, size } = alias;
        if !self.arguments.json {
            let [memory, other] = [memory, other].map(|id| Handle(vk::ObjectType::DEVICE_MEMORY, id));
            return writeln!(self.out, "{:>8} {memory} + {offset} is {other} + {other_offset}: {size} bytes", "alias");
        }
        let line = json!({
            "kind": "memory_alias", "frame": frame, "memory": memory.0, "offset": offset, "other": other.0,
            "other_offset": other_offset, "size": size,
        });
        json_line(&mut self.out, &line)
    }

    fn frame_end(&mut self, pictures: Pictures<'_>, frame: u64) -> io::Result<()> {
        for picture in pictures.iter() {
            let (width, height, hash) = (picture.width, picture.height, format!("{:016x}", picture.hash));
            if self.arguments.json {
                let line = json!({
                    "kind": "picture", "frame": frame, "image": picture.image.0, "width": width, "height": height,
                    "hash": hash,
                });
                json_line(&mut self.out, &line)?;
            } else {
                let image = Handle(vk::ObjectType::IMAGE, picture.image);
                writeln!(self.out, "{:>8} {image} {width}x{height}, hash {hash}", "picture")?;
            }
        }
        Ok(())
    }
}

//! `vkreplay info`.

use std::io::{self, Write};
use std::path::PathBuf;

use ash::vk;
use serde_json::json;
use vkreplay_formats::container::{DeviceDescription, Ending};
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::{Command, Error, Summary};
use vkreplay_model::text::{self, safe};
use vkreplay_needs::Needs;

use crate::exit::{self, Outcome};
use crate::input::{Input, describe_unfinished};
use crate::needs;
use crate::terminal::{print_json, size};

/// Larger files are described from their index alone, so that the answer is as quick.
const CHECKED_BYTES: u64 = 64 << 20;
const COMMONEST_CALLS: usize = 5;

#[derive(clap::Args)]
pub struct Arguments {
    /// The trace to describe
    #[arg(value_hint = clap::ValueHint::FilePath)]
    trace: PathBuf,
    /// Check every checksum, also in a file of over 64 MiB
    #[arg(long)]
    verify: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

struct Report {
    input: Input,
    summary: Summary,
    verified: bool,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let input = Input::open(&arguments.trace)?;
    let mut summary = input.trace.summary().map_err(|error| input.failure(error))?;
    let was_read = input.trace.index().is_none();
    let verified = was_read || arguments.verify || input.trace.file_bytes() <= CHECKED_BYTES;
    if verified && !was_read {
        input.trace.verify_checksums().map_err(|error| input.failure(error))?;
    }
    if let Some((name, _)) = summary.calls_by_command.iter().find(|(name, _)| Command::named(name).is_none()) {
        return Err(input.failure(Error::UnknownCommand(name.chars().take(100).collect())));
    }
    summary.calls_by_command.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
    let report = Report { input, summary, verified };
    match arguments.json {
        true => print_json(&report.json())?,
        false => report.print(&mut io::stdout().lock())?,
    }
    report.input.warn_if_cut_short(report.summary.ending);
    Ok(exit::DONE)
}

impl Report {
    /// The captured program's numbers for the first and the last frame.
    fn original_frames(&self) -> Option<[u64; 2]> {
        let first = self.input.trace.header().first_frame;
        Some([first, first.saturating_add(self.summary.frames().checked_sub(1)?)])
    }

    fn json(&self) -> serde_json::Value {
        let (trace, header, summary) = (&self.input.trace, self.input.trace.header(), &self.summary);
        let devices = summary.devices.iter().map(|device| {
            json!({
                "name": device.name,
                "type": text::enumerant(EnumId::PhysicalDeviceType, device.device_type as i32),
                "vendor_id": device.vendor_id,
                "device_id": device.device_id,
                "api_version": version(device.api_version),
                "driver_name": device.driver_name,
                "driver_info": device.driver_info,
                "driver_version": device.driver_version,
                "extensions": device.extensions,
            })
        });
        let calls = summary.calls_by_command.iter().map(|(name, count)| (name.clone(), json!(count)));
        json!({
            "program": header.program,
            "captured": date(header.started),
            "tool_version": header.tool,
            "format_version": trace.format_version(),
            "complete": summary.ending == Ending::Complete,
            "checksums_verified": self.verified,
            "frames": summary.frames(),
            "first_frame": header.first_frame,
            "last_frame": self.original_frames().map(|[_, last]| last),
            "has_snapshot": header.has_snapshot,
            "hashed_frames": summary.hashed_frames,
            "calls": summary.calls,
            "file_bytes": trace.file_bytes(),
            "raw_bytes": summary.raw_bytes,
            "memory_bytes": summary.memory_bytes,
            "devices": devices.collect::<Vec<_>>(),
            "hidden_extensions": summary.usage.hidden_extensions().collect::<Vec<_>>(),
            "needs": needs::json(&Needs::of(summary)),
            "unfinished_calls": summary.unfinished,
            "calls_by_command": calls.collect::<serde_json::Map<_, _>>(),
        })
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        let (trace, header, summary) = (&self.input.trace, self.input.trace.header(), &self.summary);
        let mut row = |label: &str, text: &str| writeln!(out, "{label:<12}{}", safe(text));
        row("Program", &header.program)?;
        let (started, format) = (date(header.started), trace.format_version());
        row("Captured", &format!("{started} by vkreplay {}, format {format}", header.tool))?;
        for device in &summary.devices {
            row("Device", &describe_device(device))?;
            if !device.extensions.is_empty() {
                row("Enabled", &device.extensions.join(" "))?;
            }
        }
        let hidden = Vec::from_iter(summary.usage.hidden_extensions());
        if !hidden.is_empty() {
            row("Hidden", &hidden.join(" "))?;
        }
        let mut frames = summary.frames().to_string();
        if let Some([first, last]) = self.original_frames().filter(|[first, _]| header.has_snapshot || *first != 1) {
            frames += &match first == last {
                true => format!(" (the program's frame {first})"),
                false => format!(" (the program's frames {first}-{last})"),
            };
        }
        if summary.hashed_frames > 0 {
            frames += &format!(", {} with a hash for --verify", summary.hashed_frames);
        }
        row("Frames", &frames)?;
        row("Calls", &summary.calls.to_string())?;
        for (name, count) in summary.calls_by_command.iter().take(COMMONEST_CALLS) {
            row("", &format!("{count} {name}"))?;
        }
        let [file, raw, memory] = [trace.file_bytes(), summary.raw_bytes, summary.memory_bytes].map(size);
        row("Size", &format!("{file}; {raw} uncompressed, of which {memory} are writes to mapped memory"))?;
        for (label, lines) in needs::rows(&Needs::of(summary)) {
            (0..).zip(&lines).try_for_each(|(index, line)| row(if index == 0 { label } else { "" }, line))?;
        }
        let state = match summary.ending {
            Ending::Complete => "complete",
            Ending::CutShort => "cut short: the program died, the capture stopped, or the file lost its end",
        };
        row("State", state)?;
        if !self.verified {
            row("", "only the index was read; --verify checks every block")?;
        }
        for call in &summary.unfinished {
            let hint = format!("see `vkreplay dump {} --frames {}`", self.input.name, call.frame);
            row("", &format!("{}; {hint}", describe_unfinished(call)))?;
        }
        Ok(())
    }
}

fn describe_device(device: &DeviceDescription) -> String {
    let driver = format!("{} {}", device.driver_name, device.driver_info);
    let driver = if driver.trim().is_empty() { format!("{:#x}", device.driver_version) } else { driver.trim().into() };
    let DeviceDescription { name, vendor_id, device_id, .. } = device;
    format!("{name} ({vendor_id:04x}:{device_id:04x}), Vulkan {}, driver {driver}", version(device.api_version))
}

fn version(packed: u32) -> String {
    format!("{}.{}.{}", vk::api_version_major(packed), vk::api_version_minor(packed), vk::api_version_patch(packed))
}

/// Seconds since 1970 in the form of RFC 3339.
fn date(seconds: u64) -> String {
    const END_OF_YEAR_9999: u64 = 253_402_300_799;
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds.min(END_OF_YEAR_9999));
    humantime::format_rfc3339_seconds(time).to_string()
}

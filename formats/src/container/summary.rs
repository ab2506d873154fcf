//! The cold records: what is known of a trace before its calls, and after them.

use ash::vk;
use serde::{Deserialize, Serialize};

use super::block::{ALIAS_VERSION, FIRST_VERSION};
use crate::codec::value::Kind;
use crate::record::{Call, Record};
use crate::schema::{COMMANDS, Class, Command, ExtensionDef, Level};
use crate::typed::{self, Structure, view};
use crate::usage::{Observer, Usage};
use crate::{Decoder, Value, limits};

#[derive(Clone, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub struct Header {
    /// The version of vkreplay that wrote the trace.
    pub tool: String,
    /// The file name of the captured executable.
    pub program: String,
    /// Seconds since 1970, in UTC.
    pub started: u64,
    /// The captured program's number for the trace's first frame.
    pub first_frame: u64,
    /// Whether the trace opens with a snapshot.
    pub has_snapshot: bool,
    /// The names that calls refer to by index.
    pub commands: Vec<String>,
}

impl Header {
    pub fn new(program: &str) -> Self {
        Self {
            tool: env!("CARGO_PKG_VERSION").to_owned(),
            program: program.to_owned(),
            started: std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_secs()),
            first_frame: 1,
            has_snapshot: false,
            commands: own_commands(),
        }
    }
}

pub(super) fn own_commands() -> Vec<String> {
    COMMANDS.iter().map(|def| def.name.to_owned()).collect()
}

/// How a trace ends.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub enum Ending {
    /// The program exited, or the range of frames ended.
    Complete,
    /// The program crashed or was killed, the capture was stopped, or the file was cut off.
    #[default]
    CutShort,
}

/// A device that the program created.
#[derive(Clone, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub struct DeviceDescription {
    pub name: String,
    pub vendor_id: u32,
    pub device_id: u32,
    pub device_type: u32,
    pub api_version: u32,
    pub driver_version: u32,
    pub driver_name: String,
    pub driver_info: String,
    /// The extensions that the program enabled.
    pub extensions: Vec<String>,
}

/// A call that the process ended in, or that lost the device.
#[derive(Clone, Debug, Serialize, Deserialize, PartialEq, Eq)]
pub struct UnfinishedCall {
    pub call: u64,
    pub frame: u64,
    pub command: String,
    pub device_lost: bool,
}

/// Where a block of records is, and what comes before it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub(super) struct BlockPlace {
    pub offset: u64,
    pub sequence: u32,
    pub calls: u64,
    pub frames: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, PartialEq, Eq)]
pub struct Summary {
    pub ending: Ending,
    pub frame_ends: u64,
    /// Frames that have the hash of a picture.
    pub hashed_frames: u64,
    pub calls: u64,
    /// The calls of each command that has any, by name.
    pub calls_by_command: Vec<(String, u64)>,
    /// Bytes that the host wrote to mapped memory.
    pub memory_bytes: u64,
    /// Bytes of all records before compression.
    pub raw_bytes: u64,
    pub devices: Vec<DeviceDescription>,
    pub unfinished: Vec<UnfinishedCall>,
    pub usage: Usage,
    /// The blocks that a reader may start at.
    pub(super) blocks: Vec<BlockPlace>,
}

impl Summary {
    /// A program that ends no frame is one frame, unless it was cut short before it submitted anything.
    pub fn frames(&self) -> u64 {
        let is_whole = self.ending == Ending::Complete || self.has_submissions();
        self.frame_ends.max(is_whole.into())
    }

    pub fn has_submissions(&self) -> bool {
        let mut commands = self.calls_by_command.iter().filter_map(|(name, _)| Command::named(name));
        commands.any(|it| matches!(it, Command::QueueSubmit | Command::QueueSubmit2 | Command::QueuePresentKHR))
    }
}

/// Makes a [`Summary`] from the records, as they are written or read.
pub(super) struct Summarizer {
    pub summary: Summary,
    /// The lowest format version that has all of the records.
    pub version: u32,
    counts: Vec<u64>,
    decoder: Decoder,
    usage: Observer,
    /// The layer describes a physical device just before the program creates a device on it.
    described: DeviceDescription,
}

impl Default for Summarizer {
    fn default() -> Self {
        let (summary, decoder, usage, described) = Default::default();
        Self { summary, version: FIRST_VERSION, counts: vec![0; Command::COUNT], decoder, usage, described }
    }
}

impl Summarizer {
    #[inline(always)]
    pub fn observe(&mut self, record: Record<'_>) {
        match record {
            Record::Call(call) => {
                self.counts[call.command as usize] += u64::from(!call.implied);
                self.usage.observe(&call);
                if call.command.def().class != Class::Record || !call.returned {
                    self.observe_call(&call);
                }
            }
            Record::MemoryWrite { bytes, .. } => self.summary.memory_bytes += bytes.len() as u64,
            Record::FrameEnd(pictures) => {
                self.summary.frame_ends += 1;
                self.summary.hashed_frames += u64::from(!pictures.0.is_empty());
            }
            Record::Outcome { call, command, result: result @ (None | Some(vk::Result::ERROR_DEVICE_LOST)) } => {
                self.unfinished(call, command, result.is_some());
            }
            Record::MemoryAlias(_) => self.version = self.version.max(ALIAS_VERSION),
            Record::Outcome { .. } | Record::SnapshotEnd => {}
        }
    }

    pub fn finish(mut self, ending: Ending) -> Summary {
        let counts = COMMANDS.iter().zip(&self.counts).filter(|(_, count)| **count > 0);
        self.summary.calls_by_command = counts.map(|(def, count)| (def.name.to_owned(), *count)).collect();
        Summary { ending, calls: self.counts.iter().sum(), usage: self.usage.finish(), ..self.summary }
    }

    fn unfinished(&mut self, call: u64, command: Command, device_lost: bool) {
        // Once a device is lost every call says so, and only the first tells anything.
        let repeats = device_lost && self.summary.unfinished.iter().any(|earlier| earlier.device_lost);
        if self.summary.unfinished.len() < limits::SUMMARY_ITEMS && !repeats {
            let already_ended = command == Command::QueuePresentKHR && self.summary.frame_ends > 0;
            let frame = self.summary.frame_ends + u64::from(!already_ended);
            self.summary.unfinished.push(UnfinishedCall {
                call,
                frame,
                command: command.name().to_owned(),
                device_lost,
            });
        }
    }

    fn observe_call(&mut self, call: &Call<'_>) {
        let lost = vk::Result::ERROR_DEVICE_LOST.as_raw();
        if !call.returned {
            self.unfinished(call.number, call.command, false);
        } else if call.words.iter().rev().take(3).any(|word| *word == lost as u32)
            && self.decoder.decode(call).is_ok_and(|value| value.failed() && value.result().i32() == lost)
        {
            self.unfinished(call.number, call.command, true);
        }
        if call.command.def().level == Level::Device {
            return;
        }
        let Ok(typed) = self.decoder.typed(call) else { return };
        self.version = self.version.max(version_for(typed));
        match typed {
            typed::Call::GetPhysicalDeviceProperties2(query) if call.implied => {
                self.described = describe(query.properties());
            }
            typed::Call::CreateDevice(create)
                if !typed.value().failed() && self.summary.devices.len() < limits::SUMMARY_ITEMS =>
            {
                let names = create.create_info().enabled_extension_names().iter().take(1024);
                let extensions = names.map(|name| name.text().chars().take(256).collect()).collect();
                self.summary.devices.push(DeviceDescription { extensions, ..self.described.clone() });
            }
            _ => {}
        }
    }
}

/// The format version that a call of an instance or a physical device needs. A device's calls need no more: what they
/// use was enabled in `vkCreateDevice`.
fn version_for(call: typed::Call<Value<'_>>) -> u32 {
    let of_extension = |name: &str| ExtensionDef::named(name).map_or(FIRST_VERSION, |it| it.format_version);
    let of_providers = |providers: &[&str]| providers.iter().map(|name| of_extension(name)).min();
    let mut version = of_providers(call.command().def().providers);
    call.value().walk(&mut |owner, _, _| {
        if let Kind::Struct(id) = owner.kind() {
            version = version.max(of_providers(id.def().providers));
        }
    });
    if let typed::Call::CreateDevice(create) = call {
        let names = create.create_info().enabled_extension_names();
        version = version.max(names.iter().map(|name| of_extension(&name.text())).max());
    }
    version.unwrap_or(FIRST_VERSION)
}

fn describe(chain: view::PhysicalDeviceProperties2<Value<'_>>) -> DeviceDescription {
    let (properties, driver) = (chain.properties(), chain.chained::<view::PhysicalDeviceDriverProperties>());
    DeviceDescription {
        name: properties.device_name().to_string(),
        vendor_id: properties.vendor_id(),
        device_id: properties.device_id(),
        device_type: properties.device_type().as_raw() as u32,
        api_version: properties.api_version(),
        driver_version: properties.driver_version(),
        driver_name: driver.map(|driver| driver.driver_name().to_string()).unwrap_or_default(),
        driver_info: driver.map(|driver| driver.driver_info().to_string()).unwrap_or_default(),
        extensions: Vec::new(),
    }
}

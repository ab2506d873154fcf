//! Why a replay stopped, in sentences for users.

use std::fmt::{self, Display};

use ash::vk;
use vkreplay_formats::schema::EnumId;
use vkreplay_formats::{Command, Malformed};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug)]
pub enum Cause {
    /// The file cannot be read.
    Trace(vkreplay_formats::Error),
    /// The trace asks for something that no program can have done.
    Invalid(String),
    /// An option cannot be honoured.
    Usage(String),
    /// There is no loader, no driver or no device.
    NoDriver(String),
    /// The driver returned an error.
    Driver(Command, vk::Result),
    /// Anything else that went wrong on this machine.
    Failed(String),
    /// All that the device lacks, a line each.
    Unsupported(Vec<String>),
}

/// The way out of a refusal. Each also gets round what the ones before it do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Advice {
    Adapt,
    CaptureFor,
    OtherDevice,
}

impl Display for Advice {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Adapt => "Without --strict, replay makes these changes.",
            Self::CaptureFor => {
                "Replay it on a device that has these. If the program can do without them, run `vulkaninfo --json -o \
                 target.json` here and capture again with `vkreplay capture --for target.json -- PROGRAM`."
            }
            Self::OtherDevice => "Replay it on a device more like the captured one, which `vkreplay info` names.",
        })
    }
}

/// A place in a trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub frame: u64,
    pub call: u64,
    pub command: Option<Command>,
}

/// Boxed, so that the results of calls fit in registers.
#[derive(Debug)]
pub struct Error(Box<(Cause, Option<Position>, Vec<String>, Advice)>);

impl Error {
    /// `what` completes "the trace is damaged at call 5, in frame 1 (…)".
    pub fn invalid(what: impl Display) -> Self {
        Cause::Invalid(what.to_string()).into()
    }

    pub fn failed(what: impl Display) -> Self {
        Cause::Failed(what.to_string()).into()
    }

    /// The device lacks one thing, such as "the format VK_FORMAT_D16_UNORM".
    pub fn lacking(what: impl Display) -> Self {
        Cause::Unsupported(vec![what.to_string()]).into()
    }

    pub(crate) fn refusal(lacking: Vec<String>, advice: Advice) -> Self {
        Self(Box::new((Cause::Unsupported(lacking), None, Vec::new(), advice)))
    }

    /// For `map_err` on a call made through `ash`.
    pub fn from_driver(command: Command) -> impl Fn(vk::Result) -> Self {
        move |result| Cause::Driver(command, result).into()
    }

    pub fn cause(&self) -> &Cause {
        &self.0.0
    }

    pub fn position(&self) -> Option<Position> {
        self.0.1
    }

    /// Says where it happened, unless that is known already.
    pub fn at(mut self, position: Position) -> Self {
        self.0.1.get_or_insert(position);
        self
    }

    /// Adds a line that helps to find the fault.
    pub fn with_note(mut self, note: String) -> Self {
        self.0.2.push(note);
        self
    }

    pub fn is_device_lost(&self) -> bool {
        matches!(self.cause(), Cause::Driver(_, vk::Result::ERROR_DEVICE_LOST))
    }

    /// The exit code that the command line documents for this.
    pub fn exit_code(&self) -> u8 {
        match self.cause() {
            Cause::Trace(_) | Cause::Invalid(_) | Cause::Usage(_) => 2,
            Cause::NoDriver(_) | Cause::Driver(..) | Cause::Failed(_) => 3,
            Cause::Unsupported(_) => 77,
        }
    }
}

impl From<Cause> for Error {
    #[cold]
    fn from(cause: Cause) -> Self {
        Self(Box::new((cause, None, Vec::new(), Advice::OtherDevice)))
    }
}

impl From<vkreplay_formats::Error> for Error {
    fn from(error: vkreplay_formats::Error) -> Self {
        Cause::Trace(error).into()
    }
}

impl From<Malformed> for Error {
    fn from(cause: Malformed) -> Self {
        Self::invalid(cause)
    }
}

impl Display for Position {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "frame {}, call {}", self.frame, self.call)?;
        self.command.map_or(Ok(()), |command| write!(out, " ({})", command.name()))
    }
}

/// Reads on from the file's name and a colon.
impl Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_cause(out)?;
        self.0.2.iter().try_for_each(|note| write!(out, "\n  {note}"))
    }
}

impl Error {
    fn write_cause(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.position().map(|position| format!(" in {position}")).unwrap_or_default();
        match self.cause() {
            Cause::Trace(error) => error.fmt(out),
            Cause::Invalid(what) => write!(out, "the trace is damaged{place}: {what}; capture the program again"),
            Cause::Usage(what) | Cause::NoDriver(what) => out.write_str(what),
            Cause::Driver(command, result) => {
                write!(out, "the replay failed{place}: {} returned {}", command.name(), result_name(*result))
            }
            Cause::Failed(what) => write!(out, "the replay failed{place}: {what}"),
            Cause::Unsupported(lacking) => {
                out.write_str("this device cannot run the trace. It lacks:")?;
                lacking.iter().try_for_each(|line| write!(out, "\n  {line}"))?;
                write!(out, "\n{}", self.0.3)
            }
        }
    }
}

impl std::error::Error for Error {}

pub(crate) fn result_name(result: vk::Result) -> String {
    let known = EnumId::Result.enumerant(result.as_raw().into());
    known.map_or_else(|| format!("VkResult {}", result.as_raw()), |enumerant| enumerant.name.to_owned())
}

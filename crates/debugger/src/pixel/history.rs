//! What changed a pixel. It serialises as the JSON of `vkreplay pixel`.

use std::fmt::{self, Display};

use serde::Serialize;
use serde_json::Value as Json;
use vkreplay_model::Named;
use vkreplay_model::text::safe;

use super::writes::Action;
use crate::Device;

#[derive(Serialize)]
pub struct History {
    pub frame: u64,
    #[serde(flatten)]
    pub spot: Location,
    /// At the end of the frame.
    pub value: Option<Vec<Json>>,
    /// Oldest first.
    pub history: Vec<Change>,
    pub notes: Vec<String>,
    pub device: Device,
    /// What the replay and the driver printed.
    pub log: String,
}

/// A texel in an image, or its bytes in a buffer.
#[derive(Clone, PartialEq, Serialize)]
pub struct Location {
    pub resource: Named,
    pub format: String,
    /// The order of the values, such as `RGBA`.
    pub channels: String,
    #[serde(flatten)]
    pub place: Coordinates,
}

#[derive(Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Coordinates {
    Texel { x: u32, y: u32, level: u32, layer: u32 },
    Bytes { offset: u64 },
}

#[derive(Serialize)]
pub struct Change {
    /// `None` for a clear or a transfer.
    pub draw: Option<u64>,
    pub call: u64,
    pub name: &'static str,
    pub action: Action,
    pub pass: Option<usize>,
    pub labels: Vec<String>,
    #[serde(flatten)]
    pub spot: Location,
    /// Floats, or the integers that are stored. `None` where the contents are undefined.
    pub before: Option<Vec<Json>>,
    pub after: Option<Vec<Json>>,
    /// Where a transfer takes it from.
    pub source: Option<Location>,
    /// The draw that is assumed to read this texel, if the pixel does not come from it by transfers alone.
    pub sampled_by: Option<u64>,
    #[serde(skip)]
    pub step: usize,
}

impl Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self.place {
            Coordinates::Bytes { offset } => write!(out, "byte {offset}")?,
            Coordinates::Texel { x, y, level, layer } => {
                write!(out, "{x},{y}")?;
                let mut others = [("level", level), ("layer", layer)].into_iter().filter(|(_, number)| *number != 0);
                others.try_for_each(|(what, number)| write!(out, " in {what} {number}"))?;
            }
        }
        write!(out, " of {}", self.resource)
    }
}

fn values(values: &Option<Vec<Json>>) -> String {
    let number = |value: &Json| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    values
        .as_ref()
        .map_or("undefined".to_owned(), |values| format!("({})", Vec::from_iter(values.iter().map(number)).join(", ")))
}

impl Display for History {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "at the end of frame {}, {} is {}", self.frame, self.spot, values(&self.value))?;
        let mut latest = None;
        for change in &self.history {
            let spot = &change.spot;
            if latest.replace(spot) != Some(spot) {
                write!(out, "\n{spot}, {} of {}", spot.channels, spot.format.trim_start_matches("VK_FORMAT_"))?;
                writeln!(
                    out,
                    "{}",
                    change
                        .sampled_by
                        .map(|draw| format!(", which draw {draw} is assumed to sample"))
                        .unwrap_or_default()
                )?;
            }
            let what = change
                .draw
                .map_or_else(|| format!("{:?}", change.action).to_lowercase(), |draw| format!("draw {draw}"));
            write!(
                out,
                "  {what:<9} {} -> {}  call {} ({})",
                values(&change.before),
                values(&change.after),
                change.call,
                change.name
            )?;
            change.source.iter().try_for_each(|source| write!(out, " from {source}"))?;
            change.labels.iter().try_for_each(|label| write!(out, " \"{}\"", safe(label)))?;
            writeln!(out)?;
        }
        self.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))
    }
}

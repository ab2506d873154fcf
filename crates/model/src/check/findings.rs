//! What the rules report.

use std::fmt::{self, Display};

use ash::vk::DescriptorType;
use serde::Serialize;
use vkreplay_formats::Id;
use vkreplay_formats::schema::EnumId;

use crate::object::Place;
use crate::text;

/// One call can break a rule for each of millions of elements.
const MOST_FINDINGS_IN_CALL: usize = 64;

/// A call that breaks a rule.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub vuid: String,
    #[serde(flatten)]
    pub place: Place,
    /// The values involved. Fit for a terminal.
    pub message: String,
}

impl Display for Finding {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Place { call, frame, command } = self.place;
        write!(out, "frame {frame}, call {call} ({}): {}\n    {}", command.name(), self.vuid, self.message)
    }
}

/// The findings of one call.
pub(super) struct Findings {
    pub place: Place,
    pub found: Vec<Finding>,
}

impl Findings {
    /// The VUID is `VUID-{owner}-{rule}`.
    pub fn add(&mut self, owner: &str, rule: &str, message: fmt::Arguments) {
        if self.found.len() < MOST_FINDINGS_IN_CALL {
            self.found.push(Finding {
                vuid: format!("VUID-{owner}-{rule}"),
                place: self.place,
                message: message.to_string(),
            });
        }
    }

    /// For a rule of the command itself.
    pub fn add_own(&mut self, rule: &str, message: fmt::Arguments) {
        self.add(self.place.command.name(), rule, message);
    }
}

pub(super) fn type_name(ty: DescriptorType) -> impl Display {
    text::enumerant(EnumId::DescriptorType, ty.as_raw())
}

/// A handle that is no live object, in words.
pub(super) fn dead(id: Id) -> &'static str {
    if id != Id::NULL { "not a live object" } else { "VK_NULL_HANDLE" }
}

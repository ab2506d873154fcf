//! What was extracted. It serialises as the JSON of `vkreplay extract`.

use serde::Serialize;
use vkreplay_model::Named;
use vkreplay_model::report::{Member, Report};

use crate::Device;

/// A name in the output folder. It is made of letters, digits, `_` and one dot.
#[derive(Serialize)]
pub struct File(pub String);

#[derive(Default, Serialize)]
pub struct Extracted {
    pub frame: u64,
    pub draw: Option<u64>,
    pub device: Device,
    /// The path of `index.html`.
    pub page: String,
    pub items: Vec<Item>,
    pub shaders: Vec<ShaderFile>,
    pub state: Vec<Setting>,
    /// The draw's call, pipeline and descriptors, as `vkreplay descriptors` gives them.
    pub bound: Option<Box<Report>>,
    pub notes: Vec<String>,
    /// What the replay and the driver printed.
    pub log: String,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Group {
    Attachment,
    Texture,
    Buffer,
    /// An attachment at the end of a pass.
    Pass,
    Presented,
}

/// A part of an image or a buffer at one moment.
#[derive(Serialize)]
pub struct Item {
    pub name: String,
    pub group: Group,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pass: Option<usize>,
    pub resource: Named,
    /// The shader's name for it.
    pub variable: Option<String>,
    /// Its size and format, or its range.
    pub description: String,
    pub picture: Option<File>,
    /// Which values are black and white in the picture, if those are not 0 and 1.
    pub scale: Option<String>,
    /// Its bytes, as a copy to a buffer leaves them.
    pub raw: Option<File>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<Member>,
    /// Why it has no files.
    pub missing: Option<&'static str>,
    /// The script that gives the page its texels.
    #[serde(skip)]
    pub texels: Option<File>,
    /// The first bytes of a buffer.
    #[serde(skip)]
    pub start: Vec<u8>,
}

#[derive(Serialize)]
pub struct ShaderFile {
    pub stage: String,
    pub entry_point: String,
    pub hash: String,
    pub file: File,
    /// Whether an edited shader ran in its place.
    pub is_replaced: bool,
    pub push_constants: Vec<Member>,
}

/// A call that the draw's state comes from.
#[derive(Serialize)]
pub struct Setting {
    pub call: u64,
    pub name: &'static str,
    pub text: String,
}

//! What is done with the replayed pictures: `--verify` and `--screenshots`.

use std::cell::Cell;
use std::collections::VecDeque;
use std::fs::{self, Permissions};
use std::io::BufWriter;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;

use serde::Serialize;
use vkreplay_formats::{Summary, picture, record};
use vkreplay_model::text::safe;
use vkreplay_replay::present::Picture;

use super::arguments::{Arguments, Screenshots};
use crate::exit::Failure;
use crate::input::Input;

/// Mismatched frames that are listed by number.
const MOST_LISTED: usize = 1000;

/// Frames are counted once for each pass of a loop.
#[derive(Default, Serialize)]
pub struct Verification {
    pub frames_checked: u64,
    pub frames_mismatched: u64,
    pub mismatched: Vec<u64>,
}

/// A frame's stored hashes, and how its replayed pictures have compared so far.
struct Expected {
    frame: u64,
    pictures: Vec<picture::Picture>,
    differs: bool,
}

pub struct Pictures {
    /// Whether a frame is to be written. None is after the first pass.
    shoots: Rc<dyn Fn(u64) -> bool>,
    is_first_pass: Rc<Cell<bool>>,
    folder: PathBuf,
    input: PathBuf,
    /// The frame of the latest screenshot, and how many pictures it has had.
    latest: (u64, u32),
    expected: VecDeque<Expected>,
    pub verification: Option<Verification>,
    pub written: Option<Vec<String>>,
}

fn shown(path: &Path) -> String {
    safe(&path.to_string_lossy()).into_owned()
}

impl Pictures {
    pub fn new(arguments: &Arguments, input: &Input, contents: &Summary) -> Result<Self, Failure> {
        let (name, frames, screenshots) = (&input.name, contents.frames(), arguments.screenshots.clone());
        if contents.frame_ends == 0 && (arguments.verify || screenshots.is_some()) {
            let what = if arguments.verify { "--verify" } else { "--screenshots" };
            return Err(Failure::usage(format_args!("{name} presents no picture; replay it without {what}")));
        }
        if arguments.verify && contents.hashed_frames == 0 {
            let advice = "capture it with `vkreplay capture --hash-frames`";
            return Err(Failure::usage(format_args!("{name} has no frame hashes to verify against; {advice}")));
        }
        if let Some(Screenshots::Frames(wanted)) = &screenshots
            && let Some(range) = wanted.ranges().iter().find(|range| *range.start() > frames)
        {
            return Err(input.no_such_frame(*range.start(), frames));
        }
        let folder = arguments.screenshot_dir.clone().unwrap_or_default();
        fs::create_dir_all(&folder).map_err(|error| unwritable(&folder, error))?;
        let is_first_pass = Rc::new(Cell::new(true));
        let is_first = is_first_pass.clone();
        Ok(Self {
            written: screenshots.is_some().then(Vec::new),
            verification: arguments.verify.then(Verification::default),
            shoots: Rc::new(move |frame| match &screenshots {
                _ if !is_first.get() || frame > frames => false,
                Some(Screenshots::Last) => frame == frames,
                Some(Screenshots::Frames(wanted)) => wanted.contains(frame),
                all => all.is_some(),
            }),
            is_first_pass,
            folder,
            input: arguments.trace.clone().unwrap_or_default(),
            latest: (0, 0),
            expected: VecDeque::new(),
        })
    }

    /// Which frames must be copied to the host.
    pub fn wanted(&self) -> Rc<dyn Fn(u64) -> bool> {
        if self.verification.is_some() { Rc::new(|_| true) } else { self.shoots.clone() }
    }

    /// Comes before the frame's pictures are taken.
    pub fn end_frame(&mut self, frame: u64, hashes: record::Pictures<'_>) {
        if self.verification.is_some() && !hashes.0.is_empty() {
            self.expected.push_back(Expected { frame, pictures: hashes.iter().collect(), differs: false });
        }
    }

    pub fn end_pass(&mut self) {
        self.judge_before(u64::MAX);
        self.is_first_pass.set(false);
    }

    pub fn take(&mut self, picture: &Picture) -> Result<(), Failure> {
        self.judge_before(picture.frame);
        if let Some(expected) = self.expected.front_mut().filter(|expected| expected.frame == picture.frame)
            && let Some(index) = expected.pictures.iter().position(|stored| stored.image == picture.image)
        {
            let stored = expected.pictures.remove(index);
            expected.differs |=
                (stored.width, stored.height, stored.hash) != (picture.width, picture.height, picture.hash());
        }
        if (self.shoots)(picture.frame) { self.write(picture) } else { Ok(()) }
    }

    /// A stored picture that replay never produced is a mismatch too.
    fn judge_before(&mut self, frame: u64) {
        let Some(verification) = &mut self.verification else { return };
        let done = self.expected.iter().take_while(|expected| expected.frame < frame).count();
        for expected in self.expected.drain(..done) {
            verification.frames_checked += 1;
            if expected.differs || !expected.pictures.is_empty() {
                verification.frames_mismatched += 1;
                if verification.mismatched.len() < MOST_LISTED && !verification.mismatched.contains(&expected.frame) {
                    verification.mismatched.push(expected.frame);
                }
            }
        }
    }

    fn write(&mut self, picture: &Picture) -> Result<(), Failure> {
        let frame = picture.frame;
        self.latest = (frame, if self.latest.0 == frame { self.latest.1 + 1 } else { 1 });
        let path = self.folder.join(match self.latest.1 {
            1 => format!("screenshot_frame_{frame}.png"),
            nth => format!("screenshot_frame_{frame}_{nth}.png"),
        });
        let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        if identity(&path).is_some_and(|file| Some(file) == identity(&self.input)) {
            return Err(unwritable(&path, "it is the trace"));
        }
        let unknown =
            || Failure::usage(format_args!("frame {frame} is in {:?}, which has no PNG form", picture.format));
        write_png(&path, picture, &picture.to_rgba8().ok_or_else(unknown)?)
            .map_err(|error| unwritable(&path, error))?;
        self.written.get_or_insert_default().push(path.to_string_lossy().into_owned());
        Ok(())
    }
}

fn unwritable(path: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::usage(format_args!("cannot write {} ({cause}); choose another --screenshot-dir", shown(path)))
}

fn write_png(path: &Path, picture: &Picture, pixels: &[u8]) -> std::io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let file = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
    let mut encoder = png::Encoder::new(BufWriter::new(file.as_file()), picture.width, picture.height);
    encoder.set_color(png::ColorType::Rgba);
    encoder.set_compression(png::Compression::Fast);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(pixels)?;
    writer.finish()?;
    file.persist(path)?;
    Ok(())
}

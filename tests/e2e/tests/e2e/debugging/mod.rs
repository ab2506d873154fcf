//! `draws`, `shaders`, `extract`, `pixel`, `profile`, `reduce` and `--renderdoc`.

mod draws;
mod extract;
mod pixel;
mod profile;
mod reduce;
mod renderdoc;
mod shaders;

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use serde_json::Value;
use vkreplay_harness::{Lab, Program};

/// The label of the second draw of `labelled-scene`, and the name of its target.
const AWKWARD: &str = "<img src=x onerror=\"document.title='ran'\">../\x1b[2J";

/// Captures three frames of a sample as `t.bin`.
fn captured(sample: &str) -> Lab {
    let lab = Lab::new().for_sample(sample);
    lab.x11().run(&Program::sample(sample).args(["--frames", "3"]).captured("t.bin", &[])).succeeds();
    lab
}

/// Runs a command with `--json`. What it adds to the replay must be valid Vulkan.
#[track_caller]
fn ask(lab: &Lab, command: &str) -> Value {
    let run = lab.run(&Program::vkreplay(&[]).args(command.split(' ')).args(["--json"])).succeeds();
    assert!(run.validation_errors().is_empty(), "{run}");
    run.json()
}

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is not a list"))
}

/// One member of each element.
fn each(values: &Value, key: &str) -> Value {
    list(values).iter().map(|value| value[key].clone()).collect()
}

#[derive(Clone, PartialEq)]
struct Pixels {
    width: usize,
    all: Vec<[u8; 3]>,
}

impl Pixels {
    #[track_caller]
    fn of_png(path: &Path) -> Self {
        let file = File::open(path).unwrap_or_else(|cause| panic!("{}: {cause}", path.display()));
        let mut reader = png::Decoder::new(BufReader::new(file)).read_info().unwrap();
        let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
        let frame = reader.next_frame(&mut bytes).unwrap();
        let all = bytes.chunks(frame.color_type.samples()).map(|pixel| [pixel[0], pixel[1], pixel[2]]).collect();
        Self { width: frame.width as usize, all }
    }

    /// A picture that the witness saved.
    fn of_ppm(path: &Path) -> Self {
        let file = std::fs::read(path).unwrap();
        let parts = Vec::from_iter(file.splitn(5, u8::is_ascii_whitespace));
        Self { width: String::from_utf8_lossy(parts[1]).parse().unwrap(), all: parts[4].as_chunks().0.to_vec() }
    }

    fn at(&self, x: usize, y: usize) -> [u8; 3] {
        self.all[y * self.width + x]
    }
}

/// Captures a program as `t.bin`, and gives what the witness saw of one frame.
fn witnessed(lab: &Lab, program: &Program, frame: u64) -> Pixels {
    std::fs::create_dir_all(lab.path("seen")).unwrap();
    let run = lab.x11().env("WITNESS_DIR", lab.path("seen")).run(&program.clone().captured("t.bin", &[]));
    assert!(run.frames.len() as u64 >= frame, "{run}");
    Pixels::of_ppm(&lab.path(&format!("seen/{frame}.ppm")))
}

/// The frame that a trace shows in a headless replay.
#[track_caller]
fn screenshot(lab: &Lab, trace: &str, frame: u64, options: &[&str]) -> Pixels {
    let program = Program::vkreplay(&[trace, "--headless", "--screenshots", &frame.to_string()]).args(options);
    lab.run(&program).succeeds();
    Pixels::of_png(&lab.path(&format!("screenshot_frame_{frame}.png")))
}

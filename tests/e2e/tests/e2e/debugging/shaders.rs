//! `vkreplay shaders` and `--shaders`.

use std::fs;

use serde_json::{Value, json};
use vkreplay_harness::{Lab, Program};

use super::{Pixels, ask, captured, each, list, screenshot};

const OUTPUT: &str = "layout(location = 0) out vec4 colour;";

/// The file for the fragment shader of the first draw.
pub fn fragment_file(lab: &Lab) -> String {
    let shaders = ask(lab, "draws t.bin --frame 1")["draws"][0]["shaders"].clone();
    let fragment = list(&shaders).iter().find(|shader| shader["stage"] == "fragment").unwrap();
    format!("edited/{}.spv", fragment["hash"].as_str().unwrap())
}

pub fn compile(lab: &Lab, stage: &str, source: &str, file: &str) {
    fs::write(lab.path("source"), format!("#version 450\n{source}")).unwrap();
    lab.run(&Program::new("glslangValidator").args(["-V", "-S", stage, "source", "-o", file])).succeeds();
}

#[test]
fn an_edited_shader_runs_in_every_command_that_replays() {
    let lab = Lab::new();
    fs::create_dir(lab.path("suite")).unwrap();
    lab.x11().run(&Program::vkcube(2).captured("t.bin", &[])).succeeds();
    let saved = ask(&lab, "shaders t.bin -o edited")["shaders"].clone();
    assert_eq!(list(&saved).len(), 2);
    list(&saved)
        .iter()
        .for_each(|it| _ = lab.run(&Program::new("spirv-val").args([it["file"].as_str().unwrap()])).succeeds());
    let own = screenshot(&lab, "t.bin", 2, &[]);
    assert!(screenshot(&lab, "t.bin", 2, &["--shaders", "edited"]) == own);

    let file = fragment_file(&lab);
    compile(&lab, "frag", &format!("{OUTPUT} void main() {{ colour = vec4(1, 0, 1, 1); }}"), &file);
    lab.vkreplay(&["shaders", "t.bin", "-o", "edited"]).succeeds().says("is left as it is");
    let edited = screenshot(&lab, "t.bin", 2, &["--shaders", "edited"]);
    assert_eq!((edited.at(250, 250), edited.at(0, 0)), ([255, 0, 255], own.at(0, 0)));

    let extracted = ask(&lab.validated(), "extract t.bin --frame 2 --draw 1 -o out --shaders edited");
    assert!(Pixels::of_png(&lab.path("out/color0.png")) == edited);
    assert_eq!(each(&extracted["shaders"], "is_replaced"), json!([false, true]));

    fs::copy(lab.path("t.bin"), lab.path("suite/t.bin")).unwrap();
    lab.vkreplay(&["test", "suite", "--update"]).succeeds();
    lab.vkreplay(&["test", "suite", "--shaders", "edited", "--retries", "0"]).exits_with(1).prints("1 mismatch");
    lab.vkreplay(&["bisect", "t.bin", "--shaders", "edited", "--bad", "VKREPLAY_SHADERS="])
        .exits_with(1)
        .prints("frame 1, draw 1");
}

#[test]
fn a_replacement_that_does_not_fit_is_refused_by_name() {
    let lab = captured("labelled-scene");
    let file = fragment_file(&lab);
    fs::create_dir(lab.path("edited")).unwrap();
    let is_refused =
        |why: &str| lab.replay("t.bin", &["--headless", "--shaders", "edited"]).exits_with(2).says(&file).says(why);
    for (declared, value, why) in [
        ("layout(binding = 5) uniform U { vec4 it; };", "it", "set 0, binding 5"),
        ("layout(binding = 0) uniform U { vec4 it; };", "it", "COMBINED_IMAGE_SAMPLER"),
        ("layout(binding = 0) uniform sampler2D it[2];", "texture(it[1], vec2(0))", "2 descriptors"),
        ("layout(push_constant) uniform P { layout(offset = 64) vec4 it; };", "it", "push constants at byte 64"),
        ("layout(location = 3) in vec4 it;", "it", "location 3"),
    ] {
        compile(&lab, "frag", &format!("{declared} {OUTPUT} void main() {{ colour = {value}; }}"), &file);
        is_refused(why);
    }
    compile(&lab, "comp", "void main() {}", &file);
    is_refused("no fragment entry point");
    let code = fs::read(lab.path(&file)).unwrap();
    for bytes in [&code[..code.len() - 4], b"#version 450"] {
        fs::write(lab.path(&file), bytes).unwrap();
        is_refused("SPIR-V");
    }
    lab.replay("t.bin", &["--shaders", "missing"]).exits_with(2).says("missing");
}

/// A capture of the replay has what the driver got.
#[test]
fn code_is_replaced_in_shader_objects_and_libraries() {
    for sample in ["shader-objects", "kept-linked-pipeline"] {
        let lab = captured(sample);
        let own = screenshot(&lab, "t.bin", 3, &[]);
        let saved: Value = ask(&lab, "shaders t.bin -o edited")["shaders"].clone();
        for path in list(&saved).iter().map(|it| lab.path(it["file"].as_str().unwrap())) {
            let code = fs::read(&path).unwrap();
            // The first instruction, a capability, comes twice.
            fs::write(path, [&code[..28], &code[20..]].concat()).unwrap();
        }
        let replay = Program::vkreplay(&["t.bin", "--headless", "--shaders", "edited", "--screenshots", "3"]);
        lab.run(&replay.captured("replay.bin", &[])).succeeds();
        assert!(Pixels::of_png(&lab.path("screenshot_frame_3.png")) == own, "{sample}");
        let sizes = |saved: &Value, more: u64| {
            let mut sizes = Vec::from_iter(list(saved).iter().map(|it| it["bytes"].as_u64().unwrap() + more));
            sizes.sort_unstable();
            sizes
        };
        assert_eq!(sizes(&ask(&lab, "shaders replay.bin -o given")["shaders"], 0), sizes(&saved, 8), "{sample}");
    }
}

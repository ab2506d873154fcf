//! `vkreplay profile`. The planted draws do thousands of times the work of the others, so no test here races a clock.

use std::fs;

use serde_json::{Value, json};
use vkreplay_formats::{Command, Decoder};
use vkreplay_harness::{Driver, Lab, Program};

use super::shaders::{compile, fragment_file};
use super::{ask, captured, each, list};
use crate::edited::edit_calls;

fn slowest(all: &Value) -> &Value {
    list(all)
        .iter()
        .max_by(|one, other| one["gpu_ms"].as_f64().partial_cmp(&other["gpu_ms"].as_f64()).unwrap())
        .unwrap()
}

#[test]
fn a_planted_slow_draw_is_found_and_put_on_a_timeline() {
    let lab = captured("many-draws");
    // Draw 137 has the vertices from 816.
    edit_calls(lab.path("t.bin").to_str().unwrap(), Command::CmdDraw, |call, editor| {
        let is_planted = Decoder::default().decode(call).unwrap().get("firstVertex").u32() == 816;
        editor.keep_with(call, |it| it.get("instanceCount"), if is_planted { 30_000 } else { 1 });
    });
    let profile = ask(&lab.validated(), "profile t.bin.edited --frames 2 --perfetto timeline.json");
    assert_eq!(each(&profile["draws"], "draw"), Value::from_iter(1..=257));
    let draw = slowest(&profile["draws"]);
    assert_eq!((&draw["frame"], &draw["draw"], &draw["pass"]), (&json!(2), &json!(137), &json!(1)));
    assert!(profile["passes"][0]["gpu_ms"].as_f64() >= draw["gpu_ms"].as_f64());
    assert_eq!(each(&profile["shaders"], "draws"), json!([256, 256, 1]));

    let timeline: Value = serde_json::from_slice(&fs::read(lab.path("timeline.json")).unwrap()).unwrap();
    let (mut open, mut around, mut now) = (Vec::new(), Vec::new(), 0.0);
    for event in list(&timeline["traceEvents"]).iter().filter(|event| event["ph"] != "M") {
        let name = event["name"].as_str().unwrap();
        assert!(std::mem::replace(&mut now, event["ts"].as_f64().unwrap()) <= now);
        if event["ph"] == "B" {
            open.push(name)
        } else {
            assert_eq!(open.pop(), Some(name))
        }
        if open.last().is_some_and(|name| name.starts_with("draw 137")) {
            around = open.clone();
        }
    }
    assert_eq!(around, ["frame 2", "pass 1", "draw 137: vkCmdDraw"]);

    lab.vkreplay(&["trim", "t.bin.edited", "--frames", "3", "-o", "cut.bin"]).succeeds();
    let text = lab.driver(Driver::SwiftShader).vkreplay(&["profile", "cut.bin"]).succeeds().stdout;
    assert!(text.contains("257 draws in 1 frame"), "{text}");
    lab.vkreplay(&["profile", "cut.bin", "--frames", "3"]).exits_with(2).says("original run is frame 1 here");
    lab.vkreplay(&["profile", "cut.bin", "--perfetto", "cut.bin"]).exits_with(2).says("the trace itself");
}

#[test]
fn two_environments_are_compared_by_shader() {
    let lab = Lab::new();
    lab.x11().run(&Program::vkcube(2).captured("t.bin", &[])).succeeds();
    fs::create_dir(lab.path("edited")).unwrap();
    let (file, body) =
        (fragment_file(&lab), "colour = gl_FragCoord; for (int i = 0; i < 2000; i++) colour = sin(colour);");
    compile(&lab, "frag", &format!("layout(location = 0) out vec4 colour; void main() {{ {body} }}"), &file);
    let profile = ask(&lab, "profile t.bin --frames 2 --bad VKREPLAY_SHADERS=edited");
    let shader = list(&profile["shaders"]).iter().find(|it| it["stage"] == "fragment").unwrap();
    assert!(file.contains(shader["hash"].as_str().unwrap()));
    assert!(shader["gpu_ms"].as_f64() > shader["good_gpu_ms"].as_f64(), "{profile:#}");
}

#[test]
fn every_way_of_recording_a_draw_is_timed() {
    for sample in ["subpasses", "wait-before-signal", "db-in-place", "dh-push-index", "multi-draw"] {
        let lab = captured(sample);
        let (listed, timed) = (ask(&lab, "draws t.bin"), ask(&lab.validated(), "profile t.bin --passes 2"));
        assert!(!list(&listed["draws"]).is_empty());
        assert_eq!(each(&timed["draws"], "call"), each(&listed["draws"], "call"), "{sample}");
    }
}

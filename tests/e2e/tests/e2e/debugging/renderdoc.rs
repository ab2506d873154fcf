//! `--renderdoc`, judged by what RenderDoc reads from its own file.

use std::fs;

use vkreplay_harness::{Lab, Program};

use super::{ask, captured};

/// RenderDoc's capture as XML: what it keeps from before the frame, and the frame.
fn seen_by_renderdoc(lab: &Lab, replay: &str) -> (String, String) {
    let file = ask(&lab.with_renderdoc(), replay)["renderdoc"].as_str().unwrap().to_owned();
    lab.run(&Program::renderdoccmd(&["convert", "-f", &file, "-o", "seen.xml", "-c", "xml"])).succeeds();
    let xml = fs::read_to_string(lab.path("seen.xml")).unwrap();
    let (before, frame) = xml.split_once("Beginning of Capture").unwrap();
    (before.into(), frame.into())
}

fn calls(xml: &str, command: &str) -> usize {
    xml.matches(&format!("name=\"{command}\"")).count()
}

#[test]
fn renderdoc_gets_one_frame_with_its_names_and_without_the_snapshot() {
    let lab = captured("labelled-scene");
    lab.vkreplay(&["trim", "t.bin", "--frames", "2-3", "-o", "cut.bin"]).succeeds();
    let draws = super::list(&ask(&lab, "draws t.bin --frame 2")["draws"]).len();
    let work = |xml: &str| {
        ["vkCmdDraw", "vkCmdDispatch", "vkCmdCopyBuffer", "vkCmdCopyBufferToImage"].map(|it| calls(xml, it))
    };
    let (_, later) = seen_by_renderdoc(&lab, "t.bin --renderdoc 2");
    let (before, first) = seen_by_renderdoc(&lab, "cut.bin --renderdoc 1");
    assert_eq!(work(&first), work(&later));
    assert_eq!(work(&first)[0] + work(&first)[1], draws);
    assert!(before.contains("onerror"), "the target's name is missing");

    lab.replay("t.bin", &["--renderdoc", "2"]).exits_with(2).says("install RenderDoc");
    lab.with_renderdoc().replay("t.bin", &["--renderdoc", "9"]).exits_with(2).says("frame 9");
}

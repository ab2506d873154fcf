//! `vkreplay draws`, and the same numbers in `dump`.

use serde_json::{Value, json};
use vkreplay_harness::{Lab, Program};

use super::{AWKWARD, ask, captured, each, list};

#[test]
fn passes_and_draws_are_listed_under_their_labels_with_no_driver() {
    let lab = captured("labelled-scene").env("VK_DRIVER_FILES", "none.json");
    let listed = ask(&lab, "draws t.bin --frame 2");
    let draws = &listed["draws"];
    assert_eq!(each(draws, "name"), json!(["vkCmdDraw", "vkCmdDraw", "vkCmdDispatch"]));
    assert_eq!(each(draws, "labels"), json!([["scene", "wall"], ["scene", AWKWARD], []]));
    assert_eq!((each(draws, "pass"), each(&listed["passes"], "labels")), (json!([1, 1, null]), json!([["scene"]])));
    assert_eq!(each(&draws[1]["attachments"], "name"), json!(["color0", "depth", "stencil"]));
    assert_eq!(each(&draws[1]["shaders"], "stage"), json!(["vertex", "fragment"]));
    assert_eq!(draws[1]["args"]["vertexCount"], 3);
    assert_eq!(each(&ask(&lab, "draws t.bin")["draws"], "frame"), json!([1, 1, 1, 2, 2, 2, 3, 3, 3]));

    let text = lab.vkreplay(&["draws", "t.bin", "--frame", "2"]).succeeds().prints("\"wall\"").prints("draw 2: call");
    assert!(!text.stdout.contains('\x1b'), "{text}");
    lab.vkreplay(&["draws", "t.bin", "--frame", "4"]).exits_with(2).says("choose one from 1 to 3");
}

/// The inspector counts draws in its own way.
#[track_caller]
fn assert_numbers_agree(lab: &Lab, trace: &str, frame: u64) {
    let draws = ask(lab, &format!("draws {trace} --frame {frame}"))["draws"].clone();
    let draws = list(&draws);
    for draw in [&draws[0], &draws[draws.len() / 2], &draws[draws.len() - 1]] {
        let bound = ask(lab, &format!("descriptors {trace} --frame {frame} --draw {}", draw["draw"]));
        assert_eq!((&bound["call"]["call"], &bound["pipeline"]), (&draw["call"], &draw["pipeline"]));
    }
}

#[test]
fn every_command_has_the_same_numbers_in_whole_and_cut_traces() {
    let lab = captured("subpasses");
    lab.vkreplay(&["trim", "t.bin", "--frames", "2-3", "-o", "cut.bin"]).succeeds();
    for (trace, frame) in [("t.bin", "3"), ("cut.bin", "1")] {
        assert_numbers_agree(&lab, trace, frame.parse().unwrap());
        let dump = lab
            .vkreplay(&["dump", trace, "--frames", frame, "--calls", "vkCmdDraw,vkCmdDispatch", "--json"])
            .succeeds();
        let calls = dump.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let mut dumped = Vec::from_iter(
            calls.filter(|it| !it["draw"].is_null()).map(|it| json!([it["draw"], it["draw_frame"], it["call"]])),
        );
        dumped.sort_by_key(|it| it[0].as_u64());
        let listed = ask(&lab, &format!("draws {trace} --frame {frame}"));
        assert_eq!(
            dumped,
            Vec::from_iter(list(&listed["draws"]).iter().map(|it| json!([it["draw"], it["frame"], it["call"]])))
        );
        assert_eq!(dumped.len(), 33);
    }
    lab.vkreplay(&["dump", "t.bin", "--calls", "vkCmdDispatch"]).succeeds().prints("[draw 33 of frame 3]");
}

#[test]
fn a_draw_that_is_recorded_once_is_in_each_frame_that_submits_it() {
    let lab = Lab::new();
    lab.x11().run(&Program::vkcube(8).captured("t.bin", &[])).succeeds();
    assert_eq!(each(&ask(&lab, "draws t.bin")["draws"], "frame"), json!(Vec::from_iter(1..=8)));
    assert_numbers_agree(&lab, "t.bin", 7);
}

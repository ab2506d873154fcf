//! `vkreplay pixel`.

use serde_json::{Value, json};
use vkreplay_harness::{Driver, Lab, Program};

use super::{ask, captured, each, list, witnessed};

#[test]
fn a_pixel_is_followed_back_through_a_blit_to_the_draws_that_changed_it() {
    let lab = captured("labelled-scene");
    lab.vkreplay(&["trim", "t.bin", "--frames", "2", "-o", "cut.bin"]).succeeds();
    let dump =
        lab.vkreplay(&["dump", "t.bin", "--frames", "2", "--calls", "vkCmdBlitImage", "--json"]).succeeds().json();
    let mirrored = &dump["args"]["dstImage"];
    for (lab, trace) in [(lab.validated(), "t.bin --frame 2"), (lab.driver(Driver::SwiftShader), "cut.bin")] {
        let history = ask(&lab, &format!("pixel {trace} --at 29,5 --image {mirrored}"))["history"].clone();
        assert_eq!(each(&history, "action"), json!(["clear", "draw", "draw", "blit"]), "{history:#}");
        assert_eq!((each(&history, "draw"), each(&history, "x")), (json!([null, 1, 2, null]), json!([2, 2, 2, 29])));
        assert_eq!(
            (&history[1]["before"], &history[2]["before"]),
            (&json!([0.0, 0.0, 0.0, 0.0]), &history[1]["after"])
        );
        assert_eq!((&history[1]["after"][0], &history[3]["after"]), (&json!(4.0), &json!([255, 200, 0, 255])));
    }
    let left = ask(&lab, &format!("pixel t.bin --frame 2 --at 3,5 --image {mirrored}"));
    assert_eq!(each(&left["history"], "draw"), json!([null, 1, null]));
    let depth = &ask(&lab, "draws t.bin --frame 2")["draws"][0]["attachments"][1]["image"]["id"];
    let history = ask(&lab.validated(), &format!("pixel t.bin --frame 2 --at 3,5 --image {depth}"))["history"].clone();
    assert_eq!(each(&history, "after"), json!([[1.0], [0.5], [0.25]]));

    let presented = ask(&lab.validated(), "pixel t.bin --frame 2 --at 9,9")["history"].clone();
    assert_eq!(each(&presented, "name"), json!(["vkCmdDispatch", "vkCmdCopyBufferToImage"]));
    lab.vkreplay(&["pixel", "t.bin", "--at", "64,0"]).exits_with(2).says("64x64");
    lab.vkreplay(&["pixel", "t.bin", "--at", "0,0", "--image", "9999"]).exits_with(2).says("no Image#9999");
}

#[test]
fn a_resolve_leads_to_the_one_draw_of_its_samples() {
    let lab = captured("subpasses").validated();
    let resolved = &ask(&lab, "draws t.bin --frame 2")["draws"][20]["attachments"][1]["image"]["id"];
    let history = ask(&lab, &format!("pixel t.bin --frame 2 --at 4,22 --image {resolved}"))["history"].clone();
    assert_eq!(
        (each(&history, "action"), each(&history, "draw")),
        (json!(["clear", "draw", "resolve"]), json!([null, 23, null]))
    );
    assert_eq!(
        (&history[2]["before"], &history[2]["after"]),
        (&json!([23 + 22 * 32 + 4]), &json!([1023 + 22 * 32 + 4]))
    );
}

#[test]
fn the_last_change_leaves_what_the_witness_saw() {
    let lab = Lab::new().validated();
    let seen = witnessed(&lab, &Program::vkcube(8), 5);
    for (at, draws) in [([250, 250], json!([null, 1])), ([1, 1], json!([null]))] {
        let found = ask(&lab, &format!("pixel t.bin --frame 5 --at {},{}", at[0], at[1]));
        assert_eq!(each(&found["history"], "draw"), draws);
        assert_eq!(list(&found["value"])[..3], seen.at(at[0], at[1]).map(Value::from));
    }
}

//! `vkreplay reduce`, and the way from a planted fault to a test that holds it.

use std::fs;

use serde_json::{Value, json};
use vkreplay_harness::{Driver, Lab, Program};

use super::{Pixels, ask, captured, each, list, screenshot, witnessed};

const NO_FAULT: &str = "corrupt:draw:0:0";

/// Reduces `t.bin` to `suite/small.bin`.
#[track_caller]
fn reduce(lab: &Lab, fault: &str, options: &str) -> Value {
    fs::create_dir_all(lab.path("suite")).unwrap();
    let sides = format!("--good TEST_FAULT={NO_FAULT} --bad TEST_FAULT={fault}");
    ask(&lab.fault(NO_FAULT), format!("reduce t.bin {sides} -o suite/small.bin {options}").trim())
}

/// Puts the reduced trace through `test` on both sides.
#[track_caller]
fn assert_only_the_bad_side_fails(lab: &Lab, fault: &str, status: &str) {
    let test = |lab: &Lab, options: &[&str]| {
        lab.run(&Program::vkreplay(&["test", "suite", "--json", "--retries", "0"]).args(options))
    };
    test(lab, &["--update"]).succeeds();
    test(&lab.fault(NO_FAULT), &[]).succeeds();
    let limit = if status == "hang" { "4" } else { "100" };
    assert_eq!(test(&lab.fault(fault), &["--timeout", limit]).exits_with(1).json()["traces"][0]["status"], status);
}

#[track_caller]
fn assert_is_valid_and_has_draws(lab: &Lab, trace: &str, draws: usize) {
    let replay = lab.validated().replay(trace, &["--headless"]).succeeds();
    assert!(replay.validation_errors().is_empty(), "{replay}");
    assert_eq!(list(&ask(lab, &format!("draws {trace}"))["draws"]).len(), draws);
}

#[test]
fn one_draw_of_hundreds_is_left_of_a_difference_a_crash_and_a_lost_device() {
    let lab = captured("many-draws");
    // Draw 137 has the vertices from 816.
    for (fault, status) in [("corrupt:draw", "mismatch"), ("crash:draw", "crash"), ("lose:run", "failed")] {
        let fault = format!("{fault}:6:1:816");
        let reduced = reduce(&lab, &fault, "");
        assert_eq!((&reduced["draw"], &reduced["draws"], &reduced["status"]), (&json!(137), &json!(1), &json!(status)));
        assert_is_valid_and_has_draws(&lab, "suite/small.bin", 1);
        assert_only_the_bad_side_fails(&lab, &fault, status);
    }
    lab.vkreplay(&["reduce", "t.bin", "--bad", "LP_NUM_THREADS=1", "-o", "none.bin"])
        .exits_with(2)
        .says("nothing to reduce");
    lab.vkreplay(&["reduce", "t.bin", "--draw", "1", "-o", "t.bin"]).exits_with(2).says("the trace itself");
    assert!(!lab.path("none.bin").exists());
}

#[test]
fn a_hang_is_reduced() {
    let lab = captured("many-draws");
    assert_eq!(reduce(&lab, "hang:draw:6:1:816", "--timeout 8")["draws"], 1);
    assert_only_the_bad_side_fails(&lab, "hang:draw:6:1:816", "hang");
}

#[test]
fn a_fault_that_needs_the_earlier_draws_keeps_them() {
    let lab = captured("many-draws");
    // The good side cuts, so only the bad side counts calls: it needs two indexed draws, which are draws 2 and 4.
    let reduced = reduce(&lab, "crash:vkCmdDrawIndexed:2", "");
    assert_eq!((&reduced["draw"], &reduced["draws"]), (&json!(4), &json!(3)));
    assert_only_the_bad_side_fails(&lab, "crash:vkCmdDrawIndexed:2", "crash");
}

#[test]
fn a_chosen_draw_stands_alone_and_presents_its_output() {
    let lab = Lab::new();
    let seen = witnessed(&lab, &Program::vkcube(8), 5);
    ask(&lab, "reduce t.bin --frame 5 --draw 1 -o small.bin");
    assert_is_valid_and_has_draws(&lab, "small.bin", 1);
    let window = lab.x11().env("WITNESS_DIR", lab.path("seen")).replay("small.bin", &[]).succeeds();
    assert!(window.frames.len() == 1 && Pixels::of_ppm(&lab.path("seen/1.ppm")) == seen);

    // The second draw covers the left half, and the first one's green is stored.
    let lab = captured("labelled-scene");
    for cutter in [lab.discrete(), lab.driver(Driver::SwiftShader)] {
        ask(&cutter, "reduce t.bin --frame 2 --draw 2 -o small.bin");
        assert_is_valid_and_has_draws(&lab, "small.bin", 1);
        let shown = screenshot(&lab.discrete(), "small.bin", 1, &[]);
        assert!(shown.at(0, 0)[1] > shown.at(31, 0)[1] && shown.at(31, 0)[1] > 0, "{:?}", shown.at(31, 0));
    }

    // A multisampled draw in the second subpass, from a secondary command buffer.
    let lab = captured("subpasses");
    ask(&lab, "reduce t.bin --frame 2 --draw 20 -o small.bin");
    assert_is_valid_and_has_draws(&lab, "small.bin", 1);
    let shown = screenshot(&lab, "small.bin", 1, &[]);
    assert_eq!(
        [0, 19, 20].map(|row| shown.at(0, row)),
        [1001u32, 1020 + 32 * 19, 0].map(|word| [word as u8, (word >> 8) as u8, 0])
    );
}

#[test]
fn a_dispatch_is_judged_by_its_buffers() {
    for sample in ["db-in-place", "wait-before-signal"] {
        let lab = captured(sample);
        fs::create_dir(lab.path("suite")).unwrap();
        assert!(ask(&lab, "reduce t.bin --frame 2 --draw 1 -o suite/small.bin")["picture"].is_null());
        assert_is_valid_and_has_draws(&lab, "suite/small.bin", 1);
        assert_only_the_bad_side_fails(&lab, "corrupt:vkCmdDispatch:1", "mismatch");
    }
}

/// The words by which the fault layer knows a draw.
fn words_of(draw: &Value) -> String {
    let args = &draw["args"];
    let record = [&args["pIndexInfo"][0], &args["pVertexInfo"][0], args].into_iter().find(|it| !it.is_null()).unwrap();
    let words = match record["indexCount"].is_null() {
        true => vec![&record["vertexCount"], &args["instanceCount"], &record["firstVertex"]],
        false => vec![&record["indexCount"], &args["instanceCount"], &record["firstIndex"], &record["vertexOffset"]],
    };
    Vec::from_iter(words.iter().map(ToString::to_string)).join(":")
}

/// Plants faults in a draw that `pixel` names. No other draw of its frame may have its arguments.
fn from_a_pixel_to_a_test(game: &Program, frame: u64, places: &[&str]) {
    let lab = Lab::new().time_limit(600);
    witnessed(&lab, game, frame);
    lab.vkreplay(&["trim", "t.bin", "--frames", &frame.to_string(), "-o", "t2.bin"]).succeeds();
    fs::rename(lab.path("t2.bin"), lab.path("t.bin")).unwrap();
    let draws = ask(&lab, "draws t.bin")["draws"].clone();
    let draws = list(&draws);
    assert!(draws.len() >= 200, "the frame has only {} draws", draws.len());
    let is_unique = |draw: &&Value| draws.iter().filter(|it| words_of(it) == words_of(draw)).count() == 1;
    let named = places.iter().find_map(|at| {
        let history = each(&ask(&lab, &format!("pixel t.bin --at {at}"))["history"], "draw");
        let changing = list(&history).iter().rev().filter_map(|draw| Some(&draws[draw.as_u64()? as usize - 1]));
        Some((at, changing.filter(is_unique).find(|draw| list(&draw["attachments"]).len() > 1)?))
    });
    let (at, draw) = named.expect("a draw with depth changes one of the pixels");
    let fault = format!("corrupt:draw:{}", words_of(draw));
    let history = each(&ask(&lab.fault(&fault), &format!("pixel t.bin --at {at}"))["history"], "draw");
    assert!(!list(&history).contains(&draw["draw"]), "the faulty driver skips it");

    for (lab, out, is_drawn) in [(lab.clone(), "good", true), (lab.fault(&fault), "bad", false)] {
        ask(&lab, &format!("extract t.bin --draw {} -o {out}", draw["draw"]));
        let [before, after] =
            ["color0_before", "color0"].map(|name| Pixels::of_png(&lab.path(&format!("{out}/{name}.png"))));
        assert_eq!(before != after, is_drawn);
    }
    let faults = [("corrupt:draw", "mismatch"), ("crash:draw", "crash"), ("hang:draw", "hang")];
    for (effect, status) in faults.into_iter().take(if std::env::var_os("EVERY_PROGRAM").is_some() { 3 } else { 1 }) {
        let fault = format!("{effect}:{}", words_of(draw));
        let reduced = reduce(&lab, &fault, "");
        assert_eq!((&reduced["draw"], &reduced["draws"]), (&draw["draw"], &json!(1)), "{reduced:#}");
        // DXVK has a buffer over the memory of its attachments.
        assert!(!reduced["message"].as_str().unwrap().contains("Buffer#"), "{reduced:#}");
        let [small, whole] = ["suite/small.bin", "t.bin"].map(|trace| fs::metadata(lab.path(trace)).unwrap().len());
        assert!(small < whole / 10, "{small} of {whole} bytes");
        assert_only_the_bad_side_fails(&lab, &fault, status);
    }
}

#[test]
fn a_fault_in_the_direct3d_sample_goes_from_a_pixel_to_a_test() {
    from_a_pixel_to_a_test(&Program::windows("d3d11-game").args(["--frames", "10", "--draws", "400"]), 4, &["60,140"]);
}

#[test]
fn a_fault_in_a_real_game_goes_from_a_pixel_to_a_test() {
    from_a_pixel_to_a_test(&Program::real("neverball").stop_after(12), 10, &["400,500", "150,400", "650,400"]);
}

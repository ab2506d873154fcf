//! Traces between RADV, NVK and lavapipe: what is judged by what it executes, what is lowered, and what is said.
//!
//! The hardware drivers draw nothing. So a replay on lavapipe is judged by its pictures, and one on them by the
//! validation layer.

use std::fs;

use vkreplay_formats::{Command, Decoder};
use vkreplay_harness::{Capture, Driver, Frame, Lab, Program, Run};

use crate::edited::edit_calls;

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "3", "--unchecked"])
}

#[track_caller]
fn validly(lab: &Lab, arguments: &[&str]) -> Run {
    let run = lab.validated().vkreplay(arguments).succeeds();
    assert!(run.validation_errors().is_empty(), "{run}");
    run
}

#[track_caller]
fn refuses(lab: &Lab, trace: &str) -> Run {
    let run = lab.replay(trace, &[]).exits_with(77);
    assert!(run.frames.is_empty(), "the refusal came after a frame\n{run}");
    run
}

/// Captures a sample on a driver, and asserts that lavapipe shows the words that the sample expects.
#[track_caller]
fn shows_what_it_expects(lab: &Lab, driver: Driver, name: &str) -> (Capture, Run) {
    let expected = lab.driver(driver).capture(&sample(name).args(["--expected"]), &[]);
    let expected = lab.replay(&expected.trace, &[]).succeeds().frames;
    let capture = lab.driver(driver).capture(&sample(name), &[]);
    let replay = validly(lab, &[&capture.trace]);
    assert!(expected.len() == 3 && replay.frames == expected, "{expected:?}\n{replay}");
    (capture, replay)
}

/// Cuts frames out on lavapipe, which must then show them. The other drivers must take the cut as they take its source.
#[track_caller]
fn trims(lab: &Lab, capture: &Capture, (range, frames): (&str, &[Frame]), others: &[Driver]) {
    let cut = format!("{}.cut", capture.trace);
    let trim = lab.validated().vkreplay(&["trim", &capture.trace, "--frames", range, "-o", &cut]).succeeds();
    capture.assert_no_new_validation_errors(&trim);
    assert_eq!(lab.replay(&cut, &[]).succeeds().frames, frames);
    for driver in others {
        capture
            .assert_no_new_validation_errors(&lab.driver(*driver).validated().replay(&cut, &["--headless"]).succeeds());
    }
}

#[test]
fn dxvk_captured_on_radv_with_no_flags_replays_and_trims_on_lavapipe() {
    let lab = Lab::new().x11();
    for (name, word) in [("d3d11-game", "May differ: float controls"), ("d3d9-game", "depth bias")] {
        let game = Program::windows(name).args(["--frames", "10", "--unchecked"]);
        let (own, capture) = (lab.run(&game).succeeds().frames, lab.driver(Driver::Radv).capture(&game, &[]));
        let replay = lab.replay_cleanly(&capture, &["--verbose"]).prints(word);
        assert_eq!(replay.frames[..5], own[..5], "{name}");
        trims(&lab, &capture, ("4-5", &own[3..5]), &[Driver::Radv, Driver::Nvk]);
    }
}

#[test]
fn dxvk_makes_a_device_of_level_11_with_the_desktop_profile() {
    let (lab, game) = (Lab::new().x11(), Program::windows("d3d11-game").args(["--frames", "6", "--unchecked"]));
    let capture = lab.driver(Driver::Radv).capture(&game.env("DXVK_LOG_LEVEL", "info"), &["--for", "desktop"]);
    assert!(capture.run.stderr.contains("Using feature level D3D_FEATURE_LEVEL_11_"), "{}", capture.run);
    let summary = lab.replay(&capture.trace, &["--json"]).succeeds().json();
    assert_eq!(summary["may_differ"], serde_json::json!([]));
}

#[test]
fn zink_goes_from_lavapipe_to_the_hardware_drivers_and_back() {
    let (lab, gears) = (Lab::new().x11(), Program::real("glxgears").stop_after(3));
    let (from_lavapipe, nvk) = (lab.capture(&gears.clone().zink("db"), &[]), lab.driver(Driver::Nvk));
    for driver in [Driver::Radv, Driver::Nvk] {
        lab.driver(driver).replay_cleanly(&from_lavapipe, &["--headless", "--verbose"]).prints("never takes effect");
    }
    // Its first frame does not depend on the clock.
    let from_nvk = nvk.capture(&gears.on(&nvk), &[]);
    assert_eq!(lab.replay_cleanly(&from_nvk, &[]).frames[0], from_lavapipe.run.frames[0]);
}

#[test]
fn a_pipeline_that_draws_lines_and_triangles_is_made_for_each() {
    let lab = Lab::new().x11();
    let capture = lab.round_trip(&sample("any-topology"), &[]);
    let other =
        validly(&lab.driver(Driver::SwiftShader), &[&capture.trace, "--loop", "2"]).prints("made once for each");
    assert_eq!(other.frames, capture.run.frames.repeat(2));
    validly(&lab.driver(Driver::Radv), &[&capture.trace, "--headless"]);
    trims(&lab, &capture, ("2-3", &capture.run.frames[1..]), &[Driver::Radv]);
}

#[test]
fn memory_that_starts_as_zeros_does_so_on_any_device() {
    let lab = Lab::new().x11();
    let newer = lab.driver(Driver::Lavapipe26);
    let capture = newer.round_trip(&Program::sample("zeroed-memory").args(["--frames", "6"]), &[]);
    for other in [lab.clone(), lab.discrete(), newer.discrete()] {
        assert_eq!(validly(&other, &[&capture.trace]).prints("start as zeros").frames[..4], capture.run.frames[..4]);
    }
    for cutter in [&lab, &newer] {
        trims(cutter, &capture, ("3-4", &capture.run.frames[2..4]), &[Driver::Radv, Driver::Nvk]);
    }
}

#[test]
fn a_pass_without_attachments_shrinks_to_the_device() {
    let lab = Lab::new().x11();
    for from in [Driver::Lavapipe, Driver::Nvk] {
        let capture = lab.driver(from).capture(&sample("bare-pass"), &[]);
        validly(&lab.driver(Driver::Radv), &[&capture.trace, "--headless"]).prints("without attachments");
    }
}

#[test]
fn an_image_whose_layer_can_pass_for_an_array_is_no_reason_to_refuse() {
    let lab = Lab::new().x11();
    let capture = lab.driver(Driver::Lavapipe26).capture(&sample("maintenance11"), &[]);
    lab.replay(&capture.trace, &[]).succeeds().prints("May differ: shaders may rely on what the device lacks: reading");
    lab.replay(&capture.trace, &["--strict"]).exits_with(77);
}

#[test]
fn descriptors_and_stages_that_nothing_uses_do_not_reach_another_device() {
    let lab = Lab::new().x11();
    let (capture, _) = shows_what_it_expects(&lab, Driver::Radv, "idle-features");
    validly(&lab.driver(Driver::Nvk), &[&capture.trace, "--headless"]);
}

#[test]
fn what_no_command_uses_is_no_reason_to_refuse() {
    let (lab, radv) = (Lab::new().x11(), Driver::Radv);
    let (capture, on_lavapipe) = shows_what_it_expects(&lab, radv, "idle-objects");
    let lesser = lab.driver(Driver::SwiftShader);
    let replay = validly(&lesser, &[&capture.trace, "--loop", "2"]).prints("that no command uses are not made");
    assert_eq!(replay.frames, on_lavapipe.frames.repeat(2));
    trims(&lesser, &capture, ("2-3", &on_lavapipe.frames[1..]), &[radv]);
    lesser.replay(&capture.trace, &["--strict"]).exits_with(77).says("shaderInt64");
    let refusal = refuses(&lesser, &lab.driver(radv).capture(&sample("busy-objects"), &[]).trace).says("shaderInt64");
    assert!(!refusal.stderr.contains("DISJOINT"), "{refusal}");
}

/// As vkd3d-proton does, it requires a size in pipelines that are never bound too.
#[test]
fn a_required_size_of_subgroups_matters_only_to_a_shader_that_runs_and_can_tell() {
    let lab = Lab::new().x11();
    let radv = lab.driver(Driver::Radv);
    shows_what_it_expects(&lab, Driver::Radv, "unseen-subgroups").1.prints("subgroups have this device's size");
    validly(&radv, &[&lab.capture(&sample("unseen-subgroups"), &[]).trace, "--headless"]);
    for (from, to) in [(&radv, &lab), (&lab, &radv)] {
        let refusal = refuses(to, &from.capture(&sample("seen-subgroups"), &[]).trace).says("subgroups of");
        assert!(!refusal.stderr.contains("--for"), "a capture for that device would be refused too\n{refusal}");
    }
}

/// vkd3d-proton gives its heaps to all stages. lavapipe 25 then damages its own memory, which need not show at once.
#[test]
fn sets_in_descriptor_buffers_name_their_stages_on_another_device() {
    const ALL: u32 = 0x7FFF_FFFF;
    let lab = Lab::new().x11();
    let trace = lab.driver(Driver::Radv).capture(&sample("db-offsets"), &[]).trace;
    let for_all = edit_calls(&trace, Command::CreateDescriptorSetLayout, |call, editor| {
        let (mut words, mut decoder) = (call.words.to_vec(), Decoder::default());
        for binding in decoder.decode(call).unwrap().get("pCreateInfo").get("pBindings").iter() {
            words[binding.get("stageFlags").position().unwrap()] = ALL;
        }
        editor.keep_as(call, call.command, &words);
    });
    let replay = lab.capture(&Program::vkreplay(&[&for_all]), &[]);
    assert_eq!(replay.run.frames, lab.replay(&trace, &[]).succeeds().frames);
    let layouts = lab.vkreplay(&["dump", &replay.trace, "--calls", "vkCreateDescriptorSetLayout"]).succeeds().stdout;
    let in_buffers: Vec<_> = layouts.lines().filter(|line| line.contains("DESCRIPTOR_BUFFER")).collect();
    assert!(!in_buffers.is_empty() && in_buffers.iter().all(|line| !line.contains("STAGE_ALL,")), "{layouts}");
}

#[test]
fn a_bias_in_depth_itself_is_rescaled_for_each_format() {
    let lab = Lab::new().x11();
    let (capture, replay) = shows_what_it_expects(&lab, Driver::Radv, "bias-in-depth");
    replay.prints("May differ: depth bias");
    validly(&lab.driver(Driver::Nvk), &[&capture.trace, "--headless"]).prints("May differ: depth bias");
}

#[test]
fn coarse_shading_becomes_fine() {
    let lab = Lab::new().x11();
    let (capture, replay) = shows_what_it_expects(&lab, Driver::Radv, "coarse-shading");
    replay.prints("May differ: shading rate");
    // The texels of its attachments have another size.
    validly(&lab.driver(Driver::Nvk), &[&capture.trace, "--headless"]).prints("May differ: shading rate");
}

#[test]
fn multisampled_rendering_to_a_single_sampled_image_gets_one_sample() {
    let (lab, word) = (Lab::new().x11(), "May differ: multisampled rendering");
    let expected = lab.capture(&sample("multisampled-to-single").args(["--expected"]), &[]);
    let expected = lab.replay(&expected.trace, &[]).succeeds().frames;
    let trace = lab.capture(&sample("multisampled-to-single"), &[]).trace;
    assert_eq!(validly(&lab.driver(Driver::SwiftShader), &[&trace]).prints(word).frames, expected);
    validly(&lab.driver(Driver::Radv), &[&trace, "--headless"]).prints(word);
}

#[test]
fn what_is_done_with_a_format_is_a_need() {
    let lab = Lab::new().x11();
    let trace = lab.driver(Driver::Radv).capture(&sample("blended-snorm"), &[]).trace;
    refuses(&lab, &trace).says("VK_FORMAT_R8G8B8A8_SNORM with COLOR_ATTACHMENT_BLEND").says("capture --for");
    let strict = lab.replay(&lab.discrete().capture(&sample("every-type"), &[]).trace, &["--strict"]).exits_with(77);
    assert!(strict.stderr.contains("Without --strict") && !strict.stderr.contains("--for"), "{strict}");
}

#[test]
fn the_summary_is_short_and_starts_with_what_may_change_the_picture() {
    let lab = Lab::new().x11();
    let trace = lab.driver(Driver::Radv).capture(&sample("coarse-shading"), &[]).trace;
    let [short, long, json] =
        [&[][..], &["--verbose"], &["--json"]].map(|options| lab.replay(&trace, options).succeeds());
    let lines: Vec<_> = short.stdout.lines().collect();
    assert!(lines[1].starts_with("May differ: ") && lines.len() <= 5, "{short}");
    let (json, printed) = (json.json(), long.stdout.lines().skip(1).filter_map(|line| line.split_once(": ")));
    let mut both = [
        json["adaptations"].as_array().unwrap().iter().map(|it| it.as_str().unwrap()).collect(),
        Vec::from_iter(printed.map(|it| it.1)),
    ];
    both.iter_mut().for_each(|lines| lines.sort());
    assert!(both[0] == both[1] && both[0].len() > lines.len(), "{long}\n{json}");
    assert_eq!(json["may_differ"], serde_json::json!([&lines[1]["May differ: ".len()..]]));
}

/// An entry of Mesa's `drirc` makes the driver stricter, which replay then has to adapt to.
#[test]
fn the_driver_applies_its_workarounds_for_the_captured_program() {
    let lab = Lab::new().x11();
    let (vkcube, radv) = (lab.capture(&Program::vkcube(2), &[]).trace, lab.driver(Driver::Radv));
    for matched in [r#"executable="vkcube""#, r#"application_name_match="^vkcube$""#] {
        let option = r#"<option name="radv_override_uniform_offset_alignment" value="3"/>"#;
        let entry =
            format!(r#"<driconf><device><application name="a" {matched}>{option}</application></device></driconf>"#);
        fs::write(lab.path(".drirc"), entry).unwrap();
        let applies =
            |lab: &Lab, options| lab.replay(&vkcube, options).succeeds().stderr.contains("not a power of two");
        assert!(applies(&radv, &["--headless"][..]), "{matched}");
        assert!(!applies(&radv, &["--headless", "--anonymous"]), "{matched}");
        assert!(!applies(&radv.env("VKREPLAY_ANONYMOUS", "1"), &["--headless"]), "{matched}");
    }
}

/// A capture of the replay has what a tool above the driver gets.
#[test]
fn the_names_of_objects_reach_another_driver() {
    let lab = Lab::new().x11();
    for options in [&[][..], &["--frames", "2-3"]] {
        let trace = lab.capture(&sample("debugging-aids"), options).trace;
        let replay = lab.driver(Driver::SwiftShader).validated().capture(&Program::vkreplay(&[&trace]), &[]);
        assert!(replay.run.validation_errors().is_empty(), "{}", replay.run);
        let calls = lab.vkreplay(&["dump", &replay.trace, "--calls", "*DebugUtils*"]).succeeds();
        calls.prints("\"output\"").prints("\"noise\"").prints("\"its set\"").prints("vkCmdBeginDebugUtilsLabelEXT");
    }
}

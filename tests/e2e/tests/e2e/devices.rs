//! Replay on another device: what is left out, stood in for or refused, and `capture --for`.

use vkreplay_formats::{Command, Value};
use vkreplay_harness::{Capture, Driver, Lab, Loader, Program, Run, assert_same_frames};

use crate::edited::edit_calls;

const FRAMES: usize = 4;

fn sample(name: &str) -> Program {
    Program::sample(name).args(["--frames", "3"])
}

/// Replays a sample with identical frames and no validation error.
#[track_caller]
fn carries(capture: &Capture, target: &Lab) -> Run {
    let replay = target.replay_cleanly(capture, &[]);
    assert_same_frames(&capture.run.frames, &replay.frames);
    replay
}

/// Captures a real program, and asserts that the target shows nearly the same pictures with no new validation error.
#[track_caller]
fn carries_closely(lab: &Lab, name: &str, options: &[&str], targets: &[Driver]) {
    let ((watched, expected), program) = (lab.keeping_pictures(), Program::real(name).stop_after(FRAMES));
    let capture = watched.capture(&program, options);
    for &driver in targets {
        let (target, pictures) = lab.driver(driver).keeping_pictures();
        let replay = target.validated().replay(&capture.trace, &[]).succeeds();
        let psnr = pictures.least_psnr(&expected, FRAMES);
        assert!(psnr >= 30.0, "{name} on {driver:?} has {psnr} dB\n{replay}");
        if !replay.validation_errors().is_empty() {
            let own = lab.validated().capture(&program, options).run.validation_errors();
            let new: Vec<_> = replay.validation_errors().difference(&own).cloned().collect();
            assert!(new.is_empty(), "the replay adds {new:?}\n{replay}");
        }
    }
}

#[test]
fn vkcube_replays_on_other_drivers() {
    carries_closely(&Lab::new().x11(), "vkcube", &[], &[Driver::Lavapipe22, Driver::SwiftShader]);
}

#[test]
fn vkd3d_replays_on_an_older_driver() {
    carries_closely(&Lab::new().x11(), "vkd3d-gears", &[], &[Driver::Lavapipe22]);
}

#[test]
fn mpv_replays_on_an_older_driver() {
    carries_closely(&Lab::new().x11(), "mpv", &[], &[Driver::Lavapipe22]);
}

/// It imports host memory if the device says that a buffer can, without looking for the extension.
#[test]
fn mpv_captured_for_the_portable_profile_replays_on_swiftshader() {
    carries_closely(&Lab::new().x11(), "mpv", &["--for", "portable"], &[Driver::SwiftShader]);
}

#[test]
fn zink_replays_on_an_older_driver() {
    carries_closely(&Lab::new().x11(), "glxgears", &[], &[Driver::Lavapipe22]);
}

#[test]
fn zink_captured_on_an_older_driver_replays_on_a_newer_one() {
    carries_closely(&Lab::new().x11().driver(Driver::Lavapipe22), "glxgears", &[], &[Driver::Lavapipe]);
}

fn zink_for_swiftshader(name: &str) {
    let lab = Lab::new().x11();
    carries_closely(&lab, name, &["--for", &lab.driver(Driver::SwiftShader).profile()], &[Driver::SwiftShader]);
}

#[test]
fn glxgears_captured_for_swiftshader_replays_there() {
    zink_for_swiftshader("glxgears");
}

#[test]
fn glmark2_captured_for_swiftshader_replays_there() {
    zink_for_swiftshader("glmark2");
}

#[test]
fn neverball_captured_for_swiftshader_replays_there() {
    zink_for_swiftshader("neverball");
}

#[test]
fn a_program_sees_only_what_the_target_has_too() {
    let lab = Lab::new();
    let shown = |lab: &Lab, target: &str| {
        let run = lab.run(&Program::new("vulkaninfo").captured("unused.bin", &["--for", target])).succeeds();
        run.stdout.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect::<String>()
    };
    let (own, swiftshader) = (lab.profile(), lab.driver(Driver::SwiftShader).profile());
    let whole = shown(&lab, &own);
    for narrowed in [shown(&lab, &swiftshader), shown(&lab, "portable")] {
        for hidden in ["VK_EXT_descriptor_buffer :", "geometryShader = true", "apiVersion = 1.4"] {
            assert!(whole.contains(hidden) && !narrowed.contains(hidden), "{hidden}");
        }
        assert!(
            narrowed.contains("minUniformBufferOffsetAlignment = 0x00000100") && narrowed.contains("apiVersion = 1.3")
        );
    }
    lab.x11().run(&sample("depth-24").captured("unused.bin", &["--for", &swiftshader])).exits_with(77);
    lab.run(&Program::new("true").captured("unused.bin", &["--for", "none.json"])).exits_with(2).says("none.json");
}

#[test]
fn a_refusal_comes_before_the_first_frame_with_all_that_info_lists() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("ray-pipeline"), &[]);
    let info = lab.vkreplay(&["info", &capture.trace]).succeeds();
    let refusal = lab.driver(Driver::SwiftShader).replay(&capture.trace, &[]).exits_with(77).says("capture --for");
    assert!(refusal.frames.is_empty(), "{refusal}");
    for need in ["VK_KHR_acceleration_structure, for", "VK_KHR_ray_tracing_pipeline, for", "rayTracingPipeline, for"] {
        assert!(refusal.stderr.contains(need) && info.stdout.contains(need), "{need}\n{refusal}\n{info}");
    }
}

#[test]
fn finding_out_that_a_device_falls_short_takes_only_valid_calls() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::real("glxgears").stop_after(2), &[]);
    let refusal = lab.driver(Driver::SwiftShader).validated().replay(&capture.trace, &[]).exits_with(77);
    assert!(refusal.validation_errors().is_empty(), "{refusal}");
}

#[test]
fn points_get_a_word_on_a_device_with_no_default_size() {
    fn topology(call: Value<'_>) -> Value<'_> {
        call.get("pCreateInfos").at(0).get("pInputAssemblyState").get("topology")
    }
    let lab = Lab::new().x11();
    let (trace, older) =
        (lab.capture(&Program::real("glxgears").stop_after(2), &[]).trace, lab.driver(Driver::Lavapipe22));
    assert!(!older.replay(&trace, &[]).succeeds().stdout.contains("points"));
    let points =
        edit_calls(&trace, Command::CreateGraphicsPipelines, |call, editor| editor.keep_with(call, topology, 0));
    older.replay(&points, &[]).succeeds().prints("points whose shader sets no size");
}

#[test]
fn a_driver_that_refuses_the_version_is_asked_for_a_lower_one() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&sample("bind-sets2-core"), &[]);
    carries(&capture, &lab.driver(Driver::SwiftShader).loader(Loader::New)).prints("asks for Vulkan 1.3");
}

#[test]
fn several_queues_run_on_one_with_no_deadlock() {
    let lab = Lab::new().x11().time_limit(60);
    for name in ["queue-hand-over", "queue-overtaking"] {
        let capture = lab.discrete().capture(&sample(name), &[]);
        for driver in [Driver::Lavapipe, Driver::SwiftShader] {
            carries(&capture, &lab.driver(driver)).prints("5 queues run on 1");
        }
    }
}

#[test]
fn queues_that_lock_themselves_run_on_a_device_whose_queues_cannot() {
    const INTERNALLY_SYNCHRONIZED: u32 = 4;
    let lab = Lab::new().x11();
    let mut capture = lab.driver(Driver::SwiftShader).capture(&sample("reloaded-cache"), &[]);
    capture.trace = edit_calls(&capture.trace, Command::CreateDevice, |call, editor| {
        editor.keep_with(
            call,
            |call| call.get("pCreateInfo").get("pQueueCreateInfos").at(0).get("flags"),
            INTERNALLY_SYNCHRONIZED,
        );
    });
    carries(&capture, &lab).prints("without locks");
}

#[test]
fn pools_grow_and_caches_start_empty() {
    let lab = Lab::new().x11();
    let (pool, cache) = (lab.capture(&sample("loose-pool"), &[]), lab.capture(&sample("reloaded-cache"), &[]));
    for target in [lab.discrete(), lab.driver(Driver::SwiftShader)] {
        carries(&pool, &target).prints("descriptor pools");
        carries(&cache, &target).prints("pipeline caches");
    }
}

#[test]
fn the_capturing_device_is_recognised_whatever_follows_its_name() {
    // The stand-in writes its name over lavapipe's longer one.
    let lab = Lab::new().x11().discrete();
    let replay = carries(&lab.capture(&sample("reloaded-cache"), &[]), &lab);
    assert!(!replay.stdout.contains("Adapted"), "{replay}");
}

#[test]
fn a_depth_format_is_stood_in_for_unless_the_replay_is_strict() {
    let lab = Lab::new().x11();
    let (capture, target) = (lab.capture(&sample("depth-24"), &[]), lab.driver(Driver::SwiftShader));
    carries(&capture, &target).prints("VK_FORMAT_D32_SFLOAT_S8_UINT stands in for VK_FORMAT_D24_UNORM_S8_UINT");
    let refusal = target.replay(&capture.trace, &["--strict"]).exits_with(77).says("VK_FORMAT_D24_UNORM_S8_UINT");
    assert!(refusal.frames.is_empty(), "{refusal}");
    let exact = lab.replay(&capture.trace, &["--strict", "--json"]).succeeds().json();
    assert_eq!(exact["adaptations"], serde_json::json!([]));
}

//! What a captured program is offered.

use std::collections::BTreeSet;

use vkreplay_harness::{Driver, Lab, Loader, Program, Run, repository};

fn device_extensions(run: Run) -> BTreeSet<String> {
    let lines = run.stdout.lines().skip_while(|line| !line.starts_with("Device Extensions")).skip(1);
    let names = lines.take_while(|line| !line.is_empty()).filter_map(|line| line.split_whitespace().next());
    names.map(str::to_owned).collect()
}

#[test]
fn nearly_all_of_lavapipes_extensions_are_offered_and_each_hidden_one_has_its_reason() {
    let (lab, program) = (Lab::new(), Program::new("vulkaninfo"));
    let all = device_extensions(lab.run(&program).succeeds());
    let offered = device_extensions(lab.run(&program.captured("unused.bin", &[])));
    let kept = all.intersection(&offered).count();
    assert!(all.len() >= 153 && kept >= 140 && kept < all.len(), "{kept} of {} are offered", all.len());
    let page = std::fs::read_to_string(repository().join("docs/generated/coverage.md")).unwrap();
    for name in &all {
        let row = page.lines().find_map(|row| row.strip_prefix(&format!("| `{name}` | "))).unwrap_or_default();
        match offered.contains(name) {
            true => assert!(row.starts_with("captured"), "{name}: {row}"),
            false => assert!(row.starts_with("hidden | ") && row.ends_with(". |"), "{name}: {row}"),
        }
    }
}

/// The layer adds `VK_EXT_frame_boundary` where the driver lacks it.
#[test]
fn current_drivers_list_the_same_extensions_under_capture_and_the_trace_names_the_exception() {
    const EXCEPTION: &str = "VK_AMDX_shader_enqueue";
    for driver in [Driver::Radv, Driver::Nvk, Driver::Lavapipe26] {
        let (lab, program) = (Lab::new().driver(driver), Program::new("vulkaninfo"));
        let (mut all, capture) = (device_extensions(lab.run(&program).succeeds()), lab.capture(&program, &[]));
        let hidden = Vec::from_iter(all.take(EXCEPTION));
        all.insert("VK_EXT_frame_boundary".into());
        let offered = device_extensions(capture.run);
        assert!(
            all.len() > 100 && all == offered,
            "{driver:?}: {:?}",
            Vec::from_iter(all.symmetric_difference(&offered))
        );
        assert_eq!(hidden.len(), usize::from(driver == Driver::Lavapipe26));
        let info = lab.vkreplay(&["info", &capture.trace, "--json"]).succeeds().json();
        assert_eq!(info["hidden_extensions"], serde_json::json!(hidden));
        let text = lab.vkreplay(&["info", &capture.trace]).succeeds().stdout;
        assert_eq!(text.contains(&format!("Hidden      {EXCEPTION}\n")), !hidden.is_empty(), "{text}");
    }
}

#[test]
fn a_program_that_asks_for_a_hidden_extension_gets_it_and_one_line() {
    for loader in [Loader::New, Loader::System] {
        let (lab, program) = (Lab::new().loader(loader), Program::sample("asks-for-hidden"));
        let run = lab.run(&program.clone().captured("t.bin", &[])).succeeds().says("no trace was written");
        let lines = Vec::from_iter(run.stderr.lines().filter(|line| line.contains("VK_AMDX_shader_enqueue")));
        assert!(matches!(lines[..], [line] if line.starts_with("vkreplay: ") && line.contains("--process")), "{run}");
        let run = lab.run(&program.captured("t.bin", &["--process", "game"])).succeeds();
        assert!(!run.stderr.contains("VK_AMDX_shader_enqueue"), "{run}");
    }
}

#[test]
fn zink_on_a_render_node_stays_on_radv() {
    let (lab, program) = (Lab::new().driver(Driver::Radv), Program::new("eglinfo").zink_on_render_node());
    let drivers = |run: Run| {
        let lines = run.stdout.lines().skip_while(|line| !line.starts_with("Surfaceless platform"));
        lines.take_while(|line| !line.is_empty()).filter(|line| line.contains("driver name")).collect::<String>()
    };
    let own = drivers(lab.run(&program));
    assert!(own.contains("zink"), "{own}");
    assert_eq!(drivers(lab.run(&program.captured("t.bin", &[]))), own);
    let info = lab.vkreplay(&["info", "t.bin"]).succeeds();
    info.prints("NAVI21").prints("VK_KHR_external_memory_fd");
}

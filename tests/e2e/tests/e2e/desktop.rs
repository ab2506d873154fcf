//! The layers and settings of the machine that runs the tests stay out of them.

use vkreplay_harness::{Driver, Lab, Loader, Program, repository};

/// `program` on a machine where `folder` holds nothing but this file.
fn planted(program: Program, folder: &str, file: &str, text: &str) -> Program {
    let script = format!(
        r#"mount -t tmpfs none {folder} && printf %s "$0" | install -D /dev/stdin {folder}/{file} && exec "$@""#
    );
    program.under(Program::new("unshare").args(["--map-root-user", "--mount", "sh", "-c", &script, text]))
}

/// `program` under `scripts/lab`, started from a desktop's environment.
fn in_script(program: Program, options: &[&str]) -> Program {
    let lab = Driver::Lavapipe.manifest().ancestors().nth(2).unwrap().to_owned();
    let script = Program::new(repository().join("scripts/lab")).args(options).args(["--"]).env("VKREPLAY_LAB", lab);
    program.under(
        script
            .env("XDG_DATA_DIRS", "/usr/share")
            .env("XDG_CONFIG_DIRS", "")
            .env("DRIRC_CONFIGDIR", "/usr/share/drirc.d"),
    )
}

#[test]
fn the_machines_implicit_layers_stay_out() {
    const MANIFEST: &str = r#"{"file_format_version": "1.0.0", "layer": {"name": "VK_LAYER_planted", "type": "GLOBAL",
        "library_path": "libplanted.so", "api_version": "1.3.0", "implementation_version": "1", "description": "",
        "disable_environment": {"NO_PLANTED": "1"}}}"#;
    let sample = Program::sample("windowless-compute").under(Program::new("env").args(["VK_LOADER_DEBUG=all"]));
    let plant = |program, folder| planted(program, folder, "implicit_layer.d/planted.json", MANIFEST);
    let program = plant(sample.clone(), "/usr/share/vulkan");
    for loader in [Loader::New, Loader::System] {
        let lab = Lab::new().loader(loader);
        lab.env("XDG_DATA_DIRS", "/usr/share").run(&program).says("libplanted.so");
        let run = lab.run(&program).succeeds();
        assert!(!run.stderr.contains("planted"), "{run}");
    }
    for folder in ["/usr/share/vulkan", "/etc/vulkan"] {
        let run = Lab::new().run(&plant(in_script(sample.clone(), &[]), folder)).succeeds();
        assert!(!run.stderr.contains("libplanted.so"), "{run}");
    }
}

#[test]
fn the_machines_loader_settings_stay_out() {
    const SETTINGS: &str = r#"{"file_format_version": "1.0.0", "settings": {"stderr_log": ["all"]}}"#;
    let plant = |program| planted(program, "/etc/vulkan", "loader_settings.d/vk_loader_settings.json", SETTINGS);
    let (lab, sample) = (Lab::new(), Program::sample("windowless-compute"));
    lab.env("XDG_CONFIG_DIRS", "").run(&plant(sample.clone())).says("[Vulkan Loader]");
    for program in [sample.clone(), in_script(sample, &[])] {
        assert_eq!(lab.run(&plant(program)).succeeds().stderr, "");
    }
}

#[test]
fn the_machines_drirc_files_stay_out() {
    const DRIRC: &str = r#"<driconf><device><application name="all">
        <option name="vk_x11_override_min_image_count" value="7"/></application></device></driconf>"#;
    let plant = |program| planted(program, "/usr/share/drirc.d", "planted.conf", DRIRC);
    let (lab, info) = (Lab::new().x11().driver(Driver::Radv), Program::new("vulkaninfo"));
    lab.env("DRIRC_CONFIGDIR", "/usr/share/drirc.d").run(&plant(info.clone())).prints("minImageCount = 7");
    for program in [info.clone(), in_script(info, &["--driver", "radv", "--x"])] {
        let run = lab.run(&plant(program)).succeeds().prints("minImageCount");
        assert!(!run.stdout.contains("minImageCount = 7"), "{run}");
    }
}

#[test]
fn the_lab_script_passes_on_only_our_variables() {
    let desktop = Lab::new().env("MANGOHUD", "1").env("vblank_mode", "0").env("VKREPLAY_OUTPUT", "kept");
    let run = desktop.run(&in_script(Program::new("env"), &[])).succeeds().prints("VKREPLAY_OUTPUT=kept");
    assert!(!run.stdout.lines().any(|line| ["MANGOHUD=1", "vblank_mode=0"].contains(&line)), "{run}");
}

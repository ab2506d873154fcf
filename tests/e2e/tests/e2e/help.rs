//! What the command says to a user who has made a slip.

use vkreplay_harness::{Lab, Program};

#[test]
fn a_mistyped_command_gets_a_suggestion_unless_it_is_a_file() {
    let lab = Lab::new();
    lab.vkreplay(&["bisetc", "t.bin", "--bad", "A=1"]).exits_with(2).says("did you mean `vkreplay bisect`?");
    std::fs::write(lab.path("infos"), "").unwrap();
    lab.vkreplay(&["infos"]).exits_with(2).says("the file is empty");
    lab.vkreplay(&["--help"]).succeeds().prints("Find a fault:\n  pixel").prints("--headless");
}

#[test]
fn a_missing_driver_file_and_a_frame_of_the_original_run_are_named() {
    let lab = Lab::new();
    lab.x11().run(&Program::vkcube(8).captured("t.bin", &["--frames", "6-7"])).succeeds();
    lab.vkreplay(&["replay", "t.bin", "--headless"]).succeeds();
    let mistyped = lab.env("VK_DRIVER_FILES", "nowhere.json");
    for command in [&["t.bin"][..], &["doctor"], &["bisect", "t.bin", "--bad", "A=1"]] {
        let run = mistyped.vkreplay(command);
        assert!(run.to_string().contains("\"nowhere.json\", which does not exist"), "{run}");
    }
    for command in
        ["draws --frame 7", "descriptors --draw 1 --frame 7", "trim --frames 7", "bisect --frames 7 --bad A=1"]
    {
        let mut words = Vec::from_iter(command.split(' '));
        words.insert(1, "t.bin");
        lab.vkreplay(&words).exits_with(2).says("frame 7 of the original run is frame 2 here");
    }
}

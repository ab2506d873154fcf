//! A committed trace of each format version keeps replaying. A change that breaks one needs a new version.

use vkreplay_harness::{Driver, Lab, repository};

/// What the witness saw when the sample `every-type` was captured: whole, and from its second frame.
const SHOWN: [u64; 3] = [0x0d3d76de33830417, 0x37d41575e55ef7d0, 0xcac5fa7d53992e97];

#[test]
fn traces_of_format_1_replay_to_the_pictures_that_were_captured() {
    let lab = Lab::new().x11();
    for (name, shown) in [("v1-whole.bin", &SHOWN[..]), ("v1-range.bin", &SHOWN[1..])] {
        let path = repository().join("tests/e2e/traces").join(name);
        let trace = path.to_str().unwrap();
        let info = lab.vkreplay(&["info", trace, "--json"]).succeeds().json();
        assert_eq!((&info["format_version"], &info["complete"]), (&1.into(), &true.into()), "{name}");
        let replay = lab.replay(trace, &["--verify"]).succeeds();
        assert_eq!(Vec::from_iter(replay.frames.iter().map(|frame| frame.hash)), shown, "{name}");
        lab.driver(Driver::SwiftShader).replay(trace, &["--verify", "--headless"]).succeeds();
    }
}

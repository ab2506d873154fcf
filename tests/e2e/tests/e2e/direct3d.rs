//! Direct3D programs under Wine and DXVK.

use std::collections::BTreeSet;

use vkreplay_harness::{Lab, Program};

#[test]
fn the_samples_get_right_results_and_show_another_picture_in_each_frame() {
    for name in ["d3d11-game", "d3d9-game"] {
        let frames = Lab::new().x11().run(&Program::windows(name)).succeeds().frames;
        assert!(frames.len() > 6 && frames.iter().collect::<BTreeSet<_>>().len() == frames.len(), "{name}: {frames:?}");
    }
}

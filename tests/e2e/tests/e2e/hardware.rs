//! Hardware drivers on drm-shim. They draw nothing, but a trace holds only what the host wrote, so a capture on one of
//! them must give the right picture on lavapipe.

use vkreplay_harness::{Driver, Lab, Program, assert_same_frames};

#[test]
fn vkcube_captured_on_each_hardware_driver_shows_its_own_frames_on_lavapipe() {
    let lab = Lab::new().x11();
    let own = lab.run(&Program::vkcube(8)).succeeds().frames;
    for (driver, device) in [(Driver::Radv, "NAVI21"), (Driver::RadvPolaris, "POLARIS10"), (Driver::Nvk, "NVK")] {
        let capture = lab.driver(driver).capture(&Program::vkcube(8), &[]);
        lab.vkreplay(&["info", &capture.trace]).succeeds().prints(device);
        assert_same_frames(&own, &lab.replay_cleanly(&capture, &[]).frames);
    }
}

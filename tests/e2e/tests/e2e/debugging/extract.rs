//! `vkreplay extract`, and buffers by their shader's types.

use std::fs;

use serde_json::{Value, json};
use vkreplay_harness::{Driver, Lab, Program, REAL_PROGRAMS, for_each, sample_names};

use super::{AWKWARD, Pixels, ask, captured, each, list, witnessed};
use crate::browser::Browser;

#[track_caller]
fn item<'a>(extracted: &'a Value, name: &str) -> &'a Value {
    list(&extracted["items"])
        .iter()
        .find(|item| item["name"] == name)
        .unwrap_or_else(|| panic!("no {name} in {extracted:#}"))
}

fn words(lab: &Lab, file: &str) -> Vec<u32> {
    fs::read(lab.path(file)).unwrap().as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect()
}

fn light() -> Value {
    json!([
        {"name": "gain", "type": "vec4", "offset": 0, "value": [4.0, 1.0, 1.0, 1.0]},
        {"name": "steps[0]", "type": "int", "offset": 16, "value": 7},
        {"name": "steps[1]", "type": "int", "offset": 32, "value": -3},
    ])
}

#[test]
fn a_draws_attachments_texture_and_block_come_out_of_whole_and_cut_traces_on_two_drivers() {
    let lab = captured("labelled-scene");
    lab.vkreplay(&["trim", "t.bin", "--frames", "2", "-o", "cut.bin"]).succeeds();
    let (validated, swiftshader) = (lab.validated(), lab.driver(Driver::SwiftShader));
    for (lab, trace, out) in
        [(&validated, "t.bin --frame 2", "a"), (&validated.discrete(), "cut.bin", "b"), (&swiftshader, "t.bin", "c")]
    {
        let extracted = ask(lab, &format!("extract {trace} --draw 2 -o {out}"));
        let picture = |name: &str| Pixels::of_png(&lab.path(&format!("{out}/{name}.png")));
        let raw = |name: &str| words(lab, &format!("{out}/{name}.raw"));
        let (before, after) = (picture("color0_before"), picture("color0"));
        assert!(before.at(0, 0) == before.at(31, 0) && after.at(0, 0)[1] > after.at(31, 0)[1] + 50);
        assert_eq!(raw("color0")[0] & 0xFFFF, 0x4400, "red is 4, as a float of 16 bits");
        assert_eq!([0, 31].map(|x| f32::from_bits(raw("depth")[x])), [0.25, 0.5]);
        assert_eq!([0, 31].map(|x| picture("depth").at(x, 0)), [[0; 3], [255; 3]]);
        assert_eq!(raw("stencil")[0], 0x0909_0909);
        assert_eq!((raw("set0_binding0"), picture("set0_binding0").all), (vec![0xF800, 0], vec![[255, 0, 0]; 16]));
        assert_eq!(item(&extracted, "set0_binding0")["variable"], "paint");
        assert_eq!(item(&extracted, "set0_binding1")["members"], light());
        assert_eq!(each(&extracted["shaders"][0]["push_constants"], "value"), json!([200, 0.25]));
    }
    let bound = ask(&lab, "descriptors t.bin --frame 2 --draw 2 --contents");
    assert_eq!(
        (&bound["descriptors"][1]["variable"], &bound["descriptors"][1]["members"]),
        (&json!("light"), &light())
    );
    lab.vkreplay(&["descriptors", "t.bin", "--contents"]).succeeds().prints("vec4 gain = [4.0, 1.0, 1.0, 1.0]");
    lab.vkreplay(&["extract", "t.bin", "--draw", "4"]).exits_with(2).says("choose one from 1 to 3");
}

#[test]
fn vertex_index_and_indirect_buffers_and_multisampled_attachments_come_out() {
    let lab = captured("many-draws").validated();
    ask(&lab, "extract t.bin --frame 2 --draw 138 -o out");
    assert_eq!(words(&lab, "out/index.raw"), Vec::from_iter(0..6 * 256));
    assert_eq!(words(&lab, "out/vertex0.raw")[4..6], [2, 0]);
    let (before, after) = (words(&lab, "out/color0_before.raw"), words(&lab, "out/color0.raw"));
    assert_eq!(
        Vec::from_iter((0..1024).filter(|at| before[*at] != after[*at])),
        [0, 1, 32, 33].map(|at| 16 * 32 + 18 + at)
    );

    let lab = captured("indirect-draws").validated();
    ask(&lab, "extract t.bin --frame 2 --draw 3 -o out");
    assert_eq!(words(&lab, "out/indirect.raw")[..2], [6, 1]);

    let lab = captured("subpasses").validated();
    ask(&lab, "extract t.bin --frame 2 --draw 20 -o out");
    assert_eq!([19, 20].map(|row| words(&lab, "out/color0.raw")[32 * row]), [1020 + 32 * 19, 0]);
    let passes = ask(&lab, "extract t.bin --frame 2 -o passes");
    assert_eq!(each(&passes["items"], "name"), json!(["pass1_color0", "pass1_color0_resolve", "presented0"]));
    assert_eq!(words(&lab, "passes/pass1_color0_resolve.raw")[32 * 31], 1032 + 32 * 31);
}

/// Every sample's last dispatch paints the picture into a storage buffer.
fn what_the_last_dispatch_wrote_is_what_was_seen(sample: &str) {
    let lab = Lab::new().for_sample(sample);
    let seen = witnessed(&lab, &Program::sample(sample).args(["--frames", "3"]), 2);
    let draws = list(&ask(&lab, "draws t.bin --frame 2")["draws"]).len();
    ask(&lab.validated(), &format!("extract t.bin --frame 2 --draw {draws} -o last"));
    let painted =
        words(&lab, "last/set0_binding0.raw").into_iter().map(|word| [16, 8, 0].map(|shift| (word >> shift) as u8));
    assert!(painted.take(seen.all.len()).eq(seen.all), "{sample}");

    let first = ask(&lab.validated(), "extract t.bin --frame 2 --draw 1 -o first");
    let read = list(&first["items"])
        .iter()
        .filter(|item| ["set", "heap"].iter().any(|it| item["name"].as_str().unwrap().starts_with(it)));
    assert!(read.clone().count() > 0 && read.clone().all(|item| item["raw"].is_string()), "{first:#}");
}

#[test]
fn descriptor_buffers_and_heaps_lead_to_their_resources() {
    for_each(
        &["db-in-place", "dh-in-place", "dh-indirect-index", "dh-built-ins"].map(String::from),
        what_the_last_dispatch_wrote_is_what_was_seen,
    );
}

/// False if the frame's last draw does not draw to the presented image.
fn last_draw_shows_what_was_seen(lab: &Lab, program: &Program) -> bool {
    let seen = witnessed(lab, program, 3);
    let frame = ask(lab, "extract t.bin --frame 3 -o frame");
    assert!(Pixels::of_png(&lab.path("frame/presented0.png")) == seen, "{program:?}");
    let draws = ask(lab, "draws t.bin --frame 3")["draws"].clone();
    let presented = &item(&frame, "presented0")["resource"];
    let Some(last) = list(&draws).iter().rfind(|draw| draw["attachments"][0]["image"] == *presented) else {
        return false;
    };
    ask(lab, &format!("extract t.bin --frame 3 --draw {} -o draw", last["draw"]));
    assert!(Pixels::of_png(&lab.path("draw/color0.png")) == seen, "{program:?}");
    true
}

#[test]
fn the_last_draws_attachment_is_what_the_witness_saw() {
    assert!(last_draw_shows_what_was_seen(&Lab::new().validated(), &Program::vkcube(8)));
    assert!(last_draw_shows_what_was_seen(&Lab::new(), &Program::real("glxgears").zink("db").stop_after(6)));
    if std::env::var_os("EVERY_PROGRAM").is_some() {
        let mut names = Vec::from_iter(REAL_PROGRAMS.map(str::to_owned).into_iter().chain(sample_names()));
        // These put nothing on the screen.
        names.retain(|name| !["bind-chained-layout", "windowless-compute", "frame-boundary"].contains(&name.as_str()));
        for_each(&names, |name| {
            let is_real = REAL_PROGRAMS.contains(&name);
            let program =
                if is_real { Program::real(name).stop_after(8) } else { Program::sample(name).args(["--frames", "4"]) };
            last_draw_shows_what_was_seen(&Lab::new().for_sample(name), &program);
        });
    }
}

#[test]
fn the_page_works_from_a_file_and_names_stay_text() {
    let lab = captured("labelled-scene");
    ask(&lab, "extract t.bin --frame 2 --draw 2 -o out");
    fs::rename(lab.path("out"), lab.path("moved")).unwrap();
    for entry in fs::read_dir(lab.path("moved")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(name.chars().all(|letter| letter.is_ascii_alphanumeric() || "_.".contains(letter)), "{name}");
    }
    let mut browser = Browser::open(&lab, &lab.path("moved/index.html"));
    let pictures = "[...document.querySelectorAll('figure img')]";
    browser.wait_for(&format!("{pictures}.length == 9 && {pictures}.every(it => it.naturalWidth > 0)"));
    assert_eq!(browser.evaluate("document.title"), "Frame 2, draw 2 of t.bin");
    let text = |selector: &str| format!("document.querySelector({selector:?}).textContent");
    let shown = AWKWARD.replace('\x1b', "\\u{1b}");
    for (selector, expected) in [
        ("header", shown.as_str()),
        ("#color0 .resource", &shown),
        ("#set0_binding1", "gain[4.0, 1.0, 1.0, 1.0]"),
        ("#state", "vkCmdSetScissor"),
        ("#state", "VK_COMPARE_OP_LESS"),
        ("#descriptors", "COMBINED_IMAGE_SAMPLER"),
        ("#pass1", "2 draws"),
    ] {
        let found = browser.evaluate(&text(selector));
        assert!(found.as_str().unwrap().contains(expected), "{selector} has {found}");
    }

    browser.click("#color0 img", 0.5);
    browser.wait_for("document.querySelector('#large').width >= 512");
    browser.click("#large", 0.26);
    browser.wait_for(&format!("/^8,1[56]: R 4, G 0\\.78\\d*, B 0, A 1$/.test({})", text("#texel")));
    let width = browser.evaluate("document.querySelector('#large').width");
    browser.click("#smaller", 0.5);
    browser.wait_for(&format!("document.querySelector('#large').width * 2 == {width}"));
    browser.click("#viewer button:last-child", 0.5);
    browser.click("#depth img", 0.5);
    browser.wait_for("document.querySelector('#large').width >= 512");
    browser.click("#large", 0.9);
    browser.wait_for(&format!("{}.endsWith(': D 0.5')", text("#texel")));
}

//! `vkreplay descriptors`, judged by what shaders read.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use vkreplay_harness::{Driver, Lab, Program};

/// A capture of a sample that reads one descriptor with each dispatch.
struct Inspected {
    lab: Lab,
    trace: String,
}

impl Inspected {
    fn new(lab: &Lab, sample: &str) -> Self {
        Self { lab: lab.clone(), trace: lab.capture(&Program::sample(sample).args(["--frames", "3"]), &[]).trace }
    }

    fn run(&self, frame: u64, draw: u64, options: &[&str]) -> vkreplay_harness::Run {
        let [frame, draw] = [frame, draw].map(|number| number.to_string());
        self.lab.vkreplay(&[&["descriptors", &self.trace, "--frame", &frame, "--draw", &draw], options].concat())
    }

    fn at(&self, frame: u64, draw: u64) -> Value {
        self.run(frame, draw, &["--json", "--contents"]).succeeds().json()
    }
}

/// In an inline uniform block, the entry that holds the byte `element`.
#[track_caller]
fn find(report: &Value, [set, binding, element]: [u64; 3]) -> &Value {
    let mut descriptors = report["descriptors"].as_array().unwrap().iter();
    let covers = |found: &Value| {
        // Each byte of an inline block is an element. Those of an unrecognised descriptor are one.
        let block = found["data"].as_str().filter(|_| found["unrecognised"] != true);
        let (first, count) = (found["element"].as_u64().unwrap(), block.map_or(1, |data| data.len() as u64 / 2));
        (first..first + count).contains(&element)
    };
    let found = descriptors.find(|found| found["set"] == set && found["binding"] == binding && covers(found));
    found.unwrap_or_else(|| panic!("no descriptor {set}:{binding}:{element} in {report:#}"))
}

fn word(hex: &Value, offset: u64) -> u32 {
    u32::from_str_radix(&hex.as_str().unwrap()[offset as usize * 2..][..8], 16).unwrap().swap_bytes()
}

/// Of the bytes behind a buffer descriptor.
fn first_word(descriptor: &Value) -> u32 {
    word(&descriptor["contents"]["bytes"], 0)
}

#[test]
fn the_model_agrees_with_the_driver_on_random_layouts_writes_copies_and_binds() {
    let seeds = std::env::var("VKREPLAY_TEST_SEEDS").unwrap_or("12".to_owned());
    let lab = Lab::new();
    let capture = lab.capture(&Program::sample("random-descriptors").args(["--frames", &seeds]), &[]);
    let (inspected, mut types) = (Inspected { lab, trace: capture.trace }, BTreeSet::new());
    for line in capture.run.stdout.lines() {
        let numbers: Vec<u64> = line.split(' ').map(|number| number.parse().unwrap()).collect();
        let report = inspected.at(1, numbers[0]);
        let (found, element) = (find(&report, [numbers[1], numbers[2], numbers[3]]), numbers[3]);
        let name = |object: &str| found[object]["name"].as_str().map_or(0, |name| name.parse().unwrap());
        let modelled = match (&found["contents"], &found["data"]) {
            (Value::Object(_), _) => first_word(found),
            (_, data @ Value::String(_)) => word(data, element - found["element"].as_u64().unwrap()),
            _ => name("view") + name("sampler") + name("resource"),
        };
        assert_eq!(u64::from(modelled), numbers[4], "draw, set, binding, element, word: {line}\n{found:#}");
        types.insert(found["type"].to_string());
    }
    assert_eq!(types.len(), 11, "{types:?}");
}

#[test]
fn dynamic_offsets_go_by_set_binding_and_element() {
    let inspected = Inspected::new(&Lab::new().x11(), "dynamic-offsets");
    let report = inspected.at(2, 1);
    for (index, slot) in (0..).zip([[1, 1, 0], [1, 4, 0], [1, 4, 1], [2, 0, 0]]) {
        let (found, offset, dynamic) = (find(&report, slot), 256 * index, 256 * (2 + 3 * index));
        let shown = ["offset", "dynamic_offset", "effective_offset", "range"].map(|name| found[name].clone());
        assert_eq!(shown, [offset, dynamic, offset + dynamic, 16].map(Value::from));
    }
    assert_eq!(find(&report, [1, 2, 0])["dynamic_offset"], Value::Null);
    inspected.run(2, 1, &[]).succeeds().prints("offset 256 + dynamic 1280 = effective 1536, range 16");
    inspected.run(2, 99, &[]).exits_with(2).says("choose one from 1 to 5");
    inspected.run(9, 1, &[]).exits_with(2).says("choose one from 1 to 3");
    inspected.run(1, 1, &["--history", "1:9"]).exits_with(2).says("no such descriptor");
}

#[test]
fn names_writers_and_history_are_those_of_the_calls() {
    let inspected = Inspected::new(&Lab::new().x11(), "every-type");
    let report = inspected.run(3, 1, &["--json", "--history", "1:6"]).succeeds().json();
    let changes = report["history"]["changes"].as_array().unwrap();
    let names: Vec<_> = changes.iter().map(|change| &change["descriptor"]["resource"]["name"]).collect();
    assert_eq!(names, ["UNIFORM_BUFFER 1", "UNIFORM_BUFFER 2", "UNIFORM_BUFFER 0"]);
    let dump = inspected.lab.vkreplay(&["dump", &inspected.trace, "--frames", "3", "--json"]).succeeds().stdout;
    let mut calls = dump.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let write = calls.find(|call| call["args"]["pDescriptorWrites"][0]["dstBinding"] == 6).unwrap();
    assert_eq!(
        find(&report, [1, 6, 0])["written_by"],
        json!({"call": write["call"], "frame": 3, "name": "vkUpdateDescriptorSets"})
    );
}

#[test]
fn contents_say_when_the_device_may_have_written() {
    let inspected = Inspected::new(&Lab::new().x11(), "every-type");
    let doubted = |draw, slot| find(&inspected.at(1, draw), slot)["contents"]["device_may_have_written"].clone();
    // Set 0 has the buffer that each dispatch writes its result to.
    assert_eq!([doubted(1, [0, 0, 0]), doubted(2, [0, 0, 0]), doubted(2, [1, 6, 0])], [false, true, false]);
    inspected.run(1, 2, &["--contents"]).succeeds().prints("the device may have written since");
}

#[test]
fn descriptor_buffers_show_the_same_by_every_route_and_on_any_device() {
    let lab = Lab::new().x11();
    let essence = |lab: &Lab, sample| {
        let report = Inspected::new(lab, sample).at(2, 1);
        let essence = (0..8).map(|binding| find(&report, [1, binding, 0])).map(|found| {
            assert_eq!(
                (&found["source"], &found["written_by"]["name"]),
                (&json!("descriptor_buffer"), &json!("vkGetDescriptorEXT"))
            );
            let stored = ["host_write_after", "given_by"].map(|way| &found["stored"][way]["frame"]);
            assert!(found["written_by"]["frame"] == 2 && stored.contains(&&json!(2)), "{sample}: {found:#}");
            json!([
                found["type"],
                found["resource"]["type"],
                found["effective_offset"],
                found["range"],
                found["contents"]["bytes"]
            ])
        });
        essence.collect::<Vec<_>>()
    };
    let in_place = essence(&lab, "db-in-place");
    assert_eq!(
        in_place[6].as_array().unwrap()[..4],
        [json!("VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER"), json!("Buffer"), json!(256), json!(16)]
    );
    for sample in ["db-from-stack", "db-buffer-copy", "db-update-buffer"] {
        assert_eq!(essence(&lab, sample), in_place, "{sample}");
    }
    assert_eq!(essence(&lab.discrete(), "db-buffer-copy"), in_place);
}

/// For each sample: a frame and a draw, a descriptor, and a JSON pointer into it with its value.
#[test]
fn each_kind_of_descriptor_is_told_for_what_it_is() {
    let lab = Lab::new().x11();
    for (sample, frame, slot, pointer, expected) in [
        ("push-descriptors2", 2, [1, 0, 0], "/written_by/name", json!("vkCmdPushDescriptorSet2")),
        ("push-template", 2, [1, 0, 0], "/source", json!("push")),
        ("update-template", 2, [1, 0, 0], "/written_by/name", json!("vkUpdateDescriptorSetWithTemplate")),
        ("immutable-samplers", 1, [1, 0, 1], "/immutable_sampler", json!(true)),
        ("mutable-descriptors", 1, [1, 2, 0], "/type", json!("VK_DESCRIPTOR_TYPE_UNIFORM_TEXEL_BUFFER")),
        ("null-descriptors", 1, [1, 1, 0], "/resource", Value::Null),
        ("copy-unwritten-and-stale", 1, [1, 1, 0], "/resource/destroyed_by/name", json!("vkDestroyBuffer")),
        ("update-after-bind", 3, [1, 0, 1], "/written_by/frame", json!(3)),
        ("variable-count", 2, [1, 1, 2], "/type", json!("VK_DESCRIPTOR_TYPE_SAMPLED_IMAGE")),
        ("null-sets", 2, [1, 0, 0], "/range", json!(16)),
        ("db-embedded-samplers", 1, [1, 2, 0], "/source", json!("embedded_samplers")),
        ("db-push-descriptors", 1, [1, 0, 0], "/source", json!("push")),
        ("db-mutable-and-null", 2, [1, 0, 0], "/type", json!("VK_DESCRIPTOR_TYPE_SAMPLED_IMAGE")),
    ] {
        let report = Inspected::new(&lab, sample).at(frame, 1);
        assert_eq!(find(&report, slot).pointer(pointer), Some(&expected), "{sample}: {report:#}");
    }
}

#[test]
fn one_bind_reaches_two_bind_points_and_a_later_one_only_its_own() {
    let inspected = Inspected::new(&Lab::new().x11(), "bind-sets2");
    let reports = [1, 2, 4].map(|draw| inspected.at(1, draw));
    let [first, rebound, drawn] = reports.each_ref().map(|report| first_word(find(report, [1, 0, 0])));
    assert_eq!(reports[2]["bind_point"], "VK_PIPELINE_BIND_POINT_GRAPHICS");
    assert!(drawn == first && rebound != first);
}

#[test]
fn an_inline_write_runs_on_into_the_next_block() {
    let inspected = Inspected::new(&Lab::new().x11(), "inline-rollover");
    let [first, second] = [1, 2].map(|frame| find(&inspected.at(frame, 1), [1, 1, 0])["data"].clone());
    // Frame 2 writes words 13 to 18 of the two blocks.
    assert_eq!(Vec::from_iter((0..16).filter(|index| word(&first, index * 4) != word(&second, index * 4))), [0, 1, 2]);
}

#[test]
fn a_frame_that_was_cut_out_shows_the_same_descriptors_and_gets_no_finding() {
    let lab = Lab::new().x11();
    let essence = |report: Value| {
        let members = ["set", "binding", "element", "type", "effective_offset", "range", "data"];
        let descriptors = report["descriptors"].as_array().unwrap().iter().filter(|found| found["set"] != 0);
        Vec::from_iter(descriptors.map(|found| {
            json!([members.map(|name| &found[name]), found["resource"]["name"], found["contents"]["bytes"]])
        }))
    };
    for sample in ["every-type", "dynamic-offsets", "update-after-bind", "inline-blocks", "db-offsets"] {
        let whole = Inspected::new(&lab, sample);
        let cut = Inspected { lab: lab.clone(), trace: format!("{sample}.bin") };
        lab.vkreplay(&["trim", &whole.trace, "--frames", "3", "-o", &cut.trace]).succeeds();
        assert_eq!(essence(cut.at(1, 1)), essence(whole.at(3, 1)), "{sample}");
        lab.vkreplay(&["check", &cut.trace]).succeeds();
    }
}

#[test]
fn work_that_waits_for_the_host_shows_what_the_host_wrote_after_submitting_it() {
    let inspected = Inspected::new(&Lab::new().x11(), "late-write-timeline");
    let report = inspected.at(2, 1);
    let noted = &find(&report, [0, 1, 0])["contents"]["written"]["host_write_after"];
    assert_eq!((&noted["frame"], &noted["name"]), (&json!(2), &json!("vkQueueSubmit")), "{report:#}");
}

fn with_heaps() -> Lab {
    Lab::new().x11().driver(Driver::Lavapipe26)
}

/// What a sampler of the samples adds to the word that is read with it.
fn step(descriptor: &Value) -> u32 {
    let mode = descriptor["sampler_state"]["address_modes"][0].as_str().unwrap_or("_MODE_REPEAT");
    ["_MODE_REPEAT", "_MIRRORED_REPEAT", "_CLAMP_TO_EDGE"].iter().position(|end| mode.ends_with(end)).unwrap() as u32
}

#[test]
fn the_model_agrees_with_the_driver_on_random_heaps_and_mappings() {
    let seeds = std::env::var("VKREPLAY_TEST_SEEDS").unwrap_or("9".to_owned());
    let lab = with_heaps();
    let capture = lab.capture(&Program::sample("dh-random").args(["--frames", &seeds]), &[]);
    let inspected = Inspected { lab, trace: capture.trace };
    let (mut types, mut sources) = (BTreeSet::new(), BTreeSet::new());
    for line in capture.run.stdout.lines() {
        let numbers: Vec<u64> = line.split(' ').map(|number| number.parse().unwrap()).collect();
        let report = inspected.at(numbers[0], numbers[1]);
        let found = find(&report, [numbers[2], numbers[3], numbers[4]]);
        let modelled = match (&found["contents"], &found["data"]) {
            (Value::Object(_), _) => first_word(found),
            (_, data @ Value::String(_)) => word(data, 0),
            _ => found["resource"]["name"].as_str().map_or(0, |name| name.parse().unwrap()) + step(found),
        };
        assert_eq!(u64::from(modelled), numbers[5], "frame, draw, set, binding, element, word: {line}\n{found:#}");
        types.insert(found["type"].to_string());
        sources.insert(found["source"].to_string());
    }
    assert_eq!((types.len(), sources.len()), (8, 4), "{types:?} {sources:?}");
}

#[test]
fn heaps_show_the_same_by_every_route_on_any_device_and_in_a_range() {
    let lab = with_heaps();
    let essence = |report: Value| {
        let slots = (0..8).flat_map(|binding| [0, 1].map(|element| [1, binding, element]));
        Vec::from_iter(slots.map(|slot| find(&report, slot)).map(|found| {
            assert_eq!(found["source"], "heap", "{found:#}");
            assert!(found["written_by"]["name"].as_str().unwrap().starts_with("vkWrite"), "{found:#}");
            let members = ["type", "effective_offset", "range", "format", "subresources", "sampler_state"];
            json!([members.map(|name| &found[name]), found["resource"]["type"], found["contents"]["bytes"]])
        }))
    };
    let in_place = essence(Inspected::new(&lab, "dh-in-place").at(3, 1));
    assert_eq!(
        in_place[12][0].as_array().unwrap()[..3],
        [json!("VK_DESCRIPTOR_TYPE_UNIFORM_BUFFER"), json!(256), json!(16)]
    );
    for sample in ["dh-host-copy", "dh-buffer-copy", "dh-update-buffer"] {
        assert_eq!(essence(Inspected::new(&lab, sample).at(3, 1)), in_place, "{sample}");
    }
    let range = lab.discrete().capture(&Program::sample("dh-buffer-copy").args(["--frames", "3"]), &["--frames", "3"]);
    lab.vkreplay(&["check", &range.trace]).succeeds();
    assert_eq!(essence(Inspected { lab, trace: range.trace }.at(1, 1)), in_place);
}

#[test]
fn each_mapping_is_told_for_what_it_is() {
    let lab = with_heaps();
    for (sample, frame, draw, slot, pointer, expected) in [
        ("dh-data-and-addresses", 2, 1, [0, 1, 0], "/source", json!("heap_data")),
        (
            "dh-shader-record",
            2,
            1,
            [0, 1, 0],
            "/sampler_state/address_modes/0",
            json!("VK_SAMPLER_ADDRESS_MODE_MIRRORED_REPEAT"),
        ),
        ("dh-shader-record", 2, 1, [0, 3, 0], "/effective_offset", json!(256)),
        ("dh-embedded-samplers", 1, 1, [0, 3, 0], "/source", json!("embedded_samplers")),
        ("dh-border-colours", 1, 1, [0, 4, 0], "/sampler_state/custom_border_color", json!([0, 0, 0, 1])),
        ("dh-graphics", 1, 1, [1, 7, 1], "/stages", json!(["VK_SHADER_STAGE_FRAGMENT_BIT"])),
        ("dh-shader-object", 3, 1, [1, 2, 1], "/image_layout", json!("VK_IMAGE_LAYOUT_SHADER_READ_ONLY_OPTIMAL")),
        ("dh-short-lived", 2, 3, [1, 0, 0], "/resource", Value::Null),
        ("dh-shader-copy", 1, 19, [1, 6, 0], "/unresolved", json!("only the device wrote it")),
    ] {
        let report = Inspected::new(&lab, sample).at(frame, draw);
        assert_eq!(find(&report, slot).pointer(pointer), Some(&expected), "{sample}: {report:#}");
    }
}

#[test]
fn a_heap_has_a_history_and_is_searched_where_shaders_index_it() {
    let lab = with_heaps();
    let copied = Inspected::new(&lab, "dh-buffer-copy");
    let report = copied.run(3, 1, &["--json", "--history", "1:6:1"]).succeeds().json();
    let changes = report["history"]["changes"].as_array().unwrap();
    assert_eq!(Vec::from_iter(changes.iter().map(|change| &change["at"]["frame"])), [1, 3]);
    assert_eq!(changes[1]["descriptor"]["resource"], find(&report, [1, 6, 1])["resource"]);
    assert_ne!(changes[0]["descriptor"]["resource"], changes[1]["descriptor"]["resource"]);
    copied.run(3, 1, &[]).succeeds().prints("resource heap: Buffer#").prints("copied here by");
    copied.run(3, 1, &["--history", "1:6:2"]).exits_with(2).says("no such descriptor");

    let indexed = Inspected::new(&lab, "dh-built-ins");
    let report = indexed.at(1, 1);
    let found = report["descriptors"].as_array().unwrap();
    let count =
        |ty: &str| found.iter().filter(|it| it["set"].is_null() && it["type"].as_str().unwrap().ends_with(ty)).count();
    // Three tables with two of each binding, the results and the ruler.
    assert_eq!(["_STORAGE_BUFFER", "_SAMPLED_IMAGE", "_STORAGE_TEXEL_BUFFER", "_SAMPLER"].map(count), [7, 13, 6, 12]);
    let slot = format!("resources:{}", found[0]["heap_offset"]);
    indexed.run(1, 1, &["--history", &slot]).succeeds().prints("history, oldest first:\n  STORAGE_BUFFER: Buffer#");
}

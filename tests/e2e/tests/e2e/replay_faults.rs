//! Replay of traces that are cut off, damaged or false, and on drivers that fail.

use std::collections::HashMap;
use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use vkreplay_formats::container::Ending;
use vkreplay_formats::{Call, Command, Decoder, Id, Record, StructId, Value};
use vkreplay_harness::{Capture, Driver, Lab, Program};

use crate::edited::{Editor, edit, edit_calls};
use crate::survival::unruly;

fn capture(lab: &Lab, sample: &str) -> Capture {
    lab.capture(&Program::sample(sample).args(["--frames", "4"]), &["--hash-frames"])
}

#[test]
fn a_file_that_is_no_sound_trace_gets_one_sentence() {
    let lab = Lab::new();
    let sound = fs::read(lab.capture(&Program::sample("windowless-compute"), &[]).trace).unwrap();
    let changed = |at: usize| [&sound[..at], &[sound[at] ^ 0x40], &sound[at + 1..]].concat();
    lab.replay("missing", &[]).exits_with(2).says("missing: cannot read it");
    for (bytes, sentence) in [
        (Vec::new(), "is empty"),
        (b"#!/bin/sh\necho hello\n".to_vec(), "not a vkreplay trace"),
        (changed(8), "install a newer vkreplay"),
        (sound[..40].to_vec(), "cut off inside its header"),
        (changed(sound.len() / 2), "damaged at byte"),
    ] {
        fs::write(lab.path("file"), bytes).unwrap();
        let run = lab.replay("file", &[]).exits_with(2).says(sentence);
        assert_eq!((run.stderr.lines().count(), run.stdout.as_str()), (1, ""), "{run}");
    }
}

#[test]
fn a_file_that_is_cut_off_shows_its_whole_frames() {
    let lab = Lab::new().x11();
    // Noise does not compress, so the trace has several blocks.
    let capture = lab.capture(&Program::real("mpv").stop_after(20), &[]);
    let bytes = fs::read(&capture.trace).unwrap();
    fs::write(lab.path("cut"), &bytes[..bytes.len() * 3 / 4]).unwrap();
    let frames = lab.vkreplay(&["info", "cut", "--json"]).succeeds().json()["frames"].as_u64().unwrap() as usize;
    let replay = lab.replay("cut", &[]).succeeds().says("cut short");
    let shown = frames.min(capture.run.frames.len());
    assert!(shown > 0 && replay.frames.len() == frames, "{frames} frames\n{replay}");
    assert_eq!(replay.frames[..shown], capture.run.frames[..shown]);
}

#[test]
fn a_call_that_crashed_or_lost_the_device_does_so_again() {
    let lab = Lab::new();
    for (fault, symptom) in [
        ("crash:vkCmdDispatch:3", "(vkCmdDispatch): the driver crashed with SIGSEGV"),
        ("crash:vkQueueSubmit:3", "(vkQueueSubmit): the driver crashed with SIGSEGV"),
        ("lose:vkQueueSubmit:3", "vkQueueSubmit returned VK_ERROR_DEVICE_LOST"),
    ] {
        let faulty = lab.fault(fault);
        assert!(!faulty.run(&Program::sample("windowless-compute").captured("t.bin", &[])).status.success());
        let info = lab.vkreplay(&["info", "t.bin", "--json"]).succeeds().json();
        let place = format!("frame 1, call {} (", info["unfinished_calls"][0]["call"]);
        faulty.replay("t.bin", &[]).exits_with(3).says(&place).says(symptom);
        lab.replay("t.bin", &[]).succeeds().says("in this replay");
    }
}

#[test]
fn false_ids_counts_and_ranges_never_reach_the_driver() {
    let lab = Lab::new().x11();
    let (trace, lab) = (capture(&lab, "host-image-copy").trace, lab.without_display().validated());
    let refuses = |trace: String, cause: &str| {
        let run = lab.replay(&trace, &[]).exits_with(2).says("damaged in frame").says(cause);
        assert_eq!(run.validation_errors(), [].into(), "{run}");
    };
    for id in [1, 60_000, 1 << 30] {
        let bind = edit_calls(&trace, Command::CmdBindPipeline, |call, editor| {
            editor.keep_with(call, |call| call.get("pipeline"), id);
        });
        refuses(bind, "not a live object of that type");
    }
    let twice = edit_calls(&trace, Command::DestroyPipeline, |call, editor| {
        (0..2).for_each(|_| editor.keep(Record::Call(*call)));
    });
    refuses(twice, "not a live object of that type");
    let count = edit_calls(&trace, Command::CmdBindDescriptorSets, |call, editor| {
        editor.keep_with(call, |call| call.get("descriptorSetCount"), 5);
    });
    refuses(count, "pDescriptorSets disagrees with its count");
    let texels = edit_calls(&trace, Command::CopyMemoryToImage, |call, editor| {
        editor.keep_with(
            call,
            |call| call.get("pCopyMemoryToImageInfo").get("pRegions").at(0).get("memoryRowLength"),
            9999,
        );
    });
    refuses(texels, "fewer texels");

    let trace = capture(&lab.x11(), "persistent-coherent").trace;
    for (id, place, cause) in
        [(None, 1 << 40, "past the end"), (None, u64::MAX, "past the end"), (Some(Id(1)), 0, "live")]
    {
        let write = edit(&trace, Ending::Complete, |record, editor| match record {
            Record::MemoryWrite { memory, bytes, .. } => {
                editor.keep(Record::MemoryWrite { memory: id.unwrap_or(memory), offset: place, bytes });
            }
            _ => editor.keep(record),
        });
        refuses(write, cause);
    }
}

#[test]
fn a_trace_that_ends_while_a_queue_waits_for_the_host_still_ends() {
    let lab = Lab::new().x11().time_limit(30);
    for (sample, release) in
        [("late-write-timeline", Command::SignalSemaphore), ("late-write-event", Command::SetEvent)]
    {
        let (capture, mut releases) = (capture(&lab, sample), 0);
        let cut = edit(&capture.trace, Ending::CutShort, |record, editor| {
            releases += usize::from(matches!(record, Record::Call(call) if call.command == release));
            if releases < 3 {
                editor.keep(record);
            }
        });
        assert_eq!(lab.replay(&cut, &["--verify"]).succeeds().frames, capture.run.frames[..2], "{sample}");
    }
}

/// A thread's wait is recorded when it returns, which may be after another thread has reset what it waited for.
#[test]
fn a_wait_that_is_recorded_late_does_not_hang() {
    let lab = Lab::new().x11().time_limit(60);
    for (sample, reset, wait) in [
        ("poll-fence", Command::ResetFences, Command::WaitForFences),
        ("poll-event", Command::ResetEvent, Command::GetEventStatus),
    ] {
        let (capture, mut latest, mut moved) = (capture(&lab, sample), Vec::new(), 0);
        let late = edit(&capture.trace, Ending::Complete, |record, editor| {
            editor.keep(record);
            match record {
                Record::Call(call) if call.command == wait => latest = call.words.to_vec(),
                Record::Call(call) if call.command == reset && !latest.is_empty() && moved < 3 => {
                    editor.keep_as(&call, wait, &std::mem::take(&mut latest));
                    moved += 1;
                }
                _ => {}
            }
        });
        assert_eq!(moved, 3);
        assert_eq!(lab.replay(&late, &[]).succeeds().frames, capture.run.frames, "{sample}");
    }
}

/// The null driver reads almost nothing that it is given, so whatever goes wrong here is replay's own doing.
/// `VKREPLAY_MUTATIONS` sets how many copies of each trace are tried.
#[test]
fn no_changed_word_makes_replay_itself_crash_or_hang() {
    let lab = Lab::new().x11().driver(Driver::Null).time_limit(60).memory_limit(2048);
    let null = lab.without_display();
    let copies: u32 = std::env::var("VKREPLAY_MUTATIONS").map_or(25, |count| count.parse().unwrap());
    let mut failures = Vec::new();
    for sample in ["every-type", "update-template", "host-image-copy", "poll-query", "linear-image", "swapchain-resize"]
    {
        let trace = lab.capture(&Program::sample(sample).args(["--frames", "2", "--unchecked"]), &[]).trace;
        let calls = null.replay(&trace, &["--json"]).succeeds().json()["calls"].as_u64().unwrap();
        for seed in 0..copies {
            let random = |salt: u64| BuildHasherDefault::<DefaultHasher>::default().hash_one((sample, seed, salt));
            let mut change = String::new();
            let copy = edit(&trace, Ending::Complete, |record, editor| match record {
                Record::Call(call) if call.number == 1 + random(0) % calls && !call.words.is_empty() => {
                    let (mut words, at) = (call.words.to_vec(), random(1) as usize % call.words.len());
                    let values =
                        [0, 1, words[at].wrapping_add(1), words[at].wrapping_sub(1), 1 << 20, 1 << 31, u32::MAX];
                    words[at] = values[random(2) as usize % values.len()];
                    change += &format!("word {at} of {:?} as {}; ", call.command, words[at]);
                    editor.keep_as(&call, call.command, &words);
                }
                _ => editor.keep(record),
            });
            let run = null.replay(&copy, &[]);
            let is_clean = !["internal error", "crashed"].iter().any(|sign| run.stderr.contains(sign));
            if !is_clean || !matches!(run.status.code(), Some(0 | 2 | 3 | 77)) {
                failures.push(format!("{sample}, {change}{}", run.stderr));
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.concat());
}

/// A copy of a trace that ends with the first call of `command`, as `change` writes it.
fn ending_with(trace: &str, command: Command, change: impl Fn(&Call<'_>, &mut Editor)) -> String {
    let mut is_over = false;
    edit(trace, Ending::CutShort, |record, editor| match record {
        _ if is_over => {}
        Record::Call(call) if call.command == command => {
            is_over = true;
            change(&call, editor);
        }
        _ => editor.keep(record),
    })
}

#[test]
fn what_a_call_that_never_returned_makes_at_replay_is_destroyed() {
    let lab = Lab::new();
    let trace = ending_with(&capture(&lab, "windowless-compute").trace, Command::CreateBuffer, |call, editor| {
        let result_and_handle = 3;
        let words = &call.words[..call.words.len() - result_and_handle];
        editor.keep(Record::Call(Call { returned: false, words, ..*call }));
    });
    let replay = lab.validated().replay(&trace, &[]).succeeds().says("never returned in capture");
    assert!(replay.validation_errors().is_empty(), "{replay}");
}

#[test]
fn a_layer_that_reads_ignored_blend_attachments_finds_some() {
    let lab = Lab::new().x11();
    let capture = lab.capture(&Program::real("glxgears").stop_after(2), &[]);
    // The validation layer reads them for a format that cannot be blended.
    let trace = ending_with(&capture.trace, Command::CreateGraphicsPipelines, |call, editor| {
        const R32_UINT: u32 = 98;
        fn format(call: Value<'_>) -> Value<'_> {
            let info = call.get("pCreateInfos").at(0);
            assert_eq!(info.get("pColorBlendState").get("pAttachments").iter().count(), 0);
            info.chained(StructId::PipelineRenderingCreateInfo).get("pColorAttachmentFormats").at(0)
        }
        editor.keep_with(call, format, R32_UINT);
    });
    lab.validated().replay(&trace, &[]).succeeds();
}

#[test]
fn timelines_that_are_destroyed_right_after_their_fence_do_not_hang_the_driver() {
    let lab = Lab::new().time_limit(60);
    let capture = lab.driver(Driver::SwiftShader).capture(&unruly("brief-timelines", 10_000), &[]);
    capture.run.succeeds();
    // The C library then spoils freed memory at once.
    lab.env("MALLOC_PERTURB_", "165")
        .env("GLIBC_TUNABLES", "glibc.malloc.tcache_count=0")
        .replay(&capture.trace, &[])
        .succeeds();
}

#[test]
fn a_bind_on_another_thread_comes_before_the_reset_of_its_pool() {
    let (lab, mut resets) = (Lab::new(), HashMap::new());
    let trace = capture(&lab, "windowless-compute").trace;
    edit_calls(&trace, Command::AllocateDescriptorSets, |call, _| {
        let mut decoder = Decoder::default();
        let call = decoder.decode(call).unwrap();
        let reset = [call.get("device").id().0, call.get("pAllocateInfo").get("descriptorPool").id().0, 0, 0];
        resets.extend(call.get("pDescriptorSets").ids().map(|set| (set, reset)));
    });
    let trace = ending_with(&trace, Command::CmdBindDescriptorSets, |call, editor| {
        let set = Decoder::default().decode(call).unwrap().get("pDescriptorSets").at(0).id();
        editor.keep(Record::Call(*call));
        editor.keep_as(call, Command::ResetDescriptorPool, &resets[&set]);
    });
    let replay = lab.validated().replay(&trace, &["--threads", "2"]).succeeds();
    assert!(replay.validation_errors().is_empty(), "{replay}");
}

//! Each part of a snapshot is needed: without it, its sample shows something else, fails or breaks Vulkan's rules.

use vkreplay_formats::Command::{self, *};
use vkreplay_formats::container::Ending;
use vkreplay_formats::{Call, Decoder, Record, StructId, Value};
use vkreplay_harness::{Lab, Program};

use crate::edited::{Editor, edit};

const PARTS: [(&str, Command); 21] = [
    ("kept-buffers", CmdCopyBuffer),
    ("kept-subresources", CmdCopyBufferToImage),
    ("kept-subresources", CmdPipelineBarrier),
    ("kept-depth-stencil", CmdCopyBufferToImage),
    ("kept-compressed", CmdCopyBufferToImage),
    ("kept-planes", CmdCopyBufferToImage),
    ("kept-samples", CmdDraw),
    ("kept-without-transfer-usage", CmdCopyBufferToImage),
    ("kept-aliases", CmdCopyBuffer),
    ("kept-acquired-image", CmdCopyBufferToImage),
    ("kept-presented-images", CmdCopyBufferToImage),
    ("kept-ownership", CmdPipelineBarrier),
    ("kept-sets", UpdateDescriptorSets),
    ("kept-commands", CmdExecuteCommands),
    ("kept-commands", CmdUpdateBuffer),
    ("kept-signals", QueueSubmit),
    ("kept-signals", CmdSetEvent),
    ("kept-waiting-work", QueueSubmit),
    ("kept-orphans", CreateShaderModule),
    ("kept-push-template", CreatePipelineLayout),
    ("kept-structures", CmdBuildAccelerationStructuresKHR),
];

/// Whether a frame survives the calls that `spoil` leaves out or changes, and says so of. It is told whether each is in
/// the snapshot.
fn survives(lab: &Lab, sample: &str, spoil: impl Fn(&Call<'_>, bool, &mut Editor) -> bool) -> bool {
    // By then each swapchain image has been shown.
    let capture = lab.capture(&Program::sample(sample).args(["--frames", "6"]), &["--frames", "6"]);
    let (mut is_in_snapshot, mut lost) = (true, 0);
    let edited = edit(&capture.trace, Ending::Complete, |record, editor| match record {
        Record::Call(call) if spoil(&call, is_in_snapshot, editor) => lost += 1,
        _ => {
            is_in_snapshot &= !matches!(record, Record::SnapshotEnd);
            editor.keep(record);
        }
    });
    assert!(lost > 0, "the snapshot of {sample} lacks that part");
    // Without a signal it may wait for ever.
    let patience = Program::new("timeout")
        .args(["--signal=KILL", if ["kept-signals", "kept-waiting-work"].contains(&sample) { "3" } else { "100" }]);
    let replay = lab.validated().run(&Program::vkreplay(&[&edited]).under(patience));
    replay.status.success()
        && replay.frames == capture.run.frames.get(5..).unwrap_or_default()
        && replay.validation_errors() == lab.validated().replay(&capture.trace, &[]).succeeds().validation_errors()
}

#[test]
fn no_part_of_a_snapshot_can_be_left_out() {
    let lab = Lab::new().x11();
    for (sample, part) in PARTS {
        let survived = survives(&lab, sample, |call, is_in_snapshot, _| is_in_snapshot && call.command == part);
        assert!(!survived, "{sample} does not need {part:?}");
    }
    assert!(!survives(&lab, "kept-queries", |call, _, _| call.command == CmdUpdateBuffer), "query results");
}

#[test]
fn a_snapshot_needs_the_values_of_timelines() {
    fn value(call: Value<'_>) -> Value<'_> {
        call.get("pCreateInfo").chained(StructId::SemaphoreTypeCreateInfo).get("initialValue")
    }
    assert!(!survives(&Lab::new().x11(), "kept-signals", |call, _, editor| {
        let is_timeline = call.command == CreateSemaphore && value(Decoder::default().decode(call).unwrap()).u64() > 0;
        is_timeline.then(|| editor.keep_with(call, value, 0)).is_some()
    }));
}

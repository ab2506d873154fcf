//! Each part of a snapshot is needed: without it, its sample shows something else, fails or breaks Vulkan's rules.

use vkreplay_formats::Command::{self, *};
use vkreplay_formats::Record;
use vkreplay_formats::container::Ending;
use vkreplay_harness::{Lab, Program};

use crate::edited::edit;

const PARTS: [(&str, Command); 19] = [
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
    ("kept-ownership", CmdPipelineBarrier),
    ("kept-sets", UpdateDescriptorSets),
    ("kept-commands", CmdExecuteCommands),
    ("kept-commands", CmdUpdateBuffer),
    ("kept-signals", QueueSubmit),
    ("kept-signals", CmdSetEvent),
    ("kept-orphans", CreateShaderModule),
    ("kept-push-template", CreatePipelineLayout),
    ("kept-structures", CmdBuildAccelerationStructuresKHR),
];

/// Whether the frame survives the loss of the calls that `is_lost` picks, told whether each is in the snapshot.
fn survives(lab: &Lab, sample: &str, mut is_lost: impl FnMut(Command, bool) -> bool) -> bool {
    let capture = lab.capture(&Program::sample(sample).args(["--frames", "2"]), &["--frames", "2"]);
    let (mut is_in_snapshot, mut lost) = (true, 0);
    let edited = edit(&capture.trace, Ending::Complete, |record, editor| match record {
        Record::Call(call) if is_lost(call.command, is_in_snapshot) => lost += 1,
        _ => {
            is_in_snapshot &= !matches!(record, Record::SnapshotEnd);
            editor.keep(record);
        }
    });
    assert!(lost > 0, "the snapshot of {sample} lacks that part");
    // Without a signal it may wait for ever.
    let patience = Program::new("timeout").args(["--signal=KILL", if sample == "kept-signals" { "3" } else { "100" }]);
    let replay = lab.validated().run(&Program::vkreplay(&[&edited]).under(patience));
    replay.status.success()
        && replay.frames == capture.run.frames.get(1..).unwrap_or_default()
        && replay.validation_errors() == lab.validated().replay(&capture.trace, &[]).succeeds().validation_errors()
}

#[test]
fn no_part_of_a_snapshot_can_be_left_out() {
    let lab = Lab::new().x11();
    for (sample, part) in PARTS {
        let survived = survives(&lab, sample, |command, is_in_snapshot| is_in_snapshot && command == part);
        assert!(!survived, "{sample} does not need {part:?}");
    }
    assert!(!survives(&lab, "kept-queries", |command, _| command == CmdUpdateBuffer), "query results");
}

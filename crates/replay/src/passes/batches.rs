//! Submissions that a pass holds back, batch by batch.

use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::typed::{Decoded, HeldCalls, Structure};
use vkreplay_state::order::{Batch, BatchInfo, Submission};

use crate::Result;
use crate::pass::Below;

/// A submission of one batch, with a copy of all that it leads to. A program destroys nothing that it names meanwhile.
pub struct HeldBatch(HeldCalls);

impl HeldBatch {
    pub fn send(self, below: &mut Below<'_>) -> Result<()> {
        self.0.iter().try_for_each(|call| below.send(call).map(drop))
    }
}

/// Gives each batch of a submission with a call of its own, the last with the fence. `submission` is used up.
pub fn split<'a>(
    submission: Submission<Decoded<'a>>,
    arena: &mut Arena,
    mut take: impl FnMut(Batch<Decoded<'a>>, HeldBatch),
) {
    // The views lead into the original array, which outlives the changes to the call.
    for batch in Vec::from_iter(submission.batches()) {
        match (submission, batch.info) {
            (Submission::Submit(call), BatchInfo::Submit(info)) => call.set_submits(arena, &[info.raw()]),
            (Submission::Submit2(call), BatchInfo::Submit2(info)) => call.set_submits(arena, &[info.raw()]),
            (Submission::BindSparse(call), BatchInfo::BindSparse(info)) => call.set_bind_info(arena, &[info.raw()]),
            _ => {}
        }
        submission.set_fence(batch.fence);
        let mut single = HeldCalls::default();
        single.push(submission.call());
        take(batch, HeldBatch(single));
    }
}

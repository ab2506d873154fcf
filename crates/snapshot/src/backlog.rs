//! The batches of work that cannot run yet, because a signal that they wait for has not been submitted.

use ash::vk;
use vkreplay_formats::typed::View;
use vkreplay_formats::{Call, Command, Id, Value};
use vkreplay_state::order::{Scheduler, Submission};

use crate::words::{OwnedCall, some_elements};

pub type Backlog = Scheduler<HeldBatch>;

pub struct HeldBatch {
    pub queue: Id,
    /// A submission of this batch alone.
    pub call: OwnedCall,
    /// The binary semaphores whose signal by this batch a present has waited for already.
    pub presented: Vec<Id>,
}

/// Whether a command takes an array of batches and a fence.
pub fn is_submission(command: Command) -> bool {
    Submission::COMMANDS.contains(&command)
}

/// Takes in a submission, and says whether all of it can run. If not, each of its batches is held.
pub fn submit(backlog: &mut Backlog, call: &Call<'_>, submission: Submission<Value<'_>>) -> bool {
    let queue = submission.queue();
    if backlog.admit(queue, submission) {
        return true;
    }
    let (infos, fence) = match submission {
        Submission::Submit(it) => (it.submits().value(), it.place_of(|it| it.fence()).position()),
        Submission::Submit2(it) => (it.submits().value(), it.place_of(|it| it.fence()).position()),
        Submission::BindSparse(it) => (it.bind_info().value(), it.place_of(|it| it.fence()).position()),
        Submission::Present(_) => return true,
    };
    for (index, batch) in submission.batches().enumerate() {
        let single = match fence.filter(|_| infos.len() > 1) {
            Some(fence) => {
                let mut words = some_elements(call.words, infos, &[index], fence);
                words.extend([batch.fence.0, vk::Result::SUCCESS.as_raw() as u32]);
                OwnedCall::from(&Call { words: &words, ..*call })
            }
            None => OwnedCall::from(call),
        };
        backlog.hold(queue, batch, HeldBatch { queue, call: single, presented: Vec::new() });
    }
    false
}

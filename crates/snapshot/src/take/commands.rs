//! Command buffers, recorded again as far as they were, and the submissions that still wait.

use ash::vk::ObjectType as Type;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::{Call, Command, Decoder, Id, Record, typed};
use vkreplay_state::recording::Stage;

use super::selection::Selection;
use crate::driver::Error;
use crate::need::Need;
use crate::objects::{Key, may_die_after_recording};
use crate::plan::Plan;
use crate::references::needs_of;
use crate::tracker::Tracker;
use crate::tracker::recording::Recording;
use crate::vulkan::device::{Answer, Destination, Device};
use crate::vulkan::trace::CallWriter;
use crate::words::set;

/// The command buffers that can be recorded again: nothing that they name is gone or has been recorded anew.
pub struct Usable {
    /// Each comes after those that it executes.
    order: Vec<Id>,
    /// The dead objects that they name, such as pipeline layouts.
    pub dead: FxHashSet<Key>,
    /// The dead objects that a command buffer may name, with their lifetimes, by the ids that they had.
    destroyed: FxHashMap<Id, Vec<(Key, u64)>>,
}

impl Usable {
    /// The object that an id stood for in a command that was recorded at the time `then`.
    fn key(&self, tracker: &Tracker, id: Id, then: u64) -> Option<Key> {
        let dead = || self.destroyed.get(&id)?.iter().find(|(born, died)| (*born..*died).contains(&then));
        tracker.objects.key_since(id, then).or_else(|| dead().map(|(key, _)| *key))
    }

    /// The dead objects that a recording names and the command buffers that it executes, if it is usable itself.
    fn examine(&self, tracker: &Tracker, own: Id, recording: &Recording) -> Option<(Vec<Key>, Vec<Id>)> {
        let (mut decoder, mut dead, mut executed, mut is_usable) = (Decoder::default(), Vec::new(), Vec::new(), true);
        for (call, then) in repeated_calls(recording) {
            decoder.decode(&call).ok()?.each_handle(&mut |handle| match self.key(tracker, handle.id(), then) {
                Some(key) if !tracker.objects.is_alive(key) => dead.push(key),
                Some(_) if handle.id() != own && handle.object_type() == Some(Type::COMMAND_BUFFER) => {
                    let span = tracker.recordings.get(handle.id()).and_then(|it| it.recorded.span());
                    is_usable &= span.is_some_and(|(_, ended)| ended <= then);
                    executed.push(handle.id());
                }
                found => is_usable &= found.is_some(),
            });
        }
        is_usable.then_some((dead, executed))
    }
}

/// Preprocessing with the state of another command buffer cannot be recorded again, as that one has moved on. Replay
/// does not depend on it: what was not preprocessed in the same command buffer it preprocesses when it executes it.
fn repeated_calls(recording: &Recording) -> impl Iterator<Item = (Call<'_>, u64)> {
    let mut decoder = Decoder::default();
    recording.calls().filter(move |(call, _)| {
        let preprocessing = (call.command == Command::CmdPreprocessGeneratedCommandsEXT).then(|| decoder.typed(call));
        !matches!(preprocessing, Some(Ok(typed::Call::CmdPreprocessGeneratedCommandsEXT(it)))
            if it.state_command_buffer() != it.command_buffer())
    })
}

pub fn usable(tracker: &Tracker) -> Usable {
    let mut usable = Usable { order: Vec::new(), dead: FxHashSet::default(), destroyed: FxHashMap::default() };
    for (key, object) in tracker.objects.iter().filter(|(_, object)| may_die_after_recording(object.ty)) {
        usable.destroyed.entry(object.id).or_default().extend(object.died.map(|died| (key, died)));
    }
    let mut recordings: Vec<_> =
        tracker.recordings.iter().filter(|(_, it)| matches!(it.stage, Stage::Recording | Stage::Executable)).collect();
    // A command buffer is ended before it is executed, and a tie is with one that is still recording.
    recordings.sort_by_key(|(id, it)| (it.recorded.span().map(|(_, ended)| ended), it.stage == Stage::Recording, *id));
    let mut accepted = FxHashSet::default();
    for (id, recording) in recordings {
        let found = usable.examine(tracker, id, &recording.recorded);
        if let Some((dead, _)) = found.filter(|(_, executed)| executed.iter().all(|id| accepted.contains(id))) {
            usable.dead.extend(dead);
            usable.order.push(id);
            accepted.insert(id);
        }
    }
    usable
}

pub fn record(
    selection: &Selection<'_>,
    usable: &Usable,
    mut trace: &mut CallWriter<'_>,
    plan: &mut Plan,
) -> Result<(), Error> {
    let (tracker, mut decoder) = (selection.tracker, Decoder::default());
    let accepted: FxHashSet<Id> = usable.order.iter().copied().collect();
    for (key, object) in selection.live().filter(|(_, object)| object.ty == Type::COMMAND_BUFFER) {
        let Some(recording) = tracker.recordings.get(object.id) else { continue };
        trace.section(Need::Exists(key));
        trace.answer(Answer::Object(object.id));
        let mut out = Device::new(&mut *trace, selection.id(object.device), Default::default());
        out.command_buffer(out.handle(selection.id(object.owner)), recording.is_secondary);
        out.check()?;
        for name in &object.calls {
            trace.write(Record::Call(Call { words: &selection.renamed(name), ..name.call.call() }))?;
        }
        // It can never be submitted, but the program may go on recording into it.
        if recording.stage == Stage::Recording && !accepted.contains(&object.id) {
            let begin = recording.recorded.calls().next().filter(|_| !recording.is_secondary);
            begin.map_or(Ok(()), |(begin, _)| trace.write(Record::Call(begin)))?;
        }
    }
    for id in &usable.order {
        let (Some(key), Some(recording)) = (tracker.objects.key(*id), tracker.recordings.get(*id)) else { continue };
        trace.section(Need::Contents(key));
        let mut needs = FxHashSet::default();
        for (call, then) in repeated_calls(&recording.recorded) {
            let Ok(decoded) = decoder.typed(&call) else { continue };
            let (find, mut words) = (|id| usable.key(tracker, id, then), call.words.to_vec());
            decoded
                .value()
                .each_handle(&mut |handle| set(&mut words, handle, selection.id(find(handle.id()).unwrap_or(0)).0));
            needs_of(decoded, &plan.buffers, find, |need| _ = needs.insert(need));
            trace.write(Record::Call(Call { words: &words, ..call }))?;
        }
        plan.edges.entry(Need::Contents(key)).or_default().extend(needs);
    }
    Ok(())
}

pub fn submit_backlog(tracker: &Tracker, mut trace: &mut CallWriter<'_>, plan: &mut Plan) -> Result<(), Error> {
    let (mut decoder, mut needs) = (Decoder::default(), Vec::new());
    trace.section(Need::Always);
    for submission in tracker.backlog.held().map(|batch| &batch.call) {
        let decoded = decoder.typed(&submission.call()).map_err(std::io::Error::other)?;
        needs_of(decoded, &plan.buffers, |id| tracker.objects.key(id), |need| needs.push(need));
        trace.write(Record::Call(submission.call()))?;
    }
    plan.edges.entry(Need::Always).or_default().extend(needs);
    Ok(())
}

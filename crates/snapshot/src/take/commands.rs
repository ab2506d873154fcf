//! Command buffers, recorded again as far as they were, and the submissions that still wait.

use ash::vk::{self, ObjectType as Type};
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::dispatch::{args, pointer, pointer_mut};
use vkreplay_formats::{Call, Command, Decoder, Id, Record, Value};

use super::objects::Cast;
use crate::driver::Error;
use crate::mentions::needs_of;
use crate::plan::{Need, Plan};
use crate::script::Script;
use crate::tracker::Tracker;
use crate::tracker::objects::{Key, may_die_after_recording};
use crate::tracker::recording::{Recording, Stage};
use crate::vulkan::{Port, typed};
use crate::words::set;

/// The command buffers that can be recorded again: nothing that they name is gone or has been recorded anew.
pub struct Usable {
    /// Each comes after those that it executes.
    order: Vec<Id>,
    /// The dead objects that they name, such as pipeline layouts.
    pub dead: FxHashSet<Key>,
    /// The dead objects that a command buffer may name, by their ids of old.
    graves: FxHashMap<Id, Vec<(Key, u64)>>,
}

impl Usable {
    /// The object that an id stood for in a command that was recorded at the time `then`.
    fn key(&self, tracker: &Tracker, id: Id, then: u64) -> Option<Key> {
        let grave = || self.graves.get(&id)?.iter().find(|(born, died)| (*born..*died).contains(&then));
        tracker.objects.key_since(id, then).or_else(|| grave().map(|(key, _)| *key))
    }

    /// The dead objects that a recording names and the command buffers that it executes, if it is usable itself.
    fn examine(&self, tracker: &Tracker, own: Id, recording: &Recording) -> Option<(Vec<Key>, Vec<Id>)> {
        let (mut decoder, mut dead, mut executed, mut is_usable) = (Decoder::default(), Vec::new(), Vec::new(), true);
        for (call, then) in recording.calls() {
            decoder.decode(&call).ok()?.each_handle(&mut |handle| match self.key(tracker, handle.id(), then) {
                Some(key) if !tracker.objects.is_alive(key) => dead.push(key),
                Some(_) if handle.id() != own && handle.object_type() == Some(Type::COMMAND_BUFFER) => {
                    let span = tracker.recordings.get(&handle.id()).and_then(Recording::span);
                    is_usable &= span.is_some_and(|(_, ended)| ended <= then);
                    executed.push(handle.id());
                }
                found => is_usable &= found.is_some(),
            });
        }
        is_usable.then_some((dead, executed))
    }
}

pub fn usable(tracker: &Tracker) -> Usable {
    let mut usable = Usable { order: Vec::new(), dead: FxHashSet::default(), graves: FxHashMap::default() };
    for (key, object) in tracker.objects.iter().filter(|(_, object)| may_die_after_recording(object.ty)) {
        usable.graves.entry(object.id).or_default().extend(object.died.map(|died| (key, died)));
    }
    let mut recordings: Vec<_> = tracker.recordings.iter().filter(|(_, it)| it.stage != Stage::Empty).collect();
    // A command buffer is ended before it is executed, and a tie is with one that is still recording.
    recordings.sort_by_key(|(id, it)| (it.span().map(|(_, ended)| ended), it.stage == Stage::Recording, **id));
    let mut accepted = FxHashSet::default();
    for (id, recording) in recordings {
        let found = usable.examine(tracker, *id, recording);
        if let Some((dead, _)) = found.filter(|(_, executed)| executed.iter().all(|id| accepted.contains(id))) {
            usable.dead.extend(dead);
            usable.order.push(*id);
            accepted.insert(*id);
        }
    }
    usable
}

pub fn record(cast: &Cast<'_>, usable: &Usable, mut script: &mut Script<'_>, plan: &mut Plan) -> Result<(), Error> {
    let (tracker, mut decoder) = (cast.tracker, Decoder::default());
    let accepted: FxHashSet<Id> = usable.order.iter().copied().collect();
    for (key, object) in cast.live().filter(|(_, object)| object.ty == Type::COMMAND_BUFFER) {
        let Some(recording) = tracker.recordings.get(&object.id) else { continue };
        let (device, mut handle) = (cast.id(object.device), u64::from(object.id.0));
        let info = vk::CommandBufferAllocateInfo::default()
            .command_pool(typed(cast.id(object.owner).0.into()))
            .level(vk::CommandBufferLevel::from_raw(recording.is_secondary.into()))
            .command_buffer_count(1);
        script.section(Need::Exists(key));
        let allocation = args(&[device.0.into(), pointer(&info), pointer_mut(&mut handle)]);
        // SAFETY: these are the command's arguments, with room for the one handle.
        unsafe { script.call(device, Command::AllocateCommandBuffers, &allocation) }?;
        for name in &object.calls {
            script.write(Record::Call(Call { words: &cast.renamed(name), ..name.call.call() }))?;
        }
        // It can never be submitted, but the program may go on recording into it.
        if recording.stage == Stage::Recording && !accepted.contains(&object.id) {
            let begin = recording.calls().next().filter(|_| !recording.is_secondary);
            begin.map_or(Ok(()), |(begin, _)| script.write(Record::Call(begin)))?;
        }
    }
    for id in &usable.order {
        let (Some(key), Some(recording)) = (tracker.objects.key(*id), tracker.recordings.get(id)) else { continue };
        script.section(Need::Contents(key));
        let mut needs = FxHashSet::default();
        for (call, then) in recording.calls() {
            let Ok(value) = decoder.decode(&call) else { continue };
            let (find, mut words) = (|id| usable.key(tracker, id, then), call.words.to_vec());
            value.each_handle(&mut |handle| set(&mut words, handle, cast.id(find(handle.id()).unwrap_or(0)).0));
            needs_of(call.command, value, &plan.buffers, find, |need| _ = needs.insert(need));
            script.write(Record::Call(Call { words: &words, ..call }))?;
        }
        plan.edges.entry(Need::Contents(key)).or_default().extend(needs);
    }
    Ok(())
}

pub fn submit_backlog(tracker: &Tracker, mut script: &mut Script<'_>, plan: &mut Plan) -> Result<(), Error> {
    let (mut decoder, mut needs) = (Decoder::default(), Vec::new());
    script.section(Need::Always);
    for submission in tracker.backlog.held().map(|batch| &batch.call) {
        let value: Value<'_> = decoder.decode(&submission.call()).map_err(std::io::Error::other)?;
        needs_of(submission.command, value, &plan.buffers, |id| tracker.objects.key(id), |need| needs.push(need));
        script.write(Record::Call(submission.call()))?;
    }
    plan.edges.entry(Need::Always).or_default().extend(needs);
    Ok(())
}

//! One device as the hooks of sharing see it, and what they tell a replay.

use std::sync::Arc;

use ash::vk::{self, Handle};
use vkreplay_formats::typed::{Issuer, Outgoing};
use vkreplay_state::sharing::MISSED_TAG;

use crate::context::Context;
use crate::layer_data::LayerData;
use crate::locks::{Locked, lock};
use crate::log::say;
use crate::memory::Memory;
use crate::notes::Note;
use crate::shared_objects::{SharedObjects, State};
use crate::thread::Thread;

#[derive(Clone, Copy)]
pub struct Shared<'a> {
    pub context: &'a Context,
    pub memory: &'a Memory,
    pub objects: &'a SharedObjects,
}

/// The devices of the process that have shared something.
pub fn sharing_devices() -> impl Iterator<Item = Arc<LayerData>> {
    LayerData::all().filter(|data| objects_of(data).is_some_and(SharedObjects::is_in_use))
}

fn objects_of(data: &LayerData) -> Option<&SharedObjects> {
    data.device.as_ref()?.shared.as_ref()
}

/// Whether a queue waits for a signal from outside, so that no snapshot can be read through it.
pub fn is_any_waiting() -> bool {
    sharing_devices().any(|data| objects_of(&data).is_some_and(SharedObjects::is_waiting))
}

/// Has a replay wait for all work that anything outside can have waited for.
pub fn note_idle(thread: &mut Thread) {
    for context in sharing_devices().map(|data| data.context.clone()) {
        if context.id(context.as_ref().own_device()).is_object() {
            _ = Note(&context, thread).device_wait_idle();
        }
    }
}

impl Shared<'_> {
    pub fn state(&self) -> Locked<'_, State> {
        lock(&self.objects.state)
    }

    /// Tells the user, and every replay, that the trace may lack something that came from outside.
    pub fn miss(&self, state: &mut State, thread: &mut Thread, cause: &str) {
        if self.context.capture.is_recording() && !std::mem::replace(&mut state.has_missed, true) {
            say(format_args!("warning: {cause}, so the trace may lack some of what was written to shared memory"));
            let device = self.context.own_device();
            let tag = vk::DebugUtilsObjectTagInfoEXT { object_type: vk::Device::TYPE, ..Default::default() };
            let tag = vk::DebugUtilsObjectTagInfoEXT { object_handle: device.as_raw(), ..tag }.tag_name(MISSED_TAG);
            _ = Note(self.context, thread).set_debug_utils_object_tag_ext(&tag.tag(cause.as_bytes()));
        }
    }
}

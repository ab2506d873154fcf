//! Calls of the trace that are kept or changed, and calls that are added to it.

use ash::vk::{self, Handle};
use vkreplay_formats::typed::Recorder;
use vkreplay_formats::{Call, Id, Malformed, Record, Value};
use vkreplay_replay::{Error, Replayer, Result};

/// The object that a call is made on, without decoding it. Its id is the first word, whatever the command.
pub(super) fn dispatched_on(call: &Call) -> Id {
    Id(call.words.first().copied().unwrap_or_default())
}

/// The handle that stands for an id in the arguments of [`OwnedCall::added`].
pub(super) fn handle<H: Handle>(id: Id) -> H {
    H::from_raw(id.0.into())
}

/// A call that outlives its record, and can be changed.
#[derive(Clone)]
pub(super) struct OwnedCall {
    call: Call<'static>,
    words: Vec<u32>,
}

impl From<&Call<'_>> for OwnedCall {
    fn from(call: &Call) -> Self {
        Self { call: Call { words: &[], ..*call }, words: call.words.to_vec() }
    }
}

impl OwnedCall {
    /// The command that `record` makes, with the number, the thread and the command buffer of `beside`.
    pub fn added(
        beside: &Call,
        record: impl FnOnce(&mut Recorder, vk::CommandBuffer) -> Result<(), Malformed>,
    ) -> Result<Self> {
        let mut recorder = Recorder::new(Id::NULL);
        record(&mut recorder, handle(dispatched_on(beside)))?;
        let Call { command, words, .. } = recorder.calls().next().ok_or_else(|| Error::invalid("no call is made"))?;
        Ok(Self::from(&Call { command, words, ..*beside }))
    }

    pub fn call(&self) -> Call<'_> {
        Call { words: &self.words, ..self.call }
    }

    pub fn play(&self, replayer: &mut Replayer) -> Result<()> {
        replayer.play(&Record::Call(self.call()))
    }

    /// Makes it a command of another command buffer.
    pub fn move_to(&mut self, commands: Id, thread: u32) {
        self.call.thread = thread;
        self.words.iter_mut().take(1).for_each(|word| *word = commands.0);
    }

    /// `field` is of the call that this one is a copy of. Of a 64-bit field this sets the lower half.
    pub fn set(&mut self, field: Value, word: u32) {
        if let Some(place) = field.position().and_then(|position| self.words.get_mut(position)) {
            *place = word;
        }
    }
}

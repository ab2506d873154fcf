//! Calls of the trace that are kept or changed, and calls that are added to it.

use ash::vk::{self, Handle};
use vkreplay_formats::typed::{Outgoing, Recorder};
use vkreplay_formats::{Call, Id, Malformed, Record, Value};
use vkreplay_replay::{Error, Replayer, Result};

/// The object that a call is made on, without decoding it. Its id is the first word, whatever the command.
pub fn dispatched_on(call: &Call) -> Id {
    Id(call.words.first().copied().unwrap_or_default())
}

/// The handle that stands for an id in the arguments of [`OwnedCall::added`].
pub fn handle<H: Handle>(id: Id) -> H {
    H::from_raw(id.0.into())
}

/// Where changed and added calls go.
pub trait Sink {
    fn take(&mut self, call: &Call) -> Result<()>;
}

impl Sink for Replayer {
    fn take(&mut self, call: &Call) -> Result<()> {
        self.play(&Record::Call(*call))
    }
}

impl Sink for Vec<OwnedCall> {
    fn take(&mut self, call: &Call) -> Result<()> {
        self.push(call.into());
        Ok(())
    }
}

/// Orders all that a command buffer holds so far with all that follows, and may change the layout of an image.
pub fn full_barrier<O: Outgoing>(
    to: O,
    commands: vk::CommandBuffer,
    image: Option<vk::ImageMemoryBarrier>,
) -> Result<(), O::Error> {
    use vk::{AccessFlags as Access, PipelineStageFlags as Stage};
    let (before, after) = (Access::MEMORY_WRITE, Access::MEMORY_READ | Access::MEMORY_WRITE | Access::HOST_READ);
    let memory = vk::MemoryBarrier::default().src_access_mask(before).dst_access_mask(after);
    let image = image.map(|image| vk::ImageMemoryBarrier {
        src_access_mask: before,
        dst_access_mask: after,
        src_queue_family_index: vk::QUEUE_FAMILY_IGNORED,
        dst_queue_family_index: vk::QUEUE_FAMILY_IGNORED,
        ..image
    });
    let (from, until) = (Stage::ALL_COMMANDS, Stage::ALL_COMMANDS | Stage::HOST);
    to.cmd_pipeline_barrier(commands, from, until, Default::default(), &[memory], &[], image.as_slice())
}

/// A call that outlives its record, and can be changed.
#[derive(Clone)]
pub struct OwnedCall {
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

    pub fn command(&self) -> vkreplay_formats::Command {
        self.call.command
    }

    pub fn number(&self) -> u64 {
        self.call.number
    }

    pub fn play(&self, sink: &mut impl Sink) -> Result<()> {
        sink.take(&self.call())
    }

    /// Makes it a command of another command buffer.
    pub fn move_to(&mut self, commands: Id, thread: u32) {
        self.call.thread = thread;
        self.words.iter_mut().take(1).for_each(|word| *word = commands.0);
    }

    pub fn set_long(&mut self, field: Value, long: u64) {
        if let Some(place) = field.position().and_then(|position| self.words.get_mut(position..position + 2)) {
            place.copy_from_slice(&vkreplay_formats::record::halves(long));
        }
    }

    /// `field` is of the call that this one is a copy of. Of a 64-bit field this sets the lower half.
    pub fn set(&mut self, field: Value, word: u32) {
        if let Some(place) = field.position().and_then(|position| self.words.get_mut(position)) {
            *place = word;
        }
    }
}

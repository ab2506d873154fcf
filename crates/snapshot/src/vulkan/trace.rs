//! Writes made-up calls into a trace, with ids for handles, and notes what each is needed for.

use std::sync::Arc;

use ash::vk::{self, Handle};
use vkreplay_formats::codec::encode::{self, Namer};
use vkreplay_formats::codec::liveness::{CLEAR_DEPTH, CLEAR_STENCIL, Fact, Facts, RenderPassFacts};
use vkreplay_formats::codec::raw;
use vkreplay_formats::container::Writer;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::record::MEMORY_WRITE_BYTES;
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{self, Outgoing};
use vkreplay_formats::{Call, Command, Id, Record};

use super::device::{Answer, Destination, Device, OwnBuffer};
use crate::driver::Error;
use crate::need::{Need, Section};
use crate::words::call_of;

pub struct CallWriter<'a> {
    writer: &'a mut Writer,
    pub sections: Vec<Section>,
    /// The id of the next object that a call creates.
    pub next_id: u32,
    answer: Option<Answer>,
    words: Vec<u32>,
}

/// The id that a handle in the trace stands for.
pub fn id_of(handle: impl Handle) -> Id {
    Id(handle.as_raw() as u32)
}

struct Ids;

impl Facts for Ids {
    /// The render passes that a snapshot makes up give their pipelines both kinds of state.
    fn fact(&self, ty: vk::ObjectType, _: u64) -> Fact {
        let pass = || RenderPassFacts { subpasses: vec![(true, true)], clear_words: vec![CLEAR_DEPTH | CLEAR_STENCIL] };
        if ty == vk::ObjectType::RENDER_PASS { Fact::RenderPass(Arc::new(pass())) } else { Fact::None }
    }
}

impl Namer for Ids {
    fn id(&mut self, _: vk::ObjectType, handle: u64) -> Id {
        Id(handle as u32)
    }

    fn output_id(&mut self, _: vk::ObjectType, handle: u64) -> Id {
        Id(handle as u32)
    }
}

impl<'a> CallWriter<'a> {
    pub fn new(writer: &'a mut Writer, next_id: u32) -> Self {
        let sections = vec![Section { need: Need::Always, records: 0, upload: None }];
        Self { writer, sections, next_id, answer: None, words: Vec::new() }
    }

    pub fn fresh_id(&mut self) -> Id {
        self.next_id += 1;
        Id(self.next_id - 1)
    }

    pub fn write(&mut self, record: Record<'_>) -> Result<(), Error> {
        self.sections.last_mut().into_iter().for_each(|section| section.records += 1);
        Ok(self.writer.write(record)?)
    }

    /// Fills in the outputs of a call, and gives its return value.
    ///
    /// # Safety
    /// `args` must be valid for the command.
    unsafe fn fill_in(&mut self, command: Command, args: &Args) -> u64 {
        use typed::Call::*;
        // SAFETY: the arguments are the command's, so each output leads to room for at least one of its type.
        unsafe {
            match (typed::Call::native(command, args), self.answer.take()) {
                (GetBufferMemoryRequirements(it), Some(Answer::Requirements(needs))) => {
                    *it.memory_requirements_ptr() = needs
                }
                (GetImageMemoryRequirements(it), Some(Answer::Requirements(needs))) => {
                    *it.memory_requirements_ptr() = needs
                }
                (AcquireNextImageKHR(it), Some(Answer::ImageIndex(index))) => *it.image_index_ptr() = index,
                (_, Some(Answer::Address(address))) => return address,
                (call, answer) => {
                    let (Class::Create, [output]) = (command.def().class, command.def().outputs) else { return 0 };
                    let id = if let Some(Answer::Object(id)) = answer { id } else { self.fresh_id() };
                    match call {
                        // The only handle here that is as wide as a pointer.
                        AllocateCommandBuffers(it) => *it.command_buffers_ptr() = Handle::from_raw(id.0.into()),
                        _ => *raw::read::<*mut u64>(args.as_ptr().cast(), output.offset) = id.0.into(),
                    }
                }
            }
        }
        0
    }
}

impl Destination for &mut CallWriter<'_> {
    fn handle(&self, _: vk::ObjectType, id: Id) -> u64 {
        id.0.into()
    }

    /// A creation makes one object. What only tells replay something, such as a query, is written as an implied call.
    unsafe fn call(&mut self, _: Id, command: Command, args: &Args) -> Result<u64, Error> {
        let mut words = std::mem::take(&mut self.words);
        words.clear();
        // SAFETY: these functions ask only that the arguments are valid for the command, as this one does.
        let returned = unsafe {
            let returned = self.fill_in(command, args);
            encode::call(command, args, returned, &mut Ids, &mut words).map_err(std::io::Error::other)?;
            returned
        };
        let implied = command.def().class == Class::Query || command == Command::SetDebugUtilsObjectTagEXT;
        self.write(Record::Call(Call { implied, ..call_of(command, &words) }))?;
        self.words = words;
        Ok(returned)
    }

    fn answer(&mut self, answer: Answer) {
        self.answer = Some(answer);
    }

    fn section(&mut self, need: Need) {
        if self.sections.last().is_none_or(|last| last.need != need || last.upload.is_some()) {
            self.sections.push(Section { need, records: 0, upload: None });
        }
    }
}

/// A device in the trace.
pub type Out<'a, 'w> = Device<&'a mut CallWriter<'w>>;

impl Out<'_, '_> {
    pub fn write(&mut self, record: Record<'_>) {
        if !self.has_failed() {
            self.destination.write(record).unwrap_or_else(|error| self.fail(error));
        }
    }

    /// A buffer that the trace can write to.
    pub fn mapped_buffer(
        &mut self,
        size: u64,
        usage: vk::BufferUsageFlags,
        mut needs: vk::MemoryRequirements,
    ) -> OwnBuffer {
        let buffer = self.buffer(size, usage, vk::MemoryPropertyFlags::HOST_VISIBLE, &mut needs);
        _ = self.map_memory(buffer.memory, 0, vk::WHOLE_SIZE, vk::MemoryMapFlags::empty());
        buffer
    }

    pub fn write_memory(&mut self, memory: vk::DeviceMemory, offset: u64, bytes: &[u8]) {
        for (bytes, offset) in bytes.chunks(MEMORY_WRITE_BYTES).zip((offset..).step_by(MEMORY_WRITE_BYTES)) {
            self.write(Record::MemoryWrite { memory: id_of(memory), offset, bytes });
        }
    }
}

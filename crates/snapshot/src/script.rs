//! Writes made-up calls into a trace, with ids for handles, and notes what each is needed for.

use std::sync::Arc;

use ash::vk;
use vkreplay_formats::codec::encode::{self, Namer};
use vkreplay_formats::codec::liveness::{CLEAR_DEPTH, CLEAR_STENCIL, Fact, Facts, RenderPassFacts};
use vkreplay_formats::container::Writer;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::record::MEMORY_WRITE_BYTES;
use vkreplay_formats::schema::Class;
use vkreplay_formats::{Call, Command, Id, Record};

use crate::driver::Error;
use crate::plan::{Need, Section};
use crate::vulkan::{Bound, NONE, Port, Vk, call};
use crate::words::call_of;

pub struct Script<'a> {
    writer: &'a mut Writer,
    pub sections: Vec<Section>,
    /// The id of the next object that a call creates.
    pub next_id: u32,
    /// What the next call returns.
    pub answer: u64,
    words: Vec<u32>,
}

/// The render passes that a snapshot makes up give their pipelines both kinds of state.
pub fn made_up_fact(ty: vk::ObjectType) -> Fact {
    let pass = || RenderPassFacts { subpasses: vec![(true, true)], clear_words: vec![CLEAR_DEPTH | CLEAR_STENCIL] };
    if ty == vk::ObjectType::RENDER_PASS { Fact::RenderPass(Arc::new(pass())) } else { Fact::None }
}

struct Ids;

impl Facts for Ids {
    fn fact(&self, ty: vk::ObjectType, _: u64) -> Fact {
        made_up_fact(ty)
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

impl<'a> Script<'a> {
    pub fn new(writer: &'a mut Writer, next_id: u32) -> Self {
        let sections = vec![Section { need: Need::Always, records: 0, upload: None }];
        Self { writer, sections, next_id, answer: 0, words: Vec::new() }
    }

    pub fn fresh_id(&mut self) -> Id {
        self.next_id += 1;
        Id(self.next_id - 1)
    }

    pub fn write(&mut self, record: Record<'_>) -> Result<(), Error> {
        self.sections.last_mut().into_iter().for_each(|section| section.records += 1);
        Ok(self.writer.write(record)?)
    }
}

impl Port for &mut Script<'_> {
    fn handle(&self, _: vk::ObjectType, id: Id) -> u64 {
        id.0.into()
    }

    /// A creation that finds null in its one output gets a fresh id there. A query is written as an implied call.
    unsafe fn call(&mut self, _: Id, command: Command, args: &Args) -> Result<u64, Error> {
        let (def, answer, mut words) =
            (command.def(), std::mem::take(&mut self.answer), std::mem::take(&mut self.words));
        words.clear();
        // SAFETY: the arguments are valid for the command, so a creation's output leads to a handle.
        let encoded = unsafe {
            if let (Class::Create, [output]) = (def.class, def.outputs) {
                let handle = &mut *(args[usize::from(output.offset) / 8] as *mut u64);
                if *handle == 0 {
                    *handle = self.fresh_id().0.into();
                }
            }
            encode::call(command, args, answer, &mut Ids, &mut words)
        };
        encoded.map_err(std::io::Error::other)?;
        self.write(Record::Call(Call { implied: def.class == Class::Query, ..call_of(command, &words) }))?;
        self.words = words;
        Ok(answer)
    }

    fn section(&mut self, need: Need) {
        if self.sections.last().is_none_or(|last| last.need != need || last.upload.is_some()) {
            self.sections.push(Section { need, records: 0, upload: None });
        }
    }
}

/// A device in the trace.
pub type Out<'a, 'w> = Vk<&'a mut Script<'w>>;

impl Out<'_, '_> {
    pub fn write(&mut self, record: Record<'_>) {
        if !self.has_failed() {
            self.port.write(record).unwrap_or_else(|error| self.fail(error));
        }
    }

    /// A buffer that the trace can write to.
    pub fn mapped_buffer(
        &mut self,
        size: u64,
        usage: vk::BufferUsageFlags,
        mut needs: vk::MemoryRequirements,
    ) -> Bound {
        let buffer = self.buffer(size, usage, vk::MemoryPropertyFlags::HOST_VISIBLE, &mut needs);
        call!(self, MapMemory, self.device, buffer.memory, NONE, vk::WHOLE_SIZE, NONE, &mut 0u64);
        buffer
    }

    pub fn write_memory(&mut self, memory: u64, offset: u64, bytes: &[u8]) {
        for (bytes, offset) in bytes.chunks(MEMORY_WRITE_BYTES).zip((offset..).step_by(MEMORY_WRITE_BYTES)) {
            self.write(Record::MemoryWrite { memory: Id(memory as u32), offset, bytes });
        }
    }
}

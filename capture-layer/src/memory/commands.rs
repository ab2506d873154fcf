//! Notes in its command buffer's recording what each command can write to host-visible memory.

use std::sync::atomic::Ordering;

use ash::vk::{self, Handle};
use vkreplay_formats::Id;
use vkreplay_formats::typed::{Call, Native, view};
use vkreplay_state::effects::{self, Contents, Effect, Kinds, ResultCopy, TexelCopy};

use super::device::Memory;
use crate::arguments::dispatchable;
use crate::device_writes::recording::{BindPoint, Recording, Target};
use crate::device_writes::stores;

/// Barriers and render passes, which come often, are not gone through.
const NOTED: Kinds = Kinds::WRITES_BUFFER
    .union(Kinds::WRITES_ADDRESS)
    .union(Kinds::WRITES_IMAGE)
    .union(Kinds::WRITES_OBJECT)
    .union(Kinds::SETS_EVENT)
    .union(Kinds::WRITES_QUERIES)
    .union(Kinds::EXECUTES)
    .union(Kinds::RUNS_SHADERS);

impl Memory {
    /// That of a command buffer which the call at hand submits or executes.
    pub(super) fn finished_recording(&self, commands: vk::CommandBuffer) -> Option<&Recording> {
        // SAFETY: slots are never freed, and Vulkan lets no thread record into a command buffer that is used so.
        unsafe { self.context.capture.objects.recording(self.context.id(commands)).as_ref() }
    }

    /// Keeps in a pool's word how many values each of its queries has, or zero if that is not known.
    pub(super) fn note_query_pool(&self, made: view::CreateQueryPool<Native<'_>>) {
        let values = effects::values_of_query(made.create_info()).unwrap_or(0);
        self.context.slot(made.query_pool()).inspect(|slot| slot.word.store(values.into(), Ordering::Relaxed));
    }

    /// The bytes of one query's results.
    pub(super) fn result_size(&self, pool: vk::QueryPool, flags: vk::QueryResultFlags) -> Option<u64> {
        let values = self.context.slot(pool)?.word.load(Ordering::Relaxed) as u32;
        (values > 0).then(|| effects::result_size(values, flags))
    }

    /// For `vkBeginCommandBuffer`, or a command that is recorded.
    #[inline]
    pub(super) fn note_command(&self, call: Call<Native<'_>>) {
        let (context, objects) = (&*self.context, &self.context.capture.objects);
        let commands = vk::CommandBuffer::from_raw(dispatchable(call));
        // SAFETY: slots are never freed, and Vulkan keeps other threads from a command buffer that this one records into.
        let Some(recording) = (unsafe { objects.recording(context.id(commands)).as_mut() }) else { return };
        match call {
            Call::BeginCommandBuffer(_) => recording.begin(self.follows_constants.load(Ordering::Relaxed)),
            Call::CmdBindPipeline(it) => {
                recording.bind(BindPoint::named(it.pipeline_bind_point()), objects.stores(context.id(it.pipeline())));
            }
            Call::CmdBindShadersEXT(it) => {
                for (stage, shader) in it.stages().iter().zip(it.shaders()).filter(|(_, shader)| !shader.is_null()) {
                    recording.bind_shader(stage, objects.stores(context.id(shader)));
                }
            }
            Call::CmdPushConstants(it) => recording.push_constants(it.stage_flags(), it.offset(), it.values()),
            Call::CmdPushConstants2(it) => {
                let info = it.push_constants_info();
                recording.push_constants(info.stage_flags(), info.offset(), info.values());
            }
            Call::CmdPushDataEXT(it) => {
                let info = it.push_data_info();
                recording.push_constants(vk::ShaderStageFlags::ALL, info.offset(), info.data().address());
            }
            _ if effects::kinds(call.command()).intersects(NOTED) => {
                if let Call::CmdExecuteGeneratedCommandsEXT(it) = call {
                    self.note_generated(recording, it.generated_commands_info());
                }
                let mut recorder = Recorder { memory: self, recording, last_image: vk::Image::null() };
                effects::each(call, |effect| recorder.note(effect));
            }
            _ => {}
        }
    }
}

/// What the offsets of a write count from.
#[derive(Clone, Copy)]
enum Base {
    Resource(Id),
    /// Address zero. Which buffer is there is looked up at submission, so that recording takes no lock.
    Addresses,
}

/// Notes the effects of one command.
struct Recorder<'a> {
    memory: &'a Memory,
    recording: &'a mut Recording,
    /// Each region of a copy names it again.
    last_image: vk::Image,
}

impl Recorder<'_> {
    fn note(&mut self, effect: Effect<'_, Native<'_>>) {
        let context = &*self.memory.context;
        match effect {
            Effect::WriteBuffer(write) => {
                let id = context.id(write.buffer);
                if self.memory.is_tracked(id) {
                    self.bytes(Base::Resource(id), write.offset, write.size, &write.contents);
                }
            }
            Effect::WriteAddress(write) => self.bytes(Base::Addresses, write.address, write.size, &write.contents),
            Effect::WriteAnyAddress => self.recording.store(stores::ADDRESS),
            Effect::WriteFromAddress(address) => self.recording.write(Target::Address { address, size: u64::MAX }),
            Effect::WriteImage(image, _) if image != self.last_image => {
                self.last_image = image;
                let id = context.id(image);
                if self.memory.is_tracked(id) && context.image(image).is_none_or(|known| known.is_linear) {
                    self.some_of(id);
                }
            }
            Effect::WriteStructure(structure, _) => self.some_of(context.id(structure)),
            Effect::WriteObject(ty, handle) => self.some_of(context.capture.objects.id(context.scope, ty, handle)),
            Effect::SetEvent(event) => self.recording.mark(event.as_raw(), 0..1),
            Effect::WriteQueries(queries) => self.recording.mark(queries.pool.as_raw(), queries.range),
            Effect::Execute(secondary) => {
                self.memory.finished_recording(secondary).inspect(|secondary| self.recording.execute(secondary));
            }
            Effect::Draw(point) => self.recording.draw(BindPoint::named(point)),
            _ => {}
        }
    }

    fn write(&mut self, base: Base, offset: u64, size: u64, is_certain: bool) {
        self.recording.write(match base {
            Base::Resource(id) => Target::Resource { id, offset, size, is_certain },
            Base::Addresses => Target::Addressed { address: offset, size, is_certain },
        });
    }

    fn some_of(&mut self, id: Id) {
        if self.memory.is_tracked(id) {
            self.write(Base::Resource(id), 0, u64::MAX, false);
        }
    }

    fn bytes(&mut self, base: Base, offset: u64, size: u64, contents: &Contents<'_, Native<'_>>) {
        match contents {
            Contents::Texels(copy) => self.texels(base, offset, copy),
            Contents::QueryResults(copy) => self.query_results(base, offset, size, copy),
            _ => self.write(base, offset, size, contents.is_whole()),
        }
    }

    fn texels(&mut self, base: Base, offset: u64, copy: &TexelCopy<Native<'_>>) {
        let image = self.memory.context.image(copy.image);
        match image.and_then(|image| Some((image, copy.size(image.format, image.layers)?))) {
            Some((image, size)) => {
                self.write(base, offset, size, true);
                // The program may be writing between the rows.
                if copy.has_gaps(image.format, image.layers) {
                    self.write(base, offset, size, false);
                }
            }
            // A swapchain's images are not described, and none has texels of more than 16 bytes.
            None => {
                let [row, rows] = [copy.pitches[0].max(copy.extent.width), copy.pitches[1].max(copy.extent.height)];
                let texels = u64::from(row) * u64::from(rows);
                self.write(base, offset, texels.saturating_mul(u64::from(copy.subresource.layer_count) * 16), false);
            }
        }
    }

    fn query_results(&mut self, base: Base, offset: u64, most: u64, copy: &ResultCopy<Native<'_>>) {
        let count = copy.queries.range.len() as u64;
        match self.memory.result_size(copy.queries.pool, copy.flags) {
            Some(size) if copy.stride == size => self.write(base, offset, count * size, true),
            Some(size) => (0..count).for_each(|index| self.write(base, offset + index * copy.stride, size, true)),
            None => self.write(base, offset, most, false),
        }
    }
}

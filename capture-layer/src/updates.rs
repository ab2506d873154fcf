//! Recording the usual `vkUpdateDescriptorSets`, which a translator calls for each draw, straight into the ring.
//!
//! It writes the words that the encoder would. Anything unusual is left to the general path.

use ash::vk::{self, DescriptorType as Type, Handle};
use vkreplay_formats::record::{halves, head, kind};
use vkreplay_formats::typed::{Element, List, Native, Structure, view};
use vkreplay_formats::{Command, Id, cpu};

use crate::context::Context;
use crate::hot::MOST_WORDS;
use crate::memory::Memory;
use crate::thread::{Target, Thread};

const COMMAND: Command = Command::UpdateDescriptorSets;
/// A few draws' worth of words.
const AHEAD: usize = 256;

/// The part of the room that is not yet written.
struct Words<'a> {
    context: &'a Context,
    room: &'a mut [u32],
    /// The latest write's set, which the next one's often is too.
    set: (vk::DescriptorSet, u32),
}

impl Words<'_> {
    #[inline(always)]
    fn put<const N: usize>(&mut self, words: [u32; N]) -> Option<()> {
        let (front, rest) = std::mem::take(&mut self.room).split_first_chunk_mut()?;
        (*front, self.room) = (words, rest);
        Some(())
    }

    /// `None` for what is no live object, as a handle that Vulkan ignores may be.
    #[inline(always)]
    fn id<H: Handle>(&self, handle: H) -> Option<u32> {
        match handle.as_raw() {
            0 => Some(0),
            raw => self.context.capture.objects.id_unlocked(self.context.scope, H::TYPE, raw).map(|id| id.0),
        }
    }

    #[inline(always)]
    fn write(&mut self, typed: view::WriteDescriptorSet<Native<'_>>) -> Option<()> {
        // Reading a structure whole checks for null once, and not for each member.
        let write = typed.raw();
        let (ty, count) = (write.descriptor_type, write.descriptor_count);
        if write.dst_set != self.set.0 {
            self.set = (write.dst_set, self.id(write.dst_set)?);
            self.context.capture.objects.prefetch_after(Id(self.set.1));
        }
        let set = write.p_next.is_null().then_some(self.set.1)?;
        self.put([set, write.dst_binding, write.dst_array_element, count, ty.as_raw() as u32])?;
        match ty {
            Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE => {
                let infos = typed.image_info();
                self.put([pointer(infos)?])?;
                for info in infos.iter().map(Structure::raw) {
                    let has_sampler = matches!(ty, Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER);
                    let sampler = if has_sampler { self.id(info.sampler)? } else { 0 };
                    self.put(match ty {
                        Type::SAMPLER => [sampler, 0, 0],
                        _ => [sampler, self.id(info.image_view)?, info.image_layout.as_raw() as u32],
                    })?;
                }
                self.put([0; 3])
            }
            Type::UNIFORM_BUFFER
            | Type::STORAGE_BUFFER
            | Type::UNIFORM_BUFFER_DYNAMIC
            | Type::STORAGE_BUFFER_DYNAMIC => {
                let infos = typed.buffer_info();
                self.put([0, pointer(infos)?])?;
                for info in infos.iter().map(Structure::raw) {
                    let ([a, b], [c, d]) = (halves(info.offset), halves(info.range));
                    self.put([self.id(info.buffer)?, a, b, c, d])?;
                }
                self.put([0; 2])
            }
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                let views = typed.texel_buffer_view();
                self.put([0, 0, pointer(views)?])?;
                for view in views {
                    self.put([self.id(view)?])?;
                }
                self.put([0])
            }
            _ => None,
        }
    }
}

/// The word for an array that is not null and is short enough.
#[inline(always)]
fn pointer<T: Element>(array: List<Native<'_>, T>) -> Option<u32> {
    (!array.is_null() && array.len() < MOST_WORDS).then(|| array.len() as u32 + 1)
}

/// The writing thread's core has read the ring last, and taking a step waits until this one has each line back.
#[inline(always)]
fn prepare_for_writing(place: *const u32) {
    (0..5).for_each(|line| cpu::prefetch_for_writing(place.wrapping_add(16 * line)));
}

/// Records the call and has the next layer carry it out; `None`, with neither done, if it is not of the usual form.
#[inline]
pub fn record(
    call: view::UpdateDescriptorSets<Native<'_>>,
    context: &Context,
    memory: &Memory,
    thread: &mut Thread,
) -> Option<()> {
    let writes = (call.descriptor_copy_count() == 0).then(|| call.descriptor_writes())?;
    // If the general path follows, it only marks the same ranges again.
    context.capture.guard(|| {
        memory.mark_update(call);
        Ok(())
    });
    let producer = thread.producer.as_mut().filter(|_| context.capture.is_recording())?;
    let start = producer.room_for_step(MOST_WORDS)?;
    prepare_for_writing(start.wrapping_add(AHEAD));
    // SAFETY: that many words at the ring's head are this thread's alone until it publishes them.
    let (first, room) = unsafe { std::slice::from_raw_parts_mut(start, MOST_WORDS) }.split_first_mut()?;
    let mut words = Words { context, room, set: Default::default() };
    words.put([words.id(call.device())?, writes.len() as u32, pointer(writes)?])?;
    for write in writes {
        words.write(write)?;
    }
    words.put([0, u32::from(!call.descriptor_copies().is_null())])?;
    let length = MOST_WORDS - words.room.len();
    *first = head(kind::call(COMMAND), length - 1);

    producer.enter_driver();
    context.forward(call.into());
    producer.leave_driver();
    if !producer.publish_in_place(length) {
        thread.target = Target::NONE;
    }
    Some(())
}

//! Recording the usual `vkUpdateDescriptorSets`, which a translator calls for each draw, straight into the ring.
//!
//! It writes the words that the encoder would. Anything unusual is left to the general path.

use ash::vk::{self, DescriptorType as Type, Handle};
use vkreplay_formats::codec::raw::slice;
use vkreplay_formats::record::{halves, head, kind};
use vkreplay_formats::{Command, Id};

use crate::hot::{MOST_WORDS, Target};
use crate::intercept::{Call, call_next};
use crate::memory;
use crate::owner::Owner;

const COMMAND: Command = Command::UpdateDescriptorSets;
/// A few draws' worth of words.
const AHEAD: usize = 256;

/// The part of the room that is not yet written.
struct Words<'a> {
    owner: &'a Owner,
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
            raw => self.owner.capture.objects.id_unlocked(self.owner.scope, H::TYPE, raw).map(|id| id.0),
        }
    }

    /// # Safety
    /// The write must be valid.
    #[inline(always)]
    unsafe fn write(&mut self, write: &vk::WriteDescriptorSet<'_>) -> Option<()> {
        let (ty, count) = (write.descriptor_type, write.descriptor_count);
        if write.dst_set != self.set.0 {
            self.set = (write.dst_set, self.id(write.dst_set)?);
            self.owner.capture.objects.prefetch_after(Id(self.set.1));
        }
        let set = write.p_next.is_null().then_some(self.set.1)?;
        self.put([set, write.dst_binding, write.dst_array_element, count, ty.as_raw() as u32])?;
        match ty {
            Type::SAMPLER | Type::COMBINED_IMAGE_SAMPLER | Type::SAMPLED_IMAGE | Type::STORAGE_IMAGE => {
                self.put([pointer(write.p_image_info, count)?])?;
                // SAFETY: the type selects this array, which has `count` elements.
                for info in unsafe { slice(write.p_image_info, count) } {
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
                self.put([0, pointer(write.p_buffer_info, count)?])?;
                // SAFETY: the type selects this array, which has `count` elements.
                for info in unsafe { slice(write.p_buffer_info, count) } {
                    let ([a, b], [c, d]) = (halves(info.offset), halves(info.range));
                    self.put([self.id(info.buffer)?, a, b, c, d])?;
                }
                self.put([0; 2])
            }
            Type::UNIFORM_TEXEL_BUFFER | Type::STORAGE_TEXEL_BUFFER => {
                self.put([0, 0, pointer(write.p_texel_buffer_view, count)?])?;
                // SAFETY: the type selects this array, which has `count` elements.
                for view in unsafe { slice(write.p_texel_buffer_view, count) } {
                    self.put([self.id(*view)?])?;
                }
                self.put([0])
            }
            _ => None,
        }
    }
}

/// The word for an array that is not null, is short enough, and is aligned, which a 32-bit game's need not be.
#[inline(always)]
fn pointer<T>(array: *const T, count: u32) -> Option<u32> {
    (!array.is_null() && array.is_aligned() && (count as usize) < MOST_WORDS).then(|| count + 1)
}

/// The writing thread's core has read the ring last, and taking a step waits until this one has each line back.
#[inline(always)]
fn prepare_for_writing(place: *const u32) {
    for line in (0..5).map(|index| place.wrapping_add(16 * index)) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch accesses nothing, whatever the address, and older processors take this one for a no-op.
        unsafe {
            std::arch::asm!("prefetchw [{}]", in(reg) line, options(nostack, preserves_flags, readonly))
        };
        let _ = line;
    }
}

/// Records the call and has the next layer carry it out; `None`, with neither done, if it is not of the usual form.
///
/// # Safety
/// It must be a `vkUpdateDescriptorSets` with valid arguments.
#[inline]
pub unsafe fn record(call: &mut Call<'_>) -> Option<()> {
    let (owner, args) = (call.owner, call.args);
    let [device, count, writes, 0, copies, ..] = *args else { return None };
    // SAFETY: the command's second and third arguments are its writes.
    let all: &[vk::WriteDescriptorSet<'_>] = unsafe { call.array(1) };
    // SAFETY: the arguments are valid. If the general path follows, it only marks the same ranges again.
    owner.capture.guard(|| unsafe { memory::before(call) });
    let producer = call.thread.producer.as_mut().filter(|_| owner.capture.is_recording())?;
    let start = producer.room_for_step(MOST_WORDS)?;
    prepare_for_writing(start.wrapping_add(AHEAD));
    // SAFETY: that many words at the ring's head are this thread's alone until it publishes them.
    let (first, room) = unsafe { std::slice::from_raw_parts_mut(start, MOST_WORDS) }.split_first_mut()?;
    let mut words = Words { owner, room, set: Default::default() };
    words.put([words.id(vk::Device::from_raw(device))?, count as u32, pointer(writes as *const u8, count as u32)?])?;
    for write in all {
        // SAFETY: the program's writes are valid.
        unsafe { words.write(write) }?;
    }
    words.put([0, u32::from(copies != 0)])?;
    let length = MOST_WORDS - words.room.len();
    *first = head(kind::call(COMMAND), length - 1);

    producer.enter_driver();
    // SAFETY: these are the program's own arguments.
    unsafe { call_next(owner, COMMAND, args) };
    producer.leave_driver();
    if !producer.publish_in_place(length) {
        call.thread.target = Target::NONE;
    }
    Some(())
}

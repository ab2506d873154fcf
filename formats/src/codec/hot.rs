//! Decodes and issues the hottest commands in straight-line code, with no tables and no arena.
//!
//! Anything unusual gives `None` before the driver is called, and the general decoder then deals with the call.

use std::mem::MaybeUninit;

use ash::vk;

use super::native::Resolver;
use super::words::Words;
use crate::dispatch::Function;
use crate::record::Id;
use crate::schema::Command;

const SCRATCH_SLOTS: usize = 64;

/// Issues a [hot](crate::schema::CommandDef::hot) call on `command_buffer`. `words` are those after that argument.
///
/// # Safety
/// `function` must be `command` for that command buffer's device, and the resolver's handles must be that device's.
#[inline(always)]
pub unsafe fn issue(
    command: Command,
    words: &[u32],
    resolver: &impl Resolver,
    function: Function,
    command_buffer: u64,
) -> Option<()> {
    let mut scratch = [MaybeUninit::uninit(); SCRATCH_SLOTS];
    let reader = HotReader { words: Words(words), resolver, scratch: &mut scratch };
    // SAFETY: `function` is this command's and the command buffer is live; the reader checks each array against its count.
    unsafe { crate::generated::hot_replay::issue(command, reader, function, command_buffer as usize) }
}

#[inline(always)]
fn pointer<T>(array: &[T]) -> usize {
    array.as_ptr().expose_provenance()
}

pub struct HotReader<'a, R> {
    words: Words<'a>,
    resolver: &'a R,
    /// Room for the arrays of 64-bit elements, which the words do not align.
    scratch: &'a mut [MaybeUninit<u64>],
}

impl<R: Resolver> HotReader<'_, R> {
    #[inline(always)]
    pub(crate) fn word(&mut self) -> Option<u32> {
        self.words.word().ok()
    }

    #[inline(always)]
    pub(crate) fn long(&mut self) -> Option<u64> {
        self.words.long().ok()
    }

    #[inline(always)]
    pub(crate) fn handle(&mut self, ty: vk::ObjectType) -> Option<u64> {
        match Id(self.word()?) {
            Id::NULL => Some(0),
            id => self.resolver.handle(ty, id),
        }
    }

    #[inline(always)]
    fn array(
        &mut self,
        count: u32,
        nullable: bool,
        elements: impl FnOnce(&mut Self) -> Option<usize>,
    ) -> Option<usize> {
        match self.words.pointer().ok()? {
            None => (nullable || count == 0).then_some(0),
            Some(found) if found == count as usize => elements(self),
            Some(_) => None,
        }
    }

    #[inline(always)]
    fn gather(&mut self, count: u32, mut element: impl FnMut(&mut Self) -> Option<u64>) -> Option<usize> {
        let slots = self.scratch.split_off_mut(..count as usize)?;
        for slot in slots.iter_mut() {
            slot.write(element(self)?);
        }
        Some(pointer(slots))
    }

    #[inline(always)]
    pub(crate) fn bytes(&mut self, count: u32, nullable: bool) -> Option<usize> {
        self.array(count, nullable, |this| Some(pointer(this.words.take(count.div_ceil(4) as usize).ok()?)))
    }

    #[inline(always)]
    pub(crate) fn words(&mut self, count: u32, each: usize, nullable: bool) -> Option<usize> {
        self.array(count, nullable, |this| Some(pointer(this.words.take(count as usize * each).ok()?)))
    }

    #[inline(always)]
    pub(crate) fn longs(&mut self, count: u32, nullable: bool) -> Option<usize> {
        self.array(count, nullable, |this| this.gather(count, Self::long))
    }

    #[inline(always)]
    pub(crate) fn handles(&mut self, ty: vk::ObjectType, count: u32, nullable: bool) -> Option<usize> {
        self.array(
            count,
            nullable,
            #[inline(always)]
            |this| {
                this.gather(
                    count,
                    #[inline(always)]
                    |this| this.handle(ty),
                )
            },
        )
    }

    #[inline(always)]
    pub(crate) fn end(&self) -> Option<()> {
        self.words.end().ok()
    }
}

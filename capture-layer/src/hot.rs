//! Recording the hottest commands: no lock, no table of fields and no copy but the one into the thread's ring.
//!
//! Anything unusual makes [`HotCall::begin`] give `None`, and the call then takes the general path.

use std::sync::atomic::Ordering;

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::container::journal::Order;
use vkreplay_formats::dispatch::Function;
use vkreplay_formats::record::{self, kind};
use vkreplay_formats::{Command, Id};

use crate::memory::Recording;
use crate::objects::{Objects, Scope};
use crate::owner::Owner;
use crate::thread::{Lease, Thread};

/// Longer calls take the general path.
pub const MOST_WORDS: usize = 1024;

/// The command buffer that a thread recorded into last. It holds while no thread takes a step of the journal: freeing
/// the command buffer takes one, and so does recording into it from another thread.
#[derive(Clone, Copy)]
pub struct Target {
    handle: u64,
    id: Id,
    owner: *const Owner,
    recording: *mut Recording,
}

impl Target {
    pub const NONE: Self = Self { handle: 0, id: Id::NULL, owner: std::ptr::null(), recording: std::ptr::null_mut() };

    fn new(owner: &Owner, handle: u64, id: Id) -> Self {
        Self { handle, id, owner, recording: owner.capture.objects.recording(id) }
    }
}

impl Thread {
    /// Makes this thread the one that records into a command buffer, and says how its next record is to be ordered.
    #[inline]
    pub fn aim_at(&mut self, owner: &Owner, command_buffer: u64) -> Order {
        let id = owner.id(vk::CommandBuffer::from_raw(command_buffer));
        let me = std::ptr::from_ref(self) as u64;
        self.target = Target::new(owner, command_buffer, id);
        match self.capture.objects.slot(id) {
            Some(slot) if slot.word.load(Ordering::Relaxed) == me => Order::AfterSteps,
            Some(slot) => {
                slot.word.store(me, Ordering::Relaxed);
                Order::Step
            }
            None => Order::Step,
        }
    }

    /// Turns to another command buffer that this thread was the last to record into.
    ///
    /// # Safety
    /// The command buffer must be live.
    #[cold]
    unsafe fn turn_to(&mut self, command_buffer: u64) -> Option<()> {
        // SAFETY: the caller's promise.
        let owner = unsafe { Owner::of(command_buffer) }.filter(|owner| !owner.capture.is_absent())?;
        let id = owner.id(vk::CommandBuffer::from_raw(command_buffer));
        let is_mine = self.capture.objects.slot(id)?.word.load(Ordering::Relaxed) == std::ptr::from_ref(self) as u64;
        is_mine.then(|| self.target = Target::new(owner, command_buffer, id))
    }
}

/// A record being written at the head of the thread's ring.
///
/// Each method is unsafe for the same reasons: all of them together may write no more words than were asked for, and
/// an array must be null or as long as its count.
pub struct HotCall {
    thread: Lease,
    objects: &'static Objects,
    scope: Scope,
    command: Command,
    function: Function,
    start: *mut u32,
    next: *mut u32,
}

impl HotCall {
    /// Starts a record with room for `words` words after the command buffer.
    #[inline(always)]
    pub unsafe fn begin(command_buffer: u64, command: Command, words: usize) -> Option<Self> {
        let mut thread = Lease::existing().filter(|_| words <= MOST_WORDS)?;
        let start = thread.producer.as_ref()?.room_in_run(2 + words)?;
        // SAFETY: the program is recording into the command buffer, so it and its device are live.
        unsafe {
            if thread.target.handle != command_buffer {
                thread.turn_to(command_buffer)?;
            }
            let (owner, objects) = (thread.target.owner.as_ref()?, &thread.capture.objects);
            let function = owner.table.get(command)?;
            start.add(1).write(thread.target.id.0);
            Some(Self { thread, objects, scope: owner.scope, command, function, start, next: start.add(2) })
        }
    }

    #[inline(always)]
    pub unsafe fn word(&mut self, word: u32) {
        // SAFETY: there is room.
        unsafe {
            self.next.write(word);
            self.next = self.next.add(1);
        }
    }

    #[inline(always)]
    pub unsafe fn long(&mut self, long: u64) {
        // SAFETY: there is room.
        record::halves(long).into_iter().for_each(|half| unsafe { self.word(half) });
    }

    #[inline(always)]
    pub unsafe fn handle(&mut self, ty: ObjectType, handle: u64) {
        let id = if handle == 0 { Id::NULL } else { self.objects.id(self.scope, ty, handle) };
        // SAFETY: there is room.
        unsafe { self.word(id.0) };
    }

    /// Writes a pointer's word, and gives the number of elements to write after it.
    #[inline(always)]
    unsafe fn pointer(&mut self, array: u64, count: u32) -> usize {
        // SAFETY: there is room.
        unsafe { self.word(if array == 0 { 0 } else { count + 1 }) };
        if array == 0 { 0 } else { count as usize }
    }

    #[inline(always)]
    unsafe fn copy(&mut self, from: u64, bytes: usize) {
        // SAFETY: there is room for the bytes and their padding, and the source is as long.
        unsafe {
            match bytes {
                0 => return,
                4 => self.next.write((from as *const u32).read_unaligned()),
                16 => self.next.cast::<[u32; 4]>().write((from as *const [u32; 4]).read_unaligned()),
                _ => {
                    self.next.add((bytes - 1) / 4).write(0);
                    self.next.cast::<u8>().copy_from_nonoverlapping(from as *const u8, bytes);
                }
            }
            self.next = self.next.add(bytes.div_ceil(4));
        }
    }

    #[inline(always)]
    pub unsafe fn bytes(&mut self, array: u64, count: u32) {
        // SAFETY: as for every method.
        unsafe {
            let count = self.pointer(array, count);
            self.copy(array, count);
        }
    }

    #[inline(always)]
    pub unsafe fn words(&mut self, array: u64, count: u32, each: usize) {
        // SAFETY: as for every method.
        unsafe {
            let count = self.pointer(array, count);
            self.copy(array, count * each * 4);
        }
    }

    #[inline(always)]
    pub unsafe fn handles(&mut self, ty: ObjectType, array: u64, count: u32) {
        // SAFETY: as for every method.
        unsafe {
            for index in 0..self.pointer(array, count) {
                self.handle(ty, (array as *const u64).add(index).read_unaligned());
            }
        }
    }

    #[inline(always)]
    fn length(&self) -> usize {
        (self.next.addr() - self.start.addr()) / 4
    }

    /// Completes the record where a crash in the driver will find it, and gives the next layer's function.
    #[inline(always)]
    pub unsafe fn enter_driver(&mut self) -> Function {
        // SAFETY: the first word of the room is the record's head.
        unsafe { self.start.write(record::head(kind::call(self.command), self.length() - 1)) };
        // SAFETY: the words after the command buffer have been written, and this thread is recording into that.
        unsafe {
            if let Some(recording) = self.thread.target.recording.as_mut() {
                let words = std::slice::from_raw_parts(self.start.add(2), self.length() - 2);
                recording.note_hot(self.objects, self.command, words);
            }
        }
        if let Some(producer) = &self.thread.producer {
            producer.enter_driver();
        }
        self.function
    }

    #[inline(always)]
    pub fn end(mut self) {
        let length = self.length();
        if let Some(producer) = &mut self.thread.producer {
            producer.advance(length);
            producer.leave_driver();
        }
    }
}

//! Recording the hottest commands: no lock, no table of fields and no copy but the one into the thread's ring.
//!
//! Anything unusual makes [`HotCall::begin`] give `None`, and the call then takes the general path.

use std::sync::atomic::Ordering;

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::dispatch::Function;
use vkreplay_formats::record::{self, kind};
use vkreplay_formats::{Command, Id};

use crate::device_writes::recording::{BindPoint, Recording};
use crate::layer_data::LayerData;
use crate::objects::{Objects, Scope};
use crate::thread::{Lease, Target, Thread};

/// Longer calls take the general path.
pub const MOST_WORDS: usize = 1024;

/// Turns to another command buffer that this thread was the last to record into.
///
/// # Safety
/// The command buffer must be live.
#[cold]
unsafe fn turn_to(thread: &mut Thread, command_buffer: u64) -> Option<()> {
    // SAFETY: the command buffer is live, and so is its device.
    let context = &unsafe { LayerData::of(command_buffer) }.filter(|data| !data.context.capture.is_absent())?.context;
    let id = context.id(vk::CommandBuffer::from_raw(command_buffer));
    let last_thread = thread.capture.objects.slot(id)?.word.load(Ordering::Relaxed);
    let is_mine = last_thread == std::ptr::from_ref(thread).addr() as u64;
    is_mine.then(|| thread.target = Target::new(context, command_buffer, id))
}

/// Notes what a command can write, from the words of its record after the command buffer. It has no typed view, as
/// its arguments are never stored in slots.
#[inline(always)]
fn note(recording: &mut Recording, objects: &Objects, command: Command, words: &[u32]) {
    match (command, words) {
        (Command::CmdBindPipeline, &[point, pipeline]) => {
            let point = BindPoint::named(vk::PipelineBindPoint::from_raw(point as i32));
            recording.bind(point, objects.stores(Id(pipeline)));
        }
        (Command::CmdPushConstants, [_, stages, offset, _, _, values @ ..]) => {
            recording.push_constants(vk::ShaderStageFlags::from_raw(*stages), *offset, bytemuck::cast_slice(values));
        }
        _ => BindPoint::of(command).into_iter().for_each(|point| recording.draw(point)),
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
                turn_to(&mut thread, command_buffer)?;
            }
            let (context, objects) = (thread.target.context.as_ref()?, &thread.capture.objects);
            let function = context.table.get(command)?;
            start.add(1).write(thread.target.id.0);
            Some(Self { thread, objects, scope: context.scope, command, function, start, next: start.add(2) })
        }
    }

    #[inline(always)]
    pub unsafe fn word(&mut self, word: u32) {
        // SAFETY: the room that `begin` found counts these words.
        unsafe {
            self.next.write(word);
            self.next = self.next.add(1);
        }
    }

    #[inline(always)]
    pub unsafe fn long(&mut self, long: u64) {
        // SAFETY: the room that `begin` found counts these words.
        record::halves(long).into_iter().for_each(|half| unsafe { self.word(half) });
    }

    #[inline(always)]
    pub unsafe fn handle(&mut self, ty: ObjectType, handle: u64) {
        let id = if handle == 0 { Id::NULL } else { self.objects.id(self.scope, ty, handle) };
        // SAFETY: the room that `begin` found counts these words.
        unsafe { self.word(id.0) };
    }

    /// Writes a pointer's word, and gives the number of elements to write after it.
    #[inline(always)]
    unsafe fn pointer(&mut self, array: u64, count: u32) -> usize {
        // SAFETY: the room that `begin` found counts these words.
        unsafe { self.word(if array == 0 { 0 } else { count + 1 }) };
        if array == 0 { 0 } else { count as usize }
    }

    #[inline(always)]
    unsafe fn copy(&mut self, from: u64, bytes: usize) {
        // SAFETY: there is room for the bytes and their padding, and the source is as long.
        unsafe {
            match bytes {
                0 => return,
                4 => self.next.write((from as usize as *const u32).read_unaligned()),
                16 => self.next.cast::<[u32; 4]>().write((from as usize as *const [u32; 4]).read_unaligned()),
                _ => {
                    self.next.add((bytes - 1) / 4).write(0);
                    self.next.cast::<u8>().copy_from_nonoverlapping(from as usize as *const u8, bytes);
                }
            }
            self.next = self.next.add(bytes.div_ceil(4));
        }
    }

    #[inline(always)]
    pub unsafe fn bytes(&mut self, array: u64, count: u32) {
        // SAFETY: the array is null or has `count` bytes, and the room that `begin` found counts them.
        unsafe {
            let count = self.pointer(array, count);
            self.copy(array, count);
        }
    }

    #[inline(always)]
    pub unsafe fn words(&mut self, array: u64, count: u32, each: usize) {
        // SAFETY: the array is null or has `count` elements, and the room that `begin` found counts them.
        unsafe {
            let count = self.pointer(array, count);
            self.copy(array, count * each * 4);
        }
    }

    #[inline(always)]
    pub unsafe fn handles(&mut self, ty: ObjectType, array: u64, count: u32) {
        // SAFETY: the array is null or has `count` elements, and the room that `begin` found counts them.
        unsafe {
            for index in 0..self.pointer(array, count) {
                self.handle(ty, (array as usize as *const u64).add(index).read_unaligned());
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
        // SAFETY: the first word of the room is the record's head and all the others have been written. Vulkan keeps
        // other threads from the command buffer, and so from its recording.
        unsafe {
            self.start.write(record::head(kind::call(self.command), self.length() - 1));
            if let Some(recording) = self.thread.target.recording.as_mut() {
                let words = std::slice::from_raw_parts(self.start.add(2), self.length() - 2);
                note(recording, self.objects, self.command, words);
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

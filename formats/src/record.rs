//! The records that a trace is a row of.
//!
//! Each starts with a word: the payload's length in words in the upper half, the kind and its flags in the lower.

use std::collections::HashMap;

use ash::vk;

use crate::schema::{COMMANDS, Command};
use crate::{Error, Malformed, limits};

/// An object of any type. An id is used again after its object is destroyed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub u32);

impl Id {
    pub const NULL: Self = Self(0);
    /// The program passed a handle that was not a live object.
    pub const INVALID: Self = Self(u32::MAX);

    pub fn is_object(self) -> bool {
        self != Self::NULL && self != Self::INVALID
    }
}

/// The lower half of a record's first word.
pub mod kind {
    use crate::Command;

    pub const THREAD: u32 = 1;
    pub const PREFIX: u32 = 2;
    pub const OUTCOME: u32 = 3;
    pub const FRAME_END: u32 = 4;
    pub const MEMORY_WRITE: u32 = 5;
    pub const SNAPSHOT_END: u32 = 6;
    pub const MEMORY_ALIAS: u32 = 7;
    /// Only in a ring: the place in the trace of what follows.
    pub const ORDER: u32 = 30;
    /// Only in a ring: the unused words before it wraps.
    pub const PADDING: u32 = 31;
    /// A call's kind is this plus its index in the header's table.
    pub const FIRST_CALL: u32 = 32;
    pub const MASK: u32 = (1 << 13) - 1;

    /// The call never returned, so it has only its inputs.
    pub const UNRETURNED: u32 = 1 << 13;
    /// The layer made the call, to note what the device answers.
    pub const IMPLIED: u32 = 1 << 14;
    /// The call's first words are in its thread's prefixes.
    pub const CONTINUED: u32 = 1 << 15;

    #[inline(always)]
    pub const fn call(command: Command) -> u32 {
        FIRST_CALL + command as u32
    }
}

#[inline(always)]
pub const fn head(kind: u32, payload_words: usize) -> u32 {
    (payload_words as u32) << 16 | kind
}

/// The words of the record that starts with `head`, that one included.
#[inline(always)]
pub const fn length(head: u32) -> usize {
    1 + (head >> 16) as usize
}

#[inline(always)]
pub const fn long(low: u32, high: u32) -> u64 {
    (high as u64) << 32 | low as u64
}

#[inline(always)]
pub const fn halves(value: u64) -> [u32; 2] {
    [value as u32, (value >> 32) as u32]
}

/// Appends bytes, padded with zeros to a whole word.
pub fn push_bytes(words: &mut Vec<u32>, bytes: &[u8]) {
    let start = words.len();
    words.resize(start + bytes.len().div_ceil(4), 0);
    bytemuck::cast_slice_mut(&mut words[start..])[..bytes.len()].copy_from_slice(bytes);
}

/// The most bytes in one [`Record::MemoryWrite`].
pub const MEMORY_WRITE_BYTES: usize = 128 << 10;

/// The words of a [`Record::MemoryWrite`] that come before its bytes.
pub fn memory_write_head(memory: Id, offset: u64, bytes: usize) -> [u32; 4] {
    let [low, high] = halves(offset);
    [memory.0, low, high, bytes as u32]
}

/// Bytes of a new allocation that are those of a live one too, as both are the same memory of the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryAlias {
    /// The allocation that was just made.
    pub memory: Id,
    pub offset: u64,
    pub other: Id,
    pub other_offset: u64,
    pub size: u64,
}

impl MemoryAlias {
    pub(crate) fn to_words(self) -> [u32; 8] {
        let [offset, other, size] = [self.offset, self.other_offset, self.size].map(halves);
        [self.memory.0, offset[0], offset[1], self.other.0, other[0], other[1], size[0], size[1]]
    }

    fn from_words(words: &[u32; 8]) -> Self {
        let [offset, other_offset, size] = [1, 4, 6].map(|at| long(words[at], words[at + 1]));
        Self { memory: Id(words[0]), offset, other: Id(words[3]), other_offset, size }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Call<'a> {
    pub command: Command,
    /// Counts from 1. An implied call has the number of the call before it.
    pub number: u64,
    pub thread: u32,
    /// Made by the layer, not by the program, to note what the capturing device answers.
    pub implied: bool,
    /// False when the process ended inside the call, which then has no result and no outputs.
    pub returned: bool,
    pub words: &'a [u32],
}

#[derive(Clone, Copy, Debug)]
pub enum Record<'a> {
    Call(Call<'a>),
    /// The host changed these bytes of an allocation.
    MemoryWrite {
        memory: Id,
        offset: u64,
        bytes: &'a [u8],
    },
    MemoryAlias(MemoryAlias),
    /// The present or frame boundary before this ended a frame.
    FrameEnd(Pictures<'a>),
    /// What became of an [early](crate::schema::Class::Early) call that did not succeed; `None` if it never returned.
    Outcome {
        call: u64,
        command: Command,
        result: Option<vk::Result>,
    },
    /// The calls so far only rebuilt the state at the start of the first frame.
    SnapshotEnd,
}

/// A picture that a frame shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Picture {
    /// The swapchain image, or the image of a frame boundary.
    pub image: Id,
    pub width: u32,
    pub height: u32,
    /// See [`hash`](crate::picture::hash).
    pub hash: u64,
}

impl Picture {
    const WORDS: usize = 5;

    pub fn to_words(self) -> [u32; Self::WORDS] {
        [self.image.0, self.width, self.height, self.hash as u32, (self.hash >> 32) as u32]
    }

    fn from_words(&[image, width, height, low, high]: &[u32; Self::WORDS]) -> Self {
        Self { image: Id(image), width, height, hash: long(low, high) }
    }
}

/// The pictures of a frame. Empty unless the capture hashed them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pictures<'a>(pub &'a [u32]);

impl<'a> Pictures<'a> {
    pub fn iter(self) -> impl Iterator<Item = Picture> + 'a {
        self.0.as_chunks().0.iter().map(Picture::from_words)
    }
}

/// Turns raw records into [`Record`]s, keeping count of threads, calls and frames.
pub struct Parser {
    /// The trace's table, with the names that this version does not know.
    commands: Vec<Result<Command, Box<str>>>,
    pub(crate) thread: u32,
    pub(crate) calls: u64,
    pub(crate) frames: u64,
    /// The current thread's latest call, and the other threads'.
    latest: Option<(u64, Command)>,
    latest_elsewhere: HashMap<u32, Option<(u64, Command)>>,
    prefixes: HashMap<u32, Vec<u32>>,
    prefix_words: usize,
    joined: Vec<u32>,
}

impl Default for Parser {
    /// For records that this version wrote.
    fn default() -> Self {
        Self::new(COMMANDS.iter().map(|def| def.name))
    }
}

impl Parser {
    pub fn new<'n>(names: impl Iterator<Item = &'n str>) -> Self {
        Self {
            commands: names.map(|name| Command::named(name).ok_or_else(|| name.into())).collect(),
            thread: 0,
            calls: 0,
            frames: 0,
            latest: None,
            latest_elsewhere: HashMap::new(),
            prefixes: HashMap::new(),
            prefix_words: 0,
            joined: Vec::new(),
        }
    }

    pub fn malformed(&self, cause: Malformed) -> Error {
        Error::Malformed { call: self.calls, frame: self.frames + 1, cause }
    }

    /// Takes the first record off `words`: its kind with flags, and its payload.
    #[inline(always)]
    pub fn split<'a>(&self, words: &mut &'a [u32]) -> Result<(u32, &'a [u32]), Error> {
        match words.first().and_then(|head| words.split_at_checked(length(*head))) {
            Some(([head, payload @ ..], rest)) => {
                *words = rest;
                Ok((head & 0xFFFF, payload))
            }
            _ => Err(self.malformed(Malformed::Short)),
        }
    }

    /// Takes in a record that only steers the parser; false for every other kind.
    #[inline(always)]
    pub fn absorb(&mut self, kind: u32, payload: &[u32]) -> Result<bool, Error> {
        if kind > kind::PREFIX { Ok(false) } else { self.steer(kind, payload).map(|()| true) }
    }

    fn steer(&mut self, kind: u32, payload: &[u32]) -> Result<(), Error> {
        match (kind, payload) {
            (kind::THREAD, &[thread]) if thread < limits::THREADS => {
                self.latest_elsewhere.insert(self.thread, self.latest);
                self.latest = self.latest_elsewhere.get(&thread).copied().flatten();
                self.thread = thread;
            }
            (kind::THREAD, _) => return Err(self.malformed(Malformed::Limit("threads"))),
            (kind::PREFIX, _) if (self.prefix_words + payload.len()) * 4 <= limits::CALL_BYTES => {
                self.prefix_words += payload.len();
                self.prefixes.entry(self.thread).or_default().extend_from_slice(payload);
            }
            (kind::PREFIX, _) => return Err(self.malformed(Malformed::Limit("the size of a call"))),
            _ => return Err(self.malformed(Malformed::Kind(kind))),
        }
        Ok(())
    }

    /// Reads a record that [`Parser::absorb`] did not take.
    #[inline(always)]
    pub fn record<'a>(&'a mut self, kind: u32, payload: &'a [u32]) -> Result<Record<'a>, Error> {
        let index = (kind & kind::MASK).wrapping_sub(kind::FIRST_CALL) as usize;
        let Some(&Ok(command)) = self.commands.get(index) else { return self.other_record(kind, index, payload) };
        let implied = kind & kind::IMPLIED != 0;
        if !implied {
            self.calls += 1;
            self.latest = Some((self.calls, command));
        }
        let (number, thread, returned) = (self.calls, self.thread, kind & kind::UNRETURNED == 0);
        let words = if kind & kind::CONTINUED == 0 { payload } else { self.join(payload) };
        Ok(Record::Call(Call { command, number, thread, implied, returned, words }))
    }

    /// Takes calls that have no flags off `words` for as long as `take` accepts them. Nearly all records are such, and
    /// a loop that makes no [`Record`] of them keeps them in registers.
    #[inline(always)]
    pub fn take_plain_calls<'a>(&mut self, words: &mut &'a [u32], mut take: impl FnMut(Call<'a>) -> bool) {
        let (mut rest, mut number, mut latest) = (*words, self.calls, None);
        while let Some(([head, payload @ ..], after)) =
            rest.first().and_then(|head| rest.split_at_checked(length(*head)))
            && head & 0xFFFF <= kind::MASK
            && let Some(&Ok(command)) = self.commands.get((head & kind::MASK).wrapping_sub(kind::FIRST_CALL) as usize)
            && take(Call {
                command,
                number: number + 1,
                thread: self.thread,
                implied: false,
                returned: true,
                words: payload,
            })
        {
            (rest, number, latest) = (after, number + 1, Some(command));
        }
        (*words, self.calls) = (rest, number);
        self.latest = latest.map(|command| (number, command)).or(self.latest);
    }

    /// Reads every record of a run of whole ones.
    #[inline]
    pub fn each(&mut self, mut words: &[u32], mut consume: impl FnMut(Record<'_>)) -> Result<(), Error> {
        loop {
            self.take_plain_calls(&mut words, |call| {
                consume(Record::Call(call));
                true
            });
            if words.is_empty() {
                return Ok(());
            }
            let (kind, payload) = self.split(&mut words)?;
            if !self.absorb(kind, payload)? {
                consume(self.record(kind, payload)?);
            }
        }
    }

    /// Whether a call has begun in prefixes and not yet ended.
    pub fn is_inside_call(&self) -> bool {
        self.prefix_words != 0
    }

    /// The threads that are inside a call, with its words so far.
    pub fn prefixes(&self) -> impl Iterator<Item = (u32, &[u32])> {
        self.prefixes.iter().map(|(thread, words)| (*thread, words.as_slice()))
    }

    #[cold]
    fn join(&mut self, payload: &[u32]) -> &[u32] {
        self.joined = self.prefixes.remove(&self.thread).unwrap_or_default();
        self.prefix_words -= self.joined.len();
        self.joined.extend_from_slice(payload);
        &self.joined
    }

    fn other_record<'a>(&mut self, kind: u32, index: usize, payload: &'a [u32]) -> Result<Record<'a>, Error> {
        if let Some(Err(name)) = self.commands.get(index) {
            return Err(Error::UnknownCommand(name.chars().take(100).collect()));
        }
        Ok(match (kind, payload) {
            (kind::MEMORY_WRITE, &[memory, low, high, size, ref data @ ..])
                if size.div_ceil(4) as usize == data.len() =>
            {
                let bytes = &bytemuck::cast_slice(data)[..size as usize];
                Record::MemoryWrite { memory: Id(memory), offset: long(low, high), bytes }
            }
            (kind::FRAME_END, _) if payload.len().is_multiple_of(Picture::WORDS) => {
                self.frames += 1;
                Record::FrameEnd(Pictures(payload))
            }
            (kind::OUTCOME, [] | [_]) => {
                // After a seek the call itself may not have been seen.
                let (call, command) = self.latest.unwrap_or((self.calls, Command::QueueSubmit));
                Record::Outcome { call, command, result: payload.first().map(|raw| vk::Result::from_raw(*raw as i32)) }
            }
            (kind::SNAPSHOT_END, []) => Record::SnapshotEnd,
            (kind::MEMORY_ALIAS, _) => match payload.try_into() {
                Ok(words) => Record::MemoryAlias(MemoryAlias::from_words(words)),
                Err(_) => return Err(self.malformed(Malformed::Short)),
            },
            (kind::OUTCOME..=kind::SNAPSHOT_END, _) => return Err(self.malformed(Malformed::Short)),
            _ => return Err(self.malformed(Malformed::Kind(kind))),
        })
    }
}

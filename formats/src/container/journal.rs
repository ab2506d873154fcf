//! How the program's threads hand records to the one that compresses them.
//!
//! Each thread has a [`Producer`] with a ring of its own. Most calls take a step of one shared counter, which is
//! their place in the trace. Command recording only reads the counter, so it shares no lock and writes no shared
//! cache line. The [`Consumer`] merges the rings. A full ring holds its thread back; nothing is dropped.
//!
//! No order of stores is taken from the processor. A ring's head releases its records and its tail releases their room.
//! A step releases all that its thread did before, `is_stepping` included, to whoever reads that step or a later one.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};

use super::block::ALIAS_VERSION;
use super::merge::{ORDER_HEAD, ORDER_WORDS, Unread, merge};
use super::ring::{CAPACITY, Control, Ring};
use super::writer::TraceFile;
use crate::limits;
use crate::record::{self, Id, MemoryAlias, halves, kind};

/// A producer wakes the consumer each time it has written this many words.
const WAKE_WORDS: u64 = (CAPACITY / 4) as u64;
/// How long a thread with a full ring sleeps between looks.
const STALL: Duration = Duration::from_micros(100);

/// A cache line to itself, as every recording thread reads it all the time.
#[repr(align(128))]
struct Counter(AtomicU64);

pub struct Journal {
    counter: Counter,
    /// Changes when new rings are to go to another place.
    generation: AtomicU64,
    closed: AtomicBool,
    stalled: AtomicBool,
    rings: Mutex<Rings>,
    wake: Sender<()>,
}

#[derive(Default)]
struct Rings {
    file: Option<Arc<TraceFile>>,
    /// Those that the consumer has not yet seen.
    new: Vec<Arc<Ring>>,
    /// Of threads that have ended, with their positions.
    idle: Vec<Cursor>,
    free_threads: Vec<u32>,
    threads: u32,
}

impl Journal {
    pub fn new() -> (Arc<Self>, Consumer) {
        let (wake, woken) = crossbeam_channel::bounded(1);
        let (generation, closed, stalled, rings) = Default::default();
        let journal = Arc::new(Self { counter: Counter(AtomicU64::new(0)), generation, closed, stalled, rings, wake });
        (journal.clone(), Consumer { journal, woken, sources: Vec::new(), next_step: 1 })
    }

    /// From now on threads keep their rings in this file, where they survive a crash, or else in memory.
    pub fn keep_rings_in(&self, file: Option<Arc<TraceFile>>) {
        let mut rings = self.rings();
        rings.file = file;
        let Rings { idle, free_threads, .. } = &mut *rings;
        free_threads.extend(idle.drain(..).map(|cursor| cursor.ring.get(Control::Thread) as u32));
        self.generation.fetch_add(1, Ordering::SeqCst);
    }

    /// Nobody reads any more: producers stop waiting for room.
    pub fn close(&self) {
        self.closed.store(true, Ordering::SeqCst);
    }

    /// The counter's latest step.
    #[inline(always)]
    pub fn step(&self) -> u64 {
        self.counter.0.load(Ordering::Acquire)
    }

    pub fn wake_consumer(&self) {
        let _ = self.wake.try_send(());
    }

    fn rings(&self) -> MutexGuard<'_, Rings> {
        self.rings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn new_cursor(&self, rings: &mut Rings, thread: u32) -> io::Result<Cursor> {
        let in_file = rings.file.as_ref().map(|file| file.add_ring(thread)).transpose()?.flatten();
        let ring = Arc::new(in_file.map_or_else(|| Ring::in_memory(thread), Ok)?);
        rings.new.push(ring.clone());
        Ok(Cursor { ring, position: 0, limit: 0, generation: self.generation.load(Ordering::SeqCst) })
    }

    /// For a thread that has none.
    pub fn producer(self: &Arc<Self>) -> io::Result<Producer> {
        let mut rings = self.rings();
        let cursor = match rings.idle.pop() {
            Some(cursor) => cursor,
            None => {
                let thread = rings.free_threads.pop().unwrap_or(rings.threads);
                if thread >= limits::THREADS {
                    return Err(io::Error::other(format!("more than {} threads call Vulkan", limits::THREADS)));
                }
                rings.threads = rings.threads.max(thread + 1);
                // A thread that was ended inside the driver's `malloc` can never allocate again, and would keep this
                // lock if dropping its producer did.
                let most = rings.threads as usize;
                rings.idle.reserve(most);
                rings.free_threads.reserve(most);
                self.new_cursor(&mut rings, thread)?
            }
        };
        Ok(Producer { journal: self.clone(), cursor, step: u64::MAX, before_locking: || {} })
    }
}

#[derive(Clone)]
struct Cursor {
    ring: Arc<Ring>,
    position: u64,
    /// Up to here there is room, without the ring's end and without a reason to wake the consumer.
    limit: u64,
    generation: u64,
}

/// A record's place among other threads' records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// After everything that any thread has published.
    Step,
    /// After every step so far: enough for recording into a command buffer that this thread recorded into last.
    AfterSteps,
}

/// One thread's end of the journal.
pub struct Producer {
    journal: Arc<Journal>,
    cursor: Cursor,
    /// The step that the ring's latest run comes after.
    step: u64,
    /// Called before it takes a lock or allocates. Up to then its thread may be ended at any instruction, if
    /// [`Producer::abandon_record`] follows.
    pub before_locking: fn(),
}

impl Producer {
    /// Forgets a record that its thread was ended in the middle of. A step that was taken for it is left out.
    pub fn abandon_record(&mut self) {
        (self.cursor.position, self.step) = (self.cursor.ring.get(Control::Head), u64::MAX);
        self.leave_driver();
        self.cursor.ring.is_stepping.store(false, Ordering::Release);
    }

    pub fn thread(&self) -> u32 {
        self.cursor.ring.get(Control::Thread) as u32
    }

    /// Room for a record of up to `words` words, if no thread has taken a step since this one's last record.
    #[inline(always)]
    pub fn room_in_run(&self, words: usize) -> Option<*mut u32> {
        let Cursor { ring, position, limit, .. } = &self.cursor;
        // A step that the program has ordered before this call is seen with any ordering, and nothing else is read.
        (self.step == self.journal.counter.0.load(Ordering::Relaxed) && position + words as u64 <= *limit)
            .then(|| ring.place(*position))
    }

    /// Room for a record of up to `words` words, for [`Producer::publish_in_place`].
    #[inline(always)]
    pub fn room_for_step(&self, words: usize) -> Option<*mut u32> {
        self.has_room(ORDER_WORDS + words).then(|| self.cursor.ring.place(self.cursor.position))
    }

    /// Publishes the record of `words` words in the room from [`Producer::room_for_step`], with a step of its own.
    /// Says whether no other thread has taken one since this thread's last record.
    #[inline]
    pub fn publish_in_place(&mut self, words: usize) -> bool {
        let earlier = self.step;
        self.cursor.ring.shift(self.cursor.position, words, ORDER_WORDS);
        self.begin_run(Order::Step, words);
        self.step == earlier.wrapping_add(1)
    }

    /// Says that the record in the room from [`Producer::room_in_run`] is a call that is now in the driver.
    #[inline(always)]
    pub fn enter_driver(&self) {
        self.cursor.ring.set(Control::InFlight, self.cursor.position + 1);
    }

    #[inline(always)]
    pub fn leave_driver(&self) {
        self.cursor.ring.set(Control::InFlight, 0);
    }

    /// Publishes the words that were written at the ring's head.
    #[inline(always)]
    pub fn advance(&mut self, words: usize) {
        self.cursor.position += words as u64;
        self.cursor.ring.set(Control::Head, self.cursor.position);
        self.cursor.ring.prefetch(self.cursor.position);
    }

    /// The step that this thread's latest record comes after.
    #[inline(always)]
    pub fn step(&self) -> u64 {
        self.step
    }

    /// Publishes the front of a long call as prefixes, and gives the flag for the record of the rest.
    pub fn spill(&mut self, words: &mut Vec<u32>) -> io::Result<u32> {
        if words.len() <= limits::RECORD_WORDS {
            return Ok(0);
        }
        let spilled = words.len() - limits::RECORD_WORDS / 2;
        for piece in words[..spilled].chunks(limits::RECORD_WORDS) {
            self.publish(Order::Step, kind::PREFIX, piece, &[])?;
        }
        *words = words[spilled..].to_vec();
        Ok(kind::CONTINUED)
    }

    /// Leaves a call's inputs where a crash inside the driver will find them, without publishing them.
    pub fn stage(&mut self, kind: u32, inputs: &[u32]) -> io::Result<()> {
        self.make_room(1 + inputs.len())?;
        self.write(self.cursor.position, kind, inputs, &[]);
        self.enter_driver();
        Ok(())
    }

    /// Says that the latest published call is now in the driver.
    pub fn enter_published_call(&self) {
        self.cursor.ring.set(Control::InFlight, u64::MAX);
    }

    /// Publishes a record whose payload is `words` and then `bytes`.
    pub fn publish(&mut self, order: Order, kind: u32, words: &[u32], bytes: &[u8]) -> io::Result<()> {
        let size = 1 + words.len() + bytes.len().div_ceil(4);
        self.make_room(ORDER_WORDS + size)?;
        let position = self.cursor.position;
        if order == Order::AfterSteps && self.journal.step() == self.step {
            self.write(position, kind, words, bytes);
            self.advance(size);
            return Ok(());
        }
        self.write(position + ORDER_WORDS as u64, kind, words, bytes);
        self.begin_run(order, size);
        Ok(())
    }

    /// Publishes a record of `size` words that has been written behind the room for its place in the order.
    #[inline(always)]
    fn begin_run(&mut self, order: Order, size: usize) {
        // The consumer waits at a step until it is published, so nothing slow may come after taking it.
        self.cursor.ring.is_stepping.store(true, Ordering::Relaxed);
        self.step = match order {
            Order::Step => self.journal.counter.0.fetch_add(1, Ordering::AcqRel) + 1,
            Order::AfterSteps => self.journal.step(),
        };
        let [low, high] = halves(2 * self.step + u64::from(order == Order::AfterSteps));
        self.cursor.ring.write(self.cursor.position, bytemuck::cast_slice(&[ORDER_HEAD, low, high]));
        self.advance(ORDER_WORDS + size);
        self.cursor.ring.is_stepping.store(false, Ordering::Release);
    }

    pub fn publish_memory_write(&mut self, memory: Id, offset: u64, bytes: &[u8]) -> io::Result<()> {
        for (index, piece) in bytes.chunks(record::MEMORY_WRITE_BYTES).enumerate() {
            let head =
                record::memory_write_head(memory, offset + (index * record::MEMORY_WRITE_BYTES) as u64, piece.len());
            self.publish(Order::Step, kind::MEMORY_WRITE, &head, piece)?;
        }
        Ok(())
    }

    /// Says that `size` bytes of `memory`, whose allocation was just published, are those of the live `other` too.
    /// It comes before any write to `memory`, once for each allocation that is overlapped.
    pub fn publish_memory_alias(
        &mut self,
        memory: Id,
        offset: u64,
        other: Id,
        other_offset: u64,
        size: u64,
    ) -> io::Result<()> {
        let file = self.journal.rings().file.clone();
        file.map_or(Ok(()), |file| file.raise_version(ALIAS_VERSION))?;
        let alias = MemoryAlias { memory, offset, other, other_offset, size };
        self.publish(Order::Step, kind::MEMORY_ALIAS, &alias.to_words(), &[])
    }

    #[inline]
    fn write(&self, position: u64, kind: u32, words: &[u32], bytes: &[u8]) {
        let (ring, payload) = (&self.cursor.ring, words.len() + bytes.len().div_ceil(4));
        ring.write(position, &record::head(kind, payload).to_le_bytes());
        ring.write(position + 1, bytemuck::cast_slice(words));
        if !bytes.is_empty() {
            ring.write(position + payload as u64, &[0; 4]);
            ring.write(position + 1 + words.len() as u64, bytes);
        }
    }

    #[inline(always)]
    fn is_current(&self) -> bool {
        self.cursor.generation == self.journal.generation.load(Ordering::Relaxed)
    }

    #[inline(always)]
    fn has_room(&self, words: usize) -> bool {
        self.is_current() && self.cursor.position + words as u64 <= self.cursor.limit
    }

    #[inline]
    fn make_room(&mut self, words: usize) -> io::Result<()> {
        if self.has_room(words) { Ok(()) } else { self.refill(words) }
    }

    #[cold]
    fn refill(&mut self, words: usize) -> io::Result<()> {
        (self.before_locking)();
        if !self.is_current() {
            self.cursor = self.journal.new_cursor(&mut self.journal.rings(), self.thread())?;
            self.step = u64::MAX;
        }
        self.journal.wake_consumer();
        let before_end = CAPACITY - self.cursor.position as usize % CAPACITY;
        let padding = if before_end < words { before_end } else { 0 };
        let room_end = loop {
            let room_end = self.cursor.ring.get(Control::Tail) + CAPACITY as u64;
            if self.cursor.position + (padding + words) as u64 <= room_end {
                break room_end;
            }
            if self.journal.closed.load(Ordering::SeqCst) {
                return Err(io::Error::other("the capture has ended"));
            }
            self.journal.stalled.store(true, Ordering::SeqCst);
            self.journal.wake_consumer();
            std::thread::sleep(STALL);
        };
        if padding > 0 {
            self.cursor.ring.write(self.cursor.position, &record::head(kind::PADDING, padding - 1).to_le_bytes());
            self.advance(padding);
        }
        let position = self.cursor.position;
        let ring_end = (position + 1).next_multiple_of(CAPACITY as u64);
        self.cursor.limit = room_end.min(ring_end).min(position + WAKE_WORDS);
        Ok(())
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        let mut rings = self.journal.rings();
        if self.cursor.generation == self.journal.generation.load(Ordering::SeqCst) {
            rings.idle.push(self.cursor.clone());
        } else {
            rings.free_threads.push(self.thread());
        }
    }
}

/// The reading end of the journal.
pub struct Consumer {
    journal: Arc<Journal>,
    woken: Receiver<()>,
    /// Each ring, with the end of what was merged from it.
    sources: Vec<(Arc<Ring>, u64)>,
    next_step: u64,
}

impl Consumer {
    /// Sleeps until a producer has written a good deal or needs room.
    pub fn wait(&self, timeout: Duration) {
        let _ = self.woken.recv_timeout(timeout);
    }

    /// Whether a producer has run out of room since this was last asked.
    pub fn take_stalled(&self) -> bool {
        self.journal.stalled.swap(false, Ordering::SeqCst)
    }

    /// The latest step that was handed on.
    pub fn step(&self) -> u64 {
        self.next_step - 1
    }

    /// Hands on the runs of records up to `last_step` with their threads, in order, until `emit` returns false.
    pub fn merge(&mut self, last_step: u64, mut emit: impl FnMut(u32, &[u32]) -> bool) {
        // The counter is read before the rings, so all that came before a step is visible once the step is due.
        let last_step = last_step.min(self.journal.step());
        self.sources.extend(self.journal.rings().new.drain(..).map(|ring| (ring, 0)));
        // Then every step up to the last is in a ring by now, or its thread was ended and it never will be.
        let is_settled = self.sources.iter().all(|(ring, _)| !ring.is_stepping.load(Ordering::Acquire));
        let unread = self.sources.iter();
        let mut unread: Vec<Unread> = unread
            .map(|(ring, read)| Unread {
                thread: ring.get(Control::Thread) as u32,
                spans: ring.published(*read),
                taken: 0,
            })
            .collect();
        loop {
            let is_due = |key: u64| match (key / 2, key % 2) {
                (step, 0) if step == self.next_step && step <= last_step => {
                    self.next_step += 1;
                    true
                }
                (step, after) => after == 1 && step < self.next_step,
            };
            let wants_more = merge(&mut unread, is_due, &mut emit);
            if !wants_more || !is_settled || self.next_step > last_step {
                break;
            }
            self.next_step += 1;
        }
        let taken: Vec<usize> = unread.iter().map(|ring| ring.taken).collect();
        self.sources.iter_mut().zip(taken).for_each(|((_, read), taken)| *read += taken as u64);
    }

    /// Frees what was merged, around `store`, which must put it into a file that then has `blocks` blocks of records.
    ///
    /// Whenever the process dies, a reader can tell from the blocks that it finds which tail holds.
    pub fn release(&mut self, blocks: u32, store: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        for (ring, read) in &self.sources {
            ring.set(Control::NextTailBlocks, blocks.into());
            ring.set(Control::NextTail, *read);
        }
        store()?;
        for (ring, read) in &self.sources {
            ring.set(Control::TailBlocks, blocks.into());
            ring.set(Control::Tail, *read);
        }
        self.sources.retain(|(ring, read)| Arc::strong_count(ring) > 1 || *read < ring.get(Control::Head));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dropping_a_producer_allocates_nothing() {
        let (journal, _consumer) = Journal::new();
        let room = |rings: &Rings| (rings.idle.capacity(), rings.free_threads.capacity());
        let mut producers = Vec::from_iter((0..20).map(|_| journal.producer().unwrap()));
        let before = room(&journal.rings());
        producers.truncate(10);
        journal.keep_rings_in(None);
        producers.clear();
        assert_eq!(room(&journal.rings()), before);
    }

    #[test]
    fn a_step_is_awaited_while_its_thread_lives_and_left_out_once_that_is_ended() {
        let (journal, mut consumer) = Journal::new();
        let [mut ended, mut other] = [(); 2].map(|()| journal.producer().unwrap());
        let mut merged = || {
            let mut payloads = Vec::new();
            consumer.merge(u64::MAX, |_, records| {
                payloads.push(records[1]);
                true
            });
            payloads
        };
        ended.cursor.ring.is_stepping.store(true, Ordering::Relaxed);
        journal.counter.0.fetch_add(1, Ordering::AcqRel);
        other.publish(Order::Step, kind::OUTCOME, &[7], &[]).unwrap();
        assert_eq!(merged(), [0u32; 0]);
        ended.abandon_record();
        ended.publish(Order::Step, kind::OUTCOME, &[8], &[]).unwrap();
        assert_eq!(merged(), [7, 8]);
    }
}

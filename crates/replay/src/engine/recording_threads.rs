//! Records command buffers on several threads, as the program did.
//!
//! Each command pool belongs to one thread, since Vulkan lets only one at a time use a pool. The engine copies the words
//! of recording calls that no pass claims into batches, and the pool's thread decodes and issues them. Before any call
//! that could tell the difference, the engine flushes the threads.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use ash::vk::ObjectType;
use rustc_hash::{FxHashMap, FxHashSet};
use vkreplay_formats::codec::hot;
use vkreplay_formats::codec::native::{NativeCall, Resolver};
use vkreplay_formats::schema::{COMMANDS, Returns};
use vkreplay_formats::{Call, Id, Malformed, dispatch, record};

use super::outcome::failed;
use super::table::{Owner, Table};
use crate::{Error, Position, Result, crash, pass};

const BATCH_WORDS: usize = 8 << 10;
/// Batches that a thread may have been given and not given back.
const MOST_BATCHES: usize = 64;
/// A call's length and command, and the lower half of its number.
const HEAD_WORDS: usize = 2;

/// Calls on the command buffers of one device.
#[derive(Default)]
struct Batch {
    words: Vec<u32>,
    device: Option<(Owner, Arc<dispatch::Table>)>,
    table: Table,
    /// Of the first call.
    start: Position,
}

impl Batch {
    fn issue(&mut self, native: &mut NativeCall) -> Result<()> {
        let outcome = self.issue_all(native);
        self.words.clear();
        outcome
    }

    fn issue_all(&self, native: &mut NativeCall) -> Result<()> {
        let Some((owner, functions)) = &self.device else { return Ok(()) };
        let (objects, mut rest) = (self.table.of(*owner), &self.words[..]);
        while let &[head, number, buffer, ..] = rest {
            let words;
            (words, rest) = rest[HEAD_WORDS..].split_at((head >> 16) as usize);
            let command = COMMANDS[usize::from(head as u16)].command;
            let number = self.start.call + u64::from(number.wrapping_sub(self.start.call as u32));
            let position = Position { call: number, command: Some(command), ..self.start };
            crash::enter(position);
            let buffer = objects.handle(ObjectType::COMMAND_BUFFER, Id(buffer));
            let (buffer, function) = buffer.zip(functions.get(command)).ok_or(Malformed::Kind(head))?;
            // SAFETY: the function and the objects are the device's, the arguments are decoded for the command, and
            // only this thread uses the command buffer's pool until it is flushed.
            unsafe {
                if hot::issue(command, &words[1..], &objects, function, buffer).is_none() {
                    let call = Call { command, number, thread: 0, implied: false, returned: true, words };
                    native.decode(&call, &objects).map_err(|cause| Error::from(cause).at(position))?;
                    if !failed(native) {
                        let returned = dispatch::call(command, function, &native.args);
                        let returned = if command.def().returns == Returns::Result { returned } else { pass::SUCCESS };
                        pass::check(command, returned).map_err(|error| error.at(position))?;
                    }
                }
            }
        }
        Ok(())
    }
}

struct RecordingThread {
    filling: Batch,
    work: Sender<Batch>,
    done: Receiver<(Batch, Result<()>)>,
    given: usize,
    spare: Vec<Batch>,
}

fn lost<T>(_: T) -> Error {
    Error::failed("a thread that records commands has ended")
}

impl RecordingThread {
    /// It ends when this is dropped.
    fn start() -> Option<Self> {
        let ((work, batches), (report, done)) = (mpsc::channel::<Batch>(), mpsc::channel());
        let serve = move || {
            let mut native = NativeCall::default();
            for mut batch in batches {
                let outcome = batch.issue(&mut native);
                let _ = report.send((batch, outcome));
            }
        };
        // Drivers expect the stack of an ordinary thread.
        std::thread::Builder::new().name("vkreplay-record".into()).stack_size(8 << 20).spawn(serve).ok()?;
        Some(Self { filling: Batch::default(), work, done, given: 0, spare: Vec::new() })
    }

    fn send(&mut self) -> Result<()> {
        if self.filling.words.is_empty() {
            return Ok(());
        }
        if self.given == MOST_BATCHES {
            self.take_back()?;
        }
        let next = self.spare.pop().unwrap_or_default();
        self.work.send(std::mem::replace(&mut self.filling, next)).map_err(lost)?;
        self.given += 1;
        Ok(())
    }

    fn take_back(&mut self) -> Result<()> {
        self.given -= 1;
        let (batch, outcome) = self.done.recv().map_err(lost)?;
        self.spare.push(batch);
        outcome
    }
}

#[derive(Default)]
pub struct RecordingThreads {
    threads: Vec<RecordingThread>,
    /// The thread of each pool that has had a call since all threads were last flushed.
    pools: FxHashMap<Id, usize>,
    /// The descriptor pools whose sets were bound since then. Null stands for any.
    descriptor_pools: FxHashSet<Id>,
    /// The command buffer of the latest call, whose thread's batch is ready for more of its calls.
    latest: Option<(Id, usize)>,
    native: NativeCall,
}

impl RecordingThreads {
    /// The longest call that a batch takes.
    pub const CALL_WORDS: usize = u16::MAX as usize;

    /// Starts as many threads as the system allows, up to `count`, and says whether there are any.
    pub fn start(&mut self, count: usize) -> bool {
        self.threads.extend((self.threads.len()..count).map_while(|_| RecordingThread::start()));
        !self.threads.is_empty()
    }

    pub fn count(&self) -> usize {
        self.threads.len()
    }

    #[inline(always)]
    pub fn are_idle(&self) -> bool {
        self.pools.is_empty()
    }

    #[inline]
    pub fn note_sets_of(&mut self, pool: Id) {
        self.descriptor_pools.insert(pool);
    }

    pub fn may_bind_sets_of(&self, pool: Id) -> bool {
        self.descriptor_pools.contains(&pool) || self.descriptor_pools.contains(&Id::NULL)
    }

    /// Takes a call on the command buffer of the call before it, if its batch has room.
    #[inline(always)]
    pub fn continue_with(&mut self, buffer: Id, call: &Call<'_>) -> bool {
        let thread = self.latest.filter(|(latest, _)| *latest == buffer).map(|(_, thread)| &mut self.threads[thread]);
        let Some(thread) = thread.filter(|thread| thread.filling.words.len() < BATCH_WORDS) else { return false };
        thread.filling.words.extend([record::head(call.command as u32, call.words.len()), call.number as u32]);
        thread.filling.words.extend_from_slice(call.words);
        true
    }

    /// Makes [`RecordingThreads::continue_with`] take a call on this command buffer.
    pub fn switch_to(
        &mut self,
        buffer: Id,
        pool: Id,
        device: (Owner, &Arc<dispatch::Table>),
        table: &Table,
        position: Position,
    ) -> Result<()> {
        let next = self.pools.len() % self.threads.len();
        let index = *self.pools.entry(pool).or_insert(next);
        let batch = &self.threads[index].filling;
        if batch.words.len() >= BATCH_WORDS || batch.device.as_ref().is_some_and(|(owner, _)| *owner != device.0) {
            self.send(index, table)?;
        }
        let batch = &mut self.threads[index].filling;
        if batch.words.is_empty() {
            (batch.device, batch.start) = (Some((device.0, device.1.clone())), position);
        }
        self.latest = Some((buffer, index));
        Ok(())
    }

    /// Issues all calls so far on a pool's command buffers, or with `None` on all. After an error too, none is left.
    pub fn flush(&mut self, pool: Option<Id>, table: &Table) -> Result<()> {
        let threads = match pool.map(|pool| self.pools.get(&pool)) {
            Some(Some(&thread)) => thread..thread + 1,
            Some(None) => return Ok(()),
            None => 0..self.threads.len(),
        };
        self.latest = None;
        let mut outcome = Ok(());
        for index in threads.clone() {
            if self.threads[index].given > 0 {
                outcome = outcome.and(self.send(index, table));
            }
        }
        for thread in &mut self.threads[threads] {
            while thread.given > 0 {
                outcome = outcome.and(thread.take_back());
            }
            // Waking a thread for a few calls would take longer than they do.
            thread.filling.table.clone_from(table);
            outcome = outcome.and_then(|()| thread.filling.issue(&mut self.native));
            thread.filling.words.clear();
        }
        if pool.is_none() {
            self.pools.clear();
            self.descriptor_pools.clear();
        }
        outcome
    }

    fn send(&mut self, index: usize, table: &Table) -> Result<()> {
        self.threads[index].filling.table.clone_from(table);
        self.threads[index].send()
    }
}

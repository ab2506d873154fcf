//! What was recorded into a command buffer, kept as it was encoded.

use vkreplay_formats::record::{head, kind, length};
use vkreplay_formats::schema::{COMMANDS, Class};
use vkreplay_formats::{Call, Command};
use vkreplay_state::effects::{Kinds, kinds};

use crate::build::Builds;
use crate::words::call_of;

/// How deep command buffers may execute each other.
pub const MOST_NESTING: usize = 8;

/// The calls from `vkBeginCommandBuffer` on. Nothing is decoded until it is submitted, and then only the effects.
#[derive(Default)]
pub struct Recording {
    /// Records as a trace has them. One that is flagged as continued has its length in a word after the head.
    words: Vec<u32>,
    /// Where the tracker's clock changed, and to what. That tells which object an id stood for.
    times: Vec<(usize, u64)>,
    /// Where the commands are that change what the tracker follows.
    effects: Vec<usize>,
    /// For each `vkCmdBuildAccelerationStructuresKHR`, what each of its builds is made from.
    pub builds: Vec<Builds>,
}

/// What a record is to a command buffer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// No command, or one that the tracker has to see by itself.
    Other,
    Plain,
    Effect,
}

impl Role {
    #[inline(always)]
    pub fn of(head: u32) -> Self {
        static ROLES: [Role; Command::COUNT] = {
            let (mut roles, mut index) = ([Role::Other; Command::COUNT], 0);
            while index < Command::COUNT {
                roles[index] = match (COMMANDS[index].class, COMMANDS[index].command) {
                    (_, Command::CmdBuildAccelerationStructuresKHR) => Role::Other,
                    (Class::Record, command) if has_effect(command) => Role::Effect,
                    (Class::Record, _) => Role::Plain,
                    _ => Role::Other,
                };
                index += 1;
            }
            roles
        };
        // Any flag puts the index past the table.
        ROLES.get((head & 0xFFFF).wrapping_sub(kind::FIRST_CALL) as usize).copied().unwrap_or(Self::Other)
    }
}

/// Whether running a command changes anything that the tracker follows.
const fn has_effect(command: Command) -> bool {
    const IGNORED: Kinds = Kinds::RUNS_SHADERS
        .union(Kinds::BEGINS_QUERY)
        .union(Kinds::WRITES_QUERIES)
        .union(Kinds::NEXT_SUBPASS)
        .union(Kinds::CLEARS_ATTACHMENTS)
        .union(Kinds::ENDS_PASS);
    kinds(command).intersects(Kinds::EFFECTS.difference(IGNORED))
}

impl Recording {
    pub fn clear(&mut self) {
        self.words.clear();
        self.times.clear();
        self.effects.clear();
        self.builds.clear();
    }

    #[inline]
    fn note_time(&mut self, now: u64) {
        if self.times.last().is_none_or(|(_, then)| *then != now) {
            self.times.push((self.words.len(), now));
        }
    }

    pub fn push(&mut self, call: &Call<'_>, now: u64) {
        self.note_time(now);
        if has_effect(call.command) {
            self.effects.push(self.words.len());
        }
        self.words.extend_from_slice(&[head(kind::call(call.command) | kind::CONTINUED, 0), call.words.len() as u32]);
        self.words.extend_from_slice(call.words);
    }

    /// Takes the commands for the command buffer `id` off the front of `records`, in one copy.
    #[inline]
    pub fn push_run(&mut self, id: u32, records: &mut &[u32], now: u64) {
        let mut end = 0;
        while let Some(&[head, target]) = records.get(end..end + 2)
            && target == id
        {
            match Role::of(head) {
                Role::Plain => {}
                Role::Effect => self.effects.push(self.words.len() + end),
                Role::Other => break,
            }
            end += length(head);
        }
        let (run, rest) = records.split_at(end);
        self.note_time(now);
        self.words.extend_from_slice(run);
        *records = rest;
    }

    /// The clock at its first call and at its last.
    pub fn span(&self) -> Option<(u64, u64)> {
        Some((self.times.first()?.1, self.times.last()?.1))
    }

    /// The call that starts at this word, and where the next one does.
    fn call_at(&self, start: usize) -> (Call<'_>, usize) {
        let head = self.words[start];
        let words = match head & kind::CONTINUED {
            0 => start + 1..start + length(head),
            _ => start + 2..start + 2 + self.words[start + 1] as usize,
        };
        let command = COMMANDS[((head & kind::MASK) - kind::FIRST_CALL) as usize].command;
        (call_of(command, &self.words[words.clone()]), words.end)
    }

    /// Each call, with the clock when it was made.
    pub fn calls(&self) -> impl Iterator<Item = (Call<'_>, u64)> {
        let (mut start, mut time) = (0, 0);
        std::iter::from_fn(move || {
            let (call, next) = (start < self.words.len()).then(|| self.call_at(start))?;
            time += usize::from(self.times.get(time + 1).is_some_and(|(from, _)| *from <= start));
            start = next;
            Some((call, self.times[time].1))
        })
    }

    pub fn effects(&self) -> impl Iterator<Item = Call<'_>> {
        self.effects.iter().map(|start| self.call_at(*start).0)
    }
}

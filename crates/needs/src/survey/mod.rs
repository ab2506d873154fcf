//! What a trace executes, which takes reading it: the index says only what its calls mention.
//!
//! An object is *used* if a call names it that does more than create, name, ask about or destroy it, or if a used
//! object was made from it. A command that nobody has thought of therefore counts as a use.

mod calls;
mod graph;
mod sieve;
mod uses;

use std::collections::BTreeMap;
use std::rc::Rc;

use vkreplay_formats::usage::Observer;
use vkreplay_formats::{Call, Command, Decoder, Record, Summary, Trace};

use self::graph::Graph;
pub use self::sieve::{Sieve, Sifted};
pub use self::uses::Uses;

pub struct Survey {
    /// By the number of the call that creates them, which of its objects are never used.
    idle: Rc<BTreeMap<u64, Vec<usize>>>,
    pub uses: Uses,
}

/// Damage ends the reading, and is left for the replay to report.
fn each_call(trace: &Trace, mut visit: impl FnMut(Call<'_>)) {
    let mut records = trace.records();
    while let Ok(Some(record)) = records.next() {
        if let Record::Call(call) = record {
            visit(call);
        }
    }
}

impl Survey {
    pub fn of(trace: &Trace) -> Self {
        let (mut graph, mut decoder) = (Graph::default(), Decoder::default());
        each_call(trace, |call| {
            if graph.follows(call.command)
                && let Ok(typed) = decoder.typed(&call)
            {
                graph.observe(&call, typed);
            }
        });
        let (idle, uses) = graph.finish();
        Self { idle: Rc::new(idle), uses }
    }

    /// How many objects are never used.
    pub fn idle_objects(&self) -> usize {
        self.idle.values().map(Vec::len).sum()
    }

    pub fn sieve(&self) -> Sieve {
        Sieve::new(self.idle.clone())
    }

    /// The summary that the trace would have after the sieve.
    pub(crate) fn summary(&self, trace: &Trace) -> Summary {
        let (mut sieve, mut observer, mut is_called) = (self.sieve(), Observer::default(), [false; Command::COUNT]);
        each_call(trace, |call| {
            if let Some(call) = sieve.sift(&call).of(&call) {
                observer.observe(&call);
                is_called[call.command as usize] |= !call.implied;
            }
        });
        let mut summary = trace.summary().unwrap_or_default();
        summary.usage = observer.finish();
        summary.calls_by_command.retain(|(name, _)| Command::named(name).is_some_and(|it| is_called[it as usize]));
        summary
    }
}

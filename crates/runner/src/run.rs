//! Running a suite: its traces side by side, and their results put together.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError, mpsc};
use std::thread;
use std::time::Instant;

use crate::context::{Options, Run};
use crate::judge::Judge;
use crate::results::VERSION;
use crate::timing::rounded;
use crate::{Case, Error, Results, Suite};

/// Runs the suite, or a shard of it. `finished` hears of each trace as it ends, and how many there are.
pub fn run(suite: &Suite, options: &Options, mut finished: impl FnMut(&Case, usize)) -> Result<Results, Error> {
    let started = Instant::now();
    let run = Run::new(suite, options);
    let entries = run.entries();
    let count = entries.len();
    let queue = Mutex::new(entries.into_iter());
    let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
    let (sender, receiver) = mpsc::channel();
    let traces = thread::scope(|scope| {
        for sender in vec![sender; options.jobs.min(count)] {
            let (run, next) = (&run, &next);
            scope.spawn(move || {
                std::iter::from_fn(next).try_for_each(|entry| sender.send(Judge::case(run, entry)).ok())
            });
        }
        receiver.into_iter().map(|case| case.inspect(|case| finished(case, count))).collect::<Result<_, _>>()
    })?;
    let results = Results {
        version: VERSION,
        suite: options.title.clone(),
        shard: options.shard,
        suite_traces: suite.entries.iter().map(|entry| entry.name.clone()).collect(),
        fail_flaky: options.fail_flaky,
        seconds: rounded(started.elapsed().as_secs_f64()),
        counts: BTreeMap::new(),
        traces,
    };
    Ok(results.finish())
}

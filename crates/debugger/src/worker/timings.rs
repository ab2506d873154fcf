//! Timing a trace's work on the device, inside a worker.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use serde::{Deserialize, Serialize};
use vkreplay_replay::Timing;

use crate::is_within;

/// One execution of a draw, or of a render pass.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Work {
    pub frame: u64,
    /// The call that recorded it, or began it.
    pub call: u64,
    /// From 0. A frame may execute a command buffer several times.
    pub repeat: u32,
}

/// Gives out the [`Work`] for each execution in turn.
#[derive(Default)]
pub struct Executions(HashMap<(u64, u64), u32>);

impl Executions {
    pub fn next(&mut self, frame: u64, call: u64) -> Work {
        let count = self.0.entry((frame, call)).or_default();
        Work { frame, call, repeat: std::mem::replace(count, *count + 1) }
    }
}

/// The least time of each piece of work over the passes. Whatever else the machine does can only add to it.
#[derive(Clone, Default)]
pub(super) struct Fastest(Rc<RefCell<(Executions, BTreeMap<Work, u64>)>>);

impl Fastest {
    pub fn taker(&self, frames: Vec<(u64, u64)>) -> Rc<dyn Fn(Timing)> {
        let shared = self.0.clone();
        Rc::new(move |timing| {
            if is_within(&frames, timing.frame) {
                let (executions, times) = &mut *shared.borrow_mut();
                let time = times.entry(executions.next(timing.frame, timing.call)).or_insert(u64::MAX);
                *time = timing.nanoseconds.min(*time);
            }
        })
    }

    pub fn end_pass(&self) {
        self.0.borrow_mut().0 = Executions::default();
    }

    /// In nanoseconds.
    pub fn take(&self) -> Vec<(Work, u64)> {
        self.0.take().1.into_iter().collect()
    }
}

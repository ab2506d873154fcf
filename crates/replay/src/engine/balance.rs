//! Chooses between recording on one thread and on several.

use std::time::Instant;

use vkreplay_formats::Call;

/// Calls after which the choice between one thread and several is made anew.
const WINDOW: u64 = 1 << 16;
/// Windows after which the slower choice is tried again.
const RETRIAL: u64 = 32;

/// Watches how the program spread its calls over its threads.
#[derive(Default)]
pub struct Balance {
    /// The program's thread that made the latest call.
    pub current: u32,
    /// Whether recording goes to the recording threads.
    pub parallel: bool,
    run_start: u64,
    window_start: u64,
    calls: [u64; 16],
    windows: u64,
    window_began: Option<Instant>,
    /// Seconds for a call in the latest window on one thread, and on several. Zero until it has been tried.
    costs: [f64; 2],
}

impl Balance {
    /// At the end of a window, how many threads had a fair share of it.
    pub fn switch_to(&mut self, call: &Call<'_>) -> Option<usize> {
        let run = call.number.saturating_sub(std::mem::replace(&mut self.run_start, call.number));
        self.calls[std::mem::replace(&mut self.current, call.thread) as usize % self.calls.len()] += run;
        let window = Some(call.number.abs_diff(self.window_start)).filter(|window| *window >= WINDOW)?;
        self.window_start = call.number;
        self.windows += 1;
        let began = self.window_began.replace(Instant::now());
        self.costs[usize::from(self.parallel)] =
            began.map_or(f64::MAX, |began| began.elapsed().as_secs_f64() / window as f64);
        Some(std::mem::take(&mut self.calls).iter().filter(|calls| **calls > window / 20).count())
    }

    /// Handing calls over pays only if the driver is slow to record them and other cores are free, so it is measured.
    pub fn should_spread(&self) -> bool {
        let [serial, parallel] = self.costs;
        (parallel < serial * 0.9) != (self.windows % RETRIAL == 2)
    }
}

//! Reads a trace for what it executes, once, and only if a device makes that necessary.

use std::cell::OnceCell;

use vkreplay_formats::Trace;
use vkreplay_needs::Survey;

pub(super) struct LazySurvey {
    pub trace: Trace,
    survey: OnceCell<Survey>,
}

impl LazySurvey {
    pub fn new(trace: &Trace) -> Self {
        Self { trace: trace.clone(), survey: OnceCell::new() }
    }

    pub fn get(&self) -> &Survey {
        self.survey.get_or_init(|| Survey::of(&self.trace))
    }
}

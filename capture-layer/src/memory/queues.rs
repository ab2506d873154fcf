//! The submissions that the program does not know to be finished, and which of them each wait ends.
//!
//! Fences, semaphores and presents are all counters here: a submission waits for values and signals others.
//!
//! `vkreplay_state::order::Scheduler` says which work can start. This is the other question, which work the program
//! knows to have ended, and it goes backwards from a wait. It runs at every submission, so its queues are bounded.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::tracker::Key;
use crate::device_writes::recording::Marker;

/// A program that never waits for a queue has its oldest submissions joined.
const LONGEST_QUEUE: usize = 64;

/// A counter with a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub counter: u64,
    pub value: u64,
}

#[derive(Clone, Copy)]
pub struct Signal {
    pub point: Point,
    /// Whether it comes after all stages of the work.
    pub is_final: bool,
}

pub struct Submission {
    pub serial: u64,
    pub waits: Vec<Point>,
    pub signals: Vec<Signal>,
    /// Those that it can write.
    pub shadows: Vec<Key>,
    pub markers: Vec<Marker>,
    /// The ways in which its shaders store, and the epoch of the resources that `shadows` is of.
    pub ways: u64,
    pub epoch: u64,
    /// How far it had come, by a marker, when it was last read back.
    seen: Option<u32>,
    since: Instant,
}

impl Submission {
    pub fn new(serial: u64, waits: Vec<Point>, signals: Vec<Signal>) -> Self {
        let (shadows, markers, since) = (Vec::new(), Vec::new(), Instant::now());
        Self { serial, waits, signals, shadows, markers, ways: 0, epoch: 0, seen: None, since }
    }

    fn add_shadows(&mut self, shadows: &[Key]) {
        self.shadows.extend(shadows);
        self.shadows.sort_unstable();
        self.shadows.dedup();
    }

    pub fn can_write(&self) -> bool {
        !self.shadows.is_empty() || self.ways != 0
    }
}

/// What the program has learnt: for each queue, how far its work has ended and how far it may have come.
#[derive(Default)]
pub struct News {
    ended: BTreeMap<u64, u64>,
    begun: BTreeMap<u64, u64>,
    /// What is not news a second time.
    points: Vec<Point>,
    markers: Vec<(u64, u32)>,
}

impl News {
    pub fn is_empty(&self) -> bool {
        self.ended.is_empty() && self.begun.is_empty()
    }
}

/// A submission whose writes the program may now expect to see.
pub struct Due {
    pub serial: u64,
    pub shadows: Vec<Key>,
    pub has_ended: bool,
}

#[derive(Default)]
pub struct Queues {
    queues: BTreeMap<u64, VecDeque<Submission>>,
}

impl Queues {
    fn all(&self) -> impl Iterator<Item = (u64, &Submission)> {
        self.queues.iter().flat_map(|(queue, pending)| pending.iter().map(|submission| (*queue, submission)))
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Submission> {
        self.queues.values_mut().flatten()
    }

    pub fn has_writers(&self) -> bool {
        self.all().any(|(_, submission)| submission.can_write())
    }

    /// A submission can write more shadows by now. False if it has ended.
    pub fn widen(&mut self, serial: u64, epoch: u64, shadows: &[Key]) -> bool {
        let Some(submission) = self.all_mut().find(|it| it.serial == serial) else { return false };
        submission.epoch = epoch;
        submission.add_shadows(shadows);
        true
    }

    /// Gives the shadows in which one submission is to be made part of another, with the two serials.
    pub fn submit(&mut self, queue: u64, submission: Submission) -> Option<(Vec<Key>, u64, u64)> {
        let pending = self.queues.entry(queue).or_default();
        pending.push_back(submission);
        let earlier = (pending.len() > LONGEST_QUEUE).then(|| pending.pop_front())??;
        let later = pending.front_mut()?;
        let union = |points: &mut dyn Iterator<Item = Point>, pick: fn(u64, u64) -> u64| {
            let mut values = HashMap::new();
            points.for_each(|it| {
                _ = values.entry(it.counter).and_modify(|v| *v = pick(*v, it.value)).or_insert(it.value)
            });
            Vec::from_iter(values.into_iter().map(|(counter, value)| Point { counter, value }))
        };
        later.waits = union(&mut earlier.waits.iter().chain(&later.waits).copied(), u64::max);
        let signalled = union(&mut earlier.signals.iter().map(|signal| signal.point), u64::min);
        later.signals.extend(signalled.into_iter().map(|point| Signal { point, is_final: false }));
        // Any query of its pools now stands for it.
        let mut objects: Vec<u64> = earlier.markers.iter().map(|marker| marker.object).collect();
        objects.sort_unstable();
        objects.dedup();
        later.markers.extend(objects.into_iter().map(|object| Marker { object, queries: 0..u32::MAX, progress: 0 }));
        later.add_shadows(&earlier.shadows);
        (later.ways, later.since) = (later.ways | earlier.ways, earlier.since);
        Some((earlier.shadows, earlier.serial, later.serial))
    }

    /// Adds a submission and all that it came after.
    fn reach(&self, news: &mut News, queue: u64, serial: u64, has_ended: bool) {
        let mut work = vec![(queue, serial, has_ended)];
        while let Some((queue, serial, has_ended)) = work.pop() {
            let known = if has_ended { &mut news.ended } else { &mut news.begun }.entry(queue).or_default();
            let new = *known + 1..=serial;
            *known = serial.max(*known);
            let submissions = self.queues.get(&queue).into_iter().flatten().filter(|it| new.contains(&it.serial));
            for point in submissions.flat_map(|submission| &submission.waits) {
                work.extend(
                    self.signallers(*point).map(|(queue, serial, is_final)| (queue, serial, has_ended && is_final)),
                );
            }
        }
    }

    /// Signals of one counter happen in the order of their values, so these have all happened.
    fn signallers(&self, reached: Point) -> impl Iterator<Item = (u64, u64, bool)> {
        self.all().flat_map(move |(queue, submission)| {
            let has_happened =
                move |it: &&Signal| it.point.counter == reached.counter && it.point.value <= reached.value;
            submission
                .signals
                .iter()
                .filter(has_happened)
                .map(move |signal| (queue, submission.serial, signal.is_final))
        })
    }

    /// The counters have reached these values: all of them, or else only some.
    pub fn reached(&self, points: &[Point], are_all: bool) -> News {
        let mut news = News { points: if are_all { points.into() } else { Vec::new() }, ..News::default() };
        for (queue, serial, is_final) in points.iter().flat_map(|point| self.signallers(*point)) {
            self.reach(&mut news, queue, serial, are_all && is_final);
        }
        news
    }

    /// One queue is idle, or all are.
    pub fn idle(&self, queue: Option<u64>) -> News {
        let mut news = News::default();
        for (queue, pending) in self.queues.iter().filter(|(each, _)| queue.is_none_or(|queue| queue == **each)) {
            pending.back().inspect(|last| self.reach(&mut news, *queue, last.serial, true));
        }
        news
    }

    /// An event is set, or queries have their results.
    pub fn marked(&self, object: u64, queries: Range<u32>) -> News {
        let mut news = News::default();
        for (queue, submission) in self.all() {
            let meets =
                |it: &&Marker| it.object == object && it.queries.start < queries.end && queries.start < it.queries.end;
            let progress = || submission.markers.iter().filter(meets).map(|marker| marker.progress);
            if progress().max() > submission.seen {
                self.reach(&mut news, queue, submission.serial, false);
                // Only the first that it can be is sure to have passed.
                if news.markers.is_empty() {
                    news.markers.extend(progress().min().map(|progress| (submission.serial, progress)));
                }
            }
        }
        news
    }

    /// All work that has been in flight for this long may have come any way.
    pub fn older_than(&self, age: Duration) -> News {
        let old = self.all().filter(|(_, submission)| submission.since.elapsed() >= age);
        News { begun: old.map(|(queue, submission)| (queue, submission.serial)).collect(), ..News::default() }
    }

    pub fn due(&self, news: &News) -> Vec<Due> {
        let is_in = |known: &BTreeMap<u64, u64>, queue, serial| known.get(&queue).is_some_and(|last| serial <= *last);
        let due = self.all().filter(|(_, it)| !it.shadows.is_empty()).filter_map(|(queue, it)| {
            let has_ended = is_in(&news.ended, queue, it.serial);
            (has_ended || is_in(&news.begun, queue, it.serial)).then(|| Due {
                serial: it.serial,
                shadows: it.shadows.clone(),
                has_ended,
            })
        });
        due.collect()
    }

    /// Comes once all that was due has been read back: until then, another thread's wait must find it due too.
    pub fn acknowledge(&mut self, news: &News) {
        for (queue, pending) in &mut self.queues {
            pending.retain(|submission| news.ended.get(queue).is_none_or(|last| submission.serial > *last));
            // The first may stand for several.
            let joined = usize::from(pending.len() >= LONGEST_QUEUE);
            for submission in pending.iter_mut().skip(joined) {
                let is_old =
                    |point: Point| news.points.iter().any(|it| it.counter == point.counter && it.value >= point.value);
                submission.signals.retain(|signal| !is_old(signal.point));
                let marked = news.markers.iter().find(|(serial, _)| *serial == submission.serial);
                submission.seen = submission.seen.max(marked.map(|(_, progress)| *progress));
            }
        }
        // Work that writes nothing matters only for what comes before it, and what it waits for may yet be submitted.
        if !self.has_writers() {
            self.queues.values_mut().for_each(|pending| pending.retain(|submission| !submission.waits.is_empty()));
        }
        self.queues.retain(|_, pending| !pending.is_empty());
    }

    /// A counter's object is destroyed.
    pub fn forget(&mut self, counter: u64) {
        for submission in self.all_mut() {
            submission.waits.retain(|point| point.counter != counter);
            submission.signals.retain(|signal| signal.point.counter != counter);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn point(counter: u64, value: u64) -> Point {
        Point { counter, value }
    }

    fn submit(queues: &mut Queues, queue: u64, serial: u64, waits: &[Point], signalled: Point, is_final: bool) {
        let mut submission = Submission::new(serial, waits.into(), vec![Signal { point: signalled, is_final }]);
        submission.shadows.push(Key(serial));
        submission.markers.extend([(0..2, 0), (2..3, 5)].map(|(queries, progress)| Marker {
            object: serial,
            queries,
            progress,
        }));
        queues.submit(queue, submission);
    }

    fn learn(queues: &mut Queues, ask: impl FnOnce(&Queues) -> News) -> Vec<(u64, bool)> {
        let news = ask(queues);
        let due = queues.due(&news).iter().map(|due| (due.serial, due.has_ended)).collect();
        queues.acknowledge(&news);
        due
    }

    #[test]
    fn a_wait_ends_what_came_before_it_on_any_queue_and_nothing_else() {
        let mut queues = Queues::default();
        // The first waits for a signal that is submitted after it.
        submit(&mut queues, 1, 1, &[point(20, 1)], point(10, 1), true);
        submit(&mut queues, 1, 2, &[], point(10, 2), true);
        submit(&mut queues, 2, 3, &[], point(20, 1), true);
        submit(&mut queues, 2, 4, &[], point(20, 2), true);
        assert_eq!(learn(&mut queues, |it| it.reached(&[point(10, 0)], true)), []);
        assert_eq!(learn(&mut queues, |it| it.reached(&[point(10, 1)], true)), [(1, true), (3, true)]);
        assert_eq!(learn(&mut queues, |it| it.reached(&[point(10, 1)], true)), []);
        assert_eq!(learn(&mut queues, |it| it.idle(Some(2))), [(4, true)]);
    }

    #[test]
    fn a_signal_from_an_early_stage_or_a_query_ends_nothing_and_is_news_once() {
        let mut queues = Queues::default();
        submit(&mut queues, 1, 1, &[], point(10, 1), false);
        assert_eq!(learn(&mut queues, |it| it.reached(&[point(10, 1)], true)), [(1, false)]);
        assert_eq!(learn(&mut queues, |it| it.reached(&[point(10, 1)], true)), []);
        assert_eq!(learn(&mut queues, |it| it.marked(1, 0..1)), [(1, false)]);
        assert_eq!(learn(&mut queues, |it| it.marked(1, 1..2)), []);
        assert_eq!(learn(&mut queues, |it| it.marked(1, 2..3)), [(1, false)]);
        assert_eq!(learn(&mut queues, |it| it.idle(None)), [(1, true)]);
    }

    #[test]
    fn a_queue_that_is_never_waited_for_stays_short_and_loses_nothing() {
        let mut queues = Queues::default();
        (1..=200).for_each(|serial| submit(&mut queues, 1, serial, &[], point(10, serial), true));
        let due = queues.due(&queues.reached(&[point(10, 3)], true));
        assert!(queues.all().count() == LONGEST_QUEUE && !due[0].has_ended && due[0].shadows.contains(&Key(3)));
    }
}

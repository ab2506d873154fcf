//! Feeds the batches of several queues to lavapipe's one.
//!
//! A batch is held back for a while, unless the host waits for something. It then goes as soon as it heads its queue
//! and everything that it waits for has gone, so a queue that waits never blocks another. The newest batch that can
//! go does so first, which exposes work that leans on the order of submission to different queues.

use std::collections::HashMap;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ash::vk;

const DELAY: Duration = Duration::from_millis(10);

/// A semaphore and, if it is a timeline, a value.
pub type Point = (vk::Semaphore, u64);

/// Makes a batch's call on the real queue.
type Forward = Box<dyn FnOnce(vk::Queue, &Batch) + Send>;

pub struct Batch {
    pub queue: vk::Queue,
    pub waits: Vec<Point>,
    pub signals: Vec<Point>,
    pub forward: Forward,
}

impl Batch {
    pub fn mentions(&self, semaphore: vk::Semaphore) -> bool {
        self.waits.iter().chain(&self.signals).any(|point| point.0 == semaphore)
    }
}

#[derive(Default)]
struct State {
    /// In the order of submission, each with the time at which it is due.
    held: Vec<(Instant, Batch)>,
    /// The value that each timeline reaches with what has gone so far.
    timelines: HashMap<vk::Semaphore, u64>,
    forwarding: bool,
    stopped: bool,
}

impl State {
    fn can_go(&self, index: usize) -> bool {
        let (batch, mut earlier) = (&self.held[index].1, self.held[..index].iter().map(|(_, batch)| batch));
        let binaries =
            || batch.waits.iter().chain(&batch.signals).filter(|point| !self.timelines.contains_key(&point.0));
        batch
            .waits
            .iter()
            .all(|(semaphore, value)| self.timelines.get(semaphore).is_none_or(|reached| reached >= value))
            && earlier.all(|other| other.queue != batch.queue && !binaries().any(|point| other.mentions(point.0)))
    }

    fn hurry(&mut self) {
        let now = Instant::now();
        self.held.iter_mut().for_each(|(due, _)| *due = now);
    }

    fn reach(&mut self, (semaphore, value): Point) {
        self.timelines.entry(semaphore).and_modify(|reached| *reached = value.max(*reached));
    }
}

pub struct Scheduler {
    state: Mutex<State>,
    changed: Condvar,
    real_queue: Mutex<vk::Queue>,
    worker: Mutex<Option<JoinHandle<()>>>,
}

impl Scheduler {
    pub fn start(real_queue: vk::Queue) -> Arc<Self> {
        let (state, changed, worker) = Default::default();
        let scheduler = Arc::new(Self { state, changed, real_queue: Mutex::new(real_queue), worker });
        let shared = scheduler.clone();
        *scheduler.worker.lock().unwrap() = Some(std::thread::spawn(move || shared.work()));
        scheduler
    }

    pub fn stop(&self) {
        self.change(|state| state.stopped = true);
        if let Some(worker) = self.worker.lock().unwrap().take() {
            worker.join().expect("the worker does not panic");
        }
    }

    fn work(&self) {
        let mut state = self.state.lock().unwrap();
        while !state.stopped {
            let now = Instant::now();
            let ready = || (0..state.held.len()).filter(|&index| state.can_go(index));
            if let Some(index) = ready().rfind(|&index| state.held[index].0 <= now) {
                let (_, mut batch) = state.held.remove(index);
                batch.signals.iter().for_each(|&point| state.reach(point));
                state.forwarding = true;
                drop(state);
                std::mem::replace(&mut batch.forward, Box::new(|_, _| {}))(*self.real_queue(), &batch);
                state = self.state.lock().unwrap();
                state.forwarding = false;
                self.changed.notify_all();
            } else if let Some(due) = ready().map(|index| state.held[index].0).min() {
                state = self.changed.wait_timeout(state, due - now).unwrap().0;
            } else {
                state = self.changed.wait(state).unwrap();
            }
        }
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state.lock().unwrap());
        self.changed.notify_all();
    }

    pub fn submit(&self, batch: Batch) {
        self.change(|state| state.held.push((Instant::now() + DELAY, batch)));
    }

    /// Notes a new semaphore, with its value if it is a timeline.
    pub fn introduce(&self, semaphore: vk::Semaphore, value: Option<u64>) {
        self.change(|state| {
            state.timelines.remove(&semaphore);
            state.timelines.extend(value.map(|value| (semaphore, value)));
        });
    }

    pub fn signalled(&self, point: Point) {
        self.change(|state| state.reach(point));
    }

    /// The host is about to block.
    pub fn hurry(&self) {
        self.change(State::hurry);
    }

    /// Waits until no held batch is `wanted`.
    pub fn drain(&self, wanted: impl Fn(&Batch) -> bool) {
        self.wait_while(|state| state.held.iter().any(|(_, batch)| wanted(batch)));
    }

    /// Waits until every batch that can go has gone.
    pub fn settle(&self) {
        self.wait_while(|state| (0..state.held.len()).any(|index| state.can_go(index)));
    }

    fn wait_while(&self, busy: impl Fn(&State) -> bool) {
        let mut state = self.state.lock().unwrap();
        if busy(&state) {
            state.hurry();
            self.changed.notify_all();
        }
        while state.forwarding || busy(&state) {
            state = self.changed.wait(state).unwrap();
        }
    }

    pub fn real_queue(&self) -> MutexGuard<'_, vk::Queue> {
        self.real_queue.lock().unwrap()
    }
}

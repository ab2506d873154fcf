use ash::vk::{self, Handle, PipelineStageFlags2 as Stage};
use vkreplay_formats::typed::{Call, Key, Outgoing, Recorder};
use vkreplay_formats::{Decoder, Id, Malformed, Value};

use super::{BatchInfo, BlockingWait, Scheduler, SemaphoreOperation, Submission};

/// Makes one call and looks at it. What it creates has the id after `last_id`.
fn with_call<T, U>(
    last_id: u64,
    make: impl FnOnce(&mut Recorder) -> Result<T, Malformed>,
    look: impl FnOnce(Call<Value>) -> U,
) -> U {
    let mut recorder = Recorder::new(Id(last_id as u32));
    make(&mut recorder).unwrap();
    let call = recorder.calls().next().unwrap();
    look(Decoder::default().typed(&call).unwrap())
}

fn with_submission<T, U>(
    make: impl FnOnce(&mut Recorder) -> Result<T, Malformed>,
    look: impl FnOnce(Submission<Value>) -> U,
) -> U {
    with_call(1, make, |call| look(Submission::of(call).unwrap()))
}

/// Semaphores with their values.
type Operations = Vec<(u64, u64)>;

#[derive(Clone, Debug, Default, PartialEq)]
struct Work {
    waits: Operations,
    signals: Operations,
}

fn work(waits: &[(u64, u64)], signals: &[(u64, u64)]) -> Work {
    Work { waits: waits.into(), signals: signals.into() }
}

fn infos(operations: &Operations) -> Vec<vk::SemaphoreSubmitInfo<'static>> {
    let info = |&(semaphore, value): &(u64, u64)| {
        vk::SemaphoreSubmitInfo::default().semaphore(vk::Semaphore::from_raw(semaphore)).value(value)
    };
    operations.iter().map(info).collect()
}

fn read(submission: Submission<Value>) -> Vec<(Work, Vec<u64>, u64)> {
    let pair = |it: SemaphoreOperation<Id>| (it.semaphore.key(), it.value);
    let batches = submission.batches().map(|batch| {
        let work = Work { waits: batch.waits().map(pair).collect(), signals: batch.signals().map(pair).collect() };
        (work, batch.command_buffers().map(Key::key).collect(), batch.fence.key())
    });
    batches.collect()
}

/// A scheduler whose batches are numbered from zero, with the order in which it let them run.
#[derive(Default)]
struct Device {
    scheduler: Scheduler<usize>,
    submitted: usize,
    run: Vec<usize>,
}

impl Device {
    fn with_timelines(timelines: &[(u64, u64)]) -> Self {
        let mut device = Self::default();
        for &(semaphore, value) in timelines {
            let mut ty =
                vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE).initial_value(value);
            let info = vk::SemaphoreCreateInfo::default().push_next(&mut ty);
            with_call(semaphore - 1, |it| it.create_semaphore(&info), |call| device.scheduler.observe(call));
        }
        device
    }

    /// Says whether the call was admitted whole.
    fn submit(&mut self, queue: u64, batches: &[Work]) -> bool {
        let lists: Vec<_> = batches.iter().map(|work| (infos(&work.waits), infos(&work.signals))).collect();
        let submits = lists.iter().map(|(waits, signals)| {
            vk::SubmitInfo2::default().wait_semaphore_infos(waits).signal_semaphore_infos(signals)
        });
        let (queue, mut is_admitted) = (vk::Queue::from_raw(queue), false);
        let (submits, fence) = (Vec::from_iter(submits), vk::Fence::null());
        with_submission(
            |it| it.queue_submit2(queue, &submits, fence),
            |submission| {
                is_admitted = self.scheduler.admit(queue, submission);
                for batch in submission.batches() {
                    match is_admitted {
                        true => self.run.push(self.submitted),
                        false => self.scheduler.hold(queue, batch, self.submitted),
                    }
                    self.submitted += 1;
                }
            },
        );
        self.run_ready();
        is_admitted
    }

    fn signal(&mut self, value: (u64, u64)) {
        let info = vk::SemaphoreSignalInfo::default().semaphore(semaphore(value.0)).value(value.1);
        with_call(1, |it| it.signal_semaphore(&info), |call| self.scheduler.observe(call));
        self.run_ready();
    }

    fn run_ready(&mut self) {
        self.run.extend(std::iter::from_fn(|| self.scheduler.pop_ready()));
    }
}

fn semaphore(raw: u64) -> vk::Semaphore {
    vk::Semaphore::from_raw(raw)
}

#[test]
fn every_command_reads_alike() {
    let (queue, fence) = (vk::Queue::from_raw(1), vk::Fence::from_raw(9));
    let (waits, signals, commands) = ([1, 2].map(semaphore), [semaphore(3)], [vk::CommandBuffer::from_raw(7)]);
    let expected = work(&[(1, 10), (2, 0)], &[(3, 30)]);
    // There are fewer values than waits, as a trace may have it.
    let values = vk::TimelineSemaphoreSubmitInfo::default().wait_semaphore_values(&[10]).signal_semaphore_values(&[30]);

    let (mut chained, stages) = (values, [vk::PipelineStageFlags::TRANSFER; 2]);
    let first = vk::SubmitInfo::default().wait_semaphores(&waits).wait_dst_stage_mask(&stages);
    let first = first.signal_semaphores(&signals).command_buffers(&commands).push_next(&mut chained);
    let two_batches = vec![(expected.clone(), vec![7], 0), (Work::default(), vec![], 9)];
    assert_eq!(with_submission(|it| it.queue_submit(queue, &[first, Default::default()], fence), read), two_batches);

    let (wait_infos, signal_infos) = (infos(&expected.waits), infos(&expected.signals));
    let command_infos = [vk::CommandBufferSubmitInfo::default().command_buffer(commands[0])];
    let second = vk::SubmitInfo2::default().wait_semaphore_infos(&wait_infos).signal_semaphore_infos(&signal_infos);
    let second = second.command_buffer_infos(&command_infos);
    assert_eq!(with_submission(|it| it.queue_submit2(queue, &[second, Default::default()], fence), read), two_batches);

    let mut chained = values;
    let bind = vk::BindSparseInfo::default().wait_semaphores(&waits).signal_semaphores(&signals);
    let binds = [bind.push_next(&mut chained)];
    assert_eq!(with_submission(|it| it.queue_bind_sparse(queue, &binds, fence), read), [(expected, vec![], 9)]);

    let present = vk::PresentInfoKHR::default().wait_semaphores(&waits);
    let batches = with_submission(|it| it.queue_present_khr(queue, &present), read);
    assert_eq!(batches, [(work(&[(1, 0), (2, 0)], &[]), vec![], 0)]);
}

#[test]
fn a_call_without_batches_still_has_its_fence() {
    let (queue, fence) = (vk::Queue::from_raw(1), vk::Fence::from_raw(9));
    let look = |submission: Submission<Value>| {
        Vec::from_iter(submission.batches().map(|batch| (matches!(batch.info, BatchInfo::Empty), batch.fence)))
    };
    assert_eq!(with_submission(|it| it.queue_submit(queue, &[], fence), look), [(true, Id(9))]);
}

#[test]
fn a_signal_of_one_stage_does_not_end_its_batch() {
    let signals = [Stage::COPY, Stage::ALL_COMMANDS].map(|it| vk::SemaphoreSubmitInfo::default().stage_mask(it));
    let (queue, submits) = (vk::Queue::from_raw(1), [vk::SubmitInfo2::default().signal_semaphore_infos(&signals)]);
    let look = |submission: Submission<Value>| {
        Vec::from_iter(submission.batches().flat_map(|batch| batch.signals()).map(|it| it.follows_all_stages()))
    };
    assert_eq!(with_submission(|it| it.queue_submit2(queue, &submits, vk::Fence::null()), look), [false, true]);
}

#[test]
fn a_host_signal_frees_a_row_of_queues() {
    let (gate, relay) = (1, 2);
    let mut device = Device::with_timelines(&[(gate, 3), (relay, 0)]);
    device.submit(1, &[work(&[(relay, 1)], &[])]);
    device.submit(2, &[work(&[(gate, 9)], &[(relay, 1)])]);
    assert!(device.run.is_empty() && !device.scheduler.reaches(semaphore(relay), 1));
    assert_eq!(device.scheduler.blocking_wait(), Some(BlockingWait { semaphore: gate, value: 9, reached: 3 }));
    device.signal((gate, 9));
    assert_eq!((device.scheduler.blocking_wait(), device.run), (None, vec![1, 0]));
}

#[test]
fn a_call_is_admitted_whole_or_changes_nothing() {
    let mut device = Device::with_timelines(&[(1, 0)]);
    assert!(device.submit(1, &[work(&[], &[(1, 1)]), work(&[(1, 1)], &[(1, 2)])]));

    let (signals, waits) = ([infos(&vec![(1, 3)]), infos(&vec![(1, 4)])], infos(&vec![(1, 9)]));
    let [first, second] = signals.each_ref().map(|it| vk::SubmitInfo2::default().signal_semaphore_infos(it));
    let (queue, blocked) = (vk::Queue::from_raw(1), vk::SubmitInfo2::default().wait_semaphore_infos(&waits));
    let submit = |it: &mut Recorder| it.queue_submit2(queue, &[first, second, blocked], vk::Fence::null());
    assert!(!with_submission(submit, |submission| device.scheduler.admit(queue, submission)));
    assert_eq!(device.scheduler.timeline_value(semaphore(1)), Some(2));
}

#[test]
fn a_binary_wait_is_for_the_signal_before_it_and_not_for_a_later_one() {
    let (gate, binary) = (1, 2);
    let mut device = Device::with_timelines(&[(gate, 0)]);
    device.submit(1, &[work(&[(gate, 1)], &[(binary, 0)])]);
    device.submit(2, &[work(&[(binary, 0)], &[]), work(&[(gate, 2)], &[(binary, 0)])]);
    assert!(device.run.is_empty());
    device.signal((gate, 1));
    assert_eq!(device.run, [0, 1]);
    assert!(device.scheduler.holds_signal(semaphore(binary)));
}

#[test]
fn a_present_takes_the_signal_of_a_held_batch() {
    let (gate, binary) = (1, 2);
    let mut device = Device::with_timelines(&[(gate, 0)]);
    device.submit(1, &[work(&[(gate, 1)], &[(binary, 0)])]);
    assert_eq!(device.scheduler.consume(semaphore(binary)), Some(&mut 0));
    assert!(device.submit(2, &[work(&[(binary, 0)], &[])]));
}

#[test]
fn the_user_can_delay_a_batch_or_force_it() {
    let mut device = Device::with_timelines(&[(1, 0), (2, 0)]);
    device.submit(1, &[work(&[(1, 5)], &[(1, 6)])]);
    device.submit(2, &[work(&[(1, 6)], &[])]);
    device.submit(3, &[work(&[(2, 1)], &[])]);
    let scheduler = &mut device.scheduler;
    assert_eq!(scheduler.pop_oldest(), Some(0));
    assert_eq!(scheduler.pop_ready_if(|number| *number != 1), None);
    scheduler.forget(semaphore(2));
    assert_eq!(scheduler.pop_ready_if(|number| *number != 1), Some(2));
    assert_eq!(Vec::from_iter(scheduler.held()), [&1]);
}

/// The rules at their plainest: all batches so far with their queues, and which of them have run.
#[derive(Default)]
struct Reference {
    batches: Vec<(u64, Work)>,
    run: Vec<usize>,
    host_signals: Operations,
}

const TIMELINES: [(u64, u64); 3] = [(1, 0), (2, 0), (3, 2)];
const BINARIES: std::ops::Range<u64> = 4..7;

impl Reference {
    fn can_run(&self, number: usize) -> bool {
        let ((queue, work), earlier) = (&self.batches[number], &self.batches[..number]);
        let is_met = |&(semaphore, value): &(u64, u64)| {
            if BINARIES.contains(&semaphore) {
                let signaller = earlier.iter().rposition(|(_, it)| it.signals.iter().any(|it| it.0 == semaphore));
                return signaller.is_none_or(|signaller| self.run.contains(&signaller));
            }
            let signals = self.run.iter().flat_map(|number| &self.batches[*number].1.signals);
            signals.chain(&self.host_signals).chain(&TIMELINES).any(|it| it.0 == semaphore && it.1 >= value)
        };
        (0..number).all(|other| earlier[other].0 != *queue || self.run.contains(&other))
            && work.waits.iter().all(is_met)
    }

    /// Each batch that the device has run since the last look could run then, and no other can run now.
    fn check(&mut self, device: &Device, seed: u64) {
        for &number in &device.run[self.run.len()..] {
            assert!(self.can_run(number) && !self.run.contains(&number), "seed {seed}: batch {number} ran too soon");
            self.run.push(number);
        }
        let held = Vec::from_iter((0..self.batches.len()).filter(|number| !self.run.contains(number)));
        assert!(!held.iter().any(|number| self.can_run(*number)), "seed {seed}: a batch that can run is held");
        assert_eq!(Vec::from_iter(device.scheduler.held().copied()), held, "seed {seed}");
    }
}

#[test]
fn random_submissions_run_exactly_when_they_can() {
    let mut ever_held = 0;
    for seed in 0..300 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut device, mut reference) = (Device::with_timelines(&TIMELINES), Reference::default());
        let mut is_signalled = [false; BINARIES.end as usize];
        for step in 0..20 {
            let timeline = |random: &mut fastrand::Rng| (random.u64(1..4), random.u64(0..step + 3));
            if random.u8(..4) == 0 {
                let signal = timeline(&mut random);
                reference.host_signals.push(signal);
                device.signal(signal);
            } else {
                let (queue, mut batches) = (random.u64(1..4), vec![Work::default(); random.usize(1..4)]);
                for work in &mut batches {
                    work.waits.extend((random.u8(..3) == 0).then(|| timeline(&mut random)));
                    work.signals.extend(random.bool().then(|| timeline(&mut random)));
                    // As in a valid program, the signals and waits of a binary semaphore take turns.
                    for binary in BINARIES.filter(|_| random.u8(..4) == 0) {
                        let is_signalled = &mut is_signalled[binary as usize];
                        if *is_signalled { &mut work.waits } else { &mut work.signals }.push((binary, 0));
                        *is_signalled = !*is_signalled;
                    }
                }
                device.submit(queue, &batches);
                reference.batches.extend(batches.into_iter().map(|work| (queue, work)));
            }
            reference.check(&device, seed);
            ever_held += usize::from(device.scheduler.is_holding());
        }
        while let Some(wait) = device.scheduler.blocking_wait() {
            reference.host_signals.push((wait.semaphore, wait.value));
            device.signal((wait.semaphore, wait.value));
            reference.check(&device, seed);
        }
        assert!(!device.scheduler.is_holding(), "seed {seed}: the host cannot free the queues");
    }
    assert!(ever_held > 1000, "the programs hardly block");
}

//! Programs whose calls come from several threads.

use super::Sample;
use crate::*;
use std::thread;
use std::time::Duration;

pub const SAMPLES: &[Sample] = &[
    Sample::new("handle-reuse", &[], handle_reuse),
    Sample::new("recording-changes-thread", &[], recording_changes_thread),
    Sample::new("parallel-recording", &[], parallel_recording),
    Sample::new("long-recordings", &[], long_recordings),
    Sample::new("wait-before-signal", &[need::TIMELINE], wait_before_signal),
    Sample::new("submit-on-other-thread", &[], submit_on_other_thread),
];

/// Long enough for another thread to be well inside its wait.
const HEAD_START: Duration = Duration::from_millis(3);

/// Runs `work(0)` to `work(3)` at once.
fn on_four_threads<T: Send>(work: impl Fn(usize) -> T + Sync) -> [T; 4] {
    let work = &work;
    thread::scope(|scope| [0, 1, 2, 3].map(|n| scope.spawn(move || work(n))).map(|thread| thread.join().unwrap()))
}

/// Threads create buffers and destroy those of others, so that a value freed on one comes back on another.
fn handle_reuse(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let output = gpu.buffer(4 * 16, Memory::Device);
    let passed_on = std::sync::Mutex::new(gpu.buffer(16, Memory::Coherent));
    for frame in screen.frames() {
        on_four_threads(|n| {
            for round in 0..24 {
                let fresh = gpu.mapped(&noise(frame + round, 16), Usage::empty());
                if round % 6 == 5 {
                    gpu.run(|commands| commands.copy(&fresh, 0, &output, n * 16 + round as usize / 6 * 4, 4));
                }
                let stale = std::mem::replace(&mut *passed_on.lock().unwrap(), fresh);
                gpu.free(stale);
            }
        });
        screen.show(&output, &[5, 11, 17, 23].map(|round| noise(frame + round, 4)).concat().repeat(4))?;
    }
    Ok(())
}

/// One command buffer is begun, continued, ended and submitted by four threads, each gone before the next starts.
fn recording_changes_thread(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (state, words) = (gpu.buffer(64, Memory::Device), gpu.buffer(64, Memory::Device));
    let (kernel, commands, fence) = (Kernel::stir(gpu, &state, &words), gpu.commands(), gpu.fence(false));
    for frame in screen.frames() {
        let steps: [&(dyn Fn() + Sync); 4] = [
            &|| {
                commands.begin();
                commands.update(&state, 0, &noise(frame, 64));
            },
            &|| commands.fill(&words, 0, 64, frame),
            &|| {
                kernel.run(commands);
                commands.end();
            },
            &|| commands.submit(Submit::fenced(fence)),
        ];
        for step in steps {
            thread::scope(|scope| drop(scope.spawn(step)));
        }
        gpu.finish(fence);
        let mut expected = noise(frame, 64);
        stir(&mut expected, &[frame; 64]);
        screen.show(&state, &expected)?;
    }
    Ok(())
}

/// Four threads record and submit at once.
fn parallel_recording(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let output = gpu.buffer(4 * 50, Memory::Device);
    let workers = [(); 4].map(|()| (gpu.commands(), gpu.fence(false)));
    for frame in screen.frames() {
        let expected = noise(frame, 4 * 50);
        on_four_threads(|n| {
            let (commands, fence) = workers[n];
            commands.record(|commands| (n * 50..).take(50).for_each(|at| commands.fill(&output, at, 1, expected[at])));
            commands.submit(Submit::fenced(fence));
            gpu.finish(fence);
        });
        screen.show(&output, &expected)?;
    }
    Ok(())
}

/// Four threads each record thousands of commands, of which the last to each word counts, and one submits them all.
fn long_recordings(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    const ROUNDS: u32 = 30;
    let output = gpu.buffer(4 * 50, Memory::Device);
    let (recorders, fence) = ([(); 4].map(|()| gpu.commands()), gpu.fence(false));
    for frame in screen.frames() {
        on_four_threads(|n| {
            recorders[n].record(|commands| {
                for round in 0..=ROUNDS {
                    let words = noise(frame + round, 4 * 50);
                    (n * 50..).take(50).for_each(|at| commands.fill(&output, at, 1, words[at]));
                }
            });
        });
        for commands in recorders {
            commands.submit(Submit::fenced(fence));
            gpu.finish(fence);
        }
        screen.show(&output, &noise(frame + ROUNDS, 4 * 50))?;
    }
    Ok(())
}

/// One thread submits work that waits, and blocks on it; only then does another supply the data and the signal.
fn wait_before_signal(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (input, output) = (gpu.buffer(256, Memory::Coherent), gpu.buffer(256, Memory::Device));
    let (gate, done) = (gpu.timeline(), gpu.timeline());
    let commands = gpu.commands().record(|commands| commands.copy(&input, 0, &output, 0, 256));
    for frame in screen.frames() {
        let value = u64::from(frame);
        commands.submit(Submit { wait: Some((gate, value)), signal: Some((done, value)), ..Submit::default() });
        thread::scope(|scope| {
            scope.spawn(|| gpu.wait_for(gate, value));
            scope.spawn(|| {
                thread::sleep(HEAD_START);
                input.write(0, &noise(frame, 256));
                gpu.signal(gate, value);
            });
            if frame % 2 == 0 {
                raw!(gpu.device.queue_wait_idle(*gpu.queues[0].raw.lock().unwrap())).expect("waiting for the queue");
            }
            gpu.wait_for(done, value);
        });
        screen.show(&output, &noise(frame, 256))?;
    }
    Ok(())
}

/// One thread submits, and another waits for that work and then wipes what it read.
fn submit_on_other_thread(gpu: &Gpu, screen: &mut Screen) -> Outcome {
    let (input, output) = (gpu.buffer(256, Memory::Coherent), gpu.buffer(256, Memory::Device));
    let (commands, fence) =
        (gpu.commands().record(|commands| commands.copy(&input, 0, &output, 0, 256)), gpu.fence(false));
    for frame in screen.frames() {
        input.write(0, &noise(frame, 256));
        let submitted = std::sync::Barrier::new(2);
        thread::scope(|scope| {
            scope.spawn(|| {
                commands.submit(Submit::fenced(fence));
                submitted.wait();
            });
            submitted.wait();
            gpu.finish(fence);
            input.write(0, &[0; 256]);
        });
        screen.show(&output, &noise(frame, 256))?;
    }
    Ok(())
}

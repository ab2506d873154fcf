//! Many small calls, on one thread or several.

use std::sync::mpsc;
use std::thread;

use ash::vk;

use super::Result;
use super::device::{Gpu, SLOT, SLOTS};
use super::recorder::Recorder;

const SETS: u32 = 250;
const COPIES: usize = 25;
const DRAWS: u32 = 5000;

fn record_frame(recorder: &mut Recorder, source: vk::Buffer, frame: u32) -> Result<vk::CommandBuffer> {
    recorder.free_sets()?;
    let mut sets = Vec::with_capacity(SETS as usize);
    for index in 0..SETS {
        let set = recorder.allocate_set()?;
        let offset = u64::from((index * 3 + frame) % SLOTS) * SLOT;
        recorder.write_set(set, vk::DescriptorBufferInfo { buffer: source, offset, range: SLOT }, index + frame);
        sets.push(set);
    }
    for group in sets.chunks(sets.len() / COPIES) {
        recorder.copy_source(group[1 + frame as usize % (group.len() - 1)], group[0]);
    }
    recorder.record(frame, DRAWS, &sets)?;
    Ok(recorder.commands)
}

pub fn run(gpu: &Gpu, frames: u32, threads: u32) -> Result<u64> {
    let (source, _) = gpu.buffer(SLOT * u64::from(SLOTS))?;
    let mut own = Recorder::new(gpu, SETS)?;
    thread::scope(|scope| {
        let mut workers = Vec::new();
        for _ in 1..threads {
            let (start, frames_to_record) = mpsc::channel();
            let (done, recorded) = mpsc::channel();
            let mut recorder = Recorder::new(gpu, SETS)?;
            scope.spawn(move || {
                for frame in frames_to_record {
                    // The main thread is gone only after an error of its own, which it reports.
                    let _ = done.send(record_frame(&mut recorder, source, frame));
                }
            });
            workers.push((start, recorded));
        }
        for frame in 0..frames {
            workers.iter().try_for_each(|(start, _)| start.send(frame))?;
            let mut commands = vec![record_frame(&mut own, source, frame)?];
            for (_, recorded) in &workers {
                commands.push(recorded.recv()??);
            }
            gpu.end_frame(frame, &commands)?;
        }
        Ok(own.calls * u64::from(threads) + u64::from(frames) * Gpu::CALLS_TO_END_A_FRAME)
    })
}

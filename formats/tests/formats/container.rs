//! Records go through a file unchanged, whether it was finished, abandoned, cut off or damaged.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ash::vk;
use fastrand::Rng;
use tempfile::TempDir;
use vkreplay_formats::codec::encode::{self, HandlesAreIds};
use vkreplay_formats::container::journal::{Consumer, Journal, Order};
use vkreplay_formats::container::{Ending, TraceFile, Writer};
use vkreplay_formats::dispatch::{args, pointer};
use vkreplay_formats::record::{Pictures, kind};
use vkreplay_formats::schema::COMMANDS;
use vkreplay_formats::{Call, Command, Error, Header, Id, MemoryAlias, Record, Trace};

use crate::codec::call;
use crate::generate;

fn create() -> (TempDir, PathBuf, Writer) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trace.bin");
    let file = TraceFile::new(File::create_new(&path).unwrap(), &path).unwrap();
    (folder, path, Writer::new(file, &Header::new("program")).unwrap())
}

/// What tells one record from another.
fn digest(record: Record) -> (String, u64) {
    let hash = xxhash_rust::xxh3::xxh3_64;
    match record {
        Record::Call(call) => {
            (format!("{:?}", Call { words: &[], number: 0, ..call }), hash(bytemuck::cast_slice(call.words)))
        }
        Record::MemoryWrite { memory, offset, bytes } => (format!("{memory:?} {offset}"), hash(bytes)),
        other => (format!("{other:?}"), 0),
    }
}

fn read(path: &Path) -> Result<(Vec<(String, u64)>, Ending), Error> {
    let (mut records, mut digests) = (Trace::open(path)?.records(), Vec::new());
    while let Some(record) = records.next()? {
        digests.push(digest(record));
    }
    Ok((digests, records.ending()))
}

/// Writes frames of random records, each in a block of its own, with one call of `long_call` words.
fn write_frames(writer: &mut Writer, frames: u64, long_call: u32) -> Vec<(String, u64)> {
    let (mut rng, mut written) = (Rng::with_seed(frames), Vec::new());
    for frame in 0..frames {
        let mut write = |record: Record| {
            written.push(digest(record));
            writer.write(record).unwrap();
        };
        for _ in 0..5 {
            let command = COMMANDS[rng.usize(..COMMANDS.len())].command;
            let words = generate::call(command, frame);
            write(Record::Call(Call { thread: rng.u32(..3), implied: rng.bool(), ..call(command, &words) }));
            write(Record::Call(call(Command::CmdDraw, &[1, rng.u32(..), 1, 0, 0])));
        }
        if frame == 1 {
            write(Record::Call(call(Command::CmdUpdateBuffer, &Vec::from_iter(0..long_call))));
        }
        write(Record::MemoryWrite { memory: Id(4), offset: rng.u64(..), bytes: &vec![7; rng.usize(1..99)] });
        write(Record::FrameEnd(Pictures(&[1, 2, 3, 4, frame as u32])));
        writer.flush().unwrap();
    }
    written
}

#[test]
fn records_round_trip_and_the_index_sums_them_up() {
    let (_folder, path, mut writer) = create();
    let written = write_frames(&mut writer, 40, 400_000);
    let summary = writer.finish(Ending::Complete).unwrap();
    assert_eq!(read(&path).unwrap(), (written, Ending::Complete));
    let trace = Trace::open(&path).unwrap();
    assert_eq!((trace.index(), summary.frames(), summary.hashed_frames), (Some(&summary), 40, 40));
    assert_eq!(trace.header().program, "program");
    let mut records = trace.records_near(30);
    assert!((20..=30).contains(&records.frame()));
    while records.next().unwrap().is_some() {}
    assert_eq!((records.frame(), records.calls()), (41, summary.calls));
}

#[test]
fn a_file_cut_anywhere_gives_its_first_records_and_is_never_called_damaged() {
    let (_folder, path, mut writer) = create();
    let written = write_frames(&mut writer, 4, 10);
    writer.finish(Ending::Complete).unwrap();
    let (file, mut most) = (File::options().write(true).open(&path).unwrap(), written.len());
    let size = file.metadata().unwrap().len();
    for length in (0..size).rev().filter(|length| length % 13 == 0 || length + 40 > size || *length < 50) {
        file.set_len(length).unwrap();
        match read(&path) {
            Ok((records, Ending::CutShort)) if written[..most].starts_with(&records) => most = records.len(),
            Err(Error::NoHeader | Error::Empty) if most == 0 => {}
            other => panic!("cut to {length} of {size} bytes: {other:?}"),
        }
    }
}

#[test]
fn a_changed_byte_anywhere_is_damage_at_or_before_its_place() {
    let (_folder, path, mut writer) = create();
    write_frames(&mut writer, 4, 10);
    writer.finish(Ending::Complete).unwrap();
    let sound = std::fs::read(&path).unwrap();
    for at in (12..sound.len()).filter(|at| at % 13 == 0 || at + 40 > sound.len()) {
        let mut bytes = sound.clone();
        bytes[at] ^= 0x10;
        std::fs::write(&path, bytes).unwrap();
        let outcome = read(&path);
        assert!(matches!(outcome, Err(Error::Damaged { offset, .. }) if offset <= at as u64), "byte {at}: {outcome:?}");
    }
}

fn drain(consumer: &mut Consumer, writer: &mut Writer) {
    consumer.merge(u64::MAX, |thread, records| {
        writer.extend(thread, records);
        true
    });
    consumer.release(writer.blocks_after_flush(), || writer.flush()).unwrap();
}

/// Threads take turns under a lock to publish rising numbers, through rings that wrap several times.
fn publish_from_threads(finish: bool) {
    const CALLS: u32 = 60_000;
    let (_folder, path, mut writer) = create();
    let (journal, mut consumer) = Journal::new();
    journal.keep_rings_in(Some(writer.file().clone()));
    let next = std::sync::Mutex::new(0);
    let publish = || {
        let mut producer = journal.producer().unwrap();
        for _ in 0..CALLS / 3 {
            let mut number = next.lock().unwrap();
            let words = vec![*number; 1 + *number as usize % 150];
            producer.publish(Order::Step, kind::call(Command::CmdDraw), &words, &[]).unwrap();
            *number += 1;
        }
    };
    std::thread::scope(|scope| {
        let threads = [(); 3].map(|()| scope.spawn(publish));
        while !threads.iter().all(|thread| thread.is_finished()) {
            consumer.wait(Duration::from_millis(20));
            drain(&mut consumer, &mut writer);
        }
    });
    let mut producer = journal.producer().unwrap();
    producer.publish(Order::AfterSteps, kind::call(Command::CmdDraw), &[CALLS], &[]).unwrap();
    if finish {
        drain(&mut consumer, &mut writer);
        writer.finish(Ending::Complete).unwrap();
    } else {
        producer.stage(kind::call(Command::CmdDraw), &[CALLS + 1]).unwrap();
    }
    let trace = Trace::open(&path).unwrap();
    let (mut records, mut expected) = (trace.records(), 0);
    while let Some(Record::Call(call)) = records.next().unwrap() {
        assert!(call.words.iter().all(|word| *word == expected), "call {expected} is {call:?}");
        assert_eq!(call.returned, expected <= CALLS);
        expected += 1;
    }
    assert_eq!(expected, CALLS + 1 + u32::from(!finish));
    assert_eq!(records.ending() == Ending::Complete, finish);
    assert_eq!(trace.summary().unwrap().unfinished.len(), usize::from(!finish));
}

#[test]
fn threads_records_are_merged_in_the_order_of_their_steps() {
    publish_from_threads(true);
}

#[test]
fn what_a_dead_process_left_in_its_rings_is_read_with_the_call_that_it_was_in() {
    publish_from_threads(false);
}

#[test]
fn only_a_trace_with_a_memory_alias_has_version_3_even_if_that_is_still_in_a_ring() {
    let alias = MemoryAlias { memory: Id(5), offset: 1 << 33, other: Id(4), other_offset: 7 << 32 | 9, size: 3 << 40 };
    let version = |path: &Path| Trace::open(path).unwrap().format_version();
    for in_ring in [false, true] {
        let (_folder, path, mut writer) = create();
        let mut written = write_frames(&mut writer, 2, 10);
        assert_eq!(version(&path), 1);
        if in_ring {
            let (journal, _consumer) = Journal::new();
            journal.keep_rings_in(Some(writer.file().clone()));
            let MemoryAlias { memory, offset, other, other_offset, size } = alias;
            journal.producer().unwrap().publish_memory_alias(memory, offset, other, other_offset, size).unwrap();
        } else {
            writer.write(Record::MemoryAlias(alias)).unwrap();
            writer.finish(Ending::Complete).unwrap();
        }
        written.push(digest(Record::MemoryAlias(alias)));
        assert_eq!((version(&path), read(&path).unwrap().0), (3, written));
    }
}

#[test]
fn a_structure_of_placed_maps_makes_it_version_2() {
    let mut placed = vk::PhysicalDeviceMapMemoryPlacedFeaturesEXT::default();
    let plain = vk::PhysicalDeviceFeatures2::default();
    for (features, version) in [(plain, 1), (plain.push_next(&mut placed), 2)] {
        let ((_folder, path, mut writer), mut words) = (create(), Vec::new());
        let command = Command::GetPhysicalDeviceFeatures2;
        // SAFETY: these are the command's arguments, and the chain outlives the call.
        unsafe { encode::call(command, &args(&[1, pointer(&features)]), 0, &mut HandlesAreIds, &mut words) }.unwrap();
        writer.write(Record::Call(call(command, &words))).unwrap();
        writer.finish(Ending::Complete).unwrap();
        assert_eq!(Trace::open(&path).unwrap().format_version(), version);
    }
}

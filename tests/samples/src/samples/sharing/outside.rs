//! Another process writes what the sample shows, and reads what the sample then writes over it.
//!
//! That process is the same sample, started with `OUTSIDER` set and with no capture. It writes the same words in two
//! frames running, so a capture cannot go by what has changed alone.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, IntoRawFd, OwnedFd};
use std::process::{Command, Stdio};
use std::time::Duration;

use ash::khr;
use ash::vk::{ExternalFenceHandleTypeFlags as FenceKind, ExternalSemaphoreHandleTypeFlags as SemaphoreKind};

use super::shared::{Kind, Shared, WORDS, owned};
use crate::{Gpu, Kernel, Memory, Outcome, Screen, Submit, expect_words, noise, require, vk};

const OUTSIDER: &str = "OUTSIDER";

/// How the outsider tells that it has written.
#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Pipe,
    /// One semaphore, which each side signals in turn.
    Binary,
    /// The sample submits its wait before it asks.
    Timeline,
    /// For a semaphore in odd frames and a fence in even ones. They are event descriptors, as the test layer's are.
    SyncFiles,
}

#[derive(Clone, Copy)]
pub struct Meeting {
    pub kind: Kind,
    /// The sample has the memory by an import, and no allocation of its own before that.
    pub is_imported: bool,
    pub signal: Signal,
}

fn theirs(frame: u32) -> Vec<u32> {
    noise(frame / 2, WORDS)
}

fn answer(frame: u32) -> Vec<u32> {
    noise(1000 + frame, WORDS)
}

fn semaphore(gpu: &Gpu, signal: Signal) -> vk::Semaphore {
    let handle = if signal == Signal::SyncFiles { SemaphoreKind::SYNC_FD } else { SemaphoreKind::OPAQUE_FD };
    let mut export = vk::ExportSemaphoreCreateInfo::default().handle_types(handle);
    let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
    let info = vk::SemaphoreCreateInfo::default().push_next(&mut export);
    let info = if signal == Signal::Timeline { info.push_next(&mut kind) } else { info };
    gpu.own(raw!(gpu.device.create_semaphore(&info, None)))
}

fn export_semaphore(gpu: &Gpu, semaphore: vk::Semaphore, handle: SemaphoreKind) -> OwnedFd {
    let info = vk::SemaphoreGetFdInfoKHR::default().semaphore(semaphore).handle_type(handle);
    owned(raw!(gpu.extension(khr::external_semaphore_fd::Device::new).get_semaphore_fd(&info)).expect("exporting"))
}

fn import_semaphore(gpu: &Gpu, semaphore: vk::Semaphore, handle: SemaphoreKind, descriptor: OwnedFd) {
    let flags = if handle == SemaphoreKind::SYNC_FD { vk::SemaphoreImportFlags::TEMPORARY } else { Default::default() };
    let info = vk::ImportSemaphoreFdInfoKHR::default().semaphore(semaphore).handle_type(handle).flags(flags);
    let info = info.fd(descriptor.into_raw_fd());
    raw!(gpu.extension(khr::external_semaphore_fd::Device::new).import_semaphore_fd(&info)).expect("importing");
}

/// Waits until an event descriptor is signalled, and clears it.
fn take_event(descriptor: OwnedFd) {
    File::from(descriptor).read_exact(&mut [0; 8]).expect("waiting for an event");
}

fn duplicate(descriptor: &OwnedFd) -> OwnedFd {
    descriptor.try_clone().expect("duplicating a descriptor")
}

/// The other process. For each byte on its input it checks the last answer, writes a frame, and replies with a byte.
fn serve(gpu: &Gpu, Meeting { kind, signal, .. }: Meeting, descriptors: &str) -> Outcome {
    let mut descriptors = descriptors.split(' ').map(|number| owned(number.parse().expect("a descriptor's number")));
    let (shared, mut other) = (Shared::new(gpu, kind, descriptors.next()), descriptors.next());
    let semaphore = matches!(signal, Signal::Binary | Signal::Timeline).then(|| semaphore(gpu, signal));
    semaphore.inspect(|it| import_semaphore(gpu, *it, SemaphoreKind::OPAQUE_FD, other.take().expect("a semaphore")));
    let [words, found] = [(); 2].map(|()| gpu.buffer(WORDS, Memory::Coherent));
    let mut event = other.map(File::from);
    for frame in (1..).take_while(|_| std::io::stdin().read_exact(&mut [0]).is_ok()) {
        // So that a capture which does not wait finds the old words.
        std::thread::sleep(Duration::from_millis(if signal == Signal::Pipe { 0 } else { 10 }));
        words.write(0, &theirs(frame));
        let value = |value: u32| if signal == Signal::Timeline { value.into() } else { 0 };
        let wait = semaphore.filter(|_| frame > 1).map(|it| (it, value(2 * frame - 2)));
        let submit = Submit { wait, signal: semaphore.map(|it| (it, value(2 * frame - 1))), ..Submit::default() };
        gpu.run_with(submit, |commands| {
            shared.borrow(commands, frame == 1, || {
                shared.read(commands, &found);
                shared.write(commands, &words);
            })
        });
        if frame > 1 {
            expect_words("the sample's answer", &found.read(0, WORDS), &answer(frame - 1))?;
        }
        event.iter_mut().for_each(|event| event.write_all(&1u64.to_ne_bytes()).expect("signalling an event"));
        std::io::stdout().write_all(b"\n").expect("replying");
    }
    Ok(())
}

pub fn meet(gpu: &Gpu, screen: &mut Screen, name: &str, meeting: Meeting) -> Outcome {
    if let Ok(descriptors) = std::env::var(OUTSIDER) {
        return serve(gpu, meeting, &descriptors);
    }
    let Meeting { kind, is_imported, signal } = meeting;
    let mut shared = Shared::new(gpu, kind, None);
    let (memory, semaphore) = (shared.export(gpu), (signal != Signal::Pipe).then(|| semaphore(gpu, signal)));
    let other = semaphore.map(|semaphore| match signal {
        // SAFETY: the call takes only numbers.
        Signal::SyncFiles => owned(unsafe { libc::eventfd(0, 0) }),
        _ => export_semaphore(gpu, semaphore, SemaphoreKind::OPAQUE_FD),
    });
    let descriptors = Vec::from_iter([&memory].into_iter().chain(&other).map(|it| it.as_raw_fd()));
    // SAFETY: the descriptors are open, and this only lets the outsider inherit them.
    require(descriptors.iter().all(|it| unsafe { libc::fcntl(*it, libc::F_SETFD, 0) } == 0), "ordinary descriptors")?;
    let mut command = Command::new(std::env::current_exe().expect("finding the samples"));
    command.arg(name).env(OUTSIDER, Vec::from_iter(descriptors.iter().map(i32::to_string)).join(" "));
    let command = command.env_remove("VKREPLAY_CAPTURE").stdin(Stdio::piped()).stdout(Stdio::piped());
    #[expect(clippy::zombie_processes, reason = "after a failure it ends with its input, as the sample does")]
    let mut outsider = command.spawn().expect("starting the outsider");
    let (mut requests, mut replies) = outsider.stdin.take().zip(outsider.stdout.take()).expect("both are pipes");
    if is_imported {
        shared.destroy(gpu);
        shared = Shared::new(gpu, kind, Some(memory));
    }
    let mapping = (kind == Kind::Mapping).then(|| shared.map(gpu));
    let [shown, reply] = [(); 2].map(|()| gpu.buffer(WORDS, Memory::Device));
    let kernel = Kernel::noise(gpu, if kind == Kind::Buffer { &shared.buffer } else { &reply });
    let mut export = vk::ExportFenceCreateInfo::default().handle_types(FenceKind::SYNC_FD);
    let info = if signal == Signal::SyncFiles {
        vk::FenceCreateInfo::default().push_next(&mut export)
    } else {
        Default::default()
    };
    let (commands, fence) = (gpu.commands(), gpu.own(raw!(gpu.device.create_fence(&info, None))));
    let mut hear = || replies.read_exact(&mut [0]).expect("the outsider has ended");

    for frame in screen.frames() {
        let mut ask = || requests.write_all(b"\n").expect("the outsider has ended");
        let commands = commands.record(|commands| {
            shared.borrow(commands, frame == 1, || {
                shared.read(commands, &shown);
                (kind != Kind::Mapping).then(|| kernel.run_with(commands, &[1000 + frame]));
                matches!(kind, Kind::Image | Kind::DmaBuf).then(|| shared.write(commands, &reply));
            })
        });
        let binary = semaphore.map(|it| (it, 0));
        match (signal, semaphore, &other) {
            (Signal::Timeline, Some(timeline), _) => {
                let [wait, done] = [2 * frame - 1, 2 * frame].map(|value| Some((timeline, value.into())));
                // The device waits in two frames of three, and the host in the third.
                if frame % 3 == 0 {
                    ask();
                    gpu.wait_for(timeline, (2 * frame - 1).into());
                }
                commands.submit(Submit { wait, signal: done, ..Submit::fenced(fence) });
                (frame % 3 != 0).then(&mut ask);
                gpu.finish(fence);
                hear();
            }
            (Signal::SyncFiles, Some(semaphore), Some(event)) => {
                let fences = gpu.extension(khr::external_fence_fd::Device::new);
                ask();
                if frame % 2 == 1 {
                    import_semaphore(gpu, semaphore, SemaphoreKind::SYNC_FD, duplicate(event));
                    commands.submit(Submit { wait: binary, signal: binary, ..Submit::default() });
                    take_event(export_semaphore(gpu, semaphore, SemaphoreKind::SYNC_FD));
                } else {
                    let info = vk::ImportFenceFdInfoKHR::default().fence(fence).handle_type(FenceKind::SYNC_FD);
                    let info = info.flags(vk::FenceImportFlags::TEMPORARY).fd(duplicate(event).into_raw_fd());
                    raw!(fences.import_fence_fd(&info)).expect("importing a fence");
                    gpu.finish(fence);
                    commands.submit(Submit::fenced(fence));
                    let info = vk::FenceGetFdInfoKHR::default().fence(fence).handle_type(FenceKind::SYNC_FD);
                    take_event(owned(raw!(fences.get_fence_fd(&info)).expect("exporting a fence")));
                }
                take_event(duplicate(event));
                hear();
            }
            _ => {
                ask();
                hear();
                mapping.iter().try_for_each(|mapping| screen.check(&mapping.read(0, WORDS), &theirs(frame)))?;
                commands.submit(Submit { wait: binary, signal: binary, ..Submit::fenced(fence) });
                gpu.finish(fence);
            }
        }
        screen.show(&shown, &theirs(frame))?;
        // No Vulkan call comes between this and the outsider's look at it.
        mapping.inspect(|mapping| mapping.write(0, &answer(frame)));
    }
    drop(requests);
    assert!(outsider.wait().expect("waiting for the outsider").success(), "the outsider has failed");
    Ok(())
}

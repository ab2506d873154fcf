//! A program that does to its process what games do to theirs, while it shows checked frames.
//!
//! `vkreplay-unruly HABIT [FRAMES]`. A habit is practised after the third frame, or is how the program ends.

use std::io::Write as _;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use vkreplay_samples::*;

/// Large enough for the kernel to be asked about it.
const WORDS: usize = 64 << 10;
const SHOWN: usize = 2048;
/// Fills the padding and the ignored members of structures.
const SECRET: &[u8; 4] = b"SCRT";

/// Makes a call of the C library or of Vulkan.
macro_rules! system {
    ($($call:tt)+) => {{
        // SAFETY: each use passes pointers that are valid for the call, or means to end the process.
        unsafe { $($call)+ }
    }};
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().collect();
    let frames = arguments.get(2).map_or(6, |frames| frames.parse().expect("a number of frames"));
    run(arguments.get(1).expect("a habit"), frames).map_or_else(
        |failure| {
            eprintln!("vkreplay-unruly: {failure}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(habit: &str, frames: u32) -> Outcome {
    match habit {
        "reload" => (0..3).for_each(|_| load_and_unload()),
        "no-userfaultfd" => confine::confine(confine::Way::Container),
        "own-handler" => install_handler(),
        "brief-timelines" => return destroy_timelines_at_once(frames),
        _ => {}
    }
    let windowless = std::env::var_os("DISPLAY").is_none().then_some(need::WINDOWLESS);
    let gpu = Gpu::new(windowless.as_slice())?;
    if habit == "linger" {
        pause_at("opened");
        if frames == 0 {
            return Ok(());
        }
    }
    let mut screen = Screen::new(&gpu, frames)?;
    let (written, echoed) = (gpu.buffer(WORDS, Memory::Coherent), gpu.buffer(WORDS, Memory::Coherent));
    let mut files = Vec::new();
    for frame in screen.frames() {
        let words = noise(frame, WORDS);
        written.write(0, &words);
        gpu.run(|commands| commands.copy(&written, 0, &echoed, 0, WORDS));
        screen.check(&echoed.read(0, WORDS), &words)?;
        screen.show_from(&echoed, WORDS - SHOWN, &words[WORDS - SHOWN..])?;
        match habit {
            _ if frame != 3 => {}
            "own-handler" => fault_and_recover()?,
            "fork" => fork_helpers(&written)?,
            "child" => start_child()?,
            "close" => files = close_strange_descriptors(),
            "watch-mapping" => watch_mapping(&gpu, &echoed),
            "padding" => dirty_padding(&gpu),
            _ => {}
        }
    }
    screen.settle();
    require(files.iter().all(|file| file.metadata().is_ok_and(|found| found.len() == 4)), "my files were touched")?;
    if let Some(line) =
        std::fs::read_to_string("/proc/self/status").unwrap().lines().find(|line| line.contains("VmHWM"))
    {
        println!("{line}");
    }
    match habit {
        "linger" => pause_at("shown"),
        "kill" => drop(system!(libc::raise(libc::SIGKILL))),
        "segfault" => system!(garbage::<u8>().cast_mut().write_volatile(1)),
        "abort" => std::process::abort(),
        "_exit" => system!(libc::_exit(0)),
        "exec" => panic!("{}", Command::new("true").exec()),
        "exit-while-recording" => exit_while_recording(&gpu, &echoed),
        _ => {}
    }
    Ok(())
}

/// Makes the file `ROLE.POINT`, with this process's id, and waits until that is removed.
fn pause_at(point: &str) {
    let path = format!("{}.{point}", std::env::var("ROLE").expect("a ROLE"));
    std::fs::write(format!("{path}.new"), std::process::id().to_string()).expect("a writable folder");
    std::fs::rename(format!("{path}.new"), &path).expect("a writable folder");
    poll(|| !std::path::Path::new(&path).exists());
}

fn load_and_unload() {
    system! {
        let loader = libloading::Library::new("libvulkan.so.1").expect("the loader");
        let get_instance_proc_addr = *loader.get(b"vkGetInstanceProcAddr").expect("its entry");
        let entry = ash::Entry::from_static_fn(ash::StaticFn { get_instance_proc_addr });
        let instance = entry.create_instance(&Default::default(), None).expect("an instance");
        instance.enumerate_physical_devices().expect("its devices");
        instance.destroy_instance(None);
    }
}

static GUARDED: AtomicUsize = AtomicUsize::new(0);
static FAULTS: AtomicUsize = AtomicUsize::new(0);

extern "C" fn on_fault(_: i32) {
    if FAULTS.fetch_add(1, Ordering::SeqCst) > 0 {
        std::process::abort();
    }
    system!(libc::mprotect(GUARDED.load(Ordering::SeqCst) as *mut _, 1, libc::PROT_READ | libc::PROT_WRITE));
}

fn install_handler() {
    system!(libc::signal(libc::SIGSEGV, on_fault as *const () as usize));
}

fn fault_and_recover() -> Outcome {
    let handler = system! {
        let page = libc::mmap(std::ptr::null_mut(), 1, libc::PROT_NONE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS, -1, 0);
        GUARDED.store(page as usize, Ordering::SeqCst);
        page.cast::<u8>().write_volatile(1);
        libc::signal(libc::SIGSEGV, on_fault as *const () as usize)
    };
    require(handler == on_fault as *const () as usize && FAULTS.load(Ordering::SeqCst) == 1, "the handler was replaced")
}

/// One helper leaves by `exit`, which runs the libraries' handlers, and one by `_exit`.
fn fork_helpers(mapped: &Buffer) -> Outcome {
    [libc::exit as unsafe extern "C" fn(i32) -> !, libc::_exit].into_iter().try_for_each(|leave| {
        let (expected, mut status) = (mapped.read(0, 1)[0], -1);
        system! {
            match libc::fork() {
                0 => {
                    let word = mapped.mapping as *mut u32;
                    let found = word.read_volatile();
                    word.write_volatile(found);
                    leave(i32::from(found != expected));
                }
                helper => libc::waitpid(helper, &mut status, 0),
            }
        };
        require(status == 0, "a forked helper failed")
    })
}

fn start_child() -> Outcome {
    let mut child = Command::new(std::env::current_exe().unwrap());
    require(child.args(["none", "2"]).env_remove("DISPLAY").status().unwrap().success(), "the child failed")
}

/// Closes all but sockets, which the window needs, and gives the numbers to files of its own.
fn close_strange_descriptors() -> Vec<std::fs::File> {
    let is_strange = |number: &i32| {
        let target = std::fs::read_link(format!("/proc/self/fd/{number}")).unwrap_or_default();
        let target = target.to_string_lossy();
        target.ends_with(".bin") || target.contains("userfaultfd") || target.ends_with("pagemap")
    };
    let closed = (3..256).filter(is_strange).filter(|number| system!(libc::close(*number)) == 0).count();
    let open = |index| {
        let mut file = std::fs::File::create(format!("own-{index}.txt")).unwrap();
        file.write_all(b"mine").unwrap();
        file
    };
    (0..closed + 4).map(open).collect()
}

/// Learns that work is done from the mapping alone.
fn watch_mapping(gpu: &Gpu, mapped: &Buffer) {
    let fence = gpu.fence(false);
    gpu.commands().record(|commands| commands.fill(mapped, 7, 1, 0xD09E)).submit(Submit::fenced(fence));
    poll(|| system!((mapped.mapping as *const u32).add(7).read_volatile()) == 0xD09E);
    gpu.finish(fence);
}

fn destroy_timelines_at_once(rounds: u32) -> Outcome {
    let gpu = Gpu::new(&[need::WINDOWLESS, need::TIMELINE])?;
    let fence = gpu.fence(false);
    for _ in 0..rounds {
        let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
        let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
        let timelines = [(); 16].map(|()| system!(gpu.device.create_semaphore(&info, None)).expect("a semaphore"));
        let mut values = vk::TimelineSemaphoreSubmitInfo::default().signal_semaphore_values(&[1; 16]);
        let batch = vk::SubmitInfo::default().signal_semaphores(&timelines).push_next(&mut values);
        system!(gpu.device.queue_submit(*gpu.queues[0].raw.lock().unwrap(), &[batch], fence)).expect("a submission");
        gpu.finish(fence);
        timelines.into_iter().for_each(|timeline| system!(gpu.device.destroy_semaphore(timeline, None)));
    }
    Ok(())
}

fn dirty_padding(gpu: &Gpu) {
    let secrets = [*SECRET; 64];
    system! {
        let mut info = std::mem::MaybeUninit::<vk::BufferCreateInfo>::uninit();
        info.as_mut_ptr().cast::<u8>().copy_from(secrets.as_ptr().cast(), size_of_val(&info));
        let place = info.as_mut_ptr();
        (*place).s_type = vk::StructureType::BUFFER_CREATE_INFO;
        (*place).p_next = std::ptr::null();
        (*place).flags = Default::default();
        (*place).size = 64;
        (*place).usage = Usage::TRANSFER_SRC;
        (*place).sharing_mode = vk::SharingMode::EXCLUSIVE;
        (*place).queue_family_index_count = 8;
        (*place).p_queue_family_indices = secrets.as_ptr().cast();
        gpu.device.destroy_buffer(gpu.device.create_buffer(&*place, None).expect("a buffer"), None);
    }
}

fn exit_while_recording(gpu: &Gpu, buffer: &Buffer) {
    let rounds = AtomicUsize::new(0);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let commands = gpu.commands();
                loop {
                    commands.record(|commands| (0..200).for_each(|at| commands.fill(buffer, at, 1, 0)));
                    rounds.fetch_add(1, Ordering::Relaxed);
                }
            });
        }
        while rounds.load(Ordering::Relaxed) < 30 {
            std::thread::sleep(Duration::from_millis(1));
        }
        std::process::exit(0);
    });
}

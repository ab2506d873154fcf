//! A program whose threads are ended from outside at random moments, as Wine ends them, while it shows checked frames.
//!
//! `vkreplay-doomed quit|cancel FRAMES`. With `quit` a signal's handler calls `pthread_exit`, but only inside a layer
//! or a wait: no driver survives that while it holds a lock. `cancel` cannot choose, so it is for the null driver.
//!
//! What runs on a doomed thread owns nothing that must be dropped, since Rust aborts when such a frame is unwound.

use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use vkreplay_samples::*;

const WORDS: usize = 256;
const SETS: u32 = 100;
const ROUNDS_A_FRAME: u32 = 8;
const CANCEL_ASYNCHRONOUS: c_int = 1;

/// Makes a call of the C library or of Vulkan.
macro_rules! system {
    ($($call:tt)+) => {{
        // SAFETY: each use passes pointers that outlive the call, and objects that only its thread is using.
        unsafe { $($call)+ }
    }};
}

type Start = extern "C-unwind" fn(*mut c_void) -> *mut c_void;

unsafe extern "C-unwind" {
    fn pthread_create(thread: *mut libc::pthread_t, how: *const c_void, start: Start, with: *mut c_void) -> c_int;
    fn pthread_exit(value: *mut c_void) -> !;
    fn pthread_setcanceltype(kind: c_int, old: *mut c_int) -> c_int;
    fn pthread_testcancel();
}

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Record,
    Update,
    Create,
    Submit,
    Wait,
}

struct Worker<'a> {
    job: Job,
    gpu: &'a Gpu,
    kernel: Kernel,
    input: Buffer,
    queue: vk::Queue,
    commands: vk::CommandBuffer,
    pool: vk::DescriptorPool,
    layout: vk::DescriptorSetLayout,
    semaphore: vk::Semaphore,
    cancels_anywhere: bool,
    turns: AtomicU32,
}

/// The code of the layer and of the driver.
static CODE: OnceLock<[Vec<Range<usize>>; 2]> = OnceLock::new();
static MAY_END_IN_THE_DRIVER: AtomicBool = AtomicBool::new(false);

fn code_of(library: &str) -> Vec<Range<usize>> {
    let maps = std::fs::read_to_string("/proc/self/maps").expect("the process's maps");
    let range = |line: &str| {
        let (start, end) = line.split(' ').next()?.split_once('-')?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    };
    maps.lines().filter(|line| line.contains(library)).filter_map(range).collect()
}

#[inline(never)]
fn may_end_here() -> bool {
    let mut frames = [std::ptr::null_mut(); 128];
    let count = system!(libc::backtrace(frames.as_mut_ptr(), frames.len() as c_int)) as usize;
    let is_in = |code: &[Range<usize>]| frames[..count].iter().any(|at| code.iter().any(|it| it.contains(&at.addr())));
    CODE.get().is_some_and(|[layer, driver]| is_in(layer) && (MAY_END_IN_THE_DRIVER.load(SeqCst) || !is_in(driver)))
}

extern "C-unwind" fn on_quit(_: c_int) {
    if may_end_here() {
        system!(pthread_exit(std::ptr::null_mut()));
    }
}

extern "C-unwind" fn work(worker: *mut c_void) -> *mut c_void {
    let worker = system!(&*worker.cast::<Worker>());
    if worker.cancels_anywhere {
        system!(pthread_setcanceltype(CANCEL_ASYNCHRONOUS, std::ptr::null_mut()));
    }
    loop {
        worker.take_turn(worker.turns.fetch_add(1, SeqCst));
        system!(pthread_testcancel());
    }
}

impl Worker<'_> {
    fn take_turn(&self, turn: u32) {
        let (device, commands, kernel) = (&self.gpu.device, self.commands, &self.kernel);
        system! {
            match self.job {
                Job::Record => {
                    let point = vk::PipelineBindPoint::COMPUTE;
                    let _ = device.begin_command_buffer(commands, &Default::default());
                    for _ in 0..20 {
                        device.cmd_bind_pipeline(commands, point, kernel.pipeline);
                        device.cmd_bind_descriptor_sets(commands, point, kernel.layout, 0, &[kernel.set], &[]);
                        device.cmd_dispatch(commands, 1, 1, 1);
                        device.cmd_set_line_width(commands, 1.0);
                    }
                    let _ = device.end_command_buffer(commands);
                }
                Job::Update => {
                    if turn.is_multiple_of(SETS) {
                        let _ = device.reset_descriptor_pool(self.pool, Default::default());
                    }
                    let (descriptor_pool, mut set) = (self.pool, vk::DescriptorSet::null());
                    let info = vk::DescriptorSetAllocateInfo {
                        descriptor_pool,
                        descriptor_set_count: 1,
                        p_set_layouts: &self.layout,
                        ..Default::default()
                    };
                    let _ = (device.fp_v1_0().allocate_descriptor_sets)(device.handle(), &info, &mut set);
                    let info = vk::DescriptorBufferInfo { buffer: self.input.raw, offset: 0, range: vk::WHOLE_SIZE };
                    let write = vk::WriteDescriptorSet {
                        dst_set: set,
                        descriptor_count: 1,
                        descriptor_type: Kind::STORAGE_BUFFER,
                        p_buffer_info: &info,
                        ..Default::default()
                    };
                    device.update_descriptor_sets(&[write], &[]);
                }
                Job::Create => {
                    let info = vk::BufferCreateInfo::default().size(4096).usage(Usage::TRANSFER_SRC);
                    let buffer = device.create_buffer(&info, None).unwrap_or_default();
                    let info = vk::MemoryAllocateInfo::default().allocation_size(4096);
                    let memory = device.allocate_memory(&info, None).unwrap_or_default();
                    let _ = device.bind_buffer_memory(buffer, memory, 0);
                    if let Ok(mapping) = device.map_memory(memory, 0, 4096, Default::default()) {
                        mapping.cast::<u32>().write(turn);
                    }
                    device.destroy_buffer(buffer, None);
                    device.free_memory(memory, None);
                }
                Job::Submit => {
                    (self.input.mapping as *mut u32).add(turn as usize % WORDS).write_volatile(turn);
                    let batch = vk::SubmitInfo {
                        command_buffer_count: 1,
                        p_command_buffers: &commands,
                        ..Default::default()
                    };
                    let _ = device.queue_submit(self.queue, &[batch], vk::Fence::null());
                    let _ = device.queue_wait_idle(self.queue);
                }
                Job::Wait => {
                    let info = vk::SemaphoreWaitInfo {
                        semaphore_count: 1,
                        p_semaphores: &self.semaphore,
                        p_values: &1,
                        ..Default::default()
                    };
                    let _ = device.wait_semaphores(&info, u64::MAX);
                }
            }
        }
    }

    fn start(&self) -> libc::pthread_t {
        let (mut thread, worker) = (0, std::ptr::from_ref(self).cast_mut().cast());
        assert_eq!(system!(pthread_create(&mut thread, std::ptr::null(), work, worker)), 0);
        thread
    }

    fn end(&self, thread: libc::pthread_t, cancels: bool) {
        MAY_END_IN_THE_DRIVER.store(self.job == Job::Wait, SeqCst);
        poll(|| {
            system! {
                if cancels { libc::pthread_cancel(thread) } else { libc::pthread_kill(thread, libc::SIGQUIT) };
                libc::pthread_tryjoin_np(thread, std::ptr::null_mut()) == 0
            }
        });
    }
}

fn main() -> Outcome {
    let arguments: Vec<String> = std::env::args().collect();
    let (cancels, frames) = (arguments[1] == "cancel", arguments[2].parse().expect("a number of frames"));
    let gpu = Gpu::new(&[Need { presuming: true, ..need::TIMELINE }])?;
    let mut screen = Screen::new(&gpu, frames)?;
    screen.checked = !cancels;
    let code = CODE.get_or_init(|| ["libVkLayer_vkreplay", "libvulkan_lvp"].map(code_of));
    require(cancels || code.iter().all(|code| !code.is_empty()), "the capture layer and lavapipe")?;
    // The first look loads the unwinder, which a handler must not.
    may_end_here();
    system!(libc::signal(libc::SIGQUIT, on_quit as *const () as usize));

    // Each submission stirs the input into the state, so the picture shows one that is lost or added.
    let (state, input) = (gpu.buffer(WORDS, Memory::Coherent), gpu.buffer(WORDS, Memory::Coherent));
    [state, input].iter().for_each(|buffer| buffer.write(0, &noise(1, WORDS)));
    let kernel = Kernel::stir(&gpu, &state, &input);
    let stirring = gpu.commands().record(|commands| kernel.run(commands)).raw;
    let layout = gpu.set_layout(&[Binding::new(0, Kind::STORAGE_BUFFER, 1)]);
    let (pool, layout) = (gpu.pool(&layout, SETS, Default::default()), layout.raw);
    let mut ended = 0;
    for frame in screen.frames() {
        for chance in noise(frame, ROUNDS_A_FRAME as usize) {
            // The null driver makes objects under a lock.
            let cancels_anywhere = cancels && chance & 1 == 0;
            let makers = if cancels_anywhere { [Job::Record; 2] } else { [Job::Update, Job::Create] };
            let jobs = [Job::Record, makers[0], makers[1], Job::Submit, Job::Wait];
            let workers = jobs.map(|job| {
                // A thread that ends in a wait may leave its semaphore locked, so none is destroyed.
                let mut kind = vk::SemaphoreTypeCreateInfo::default().semaphore_type(vk::SemaphoreType::TIMELINE);
                let info = vk::SemaphoreCreateInfo::default().push_next(&mut kind);
                let semaphore = system!(gpu.device.create_semaphore(&info, None)).expect("a semaphore");
                let commands = if job == Job::Record { gpu.commands().raw } else { stirring };
                let queue = *gpu.queues[0].raw.lock().unwrap();
                let (gpu, turns) = (&gpu, AtomicU32::new(0));
                Worker { job, gpu, kernel, input, queue, commands, pool, layout, semaphore, cancels_anywhere, turns }
            });
            let threads = workers.each_ref().map(Worker::start);
            // Most get going first. The others may end in their first call.
            if chance & 6 != 0 {
                poll(|| workers.iter().all(|worker| worker.turns.load(SeqCst) > 0));
                std::thread::sleep(Duration::from_micros((chance >> 8) as u64 % 1000));
            }
            workers.iter().zip(threads).for_each(|(worker, thread)| worker.end(thread, cancels));
            gpu.wait_idle();
            ended += workers.len();
        }
        screen.show(&state, &state.read(0, WORDS))?;
    }
    screen.settle();
    println!("{ended} threads were ended");
    Ok(())
}

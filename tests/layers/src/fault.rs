//! `VK_LAYER_VKREPLAY_test_fault`: a driver with the one fault that `TEST_FAULT` describes. Numbers count from 1.
//!
//! | `TEST_FAULT` | effect |
//! | --- | --- |
//! | `crash:COMMAND:N` | The Nth call of COMMAND in the process gets SIGSEGV. |
//! | `hang:COMMAND:N` | It never returns. |
//! | `lose:COMMAND:N` | It loses the device: it and all later submissions and waits return `VK_ERROR_DEVICE_LOST`. |
//! | `slow:COMMAND:N` | Every call of COMMAND keeps its thread busy for N microseconds. |
//! | `corrupt:COMMAND:N` | It does nothing. COMMAND returns no value: a draw, a dispatch or a copy. |
//! | `corrupt:FRAME:DRAW` | That draw does nothing. |
//! | `corrupt:push:WORD[:WORD]…` | Each draw or dispatch whose latest push constants begin with these words does nothing. |
//! | `EFFECT:draw:WORD[:WORD]…` | `corrupt`, `crash` or `hang`, for each draw whose arguments begin with these words. |
//! | `EFFECT:run:WORD[:WORD]…` | `crash`, `hang` or `lose`, for the next submission after such a draw is recorded. |
//!
//! With `TEST_FAULT_ONCE=FILE` only the process that creates FILE has the fault.
//!
//! A headless replay presents nothing, so FRAME counts the recordings of command buffers that hold a draw, and DRAW
//! the draws in that recording. These are the trace's numbers if the program records its draws once a frame, ahead of
//! any dispatch. The last three forms hold however often, and in whatever order, the commands are recorded. A
//! multi-draw has the arguments of a plain one for its first record.

use std::collections::HashMap;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

use ash::vk;

use crate::loader::{self, Below, Layer, Negotiation, Registry};
use crate::raw::array;
use crate::refuse;

#[derive(Clone, Copy, PartialEq)]
enum Effect {
    Crash,
    Hang,
    Lose,
    Skip,
    Slow,
}

enum Plan {
    Call { effect: Effect, command: String, number: u64 },
    Draw { frame: u64, draw: u64 },
    Pushed(Vec<u32>),
    Arguments { effect: Effect, is_late: bool, words: Vec<u32> },
}

fn parse(text: &str) -> Option<Plan> {
    let effects = [
        ("crash", Effect::Crash),
        ("hang", Effect::Hang),
        ("lose", Effect::Lose),
        ("corrupt", Effect::Skip),
        ("slow", Effect::Slow),
    ];
    match &text.split(':').collect::<Vec<_>>()[..] {
        ["corrupt", "push", words @ ..] => {
            words.iter().map(|word| word.parse().ok()).collect::<Option<_>>().map(Plan::Pushed)
        }
        [effect, when @ ("draw" | "run"), words @ ..] => Some(Plan::Arguments {
            effect: effects.iter().find(|(name, _)| name == effect)?.1,
            is_late: *when == "run",
            words: words.iter().map(|word| word.parse().ok()).collect::<Option<_>>()?,
        }),
        ["corrupt", frame, draw] if !frame.starts_with("vk") => {
            Some(Plan::Draw { frame: frame.parse().ok()?, draw: draw.parse().ok()? })
        }
        [effect, command, number] => {
            let command = command.strip_prefix("vk")?.trim_end_matches("KHR");
            Fault::hook(command)?;
            let effect = effects.iter().find(|(name, _)| name == effect)?.1;
            Some(Plan::Call { effect, command: command.to_owned(), number: number.parse().ok()? })
        }
        _ => None,
    }
}

static PLAN: LazyLock<Plan> = LazyLock::new(|| {
    if std::env::var_os("TEST_FAULT_ONCE").is_some_and(|marker| std::fs::File::create_new(marker).is_err()) {
        return Plan::Draw { frame: 0, draw: 0 };
    }
    let text = std::env::var("TEST_FAULT").unwrap_or_default();
    parse(&text).unwrap_or_else(|| refuse(&format!("TEST_FAULT={text} is not a fault that this layer can plant")))
});
static CALLS: AtomicU64 = AtomicU64::new(0);
static FRAMES: AtomicU64 = AtomicU64::new(0);
static LOST: AtomicBool = AtomicBool::new(false);
static IS_ARMED: AtomicBool = AtomicBool::new(false);
static REGISTRY: Registry<Fault> = Registry::new();

#[derive(Default)]
struct Recording {
    frame: u64,
    draws: u64,
    pushed: Vec<u32>,
}

struct Fault {
    below: Below,
    swapchain: ash::khr::swapchain::DeviceFn,
    multi: ash::ext::multi_draw::DeviceFn,
    recordings: Mutex<HashMap<vk::CommandBuffer, Recording>>,
}

#[unsafe(no_mangle)]
unsafe extern "system" fn negotiate_fault(negotiation: *mut Negotiation) -> vk::Result {
    loader::negotiate::<Fault>(negotiation)
}

/// Counts a call, and tells whether it is the one that must not reach the driver.
fn strikes(name: &str) -> bool {
    match &*PLAN {
        Plan::Call { effect, command, number } if command == name => {
            (*effect == Effect::Slow || CALLS.fetch_add(1, Relaxed) + 1 == *number) && strike(*effect, *number)
        }
        Plan::Arguments { effect, .. } if name.starts_with("QueueSubmit") && IS_ARMED.load(Relaxed) => {
            strike(*effect, 0)
        }
        _ => false,
    }
}

fn strike(effect: Effect, microseconds: u64) -> bool {
    match effect {
        // SAFETY: the write is meant to fault, and does so inside the C library, as it would inside a driver.
        Effect::Crash => drop(unsafe { libc::memset(std::hint::black_box(std::ptr::dangling_mut()), 0, 1 << 12) }),
        Effect::Hang => loop {
            std::thread::park();
        },
        Effect::Lose => LOST.store(true, Relaxed),
        Effect::Skip => {}
        Effect::Slow => {
            let start = Instant::now();
            while start.elapsed() < Duration::from_micros(microseconds) {}
        }
    }
    effect == Effect::Skip || LOST.load(Relaxed)
}

/// An argument of a draw, as the words of a fault name it.
trait Word: Copy {
    fn word(self) -> u32 {
        0
    }
}

impl Word for u32 {
    fn word(self) -> u32 {
        self
    }
}

impl Word for i32 {
    fn word(self) -> u32 {
        self as u32
    }
}

impl Word for u64 {}
impl Word for vk::Buffer {}

impl Fault {
    fn skips_work(&self, commands: vk::CommandBuffer, name: &str, arguments: &[u32]) -> bool {
        let mut recordings = self.recordings.lock().unwrap();
        let recording = recordings.entry(commands).or_default();
        match &*PLAN {
            Plan::Draw { frame, draw } if name.starts_with("CmdDraw") => {
                if recording.draws == 0 {
                    recording.frame = FRAMES.fetch_add(1, Relaxed) + 1;
                }
                recording.draws += 1;
                (recording.frame, recording.draws) == (*frame, *draw)
            }
            Plan::Arguments { effect, is_late, words } if arguments.starts_with(words) => {
                IS_ARMED.store(*is_late, Relaxed);
                !is_late && strike(*effect, 0)
            }
            Plan::Pushed(words) => recording.pushed.starts_with(words),
            _ => false,
        }
    }
}

unsafe extern "system" fn begin_command_buffer(
    commands: vk::CommandBuffer,
    info: &vk::CommandBufferBeginInfo,
) -> vk::Result {
    if strikes("BeginCommandBuffer") {
        return vk::Result::ERROR_DEVICE_LOST;
    }
    let device = REGISTRY.device(commands);
    device.recordings.lock().unwrap().remove(&commands);
    (device.below.fp_v1_0().begin_command_buffer)(commands, info)
}

unsafe extern "system" fn push_constants(
    commands: vk::CommandBuffer,
    layout: vk::PipelineLayout,
    stages: vk::ShaderStageFlags,
    offset: u32,
    size: u32,
    values: *const c_void,
) {
    let device = REGISTRY.device(commands);
    if !strikes("CmdPushConstants") {
        let words = array(values.cast::<[u8; 4]>(), size / 4).iter().map(|word| u32::from_ne_bytes(*word));
        device.recordings.lock().unwrap().entry(commands).or_default().pushed = words.collect();
        (device.below.fp_v1_0().cmd_push_constants)(commands, layout, stages, offset, size, values);
    }
}

unsafe extern "system" fn draw_multi(
    commands: vk::CommandBuffer,
    count: u32,
    draws: *const vk::MultiDrawInfoEXT,
    instances: u32,
    first_instance: u32,
    stride: u32,
) {
    let device = REGISTRY.device(commands);
    let arguments =
        array(draws, count.min(1)).first().map(|it| [it.vertex_count, instances, it.first_vertex, first_instance]);
    if !device.skips_work(commands, "CmdDrawMulti", &arguments.unwrap_or_default()) {
        (device.multi.cmd_draw_multi_ext)(commands, count, draws, instances, first_instance, stride);
    }
}

unsafe extern "system" fn draw_multi_indexed(
    commands: vk::CommandBuffer,
    count: u32,
    draws: *const vk::MultiDrawIndexedInfoEXT,
    instances: u32,
    first_instance: u32,
    stride: u32,
    offset: *const i32,
) {
    let device = REGISTRY.device(commands);
    let arguments = array(draws, count.min(1)).first().map(|it| {
        [
            it.index_count,
            instances,
            it.first_index,
            *offset.as_ref().unwrap_or(&it.vertex_offset) as u32,
            first_instance,
        ]
    });
    if !device.skips_work(commands, "CmdDrawMultiIndexed", &arguments.unwrap_or_default()) {
        (device.multi.cmd_draw_multi_indexed_ext)(commands, count, draws, instances, first_instance, stride, offset);
    }
}

/// A hook that passes its arguments on unless the fault strikes. The first word says what the command does then.
macro_rules! guarded {
    ($kind:ident $name:literal, $below:expr, $($argument:ident: $type:ty),*) => {{
        unsafe extern "system" fn hook(handle: Dispatchable, $($argument: $type),*) -> guarded!(@type $kind) {
            let device = REGISTRY.device(handle);
            let below: fn(&Fault) -> _ = $below;
            if strikes($name) || guarded!(@also $kind, device, handle, $name, $($argument),*) {
                return guarded!(@result $kind);
            }
            below(&device)(vk::Handle::from_raw(vk::Handle::as_raw(handle)), $($argument as _),*)
        }
        hook
    }};
    (@type void) => { () };
    (@type work) => { () };
    (@type $kind:ident) => { vk::Result };
    (@result void) => { () };
    (@result work) => { () };
    (@result $kind:ident) => { vk::Result::ERROR_DEVICE_LOST };
    (@also work, $device:ident, $handle:ident, $name:literal, $($argument:ident),*) => {
        $device.skips_work($handle, $name, &[$($argument.word()),*])
    };
    (@also waits, $($ignored:tt)*) => { LOST.load(Relaxed) };
    (@also $($ignored:tt)*) => { false };
}

/// Devices, queues and command buffers are all passed alike.
type Dispatchable = vk::CommandBuffer;
type Pointer = *mut c_void;

impl Layer for Fault {
    type Device = Self;

    fn registry() -> &'static Registry<Self> {
        &REGISTRY
    }

    #[allow(clippy::unused_unit)]
    fn hook(name: &str) -> Option<*const ()> {
        macro_rules! table {
            ($($kind:ident $name:literal $version:ident.$function:ident($($argument:ident: $type:ty),*);)*) => {
                hooks! { name;
                    "BeginCommandBuffer" => begin_command_buffer,
                    "CmdPushConstants" => push_constants,
                    "CmdDrawMulti" => draw_multi,
                    "CmdDrawMultiIndexed" => draw_multi_indexed,
                    "QueuePresent" => guarded!(waits "QueuePresent", |d| d.swapchain.queue_present_khr, info: Pointer),
                    $($name => guarded!($kind $name, |d| d.below.$version().$function, $($argument: $type),*),)*
                }
            };
        }
        table! {
            waits "QueueSubmit" fp_v1_0.queue_submit(count: u32, submits: Pointer, fence: vk::Fence);
            waits "QueueSubmit2" fp_v1_3.queue_submit2(count: u32, submits: Pointer, fence: vk::Fence);
            waits "QueueWaitIdle" fp_v1_0.queue_wait_idle();
            waits "DeviceWaitIdle" fp_v1_0.device_wait_idle();
            waits "WaitForFences" fp_v1_0.wait_for_fences(count: u32, fences: Pointer, all: u32, timeout: u64);
            waits "GetFenceStatus" fp_v1_0.get_fence_status(fence: vk::Fence);
            waits "WaitSemaphores" fp_v1_2.wait_semaphores(info: Pointer, timeout: u64);
            fails "AllocateMemory" fp_v1_0.allocate_memory(info: Pointer, allocator: Pointer, made: Pointer);
            fails "CreateBuffer" fp_v1_0.create_buffer(info: Pointer, allocator: Pointer, made: Pointer);
            fails "CreateImage" fp_v1_0.create_image(info: Pointer, allocator: Pointer, made: Pointer);
            fails "CreateShaderModule" fp_v1_0.create_shader_module(info: Pointer, allocator: Pointer, made: Pointer);
            fails "CreateComputePipelines" fp_v1_0.create_compute_pipelines(
                cache: vk::PipelineCache, count: u32, infos: Pointer, allocator: Pointer, made: Pointer);
            fails "CreateGraphicsPipelines" fp_v1_0.create_graphics_pipelines(
                cache: vk::PipelineCache, count: u32, infos: Pointer, allocator: Pointer, made: Pointer);
            fails "AllocateDescriptorSets" fp_v1_0.allocate_descriptor_sets(info: Pointer, made: Pointer);
            fails "EndCommandBuffer" fp_v1_0.end_command_buffer();
            void "UpdateDescriptorSets" fp_v1_0.update_descriptor_sets(
                write_count: u32, writes: Pointer, copy_count: u32, copies: Pointer);
            void "CmdBindPipeline" fp_v1_0.cmd_bind_pipeline(point: vk::PipelineBindPoint, pipeline: vk::Pipeline);
            void "CmdBindDescriptorSets" fp_v1_0.cmd_bind_descriptor_sets(point: vk::PipelineBindPoint,
                layout: vk::PipelineLayout, first: u32, count: u32, sets: Pointer, offset_count: u32, offsets: Pointer);
            void "CmdCopyBuffer" fp_v1_0.cmd_copy_buffer(from: vk::Buffer, to: vk::Buffer, count: u32, regions: Pointer);
            work "CmdDispatch" fp_v1_0.cmd_dispatch(x: u32, y: u32, z: u32);
            work "CmdDraw" fp_v1_0.cmd_draw(vertices: u32, instances: u32, first: u32, first_instance: u32);
            work "CmdDrawIndexed" fp_v1_0.cmd_draw_indexed(
                indices: u32, instances: u32, first: u32, offset: i32, first_instance: u32);
            work "CmdDrawIndirect" fp_v1_0.cmd_draw_indirect(buffer: vk::Buffer, offset: u64, count: u32, stride: u32);
            work "CmdDrawIndexedIndirect" fp_v1_0.cmd_draw_indexed_indirect(
                buffer: vk::Buffer, offset: u64, count: u32, stride: u32);
        }
    }

    unsafe fn create_device(
        info: &vk::DeviceCreateInfo,
        create: impl FnOnce(&vk::DeviceCreateInfo) -> Result<Below, vk::Result>,
    ) -> Result<Self, vk::Result> {
        LazyLock::force(&PLAN);
        let below = create(info)?;
        let swapchain = below.extension(|load| ash::khr::swapchain::DeviceFn::load(load));
        let multi = below.extension(|load| ash::ext::multi_draw::DeviceFn::load(load));
        Ok(Self { below, swapchain, multi, recordings: Mutex::default() })
    }
}

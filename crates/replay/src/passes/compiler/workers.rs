//! The threads that compile pipelines.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use ash::vk::{self, Handle, ObjectType};
use vkreplay_formats::schema::{Field, Ty};
use vkreplay_formats::typed::HeldCalls;
use vkreplay_formats::typed::walk::{self, Visitor};

use crate::pass::{Call, Structure};
use crate::pending_pipelines::{self, StandIn};
use crate::{Cause, Error, Position, crash};

/// Shader compilers recurse deeply, and count on a main thread's stack.
const STACK_BYTES: usize = 16 << 20;

pub struct Job {
    /// One call, which creates one pipeline.
    pub call: HeldCalls,
    pub stand_in: StandIn,
    pub position: Position,
    pub number: u64,
}

// SAFETY: the call leads only into its own arena, which moves with it. Its output pointer is never followed.
unsafe impl Send for Job {}

/// The number of a job, and how it went.
pub type Done = (u64, Result<(), Error>);

pub struct Workers {
    jobs: Option<Sender<Job>>,
    pub done: Receiver<Done>,
    threads: Vec<JoinHandle<()>>,
}

impl Workers {
    /// `None` if no thread can be started.
    pub fn start(device: &ash::Device, count: usize) -> Option<Self> {
        let ((jobs, queue), (report, done)) = (channel(), channel());
        let queue = Arc::new(Mutex::new(queue));
        let spawn = |_| {
            let (device, queue, report) = (device.clone(), queue.clone(), report.clone());
            let thread = std::thread::Builder::new().name("vkreplay-compile".into()).stack_size(STACK_BYTES);
            thread.spawn(move || work(&device, &queue, &report)).ok()
        };
        let threads: Vec<_> = (0..count).map_while(spawn).collect();
        (!threads.is_empty()).then_some(Self { jobs: Some(jobs), done, threads })
    }

    /// Jobs start in this order, so one may wait for the libraries that came before it.
    pub fn push(&self, job: Job) {
        self.jobs.iter().zip([job]).for_each(|(jobs, job)| _ = jobs.send(job));
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.jobs = None;
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

fn work(device: &ash::Device, queue: &Mutex<Receiver<Job>>, report: &Sender<Done>) {
    while let Some(job) = queue.lock().ok().and_then(|queue| queue.recv().ok()) {
        let Some(call) = job.call.get(0) else { continue };
        crash::enter(job.position);
        let made = compile(device, call);
        // Whoever has waited for the handle must find the error.
        let outcome = made.map(drop).map_err(|result| Error::from(Cause::Driver(call.command(), result)));
        _ = report.send((job.number, outcome.map_err(|error| error.at(job.position))));
        job.stand_in.fulfil(made.unwrap_or_default());
    }
}

fn compile(device: &ash::Device, call: Call<'_>) -> Result<vk::Pipeline, vk::Result> {
    if !use_real_pipelines(call) {
        return Err(vk::Result::ERROR_UNKNOWN);
    }
    // SAFETY: the create info is a decoded call's, and the objects that it names are not destroyed until it is done.
    let made = unsafe {
        match call {
            Call::CreateGraphicsPipelines(it) => {
                device.create_graphics_pipelines(it.pipeline_cache(), &[it.create_infos().at(0).raw()], None)
            }
            Call::CreateComputePipelines(it) => {
                device.create_compute_pipelines(it.pipeline_cache(), &[it.create_infos().at(0).raw()], None)
            }
            _ => return Err(vk::Result::ERROR_UNKNOWN),
        }
    };
    made.map(|pipelines| pipelines[0]).map_err(|(_, result)| result)
}

pub fn may_be_pipeline(field: &Field) -> bool {
    matches!(field.ty, Ty::Handle(ObjectType::PIPELINE) | Ty::AnyHandle(_))
}

/// Waits for the pipelines that a call names, and puts the driver's handles in. False if one has failed.
pub fn use_real_pipelines(call: Call<'_>) -> bool {
    struct Translator(bool);
    impl Visitor for Translator {
        fn longs(&mut self, field: &'static Field, longs: &mut [u64]) {
            for handle in longs.iter_mut().filter(|handle| **handle != 0 && may_be_pipeline(field)) {
                *handle = pending_pipelines::real(vk::Pipeline::from_raw(*handle)).as_raw();
                self.0 &= *handle != 0;
            }
        }
    }
    let mut translator = Translator(true);
    walk::inputs(call, &mut translator);
    translator.0
}

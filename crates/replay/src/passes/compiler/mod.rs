//! Compiles graphics and compute pipelines on all cores, while the trace goes on up to the first use of one.
//!
//! What is above gets a [stand-in](crate::pending_pipelines) for the handle. The objects that a pipeline is made from
//! are destroyed only once it is done.

mod workers;

use std::collections::{BTreeSet, VecDeque};
use std::num::NonZero;

use ash::vk;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::schema::Class;
use vkreplay_formats::typed::{HeldCalls, walk};

use self::workers::{Job, Workers, may_be_pipeline, use_real_pipelines};
use super::pipelines;
use crate::pass::{Below, Call, Issuer, Outgoing, Pass, SUCCESS, Structure, view};
use crate::pending_pipelines::{self, StandIn};
use crate::setup::DevicePlan;
use crate::{Error, Recording, Result};

/// So few are not worth the threads.
const COMPILED_AT_ONCE: usize = 8;
/// Each holds a copy of its create info, and keeps its shader modules alive.
const MOST_JOBS: usize = 1024;

pub fn plan(plan: &DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let threads = match plan.options.recording {
        Recording::Automatic => std::thread::available_parallelism().map_or(1, NonZero::get),
        Recording::Threads(count) => count,
    };
    (threads > 1).then(|| Box::new(Compiler { threads, ..Compiler::default() }) as Box<dyn Pass>)
}

#[derive(Default)]
struct Compiler {
    threads: usize,
    workers: Option<Workers>,
    pipelines: usize,
    jobs: u64,
    unfinished: BTreeSet<u64>,
    /// Each waits for the jobs with lower numbers.
    destructions: VecDeque<(u64, HeldCalls)>,
}

fn destroys_an_input(command: Command) -> bool {
    matches!(
        command,
        DestroyShaderModule
            | DestroyPipeline
            | DestroyPipelineCache
            | DestroyPipelineLayout
            | DestroyDescriptorSetLayout
            | DestroyRenderPass
            | DestroySampler
            | DestroySamplerYcbcrConversion
    )
}

/// A call for each pipeline of this one. `None` if one is a derivative, which may name its base by an index.
macro_rules! single_calls {
    ($call:expr, $create:ident) => {{
        let singles = $call.create_infos().iter().map(|info| {
            let wide = info.chained::<view::PipelineCreateFlags2CreateInfo>().map(|it| it.flags().as_raw());
            let flags = vk::PipelineCreateFlags2KHR::from_raw(wide.unwrap_or(info.flags().as_raw().into()));
            let mut single = HeldCalls::default();
            single.$create($call.pipeline_cache(), &[info.raw()]).ok()?;
            (!flags.contains(vk::PipelineCreateFlags2KHR::DERIVATIVE)).then_some(single)
        });
        (singles.collect::<Option<Vec<_>>>(), $call.pipelines())
    }};
}

impl Compiler {
    /// `None` leaves the call to be made at once.
    fn start_jobs(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<Option<u64>> {
        let (calls, outputs) = match call {
            Call::CreateGraphicsPipelines(it) => single_calls!(it, create_graphics_pipelines),
            Call::CreateComputePipelines(it) => single_calls!(it, create_compute_pipelines),
            _ => return Ok(None),
        };
        if self.workers.is_none() {
            self.workers = Workers::start(&below.driver().api, self.threads);
        }
        let Some((workers, calls)) = self.workers.as_ref().zip(calls) else { return Ok(None) };
        let stand_ins = Vec::from_iter(calls.iter().map_while(|_| StandIn::reserve()));
        if stand_ins.len() < calls.len() {
            stand_ins.into_iter().for_each(StandIn::release);
            return Ok(None);
        }
        for (index, (call, stand_in)) in calls.into_iter().zip(stand_ins).enumerate() {
            outputs.set(index, stand_in.handle());
            workers.push(Job { call, stand_in, position: *below.position, number: self.jobs });
            self.unfinished.insert(self.jobs);
            self.jobs += 1;
        }
        self.collect(MOST_JOBS, below).map(|()| Some(SUCCESS))
    }

    /// Takes in the jobs that are done, waiting until at most `left` are not. Gives the error of the earliest.
    fn collect(&mut self, left: usize, below: &mut Below<'_>) -> Result<()> {
        let Some(workers) = &self.workers else { return Ok(()) };
        let mut errors = Vec::new();
        while let Some((number, outcome)) = match self.unfinished.len() > left || !errors.is_empty() {
            true if !self.unfinished.is_empty() => workers.done.recv().ok(),
            _ => workers.done.try_recv().ok(),
        } {
            self.unfinished.remove(&number);
            errors.extend(outcome.err().map(|error| (number, error)));
        }
        let oldest = self.unfinished.first().copied().unwrap_or(self.jobs);
        while self.destructions.front().is_some_and(|(after, _)| *after <= oldest) {
            let held = self.destructions.pop_front().unwrap_or_default().1;
            held.iter().try_for_each(|call| destroy(call, below))?;
        }
        // A bind needs this pass only to learn that its pipeline has failed.
        below.claim(CmdBindPipeline, !self.unfinished.is_empty());
        errors.into_iter().min_by_key(|(number, _)| *number).map_or(Ok(()), |(_, error)| Err(error))
    }
}

fn destroy(call: Call<'_>, below: &mut Below<'_>) -> Result<()> {
    match call {
        Call::DestroyPipeline(it) => {
            let real = pending_pipelines::real(it.pipeline());
            StandIn::of(it.pipeline()).into_iter().for_each(StandIn::release);
            below.destroy(real)
        }
        _ => below.send(call).map(drop),
    }
}

impl Pass for Compiler {
    fn claims(&self, command: Command) -> bool {
        pipelines::is_creation(command)
            || destroys_an_input(command)
            || matches!(command, CreatePipelineCache | MergePipelineCaches)
            || command != CmdBindPipeline
                && command.def().class != Class::Query
                && walk::can_hold(command, &may_be_pipeline)
            || command == GetGeneratedCommandsMemoryRequirementsEXT
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        match call {
            Call::CreatePipelineCache(it) => {
                it.create_info().edit(|info| info.flags &= !vk::PipelineCacheCreateFlags::EXTERNALLY_SYNCHRONIZED);
            }
            Call::MergePipelineCaches(_) => self.collect(0, below)?,
            Call::CreateGraphicsPipelines(_) | Call::CreateComputePipelines(_) => {
                self.pipelines += pipelines::created(call).len();
                if self.pipelines > COMPILED_AT_ONCE
                    && let Some(returned) = self.start_jobs(call, below)?
                {
                    return Ok(returned);
                }
            }
            _ if destroys_an_input(call.command()) && self.unfinished.is_empty() => {
                return destroy(call, below).map(|()| SUCCESS);
            }
            _ if destroys_an_input(call.command()) => {
                let mut held = HeldCalls::default();
                held.push(call);
                self.destructions.push_back((self.jobs, held));
                return self.collect(MOST_JOBS, below).map(|()| SUCCESS);
            }
            _ => {}
        }
        if self.workers.is_none() {
            return below.forward(call);
        }
        // A higher pass may look at its call again, and knows only the stand-ins.
        let call = call.copy_into(below.arena());
        let are_made = use_real_pipelines(call);
        self.collect(MOST_JOBS, below)?;
        if !are_made {
            return Err(Error::failed("the driver could not create a pipeline that this call uses"));
        }
        below.forward(call)
    }

    fn wait_idle(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.collect(0, below)?;
        below.wait_idle()
    }

    fn frame_end(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.collect(MOST_JOBS, below)
    }

    fn rewind(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.collect(0, below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.collect(0, below)
    }
}

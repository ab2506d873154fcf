//! Keeps pipelines, and what they are made from, for the next time that the trace is played on this device.
//!
//! Drivers do work when these are created and first used, which a frame in the middle of a run never pays for. They
//! hold no state, so a kept one is as good as new. An object is given again only to the same call of the trace, with the
//! same arguments and the same kept objects among them.

use std::collections::hash_map::Entry;

use ash::vk::{Handle, ObjectType};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command::{self, *};
use vkreplay_formats::Id;
use vkreplay_formats::codec::encode::{self, Namer};
use vkreplay_formats::codec::liveness::{Fact, Facts};
use xxhash_rust::xxh3::xxh3_128;

use crate::Result;
use crate::pass::{Below, Call, Issuer, Pass, SUCCESS};
use crate::setup::DevicePlan;

/// Every device allows 4,000, and the program needs its share.
const MOST_SAMPLERS: usize = 512;

pub fn plan(plan: &DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    plan.options.repeats.then(|| Box::<Kept>::default() as Box<dyn Pass>)
}

#[derive(Default)]
struct Kept {
    /// The objects of each creation, by the trace's call and the hash of the arguments.
    creations: FxHashMap<(u64, u128), Vec<Vec<u64>>>,
    objects: FxHashMap<(ObjectType, u64), Object>,
    serials: u32,
    samplers: usize,
}

struct Object {
    /// Never given again, unlike a handle.
    serial: u32,
    is_alive: bool,
    /// It was asked for since the trace last began.
    is_wanted: bool,
}

fn kept_type(command: Command) -> Option<ObjectType> {
    Some(match command {
        CreateShaderModule | DestroyShaderModule => ObjectType::SHADER_MODULE,
        CreateShadersEXT | DestroyShaderEXT => ObjectType::SHADER_EXT,
        CreateGraphicsPipelines | CreateComputePipelines | CreateRayTracingPipelinesKHR | DestroyPipeline => {
            ObjectType::PIPELINE
        }
        CreatePipelineLayout | DestroyPipelineLayout => ObjectType::PIPELINE_LAYOUT,
        CreateDescriptorSetLayout | DestroyDescriptorSetLayout => ObjectType::DESCRIPTOR_SET_LAYOUT,
        CreateRenderPass | CreateRenderPass2 | DestroyRenderPass => ObjectType::RENDER_PASS,
        CreateSampler | DestroySampler => ObjectType::SAMPLER,
        CreateSamplerYcbcrConversion | DestroySamplerYcbcrConversion => ObjectType::SAMPLER_YCBCR_CONVERSION,
        _ => return None,
    })
}

/// Names objects by their serials, and notes whether all have one.
struct Serials<'a>(&'a FxHashMap<(ObjectType, u64), Object>, bool);

impl Facts for Serials<'_> {
    fn fact(&self, _: ObjectType, _: u64) -> Fact {
        Fact::None
    }
}

impl Namer for Serials<'_> {
    fn id(&mut self, ty: ObjectType, handle: u64) -> Id {
        let serial = self.0.get(&(ty, handle)).map(|object| object.serial);
        self.1 &= serial.is_some() || matches!(ty, ObjectType::DEVICE | ObjectType::PIPELINE_CACHE);
        Id(serial.unwrap_or(0))
    }

    fn output_id(&mut self, _: ObjectType, _: u64) -> Id {
        Id::NULL
    }
}

fn outputs(call: Call<'_>) -> Vec<u64> {
    match call {
        Call::CreateShadersEXT(it) => it.shaders().iter().map(Handle::as_raw).collect(),
        _ if super::pipelines::is_creation(call.command()) => {
            super::pipelines::created(call).into_iter().map(Handle::as_raw).collect()
        }
        _ => call.created().into_iter().map(|(_, handle)| handle).collect(),
    }
}

fn set_output(call: Call<'_>, index: usize, handle: u64) {
    match call {
        Call::CreateShadersEXT(it) => it.shaders().set(index, Handle::from_raw(handle)),
        Call::CreateGraphicsPipelines(it) => it.pipelines().set(index, Handle::from_raw(handle)),
        Call::CreateComputePipelines(it) => it.pipelines().set(index, Handle::from_raw(handle)),
        Call::CreateRayTracingPipelinesKHR(it) => it.pipelines().set(index, Handle::from_raw(handle)),
        _ => call.set_created(handle),
    }
}

impl Kept {
    /// `None` if the call names an object that is not kept.
    fn hash(&self, call: Call<'_>) -> Option<u128> {
        let (mut serials, mut words) = (Serials(&self.objects, true), vec![call.command() as u32]);
        // SAFETY: a decoded call's slots are valid for its command.
        unsafe { encode::inputs(call.command(), &call.args(), &mut serials, &mut words) }.ok()?;
        serials.1.then(|| xxh3_128(bytemuck::cast_slice(&words)))
    }

    fn create(&mut self, call: Call<'_>, ty: ObjectType, below: &mut Below<'_>) -> Result<u64> {
        let Some(key) = self.hash(call).map(|hash| (below.position.call, hash)) else { return below.forward(call) };
        let is_idle = |handle: &u64| self.objects.get(&(ty, *handle)).is_some_and(|object| !object.is_alive);
        if let Some(handles) = self.creations.get(&key).into_iter().flatten().find(|it| it.iter().all(is_idle)) {
            for (index, handle) in handles.iter().enumerate() {
                set_output(call, index, *handle);
                self.objects.entry((ty, *handle)).and_modify(|it| (it.is_alive, it.is_wanted) = (true, true));
            }
            return Ok(SUCCESS);
        }
        let (returned, handles) = (below.forward(call)?, outputs(call));
        // A driver may give one handle to objects that are alike. The later ones then come and go as usual.
        let is_new = handles.iter().all(|handle| *handle != 0 && !self.objects.contains_key(&(ty, *handle)));
        if returned == SUCCESS && is_new && (ty != ObjectType::SAMPLER || self.samplers < MOST_SAMPLERS) {
            self.samplers += usize::from(ty == ObjectType::SAMPLER);
            for handle in &handles {
                self.serials += 1;
                self.objects.insert((ty, *handle), Object { serial: self.serials, is_alive: true, is_wanted: true });
            }
            self.creations.entry(key).or_default().push(handles);
        }
        Ok(returned)
    }

    /// Destroys the objects that were not asked for, newest first, and starts asking afresh.
    fn destroy_unwanted(&mut self, below: &mut Below<'_>) -> Result<()> {
        let mut unwanted = Vec::from_iter(self.objects.extract_if(|_, object| !std::mem::take(&mut object.is_wanted)));
        unwanted.sort_unstable_by_key(|(_, object)| std::cmp::Reverse(object.serial));
        let gone: rustc_hash::FxHashSet<u64> = unwanted.iter().map(|((_, handle), _)| *handle).collect();
        self.creations.retain(|_, creations| {
            creations.retain(|handles| !handles.iter().any(|handle| gone.contains(handle)));
            !creations.is_empty()
        });
        self.samplers -= unwanted.iter().filter(|((ty, _), _)| *ty == ObjectType::SAMPLER).count();
        unwanted.into_iter().try_for_each(|((ty, handle), _)| below.destroy_as(ty, handle))
    }
}

impl Pass for Kept {
    fn claims(&self, command: Command) -> bool {
        kept_type(command).is_some()
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        let Some(ty) = kept_type(call.command()) else { return below.forward(call) };
        if call.command().def().destroyed().is_none() {
            return self.create(call, ty, below);
        }
        // Each of these commands takes the device, and then its object.
        match self.objects.entry((ty, call.args()[1])) {
            Entry::Occupied(mut object) if object.get().is_alive => {
                object.get_mut().is_alive = false;
                Ok(SUCCESS)
            }
            _ => below.forward(call),
        }
    }

    fn rewind(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.destroy_unwanted(below)
    }

    fn teardown(&mut self, below: &mut Below<'_>) -> Result<()> {
        self.objects.values_mut().for_each(|object| object.is_wanted = false);
        self.destroy_unwanted(below)
    }
}

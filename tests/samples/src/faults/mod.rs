//! Programs that each break one rule about descriptors, and a few that come close and break none.
//!
//! They show nothing. What is wrong is never submitted to a driver that would act on it.

mod allocation;
mod binding;
mod heaps;
mod lifetime;
mod offsets;
mod writes;

use crate::*;

/// Where a fault has to run.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    Null,
    Lavapipe,
    /// lavapipe with the queue families of a discrete card.
    Discrete,
    /// The same two with descriptor heaps.
    Lavapipe26,
    Discrete26,
}

pub struct Fault {
    /// The VUID that it breaks, or `valid`, and then perhaps a slash and what sets it apart.
    pub name: String,
    pub place: Place,
    needs: Vec<Need>,
    body: Box<dyn Fn(&Gpu)>,
}

impl Fault {
    fn new(owner: &str, rule: &str, needs: &[Need], body: impl Fn(&Gpu) + 'static) -> Self {
        Self { name: format!("VUID-{owner}-{rule}"), place: Place::Null, needs: needs.to_vec(), body: Box::new(body) }
    }

    fn valid(name: &str, needs: &[Need], body: impl Fn(&Gpu) + 'static) -> Self {
        Self { name: format!("valid/{name}"), ..Self::new("", "", needs, body) }
    }

    fn on(self, place: Place) -> Self {
        Self { place, ..self }
    }

    pub fn run(&self) -> Outcome {
        let api = self.needs.iter().map(|need| need.api).max().unwrap_or(vk::API_VERSION_1_1);
        let base = Need { api, presuming: matches!(self.place, Place::Null), ..need::WINDOWLESS };
        let gpu = Gpu::new(&[&self.needs[..], &[base]].concat())?;
        // A process that submits nothing leaves no trace.
        gpu.run(|_| {});
        (self.body)(&gpu);
        gpu.wait_idle();
        gpu.abandon();
        Ok(())
    }
}

pub fn all() -> Vec<Fault> {
    [allocation::all(), binding::all(), offsets::all(), writes::all(), lifetime::all(), heaps::all()]
        .into_iter()
        .flatten()
        .collect()
}

const DYNAMIC_LAYOUT: Need = Need::new(
    1,
    &[ash::nv::per_stage_descriptor_set::NAME],
    &[feature!(PhysicalDevicePerStageDescriptorSetFeaturesNV.dynamic_pipeline_layout)],
);

/// A layout with one descriptor.
fn single(gpu: &Gpu, kind: Kind) -> SetLayout {
    gpu.set_layout(&[Binding::new(0, kind, 1)])
}

/// 1024 bytes that any buffer descriptor may point to.
fn buffer(gpu: &Gpu) -> Buffer {
    gpu.buffer_for(256, Memory::Device, Usage::UNIFORM_BUFFER)
}

/// A command buffer that is being recorded; with `compute_only`, for a queue that cannot draw.
fn recording(gpu: &Gpu, compute_only: bool) -> Commands<'_> {
    let queue = if compute_only { gpu.other_queue() } else { &gpu.queues[0] };
    let commands = gpu.commands_for(queue, vk::CommandBufferLevel::PRIMARY);
    commands.begin();
    commands
}

/// Writes a buffer to binding 0 of a set, by way of a template.
fn write_with_template(gpu: &Gpu, set: vk::DescriptorSet, layout: vk::DescriptorSetLayout, source: Source) {
    let entries = [vk::DescriptorUpdateTemplateEntry::default().descriptor_type(source.kind).descriptor_count(1)];
    let info = vk::DescriptorUpdateTemplateCreateInfo::default()
        .descriptor_update_entries(&entries)
        .descriptor_set_layout(layout);
    let template = gpu.own(raw!(gpu.device.create_descriptor_update_template(&info, None)));
    raw!(gpu.device.update_descriptor_set_with_template(set, template, (&raw const source.buffer).cast()));
}

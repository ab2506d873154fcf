//! Renders with one sample what the program rendered with several into single-sampled images.
//!
//! A pipeline does not say whether its samples are an attachment's or only the render pass's. So this serves a trace
//! with no multisampled image, where all are the render pass's.

use ash::vk;
use vkreplay_formats::schema::{Class, Field};
use vkreplay_formats::typed::walk::{self, Visitor};
use vkreplay_formats::typed::{AnyStructure, Decoded};
use vkreplay_formats::{Command, StructId};

use crate::Result;
use crate::pass::{Below, Call, Pass, Structure, view};
use crate::setup::DevicePlan;

const EXTENSION: &str = "VK_EXT_multisampled_render_to_single_sampled";

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let (needs, name) = (&plan.fit.needs, StructId::MultisampledRenderToSingleSampledInfoEXT.def().name);
    let is_dormant = needs.dispensable.iter().any(|it| it.names.contains(&name));
    let is_lacking = needs.used.contains(name) && !plan.fit.offer.has_feature("multisampledRenderToSingleSampled");
    if !is_lacking || is_dormant || needs.images.iter().any(|image| image.kind.samples > 1) {
        return None;
    }
    plan.withdraw(EXTENSION);
    plan.report
        .approximate("multisampled rendering to single-sampled images has one sample, so edges are not smoothed");
    Some(Box::new(SingleSample))
}

struct SingleSample;

fn is_sample_count(field: &Field) -> bool {
    field.name == "rasterizationSamples"
}

impl Visitor for SingleSample {
    fn structure(&mut self, structure: AnyStructure<Decoded<'_>>) {
        if let Some(attachment) = structure.downcast::<view::RenderingAttachmentInfo>() {
            attachment.edit(|attachment| attachment.resolve_mode = vk::ResolveModeFlags::NONE);
        }
    }

    fn words(&mut self, field: &'static Field, words: &mut [u32]) {
        if is_sample_count(field) {
            words.fill(vk::SampleCountFlags::TYPE_1.as_raw());
        }
    }
}

impl Pass for SingleSample {
    fn claims(&self, command: Command) -> bool {
        command.def().class != Class::Query && walk::can_hold(command, &is_sample_count)
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        walk::inputs(call, self);
        below.forward(call)
    }
}

//! Shrinks a render pass without attachments to this device's largest framebuffer.
//!
//! Direct3D gives such a pass no size, so translators ask for the most that the capturing device allows.

use ash::vk;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{self, Source};

use crate::Result;
use crate::pass::{Below, Call, Pass, Structure, view};
use crate::passes::prescan;
use crate::setup::{DevicePlan, Lowered};

fn largest(limits: &vk::PhysicalDeviceLimits) -> [u32; 3] {
    [limits.max_framebuffer_width, limits.max_framebuffer_height, limits.max_framebuffer_layers]
}

fn is_bare<S: Source<Handle<vk::ImageView>: Default + PartialEq>>(info: view::RenderingInfo<S>) -> bool {
    let mut all = info.color_attachments().iter().chain(info.depth_attachment()).chain(info.stencil_attachment());
    all.all(|attachment| attachment.image_view() == Default::default())
}

pub fn plan(plan: &mut DevicePlan<'_>) -> Option<Box<dyn Pass>> {
    let (captured, most) = (largest(&plan.captured.properties.limits), largest(&plan.real.properties.limits));
    let is_smaller = most.iter().zip(captured).any(|(most, captured)| *most < captured);
    (is_smaller && plan.fit.needs.uses(Command::CmdBeginRendering)).then_some(())?;
    let has_too_many_layers = |call: typed::Call<vkreplay_formats::Value<'_>>| match call {
        typed::Call::CmdBeginRendering(it) => {
            it.rendering_info().layer_count() > most[2] && !is_bare(it.rendering_info())
        }
        typed::Call::CreateFramebuffer(it) => it.create_info().layers() > most[2],
        _ => false,
    };
    let sizes_a_pass = |command| matches!(command, Command::CmdBeginRendering | Command::CreateFramebuffer);
    if plan.fit.needs.limits.get("maxFramebufferLayers").is_some_and(|layers| *layers > most[2].into())
        && !prescan::any(plan.trace, sizes_a_pass, has_too_many_layers)
    {
        plan.lower(Lowered::Limit("maxFramebufferLayers"));
    }
    Some(Box::new(BarePasses { most }))
}

struct BarePasses {
    most: [u32; 3],
}

impl Pass for BarePasses {
    fn claims(&self, command: Command) -> bool {
        command == Command::CmdBeginRendering
    }

    fn call(&mut self, call: Call<'_>, below: &mut Below<'_>) -> Result<u64> {
        if let Call::CmdBeginRendering(begin) = call
            && is_bare(begin.rendering_info())
        {
            begin.rendering_info().edit(|info| {
                let vk::Rect2D { offset, extent } = &mut info.render_area;
                let sides = [(&mut extent.width, offset.x), (&mut extent.height, offset.y), (&mut info.layer_count, 0)];
                for ((side, start), most) in sides.into_iter().zip(self.most) {
                    let most = most.saturating_add_signed(start.saturating_neg());
                    if *side > most {
                        *side = most;
                        below
                            .report
                            .adapt("render passes without attachments end at this device's largest framebuffer");
                    }
                }
            });
        }
        below.forward(call)
    }
}

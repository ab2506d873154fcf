//! What each attachment is to a subpass.

use std::collections::HashMap;

use ash::vk::{self, ImageAspectFlags as Aspect};
use vkreplay_formats::typed::{Call, Structure, view};
use vkreplay_formats::{Id, Value};

use super::objects::View;

/// The index of an attachment that is drawn to; `None` for that of depth and stencil.
type Slot = Option<u32>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Drawn(Slot),
    /// It gets the samples of this one.
    Resolved(Slot),
}

/// One aspect of an attachment.
#[derive(Clone)]
pub struct Attachment {
    pub role: Role,
    /// It has one level and one aspect.
    pub view: View,
    /// Whether the start of the pass clears it.
    pub is_cleared: bool,
}

impl Attachment {
    pub fn aspect(&self) -> Aspect {
        self.view.range.aspect_mask
    }

    /// Such as `color0`, `depth` or `color0_resolve`.
    pub fn name(&self) -> String {
        let (Role::Drawn(slot) | Role::Resolved(slot)) = self.role;
        let name = match slot {
            Some(index) => format!("color{index}"),
            None if self.aspect() == Aspect::STENCIL => "stencil".to_owned(),
            None => "depth".to_owned(),
        };
        name + if self.is_drawn() { "" } else { "_resolve" }
    }

    pub fn is_drawn(&self) -> bool {
        matches!(self.role, Role::Drawn(_))
    }
}

/// An attachment's role, and the aspects that it has it for.
type Use<V> = (Role, V, Aspect);

const DEPTH_STENCIL: Aspect = Aspect::from_raw(Aspect::DEPTH.as_raw() | Aspect::STENCIL.as_raw());

#[derive(Default)]
pub(super) struct Subpasses {
    /// With the index of each attachment.
    passes: HashMap<Id, Vec<Vec<Use<u32>>>>,
    framebuffers: HashMap<Id, Vec<Id>>,
}

fn uses(colors: Vec<u32>, depth: Option<u32>, resolves: Vec<u32>, depth_resolve: Option<u32>) -> Vec<Use<u32>> {
    let of_colors = |role: fn(Slot) -> Role, all: Vec<u32>| {
        (0..).zip(all).map(move |(slot, it)| (role(Some(slot)), it, Aspect::COLOR))
    };
    let drawn = of_colors(Role::Drawn, colors).chain(depth.map(|it| (Role::Drawn(None), it, DEPTH_STENCIL)));
    let resolved =
        of_colors(Role::Resolved, resolves).chain(depth_resolve.map(|it| (Role::Resolved(None), it, DEPTH_STENCIL)));
    drawn.chain(resolved).collect()
}

impl Subpasses {
    pub fn observe(&mut self, call: Call<Value>) {
        match call {
            Call::CreateRenderPass(call) => {
                let subpasses = call.create_info().subpasses().iter().map(|subpass| {
                    let [colors, resolves] = [subpass.color_attachments(), subpass.resolve_attachments()]
                        .map(|all| all.iter().map(|it| it.attachment).collect());
                    uses(colors, subpass.depth_stencil_attachment().map(|it| it.attachment), resolves, None)
                });
                self.passes.insert(call.render_pass(), subpasses.collect());
            }
            Call::CreateRenderPass2(call) => {
                let subpasses = call.create_info().subpasses().iter().map(|subpass| {
                    let [colors, resolves] = [subpass.color_attachments(), subpass.resolve_attachments()]
                        .map(|all| all.iter().map(|it| it.attachment()).collect());
                    let resolve = subpass.chained::<view::SubpassDescriptionDepthStencilResolve>();
                    let [depth, resolve] = [
                        subpass.depth_stencil_attachment(),
                        resolve.and_then(|it| it.depth_stencil_resolve_attachment()),
                    ]
                    .map(|reference| reference.map(|it| it.attachment()));
                    uses(colors, depth, resolves, resolve)
                });
                self.passes.insert(call.render_pass(), subpasses.collect());
            }
            Call::CreateFramebuffer(call) => {
                _ = self.framebuffers.insert(call.framebuffer(), call.create_info().attachments().to_vec())
            }
            _ => {}
        }
    }

    /// The render area of the pass that a call begins, and the views of each subpass.
    pub fn of(&self, call: Call<Value>) -> (vk::Rect2D, Vec<Vec<Use<Id>>>) {
        let begin = match call {
            Call::CmdBeginRenderPass(call) => call.render_pass_begin(),
            Call::CmdBeginRenderPass2(call) => call.render_pass_begin(),
            Call::CmdBeginRendering(call) => {
                return (call.rendering_info().render_area(), vec![dynamic(call.rendering_info())]);
            }
            _ => return Default::default(),
        };
        let given = begin.chained::<view::RenderPassAttachmentBeginInfo>().map(|info| info.attachments());
        let views = self.framebuffers.get(&begin.framebuffer());
        let view = |index: usize| given.and_then(|given| given.get(index)).or_else(|| views?.get(index).copied());
        let with_views = |uses: &Vec<Use<u32>>| {
            uses.iter().filter_map(|&(role, index, aspects)| Some((role, view(index as usize)?, aspects))).collect()
        };
        (begin.render_area(), self.passes.get(&begin.render_pass()).into_iter().flatten().map(with_views).collect())
    }
}

fn dynamic(info: view::RenderingInfo<Value>) -> Vec<Use<Id>> {
    let colors = (0..).zip(info.color_attachments()).map(|(slot, color)| (Some(slot), Aspect::COLOR, Some(color)));
    let others = [(None, Aspect::DEPTH, info.depth_attachment()), (None, Aspect::STENCIL, info.stencil_attachment())];
    let all = colors.chain(others).filter_map(|(slot, aspect, given)| Some((slot, aspect, given?)));
    let is_suspended = info.flags().contains(vk::RenderingFlags::SUSPENDING);
    let resolved = all.clone().filter(|(_, _, it)| it.resolve_mode() != vk::ResolveModeFlags::NONE && !is_suspended);
    let resolved = resolved.map(|(slot, aspect, it)| (Role::Resolved(slot), it.resolve_image_view(), aspect));
    all.map(|(slot, aspect, it)| (Role::Drawn(slot), it.image_view(), aspect)).chain(resolved).collect()
}

//! What a command buffer holds: its draws, and what they may write.

use std::cell::Cell;
use std::rc::Rc;

use ash::vk::{self, ImageAspectFlags as Aspect};
use vkreplay_formats::{Call, Command, Id, StructId, Value};
use vkreplay_model::draw_bind_point;

use super::objects::{Objects, Resource, View};
use crate::probe::Target;

#[derive(Clone)]
pub(super) enum Step {
    Draw,
    /// The attachments, in the layouts that they have when the pass is ended.
    BeginPass(Rc<[(Rc<Resource>, Target)]>),
    EndPass,
    Layout(View, i32),
    /// The destination of a transfer.
    Transfer(Rc<Resource>),
    /// Later draws may write this.
    Storage(Rc<Resource>),
    Set(Id),
    DescriptorBuffers,
}

#[derive(Default)]
pub(super) struct Recording {
    /// The numbers of the calls that began and ended it.
    pub began: u64,
    pub ended: u64,
    pub steps: Vec<Step>,
    /// The number of each draw's call, with those of its secondaries in their place.
    pub draws: Vec<u64>,
    pub last_submit: Cell<u64>,
    /// The layouts that the open render pass leaves.
    leaves: Vec<Step>,
}

impl Recording {
    pub fn new(began: u64) -> Self {
        Self { began, ..Self::default() }
    }

    pub fn execute(&mut self, secondary: &Self) {
        self.steps.extend_from_slice(&secondary.steps);
        self.draws.extend_from_slice(&secondary.draws);
    }

    pub fn record(&mut self, call: &Call, value: Value, objects: &Objects) {
        use Command::*;
        // The `…2` form of a command has its arguments in a structure.
        let info = || value.fields().nth(1).map_or(value, |(_, info)| info);
        let transfer = |buffer| objects.resource(buffer).map(Step::Transfer);
        match call.command {
            CmdBeginRenderPass | CmdBeginRenderPass2 => self.begin_pass(value.get("pRenderPassBegin"), objects),
            CmdBeginRendering => self.begin_rendering(value.get("pRenderingInfo"), objects),
            CmdPipelineBarrier | CmdWaitEvents => self.barriers(value, objects),
            CmdPipelineBarrier2 => self.barriers(value.get("pDependencyInfo"), objects),
            CmdWaitEvents2 => value.get("pDependencyInfos").iter().for_each(|info| self.barriers(info, objects)),
            CmdBindDescriptorSets => self.steps.extend(value.get("pDescriptorSets").ids().map(Step::Set)),
            CmdBindDescriptorSets2 => self.steps.extend(info().get("pDescriptorSets").ids().map(Step::Set)),
            CmdPushDescriptorSet => self.push(value.get("pDescriptorWrites"), objects),
            CmdPushDescriptorSet2 => self.push(info().get("pDescriptorWrites"), objects),
            CmdPushDescriptorSetWithTemplate => self.push(value.get("pData"), objects),
            CmdPushDescriptorSetWithTemplate2 => self.push(info().get("pData"), objects),
            CmdBindDescriptorBuffersEXT => self.steps.push(Step::DescriptorBuffers),
            CmdBindTransformFeedbackBuffersEXT => {
                self.steps.extend(
                    value.get("pBuffers").iter().filter_map(|buffer| objects.resource(buffer)).map(Step::Storage),
                );
            }
            CmdCopyBuffer | CmdCopyImageToBuffer | CmdFillBuffer | CmdUpdateBuffer => {
                self.steps.extend(transfer(value.get("dstBuffer")));
            }
            CmdCopyBuffer2 | CmdCopyImageToBuffer2 => self.steps.extend(transfer(info().get("dstBuffer"))),
            command if command.name().starts_with("vkCmdEndRender") => {
                self.steps.push(Step::EndPass);
                self.steps.append(&mut self.leaves);
            }
            command if draw_bind_point(command).is_some() => {
                self.steps.push(Step::Draw);
                self.draws.push(call.number);
            }
            _ => {}
        }
    }

    fn push(&mut self, writes: Value, objects: &Objects) {
        self.steps.extend(writes.iter().flat_map(|write| objects.storage_in(write).into_values()).map(Step::Storage));
    }

    fn barriers(&mut self, info: Value, objects: &Objects) {
        for barrier in info.get("pImageMemoryBarriers").iter() {
            let (old, new) = (barrier.get("oldLayout").i32(), barrier.get("newLayout").i32());
            if let Some(image) = objects.resource(barrier.get("image")).filter(|_| old != new) {
                self.steps.push(Step::Layout(View::of(image, barrier.get("subresourceRange")), new));
            }
        }
    }

    fn begin_pass(&mut self, info: Value, objects: &Objects) {
        let imageless = info.chained(StructId::RenderPassAttachmentBeginInfo).get("pAttachments");
        let views = match imageless.is_empty() {
            true => objects.framebuffers.get(&info.get("framebuffer").id()).cloned().unwrap_or_default(),
            false => objects.views_of(imageless),
        };
        let layouts = objects.passes.get(&info.get("renderPass").id()).cloned().unwrap_or_default();
        let mut targets = Vec::new();
        for (view, &(layout, stencil)) in views.into_iter().zip(layouts.iter()) {
            let Some(view) = view else { continue };
            for aspect in [Aspect::COLOR, Aspect::DEPTH, Aspect::STENCIL] {
                let own = stencil.filter(|_| aspect == Aspect::STENCIL).unwrap_or(layout);
                targets.extend(attachment(&view, aspect, own, stencil.is_some()));
            }
            self.leaves.push(Step::Layout(view, layout));
        }
        self.steps.push(Step::BeginPass(targets.into()));
    }

    fn begin_rendering(&mut self, info: Value, objects: &Objects) {
        let kinds = [
            ("pColorAttachments", Aspect::COLOR),
            ("pDepthAttachment", Aspect::DEPTH),
            ("pStencilAttachment", Aspect::STENCIL),
        ];
        let mut targets = Vec::new();
        for (name, aspect) in kinds {
            for given in info.get(name).iter() {
                let resolves = given.get("resolveMode").u32() != 0;
                let names = [("imageView", "imageLayout"), ("resolveImageView", "resolveImageLayout")];
                for &(view, layout) in &names[..1 + usize::from(resolves)] {
                    let view = objects.views.get(&given.get(view).id());
                    targets.extend(view.and_then(|view| attachment(view, aspect, given.get(layout).i32(), false)));
                }
            }
        }
        self.steps.push(Step::BeginPass(targets.into()));
    }
}

fn attachment(view: &View, aspect: Aspect, layout: i32, is_apart: bool) -> Option<(Rc<Resource>, Target)> {
    use vk::ImageLayout as Layout;
    let of_one_aspect = [
        Layout::DEPTH_ATTACHMENT_OPTIMAL,
        Layout::DEPTH_READ_ONLY_OPTIMAL,
        Layout::STENCIL_ATTACHMENT_OPTIMAL,
        Layout::STENCIL_READ_ONLY_OPTIMAL,
    ];
    let together = if is_apart || of_one_aspect.contains(&Layout::from_raw(layout)) { aspect } else { view.aspects() };
    Some((view.image.clone(), view.target(aspect, layout, together)?))
}

//! What a command buffer holds: its draws, and what they may write.

use std::cell::Cell;
use std::rc::Rc;

use ash::vk::{ImageAspectFlags as Aspect, ImageLayout as Layout};
use vkreplay_formats::typed::Call;
use vkreplay_formats::{Id, Value};
use vkreplay_state::effects::{self, Contents, Effect};
use vkreplay_state::render_pass::Attachment;
use vkreplay_state::set::{SetCommand, Supply};

use super::objects::Objects;
use super::resource::{Resource, View};
use crate::probe::Target;

#[derive(Clone)]
pub(super) enum Step {
    Draw,
    /// The attachments, in the layouts that they have when the pass is ended.
    BeginPass(Rc<[(Rc<Resource>, Target)]>),
    EndPass,
    Layout(View, Layout),
    /// A buffer that a transfer writes.
    Transfer(Rc<Resource>),
    /// The device writes a marker, a counter or query results. No stored baseline has such a buffer, so it is not judged.
    Report,
    /// Later draws may write this.
    Storage(Rc<Resource>),
    Set(Id),
    /// A descriptor buffer or a heap, which can hold any storage image.
    OpaqueDescriptors,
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
    final_layouts: Vec<Step>,
}

impl Recording {
    pub fn execute(&mut self, secondary: &Self) {
        self.steps.extend_from_slice(&secondary.steps);
        self.draws.extend_from_slice(&secondary.draws);
    }

    pub fn record(&mut self, call: Call<Value>, number: u64, objects: &Objects) {
        match SetCommand::of(call).map(|command| command.supply) {
            Some(Supply::Sets { sets, .. }) => self.steps.extend(sets.iter().map(Step::Set)),
            Some(Supply::Push(writes)) => {
                let storage = writes.iter().flat_map(|write| objects.storage_in(write).into_values());
                self.steps.extend(storage.map(Step::Storage));
            }
            _ if matches!(call, Call::CmdBindDescriptorBuffersEXT(_) | Call::CmdBindResourceHeapEXT(_)) => {
                self.steps.push(Step::OpaqueDescriptors)
            }
            _ => {}
        }
        effects::each(call, |effect| match effect.by_buffer(|address, size| objects.addresses.find(address, size)) {
            Effect::Draw(_) => {
                self.steps.push(Step::Draw);
                self.draws.push(number);
            }
            Effect::WriteBuffer(write) => {
                let is_marker = matches!(
                    call,
                    Call::CmdWriteBufferMarkerAMD(_)
                        | Call::CmdWriteBufferMarker2AMD(_)
                        | Call::CmdWriteMarkerToMemoryAMD(_)
                );
                self.steps.extend(objects.resource(write.buffer).map(|buffer| match write.contents {
                    Contents::Feedback => Step::Storage(buffer),
                    Contents::QueryResults(_) | Contents::Unknown => Step::Report,
                    _ if is_marker => Step::Report,
                    _ => Step::Transfer(buffer),
                }));
            }
            Effect::ImageBarrier(barrier) => {
                self.steps.extend(objects.transitioned(&barrier).map(|view| Step::Layout(view, barrier.new_layout)));
            }
            Effect::BeginRenderPass(_) | Effect::BeginRendering(_) => self.begin_pass(call, objects),
            Effect::EndPass => {
                self.steps.push(Step::EndPass);
                self.steps.append(&mut self.final_layouts);
            }
            _ => {}
        });
    }

    fn begin_pass(&mut self, call: Call<Value>, objects: &Objects) {
        let mut targets = Vec::new();
        for attachment in objects.passes.attachments(call) {
            let Some(view) = objects.views.get(&attachment.view) else { continue };
            let aspects = [Aspect::COLOR, Aspect::DEPTH, Aspect::STENCIL].into_iter();
            for aspect in aspects.filter(|aspect| attachment.aspects.contains(*aspect)) {
                let target = view.target(aspect, attachment.final_layout, sharing_layout(&attachment, view, aspect));
                targets.extend(target.map(|target| (view.image.clone(), target)));
            }
            // Dynamic rendering changes no layout, and may have another name for the one that a barrier gave.
            if !matches!(call, Call::CmdBeginRendering(_)) {
                let changed = View { image: view.image.clone(), range: attachment.subresources(view.range) };
                self.final_layouts.push(Step::Layout(changed, attachment.final_layout));
            }
        }
        self.steps.push(Step::BeginPass(targets.into()));
    }
}

/// The aspects that must change their layout together with `aspect`.
fn sharing_layout(attachment: &Attachment<Id>, view: &View, aspect: Aspect) -> Aspect {
    let of_one_aspect = [
        Layout::DEPTH_ATTACHMENT_OPTIMAL,
        Layout::DEPTH_READ_ONLY_OPTIMAL,
        Layout::STENCIL_ATTACHMENT_OPTIMAL,
        Layout::STENCIL_READ_ONLY_OPTIMAL,
    ];
    let is_alone = attachment.has_separate_stencil_layout || of_one_aspect.contains(&attachment.final_layout);
    if is_alone { aspect } else { view.aspects() }
}

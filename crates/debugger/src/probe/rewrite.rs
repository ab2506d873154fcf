//! Changes to the trace's calls that make targets readable and render passes fit to be interrupted.

use std::collections::HashMap;

use ash::vk::{self, AttachmentLoadOp as Load, AttachmentStoreOp as Store};
use vkreplay_formats::typed::{Call as Typed, Structure, View, view};
use vkreplay_formats::{Call, Command, Decoder, Id, Value};
use vkreplay_replay::Result;
use vkreplay_state::effects::{Kinds, kinds};

use super::plan::{Plan, WRITABLE_BUFFERS, WRITABLE_IMAGES};
use crate::call::{OwnedCall, Sink, full_barrier};

/// The members of an attachment, however it is described, that say how it starts and ends a pass.
struct AttachmentFields<'a> {
    load_ops: Vec<Value<'a>>,
    store_ops: Vec<Value<'a>>,
    /// Each initial layout with its final one.
    layouts: Vec<[Value<'a>; 2]>,
}

impl<'a> AttachmentFields<'a> {
    /// A `VkAttachmentDescription` has no view, as all its members are 32-bit numbers.
    fn of_description(description: Value<'a>) -> Option<Self> {
        macro_rules! field {
            ($name:ident) => {
                description.fields().nth(std::mem::offset_of!(vk::AttachmentDescription, $name) / 4)?.1
            };
        }
        Some(Self {
            load_ops: vec![field!(load_op), field!(stencil_load_op)],
            store_ops: vec![field!(store_op), field!(stencil_store_op)],
            layouts: vec![[field!(initial_layout), field!(final_layout)]],
        })
    }

    fn of_description2(info: view::AttachmentDescription2<Value<'a>>) -> Self {
        let mut layouts = vec![[info.place_of(|it| it.initial_layout()), info.place_of(|it| it.final_layout())]];
        if let Some(info) = info.chained::<view::AttachmentDescriptionStencilLayout>() {
            layouts
                .push([info.place_of(|it| it.stencil_initial_layout()), info.place_of(|it| it.stencil_final_layout())]);
        }
        Self {
            load_ops: vec![info.place_of(|it| it.load_op()), info.place_of(|it| it.stencil_load_op())],
            store_ops: vec![info.place_of(|it| it.store_op()), info.place_of(|it| it.stencil_store_op())],
            layouts,
        }
    }

    fn of_rendering(info: view::RenderingAttachmentInfo<Value<'a>>) -> Self {
        let (load, store) = (info.place_of(|it| it.load_op()), info.place_of(|it| it.store_op()));
        Self { load_ops: vec![load], store_ops: vec![store], layouts: Vec::new() }
    }

    /// Makes it keep its contents at the end of a pass.
    fn store(&self, call: &mut OwnedCall) {
        let discarding = self.store_ops.iter().filter(|op| op.i32() == Store::DONT_CARE.as_raw());
        discarding.for_each(|op| call.set(*op, Store::STORE.as_raw() as u32));
    }

    /// Makes it start a pass as the same pass left it.
    fn load(&self, call: &mut OwnedCall) {
        self.load_ops.iter().for_each(|op| call.set(*op, Load::LOAD.as_raw() as u32));
        self.layouts.iter().for_each(|[initial, last]| call.set(*initial, last.u32()));
    }
}

/// How to get back into a render pass.
#[derive(Clone)]
pub struct Resumption {
    pub begin: OwnedCall,
    /// `None` with dynamic rendering.
    pub subpasses: Option<usize>,
    /// With multiview, beginning a subpass unbinds everything.
    pub loses_state: bool,
}

pub struct Rewriter {
    splits_passes: bool,
    reads_inputs: bool,
    free_id: u32,
    decoder: Decoder,
    /// How many subpasses each render pass has, and whether it is multiview.
    passes: HashMap<Id, (usize, bool)>,
    /// For the render pass that the latest call began.
    pub resumption: Option<Resumption>,
}

impl Rewriter {
    pub fn new(plan: &Plan) -> Self {
        let (&Plan { splits_passes, reads_inputs, free_id, .. }, (decoder, passes)) = (plan, Default::default());
        Self { splits_passes, reads_inputs, free_id, decoder, passes, resumption: None }
    }

    pub fn play(&mut self, call: &Call, sink: &mut impl Sink) -> Result<()> {
        use Command::*;
        let is_changed = match call.command {
            CreateBuffer | CreateImage | CreateImageView | CreateFramebuffer => true,
            CreateRenderPass | CreateRenderPass2 | DestroyRenderPass => self.splits_passes,
            command => self.splits_passes && kinds(command).intersects(Kinds::BEGINS_PASS | Kinds::NEXT_SUBPASS),
        };
        if !is_changed {
            return sink.take(call);
        }
        let mut decoder = std::mem::take(&mut self.decoder);
        let outcome = self.rewrite(decoder.typed(call)?, call.into(), sink);
        self.decoder = decoder;
        outcome
    }

    /// `changed` starts as a copy of `call`.
    fn rewrite(&mut self, call: Typed<Value>, mut changed: OwnedCall, sink: &mut impl Sink) -> Result<()> {
        let inline = vk::SubpassContents::INLINE.as_raw() as u32;
        match call {
            Typed::CreateRenderPass(call) => {
                let info = call.create_info();
                let attachments = info.attachments().value().iter().filter_map(AttachmentFields::of_description);
                let views = info.chained::<view::RenderPassMultiviewCreateInfo>();
                let is_multiview = views.is_some_and(|it| it.view_masks().iter().any(|mask| mask != 0));
                let (pass, shape) = (call.place_of(|it| it.render_pass()), (info.subpasses().len(), is_multiview));
                return self.create_pass(changed, pass, &Vec::from_iter(attachments), shape, sink);
            }
            Typed::CreateRenderPass2(call) => {
                let info = call.create_info();
                let attachments = info.attachments().iter().map(AttachmentFields::of_description2);
                let is_multiview = info.subpasses().iter().any(|subpass| subpass.view_mask() != 0);
                let (pass, shape) = (call.place_of(|it| it.render_pass()), (info.subpasses().len(), is_multiview));
                return self.create_pass(changed, pass, &Vec::from_iter(attachments), shape, sink);
            }
            Typed::DestroyRenderPass(call) => {
                if self.passes.remove(&call.render_pass()).is_some() {
                    self.for_resuming(&changed, call.place_of(|it| it.render_pass())).play(sink)?;
                }
            }
            Typed::CmdBeginRenderPass(call) => {
                changed.set(call.place_of(|it| it.contents()), inline);
                self.begin_pass(&changed, call.render_pass_begin());
            }
            Typed::CmdBeginRenderPass2(call) => {
                changed.set(call.subpass_begin_info().place_of(|it| it.contents()), inline);
                self.begin_pass(&changed, call.render_pass_begin());
            }
            Typed::CmdNextSubpass(call) => changed.set(call.place_of(|it| it.contents()), inline),
            Typed::CmdNextSubpass2(call) => changed.set(call.subpass_begin_info().place_of(|it| it.contents()), inline),
            Typed::CmdBeginRendering(call) => return self.begin_rendering(call, changed, sink),
            _ => make_readable(call, &mut changed, self.reads_inputs),
        }
        changed.play(sink)
    }

    /// A copy of a call that names, in place of `pass`, the render pass which resumes it.
    fn for_resuming(&self, call: &OwnedCall, pass: Value) -> OwnedCall {
        let mut copy = call.clone();
        copy.set(pass, pass.id().0.saturating_add(self.free_id));
        copy
    }

    /// Creates the render pass, and a compatible one that resumes it.
    fn create_pass(
        &mut self,
        mut create: OwnedCall,
        pass: Value,
        attachments: &[AttachmentFields],
        shape: (usize, bool),
        sink: &mut impl Sink,
    ) -> Result<()> {
        attachments.iter().for_each(|attachment| attachment.store(&mut create));
        create.play(sink)?;
        if !pass.id().is_object() {
            return Ok(());
        }
        let mut resuming = self.for_resuming(&create, pass);
        attachments.iter().for_each(|attachment| attachment.load(&mut resuming));
        self.passes.insert(pass.id(), shape);
        resuming.play(sink)
    }

    fn begin_pass(&mut self, call: &OwnedCall, info: view::RenderPassBeginInfo<Value>) {
        let begin = self.for_resuming(call, info.place_of(|it| it.render_pass()));
        let resumption = |&(subpasses, loses_state)| Resumption { begin, subpasses: Some(subpasses), loses_state };
        self.resumption = self.passes.get(&info.render_pass()).map(resumption);
    }

    /// Nothing may come between the parts of a suspended pass, so each part becomes a pass of its own.
    fn begin_rendering(
        &mut self,
        call: view::CmdBeginRendering<Value>,
        mut first: OwnedCall,
        sink: &mut impl Sink,
    ) -> Result<()> {
        use vk::RenderingFlags as Flags;
        let info = call.rendering_info();
        let dropped = Flags::SUSPENDING
            | Flags::RESUMING
            | Flags::CONTENTS_SECONDARY_COMMAND_BUFFERS
            | Flags::CONTENTS_INLINE_EXT;
        first.set(info.place_of(|it| it.flags()), (info.flags() & !dropped).as_raw());
        let attachments =
            info.color_attachments().iter().chain(info.depth_attachment()).chain(info.stencil_attachment());
        let attachments = Vec::from_iter(attachments.map(AttachmentFields::of_rendering));
        attachments.iter().for_each(|attachment| attachment.store(&mut first));
        let mut begin = first.clone();
        attachments.iter().for_each(|attachment| attachment.load(&mut begin));
        if info.flags().contains(Flags::RESUMING) {
            OwnedCall::added(&first.call(), |it, commands| full_barrier(it, commands, None))?.play(sink)?;
            first = begin.clone();
        }
        self.resumption = Some(Resumption { begin, subpasses: None, loses_state: false });
        first.play(sink)
    }
}

/// Lets transfers read what the device can write, or with `reads_inputs` everything. A view's and an imageless
/// framebuffer's usage must agree with the image's, so all change by one rule.
fn make_readable(call: Typed<Value>, changed: &mut OwnedCall, reads_inputs: bool) {
    use vk::{BufferUsageFlags as Buffer, ImageUsageFlags as Image};
    let mut usages = Vec::new();
    match call {
        Typed::CreateBuffer(call) => {
            let wide = call.create_info().chained::<view::BufferUsageFlags2CreateInfo>();
            usages.push(call.create_info().place_of(|it| it.usage()));
            usages.extend(wide.map(|info| info.place_of(|it| it.usage())));
        }
        Typed::CreateImage(call) => {
            let stencil = call.create_info().chained::<view::ImageStencilUsageCreateInfo>();
            usages.push(call.create_info().place_of(|it| it.usage()));
            usages.extend(stencil.map(|info| info.place_of(|it| it.stencil_usage())));
        }
        Typed::CreateImageView(call) => {
            let own = call.create_info().chained::<view::ImageViewUsageCreateInfo>();
            usages.extend(own.map(|info| info.place_of(|it| it.usage())));
        }
        Typed::CreateFramebuffer(call) => {
            let imageless = call.create_info().chained::<view::FramebufferAttachmentsCreateInfo>();
            let images = imageless.into_iter().flat_map(|info| info.attachment_image_infos());
            usages.extend(images.map(|info| info.place_of(|it| it.usage())));
        }
        _ => {}
    }
    let (written, added, removed) = match call {
        Typed::CreateBuffer(_) => (WRITABLE_BUFFERS.as_raw(), Buffer::TRANSFER_SRC.as_raw(), 0),
        _ => (WRITABLE_IMAGES.as_raw(), Image::TRANSFER_SRC.as_raw(), Image::TRANSIENT_ATTACHMENT.as_raw()),
    };
    for usage in usages.into_iter().filter(|usage| reads_inputs || usage.u32() & written != 0) {
        changed.set(usage, (usage.u32() | added) & !removed);
    }
}

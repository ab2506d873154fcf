//! Changes to the trace's calls that make targets readable and render passes fit to be interrupted.

use std::collections::HashMap;

use ash::vk::{self, AttachmentLoadOp as Load, AttachmentStoreOp as Store};
use vkreplay_formats::{Call, Command, Decoder, Id, Record, StructId, Value};
use vkreplay_replay::{Replayer, Result};

use super::{Plan, WRITABLE_BUFFERS, WRITABLE_IMAGES, copies};

/// A call that outlives its record, and can be changed.
#[derive(Clone)]
pub(super) struct Owned {
    call: Call<'static>,
    words: Vec<u32>,
}

impl From<&Call<'_>> for Owned {
    fn from(call: &Call) -> Self {
        Self { call: Call { words: &[], ..*call }, words: call.words.to_vec() }
    }
}

impl Owned {
    /// A command of our own, in the place of `beside` and for its command buffer.
    pub fn made_up(beside: &Call, command: Command, arguments: &[u32]) -> Self {
        let words = beside.words.iter().take(1).chain(arguments).copied().collect();
        Self { call: Call { command, words: &[], ..*beside }, words }
    }

    pub fn call(&self) -> Call<'_> {
        Call { words: &self.words, ..self.call }
    }

    pub fn play(&self, replayer: &mut Replayer) -> Result<()> {
        replayer.play(&Record::Call(self.call()))
    }

    pub fn move_to(&mut self, commands: Id, thread: u32) {
        self.call.thread = thread;
        self.words.iter_mut().take(1).for_each(|word| *word = commands.0);
    }

    /// `field` is of the call that this one is a copy of. Of a 64-bit field this sets the lower half.
    fn set(&mut self, field: Value, word: u32) {
        if let Some(place) = field.position().and_then(|position| self.words.get_mut(position)) {
            *place = word;
        }
    }

    /// Makes an attachment, described in either way, keep its contents at the end of a pass.
    fn store(&mut self, attachment: Value) {
        for op in ["storeOp", "stencilStoreOp"].into_iter().filter_map(|name| attachment.try_get(name)) {
            if op.i32() == Store::DONT_CARE.as_raw() {
                self.set(op, Store::STORE.as_raw() as u32);
            }
        }
    }

    /// Makes an attachment start a pass as the same pass left it.
    fn load(&mut self, attachment: Value) {
        let field = |name| attachment.try_get(name);
        for op in ["loadOp", "stencilLoadOp"].into_iter().filter_map(field) {
            self.set(op, Load::LOAD.as_raw() as u32);
        }
        if let Some((initial, last)) = field("initialLayout").zip(field("finalLayout")) {
            self.set(initial, last.u32());
        }
        let stencil = attachment.chained(StructId::AttachmentDescriptionStencilLayout);
        self.set(stencil.get("stencilInitialLayout"), stencil.get("stencilFinalLayout").u32());
    }
}

/// How to get back into a render pass.
#[derive(Clone)]
pub(super) struct Resumption {
    pub begin: Owned,
    /// `None` with dynamic rendering.
    pub subpasses: Option<usize>,
    /// With multiview, beginning a subpass unbinds everything.
    pub loses_state: bool,
}

pub(super) struct Rewriter {
    splits_passes: bool,
    free_id: u32,
    decoder: Decoder,
    /// How many subpasses each render pass has, and whether it is multiview.
    passes: HashMap<Id, (usize, bool)>,
    /// For the render pass that the latest call began.
    pub resumption: Option<Resumption>,
}

impl Rewriter {
    pub fn new(plan: &Plan) -> Self {
        let (splits_passes, free_id) = (plan.splits_passes, plan.free_id);
        Self { splits_passes, free_id, decoder: Decoder::default(), passes: HashMap::new(), resumption: None }
    }

    pub fn play(&mut self, call: &Call, replayer: &mut Replayer) -> Result<()> {
        use Command::*;
        match call.command {
            CreateBuffer | CreateImage | CreateImageView | CreateFramebuffer => {
                self.make_readable(call)?.play(replayer)
            }
            _ if !self.splits_passes => replayer.play(&Record::Call(*call)),
            CreateRenderPass | CreateRenderPass2 => self.create_pass(call, replayer),
            DestroyRenderPass => {
                let (pass, mut twin) = (self.decoder.decode(call)?.get("renderPass"), Owned::from(call));
                if self.passes.remove(&pass.id()).is_some() {
                    twin.set(pass, twin_of(pass.id(), self.free_id));
                    twin.play(replayer)?;
                }
                replayer.play(&Record::Call(*call))
            }
            CmdBeginRenderPass | CmdBeginRenderPass2 | CmdNextSubpass | CmdNextSubpass2 => {
                self.enter_subpass(call)?.play(replayer)
            }
            CmdBeginRendering => self.begin_rendering(call, replayer),
            _ => replayer.play(&Record::Call(*call)),
        }
    }

    /// A view's and an imageless framebuffer's usage must agree with the image's, so all change by one rule.
    fn make_readable(&mut self, call: &Call) -> Result<Owned> {
        use vk::{BufferUsageFlags as Buffer, ImageUsageFlags as Image};

        let (written, added, removed) = match call.command {
            Command::CreateBuffer => (WRITABLE_BUFFERS.as_raw(), Buffer::TRANSFER_SRC.as_raw(), 0),
            _ => (WRITABLE_IMAGES.as_raw(), Image::TRANSFER_SRC.as_raw(), Image::TRANSIENT_ATTACHMENT.as_raw()),
        };
        let mut changed = Owned::from(call);
        self.decoder.decode(call)?.walk(&mut |_, field, usage| {
            if matches!(field.name, "usage" | "stencilUsage") && usage.u32() & written != 0 {
                changed.set(usage, (usage.u32() | added) & !removed);
            }
        });
        Ok(changed)
    }

    /// Creates the render pass, and a compatible twin that resumes it.
    fn create_pass(&mut self, call: &Call, replayer: &mut Replayer) -> Result<()> {
        let value = self.decoder.decode(call)?;
        let (info, pass, mut first) = (value.get("pCreateInfo"), value.get("pRenderPass"), Owned::from(call));
        info.get("pAttachments").iter().for_each(|attachment| first.store(attachment));
        first.play(replayer)?;
        if !pass.id().is_object() {
            return Ok(());
        }
        let mut twin = first;
        info.get("pAttachments").iter().for_each(|attachment| twin.load(attachment));
        twin.set(pass, twin_of(pass.id(), self.free_id));
        let masks = info.get("pSubpasses").iter().filter_map(|subpass| subpass.try_get("viewMask"));
        let mut masks = masks.chain(info.chained(StructId::RenderPassMultiviewCreateInfo).get("pViewMasks").iter());
        self.passes.insert(pass.id(), (info.get("pSubpasses").len(), masks.any(|mask| mask.u32() != 0)));
        twin.play(replayer)
    }

    fn enter_subpass(&mut self, call: &Call) -> Result<Owned> {
        let (value, mut inline) = (self.decoder.decode(call)?, Owned::from(call));
        let contents = value.try_get("pSubpassBeginInfo").unwrap_or(value).get("contents");
        inline.set(contents, vk::SubpassContents::INLINE.as_raw() as u32);
        if let Some(pass) = value.try_get("pRenderPassBegin").map(|info| info.get("renderPass")) {
            let mut begin = inline.clone();
            begin.set(pass, twin_of(pass.id(), self.free_id));
            let resumption = |&(subpasses, loses_state)| Resumption { begin, subpasses: Some(subpasses), loses_state };
            self.resumption = self.passes.get(&pass.id()).map(resumption);
        }
        Ok(inline)
    }

    /// Nothing may come between the parts of a suspended pass, so each part becomes a pass of its own.
    fn begin_rendering(&mut self, call: &Call, replayer: &mut Replayer) -> Result<()> {
        use vk::RenderingFlags as Flags;
        let (info, mut first) = (self.decoder.decode(call)?.get("pRenderingInfo"), Owned::from(call));
        let flags = Flags::from_raw(info.get("flags").u32());
        let dropped = Flags::SUSPENDING
            | Flags::RESUMING
            | Flags::CONTENTS_SECONDARY_COMMAND_BUFFERS
            | Flags::CONTENTS_INLINE_EXT;
        first.set(info.get("flags"), (flags & !dropped).as_raw());
        let attachments = || {
            ["pColorAttachments", "pDepthAttachment", "pStencilAttachment"]
                .into_iter()
                .flat_map(|name| info.get(name).iter())
        };
        attachments().for_each(|attachment| first.store(attachment));
        let mut begin = first.clone();
        attachments().for_each(|attachment| begin.load(attachment));
        if flags.contains(Flags::RESUMING) {
            copies::barrier(Id(call.words[0]), replayer)?;
            first = begin.clone();
        }
        self.resumption = Some(Resumption { begin, subpasses: None, loses_state: false });
        first.play(replayer)
    }
}

fn twin_of(pass: Id, free_id: u32) -> u32 {
    pass.0.saturating_add(free_id)
}

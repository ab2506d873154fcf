//! The attachments of a render pass instance, whether it has render pass and framebuffer objects or not.

use ash::vk::{self, ImageAspectFlags as Aspect, ImageLayout as Layout};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_formats::typed::{Call, Key, Recorded, Source, Structure, view};

use crate::image::{aspect_mask, aspects_of};

/// Aspects of an attachment that are in one layout. `V` is `vk::ImageView` or `Id`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment<V> {
    pub view: V,
    /// Colour, or depth and stencil together or apart.
    pub aspects: Aspect,
    /// Whether the render pass gives depth and stencil a layout each.
    pub has_separate_stencil_layout: bool,
    /// Before and after the render pass instance. Dynamic rendering changes no layout.
    pub initial_layout: Layout,
    pub final_layout: Layout,
    /// Whether it is cleared or resolved into. Otherwise only draws write it, if anything does.
    pub is_surely_written: bool,
}

impl<V> Attachment<V> {
    /// What it stands for in the image, given its view's range. A view's choice of depth or stencil does not count.
    pub fn subresources(&self, view: vk::ImageSubresourceRange) -> vk::ImageSubresourceRange {
        if self.aspects == Aspect::COLOR { view } else { view.aspect_mask(self.aspects) }
    }

    fn of<W>(self, view: W) -> Attachment<W> {
        let Self { aspects, has_separate_stencil_layout, initial_layout, final_layout, is_surely_written, .. } = self;
        Attachment { view, aspects, has_separate_stencil_layout, initial_layout, final_layout, is_surely_written }
    }
}

/// The live render passes and framebuffers.
pub struct RenderPasses<V> {
    /// Each attachment has its index for a view.
    passes: FxHashMap<u64, Vec<Attachment<u32>>>,
    /// An imageless framebuffer has no views.
    framebuffers: FxHashMap<u64, Vec<V>>,
}

impl<V> Default for RenderPasses<V> {
    fn default() -> Self {
        Self { passes: FxHashMap::default(), framebuffers: FxHashMap::default() }
    }
}

/// The commands for [`RenderPasses::observe`].
pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(command, CreateRenderPass | CreateRenderPass2 | DestroyRenderPass | CreateFramebuffer | DestroyFramebuffer)
}

impl<V: Key> RenderPasses<V> {
    /// Takes in a call that has succeeded.
    pub fn observe<S: Recorded<Handle<vk::ImageView> = V>>(&mut self, call: Call<S>) {
        match call {
            Call::CreateRenderPass(call) => _ = self.passes.insert(call.render_pass().key(), read(call.create_info())),
            Call::CreateRenderPass2(call) => {
                _ = self.passes.insert(call.render_pass().key(), read2(call.create_info()))
            }
            Call::DestroyRenderPass(call) => _ = self.passes.remove(&call.render_pass().key()),
            Call::CreateFramebuffer(call) => {
                self.framebuffers.insert(call.framebuffer().key(), call.create_info().attachments().to_vec());
            }
            Call::DestroyFramebuffer(call) => _ = self.framebuffers.remove(&call.framebuffer().key()),
            _ => {}
        }
    }

    /// The attachments of the render pass instance that a call begins. Any other call has none.
    pub fn attachments<S: Source<Handle<vk::ImageView> = V>>(&self, call: Call<S>) -> Vec<Attachment<V>> {
        let begin = match call {
            Call::CmdBeginRenderPass(call) => call.render_pass_begin(),
            Call::CmdBeginRenderPass2(call) => call.render_pass_begin(),
            Call::CmdBeginRendering(call) => return dynamic(call.rendering_info()),
            _ => return Vec::new(),
        };
        let given = begin.chained::<view::RenderPassAttachmentBeginInfo>().map(|info| info.attachments());
        let views = self.framebuffers.get(&begin.framebuffer().key());
        let view = |index: usize| given.and_then(|given| given.get(index)).or_else(|| views?.get(index).copied());
        let described = self.passes.get(&begin.render_pass().key()).into_iter().flatten();
        described.filter_map(|attachment| Some(attachment.of(view(attachment.view as usize)?))).collect()
    }
}

fn dynamic<S: Source>(info: view::RenderingInfo<S>) -> Vec<Attachment<S::Handle<vk::ImageView>>> {
    let colors = info.color_attachments().iter().map(|color| (Aspect::COLOR, Some(color)));
    let others = [(Aspect::DEPTH, info.depth_attachment()), (Aspect::STENCIL, info.stencil_attachment())];
    // A resumed instance does not load, and one that is suspended does not resolve yet.
    let loads = !info.flags().contains(vk::RenderingFlags::RESUMING);
    let resolves = !info.flags().contains(vk::RenderingFlags::SUSPENDING);
    let mut all = Vec::new();
    for (aspects, given) in colors.chain(others) {
        let Some(given) = given else { continue };
        let mut add = |view: S::Handle<vk::ImageView>, layout, is_surely_written| {
            all.extend((view.key() != 0).then_some(Attachment {
                view,
                aspects,
                has_separate_stencil_layout: false,
                initial_layout: layout,
                final_layout: layout,
                is_surely_written,
            }));
        };
        add(given.image_view(), given.image_layout(), loads && given.load_op() == vk::AttachmentLoadOp::CLEAR);
        if given.resolve_mode() != vk::ResolveModeFlags::NONE {
            add(given.resolve_image_view(), given.resolve_image_layout(), resolves);
        }
    }
    all
}

/// What the subpasses do with the attachments, by index.
#[derive(Default)]
struct Uses {
    /// The load operations of any other attachment are ignored.
    drawn: Vec<u32>,
    resolved: Vec<u32>,
}

fn read<S: Source>(info: view::RenderPassCreateInfo<S>) -> Vec<Attachment<u32>> {
    let mut uses = Uses::default();
    for subpass in info.subpasses() {
        let drawn = subpass.color_attachments().iter().chain(subpass.depth_stencil_attachment());
        uses.drawn.extend(drawn.map(|reference| reference.attachment));
        uses.resolved.extend(subpass.resolve_attachments().iter().map(|reference| reference.attachment));
    }
    describe(info.attachments().iter().map(|description| (description, None)), uses)
}

fn read2<S: Source>(info: view::RenderPassCreateInfo2<S>) -> Vec<Attachment<u32>> {
    let mut uses = Uses::default();
    for subpass in info.subpasses() {
        let drawn = subpass.color_attachments().iter().chain(subpass.depth_stencil_attachment());
        uses.drawn.extend(drawn.map(|reference| reference.attachment()));
        let depth = subpass.chained::<view::SubpassDescriptionDepthStencilResolve>();
        let resolved =
            subpass.resolve_attachments().iter().chain(depth.and_then(|it| it.depth_stencil_resolve_attachment()));
        uses.resolved.extend(resolved.map(|reference| reference.attachment()));
    }
    let descriptions = info.attachments().iter().map(|it| {
        let description = vk::AttachmentDescription::default()
            .format(it.format())
            .load_op(it.load_op())
            .stencil_load_op(it.stencil_load_op())
            .initial_layout(it.initial_layout())
            .final_layout(it.final_layout());
        let stencil = it.chained::<view::AttachmentDescriptionStencilLayout>();
        (description, stencil.map(|it| [it.stencil_initial_layout(), it.stencil_final_layout()]))
    });
    describe(descriptions, uses)
}

/// Each description comes with the initial and the final layout of its stencil, if those are given apart.
fn describe(
    descriptions: impl Iterator<Item = (vk::AttachmentDescription, Option<[Layout; 2]>)>,
    mut uses: Uses,
) -> Vec<Attachment<u32>> {
    uses.drawn.sort_unstable();
    uses.resolved.sort_unstable();
    let mut all = Vec::new();
    for (index, (description, stencil)) in (0..).zip(descriptions) {
        let mut add = |aspects: Aspect, [initial_layout, final_layout]: [Layout; 2]| {
            let clears = |aspect, op| aspects.intersects(aspect) && op == vk::AttachmentLoadOp::CLEAR;
            let is_cleared = clears(Aspect::COLOR | Aspect::DEPTH, description.load_op)
                || clears(Aspect::STENCIL, description.stencil_load_op);
            let is_in = |indices: &[u32]| indices.binary_search(&index).is_ok();
            all.extend((!aspects.is_empty()).then_some(Attachment {
                view: index,
                aspects,
                has_separate_stencil_layout: stencil.is_some(),
                initial_layout,
                final_layout,
                is_surely_written: is_in(&uses.resolved) || (is_cleared && is_in(&uses.drawn)),
            }));
        };
        let aspects = aspect_mask(aspects_of(description.format));
        let apart = if stencil.is_some() { aspects & Aspect::STENCIL } else { Aspect::empty() };
        add(aspects & !apart, [description.initial_layout, description.final_layout]);
        add(apart, stencil.unwrap_or_default());
    }
    all
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;
    use vkreplay_formats::typed::view_of;

    use super::*;

    #[test]
    fn a_clear_or_a_resolve_is_a_write_if_a_subpass_uses_the_attachment() {
        let color = vk::AttachmentDescription::default().format(vk::Format::R8_UNORM);
        let cleared = color.load_op(vk::AttachmentLoadOp::CLEAR);
        let attachments = [cleared, color, color, cleared];
        let [drawn, resolved] = [[0, 1], [2, vk::ATTACHMENT_UNUSED]]
            .map(|indices| indices.map(|index| vk::AttachmentReference::default().attachment(index)));
        let subpasses = [vk::SubpassDescription::default().color_attachments(&drawn).resolve_attachments(&resolved)];
        let info = vk::RenderPassCreateInfo::default().attachments(&attachments).subpasses(&subpasses);
        let written = read(view_of::<view::RenderPassCreateInfo, _>(&info)).into_iter().map(|it| it.is_surely_written);
        assert_eq!(Vec::from_iter(written), [true, false, true, false]);
    }

    #[test]
    fn stencil_may_have_a_layout_of_its_own() {
        let mut stencil = vk::AttachmentDescriptionStencilLayout::default().stencil_final_layout(Layout::GENERAL);
        let both = vk::AttachmentDescription2::default().format(vk::Format::D24_UNORM_S8_UINT);
        let attachments = [both, both.push_next(&mut stencil)];
        let info = vk::RenderPassCreateInfo2::default().attachments(&attachments);
        let found = read2(view_of::<view::RenderPassCreateInfo2, _>(&info));
        assert_eq!(
            Vec::from_iter(found.iter().map(|it| (it.view, it.aspects, it.final_layout))),
            [
                (0, Aspect::DEPTH | Aspect::STENCIL, Layout::UNDEFINED),
                (1, Aspect::DEPTH, Layout::UNDEFINED),
                (1, Aspect::STENCIL, Layout::GENERAL)
            ]
        );
    }

    #[test]
    fn a_resumed_instance_does_not_clear_and_a_suspended_one_does_not_resolve() {
        let color = vk::RenderingAttachmentInfo::default().image_view(Handle::from_raw(1));
        let color = color.load_op(vk::AttachmentLoadOp::CLEAR).resolve_image_view(Handle::from_raw(2));
        let colors = [color.resolve_mode(vk::ResolveModeFlags::AVERAGE)];
        for (flags, expected) in
            [(vk::RenderingFlags::RESUMING, [false, true]), (vk::RenderingFlags::SUSPENDING, [true, false])]
        {
            let info = vk::RenderingInfo::default().flags(flags).color_attachments(&colors);
            let found = dynamic(view_of::<view::RenderingInfo, _>(&info));
            assert_eq!(Vec::from_iter(found.iter().map(|it| it.is_surely_written)), expected);
        }
    }
}

//! Follows the layouts of chosen images through barriers and render passes, in the order of their submission.

use ash::vk::{self, ImageLayout as Layout};
use rustc_hash::FxHashMap;
use vkreplay_formats::Command;
use vkreplay_state::effects::{self, Effect};
use vkreplay_state::image::{ImageInfo, ImageLayouts};
use vkreplay_state::recording;
use vkreplay_state::render_pass::{self, RenderPasses};

use crate::pass::Call;
use crate::recordings::ByCommandBuffer;

#[derive(Clone, Copy)]
struct Transition {
    image: vk::Image,
    range: vk::ImageSubresourceRange,
    /// The old and the new.
    layouts: [Layout; 2],
}

#[derive(Default)]
pub struct Tracker {
    images: FxHashMap<vk::Image, ImageLayouts>,
    views: FxHashMap<vk::ImageView, (vk::Image, vk::ImageSubresourceRange)>,
    passes: RenderPasses<vk::ImageView>,
    recordings: ByCommandBuffer<Vec<Transition>>,
}

/// The commands for [`Tracker::observe`].
pub fn follows(command: Command) -> bool {
    use Command::*;
    matches!(command, DestroyImage | CreateImageView | DestroyImageView | TransitionImageLayout)
        || matches!(command, CmdPipelineBarrier | CmdPipelineBarrier2 | CmdWaitEvents | CmdWaitEvents2)
        || matches!(command, CmdBeginRenderPass | CmdBeginRenderPass2 | CmdExecuteCommands)
        || render_pass::follows(command)
        || recording::follows(command)
}

impl Tracker {
    pub fn add(&mut self, image: vk::Image, info: &ImageInfo) {
        self.images.insert(image, ImageLayouts::new(info));
    }

    /// The layout of the first level and layer after the submissions so far, if it has contents.
    pub fn layout(&self, image: vk::Image) -> Option<Layout> {
        let state = self.images.get(&image)?.get(0, 0, 0);
        state.is_defined().then_some(state.layout)
    }

    /// Takes in a call that has succeeded.
    pub fn observe(&mut self, call: Call<'_>) {
        self.passes.observe(call);
        self.recordings.observe(call);
        match call {
            Call::CreateImageView(call) if self.images.contains_key(&call.create_info().image()) => {
                self.views.insert(call.view(), (call.create_info().image(), call.create_info().subresource_range()));
            }
            Call::DestroyImageView(call) => _ = self.views.remove(&call.image_view()),
            Call::DestroyImage(call) => _ = self.images.remove(&call.image()),
            _ => {
                let transitions = self.transitions(call);
                match call.command_buffer() {
                    Some(commands) => self.recordings.of(commands).extend(transitions),
                    None => apply(&mut self.images, &transitions),
                }
            }
        }
    }

    pub fn submit(&mut self, commands: vk::CommandBuffer) {
        if let Some(commands) = self.recordings.get(commands) {
            apply(&mut self.images, &commands.recorded);
        }
    }

    fn transitions(&self, call: Call<'_>) -> Vec<Transition> {
        let mut all = Vec::new();
        effects::each(call, |effect| match effect {
            Effect::ImageBarrier(it) if self.images.contains_key(&it.image) => {
                all.push(Transition { image: it.image, range: it.range, layouts: [it.old_layout, it.new_layout] });
            }
            Effect::BeginRenderPass(_) => all.extend(self.passes.attachments(call).iter().filter_map(|attachment| {
                let (image, range) = *self.views.get(&attachment.view)?;
                let layouts = [Layout::UNDEFINED, attachment.final_layout];
                Some(Transition { image, range: attachment.subresources(range), layouts })
            })),
            Effect::Execute(secondary) => all.extend(self.recordings.get(secondary).iter().flat_map(|it| &it.recorded)),
            _ => {}
        });
        all
    }
}

fn apply(images: &mut FxHashMap<vk::Image, ImageLayouts>, transitions: &[Transition]) {
    for transition in transitions {
        if let Some(image) = images.get_mut(&transition.image) {
            image.barrier(transition.range, transition.layouts, None, vk::QUEUE_FAMILY_IGNORED);
        }
    }
}

#[cfg(test)]
mod tests {
    use ash::vk::Handle;
    use vkreplay_formats::Malformed;
    use vkreplay_formats::dispatch::Args;
    use vkreplay_formats::schema::COMMANDS;
    use vkreplay_formats::typed::view_of;
    use vkreplay_state::effects::Kinds;

    use super::*;
    use crate::pass::{Issuer, Outgoing, SUCCESS, view};
    use crate::present::copies::first_subresource;

    impl Issuer for &mut Tracker {
        type Error = Malformed;

        fn own_device(&self) -> vk::Device {
            vk::Device::null()
        }

        unsafe fn issue(self, command: Command, mut args: Args) -> Result<u64, Malformed> {
            // SAFETY: the arguments are the command's, and the tracker only reads them.
            self.observe(unsafe { Call::decoded(command, &mut args) });
            Ok(SUCCESS)
        }

        fn malformed(cause: Malformed) -> Malformed {
            cause
        }
    }

    #[test]
    fn every_command_with_a_barrier_is_followed() {
        let with_barrier =
            COMMANDS.iter().map(|def| def.command).filter(|command| effects::kinds(*command).contains(Kinds::BARRIER));
        assert_eq!(with_barrier.filter(|command| !follows(*command)).collect::<Vec<_>>(), []);
    }

    #[test]
    fn a_layout_changes_when_its_command_buffer_is_submitted() -> Result<(), Malformed> {
        let (image, [primary, secondary]) = (vk::Image::from_raw(1), [2, 3].map(vk::CommandBuffer::from_raw));
        let info = vk::ImageCreateInfo::default().format(vk::Format::R8G8B8A8_UNORM).mip_levels(2);
        let mut tracker = Tracker::default();
        tracker.add(image, &ImageInfo::new(view_of::<view::ImageCreateInfo, _>(&info)));
        let barrier = |level, old, new| {
            let range = first_subresource().base_mip_level(level);
            vk::ImageMemoryBarrier2::default().image(image).subresource_range(range).old_layout(old).new_layout(new)
        };
        let barriers = [
            barrier(0, Layout::UNDEFINED, Layout::GENERAL),
            barrier(0, Layout::TRANSFER_SRC_OPTIMAL, Layout::TRANSFER_SRC_OPTIMAL),
            barrier(1, Layout::UNDEFINED, Layout::TRANSFER_DST_OPTIMAL),
        ];
        tracker.cmd_pipeline_barrier2(secondary, &vk::DependencyInfo::default().image_memory_barriers(&barriers))?;
        tracker.cmd_execute_commands(primary, &[secondary])?;
        tracker.reset_command_buffer(secondary, vk::CommandBufferResetFlags::empty())?;
        tracker.submit(secondary);
        assert_eq!(tracker.layout(image), None);
        tracker.submit(primary);
        assert_eq!(tracker.layout(image), Some(Layout::GENERAL));
        Ok(())
    }
}

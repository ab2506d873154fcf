//! Replaces the layouts that only a real swapchain's images can have. It rewrites calls, and keeps no state.

use ash::vk::ImageLayout;
use vkreplay_formats::Command;
use vkreplay_formats::schema::{EnumId, Field, Ty};
use vkreplay_formats::typed::walk;

use crate::pass::{Call, Structure};

/// The layout of a presented image. It can be copied from, so replay's own copies need no transition.
pub const PRESENTED: ImageLayout = ImageLayout::GENERAL;

pub struct Layouts {
    /// Whether the program has shared presentable images, whose layout is allowed wherever any is.
    shared: bool,
}

impl Layouts {
    pub fn new(shared: bool) -> Self {
        Self { shared }
    }

    pub fn occur_in(&self, command: Command) -> bool {
        use Command::*;
        match command {
            CmdPipelineBarrier | CmdPipelineBarrier2 | CmdWaitEvents | CmdWaitEvents2 | CmdSetEvent2 => true,
            CreateRenderPass | CreateRenderPass2 | TransitionImageLayout => true,
            _ => self.shared && walk::can_hold(command, &is_layout),
        }
    }
}

pub fn replace(call: Call<'_>) {
    macro_rules! in_barriers {
        ($holder:expr) => {
            for barrier in $holder.image_memory_barriers() {
                let layouts = (barrier.old_layout(), barrier.new_layout());
                let replaced = (replacement(layouts.0), replacement(layouts.1));
                if replaced != layouts {
                    barrier.edit(|barrier| (barrier.old_layout, barrier.new_layout) = replaced);
                }
            }
        };
    }
    // The two commands that are recorded most are spared the walk through every member.
    match call {
        Call::CmdPipelineBarrier(call) => in_barriers!(call),
        Call::CmdPipelineBarrier2(call) => in_barriers!(call.dependency_info()),
        _ => walk::inputs(call, &mut Replace),
    }
}

fn replacement(layout: ImageLayout) -> ImageLayout {
    if matches!(layout, ImageLayout::PRESENT_SRC_KHR | ImageLayout::SHARED_PRESENT_KHR) { PRESENTED } else { layout }
}

fn is_layout(field: &Field) -> bool {
    matches!(field.ty, Ty::Enum(EnumId::ImageLayout))
}

struct Replace;

impl walk::Visitor for Replace {
    fn words(&mut self, field: &'static Field, words: &mut [u32]) {
        if is_layout(field) {
            for word in words {
                *word = replacement(ImageLayout::from_raw(word.cast_signed())).as_raw().cast_unsigned();
            }
        }
    }
}

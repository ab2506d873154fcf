//! Replaces the layouts that only a real swapchain's images can have.

use ash::vk::ImageLayout;
use vkreplay_formats::Command;
use vkreplay_formats::codec::raw;
use vkreplay_formats::dispatch::Args;
use vkreplay_formats::schema::{EnumId, Field, Len, Shape, Ty};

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
            _ => self.shared && hold_layout(command.def().inputs, 0),
        }
    }

    /// # Safety
    /// As [`Pass::call`](crate::pass::Pass::call).
    pub unsafe fn replace(&self, command: Command, args: &mut Args) {
        // SAFETY: the command's fields describe its slots.
        unsafe { replace_in(command.def().inputs, args.as_mut_ptr().cast()) }
    }
}

fn hold_layout(fields: &[Field], depth: usize) -> bool {
    fields.iter().any(|field| match field.ty {
        Ty::Enum(EnumId::ImageLayout) => true,
        Ty::Struct(inner) => depth < 4 && hold_layout(inner.def().fields, depth + 1),
        _ => false,
    })
}

/// # Safety
/// `base` must be a writable structure with these fields, each pointer null or as long as its count says.
unsafe fn replace_in(fields: &[Field], base: *mut u8) {
    for field in fields {
        // SAFETY: the offsets are those of this structure's fields.
        unsafe {
            let place = base.add(field.offset.into());
            match (field.ty, field.shape) {
                (Ty::Enum(EnumId::ImageLayout), Shape::Inline) => {
                    let layout = &mut *place.cast::<ImageLayout>();
                    if matches!(*layout, ImageLayout::PRESENT_SRC_KHR | ImageLayout::SHARED_PRESENT_KHR) {
                        *layout = PRESENTED;
                    }
                }
                (Ty::Struct(inner), Shape::Pointer(len @ (Len::One | Len::Count(_)))) => {
                    let (first, inner) = (*place.cast::<*mut u8>(), inner.def());
                    let count = if let Len::Count(at) = len { raw::read::<u32>(base, at) as usize } else { 1 };
                    for at in 0..if first.is_null() { 0 } else { count } {
                        replace_in(inner.fields, first.add(at * usize::from(inner.size)));
                    }
                }
                _ => {}
            }
        }
    }
}

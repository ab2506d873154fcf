//! `VK_KHR_device_address_commands` and `VK_KHR_copy_memory_indirect`.

use super::AddressRange;
use crate::{Buffer, Commands, Gpu, Image, Layout, bytes};
use ash::vk::{self, AccessFlags2 as Access, PipelineStageFlags2 as Stage};
use std::ffi::{CStr, c_void};
use std::ptr::from_ref;

pub const NAME: &CStr = c"VK_KHR_device_address_commands";
pub const INDIRECT_COPIES: &CStr = c"VK_KHR_copy_memory_indirect";
/// Fully bound, and it is not said whether the buffer is for storage or for transform feedback.
const FLAGS: u32 = 2 | 8 | 32;

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Strided {
    pub range: AddressRange,
    pub stride: u64,
}

structure! { Copied = 1000318000; source: AddressRange, source_flags: u32, target: AddressRange, target_flags: u32 }
structure! { Copies = 1000318001; count: u32, regions: *const Copied }
structure! {
    Texels = 1000318002;
    range: AddressRange, flags: u32, row_length: u32, image_height: u32, subresource: vk::ImageSubresourceLayers,
    layout: Layout, offset: vk::Offset3D, extent: vk::Extent3D,
}
structure! { TexelCopies = 1000318003; image: vk::Image, count: u32, regions: *const Texels }
structure! { Barriers = 1000318004; count: u32, barriers: *const Barrier }
structure! {
    Barrier = 1000318005;
    from: Stage, written: Access, to: Stage, read: Access, families: [u32; 2], range: AddressRange, flags: u32,
}
structure! { Indices = 1000318007; range: AddressRange, flags: u32, kind: vk::IndexType }
structure! { Vertices = 1000318008; sets_stride: u32, range: Strided, flags: u32 }
structure! { Draws = 1000318009; range: Strided, flags: u32, count: u32 }
structure! { CountedDraws = 1000318010; range: Strided, flags: u32, count: AddressRange, count_flags: u32, most: u32 }
structure! { Dispatch = 1000318011; range: AddressRange, flags: u32 }
structure! { Condition = 1000318012; range: AddressRange, flags: u32, own_flags: u32 }
structure! { Feedback = 1000318013; range: AddressRange, flags: u32 }
structure! {
    StructureInfo = 1000318015;
    own_flags: u32, range: AddressRange, flags: u32, level: vk::AccelerationStructureTypeKHR,
}
structure! { IndirectCopies = 1000549002; flags: [u32; 2], count: u32, range: Strided }
structure! {
    IndirectTexelCopies = 1000549003;
    flags: u32, count: u32, range: Strided, image: vk::Image, layout: Layout,
    subresources: *const vk::ImageSubresourceLayers,
}

/// Records a command by its name. The arguments have the types that they are written with.
macro_rules! record {
    ($commands:ident, $name:expr, $($argument:expr => $kind:ty),*) => {
        raw!($commands.gpu.function::<unsafe extern "system" fn(vk::CommandBuffer, $($kind),*)>($name)($commands.raw, $($argument),*))
    };
}

impl AddressRange {
    /// `first` and `count` are in words.
    pub fn part(self, first: usize, count: usize) -> Self {
        Self { address: self.address + 4 * first as u64, size: 4 * count as u64 }
    }

    pub fn strided(self, stride: u64) -> Strided {
        Strided { range: self, stride }
    }
}

impl Gpu {
    pub fn addresses(&self, buffer: &Buffer) -> AddressRange {
        AddressRange { address: self.address(buffer), size: buffer.size }
    }

    pub fn structure_at(
        &self,
        range: AddressRange,
        level: vk::AccelerationStructureTypeKHR,
    ) -> vk::AccelerationStructureKHR {
        type Create =
            unsafe extern "system" fn(vk::Device, *const StructureInfo, *const c_void, *mut u64) -> vk::Result;
        let (info, mut made) = (StructureInfo { range, flags: FLAGS, level, ..Default::default() }, 0);
        let create: Create = self.function(c"vkCreateAccelerationStructure2KHR");
        let result = raw!(create(self.device.handle(), &info, std::ptr::null(), &mut made));
        self.own(result.result_with_success(vk::Handle::from_raw(made)))
    }
}

impl Commands<'_> {
    fn with<T>(self, name: &CStr, info: T) {
        record!(self, name, &info => *const T);
    }

    pub fn address_barrier(self, range: AddressRange) {
        let (all, families) = (Stage::ALL_COMMANDS, [vk::QUEUE_FAMILY_IGNORED; 2]);
        let (written, read) = (Access::MEMORY_WRITE, Access::MEMORY_READ | Access::MEMORY_WRITE);
        let barrier =
            Barrier { from: all, written, to: all, read, families, range, flags: FLAGS, ..Default::default() };
        let chained = Barriers { count: 1, barriers: &barrier, ..Default::default() };
        let info = vk::DependencyInfo { p_next: from_ref(&chained).cast(), ..Default::default() };
        raw!(self.gpu.device.cmd_pipeline_barrier2(self.raw, &info));
    }

    pub fn copy_memory(self, source: AddressRange, target: AddressRange) {
        let region = Copied { source, source_flags: FLAGS, target, target_flags: FLAGS, ..Default::default() };
        self.with(c"vkCmdCopyMemoryKHR", Copies { count: 1, regions: &region, ..Default::default() });
    }

    pub fn fill_memory(self, range: AddressRange, word: u32) {
        record!(self, c"vkCmdFillMemoryKHR", &range => *const AddressRange, FLAGS => u32, word => u32);
    }

    pub fn update_memory(self, range: AddressRange, words: &[u32]) {
        let (size, data) = (size_of_val(words) as u64, bytes(words).as_ptr());
        record!(self, c"vkCmdUpdateMemoryKHR", &range => *const AddressRange, FLAGS => u32, size => u64, data => *const u8);
    }

    /// `name` is the command of either direction. The image is in the general layout.
    pub fn copy_texels(self, name: &CStr, image: &Image, range: AddressRange) {
        let (subresource, layout, extent) = (image.region(0, 0, 0).image_subresource, Layout::GENERAL, image.extent);
        let region = Texels { range, flags: FLAGS, subresource, layout, extent, ..Default::default() };
        self.with(name, TexelCopies { image: image.raw, count: 1, regions: &region, ..Default::default() });
    }

    /// Of the pool's first query.
    pub fn copy_result_to_memory(self, pool: vk::QueryPool, range: Strided) {
        record!(
            self, c"vkCmdCopyQueryPoolResultsToMemoryKHR", pool => vk::QueryPool, 0 => u32, 1 => u32,
            &range => *const Strided, FLAGS => u32, vk::QueryResultFlags::WAIT => vk::QueryResultFlags
        );
    }

    pub fn bind_indices_at(self, range: AddressRange) {
        let info = Indices { range, flags: FLAGS, kind: vk::IndexType::UINT32, ..Default::default() };
        self.with(c"vkCmdBindIndexBuffer3KHR", info);
    }

    pub fn bind_vertices_at(self, range: Strided) {
        let info = Vertices { sets_stride: 1, range, flags: FLAGS, ..Default::default() };
        record!(self, c"vkCmdBindVertexBuffers3KHR", 0 => u32, 1 => u32, &info => *const Vertices);
    }

    /// `name` is any of the indirect draws with no count.
    pub fn draw_at(self, name: &CStr, range: Strided, count: u32) {
        self.with(name, Draws { range, flags: FLAGS, count, ..Default::default() });
    }

    pub fn draw_counted_at(self, name: &CStr, range: Strided, count: AddressRange, most: u32) {
        self.with(name, CountedDraws { range, flags: FLAGS, count, count_flags: FLAGS, most, ..Default::default() });
    }

    pub fn dispatch_at(self, range: AddressRange) {
        self.with(c"vkCmdDispatchIndirect2KHR", Dispatch { range, flags: FLAGS, ..Default::default() });
    }

    /// Records `commands` under the condition at `range`.
    pub fn if_at(self, range: AddressRange, commands: impl FnOnce()) {
        self.with(c"vkCmdBeginConditionalRendering2EXT", Condition { range, flags: FLAGS, ..Default::default() });
        commands();
        record!(self, c"vkCmdEndConditionalRenderingEXT",);
    }

    /// `name` binds a buffer, or begins or ends transform feedback with a counter.
    pub fn feedback_at(self, name: &CStr, range: AddressRange) {
        let info = Feedback { range, flags: FLAGS, ..Default::default() };
        record!(self, name, 0 => u32, 1 => u32, &info => *const Feedback);
    }

    pub fn draw_bytes_at(self, counter: AddressRange, stride: u32) {
        let info = Feedback { range: counter, flags: FLAGS, ..Default::default() };
        let name = c"vkCmdDrawIndirectByteCount2EXT";
        record!(self, name, 1 => u32, 0 => u32, &info => *const Feedback, 0 => u32, stride => u32);
    }

    pub fn copy_indirectly(self, range: Strided, count: u32) {
        self.with(c"vkCmdCopyMemoryIndirectKHR", IndirectCopies { count, range, ..Default::default() });
    }

    /// Each copy goes to the first subresource, in the general layout.
    pub fn copy_texels_indirectly(self, image: &Image, range: Strided, count: u32) {
        let all = vec![image.region(0, 0, 0).image_subresource; count as usize];
        let info =
            IndirectTexelCopies { count, range, image: image.raw, layout: Layout::GENERAL, ..Default::default() };
        self.with(c"vkCmdCopyMemoryToImageIndirectKHR", IndirectTexelCopies { subresources: all.as_ptr(), ..info });
    }
}

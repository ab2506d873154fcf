//! Real descriptors in a descriptor buffer of replay's own.

use ash::vk::{self, BufferUsageFlags as Usage};
use vkreplay_formats::typed::view_of;
use vkreplay_state::opaque::Sizes;

use super::instance::{Change, Value};
use super::layouts::Layout;
use crate::Result;
use crate::driver::Driver;
use crate::pass::{Below, Outgoing, view};
use crate::spans::{Span, Spans};
use crate::workarounds::Workaround;

const FIRST_SIZE: u64 = 32 << 20;
const SPARE_BYTES: u64 = if Workaround::SkipDescriptorBufferStart.applies_everywhere() { 16 << 10 } else { 0 };

pub struct Heap {
    pub sizes: Sizes,
    pub spans: Spans,
}

impl Heap {
    pub fn new(limits: &vk::PhysicalDeviceDescriptorBufferPropertiesEXT<'_>, is_robust: bool, pushes: bool) -> Self {
        let mut usage = Usage::RESOURCE_DESCRIPTOR_BUFFER_EXT | Usage::SAMPLER_DESCRIPTOR_BUFFER_EXT;
        if pushes && limits.bufferless_push_descriptors == vk::FALSE {
            usage |= Usage::PUSH_DESCRIPTORS_DESCRIPTOR_BUFFER_EXT;
        }
        let largest = limits.max_resource_descriptor_buffer_range.min(limits.max_sampler_descriptor_buffer_range);
        Self {
            sizes: Sizes::new(view_of::<view::PhysicalDeviceDescriptorBufferPropertiesEXT, _>(limits), is_robust),
            spans: Spans::new(usage, FIRST_SIZE, largest).sparing(SPARE_BYTES),
        }
    }

    pub fn allocate(&mut self, size: u64, driver: &Driver) -> Result<Span> {
        let span = self.spans.allocate(size, driver)?;
        self.spans.bytes(span)[..size as usize].fill(0);
        Ok(span)
    }

    /// Binds the newest buffer as the only one, and says which that is.
    pub fn bind(&mut self, commands: vk::CommandBuffer, below: &mut Below<'_>) -> Result<usize> {
        if self.spans.blocks().is_empty() {
            self.allocate(0, below.driver())?;
        }
        let (usage, newest) = (self.spans.usage(), self.spans.blocks().len() - 1);
        let block = &self.spans.blocks()[newest];
        let mut handle =
            vk::DescriptorBufferBindingPushDescriptorBufferHandleEXT::default().buffer(block.buffer.buffer);
        let mut info = vk::DescriptorBufferBindingInfoEXT::default().address(block.address).usage(usage);
        if usage.contains(Usage::PUSH_DESCRIPTORS_DESCRIPTOR_BUFFER_EXT) {
            info = info.push_next(&mut handle);
        }
        below.cmd_bind_descriptor_buffers_ext(commands, &[info])?;
        Ok(newest)
    }

    pub fn offset(&self, span: Span) -> u64 {
        span.address - self.spans.blocks()[span.block].address
    }

    pub fn write(&mut self, span: Span, layout: &Layout, changes: &[Change]) {
        let set = self.spans.bytes(span);
        for change in changes {
            let (mut bytes, count) = match &change.value {
                Value::Descriptor(_, bytes) => (&bytes[..], 1),
                Value::InlineBlock(bytes) => (&bytes[..], bytes.len() as u32),
            };
            for piece in layout.bindings[change.binding].real.pieces(&(change.element..change.element + count)) {
                let now;
                (now, bytes) = bytes.split_at(bytes.len().min((piece.end - piece.start) as usize));
                if let Some(place) = set.get_mut(piece.start as usize..).and_then(|rest| rest.get_mut(..now.len())) {
                    place.copy_from_slice(now);
                }
            }
        }
    }
}

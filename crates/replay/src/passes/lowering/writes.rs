//! Makes descriptor writes from their contents.

use ash::vk::{self, DescriptorType as Type, Handle};
use vkreplay_formats::codec::arena::Arena;
use vkreplay_formats::codec::template;
use vkreplay_state::set::{self, step};

/// What a descriptor points to, by raw handles.
pub type Content = set::Content<u64>;

/// One descriptor, with its place in a set.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Write {
    pub binding: u32,
    pub element: u32,
    pub ty: Type,
    pub content: Content,
}

impl Write {
    /// See [`write_of`].
    pub fn to_set(self, set: vk::DescriptorSet, arena: &mut Arena) -> vk::WriteDescriptorSet<'static> {
        write_of(self.ty, &[self.content], arena).dst_set(set).dst_binding(self.binding).dst_array_element(self.element)
    }
}

/// A write of descriptors that are all of the kind that `ty` takes, with no destination yet. It points into the arena.
pub fn write_of(ty: Type, contents: &[Content], arena: &mut Arena) -> vk::WriteDescriptorSet<'static> {
    fn handle<H: Handle>(raw: Option<u64>) -> H {
        H::from_raw(raw.unwrap_or(0))
    }
    let (mut images, mut buffers, mut objects, mut words) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
    for content in contents {
        match *content {
            Content::Image { sampler, view, layout } => images.push(vk::DescriptorImageInfo {
                sampler: handle(sampler),
                image_view: handle(view),
                image_layout: layout,
            }),
            Content::Buffer { buffer, offset, range } => {
                buffers.push(vk::DescriptorBufferInfo { buffer: handle(buffer), offset, range })
            }
            Content::Object(object) => objects.push(object.unwrap_or(0)),
            Content::Word(word) => words.push(word),
        }
    }
    let (count, elements) = match contents.first() {
        Some(Content::Image { .. }) => (images.len(), arena.copy(&images).cast()),
        Some(Content::Buffer { .. }) => (buffers.len(), arena.copy(&buffers).cast()),
        Some(Content::Object(_)) => (objects.len(), arena.copy(&objects).cast()),
        Some(Content::Word(_)) | None => (words.len(), arena.copy(&words).cast()),
    };
    template::write_of(ty, count as u32 * step(ty), elements, arena)
}

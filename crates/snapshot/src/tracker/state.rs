//! What the tracker knows of an object beside the calls that made it.

use std::ops::Range;
use std::sync::Arc;

use ash::vk;
use rustc_hash::FxHashSet;
use vkreplay_formats::{Command, Id, StructId, Value};
use vkreplay_model::layout::SetLayout;
use vkreplay_model::set::DescriptorSet;

use super::image::Image;
use super::objects::{Key, Saved};
use super::sparse::SparseBinds;
use super::writers::LastWriters;
use crate::build::Build;

#[derive(Default)]
pub enum State {
    #[default]
    None,
    Queue {
        family: u32,
    },
    /// A command pool, a descriptor pool or a swapchain, with the objects that it owns.
    Pool(Box<Pool>),
    Memory(Memory),
    Buffer(Box<Buffer>),
    Image(Box<Image>),
    View {
        image: Key,
        range: vk::ImageSubresourceRange,
    },
    /// The final layout of each attachment, and that of its stencil aspect.
    RenderPass(Vec<Attachment>),
    Framebuffer(Vec<Id>),
    /// A fence or a binary semaphore.
    Flag {
        signalled: bool,
    },
    Event(Event),
    QueryPool(Box<QueryPool>),
    Structure(Box<Structure>),
    SetLayout(Arc<SetLayout>),
    /// Each descriptor is stamped with the clock when it was first written.
    Set(Box<DescriptorSet<Id, u64>>),
}

#[derive(Default)]
pub struct Pool {
    pub members: FxHashSet<Key>,
    /// A swapchain's images, by index.
    pub images: Vec<Key>,
}

#[derive(Default)]
pub struct Memory {
    pub size: u64,
    pub type_index: u32,
    /// Whether the program has mapped it, or it is the program's own memory.
    pub is_mapped: bool,
    pub is_dedicated: bool,
    /// Covers every byte that a buffer was bound to or the host wrote.
    pub used: Range<u64>,
    /// Covers every byte where an image of opaque tiling may leave texels for another, or for itself to come back to.
    pub inheritable: Range<u64>,
    /// Whether a sparse resource that is written unseen has ever had a part of it.
    pub is_bound_sparsely: bool,
    pub last_writers: LastWriters,
    pub aliases: Vec<super::aliases::Alias>,
}

impl Memory {
    pub fn mark_used(&mut self, offset: u64, size: u64) {
        widen(&mut self.used, offset..offset.saturating_add(size).min(self.size));
    }

    pub fn mark_inheritable(&mut self, bytes: Range<u64>) {
        widen(&mut self.inheritable, bytes.start..bytes.end.min(self.size));
    }
}

fn widen(hull: &mut Range<u64>, by: Range<u64>) {
    if !by.is_empty() {
        *hull = if hull.start < hull.end { hull.start.min(by.start)..hull.end.max(by.end) } else { by };
    }
}

/// Bytes of an allocation that are behind a resource.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Backing {
    pub memory: Key,
    pub bytes: Range<u64>,
    /// Where they start in a buffer.
    pub at: u64,
}

impl Binding {
    pub fn backing(self, size: u64) -> Backing {
        Backing { memory: self.memory, bytes: self.offset..self.offset.saturating_add(size), at: 0 }
    }
}

/// A stretch of an allocation that a resource is bound to.
#[derive(Clone, Copy, PartialEq)]
pub struct Binding {
    pub memory: Key,
    pub offset: u64,
}

pub struct Buffer {
    pub size: u64,
    pub usage: u64,
    pub is_exclusive: bool,
    pub is_protected: bool,
    pub binding: Option<Binding>,
    pub sparse: Option<SparseBinds>,
    /// The queue family that last used it in a barrier.
    pub family: u32,
    /// Transfers of ownership that were released and not yet acquired.
    pub released: Vec<Release>,
}

impl Buffer {
    /// The memory behind these bytes of it.
    pub fn backing(&self, bytes: Range<u64>) -> impl Iterator<Item = Backing> + '_ {
        let bytes = bytes.start..bytes.end.min(self.size);
        let plain = self.binding.filter(|_| !bytes.is_empty());
        let plain = plain.map(|it| (bytes.clone(), Binding { offset: it.offset.saturating_add(bytes.start), ..it }));
        let sparse = self.sparse.iter().flat_map(move |binds| binds.bound(bytes.clone()));
        let parts = plain.into_iter().chain(sparse.map(|(part, binding, _)| (part, binding)));
        parts.map(|(part, binding)| Backing { at: part.start, ..binding.backing(part.end - part.start) })
    }

    /// Whether the device can write it with no command that names it. Any usage that is not known to be safe counts.
    pub fn is_written_unseen(&self) -> bool {
        use vk::BufferUsageFlags as Usage;
        let read = Usage::UNIFORM_BUFFER | Usage::UNIFORM_TEXEL_BUFFER | Usage::CONDITIONAL_RENDERING_EXT;
        let drawn = Usage::INDEX_BUFFER | Usage::VERTEX_BUFFER | Usage::INDIRECT_BUFFER;
        self.usage & !u64::from((Usage::TRANSFER_SRC | Usage::TRANSFER_DST | read | drawn).as_raw()) != 0
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Release {
    pub offset: u64,
    pub size: u64,
    pub from: u32,
    pub to: u32,
}

#[derive(Clone, Copy)]
pub struct Attachment {
    pub is_discarded: bool,
    pub layout: vk::ImageLayout,
    pub stencil_layout: vk::ImageLayout,
}

#[derive(Default)]
pub enum Event {
    #[default]
    Unset,
    SetByHost,
    /// A wait has to repeat the stages or the dependency of this command.
    SetBy(Box<Saved>),
}

pub struct QueryPool {
    pub ty: vk::QueryType,
    /// The numbers in one query's result.
    pub values: usize,
    /// Whether each query has ever been reset, as far as the last that has. Only then may it be read.
    pub was_reset: Vec<bool>,
    pub count: u32,
}

impl QueryPool {
    /// More than any driver's pool holds.
    const MOST_QUERIES: u32 = 1 << 24;

    pub fn reset(&mut self, first: u32, count: u32) {
        let end = first.saturating_add(count).min(self.count) as usize;
        self.was_reset.resize(self.was_reset.len().max(end), false);
        self.was_reset[end.min(first as usize)..end].fill(true);
    }
}

pub struct Structure {
    pub buffer: Key,
    pub offset: u64,
    pub size: u64,
    pub address: u64,
    pub contents: Built,
}

impl Structure {
    pub fn is_built(&self) -> bool {
        !matches!(self.contents, Built::Never)
    }
}

#[derive(Clone, Default)]
pub enum Built {
    #[default]
    Never,
    From {
        build: Arc<Build>,
        is_compacted: bool,
    },
    /// Deserialised, or built on the host or indirectly.
    Unrepeatable,
}

/// A buffer's usage, which a chained structure may replace.
pub fn buffer_usage(info: Value<'_>) -> Value<'_> {
    let wide = info.chained(StructId::BufferUsageFlags2CreateInfo);
    if wide.is_null() { info.get("usage") } else { wide.get("usage") }
}

pub fn subresource_range(range: Value<'_>) -> vk::ImageSubresourceRange {
    vk::ImageSubresourceRange {
        aspect_mask: vk::ImageAspectFlags::from_raw(range.get("aspectMask").u32()),
        base_mip_level: range.get("baseMipLevel").u32(),
        level_count: range.get("levelCount").u32(),
        base_array_layer: range.get("baseArrayLayer").u32(),
        layer_count: range.get("layerCount").u32(),
    }
}

pub fn layout(value: Value<'_>) -> vk::ImageLayout {
    vk::ImageLayout::from_raw(value.i32())
}

impl State {
    /// The state of an object that `call` has just created. `key` finds a live object.
    pub fn new(command: Command, call: Value<'_>, key: impl Fn(Value<'_>) -> Key) -> Self {
        let info = || call.get("pCreateInfo");
        match command {
            Command::GetDeviceQueue => Self::Queue { family: call.get("queueFamilyIndex").u32() },
            Command::GetDeviceQueue2 => Self::Queue { family: call.get("pQueueInfo").get("queueFamilyIndex").u32() },
            Command::CreateCommandPool
            | Command::CreateDescriptorPool
            | Command::CreateSwapchainKHR
            | Command::CreateSharedSwapchainsKHR => Self::Pool(Box::default()),
            Command::AllocateMemory => Self::Memory(memory(call.get("pAllocateInfo"))),
            Command::CreateBuffer => Self::Buffer(Box::new(buffer(info()))),
            Command::CreateImage => Self::Image(Box::new(Image::new(info()))),
            Command::CreateImageView => {
                Self::View { image: key(info().get("image")), range: subresource_range(info().get("subresourceRange")) }
            }
            Command::CreateRenderPass | Command::CreateRenderPass2 => {
                Self::RenderPass(info().get("pAttachments").iter().map(attachment).collect())
            }
            Command::CreateFramebuffer => Self::Framebuffer(info().get("pAttachments").ids().collect()),
            Command::CreateFence => {
                Self::Flag { signalled: info().get("flags").u32() & vk::FenceCreateFlags::SIGNALED.as_raw() != 0 }
            }
            Command::CreateSemaphore => Self::Flag { signalled: false },
            Command::CreateEvent => Self::Event(Event::Unset),
            Command::CreateDescriptorSetLayout => Self::SetLayout(SetLayout::parse(info(), Some)),
            Command::CreateQueryPool => Self::QueryPool(Box::new(query_pool(info()))),
            Command::CreateAccelerationStructureKHR => Self::Structure(Box::new(Structure {
                buffer: key(info().get("buffer")),
                offset: info().get("offset").u64(),
                size: info().get("size").u64(),
                address: 0,
                contents: Built::Never,
            })),
            _ => Self::None,
        }
    }
}

fn memory(info: Value<'_>) -> Memory {
    let dedicated = info.chained(StructId::MemoryDedicatedAllocateInfo);
    Memory {
        size: info.get("allocationSize").u64(),
        type_index: info.get("memoryTypeIndex").u32(),
        is_mapped: !info.chained(StructId::ImportMemoryHostPointerInfoEXT).is_null(),
        is_dedicated: dedicated.get("image").bool() || dedicated.get("buffer").bool(),
        ..Memory::default()
    }
}

fn buffer(info: Value<'_>) -> Buffer {
    let flags = vk::BufferCreateFlags::from_raw(info.get("flags").u32());
    Buffer {
        size: info.get("size").u64(),
        usage: buffer_usage(info).u64(),
        is_exclusive: info.get("sharingMode").i32() == vk::SharingMode::EXCLUSIVE.as_raw(),
        is_protected: flags.contains(vk::BufferCreateFlags::PROTECTED),
        binding: None,
        sparse: flags.contains(vk::BufferCreateFlags::SPARSE_BINDING).then(SparseBinds::default),
        family: vk::QUEUE_FAMILY_IGNORED,
        released: Vec::new(),
    }
}

fn attachment(description: Value<'_>) -> Attachment {
    let stencil = description.chained(StructId::AttachmentDescriptionStencilLayout).get("stencilFinalLayout");
    let last = layout(description.get("finalLayout"));
    Attachment {
        is_discarded: layout(description.get("initialLayout")) == vk::ImageLayout::UNDEFINED,
        layout: last,
        stencil_layout: if stencil.is_null() { last } else { layout(stencil) },
    }
}

fn query_pool(info: Value<'_>) -> QueryPool {
    /// `VK_QUERY_POOL_CREATE_RESET_BIT_KHR`
    const CREATED_RESET: u32 = 1;
    let ty = vk::QueryType::from_raw(info.get("queryType").i32());
    let values = match ty {
        vk::QueryType::PIPELINE_STATISTICS => info.get("pipelineStatistics").u32().count_ones() as usize,
        vk::QueryType::TRANSFORM_FEEDBACK_STREAM_EXT => 2,
        _ => 1,
    };
    let count = info.get("queryCount").u32().min(QueryPool::MOST_QUERIES);
    let mut pool = QueryPool { ty, values, was_reset: Vec::new(), count };
    if info.get("flags").u32() & CREATED_RESET != 0 {
        pool.reset(0, count);
    }
    pool
}

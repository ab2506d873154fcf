//! The things that a command can do.

use std::ops::Range;

use ash::vk;
use vkreplay_formats::schema::ImageFormat;
use vkreplay_formats::typed::{Source, view};

bitflags::bitflags! {
    /// Kinds of [`Effect`], to pick commands by before their arguments are read.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Kinds: u32 {
        /// Writes a buffer whose handle it names.
        const WRITES_BUFFER = 1 << 0;
        /// Writes memory that it names by a device address, or that the device finds by one.
        const WRITES_ADDRESS = 1 << 1;
        const WRITES_IMAGE = 1 << 2;
        /// Writes an acceleration structure or a tensor.
        const WRITES_OBJECT = 1 << 3;
        /// Changes layouts or owners.
        const BARRIER = 1 << 4;
        const SETS_EVENT = 1 << 5;
        const RESETS_EVENT = 1 << 6;
        const WAITS_FOR_EVENT = 1 << 7;
        const BEGINS_QUERY = 1 << 8;
        const WRITES_QUERIES = 1 << 9;
        const RESETS_QUERIES = 1 << 10;
        const BEGINS_PASS = 1 << 11;
        const NEXT_SUBPASS = 1 << 12;
        const CLEARS_ATTACHMENTS = 1 << 13;
        const ENDS_PASS = 1 << 14;
        const EXECUTES = 1 << 15;
        const DRAW = 1 << 16;
        const DISPATCH = 1 << 17;
        const TRACE_RAYS = 1 << 18;
        const SHADE_SUBPASS = 1 << 19;
        /// No effect: it sets what a pipeline can declare dynamic.
        const DYNAMIC_STATE = 1 << 30;
        /// It binds or pushes what later draws use. With `WRITES_BUFFER`, it is those draws that write.
        const BINDS = 1 << 31;

        const RUNS_SHADERS =
            Self::DRAW.bits() | Self::DISPATCH.bits() | Self::TRACE_RAYS.bits() | Self::SHADE_SUBPASS.bits();
        const EFFECTS = (Self::SHADE_SUBPASS.bits() << 1) - 1;
    }
}

pub enum Effect<'a, S: Source> {
    WriteBuffer(BufferWrite<'a, S>),
    /// May write from a device address to the end of its buffer.
    WriteFromAddress(u64),
    WriteAddress(AddressWrite<'a, S>),
    /// Writes whole words at addresses that only the device knows.
    WriteAnyAddress,
    /// Writes some or all texels of these subresources.
    WriteImage(S::Handle<vk::Image>, vk::ImageSubresourceRange),
    WriteStructure(S::Handle<vk::AccelerationStructureKHR>, Origin<S>),
    /// Writes a tensor or an acceleration structure of `VK_NV_ray_tracing`, given by its `Key::key`.
    WriteObject(vk::ObjectType, u64),
    /// A barrier is not a write, though a change of layout may move the image's bytes.
    ImageBarrier(ImageBarrier<S>),
    BufferBarrier(BufferBarrier<S>),
    /// A buffer barrier for these addresses.
    AddressBarrier(Range<u64>, Option<OwnershipTransfer>),
    SetEvent(S::Handle<vk::Event>),
    ResetEvent(S::Handle<vk::Event>),
    WaitForEvent(S::Handle<vk::Event>),
    BeginQuery(Queries<S>),
    /// Makes them available. With multiview, a command inside a render pass takes one query for each view.
    WriteQueries(Queries<S>),
    ResetQueries(Queries<S>),
    BeginRenderPass(view::RenderPassBeginInfo<S>),
    BeginRendering(view::RenderingInfo<S>),
    NextSubpass,
    ClearAttachments,
    /// Ends either kind of pass.
    EndPass,
    Execute(S::Handle<vk::CommandBuffer>),
    /// Runs the shaders of a bind point.
    Draw(vk::PipelineBindPoint),
}

impl<S: Source> Effect<'_, S> {
    /// Says a write to a range of addresses, or a barrier for one, as that of a buffer. `find` gives a buffer that holds
    /// an address and a size, and the offset there. Any other effect stays as it is, and so does one that is in no buffer.
    pub fn by_buffer(self, find: impl Fn(u64, u64) -> Option<(S::Handle<vk::Buffer>, u64)>) -> Self {
        match self {
            Self::WriteAddress(write) => {
                let Some((buffer, offset)) = find(write.address, write.size) else { return Self::WriteAddress(write) };
                let contents = match write.contents {
                    Contents::Address(source) => {
                        find(source, write.size).map_or(Contents::Address(source), |(it, at)| Contents::Buffer(it, at))
                    }
                    contents => contents,
                };
                Self::WriteBuffer(BufferWrite { buffer, offset, size: write.size, contents })
            }
            Self::AddressBarrier(range, transfer) => {
                let size = range.end - range.start;
                match find(range.start, size) {
                    Some((buffer, offset)) => Self::BufferBarrier(BufferBarrier { buffer, offset, size, transfer }),
                    None => Self::AddressBarrier(range, transfer),
                }
            }
            other => other,
        }
    }
}

pub struct AddressWrite<'a, S: Source> {
    /// Never zero.
    pub address: u64,
    /// No byte past this many is written.
    pub size: u64,
    pub contents: Contents<'a, S>,
}

pub struct BufferWrite<'a, S: Source> {
    /// Never null.
    pub buffer: S::Handle<vk::Buffer>,
    pub offset: u64,
    /// No byte past this many is written. `VK_WHOLE_SIZE` is the rest of the buffer.
    pub size: u64,
    pub contents: Contents<'a, S>,
}

pub enum Contents<'a, S: Source> {
    Bytes(&'a [u8]),
    /// One word, repeated. With `VK_WHOLE_SIZE`, a last part of a word is left as it is.
    Word(u32),
    /// Another buffer's, from an offset.
    Buffer(S::Handle<vk::Buffer>, u64),
    /// Those at a device address.
    Address(u64),
    /// Rows of texels, which may leave gaps. The image's format says where they end.
    Texels(TexelCopy<S>),
    /// A result at each stride. The pool says how long one is.
    QueryResults(ResultCopy<S>),
    /// Later draws may write any part of the range, by transform feedback.
    Feedback,
    /// The command may write any part of the range.
    Unknown,
}

impl<S: Source> Contents<'_, S> {
    /// Whether every byte of the range is written.
    pub fn is_whole(&self) -> bool {
        matches!(self, Self::Bytes(_) | Self::Word(_) | Self::Buffer(..) | Self::Address(_))
    }
}

impl<S: Source> BufferWrite<'_, S> {
    /// Whether every byte of the range is written.
    pub fn is_whole(&self) -> bool {
        self.contents.is_whole()
    }

    /// The bytes from `offset` that are written whatever the objects are and whatever the device finds.
    pub fn certain_size(&self) -> u64 {
        match &self.contents {
            _ if self.is_whole() => self.size,
            Contents::Texels(_) => 1,
            // A query that is not available writes nothing, unless the copy waits for it.
            Contents::QueryResults(copy) if copy.flags.contains(vk::QueryResultFlags::WAIT) => 4,
            _ => 0,
        }
    }
}

pub struct TexelCopy<S: Source> {
    pub image: S::Handle<vk::Image>,
    pub subresource: vk::ImageSubresourceLayers,
    pub extent: vk::Extent3D,
    /// The buffer's row length and image height in texels; zero is tightly packed.
    pub pitches: [u32; 2],
}

impl<S: Source> TexelCopy<S> {
    /// The bytes from the first to the last that are written, for an image of this format and this many layers.
    pub fn size(&self, format: vk::Format, image_layers: u32) -> Option<u64> {
        self.size_with(format, image_layers, self.pitches)
    }

    /// Whether bytes between the rows are left as they are.
    pub fn has_gaps(&self, format: vk::Format, image_layers: u32) -> bool {
        self.size(format, image_layers) != self.size_with(format, image_layers, [0; 2])
    }

    fn size_with(&self, format: vk::Format, image_layers: u32, pitches: [u32; 2]) -> Option<u64> {
        let layers = match self.subresource.layer_count {
            vk::REMAINING_ARRAY_LAYERS => image_layers.saturating_sub(self.subresource.base_array_layer),
            count => count,
        };
        Some(ImageFormat::of(format)?.copy_bytes(self.subresource.aspect_mask, self.extent, layers, pitches))
    }
}

pub struct ResultCopy<S: Source> {
    pub queries: Queries<S>,
    pub stride: u64,
    pub flags: vk::QueryResultFlags,
}

/// How many numbers each query of a pool has, if the pool alone says.
pub fn values_of_query<S: Source>(pool: view::QueryPoolCreateInfo<S>) -> Option<u32> {
    match pool.query_type() {
        vk::QueryType::PIPELINE_STATISTICS => Some(pool.pipeline_statistics().as_raw().count_ones()),
        vk::QueryType::TRANSFORM_FEEDBACK_STREAM_EXT => Some(2),
        vk::QueryType::PERFORMANCE_QUERY_KHR => None,
        _ => Some(1),
    }
}

/// The bytes that one query with this many numbers takes in a copy of its results.
pub fn result_size(values: u32, flags: vk::QueryResultFlags) -> u64 {
    use vk::QueryResultFlags as Flags;
    let all = u64::from(values) + u64::from(flags.intersects(Flags::WITH_AVAILABILITY | Flags::WITH_STATUS_KHR));
    all * if flags.contains(Flags::TYPE_64) { 8 } else { 4 }
}

pub struct Queries<S: Source> {
    pub pool: S::Handle<vk::QueryPool>,
    pub range: Range<u32>,
}

/// Where an acceleration structure's contents come from.
pub enum Origin<S: Source> {
    /// A build: the call's next, in the order of its infos.
    Build,
    Copy(S::Handle<vk::AccelerationStructureKHR>, vk::CopyAccelerationStructureModeKHR),
    Deserialized,
}

/// A move of ownership between two queue families of the device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnershipTransfer {
    pub from: u32,
    pub to: u32,
}

pub struct ImageBarrier<S: Source> {
    pub image: S::Handle<vk::Image>,
    pub range: vk::ImageSubresourceRange,
    /// Equal layouts mean no transition, and then they may be anything.
    pub old_layout: vk::ImageLayout,
    pub new_layout: vk::ImageLayout,
    pub transfer: Option<OwnershipTransfer>,
    /// The source and the destination as they were given, also where one is outside the device.
    pub families: [u32; 2],
}

pub struct BufferBarrier<S: Source> {
    pub buffer: S::Handle<vk::Buffer>,
    pub offset: u64,
    pub size: u64,
    pub transfer: Option<OwnershipTransfer>,
}
